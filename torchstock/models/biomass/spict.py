"""The continuous-time model by the Laplace approximation, with the parameters and priors of SPiCT."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchstock.data.catches import CATCH, EFFORT, Catches
from torchstock.data.r.spict import read_spict_input
from torchstock.data.settings import Origin
from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.engine.autodiff.terms import Expression, Term, evaluate
from torchstock.engine.capabilities import HasOwnCoordinates
from torchstock.files import PathLike
from torchstock.fitting.capabilities import HasOneStepRules, HasOtherStarts, HasPeelRules, HasQualifiedObjective
from torchstock.fitting.model import Observed
from torchstock.fitting.timed import HasShortSteps, ShortSteps
from torchstock.models.biomass import spict_priors, spict_results
from torchstock.models.biomass.base import blank_data, check_data, notes_on, observation_list
from torchstock.models.biomass.continuous import Continuous, drift
from torchstock.models.biomass.curves import ProductionCurve
from torchstock.models.biomass.euler_grid import EulerGrid, Points
from torchstock.models.biomass.productivity import GROWTH_STATE, ConstantGrowth, Regimes, VaryingGrowth
from torchstock.models.biomass.robust import Mixture
from torchstock.models.biomass.seasons import Seasons
from torchstock.models.biomass.spict_observations import ObservationGroups
from torchstock.models.biomass.spict_priors import Prior
from torchstock.models.biomass.spict_settings import SPiCTSettings
from torchstock.models.biomass.spict_starts import hard_fished_starts, starting_point
from torchstock.models.settings import apply_settings

_BEFORE = slice(None, -1)
_AFTER = slice(1, None)
_FIRST = slice(0, 1)
_CREEP = 1e-8  # of log F in a step. SPiCT has it as a guard, and it shows in the fifth decimal of the objective
_DEVIATION = "growth_deviation"
# Nothing reads these any longer. A stored study knows its model by all its tensors, so it would not resume without.
_RETIRED = {"log_f_factor": np.array(0.0), "log_interim_catch": np.array(np.nan)}


def _next_log_b(log_b: Tensor, f: Tensor, curve: ProductionCurve, variance: Tensor, step: float) -> Tensor:
    return log_b + step * drift(log_b, f, curve, variance)


class SPiCT(
    Continuous,
    HasOneStepRules,
    HasPeelRules,
    HasQualifiedObjective,
    HasOwnCoordinates,
    HasShortSteps,
    HasOtherStarts,
    family="spict",
):
    """A Pella-Tomlinson model in continuous time, with a random walk in F and error in the catches.

    Args:
        n: hold the shape at this value; 2 is Schaefer's curve.
        alpha, beta: hold sdi / sdb and sdc / sdf at exactly these values.
        priors: [mean, sd] on the log scale under SPiCT's names, or False to switch a default one off. Those on logq
            and logsdi may be a table by index, and those on logB, logF, logBBmsy and logFFmsy add a time.
        stabilise: add SPiCT's wide priors on the first states, and in place of defaults that are switched off.
        steps: of the Euler grid, in a year.
        seasons: of the spline in F: 1, 2 or 4. By default 4 if any catch covers a quarter or less, and otherwise 1.
        robust: the series whose errors have heavy tails: "catch", "effort" or the names of indices.
        spinup_steps: grid steps before the data. The priors on the first states move to their start.
        regime_starts: the times at which m takes a new value.
        time_varying_growth: let m wander about its mean.
        reference_points: "stochastic" or "deterministic", for all ratios and advice.
        start: the time at which the grid starts, before any spin-up. By default that of the first observation.
    """

    largest_scale = 1.0
    retro_series = ("mean_b_over_bmsy", "mean_f_over_fmsy")
    yearly_quantities = spict_results.SERIES
    grid: EulerGrid
    growth: ConstantGrowth
    seasons: Seasons
    observers: ObservationGroups

    def __init__(
        self,
        data: Catches,
        *,
        n: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        priors: Mapping[str, Any] | None = None,
        stabilise: bool = True,
        steps: int = 16,
        seasons: int | None = None,
        robust: str | Sequence[str] = (),
        spinup_steps: int = 0,
        regime_starts: Sequence[float] = (),
        time_varying_growth: bool = False,
        reference_points: str = "stochastic",
        start: float | None = None,
    ) -> None:
        check_data(data, "SPiCT")
        settings = SPiCTSettings(
            *(n, alpha, beta, priors, stabilise, steps, seasons, robust),
            *(spinup_steps, regime_starts, time_varying_growth, reference_points, start),
        )
        notes = notes_on(data, with_catches=True)
        data = settings.settle(data)
        grid = EulerGrid(data, settings.steps, settings.first_time)
        growth = _growth_of(settings, grid)
        pattern = Seasons(settings.seasons, grid)
        parameters, states = starting_point(data, settings, grid, growth)
        table = observation_list(data, with_catches=True)
        years = range(math.ceil(settings.start), grid.management_year + 2)
        super().__init__(
            data, table, settings.saved(data), parameters | pattern.declared(), states.numpy(), years, _RETIRED
        )
        self._notes = notes + settings.notes
        self._register_catches(table)
        self.settings = settings
        self.priors = settings.active_priors(data)
        self.alpha = alpha
        self.beta = beta
        self.grid = grid
        self.growth = growth
        self.seasons = pattern
        self.observers = ObservationGroups(data, table, grid, settings.robust)
        self.times = grid.times.tolist()
        self.euler_step = self.time_step = 1 / settings.steps
        last_moments = np.maximum(table["year"], table["year"] + self.observation_lengths() - self.euler_step)
        self.last_point = max(grid.at_or_before(last_moments.max()), int(grid.catch.observed_ends[-1]))
        # The one-step residuals are conditional on the first year of the grid, which may be all spin-up.
        self.settling_years = grid.times[0] + 1 - data.start - 1e-9  # type: ignore[misc]
        if type(growth) is not ConstantGrowth:
            self.yearly_quantities = (*spict_results.SERIES, *spict_results.GROWTH_SERIES)  # type: ignore[assignment]
        if n is not None:
            self.theta.fix("logn")

    @classmethod
    def from_r(cls, path: PathLike, stock: str | None = None, **settings: Any) -> Self:
        """From SPiCT's `inp` list, or a fit that holds one, in an .rds or .RData file.

        Args:
            stock: the name of the object, if the file has several.
            settings: in place of the list's own. Priors are replaced one by one.
        """
        found = read_spict_input(path, stock)
        model = cls(found.data, **found.settings_with(settings))
        parameters = {name.partition("[")[0] for name in model.theta.names}
        apply_settings(model.theta, found.held(parameters, settings), Origin())
        return model

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        """A fit that names no start and no seasons began on 1 January and had none, whatever its data."""
        config = {"start": blank_data(structure).start, "seasons": 1, **structure["config"]}
        model = super().restore(structure | {"config": config}, tensors)
        if "start" in structure["config"]:
            model._structure = structure  # blank data do not show that the first values were missing
        return model

    def rebuilt(self, data: Catches) -> Self:
        """A model of longer data, with the same settings, grid and seasons."""
        return type(self)(
            data, **self._structure["config"] | {"start": self.settings.start, "seasons": self.seasons.count}
        )

    def other_starts(self) -> list[Self]:
        return [self.replace(start) for start in hard_fished_starts(self.theta, self.grid, self.member_states())]

    def curve(self, theta: dict[str, Tensor]) -> ProductionCurve:
        return self.growth.curve(theta)

    def reference_variance(self, theta: dict[str, Tensor]) -> Tensor | None:
        """That of the process, if the reference points allow for it."""
        return torch.exp(2 * theta["logsdb"]) if self.settings.reference_points == "stochastic" else None

    def points_at(self, theta: dict[str, Tensor], at: Points) -> dict[str, Expression]:
        return self.growth.points_at(theta, self.reference_variance(theta), self.latent, at)

    def _log_walk(self, theta: dict[str, Tensor], at: Points) -> Term:
        """The random walk f, which is log F less the seasonal spline."""
        log_f = self.grid.log_f(self.latent, at)
        if self.seasons.count == 1:
            return log_f
        return Term(torch.sub, log_f, self.seasons.log_factors(theta)[:, self.grid.phases[at]])

    def process(self, theta: dict[str, Tensor]) -> Sequence[Normal]:
        latent = self.latent
        grid = self.grid
        log_root_step = math.log(self.euler_step) / 2
        variance = torch.exp(2 * theta["logsdb"])
        curve = self.curve(theta)._replace(log_r=self.growth.log_r(theta, latent, _BEFORE))  # type: ignore[arg-type]
        log_b = Term(
            _next_log_b, grid.log_b(latent, _BEFORE), grid.f(latent, _BEFORE), curve, variance, self.euler_step
        )
        log_f = Term(torch.add, self._log_walk(theta, _BEFORE), _CREEP)
        return [
            Normal(grid.log_b(latent, _AFTER), log_b, theta["logsdb"] + log_root_step),
            Normal(self._log_walk(theta, _AFTER), log_f, theta["logsdf"] + log_root_step),
            *self.growth.process(theta, latent),
        ]

    def _log_sds(self, theta: dict[str, Tensor]) -> dict[str, Tensor]:
        """Of each kind of observation, [member, series], before any factor."""
        log_sds = {CATCH: self.log_sd_catch(theta)[:, None], "index": self.log_sd_index(theta)}
        if self.grid.effort is not None:
            log_sds[EFFORT] = theta["logsde"][:, None]
        return log_sds

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        return self.observers.observed(theta, self._log_sds(theta), self.grid, self.latent)

    def log_first_depletion(self, theta: dict[str, Tensor]) -> Term:
        return Term(torch.sub, self.grid.log_b(self.latent, _FIRST), theta["logK"])

    def _subject(self, prior: Prior, theta: dict[str, Tensor]) -> Any:
        """The quantity that a normal prior is on."""
        if prior.time is not None:
            point = int(self.grid.nearest(prior.time))
            at = slice(point, point + 1)
            is_of_b = prior.name.startswith("logB")
            value = self.grid.log_b(self.latent, at) if is_of_b else self._log_walk(theta, at)
            if not prior.name.endswith("msy"):
                return value
            return Term(torch.sub, value, self.points_at(theta, at)["log_bmsy" if is_of_b else "log_fmsy"])
        subjects = {
            "logsdi": lambda: self.log_sd_index(theta),
            "logsdc": lambda: self.log_sd_catch(theta),
            "logalpha": lambda: self._log_alpha(theta),
            "logbeta": lambda: self.log_sd_catch(theta) - theta["logsdf"],
            "logr": lambda: self.curve(theta).log_r,
            "BmsyB0": lambda: torch.exp(self.curve(theta).log_bmsy - theta["logK"]),
            "logbkfrac": lambda: self.log_first_depletion(theta),
            spict_priors.FIRST_F: lambda: self._log_walk(theta, _FIRST),
        }
        subject: Any = subjects[prior.name]() if prior.name in subjects else theta[prior.name]
        return subject if prior.number is None else subject[:, prior.number]

    def _log_alpha(self, theta: dict[str, Tensor]) -> Tensor:
        """Without an index SPiCT keeps an unused sdi, so that the prior on alpha acts on sdb."""
        log_sd_index = self.log_sd_index(theta) if self._index_names else spict_priors.UNUSED_LOG_SD
        return log_sd_index - theta["logsdb"][:, None]

    def _prior_density(self, prior: Prior, theta: dict[str, Tensor]) -> Density:
        if prior.name == spict_priors.GAMMA:
            return spict_priors.gamma_density(theta["logn"], prior.mean, prior.sd)
        return Normal(self._subject(prior, theta), prior.mean, self.states.new_full((1,), math.log(prior.sd)))

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        densities = [
            *super().terms(theta),
            *self.growth.first_density(theta, self.latent),
            *self.grid.changes_of_variables(self.latent),
            *(self._prior_density(prior, theta) for prior in self.priors),
        ]
        if self.settings.stabilise and self.grid.effort is None:
            densities.append(self.states.new_full((1,), spict_priors.UNUSED_EFFORT))
        return densities

    def priors_in_terms(self) -> Mapping[str, tuple[float, float]]:
        return {prior.label(self._index_names): (prior.mean, prior.sd) for prior in self.priors}

    def first_state_prior(self) -> list[Density]:
        return []

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        return spict_results.reported(self, theta)

    def on_grid(self, time: float) -> float:
        return self.times[self.grid.at_or_before(time)]

    def short_steps(self) -> ShortSteps:
        processes = ["B", "F", "m"][: self.states.shape[2]]
        blocks_in_a_year = 1 if self.seasons.count == 1 else 4
        return ShortSteps(processes, self.grid.times[:-1], max(self.grid.steps // blocks_in_a_year, 1))

    def log_f(self, states: Tensor) -> Tensor:
        """[member, point], with any season."""
        return self.grid.path(states)[:, :, 1]

    def drawn_states(self, theta: dict[str, Tensor], noise: Tensor) -> Tensor:
        first = self.grid.path(self.states)[:, 0]
        log_season = self.seasons.log_factors(theta)[:, self.grid.phases]
        others = []
        states = self.member_states()
        if isinstance(self.growth, VaryingGrowth):
            others = [self.growth.deviations(theta, first[:, GROWTH_STATE], noise[:, 1:, GROWTH_STATE])]
            states = torch.cat([states[:, :, :GROWTH_STATE], others[0][:, :, None]], 2)
        log_r = evaluate(self.growth.log_r(theta, self.latent, slice(None)), states).reshape(len(states), -1)
        path = self.euler_path(theta, (first[:, 0], first[:, 1]), noise[:, :, :2], log_season, log_r)
        return self.grid.states(*path, *others)

    def shifted(self, states: Tensor, shift: Tensor) -> Tensor:
        return self.grid.shifted(states, shift)

    def state_names(self) -> list[str]:
        first = "logB" if self.grid.effort is None else "log sum of F so far in its period"
        return [first, "log catch so far in its period", "log m over its mean"][: self.states.shape[2]]

    def first_free_point(self) -> int:
        """The first at which F bears on no observation, and by which B has been seen for the last time."""
        return self.observers.first_free_point

    def first_forecast_year(self) -> float:
        return self.grid.management_year

    def within_year(self, theta: dict[str, Tensor]) -> list[tuple[Tensor | float, ProductionCurve]]:
        steps = super().within_year(theta)
        if self.seasons.count > 1:
            factors = self.seasons.log_relative(theta).exp().unbind(1)
            steps = [(factor, curve) for factor, (_, curve) in zip(factors, steps, strict=True)]
        if isinstance(self.growth, VaryingGrowth) and _DEVIATION in theta:
            persistence = self.growth.persistence(theta)
            steps = [
                (factor, curve._replace(log_r=curve.log_r + theta[_DEVIATION] * persistence**number))
                for number, (factor, curve) in enumerate(steps)
            ]
        return steps

    def coming_parameters(
        self, theta: dict[str, Tensor], years: int, noise: Tensor | None = None
    ) -> list[dict[str, Tensor]]:
        """Growth that varies goes on from its last estimate, and returns to its mean."""
        if not isinstance(self.growth, VaryingGrowth):
            return super().coming_parameters(theta, years, noise)
        first = self.states[:, int(self.grid.nearest(self.grid.management_year)), GROWTH_STATE]
        return [theta | {_DEVIATION: each} for each in self.growth.by_year(theta, first, years, noise)]

    def observation_errors(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor | float]:
        log_q, index_sd, catch_sd = super().observation_errors(theta)
        log_factors = self.observers.usual_log_factors
        index_factors = log_q.new_tensor([log_factors[name] for name in self._index_names]).exp()
        return log_q, index_sd * index_factors, catch_sd * math.exp(log_factors[CATCH])

    def coming_observation(self, theta: dict[str, Tensor], fleet: str, log_true: Tensor, noise: Tensor) -> Tensor:
        if fleet in self.settings.robust:
            noise = Mixture.of(theta).from_normal(noise[:, None])[:, 0]
        if fleet != EFFORT or self.grid.effort is None:
            return super().coming_observation(theta, fleet, log_true, noise)
        sd = torch.exp(theta["logsde"] + self.observers.usual_log_factors[EFFORT])
        return log_true - theta["logqf"] + sd * noise


def _growth_of(settings: SPiCTSettings, grid: EulerGrid) -> ConstantGrowth:
    if settings.regime_starts:
        return Regimes(settings.regime_starts, grid)
    return VaryingGrowth(1 / settings.steps) if settings.time_varying_growth else ConstantGrowth()
