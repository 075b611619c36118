"""The age-structured production model with its recruits and F as random effects.

The penalties become densities:

    log R[y] ~ N(the curve at the parents' SSB, CV_R²)        log F[y] ~ N(log F[y − 1], CV_F²)

N and F at age follow from those two exactly. They are states all the same, each tied to its equation, because then no
term reaches far back in time, and the Hessian stays a narrow band.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Normal
from torchstock.engine.autodiff.terms import Expression, Term, take
from torchstock.engine.batched import Batched, tensor_of, to_numpy
from torchstock.fitting.model import Observed, Process
from torchstock.models.age import equations
from torchstock.models.age.equations import Cohort
from torchstock.models.age.recruitment import CURVES
from torchstock.models.cohort.forwards import tie

if TYPE_CHECKING:
    from torchstock.models.cohort.aspm import AgeProduction

LEVEL = "log F of the fully selected"
"""The name of the last state."""
SURVIVAL_SD = 0.01
"""Of the ties of log N. Their equations are curved, and the search for the mode fails if they are much tighter."""
_FIRST = slice(0, 1)
_LATER = slice(1, None)
_EARLIER = slice(0, -1)


def _log_steady_plus_group(entering: Cohort, oldest: Cohort) -> Tensor:
    """A geometric series, 1 / (1 − e^−Z) times those that enter it."""
    return equations.log_alive(entering, 1.0) - torch.log(-torch.expm1(-oldest.z))


def _selected(model: AgeProduction, theta: dict[str, Tensor], years: slice) -> Normal:
    """log F[y, a] = log F[y] + log s[a]"""
    count = len(model.ages)
    log_f = Term(torch.add, model.latent[years, -1:], model.log_selection(theta))
    return tie(model.latent[years, count:-1], log_f, model.states)


def _recruits(model: AgeProduction, theta: dict[str, Tensor], years: slice) -> Normal:
    mean: Expression = theta["rec_pars"]
    if model.curve != "constant":
        log_ssb = model.population.log_ssb(model.parent_years()[years])
        mean = Term(CURVES[model.curve].function, log_ssb, *theta["rec_pars"].unbind(1))
    return Normal(model.latent[years, :1], mean, theta["log_sd_recruitment"])


def _survivors(model: AgeProduction) -> list[Expression]:
    """Over [later year, age but the first]."""
    count = len(model.ages)
    population = model.population
    if not model.plus_group:
        return [Term(equations.log_alive, population.cohorts(_EARLIER, slice(0, count - 1)), 1.0)]
    younger = Term(equations.log_alive, population.cohorts(_EARLIER, slice(0, count - 2)), 1.0)
    pooled = Term(equations.log_all_alive, population.by_age(_EARLIER, range(count - 2, count)), 1.0)
    return [younger, pooled]


def _first_numbers(model: AgeProduction, theta: dict[str, Tensor]) -> list[Expression]:
    """Over [1, age but the first]. In a steady state each age is what survives of the one below it."""
    if model.first_year == "free":
        return [theta["log_first"][:, None]]

    def cohorts(first: int, end: int) -> Cohort:
        fished = model.population.cohorts(_FIRST, slice(first, end))
        return fished if model.first_year == "fished" else fished._replace(fished=[0.0])

    count = len(model.ages)
    if not model.plus_group:
        return [Term(equations.log_alive, cohorts(0, count - 1), 1.0)]
    younger = Term(equations.log_alive, cohorts(0, count - 2), 1.0)
    pooled = Term(_log_steady_plus_group, cohorts(count - 2, count - 1), cohorts(count - 1, count))
    return [younger, pooled]


def first_year(model: AgeProduction, theta: dict[str, Tensor]) -> list[Normal]:
    """Its F has a flat prior."""
    older = tie(model.latent[_FIRST, 1 : len(model.ages)], _first_numbers(model, theta), model.states, SURVIVAL_SD)
    return [_selected(model, theta, _FIRST), older, _recruits(model, theta, _FIRST)]


def later_years(model: AgeProduction, theta: dict[str, Tensor]) -> list[Process]:
    """The recruits come last, because those of age 0 are spawned by the same year's fish."""
    walk = Normal(model.latent[_LATER, -1:], model.latent[_EARLIER, -1:], theta["log_sd_f"])
    older = tie(model.latent[_LATER, 1 : len(model.ages)], _survivors(model), model.states, SURVIVAL_SD)
    return [walk, _selected(model, theta, _LATER), older, _recruits(model, theta, _LATER)]


class IndexPlaces(Batched):
    """The index cells in groups that share an equation, each as places among the model's `index_cells`.

    Attributes:
        of_one_age: those of all the series that count a single age.
        sums: for each other series, its number, its time, and its youngest age or None for an index without ages.
    """

    of_one_age: Tensor

    def __init__(self, model: AgeProduction) -> None:
        super().__init__()
        series = to_numpy(model.series)
        counted = to_numpy(model.counted)
        is_sum = counted.sum(0) > 1
        self.register_buffer("of_one_age", tensor_of(np.flatnonzero(~is_sum[series])))
        self.sums: list[tuple[int, float, int | None]] = []
        for number in np.flatnonzero(is_sum).tolist():
            youngest = None if number in dict(model.aggregates) else int(counted[:, number].argmax())
            self.sums.append((number, model.survey_times[number].item(), youngest))
            self.register_buffer(f"of_series_{number}", tensor_of(np.flatnonzero(series == number)))


def _log_surveyed_ages(model: AgeProduction, places: Tensor) -> Term:
    """Over [place]."""
    cells = model.index_cells[places]
    years = model.cell_years[cells]
    ages = model.cell_ages[cells]
    log_n = model.latent[years, ages]
    log_f = model.latent[years, ages + len(model.ages)]
    cohorts = Cohort(log_n, [log_f], [1.0], model.population.natural_mortality[:, years, ages])
    return Term(equations.log_alive, cohorts, model.survey_times[model.series[places]][None])


def observations(model: AgeProduction, theta: dict[str, Tensor]) -> list[Observed]:
    population = model.population

    def indices(places: Tensor, log_stock: Expression) -> Observed:
        cells = model.index_cells[places]
        mean = Term(torch.add, log_stock, theta["log_q"][:, model.series[places]])
        return Observed(cells, mean, theta["log_sd"][:, model.sources[cells]])

    log_landings = population.log_yield(model.cell_years[model.catch_cells], population.catch_weight.nan_to_num(1.0))
    found = [Observed(model.catch_cells, take(log_landings, -1, 0), theta["log_sd"][:, 0])]
    of_one_age = model.index_places.of_one_age
    if len(of_one_age):
        found.append(indices(of_one_age, _log_surveyed_ages(model, of_one_age)))
    for number, time, youngest in model.index_places.sums:
        places = model.index_places.get_buffer(f"of_series_{number}")
        years = model.cell_years[model.index_cells[places]]
        if youngest is None:
            log_stock = population.log_aggregate(model.index_of, years, time)
        else:
            log_stock = population.log_numbers(years, time, youngest)
        found.append(indices(places, take(log_stock, -1, 0)))
    return found
