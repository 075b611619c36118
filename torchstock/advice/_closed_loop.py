"""Management strategy evaluation: the closed loop, with the real assessment inside it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from torchstock.advice.loop import OUTCOMES, PERFECT, Loop
from torchstock.advice.operating_model import OperatingModel, has_ages
from torchstock.advice.rules import Rule
from torchstock.advice.stored_members import still_gives
from torchstock.checks import check_flags, check_number
from torchstock.errors import InputError, warn
from torchstock.files import written_together
from torchstock.fitting import rng
from torchstock.fitting.distributed import is_leader
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import Run, RunOptions, Scenario, run_scenarios
from torchstock.models.sam.model import SAM
from torchstock.studies.study import Study


def _performance(paths: pd.DataFrame, stock: str, limit: float | None, start: int) -> dict[str, float]:
    """Of one rule, from the year `start`. The counts are of all years."""
    wide = {name: paths.pivot(index="replicate", columns="year", values=name) for name in (stock, "catch")}
    catch, size = (wide[name].loc[:, start:] for name in ("catch", stock))
    changes = wide["catch"].diff(axis=1).loc[:, start:].abs()
    under = ~(size >= limit) if limit is not None else size * np.nan
    risk = under.mean(axis=1)
    return {
        "risk": risk.mean(),
        "risk_se": risk.sem(),
        "highest_yearly_risk": under.mean().max(),
        "catch": catch.mean(axis=1).median(),
        stock: size.mean(axis=1).median(),
        "catch_variability": (changes.mean(axis=1) / catch.mean(axis=1)).median(),
        "assessment_error": (paths["perceived"] / paths[stock] - 1)[paths["year"] >= start].median(),
        "assessments": len(paths),
        "failed": int(paths["failed"].sum()),
    }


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
    **run: Unpack[RunOptions],
) -> Study:
    """Manage a stock like the fit's by each rule. The tables are `performance`, `years` and `paths`.

    Each year the assessment is refitted to the real data and those simulated since. Where it fails, last year's quota
    stands, the year is counted as failed, and the next one starts from the last good fit. The assessments run on
    `device`, and the true stock and the rules on the CPU.

    Args:
        fit: of SAM or a biomass model. It is the operating model.
        limit: the risk is the probability that the true SSB or biomass is under it.
        estimation: a function from a `Stock` or `Catches` to a model; by default the fit's own. "perfect" knows the
            truth, the coming recruits included.
        implementation_sd: of the log of the catch over the quota. The mean catch is the quota.
        recruitment: as in `reference_points`.
        settling_years: the first ones, which the performance leaves out.
        highest_f: a quota that would need more is not taken in full.
        noise_free: the operating model is at its estimates, and has no process noise.
    """
    rng.check_replicates(replicates, seed)
    if not isinstance(rules, Mapping) or not rules or not all(map(callable, rules.values())):
        raise InputError('rules must give each name a rule, as in {"ices": HockeyStick(0.3, 150_000)}')
    if len(set(map(str, rules))) < len(rules):
        raise InputError("two rules have names that read the same, such as 1 and '1'; rename one")
    if not (estimation is None or estimation == PERFECT or callable(estimation)):
        raise InputError(f'estimation is {estimation!r}; give a function from the data to a model, or "perfect"')
    operating = OperatingModel(fit, recruitment, usual_biology_years=3)
    if has_ages(operating.model) and not isinstance(operating.model, SAM) and estimation != PERFECT:
        raise InputError(
            f"a fit of {operating.model.family} cannot simulate future data; give a fit of SAM, "
            f"with {operating.model.family} as the estimation model (--estimation)"
        )
    if has_ages(operating.model) and operating.population.fields and estimation != PERFECT:
        raise InputError("a closed loop with refits does not support SAM's models of biology; fit without them")
    operating.check_size(years, 1)
    check_flags(noise_free=noise_free)
    check_number("settling_years", settling_years, 0, years - 1, whole=True)
    for name, value in {"implementation_sd": implementation_sd, "highest_f": highest_f, "limit": limit or 0}.items():
        check_number(name, value, 0)
    central = operating.dynamics(1) if noise_free else operating.dynamics(1, seed, [0])
    highest_f, first = min(highest_f, central.highest_f), central.first_year + has_ages(operating.model)
    loop = Loop(operating, list(rules.values()), years, seed, estimation, implementation_sd, highest_f, not noise_free)

    options = {name: getattr(loop, name) for name in ("years", "seed", "implementation_sd", "highest_f", "noisy")}
    options |= {"replicates": replicates, "recruitment": operating.recruitment, "perfect": estimation == PERFECT}
    options["rules"] = [str(name) for name in rules]
    data = "stock" if has_ages(operating.model) else "catches"
    sources = [estimation(getattr(operating.model, data)())] if callable(estimation) else []
    check = partial(still_gives, loop, first)
    scenario = Scenario(operating.model, range(replicates * len(rules)), None, sources=sources, work=loop, check=check)
    where = Run(**run)
    settings = replace(
        fit.internal.settings, standard_errors=False, memory_gb=where.memory_gb or fit.internal.settings.memory_gb
    )
    (results,), watcher = run_scenarios("closed-loop", [scenario], options, settings, where)

    names = dict(zip(OUTCOMES[:2], central.names, strict=False))
    keys = pd.MultiIndex.from_product(
        [range(replicates), list(map(str, rules)), range(first, first + years)], names=["replicate", "rule", "year"]
    )
    paths = (
        pd.DataFrame({names.get(x, x): results[x].numpy().ravel() for x in OUTCOMES}, keys)
        .reset_index()
        .astype({"failed": bool})
    )
    paths = paths if has_ages(operating.model) else paths.drop(columns="recruitment")
    rows = [
        {"rule": x} | _performance(own, central.names[0], limit, first + settling_years)
        for x, own in paths.groupby("rule", sort=False)
    ]
    long = paths.melt(["rule", "year"], list(central.names), "quantity").groupby(
        ["rule", "quantity", "year"], sort=False
    )["value"]
    yearly = pd.concat(
        {name: long.quantile(x) for name, x in (("estimate", 0.5), ("low", 0.025), ("high", 0.975))}, axis=1
    )
    study = Study(
        "closed-loop", {"performance": pd.DataFrame(rows), "years": yearly.reset_index(), "paths": paths}, fit
    )
    if is_leader():
        if where.out is not None:
            with written_together():
                study.write(where.out)
        watcher.draw(study)
    if failed := int(paths["failed"].sum()):
        warn(f"{failed} of {len(paths)} assessments failed, and left the year before's quota standing")
    return study
