"""The bias and coverage of the separable and production models' options, and of cohort slicing, on simulated data.

python experiments/forward_models.py aspm|separable|slicing [DATA_SETS]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import torchstock as ts
from torchstock.workflow.options import EXAMPLES

STOCK = EXAMPLES / "simulated_cod"
LAST_YEAR = 2023
LINF = 110
K = 0.22
COLUMNS = ["n", "median_relative_error", "relative_error", "relative_error_se", "relative_rmse", "coverage"]


def show(title: str, study: ts.studies.Study, parameters: str | None) -> None:
    table = study.tables["performance"].set_index(["scenario", "quantity"])
    names = table.index.get_level_values("quantity")
    is_last = names.isin(["ssb", "fbar", "recruitment"]) & (table["year"] == LAST_YEAR)
    print(f"\n{title}, after {time.process_time():.0f} CPU seconds\n{table[is_last][COLUMNS].round(3).to_string()}")
    if parameters is not None:
        own = table[names.str.match(parameters)]
        print(own[["n", "bias", "bias_se", "rmse", "coverage"]].round(3).to_string(), flush=True)


def aspm(count: int) -> None:
    """With the default settings. Each estimator is judged on the other's truth as well as on its own."""
    stock = ts.read_stock(STOCK)
    fits = {
        "penalties": ts.fit(ts.AgeProduction(stock)),
        "estimated": ts.fit(ts.AgeProduction(stock, estimate_cvs=True)),
    }
    fixed = ts.studies.crosstest({"fixed": fits["penalties"]}, fits, count, intervals=True)
    show("The penalised fit's recruits and F, which have no true CVs", fixed, None)
    drawn = ts.studies.crosstest({"drawn": fits["estimated"]}, fits, count, intervals=True)
    show("New recruits and F in each data set", drawn, "log_sd_")


def separable(count: int) -> None:
    stock = ts.read_stock(STOCK)
    plain = ts.fit(ts.Separable(stock))

    blocks = ts.fit(ts.Separable(stock, selection_blocks=[2012]))
    truth = blocks.model.replace({})
    before = truth.theta.unpack()["log_selection"][0, :5].detach().numpy()
    truth.theta.start("log_selection", np.append(before, before + np.log([1 / 3, 1 / 2, 1, 1, 1])))
    study = ts.studies.crosstest({"new mesh": truth}, {"plain": plain, "blocks": blocks}, count, intervals=True)
    show("From 2012 ages 1 and 2 are a third and half as selected", study, "log_selection")

    truth = ts.Separable(stock, drifting=["Spring"])
    for name, values in plain.model.theta.unpack().items():
        truth.theta.start(name, values.detach())
    truth.theta.start("trend", 0.03).start("log_sd_q", np.log(0.1))
    study = ts.studies.crosstest({"drift": truth}, {"plain": plain, "drifting": truth}, count, intervals=True)
    show("The spring survey's log catchability rises 0.03 a year, in steps of sd 0.1", study, "trend|log_sd_q")


def sliced(true: pd.DataFrame, cv: float, k: float) -> pd.DataFrame:
    """`true` [year, age] is caught in the middle of the year, with normal lengths. `k` is what the slicing assumes."""
    means = LINF * -np.expm1(-K * (true.columns.to_numpy() + 0.5))
    shares = np.diff(stats.norm.cdf(np.arange(201)[:, None], means, cv * means), axis=0)
    lengths = pd.DataFrame(true.to_numpy() @ shares.T, true.index.rename("year"))
    return ts.samples.slice_cohorts(lengths, (true.columns[0], true.columns[-1]), growth=(LINF, k, 0)).numbers


def slicing(_: int) -> None:
    """The bundled catch is the truth. The lengths have no sampling error, so all that is wrong is the method's."""
    stock = ts.read_stock(STOCK)
    catch = stock.catches[0]
    true = catch.values
    with_ages = ts.fit(ts.Separable(stock), standard_errors=False).series().set_index(["quantity", "year"])["estimate"]
    for cv, k in ((0.05, K), (0.1, K), (0.1, 0.9 * K)):
        found = sliced(true, cv, k)
        slopes = [np.polyfit(np.log(true[age]), np.log(found[age]), 1)[0] for age in true]
        table = pd.DataFrame({"over the truth": (found / true).median(), "slope of the logs": slopes})
        print(f"\nA CV of {cv} in length at age, sliced with K = {k:.3f}\n{table.T.round(2).to_string()}")
        fleet = ts.Fleet(catch.name, "catch", found, catch_weight=catch.catch_weight)
        fit = ts.fit(ts.Separable(stock.with_fleet(fleet), fbar=stock.config.fbar), standard_errors=False)
        ratios = fit.series().set_index(["quantity", "year"])["estimate"] / with_ages
        print("The separable model, over that with ages:", ratios.groupby("quantity").median().round(2).to_dict())


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    {"aspm": aspm, "separable": separable, "slicing": slicing}[sys.argv[1]](int(sys.argv[2]) if sys.argv[2:] else 200)
