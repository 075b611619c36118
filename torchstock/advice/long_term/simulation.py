"""EqSim's simulation (ICES's package msy), for all values of F and all replicates at once.

Numbers are [age, F, replicate]. Every F meets the same random numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstock.advice.by_age.biology import caught_share
from torchstock.advice.by_age.stock_recruit import Curves
from torchstock.advice.long_term.history import BiologyPool, SelectionPool
from torchstock.advice.streams import AdviceStream
from torchstock.fitting import rng

POOLED_YEARS = 50
_START_AGES = 50  # the first plus group is summed to so many age classes
_CLIPPED_AT = 3.0  # standard deviations of the recruits


class AdviceError(NamedTuple):
    """`fcv` is the sd of the innovations of log F, `fphi` their autocorrelation and `ssbcv` the sd of the log SSB."""

    fcv: float = 0.0
    fphi: float = 0.0
    ssbcv: float = 0.0


class Luck(NamedTuple):
    """[year, replicate]: uniform noise that picks past years, and standard normal noise."""

    biology: Tensor
    selection: Tensor
    recruits: Tensor
    f: Tensor
    ssb: Tensor

    @classmethod
    def drawn(cls, seed: int, replicates: Sequence[int], years: int, like: Tensor) -> Luck:
        uniform = rng.draws([seed, AdviceStream.EQSIM_YEARS], replicates, lambda x: x.random((years, 2)), like)
        normal = rng.draws([seed, AdviceStream.EQSIM_ERRORS], replicates, lambda x: x.standard_normal((years, 3)), like)
        return cls(*torch.cat([uniform, normal], 2).permute(2, 1, 0).contiguous())


class Pooled(NamedTuple):
    """[F, value]: the last years of all replicates."""

    catch: np.ndarray
    landings: np.ndarray
    ssb: np.ndarray
    recruits: np.ndarray


def _autoregression(normal: Tensor, rho: Tensor | float) -> Tensor:
    """[year, replicate], with a variance of 1."""
    rows = [normal[0]]
    for own in normal[1:]:
        rows.append(rho * rows[-1] + (1 - rho**2) ** 0.5 * own)
    return torch.stack(rows)


@dataclass(frozen=True)
class Simulator:
    """`curves` and `rho`, the autocorrelation of the recruits, are [replicate]. `lag` is the recruits' age."""

    biology: BiologyPool
    selection: SelectionPool
    curves: Curves
    rho: Tensor
    lag: int
    mean_recruits: float
    luck: Luck

    def first_replicates(self, count: int) -> Simulator:
        curves = Curves(*(part[:count] for part in self.curves))
        return replace(self, curves=curves, rho=self.rho[:count], luck=Luck(*(part[:, :count] for part in self.luck)))

    def _of_biology(self, table: Tensor, year: int) -> Tensor:
        """[age, 1, replicate]"""
        return table[:, None, (self.luck.biology[year] * table.shape[1]).long()]

    def _of_selection(self, table: Tensor, year: int) -> Tensor:
        return table[:, None, (self.luck.selection[year] * table.shape[1]).long()]

    def _ssb(self, n: Tensor, f: Tensor, m: Tensor, year: int) -> Tensor:
        weight = self._of_biology(self.biology.spawning_weight, year) * torch.exp(-self.biology.m_before[..., None] * m)
        spawning = n * torch.exp(-self.selection.f_before[..., None] * f) if self.selection.f_before.any() else n
        return (spawning * weight).sum(0)

    def _equilibrium(self, z: Tensor) -> Tensor:
        n = self.mean_recruits * torch.exp(z - z.cumsum(0))
        older = torch.arange(max(_START_AGES - len(z), 0) + 1, dtype=z.dtype, device=z.device)
        n[-1] *= sum(torch.exp(-years * z[-1]) for years in older)
        return n

    def run(self, fs: Tensor, error: AdviceError, btrigger: float | None = None) -> Pooled:
        """As in msy, a year's SSB takes the year before's mortality before spawning, and books that year's catch."""
        luck = self.luck
        years = len(luck.f)
        deviations = _autoregression(luck.recruits, self.rho).clamp(-_CLIPPED_AT, _CLIPPED_AT)
        recruit_errors = torch.exp(self.curves.sd * deviations)
        f_errors = torch.exp(error.fcv / (1 - error.fphi**2) ** 0.5 * _autoregression(luck.f, error.fphi))
        ssb_errors = torch.exp(error.ssbcv * luck.ssb)

        f = fs[:, None] * self._of_selection(self.selection.selection, 0)
        m = self._of_biology(self.biology.m, 0)
        n = self._equilibrium(f + m)
        latest_ssbs = [self._ssb(n, f, m, max(year - 1, 0)) for year in range(self.lag + 1)]
        pooled = n.new_empty(len(Pooled._fields), len(fs), POOLED_YEARS, n.shape[2])
        for year in range(self.lag + 1, years):
            fbar = fs[:, None] * f_errors[year]
            if btrigger is not None:
                fbar = fbar * (latest_ssbs[-1] * ssb_errors[year - 1] / btrigger).clamp(max=1)
            f = fbar * self._of_selection(self.selection.selection, year - 1)
            m = self._of_biology(self.biology.m, year - 1)
            z = f + m
            alive = n * torch.exp(-z)
            fished = n
            n = torch.cat([torch.zeros_like(alive[:1]), alive[:-1]])
            n[-1] += alive[-1]

            # Recruits of age 0 are no part of the SSB that they come from.
            parents = latest_ssbs[-self.lag] if self.lag else self._ssb(n, f, m, year)
            n[0] += self.curves(parents) * recruit_errors[year]
            latest_ssbs = [*latest_ssbs[1:], self._ssb(n, f, m, year)]

            if (place := year - (years - POOLED_YEARS)) >= 0:
                caught = fished * caught_share(f, z)
                landed_weight = self._of_biology(self.biology.landing_weight, year)
                landed_weight = landed_weight * self._of_selection(self.selection.landed_fraction, year)
                catch = (caught * self._of_biology(self.biology.catch_weight, year)).sum(0)
                pooled[:, :, place] = torch.stack([catch, (caught * landed_weight).sum(0), latest_ssbs[-1], n[0]])
        # A curve without a plateau can grow beyond any number. Such a replicate still counts as large.
        return Pooled(*pooled.flatten(2).nan_to_num(1e300, 1e300).numpy())
