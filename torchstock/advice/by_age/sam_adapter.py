"""What SAM adds to a model by age: process errors, a curve of its own, models of biology and simulated data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchstock.advice.by_age.adapter import AgeAdapter
from torchstock.advice.by_age.biology import FieldTables
from torchstock.advice.by_age.dynamics import f_at
from torchstock.advice.by_age.fields import carried_on
from torchstock.advice.by_age.observation_model import SAMObservationModel
from torchstock.advice.by_age.recruits import OnCurve
from torchstock.advice.by_age.state_covariance import state_covariance
from torchstock.data.stock import Stock
from torchstock.engine.optimise.estimation import pieces
from torchstock.errors import InputError
from torchstock.fitting.model import Model
from torchstock.models.age.population import Population
from torchstock.models.age.recruitment import CURVES
from torchstock.models.sam.dynamics import Fishing
from torchstock.models.sam.model import SAM
from torchstock.studies.departures import Departures

_FACTORED_AT_ONCE = 256


class SAMAdapter(AgeAdapter):
    model: SAM

    def raw_population(self) -> Population:
        return self.model.population

    def check_gives_data(self) -> None:
        if self.model.population.fields:
            raise InputError("a closed loop with refits does not support SAM's models of biology; fit without them")

    def observation_model(
        self, years: int, seed: int, replicates: Sequence[int], departures: Departures
    ) -> SAMObservationModel:
        return SAMObservationModel(self.model, years, seed, replicates, departures)

    def refitted_to(self, data: Stock) -> SAM:
        return SAM(data, replace(self.model.config, parameters={}))

    def states_from(self, earlier: Model) -> Tensor | None:
        added = len(self.model.times) - len(earlier.times)
        if added < 0:
            return None
        return torch.cat([earlier.states, earlier.states[:, -1:].expand(-1, added, -1)], 1)

    def process_sd(self) -> Tensor:
        """Of log N, [member, age]."""
        return self.model.theta.unpack()["logSdLogN"][:, self.model.numbers.sd_keys].exp()

    def curve_name(self) -> str | None:
        name = self.model.design.recruitment
        return name if name in CURVES else None

    def curve_parameters(self) -> list[str]:
        return [name for name in self.model.theta.names if name.startswith("rec_pars")]

    def curve(self, errors: Tensor) -> OnCurve:
        parameters = self.model.theta.unpack()["rec_pars"] + errors
        shift, _ = self.model.numbers.shifts
        return OnCurve(self.model.design.recruitment, parameters.unbind(1), self.process_sd()[:, 0], shift)

    def survival_errors(self, noise: Tensor) -> Tensor:
        sd = self.survival_sd()[:, None]
        _, shift = self.model.numbers.shifts
        return (noise + shift * sd) * sd

    def survival_sd(self) -> Tensor:
        return self.process_sd()[:, 1:]

    def last_state_root(self, fbar_ages: list[int]) -> Tensor:
        roots = []
        for members in pieces(self.model, _FACTORED_AT_ONCE):
            part = self.model.take(members)
            population = part.population
            f = f_at(population, part.states, slice(-1, None))[:, 0, :, fbar_ages].flatten(1)
            # log Fbar moves with each log F by that one's share of it.
            of_fbar = (population.log_f[:, -1, fbar_ages].flatten(), f / f.sum(1, keepdim=True))
            of_numbers = [(place[None], torch.ones_like(f[:, :1])) for place in population.log_n[-1]]
            root, failure = torch.linalg.cholesky_ex(state_covariance(part, [*of_numbers, of_fbar]))
            roots.append(root.masked_fill(failure[:, None, None] != 0, torch.nan))
        return torch.cat(roots)

    def wandering_f(self, first: Tensor, noise: Tensor) -> Tensor:
        theta = self.model.theta.unpack()
        path = [first]
        for own_noise in noise[:, 1:].unbind(1):
            # The density of the model's first step serves for every step, on a pair of years.
            pair = torch.stack([path[-1], path[-1]], 1)
            for fishing in self.model.parts_of(Fishing):
                places = fishing.index[0]
                step = fishing.density(theta).at(0)
                pair[:, 1, places] = step.draw(pair, own_noise[:, None, places])[:, 0]
            path.append(pair[:, 1])
        population = self.population()
        return torch.cat([f_at(population, states[:, None], slice(0, 1)) for states in path], 1)

    def shared_among_ages(self, selection: Tensor) -> Tensor:
        """Ages with one F state get their mean."""
        population = self.model.population
        state_of_age = population.log_f[0, 0]
        is_fished = population.fished[0, 0]
        shares = (state_of_age[:, None] == state_of_age) * is_fished
        return is_fished * (shares @ selection) / shares.sum(1).clamp(min=1)

    def coming_fields(self, base: int, count: int, seed: int, replicates: Sequence[int] | None) -> FieldTables:
        return carried_on(self.model, base, count, seed, replicates)
