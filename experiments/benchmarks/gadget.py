"""Gadget on one core: fits of the reference models, reweighting as a batch, and the memory of a gradient.

python experiments/benchmarks/gadget.py [fits] [reweighting] [memory]
python experiments/benchmarks/gadget.py beside FOLDER [MODEL ...] [--members N ...] [--backend torch]

`beside` times a value with its gradient here and in FOLDER, another checkout of torchstock, by turns. It also compares
their scores and gradients, at switches that are scattered about the start.

Gadget itself is not run; its times are those of the reference's README, on another machine.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np
import torch
from timing import ONE_THREAD, SHARED, in_new_process, measured

import torchstock as ts
from torchstock.fitting.fit import fit_models
from torchstock.gadget.reweighting import emphasised_runs

GROUPS = {"spring": ["si.gp1", "si.gp2", "si.gp3"], "autumn": ["si.gp1a", "si.gp2a", "si.gp3a"]}
STARTS = {"cod": "params.in", "wolffish": "params.init", "twoarea": "params.in"}
BUDGET = 60  # evaluations of each reweighting run, the same in the batch and alone


def model_of(name, parameters="params.in", **changes):
    return ts.Gadget(replace(ts.read_gadget(SHARED / "reference/gadget" / name, parameters), **changes))


def fit_timed(name, parameters, bar, evaluations):
    from torchstock.fitting.internal import Settings  # not at the top, because `serve` also runs in older checkouts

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


def serve(name, backend):
    """For each count of members that is read, evaluate them and print the cost and the results."""
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    single = model_of(name, STARTS[name])
    start = single.theta.values.detach()
    chosen = nullcontext()
    if backend != "auto":
        from torchstock.engine.laplace.backends import using_backend  # which an older checkout may lack

        chosen = using_backend(backend)
    with chosen:
        for line in sys.stdin:
            noise = np.random.default_rng(1).normal(size=(int(line), start.shape[1]))
            scattered = (start * torch.from_numpy(1 + 0.02 * noise)).clamp(single.theta.lower, single.theta.upper)
            model = single.replace({"theta.values": scattered})
            began = time.process_time()
            totals = model()
            totals.sum().backward()
            report = {
                "cpu": time.process_time() - began,
                "gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
                "totals": totals.tolist(),
                "slopes": (model.theta.values.grad * scattered).tolist(),  # in the logs, so that units do not count
            }
            del totals
            print(json.dumps(report), flush=True)


def server(checkout, name, backend):
    command = [sys.executable, __file__, "--serve", name, backend]
    environment = ONE_THREAD | {"PYTHONPATH": str(checkout.resolve())}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def evaluated(process, members):
    print(members, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def compare(name, members, theirs, ours):
    # The first round warms both up, and is not counted.
    rounds = [(evaluated(theirs, members), evaluated(ours, members)) for _ in range(22 if members < 8 else 4)][1:]
    ratios = [old["cpu"] / new["cpu"] for old, new in rounds]
    old_ms, new_ms = (1000 * median(each["cpu"] for each in side) for side in zip(*rounds, strict=True))
    old, new = rounds[-1]
    totals = np.abs(np.divide(new["totals"], old["totals"]) - 1).max()
    slopes = (np.abs(np.subtract(new["slopes"], old["slopes"])).max(1) / np.abs(old["slopes"]).max(1)).max()
    print(
        f"{name}, {members} member(s): {new_ms:.0f} ms against {old_ms:.0f}, {median(ratios):.2f} times as fast "
        f"({min(ratios):.2f} to {max(ratios):.2f}); peak {new['gb']:.2f} GB against {old['gb']:.2f}; "
        f"totals differ by {totals:.0e} and gradients by {slopes:.0e}",
        flush=True,
    )


def beside(arguments):
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("models", nargs="*", default=list(STARTS))
    parser.add_argument("--members", nargs="+", type=int, default=[1, 64])
    parser.add_argument("--backend", default="auto")
    given = parser.parse_args(arguments)
    if not (given.folder / "torchstock").is_dir():
        parser.error(f"{given.folder} is no checkout of torchstock")
    for name in given.models:
        here = Path(__file__).resolve().parents[2]
        with server(given.folder, name, "auto") as theirs, server(here, name, given.backend) as ours:
            for members in given.members:
                compare(name, members, theirs, ours)


if __name__ == "__main__" and sys.argv[1:2] == ["--measure"]:
    measured(gradient)
elif __name__ == "__main__" and sys.argv[1:2] == ["--serve"]:
    serve(*sys.argv[2:])
elif __name__ == "__main__" and sys.argv[1:2] == ["beside"]:
    beside(sys.argv[2:])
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
