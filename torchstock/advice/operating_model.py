"""From a fit to its dynamics: draws of what it knows only roughly, and the assumptions about the future."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.advice import recruits
from torchstock.advice.dynamics import (
    AgeDynamics,
    Biology,
    BiomassDynamics,
    Dynamics,
    numbers_and_f,
    survival_errors,
    wandering_states,
)
from torchstock.advice.identified import checked
from torchstock.checks import check_choice, check_number
from torchstock.engine.autodiff.terms import evaluate
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.devices import CPU
from torchstock.fitting.fit import on_device
from torchstock.fitting.result import Fit
from torchstock.models.age.population import Population
from torchstock.models.age.recruitment import CURVES
from torchstock.models.biomass.base import BiomassModel
from torchstock.models.sam.model import SAM

MAX_YEARS, MAX_REPLICATES = 1000, 100_000
MAX_CELLS = 5 * 10**7
"""Of replicates × years × options × ages."""


def age_structure(model: Any) -> Population:
    return model.age_structure()


def has_ages(model: Any) -> bool:
    return hasattr(model, "age_structure")


@dataclass
class OperatingModel:
    """Replicate i depends on the seed and i alone. Without replicates there is one draw, at the estimates.

    Attributes:
        recruitment: one of `recruits.CHOICES`; by default the model's own curve, or else a hockey stick.
        recruitment_years, biology_years, selection_years: how many of the last ones are resampled or averaged.
        long_term: biology and selection are means up to the last catch. Otherwise the model's last year goes on.
    """

    fit: Fit
    recruitment: str | None = None
    recruitment_years: Any = None
    biology_years: Any = None
    selection_years: Any = None
    long_term: bool = False
    usual_biology_years: int = 5

    def __post_init__(self) -> None:
        if not isinstance(self.fit, Fit):
            raise InputError("advice takes a fit, as from torchstock.fit(model)")
        self.fit = on_device(self.fit, CPU)
        self.model: Any = self.fit.internal.single("advice").model.replace({})
        if not has_ages(self.model) and not isinstance(self.model, BiomassModel):
            raise InputError(f"this advice needs one stock by age, or a biomass model, not {self.model.family}")
        if getattr(self.model, "buried_mortality", 1) != 1:
            raise InputError("advice does not support buried_mortality, which changes M; fit with it at 1")
        if self.recruitment_years is not None and self.recruitment != "recent":
            raise InputError('recruitment_years is for the recruitment "recent" of a model by age; remove it')
        usual = {"recruitment_years": 10, "biology_years": self.usual_biology_years, "selection_years": 1}
        for name, default in usual.items():
            if getattr(self, name) is None:
                setattr(self, name, default)
            elif not has_ages(self.model):
                raise InputError(f"{name} is not supported by a biomass model; remove it")
            else:
                check_number(name, getattr(self, name), 1, len(self.model.years), whole=True)
        if has_ages(self.model):
            own = isinstance(self.model, SAM) and self.model.design.recruitment in CURVES
            self.recruitment = self.recruitment or ("model" if own else "hockey-stick")
            check_choice("recruitment", self.recruitment, [x for x in recruits.CHOICES if own or x != "model"])
            self.population = age_structure(self.model)
            if self.population.fields:
                warn("the future biology is the mean of the fitted fields' last years; SAM would carry the fields on")
            table, years = self.model.observation_table(), self.model.years
            caught = table["year"][(table["kind"] == "catch") & np.isfinite(self.model.observed[0].numpy())]
            self.end = years.index(int(caught.max())) + 1 if self.long_term and len(caught) else len(years)
            if np.isfinite(horizon := self.model.horizon.item()) and horizon < years[-1]:
                raise InputError("this fit is a peel, which ends early; give advice from a fit to the shorter data")
        elif self.recruitment is not None:
            raise InputError("recruitment is not supported by a biomass model; remove it")

    def check_size(self, years: int, replicates: int, options: int = 1) -> None:
        check_number("years", years, 1, MAX_YEARS, whole=True)
        check_number("replicates", replicates, 0, MAX_REPLICATES, whole=True)
        if years * replicates * options * len(getattr(self.model, "ages", [0])) > MAX_CELLS:
            raise InputError(f"that is over the limit of {MAX_CELLS:,} cells; ask for fewer years or replicates")

    @cached_property
    def uncertain(self) -> tuple[list[Any], Tensor]:
        """The names of what is drawn, and the symmetric root of their covariance."""
        model, names = self.model, list[Any]()
        if has_ages(model):
            first = model.years[max(self.end - self.selection_years, 0)]
            names += [x for x in model.theta.names if x.startswith("rec_pars") and self.recruitment == "model"]
            names += [(name, time) for time in model.times if time >= first for name in model.state_names()]
        else:
            names += [
                *model.theta.names,
                ("biomass", model.first_forecast_year()),
                ("f", model.last_f_year()),
            ]
        if not model.has_likelihood:
            warn(f"{model.family} has no standard errors, so the limits leave out the error of the assessment")
            return names, torch.zeros(len(names), len(names), dtype=torch.float64)
        values, vectors = torch.linalg.eigh(self._covariance(names))
        return names, (vectors * values.clamp(min=0).sqrt()) @ vectors.T

    def _covariance(self, names: list[Any]) -> Tensor:
        estimates = checked(self.fit).internal.single("advice").estimates
        table = self.fit.covariance(*names)
        if not has_ages(self.model) and self.model.last_estimates(estimates)[0, 1] == -torch.inf:
            # After a catch of zero the last F is exactly zero, and its log has no variance to give.
            table.iloc[-1, :] = 0.0
            table.iloc[:, -1] = 0.0
        unknown = table.index[~np.isfinite(table).all()]
        if len(unknown):
            problem = f"the covariance of {unknown[0]} cannot be computed, so the advice would have no limits"
            raise InputError(f"{problem}; fix the parameters that are at a limit, or simplify the model")
        return torch.tensor(table.to_numpy())

    def _normal(self, seed: int, part: rng.Stream, replicates: Sequence[int], *shape: int) -> Tensor:
        return rng.draws([seed, part], replicates, lambda stream: stream.standard_normal(shape), self.model.states)

    def _errors(self, seed: int, replicates: Sequence[int] | None) -> Tensor:
        if replicates is None:
            return self.model.states.new_zeros(1, 0)
        names, root = self.uncertain
        return self._normal(seed, rng.Stream.ESTIMATION_ERROR, replicates, len(names)) @ root

    @torch.no_grad()
    def dynamics(
        self, years: int, seed: int = 0, replicates: Sequence[int] | None = None, wandering: bool = False
    ) -> Dynamics:
        """For so many years and one more. With `wandering`, SAM's F takes its random steps."""
        model, errors = self.model, self._errors(seed, replicates)
        if not has_ages(model):
            found = self.fit.internal.batches[0].estimates
            centre, size = torch.cat([found.values, model.last_estimates(found)], 1).cpu(), len(model.theta.names)
            drawn = centre if replicates is None else centre + errors
            many = model.replace(
                {
                    "theta.values": torch.where(
                        model.theta.free(),
                        drawn[:, :size].clamp(model.theta.lower, model.theta.upper),
                        centre[:, :size],
                    )
                }
            )
            shocks = None if replicates is None else self._normal(seed, rng.Stream.PROCESS_NOISE, replicates, years + 2)
            return BiomassDynamics(many, drawn[:, size], drawn[:, size + 1], shocks)

        count = 0 if replicates is None else sum(isinstance(name, str) for name in self.uncertain[0])
        states = model.states.repeat(len(errors), 1, 1)
        states.flatten(1)[:, states[0].numel() - errors[:, count:].shape[1] :] += errors[:, count:]
        averaged = slice(max(self.end - self.biology_years, 0), self.end)
        biology = Biology.of(self.population, averaged, years + 2, not self.long_term)
        found_dynamics = AgeDynamics(model, states, biology, self._recruits(errors[:, :count], seed, replicates))
        if self.long_term:
            f = numbers_and_f(self.population, states, slice(max(self.end - self.selection_years, 0), self.end))[1]
            found_dynamics.pattern = f.mean(1, keepdim=True)
        if replicates is not None:
            found_dynamics.noise = survival_errors(
                model, self._normal(seed, rng.Stream.PROCESS_NOISE, replicates, years + 2, len(model.ages))
            )
        found_dynamics.f_states = states[:, -1:]
        if replicates is not None and wandering and isinstance(model, SAM):
            path = wandering_states(
                model, states[:, -1], self._normal(seed, rng.Stream.STEPS_OF_F, replicates, years + 1, states.shape[2])
            )
            patterns = [numbers_and_f(self.population, row[:, None], slice(0, 1))[1] for row in path.unbind(1)]
            found_dynamics.pattern, found_dynamics.f_states = torch.cat(patterns, 1), path
        return found_dynamics

    def _recruits(self, errors: Tensor, seed: int, replicates: Sequence[int] | None) -> recruits.Recruits:
        model = self.model
        born = numbers_and_f(self.population, model.states)[0][:, :, 0]
        if self.recruitment == "recent":
            return recruits.Resampled(born[:, -self.recruitment_years :])
        if self.recruitment == "model":
            theta = model.theta.unpack()
            drawn = theta["rec_pars"] if replicates is None else theta["rec_pars"] + errors
            sd = theta["logSdLogN"][:, model.numbers.sd_keys[0]].exp()
            return recruits.OnCurve(model.design.recruitment, drawn.unbind(1), sd, model.numbers.shifts[0])
        lag, log_ssb = model.ages[0], evaluate(self.population.log_ssb(), model.states)[0, :, 0]
        count = len(log_ssb) - lag
        counts = born.new_ones(1, max(count, 0))
        if replicates is not None and count > 0:
            counts = rng.draws(
                [seed, rng.Stream.RECRUITMENT_PAIRS],
                replicates,
                lambda x: 1.0 * x.multinomial(count, np.full(count, 1 / count)),
                born,
            )
        return recruits.fitted_curve(str(self.recruitment), log_ssb[: max(count, 0)], born[0, lag:].log(), counts)
