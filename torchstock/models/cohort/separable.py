"""The separable statistical catch-at-age model (Berg 2013, 3.2.4), and its changes in time (Kvist 1999, 2.7)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.checks import check_number
from torchstock.data.axes import span
from torchstock.data.sam.config import SAMConfig
from torchstock.data.stock import Stock
from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.engine.autodiff.terms import Expression, Term
from torchstock.engine.batched import tensor_of
from torchstock.engine.optimise.estimates import Estimates
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.model import Diagnostic, Observed, Process
from torchstock.models.cohort.base import (
    AGE_SERIES,
    cells_of,
    checked_stock,
    chosen_surveys,
    fbar_of,
    last_but_one,
    with_one_catch,
)
from torchstock.models.cohort.forwards import TIE_SD, Forwards, tie, yearly_parameters
from torchstock.models.sam.defaults import design_of
from torchstock.models.sam.starts import starting_states

_UNFISHED_LOG_F = -9.0
_FIRST_DRIFT_SD = 0.05
_FEWEST_DRIFTING_YEARS = 4


def _rough_start(stock: Stock, fbar: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """log N [year, age] and log F [age], from the cohort analysis with which SAM starts."""
    design = design_of(replace(stock, config_path=None), SAMConfig(fbar=fbar))
    log_n, by_state = np.split(starting_states(stock, design), [len(stock.ages)], 1)
    # An age without F has the key −1, and so takes the value that is added at the end.
    log_f = np.append(by_state[0], _UNFISHED_LOG_F)[design.f_keys()[0]]
    return log_n, log_f


def _listed(given: Any) -> list[Any]:
    """A single year or name stands for a list of one, as `--set drifting=Trawl` gives it."""
    if given is None:
        return []
    return np.ravel(np.array(given, dtype=object)).tolist()


def _block_starts(stock: Stock, selection_blocks: Any) -> list[int]:
    """The first year of each block but the first."""
    catch_years = stock.catches[0].years
    starts = _listed(selection_blocks)
    for year in starts:
        # The first block needs no mention, and must keep a year.
        check_number("a year of selection_blocks", year, catch_years[0] + 1, catch_years[-1], whole=True)
    if starts != sorted(set(starts)):
        raise InputError(f"selection_blocks is {starts}; give each year in which the selection changes once, in order")
    return [int(year) for year in starts]


def _selections(ages: Sequence[int], years: Sequence[int], blocks: np.ndarray, start: np.ndarray) -> Parameter:
    """By block and then by age. `blocks` numbers each of the `years`, and `start` is by age."""
    count = blocks[-1] + 1
    periods = [f", {span(np.array(years)[blocks == block].tolist())}" for block in range(count)] if count > 1 else [""]
    meanings = [f"log selection, age {age}{period}" for period in periods for age in ages]
    return Parameter(np.tile(start, count).tolist(), -15, 5, meanings)


def _drifting_names(stock: Stock, drifting: Any) -> list[str]:
    """As the data spell them, and in their order."""
    given = _listed(drifting)
    if not all(isinstance(name, str) for name in given):
        raise InputError('drifting must be a list of the names of surveys, as in ["IBTS"]')
    for fleet in map(stock.fleet, given):
        if fleet.kind == "catch":
            raise InputError(f"{fleet.name} is a catch, whose F is free in every year; drifting is for the indices")
        if np.isfinite(fleet.log_values()).any(1).sum() < _FEWEST_DRIFTING_YEARS:
            raise InputError(f"{fleet.name} needs {_FEWEST_DRIFTING_YEARS} years or more to drift; remove it there")
    wanted = {stock.fleet(name).name for name in given}
    return [survey.name for survey in stock.surveys if survey.name in wanted]


def _drift_parameters(names: Sequence[str]) -> dict[str, Parameter]:
    advice = "let fewer indices drift, or hold it fixed"
    trends = [f"yearly trend in log catchability, {name}" for name in names]
    log_sds = [f"log sd of the steps in log catchability, {name}" for name in names]
    return {
        "trend": Parameter([0.0] * len(names), meanings=trends, advice=advice),
        "log_sd_q": Parameter([math.log(_FIRST_DRIFT_SD)] * len(names), meanings=log_sds, advice=advice),
    }


class Separable(Forwards, family="separable"):
    """Recruits, the first year's numbers, each year's F and the selection are parameters. Errors are lognormal.

    The last recruits, if no catch or index has seen them yet, are the geometric mean of the earlier ones.

    Args:
        flat_from: the selection is 1 from this age on; by default the last but one.
        plus_group: whether the last age holds all older ones.
        index_of: what an index without ages follows: "ssb", "tsb", "numbers" or "fishable-biomass".
        fleets: the surveys to use; by default all.
        fbar: the first and last age of Fbar.
        selection_blocks: the years in which a new selection begins.
        drifting: the surveys whose log catchability, at all ages alike, is a random walk with a trend. The walks are
            integrated out, and reported as the series "catchability NAME", which is 1 in the survey's first year.
    """

    yearly_quantities = AGE_SERIES
    blocks: Tensor
    """[year], the number of its block."""
    cell_walks: Tensor
    """[cell], the number of its survey among the drifting ones, or −1."""
    drifting_cells: Tensor
    steady_cells: Tensor

    def __init__(
        self,
        stock: Stock,
        *,
        flat_from: int | None = None,
        plus_group: bool = True,
        index_of: str = "ssb",
        fleets: Sequence[str] | None = None,
        fbar: Sequence[int] | None = None,
        selection_blocks: Sequence[int] | None = None,
        drifting: Sequence[str] | None = None,
    ) -> None:
        fbar = fbar_of(checked_stock(stock, "Separable"), fbar)
        stock = with_one_catch(chosen_surveys(stock, fleets))
        ages = stock.ages
        if flat_from is None:
            flat_from = last_but_one(ages)
        check_number("flat_from", flat_from, ages[0], ages[-1], whole=True)
        starts = _block_starts(stock, selection_blocks)
        if starts and flat_from == ages[0]:
            raise InputError("with flat_from at the first age, all blocks have the same selection; remove one setting")
        blocks = np.searchsorted(starts, stock.years, side="right")
        names = _drifting_names(stock, drifting)

        log_n, log_f = _rough_start(stock, fbar)
        young = flat_from - ages[0]  # how many ages have a selection of their own
        level = log_f[young:].max()
        first_numbers = [f"first log N, age {age}" for age in ages[1:]]
        own = {
            **yearly_parameters(stock.years, log_n[:, 0], np.full(len(log_n), level)),
            "log_selection": _selections(ages[:young], stock.years, blocks, log_f[:young] - level),
            "log_first": Parameter(log_n[0, 1:].tolist(), meanings=first_numbers),
        }
        options = {"flat_from": flat_from, "plus_group": plus_group, "index_of": index_of, "fbar": fbar}
        # A model without these keeps the structure under which its fits and studies were saved.
        if starts:
            options["selection_blocks"] = starts
        if names:
            options["drifting"] = names
            own |= _drift_parameters(names)
        walks = [f"log_catchability {name}" for name in names]
        super().__init__(stock, cells_of(stock.catches[0]), options, own, walks)

        self.block_count = len(starts) + 1
        self.register_buffer("blocks", tensor_of(blocks))
        self.centre_catchabilities(self.theta.unpack())
        if names:
            self._register_walks(names)

    def _register_walks(self, names: list[str]) -> None:
        cell_walks = self._table["fleet"].map({name: walk for walk, name in enumerate(names)}).fillna(-1).to_numpy(int)
        self.register_buffer("cell_walks", tensor_of(cell_walks))
        self.register_buffer("drifting_cells", tensor_of(np.flatnonzero(cell_walks >= 0)))
        self.register_buffer("steady_cells", tensor_of(np.flatnonzero(cell_walks < 0)))
        self.yearly_quantities = (*AGE_SERIES, *self.random_states)
        self.states = self.present_states()
        if len(names) == len(self._sources) - 1:
            self._notes.append("Every index drifts, so the recent trend of the stock rests on the catches alone.")

    def _seen_cohorts(self) -> Tensor:
        """[member, year], whether any observation is of that year's recruits or of later ones."""
        born = torch.where(self.observed.isnan(), 0, self.cell_years - self.cell_ages)
        years = torch.arange(len(self.years), device=born.device)
        last_seen = born.amax(1, keepdim=True).clamp(min=0)
        return years <= last_seen

    def log_recruits(self, theta: dict[str, Tensor]) -> Tensor:
        # A parameter without data would stay at its start, which in a peel is the full fit's estimate.
        is_seen = self._seen_cohorts()
        mean = (theta["log_recruits"] * is_seen).sum(1, keepdim=True) / is_seen.sum(1, keepdim=True)
        return torch.where(is_seen, theta["log_recruits"], mean)

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        is_seen = self._seen_cohorts().expand(len(self), -1)
        is_assumed = ~is_seen.gather(1, self.last_years()[:, None])[:, 0]
        text = "the last recruits are taken as the geometric mean of the others, and have the narrow limits of a mean"
        return [*super().diagnostics(estimates), Diagnostic(is_assumed, text)]

    def log_selection(self, theta: dict[str, Tensor]) -> Tensor:
        young = theta["log_selection"].shape[1] // self.block_count
        by_block = pad(theta["log_selection"].unflatten(1, (self.block_count, young)), (0, len(self.ages) - young))
        if self.block_count == 1:
            return by_block
        # A year without a catch keeps the selection of the year before, or a peel would know that of a later block.
        blocks = self.blocks[self.latest_fished()]
        return by_block.gather(1, blocks[..., None].expand(len(by_block), -1, len(self.ages)))

    def log_fishery(self, log_catch: Tensor) -> Tensor:
        return log_catch[:, self.cell_years[self.catch_cells], self.cell_ages[self.catch_cells]]

    def _has_begun(self) -> Tensor:
        """[member, year, walk], whether the survey has a value in that year or an earlier one."""
        cells = self.drifting_cells
        seen = (~self.observed[:, cells].isnan()).to(self.observed)
        walk_count = len(self.random_states)
        places = self.cell_years[cells] * walk_count + self.cell_walks[cells]
        counts = seen.new_zeros(len(seen), len(self.years) * walk_count).index_add(1, places, seen)
        return counts.unflatten(1, (-1, walk_count)).cumsum(1) > 0

    def process(self, theta: dict[str, Tensor]) -> Sequence[Process]:
        """A walk rests at zero until its survey begins, so `log_q` is the catchability of that year."""
        if not self.random_states:
            return []
        walks = self.latent[:, 2 * len(self.ages) :]
        is_moving = self._has_begun()[:, :-1]
        trend = torch.where(is_moving, theta["trend"][:, None], 0.0)
        log_sd = torch.where(is_moving, theta["log_sd_q"][:, None], math.log(TIE_SD))
        return [Normal(walks[1:], Term(torch.add, walks[:-1], trend), log_sd)]

    def state_terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        """N and F are only reported through their states, which are in no other term, and so integrate to 1."""
        if not self.random_states:
            return []
        first_walk = 2 * len(self.ages)
        reported = tie(self.latent[:, :first_walk], torch.cat(self.numbers(theta), 2), self.states)
        origins = tie(self.latent[0, first_walk:], 0.0, self.states)
        return [reported, origins, *self.process(theta)]

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        (every,) = super().observations(theta)
        if not self.random_states:
            return [every]
        assert isinstance(every.mean, Tensor)
        steady = self.steady_cells
        drifting = self.drifting_cells
        walks = self.latent[self.cell_years[drifting], 2 * len(self.ages) + self.cell_walks[drifting]]
        return [
            Observed(steady, every.mean[:, steady], every.log_sd[:, steady]),
            Observed(drifting, Term(torch.add, every.mean[:, drifting], walks), every.log_sd[:, drifting]),
        ]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        first_walk = 2 * len(self.ages)
        walks = {name: self.latent[:, state] for state, name in enumerate(self.random_states, first_walk)}
        return {**super().derived(theta), **walks}
