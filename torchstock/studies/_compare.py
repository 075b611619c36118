"""Comparing fits: by likelihood on the same data, and by the precision of two quantities on any data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from torchstock.checks import check_level
from torchstock.engine.laplace.curvature import STATES
from torchstock.errors import InputError, warn
from torchstock.fitting.batch import Batch, natural
from torchstock.fitting.capabilities import headline
from torchstock.fitting.coverage import coverage_notes
from torchstock.fitting.result import Fit, locate
from torchstock.studies.comparable import check_comparable
from torchstock.studies.study import Study

Name = str | tuple[str, float]
_OUTLINE_POINTS = 121
_KNIFE_EDGE = 0.9999  # of the correlation


def _singles(fits: Fit | Mapping[str, Fit]) -> dict[str, Fit]:
    if isinstance(fits, Fit):
        named = {str(one.members[0]): one for one in fits}
        if len(named) == len(fits):
            return named
    elif isinstance(fits, Mapping) and fits:
        are_single = [isinstance(fit, Fit) and len(fit) == 1 for fit in fits.values()]
        if all(are_single):
            return dict(fits)
    raise InputError("give a fit whose members have different names, or a dictionary of single fits by name")


def compare(fits: Fit | Mapping[str, Fit]) -> Study:
    """AIC and likelihood-ratio tests of fits to the same data. The table `comparison` is sorted by size.

    Each fit is tested against the best of those with the next fewer parameters. The test holds only if that one is
    a special case of it, which is for you to know.
    """
    named = _singles(fits)
    for fit in named.values():
        fit.internal.check_likelihood("a comparison by AIC")
    check_comparable({name: fit.model for name, fit in named.items()})
    table = pd.concat([fit.summary().assign(member=name) for name, fit in named.items()])
    table = table[["member", "converged", "n_parameters", "nll", "aic"]]
    table = table.sort_values(["n_parameters", "nll"], ignore_index=True)
    good = table[table["converged"]]
    if len(good) < len(table):
        warn(f"{', '.join(table['member'][~table['converged']])} did not converge, and is not compared")
    table["delta_aic"] = good["aic"] - good["aic"].min()
    relative_likelihood = np.exp(-table["delta_aic"] / 2)
    table["aic_weight"] = relative_likelihood / relative_likelihood.sum()
    return Study("compare", {"comparison": table.join(_likelihood_ratio_tests(good))})


def _likelihood_ratio_tests(fits: pd.DataFrame) -> pd.DataFrame:
    """Of fits that are sorted by size and then by objective. The smallest have no row."""
    tests = {}
    for place, fit in fits.iterrows():
        smaller = fits[fits["n_parameters"] < fit["n_parameters"]]
        if smaller.empty:
            continue
        null = smaller.loc[smaller["n_parameters"].idxmax()]  # the first of its size, and so the best
        statistic = 2 * (null["nll"] - fit["nll"])
        freedom = fit["n_parameters"] - null["n_parameters"]
        tests[place] = (null["member"], statistic, freedom, scipy.stats.chi2.sf(statistic, freedom))
    return pd.DataFrame(list(tests.values()), list(tests), ["against", "lr_statistic", "df", "p_value"])


def ellipse(
    fits: Fit | Mapping[str, Fit], x: Name | None = None, y: Name | None = None, *, level: float = 0.95
) -> Study:
    """Joint confidence ellipses (Berg, Paper IV, 2.7.3). The tables are `ellipses` and `outline`.

    `x` and `y` are named as in `Fit.covariance`, and are by default the last year's SSB and Fbar, or Bmsy and Fmsy
    of a biomass model. The sds, correlation and area are on the scale of estimation, which is the log for those.
    """
    check_level(level)
    radius = np.sqrt(scipy.stats.chi2.ppf(level, 2))
    rows = []
    outlines = []
    named = _singles(fits)
    for name, fit in named.items():
        row, outline = _ellipse_of(name, fit, x, y, radius)
        rows.append(row)
        outlines.append(outline)
    tables = {"ellipses": pd.DataFrame(rows), "outline": pd.concat(outlines, ignore_index=True)}
    notes = coverage_notes("ellipse", [fit.model for fit in named.values()])
    if any(abs(row["correlation"]) > _KNIFE_EDGE for row in rows):
        notes.append("An ellipse so thin misses a ridge that bends; a profile of two parameters follows it.")
    return Study("ellipse", tables, notes=notes)


def _ellipse_of(
    name: str, fit: Fit, x: Name | None, y: Name | None, radius: float
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Its row and its outline. `radius` is in standard errors."""
    batch = fit.internal.single(f"the ellipse of {name}")
    usual_x, usual_y = headline(batch.model, fit.series()["year"].max())
    pair = (x or usual_x, y or usual_y)
    covariance = fit.covariance(*pair)
    matrix = covariance.to_numpy()
    determinant = np.linalg.det(np.nan_to_num(matrix))
    if not determinant > 0:
        raise InputError(f"{' and '.join(covariance.index)} of {name} have no joint uncertainty; choose others")

    # The ellipse is a circle, stretched by the root of the covariance. Row 0 is its centre.
    angles = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS)
    circle = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    offsets = np.vstack([np.zeros(2), circle @ np.linalg.cholesky(matrix).T])
    xs = _moved(batch, pair[0], offsets[:, 0])
    ys = _moved(batch, pair[1], offsets[:, 1])

    x_sd, y_sd = np.sqrt(np.diag(matrix))
    row = {
        "member": name,
        "x_name": covariance.index[0],
        "y_name": covariance.index[1],
        "x": xs[0],
        "y": ys[0],
        "x_sd": x_sd,
        "y_sd": y_sd,
        "correlation": matrix[0, 1] / (x_sd * y_sd),
        "area": np.pi * radius**2 * np.sqrt(determinant),
    }
    return row, pd.DataFrame({"member": name, "x": xs[1:], "y": ys[1:]})


def _moved(batch: Batch, name: Name, offsets: np.ndarray) -> np.ndarray:
    """An estimate plus offsets on the scale of estimation, as it is reported."""
    quantity, place = locate(batch, name)
    estimates = batch.estimates
    tensors: dict[Any, Any] = {None: estimates.values, STATES: estimates.states, **estimates.derived}
    estimate = tensors[quantity][0].flatten()[place].item()
    return natural(quantity or "", estimate + offsets)
