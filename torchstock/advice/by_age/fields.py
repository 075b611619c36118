"""SAM's fields of biology, carried on into a forecast.

SAM lengthens a field by one row for each forecast year and finds its mode again. The rows after the model's last year
are Gaussian and unobserved, so that changes only the precision that they add to the last year. Here the fitted years'
normal distribution is updated for that change, and the later rows follow from the last one, year by year.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstock.advice.by_age.biology import FieldTables
from torchstock.advice.by_age.state_covariance import state_covariance
from torchstock.advice.streams import AdviceStream
from torchstock.fitting import rng
from torchstock.models.sam.biology import Field, FieldDensity
from torchstock.models.sam.model import SAM

_YEARS_TO_SPARE = 2  # dynamics hold so many more years than a forecast has targets


class _Link(NamedTuple):
    """The blocks [age, age] of Q that tie two years: of the earlier, of the later with the earlier, of the later."""

    earlier: Tensor
    across: Tensor
    later: Tensor

    @classmethod
    def of(cls, density: FieldDensity) -> _Link:
        same_age = density.by_age[0].diag()
        same_cohort = density.by_cohort[0].expand(len(same_age) - 1).diag(-1)
        return cls(
            earlier=same_age + same_cohort.sum(0).diag(),
            across=-same_age - same_cohort,
            later=same_age + same_cohort.sum(1).diag(),
        )

    def given_earlier(self, tail: Tensor) -> Tensor:
        """The later year's precision, with the `tail` that the years after it add."""
        return torch.eye(len(tail), dtype=tail.dtype, device=tail.device) + self.later + tail

    def tails(self, count: int) -> list[Tensor]:
        """The precision that 0, 1, ... `count` further years add to a year."""
        tails = [torch.zeros_like(self.later)]
        for _ in range(count):
            tails.append(self.earlier - self.across.T @ torch.linalg.solve(self.given_earlier(tails[-1]), self.across))
        return tails


def _with_precision(mean: Tensor, precision: Tensor, noise: Tensor) -> Tensor:
    """Normal draws [draw, k], from standard normal `noise` of that shape."""
    root = torch.linalg.cholesky(precision)
    return mean + torch.linalg.solve_triangular(root.T, noise.T, upper=True).T


def _path(model: SAM, field: Field, base: int, noise: Tensor) -> Tensor:
    """X [year, draw, age] from the position `base` on, for standard normal `noise` [draw, year, age]."""
    density = field.density(model.theta.unpack())
    link = _Link.of(density)
    variance = torch.exp(2 * density.log_sd[0])
    count, ages = noise.shape[1:]
    fitted_years = len(model.years) - base
    rows_after = int(density.links) + density.first - (len(model.years) - 1)
    tails = link.tails(rows_after + count - _YEARS_TO_SPARE)

    places = field.index[base:].flatten()
    mode = (model.states.flatten()[places].view(-1, ages) - density.mean).flatten()
    each_alone = [(place[None], mode.new_ones(1, 1)) for place in places]
    fitted_precision = torch.linalg.inv(state_covariance(model, each_alone)[0])
    precision = fitted_precision.clone()
    precision[-ages:, -ages:] += (tails[-1] - tails[rows_after]) / variance
    mode = torch.linalg.solve(precision, fitted_precision @ mode)
    rows = list(_with_precision(mode, precision, noise[:, :fitted_years].flatten(1)).split(ages, 1))

    for own_noise, tail in zip(noise[:, fitted_years:].unbind(1), reversed(tails[:-1]), strict=False):
        given_earlier = link.given_earlier(tail)
        mean = -torch.linalg.solve(given_earlier, link.across @ rows[-1].T).T
        rows.append(_with_precision(mean, given_earlier / variance, own_noise))
    return density.mean + torch.stack(rows)


def carried_on(model: SAM, base: int, count: int, seed: int, replicates: Sequence[int] | None) -> FieldTables:
    """Each modelled table for `count` years from the position `base`. The fields are drawn apart, as in SAM."""
    shape = (count, len(model.ages))
    tables = {}
    for number, field in enumerate(model.parts_of(Field)):
        if replicates is None:
            noise = model.states.new_zeros(1, *shape)
        else:
            stream = [seed, AdviceStream.BIOLOGY_FIELDS, number]
            noise = rng.draws(stream, replicates, lambda x: x.standard_normal(shape), model.states)
        path = _path(model, field, base, noise)
        tables[field.design.key] = path.sigmoid() if field.design.table == "maturity" else path.exp()
    return tables
