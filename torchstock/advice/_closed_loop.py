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


def closed_loop(
    fit: Fit,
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
        fit: of SAM or a biomass model. It is the operating model.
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
    operating = operating_model_of(fit, Assumptions(Purpose.CLOSED_LOOP, recruitment, recruitment_years, biology_years))
    adapter = operating.adapter
    if estimation != PERFECT:
        adapter.check_gives_data()
    operating.check_size(years, 1)
    check_flags(noise_free=noise_free)
    check_number("settling_years", settling_years, 0, years - 1, whole=True)
    check_number("implementation_sd", implementation_sd, 0)
    check_number("highest_f", highest_f, 0)
    check_number("limit", limit or 0, 0)

    # One draw, so that a fit which cannot be drawn from is refused before any work.
    sample = operating.dynamics(1, seed, None if noise_free else [0])
    first_year = sample.first_year + adapter.years_already_fished
    highest_f = min(highest_f, sample.highest_f)
    loop = Loop(operating, list(rules.values()), years, seed, estimation, implementation_sd, highest_f, not noise_free)

    names = [str(name) for name in rules]
    identity = {name: getattr(loop, name) for name in ("years", "seed", "implementation_sd", "highest_f", "noisy")}
    identity |= {"replicates": replicates, "recruitment": operating.recruitment, "perfect": estimation == PERFECT}
    identity["rules"] = names
    if recruitment_years is not None or biology_years is not None:
        identity["assumptions"] = operating.stated()
    scenario = Scenario(
        operating.model,
        range(replicates * len(rules)),
        None,
        sources=[estimation(adapter.data())] if callable(estimation) else [],
        work=loop,
        check=partial(still_gives, loop, first_year),
    )
    where = Run(**run)
    settings = fit.internal.settings
    settings = replace(settings, standard_errors=False, memory_gb=where.memory_gb or settings.memory_gb)
    (results,), watcher = run_scenarios("closed-loop", [scenario], identity, settings, where)

    managed = range(first_year, first_year + years)
    keys = pd.MultiIndex.from_product([range(replicates), names, managed], names=["replicate", "rule", "year"])
    paths = _paths(results, keys, sample.names)
    performance = [
        {"rule": rule} | _performance(own, sample.names[0], limit, first_year + settling_years)
        for rule, own in paths.groupby("rule", sort=False)
    ]
    tables = {
        "performance": pd.DataFrame(performance),
        "years": _by_year(paths, sample.names),
        "paths": paths,
        "assumptions": assumption_table(operating.stated()),
    }
    study = Study("closed-loop", tables, fit)
    if is_leader():
        if where.out is not None:
            with written_together():
                study.write(where.out)
        watcher.draw(study)
    if failed := int(paths["failed"].sum()):
        warn(f"{failed} of {len(paths)} assessments failed, and left the year before's quota standing")
    return study
