"""SAM's models of biology: a table of weights, maturity or M is a noisy view of a latent field X [year, age].

With d = X − mean, the field is normal with precision Q / σ², where

    dᵀQd = Σ d² + φ₀ Σ (d[y+1, a] − d[y, a])² + φ₁ Σ (d[y+1, a+1] − d[y, a])² + φ₂ Σ (d[y+1, A] − d[y, A])²
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchstock.data.sam.groups import key_array
from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI
from torchstock.engine.autodiff.terms import Latent, Term
from torchstock.engine.batched import Batched, tensor_of
from torchstock.engine.linalg import chains
from torchstock.fitting.model import Observed
from torchstock.models.sam.design import Design, FieldDesign
from torchstock.models.sam.maturity import Proportions, proportion_of

EXTRA_YEARS = 10
"""SAM's field goes on for so many years after its table. They are part of the model, and are integrated out here."""


def _square(value: Tensor, mean: Tensor, weight: Tensor) -> Tensor:
    return weight * (value - mean) ** 2


def _step(later: Tensor, earlier: Tensor, expected: Tensor, weight: Tensor) -> Tensor:
    return weight * (later - earlier - expected) ** 2


def _product(one: Tensor, one_mean: Tensor, other: Tensor, other_mean: Tensor, weight: Tensor) -> Tensor:
    return weight * (one - one_mean) * (other - other_mean)


@dataclass
class FieldDensity:
    """The density of a field over the model's years.

    Attributes:
        mean: [member, age].
        log_sd: [member], log σ.
        by_age, by_cohort: [member, age] and [member, 1], the φ that tie a cell to next year's.
        links: [member], how many years are tied to the next, from the position `first` on.
    """

    value: Latent
    mean: Tensor
    log_sd: Tensor
    by_age: Tensor
    by_cohort: Tensor
    first: int
    links: Tensor

    def _link(self) -> Tensor:
        """[member, 2 ages, 2 ages], the part of Q that ties two years."""
        count = self.mean.shape[1]
        identity = torch.eye(2 * count, dtype=self.mean.dtype, device=self.mean.device)
        # Each row takes one difference out of the two years' cells, which stand end to end.
        same_age = identity[count:] - identity[:count]
        same_cohort = identity[count + 1 :] - identity[: count - 1]
        within_ages = (same_age.T * self.by_age[:, None]) @ same_age
        within_cohorts = self.by_cohort[..., None] * (same_cohort.T @ same_cohort)
        return within_ages + within_cohorts

    def _linked(self) -> Tensor:
        """[member, year − 1], 1 where a year is tied to the next. Years outside the field stand alone."""
        since_first = torch.arange(len(self.value.index) - 1, device=self.links.device) - self.first
        return ((since_first >= 0) & (since_first < self.links[:, None])).to(self.mean)

    def _tails(self) -> tuple[chains.Reduced, chains.Reduced]:
        """The rows after the model's last year, and all the rows after the field's first."""
        within = len(self.value.index) - 1 - self.first
        counts = torch.stack([(self.links - within).clamp(min=0), self.links])
        precision, log_determinant = chains.tail(self._link(), counts, within + EXTRA_YEARS)
        beyond = chains.Reduced(precision[0], log_determinant[0])
        whole = chains.Reduced(precision[1], log_determinant[1])
        return beyond, whole

    def terms(self) -> Iterator[Term | Tensor]:
        field = self.value
        beyond, whole = self._tails()
        # The normalising constant, of the model's years alone.
        log_determinant = chains.whole_log_determinant(whole) - beyond.log_determinant
        yield field.index.numel() * (self.log_sd + HALF_LOG_TWO_PI) - log_determinant / 2

        # dᵀQd / 2σ²: the squares, the steps within an age, and the steps within a cohort.
        weight = torch.exp(-2 * self.log_sd)[:, None] / 2
        linked = (weight * self._linked())[..., None]
        yield Term(_square, field, self.mean, weight)
        yield Term(_step, field[1:], field[:-1], 0.0, linked * self.by_age[:, None])
        yield Term(_step, field[1:, 1:], field[:-1, :-1], self.mean.diff(), linked * self.by_cohort[:, None])

        count = self.mean.shape[1]
        rows, columns = torch.tril_indices(count, count, device=weight.device)
        # Integrating out the later years leaves a quadratic form in the last one. Off its diagonal a pair counts twice.
        multiplicity = torch.where(rows == columns, 1, 2)
        pair_weight = weight * beyond.precision[:, rows, columns] * multiplicity
        last = field[-1]
        yield Term(_product, last[rows], self.mean[:, rows], last[columns], self.mean[:, columns], pair_weight)

    def draw(self, noise: Tensor) -> Tensor:
        """A field [member, year, age] from standard normal noise of that shape."""
        beyond, _ = self._tails()
        deviations = chains.draw(self._link(), self._linked(), beyond.precision, noise)
        return self.mean[:, None] + self.log_sd.exp()[:, None, None] * deviations


class Field(Batched):
    """One modelled table.

    Attributes:
        index: [model year, age], the places of X among the states.
        cells: [the table's year, age], the places of its values in the model's `observed`.
        last_row: [member], the position of the table's last year, which a peel moves back.
    """

    index: Tensor
    cells: Tensor
    mean_keys: Tensor
    sd_keys: Tensor
    last_row: Tensor

    def __init__(self, design: Design, field: FieldDesign, cells: np.ndarray) -> None:
        super().__init__()
        self.design = field
        self.rows = design.rows_of(field.years)
        self.register_buffer("index", tensor_of(design.places_of(field)))
        self.register_buffer("cells", tensor_of(cells))
        self.register_buffer("mean_keys", tensor_of(key_array(field.mean, design.ages)))
        self.register_buffer("sd_keys", tensor_of(key_array(field.sd, design.ages)))
        self.register_members("last_row", tensor_of([self.rows.stop - 1]))

    def density(self, theta: dict[str, Tensor]) -> FieldDensity:
        names = self.design.names
        # The catch fleets' φ follow each other: within an age, within a cohort, and perhaps for the oldest age.
        phi_count = 3 if self.design.plus_group else 2
        phi = theta[names.phi].narrow(1, self.design.fleet * phi_count, phi_count).exp()
        by_age = phi[:, :1].expand(-1, len(self.mean_keys))
        if self.design.plus_group:
            oldest = by_age[:, -1:] + phi[:, 2:]
            by_age = torch.cat([by_age[:, :-1], oldest], 1)
        return FieldDensity(
            value=Latent(self.index),
            mean=theta[names.mean][:, self.mean_keys],
            log_sd=theta[names.process_sd][:, self.design.fleet],
            by_age=by_age,
            by_cohort=phi[:, 1:2],
            first=self.rows.start,
            links=self.last_row - self.rows.start + EXTRA_YEARS,
        )

    def table(self, observed: Tensor) -> Tensor:
        """The observed table [member, model year, age] in its own units, with NaN where it has no value."""
        values = observed[:, self.cells]
        table = observed.new_full((len(observed), *self.index.shape), torch.nan)
        table[:, self.rows] = proportion_of(values) if self.design.table == "maturity" else values.exp()
        return table

    def observed(self, theta: dict[str, Tensor]) -> Observed:
        field = Latent(self.index[self.rows])
        spread = theta[self.design.names.observation_sd]
        if self.design.table == "maturity":
            return Proportions(self.cells, field, spread[:, :, None])
        return Observed(self.cells, field, spread[:, None, self.sd_keys])
