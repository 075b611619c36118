"""The true stock of each replicate, year by year, and the data that it gives."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchstock.advice.by_age.biology import caught_share, survivors_by_age
from torchstock.advice.by_age.dynamics import AgeDynamics, f_at, numbers_at, ssb_at
from torchstock.advice.by_age.sam_adapter import SAMAdapter
from torchstock.advice.by_age.stock_recruit import Pairs
from torchstock.advice.dynamics import Year
from torchstock.advice.observation_model import Observations, Reporting, observation_noise
from torchstock.advice.strategy.operating import Conditioned
from torchstock.advice.strategy.recruitment import NOISE_PER_YEAR
from torchstock.advice.streams import AdviceStream
from torchstock.advice.targets import crossing
from torchstock.engine.batched import tensor_of
from torchstock.errors import InputError
from torchstock.fitting import rng
from torchstock.models.age.equations import spawning_weight
from torchstock.studies.simulated_data import picked, places_in

_FEWEST_FISH = 1e-30  # an extinct age must still have a log


class _Selection(NamedTuple):
    """At an Fbar of 1: F [replicate, fleet, age], and SAM's log F states [replicate, state]."""

    f: Tensor
    states: Tensor


class TrueStock:
    """In a year, the catch is taken from the survivors and recruits. Then the errors in survival disturb the numbers,
    and those give the year's SSB, its surveys and the next year's survivors.

    Attributes:
        row: the position, among the real and simulated years, of the year that is to be fished next.
        model: over all those years, with each replicate's parameters and true biology.
        states: [replicate, year, state], after the errors in survival.
    """

    def __init__(self, operating: Conditioned, seed: int, replicates: Sequence[int]) -> None:
        self.operating = operating
        self.seed = seed
        self.replicates = replicates
        self.past = operating.pasts(seed, replicates)
        self.ages = len(self.past.ages)
        self.first_row = self.row = operating.longer.years.index(operating.first_year)
        coming = len(operating.longer.years) - self.first_row

        self.choices = torch.special.ndtr(self._normal(AdviceStream.RESAMPLED_YEARS, coming, 2))
        tensors = {f"population.{name}": x for name, x in operating.true_biology(self.choices[..., 0]).items()}
        self.model = operating.longer.replace(tensors | {"theta.values": self.past.theta.values})
        self.population = self.model.population
        added = len(self.model.years) - len(self.past.years)
        self.states = torch.cat([self.past.states, self.past.states[:, -1:].expand(-1, added, -1)], 1)
        self.states_when_fished = self.states.clone()

        past_ssb = ssb_at(self.past.population, self.past.states)
        self.ssb = list(past_ssb[:, : self.first_row].T)
        noise = self._normal(AdviceStream.RECRUITS, added, NOISE_PER_YEAR)
        self.recruits_of = operating.settings.recruitment(self._pairs(past_ssb), noise)
        self.recruitment_factors = operating.departures.yearly_factors("recruitment_factor", self.model.years)
        self.survival_errors = SAMAdapter(self.past).survival_errors(
            self._normal(AdviceStream.SURVIVAL, coming, self.ages - 1)
        )
        sd = operating.settings.implementation_sd
        self.implementation_errors = torch.exp(sd * self._normal(rng.Stream.IMPLEMENTATION_ERROR, coming) - sd**2 / 2)
        self.observation_noise = observation_noise(seed, replicates, len(operating.table), self.states)

    def _normal(self, purpose: IntEnum, *shape: int) -> Tensor:
        stream = [self.seed, purpose]
        return rng.draws(stream, self.replicates, lambda x: x.standard_normal(shape), self.past.states)

    def _pairs(self, ssb: Tensor) -> Pairs:
        lag = self.past.ages[0]
        years = [int(year) for year in self.past.years[lag:]]
        return Pairs(years, ssb[:, : len(years)], numbers_at(self.past.population, self.past.states)[:, lag:, 0])

    def _f_of(self, row: int) -> Tensor:
        """[replicate, fleet, age]"""
        return f_at(self.population, self.states, slice(row, row + 1))[:, 0]

    def _fbar(self, f: Tensor) -> Tensor:
        return f.sum(1)[:, self.population.fbar_ages].mean(1)

    @property
    def _f_places(self) -> slice:
        return slice(self.ages, self.ages + self.past.design.f_count)

    def _selection(self) -> _Selection:
        source = self.operating.model if self.operating.settings.selection == "estimated" else self.past
        pool = self.operating.selection_years
        count = pool.stop - pool.start
        rows = pool.start + (self.choices[:, self.row - self.first_row, 1] * count).long().clamp(max=count - 1)
        members = torch.arange(len(rows), device=rows.device)
        states = source.states.expand(len(rows), -1, -1)[members, rows]
        f = f_at(self.population, states[:, None], slice(0, 1))[:, 0]
        fbar = self._fbar(f)
        return _Selection(f / fbar[:, None, None], states[:, self._f_places] - fbar.log()[:, None])

    def _ssb(self, n: Tensor, f: Tensor) -> Tensor:
        names = ("maturity", "stock_weight", "m_before_spawning", "natural_mortality")
        weight = spawning_weight(*(getattr(self.population, name)[:, self.row] for name in names))
        return (n * weight * torch.exp(-self.population.f_before_spawning[:, self.row] * f.sum(1))).sum(1)

    def _numbers(self) -> Tensor:
        """[replicate, age] on 1 January, before the errors in survival."""
        before = self.row - 1
        last_f = self._f_of(before)
        z = last_f.sum(1) + self.population.natural_mortality[:, before]
        n = survivors_by_age(torch.exp(self.states[:, before, : self.ages] - z), self.past.plus_group)
        since_past = self.row - len(self.past.years)
        if since_past < 0:
            born = self.past.states[:, self.row, 0].exp()
        else:
            lag = self.past.ages[0]
            # Recruits of age 0 are needed before the year's F is known, so their parents meet last year's.
            parents = self.ssb[max(self.row - lag, 0)] if lag else self._ssb(n, last_f)
            born = torch.as_tensor(self.recruits_of(since_past, parents), dtype=n.dtype, device=n.device)
            if born.shape != parents.shape or not (born >= 0).all():
                raise InputError("the recruitment must give a number of 0 or more for each replicate")
        n[:, 0] = born * self.recruitment_factors[self.row]
        return n

    def fish(self, allowed: Tensor | None, lowest_f: Tensor) -> Year:
        """The next year, with this catch [replicate], or with None at the year before's Fbar."""
        step = self.row - self.first_row
        n = self._numbers()
        selection = self._selection()
        m = self.population.natural_mortality[:, self.row]
        weighted = (selection.f * self.population.catch_weight[:, :, self.row].nan_to_num()).sum(1)
        total = selection.f.sum(1)

        def catch_at(fbar: Tensor) -> Tensor:
            return (n * caught_share(fbar[:, None] * weighted, z=fbar[:, None] * total + m)).sum(1)

        if allowed is None:
            fbar = self._fbar(self._f_of(self.row - 1))
        else:
            # The first year's catch is a fact, which neither an error nor the usual cap on F changes.
            wanted = allowed * self.implementation_errors[:, step] if step else allowed
            highest = torch.full_like(wanted, self.operating.settings.highest_f if step else AgeDynamics.highest_f)
            fbar = torch.maximum(crossing(lambda x: catch_at(x) - wanted, torch.zeros_like(wanted), highest), lowest_f)

        row = self.states[:, self.row]
        row[:, : self.ages] = n.clamp(min=_FEWEST_FISH).log()
        row[:, self._f_places] = selection.states + fbar.log()[:, None]
        self.states_when_fished[:, self.row] = row
        if self.operating.settings.survival_error:
            row[:, 1 : self.ages] += self.survival_errors[:, step]
        self.ssb.append(self._ssb(row[:, : self.ages].exp(), fbar[:, None, None] * selection.f))
        self.row += 1
        return Year(self.ssb[-1], fbar, catch_at(fbar), n[:, 0])

    def _drawn(self, noise: Tensor) -> Tensor:
        """[replicate, cell], by SAM's own observation model at each replicate's parameters."""
        is_catch = tensor_of(self.operating.table["kind"] == "catch")
        catches = self.model.replace({"states": self.states_when_fished}).simulated(None, noise).observed
        indices = self.model.replace({"states": self.states}).simulated(None, noise).observed
        return torch.where(is_catch, catches, indices)

    def observations(self) -> Observations:
        """The real ones, and those simulated so far. Later years' cells hold no meaningful values."""
        real = self.operating.model
        table = self.operating.table
        noise = self.observation_noise
        reporting = Reporting(self.operating.departures, real, self.seed, self.replicates)
        observed = reporting.reported(table, self._drawn(noise), lambda: self._drawn(torch.zeros_like(noise)))
        places = places_in(real.observation_table(), table)
        return Observations(table, torch.where(tensor_of(places) >= 0, picked(real.observed, places), observed))
