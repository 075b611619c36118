"""An assessment's results by year and age, which are all that EqSim needs of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.adapters import adapted
from torchstock.advice.by_age.adapter import AgeAdapter
from torchstock.advice.by_age.biology import caught_share
from torchstock.advice.by_age.dynamics import f_at, numbers_at
from torchstock.advice.by_age.stock_recruit import Pairs
from torchstock.advice.years import span_text
from torchstock.engine.batched import tensor_of
from torchstock.errors import InputError, warn
from torchstock.fitting.batch import Z95
from torchstock.fitting.result import Fit

SLOTS = (
    "stock.n",
    "harvest",
    "m",
    "mat",
    "stock.wt",
    "catch.wt",
    "catch.n",
    "landings.n",
    "landings.wt",
    "harvest.spwn",
    "m.spwn",
)
"""The tables, under FLR's names. The first six are needed."""


class BiologyPool(NamedTuple):
    """[age, year]: what a simulated year takes from one past year. `m_before` is [age, 1]."""

    m: Tensor
    spawning_weight: Tensor
    catch_weight: Tensor
    landing_weight: Tensor
    m_before: Tensor


class SelectionPool(NamedTuple):
    """[age, year]. `f_before` is [age, 1]."""

    selection: Tensor
    landed_fraction: Tensor
    f_before: Tensor


def _by_age(table: pd.DataFrame, constant: bool) -> Tensor:
    values = tensor_of(table.to_numpy(float).T)
    return values.mean(1, keepdim=True) if constant else values


def _without_zeros(table: pd.DataFrame, is_zero: pd.DataFrame) -> pd.DataFrame:
    """A weight of zero means that none was weighed, so the age's mean over the other years stands in."""
    known = table.mask(is_zero)
    return known.fillna(known.mean()).fillna(0.0)


@dataclass(frozen=True)
class StockHistory:
    """`tables` has each of `SLOTS`, by the same years and ages.

    Attributes:
        ssb_sd: the standard error of the last year's log SSB, if it is known.
        notes: what was assumed in reading it.
    """

    tables: Mapping[str, pd.DataFrame]
    fbar_ages: Sequence[int]
    ssb_sd: float | None = None
    notes: Sequence[str] = ()

    @property
    def years(self) -> list[int]:
        return self.tables["stock.n"].index.tolist()

    @property
    def ages(self) -> list[int]:
        return self.tables["stock.n"].columns.tolist()

    @property
    def catch_years(self) -> list[int]:
        """Up to the last with both F and catch weights."""
        is_fished = self.tables["harvest"].notna().all(axis=1) & self.tables["catch.wt"].notna().any(axis=1)
        if not is_fished.any():
            raise InputError("no year has both harvest and catch.wt; fill them")
        return self.years[: self.years.index(is_fished.index[is_fished][-1]) + 1]

    def fbar(self) -> pd.Series:
        return self.tables["harvest"][list(self.fbar_ages)].mean(axis=1, skipna=False)

    def ssb(self) -> pd.Series:
        tables = self.tables
        # A year without F has an SSB all the same, if no F comes before spawning.
        f_before = (tables["harvest.spwn"] * tables["harvest"]).mask(tables["harvest.spwn"] == 0, 0.0)
        surviving = np.exp(-f_before - tables["m.spwn"] * tables["m"])
        by_age = (tables["stock.n"] * tables["stock.wt"] * tables["mat"] * surviving).mask(tables["mat"] == 0, 0.0)
        return by_age.sum(axis=1, skipna=False)

    def pairs(self) -> Pairs:
        """All that are complete, as one set."""
        both = pd.DataFrame({"ssb": self.ssb().shift(self.ages[0]), "recruits": self.tables["stock.n"].iloc[:, 0]})
        both = both.dropna()
        return Pairs(both.index.tolist(), tensor_of(both["ssb"])[None], tensor_of(both["recruits"])[None])

    def _complete(self, slot: str, years: slice, option: str) -> pd.DataFrame:
        table = self.tables[slot].iloc[years]
        if table.isna().any(axis=None):
            year = table.index[table.isna().any(axis=1)][0]
            raise InputError(f"{slot} has a gap in {year}; fill it, or choose other {option}")
        return table

    def _weights(self, slot: str, years: slice) -> pd.DataFrame:
        table = self.tables[slot].iloc[years]
        if table.isna().all(axis=None):
            raise InputError(f"{slot} has no values for {span_text(self.years, years)}; choose other biology_years")
        return table.fillna(0.0)

    def biology(self, years: slice, constant: bool) -> BiologyPool:
        stock_weight = self._weights("stock.wt", years)
        catch_weight = self._weights("catch.wt", years)
        stock_weight = _without_zeros(stock_weight, stock_weight == 0)
        maturity = self._complete("mat", years, "biology_years")
        return BiologyPool(
            m=_by_age(self._complete("m", years, "biology_years"), constant),
            spawning_weight=_by_age(maturity, constant) * _by_age(stock_weight, constant),
            catch_weight=_by_age(_without_zeros(catch_weight, catch_weight == 0), constant),
            landing_weight=_by_age(_without_zeros(self.tables["landings.wt"].iloc[years], catch_weight == 0), constant),
            m_before=_by_age(self._complete("m.spwn", years, "biology_years"), constant=True),
        )

    def selection(self, years: slice, constant: bool) -> SelectionPool:
        f = self._complete("harvest", years, "selection_years")
        fbar = self.fbar().iloc[years]
        if not (fbar > 0).all():
            raise InputError(
                f"Fbar is zero in {fbar.idxmin()}, which so has no selection; choose other selection_years"
            )
        landed = _by_age(self.tables["landings.n"].iloc[years], constant)
        caught = _by_age(self.tables["catch.n"].iloc[years], constant)
        return SelectionPool(
            selection=_by_age(f.div(fbar, axis=0), constant),
            landed_fraction=(landed / caught).nan_to_num(1.0, 1.0),
            f_before=_by_age(self._complete("harvest.spwn", years, "selection_years"), constant=True),
        )


def _mean_by(weights: Tensor, values: Tensor) -> Tensor:
    """Over the fleets of [year, fleet, age]. An age that none catches has 0, and a year without values NaN."""
    weighted = torch.where(weights > 0, weights * values, 0.0)
    return weighted.sum(1) / weights.sum(1).clamp(min=1e-300)


@torch.no_grad()
def history_of(fit: Fit) -> StockHistory:
    """The catch fleets are summed, each with its share of the fitted catch."""
    fit, adapter = adapted(fit)
    if not isinstance(adapter, AgeAdapter):
        raise InputError(f"EqSim needs a model by age, not {adapter.model.family}; see reference_points")
    adapter.check_is_whole()
    model = adapter.model
    if not model.plus_group:
        warn("EqSim takes the last age as a plus group, which this model does not")
    population = adapter.population()
    n = numbers_at(population, model.states)[0]
    f = f_at(population, model.states)[0]
    caught = n[:, None] * caught_share(f, z=(f.sum(1) + population.natural_mortality[0])[:, None])
    catch_weight = population.catch_weight[0].transpose(0, 1)
    landing_weight = population.landing_weight[0].transpose(0, 1)
    landed = caught * population.landed_fraction[0].transpose(0, 1).nan_to_num(1.0)
    tables = {
        "stock.n": n,
        "harvest": f.sum(1),
        "m": population.natural_mortality[0],
        "mat": population.maturity[0],
        "stock.wt": population.stock_weight[0],
        "catch.wt": _mean_by(caught, catch_weight),
        "catch.n": caught.sum(1),
        "landings.n": landed.sum(1),
        "landings.wt": _mean_by(landed, torch.where(landing_weight.isnan(), catch_weight, landing_weight)),
        "harvest.spwn": population.f_before_spawning[0],
        "m.spwn": population.m_before_spawning[0],
    }
    years = [int(year) for year in model.years]
    frames = {slot: pd.DataFrame(values.numpy(), years, model.ages) for slot, values in tables.items()}
    frames["catch.wt"].loc[adapter.last_catch_year() + 1 :] = np.nan
    last = fit.series("ssb").iloc[-1]
    ssb_sd = float(np.log(last["high"] / last["estimate"]) / Z95)
    return StockHistory(frames, [model.ages[x] for x in population.fbar_ages], ssb_sd if np.isfinite(ssb_sd) else None)
