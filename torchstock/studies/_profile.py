"""Profile likelihoods of one or two parameters, the whole grid as one batch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, Unpack

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from torchstock.checks import check_level
from torchstock.errors import InputError, warn
from torchstock.fitting.batch import Batch
from torchstock.fitting.coverage import coverage_notes
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit, locate
from torchstock.fitting.runner import RunOptions, Scenario
from torchstock.studies.study import Study, base_of, run_study

_REACH = 4.0  # standard errors to each side
_NO_GAIN = 0.02  # of the deviance, which the optimiser's tolerance explains
MAX_POINTS = 201


def profile(
    fit: Fit,
    parameters: str | Sequence[str],
    *,
    points: int = 17,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    level: float = 0.95,
    **run: Unpack[RunOptions],
) -> Study:
    """Refit with one or two parameters held on a grid. The tables are `intervals` and `profile`.

    Args:
        points: along each parameter.
        ranges: the ends of a parameter's grid; by default 4 standard errors to each side, within its bounds.
    """
    base = base_of(fit, "a profile")
    fit.internal.check_likelihood("a profile")
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    check_level(level)
    if not isinstance(points, int | np.integer) or not 3 <= points <= MAX_POINTS:
        raise InputError(f"the number of points is {points}; give 3 to {MAX_POINTS}")
    ranges = ranges or {}
    unused = set(ranges) - set(names)
    if unused:
        raise InputError(f"a range was given for {unused.pop()}, which is not profiled; remove it")
    batch = fit.internal.with_errors()
    found = [locate(batch, name) for name in names]
    elements = [int(base.theta.leader[0, element]) for _, element in found]
    has_derived = any(quantity for quantity, _ in found)
    if len(names) not in (1, 2) or len(set(elements)) < len(names) or has_derived:
        raise InputError("a profile takes one parameter or two different ones")
    own = batch.parameters().iloc[elements].assign(parameter=names)
    axes = [
        _axis(base, row, element, ranges.get(row.parameter), points)
        for row, element in zip(own.itertuples(), elements, strict=True)
    ]
    grid = np.array(list(product(*axes)))
    if len(names) == 2:
        # Each parameter's own profile gives its interval, free of the other's grid spacing. NaN leaves one free.
        lines = [np.where(np.arange(2) == place, axis[:, None], np.nan) for place, axis in enumerate(axes)]
        grid = np.vstack([grid, *lines])
    scenario = Scenario(base, range(len(grid)), partial(_held, base, elements, grid))
    options = {
        "parameters": names,
        "points": int(points),
        "ranges": {name: list(ends) for name, ends in ranges.items()},
    }
    tables = partial(_tables, float(fit.nll[0]), own, grid, level)
    return run_study(
        "profile", fit, [scenario], options, tables, run, notes=lambda _: coverage_notes("profile", [base])
    )


def _axis(base: Model, row: Any, element: int, given: tuple[float, float] | None, points: int) -> np.ndarray:
    """The grid of one parameter, whose `row` is that of `Fit.parameters`."""
    name = row.parameter
    if not base.theta.free()[0, element]:
        raise InputError(f"{name} is held fixed, so it has no profile; free it first")
    if given is None and not np.isfinite(row.sd):
        raise InputError(f"{name} has no standard error to size the grid by; give its range")
    low, high = given or (row.estimate - _REACH * row.sd, row.estimate + _REACH * row.sd)
    low = max(low, float(base.theta.lower[0, element]))
    high = min(high, float(base.theta.upper[0, element]))
    if not -np.inf < low < high < np.inf:
        raise InputError(f"the range of {name} must run from a lower to a higher value, within its bounds")
    return np.linspace(low, high, points)


def _held(base: Model, elements: list[int], grid: np.ndarray, members: range) -> tuple[Model, dict[str, Tensor]]:
    model = base.select([0] * len(members), members)
    values = torch.from_numpy(grid[members])
    for element, column in zip(elements, values.T, strict=True):
        start = torch.where(column.isnan(), base.theta.values.detach()[0, element], column)
        model.theta.fix(base.theta.names[element], start, where=~column.isnan())
    return model, {}


def _crossing(values: np.ndarray, deviance: np.ndarray, estimate: float, side: int, threshold: float) -> float:
    """Where the root of the deviance, which is nearly straight, first reaches `threshold`; NaN if it never does."""
    is_on_side = side * (values - estimate) > 1e-9
    beyond = np.flatnonzero(is_on_side & np.isfinite(deviance))[::side]  # outwards from the estimate
    distance = np.append(0, np.abs(values[beyond] - estimate))
    root = np.append(0, np.sqrt(deviance[beyond].clip(0)))
    if root.max() < threshold:
        return np.nan
    return estimate + side * scipy.interpolate.PchipInterpolator(distance, root).solve(threshold, extrapolate=False)[0]


def _tables(
    best: float, own: pd.DataFrame, grid: np.ndarray, level: float, refits: dict[str, Batch]
) -> dict[str, pd.DataFrame]:
    (batch,) = refits.values()
    nll = np.where(batch.converged, batch.nll, np.nan)
    deviance = 2 * (nll - best)
    threshold = scipy.special.ndtri((1 + level) / 2)
    if (deviance < -_NO_GAIN).any():
        warn(f"the profile found an objective {-np.nanmin(deviance) / 2:.3g} lower than the fit; refit from there")
    rows = []
    for place, (name, estimate, sd) in enumerate(own[["parameter", "estimate", "sd"]].itertuples(index=False)):
        is_held = np.isfinite(grid)
        line = is_held[:, place] & (is_held.sum(1) == 1)  # the points at which it alone is held
        limits = [_crossing(grid[line, place], deviance[line], estimate, side, threshold) for side in (-1, 1)]
        rows.append((name, estimate, *limits, estimate - threshold * sd, estimate + threshold * sd))
        if np.isnan(limits).any():
            warn(f"the profile of {name} does not reach the {level:.0%} limit on each side; widen its range")
    table = pd.DataFrame(grid, columns=own["parameter"].tolist()).assign(nll=nll, deviance=deviance)
    table.insert(0, "member", batch.model.labels)
    intervals = pd.DataFrame(rows, columns=["parameter", "estimate", "low", "high", "delta_low", "delta_high"])
    return {"intervals": intervals.assign(level=level), "profile": table[np.isfinite(grid).all(1)]}
