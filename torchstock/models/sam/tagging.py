"""Tag recaptures: negative binomial counts, which fall as the numbers at release rise."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchstock.engine.autodiff.terms import Latent, Term, evaluate
from torchstock.engine.batched import Batched, tensor_of, to_numpy
from torchstock.errors import InputError
from torchstock.fitting.model import Observed
from torchstock.models.age.population import Population

FLEET = "tags"
_FISH_PER_UNIT = 1000  # SAM takes the stock's numbers to be in thousands


def _surprise(log_mean: Tensor, logit: Tensor, count: Tensor, seen: Tensor) -> Tensor:
    """With mean m and variance m (1 + exp(−logit))."""
    size = torch.exp(log_mean + logit)
    softplus = torch.log1p(torch.exp(logit))
    ways = torch.lgamma(count + size) - torch.lgamma(size) - torch.lgamma(count + 1)
    return -seen * (ways + size * (logit - softplus) - count * softplus)


@dataclass
class _Counts:
    log_mean: Term
    logit: Tensor
    counts: Tensor

    def terms(self) -> Iterator[Term | Tensor]:
        seen = ~self.counts.isnan()
        yield Term(_surprise, self.log_mean, self.logit, torch.where(seen, self.counts, 0.0), seen.to(self.counts))

    def draw(self, states: Tensor, noise: Tensor) -> Tensor:
        size = to_numpy(torch.exp(evaluate(self.log_mean, states) + self.logit))
        # By the quantile function, so that a draw depends on its own cell's noise alone.
        chance = scipy.stats.norm.cdf(to_numpy(noise))
        drawn = scipy.stats.nbinom.ppf(chance, size, to_numpy(self.logit.sigmoid()))
        return torch.where(self.counts.isnan(), torch.nan, noise.new_tensor(drawn))

    def standardised(self, states: Tensor) -> Tensor:
        raise InputError("counts of tags have no normal residuals to resample; use the parametric bootstrap")


class _Recaptures(Observed):
    """`mean` is the log of the expected count, and `log_sd` holds the logit of the dispersion."""

    def density(self, observed: Tensor) -> Any:
        return _Counts(self.mean, self.log_sd, observed[:, self.cells])  # type: ignore[arg-type]


class Tagging(Batched):
    """A row for each release year, year class and recapture year. `exposure` is log(released × scanned)."""

    cells: Tensor
    kinds: Tensor
    releases: Tensor
    exposure: Tensor

    def __init__(self, tags: pd.DataFrame, years: list[int], ages: list[int], first_cell: int) -> None:
        super().__init__()
        release_age = (tags["release_year"] - tags["year_class"]).clip(upper=ages[-1])
        releases = np.stack([tags["release_year"] - years[0], release_age - ages[0]])
        kinds, _ = pd.factorize(tags["type"], sort=True)
        exposure = np.log(tags["released"] * tags["scanned"])
        self.register_buffer("cells", tensor_of(first_cell + np.arange(len(tags))))
        self.register_buffer("kinds", tensor_of(kinds))
        self.register_buffer("releases", tensor_of(releases))
        self.register_members("exposure", tensor_of(exposure)[None])

    def observed(self, population: Population, theta: dict[str, Tensor]) -> Observed:
        # Expected recaptures: the fish scanned, times the share of the cohort that carries a tag.
        log_survival = logsigmoid(theta["logitReleaseSurvival"])[:, self.kinds]
        surviving = self.exposure + log_survival - math.log(_FISH_PER_UNIT)
        years, ages = self.releases
        log_mean = Term(torch.sub, surviving, Latent(population.log_n[years, ages]))
        return _Recaptures(self.cells, log_mean, theta["logitRecapturePhi"][:, self.kinds])
