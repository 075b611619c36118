"""The age-structured production model of Stefansson (2018), chapters 7 and 8."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchstock.checks import check_choice, check_number
from torchstock.data.stock import NO_AGE, Stock
from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.engine.autodiff.terms import Expression
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.capabilities import HasKnownInputs, HasQualifiedObjective
from torchstock.fitting.model import Model
from torchstock.models.age.recruitment import CURVES
from torchstock.models.cohort.base import AGE_SERIES, TINY, checked_stock, chosen_surveys, fbar_of, with_one_catch
from torchstock.models.cohort.forwards import Forwards, log_caught
from torchstock.models.cohort.vpa import by_age

LANDINGS = "landings"
RECRUITMENT = "recruitment"
SMOOTHNESS = "F steps"
_FIRST_F = 0.3
_LEAST_SELECTION = 1e-9
_LEAST_CV = 1e-6


def _landings(stock: Stock) -> pd.Series:
    """The stock's own, or else the catch numbers times their weights."""
    catch = stock.catches[0]
    assert catch.catch_weight is not None
    totals = stock.landings
    if totals is None:
        totals = (catch.values.clip(lower=0) * catch.catch_weight).sum(axis=1, skipna=False)
    totals = totals.reindex(catch.years)
    if not (totals > 0).any():
        raise InputError("the age-structured production model needs landings; add la.dat, or cn.dat")
    lacks_weights = catch.catch_weight.isna().any(axis=1) & (totals > 0)
    if lacks_weights.any():
        raise InputError(f"the catch weights of {lacks_weights.idxmax()} have a gap, and the landings need all ages'")
    is_zero = totals == 0
    if is_zero.any():
        raise InputError(f"the landings of {is_zero.idxmax()} are 0, which has no log; give a tiny amount, or NA")
    return totals.where(totals > 0)


def _landings_cells(landings: pd.Series) -> pd.DataFrame:
    logs = np.log(landings).rename("value").rename_axis("year")
    return logs.reset_index().assign(fleet=LANDINGS, kind="catch", age=NO_AGE)


def _selection_pattern(stock: Stock, selection: Any) -> np.ndarray:
    """By age, with a maximum of 1."""
    given = stock.maturity.mean().tolist() if selection is None else selection
    if isinstance(given, list | tuple):
        given = [value or _LEAST_SELECTION for value in given]  # zero has no log
    pattern = np.array(by_age("selection", given, stock.ages))
    return pattern / pattern.max()


def _observation_cvs(stock: Stock, landings_cv: float, index_cv: float | Mapping[str, float]) -> list[Any]:
    """Of the landings, and then of each survey."""
    check_number("landings_cv", landings_cv, _LEAST_CV)
    cvs: list[Any] = [landings_cv]
    for survey in stock.surveys:
        cv = index_cv.get(survey.name) if isinstance(index_cv, Mapping) else index_cv
        check_number(f"index_cv of {survey.name}", cv, _LEAST_CV)
        cvs.append(cv)
    return cvs


class _SteadyState(NamedTuple):
    """The start: a stock that gives the mean landings at a middling F. `log_survival` is from recruitment, by age."""

    log_recruits: float
    log_ssb: float
    log_survival: np.ndarray


def _steady_state(stock: Stock, pattern: np.ndarray, landings: pd.Series) -> _SteadyState:
    catch_weight = stock.catches[0].catch_weight
    assert catch_weight is not None
    log_f = np.log(_FIRST_F * pattern)
    m = stock.natural_mortality.mean().to_numpy()
    z = np.exp(log_f) + m
    log_survival = -np.append(0, np.cumsum(z)[:-1])

    caught = log_caught(torch.tensor(log_survival), torch.tensor(log_f), torch.tensor(m)).exp().numpy()
    yield_per_recruit = (caught * catch_weight.mean()).sum()
    spawning_weight = (stock.maturity * stock.stock_weight).mean()
    ssb_per_recruit = (np.exp(log_survival) * spawning_weight).sum()
    log_recruits = math.log(landings.mean() / yield_per_recruit)
    log_ssb = log_recruits + math.log(max(ssb_per_recruit, TINY))
    return _SteadyState(log_recruits, log_ssb, log_survival)


def _own_parameters(ages: list[int], options: Mapping[str, Any], start: _SteadyState) -> dict[str, Parameter]:
    """Those that `Forwards` does not declare."""
    if options["recruitment"] == "constant":
        recruitment = Parameter([start.log_recruits], meanings=["mean log recruitment"])
    else:
        curve = CURVES[options["recruitment"]]
        values = curve.start(start.log_ssb, start.log_recruits)
        recruitment = Parameter(values, meanings=curve.meanings, advice='choose recruitment = "constant"')
    own = {
        "rec_pars": recruitment,
        "log_sd_recruitment": Parameter(0.0, meanings=["log CV of the recruits about the curve"]),
    }
    if options["f_cv"]:
        own["log_sd_f"] = Parameter(0.0, meanings=["log CV of the steps in F"])
    if options["logistic"]:
        advice = "give a selection"
        first_fbar_age = float(options["fbar"][0])
        own["half_age"] = Parameter(first_fbar_age, ages[0] - 2, ages[-1], ["age at half selection"], advice)
        own["log_steepness"] = Parameter(0.5, -2, 3, ["log slope of the selection"], advice)
    if options["first_year"] == "free":
        log_n = start.log_recruits + start.log_survival[1:]
        meanings = [f"first log N, age {age}" for age in ages[1:]]
        own["log_first"] = Parameter(log_n.tolist(), meanings=meanings, advice='choose first_year = "fished"')
    return own


class AgeProduction(Forwards, HasKnownInputs, HasQualifiedObjective, family="aspm"):
    """Weighted sums of squares of the log landings and indices, with penalties on recruitment and on the steps of F.

    Each weight is 1 / CV², held as a fixed `log_sd`. The standard errors take those as known.

    Args:
        selection: by age. By default the mean maturity.
        logistic: estimate a logistic selection instead, which takes indices by age.
        first_year: "equilibrium" without fishing, "fished" at the first year's F, or "free".
        recruitment: what the recruits are drawn towards: "constant", or a curve such as "beverton-holt" or "ricker".
        landings_cv, recruitment_cv, f_cv: the last is of the yearly steps in F; None for no such penalty.
        index_cv: one for all surveys, or a table by name. The others are as for `Separable`.
    """

    summed_fleets = (LANDINGS,)
    yearly_quantities = AGE_SERIES
    selection: Tensor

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
    ) -> None:
        check_choice("first_year", first_year, ("equilibrium", "fished", "free"))
        check_choice("recruitment", recruitment, ("constant", *CURVES))
        check_choice("logistic", logistic, (False,) if selection is not None else (True, False))
        fbar = fbar_of(checked_stock(stock, "AgeProduction"), fbar)
        stock = with_one_catch(chosen_surveys(stock, fleets))
        landings = _landings(stock)
        pattern = _selection_pattern(stock, selection)
        if isinstance(index_cv, Mapping):
            index_cv = {stock.fleet(name).name: cv for name, cv in index_cv.items()}  # as the data spell the names
        cvs = _observation_cvs(stock, landings_cv, index_cv)
        check_number("recruitment_cv", recruitment_cv, _LEAST_CV)
        if f_cv:  # a TOML file says false for None
            check_number("f_cv", f_cv, _LEAST_CV)

        options = {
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
        start = _steady_state(stock, pattern, landings)
        own = _own_parameters(stock.ages, options, start)
        log_recruits = np.full(len(stock.years), start.log_recruits)
        log_f = np.full(len(stock.years), math.log(_FIRST_F))
        super().__init__(stock, _landings_cells(landings), options, own, log_recruits, log_f)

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
        self.centre_catchabilities()

    def log_selection(self, theta: dict[str, Tensor]) -> Tensor:
        if "half_age" not in theta:
            return self.selection.log()
        slope = theta["log_steepness"].exp()[:, None]
        past_half = self.selection.new_tensor(self.ages) - theta["half_age"][:, None]
        return logsigmoid(slope * past_half)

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

    def _penalised(self, theta: dict[str, Tensor]) -> dict[str, tuple[Tensor, Tensor]]:
        """For each penalty, its deviations and whether each counts [member, year]."""
        years = torch.arange(len(self.years), device=self.observed.device)
        expected = theta["rec_pars"]
        if self.curve != "constant":
            # Recruits that were spawned before the data begin take the first year's SSB.
            parent_years = (years - self.ages[0]).clamp(min=0)
            log_ssb = self.aggregate(self.states_at(theta), "ssb", 0.0)[:, parent_years]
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
