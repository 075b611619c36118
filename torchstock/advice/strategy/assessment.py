"""How a management procedure learns of the stock: by refitting a model, or by a shortcut."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from torchstock.advice.adapters import adapted, adapter_of
from torchstock.advice.by_age.adapter import AgeAdapter
from torchstock.advice.by_age.dynamics import f_at, numbers_at
from torchstock.advice.estimation_model import EstimationModel
from torchstock.advice.strategy.operating import Conditioned
from torchstock.advice.strategy.true_stock import TrueStock
from torchstock.advice.streams import AdviceStream
from torchstock.checks import check_number, check_positive
from torchstock.data.stock import BIOLOGY, CATCH_TABLES, Stock
from torchstock.errors import InputError
from torchstock.fitting import rng
from torchstock.fitting.fit import fit as fit_model
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.models.age.population import Population


@dataclass(frozen=True)
class Assessed:
    """What an assessment tells the forecast.

    Attributes:
        years: the last is that of `n`.
        last_catch_year: the last whose catch it knows.
        n: [member, age] on 1 January.
        f: [member, year, fleet, age].
        recruits: [member, year].
        population: the biology that it was given.
        root: [member, age + 1, age + 1], a root of the covariance of the last log N and log Fbar.
        survival_sd: [member, age but the first].
        converged: [member].
    """

    years: list[int]
    last_catch_year: int
    plus_group: bool
    population: Population
    fbar_ages: list[int]
    n: Tensor
    f: Tensor
    recruits: Tensor
    root: Tensor
    survival_sd: Tensor
    converged: Tensor

    def of_members(self, members: slice) -> Assessed:
        tensors: dict[str, Any] = {name: x[members] for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **tensors)


Assess = Callable[[], Assessed]
"""Is called once a year, after the true stock has been fished."""


class AssessmentMethod(Protocol):
    """`lowest_f` is the true F of a closed fishery."""

    @property
    def lowest_f(self) -> float: ...

    def prepared(self, operating: Conditioned) -> AssessmentMethod:
        """Ready for this operating model. It is called once, before any replicate."""

    def following(self, truth: TrueStock, settings: Settings, device: torch.device) -> Assess:
        """For one batch of replicates."""


@dataclass(frozen=True)
class FullAssessment:
    """Refits a model each year to the real data and all simulated since, from last year's estimates.

    Attributes:
        model: by default the operating model's own. Give another fit of the same data, or a function from a `Stock`
            to a model by age.
        hold: parameters that stay at their estimates from the real data, such as ["logScale"].
        tolerance: a refit has converged when no entry of its gradient is larger.
    """

    model: Fit | Callable[[Stock], Model] | None = None
    hold: Sequence[str] = ()
    tolerance: float = 0.01

    def __post_init__(self) -> None:
        if not (self.model is None or isinstance(self.model, Fit) or callable(self.model)):
            raise InputError(f"model is {self.model!r}; give a fit, or a function from a stock to a model")
        if not isinstance(self.hold, list | tuple) or not all(isinstance(name, str) for name in self.hold):
            raise InputError(f'hold is {self.hold!r}; give a list of parameters, as in ["logScale"]')
        check_positive(tolerance=self.tolerance)

    def prepared(self, operating: Conditioned) -> _Refitting:
        build = self.model if callable(self.model) else None
        if callable(self.model):
            given = fit_model(self.model(operating.data(0)), device="cpu")
        else:
            given = operating.fit if self.model is None else self.model
        start = adapted(given)[0].internal.base("the assessment of the real data")
        for name in self.hold:
            start.theta.fix(name)
        adapter = adapter_of(start)
        if not isinstance(adapter, AgeAdapter) or start.years != operating.model.years:
            raise InputError("the assessment must be a model by age, of the same years as the operating model")
        if adapter.population().fields or adapter.model.ages != operating.model.ages:
            raise InputError("the assessment must have the operating model's ages, and no models of biology")
        return _Refitting(adapter, build, self.tolerance)


@dataclass(frozen=True)
class _Refitting:
    """A `FullAssessment` that has its fit to the real data."""

    start: AgeAdapter
    build: Callable[[Stock], Model] | None
    tolerance: float
    lowest_f = 1e-3  # a closed fishery still has a bycatch, without which no catch has a log

    def prepared(self, operating: Conditioned) -> _Refitting:
        return self

    def following(self, truth: TrueStock, settings: Settings, device: torch.device) -> Assess:
        estimation = EstimationModel(self.build, self.start, replace(settings, tolerance=self.tolerance), device)
        estimation.last = self.start.model
        operating = truth.operating
        fbar_ages = operating.model.population.fbar_ages

        def assess() -> Assessed:
            years_added = truth.row - 1 - truth.first_row
            adapter, estimates = estimation.assess(operating.data(years_added), truth.observations())
            assert isinstance(adapter, AgeAdapter)
            model = adapter.model
            population = adapter.population()
            n = numbers_at(population, model.states)
            return Assessed(
                years=[int(year) for year in model.years],
                last_catch_year=operating.adapter.last_catch_year() + years_added,
                plus_group=model.plus_group,
                population=population,
                fbar_ages=fbar_ages,
                n=n[:, -1],
                f=f_at(population, model.states),
                recruits=n[..., 0],
                root=adapter.last_state_root(fbar_ages),
                survival_sd=adapter.survival_sd(),
                converged=estimates.converged,
            )

        return assess


@dataclass(frozen=True)
class Shortcut:
    """The true numbers times one lognormal error for all ages, in place of a refit. F and past recruits are true.

    Attributes:
        sd: of the log error. With 0 the assessment is perfect, though the forecast still does not know the future.
        autocorrelation: of the error, from year to year.
        bias: the median of the perceived numbers over the true ones.
    """

    sd: float = 0.0
    autocorrelation: float = 0.0
    bias: float = 1.0
    lowest_f = 0.0

    def __post_init__(self) -> None:
        check_number("sd", self.sd, 0)
        check_number("autocorrelation", self.autocorrelation, -1, 1)
        check_positive(bias=self.bias)

    def prepared(self, operating: Conditioned) -> Shortcut:
        return self

    def _errors(self, truth: TrueStock) -> Tensor:
        """[replicate, year]"""
        stream = [truth.seed, AdviceStream.SHORTCUT]
        normal = rng.draws(stream, truth.replicates, lambda x: x.standard_normal(truth.operating.years), truth.states)
        rho = self.autocorrelation
        logs = [normal[:, 0]]
        for own in normal[:, 1:].unbind(1):
            logs.append(rho * logs[-1] + (1 - rho**2) ** 0.5 * own)
        return self.bias * torch.exp(self.sd * torch.stack(logs, 1))

    def following(self, truth: TrueStock, settings: Settings, device: torch.device) -> Assess:
        errors = self._errors(truth)
        operating = truth.operating
        told = operating.longer.population
        last_real_catch = operating.adapter.last_catch_year()

        def assess() -> Assessed:
            years_added = truth.row - 1 - truth.first_row
            known = slice(len(operating.model.years) + years_added)
            tables = {name: getattr(told, name)[..., known, :] for name in (*BIOLOGY, *CATCH_TABLES)}
            n = numbers_at(told, truth.states, known)
            members, _, ages = n.shape
            return Assessed(
                years=[int(year) for year in operating.longer.years[known]],
                last_catch_year=last_real_catch + years_added,
                plus_group=operating.model.plus_group,
                population=told.replace(tables),
                fbar_ages=told.fbar_ages,
                n=n[:, -1] * errors[:, years_added, None],
                f=f_at(told, truth.states, known),
                recruits=n[..., 0],
                root=n.new_zeros(members, ages + 1, ages + 1),
                survival_sd=n.new_zeros(members, ages - 1),
                converged=n.new_ones(members, dtype=torch.bool),
            )

        return assess
