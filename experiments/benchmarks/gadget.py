"""Gadget on one core: fits of the reference models, reweighting as a batch, and the memory of a gradient.

python experiments/benchmarks/gadget.py [fits] [reweighting] [memory]

Gadget itself is not run; its times are those of the reference's README, on another machine.
"""

import resource
import sys
import time
import warnings
from dataclasses import replace

import torch
from timing import SHARED, in_new_process, measured

import torchstock as ts
from torchstock.fitting.fit import fit_models
from torchstock.fitting.internal import Settings
from torchstock.gadget.reweighting import emphasised_runs

GROUPS = {"spring": ["si.gp1", "si.gp2", "si.gp3"], "autumn": ["si.gp1a", "si.gp2a", "si.gp3a"]}
BUDGET = 60  # evaluations of each reweighting run, the same in the batch and alone


def model_of(name, parameters="params.in", **changes):
    return ts.Gadget(replace(ts.read_gadget(SHARED / "reference/gadget" / name, parameters), **changes))


def fit_timed(name, parameters, bar, evaluations):
    model, start, passed = model_of(name, parameters), time.process_time(), []

    def observe(search, components):
        passed.extend([time.process_time() - start] * bool(search.value[0] < bar))

    row = (
        fit_models([model], Settings(False, max_evaluations=evaluations), torch.device("cpu"), observe)
        .summary()
        .iloc[0]
    )
    reached = f"under {bar} after {passed[0]:.0f} s" if passed else f"never under {bar}"
    print(
        f"{name}: {reached}; {row.nll:.4f}, {row.status}, {row.evaluations} evaluations, "
        f"{time.process_time() - start:.0f} s",
        flush=True,
    )


def gradient(members, last_year):
    model = model_of("cod", last=(int(last_year), 1)).select([0] * int(members))
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, "GB before", file=sys.stderr)
    return lambda: model().sum().backward() or 1


if __name__ == "__main__" and sys.argv[1:2] == ["--measure"]:
    measured(gradient)
elif __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    parts = sys.argv[1:] or ["fits", "reweighting", "memory"]
    if "fits" in parts:
        fit_timed("cod", "params.in", 35070, 3000)
        fit_timed("wolffish", "params.init", 196.42, 80)
    if "reweighting" in parts:
        runs, seconds = emphasised_runs(model_of("cod"), GROUPS)[0], []
        for batches in ([runs], [runs.select([member]) for member in range(len(runs))]):
            start = time.process_time()
            fits = [ts.fit(each, standard_errors=False, max_evaluations=BUDGET) for each in batches]
            seconds.append(time.process_time() - start)
            print(ts.Fit.join(fits).nll.round(1), f"{seconds[-1]:.0f} s", flush=True)
        print(f"{len(runs)} runs as one batch cost {seconds[0] / seconds[1]:.2f} of the same one after another")
    for last_year in (1987, 2013) if "memory" in parts else ():
        cost = in_new_process(__file__, 64, last_year)
        print(f"64-member gradient of cod to {last_year}: {cost['cpu']:.1f} s, peak {cost['gb']:.2f} GB")
