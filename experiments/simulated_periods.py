"""Simulate the bundled seasonal fishery, of a sandeel-like stock that never existed, by small Euler steps of the SDE.

python experiments/simulated_periods.py NEW_FOLDER
"""

import sys

import numpy as np
import pandas as pd

import torchstock as ts

AGES = np.arange(1, 5)
EDGES = np.array([0.2, 0.3, 0.4, 0.5, 0.6, 0.8])
TRUTH = {"sd_f": 0.05, "sd_m": 0.2, "trend": 0.02, "sd_q": 0.1, "kappa": [0.4, 0.8, 1.2, 1.2], "peak": 0.42}


def simulated_periods(count=15, seed=1, per_year=200):
    """The stock, and its true numbers on 1 January [year, age]."""
    random, years, step = np.random.default_rng(seed), np.arange(2025 - count, 2025), 1 / per_year
    m, selection = np.array([0.8, 0.5, 0.4, 0.4]), np.array([0.5, 0.8, 1, 1])
    covariance = 0.15**2 * 0.4 ** np.abs(AGES[:, None] - AGES)
    n, log_q, rows, numbers, indices = 1e5 * np.exp(-1.1 * (AGES - 1)), np.log(1e-3), [], [], []
    for year in years:
        numbers.append(n)
        indices.append(0.01 * n * np.exp(random.normal(0, 0.25, len(AGES))))
        effort = np.round(1800 * np.diff(EDGES) * np.exp(random.normal(0, 0.3) + random.normal(0, 0.3, len(EDGES) - 1)))
        caught = np.zeros((len(effort), len(AGES)))
        for time in (np.arange(per_year) + 0.5) * step:
            period = np.searchsorted(EDGES, time) - 1
            if 0 <= period < len(effort):
                available = np.exp(np.multiply(TRUTH["kappa"], np.cos(2 * np.pi * (time - TRUTH["peak"])) - 1))
                f = np.exp(log_q) * effort[period] / np.diff(EDGES)[period] * selection * available
                taken = f * (step + TRUTH["sd_f"] * random.normal(0, step**0.5, len(AGES))) * n
                caught[period], n = caught[period] + taken, n - taken
            n = n * (1 - m * step - TRUTH["sd_m"] * random.normal(0, step**0.5, len(AGES)))
            log_q += TRUTH["trend"] * step + TRUTH["sd_q"] * random.normal(0, step**0.5)
        seen = caught * np.exp(random.multivariate_normal(np.zeros(len(AGES)), covariance, len(effort)))
        rows += [
            [year + EDGES[x], year + EDGES[x + 1], age, round(seen[x, y], 2), effort[x], *covariance[y].round(6)]
            for x in range(len(effort))
            for y, age in enumerate(AGES)
        ]
        n = np.array([1e5 * np.exp(random.normal(0, 0.6)), *n[:-2], n[-2:].sum()])

    def table(values):
        return pd.DataFrame(np.broadcast_to(values, (count, len(AGES))), years, AGES).round(3)

    periods = pd.DataFrame(rows, columns=["start", "end", "age", "catch", "effort", *(f"covariance_{x}" for x in AGES)])
    yearly = periods.groupby([periods["start"].astype(int), "age"])["catch"].sum().unstack().round(2)
    weight = table([0.004, 0.009, 0.014, 0.018])
    fleets = [
        ts.Fleet("catch", "catch", yearly, catch_weight=weight),
        ts.Fleet("Dredge", "survey", table(indices), 0.0),
    ]
    name = "a simulated stock (not real data)"
    return ts.Stock(name, fleets, weight, table([0, 0.8, 1, 1]), table(m), periods=periods), np.array(numbers)


if __name__ == "__main__":
    ts.write_stock(simulated_periods()[0], sys.argv[1])
