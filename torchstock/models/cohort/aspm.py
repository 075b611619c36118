"""The age-structured production model of Stefansson (2018), chapters 7 and 8."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchstock.checks import check_choice, check_flags, check_number
from torchstock.data.stock import Stock
from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.engine.autodiff.terms import Expression
from torchstock.engine.optimise.estimation import estimate
from torchstock.engine.optimise.search import Stopping
from torchstock.errors import InputError
from torchstock.fitting.capabilities import WIDE_SD, HasKnownInputs, HasQualifiedObjective
from torchstock.fitting.model import Model, Observed, Process
from torchstock.models.age.recruitment import CURVES
from torchstock.models.cohort import aspm_setup, aspm_states
from torchstock.models.cohort.aspm_setup import LANDINGS
from torchstock.models.cohort.base import AGE_SERIES, checked_stock, chosen_surveys, fbar_of, with_one_catch
from torchstock.models.cohort.forwards import Forwards, yearly_parameters

RECRUITMENT = "recruitment"
SMOOTHNESS = "F steps"
_ROUGHLY = Stopping(tolerance=0.01, target=0.01, max_evaluations=300)


class AgeProduction(Forwards, HasKnownInputs, HasQualifiedObjective, family="aspm"):
    """Weighted sums of squares of the log landings and indices, with penalties on recruitment and on the steps of F.

    Each weight is 1 / CV², held as a fixed `log_sd`. The standard errors take those as known.

    Args:
        selection: by age. By default the mean maturity.
        logistic: estimate a logistic selection instead, which takes indices by age.
        first_year: "equilibrium" without fishing, "fished" at the first year's F, or "free".
        recruitment: what the recruits are drawn towards: "constant", or a curve such as "beverton-holt" or "ricker".
        landings_cv, recruitment_cv, f_cv: the last is of the yearly steps in F; None for no such penalty.
        index_cv: one for all surveys, or a table by name.
        estimate_cvs: estimate all CVs but the landings', from those given as starts. The recruits and F are then
            random effects, which are integrated out by Laplace's method. The others are as for `Separable`.
    """

    summed_fleets = (LANDINGS,)
    yearly_quantities = AGE_SERIES
    selection: Tensor
    index_places: aspm_states.IndexPlaces

    def __init__(
        self,
        stock: Stock,
        *,
        selection: Sequence[float] | None = None,
        logistic: bool = False,
        first_year: str = "fished",
        recruitment: str = "constant",
        landings_cv: float = 0.1,
        index_cv: float | Mapping[str, float] = 0.3,
        recruitment_cv: float = 0.6,
        f_cv: float | None = 0.4,
        plus_group: bool = True,
        index_of: str = "ssb",
        fleets: Sequence[str] | None = None,
        fbar: Sequence[int] | None = None,
        estimate_cvs: bool = False,
    ) -> None:
        check_flags(estimate_cvs=estimate_cvs)
        if estimate_cvs and not f_cv:
            raise InputError("estimate_cvs needs an f_cv, from which that of the steps in F starts; give one")
        check_choice("first_year", first_year, ("equilibrium", "fished", "free"))
        check_choice("recruitment", recruitment, ("constant", *CURVES))
        check_choice("logistic", logistic, (False,) if selection is not None else (True, False))
        fbar = fbar_of(checked_stock(stock, "AgeProduction"), fbar)
        stock = with_one_catch(chosen_surveys(stock, fleets))
        landings = aspm_setup.landings_of(stock)
        pattern = aspm_setup.selection_pattern(stock, selection)
        if isinstance(index_cv, Mapping):
            index_cv = {stock.fleet(name).name: cv for name, cv in index_cv.items()}  # as the data spell the names
        cvs = aspm_setup.observation_cvs(stock, landings_cv, index_cv)
        check_number("recruitment_cv", recruitment_cv, aspm_setup.LEAST_CV)
        if f_cv:  # a TOML file says false for None
            check_number("f_cv", f_cv, aspm_setup.LEAST_CV)

        options: dict[str, Any] = {
            "logistic": logistic,
            "first_year": first_year,
            "recruitment": recruitment,
            "f_cv": f_cv or 0,
            "landings_cv": landings_cv,
            "index_cv": index_cv,
            "recruitment_cv": recruitment_cv,
            "selection": selection,
            "plus_group": plus_group,
            "index_of": index_of,
            "fbar": fbar,
        }
        start = aspm_setup.steady_state(stock, pattern, landings)
        own = aspm_setup.own_parameters(stock.ages, options, start)
        cells = aspm_setup.landings_cells(landings)
        if estimate_cvs:
            super().__init__(stock, cells, options | {"estimate_cvs": True}, own, [aspm_states.LEVEL])
        else:
            log_recruits = np.full(len(stock.years), start.log_recruits)
            log_f = np.full(len(stock.years), math.log(aspm_setup.FIRST_F))
            super().__init__(stock, cells, options, yearly_parameters(stock.years, log_recruits, log_f) | own)

        if selection is None and not logistic:
            self._notes.append(
                "Selection is taken to be the mean maturity. F and SSB depend strongly on that, and on the landings "
                "being all of the catch; set selection if you know it."
            )
        self.first_year = first_year
        self.curve = recruitment
        self.register_members("selection", self.observed.new_tensor(pattern)[None])
        self.theta.fix("log_sd", np.log(np.array([cvs], dtype=float)))
        self.theta.fix("log_sd_recruitment", math.log(recruitment_cv))
        if f_cv:
            self.theta.fix("log_sd_f", math.log(f_cv))
        if estimate_cvs:
            self._start_random_effects(AgeProduction(stock, **options))
        else:
            self.centre_catchabilities(self.theta.unpack())

    @torch.no_grad()
    def _start_random_effects(self, penalised: AgeProduction) -> None:
        """At the estimates of the same model with penalties, and with the CVs set free.

        The ties make a narrow, curved valley, along which the search for the states' mode cannot go far.
        """
        values = penalised.theta.initial()
        has_data = bool(self.observed[:, self.index_cells].any())  # unlike a model that is being loaded
        if has_data:
            values = estimate(penalised, _ROUGHLY, working=1).values
        theta = penalised.theta.unpack(values)
        for name in self.theta.places:
            self.theta.start(name, theta[name])
        self.states = self.states_at(theta)
        self.states[..., -1] = self.log_level(theta)
        self.index_places = aspm_states.IndexPlaces(self)
        # The landings' errors cannot be told from the steps of F, so their CV stays as it was given.
        is_held = np.arange(len(self._sources)) == 0
        self.theta.fix("log_sd", where=is_held[None])
        self.theta.fix("log_sd_recruitment", where=False).fix("log_sd_f", where=False)
        self._notes.append(
            "The CVs of the recruits, the steps of F and the indices are estimated, and only start as set."
        )

    def log_selection(self, theta: dict[str, Tensor]) -> Tensor:
        if "half_age" not in theta:
            return self.selection.log()[:, None]
        slope = theta["log_steepness"].exp()[:, None]
        past_half = self.selection.new_tensor(self.ages) - theta["half_age"][:, None]
        return logsigmoid(slope * past_half)[:, None]

    def log_first(self, theta: dict[str, Tensor], z: Tensor) -> Tensor:
        if self.first_year == "free":
            return theta["log_first"]
        z = z[:, 0] if self.first_year == "fished" else self.population.natural_mortality[:, 0]
        log_n = theta["log_recruits"][:, :1] - z[:, :-1].cumsum(1)
        if not self.plus_group:
            return log_n
        # At equilibrium the plus group is a geometric series, 1 / (1 − e^−Z) times those that enter it.
        log_pooling = -torch.log(-torch.expm1(-z[:, -1:]))
        return log_n + pad(log_pooling, (len(self.ages) - 2, 0))

    def log_fishery(self, log_catch: Tensor) -> Tensor:
        weights = self.population.catch_weight[:, 0].nan_to_num(1.0)
        log_landings = (log_catch.exp() * weights).sum(2).log()
        return log_landings[:, self.cell_years[self.catch_cells]]

    def parent_years(self) -> Tensor:
        """[year]. Recruits that were spawned before the data begin take the first year's SSB."""
        years = torch.arange(len(self.years), device=self.observed.device)
        return (years - self.ages[0]).clamp(min=0)

    def process(self, theta: dict[str, Tensor]) -> Sequence[Process]:
        return aspm_states.later_years(self, theta) if self.random_states else []

    def state_terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        return [*aspm_states.first_year(self, theta), *self.process(theta)] if self.random_states else []

    def first_state_prior(self) -> list[Density]:
        """Only the first F has no density."""
        return [Normal(self.latent[0, -1:], 0.0, self.states.new_full((1,), math.log(WIDE_SD)))]

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        return aspm_states.observations(self, theta) if self.random_states else super().observations(theta)

    def present_states(self) -> Tensor:
        return self.member_states() if self.random_states else super().present_states()

    def state_names(self) -> list[str]:
        names = super().state_names()
        # Process residuals are tested by name, and those of the recruits must not be pooled with the ties.
        return ["log recruits", *names[1:]] if self.random_states else names

    def _penalised(self, theta: dict[str, Tensor]) -> dict[str, tuple[Tensor, Tensor]]:
        """For each penalty, its deviations and whether each counts [member, year]."""
        if self.random_states:
            return {}
        years = torch.arange(len(self.years), device=self.observed.device)
        expected = theta["rec_pars"]
        if self.curve != "constant":
            log_ssb = self.aggregate(self.states_at(theta), "ssb", 0.0)[:, self.parent_years()]
            expected = CURVES[self.curve].function(log_ssb, *theta["rec_pars"].T[..., None])
        within_horizon = years <= self.last_years()[:, None]
        found = {RECRUITMENT: (theta["log_recruits"] - expected, within_horizon)}
        if "log_sd_f" in theta:
            steps = self.log_level(theta).diff(dim=1)
            found[SMOOTHNESS] = (steps, self.fished_years()[:, 1:])
        return found

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        penalties = []
        for name, (deviations, counts) in self._penalised(theta).items():
            # A penalty is an observation of zero, which is missing in the years that do not count.
            zeros = torch.where(counts, 0.0, torch.nan).to(deviations)
            log_sd = theta[self.weighted_sources()[name]]
            penalties.append(Normal(zeros, deviations, log_sd))
        return [*super().terms(theta), *penalties]

    def why_no_aic(self) -> str:
        if self.random_states:
            return ""
        return "its objective includes penalties on recruitment and F, with weights that were chosen"

    def weighted_sources(self) -> dict[str, str]:
        sources = {**super().weighted_sources(), RECRUITMENT: "log_sd_recruitment"}
        if "log_sd_f" in self.theta.places:
            sources[SMOOTHNESS] = "log_sd_f"
        return sources

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        squares = {}
        for name, (deviations, counts) in self._penalised(theta).items():
            squares[f"misfit {name}"] = (deviations**2 * counts).sum(1) / counts.sum(1)
        return {**super().derived(theta), **squares}

    def with_inputs_of(self, simulated: Model) -> Self:
        if LANDINGS in simulated.observation_table()["fleet"].to_numpy():
            return self
        catch = self.simulated_catch(simulated)
        if bool(catch.isnan().all()):
            raise InputError("this model needs simulated catches or landings; choose another operating model")
        log_landings = (catch * self.population.catch_weight[:, 0]).nansum(2).log()
        by_cell = log_landings[:, self.cell_years[self.catch_cells]]
        observed = self.observed.clone()
        is_missing = observed[:, self.catch_cells].isnan()
        observed[:, self.catch_cells] = torch.where(is_missing, torch.nan, by_cell)
        return self.with_observed(observed)
