"""The continuous-time model by the Laplace approximation, with the parameters and priors of SPiCT."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.checks import check_choice, check_positive
from torchstock.data.catches import Catches
from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI, Density, Normal
from torchstock.engine.autodiff.terms import Expression, Term, evaluate, take
from torchstock.engine.batched import tensor_of
from torchstock.engine.capabilities import HasOwnCoordinates
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.capabilities import HasOneStepRules, HasPeelRules, HasQualifiedObjective
from torchstock.fitting.model import Observed
from torchstock.models.biomass.base import (
    BIOMASS_SERIES,
    CONTRAST,
    check_data,
    observation_list,
)
from torchstock.models.biomass.continuous import Continuous, catchabilities, drift, noise_parameters
from torchstock.models.biomass.curves import ProductionCurve
from torchstock.models.biomass.euler_grid import EulerGrid, log_sum
from torchstock.models.biomass.starts import rough_history

DEFAULT_PRIORS = {"logn": (math.log(2), 2.0), "logalpha": (0.0, 2.0), "logbeta": (0.0, 2.0)}
PRIORS = (*DEFAULT_PRIORS, "logbkfrac", "logr", "logm", "logK", "logq", "logsdb", "logsdf", "logsdi", "logsdc")
_WIDE, _STABLE_MEAN = 10.0, -0.2234
# SPiCT's stabilising term for an effort parameter that the model does not use.
_UNUSED_EFFORT = math.log(_WIDE) + HALF_LOG_TWO_PI + ((math.log(0.2) + 0.9162907) / _WIDE) ** 2 / 2
_PINNED = 1e-4  # the sd that holds an assumed catch
_BEFORE, _AFTER = slice(None, -1), slice(1, None)


def _next_log_b(log_b: Tensor, f: Tensor, curve: ProductionCurve, variance: Tensor, step: float) -> Tensor:
    return log_b + step * drift(log_b, f, curve, variance)


def _priors(given: Mapping[str, Any] | None, stabilise: bool) -> dict[str, tuple[float, float]]:
    if not isinstance(given or {}, Mapping):
        raise InputError("priors must be a table, as in priors = { logr = [-1.2, 0.5] }")
    priors = dict(DEFAULT_PRIORS)
    for name, prior in (given or {}).items():
        check_choice("a prior's name", name, PRIORS)
        if prior is False or prior is None:
            priors.pop(name, None)
            continue
        numbers = isinstance(prior, list | tuple) and len(prior) == 2 and all(isinstance(x, int | float) for x in prior)
        if not numbers or not (math.isfinite(prior[0]) and 0 < prior[1] < math.inf):
            raise InputError(f"the prior {name} is {prior!r}; give [mean, sd] on the log scale, or false for none")
        priors[name] = (float(prior[0]), float(prior[1]))
    wide = {name: (mean, _WIDE) for name, (mean, _) in DEFAULT_PRIORS.items()}
    return (
        {**wide, "logbkfrac": (_STABLE_MEAN, _WIDE), "logf0": (_STABLE_MEAN, _WIDE), **priors} if stabilise else priors
    )


class SPiCT(Continuous, HasOneStepRules, HasPeelRules, HasQualifiedObjective, HasOwnCoordinates, family="spict"):
    """A Pella-Tomlinson model in continuous time, with a random walk in F and error in the catches.

    Args:
        n: hold the shape at this value; 2 is Schaefer's curve.
        alpha, beta: hold sdi / sdb and sdc / sdf at exactly these values.
        priors: [mean, sd] on the log scale under SPiCT's names, or False to switch a default one off.
        stabilise: add SPiCT's wide priors on the first states, and in place of defaults that are switched off.
        steps: of the Euler grid, in a year.
    """

    settling_years = 1
    retro_series = ("mean_b_over_bmsy", "mean_f_over_fmsy")
    yearly_quantities = (*BIOMASS_SERIES, "log_catch", "log_mean_b_over_bmsy", "log_mean_f_over_fmsy")
    grid: EulerGrid
    index_points: Tensor
    catch_points: Tensor
    log_f_factor: Tensor
    """[member], the change in log F as the management year begins."""
    log_interim_catch: Tensor
    """[member], the catch assumed from the last observed one until then, or NaN."""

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
    ) -> None:
        check_data(data, "SPiCT")
        check_positive(n=n, alpha=alpha, beta=beta)
        check_choice("stabilise", stabilise, (True, False))
        if not isinstance(steps, int) or not 1 <= steps <= 96:
            raise InputError(f"steps is {steps!r}; give a whole number from 1 to 96")
        self.alpha, self.beta, self.euler_step, self.stabilise = alpha, beta, 1 / steps, stabilise
        self.priors = _priors(priors, stabilise)
        for name, ratio in (("logalpha", alpha), ("logbeta", beta)):
            if ratio is not None and (priors or {}).get(name):
                raise InputError(f"{name[3:]} is both held and given a prior; choose one")
            if ratio is not None:
                self.priors.pop(name, None)

        grid, table = EulerGrid(data, steps), observation_list(data, with_catches=True)
        log_r, log_k, log_b, log_f = rough_history(data, grid.times, n or 2)
        curve = ProductionCurve.of(*tensor_of([log_r, log_k, math.log(n or 2)]))
        parameters = {
            "logm": Parameter(
                float(curve.log_bmsy + curve.log_fmsy), meanings=["log deterministic MSY"], advice=CONTRAST
            ),
            "logK": Parameter(log_k, meanings=["log carrying capacity"], advice=CONTRAST),
            "logq": catchabilities(data, grid.times, log_b),
            "logn": Parameter(math.log(n or 2), meanings=["log shape"], advice="hold the shape at n = 2"),
            **noise_parameters(data, alpha, beta),
        }
        given = {name: list(prior) if prior else False for name, prior in (priors or {}).items()}
        options = {"n": n, "alpha": alpha, "beta": beta, "priors": given, "stabilise": stabilise, "steps": steps}
        states = grid.states(tensor_of(log_b)[None], tensor_of(log_f)[None])[0].numpy()
        years = range(grid.start, grid.management_year + 2)
        known = {"log_f_factor": np.array(0.0), "log_interim_catch": np.array(np.nan)}
        super().__init__(data, table, options, parameters, states, years, known)
        self.grid, self.times = grid, grid.times.tolist()
        self._register_catches(table)
        self.register_buffer("index_points", tensor_of(grid.nearest(table["year"][table["kind"] == "index"])))
        self.register_buffer("catch_points", tensor_of(grid.catch_ends))
        self.last_point = int(max(grid.catch_ends[-1], self.index_points.max()))
        self.management_point = (grid.management_year - grid.start) * steps
        self.interim = (float(grid.times[grid.catch_ends[-1] + 1]), float(grid.management_year))
        if n is not None:
            self.theta.fix("logn")

    def curve(self, theta: dict[str, Tensor]) -> ProductionCurve:
        return ProductionCurve.from_msy(theta["logm"], theta["logK"], theta["logn"])

    def process(self, theta: dict[str, Tensor]) -> Sequence[Normal]:
        latent, grid, half_log_step = self.latent, self.grid, math.log(self.euler_step) / 2
        variance = torch.exp(2 * theta["logsdb"])
        log_b = Term(
            _next_log_b, latent[_BEFORE, 0], grid.f(latent, _BEFORE), self.curve(theta), variance, self.euler_step
        )
        managed = latent.index[_AFTER, 0] == 2 * self.management_point
        log_f = Term(torch.addcmul, grid.log_f(latent, _BEFORE), managed.to(variance)[None], self.log_f_factor)
        return [
            Normal(latent[_AFTER, 0], log_b, theta["logsdb"] + half_log_step),
            Normal(grid.log_f(latent, _AFTER), log_f, theta["logsdf"] + half_log_step),
        ]

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        log_q, log_sd = (each[:, self.index_numbers] for each in (theta["logq"], self.log_sd_index(theta)))
        return [
            Observed(self.catch_cells, self.latent[self.catch_points, 1], self.log_sd_catch(theta)),
            Observed(self.index_cells, Term(torch.add, self.latent[self.index_points, 0], log_q), log_sd),
        ]

    def _with_priors(self, theta: dict[str, Tensor]) -> dict[str, Any]:
        """Every quantity that can have a prior."""
        log_sd_index, log_sd_catch = self.log_sd_index(theta), self.log_sd_catch(theta)
        return theta | {
            "logsdi": log_sd_index,
            "logsdc": log_sd_catch,
            "logalpha": log_sd_index - theta["logsdb"][:, None],
            "logbeta": log_sd_catch - theta["logsdf"],
            "logr": self.curve(theta).log_r,
            "logbkfrac": Term(torch.sub, self.latent[:1, 0], theta["logK"]),
            "logf0": self.grid.log_f(self.latent, slice(0, 1)),
        }

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        quantities, number = self._with_priors(theta), self.states.new_full
        densities = [*super().terms(theta), self.grid.change_of_variables(self.latent)]
        densities += [
            Normal(quantities[name], mean, number((1,), math.log(sd))) for name, (mean, sd) in self.priors.items()
        ]
        if self.interim[0] < self.interim[1]:
            taken = self.grid.log_catch(self.latent, [self.interim])
            densities.append(Normal(self.log_interim_catch[:, None], taken, number((1,), math.log(_PINNED))))
        return [*densities, number((1,), _UNUSED_EFFORT * self.stabilise)]

    def priors_in_terms(self) -> Mapping[str, tuple[float, float]]:
        return self.priors

    def first_state_prior(self) -> list[Density]:
        return []

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        latent, grid, steps = self.latent, self.grid, self.grid.steps
        new_years = slice(None, None, steps)
        found = self.reported(theta, latent[new_years, 0], grid.log_f(latent, new_years))
        found["log_catch"] = grid.log_catch(latent, [(year, year + 1) for year in self.years])

        # Means over each year up to the last with a catch, on which SPiCT bases Mohn's rho.
        first = torch.arange(len(self.years), device=self.states.device) * steps
        weight = torch.where(first <= grid.catch_ends[-1], self.states.new_full((1, 1), 1 / steps), torch.nan)
        points = [(first + step).clamp(max=len(self.times) - 1) for step in range(steps)]
        last = slice(self.last_point, self.last_point + 1)
        for name, at in (("b", lambda point: latent[point, 0]), ("f", lambda point: grid.log_f(latent, point))):
            mean, reference = log_sum([at(point) for point in points], [weight] * steps), found[f"log_{name}msy"]
            found[f"log_mean_{name}_over_{name}msy"] = Term(torch.sub, mean, reference)
            found[f"log_{name}_over_{name}msy_last"] = Term(torch.sub, take(at(last), -1, 0), reference)
        quantities = self._with_priors(theta)
        return found | {
            "log_catch_next_year": take(found["log_catch"], -1, len(self.years) - 2),
            "log_b0_over_k": take(quantities["logbkfrac"], -1, 0),
            "log_alpha": quantities["logalpha"],
            "log_beta": quantities["logbeta"],
        }

    def first_forecast_year(self) -> float:
        return self.grid.management_year

    def log_f(self, states: Tensor) -> Tensor:
        """[member, point]"""
        return evaluate(self.grid.log_f(self.latent, slice(None)), states)

    def drawn_states(self, theta: dict[str, Tensor], noise: Tensor) -> Tensor:
        return self.grid.states(*self.euler_path(theta, (self.states[:, 0, 0], self.log_f(self.states)[:, 0]), noise))

    def shifted(self, states: Tensor, shift: Tensor) -> Tensor:
        return self.grid.shifted(states, shift)

    def state_names(self) -> list[str]:
        return ["logB", "log catch so far in its period"]
