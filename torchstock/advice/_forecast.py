"""Short-term forecasts of many catch options at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.dynamics import Dynamics, Year
from torchstock.advice.operating_model import OperatingModel, has_ages
from torchstock.advice.targets import crossing, level_for_catch
from torchstock.checks import check_choice, check_number
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.result import Fit
from torchstock.studies.study import Study

Target = tuple[str, float]
KINDS = ("f", "multiplier", "catch", "exact-catch", "ssb")
_MOST_ROUNDS = 30
_MULTIPLIERS = (0.0, 0.5, 0.75, 1.0, 1.25, 1.5)


def _checked(options: Any) -> tuple[list[str], np.ndarray, Tensor]:
    """The names, and the kinds and values [option, year]."""
    options = options if isinstance(options, Mapping) else {"forecast": options}
    try:
        rows = [[(kind, value) for kind, value in targets] for targets in options.values()]
    except (TypeError, ValueError):
        rows = []
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise InputError("each option needs a kind and a value for each of the same years; make them equally long")
    for kind, value in (target for row in rows for target in row):
        check_choice("a target", kind, KINDS)
        check_number(kind, value, 0)
    values = torch.tensor([[value for _, value in row] for row in rows], dtype=torch.float64)
    return list(map(str, options)), np.array([[kind for kind, _ in row] for row in rows]), values


def _median(values: Tensor) -> Tensor:
    return values.nanquantile(0.5, -1, keepdim=True)


@dataclass
class _Options:
    """`kinds` and `targets` are [option, year], and each year's levels [option, draw or 1]."""

    dynamics: Dynamics
    kinds: np.ndarray
    targets: Tensor

    def _is(self, kind: str, year: int) -> Tensor:
        return torch.from_numpy(self.kinds[:, year] == kind)[:, None]

    def _next_level(self, year: int, level: Tensor, guesses: list[Tensor]) -> Tensor:
        """It matters to the next SSB where some F comes before spawning. After the last year, F goes on."""
        if year + 1 >= len(guesses):
            return level
        return torch.where(self._is("multiplier", year + 1), level * self.targets[:, year + 1, None], guesses[year + 1])

    def _level(self, state: Any, year: int, before: Tensor, guesses: list[Tensor]) -> Tensor:
        """All but an exact catch scale every draw's F by one factor."""
        dynamics, kinds, targets = self.dynamics, self.kinds[:, year], self.targets[:, year, None]

        def missed(level: Tensor) -> Tensor:
            found, following = dynamics.advance(state, year, level)
            if "ssb" not in kinds:
                return _median(found.catch) - targets
            left = dynamics.advance(following, year + 1, self._next_level(year, level, guesses))[0].stock
            return torch.where(self._is("ssb", year), targets - _median(left), _median(found.catch) - targets)

        typical = _median(dynamics.unit_f(year))
        level = torch.where(self._is("f", year), targets / typical, targets * before)
        if {"catch", "ssb"} & set(kinds):
            found = crossing(missed, 0 * targets, 0 * targets + dynamics.highest_f / typical)
            level = torch.where(self._is("catch", year) | self._is("ssb", year), found, level)
        if "exact-catch" in kinds:
            exact = level_for_catch(dynamics, state, year, targets, dynamics.highest_f)
            level = torch.where(self._is("exact-catch", year), exact, level)
        return level

    def years(self) -> list[Year]:
        """Each one, and one more. An SSB target depends on the next year's F, so the years are solved in rounds."""
        guesses: list[Tensor] = []
        for _ in range(_MOST_ROUNDS if (self.kinds[:, :-1] == "ssb").any() else 1):
            state, levels, found = self.dynamics.start, [self.targets.new_ones(len(self.targets), 1)], []
            for year in range(self.kinds.shape[1]):
                levels.append(self._level(state, year, levels[-1], guesses))
                outcome, state = self.dynamics.advance(state, year, levels[-1])
                found.append(outcome)
            settled = guesses and all(x.allclose(y, 1e-8, 1e-10) for x, y in zip(levels[1:], guesses, strict=True))
            guesses = levels[1:]
            if settled:
                break
        return [*found, self.dynamics.advance(state, len(found), levels[-1])[0]]


@torch.no_grad()
def forecast(
    fit: Fit,
    options: Mapping[str, Sequence[Target]] | Sequence[Target] | None = None,
    *,
    replicates: int = 1000,
    seed: int = 1,
    limit: float | None = None,
    recruitment: str | None = None,
    recruitment_years: int | None = None,
    biology_years: int | None = None,
) -> Study:
    """The tables are `options`, with medians and the risk, and `forecast`, with 95% limits. It runs on the CPU.

    Args:
        options: by name, a target for each year, starting with an age model's last year or the year after a biomass
            model's data. ("f", x) and ("catch", x) set the median, and ("exact-catch", x) every replicate's catch;
            ("multiplier", x) scales the year before's F; ("ssb", x) sets the next year's median SSB or biomass.
            By default, multiples of the last F.
        replicates: 0 gives the forecast without any noise.
        limit: the risk is the probability that the next year's SSB or biomass is under it.
        recruitment: "recent", the default, resamples the last `recruitment_years`, 10.
            See `reference_points` for the others.
        biology_years: weights, maturity and M are the means of so many last years; by default 5.
    """
    rng.check_replicates(replicates, seed, fewest=0)
    by_age = isinstance(fit, Fit) and has_ages(fit.internal.batches[0].model)
    operating = OperatingModel(fit, recruitment or ("recent" if by_age else None), recruitment_years, biology_years)
    if options is None:
        interim = [("multiplier", 1.0)] * by_age
        options = {f"F x {x:g}": [*interim, ("multiplier", x), ("multiplier", 1.0)] for x in _MULTIPLIERS}
    if limit is not None:
        check_number("limit", limit, 0)
    names, kinds, targets = _checked(options)
    count = kinds.shape[1]
    operating.check_size(count, replicates, len(names))
    dynamics = operating.dynamics(count, seed, range(replicates) if replicates else None, wandering=True)
    rows, spans = [], []
    for year, (found, (left, *_)) in enumerate(pairwise(_Options(dynamics, kinds, targets).years())):
        keys = {"option": names, "year": dynamics.first_year + year}
        medians = {name: _median(each)[:, 0].numpy() for name, each in zip(dynamics.names[:3], found, strict=False)}
        row = pd.DataFrame(keys | {"target": kinds[:, year], "value": targets[:, year].numpy()} | medians)
        row[f"next_{dynamics.names[0]}"] = _median(left)[:, 0].numpy()
        row["risk"] = np.nan if limit is None or not replicates else (~(left >= limit)).double().mean(1).numpy()
        measures = [row[dynamics.names[1]], row["value"], row["catch"], found.catch.amin(1).numpy(), row.iloc[:, -2]]
        reached = np.select([row["target"] == kind for kind in KINDS], measures)
        rows.append(row.assign(met=np.isclose(reached, row["value"], rtol=1e-6, atol=1e-9)))
        for name, each in zip(dynamics.names, found, strict=False):
            limits = np.nanquantile(each.numpy(), [0.5, 0.025, 0.975], axis=1)
            spans.append(
                pd.DataFrame(keys | {"quantity": name} | dict(zip(("estimate", "low", "high"), limits, strict=True)))
            )
    tables = {
        name: pd.concat(parts).sort_index(kind="stable", ignore_index=True)
        for name, parts in (("options", rows), ("forecast", spans))
    }
    if len(missed := tables["options"].query("~met")):
        option, when, kind, value = missed.iloc[0, :4]
        warn(
            f"{option}: no F from 0 to {dynamics.highest_f:g} gives the {kind} {value:g} in {when}; see the column met"
        )
    return Study("forecast", tables, fit)
