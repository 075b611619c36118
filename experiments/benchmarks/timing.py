"""What the benchmarks share: one core, a fresh process for each measurement, and TMB as the peer."""

import gc
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

SHARED = Path(os.environ.get("TORCHSTOCK_SHARED") or Path(__file__).resolve().parents[3] / "shared")
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def last_json(command: list, environment: dict | None = None) -> dict:
    environment = ONE_THREAD | (environment or {})
    output = subprocess.run(list(map(str, command)), env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(output.stdout.strip().splitlines()[-1])


def peer(model: str, replicates: int) -> dict:
    """TMB's CPU milliseconds per replicate. Needs R with TMB and jsonlite."""
    found = last_json(["Rscript", SHARED / "peer/tmb_refit.R", model, replicates])
    print(f"TMB, {model}: plain {found['plain_ms']:.1f} ms, whitened {found['whitened_ms']:.1f} ms per replicate")
    return found


def in_new_process(script: str, *arguments: object, twice: bool = False) -> dict:
    """With `twice`, the work is first done with no compiled code at hand, at the cost of `first_cpu`."""
    environment = {"TORCHSTOCK_CACHE": "", "BENCHMARK_TWICE": "1"} if twice else {}
    return last_json([sys.executable, script, "--measure", *arguments], environment)


def command_cost(checkout: Path, *arguments: object) -> float:
    """The CPU seconds of a whole torchstock command."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "torchstock", *map(str, arguments)]
    subprocess.run(command, cwd=checkout, env=ONE_THREAD | {"PYTHONPATH": ""}, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _cost_of(work) -> dict:
    gc.collect()  # or the imports' garbage may be swept during a short piece of work
    cpu = time.process_time()
    wall = time.perf_counter()
    converged = work()
    return {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall, "converged": float(converged)}


def measured(prepare) -> None:
    """Print the cost of the work that `prepare` returns, which gives the share of its fits that converged."""
    work = prepare(*sys.argv[2:])
    first = {"first_cpu": _cost_of(work)["cpu"]} if os.environ.get("BENCHMARK_TWICE") else {}
    cost = _cost_of(work)
    print(json.dumps(cost | first | {"gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}))


def report(name: str, cost: dict, count: int, tmb: dict | None = None) -> None:
    each = 1000 * cost["cpu"] / count
    ratios = f", {tmb['plain_ms'] / each:.2f} x plain, {tmb['whitened_ms'] / each:.2f} x whitened" if tmb else ""
    print(
        f"{name}: {each:.2f} ms each{ratios}; {cost['converged']:.1%} converged; peak {cost['gb']:.2f} GB", flush=True
    )


def beside_tmb(name: str, model: str, replicates: int, count: int, *task: object) -> dict:
    """Three rounds of TMB and then us, because a shared machine's speed drifts. Gives TMB's last figures."""
    ratios = []
    for _ in range(3):
        tmb, cost = peer(model, replicates), in_new_process(*task)
        report(name, cost, count, tmb)
        ratios.append(tmb["plain_ms"] * count / 1000 / cost["cpu"])
    print(f"{name}: the median is {median(ratios):.1f} x plain", flush=True)
    return tmb
