"""Paper VI of Berg (2013): the simulation study of Table 2 and Figure 3, by the paper's protocol.

    python experiments/continuous_biomass_paper.py ../shared/reference/production/albacore.csv FOLDER [YEARS ...]

- Section 2.3: 100 series of each length come from an Euler scheme at the albacore estimates. None is discarded.
- The appendix: every fit sets out from its starting values, within its bounds.
- Table 2: a fit succeeds "when no parameter bound had any significant effect on the final parameter estimates".

What the paper leaves open is settled like this. A data point is a year, with its index and its catch. The two
observation sds, which the study estimates and the appendix does not, have the start and bounds of their process's sd.
A bound has an effect if the likelihood there is as high as at the estimate: a variance that is on its way to zero
stops short of its bound only because the search gives up. A fit that does not converge is no success.

Each series is also fitted from the true values, to show what the start does. The fits are kept in the folder, and are
not made again.
"""

import math
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib import pyplot

import torchstock as ts
from torchstock.fitting import rng

PRINTED = {30: 0.22, 60: 0.40, 120: 0.56, 240: 0.89, 480: 1.00}
REPLICATES = 100
MAX_EVALUATIONS = 200
SAME_LIKELIHOOD = 1e-3
COLLAPSED = 0.01  # of K


class Setting(NamedTuple):
    """Of a log parameter, whose bounds lie `reach` to each side of its `start`."""

    start: float
    reach: float = math.log(1000)


APPENDIX = {
    "logB0": Setting(5.5),
    "logF0": Setting(-2.75),
    "logr": Setting(-1.0, math.log(100)),
    "logK": Setting(5.4),
    "logq": Setting(0.0, 10.0),
    "logsdb": Setting(math.log(0.05)),
    "logsdf": Setting(math.log(0.01)),
    "logsdi": Setting(math.log(0.05)),
    "logsdc": Setting(math.log(0.01)),
}


def simulated(albacore: ts.Fit, years: int) -> ts.KalmanSchaefer:
    """A member for each series, at the true parameters and states."""
    truth = {name: values.item() for name, values in albacore.model.theta.unpack().items()}
    # The paper's α = 4 and β = 1 are ratios of variances.
    truth["logsdi"] = truth["logsdb"] + math.log(2)
    truth["logsdc"] = truth["logsdf"]
    ones = pd.Series(np.ones(years))
    model = ts.KalmanSchaefer(ts.Catches("simulated", ones, {"index": ones}), alpha=None, beta=None, steps=None)
    for name, value in truth.items():
        model.theta.start(name, value)
    return rng.simulate(model, range(REPLICATES), seed=years, states="new")


def fitted(series: ts.KalmanSchaefer, path: Path) -> ts.Fit:
    """Every series from the appendix's start, and then every series from the truth."""
    if not path.exists():
        from_appendix = series.replace({})
        from_truth = series.select(range(REPLICATES), range(REPLICATES, 2 * REPLICATES))
        for name, (start, reach) in APPENDIX.items():
            from_appendix.theta.start(name, start)
            for model in (from_appendix, from_truth):
                model.theta.bound(name, start - reach, start + reach)
        models = [from_appendix, from_truth]
        ts.fit(models, standard_errors=False, max_evaluations=MAX_EVALUATIONS, memory_gb=4).save(path)
    return ts.load(path)


@torch.no_grad()
def bounds_with_effect(model: ts.KalmanSchaefer) -> pd.DataFrame:
    """[series, parameter], for a model at its estimates."""
    values = model.theta.values.detach()
    count = values.shape[1]
    is_moved = torch.eye(count, dtype=torch.bool)[:, None]
    trials = torch.cat([torch.where(is_moved, bound, values) for bound in (model.theta.lower, model.theta.upper)])
    batch = model.select(list(range(len(model))) * len(trials))
    at_bounds = batch.replace({"theta.values": trials.flatten(0, 1)})().view(2, count, -1)
    is_as_likely = at_bounds < model() + SAME_LIKELIHOOD
    return pd.DataFrame(is_as_likely.any(0).T.numpy(), columns=model.theta.names)


def outcomes(albacore: ts.Fit, years: int, folder: Path) -> pd.DataFrame:
    """A row for each series and start."""
    series = simulated(albacore, years)
    fit = fitted(series, folder / f"{years}.npz")
    is_bound = bounds_with_effect(fit.model)
    lowest = series.states[..., 0].amin(1) - series.theta.unpack()["logK"].detach()
    table = pd.DataFrame(
        {
            "years": years,
            "start": np.repeat(["appendix", "truth"], REPLICATES),
            "collapsed": np.tile(lowest.numpy() < math.log(COLLAPSED), 2),
            "converged": fit.converged,
            "variance at a bound": fit.converged & is_bound.filter(like="logsd").any(axis=1),
            "estimable": fit.converged & ~is_bound.any(axis=1),
        }
    )
    for name in ("fmsy", "bmsy"):
        true = albacore.quantities().set_index("quantity")["estimate"][name]
        estimates = fit.quantities().query("quantity == @name")["estimate"].to_numpy()
        table[name] = np.where(table["estimable"], np.abs(estimates / true - 1), np.nan)
    return table


def summary(table: pd.DataFrame) -> pd.DataFrame:
    by_length = table.groupby("years")
    found = by_length[["estimable", "variance at a bound", "converged", "collapsed"]].mean()
    found.insert(0, "printed", pd.Series(PRINTED))
    surviving = table[~table["collapsed"]].groupby("years")["estimable"]
    found["survivors"] = surviving.size()
    found["estimable of those"] = surviving.mean()
    return found.join(by_length[["fmsy", "bmsy"]].median().add_prefix("median error, "))


def draw_figure_3(table: pd.DataFrame, path: Path) -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for axis, name in zip(axes, ("fmsy", "bmsy"), strict=True):
        errors = {years: own.dropna() for years, own in table.groupby("years")[name]}
        axis.boxplot(list(errors.values()), tick_labels=list(errors))
        axis.set(title=name.capitalize(), xlabel="data points", ylabel="absolute relative error", ylim=(0, 1.5))
    figure.savefig(path)


def main(albacore_file: str, folder: Path, lengths: list[int]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    albacore = ts.fit(ts.KalmanSchaefer(ts.read_catches(albacore_file), steps=None), standard_errors=False)
    tables = []
    for years in lengths:
        tables.append(outcomes(albacore, years, folder))
        print(f"{years} years are done, after {time.process_time():.0f} CPU seconds", flush=True)
    table = pd.concat(tables)
    table.to_csv(folder / "outcomes.csv", index=False)
    for start, own in table.groupby("start"):
        print(f"\nFrom the {start}:\n{summary(own).round(2).T.to_string()}")
    draw_figure_3(table.query("start == 'appendix'"), folder / "figure-3.png")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    main(sys.argv[1], Path(sys.argv[2]), [int(each) for each in sys.argv[3:]] or list(PRINTED))
