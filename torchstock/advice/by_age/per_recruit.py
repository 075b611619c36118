"""Reference points of a stock by age in equilibrium: per recruit, and with its stock-recruit curve."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.by_age.dynamics import AgeDynamics
from torchstock.advice.operating_model import Equilibria
from torchstock.advice.targets import crossing, f_grid
from torchstock.checks import check_number

_GRID = 41
_STEP = 1e-6  # of F, for a slope
_LOG_REACH = 20  # the equilibrium recruits are sought within this of the typical log number
_TAILS = (0.025, 0.975)
OfF = Callable[[Tensor], Tensor]


class PerRecruit:
    """Functions of Fbar [..., draw], in equilibrium."""

    def __init__(self, dynamics: AgeDynamics) -> None:
        self.dynamics = dynamics
        self.selection = dynamics.pattern[:, 0] / dynamics.unit_f(0)[:, None, None]

    def _summed(self, fbar: Tensor, per_fish: Callable[[int, Tensor], Tensor]) -> Tensor:
        f = fbar[..., None, None] * self.selection
        z = f.sum(-2) + self.dynamics.biology.m[0]
        by_age = torch.exp(z - z.cumsum(-1)) * per_fish(0, f)
        if not self.dynamics.plus_group:
            return by_age.sum(-1)
        older = by_age[..., -1] / torch.expm1(z[..., -1]).clamp(min=1e-12)
        return by_age.sum(-1) + older

    def catch(self, fbar: Tensor) -> Tensor:
        return self._summed(fbar, self.dynamics.biology.catch_per_fish)

    def ssb(self, fbar: Tensor) -> Tensor:
        return self._summed(fbar, self.dynamics.biology.ssb_per_fish)

    def recruits(self, fbar: Tensor) -> Tensor:
        """The most that replace themselves. A curve with depensation has a second, lower such number."""
        per_recruit = self.ssb(fbar)

        def lacking(logs: Tensor) -> Tensor:
            return logs - self.dynamics.recruits(logs.exp() * per_recruit, None).log()

        typical = self.dynamics.start.n[:, 0].median()
        logs = typical.log() + torch.linspace(-_LOG_REACH, _LOG_REACH, _GRID, dtype=fbar.dtype, device=fbar.device)
        grid = logs.view(-1, *[1] * fbar.ndim).expand(-1, *fbar.shape)
        last_growing = torch.where(lacking(grid) < 0, grid, -torch.inf).amax(0)
        spacing = 2 * _LOG_REACH / (_GRID - 1)
        return crossing(lacking, last_growing, last_growing + spacing).exp().nan_to_num(0.0)


def _slope(function: OfF, f: Tensor) -> Tensor:
    return (function(f + _STEP) - function(f - _STEP)) / (2 * _STEP)


def _peak(function: OfF, top: Tensor) -> Tensor:
    """[draw], the F of the highest value up to `top`; infinite where it still rises there."""
    grid = f_grid(_GRID, top)[:, None] * top
    best = function(grid).argmax(0, keepdim=True)
    low = grid.gather(0, (best - 1).clamp(min=0))[0]
    high = grid.gather(0, (best + 1).clamp(max=_GRID - 1))[0]
    peak = crossing(lambda f: -_slope(function, f), low, high)
    return torch.where(best[0] < _GRID - 1, peak, torch.inf)


def _points(dynamics: AgeDynamics, percentages: Sequence[float]) -> dict[str, Tensor]:
    """[draw], by name. An F is infinite where there is none."""
    each = PerRecruit(dynamics)
    unfished = torch.zeros_like(dynamics.unit_f(0))
    top = torch.full_like(unfished, dynamics.highest_f)

    def falls_to(function: OfF, share: float) -> Tensor:
        """The F at which the function has this share of its unfished value."""
        wanted = share * function(unfished)
        found = crossing(lambda f: wanted - function(f), unfished, top)
        return torch.where(function(top) > wanted, torch.inf, found)

    rates = {"fmax": _peak(each.catch, top), "f0.1": falls_to(lambda f: _slope(each.catch, f), 0.1)}
    for percentage in percentages:
        rates[f"f{percentage:g}%spr"] = falls_to(each.ssb, percentage / 100)
    points = dict(rates)
    for name, f in rates.items():
        points[f"yield per recruit at {name}"] = each.catch(f)
        points[f"ssb per recruit at {name}"] = each.ssb(f)

    fmsy = _peak(lambda f: each.catch(f) * each.recruits(f), top)
    born = each.recruits(fmsy)
    return points | {"fmsy": fmsy, "bmsy": born * each.ssb(fmsy), "msy": born * each.catch(fmsy)}


def _curves(central: AgeDynamics, drawn: AgeDynamics) -> list[pd.DataFrame]:
    fs = f_grid(2 * _GRID, central.pattern)[:, None] * central.highest_f
    curves = []
    for name, method in (("yield per recruit", PerRecruit.catch), ("ssb per recruit", PerRecruit.ssb)):
        estimate = method(PerRecruit(central), fs)[:, 0].numpy()
        low, high = np.quantile(method(PerRecruit(drawn), fs).numpy(), _TAILS, axis=1)
        columns = {"quantity": name, "f": fs[:, 0].numpy(), "estimate": estimate, "low": low, "high": high}
        curves.append(pd.DataFrame(columns))
    return curves


def equilibria(central: AgeDynamics, drawn: AgeDynamics, percentages: Sequence[float]) -> Equilibria:
    """The estimates are of the `central` dynamics, and the limits of the `drawn` ones."""
    for percentage in percentages:
        check_number("spr", percentage, 1, 99)
    spread = _points(drawn, percentages)
    rows = []
    for name, estimate in _points(central, percentages).items():
        row: dict[str, str | float] = {"quantity": name, "method": "deterministic"}
        if estimate.isfinite():
            # The nearest draws, because one may be infinite, and nothing lies between it and the next.
            low, high = np.nanquantile(torch.cat([spread[name], estimate]).numpy(), _TAILS, method="nearest")
            row |= {"estimate": estimate.item(), "low": low, "high": high}
        rows.append(row)
    table = pd.DataFrame(rows, columns=["quantity", "method", "estimate", "low", "high"])
    return Equilibria(table, _curves(central, drawn))
