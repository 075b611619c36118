"""The estimates of one batch as pandas tables, each with a member column."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.estimates import Estimates, Role
from torchstock.engine.optimise.status import Status
from torchstock.fitting.by_year import series_names
from torchstock.fitting.capabilities import why_no_aic
from torchstock.fitting.model import Diagnostic, Model

Z95 = 1.96
"""Standard errors from an estimate to its 95% limits."""
_MOST_NAMED = 4  # parameters in one sentence of a message
SKEWED = (
    "the states are far from normal here, so this optimum may be a fault of the Laplace approximation; "
    "try several starts, and laplace_check"
)
_ROLE_REMARKS = {
    Role.AT_LIMIT: "{} ran to a limit where it has no effect, and has no standard error; {}",
    Role.AT_BOUND: "{} stopped at a bound, and has no standard error",
    Role.NO_DATA: "no data inform {}, which stayed at the start",
}


def reported_name(name: str) -> str:
    return name.removeprefix("log_").removeprefix("logit_")


def natural(name: str, values: np.ndarray) -> np.ndarray:
    """From the scale on which a derived quantity is estimated to that on which it is reported."""
    with np.errstate(over="ignore"):
        if name.startswith("logit_"):
            return 1 / (1 + np.exp(-values))
        return np.exp(values) if name.startswith("log_") else values


def rows(tensor: Tensor) -> np.ndarray:
    """[member, n]"""
    return to_numpy(tensor).reshape(len(tensor), -1)


def rows_like(tensor: Tensor | None, like: np.ndarray) -> np.ndarray:
    """The same, or NaN in the shape of `like` for what was not computed."""
    return np.full_like(like, np.nan) if tensor is None else rows(tensor)


def long_table(model: Model, keys: Mapping[str, Any], values: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A row per member and key, from `keys` of equal length n (or single) and `values` [member, n]."""
    count = next(iter(values.values())).shape[1]
    columns: dict[str, Any] = {"member": pd.Series(model.labels).repeat(count).to_numpy()}
    for name, key in keys.items():
        columns[name] = key if np.isscalar(key) else np.tile(key, len(model))
    for name, value in values.items():
        columns[name] = value.ravel()
    return pd.DataFrame(columns)


def within_horizon(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """A long table without the years after each member's last."""
    horizon = np.broadcast_to(to_numpy(model.horizon), len(model))
    rows_per_member = len(table) // len(model)
    return table[table["year"].to_numpy() <= horizon.repeat(rows_per_member)]


def _with_limits(estimate: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
    return {"low": estimate - Z95 * sd, "high": estimate + Z95 * sd}


@dataclass
class Batch:
    """A model at its fitted values and states, and its estimates."""

    model: Model
    estimates: Estimates

    def select(self, members: Sequence[int]) -> Batch:
        return Batch(self.model.select(members), self.estimates.each(lambda tensor: tensor[list(members)]))

    def to(self, device: torch.device) -> Batch:
        return Batch(self.model.replace({}).to(device), self.estimates.each(lambda tensor: tensor.to(device)))

    @property
    def nll(self) -> np.ndarray:
        return to_numpy(self.estimates.nll)

    @property
    def converged(self) -> np.ndarray:
        return to_numpy(self.estimates.converged)

    def summary(self) -> pd.DataFrame:
        estimates = self.estimates
        status = to_numpy(estimates.status)
        roles = to_numpy(estimates.roles)
        # A parameter that ran to a bound or a limit was still free, so AIC counts it.
        is_free = np.isin(roles, (Role.ESTIMATED, Role.AT_BOUND, Role.AT_LIMIT))
        n_parameters = is_free.sum(1)
        messages = self._messages(status, roles)
        return pd.DataFrame(
            {
                "member": self.model.labels,
                "converged": self.converged,
                "status": pd.Series(status).map({each: each.label for each in Status}).to_list(),
                "nll": self.nll,
                "n_parameters": n_parameters,
                "aic": np.nan if why_no_aic(self.model) else 2 * self.nll + 2 * n_parameters,
                "max_gradient": to_numpy(estimates.max_gradient),
                "evaluations": to_numpy(estimates.evaluations),
                "message": messages,
            }
        )

    def _messages(self, status: np.ndarray, roles: np.ndarray) -> list[str]:
        """For each member, how its search ended, and then what the family's diagnostics remark."""
        endings = self._ending_messages(status, roles)
        at_optimum = np.isin(status, (Status.CONVERGED, Status.UNRELIABLE))
        remarks = []
        for diagnostic in [*self.model.diagnostics(self.estimates), Diagnostic(self.estimates.is_skewed, SKEWED)]:
            applies = at_optimum & to_numpy(diagnostic.applies)
            remarks.append(np.where(applies, diagnostic.text, ""))
        return [". ".join(filter(None, parts)) for parts in zip(endings, *remarks, strict=True)]

    def _ending_messages(self, status: np.ndarray, roles: np.ndarray) -> list[str]:
        # Members of a large batch end in only a few ways, so each way is worded once.
        endings = np.column_stack([status, to_numpy(self.estimates.suspects), roles]).astype(np.int8)
        keys = [ending.tobytes() for ending in endings]
        texts = {}
        for key, ending in dict(zip(keys, endings, strict=True)).items():
            suspects, own_roles = np.split(ending[1:], 2)
            texts[key] = self._message(ending[0], suspects, own_roles)
        return [texts[key] for key in keys]

    def _message(self, status: int, suspects: np.ndarray, roles: np.ndarray) -> str:
        sentences = []
        if status != Status.CONVERGED:
            sentences.append(Status(status).explain(*self._names_and_advice(suspects)))
        for role, remark in _ROLE_REMARKS.items():
            has_role = roles == role
            if has_role.any():
                sentences.append(remark.format(*self._names_and_advice(has_role)))
        return ". ".join(sentences)

    def _names_and_advice(self, chosen: np.ndarray) -> tuple[str, str]:
        """The first few of the `chosen` parameters in words, and the advice on the first."""
        theta = self.model.theta
        elements = np.flatnonzero(chosen).tolist()
        names = ", ".join(theta.describe(element) for element in elements[:_MOST_NAMED])
        if len(elements) > _MOST_NAMED:
            names += f" and {len(elements) - _MOST_NAMED} more"
        advice = theta.advice[elements[0]] if elements else ""
        return names, advice

    def parameters(self) -> pd.DataFrame:
        theta = self.model.theta
        roles = rows(self.estimates.roles)
        values = rows(self.estimates.values)
        sd = rows_like(self.estimates.errors, values)
        role_names = np.array([role.name.lower().replace("_", "-") for role in Role])
        columns = {"estimate": values, "sd": sd, **_with_limits(values, sd), "role": role_names[roles]}
        keys = {"parameter": theta.names, "meaning": theta.meanings}
        return long_table(self.model, keys, columns)

    def derived_names(self, series: bool) -> list[str]:
        """The quantities with a value for every year, or the others."""
        return [name for name in self._derived_shapes() if (name in self._series_names) == series]

    def _derived_shapes(self) -> dict[str, Sequence[int]]:
        return {name: tensor.shape for name, tensor in self.estimates.derived.items()}

    @cached_property
    def _series_names(self) -> list[str]:
        return series_names(self.model, self._derived_shapes())

    def _interval(self, name: str) -> dict[str, np.ndarray]:
        value = rows(self.estimates.derived[name])
        sd = rows_like(self.estimates.derived_sd.get(name), value)
        # The limits are symmetric on the scale of estimation, and are transformed back with the estimate.
        columns = {"estimate": value, **_with_limits(value, sd)}
        return {heading: natural(name, column) for heading, column in columns.items()}

    def series(self, name: str) -> pd.DataFrame:
        keys = {"quantity": reported_name(name), "year": self.model.years}
        table = long_table(self.model, keys, self._interval(name))
        # A year in which the quantity does not exist, such as a catch after the last catch year, has no row.
        started = np.isfinite(self.nll).repeat(len(self.model.years))
        table = within_horizon(self.model, table)
        return table[table["estimate"].notna() | ~started[table.index]]

    def quantity_labels(self, name: str) -> list[str]:
        tensor = self.estimates.derived[name]
        label = reported_name(name)
        if tensor.ndim == 1:
            return [label]
        return [f"{label}[{place}]" for place in range(tensor[0].numel())]

    def quantity(self, name: str) -> pd.DataFrame:
        return long_table(self.model, {"quantity": self.quantity_labels(name)}, self._interval(name))

    def states(self) -> pd.DataFrame:
        names = self.model.state_names()
        years = self.model.times
        assert self.estimates.states is not None
        started = np.isfinite(self.nll)
        values = np.where(started[:, None], rows(self.estimates.states), np.nan)
        sd = rows_like(self.estimates.states_sd, values)
        keys = {"state": np.tile(names, len(years)), "year": np.repeat(years, len(names))}
        table = long_table(self.model, keys, {"estimate": values, "sd": sd})
        return within_horizon(self.model, table)
