"""The theta-logistic model and SPiCT beside TMB: CPU time on one core, imports and the base fit apart.

python experiments/benchmarks/biomass.py [speed] [stocks]
"""

import sys
import warnings
from pathlib import Path

import pandas as pd
from timing import SHARED, beside_tmb, in_new_process, measured, peer, report

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
SPICT_IN_PLAIN_COD = 0.8  # SPiCT's own albacore refit, in units of TMB's plain cod refit


def prepare(task: str, count: str = "1"):
    from theta_logistic_paper import simulated

    import torchstock as ts

    warnings.simplefilter("ignore", ts.TorchstockWarning)
    fit, studies, production = ts.fit, ts.studies, SHARED / "reference/production"
    if task == "theta-logistic":
        # As in the peer: from the generating values and states, with the curvature of one earlier fit.
        model, states = simulated(0.1, 1.5, int(count))
        model.states[..., 0] = model.states.new_tensor(states)
        model.hessian = fit(model.select([0])).model.hessian
        return lambda: fit(model, standard_errors=False).converged.mean()
    if task == "spict":
        base = fit(ts.SPiCT(ts.read_catches(production / "albacore.csv")))
        return lambda: studies.selftest(base, 1024, seed=1).summary()["converged"].mean()

    def stocks() -> float:
        """Those that SPiCT fits: how many end at its objective, or converge to a lower one."""
        theirs = pd.read_csv(production / "many_stocks_spict.csv", index_col="stock")
        theirs = theirs.query("converged == True and finite_sd == True")
        data = [each for each in ts.read_catches_by_stock(production / "many_stocks.csv") if each.name in theirs.index]
        ours = fit([ts.SPiCT(each) for each in data], starts=8).summary().set_index("member")
        ours["difference"] = ours["nll"] - theirs["objective"]
        is_same = (ours["difference"].abs() < 1e-3) & (ours["status"] != "laplace-fails")
        is_better = (ours["difference"] <= -1e-3) & ours["converged"]
        print(f"{is_same.sum()} at SPiCT's objective, and {is_better.sum()} at a better sound one", file=sys.stderr)
        print(ours["status"].value_counts().to_dict(), ours[~is_same][["status", "difference"]], file=sys.stderr)
        return ours["converged"].mean()

    return stocks


def main(parts: list[str]) -> None:
    if "speed" in parts:
        for count in (4096, 2000):
            name = f"theta-logistic, {count:,} refits"
            beside_tmb(name, "theta_logistic", 40, count, __file__, "theta-logistic", count)
        spict, cost = SPICT_IN_PLAIN_COD * peer("sam_cod", 12)["plain_ms"], in_new_process(__file__, "spict")
        report(f"SPiCT self-test, 1,024 refits, {spict * 1.024 / cost['cpu']:.1f} x SPiCT's {spict:.0f} ms", cost, 1024)
    if "stocks" in parts:
        report("93 real stocks, eight starts each", in_new_process(__file__, "stocks"), 93)


if __name__ == "__main__":
    measured(prepare) if sys.argv[1:2] == ["--measure"] else main(sys.argv[1:] or ["speed", "stocks"])
