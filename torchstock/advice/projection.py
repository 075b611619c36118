"""The years of several catch options, each with a target for every year."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.dynamics import Dynamics, Year
from torchstock.advice.targets import crossing, level_for_catch
from torchstock.checks import check_choice, check_number
from torchstock.errors import InputError

Target = tuple[str, float]
KINDS = ("f", "multiplier", "catch", "exact-catch", "landings", "ssb")
_SOUGHT = ("catch", "landings", "ssb")  # one factor on every draw's F is sought for these
_MOST_ROUNDS = 30
_SHARES = {"estimate": 0.5, "low": 0.025, "high": 0.975}


class Targets(NamedTuple):
    """`kinds` and `values` are [option, year]."""

    names: list[str]
    kinds: np.ndarray
    values: Tensor

    @classmethod
    def of(cls, options: Mapping[str, Sequence[Target]] | Sequence[Target]) -> Targets:
        named = options if isinstance(options, Mapping) else {"forecast": options}
        try:
            rows = [[(kind, value) for kind, value in targets] for targets in named.values()]
        except (TypeError, ValueError):
            rows = []
        if len({len(row) for row in rows}) != 1 or not rows[0]:
            raise InputError("each option needs a kind and a value for each of the same years; make them equally long")
        for row in rows:
            for kind, value in row:
                check_choice("a target", kind, KINDS)
                check_number(kind, value, 0)
        kinds = np.array([[kind for kind, _ in row] for row in rows])
        values = np.array([[value for _, value in row] for row in rows], dtype=float)
        return cls(list(map(str, named)), kinds, torch.from_numpy(values))

    @property
    def years(self) -> int:
        return self.kinds.shape[1]


class ProjectedYear(NamedTuple):
    """Each value is [option, draw]. `details` are those of `Dynamics.details`."""

    found: Year
    details: dict[str, Tensor]


def median(values: Tensor) -> Tensor:
    """Over the draws, whose axis stays."""
    return values.nanquantile(0.5, -1, keepdim=True)


@dataclass
class Projection:
    """A year's levels are [option, draw or 1]."""

    dynamics: Dynamics
    targets: Targets

    def _is(self, kind: str, year: int) -> Tensor:
        return torch.from_numpy(self.targets.kinds[:, year] == kind)[:, None]

    def _next_level(self, year: int, level: Tensor, guesses: list[Tensor]) -> Tensor:
        """It matters to the next SSB where some F comes before spawning. After the last year, F goes on."""
        if year + 1 >= len(guesses):
            return level
        multiplied = level * self.targets.values[:, year + 1, None]
        return torch.where(self._is("multiplier", year + 1), multiplied, guesses[year + 1])

    def _excess(self, state: Any, year: int, level: Tensor, guesses: list[Tensor]) -> Tensor:
        """How far each option's median is beyond its target, in the direction of more fishing."""
        kinds = self.targets.kinds[:, year]
        wanted = self.targets.values[:, year, None]
        found, following = self.dynamics.advance(state, year, level)
        excess = median(found.catch) - wanted
        if "landings" in kinds:
            landings = self.dynamics.details(state, year, level)["landings"]
            excess = torch.where(self._is("landings", year), median(landings) - wanted, excess)
        if "ssb" in kinds:
            next_year, _ = self.dynamics.advance(following, year + 1, self._next_level(year, level, guesses))
            excess = torch.where(self._is("ssb", year), wanted - median(next_year.stock), excess)
        return excess

    def _level(self, state: Any, year: int, before: Tensor, guesses: list[Tensor]) -> Tensor:
        """All but an exact catch scale every draw's F by one factor."""
        dynamics = self.dynamics
        kinds = self.targets.kinds[:, year]
        wanted = self.targets.values[:, year, None]
        typical_f = median(dynamics.unit_f(year))
        level = torch.where(self._is("f", year), wanted / typical_f, wanted * before)

        is_sought = np.isin(kinds, _SOUGHT)
        if is_sought.any():
            top = (dynamics.highest_f / typical_f).expand_as(wanted)
            sought = crossing(lambda x: self._excess(state, year, x, guesses), torch.zeros_like(top), top)
            level = torch.where(torch.from_numpy(is_sought)[:, None], sought, level)
        if "exact-catch" in kinds:
            exact = level_for_catch(dynamics, state, year, wanted, dynamics.highest_f)
            level = torch.where(self._is("exact-catch", year), exact, level)
        return level

    def _levels(self, guesses: list[Tensor]) -> list[Tensor]:
        """Of each year, given `guesses` of them all, or none."""
        state = self.dynamics.start
        level = torch.ones_like(self.targets.values[:, :1])
        levels = []
        for year in range(self.targets.years):
            level = self._level(state, year, level, guesses)
            levels.append(level)
            _, state = self.dynamics.advance(state, year, level)
        return levels

    def _settled_levels(self) -> list[Tensor]:
        """An SSB target depends on the next year's F, so the years are solved in rounds."""
        levels = self._levels([])
        if "ssb" in self.targets.kinds[:, :-1]:
            for _ in range(_MOST_ROUNDS - 1):
                guesses = levels
                levels = self._levels(guesses)
                if all(new.allclose(old, 1e-8, 1e-10) for new, old in zip(levels, guesses, strict=True)):
                    break
        return levels

    def years(self) -> list[ProjectedYear]:
        """Each one, and one more in which F goes on."""
        state = self.dynamics.start
        if "landings" in self.targets.kinds and not self.dynamics.details(state, 0, self.targets.values[:, :1]):
            raise InputError("a target for landings is not supported by a biomass model; give the catch")
        levels = self._settled_levels()
        years = []
        for year, level in enumerate([*levels, levels[-1]]):
            details = self.dynamics.details(state, year, level)
            found, state = self.dynamics.advance(state, year, level)
            years.append(ProjectedYear(found, details))
        return years


def medians(values: Tensor) -> np.ndarray:
    """[option], of values [option, draw]."""
    return median(values)[:, 0].numpy()


def risk_of(stock: Tensor, limit: float | None) -> np.ndarray | float:
    """[option], the share of draws under the limit. A draw that has no value counts as lost."""
    return np.nan if limit is None else (~(stock >= limit)).double().mean(1).numpy()


def is_met(targets: Targets, year: int, now: ProjectedYear, following: ProjectedYear) -> np.ndarray:
    """[option]"""
    wanted = targets.values[:, year].numpy()
    reached = {
        "f": medians(now.found.f),
        "multiplier": wanted,
        "catch": medians(now.found.catch),
        "exact-catch": now.found.catch.amin(1).numpy(),
        "landings": medians(now.details.get("landings", now.found.catch)),
        "ssb": medians(following.found.stock),
    }
    own = [reached[kind][option] for option, kind in enumerate(targets.kinds[:, year])]
    return np.isclose(own, wanted, rtol=1e-6, atol=1e-9)


def limits_table(dynamics: Dynamics, names: list[str], years: Sequence[ProjectedYear]) -> pd.DataFrame:
    """The median and the central 95% of each quantity, by option and year."""
    parts = []
    for year, projected in enumerate(years):
        quantities = dict(zip(dynamics.names, projected.found, strict=False)) | projected.details
        for quantity, values in quantities.items():
            limits = np.nanquantile(values.numpy(), list(_SHARES.values()), axis=1)
            keys = {"option": names, "year": dynamics.first_year + year, "quantity": quantity}
            parts.append(pd.DataFrame(keys | dict(zip(_SHARES, limits, strict=True))))
    return by_option(parts)


def by_option(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tables that each have a row per option, joined so that an option's rows are together."""
    return pd.concat(parts).sort_index(kind="stable", ignore_index=True)
