"""What the forward models share: a projection under separable F, and the surveys of it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_choice, check_flags
from torchstock.data.stock import Stock
from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.engine.autodiff.terms import Expression, Latent
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.capabilities import HasWeightedSources
from torchstock.fitting.model import Observed
from torchstock.models.cohort.base import AGE_SERIES
from torchstock.models.cohort.indices import AGGREGATES, Surveyed, index_cells, series_labels

TIE_SD = 1e-3
"""With random effects every state needs a density. One that follows exactly from others gets a normal of this sd."""
_FISHERY = -1  # in place of a series' number
_LARGEST_LOG = 600  # whose exp can still be summed


def project(log_first: Tensor, log_recruits: Tensor, z: Tensor, plus_group: bool) -> Tensor:
    """log N [member, year, age] from the first year's [member, age but the first] and the recruits [member, year]."""
    by_age = [log_recruits]
    for first, younger_z in zip(log_first.unbind(1), z.unbind(2), strict=False):
        survivors = by_age[-1] - younger_z
        by_age.append(torch.cat([first[:, None], survivors[:, :-1]], 1))
    if plus_group:
        by_age[-1] = _log_plus_group(by_age[-1], z[..., -1])
    return torch.stack(by_age, 2)


def _log_plus_group(log_entrants: Tensor, z: Tensor) -> Tensor:
    """[member, year]: each year's entrants, and what is left of all the earlier ones."""
    # Taken back to the first year, the entrants simply add up, so no loop over the years is needed.
    elapsed = z.cumsum(1) - z
    scale = log_entrants[:, :1].detach()  # keeps the exponents small
    taken_back = torch.exp((log_entrants - scale + elapsed).clamp(max=_LARGEST_LOG))
    return taken_back.cumsum(1).log() + scale - elapsed


def log_caught(log_n: Tensor, log_f: Tensor, m: Tensor) -> Tensor:
    """Baranov's equation."""
    z = log_f.exp() + m
    return log_n + log_f + torch.log(-torch.expm1(-z) / z)


def tie(states: Latent, values: Expression | list[Expression], like: Tensor, sd: float = TIE_SD) -> Normal:
    return Normal(states, values, like.new_full((1,), math.log(sd)))


def yearly_parameters(years: Sequence[int], log_recruits: np.ndarray, log_f: np.ndarray) -> dict[str, Parameter]:
    return {
        "log_recruits": Parameter(log_recruits.tolist(), meanings=[f"log recruits, {year}" for year in years]),
        "log_f": Parameter(log_f.tolist(), -12, 2.5, [f"log F of the fully selected, {year}" for year in years]),
    }


class Forwards(Surveyed, HasWeightedSources):
    """F[y, a] = F_y s_a. A year without a catch has the F of the year before.

    A subclass gives `log_selection`, `log_first` and `log_fishery`. Each survey has a catchability by age and one sd.
    """

    yearly_quantities = AGE_SERIES
    series: Tensor
    sources: Tensor
    """[cell], the fishery as 0 and then each survey."""
    catch_cells: Tensor
    index_cells: Tensor

    def __init__(
        self,
        stock: Stock,
        fishery: pd.DataFrame,
        options: Mapping[str, Any],
        own: Mapping[str, Parameter],
        random_states: Sequence[str] = (),
    ) -> None:
        check_flags(plus_group=options["plus_group"])
        check_choice("index_of", options["index_of"], (*AGGREGATES, "fishable-biomass"))
        indices, series = index_cells(stock, self.family)
        table = pd.concat([fishery.assign(series=_FISHERY), indices])
        table = table.sort_values("year", kind="stable", ignore_index=True)
        self._sources = [fishery["fleet"].iloc[0], *(fleet.name for fleet in stock.surveys)]
        names = series_labels(series)
        parameters = {
            **own,
            "log_q": Parameter([0.0] * len(names), meanings=[f"log catchability, {name}" for name in names]),
            "log_sd": Parameter([-1.0] * len(self._sources), meanings=[f"log sd, {name}" for name in self._sources]),
        }
        super().__init__(stock, table, options, parameters, {}, random_states=random_states)

        self.plus_group = options["plus_group"]
        self.use_series(series, [fleet.time for fleet, _ in series], options["index_of"])
        is_index = table["series"] != _FISHERY
        self.register_buffer("catch_cells", tensor_of(np.flatnonzero(~is_index)))
        self.register_buffer("index_cells", tensor_of(np.flatnonzero(is_index)))
        self.register_buffer("series", tensor_of(table["series"][is_index]))
        self.register_buffer("sources", tensor_of(pd.Index(self._sources).get_indexer(table["fleet"])))

    @torch.no_grad()
    def centre_catchabilities(self, theta: dict[str, Tensor]) -> None:
        """Start each catchability where its series' residuals at `theta` average zero."""
        residuals = to_numpy(self.observed - self._expected(theta))
        of_indices = pd.Series(residuals[0, self.index_cells])
        means = of_indices.groupby(to_numpy(self.series)).mean().fillna(0)
        self.theta.start("log_q", means.to_numpy()[None])

    def log_recruits(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, year]"""
        return theta["log_recruits"]

    def log_selection(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, year or 1, age]"""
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
        zeros = seen.new_zeros(len(seen), len(self.years))
        cells_seen = zeros.index_add(1, self.cell_years[self.catch_cells], seen)
        return cells_seen > 0

    def latest_fished(self) -> Tensor:
        """[member, year], the position of the latest year with a catch, or before any, that of the first."""
        fished = self.fished_years()
        years = torch.arange(len(self.years), device=self.observed.device)
        first_fished = fished.to(torch.uint8).argmax(1, keepdim=True)
        return torch.where(fished, years, first_fished).cummax(1).values

    def log_level(self, theta: dict[str, Tensor]) -> Tensor:
        """log F_y [member, year]"""
        return theta["log_f"].gather(1, self.latest_fished().expand_as(theta["log_f"]))

    def numbers(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        log_f = self.log_level(theta)[..., None] + self.log_selection(theta)
        z = log_f.exp() + self.population.natural_mortality
        log_n = project(self.log_first(theta, z), self.log_recruits(theta), z, self.plus_group)
        return log_n, log_f

    def _expected(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, cell]"""
        log_n, log_f = self.numbers(theta)
        by_series = self.log_surveyed(log_n, log_f) + theta["log_q"][:, None]
        indices = by_series[:, self.cell_years[self.index_cells], self.series]
        expected = log_n.new_zeros(len(log_n), len(self.sources))
        expected = expected.index_copy(1, self.index_cells, indices)
        log_catch = log_caught(log_n, log_f, self.population.natural_mortality)
        return expected.index_copy(1, self.catch_cells, self.log_fishery(log_catch))

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        cells = torch.arange(len(self.sources), device=self.observed.device)
        return [Observed(cells, self._expected(theta), theta["log_sd"][:, self.sources])]

    def state_terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        """The densities of all the states, if any are random."""
        return []

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        return [*self.state_terms(theta), *(each.density(self.observed) for each in self.observations(theta))]

    def terms_so_far(self, theta: dict[str, Tensor], observed: Tensor, included: Tensor) -> Sequence[Density]:
        """The stock is projected alike, whichever observations are left out."""
        so_far = torch.where(included, observed, torch.nan)
        return [*self.state_terms(theta), *(each.density(so_far) for each in self.observations(theta))]

    def first_state_prior(self) -> list[Density]:
        return []

    def weighted_sources(self) -> dict[str, str]:
        if self.random_states:
            raise InputError("a sweep does not support random effects; fit without estimate_cvs or drifting")
        return {name: f"log_sd[{place}]" for place, name in enumerate(self._sources)}

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        if self.random_states:
            return super().derived(theta)
        squares = (self.observed - self._expected(theta)) ** 2
        misfits = {}
        for place, name in enumerate(self._sources):
            misfits[f"misfit {name}"] = squares[:, self.sources == place].nanmean(1)
        return {**super().derived(theta), **misfits}
