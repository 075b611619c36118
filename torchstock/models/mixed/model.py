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
from torchstock.data.sam.groups import NO_KEY, ages_phrase, groups_of, key_array, labels_of, members_of, number_labels
from torchstock.data.settings import Origin
from torchstock.data.stock import same_name
from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.engine.autodiff.terms import Expression, Latent, Term, take
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.errors import InputError
from torchstock.fitting.at_age import AgeTable, fitted_tables
from torchstock.fitting.capabilities import WIDE_SD, HasAgeTables, HasOneStepRules
from torchstock.fitting.model import Observed, Process
from torchstock.models.age.age_tables import stock_tables
from torchstock.models.age.equations import Cohort, log_total
from torchstock.models.age.population import EVERY_YEAR, Population, Years
from torchstock.models.mixed.areas import Area, log_overall_f, log_part, logit_share
from torchstock.models.mixed.building import by_name, data_of, options_of, parameters_of, sams_of, starts_of
from torchstock.models.sam.model import SAM

SPLIT = "split"


def _sum(logs: Sequence[Expression]) -> Term:
    return Term(log_total, list(logs))


def _keys(groups: Any, setting: str, ages: list[int], default: list[Any]) -> dict[int, int]:
    labels = labels_of(default if groups is None else groups, "", ages, ages, partial(Origin().error, setting))
    return number_labels([labels])[0]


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
        names, years, ages = [x.name for x in stocks.areas], stocks.mixing.years, stocks.mixing.ages
        sams, shares = sams_of(stocks, areas or {}), by_name("shares", shares or {}, names[:2])
        default = [*ages[:-2], f"{ages[-2]}-{ages[-1]}"]
        keys = [_keys(shares.get(name), f"shares of {name}", ages, default) for name in names[:2]]
        groups = [{key: x for key, x in members_of(own).items() if key != NO_KEY} for own in keys]
        if lonely := [age for age in ages if keys[0][age] == keys[1][age] == NO_KEY]:
            raise InputError(f"neither stock mixes at{ages_phrase(lonely)}, but the mixing area has a catch there")
        split = stocks.split.where((stocks.split > 0) & (stocks.split < 1)).stack().dropna()
        split = split[[NO_KEY not in (keys[0][age], keys[1][age]) for _, age in split.index]]
        split_keys = _keys(split_sd, "split_sd", ages, [f"{ages[0]}-{ages[-1]}"])

        states, state_names = starts_of(sams, stocks, groups)
        tables = [x.observation_table().assign(value=to_numpy(x.observed[0]), area=n) for n, x in enumerate(sams)]
        tables = [x.assign(fleet=f"{name}: " + x["fleet"]) for name, x in zip(names, tables, strict=True)]
        logits = np.log(split / (1 - split)).rename_axis(["year", "age"]).rename("value").reset_index()
        table = pd.concat([*tables, logits.assign(fleet=SPLIT, kind="index", area=3)], ignore_index=True)
        table = table.astype({"year": int, "age": int}).sort_values("year", kind="stable", ignore_index=True)
        parameters = parameters_of(sams, names, split_keys)
        super().__init__(parameters, tensor_of(states)[None], {"observed": tensor_of(table["value"])[None]}, years)

        self.labels, self.names, self.ages, self._state_names = [stocks.name], names, ages, state_names
        self._table, width = table[["fleet", "kind", "year", "age"]], states.shape[1]
        cells = [tensor_of(np.flatnonzero(table["area"] == number)) for number in range(4)]
        widths = [sam.design.width for sam in sams]
        for number, offset in enumerate((0, widths[0], widths[0] + widths[1] - len(ages))):
            self.add_module(f"area_{number}", Area(sams[number], offset, width, cells[number]))
        first, rows = sum(widths) - len(ages), np.arange(len(years))[:, None] * width
        columns = np.stack([key_array(own, ages) for own in keys])
        places = np.where(columns == NO_KEY, 0, first + columns + np.array([[0], [len(groups[0])]]))
        self.register_buffer("logits", tensor_of(rows + places[:, None]))
        self.register_buffer("mixes", tensor_of(1.0 * (columns != NO_KEY)))
        self.register_buffer("share_states", tensor_of(rows + np.arange(first, width)))
        self.register_buffer("share_owners", tensor_of(np.repeat([0, 1], [len(own) for own in groups])))
        self.register_buffer("split_cells", cells[3])
        places = (table[["year", "age"]].iloc[cells[3]].to_numpy() - [years[0], ages[0]]).T
        self.register_buffer("split_places", tensor_of(places))
        self.register_buffer("split_keys", tensor_of(key_array(split_keys, ages)[places[1]]))

        self._inherit(sams)
        self._notes = [f"{name}: {note}" for name, sam in zip(names, sams, strict=True) for note in sam.notes()]
        if unused := int(stocks.split.notna().to_numpy().sum()) - len(split):
            self._notes.append(f"{unused} cell(s) of the split are not used: they are 0 or 1, or a stock is absent.")
        if shared_catchability:
            self._share_catchabilities()
        self._structure = {
            "areas": {name: sam.structure() for name, sam in zip(names, sams, strict=True)},
            "shares": {name: groups_of([own])[0] for name, own in zip(names, keys, strict=False)},
            "split_sd": groups_of([split_keys])[0],
            "split": places.tolist(),
        }

    def _inherit(self, sams: list[SAM]) -> None:
        """What the areas' own configurations say of their parameters."""
        self.theta.fix("first_share").fix("log_sd_first_share")
        for area, sam in zip(self.names, sams, strict=True):
            for column, name in enumerate(sam.theta.names):
                if (own := f"{area}.{name}") in self.theta.names:
                    for table in ("lower", "upper", "fixed", "prior_mean", "prior_sd"):
                        self.theta._assign(table, own, getattr(sam.theta, table)[:, column], infinite=True)
                    self.theta.tie(f"{area}.{sam.theta.names[sam.theta.leader[0, column]]}", own)

    def _share_catchabilities(self) -> None:
        fleets = [(name, x) for name, area in zip(self.names, self.areas, strict=True) for x in area.design.fleets]
        shared = set()
        for place, (area, fleet) in enumerate(fleets):
            for other_area, other in (x for x in fleets[:place] if same_name(x[1].name, fleet.name)):
                keys, others = fleet.keys["catchability"], other.keys["catchability"]
                for age in (age for age in keys if NO_KEY not in (keys[age], others.get(age, NO_KEY))):
                    self.theta.tie(f"{other_area}.logFpar[{others[age]}]", f"{area}.logFpar[{keys[age]}]")
                    shared.add(fleet.name)
        self._notes.append(
            f"The areas share the catchability of {', '.join(sorted(shared))}."
            if shared
            else "No survey covers two areas, so the size of the stocks in the mixing area is poorly determined."
        )

    @property
    def areas(self) -> list[Area]:
        return [part for part in self._modules.values() if isinstance(part, Area)]

    def _of(self, theta: dict[str, Tensor], area: int) -> dict[str, Tensor]:
        prefix = f"{self.names[area]}."
        return {name.removeprefix(prefix): x for name, x in theta.items() if name.startswith(prefix)}

    def _part(self, stock: int, mixing: bool, years: Years, ages: slice | Tensor) -> Cohort:
        """A stock's fish in the mixing area, or outside it."""
        own = self.areas[stock].population.cohorts(years, ages)
        logit = Term(logit_share, Latent(self.logits[stock][years][:, ages]), self.mixes[None, stock, ages])
        log_f = self.areas[2].population.cohorts(years, ages).log_f if mixing else own.log_f
        return own._replace(log_n=Term(log_part, own.log_n, logit, 1.0 if mixing else -1.0), log_f=log_f)

    def _seen(self, stock: int, mixing: bool) -> Population:
        return self.areas[stock].population.with_cohorts(partial(self._part, stock, mixing))

    def _whole(self, stock: int) -> Population:
        population = self.areas[stock].population

        def cohorts(years: Years, ages: slice | Tensor) -> Cohort:
            parts = [self._part(stock, mixing, years, ages) for mixing in (False, True)]
            return population.cohorts(years, ages)._replace(log_f=[Term(log_overall_f, parts)])

        return population.with_cohorts(cohorts)

    def process(self, theta: dict[str, Tensor]) -> Sequence[Process]:
        """Equations 1 to 3."""
        logits = Latent(self.share_states)
        found: list[Process] = [area.fishing.density(self._of(theta, n)) for n, area in enumerate(self.areas)]
        found.append(Normal(logits[1:], logits[:-1], theta["log_sd_share"][:, self.share_owners]))
        return [
            *found,
            *(x for n in (0, 1) for x in self.areas[n].numbers.densities(self._whole(n), self._of(theta, n))),
        ]

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        """Equations 4 to 6."""
        found = [
            observer.observed(self._seen(stock, False), self._of(theta, stock), [])
            for stock in (0, 1)
            for observer in self.areas[stock].observers()
        ]
        for observer in self.areas[2].observers():
            one, other = (observer.observed(self._seen(stock, True), self._of(theta, 2), []) for stock in (0, 1))
            found.append(replace(one, mean=[_sum(pair) for pair in zip(one.mean, other.mean, strict=True)]))  # type: ignore[arg-type]
        years, ages = self.split_places
        present = [
            Term(log_part, Latent(x.population.log_n[years, ages]), Latent(self.logits[n, years, ages]), 1.0)
            for n, x in enumerate(self.areas[:2])
        ]
        split = Observed(self.split_cells, Term(torch.sub, *present), theta["log_sd_split"][:, self.split_keys])
        return [*found, *[split] * bool(len(years))]

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        """The first shares have a weak prior: under a flat one, a share near zero would have no mode."""
        mean, log_sd = (theta[name][:, self.share_owners] for name in ("first_share", "log_sd_first_share"))
        found: list[Density] = [*super().terms(theta), Normal(Latent(self.share_states[0]), mean, log_sd)]
        for number, area in enumerate(self.areas):
            found.append(self.states.new_full((1,), area.fishing.constant()))
            if area.design.initial_state:
                own = self._of(theta, number)
                found.append(area.fishing.first_density(own))
                found += [area.numbers.first_density(area.population, own)] if number < 2 else []
        return found

    def age_tables(self) -> list[AgeTable]:
        stocks = [table for stock in (0, 1) for table in stock_tables(self, self._whole(stock), self.names[stock])]
        return [*stocks, *fitted_tables(self, skipped=[SPLIT])]

    def first_state_prior(self) -> list[Density]:
        flat = [(n, area) for n, area in enumerate(self.areas) if not area.design.initial_state]
        places = [area.fishing.index[0] for _, area in flat] + [area.population.log_n[0] for n, area in flat if n < 2]
        return [Normal(Latent(x), 0.0, self.states.new_full((1,), math.log(WIDE_SD))) for x in places]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        """The usual names are of both stocks together, and Fbar is over the first one's ages."""
        stocks, weights = [self._whole(stock).series() for stock in (0, 1)], self.areas[2].population.catch_weight
        mixed = [take(self._seen(stock, True).log_yield(weights=weights), -1, 0) for stock in (0, 1)]
        for stock, own in enumerate(stocks):
            own["log_catch"] = _sum([take(self._seen(stock, False).log_yield(), -1, 0), mixed[stock]])

        def together(years: Years, ages: slice | Tensor) -> Cohort:
            parts = [self._part(stock, mixing, years, ages) for stock in (0, 1) for mixing in (False, True)]
            return parts[0]._replace(log_f=[Term(log_overall_f, parts)])

        found: dict[str, Expression] = {name: _sum([own[name] for own in stocks]) for name in stocks[0]}
        found["log_fbar"] = take(self.areas[0].population.with_cohorts(together).log_fbar(), -1, 0)
        for name, own in zip(self.names, stocks, strict=False):
            found |= {f"{key} {name}": own[key] for key in ("log_ssb", "log_recruitment", "log_catch")}
        for name, area in zip(self.names, self.areas, strict=True):
            found[f"log_fbar {name}"] = take(area.population.log_fbar(EVERY_YEAR), -1, 0)
        found[f"log_catch {MIXING}"] = _sum(mixed)
        found[f"logit_share of {self.names[0]} in the mixed catch"] = Term(torch.sub, *mixed)
        odds = Term(torch.sub, *(self._part(stock, True, EVERY_YEAR, slice(None)).log_n for stock in (0, 1)))
        return found | {
            f"logit_share of {self.names[0]} at age {x}": take(odds, -1, n) for n, x in enumerate(self.ages)
        }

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
        known = pd.MultiIndex.from_frame(self._table).get_indexer(pd.MultiIndex.from_frame(model._table)).tolist()
        tensors = {name: x for name, x in self.member_tensors() if name.startswith("theta.")}
        tensors["observed"] = torch.nn.functional.pad(self.observed, (0, 1), value=torch.nan)[:, known]
        tensors["states"] = torch.cat([self.states, self.states[:, -1:].expand(-1, count, -1)], 1)
        model.labels = self.labels
        return model.to(self.states.device).replace(tensors)
