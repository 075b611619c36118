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
from torchstock.regression.gam_solver import Choices, GamData, Solution, solve

_NUMBERS_AT_ONCE = 10**7  # in the product from which predictions get their sds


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
    agree = all(len(each) in (1, members) for each in (*arrays, inflation))
    if inflation.ndim > 1 or not agree or not (inflation > 0).all():
        raise InputError("gamma must be above zero, and it and the arrays must agree on the number of members")
    place = resolve_device(device, members)
    design = ModelMatrix(parsed, data, knots)
    matrix = torch.tensor(design.fitted, device=place)
    offset = torch.tensor(parsed.offset(data), device=place)
    observed = GamData(*(torch.tensor(each, device=place) for each in (*arrays, inflation)))
    solution = solve(design, matrix, offset, observed, choices)
    result = Regression(design, choices, data, solution)
    warn_of(result.summary())
    return result


def observations(
    formula: Formula, data: pd.DataFrame, family: Family, response: Any, weights: Any, counts: Any
) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The complete rows, and their response, weights and counts [member, row]."""
    complete = formula.complete(data)
    if (formula.response is None) == (response is None):
        raise InputError("give the response once: on the left of the formula, as in y ~ x, or as an array")
    weights = _by_row("weights", weights, data)
    counts = _by_row("counts", counts, data)
    if formula.response is not None:
        response = numbers_of(formula.response, data)
        complete &= ~np.isnan(response)
    response = _by_row("response", response, data)
    if not complete.any():
        raise InputError("no row has all the variables of the formula")
    if not complete.all():
        first = data.index[~complete][0]
        warn(f"{(~complete).sum()} row(s) with a missing value are left out, the first being {first}")
    data = data[complete]
    response = response[:, complete]
    weights = weights[:, complete]
    counts = counts[:, complete]

    def require(name: str, needs: str, is_valid: np.ndarray) -> None:
        if not is_valid.all():
            row = data.index[~is_valid.all(0)][0]
            raise InputError(f"the {name} of row {row} must be {needs} for {family.name} data")

    # NaN in a member's response is allowed: it leaves the row out of that member.
    require("response", family.needs, family.allows(torch.from_numpy(response)).numpy() | np.isnan(response))
    require("weight", "0 or more", np.isfinite(weights) & (weights >= 0))
    require("count", "0 or more", np.isfinite(counts) & (counts >= 0))
    return data, [response, weights, counts]


def _by_row(name: str, given: Any, data: pd.DataFrame) -> np.ndarray:
    """[member, row], from a column's name, from numbers, or from None, which is all ones."""
    if given is None:
        given = np.ones(len(data))
    elif isinstance(given, str):
        if given not in data:
            raise InputError(f"the data have no column {given} to take the {name} from")
        given = data[given]
    try:
        array = np.atleast_2d(to_numpy(given) if isinstance(given, Tensor) else np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        array = np.empty((0, 0))  # refused below, in the same words as a wrong shape
    if array.shape[1:] != (len(data),) or not len(array):
        raise InputError(f"the {name} must be a column's name, or numbers [row] or [member, row] for {len(data)} rows")
    return array.astype(float)


def warn_of(summary: pd.DataFrame) -> None:
    """Of members that did not converge, and of those with separated data."""
    _warn_of_members(~summary["converged"], "did not converge")
    _warn_of_members(
        summary["separated"], "have separated or absent data, so a coefficient is arbitrary and its sd means nothing"
    )


def _warn_of_members(chosen: pd.Series, problem: str) -> None:
    if chosen.any():
        warn(f"{chosen.sum()} of {len(chosen)} member(s) {problem}; see summary()")


def by_member(keys: dict[str, Any], **columns: Tensor) -> pd.DataFrame:
    """A long table of tensors [member, n], where `keys` label the n."""
    members, size = next(iter(columns.values())).shape
    table = {"member": np.repeat(range(members), size)}
    table |= {name: np.tile(labels, members) for name, labels in keys.items()}
    table |= {name: to_numpy(values).ravel() for name, values in columns.items()}
    return pd.DataFrame(table)


def summary_table(status: Tensor, columns: dict[str, Tensor]) -> pd.DataFrame:
    """A row for each member: how its fit ended, and then these `columns` [member]."""
    codes = to_numpy(status)
    table = by_member({}, **{name: values[:, None] for name, values in columns.items()})
    table.insert(1, "converged", codes == Status.CONVERGED)
    table.insert(2, "status", [Status(code).label for code in codes])
    return table


class Regression:
    """The result of `gam`. Its tables have a column `member`."""

    def __init__(self, design: ModelMatrix, choices: Choices, data: pd.DataFrame, solution: Solution) -> None:
        self._design = design
        self._choices = choices
        self._data = data
        self._solution = solution

    def __len__(self) -> int:
        return len(self._solution.status)

    def __repr__(self) -> str:
        return f"<Regression, {self._choices.family.name}: {len(self)} member(s), {len(self._data)} rows>"

    def summary(self) -> pd.DataFrame:
        """`score` is the criterion. AIC and BIC count the edf, and the scale and power where they are estimated."""
        found = self._solution
        family = self._choices.family
        edf = found.edf.sum(1)
        estimates_power = family.name == "tweedie" and self._choices.power is None
        parameters = edf + int(family.has_scale) + int(estimates_power)
        columns = {
            "n": found.count,
            "loglik": found.loglik,
            "deviance": found.deviance,
            "edf": edf,
            "aic": 2 * (parameters - found.loglik),
            "bic": parameters * found.count.log() - 2 * found.loglik,
            "score": found.score,
            "scale": found.scale,
            "separated": found.separated,
        }
        if family.name == "tweedie":
            columns["power"] = found.power
        return summary_table(found.status, columns)

    def coefficients(self) -> pd.DataFrame:
        """The parametric ones. One that the others determine is left out."""
        design = self._design
        found = self._solution
        # The unpenalised columns without a name are the smooths' straight lines.
        named = np.flatnonzero([bool(name) for name in design.names])
        columns = (design.penalised + named).tolist()
        scale = found.scale.new_tensor(design.scale[named])
        sd = found.covariance.diagonal(dim1=1, dim2=2)[:, columns].sqrt()
        keys = {"term": np.array(design.names)[named]}
        return by_member(keys, estimate=found.coefficients[:, columns] / scale, sd=sd / scale)

    def smooths(self) -> pd.DataFrame:
        """Each smooth's effective degrees of freedom and λ, which is mgcv's sp over its S.scale."""
        design = self._design
        found = self._solution
        # [column, smooth], 1 where the column is the smooth's.
        owned = found.edf.new_tensor(design.terms[:, None] == np.arange(len(design.smooth_labels)))
        return by_member({"term": design.smooth_labels}, edf=found.edf @ owned, smoothing=found.smoothing)

    def _matrix(self, data: pd.DataFrame | None, terms: Sequence[str] | None) -> tuple[Tensor, Tensor]:
        """X and the offset for these rows. Columns outside the `terms` are zero, and then so is the offset."""
        design = self._design
        matrix = design.fitted if data is None else design(data)
        offset = design.formula.offset(self._data if data is None else data)
        if terms is not None:
            labels = [terms] if isinstance(terms, str) else list(terms)
            matrix = matrix * design.columns_of(labels)
            offset = np.zeros_like(offset)
        return self._solution.scale.new_tensor(matrix), self._solution.scale.new_tensor(offset)

    def predict(self, data: pd.DataFrame | None = None, *, terms: Sequence[str] | None = None) -> pd.DataFrame:
        """For each row, the linear `predictor` with its `sd`, and the `mean`. A new level of a random effect adds 0.

        Args:
            terms: only these terms' part of the predictor, such as ["s(Depth)"], without the offset or a mean.
        """
        matrix, offset = self._matrix(data, terms)
        found = self._solution
        eta = found.coefficients @ matrix.T + offset
        # The diagonal of X V X', for a few members at a time, so that memory stays bounded.
        members_at_once = max(_NUMBERS_AT_ONCE // max(matrix.numel(), 1), 1)
        variances = [(matrix @ piece * matrix).sum(2) for piece in found.covariance.split(members_at_once)]
        columns = {"predictor": eta, "sd": torch.cat(variances).clamp(min=0).sqrt()}
        if terms is None:
            columns["mean"] = self._choices.family.mean(eta)
        rows = self._data.index if data is None else data.index
        return by_member({"row": rows}, **columns)

    def covariance(self, data: pd.DataFrame, member: int = 0) -> pd.DataFrame:
        """Of one member's linear predictors at these rows, given the smoothness."""
        matrix, _ = self._matrix(data, None)
        covariance = matrix @ self._solution.covariance[member] @ matrix.T
        return pd.DataFrame(to_numpy(covariance), data.index, data.index)
