"""The integrated assessment of two stocks in three areas."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_flags
from torchstock.data.mixed import MIXING, MixedStocks
from torchstock.data.sam.config import Groups, SAMConfig
from torchstock.data.sam.groups import NO_KEY, groups_of, key_array
from torchstock.data.stock import same_name
from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.engine.autodiff.terms import Expression, Latent, Term, take
from torchstock.engine.batched import tensor_of
from torchstock.errors import InputError
from torchstock.fitting.at_age import AgeTable, fitted_tables
from torchstock.fitting.capabilities import WIDE_SD, HasAgeTables, HasOneStepRules
from torchstock.fitting.model import Observed, Process
from torchstock.models.age.age_tables import stock_tables
from torchstock.models.age.equations import Cohort, log_total
from torchstock.models.age.population import EVERY_YEAR, Population, Years
from torchstock.models.mixed import building
from torchstock.models.mixed.areas import Area, log_overall_f, log_part, logit_share
from torchstock.models.mixed.building import SPLIT, SPLIT_SOURCE, data_of, options_of
from torchstock.models.sam.design import FleetDesign
from torchstock.models.sam.model import SAM
from torchstock.models.sam.observations import Observer

_STOCKS = (0, 1)  # each also numbers the area that the stock has to itself
_MIXING_AREA = 2


def _sum(logs: Sequence[Expression]) -> Term:
    return Term(log_total, list(logs))


def _by_year(single_column: Term) -> Expression:
    return take(single_column, -1, 0)


def _common_catchabilities(one: FleetDesign, other: FleetDesign) -> list[tuple[int, int]]:
    """If the two are one survey, the numbers of their catchabilities at each age that both have."""
    if not same_name(one.name, other.name):
        return []
    own = one.keys["catchability"]
    pairs = [(own.get(age, NO_KEY), key) for age, key in other.keys["catchability"].items()]
    return [pair for pair in pairs if NO_KEY not in pair]


class MixedStock(HasAgeTables, HasOneStepRules, family="mixed"):
    """Each stock is as in SAM, with a share π of every age in the mixing area. Each area has its own F.

    A parameter of an area has SAM's name behind the area's, as in `mixing.logFpar`.

    Args:
        areas: for a stock's name or "mixing", its `SAMConfig`; by default the folder's model.cfg, or SAM's defaults.
        shares: for a stock's name, its ages that have the same π, or "none" where they never mix.
        split_sd: ages that share the sd of the observed split, on the logit scale.
        shared_catchability: surveys with the same name in several areas have the same catchability at each age.
    """

    logits: Tensor
    mixes: Tensor
    share_states: Tensor
    share_owners: Tensor
    split_cells: Tensor
    split_places: Tensor
    split_keys: Tensor
    yearly_quantities = "all"

    def __init__(
        self,
        stocks: MixedStocks,
        *,
        areas: Mapping[str, SAMConfig | Mapping[str, Any]] | None = None,
        shares: Mapping[str, Groups] | None = None,
        split_sd: Groups | None = None,
        shared_catchability: bool = True,
    ) -> None:
        if not isinstance(stocks, MixedStocks):
            raise InputError("MixedStock takes MixedStocks, as from read_mixed_stocks(folder)")
        check_flags(shared_catchability=shared_catchability)
        names = [area.name for area in stocks.areas]
        sams = building.sams_of(stocks, areas or {})
        share_keys = building.share_keys_of(stocks, shares or {})
        split = building.usable_split(stocks, share_keys)
        split_keys = building.split_keys_of(split_sd, stocks.mixing.ages)
        states, state_names = building.starts_of(sams, stocks, share_keys)
        table = building.observations_of(sams, names, split)
        parameters = building.parameters_of(sams, names, split_keys)
        data = {"observed": tensor_of(table["value"])[None]}
        super().__init__(parameters, tensor_of(states)[None], data, stocks.mixing.years)

        self.labels = [stocks.name]
        self.names = names
        self.ages = stocks.mixing.ages
        self._state_names = state_names
        self._table = table[["fleet", "kind", "year", "age"]]
        self._add_areas(sams, table)
        self._register_shares(share_keys)
        self._register_split(table, split_keys)
        self._inherit(sams)

        self._notes = [f"{name}: {note}" for name, sam in zip(names, sams, strict=True) for note in sam.notes()]
        unused = int(stocks.split.notna().to_numpy().sum()) - len(split)
        if unused:
            self._notes.append(f"{unused} cell(s) of the split are not used: they are 0 or 1, or a stock is absent.")
        if shared_catchability:
            self._share_catchabilities()
        self._structure = {
            "areas": {name: sam.structure() for name, sam in zip(names, sams, strict=True)},
            "shares": {names[stock]: groups_of([share_keys[stock]])[0] for stock in _STOCKS},
            "split_sd": groups_of([split_keys])[0],
            "split": self.split_places.tolist(),
        }

    def _add_areas(self, sams: list[SAM], table: pd.DataFrame) -> None:
        first, second = (sams[stock].design.width for stock in _STOCKS)
        # The mixing area has no log N, so it is moved back until its log F follow the second stock's states.
        offsets = (0, first, first + second - len(self.ages))
        for number, offset in enumerate(offsets):
            cells = tensor_of(np.flatnonzero(table["area"] == number))
            self.add_module(f"area_{number}", Area(sams[number], offset, self.states.shape[2], cells))

    def _register_shares(self, share_keys: list[dict[int, int]]) -> None:
        """Where the logit shares, which are a year's last states, stand: in all, and by stock, year and age."""
        width = self.states.shape[2]
        counts = [len(building.share_groups(keys)) for keys in share_keys]
        first = width - sum(counts)
        first_of_stock = np.array([[first], [first + counts[0]]])
        keys = np.stack([key_array(own, self.ages) for own in share_keys])
        mixes = keys != NO_KEY
        columns = np.where(mixes, first_of_stock + keys, 0)
        first_of_year = np.arange(len(self.years))[:, None] * width
        self.register_buffer("logits", tensor_of(first_of_year + columns[:, None]))
        self.register_buffer("mixes", tensor_of(mixes.astype(float)))
        self.register_buffer("share_states", tensor_of(first_of_year + np.arange(first, width)))
        self.register_buffer("share_owners", tensor_of(np.repeat(_STOCKS, counts)))

    def _register_split(self, table: pd.DataFrame, split_keys: dict[int, int]) -> None:
        cells = np.flatnonzero(table["area"] == SPLIT_SOURCE)
        years = table["year"].to_numpy()[cells] - self.years[0]
        ages = table["age"].to_numpy()[cells] - self.ages[0]
        self.register_buffer("split_cells", tensor_of(cells))
        self.register_buffer("split_places", tensor_of([years, ages]))
        self.register_buffer("split_keys", tensor_of(key_array(split_keys, self.ages)[ages]))

    def _inherit(self, sams: list[SAM]) -> None:
        """What the areas' own configurations say of their parameters."""
        self.theta.fix("first_share")
        self.theta.fix("log_sd_first_share")
        for area, sam in zip(self.names, sams, strict=True):
            for column, name in enumerate(sam.theta.names):
                own = f"{area}.{name}"
                if own not in self.theta.names:
                    continue
                for table in ("lower", "upper", "fixed", "prior_mean", "prior_sd"):
                    self.theta._assign(table, own, getattr(sam.theta, table)[:, column], infinite=True)
                leader = sam.theta.names[sam.theta.leader[0, column]]
                self.theta.tie(f"{area}.{leader}", own)

    def _share_catchabilities(self) -> None:
        fleets = []
        for name, area in zip(self.names, self.areas, strict=True):
            fleets += [(name, fleet) for fleet in area.design.fleets]
        shared = set()
        for place, (area_name, fleet) in enumerate(fleets):
            for earlier_area, earlier in fleets[:place]:
                for leader, follower in _common_catchabilities(earlier, fleet):
                    self.theta.tie(f"{earlier_area}.logFpar[{leader}]", f"{area_name}.logFpar[{follower}]")
                    shared.add(fleet.name)
        if shared:
            note = f"The areas share the catchability of {', '.join(sorted(shared))}."
        else:
            note = "No survey covers two areas, so the size of the stocks in the mixing area is poorly determined."
        self._notes.append(note)

    @property
    def areas(self) -> list[Area]:
        return [part for part in self._modules.values() if isinstance(part, Area)]

    def _of(self, theta: dict[str, Tensor], area: int) -> dict[str, Tensor]:
        """An area's parameters, under SAM's names."""
        prefix = f"{self.names[area]}."
        return {name.removeprefix(prefix): value for name, value in theta.items() if name.startswith(prefix)}

    def _part(self, stock: int, mixing: bool, years: Years, ages: slice | Tensor) -> Cohort:
        """A stock's fish in the mixing area, or outside it."""
        own = self.areas[stock].population.cohorts(years, ages)
        logit = Term(logit_share, Latent(self.logits[stock][years][:, ages]), self.mixes[None, stock, ages])
        log_f = self.areas[_MIXING_AREA].population.cohorts(years, ages).log_f if mixing else own.log_f
        side = 1.0 if mixing else -1.0
        return own._replace(log_n=Term(log_part, own.log_n, logit, side), log_f=log_f)

    def _seen(self, stock: int, mixing: bool) -> Population:
        """A stock as the fleets of the mixing area see it, or those of its own."""
        return self.areas[stock].population.with_cohorts(partial(self._part, stock, mixing))

    def _whole(self, stock: int) -> Population:
        """A stock in both its areas, with the one F that has the same effect as their two."""
        population = self.areas[stock].population

        def cohorts(years: Years, ages: slice | Tensor) -> Cohort:
            parts = [self._part(stock, mixing, years, ages) for mixing in (False, True)]
            return population.cohorts(years, ages)._replace(log_f=[Term(log_overall_f, parts)])

        return population.with_cohorts(cohorts)

    def process(self, theta: dict[str, Tensor]) -> Sequence[Process]:
        """Equations 1 to 3."""
        found: list[Process] = []
        for number, area in enumerate(self.areas):
            found.append(area.fishing.density(self._of(theta, number)))
        logits = Latent(self.share_states)
        found.append(Normal(logits[1:], logits[:-1], theta["log_sd_share"][:, self.share_owners]))
        for stock in _STOCKS:
            found += self.areas[stock].numbers.densities(self._whole(stock), self._of(theta, stock))
        return found

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        """Equations 4 to 6."""
        found = []
        for stock in _STOCKS:
            for observer in self.areas[stock].observers():
                found.append(observer.observed(self._seen(stock, mixing=False), self._of(theta, stock), []))
        for observer in self.areas[_MIXING_AREA].observers():
            found.append(self._of_both_stocks(observer, self._of(theta, _MIXING_AREA)))
        if len(self.split_cells):
            found.append(self._split(theta))
        return found

    def _of_both_stocks(self, observer: Observer, theta: dict[str, Tensor]) -> Observed:
        """A fleet of the mixing area sees the sum of what it would see of each stock."""
        one, other = (observer.observed(self._seen(stock, mixing=True), theta, []) for stock in _STOCKS)
        assert isinstance(one.mean, list) and isinstance(other.mean, list)
        return replace(one, mean=[_sum(pair) for pair in zip(one.mean, other.mean, strict=True)])

    def _split(self, theta: dict[str, Tensor]) -> Observed:
        """The logit of the first stock's share in the mixing area is the log ratio of the two stocks' numbers there."""
        years, ages = self.split_places
        present = []
        for stock in _STOCKS:
            log_n = Latent(self.areas[stock].population.log_n[years, ages])
            logit = Latent(self.logits[stock, years, ages])
            present.append(Term(log_part, log_n, logit, 1.0))
        return Observed(self.split_cells, Term(torch.sub, *present), theta["log_sd_split"][:, self.split_keys])

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        """The first shares have a weak prior: under a flat one, a share near zero would have no mode."""
        mean = theta["first_share"][:, self.share_owners]
        log_sd = theta["log_sd_first_share"][:, self.share_owners]
        found: list[Density] = [*super().terms(theta), Normal(Latent(self.share_states[0]), mean, log_sd)]
        for number, area in enumerate(self.areas):
            found.append(self.states.new_full((1,), area.fishing.constant()))
            if area.design.initial_state:
                own = self._of(theta, number)
                found.append(area.fishing.first_density(own))
                if number != _MIXING_AREA:
                    found.append(area.numbers.first_density(area.population, own))
        return found

    def age_tables(self) -> list[AgeTable]:
        tables: list[AgeTable] = []
        for stock in _STOCKS:
            tables += stock_tables(self, self._whole(stock), self.names[stock])
        return [*tables, *fitted_tables(self, skipped=[SPLIT])]

    def first_state_prior(self) -> list[Density]:
        log_f = [area.fishing.index[0] for area in self.areas if not area.design.initial_state]
        log_n = [area.population.log_n[0] for area in self.areas[:_MIXING_AREA] if not area.design.initial_state]
        log_sd = self.states.new_full((1,), math.log(WIDE_SD))
        return [Normal(Latent(places), 0.0, log_sd) for places in [*log_f, *log_n]]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        """The usual names are of both stocks together, and Fbar is over the first one's ages."""
        mixed_weights = self.areas[_MIXING_AREA].population.catch_weight
        by_stock = []
        mixed_catches = []
        for stock in _STOCKS:
            at_home = _by_year(self._seen(stock, mixing=False).log_yield())
            away = _by_year(self._seen(stock, mixing=True).log_yield(weights=mixed_weights))
            series = self._whole(stock).series()
            series["log_catch"] = _sum([at_home, away])
            by_stock.append(series)
            mixed_catches.append(away)

        found: dict[str, Expression] = {name: _sum([series[name] for series in by_stock]) for name in by_stock[0]}
        found["log_fbar"] = _by_year(self.areas[0].population.with_cohorts(self._together).log_fbar())
        for stock in _STOCKS:
            for key in ("log_ssb", "log_recruitment", "log_catch"):
                found[f"{key} {self.names[stock]}"] = by_stock[stock][key]
        for name, area in zip(self.names, self.areas, strict=True):
            found[f"log_fbar {name}"] = _by_year(area.population.log_fbar(EVERY_YEAR))
        found[f"log_catch {MIXING}"] = _sum(mixed_catches)

        share = f"logit_share of {self.names[0]}"
        found[f"{share} in the mixed catch"] = Term(torch.sub, *mixed_catches)
        present = [self._part(stock, True, EVERY_YEAR, slice(None)).log_n for stock in _STOCKS]
        log_odds = Term(torch.sub, *present)
        for place, age in enumerate(self.ages):
            found[f"{share} at age {age}"] = take(log_odds, -1, place)
        return found

    def _together(self, years: Years, ages: slice | Tensor) -> Cohort:
        """Only its F is meant: that of both stocks over all the areas."""
        parts = [self._part(stock, mixing, years, ages) for stock in _STOCKS for mixing in (False, True)]
        return parts[0]._replace(log_f=[Term(log_overall_f, parts)])

    def state_names(self) -> list[str]:
        return self._state_names

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        model = cls(data_of(structure, tensors), **options_of(structure))
        model._notes = []
        return model

    def extended(self, count: int) -> MixedStock:
        """This single member with more years, which have no observations and the last three years' mean biology."""
        data = data_of(self._structure, dict(self.member_tensors()))
        first, second, mixing = (area.extended(count) for area in data.areas)
        model = MixedStock(MixedStocks(data.name, [first, second], mixing, data.split), **options_of(self._structure))
        # Each new observation's place among the present ones. A later one gets −1, and so the NaN added at the end.
        present = pd.MultiIndex.from_frame(self._table)
        places = present.get_indexer(pd.MultiIndex.from_frame(model._table)).tolist()
        tensors = {name: tensor for name, tensor in self.member_tensors() if name.startswith("theta.")}
        tensors["observed"] = torch.nn.functional.pad(self.observed, (0, 1), value=torch.nan)[:, places]
        later_states = self.states[:, -1:].expand(-1, count, -1)
        tensors["states"] = torch.cat([self.states, later_states], 1)
        model.labels = self.labels
        return model.to(self.states.device).replace(tensors)
