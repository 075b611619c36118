"""Reference points: per recruit, in equilibrium, and by long-term simulation."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.dynamics import AgeDynamics, Dynamics
from torchstock.advice.operating_model import OperatingModel, has_ages
from torchstock.advice.targets import crossing
from torchstock.checks import check_number
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.result import Fit
from torchstock.studies.study import Study

_GRID = 41
_COLLAPSED = 1e-3  # of the median stock
_STEP = 1e-6
_SIMULATED_DRAWS = 400


class PerRecruit:
    """Functions of Fbar [..., draw], in equilibrium."""

    def __init__(self, dynamics: AgeDynamics) -> None:
        self.dynamics, self.selection = dynamics, dynamics.pattern[:, 0] / dynamics.unit_f(0)[:, None, None]

    def _summed(self, fbar: Tensor, per_fish: Callable[[int, Tensor], Tensor]) -> Tensor:
        f = fbar[..., None, None] * self.selection
        z = f.sum(-2) + self.dynamics.biology.m[0]
        alive = torch.exp(z - z.cumsum(-1)) * per_fish(0, f)
        return alive.sum(-1) + self.dynamics.plus_group * alive[..., -1] / torch.expm1(z[..., -1]).clamp(min=1e-12)

    def catch(self, fbar: Tensor) -> Tensor:
        return self._summed(fbar, self.dynamics.biology.catch_per_fish)

    def ssb(self, fbar: Tensor) -> Tensor:
        return self._summed(fbar, self.dynamics.biology.ssb_per_fish)

    def recruits(self, fbar: Tensor, typical: Tensor) -> Tensor:
        """The most that replace themselves, sought from far under to far over a `typical` number."""
        per_recruit = self.ssb(fbar)

        def lacking(logs: Tensor) -> Tensor:
            return logs - self.dynamics.recruits(logs.exp() * per_recruit, None).log()

        grid = typical.log() + torch.linspace(-20, 20, _GRID, dtype=fbar.dtype).view(-1, *[1] * fbar.ndim) + 0 * fbar
        low = torch.where(lacking(grid) < 0, grid, -torch.inf).amax(0)
        return crossing(lacking, low, low + 40 / (_GRID - 1)).exp().nan_to_num(0.0)


def _slope(function: Callable[[Tensor], Tensor], f: Tensor) -> Tensor:
    return (function(f + _STEP) - function(f - _STEP)) / (2 * _STEP)


def _peak(function: Callable[[Tensor], Tensor], top: Tensor) -> Tensor:
    """[draw], the F of the highest value up to `top`; infinite where it still rises there."""
    grid = torch.linspace(0, 1, _GRID, dtype=top.dtype)[:, None] ** 2 * top
    best = function(grid).argmax(0, keepdim=True)
    low, high = (grid.gather(0, (best + side).clamp(0, _GRID - 1))[0] for side in (-1, 1))
    return torch.where(best[0] < _GRID - 1, crossing(lambda f: -_slope(function, f), low, high), torch.inf)


def _deterministic(dynamics: AgeDynamics, percentages: Sequence[float]) -> dict[str, Tensor]:
    each, typical = PerRecruit(dynamics), dynamics.start.n[:, 0].median()
    zero = 0 * dynamics.unit_f(0)
    top = zero + dynamics.highest_f

    def bounded(rising: Callable[[Tensor], Tensor]) -> Tensor:
        return torch.where(rising(top) < 0, torch.inf, crossing(rising, zero, top))

    found = {
        "fmax": _peak(each.catch, top),
        "f0.1": bounded(lambda f: 0.1 * _slope(each.catch, zero) - _slope(each.catch, f)),
    }
    found |= {f"f{x:g}%spr": bounded(lambda f, x=x: x / 100 * each.ssb(zero) - each.ssb(f)) for x in percentages}  # type: ignore[misc]
    for name, f in list(found.items()):
        found |= {f"yield per recruit at {name}": each.catch(f), f"ssb per recruit at {name}": each.ssb(f)}
    fmsy = _peak(lambda f: each.catch(f) * each.recruits(f, typical), top)
    born = each.recruits(fmsy, typical)
    return found | {"fmsy": fmsy, "bmsy": born * each.ssb(fmsy), "msy": born * each.catch(fmsy)}


def _long_term(dynamics: Dynamics, fs: Tensor, years: int) -> tuple[Tensor, Tensor]:
    """The mean catch and stock [F, draw] over the second half of the years."""
    state, level, totals = dynamics.start, fs[:, None] / dynamics.unit_f(0), torch.zeros((), dtype=fs.dtype)
    for year in range(years):
        found, state = dynamics.advance(state, year, level)
        totals = totals + (year >= years // 2) * torch.stack([found.catch, found.stock]).nan_to_num(0.0, 0.0)
    catch, stock = totals / (years - years // 2)
    return catch, stock


def _simulated(dynamics: Dynamics, years: int) -> tuple[list[list[object]], pd.DataFrame]:
    """The F whose median long-term catch is highest, on a coarse grid and then on a fine one around that."""
    coarse = torch.linspace(0, 1, _GRID, dtype=torch.float64) ** 2 * dynamics.highest_f
    rough = _long_term(dynamics, coarse, years)
    best = int(rough[0].quantile(0.5, 1).argmax())
    fine = torch.linspace(coarse[max(best - 1, 0)], coarse[min(best + 1, _GRID - 1)], 21, dtype=coarse.dtype)
    fs, order = torch.cat([coarse, fine]).sort()
    catch, stock = (
        torch.cat(pair)[order].numpy() for pair in zip(rough, _long_term(dynamics, fine, years), strict=True)
    )
    best, shares = int(np.median(catch, 1).argmax()), [0.5, 0.025, 0.975]
    rows: list[list[object]] = [["fmsy", fs[best].item(), *np.quantile(fs.numpy()[catch.argmax(0)], shares[1:])]]
    rows += [[name, *np.quantile(each[best], shares)] for name, each in (("bmsy", stock), ("msy", catch))]
    if (lost := np.mean(stock[best] < _COLLAPSED * np.median(stock[best]))) > shares[1]:
        warn(f"the stock collapses at the simulated Fmsy in {lost:.0%} of the replicates, so the lower limits are 0")
        rows = [[name, estimate, 0.0 if name != "fmsy" else low, high] for name, estimate, low, high in rows]
    if fs[best] >= fs[-1]:
        rows = [[row[0], np.nan, np.nan, np.nan] for row in rows]
    curves = [
        pd.DataFrame(np.quantile(each, shares, axis=1).T, columns=["estimate", "low", "high"]).assign(
            f=fs.numpy(), quantity=name
        )
        for name, each in (("long-term catch", catch), (f"long-term {dynamics.names[0]}", stock))
    ]
    return rows, pd.concat(curves)


def _per_recruit_curves(central: AgeDynamics, drawn: AgeDynamics) -> pd.DataFrame:
    fs, curves = torch.linspace(0, 1, 2 * _GRID, dtype=torch.float64)[:, None] ** 2 * central.highest_f, []
    for name, method in (("yield per recruit", PerRecruit.catch), ("ssb per recruit", PerRecruit.ssb)):
        low, high = np.quantile(method(PerRecruit(drawn), fs).numpy(), [0.025, 0.975], axis=1)
        columns = {
            "f": fs[:, 0].numpy(),
            "estimate": method(PerRecruit(central), fs)[:, 0].numpy(),
            "low": low,
            "high": high,
        }
        curves.append(pd.DataFrame(columns).assign(quantity=name))
    return pd.concat(curves)


@torch.no_grad()
def reference_points(
    fit: Fit,
    *,
    spr: Sequence[float] | None = None,
    recruitment: str | None = None,
    recruitment_years: int | None = None,
    biology_years: int | None = None,
    selection_years: int | None = None,
    years: int = 100,
    replicates: int = _SIMULATED_DRAWS,
    seed: int = 1,
) -> Study:
    """The tables are `reference_points` and `curves`. Limits are the central 95% of the replicates.

    It runs on the CPU.

    Args:
        spr: percentages of the unfished SSB per recruit; by default 35.
        recruitment: "model" is SAM's own curve, and the default where it has one. "hockey-stick", the default
            otherwise, "beverton-holt" and "ricker" are fitted to the estimates. "recent" ignores the SSB.
        biology_years, selection_years: how many years up to the last catch are averaged; by default 10 and 1.
        years: of the long-term simulation, whose second half counts.
    """
    rng.check_replicates(replicates, seed, fewest=2)
    operating = OperatingModel(
        fit, recruitment, recruitment_years, biology_years, selection_years, long_term=True, usual_biology_years=10
    )
    operating.check_size(years, replicates)
    if spr is not None and not has_ages(operating.model):
        raise InputError("spr is not supported by a biomass model; remove it")
    spr = (35,) if spr is None else spr
    for percentage in spr:
        check_number("spr", percentage, 1, 99)
    central, drawn = operating.dynamics(1), operating.dynamics(years, seed, range(replicates))
    columns, curves = ["quantity", "estimate", "low", "high"], []
    if isinstance(central, AgeDynamics) and isinstance(drawn, AgeDynamics):
        spread = {name: each.numpy() for name, each in _deterministic(drawn, spr).items()}
        rows = [
            [name, each.item(), *np.nanquantile(np.append(spread[name], each.item()), [0.025, 0.975], method="nearest")]
            if each.isfinite()
            else [name, np.nan, np.nan, np.nan]
            for name, each in _deterministic(central, spr).items()
        ]
        table, curves = (
            pd.DataFrame(rows, columns=columns).assign(method="deterministic"),
            [_per_recruit_curves(central, drawn)],
        )
    else:
        table = Fit([operating.fit.internal.with_errors()], fit.internal.settings).quantities()[columns]
        table = table[table["quantity"].str.match(r"[fb]?msy(_deterministic)?$")]
        stochastic = table["quantity"].str.endswith("_deterministic").any() & ~table["quantity"].str.endswith(
            "_deterministic"
        )
        table = table.assign(
            quantity=table["quantity"].str.removesuffix("_deterministic"),
            method=np.where(stochastic, "stochastic", "deterministic"),
        )
    simulated, long_term = _simulated(drawn, years)
    table = pd.concat([table, pd.DataFrame(simulated, columns=columns).assign(method="simulated")], ignore_index=True)
    if absent := table["quantity"][table["estimate"].isna() & table["quantity"].str.startswith("f")].unique().tolist():
        warn(f"there is no {', '.join(absent)} under an F of {drawn.highest_f:g}; the curve keeps rising")
    tables = {
        "reference_points": table[["quantity", "method", *columns[1:]]],
        "curves": pd.concat([*curves, long_term], ignore_index=True)[["quantity", "f", *columns[1:]]],
    }
    return Study("reference-points", tables, fit)
