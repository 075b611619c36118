"""Virtual population analysis and cohort analysis from given terminal F, and the same tuned to effort or to indices."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_flags, check_number
from torchstock.data.stock import NO_AGE, Stock
from torchstock.engine.capabilities import Solved, SolvesItself
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.model import Observed
from torchstock.models.cohort.backwards import Backwards, from_f, from_survivors, known_catch, zero_catch_notes
from torchstock.models.cohort.base import (
    CELL,
    TINY,
    checked_stock,
    chosen_surveys,
    fbar_of,
    in_catch_years,
    with_one_catch,
)

LOG_F_BOUNDS = (-9.0, 2.0)
ADVICE = "give a selection, so that one F is estimated, or hold it fixed"


def by_age(name: str, given: Any, ages: Sequence[int]) -> list[float]:
    values = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * len(ages)
    if len(values) != len(ages):
        raise InputError(f"{name} has {len(values)} values; give one, or one for each of the {len(ages)} ages")
    for value in values:
        check_number(name, value, 1e-9)
    return [float(value) for value in values]


class FromTerminalF(Backwards):
    """N and F back from the last year's F. A subclass gives `terminal_f`; `VPA` explains the options."""

    def __init__(
        self, stock: Stock, table: pd.DataFrame, options: Mapping[str, Any], parameters: Mapping[str, Parameter]
    ) -> None:
        self.exact, self.plus_group, self.oldest_ages = (options[x] for x in ("exact", "plus_group", "oldest_ages"))
        check_flags(exact=self.exact, plus_group=self.plus_group)
        self.top = len(stock.ages) - 1 - self.plus_group
        check_number("oldest_ages", self.oldest_ages, 1 - self.plus_group, self.top, whole=True)
        catch = known_catch(stock.catches[0], stock)
        super().__init__(stock, table, options, parameters, {"catch": catch})
        self._notes += zero_catch_notes(catch, stock, self.top)

    def terminal_f(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, age]"""
        raise NotImplementedError

    def _earlier(self, later: Tensor, catch: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        """A year's N and F [member, age] from the next year's N."""
        top = self.top
        if self.oldest_ages == 0:
            shares = catch[:, top:] / catch[:, top:].sum(1, keepdim=True).clamp(min=TINY)
            n, f = from_survivors(catch, torch.cat([later[:, 1:-1], later[:, -1:] * shares], 1), m, self.exact)
            return n, torch.cat([f[:, :-1], f[:, -2:-1]], 1)
        n, f = from_survivors(catch[:, :top], later[:, 1 : top + 1], m[:, :top], self.exact)
        oldest = f[:, -self.oldest_ages :].mean(1, keepdim=True).expand(-1, len(self.ages) - top)
        return torch.cat([n, from_f(catch[:, top:], oldest, m[:, top:])], 1), torch.cat([f, oldest], 1)

    def numbers(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        last, terminal = self.last_years(), self.terminal_f(theta)[:, None]
        m, earliest = self.population.natural_mortality, int(last.min())
        # Each member starts from its own last year, which a retrospective moves.
        starts = from_f(self.catch[:, earliest:], terminal, m[:, earliest:], self.oldest_ages == 0 and not self.exact)
        rows = [(starts[:, -1], terminal[:, 0])]
        for year, catch, own_m in reversed(
            list(zip(range(len(self.years) - 1), self.catch.unbind(1), m.unbind(1), strict=False))
        ):
            n, f = self._earlier(rows[-1][0], catch, own_m)
            if year >= earliest:
                begins = (last <= year)[:, None]
                n, f = torch.where(begins, starts[:, year - earliest], n), torch.where(begins, terminal[:, 0], f)
            rows.append((n, f))
        log_n, log_f = (
            torch.stack(torch.broadcast_tensors(*x[::-1]), 1).clamp(min=TINY).log() for x in zip(*rows, strict=True)
        )
        return log_n, log_f


class VPA(SolvesItself, FromTerminalF, family="vpa"):
    """The stock that gives the catches, from a last year's F that you choose. Nothing is estimated.

    Args:
        terminal_f: one number, or one for each age. It becomes the fixed parameter `log_f`.
        exact: solve Baranov's equation, in place of Pope's approximation.
        plus_group: whether the last age holds all older ones. It then has the F of the age before.
        oldest_ages: the oldest true age has the mean F of this many ages under it. With 0, it and the plus group share
            next year's plus group in proportion to their catches.
        fbar: the first and last age of Fbar.
    """

    observes_logs = False

    def __init__(
        self,
        stock: Stock,
        *,
        terminal_f: float | Sequence[float] | None = None,
        exact: bool = False,
        plus_group: bool = True,
        oldest_ages: int = 3,
        fbar: Sequence[int] | None = None,
    ) -> None:
        fbar = fbar_of(checked_stock(stock, "VPA"), fbar)
        stock = with_one_catch(replace(stock, fleets=stock.catches))
        if terminal_f is None:
            raise InputError("a VPA needs the last year's F, as in --set terminal_f=0.4; adapt and xsa estimate it")
        logs = np.log(by_age("terminal_f", terminal_f, stock.ages)).tolist()
        options = {
            "terminal_f": 1.0,
            "exact": exact,
            "plus_group": plus_group,
            "oldest_ages": oldest_ages,
            "fbar": fbar,
        }
        parameters = {"log_f": Parameter(logs, meanings=[f"log terminal F, age {age}" for age in stock.ages])}
        super().__init__(stock, pd.DataFrame(columns=[*CELL, "value"]), options, parameters)
        self.theta.fix("log_f")

    def terminal_f(self, theta: dict[str, Tensor]) -> Tensor:
        return theta["log_f"].exp()

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        raise InputError("a VPA has no observations to simulate or predict; choose adapt or xsa")

    def terms(self, theta: dict[str, Tensor]) -> list[Tensor]:
        return []

    def solved(self) -> Solved:
        states, rounds = self.states_at(self.theta.unpack()), self.last_years() * 0
        return Solved(self.theta.values.detach(), states, states.isfinite().flatten(1).all(1), rounds)


class EffortVPA(FromTerminalF, family="effort-vpa"):
    """The terminal F that makes Fbar most nearly proportional to effort: E = Fbar / q + error (Stefansson 2018, 4.3).

    Args:
        selection: the last year's F by age, up to the factor that is estimated.
        fleets: those whose effort to use; by default every one whose effort varies. The others are as for `VPA`.
    """

    observes_logs = False
    selection: Tensor

    def __init__(
        self,
        stock: Stock,
        *,
        selection: float | Sequence[float] = 1.0,
        fleets: Sequence[str] | None = None,
        exact: bool = False,
        plus_group: bool = True,
        oldest_ages: int = 3,
        fbar: Sequence[int] | None = None,
    ) -> None:
        fbar = fbar_of(checked_stock(stock, "EffortVPA"), fbar)
        stock = in_catch_years(with_one_catch(chosen_surveys(stock, fleets)))
        efforts = {x.name: x.effort.reindex(x.years) for x in stock.surveys if x.effort is not None}
        if not efforts or (fleets is not None and len(efforts) < len(fleets)):
            raise InputError(
                "tuning to effort needs fleets whose first column, the effort, varies; choose adapt instead"
            )
        table = (
            pd.concat(efforts, names=["fleet", "year"]).rename("value").reset_index().assign(kind="index", age=NO_AGE)
        )
        levels = np.log([each.mean() for each in efforts.values()])
        parameters = {
            "log_f": Parameter(math.log(0.5), *LOG_F_BOUNDS, ["log factor on the terminal selection"], "hold it fixed"),
            "log_q": Parameter((-0.7 - levels).tolist(), meanings=[f"log F per unit of effort, {x}" for x in efforts]),
            "log_sd": Parameter((levels - 1).tolist(), meanings=[f"log sd of the effort, {x}" for x in efforts]),
        }
        own = {"selection": by_age("selection", selection, stock.ages), "fleets": list(efforts), "fbar": fbar}
        options = own | {"exact": exact, "plus_group": plus_group, "oldest_ages": oldest_ages}
        super().__init__(stock, table, options, parameters)
        self._fleets = list(efforts)
        self.register_buffer("selection", self.catch.new_tensor(own["selection"]))

    def terminal_f(self, theta: dict[str, Tensor]) -> Tensor:
        return theta["log_f"].exp()[:, None] * self.selection

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        log_fbar, cells = self.aggregate(self.states_at(theta), "fbar", 0.0), map(self.fleet_cells, self._fleets)
        return [
            Observed(own, torch.exp(log_fbar[:, self.cell_years[own]] - log_q[:, None]), log_sd)
            for own, log_q, log_sd in zip(cells, theta["log_q"].T, theta["log_sd"].T, strict=True)
        ]
