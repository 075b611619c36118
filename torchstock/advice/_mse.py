"""Management strategy evaluation as ICES does it: of given procedures, over a grid, or as a search."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Unpack

from torchstock.advice.strategy.evaluation import MAX_REPLICATES, StrategyEvaluation, candidates_of
from torchstock.advice.strategy.operating import Operating
from torchstock.advice.strategy.procedure import Procedure
from torchstock.advice.strategy.search import Race
from torchstock.advice.years import YearChoice
from torchstock.checks import check_choice, check_number
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.runner import Run, RunOptions
from torchstock.studies.study import Study


def mse(
    operating: Operating | Mapping[str, Operating],
    procedures: Procedure | Mapping[str, Procedure],
    years: int = 20,
    replicates: int = 1000,
    *,
    blim: float | None = None,
    grid: Mapping[str, Sequence[float]] | None = None,
    periods: Mapping[str, YearChoice] | None = None,
    paths: int = 5,
    seed: int = 1,
    **run: Unpack[RunOptions],
) -> Study:
    """Manage each operating model by each procedure. The tables are `statistics`, `years`, `paths` and `assumptions`.

    All meet the same random numbers, and `differences` has each further operating model less the first.
    The refits run on `device`; the true stock and the forecasts run on the CPU.

    Args:
        years: how many quotas each procedure sets.
        grid: values for settings of the rules, as in {"f": [0.3, 0.4], "trigger": [150_000, 170_000]}. Each procedure
            is run with every combination.
        periods: years by name. By default "short" is the first five, "medium" the next five and "long" the rest.
        paths: how many replicates of each are kept in full.
    """
    rng.check_replicates(replicates, seed)
    check_number("replicates", replicates, 1, MAX_REPLICATES, whole=True)
    candidates = candidates_of(procedures, grid)
    evaluation = StrategyEvaluation(operating, years, seed, blim, periods, paths, Run(**run))
    evaluation.claim(candidates, {"replicates": int(replicates)})
    for name in evaluation.operating:
        for candidate, outcomes in evaluation.outcomes(name, candidates, range(replicates)):
            evaluation.record(name, candidate, outcomes)
    return evaluation.finish(evaluation.tables())


def mse_search(
    operating: Operating | Mapping[str, Operating],
    procedures: Procedure | Mapping[str, Procedure],
    years: int = 20,
    replicates: int = 1000,
    *,
    grid: Mapping[str, Sequence[float]],
    blim: float | None = None,
    risk: float = 0.05,
    period: str | None = None,
    periods: Mapping[str, YearChoice] | None = None,
    paths: int = 5,
    seed: int = 1,
    **run: Unpack[RunOptions],
) -> Study:
    """Find the grid's highest median catch whose risk 3 is at most `risk`, on one operating model.

    Only the rules that could be the best get all the `replicates`. The tables are those of `mse`, after `search`, which
    has a verdict on each rule and the best first.

    Args:
        period: whose catch and risk count; by default the last.
    """
    rng.check_replicates(replicates, seed)
    check_number("replicates", replicates, 1, MAX_REPLICATES, whole=True)
    check_number("risk", risk, 0, 1)
    candidates = candidates_of(procedures, grid)
    evaluation = StrategyEvaluation(operating, years, seed, blim, periods, paths, Run(**run))
    name, *others = evaluation.operating
    if others:
        raise InputError(
            "a search takes one operating model; search on the baseline, and then evaluate its best on all"
        )
    period = evaluation.last_period if period is None else period
    check_choice("period", period, list(evaluation.periods))
    counted = evaluation.periods[period]
    aim = [float(risk), float(evaluation.blims[name]), counted.start, counted.stop]
    evaluation.claim(candidates, {"replicates": int(replicates), "aim of the search": aim})

    with tempfile.TemporaryDirectory(prefix="torchstock-") as folder:
        runners = Race(evaluation, name, counted, risk, replicates).run(candidates, Path(folder))
        for runner in runners:
            evaluation.record(name, runner.candidate, runner.outcomes())
    tables = evaluation.tables()
    search = tables["statistics"].query("period == @period")
    search = search[["operating", *candidates[0].keys(), "period", "catch", "ssb", "risk3", "risk3_se", "replicates"]]
    search = search.assign(highest_risk=risk, verdict=[runner.verdict for runner in runners])
    search = search.sort_values(["verdict", "replicates", "catch"], ascending=[True, False, False], ignore_index=True)

    best = next((runner.candidate for runner in runners if runner.verdict == "best"), None)
    if best is None:
        warn(f"no rule of the grid has a risk of at most {risk:g}; extend it to lower F")
    elif edges := [x for x, values in grid.items() if len(values) > 2 and best.values[x] in (min(values), max(values))]:
        warn(f"the best rule is on the grid's edge in {', '.join(edges)}, so a better one may lie beyond it")
    return evaluation.finish({"search": search} | tables)
