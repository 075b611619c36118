"""Simulate the bundled example, a cod-like stock that never existed, in plain NumPy.

python experiments/make_example.py NEW_FOLDER
"""

import sys

import numpy as np
import pandas as pd

import torchstock as ts

AGES = np.arange(1, 8)


def simulated_stock(count: int = 35, seed: int = 7) -> ts.Stock:
    """A stock that is overfished and then recovers, with a survey-only last year and one missed survey."""
    random, years = np.random.default_rng(seed), np.arange(2025 - count, 2025)

    def table(values: np.ndarray, digits: int = 3) -> pd.DataFrame:
        return pd.DataFrame(np.broadcast_to(values, (count, len(AGES))), years, AGES).round(digits)

    mortality = table(0.2 + 0.6 * np.exp(1.0 - AGES)).to_numpy()
    weight = 11 * (1 - np.exp(-0.27 * (AGES + 0.1))) ** 3 * np.exp(random.normal(0, 0.04, (count, len(AGES))))
    level = np.interp(np.linspace(0, 1, count), [0, 0.4, 0.6, 1], [0.45, 0.95, 0.75, 0.3])
    drift = np.zeros((count, 5))
    for year in range(1, count):
        drift[year] = 0.8 * drift[year - 1] + random.normal(0, 0.1) + random.normal(0, 0.15, 5)
    fishing = level[:, None] * (np.array([0.12, 0.55, 0.9, 1.0, 1.0]) * np.exp(drift))[:, np.minimum(AGES, 5) - 1]
    total = fishing + mortality
    numbers = np.zeros((count, len(AGES)))
    numbers[0] = 2e5 * np.exp(-np.append(0, total[0, :-1].cumsum()))
    for year in range(1, count):
        alive = numbers[year - 1] * np.exp(-total[year - 1])
        expected = [np.sqrt(2e5 * numbers[year - 1, 0]), *alive[:-2], alive[-2:].sum()]
        numbers[year] = expected * np.exp(random.normal(0, [0.45, *[0.13] * 6]))

    def noisy(values: np.ndarray, sd: list[float] | float) -> pd.DataFrame:
        return table(values * np.exp(random.normal(0, sd, values.shape)), 2)

    catch = noisy(numbers * fishing / total * -np.expm1(-total), [0.35, *[0.15] * 6])[:-1]
    spring = noisy(0.01 * np.array([0.5, 1.6, 2.4, 2.6, 2.6, 1, 1]) * numbers * np.exp(-0.125 * total), 0.25).iloc[
        4:, :5
    ]
    autumn = noisy(0.01 * np.array([1.5, 2.2, 2.5, 2.5, 1, 1, 1]) * numbers * np.exp(-0.75 * total), 0.3).iloc[
        10:-1, :4
    ]
    autumn.loc[2020] = np.nan
    fleets = [
        ts.Fleet("catch", "catch", catch, catch_weight=table(1.15 * weight + 0.2)),
        ts.Fleet("Spring", "survey", spring, 0.125),
        ts.Fleet("Autumn", "survey", autumn, 0.75),
    ]
    maturity = table(np.array([0, 0.2, 0.6, 0.9, 1, 1, 1]))
    return ts.Stock("a simulated stock (not real data)", fleets, table(weight), maturity, table(mortality))


if __name__ == "__main__":
    ts.write_stock(simulated_stock(), sys.argv[1])
