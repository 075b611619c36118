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
    """A setting above zero that is one number, or one for each age."""
    values = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * len(ages)
    if len(values) != len(ages):
        raise InputError(f"{name} has {len(values)} values; give one, or one for each of the {len(ages)} ages")
    for value in values:
        check_number(name, value, 1e-9)
    return [float(value) for value in values]


def _logs_by_year(backwards: list[Tensor]) -> Tensor:
    """[member, year, age] from rows [member or 1, age], the last year's first."""
    rows = torch.broadcast_tensors(*backwards[::-1])
    return torch.stack(rows, 1).clamp(min=TINY).log()


class FromTerminalF(Backwards):
    """N and F back from the last year's F. A subclass gives `terminal_f`; `VPA` explains the options."""

    def __init__(
        self, stock: Stock, table: pd.DataFrame, options: Mapping[str, Any], parameters: Mapping[str, Parameter]
    ) -> None:
        self.exact = options["exact"]
        self.plus_group = options["plus_group"]
        self.oldest_ages = options["oldest_ages"]
        check_flags(exact=self.exact, plus_group=self.plus_group)
        # The position of the oldest true age.
        self.top = len(stock.ages) - 2 if self.plus_group else len(stock.ages) - 1
        fewest = 0 if self.plus_group else 1  # 0 shares out a plus group, so there must be one
        check_number("oldest_ages", self.oldest_ages, fewest, self.top, whole=True)
        catch = known_catch(stock.catches[0], stock)
        super().__init__(stock, table, options, parameters, {"catch": catch})
        self._notes += zero_catch_notes(catch, stock, self.top)

    def terminal_f(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, age]"""
        raise NotImplementedError

    def _earlier(self, later: Tensor, catch: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        """A year's N and F [member, age] from the next year's N."""
        if self.oldest_ages == 0:
            return self._earlier_by_plus_group(later, catch, m)
        top = self.top
        n, f = from_survivors(catch[:, :top], later[:, 1 : top + 1], m[:, :top], self.exact)
        # The oldest fish have no survivors of their own to go by, so they take the F of the ages under them.
        mean_f = f[:, -self.oldest_ages :].mean(1, keepdim=True)
        oldest_f = mean_f.expand(-1, len(self.ages) - top)
        oldest_n = from_f(catch[:, top:], oldest_f, m[:, top:])
        return torch.cat([n, oldest_n], 1), torch.cat([f, oldest_f], 1)

    def _earlier_by_plus_group(self, later: Tensor, catch: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        """The two oldest ages have one F, and so make up next year's plus group in proportion to their catches."""
        oldest_catch = catch[:, self.top :]
        shares = oldest_catch / oldest_catch.sum(1, keepdim=True).clamp(min=TINY)
        survivors = torch.cat([later[:, 1:-1], later[:, -1:] * shares], 1)
        n, f = from_survivors(catch, survivors, m, self.exact)
        return n, torch.cat([f[:, :-1], f[:, -2:-1]], 1)

    def numbers(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        last = self.last_years()
        terminal_f = self.terminal_f(theta)[:, None]
        m = self.population.natural_mortality
        # Each member starts from its own last year, which a retrospective moves.
        earliest = int(last.min())
        by_pope = self.oldest_ages == 0 and not self.exact
        terminal_n = from_f(self.catch[:, earliest:], terminal_f, m[:, earliest:], by_pope)

        catch_by_year = self.catch.unbind(1)
        m_by_year = m.unbind(1)
        n_rows = [terminal_n[:, -1]]
        f_rows = [terminal_f[:, 0]]
        for year in reversed(range(len(self.years) - 1)):
            n, f = self._earlier(n_rows[-1], catch_by_year[year], m_by_year[year])
            if year >= earliest:
                is_terminal = (last <= year)[:, None]
                n = torch.where(is_terminal, terminal_n[:, year - earliest], n)
                f = torch.where(is_terminal, terminal_f[:, 0], f)
            n_rows.append(n)
            f_rows.append(f)
        return _logs_by_year(n_rows), _logs_by_year(f_rows)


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
        states = self.states_at(self.theta.unpack())
        succeeded = states.isfinite().flatten(1).all(1)
        rounds = torch.zeros_like(self.last_years())
        return Solved(self.theta.values.detach(), states, succeeded, rounds)


def _efforts(stock: Stock, wanted: Sequence[str] | None) -> dict[str, pd.Series]:
    """By year, for each survey that has one."""
    efforts = {fleet.name: fleet.effort.reindex(fleet.years) for fleet in stock.surveys if fleet.effort is not None}
    lacks_wanted = wanted is not None and len(efforts) < len(wanted)
    if not efforts or lacks_wanted:
        raise InputError("tuning to effort needs fleets whose first column, the effort, varies; choose adapt instead")
    return efforts


def _effort_parameters(efforts: Mapping[str, pd.Series]) -> dict[str, Parameter]:
    # At the start the mean effort gives an F of about 0.5, with an sd of about a third of that effort.
    log_means = np.log([effort.mean() for effort in efforts.values()])
    catchabilities = [f"log F per unit of effort, {name}" for name in efforts]
    sds = [f"log sd of the effort, {name}" for name in efforts]
    return {
        "log_f": Parameter(math.log(0.5), *LOG_F_BOUNDS, ["log factor on the terminal selection"], "hold it fixed"),
        "log_q": Parameter((-0.7 - log_means).tolist(), meanings=catchabilities),
        "log_sd": Parameter((log_means - 1).tolist(), meanings=sds),
    }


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
        efforts = _efforts(stock, fleets)
        table = pd.concat(efforts, names=["fleet", "year"]).rename("value").reset_index()
        table = table.assign(kind="index", age=NO_AGE)
        pattern = by_age("selection", selection, stock.ages)
        options = {
            "selection": pattern,
            "fleets": list(efforts),
            "fbar": fbar,
            "exact": exact,
            "plus_group": plus_group,
            "oldest_ages": oldest_ages,
        }
        super().__init__(stock, table, options, _effort_parameters(efforts))
        self._fleets = list(efforts)
        self.register_buffer("selection", self.catch.new_tensor(pattern))

    def terminal_f(self, theta: dict[str, Tensor]) -> Tensor:
        return theta["log_f"].exp()[:, None] * self.selection

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        log_fbar = self.aggregate(self.states_at(theta), "fbar", 0.0)
        found = []
        for name, log_q, log_sd in zip(self._fleets, theta["log_q"].T, theta["log_sd"].T, strict=True):
            cells = self.fleet_cells(name)
            expected_effort = torch.exp(log_fbar[:, self.cell_years[cells]] - log_q[:, None])
            found.append(Observed(cells, expected_effort, log_sd))
        return found
