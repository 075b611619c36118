"""SAM on North Sea cod beside TMB: CPU time on one core, imports and the base fit apart.

python experiments/benchmarks/sam.py [speed] [scaling] [processes]
"""

import sys
import tempfile
import warnings
from pathlib import Path
from statistics import median

from timing import SHARED, beside_tmb, in_new_process, measured, report

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


def prepare(task: str, count: str = "1", option: str = "1"):
    from make_example import simulated_stock

    import torchstock as ts

    warnings.simplefilter("ignore", ts.TorchstockWarning)
    fit, studies, cod = ts.fit, ts.studies, SHARED / "reference/sam/nscod"
    if task == "years":
        base = fit(ts.SAM(simulated_stock(int(option))))
        return lambda: fit(
            base.simulate(int(count), seed=1, states="conditional"), standard_errors=False
        ).converged.mean()
    build, read = ts.SAM, ts.read_stock
    if task == "cold":
        return lambda: fit(build(read(cod))).converged.mean()
    base = fit(build(read(cod)))
    if task == "retro":
        return lambda: studies.retro(base, 5).summary()["converged"].mean()
    if task == "residuals":
        return lambda: studies.residuals(base).tables["residuals"]["residual"].notna().mean()
    if task == "written":
        import lightning.fabric  # noqa: F401

    def selftest() -> float:
        with tempfile.TemporaryDirectory() as folder:
            out = folder if task == "written" else None
            return (
                studies.selftest(base, int(count), seed=1, out=out, devices=int(option)).summary()["converged"].mean()
            )

    return selftest


def main(parts: list[str]) -> None:
    if "speed" in parts:
        tmb = beside_tmb("self-test, 1,024 replicates", "sam_cod", 20, 1024, __file__, "selftest", 1024)
        for task, name in (
            ("cold", "cold fit with standard errors"),
            ("retro", "five peels"),
            ("residuals", "residuals"),
        ):
            cost = in_new_process(__file__, task)
            print(f"{name}: {cost['cpu']:.2f} s, which is {1000 * cost['cpu'] / tmb['plain_ms']:.2f} plain_ms")
    if "scaling" in parts:
        for count in (1, 16, 64, 256):
            report(f"self-test, {count} replicates", in_new_process(__file__, "selftest", count), count)
        for years in (35, 350):
            report(f"256 refits of {years} simulated years", in_new_process(__file__, "years", 256, years), 256)
    if "processes" in parts:
        ratios = []
        for _ in range(7):  # the machine's drift between two runs is as large as the loss to be measured
            one, two = (in_new_process(__file__, "written", 2000, devices)["wall"] for devices in (1, 2))
            ratios.append(one / two)
            print(f"2,000 replicates: {one:.1f} s, and in two processes {one / two:.2f} x as fast", flush=True)
        print(f"two processes: the median is {median(ratios):.2f} x")
        for count in (1000, 10_000):
            report(f"{count:,} replicates, written to files", in_new_process(__file__, "written", count), count)


if __name__ == "__main__":
    measured(prepare) if sys.argv[1:2] == ["--measure"] else main(sys.argv[1:] or ["speed", "scaling", "processes"])
