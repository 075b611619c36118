"""The weights, maturity and M of the coming years."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstock.models.age.population import Population

FieldTables = Mapping[tuple[str, int], Tensor]
"""Modelled biology [year, draw, age], by the table's name and the catch fleet."""

_LOWEST_Z = 1e-12


def caught_share(f: Tensor, z: Tensor) -> Tensor:
    """Baranov's equation: the share of the fish on 1 January that die of `f`."""
    z = z.clamp(min=_LOWEST_Z)
    return f * -torch.expm1(-z) / z


def survivors_by_age(alive: Tensor, plus_group: bool) -> Tensor:
    """Next year's numbers [..., age] from those `alive` at the year's end, with no recruits yet."""
    older = torch.nn.functional.pad(alive[..., :-1], (1, 0))
    if plus_group:
        older[..., -1] += alive[..., -1]
    return older


def mean_over(table: Tensor, years: slice) -> Tensor:
    """Of a table [year, ...]. A cell with no value in these years has its mean over all, or else stays NaN."""
    mean = table[years].nanmean(0)
    return torch.where(mean.isnan(), table.nanmean(0), mean)


@dataclass
class Biology:
    """[year, draw or 1, age]; the last three are [year, draw or 1, fleet, age]."""

    stock_weight: Tensor
    spawning_weight: Tensor
    m: Tensor
    f_before: Tensor
    m_before: Tensor
    catch_weight: Tensor
    landing_weight: Tensor
    landed_fraction: Tensor

    @classmethod
    def of(
        cls, population: Population, averaged: slice, count: int, own_years: int, fields: FieldTables | None = None
    ) -> Biology:
        """For `count` years. The first `own_years` are the model's last; the others are means of the `averaged` ones.

        `fields` take the place of their tables, except in the total biomass and the landings, as in SAM.
        """
        modelled = fields or {}

        def rows(table: Tensor, absent: Tensor | float = 0.0) -> Tensor:
            mean = mean_over(table, averaged)
            own = table[len(table) - own_years :]
            own = torch.where(own.isnan(), mean, own)
            coming = torch.cat([own, mean.expand(count - own_years, *mean.shape)])[:, None]
            return torch.where(coming.isnan(), absent, coming)

        def of_stock(name: str) -> Tensor:
            return modelled[name, 0] if (name, 0) in modelled else rows(getattr(population, name)[0])

        def of_fleets(table: Tensor, absent: Tensor | float = 0.0) -> Tensor:
            return rows(table[0].transpose(0, 1), absent)

        catch_weight = of_fleets(population.catch_weight)
        by_fleet = [modelled.get(("catch_weight", fleet), own) for fleet, own in enumerate(catch_weight.unbind(2))]
        catch_weight = torch.stack(by_fleet, 2)
        return cls(
            stock_weight=rows(population.stock_weight[0]),
            spawning_weight=of_stock("maturity") * of_stock("stock_weight"),
            m=of_stock("natural_mortality"),
            f_before=of_stock("f_before_spawning"),
            m_before=of_stock("m_before_spawning"),
            catch_weight=catch_weight,
            landing_weight=of_fleets(population.landing_weight, absent=catch_weight),
            landed_fraction=of_fleets(population.landed_fraction, absent=1.0),
        )

    def ssb_per_fish(self, year: int, f: Tensor) -> Tensor:
        """`f` is [..., draw, fleet, age], here and below."""
        before_spawning = self.f_before[year] * f.sum(-2) + self.m_before[year] * self.m[year]
        return self.spawning_weight[year] * torch.exp(-before_spawning)

    def catch_per_fish(self, year: int, f: Tensor) -> Tensor:
        return self._yield_per_fish(year, f, self.catch_weight[year])

    def landings_per_fish(self, year: int, f: Tensor) -> Tensor:
        return self._yield_per_fish(year, f, self.landed_fraction[year] * self.landing_weight[year])

    def _yield_per_fish(self, year: int, f: Tensor, weight: Tensor) -> Tensor:
        return caught_share((f * weight).sum(-2), z=f.sum(-2) + self.m[year])
