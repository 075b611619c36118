"""SAM, XSA, ADAPT and catch-at-age on the same data sets, simulated from SAM's fit of cod; and XSA's bootstrap, timed.

python experiments/age_model_crosstest.py ../shared/reference [DATA_SETS]

The catch scaling is left out of the operating model, because the other three have no counterpart to it.
"""

import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import torch

import torchstock as ts

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    reference = Path(sys.argv[1])
    plaice, start = ts.fit(ts.XSA(ts.read_stock(reference / "vpa/ple4"))), time.process_time()
    rate = ts.studies.bootstrap(plaice, 1000, seed=1, kind="residual").tables["convergence"]["rate"][0]
    print(f"1,000 XSA replicates of plaice: {time.process_time() - start:.1f} CPU s, {rate:.1%} converged")

    stock = ts.read_stock(reference / "sam/nscod")
    sam = ts.fit(ts.SAM(stock, replace(ts.SAM(stock).config, catch_scaling={})))
    others = {"xsa": ts.XSA(stock, maxit=200, shk_ages=2), "adapt": ts.ADAPT(stock), "separable": ts.Separable(stock)}
    fits = {"sam": sam, **{name: ts.fit(model) for name, model in others.items()}}
    study = ts.studies.crosstest(
        {"sam": sam}, fits, int(sys.argv[2]) if sys.argv[2:] else 500, seed=1, states="conditional"
    )
    last = study.table.query("quantity in ['ssb', 'fbar'] and year == 2014")
    print(
        last[["scenario", "quantity", "n", "relative_error", "relative_error_se", "relative_rmse"]].round(3).to_string()
    )
    print(study.tables["convergence"].drop(columns="failed"))
