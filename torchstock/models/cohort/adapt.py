"""ADAPT (Gavaris 1988): the terminal F of a cohort analysis that best fits indices, log U = log q + b log X + error."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_choice, check_flags
from torchstock.data.stock import Stock
from torchstock.engine.autodiff.terms import Expression
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.capabilities import HasPeelRules
from torchstock.fitting.model import Observed
from torchstock.models.cohort.base import (
    AGE_SERIES,
    TINY,
    checked_stock,
    chosen_surveys,
    fbar_of,
    in_catch_years,
    with_one_catch,
)
from torchstock.models.cohort.indices import AGGREGATES, Series, Surveyed, index_cells, series_labels
from torchstock.models.cohort.vpa import ADVICE, LOG_F_BOUNDS, FromTerminalF, by_age

_FIRST_F = 0.4


def _powered(power: Any, series: Sequence[Series]) -> list[bool]:
    """For each series, whether its b is estimated."""
    if isinstance(power, bool):
        return [power] * len(series)
    survey_ages = {age for _, age in series}
    if not isinstance(power, list | tuple) or not set(power) <= survey_ages:
        raise InputError("power is true, false, or a list of ages that the surveys have")
    return [age in power for _, age in series]


def _index_parameters(series: Sequence[Series], powered: list[bool], variances: str) -> dict[str, Parameter]:
    names = series_labels(series)
    levels = [f"log index at the typical X, {name}" for name in names]
    powers = [f"b, {name}" for name, has_power in zip(names, powered, strict=True) if has_power]
    sds = [f"log sd, {name}" for name in names] if variances == "by-index" else ["log sd, all indices"]
    return {
        "log_index": Parameter([0.0] * len(levels), meanings=levels),
        "power": Parameter([1.0] * len(powers), meanings=powers),
        "log_sd": Parameter([-0.7] * len(sds), meanings=sds, advice='choose variances = "common"'),
    }


class ADAPT(FromTerminalF, Surveyed, HasPeelRules, family="adapt"):
    """Each age of each survey is an index of its own, compared with the numbers X at the survey's time.

    Args:
        selection: the last year's F by age, up to one estimated factor: the simple form. Without it each age has its
            own F, but for the plus group: the full form.
        power: estimate b for every index, or for these ages.
        variances: "common" is least squares; "by-index" gives each index its own.
        timing: False compares with the numbers on 1 January instead, whenever the survey was.
        index_of: what an index without ages follows: "ssb", "tsb" or "numbers".
        fleets: the surveys to use; by default all. The others are as for `VPA`.
    """

    yearly_quantities = AGE_SERIES
    selection: Tensor
    series: Tensor
    power_keys: Tensor
    centres: Tensor

    def __init__(
        self,
        stock: Stock,
        *,
        selection: Sequence[float] | None = None,
        power: bool | Sequence[int] = False,
        variances: str = "common",
        timing: bool = True,
        index_of: str = "ssb",
        fleets: Sequence[str] | None = None,
        exact: bool = False,
        plus_group: bool = True,
        oldest_ages: int = 0,
        fbar: Sequence[int] | None = None,
    ) -> None:
        check_choice("variances", variances, ("common", "by-index"))
        check_choice("index_of", index_of, AGGREGATES)
        check_flags(timing=timing)
        fbar = fbar_of(checked_stock(stock, "ADAPT"), fbar)
        stock = in_catch_years(with_one_catch(chosen_surveys(stock, fleets)))
        table, series = index_cells(stock, "ADAPT")
        powered = _powered(power, series)

        if selection is None:
            pattern = None
            true_ages = stock.ages[:-1] if plus_group else stock.ages
            terminal = [f"log terminal F, age {age}" for age in true_ages]
            self._first_log_f = math.log(_FIRST_F)
        else:
            pattern = by_age("selection", selection, stock.ages)
            terminal = ["log factor on the terminal selection"]
            self._first_log_f = math.log(_FIRST_F / max(pattern))
        parameters = {
            "log_f": Parameter([self._first_log_f] * len(terminal), *LOG_F_BOUNDS, terminal, ADVICE),
            **_index_parameters(series, powered, variances),
        }
        options = {
            "selection": pattern,
            "power": power,
            "variances": variances,
            "timing": timing,
            "index_of": index_of,
            "exact": exact,
            "plus_group": plus_group,
            "oldest_ages": oldest_ages,
            "fbar": fbar,
        }
        super().__init__(stock, table, options, parameters)

        if not timing and any(fleet.time > 0 for fleet in stock.surveys):
            self._notes.append("The indices are compared with 1 January, and the surveys' times are not used.")
        self.is_simple = pattern is not None
        self.use_series(series, [fleet.time if timing else 0.0 for fleet, _ in series], index_of)
        power_keys = np.where(powered, np.cumsum(powered) - 1, -1)
        self.register_buffer("selection", self.catch.new_tensor(pattern or [1.0]))
        self.register_buffer("series", tensor_of(table["series"]))
        self.register_buffer("power_keys", tensor_of(power_keys))
        self._centre(table)

    @torch.no_grad()
    def _centre(self, table: pd.DataFrame) -> None:
        """About its typical X, an index's level and its power are nearly independent."""
        logs = pd.Series(to_numpy(self._log_stock(self.theta.unpack())[0]))
        is_seen = table["value"].notna()
        has_no_fish = logs < math.log(TINY) / 2
        empty = table[is_seen & has_no_fish]
        if len(empty):
            fleet, year, age = empty[["fleet", "year", "age"]].iloc[0]
            problem = f"{fleet} has an index for {year} at age {age}, but nothing more of that cohort was ever caught"
            raise InputError(f"{problem}, so no F gives it a size; leave that value out, or use xsa")
        centres = logs.where(is_seen).groupby(table["series"]).mean().fillna(0)
        mean_indices = table.groupby("series")["value"].mean().fillna(0)
        self.register_members("centres", tensor_of(centres)[None])
        self.theta.start("log_index", mean_indices.to_numpy()[None])

    def assumed_values(self) -> dict[str, float]:
        return {"log_f": self._first_log_f}

    def terminal_f(self, theta: dict[str, Tensor]) -> Tensor:
        f = theta["log_f"].exp()
        if self.is_simple:
            return f * self.selection
        if self.plus_group:
            return torch.cat([f, f[:, -1:]], 1)  # it has the F of the oldest true age
        return f

    def _log_stock(self, theta: dict[str, Tensor]) -> Tensor:
        """log X [member, cell]"""
        log_n, log_f = self.numbers(theta)
        return self.log_surveyed(log_n, log_f)[:, self.cell_years, self.series]

    def _powers(self, theta: dict[str, Tensor]) -> Tensor:
        """b [member, series]. The key −1 takes the 1 that is added at the end."""
        return torch.nn.functional.pad(theta["power"], (0, 1), value=1.0)[:, self.power_keys]

    def _expected(self, theta: dict[str, Tensor]) -> Tensor:
        level = theta["log_index"][:, self.series]
        power = self._powers(theta)[:, self.series]
        from_typical = self._log_stock(theta) - self.centres[:, self.series]
        return level + power * from_typical

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        log_sd = theta["log_sd"]
        if log_sd.shape[1] > 1:
            log_sd = log_sd[:, self.series]
        cells = torch.arange(len(self.series), device=log_sd.device)
        return [Observed(cells, self._expected(theta), log_sd)]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        squares = (self.observed - self._expected(theta)).square().nansum(1)
        log_q = theta["log_index"] - self._powers(theta) * self.centres
        levels = [meaning for meaning in self.theta.meanings if meaning.startswith("log index")]
        names = [meaning.partition(", ")[2] for meaning in levels]
        catchabilities = {f"log_q {name}": each for name, each in zip(names, log_q.T, strict=True)}
        return {**super().derived(theta), "sum_of_squares": squares, **catchabilities}
