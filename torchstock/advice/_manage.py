"""SPiCT's management scenarios for a period after the data. The parameters are not estimated again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.identified import checked
from torchstock.advice.spict_decision import Manager
from torchstock.advice.spict_interim import with_interim_catch
from torchstock.advice.spict_outlook import ManagedFuture, ManagementPeriod, Outlook
from torchstock.advice.spict_rules import ManagementRule, rules_of
from torchstock.checks import check_number
from torchstock.engine.batched import to_numpy
from torchstock.engine.laplace.curvature import curvature_of
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.optimise.estimates import Role
from torchstock.errors import InputError, warn
from torchstock.files import PathLike
from torchstock.fitting.batch import Batch, long_table
from torchstock.fitting.coverage import coverage_notes
from torchstock.fitting.devices import resolve_device, working_size
from torchstock.fitting.fit import on_device
from torchstock.fitting.result import Fit
from torchstock.models.biomass.spict import SPiCT

MAX_YEARS_AHEAD = 100


@dataclass(frozen=True)
class _Request:
    """The arguments of `manage`."""

    rules: dict[str, ManagementRule]
    year: float | None
    years: float
    evaluation: float | None
    interim_catch: float | Sequence[float] | None
    interim_sd_factor: float


def manage(
    fit: Fit,
    *,
    year: float | None = None,
    years: float = 1,
    evaluation: float | None = None,
    scenarios: Mapping[str, Mapping[str, Any]] | Sequence[str] | PathLike | None = None,
    interim_catch: float | Sequence[float] | None = None,
    interim_sd_factor: float = 1.0,
    previous_advice: float | None = None,
    device: str | torch.device = "auto",
) -> pd.DataFrame:
    """The advice table: for each converged member and scenario, the catch, the factor on F and the stock's status.

    Its `attrs["notes"]` say how often such limits held the truth in simulations.

    Args:
        year, years: the start of the management period, by default the first new year after the data, and its length.
        evaluation: the time at which the status is judged; by default the period's end.
        scenarios: a dictionary or a TOML file with a table for each, or the names of some of SPiCT's eight. A table
            has one of f_factor, f_absolute, catch_factor and catch_absolute, or else is the MSY rule, which takes
            breakpoint, limit, breakpoint_at_end, limit_at_end and safeguard. Any may have fractiles.
        interim_catch: from the last catch until the management period; one in all, or one for each year. As in SPiCT
            it is one more observation, so it is not met exactly. Without it F carries on through that time.
        interim_sd_factor: on the sd of that observation; 0.001 all but holds it.
        previous_advice: a catch, for the column advice_change. All changes are in percent.
        device: as in `fit`.
    """
    request = _Request(rules_of(scenarios), year, years, evaluation, interim_catch, interim_sd_factor)
    if interim_catch is None and interim_sd_factor != 1:
        raise InputError("interim_sd_factor needs an interim_catch; give one, or remove it")
    if previous_advice is not None:
        check_number("previous_advice", previous_advice, 1e-300)
    fit = on_device(fit, resolve_device(device, len(fit)))
    for batch in fit.internal.batches:
        if not isinstance(batch.model, SPiCT):
            raise InputError(f"management scenarios need a spict model, not {batch.model.family}; see project")
    verdict = checked(fit)
    good = fit.converged & verdict.converged
    if not good.any():
        failed = verdict if fit.converged[0] else fit
        raise InputError(f"management scenarios need a converged fit, but {failed.summary()['message'][0]}")
    if not good.all():
        warn(f"{(~good).sum()} member(s) did not converge, and get no scenarios")
    table = verdict[good].internal.table(lambda batch: [_table(batch, request, fit.internal.settings.memory_gb)])
    if previous_advice is not None:
        table["advice_change"] = 100 * (table["catch"] / previous_advice - 1)
    table.attrs["notes"] = coverage_notes("manage", [batch.model for batch in fit.internal.batches])
    return table


def _period(model: SPiCT, request: _Request) -> ManagementPeriod:
    data_end = model.times[model.first_free_point()]
    start = model.grid.management_year if request.year is None else request.year
    check_number("year", start, -np.inf)
    if not data_end - model.euler_step / 2 <= start <= data_end + MAX_YEARS_AHEAD:
        remedy = f"give a year from {data_end:g}, when they end, to {MAX_YEARS_AHEAD} years later"
        raise InputError(f"year is {start:g}, but management must come after the data; {remedy}")
    check_number("years", request.years, model.euler_step, MAX_YEARS_AHEAD)
    evaluation = start + request.years if request.evaluation is None else request.evaluation
    check_number("evaluation", evaluation, start, start + MAX_YEARS_AHEAD)
    first, end, judged = model.grid.nearest([start, start + request.years, evaluation]).tolist()
    return ManagementPeriod(max(first, model.first_free_point()), end, max(judged, model.first_free_point()))


def _last_fitted_catch(model: SPiCT) -> Tensor:
    """[member], over the year that ends with the last catch period."""
    end = model.grid.catch.observed_ends[-1] + 1
    log_rates = model.grid.catch.log_rates(model.member_states())
    return log_rates[:, max(end - model.grid.steps, 0) : end].exp().mean(1)


def _outlook(batch: Batch, model: SPiCT, period: ManagementPeriod, memory_gb: float) -> Outlook:
    """`model` is the batch's own, or has an interim catch. As in SPiCT, that changes the parameters' covariance too."""
    estimated = batch.estimates.roles == Role.ESTIMATED
    curvature = curvature_of(Laplace(), model, estimated, working_size(model, memory_gb))
    own = batch.estimates.covariance
    assert own is not None
    if model is batch.model:
        return Outlook(model, replace(curvature, covariance=own), period)
    if not bool(curvature.covariance.isnan().any()):
        return Outlook(model, curvature, period)

    # The old estimates are no minimum of the new objective. SPiCT inverts its Hessian even if that is indefinite.
    left_out = torch.diag_embed((curvature.hessian.diagonal(dim1=1, dim2=2) == 0).to(own))
    inverse = torch.linalg.inv_ex(curvature.hessian + left_out).inverse - left_out
    outlook = Outlook(model, replace(curvature, covariance=inverse), period)
    sds = outlook.sds(own.new_ones(len(model)), ManagedFuture._fields)
    is_usable = torch.stack(list(sds.values())).isfinite().all(0)
    problem = "the interim catch is so far from what the fit expects that the Hessian with it is not positive definite"
    if bool(is_usable.all()):
        warn(f"{problem}; the limits and fractiles are SPiCT's, but may be too narrow. Consider fitting that catch")
        return outlook
    warn(f"{problem}; where that leaves no limits, the parameters keep the fit's own covariance")
    return Outlook(model, replace(curvature, covariance=torch.where(is_usable[:, None, None], inverse, own)), period)


@torch.no_grad()
def _table(batch: Batch, request: _Request, memory_gb: float) -> pd.DataFrame:
    model = batch.model
    assert isinstance(model, SPiCT)
    period = _period(model, request)
    start = round(model.times[0] + period.start * model.euler_step, 9)
    last_catch = _last_fitted_catch(model)
    if request.interim_catch is not None:
        model = with_interim_catch(model, request.interim_catch, request.interim_sd_factor, start)
        lacks_mode = to_numpy(model.states.isnan().flatten(1).any(1))
        if lacks_mode.all():
            raise InputError(f"the stock cannot supply an interim catch of {request.interim_catch}; give a smaller one")
        if lacks_mode.any():
            warn(f"{lacks_mode.sum()} member(s) cannot supply the interim catch, and get no scenarios")
            kept = np.flatnonzero(~lacks_mode).tolist()
            batch = batch.select(kept)
            model = model.select(kept)
            last_catch = last_catch[kept]

    manager = Manager(_outlook(batch, model, period, memory_gb), last_catch)
    lines = [manager.line(name, rule) for name, rule in request.rules.items()]
    for name, line in zip(request.rules, lines, strict=True):
        if bool(line["catch"].isnan().any()):
            warn(f"the scenario {name} has no catch, as the fractile or reference point that it needs has no value")
    columns = {key: np.stack([to_numpy(line[key]) for line in lines], 1) for key in lines[0]}
    year = int(start) if start.is_integer() else start
    return long_table(model, {"scenario": list(request.rules), "year": year}, columns)
