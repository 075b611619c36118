"""Management strategy evaluation: the closed loop, with the real assessment inside it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
from torch import Tensor

from torchstock.advice.adapters import operating_model_of
from torchstock.advice.assumptions import Assumptions, Purpose
from torchstock.advice.dynamics import Year
from torchstock.advice.loop import OUTCOMES, PERFECT, Loop
from torchstock.advice.loop_scenarios import coming_departures, fit_of, paired_differences
from torchstock.advice.operating_model import MAX_YEARS, OperatingModel
from torchstock.advice.rules import Rule
from torchstock.advice.statements import assumption_table
from torchstock.advice.stored_members import still_gives
from torchstock.advice.years import YearChoice
from torchstock.checks import check_flags, check_number
from torchstock.errors import InputError, warn
from torchstock.files import written_together
from torchstock.fitting import rng
from torchstock.fitting.distributed import is_leader
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import Run, RunOptions, Scenario, run_scenarios
from torchstock.studies._scenarios import OperatingScenario, as_scenarios
from torchstock.studies.study import Study

_SHARES = {"estimate": 0.5, "low": 0.025, "high": 0.975}


def _performance(paths: pd.DataFrame, stock: str, limit: float | None, start: int) -> dict[str, float]:
    """Of one rule, from the year `start`. The counts are of all years."""
    every_catch = paths.pivot(index="replicate", columns="year", values="catch")
    catch = every_catch.loc[:, start:]
    changes = every_catch.diff(axis=1).loc[:, start:].abs()
    size = paths.pivot(index="replicate", columns="year", values=stock).loc[:, start:]
    # A stock that has no value counts as lost.
    is_under = pd.DataFrame(np.nan, size.index, size.columns) if limit is None else ~(size >= limit)
    risk = is_under.mean(axis=1)
    errors = paths["perceived"] / paths[stock] - 1
    return {
        "risk": risk.mean(),
        "risk_se": risk.sem(),
        "highest_yearly_risk": is_under.mean().max(),
        "catch": catch.mean(axis=1).median(),
        stock: size.mean(axis=1).median(),
        "catch_variability": (changes.mean(axis=1) / catch.mean(axis=1)).median(),
        "assessment_error": errors[paths["year"] >= start].median(),
        "assessments": len(paths),
        "failed": int(paths["failed"].sum()),
    }


def _paths(results: Mapping[str, Tensor], keys: pd.MultiIndex, names: tuple[str, ...]) -> pd.DataFrame:
    """`names` are the dynamics' own for the first outcomes. It lacks the others of a `Year`."""
    own_names = dict(zip(OUTCOMES, names, strict=False))
    own_names |= {outcome: outcome for outcome in OUTCOMES[len(Year._fields) :]}
    columns = {name: results[outcome].numpy().ravel() for outcome, name in own_names.items()}
    return pd.DataFrame(columns, keys).reset_index().astype({"failed": bool})


def _by_year(paths: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    long = paths.melt(["rule", "year"], list(names), "quantity")
    values = long.groupby(["rule", "quantity", "year"], sort=False)["value"]
    return pd.concat({name: values.quantile(share) for name, share in _SHARES.items()}, axis=1).reset_index()


def _check_parts(rules: Mapping[str, Rule], estimation: object) -> None:
    if not isinstance(rules, Mapping) or not rules or not all(map(callable, rules.values())):
        raise InputError('rules must give each name a rule, as in {"ices": HockeyStick(0.3, 150_000)}')
    if len(set(map(str, rules))) < len(rules):
        raise InputError("two rules have names that read the same, such as 1 and '1'; rename one")
    if not (estimation is None or estimation == PERFECT or callable(estimation)):
        raise InputError(f'estimation is {estimation!r}; give a function from the data to a model, or "perfect"')


def _operating_models(
    truths: Mapping[str, OperatingScenario], assumptions: Assumptions, years: int, assesses: bool
) -> list[OperatingModel]:
    """For each scenario. Those of one fit share theirs, with its covariance."""
    fits = [fit_of(truth) for truth in truths.values()]
    distinct = {id(fit): fit for fit in fits}
    by_fit = {key: operating_model_of(fit, assumptions) for key, fit in distinct.items()}
    for operating in by_fit.values():
        if assesses:
            operating.adapter.check_gives_data()
        operating.check_size(years, 1)
    if len({(each.adapter.kind, each.adapter.first_managed_year()) for each in by_fit.values()}) > 1:
        raise InputError("the operating models must all be by age or all of biomass, and end in one year; split them")
    if len(set(map(str, truths))) < len(truths):
        raise InputError("two scenarios have names that read the same, such as 1 and '1'; rename one")
    return [by_fit[id(fit)] for fit in fits]


def _identity(loops: Mapping[str, Loop], rules: list[str], replicates: int) -> dict[str, Any]:
    """What tells a stored study apart."""
    first = next(iter(loops.values()))
    identity = {name: getattr(first, name) for name in ("years", "seed", "implementation_sd", "highest_f", "noisy")}
    identity |= {"replicates": replicates, "recruitment": first.operating.recruitment, "perfect": not first.assesses}
    identity["rules"] = rules
    if any(loop.departures for loop in loops.values()):
        identity["departures"] = [loop.departures.identity() for loop in loops.values()]
    return identity


def _work_of(name: str, loop: Loop, replicates: int) -> Scenario:
    adapter = loop.operating.adapter
    return Scenario(
        loop.operating.model,
        range(replicates * len(loop.rules)),
        None,
        name,
        sources=[loop.estimation(adapter.data())] if callable(loop.estimation) else [],
        work=loop,
        check=partial(still_gives, loop, adapter.first_managed_year()),
    )


def _tables(
    loops: Mapping[str, Loop],
    paths: Mapping[str, pd.DataFrame],
    names: tuple[str, ...],
    limit: float | None,
    start: int,
) -> dict[str, pd.DataFrame]:
    """`paths` are by scenario, and the years from `start` on count."""
    parts: dict[str, dict[str, pd.DataFrame]] = {
        "performance": {},
        "years": {},
        "paths": dict(paths),
        "assumptions": {},
    }
    for scenario, loop in loops.items():
        by_rule = paths[scenario].groupby("rule", sort=False)
        performance = [{"rule": rule} | _performance(own, names[0], limit, start) for rule, own in by_rule]
        parts["performance"][scenario] = pd.DataFrame(performance)
        parts["years"][scenario] = _by_year(paths[scenario], names)
        stated = loop.operating.stated()
        if loop.departures.settings:
            stated["departures"] = ", ".join(map(str, loop.departures.settings.values()))
        parts["assumptions"][scenario] = assumption_table(stated)
    if list(loops) == [""]:
        return {name: own[""] for name, own in parts.items()}
    tables = {
        name: pd.concat(own, names=["scenario"]).reset_index(0).reset_index(drop=True) for name, own in parts.items()
    }
    if len(loops) > 1:
        counted = tables["paths"][tables["paths"]["year"] >= start]
        tables["differences"] = paired_differences(counted, names[0], limit)
    return tables


def closed_loop(
    fit: Fit | OperatingScenario | Mapping[str, Fit | OperatingScenario],
    rules: Mapping[str, Rule],
    years: int = 20,
    replicates: int = 200,
    *,
    seed: int = 1,
    limit: float | None = None,
    estimation: Callable[[Any], Model] | str | None = None,
    implementation_sd: float = 0.0,
    recruitment: str | None = None,
    settling_years: int = 0,
    highest_f: float = 2.0,
    noise_free: bool = False,
    recruitment_years: YearChoice | None = None,
    biology_years: YearChoice | None = None,
    **run: Unpack[RunOptions],
) -> Study:
    """Manage a stock by each rule. The tables are `performance`, `years`, `paths` and `assumptions`.

    Each year the assessment is refitted to the real data and those simulated since. Where it fails, last year's quota
    stands, the year is counted as failed, and the next one starts from the last good fit. The assessments run on
    `device`, and the true stock and the rules on the CPU.

    Args:
        fit: of SAM or a biomass model. It is the operating model. Or give what `studies.scenarios` makes of one: the
            departures start in the first managed year, and the table `differences` has each scenario less the first.
        limit: the risk is the probability that the true SSB or biomass is under it.
        estimation: a function from a `Stock` or `Catches` to a model; by default the fit's own. "perfect" knows the
            truth, the coming recruits included.
        implementation_sd: of the log of the catch over the quota. The mean catch is the quota.
        recruitment, recruitment_years: of the true stock, as in `reference_points`.
        biology_years: the true weights, maturity and M are their means; by default 3.
        settling_years: the first ones, which the performance leaves out.
        highest_f: a quota that would need more is not taken in full.
        noise_free: the operating model is at its estimates, and has no process noise.
    """
    rng.check_replicates(replicates, seed)
    _check_parts(rules, estimation)
    check_flags(noise_free=noise_free)
    check_number("years", years, 1, MAX_YEARS, whole=True)
    check_number("settling_years", settling_years, 0, years - 1, whole=True)
    check_number("implementation_sd", implementation_sd, 0)
    check_number("highest_f", highest_f, 0)
    check_number("limit", limit or 0, 0)
    assumptions = Assumptions(Purpose.CLOSED_LOOP, recruitment, recruitment_years, biology_years)
    truths = as_scenarios(fit if isinstance(fit, Mapping) else {"": fit}, "operating")
    operating_models = _operating_models(truths, assumptions, years, assesses=estimation != PERFECT)

    loops = {}
    for (name, truth), operating in zip(truths.items(), operating_models, strict=True):
        departures = coming_departures(truth, years, assesses=estimation != PERFECT)
        # One draw, so that a fit which cannot be drawn from is refused before any work.
        sample = operating.dynamics(1, seed, None if noise_free else [0])
        most_f = min(highest_f, sample.highest_f)
        loops[str(name)] = Loop(
            operating,
            list(rules.values()),
            years,
            seed,
            estimation,
            implementation_sd,
            most_f,
            not noise_free,
            departures,
        )

    names = [str(name) for name in rules]
    first = operating_models[0]
    identity = _identity(loops, names, replicates)
    if recruitment_years is not None or biology_years is not None:
        identity["assumptions"] = first.stated()
    where = Run(**run)
    settings = first.fit.internal.settings
    settings = replace(settings, standard_errors=False, memory_gb=where.memory_gb or settings.memory_gb)
    work = [_work_of(name, loop, replicates) for name, loop in loops.items()]
    results, watcher = run_scenarios("closed-loop", work, identity, settings, where)

    first_year = first.adapter.first_managed_year()
    managed = range(first_year, first_year + years)
    keys = pd.MultiIndex.from_product([range(replicates), names, managed], names=["replicate", "rule", "year"])
    paths = {name: _paths(own, keys, sample.names) for name, own in zip(loops, results, strict=True)}
    tables = _tables(loops, paths, sample.names, limit, first_year + settling_years)
    study = Study("closed-loop", tables, fit_of(next(iter(truths.values()))))
    if is_leader():
        if where.out is not None:
            with written_together():
                study.write(where.out)
        watcher.draw(study)
    if failed := int(tables["paths"]["failed"].sum()):
        warn(f"{failed} of {len(tables['paths'])} assessments failed, and left the year before's quota standing")
    return study
