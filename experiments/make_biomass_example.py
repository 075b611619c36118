"""Simulate the bundled catch table, of a stock that never existed, in plain NumPy.

python experiments/make_biomass_example.py FILE.csv
"""

import sys

import numpy as np
import pandas as pd


def simulated_table(seed: int = 3) -> pd.DataFrame:
    """Logistic growth with r = 0.5 and K = 1000, fished down and rebuilt. The survey starts ten years late."""
    random, steps, count = np.random.default_rng(seed), 16, 35
    effort = np.interp(np.linspace(0, 1, count * steps), [0, 0.45, 0.6, 0.8, 1], [0.05, 0.45, 0.4, 0.15, 0.2])
    fishing = effort * np.exp(random.normal(0, 0.06 / steps**0.5, count * steps).cumsum())
    biomass = [950.0]
    for f in fishing[:-1]:
        biomass.append(
            biomass[-1] * np.exp((0.5 * (1 - biomass[-1] / 1000) - f) / steps + random.normal(0, 0.06 / steps**0.5))
        )
    table = pd.DataFrame({"year": range(1990, 1990 + count), "catch": (fishing * biomass).reshape(count, -1).mean(1)})
    table["catch"] *= np.exp(random.normal(0, 0.06, count))
    table["cpue"] = 0.02 * np.array(biomass[::steps]) * np.exp(random.normal(0, 0.15, count))
    table["survey"] = (0.4 * np.array(biomass[::steps]) * np.exp(random.normal(0, 0.1, count))).clip(0)
    table.loc[:9, "survey"] = np.nan
    return table.round(2)


if __name__ == "__main__":
    with open(sys.argv[1], "x", encoding="utf-8") as file:  # noqa: PTH123
        file.write("# A simulated stock (not real data)\n" + simulated_table().to_csv(index=False))
