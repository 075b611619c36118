"""How often the cohort SDE's 95% limits hold the true recruitment, on data from small Euler steps of the equations.

python experiments/cohort_sde_coverage.py [DATA_SETS]
"""

import sys

import numpy as np
import torch
from simulated_periods import simulated_periods

import torchstock as ts

if __name__ == "__main__":
    torch.set_num_threads(1)
    stocks, numbers = zip(
        *(simulated_periods(seed=x) for x in range(int(sys.argv[1]) if sys.argv[1:] else 50)), strict=True
    )
    fit = ts.fit([ts.CohortSDE(stock, seasonal=True, fbar=[2, 3]) for stock in stocks])
    series = fit.series("recruitment")[["estimate", "low", "high"]].to_numpy()
    (value, low, high), truth = (
        series.T.reshape(3, len(stocks), -1)[:, fit.converged],
        np.array(numbers)[fit.converged, :, 0],
    )
    covered = ((low < truth) & (truth < high)).mean(1)
    print(f"{fit.converged.sum()} of {len(fit)} converged; median relative error {np.median(value / truth - 1):+.3f}")
    print(f"coverage {covered.mean():.3f} ± {covered.std() / len(covered) ** 0.5:.3f}")
