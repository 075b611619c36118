"""Sandeel-like landings and samples with a known truth. As a script it writes the bundled example.

python experiments/simulated_samples.py torchstock/examples/simulated_samples
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

SDS = {"year:area": 0.7, "year:area:square": 0.5, "lab": 0.3, "sample": 0.8}
FORMULAS = {
    "formula": "factor(year) + month + (1|year:area) + (1|year:area:square) + (1|lab)",
    "weight_formula": "factor(year) + month + (1|year:area)",
    "species_formula": "month",
}
AGES, BETA = [1, 2, 3, 4], (30.0, 1.5)


def simulated_samples(seed: int, years: int = 6, samples: int = 80, ages=AGES) -> tuple[dict, np.ndarray]:
    """The tables, and the true catch [year, age]. There are 7 areas of 4 squares, and `samples` samples a year."""
    random, logits = np.random.default_rng(seed), len(ages) - 1
    index = pd.MultiIndex.from_product([range(2025 - years, 2025), range(7), range(4), (4, 5, 6)])
    strata = index.to_frame(index=False, name=["year", "area", "square", "month"])
    year, area, square, month = (strata[name].to_numpy() - strata[name].min() for name in strata)
    strata = strata.assign(area=np.array(list("ABCDEFG"))[area], landings=random.gamma(1.5, 600, len(strata)).round(1))

    eta = np.sin(year[:, None] * 1.7 + np.arange(logits)) * 0.7 + 0.3 - 0.25 * month[:, None]
    eta += random.normal(0, SDS["year:area"], (years, 7, logits))[year, area]
    eta += random.normal(0, SDS["year:area:square"], (years, 7, 4, logits))[year, area, square]
    weight = 0.008 + 0.001 * np.cos(year) + 0.0005 * month + random.normal(0, 0.0007, (years, 7))[year, area]
    targeted = expit(2.5 - 0.6 * month)

    nodes, masses = np.polynomial.hermite_e.hermegauss(40)
    conditional = expit(eta[..., None] + SDS["sample"] * nodes) @ masses / masses.sum()
    shares = np.c_[conditional, np.ones(len(eta))] * np.c_[np.ones(len(eta)), (1 - conditional).cumprod(1)]
    numbers = strata["landings"].to_numpy() * targeted * BETA[0] / sum(BETA) / weight
    truth = pd.DataFrame(numbers[:, None] * shares).groupby(year).sum().to_numpy()

    def drawn() -> tuple[np.ndarray, pd.DataFrame]:
        rows = np.concatenate([random.choice(np.flatnonzero(year == each), samples) for each in range(years)])
        return rows, strata.iloc[rows].drop(columns="landings").reset_index(drop=True)

    rows, aged = drawn()
    lab, left = random.integers(0, 8, len(rows)), random.integers(60, 140, len(rows))
    own = (
        eta[rows]
        + random.normal(0, SDS["lab"], (8, logits))[lab]
        + random.normal(0, SDS["sample"], (len(rows), logits))
    )
    aged["lab"] = np.array(list("KLMNOPQR"))[lab]
    for place, age in enumerate(ages):
        aged[f"age{age}"] = random.binomial(left, expit(own[:, place])) if place < logits else left
        left = left - aged[f"age{age}"].to_numpy()
    rows, weighed = drawn()
    weighed["weight"] = (weight[rows] + random.normal(0, 0.001, len(rows))).round(6)
    rows, sorted_ = drawn()
    sorted_["share"] = ((random.random(len(rows)) < targeted[rows]) * random.beta(*BETA, len(rows))).round(4)
    return {"landings": strata, "ages": aged, "weights": weighed, "species": sorted_}, truth


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    for name, table in simulated_samples(1, years=3, samples=60)[0].items():
        (folder / f"{name}.csv").write_text("# Simulated samples (not real data)\n" + table.to_csv(index=False))
