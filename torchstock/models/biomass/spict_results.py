"""The quantities that a SPiCT fit reports. A yearly value is that of 1 January, and its F is without season."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchstock.engine.autodiff.terms import Expression, Term, take
from torchstock.models.biomass.base import BIOMASS_SERIES
from torchstock.models.biomass.euler_grid import Points, log_sum
from torchstock.models.biomass.productivity import Regimes, VaryingGrowth, reference_points

if TYPE_CHECKING:
    from torchstock.models.biomass.spict import SPiCT

SERIES = (*BIOMASS_SERIES, "log_catch", "log_mean_b_over_bmsy", "log_mean_f_over_fmsy")
GROWTH_SERIES = ("log_fmsy_by_year", "log_msy_by_year")


def reported(model: SPiCT, theta: dict[str, Tensor]) -> dict[str, Expression]:
    grid = model.grid
    curve = model.curve(theta)
    new_years = slice(int(grid.nearest(model.years[0])), None, grid.steps)
    last = slice(model.last_point, model.last_point + 1)
    yearly_catch = grid.log_yearly_catch(model.latent, [int(year) for year in model.years])
    found = {
        "log_biomass": grid.log_b(model.latent, new_years),
        "log_f": _log_f_without_season(model, theta, new_years),
        "log_b_over_bmsy": _log_b_ratio(model, theta, new_years),
        "log_f_over_fmsy": _log_f_ratio_without_season(model, theta, new_years),
        **reference_points(curve, model.reference_variance(theta)),
        **{f"{name}_deterministic": value for name, value in curve.deterministic_points().items()},
        "log_r": curve.log_r,
        "log_k": curve.log_k,
        "log_catch": yearly_catch,
        "log_mean_b_over_bmsy": _yearly_mean(model, theta, "b"),
        "log_b_over_bmsy_last": take(_log_b_ratio(model, theta, last), -1, 0),
        "log_mean_f_over_fmsy": _yearly_mean(model, theta, "f"),
        "log_f_over_fmsy_last": take(_log_f_ratio(model, theta, last), -1, 0),
        "log_catch_next_year": take(yearly_catch, -1, len(model.years) - 2),
        "log_b0_over_k": take(model.log_first_depletion(theta), -1, 0),
    }
    if theta["logq"].shape[1]:
        found["log_alpha"] = model.log_sd_index(theta) - theta["logsdb"][:, None]
    found["log_beta"] = model.log_sd_catch(theta) - theta["logsdf"]
    if model.seasons.count > 1:
        found["log_f_over_fmsy_last_without_season"] = take(_log_f_ratio_without_season(model, theta, last), -1, 0)
    if isinstance(model.growth, Regimes):
        by_regime = model.growth.points_by_regime(theta, model.reference_variance(theta))
        found |= {f"{name}_by_regime": value for name, value in by_regime.items()}
    if isinstance(model.growth, Regimes | VaryingGrowth):
        by_year = model.points_at(theta, new_years)
        found |= {f"{name}_by_year": by_year[name] for name in ("log_fmsy", "log_msy")}
    return found


def _log_b_ratio(model: SPiCT, theta: dict[str, Tensor], at: Points) -> Term:
    return Term(torch.sub, model.grid.log_b(model.latent, at), model.points_at(theta, at)["log_bmsy"])


def _log_f_ratio(model: SPiCT, theta: dict[str, Tensor], at: Points) -> Term:
    return Term(torch.sub, model.grid.log_f(model.latent, at), model.points_at(theta, at)["log_fmsy"])


def _log_f_without_season(model: SPiCT, theta: dict[str, Tensor], at: Points) -> Term:
    log_f = model.grid.log_f(model.latent, at)
    if model.seasons.count == 1:
        return log_f
    return Term(torch.sub, log_f, model.seasons.log_relative(theta)[:, model.grid.phases[at]])


def _log_f_ratio_without_season(model: SPiCT, theta: dict[str, Tensor], at: Points) -> Term:
    return Term(torch.sub, _log_f_without_season(model, theta, at), model.points_at(theta, at)["log_fmsy"])


def _yearly_mean(model: SPiCT, theta: dict[str, Tensor], which: str) -> Term:
    """Of B/Bmsy or F/Fmsy, for each year that lies wholly within the data. SPiCT bases Mohn's rho on these."""
    grid = model.grid
    firsts = grid.phases.new_tensor(grid.nearest(model.years))
    is_whole = firsts + grid.steps - 1 <= model.last_point
    weight = torch.where(is_whole, model.states.new_full((1, 1), 1 / grid.steps), torch.nan)
    points = [(firsts + step).clamp(max=len(grid.times) - 1) for step in range(grid.steps)]
    weights = [weight] * grid.steps
    if isinstance(model.growth, Regimes | VaryingGrowth):
        log_ratio = _log_b_ratio if which == "b" else _log_f_ratio
        return log_sum([log_ratio(model, theta, at) for at in points], weights)
    log_value = grid.log_b if which == "b" else grid.log_f
    log_mean = log_sum([log_value(model.latent, at) for at in points], weights)
    return Term(torch.sub, log_mean, model.points_at(theta, firsts)[f"log_{which}msy"])
