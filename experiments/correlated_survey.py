"""Paper IV of Berg (2013): its Table 2, on simulated surveys whose ages are correlated, and on some whose are not.

    python experiments/correlated_survey.py [DATA_SETS [FAMILY]]

Each data set is a new history of the bundled cod over 20 years, with its catches and with the hauls of two surveys. As
in the paper, the hauls give an index and, by 400 bootstrap replicates, its sds and correlations; SAM is then fitted
with each of the error structures 11 to 16. The hauls have true ages, so the errors of a key are left out.
FAMILY is the index's: stratified-mean, or the paper's delta-lognormal, which takes 10 seconds for each data set.

A haul's log density has an error of sd 1, and a year's catchability one of sd 0.1, which no bootstrap can see. Of both
variances a share is common to all the ages. The number of hauls differs between years, and so does the precision.
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import torchstock as ts
from torchstock.engine.autodiff.terms import evaluate
from torchstock.workflow.options import EXAMPLES

YEARS = range(2004, 2024)
AGES = [1, 2, 3, 4, 5]  # the last is a plus group
SURVEY_MONTHS = {"Q1": 2, "Q3": 8}
STRUCTURES = range(11, 17)
HAUL_SD = 1.0
YEAR_SD = 0.1
FEWEST_HAULS = 25
MOST_HAULS = 100
MEAN_CATCH = 20  # of the plus group, in a haul; all ages have one catchability
BOOTSTRAP = 400


def errors(rows: int, common: float, random: np.random.Generator) -> np.ndarray:
    """[row, age], standard normal, with the correlation `common` between any two ages."""
    shared = random.standard_normal((rows, 1))
    own = random.standard_normal((rows, len(AGES)))
    return common**0.5 * shared + (1 - common) ** 0.5 * own


def hauls_of(alive: np.ndarray, month: int, common: float, random: np.random.Generator) -> pd.DataFrame:
    """From the numbers [year, age] at the survey's time. All hauls are of one stratum."""
    catchability = MEAN_CATCH / alive[:, -1].mean() * np.exp(YEAR_SD * errors(len(YEARS), common, random))
    year = np.repeat(np.arange(len(YEARS)), random.integers(FEWEST_HAULS, MOST_HAULS, len(YEARS), endpoint=True))
    luck = np.exp(HAUL_SD * errors(len(year), common, random) - HAUL_SD**2 / 2)
    caught = pd.DataFrame(random.poisson((catchability * alive)[year] * luck), columns=[f"age{age}" for age in AGES])
    return caught.assign(Year=YEARS[0] + year, Month=month, Day=15, lon=2.5, lat=56.25, StatRec="41F2", HaulDur=30.0)


def data_set(stock: ts.Stock, truth: ts.SAM, common: float, family: str) -> ts.Stock:
    """`truth` is one simulated member, whose label is the seed of its hauls."""
    random = np.random.default_rng(truth.labels[0])
    tables = {table.quantity: table.values[0].numpy() for table in truth.age_tables() if table.quantity in ("n", "f")}
    z = tables["f"] + stock.natural_mortality.to_numpy()
    cells = truth.observation_table().assign(value=truth.observed[0].exp().numpy()).query("kind == 'catch'")
    fleets = [replace(stock.catches[0], values=cells.pivot(index="year", columns="age", values="value"))]
    columns = {age: f"age{age}" for age in AGES}
    terms = None if family == "stratified-mean" else ""
    for name, month in SURVEY_MONTHS.items():
        alive = tables["n"] * np.exp(-z * (month - 0.5) / 12)
        pooled = np.column_stack([alive[:, : len(AGES) - 1], alive[:, len(AGES) - 1 :].sum(1)])
        hauls = hauls_of(pooled, month, common, random)
        index = ts.survey.index(hauls, columns=columns, family=family, terms=terms, replicates=BOOTSTRAP)
        fleets.append(index.fleet(name))
    return replace(stock, fleets=fleets)


def mean_correlation(stock: ts.Stock) -> float:
    """Between two ages of a survey, by its bootstrap."""
    found = []
    for survey in stock.surveys:
        for covariance in survey.covariances.values():
            sds = np.sqrt(covariance.diagonal())
            found.append((covariance / np.outer(sds, sds))[np.triu_indices(len(sds), 1)])
    return float(np.mean(found))


def assessed(stocks: list[ts.Stock], config: ts.SAMConfig, structure: int, true_ssb: np.ndarray) -> pd.DataFrame:
    """A row for each data set."""
    surveys = dict.fromkeys(SURVEY_MONTHS, ts.FleetConfig(error_structure=structure))
    own = replace(config, fleets={"catch": config.fleets["catch"], **surveys})
    fit = ts.fit([ts.SAM(stock, own) for stock in stocks])
    last = fit.series("ssb").query(f"year == {YEARS[-1]}").reset_index(drop=True)
    columns = {
        "structure": structure,
        "converged": fit.converged,
        "nll": fit.summary()["nll"],
        "error": np.log(last["estimate"] / true_ssb),
        "sd": np.log(last["high"] / last["low"]) / (2 * 1.96),
        "coverage": (last["low"] < true_ssb) & (true_ssb < last["high"]),
    }
    return pd.DataFrame(columns).rename_axis("data set").reset_index()


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Over the data sets on which all six converged."""
    table = table[table.groupby("data set")["converged"].transform("all")]
    nll = table.pivot(index="data set", columns="structure", values="nll")
    gain = nll.sub(nll[STRUCTURES[0]], axis=0)
    by_structure = table.groupby("structure")
    columns = {
        "data sets": by_structure.size(),
        "nll less that of 11": gain.mean(),
        "its sd": gain.std(),
        "share best": nll.eq(nll.min(axis=1), axis=0).mean(),
        "rms error of the last log SSB": by_structure["error"].agg(lambda errors: (errors**2).mean() ** 0.5),
        "its mean standard error": by_structure["sd"].mean(),
        "coverage": by_structure["coverage"].mean(),
    }
    return pd.DataFrame(columns).T


def main(count: int, family: str) -> None:
    whole = ts.read_stock(EXAMPLES / "simulated_cod")
    config = ts.SAM(whole).config
    fleets = [replace(fleet, values=fleet.values.loc[YEARS[0] : YEARS[-1]]) for fleet in whole.fleets]
    stock = replace(whole, fleets=fleets, config_path=None)
    truths = ts.fit(ts.SAM(stock, config)).simulate(count, seed=1)
    log_ssb = evaluate(truths.derived(truths.theta.unpack())["log_ssb"], truths.states)
    true_ssb = log_ssb[:, -1].detach().exp().numpy()
    for common in (0.7, 0.0):
        stocks = [data_set(stock, truths.select([member]), common, family) for member in range(count)]
        correlation = np.mean([mean_correlation(each) for each in stocks])
        print(f"\nA common share of {common}: the bootstrap's mean correlation is {correlation:.2f}")
        print(f"after {time.process_time():.0f} CPU seconds", flush=True)
        table = pd.concat([assessed(stocks, config, structure, true_ssb) for structure in STRUCTURES])
        print(summary(table).round(3).to_string())
        print(f"after {time.process_time():.0f} CPU seconds", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2] if sys.argv[2:] else "stratified-mean")
