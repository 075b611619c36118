"""Simulate the bundled mixed stocks, two herring-like stocks that never existed, in plain NumPy.

python experiments/simulated_mixed.py NEW_FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import torchstock as ts
from torchstock.data.lowestoft import table_text

AGES = np.arange(1, 7)


def simulated_mixed(count=22, seed=3):
    """The data, and the true log N [stock, year, age], log F [area, year, age] and shares [stock, year, age].

    One survey, Acoustic, covers the mixing area and the home of the small stock, as in Paper V.
    """
    random, years = np.random.default_rng(seed), np.arange(2025 - count, 2025)
    states = np.minimum(np.arange(len(AGES)), len(AGES) - 2)

    def walk(start, sd, common=0.0):
        steps = random.normal(0, sd, (count, len(start))) + random.normal(0, common, (count, 1))
        return (start + steps.cumsum(0) - steps[0])[:, states]

    def table(values):
        return pd.DataFrame(np.broadcast_to(values, (count, len(AGES))), years, AGES)

    def noisy(values, sd):
        return table(values * np.exp(random.normal(0, sd, values.shape))).round(3)

    f = np.exp([walk(np.log(level * np.array([0.3, 0.7, 1, 1, 1])), 0.08, 0.1) for level in (0.3, 0.35, 0.5)])
    starts = np.array([[-1.5, -1.8, -2.5, -3, -3], [0.3, 0.3, 0, -0.3, -0.5]])
    shares = 1 / (1 + np.exp(-np.array([walk(start, 0.12) for start in starts])))
    m = np.array([[0.6, 0.35, 0.25, 0.2, 0.2, 0.2], [0.5, 0.25, 0.2, 0.2, 0.2, 0.2]])
    n = np.zeros((2, count, len(AGES)))
    n[:, 0] = np.array([[2e4], [3e3]]) * np.exp(-0.55 * np.arange(len(AGES)))
    kept = ((1 - shares) * np.exp(-f[:2]) + shares * np.exp(-f[2])) * np.exp(-m[:, None])
    for year in range(1, count):
        alive = n[:, year - 1] * kept[:, year - 1]
        expected = np.column_stack([n[:, year - 1, 0], alive[:, :-2], alive[:, -2:].sum(1)])
        n[:, year] = expected * np.exp(random.normal(0, [0.3, *[0.1] * 5], expected.shape))

    weight = table(0.3 * (1 - np.exp(-0.45 * AGES)) ** 3).round(3)
    maturity, areas = table([0, 0.5, 0.9, 1, 1, 1]), []
    selection = np.array([0.5, 0.8, 1, 1, 1, 1])
    parts = [[(0, 1 - shares[0])], [(1, 1 - shares[1])], [(0, shares[0]), (1, shares[1])]]
    surveys = [{"North": 0.5, "Trawl": 0.1}, {"Acoustic": 0.75, "Inshore": 0.3}, {"Acoustic": 0.75, "Strait": 0.1}]
    for area, name in enumerate(["north", "east", "mixing"]):
        present = [(n[stock] * share, f[area] + m[stock]) for stock, share in parts[area]]
        caught = sum(fish * f[area] / z * -np.expm1(-z) for fish, z in present)
        fleets = [ts.Fleet("catch", "catch", noisy(caught, 0.15), catch_weight=weight)]
        for survey, time in surveys[area].items():
            seen = sum(fish * np.exp(-time * z) for fish, z in present) * selection * (0.8 if time > 0.4 else 0.05)
            fleets.append(ts.Fleet(survey, "survey", noisy(seen, 0.2 if time > 0.4 else 0.35), time))
        areas.append(ts.Stock(name, fleets, weight, maturity, table(m[min(area, 1)])))
    odds = n[0] * shares[0] / (n[1] * shares[1]) * np.exp(random.normal(0, 0.3, n[0].shape))
    data = ts.MixedStocks("simulated_mixed", areas[:2], areas[2], table(odds / (1 + odds)).round(4))
    return data, np.log(n), np.log(f), shares


if __name__ == "__main__":
    from dataclasses import replace

    folder, data = Path(sys.argv[1]), simulated_mixed()[0]
    for area in data.areas:
        ts.write_stock(replace(area, name=f"{area.name}, simulated (not real data)"), folder / area.name)
    for stem in ("sw", "mo", "nm", "pf", "pm"):
        (folder / "mixing" / f"{stem}.dat").unlink()
    (folder / "mixing/split_north.dat").write_text(table_text("Share of north, simulated (not real data)", data.split))
