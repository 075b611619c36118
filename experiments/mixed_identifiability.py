"""Paper V's finding: without a survey that covers two areas, the mixing area's stock and F are poorly determined.

python experiments/mixed_identifiability.py [DATA_SETS]

Each data set is simulated in plain NumPy, and fitted with and without shared catchability. It first times one fit of
the paper's size.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import torch
from simulated_mixed import simulated_mixed

import torchstock as ts

FBAR = {"fbar": [3, 5]}
AREAS = dict.fromkeys(["north", "east", "mixing"], FBAR)

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    larger = dict.fromkeys(AREAS, FBAR | {"fleets": {"catch": {"sd": [1, 2, "3-6"]}}})
    model, start = ts.MixedStock(simulated_mixed()[0], areas=larger, split_sd=[1, "2-6"]), time.process_time()
    row = ts.fit(model).summary().iloc[0]
    print(
        f"{row.n_parameters} parameters, {model.states.numel()} states: {row.status} "
        f"in {time.process_time() - start:.1f} CPU s"
    )
    sets = [simulated_mixed(seed=seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 40)]
    truths = {"fbar mixing": np.array([np.exp(log_f[2, :, 2:5]).mean(1) for _, _, log_f, _ in sets])}
    truths["recruitment east"] = np.array([np.exp(log_n[1, :, 0]) for _, log_n, _, _ in sets])
    rows = []
    for shared in (True, False):
        fit = ts.fit([ts.MixedStock(data, areas=AREAS, shared_catchability=shared) for data, *_ in sets])
        for quantity, truth in truths.items():
            value, low, high = (
                fit.series(quantity)[["estimate", "low", "high"]]
                .to_numpy()
                .T.reshape(3, len(sets), -1)[:, fit.converged]
            )
            own = truth[fit.converged]
            found = np.median(np.abs(value / own - 1)), np.median(high / low), np.mean((low < own) & (own < high))
            rows.append([shared, fit.converged.mean(), quantity, *found])
    print(
        pd.DataFrame(rows, columns=["shared", "converged", "quantity", "median error", "high / low", "coverage"]).round(
            3
        )
    )
