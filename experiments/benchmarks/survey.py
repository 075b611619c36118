"""Reading, keys, bootstraps and indices: CPU time on one core, imports apart. The index is timed beside mgcv.

python experiments/benchmarks/survey.py [design] [index] [chain] [spatial] [exact]

`spatial` sets the spatial key beside one with a knot at every haul. `exact` does so for ten times the hauls of area 1
too, which takes minutes.
"""

import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path
from statistics import median
from unittest import mock

import numpy as np
import pandas as pd
from timing import SHARED, in_new_process, last_json, measured

DATA = SHARED / "reference/survey"
YEARS = DATA / "data/NS-IBTS_Q1_2004-2017_cod_haddock.zip"


def multiplied(survey, times: int):
    """Each haul that many times, at slightly different positions."""
    copies = []
    for copy in range(times):
        tables = {name: getattr(survey, name) for name in ("hauls", "lengths", "ages")}
        tables = {name: table.assign(haul_id=table["haul_id"] + f":{copy}") for name, table in tables.items()}
        tables["hauls"]["lon"] += np.random.default_rng(copy).normal(0, 0.05 * bool(copy), len(survey.hauls))
        copies.append(replace(survey, **tables))
    return survey.combine(copies)


def prepare(task: str, option: str = "", times: str = "1"):
    import torchstock as ts

    warnings.simplefilter("ignore", ts.TorchstockWarning)
    read, fit_key, cpue, index = ts.read_datras, ts.survey.fit_key, ts.survey.cpue, ts.survey.index
    if task == "read":
        return lambda: bool(read(DATA / "data/NS-IBTS_2005.zip"))
    if task == "index":
        hauls = pd.read_csv(DATA / "index/hauls.csv").query("2011 <= Year <= 2015")
        return lambda: (
            index(hauls, columns={x: f"cod{x}" for x in range(1, 5)}, replicates=int(option)).fits["converged"].mean()
        )
    if task == "chain":
        survey = read(YEARS, "cod").subset(Year=range(2011, 2016)).valid()
        return lambda: index(fit_key(survey, "bic", ages=(1, 4)), replicates=400).index["replicates"].mean() / 400
    survey = read(DATA / "data/NS-IBTS_2015.zip", "cod").subset(Quarter=1).valid()
    if task == "key":
        survey = multiplied(survey.subset(Roundfish=1), int(times[1:])) if times.startswith("x") else survey
        return lambda: fit_key(survey, option).summary()["converged"].mean()
    if task == "designs":
        key = fit_key(survey, option, ages=(1, 6))
        return lambda: ts.survey.compare_designs(key).table["replicates"].mean() / 200
    survey = multiplied(survey.subset(Roundfish=1), int(times))
    return lambda: bool(cpue(fit_key(survey, task), bootstrap=option, replicates=1000))


def timed(name: str, *arguments: object) -> float:
    cost = in_new_process(__file__, *arguments)
    print(f"{name}: {cost['cpu']:.2f} s; {cost['converged']:.1%} converged; peak {cost['gb']:.2f} GB", flush=True)
    return cost["cpu"]


def spatial_key(survey) -> tuple[float, pd.Series]:
    """Its CPU seconds, and its catch rates by area and age."""
    import torchstock as ts

    start = time.process_time()
    key = ts.survey.fit_key(survey, "spatial")
    cost = time.process_time() - start
    assert key.summary()["converged"].all()
    return cost, ts.survey.cpue(key).index["estimate"]


def beside_the_exact_field(name: str, survey) -> None:
    from torchstock.regression import multinomial

    cost, rates = spatial_key(survey)
    with mock.patch.object(multinomial, "KNOTS", len(survey.hauls)):
        exact_cost, exact = spatial_key(survey)
    worst = (rates / exact - 1).abs().max()
    print(f"spatial key, {name}: {cost:.1f} s, exact {exact_cost:.1f} s; rates by area and age differ by {worst:.2%}")


def spatial(exact: bool) -> None:
    """In one process and by turns, so that neither warming up nor a busy machine favours the ratio."""
    import torch

    import torchstock as ts

    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    survey = ts.read_datras(DATA / "data/NS-IBTS_2015.zip", "cod").subset(Quarter=1).valid()
    area = survey.subset(Roundfish=1)
    tenfold = multiplied(area, 10)
    spatial_key(area)
    rounds = [(spatial_key(area)[0], spatial_key(tenfold)[0]) for _ in range(3)]
    print("spatial key, area 1, 1 and 10 x the hauls:", "; ".join(f"{one:.2f}, {ten:.2f} s" for one, ten in rounds))
    print(f"the median ratio is {median(ten / one for one, ten in rounds):.1f}")
    beside_the_exact_field("cod 2015", survey)
    if exact:
        beside_the_exact_field("area 1, 10 x the hauls", tenfold)


def main(parts: list[str]) -> None:
    if "design" in parts:
        timed("reading NS-IBTS 2005", "read")
        for kind, bootstrap in (("area", "datras"), ("area", "stratified"), ("haul", "haul-based")):
            for times in (1, 10):
                timed(f"1,000 {bootstrap} replicates, area 1, {times} x the hauls", kind, bootstrap, times)
        timed("bic key, cod 2015", "key", "bic")
        for times in (1, 10):
            timed(f"bic key, area 1, {times} x the hauls", "key", "bic", f"x{times}")
        timed("9 designs of 200 replicates, cod 2015, haul key", "designs", "haul")
    if "spatial" in parts or "exact" in parts:
        spatial("exact" in parts)
    if "index" in parts:
        mgcv = last_json(["Rscript", Path(__file__).with_name("mgcv_index.R"), DATA / "index"])
        print(f"mgcv: {mgcv['fit']:.2f} s for the index, {mgcv['replicate']:.2f} s for a replicate")
        fit, both = timed("index with limits", "index", 0), timed("index and 200 replicates", "index", 200)
        print(f"index: {mgcv['fit'] / fit:.1f} x mgcv; replicate: {mgcv['replicate'] * 200 / (both - fit):.0f} x mgcv")
    if "chain" in parts:
        timed("400 replicates of key and index", "chain")


if __name__ == "__main__":
    measured(prepare) if sys.argv[1:2] == ["--measure"] else main(
        sys.argv[1:] or ["design", "spatial", "index", "chain"]
    )
