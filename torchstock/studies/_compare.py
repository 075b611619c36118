"""Comparing fits: by likelihood on the same data, and by the precision of two quantities on any data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from torchstock.checks import check_level
from torchstock.engine.laplace.uncertainty import STATES
from torchstock.errors import InputError, warn
from torchstock.fitting.batch import natural
from torchstock.fitting.capabilities import headline
from torchstock.fitting.result import Fit, locate
from torchstock.studies.comparable import check_comparable
from torchstock.studies.study import Study

Name = str | tuple[str, float]


def _singles(fits: Fit | Mapping[str, Fit]) -> dict[str, Fit]:
    if isinstance(fits, Fit):
        named = {str(one.members[0]): one for one in fits}
        if len(named) == len(fits):
            return named
    elif isinstance(fits, Mapping) and fits and all(isinstance(x, Fit) and len(x) == 1 for x in fits.values()):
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
    table = table[["member", "converged", "n_parameters", "nll", "aic"]].sort_values(
        ["n_parameters", "nll"], ignore_index=True
    )
    good = table[table["converged"]]
    if len(good) < len(table):
        warn(f"{', '.join(table['member'][~table['converged']])} did not converge, and is not compared")
    table["delta_aic"] = good["aic"] - good["aic"].min()
    table["aic_weight"] = np.exp(-table["delta_aic"] / 2) / np.exp(-table["delta_aic"] / 2).sum()
    tests = {}
    for place, row in good.iterrows():
        if len(smaller := good[good["n_parameters"] < row["n_parameters"]]):
            null = smaller[smaller["n_parameters"] == smaller["n_parameters"].max()].iloc[0]
            statistic, freedom = 2 * (null["nll"] - row["nll"]), row["n_parameters"] - null["n_parameters"]
            tests[place] = (null["member"], statistic, freedom, stats.chi2.sf(statistic, freedom))
    columns = ["against", "lr_statistic", "df", "p_value"]
    return Study("compare", {"comparison": table.join(pd.DataFrame(list(tests.values()), list(tests), columns))})


def ellipse(
    fits: Fit | Mapping[str, Fit], x: Name | None = None, y: Name | None = None, *, level: float = 0.95
) -> Study:
    """Joint confidence ellipses (Berg, Paper IV, 2.7.3). The tables are `ellipses` and `outline`.

    `x` and `y` are named as in `Fit.covariance`, and are by default the last year's SSB and Fbar, or Bmsy and Fmsy
    of a biomass model. The sds, correlation and area are on the scale of estimation, which is the log for those.
    """
    check_level(level)
    radius, angles = np.sqrt(stats.chi2.ppf(level, 2)), np.linspace(0, 2 * np.pi, 121)
    rows, outlines = [], []
    for name, fit in _singles(fits).items():
        batch, last = fit.internal.single(f"the ellipse of {name}"), fit.series()["year"].max()
        pair = (x or headline(batch.model, last)[0], y or headline(batch.model, last)[1])
        covariance = fit.covariance(*pair)
        matrix, sd = covariance.to_numpy(), np.sqrt(np.diag(covariance))
        if not np.linalg.det(np.nan_to_num(matrix)) > 0:
            raise InputError(f"{' and '.join(covariance.index)} of {name} have no joint uncertainty; choose others")
        places = [locate(batch, each) for each in pair]
        tensors: dict[Any, Any] = {None: batch.estimates.values, STATES: batch.estimates.states}
        tensors |= batch.estimates.derived
        centre = np.array([tensors[quantity][0].flatten()[place].item() for quantity, place in places])
        points = np.vstack(
            [centre, centre + radius * np.c_[np.cos(angles), np.sin(angles)] @ np.linalg.cholesky(matrix).T]
        )
        points = np.column_stack([natural(name or "", x) for (name, _), x in zip(places, points.T, strict=True)])
        area = np.pi * radius**2 * np.sqrt(np.linalg.det(matrix))
        rows.append((name, *covariance.index, *points[0], *sd, matrix[0, 1] / sd.prod(), area))
        outlines.append(pd.DataFrame({"member": name, "x": points[1:, 0], "y": points[1:, 1]}))
    columns = ["member", "x_name", "y_name", "x", "y", "x_sd", "y_sd", "correlation", "area"]
    return Study(
        "ellipse", {"ellipses": pd.DataFrame(rows, columns=columns), "outline": pd.concat(outlines, ignore_index=True)}
    )
