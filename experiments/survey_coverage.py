"""How often each kind of 95% limits holds the truth, over simulated surveys.

python experiments/survey_coverage.py rates [SURVEYS] [KEY...]   catch rates at age, by each key
python experiments/survey_coverage.py analytic [SURVEYS] [KEY...]  the same without the bootstraps
python experiments/survey_coverage.py catches [SURVEYS]          catch rates in all, of biomass and by length
python experiments/survey_coverage.py index [SURVEYS] [REPLICATES] [FAMILY...]
python experiments/survey_coverage.py lengths [SURVEYS] [REPLICATES] [FAMILY...]  an index by length
python experiments/survey_coverage.py designs [SURVEYS]          the design study's sds, beside the true ones

A survey has two hauls in each of 28 rectangles, and growth that differs from south to north. A haul's catch is Poisson
about a gamma with a CV of 0.87, so neither the lognormal nor the gamma is quite right for it.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import simulated_survey as truths
from simulated_survey import AGES, simulated_survey

import torchstock as ts

BOOTSTRAPS = {
    "area": ("datras", "stratified"),
    "haul": ("haul-based",),
    "bic": ("model-based",),
    "spatial": ("model-based",),
}
ABUNDANCE = 40 * np.exp(-0.55 * (AGES - 1))
ONE_YEAR = pd.DataFrame([ABUNDANCE], [2020], AGES)
# The last year is so poor that about half of the hauls lack the oldest fish.
THREE_YEARS = pd.DataFrame(np.outer([1, 0.5, 0.15], ABUNDANCE), [2020, 2021, 2022], AGES)
EDGES = [0, 30, 50, 70]


def judged(table: pd.DataFrame, truth, procedure: str) -> pd.DataFrame:
    covered = (table["low"] < truth) & (truth < table["high"])
    return table.assign(procedure=procedure, cell=range(len(table)), covered=covered, ratio=table["estimate"] / truth)


def report(rows: list[pd.DataFrame], count: int) -> None:
    table = pd.concat([rows.assign(survey=number) for number, rows in enumerate(rows)])
    cells = table.assign(relative_sd=table["sd"] * table["ratio"] / table["estimate"]).groupby(["procedure", "cell"])
    by_cell = cells["covered"].mean().groupby("procedure")
    # The cells of one survey are not independent, so the error comes from the surveys' means.
    by_survey = table.groupby(["procedure", "survey"])["covered"].mean().groupby("procedure")
    columns = {
        "coverage": by_cell.mean(),
        "Monte Carlo error": by_survey.sem(),
        "lowest": by_cell.min(),
        "highest": by_cell.max(),
        "sd / true sd": (cells["relative_sd"].mean() / cells["ratio"].std()).groupby("procedure").mean(),
        "estimate / truth": cells["ratio"].mean().groupby("procedure").mean(),
    }
    print(f"{count} surveys", pd.DataFrame(columns).round(3).to_string(), sep="\n")


def rates(count: int, *kinds: str, with_bootstraps: bool = True) -> None:
    truth = truths.true_cpue(ABUNDANCE, 5)
    rows = []
    for seed in range(count):
        survey = simulated_survey(ONE_YEAR, seed)
        for kind in kinds or BOOTSTRAPS:
            key = ts.survey.fit_key(survey, kind, ages=(1, 5), areas=None)
            rows.append(judged(ts.survey.cpue(key).index, truth, f"{kind} key, analytic"))
            for bootstrap in BOOTSTRAPS[kind] if with_bootstraps else ():
                for rescale in (True,) if bootstrap == "datras" else (True, False):
                    found = ts.survey.cpue(key, bootstrap=bootstrap, replicates=400, seed=seed, rescale=rescale)
                    procedure = f"{kind} key, {bootstrap}" + ("" if rescale else ", not rescaled")
                    rows.append(judged(found.index, truth, procedure))
    report(rows, count)


def catches(count: int) -> None:
    """Per swept area, with a net whose spread varies."""
    points = truths.everywhere()
    numbers = truths.true_cpue(ABUNDANCE, 1)
    biomass = truths.true_biomass(ABUNDANCE, *points)
    cases = {
        "numbers": ({}, numbers),
        "biomass, fitted": ({"quantity": "biomass"}, biomass),
        "biomass, recorded": ({"quantity": "biomass", "fish_weights": "recorded"}, biomass),
        "by length": ({"by_length": EDGES}, truths.true_by_length(ABUNDANCE, EDGES, *points)),
    }
    rows = []
    for seed in range(count):
        survey = simulated_survey(ONE_YEAR, seed, net_varies=True)
        for name, (options, truth) in cases.items():
            caught = ts.survey.catches(survey, areas=None, **options)
            bootstraps = (
                (None, "stratified", "datras") if name in ("numbers", "biomass, fitted") else (None, "stratified")
            )
            for bootstrap in bootstraps:
                found = ts.survey.cpue(caught, bootstrap=bootstrap, replicates=400, seed=seed, effort="wings")
                rows.append(judged(found.index, truth / truths.KM2_AN_HOUR, f"{name}, {bootstrap or 'analytic'}"))
    report(rows, count)


def true_index(of: str, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """By year and age, the mean catch in 30 minutes at these points."""
    years = THREE_YEARS.to_numpy()
    if of == "biomass":
        return truths.true_biomass(ABUNDANCE, lon, lat) * years[:, 0] / ABUNDANCE[0] / 2
    if of == "lengths":
        return np.outer(years[:, 0] / ABUNDANCE[0], truths.true_by_length(ABUNDANCE, EDGES, lon, lat)).ravel() / 2
    by_age = years * truths.density(lon, lat).mean(0) / 2
    return np.concatenate([truths.with_plus_group(each, 3 if of == "ages" else 1) for each in by_age])


def index(count: int, replicates: str = "0", *families: str, by_length: bool = False) -> None:
    """Three years, with the default terms. Every second survey gives numbers, and the others biomass."""
    rows = []
    for seed in range(count):
        survey = simulated_survey(THREE_YEARS, seed)
        total = ("numbers", "biomass")[seed % 2]
        if by_length:
            sources = {"lengths": ts.survey.catches(survey, by_length=EDGES)}
        else:
            sources = {"ages": ts.survey.fit_key(survey, "bic", ages=(1, 3)), total: ts.survey.catches(survey, total)}
        for family in families or ("delta-lognormal", "delta-gamma", "tweedie"):
            for name, source in sources.items():
                found = ts.survey.index(source, family=family, replicates=int(replicates), seed=seed)
                if family == "stratified-mean":
                    truth = true_index(name, *truths.everywhere()) * (20 + 30 + 30) / 3 / 30  # of the mean duration
                else:
                    grid = found._ages[0].setting.grid
                    truth = len(grid) * true_index(name, *grid[["lon", "lat"]].to_numpy().T)
                rows.append(judged(found.index, truth, f"{family}, {name}"))
    report(rows, count)


def designs(count: int) -> None:
    """Each design is also carried out on surveys of its own, with 4 or 2 hauls and an otolith for each 3 or 15 cm."""
    rows = []
    for hauls in (4, 2):
        for aged_every in (3, 15):
            for seed in range(count):
                survey = simulated_survey(ONE_YEAR, seed, hauls, aged_every=aged_every)
                key = ts.survey.fit_key(survey, ages=(1, 5), areas=None)
                estimates = ts.survey.cpue(key).index[["age", "estimate"]]
                rows.append(estimates.assign(share_of_hauls=hauls / 4, fewer_otoliths=aged_every == 15))
    cells = ["share_of_hauls", "fewer_otoliths", "age"]
    true_sd = pd.concat(rows).groupby(cells)["estimate"].std()
    rows = []
    for seed in range(count // 10):
        key = ts.survey.fit_key(simulated_survey(ONE_YEAR, seed, 4), ages=(1, 5), areas=None)
        table = ts.survey.compare_designs(key, hauls=0.5, otoliths=1, width=15, replicates=50, seed=seed).table
        rows.append(table.assign(fewer_otoliths=table["otoliths_per_class"].notna(), variance=table["sd"] ** 2))
    predicted = np.sqrt(pd.concat(rows).groupby(cells)["variance"].mean())
    print("the true sd over the full survey's", (true_sd.unstack() / true_sd[1, False]).round(2), sep="\n")
    print(f"the study's sd over the true one, with a Monte Carlo error of {(2 * count) ** -0.5:.2f}")
    print((predicted / true_sd).unstack().round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    part, surveys, *others = [*sys.argv[1:], *["rates", "200"][len(sys.argv[1:]) :]]
    parts = {"rates": rates, "catches": catches, "index": index, "designs": designs}
    parts["analytic"] = partial(rates, with_bootstraps=False)
    parts["lengths"] = partial(index, by_length=True)
    parts[part](int(surveys), *others)
