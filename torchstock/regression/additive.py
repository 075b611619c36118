"""Generalised linear and additive models from a formula, for a batch of members."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError, warn
from torchstock.fitting.devices import resolve_device
from torchstock.regression.columns import Knots
from torchstock.regression.design import ModelMatrix
from torchstock.regression.families import Family, family_named
from torchstock.regression.formula import Formula, numbers_of, read_formula
from torchstock.regression.gam_solver import Choices, Solution, solve


def gam(
    formula: str,
    data: pd.DataFrame,
    *,
    family: str = "gaussian",
    method: str = "REML",
    gamma: Any = 1.0,
    weights: Any = None,
    counts: Any = None,
    response: Any = None,
    knots: Knots | None = None,
    smoothing: Sequence[float] | None = None,
    power: float | None = None,
    device: str | torch.device = "auto",
) -> Regression:
    """Fit a formula in mgcv's notation. Without smooths it is a GLM. All members share the rows' covariates and bases.

    Args:
        family: "gaussian", "binomial" (logit link), "gamma" or "tweedie" (log link).
        method: the criterion for the smoothness: "REML", "ML", "GCV" or "UBRE".
        gamma: γ, a number or one for each member; above 1 it gives smoother fits.
        weights: prior weights, or a binomial's trials: a column's name, [row] or [member, row].
        counts: likewise, how many times each row occurs, as in a bootstrap.
        response: likewise, in place of the formula's left side. NaN leaves a row out.
        knots: by variable, for a cyclic or thin-plate smooth.
        smoothing, power: λ for each smooth, and Tweedie's p, to be held instead of estimated.
    """
    parsed = read_formula(formula)
    if parsed.groups:
        raise InputError("gam takes a random effect as s(group, bs = 're'); (1 | group) is for glmm")
    choices = Choices(family_named(family), str(method).upper(), smoothing, power)
    data, arrays = observations(parsed, data, choices.family, response, weights, counts)
    inflation = np.atleast_1d(np.asarray(gamma, dtype=float))
    members = max(map(len, (*arrays, inflation)))
    if inflation.ndim > 1 or {len(inflation), *map(len, arrays)} - {1, members} or not (inflation > 0).all():
        raise InputError("gamma must be above zero, and it and the arrays must agree on the number of members")
    place = resolve_device(device, members)
    design = ModelMatrix(parsed, data, knots)
    matrix, offset, *given = (
        torch.tensor(each, device=place) for each in (design.fitted, parsed.offset(data), *arrays, inflation)
    )
    result = Regression(design, choices, data, solve(design, matrix, offset, (*given,), choices))  # type: ignore[arg-type]
    warn_of(result.summary())
    return result


def observations(
    formula: Formula, data: pd.DataFrame, family: Family, response: Any, weights: Any, counts: Any
) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The complete rows, and their response, weights and counts [member, row]."""
    complete = formula.complete(data)
    if (formula.response is None) == (response is None):
        raise InputError("give the response once: on the left of the formula, as in y ~ x, or as an array")
    arrays = [_by_row(name, given, data) for name, given in (("weights", weights), ("counts", counts))]
    if formula.response is not None:
        response = numbers_of(formula.response, data)
        complete &= ~np.isnan(response)
    arrays = [each[:, complete] for each in (_by_row("response", response, data), *arrays)]
    if not complete.any():
        raise InputError("no row has all the variables of the formula")
    if not complete.all():
        warn(
            f"{(~complete).sum()} row(s) with a missing value are left out, the first being {data.index[~complete][0]}"
        )
    data = data[complete]
    for name, needs, bad in (
        ("response", family.needs, ~family.allows(torch.from_numpy(arrays[0])).numpy() & ~np.isnan(arrays[0])),
        ("weight", "0 or more", ~(arrays[1] >= 0) | np.isinf(arrays[1])),
        ("count", "0 or more", ~(arrays[2] >= 0) | np.isinf(arrays[2])),
    ):
        if bad.any():
            raise InputError(f"the {name} of row {data.index[bad.any(0)][0]} must be {needs} for {family.name} data")
    return data, arrays


def _by_row(name: str, given: Any, data: pd.DataFrame) -> np.ndarray:
    if isinstance(given, str) and given not in data:
        raise InputError(f"the data have no column {given} to take the {name} from")
    try:
        own = np.ones(len(data)) if given is None else data[given] if isinstance(given, str) else given
        array = np.atleast_2d(to_numpy(own) if isinstance(own, Tensor) else np.asarray(own, dtype=float))
    except (TypeError, ValueError):
        array = np.empty((0, 0))
    if array.shape[1:] != (len(data),) or not len(array):
        raise InputError(f"the {name} must be a column's name, or numbers [row] or [member, row] for {len(data)} rows")
    return array.astype(float)


def warn_of(summary: pd.DataFrame) -> None:
    for chosen, text in (
        (~summary["converged"], "did not converge"),
        (summary["separated"], "have separated or absent data, so a coefficient is arbitrary and its sd means nothing"),
    ):
        if chosen.any():
            warn(f"{chosen.sum()} of {len(chosen)} member(s) {text}; see summary()")


def by_member(keys: dict[str, Any], **columns: Tensor) -> pd.DataFrame:
    """A long table of tensors [member, n], where `keys` label the n."""
    members, size = next(iter(columns.values())).shape
    labels = {"member": np.repeat(range(members), size), **{name: np.tile(x, members) for name, x in keys.items()}}
    return pd.DataFrame(labels | {name: to_numpy(values).ravel() for name, values in columns.items()})


class Regression:
    """The result of `gam`. Its tables have a column `member`."""

    def __init__(self, design: ModelMatrix, choices: Choices, data: pd.DataFrame, solution: Solution) -> None:
        self._design, self._choices, self._data, self._solution = design, choices, data, solution

    def __len__(self) -> int:
        return len(self._solution.status)

    def __repr__(self) -> str:
        return f"<Regression, {self._choices.family.name}: {len(self)} member(s), {len(self._data)} rows>"

    def summary(self) -> pd.DataFrame:
        """`score` is the criterion. AIC and BIC count the edf, and the scale and power where they are estimated."""
        found, family = self._solution, self._choices.family
        status, edf = to_numpy(found.status), found.edf.sum(1)
        spent = edf + family.has_scale + (family.name == "tweedie" and self._choices.power is None)
        columns = {"n": found.count, "loglik": found.loglik, "deviance": found.deviance, "edf": edf}
        columns |= {"aic": 2 * (spent - found.loglik), "bic": spent * found.count.log() - 2 * found.loglik}
        columns |= {"score": found.score, "scale": found.scale, "separated": found.separated}
        columns |= {"power": found.power} if family.name == "tweedie" else {}
        table = by_member({}, **{name: values[:, None] for name, values in columns.items()})
        table.insert(1, "converged", status == Status.CONVERGED)
        table.insert(2, "status", [Status(code).label for code in status])
        return table

    def coefficients(self) -> pd.DataFrame:
        """The parametric ones. One that the others determine is left out."""
        design, found = self._design, self._solution
        named = np.flatnonzero([bool(name) for name in design.names])
        columns, scale = (design.penalised + named).tolist(), found.scale.new_tensor(design.scale[named])
        sd = found.covariance.diagonal(dim1=1, dim2=2)[:, columns].sqrt()
        keys = {"term": np.array(design.names)[named]}
        return by_member(keys, estimate=found.coefficients[:, columns] / scale, sd=sd / scale)

    def smooths(self) -> pd.DataFrame:
        """Each smooth's effective degrees of freedom and λ, which is mgcv's sp over its S.scale."""
        design, found = self._design, self._solution
        owned = found.edf.new_tensor(design.terms[:, None] == np.arange(len(design.smooth_labels)))
        return by_member({"term": design.smooth_labels}, edf=found.edf @ owned, smoothing=found.smoothing)

    def _matrix(self, data: pd.DataFrame | None, terms: Sequence[str] | None) -> tuple[Tensor, Tensor]:
        design = self._design
        matrix = design.fitted if data is None else design(data)
        offset = design.formula.offset(self._data if data is None else data)
        if terms is not None:
            matrix, offset = matrix * design.columns_of([terms] if isinstance(terms, str) else list(terms)), 0 * offset
        return self._solution.scale.new_tensor(matrix), self._solution.scale.new_tensor(offset)

    def predict(self, data: pd.DataFrame | None = None, *, terms: Sequence[str] | None = None) -> pd.DataFrame:
        """For each row, the linear `predictor` with its `sd`, and the `mean`. A new level of a random effect adds 0.

        Args:
            terms: only these terms' part of the predictor, such as ["s(Depth)"], without the offset or a mean.
        """
        (matrix, offset), found = self._matrix(data, terms), self._solution
        eta = found.coefficients @ matrix.T + offset
        pieces = found.covariance.split(max(10**7 // max(matrix.numel(), 1), 1))
        sd = torch.cat([(matrix @ piece * matrix).sum(2) for piece in pieces]).clamp(min=0).sqrt()
        means = {"mean": self._choices.family.mean(eta)} if terms is None else {}
        return by_member({"row": (self._data if data is None else data).index}, predictor=eta, sd=sd, **means)

    def covariance(self, data: pd.DataFrame, member: int = 0) -> pd.DataFrame:
        """Of one member's linear predictors at these rows, given the smoothness."""
        matrix = self._matrix(data, None)[0]
        return pd.DataFrame(to_numpy(matrix @ self._solution.covariance[member] @ matrix.T), data.index, data.index)
