"""Draws of a model by age, with the recruitment, biology and selection that are assumed for its future."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchstock.advice.assumptions import Assumptions, Purpose
from torchstock.advice.by_age import per_recruit, recruits
from torchstock.advice.by_age.adapter import AgeAdapter
from torchstock.advice.by_age.biology import Biology
from torchstock.advice.by_age.dynamics import AgeDynamics, f_at, numbers_at, ssb_at
from torchstock.advice.dynamics import Dynamics
from torchstock.advice.operating_model import Equilibria, OperatingModel, Uncertain
from torchstock.advice.years import last_positions, positions, span_text
from torchstock.checks import check_choice, check_flags, check_number
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.result import Fit

_USUAL_BIOLOGY_YEARS = {Purpose.FORECAST: 5, Purpose.CLOSED_LOOP: 3, Purpose.LONG_TERM: 10}
_USUAL_RECRUITMENT_YEARS = 10
_FEWEST_CHOSEN_PAIRS = 5


class AgeOperatingModel(OperatingModel):
    """In the long term, biology and selection are means up to the last catch. Otherwise the base year goes on.

    Attributes:
        base: the position of the year in which the dynamics start.
        recruitment_years, biology_years, selection_years: the positions of those that are resampled or averaged.
        fixed_selection: [age], with an Fbar of 1, if a forecast is not to keep the base year's.
    """

    adapter: AgeAdapter
    recruitment: str

    def __init__(self, fit: Fit, adapter: AgeAdapter, assumptions: Assumptions) -> None:
        super().__init__(fit, adapter)
        adapter.check_is_whole()
        self.assumptions = assumptions
        self.population = adapter.population()
        self.is_long_term = assumptions.purpose is Purpose.LONG_TERM
        self.is_forecast = assumptions.purpose is Purpose.FORECAST
        check_flags(**{name: getattr(assumptions, name) or False for name in ("f_noise", "biology_models")})

        years = self.model.years
        end = years.index(adapter.last_catch_year()) + 1 if self.is_long_term else len(years)
        self.base = self._base()
        self.recruitment = self._recruitment_name()
        self.recruitment_years = self._recruitment_years()
        self.biology_years = self._chosen("biology_years", _USUAL_BIOLOGY_YEARS[assumptions.purpose], end)
        self.selection_years = self._chosen("selection_years", 1, end)
        self.fixed_selection = None if self.is_long_term else self._fixed_selection()
        self.uses_fields = self.is_forecast and bool(self.population.fields) and assumptions.biology_models is not False
        self.f_wanders = self.is_forecast and self.fixed_selection is None and assumptions.f_noise is not False
        self._check_biology()

    def _chosen(self, name: str, usual: int, end: int) -> slice:
        choice = getattr(self.assumptions, name)
        return last_positions(usual, end) if choice is None else positions(name, choice, self.model.years, end)

    def _base(self) -> int:
        years = self.model.years
        if self.assumptions.base_year is None:
            return len(years) - 1
        check_choice("base_year", self.assumptions.base_year, years[-2:])
        return years.index(self.assumptions.base_year)

    def _recruitment_name(self) -> str:
        has_curve = self.adapter.curve_name() is not None
        usual = "recent" if self.is_forecast else "model" if has_curve else "hockey-stick"
        name = self.assumptions.recruitment or usual
        check_choice("recruitment", name, [each for each in recruits.CHOICES if has_curve or each != "model"])
        return name

    def _recruitment_years(self) -> slice:
        """They are the years of the recruits, not of their parents."""
        count = len(self.model.years)
        is_chosen = self.assumptions.recruitment_years is not None
        if self.recruitment == "recent":
            return self._chosen("recruitment_years", _USUAL_RECRUITMENT_YEARS, count)
        if self.recruitment == "model" and is_chosen:
            problem = "the model's own curve was fitted to all years, so recruitment_years cannot apply"
            raise InputError(f"{problem}; remove it, or choose another recruitment")
        chosen = self._chosen("recruitment_years", count, count)
        with_parents = slice(min(max(chosen.start, self.model.ages[0]), chosen.stop), chosen.stop)
        if is_chosen and with_parents.stop - with_parents.start < _FEWEST_CHOSEN_PAIRS:
            problem = f"recruitment_years leaves under {_FEWEST_CHOSEN_PAIRS} years for the curve"
            raise InputError(f"{problem}; widen it, or remove it")
        return with_parents

    def _fixed_selection(self) -> Tensor | None:
        given = self.assumptions
        if given.selection is None and given.selection_years is None:
            return None
        if given.selection is not None and given.selection_years is not None:
            raise InputError("selection and selection_years both set the selection; remove one")
        if given.f_noise:
            raise InputError("F takes no random steps under a fixed selection; remove f_noise")
        f = f_at(self.population, self.model.states, self.selection_years)[0].mean(0)
        if len(f) > 1:
            raise InputError("a fixed selection is not supported with several catch fleets; remove it")
        selection = f[0] if given.selection is None else self._custom_selection(given.selection, f[0] > 0)
        return selection / selection[self.population.fbar_ages].mean()

    def _custom_selection(self, given: Sequence[float], is_fished: Tensor) -> Tensor:
        ages = self.model.ages
        if np.ndim(given) != 1 or len(given) != len(ages):
            raise InputError(f"selection needs a value for each of the {len(ages)} ages, {ages[0]} to {ages[-1]}")
        for value in given:
            check_number("selection", value, 0)
        selection = self.model.states.new_tensor(list(given))
        if not selection[self.population.fbar_ages].any():
            raise InputError("selection is zero at all the ages of Fbar; give one of them a value")
        shared = self.adapter.shared_among_ages(selection)
        if ((shared == 0) & (selection > 0) & ~is_fished).any():
            raise InputError("selection is above zero at an age for which the model has no F; make it 0 there")
        if not shared.allclose(selection):
            warn("selection differs between ages that share an F; as in SAM, the catch takes their mean")
        return selection

    def _check_biology(self) -> None:
        if self.assumptions.biology_models and not self.population.fields:
            raise InputError("this fit has no models of biology; remove biology_models")
        if self.population.fields and not self.is_forecast:
            warn("the future biology is the mean of the fitted fields' last years; only a forecast carries them on")
        is_modelled = self.uses_fields and ("catch_weight", 0) in self.population.fields
        if self.population.catch_weight[:, :, self.biology_years].isnan().all() and not is_modelled:
            chosen = span_text(self.model.years, self.biology_years)
            warn(f"there are no catch weights for {chosen}, so those of all years are averaged; widen biology_years")

    def uncertain(self) -> Uncertain:
        parameters = self.adapter.curve_parameters() if self.recruitment == "model" else []
        first_year = self.model.years[self.selection_years.start if self.is_long_term else self.base]
        times = [time for time in self.model.times if time >= first_year]
        return Uncertain(parameters, [(name, time) for time in times for name in self.model.state_names()])

    def _drawn_states(self, errors: Tensor) -> Tensor:
        """[draw, time, state], with `errors` [draw, time × state] in the last times."""
        states = self.model.states.repeat(len(errors), 1, 1)
        if errors.numel():
            by_time = errors.unflatten(1, (-1, states.shape[2]))
            states[:, -by_time.shape[1] :] += by_time
        return states

    def _biology(self, count: int, seed: int, replicates: Sequence[int] | None) -> Biology:
        population = self.adapter.raw_population() if self.is_forecast else self.population
        own_years = 0 if self.is_long_term else len(self.model.years) - self.base
        fields = self.adapter.coming_fields(self.base, count, seed, replicates) if self.uses_fields else None
        return Biology.of(population, self.biology_years, count, own_years, fields)

    def _recruits(self, curve_errors: Tensor, seed: int, replicates: Sequence[int] | None) -> recruits.Recruits:
        if self.recruitment == "model":
            return self.adapter.curve(curve_errors)
        chosen = self.recruitment_years
        born = numbers_at(self.population, self.model.states)[:, chosen, 0]
        if self.recruitment == "recent":
            return recruits.Resampled(born)

        lag = self.model.ages[0]
        pairs = born.shape[1]
        parents = ssb_at(self.population, self.model.states)[0, chosen.start - lag :][:pairs]

        def resampled(stream: np.random.Generator) -> np.ndarray:
            return stream.multinomial(pairs, np.full(pairs, 1 / pairs)).astype(float)

        counts = torch.ones_like(born)
        if replicates is not None and pairs:
            counts = rng.draws([seed, rng.Stream.RECRUITMENT_PAIRS], replicates, resampled, born)
        return recruits.fitted_curve(self.recruitment, parents.log(), born[0].log(), counts)

    def _fix_selection(self, dynamics: AgeDynamics, selection: Tensor, years: int) -> None:
        """As SAM does it: the base year's catch keeps its own selection, and each later F starts from the last Fbar."""
        shared = self.adapter.shared_among_ages(selection)
        patterns = [dynamics.pattern[:, 0]]
        for _ in range(years):
            patterns.append(dynamics.fbar(patterns[-1])[:, None, None] * shared)
        dynamics.pattern = torch.stack(patterns, 1)
        dynamics.survival_selection = selection

    @torch.no_grad()
    def dynamics(self, years: int, seed: int = 0, replicates: Sequence[int] | None = None) -> AgeDynamics:
        errors = self.estimation_errors(seed, replicates)
        states = self._drawn_states(errors.states)
        biology = self._biology(years + 2, seed, replicates)
        dynamics = AgeDynamics(
            self.model, states, biology, self._recruits(errors.parameters, seed, replicates), self.base
        )
        if self.is_long_term:
            dynamics.pattern = f_at(self.population, states, self.selection_years).mean(1, keepdim=True)
        if self.fixed_selection is not None:
            self._fix_selection(dynamics, self.fixed_selection, years)
        if replicates is None:
            return dynamics

        noise = self.normal(seed, rng.Stream.PROCESS_NOISE, replicates, years + 2, len(self.model.ages))
        dynamics.noise = torch.cat([noise[..., :1], self.adapter.survival_errors(noise[..., 1:])], 2)
        if self.f_wanders:
            steps = self.normal(seed, rng.Stream.STEPS_OF_F, replicates, years + 1, states.shape[2])
            wandering = self.adapter.wandering_f(dynamics.f_states[:, 0], steps)
            dynamics.pattern = dynamics.pattern if wandering is None else wandering
        return dynamics

    def equilibria(self, drawn: Dynamics, spr: Sequence[float] | None) -> Equilibria:
        assert isinstance(drawn, AgeDynamics)
        return per_recruit.equilibria(self.dynamics(1), drawn, (35,) if spr is None else spr)

    def productivity(self) -> str:
        if self.recruitment == "model":
            return f"the model's own {self.adapter.curve_name()}"
        years = span_text(self.model.years, self.recruitment_years)
        return f"resampled from {years}" if self.recruitment == "recent" else f"{self.recruitment} fitted to {years}"

    def stated(self) -> dict[str, str]:
        years = self.model.years
        biology = f"the mean of {span_text(years, self.biology_years)}"
        if self.assumptions.selection is not None:
            selection = "as given"
        elif self.is_long_term or self.fixed_selection is not None:
            selection = f"the mean F of {span_text(years, self.selection_years)}"
        else:
            selection = f"that of {years[self.base]}"
        return {
            "recruitment": self.productivity(),
            "biology": f"the fitted fields carried on; otherwise {biology}" if self.uses_fields else biology,
            "selection": selection,
        }
