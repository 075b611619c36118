"""What the forward models share: a projection under separable F, and the surveys of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_choice, check_flags
from torchstock.data.sam.groups import ages_phrase
from torchstock.data.stock import NO_AGE, Stock
from torchstock.engine.autodiff.densities import Density
from torchstock.engine.autodiff.terms import Expression
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.engine.parameters import Parameter
from torchstock.fitting.capabilities import HasWeightedSources
from torchstock.fitting.model import Observed
from torchstock.models.cohort.adapt import AGGREGATES, index_cells, summed_ages
from torchstock.models.cohort.base import AGE_SERIES, AgeModel


def project(log_first: Tensor, log_recruits: Tensor, z: Tensor, plus_group: bool) -> Tensor:
    """log N [member, year, age] from the first year's [member, age but the first] and the recruits [member, year]."""
    columns = [log_recruits]
    for first, own in zip(log_first.unbind(1), z.unbind(2), strict=False):
        columns.append(torch.cat([first[:, None], (columns[-1] - own)[:, :-1]], 1))
    if plus_group:
        # Each year's entrants, and what is left of all the earlier ones.
        elapsed = z[..., -1].cumsum(1) - z[..., -1]
        weights = torch.exp((columns[-1] - columns[-1][:, :1].detach() + elapsed).clamp(max=600))
        columns[-1] = weights.cumsum(1).log() + columns[-1][:, :1].detach() - elapsed
    return torch.stack(columns, 2)


def log_caught(log_n: Tensor, log_f: Tensor, m: Tensor) -> Tensor:
    z = log_f.exp() + m
    return log_n + log_f + torch.log(-torch.expm1(-z) / z)


class Forwards(AgeModel, HasWeightedSources):
    """F[y, a] = F_y s_a. A year without a catch has the F of the year before.

    A subclass gives `log_selection`, `log_first` and `log_fishery`. Each survey has a catchability by age and one sd.
    """

    yearly_quantities = AGE_SERIES
    series: Tensor
    counted: Tensor
    survey_times: Tensor
    catch_cells: Tensor
    index_cells: Tensor

    def __init__(
        self,
        stock: Stock,
        fishery: pd.DataFrame,
        options: Mapping[str, Any],
        own: Mapping[str, Parameter],
        log_recruits: np.ndarray,
        log_f: np.ndarray,
    ) -> None:
        check_flags(plus_group=options["plus_group"])
        check_choice("index_of", options["index_of"], (*AGGREGATES, "fishable-biomass"))
        indices, series = index_cells(stock, self.family)
        table = pd.concat([fishery.assign(series=-1), indices]).sort_values("year", kind="stable", ignore_index=True)
        self._sources = [fishery["fleet"].iloc[0], *(fleet.name for fleet in stock.surveys)]
        names, years = [f"{fleet.name}{ages_phrase([age])}" for fleet, age in series], stock.years
        parameters = {
            "log_recruits": Parameter(log_recruits.tolist(), meanings=[f"log recruits, {year}" for year in years]),
            "log_f": Parameter(log_f.tolist(), -12, 2.5, [f"log F of the fully selected, {year}" for year in years]),
            **own,
            "log_q": Parameter([0.0] * len(names), meanings=[f"log catchability, {name}" for name in names]),
            "log_sd": Parameter([-1.0] * len(self._sources), meanings=[f"log sd, {name}" for name in self._sources]),
        }
        super().__init__(stock, table, options, parameters, {})
        self.plus_group, self.index_of = options["plus_group"], options["index_of"]
        self._aggregates = [(place, fleet.time) for place, (fleet, age) in enumerate(series) if age == NO_AGE]
        self.register_buffer("catch_cells", tensor_of(np.flatnonzero(table["series"] < 0)))
        self.register_buffer("index_cells", tensor_of(np.flatnonzero(table["series"] >= 0)))
        self.register_buffer("series", tensor_of(table["series"][table["series"] >= 0]))
        self.register_buffer("sources", tensor_of(pd.Index(self._sources).get_indexer(table["fleet"])))
        self.register_buffer("counted", tensor_of(summed_ages(series, stock.ages)))
        self.register_buffer("survey_times", self.observed.new_tensor([fleet.time for fleet, _ in series]))

    sources: Tensor
    """[cell], the fishery as 0 and then each survey."""

    @torch.no_grad()
    def centre_catchabilities(self) -> None:
        residuals = pd.Series(to_numpy(self.observed - self._expected(self.theta.unpack()))[0, self.index_cells])
        self.theta.start("log_q", residuals.groupby(to_numpy(self.series)).mean().fillna(0).to_numpy()[None])

    def log_recruits(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, year]"""
        return theta["log_recruits"]

    def log_selection(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, age]"""
        raise NotImplementedError

    def log_first(self, theta: dict[str, Tensor], z: Tensor) -> Tensor:
        """The first year's log N [member, age but the first], given every year's Z."""
        return theta["log_first"]

    def log_fishery(self, log_catch: Tensor) -> Tensor:
        """The expected values of the `catch_cells`, from the log catch [member, year, age]."""
        raise NotImplementedError

    def fished_years(self) -> Tensor:
        """[member, year], whether it has a catch."""
        seen = (~self.observed[:, self.catch_cells].isnan()).to(self.observed)
        return seen.new_zeros(len(seen), len(self.years)).index_add(1, self.cell_years[self.catch_cells], seen) > 0

    def log_level(self, theta: dict[str, Tensor]) -> Tensor:
        fished, years = self.fished_years(), torch.arange(len(self.years), device=self.observed.device)
        latest = torch.where(fished, years, fished.to(torch.uint8).argmax(1, keepdim=True)).cummax(1).values
        return theta["log_f"].gather(1, latest.expand_as(theta["log_f"]))

    def numbers(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        log_f = self.log_level(theta)[..., None] + self.log_selection(theta)[:, None]
        z = log_f.exp() + self.population.natural_mortality
        return project(self.log_first(theta, z), self.log_recruits(theta), z, self.plus_group), log_f

    def _expected(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, cell]"""
        (log_n, log_f), m = self.numbers(theta), self.population.natural_mortality
        alive = torch.exp(log_n[..., None] - (log_f.exp() + m)[..., None] * self.survey_times)
        logs = (alive * self.counted).sum(2).log()
        for place, time in self._aggregates:
            own = self.aggregate(torch.cat([log_n, log_f], 2), self.index_of, time)
            logs = torch.cat([logs[..., :place], own[..., None], logs[..., place + 1 :]], 2)
        indices = (logs + theta["log_q"][:, None])[:, self.cell_years[self.index_cells], self.series]
        expected = log_n.new_zeros(len(log_n), len(self.sources)).index_copy(1, self.index_cells, indices)
        return expected.index_copy(1, self.catch_cells, self.log_fishery(log_caught(log_n, log_f, m)))

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        cells = torch.arange(len(self.sources), device=self.observed.device)
        return [Observed(cells, self._expected(theta), theta["log_sd"][:, self.sources])]

    def terms_so_far(self, theta: dict[str, Tensor], observed: Tensor, included: Tensor) -> Sequence[Density]:
        """Given θ the stock is known, whichever observations are left out."""
        return [each.density(torch.where(included, observed, torch.nan)) for each in self.observations(theta)]

    def weighted_sources(self) -> dict[str, str]:
        return {name: f"log_sd[{place}]" for place, name in enumerate(self._sources)}

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        squares = (self.observed - self._expected(theta)) ** 2
        misfits = {f"misfit {x}": squares[:, self.sources == place].nanmean(1) for place, x in enumerate(self._sources)}
        return {**super().derived(theta), **misfits}
