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
from torchstock.data.sam.groups import ages_phrase
from torchstock.data.stock import NO_AGE, Fleet, Stock
from torchstock.engine.autodiff.terms import Expression
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.capabilities import HasPeelRules
from torchstock.fitting.model import Observed
from torchstock.models.cohort.base import (
    AGE_SERIES,
    TINY,
    cells_of,
    checked_stock,
    chosen_surveys,
    fbar_of,
    in_catch_years,
    with_one_catch,
)
from torchstock.models.cohort.vpa import ADVICE, LOG_F_BOUNDS, FromTerminalF, by_age

AGGREGATES = ("ssb", "tsb", "numbers")
_FIRST_F = 0.4


def index_cells(stock: Stock, model: str) -> tuple[pd.DataFrame, list[tuple[Fleet, int]]]:
    """The surveys' cells by year, each with the number of its `series`, and every series' fleet and age."""
    if not stock.surveys:
        raise InputError(f"{model} needs an index in the years of the catch")
    table = pd.concat([cells_of(fleet) for fleet in stock.surveys], ignore_index=True)
    table["series"] = table.groupby(["fleet", "age"], sort=False).ngroup()
    series = [(fleet, age) for fleet in stock.surveys for age in fleet.ages]
    return table.sort_values("year", kind="stable", ignore_index=True), series


def summed_ages(series: Sequence[tuple[Fleet, int]], ages: list[int]) -> np.ndarray:
    """[age, series], 1 where the series counts that age: its own, and any older if it is a plus group."""
    own, grid = np.array([age for _, age in series]), np.array(ages)[:, None]
    pooled = np.array([(fleet.plus_group and age == fleet.ages[-1]) or age == NO_AGE for fleet, age in series])
    return ((grid == own) | (pooled & (grid > own))).astype(float)


class ADAPT(FromTerminalF, HasPeelRules, family="adapt"):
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
    counted: Tensor
    survey_times: Tensor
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
        if not isinstance(power, bool) and not (
            isinstance(power, list | tuple) and set(power) <= {x for _, x in series}
        ):
            raise InputError("power is true, false, or a list of ages that the surveys have")
        powered = [power if isinstance(power, bool) else age in power for _, age in series]
        names = [f"{fleet.name}{ages_phrase([age])}" for fleet, age in series]
        pattern = None if selection is None else by_age("selection", selection, stock.ages)
        free = [f"log terminal F, age {age}" for age in stock.ages[: len(stock.ages) - bool(plus_group)]]
        free = free if pattern is None else ["log factor on the terminal selection"]
        sds = [f"log sd, {name}" for name in (names if variances == "by-index" else ["all indices"])]
        self._first_log_f = math.log(_FIRST_F / max(pattern or [1]))
        parameters = {
            "log_f": Parameter([self._first_log_f] * len(free), *LOG_F_BOUNDS, free, ADVICE),
            "log_index": Parameter([0.0] * len(names), meanings=[f"log index at the typical X, {x}" for x in names]),
            "power": Parameter(
                [1.0] * sum(powered), meanings=[f"b, {x}" for x, y in zip(names, powered, strict=True) if y]
            ),
            "log_sd": Parameter([-0.7] * len(sds), meanings=sds, advice='choose variances = "common"'),
        }
        options: dict[str, Any] = {"selection": pattern, "power": power, "variances": variances, "timing": timing}
        options |= {
            "index_of": index_of,
            "exact": exact,
            "plus_group": plus_group,
            "oldest_ages": oldest_ages,
            "fbar": fbar,
        }
        super().__init__(stock, table, options, parameters)
        if not timing and any(fleet.time > 0 for fleet in stock.surveys):
            self._notes.append("The indices are compared with 1 January, and the surveys' times are not used.")
        self.index_of, self.is_simple = index_of, pattern is not None
        self._aggregates = [(place, fleet.time * timing) for place, (fleet, age) in enumerate(series) if age == NO_AGE]
        self.register_buffer("selection", self.catch.new_tensor(pattern or [1.0]))
        self.register_buffer("series", tensor_of(table["series"]))
        self.register_buffer("counted", tensor_of(summed_ages(series, stock.ages)))
        self.register_buffer("survey_times", self.catch.new_tensor([fleet.time * timing for fleet, _ in series]))
        self.register_buffer("power_keys", tensor_of(np.where(powered, np.cumsum(powered) - 1, -1)))
        self._centre(table)

    @torch.no_grad()
    def _centre(self, table: pd.DataFrame) -> None:
        """About its typical X, an index's level and its power are nearly independent."""
        logs = pd.Series(to_numpy(self._log_stock(self.theta.unpack())[0]))
        if len(empty := table[(logs < math.log(TINY) / 2) & table["value"].notna()]):
            fleet, year, age = empty[["fleet", "year", "age"]].iloc[0]
            problem = f"{fleet} has an index for {year} at age {age}, but nothing more of that cohort was ever caught"
            raise InputError(f"{problem}, so no F gives it a size; leave that value out, or use xsa")
        centres = logs.where(table["value"].notna()).groupby(table["series"]).mean().fillna(0)
        self.register_members("centres", tensor_of(centres)[None])
        self.theta.start("log_index", table.groupby("series")["value"].mean().fillna(0).to_numpy()[None])

    def assumed_values(self) -> dict[str, float]:
        return {"log_f": self._first_log_f}

    def terminal_f(self, theta: dict[str, Tensor]) -> Tensor:
        f = theta["log_f"].exp()
        return (
            f * self.selection
            if self.is_simple
            else torch.cat([f, f[:, len(self.ages) - 2 :][:, : self.plus_group]], 1)
        )

    def _log_stock(self, theta: dict[str, Tensor]) -> Tensor:
        """log X [member, cell]"""
        log_n, log_f = self.numbers(theta)
        z = log_f.exp() + self.population.natural_mortality
        alive = torch.exp(log_n[..., None] - z[..., None] * self.survey_times)
        logs = (alive * self.counted).sum(2).log()
        for place, time in self._aggregates:
            own = self.aggregate(torch.cat([log_n, log_f], 2), self.index_of, time)
            logs = torch.cat([logs[..., :place], own[..., None], logs[..., place + 1 :]], 2)
        return logs[:, self.cell_years, self.series]

    def _powers(self, theta: dict[str, Tensor]) -> Tensor:
        return torch.nn.functional.pad(theta["power"], (0, 1), value=1.0)[:, self.power_keys]

    def _expected(self, theta: dict[str, Tensor]) -> Tensor:
        series = self.series
        return theta["log_index"][:, series] + self._powers(theta)[:, series] * (
            self._log_stock(theta) - self.centres[:, series]
        )

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        log_sd = theta["log_sd"] if theta["log_sd"].shape[1] == 1 else theta["log_sd"][:, self.series]
        return [Observed(torch.arange(len(self.series), device=log_sd.device), self._expected(theta), log_sd)]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        squares = (self.observed - self._expected(theta)).square().nansum(1)
        log_q = theta["log_index"] - self._powers(theta) * self.centres
        names = (meaning.partition(", ")[2] for meaning in self.theta.meanings if meaning.startswith("log index"))
        catchabilities = {f"log_q {name}": each for name, each in zip(names, log_q.T, strict=True)}
        return {**super().derived(theta), "sum_of_squares": squares, **catchabilities}
