"""SPiCT's management scenarios for the year after the data. The parameters are not estimated again."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from torchstock.advice._project import rate_for
from torchstock.advice.identified import checked
from torchstock.engine.batched import to_numpy
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import curvature_of, quantities_at, standard_errors
from torchstock.engine.optimise.estimates import Role
from torchstock.errors import InputError, warn
from torchstock.fitting.batch import Z95, Batch, long_table
from torchstock.fitting.devices import resolve_device, working_size
from torchstock.fitting.fit import on_device
from torchstock.fitting.result import Fit
from torchstock.models.biomass.spict import SPiCT

_NO_FISHING = 0.001
_TRIGGER, _LIMIT = 0.5, 0.3  # of Bmsy
_FRACTILE = 0.35
_FIXED_FACTORS = {"currentF": 1.0, "noF": _NO_FISHING, "reduceF25": 0.75, "increaseF25": 1.25}
_ORDER = ("currentCatch", "currentF", "Fmsy", "noF", "reduceF25", "increaseF25", "msyHockeyStick", "ices")


def manage(fit: Fit, *, interim_catch: float | None = None, device: str | torch.device = "auto") -> pd.DataFrame:
    """For each converged member and scenario: the factor on F, the catch with its limits, and the status at year's end.

    Args:
        interim_catch: where an index runs past the last catch, the catch from then until the management year.
            Without it F carries on through that time.
        device: as in `fit`.
    """
    fit = on_device(fit, resolve_device(device, len(fit)))
    verdict = checked(fit)
    good = fit.converged & verdict.converged
    if not good.any():
        failed = verdict if fit.converged[0] else fit
        raise InputError(f"management scenarios need a converged fit, but {failed.summary()['message'][0]}")
    if not good.all():
        warn(f"{(~good).sum()} member(s) did not converge, and get no scenarios")
    tables = [
        _scenarios(batch, interim_catch, fit.internal.settings.memory_gb) for batch in verdict[good].internal.batches
    ]
    return pd.concat(tables, ignore_index=True)


def _settled(model: SPiCT) -> SPiCT:
    """At the mode of its states."""
    marginal = Laplace()(model.densities(model.theta.values.detach()), model.member_states())
    return model.replace({"states": torch.where(marginal.value.isfinite()[:, None, None], marginal.states, torch.nan)})


def _managed(batch: Batch, model: SPiCT, factor: Tensor, memory_gb: float) -> dict[str, Tensor]:
    """The outcome of multiplying F, with the uncertainty of the fit."""
    log_f = model.log_f(model.member_states()).clone()
    log_f[:, model.management_point :] += factor.log()[:, None]
    start = model.grid.states(model.member_states()[:, :, 0], log_f)
    model, laplace = _settled(model.replace({"log_f_factor": factor.log(), "states": start})), Laplace()
    curvature = curvature_of(laplace, model, batch.estimates.roles == Role.ESTIMATED, working_size(model, memory_gb))
    assert batch.estimates.covariance is not None
    sd = standard_errors(laplace, model, replace(curvature, covariance=batch.estimates.covariance))
    found = quantities_at(model, model.theta.values, model.states)
    catch, margin = found["log_catch_next_year"], Z95 * sd["log_catch_next_year"]
    return {
        "f_factor": factor,
        "catch": catch.exp(),
        "catch_low": (catch - margin).exp(),
        "catch_high": (catch + margin).exp(),
        "catch_log_sd": sd["log_catch_next_year"],
        "b_over_bmsy_end": found["log_b_over_bmsy"][:, -1].exp(),
        "f_over_fmsy_end": found["log_f_over_fmsy"][:, -1].exp(),
    }


@torch.no_grad()
def _scenarios(batch: Batch, interim_catch: float | None, memory_gb: float) -> pd.DataFrame:
    model = batch.model
    if not isinstance(model, SPiCT):
        raise InputError(f"management scenarios need a spict model, not {model.family}; see project for the others")
    if interim_catch is not None:
        if model.interim[0] >= model.interim[1] or not 0 < interim_catch < math.inf:
            raise InputError("interim_catch must be above zero, and needs an index that runs past the last catch")
        model = _settled(model.replace({"log_interim_catch": model.states.new_full((1,), math.log(interim_catch))}))
        if model.states.isnan().any():
            raise InputError(f"the stock cannot supply an interim catch of {interim_catch:g}; give a smaller one")
    theta, found = model.theta.unpack(), quantities_at(model, model.theta.values, model.member_states())
    log_b, f, status, pressure = (
        found[f"log_{name}"][:, -2] for name in ("biomass", "f", "b_over_bmsy", "f_over_fmsy")
    )

    def factor_for(catch: Tensor) -> Tensor:
        rate = rate_for(lambda x: model.advance(theta, log_b, x)[1], catch, model.highest_rate)
        if (rate > model.highest_rate * (1 - 1e-6)).any():
            warn(f"a scenario's catch is more than the stock can supply; it is cut to an F of {model.highest_rate:g}")
        return rate / f.exp()

    factors = {name: torch.full_like(f, factor) for name, factor in _FIXED_FACTORS.items()}
    factors["currentCatch"] = factor_for(found["log_catch"][:, -3].exp())
    factors["Fmsy"] = torch.exp(-pressure)
    factors["msyHockeyStick"] = factors["Fmsy"] * (status.exp() / _TRIGGER).clamp(max=1)
    results = {name: _managed(batch, model, factor, memory_gb) for name, factor in factors.items()}
    stick = results["msyHockeyStick"]
    cautious = factor_for(stick["catch"] * torch.exp(ndtri(_FRACTILE) * stick["catch_log_sd"]))
    results["ices"] = _managed(batch, model, torch.where(status.exp() < _LIMIT, _NO_FISHING, cautious), memory_gb)
    columns = {key: np.stack([to_numpy(results[name][key]) for name in _ORDER], 1) for key in stick}
    return long_table(model, {"scenario": list(_ORDER), "year": model.grid.management_year}, columns)
