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
from torchstock.fitting.model import Model

Z95 = 1.96
"""Standard errors from an estimate to its 95% limits."""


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
    columns |= {name: key if np.isscalar(key) else np.tile(key, len(model)) for name, key in keys.items()}
    return pd.DataFrame(columns | {name: value.ravel() for name, value in values.items()})


def within_horizon(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    horizon = np.broadcast_to(to_numpy(model.horizon), len(model))
    return table[table["year"].to_numpy() <= horizon.repeat(len(table) // len(model))]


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
        count = np.isin(roles, (Role.ESTIMATED, Role.AT_BOUND, Role.AT_LIMIT)).sum(1)
        # Members of a large batch end in only a few ways.
        endings = np.c_[status, to_numpy(estimates.suspects), roles].astype(np.int8)
        endings, which = np.unique(endings, axis=0, return_inverse=True)
        texts = [self._message(row[0], *np.split(row[1:], 2)) for row in endings]
        messages = [texts[each] for each in which.ravel()]
        found = np.isin(status, (Status.CONVERGED, Status.UNRELIABLE))
        remarks = [np.where(found & to_numpy(x.applies), x.text, "") for x in self.model.diagnostics(estimates)]
        return pd.DataFrame(
            {
                "member": self.model.labels,
                "converged": self.converged,
                "status": [Status(code).label for code in status],
                "nll": self.nll,
                "n_parameters": count,
                "aic": np.nan if why_no_aic(self.model) else 2 * self.nll + 2 * count,
                "max_gradient": to_numpy(estimates.max_gradient),
                "evaluations": to_numpy(estimates.evaluations),
                "message": [". ".join(filter(None, parts)) for parts in zip(messages, *remarks, strict=True)],
            }
        )

    def _message(self, status: int, suspects: np.ndarray, roles: np.ndarray) -> str:
        theta = self.model.theta

        def named(chosen: np.ndarray) -> tuple[str, str]:
            elements = np.flatnonzero(chosen).tolist()
            more = f" and {len(elements) - 4} more" if len(elements) > 4 else ""
            advice = theta.advice[elements[0]] if elements else ""
            return ", ".join(theta.describe(element) for element in elements[:4]) + more, advice

        sentences = [] if status == Status.CONVERGED else [Status(status).explain(*named(suspects))]
        for role, text in (
            (Role.AT_LIMIT, "{} ran to a limit where it has no effect, and has no standard error; {}"),
            (Role.AT_BOUND, "{} stopped at a bound, and has no standard error"),
            (Role.NO_DATA, "no data inform {}, which stayed at the start"),
        ):
            if (roles == role).any():
                sentences.append(text.format(*named(roles == role)))
        return ". ".join(sentences)

    def parameters(self) -> pd.DataFrame:
        theta = self.model.theta
        roles = rows(self.estimates.roles)
        values = rows(self.estimates.values)
        sd = rows_like(self.estimates.errors, values)
        role_names = np.array([role.name.lower().replace("_", "-") for role in Role])
        columns = {"estimate": values, "sd": sd, "low": values - Z95 * sd, "high": values + Z95 * sd}
        keys = {"parameter": theta.names, "meaning": theta.meanings}
        return long_table(self.model, keys, columns | {"role": role_names[roles]})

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
        columns = {"estimate": value, "low": value - Z95 * sd, "high": value + Z95 * sd}
        return {key: natural(name, x) for key, x in columns.items()}

    def series(self, name: str) -> pd.DataFrame:
        keys = {"quantity": reported_name(name), "year": self.model.years}
        table = long_table(self.model, keys, self._interval(name))
        # A year in which the quantity does not exist, such as a catch after the last catch year, has no row.
        started = np.isfinite(self.nll).repeat(len(self.model.years))
        return within_horizon(self.model, table)[lambda x: x["estimate"].notna() | ~started[x.index]]

    def quantity_labels(self, name: str) -> list[str]:
        tensor, label = self.estimates.derived[name], reported_name(name)
        return [label] if tensor.ndim == 1 else [f"{label}[{place}]" for place in range(tensor[0].numel())]

    def quantity(self, name: str) -> pd.DataFrame:
        return long_table(self.model, {"quantity": self.quantity_labels(name)}, self._interval(name))

    def states(self) -> pd.DataFrame:
        names, years = self.model.state_names(), self.model.times
        assert self.estimates.states is not None
        values = np.where(np.isfinite(self.nll)[:, None], rows(self.estimates.states), np.nan)
        keys = {"state": np.tile(names, len(years)), "year": np.repeat(years, len(names))}
        table = long_table(self.model, keys, {"estimate": values, "sd": rows_like(self.estimates.states_sd, values)})
        return within_horizon(self.model, table)
