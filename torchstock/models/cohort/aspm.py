"""The age-structured production model of Stefansson (2018), chapters 7 and 8."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Self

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
from torchstock.models.cohort.base import AGE_SERIES, checked_stock, chosen_surveys, fbar_of, with_one_catch
from torchstock.models.cohort.forwards import Forwards, log_caught
from torchstock.models.cohort.vpa import by_age

LANDINGS, RECRUITMENT, SMOOTHNESS = "landings", "recruitment", "F steps"
_FIRST_F = 0.3
_LEAST_SELECTION = 1e-9


def _landings(stock: Stock) -> pd.Series:
    """The stock's own, or else the catch numbers times their weights."""
    catch = stock.catches[0]
    totals = (catch.values.clip(lower=0) * catch.catch_weight).sum(axis=1, skipna=False)
    totals = (totals if stock.landings is None else stock.landings).reindex(catch.years)
    if not (totals > 0).any():
        raise InputError("the age-structured production model needs landings; add la.dat, or cn.dat")
    if catch.catch_weight is None or (lacking := catch.catch_weight.isna().any(axis=1) & (totals > 0)).any():
        raise InputError(f"the catch weights of {lacking.idxmax()} have a gap, and the landings need all ages'")
    if (totals == 0).any():
        raise InputError(f"the landings of {(totals == 0).idxmax()} are 0, which has no log; give a tiny amount, or NA")
    return totals.where(totals > 0)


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
        ages, landings, f_cv = stock.ages, _landings(stock), f_cv or None  # a TOML file says false for None
        given = stock.maturity.mean().tolist() if selection is None else selection
        pattern = np.array(
            by_age(
                "selection", [x or _LEAST_SELECTION for x in given] if isinstance(given, list | tuple) else given, ages
            )
        )
        pattern = pattern / pattern.max()
        named = {stock.fleet(name).name: cv for name, cv in index_cv.items()} if isinstance(index_cv, Mapping) else {}
        cvs = [landings_cv, *(named.get(x.name) if isinstance(index_cv, Mapping) else index_cv for x in stock.surveys)]
        for name, cv in zip(
            ("landings_cv", *(f"index_cv of {x.name}" for x in stock.surveys), "recruitment_cv", "f_cv"),
            (*cvs, recruitment_cv, f_cv or 1),
            strict=True,
        ):
            check_number(name, cv, 1e-6)

        # The start is the steady state that gives the mean landings.
        log_f, m = np.log(_FIRST_F * pattern), stock.natural_mortality.mean().to_numpy()
        log_alive = -np.append(0, np.cumsum(np.exp(log_f) + m)[:-1])
        caught = log_caught(*map(torch.tensor, (log_alive, log_f, m))).exp().numpy()
        level = math.log(landings.mean() / (caught * stock.catches[0].catch_weight.mean()).sum())  # type: ignore[union-attr]
        log_ssb = level + math.log(max((np.exp(log_alive) * (stock.maturity * stock.stock_weight).mean()).sum(), 1e-30))
        curve, advice = CURVES.get(recruitment), 'choose recruitment = "constant"'
        own = {
            "rec_pars": Parameter([level], meanings=["mean log recruitment"])
            if curve is None
            else Parameter(curve.start(log_ssb, level), meanings=curve.meanings, advice=advice),
            "log_sd_recruitment": Parameter(0.0, meanings=["log CV of the recruits about the curve"]),
        }
        if f_cv:
            own["log_sd_f"] = Parameter(0.0, meanings=["log CV of the steps in F"])
        if logistic:
            own["half_age"] = Parameter(
                float(np.mean(fbar[:1])), ages[0] - 2, ages[-1], ["age at half selection"], "give a selection"
            )
            own["log_steepness"] = Parameter(0.5, -2, 3, ["log slope of the selection"], "give a selection")
        if first_year == "free":
            meanings, advice = [f"first log N, age {age}" for age in ages[1:]], 'choose first_year = "fished"'
            own["log_first"] = Parameter((level + log_alive[1:]).tolist(), meanings=meanings, advice=advice)
        options = {
            "logistic": logistic,
            "first_year": first_year,
            "recruitment": recruitment,
            "f_cv": f_cv or 0,
            "landings_cv": landings_cv,
            "index_cv": named or index_cv,
            "recruitment_cv": recruitment_cv,
            "selection": selection,
        }
        options |= {"plus_group": plus_group, "index_of": index_of, "fbar": fbar}
        table = (
            np.log(landings)
            .rename("value")
            .rename_axis("year")
            .reset_index()
            .assign(fleet=LANDINGS, kind="catch", age=NO_AGE)
        )
        count = len(stock.years)
        super().__init__(stock, table, options, own, np.full(count, level), np.full(count, math.log(_FIRST_F)))
        if selection is None and not logistic:
            self._notes.append(
                "Selection is taken to be the mean maturity. F and SSB depend strongly on that, and on the landings "
                "being all of the catch; set selection if you know it."
            )
        self.first_year, self.curve = first_year, recruitment
        self.register_members("selection", self.observed.new_tensor(pattern)[None])
        self.theta.fix("log_sd", np.log(np.array([cvs], dtype=float))).fix(
            "log_sd_recruitment", math.log(recruitment_cv)
        )
        if f_cv:
            self.theta.fix("log_sd_f", math.log(f_cv))
        self.centre_catchabilities()

    def log_selection(self, theta: dict[str, Tensor]) -> Tensor:
        if "half_age" not in theta:
            return self.selection.log()
        return logsigmoid(
            theta["log_steepness"].exp()[:, None] * (self.selection.new_tensor(self.ages) - theta["half_age"][:, None])
        )

    def log_first(self, theta: dict[str, Tensor], z: Tensor) -> Tensor:
        if self.first_year == "free":
            return theta["log_first"]
        z = z[:, 0] if self.first_year == "fished" else self.population.natural_mortality[:, 0]
        pooled = pad(-torch.log(-torch.expm1(-z[:, -1:])), (len(self.ages) - 2, 0)) * self.plus_group
        return theta["log_recruits"][:, :1] - z[:, :-1].cumsum(1) + pooled

    def log_fishery(self, log_catch: Tensor) -> Tensor:
        weights = self.population.catch_weight[:, 0].nan_to_num(1.0)
        return (log_catch.exp() * weights).sum(2).log()[:, self.cell_years[self.catch_cells]]

    def _penalised(self, theta: dict[str, Tensor]) -> dict[str, tuple[Tensor, Tensor]]:
        """For each penalty, its deviations and whether each counts [member, year]."""
        expected, years = theta["rec_pars"], torch.arange(len(self.years), device=self.observed.device)
        if self.curve != "constant":
            log_ssb = self.aggregate(self.states_at(theta), "ssb", 0.0)[:, (years - self.ages[0]).clamp(min=0)]
            expected = CURVES[self.curve].function(log_ssb, *theta["rec_pars"].T[..., None])
        found = {RECRUITMENT: (theta["log_recruits"] - expected, years <= self.last_years()[:, None])}
        if "log_sd_f" in theta:
            found[SMOOTHNESS] = self.log_level(theta).diff(dim=1), self.fished_years()[:, 1:]
        return found

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        penalties = [
            Normal(torch.where(counts, 0.0, torch.nan).to(deviations), deviations, theta[self.weighted_sources()[name]])
            for name, (deviations, counts) in self._penalised(theta).items()
        ]
        return [*super().terms(theta), *penalties]

    def why_no_aic(self) -> str:
        return "its objective includes penalties on recruitment and F, with weights that were chosen"

    def weighted_sources(self) -> dict[str, str]:
        smooth = {SMOOTHNESS: "log_sd_f"} if "log_sd_f" in self.theta.places else {}
        return {**super().weighted_sources(), RECRUITMENT: "log_sd_recruitment", **smooth}

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        squares = {
            f"misfit {name}": (x**2 * counts).sum(1) / counts.sum(1)
            for name, (x, counts) in self._penalised(theta).items()
        }
        return {**super().derived(theta), **squares}

    def with_inputs_of(self, simulated: Model) -> Self:
        if LANDINGS in simulated.observation_table()["fleet"].to_numpy():
            return self
        catch, observed = self.simulated_catch(simulated), self.observed.clone()
        if bool(catch.isnan().all()):
            raise InputError("this model needs simulated catches or landings; choose another operating model")
        totals = (catch * self.population.catch_weight[:, 0]).nansum(2).log()[:, self.cell_years[self.catch_cells]]
        observed[:, self.catch_cells] = torch.where(observed[:, self.catch_cells].isnan(), torch.nan, totals)
        return self.with_observed(observed)
