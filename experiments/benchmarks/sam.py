"""SAM beside TMB: CPU time on one core, with imports, compilation and the base fit apart.

python experiments/benchmarks/sam.py [refits] [single] [command] [scaling] [processes]
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from statistics import median

from timing import SHARED, command_cost, in_new_process, measured, peer, report

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "experiments"))
COD = "reference/sam/nscod"
LAST_RELEASE = "910d30c"


def prepare(task: str, count: str = "1", option: str = "1"):
    import torchstock as ts

    warnings.simplefilter("ignore", ts.TorchstockWarning)
    if task == "cold":
        return lambda: ts.fit(ts.SAM(ts.read_stock(SHARED / option))).converged.mean()
    if task == "years":
        from make_example import simulated_stock

        base = ts.fit(ts.SAM(simulated_stock(int(option))))
        simulated = base.simulate(int(count), seed=1, states="conditional")
        return lambda: ts.fit(simulated, standard_errors=False).converged.mean()
    base = ts.fit(ts.SAM(ts.read_stock(SHARED / COD)))
    if task in ("refits", "errors", "torch"):
        options = {"standard_errors": task == "errors", "backend": "torch" if task == "torch" else "auto"}
        return lambda: ts.fit(base.simulate(int(count), seed=1), **options).converged.mean()
    if task == "retro":
        return lambda: ts.studies.retro(base, 5).summary()["converged"].mean()
    if task == "residuals":
        return lambda: ts.studies.residuals(base).tables["residuals"]["residual"].notna().mean()
    import lightning.fabric  # noqa: F401

    return lambda: ts.studies.selftest(base, int(count), seed=1, devices=int(option)).summary()["converged"].mean()


def refits() -> None:
    for task, count in (("refits", 4096), ("refits", 64), ("errors", 512), ("torch", 512)):
        tmb = peer("sam_cod", 12)
        report(f"{task}, {count} replicates", in_new_process(__file__, task, count), count, tmb)


def single() -> None:
    plain = peer("sam_cod", 12)["plain_ms"] / 1000
    for path in (COD, "cases/sam/sd-link-slow", "reference/sam/ices/neahad2020"):
        cost = in_new_process(__file__, "cold", 1, path, twice=True)
        print(f"{path}: {cost['cpu'] / plain:.2f} plain_ms, converged {cost['converged']:.0%}", end="; ")
        print(f"tracing and compiling take {cost['first_cpu'] - cost['cpu']:.1f} s more the first time", flush=True)
    for task in ("retro", "residuals"):
        print(f"{task}: {in_new_process(__file__, task, twice=True)['cpu'] / plain:.2f} plain_ms", flush=True)


def command() -> None:
    """Whole commands, with their imports, tables and plots. The kernels are in the user's cache."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = folder / "release"
        release.mkdir()
        archive = subprocess.run(["git", "archive", LAST_RELEASE], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "x"], cwd=release, input=archive.stdout, check=True)
        fit = ["fit", SHARED / COD, "--out", folder / "fit"]
        costs = [(command_cost(ROOT, *fit), command_cost(release, *fit)) for _ in range(4)]
        ratio = median(ours / before for ours, before in costs[1:])
        print(f"torchstock fit: {costs[-1][0]:.1f} s, {ratio:.2f} of {LAST_RELEASE}'s")
        for kind in ("csv", "parquet"):
            plain = peer("sam_cod", 12)["plain_ms"] / 1000
            study = ["study", "selftest", SHARED / COD, "--replicates", 4096, "--out", folder / kind, "--format", kind]
            print(f"4,096 refits, {kind}: {4096 * plain / command_cost(ROOT, *study):.0f} x plain", flush=True)


def scaling() -> None:
    for count in (1, 16, 256, 1024):
        report(f"{count} replicates", in_new_process(__file__, "refits", count), count)
    for years in (35, 350):
        report(f"256 refits of {years} simulated years", in_new_process(__file__, "years", 256, years), 256)


def processes() -> None:
    for count in (24_576, 8192):
        ratios = []
        for _ in range(3):  # the machine's drift between two runs is as large as the loss to be measured
            one, two = (in_new_process(__file__, "selftest", count, devices) for devices in (1, 2))
            ratios.append(one["wall"] / two["wall"])
            print(f"{count:,} replicates: {one['wall']:.1f} s and {one['gb']:.2f} GB; two processes {ratios[-1]:.2f} x")
        print(f"two processes: the median is {median(ratios):.2f} x", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (refits, single, command, scaling, processes)}
    if sys.argv[1:2] == ["--measure"]:
        measured(prepare)
    else:
        for wanted in sys.argv[1:] or parts:
            parts[wanted]()
