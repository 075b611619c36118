"""How often the test of a feeding pattern rejects constant feeding when that is true, by χ² and by the bootstrap.

python experiments/feeding_test_size.py [SAMPLES] [STOMACHS] [STARTS]

A whole bootstrap of each sample would take hours. So each gets one replicate, and the replicates of all are pooled
for the critical value. That estimates the size of the bootstrap test, if its critical value varies little.
"""

import sys
import time
import warnings

import numpy as np
import torch
from scipy import stats

import torchstock as ts
from torchstock.fitting.fit import quick_fit
from torchstock.stomachs.harmonics import best_of, candidates, simulated_statistics, statistics

HARMONICS = 2


def main(count: int = 200, stomachs: int = 25, starts: int = 3) -> None:
    constant = ts.samples.FeedingScenario([0.1])
    real = []
    simulated = []
    for number in range(count):
        sample = constant.stomachs(stomachs, seed=number)
        model = ts.samples.Feeding(sample, constant.evacuation, harmonics=HARMONICS, heavier=10)
        batch, orders = candidates(model, starts, 1, only=(0, HARMONICS))
        found = quick_fit(batch)
        nll, (members,) = best_of(found, orders)
        real.append(statistics(nll)[0, 0])
        simulated += list(simulated_statistics(found[members[0]].model, 0, range(number, number + 1), starts, 1))
    by_chi_square = stats.chi2.isf(0.05, 2 * HARMONICS)
    by_bootstrap = max(np.nanquantile(simulated, 0.95, method="weibull"), by_chi_square)
    for name, critical in (("chi-square", by_chi_square), ("bootstrap", by_bootstrap)):
        print(f"{name}: critical value {critical:.2f}, rejected in {np.mean(np.array(real) > critical):.3f}")
    print(f"{np.isnan(real).sum()} samples failed; {time.process_time():.0f} CPU s")


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    main(*map(int, sys.argv[1:]))
