"""Reference points: per recruit, in equilibrium, and by long-term simulation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.adapters import operating_model_of
from torchstock.advice.assumptions import Assumptions, Purpose
from torchstock.advice.dynamics import Dynamics
from torchstock.advice.operating_model import Equilibria
from torchstock.advice.statements import assumption_table, reference_point_notes, warn_if_never_seen
from torchstock.advice.targets import f_grid
from torchstock.advice.years import YearChoice
from torchstock.errors import warn
from torchstock.fitting import rng
from torchstock.fitting.result import Fit
from torchstock.studies.study import Study

_COARSE_GRID = 41
_FINE_GRID = 21
_COLLAPSED = 1e-3  # of the median stock
_SIMULATED_DRAWS = 400
_TAILS = (0.025, 0.975)
_SHARES = (0.5, *_TAILS)
_NUMBERS = ["estimate", "low", "high"]
_MSY_POINTS = ["fmsy", "bmsy", "msy"]


def _long_term(dynamics: Dynamics, fs: Tensor, years: int) -> Tensor:
    """[2, F, draw]: the mean catch and stock over the second half of the years."""
    level = fs[:, None] / dynamics.unit_f(0)
    state = dynamics.start
    settling = years // 2
    totals = fs.new_zeros(())
    for year in range(years):
        found, state = dynamics.advance(state, year, level)
        if year >= settling:
            totals = totals + torch.stack([found.catch, found.stock]).nan_to_num(0.0, 0.0)
    return totals / (years - settling)


def _on_two_grids(dynamics: Dynamics, years: int) -> tuple[np.ndarray, np.ndarray]:
    """Each F and its `_long_term`, on a coarse grid and on a fine one around the highest median catch."""
    coarse = f_grid(_COARSE_GRID, dynamics.unit_f(0)) * dynamics.highest_f
    rough = _long_term(dynamics, coarse, years)
    best = int(rough[0].quantile(0.5, 1).argmax())
    around = coarse[max(best - 1, 0) : best + 2]
    fine = torch.linspace(around[0], around[-1], _FINE_GRID, dtype=coarse.dtype, device=coarse.device)
    fs, order = torch.cat([coarse, fine]).sort()
    means = torch.cat([rough, _long_term(dynamics, fine, years)], 1)[:, order]
    return fs.numpy(), means.numpy()


def _simulated(dynamics: Dynamics, years: int) -> Equilibria:
    """The estimates are at the F whose median long-term catch is highest, and the limits at each replicate's own best.

    At one F for all, the stock would be about as well known as the catch, which leaves out the doubt about Fmsy.
    """
    fs, (catch, stock) = _on_two_grids(dynamics, years)
    best = int(np.median(catch, 1).argmax())
    own_best = catch.argmax(0)
    draws = np.arange(len(own_best))
    rows = [
        [fs[best], *np.quantile(fs[own_best], _TAILS)],
        [np.median(stock[best]), *np.quantile(stock[own_best, draws], _TAILS)],
        [np.median(catch[best]), *np.quantile(catch[own_best, draws], _TAILS)],
    ]
    points = pd.DataFrame(np.array(rows), index=_MSY_POINTS, columns=_NUMBERS)

    lost = np.mean(stock[best] < _COLLAPSED * np.median(stock[best]))
    if lost > _TAILS[0]:
        warn(f"the stock collapses at the simulated Fmsy in {lost:.0%} of the replicates")
    if fs[best] >= fs[-1]:
        points.loc[:, :] = np.nan

    curves = []
    for name, values in (("catch", catch), (dynamics.names[0], stock)):
        curve = pd.DataFrame(np.quantile(values, _SHARES, axis=1).T, columns=_NUMBERS)
        curves.append(curve.assign(f=fs, quantity=f"long-term {name}"))
    return Equilibria(points.reset_index(names="quantity").assign(method="simulated"), curves)


@torch.no_grad()
def reference_points(
    fit: Fit,
    *,
    spr: Sequence[float] | None = None,
    recruitment: str | None = None,
    recruitment_years: YearChoice | None = None,
    biology_years: YearChoice | None = None,
    selection_years: YearChoice | None = None,
    years: int = 100,
    replicates: int = _SIMULATED_DRAWS,
    seed: int = 1,
) -> Study:
    """The tables are `reference_points`, `curves` and `assumptions`. Limits are the central 95% of the replicates.

    It runs on the CPU. Years are a count of the last ones, or a range such as "1998-2018".

    Args:
        spr: percentages of the unfished SSB per recruit; by default 35.
        recruitment: "model" is SAM's own curve, and the default where it has one. "hockey-stick", the default
            otherwise, "beverton-holt" and "ricker" are fitted to the estimates. "recent" ignores the SSB.
        recruitment_years: those whose recruits are fitted, by default all, or resampled, by default 10.
        biology_years, selection_years: those that are averaged; by default 10 and 1, up to the last catch.
        years: of the long-term simulation, whose second half counts.
    """
    rng.check_replicates(replicates, seed, fewest=2)
    assumptions = Assumptions(Purpose.LONG_TERM, recruitment, recruitment_years, biology_years, selection_years)
    operating = operating_model_of(fit, assumptions)
    operating.check_size(years, replicates)
    drawn = operating.dynamics(years, seed, range(replicates))
    in_equilibrium = operating.equilibria(drawn, spr)
    simulated = _simulated(drawn, years)

    table = pd.concat([in_equilibrium.points, simulated.points], ignore_index=True)[["quantity", "method", *_NUMBERS]]
    table["assumes"] = np.where(table["quantity"].isin(_MSY_POINTS), operating.productivity(), "")
    is_absent = table["estimate"].isna() & table["quantity"].str.startswith("f")
    if is_absent.any():
        absent = ", ".join(table["quantity"][is_absent].unique())
        warn(f"there is no {absent} under an F of {drawn.highest_f:g}; the curve keeps rising")
    stock_name = drawn.names[0]
    bmsy = table["estimate"][table["quantity"] == "bmsy"].max()
    warn_if_never_seen(bmsy, fit.series(stock_name)["estimate"].max(), stock_name, operating.productivity())

    curves = pd.concat([*in_equilibrium.curves, *simulated.curves], ignore_index=True)
    tables = {
        "reference_points": table,
        "curves": curves[["quantity", "f", *_NUMBERS]],
        "assumptions": assumption_table(operating.stated()),
    }
    return Study("reference-points", tables, fit, notes=reference_point_notes(operating))
