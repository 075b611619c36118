"""Normal densities, as terms for fitting and as draws for simulating."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Protocol

import torch
from torch import Tensor

from torchstock.engine.autodiff.terms import Expression, Latent, Term, check_not_crossed, evaluate, shape_of, take
from torchstock.errors import InputError

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, or NaN for a matrix that has none: one member's fault must not raise for all."""
    root, failure = torch.linalg.cholesky_ex(matrix)
    return torch.where(failure[..., None, None] == 0, root, torch.nan)


def _inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of a positive definite matrix, and half its log-determinant."""
    root = cholesky(matrix)
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    whitener = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    return whitener.mT @ whitener, root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _square(value: Tensor, mean: Tensor, weight: Tensor) -> Tensor:
    return weight * (value - mean) ** 2


def _with_constant(value: Tensor, mean: Tensor, weight: Tensor, log_sd: Tensor) -> Tensor:
    return _square(value, mean, weight) + log_sd + HALF_LOG_TWO_PI


def _if_seen(value: Tensor, mean: Tensor, weight: Tensor, log_sd: Tensor) -> Tensor:
    is_missing = value.isnan()
    square = weight * torch.where(is_missing, 0.0, value - mean) ** 2
    return square + torch.where(is_missing, 0.0, log_sd + HALF_LOG_TWO_PI)


def _regressed(mean: Tensor, other_value: Tensor, other_mean: Tensor, slope: Tensor) -> Tensor:
    return mean + slope * (other_value - other_mean)


def _product(value: Tensor, mean: Tensor, other_value: Tensor, other_mean: Tensor, weight: Tensor) -> Tensor:
    return weight * (value - mean) * (other_value - other_mean)


def pairs_between(span: slice, earlier: slice, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each component of a span with each one before it in another span, or the same, as places within the two."""
    sizes = (span.stop - span.start, earlier.stop - earlier.start)
    rows, columns = torch.tril_indices(*sizes, span.start - earlier.start - 1, device=device)
    return rows, columns


def _counts(seen: Tensor | None, shape: tuple[int, ...], like: Tensor) -> Tensor | int:
    """How many of the instances of this `shape`, or of those `seen`, share each entry of `like` [member, ...]."""
    shared_axes = [axis for axis, size in enumerate(like.shape[1:], 1) if size == 1 and shape[axis - 1] != 1]
    if seen is None:
        return math.prod(shape[axis - 1] for axis in shared_axes)
    seen = seen.expand(-1, *shape)
    return seen.sum(shared_axes, keepdim=True, dtype=torch.int32) if shared_axes else seen


@dataclass
class Normal:
    """The negative log density of `value` ~ N(`mean`, exp(`log_sd`)²), constants included.

    Attributes:
        value: latent values or a term of them, or data [member, *instances] in which NaN is a missing value.
        mean: an expression. A list gives consecutive parts of the last instance axis their own expressions.
        log_sd: [member, ...], broadcast against the instances.
        correlation: [member, ..., m, m] along the last instance axis, whose length is m. None for independence.
        markov: a promise that each component depends on the earlier ones through its neighbour alone, as in an AR(1).
    """

    value: Latent | Term | Tensor
    mean: Expression | list[Expression]
    log_sd: Tensor
    correlation: Tensor | None = None
    markov: bool = False

    def _parts(self) -> list[tuple[slice, Expression]]:
        if not isinstance(self.mean, list):
            shape = shape_of((self.value, self.mean))
            self._check_one_mean_each(shape)
            components = shape[-1] if shape else 1
            return [(slice(0, components), self.mean)]
        edges = list(accumulate((shape_of(part)[-1] for part in self.mean), initial=0))
        return [(slice(low, high), part) for low, high, part in zip(edges, edges[1:], self.mean, strict=False)]

    def _check_one_mean_each(self, shape: tuple[int, ...]) -> None:
        """`shape` is that of the value and the mean together."""
        check_not_crossed((self.value, self.log_sd))
        own = shape_of((self.value, self.log_sd))
        if math.prod(shape) > math.prod(own):
            check_not_crossed((self.value, self.mean))
            raise InputError(
                f"a normal density has values of the shape {list(own)}, without the member axis, but its mean "
                f"broadcasts them to {list(shape)}, so each would count several times; give each value one mean"
            )

    def _padded(self, tensor: Tensor, extra: int = 0) -> Tensor:
        """With an axis for every instance axis, so that the member axes of two tensors meet."""
        missing = len(shape_of((self.value, self.log_sd))) + extra + 1 - tensor.ndim
        return tensor.reshape(len(tensor), *[1] * missing, *tensor.shape[1:])

    def _observed_correlation(self, seen: Tensor | None) -> Tensor:
        """Missing values become independent of the rest, which is the same as deleting their rows and columns."""
        assert self.correlation is not None
        correlation = self._padded(self.correlation, extra=1)
        if seen is None:
            return correlation
        identity = torch.eye(seen.shape[-1], dtype=correlation.dtype, device=seen.device)
        return torch.where(seen[..., :, None] & seen[..., None, :], correlation, identity)

    def terms(self) -> Iterator[Term | Tensor]:
        log_sd = self._padded(self.log_sd)
        parts = self._parts()
        if self.correlation is None:
            yield from self._independent(parts, log_sd)
            return
        shape = shape_of((self.value, log_sd))
        seen = self._padded(~self.value.isnan()) if isinstance(self.value, Tensor) else None
        yield (log_sd + HALF_LOG_TWO_PI) * _counts(seen, shape, log_sd)
        if self.markov and seen is None and len(parts) == 1:
            scale = torch.exp(-log_sd)
            yield from self._chain(parts[0][1], scale.expand(*scale.shape[:-1], shape[-1]), shape)
        else:
            yield from self._pairs(parts, torch.exp(-log_sd), seen, shape)

    def _independent(self, parts: list[tuple[slice, Expression]], log_sd: Tensor) -> Iterator[Term]:
        # The weights stay as small as the sds are, which spares most of the work outside the kernels.
        weight = torch.exp(-2 * log_sd) / 2
        function = _if_seen if isinstance(self.value, Tensor) else _with_constant
        for span, mean in parts:
            value, own_weight, own_log_sd = take((self.value, weight, log_sd), -1, span)
            yield Term(function, value, mean, own_weight, own_log_sd)

    def _pairs(
        self, parts: list[tuple[slice, Expression]], scale: Tensor, seen: Tensor | None, shape: tuple[int, ...]
    ) -> Iterator[Term | Tensor]:
        """½ rᵀPr is a sum over pairs of components, so each instance still touches only a few latent values."""
        value = self.value
        if seen is not None:
            assert isinstance(value, Tensor)
            value = torch.where(seen, self._padded(value), 0.0)
        # With nothing missing, one matrix serves all times.
        gaps = None if seen is None or bool(seen.all()) else seen
        precision, half_log_determinant = _inverse(self._observed_correlation(gaps))
        yield half_log_determinant * _counts(None, shape[:-1], half_log_determinant)
        if gaps is not None:
            scale = scale * gaps  # a missing value has no weight
        precision = precision * scale[..., :, None] * scale[..., None, :]
        for number, (span, mean) in enumerate(parts):
            diagonal = precision.diagonal(dim1=-2, dim2=-1)[..., span]
            yield Term(_square, take(value, -1, span), mean, diagonal / 2)
            for other_span, other_mean in parts[: number + 1]:
                rows, columns = pairs_between(span, other_span, scale.device)
                if len(rows):
                    first = rows + span.start
                    second = columns + other_span.start
                    residual = (take(value, -1, first), take(mean, -1, rows))
                    other = (take(value, -1, second), take(other_mean, -1, columns))
                    yield Term(_product, *residual, *other, precision[..., first, second])

    def _chain(self, mean: Expression, scale: Tensor, shape: tuple[int, ...]) -> Iterator[Term | Tensor]:
        """The first component, and each later one given the one before."""
        linked = self._observed_correlation(None).diagonal(-1, -2, -1)
        unexplained = (1 - linked) * (1 + linked)  # 1 − ρ², without losing digits where ρ is near 1
        links = _counts(None, (*shape[:-1], shape[-1] - 1), unexplained)
        yield unexplained.log() * (links / 2)

        first = take((self.value, mean, scale**2 / 2), -1, slice(0, 1))
        yield Term(_square, *first)

        later_value, later_mean = take((self.value, mean), -1, slice(1, None))
        earlier = take((self.value, mean), -1, slice(0, -1))
        slope = linked * scale[..., :-1] / scale[..., 1:]
        expected = Term(_regressed, later_mean, *earlier, slope)
        weight = scale[..., 1:] ** 2 / (2 * unexplained)
        yield Term(_square, later_value, expected, weight)

    def expected(self, states: Tensor) -> Tensor:
        """The mean [member, *instances] at `states` [member, time, state]."""
        shape = shape_of((self.value, self.log_sd))
        parts = [(span, self._padded(evaluate(mean, states))) for span, mean in self._parts()]
        return torch.cat([mean.expand(-1, *shape[:-1], span.stop - span.start) for span, mean in parts], -1)

    def draw(self, states: Tensor, noise: Tensor) -> Tensor:
        """Values [member, *instances] from standard normal `noise` of that shape; missing data stay missing."""
        seen = ~self.value.isnan() if isinstance(self.value, Tensor) else None
        if self.correlation is not None:
            root = cholesky(self._observed_correlation(seen))
            # A NaN in the noise would spread through the product to the other components.
            noise = (root @ noise.nan_to_num()[..., None])[..., 0]
        drawn = self.expected(states) + self._padded(self.log_sd).exp() * noise
        return drawn if seen is None else torch.where(seen, drawn, torch.nan)

    def standardised(self, states: Tensor) -> Tensor:
        """The noise from which `draw` would give the data: uncorrelated residuals of unit variance."""
        assert isinstance(self.value, Tensor)
        noise = (self.value - self.expected(states)) / self._padded(self.log_sd).exp()
        if self.correlation is None:
            return noise
        seen = ~self.value.isnan()
        root = cholesky(self._observed_correlation(seen))
        white = torch.linalg.solve_triangular(root, torch.where(seen, noise, 0.0)[..., None], upper=False)
        return torch.where(seen, white[..., 0], torch.nan)

    def at(self, time: int) -> Normal:
        """One row of a density over [time, component] whose correlation does not change with time."""
        value, mean, log_sd = take((self.value, self.mean, self.log_sd), -2, slice(time, time + 1))
        return Normal(value, mean, log_sd, self.correlation)


@dataclass
class Autoregression:
    """`value` ~ N(`transition` `previous` + `intercept`, `covariance`), for latent vectors [time, m].

    The matrices are [member, m, m] and the intercept is [member, m].
    """

    value: Latent
    previous: Latent
    transition: Tensor
    intercept: Tensor
    covariance: Tensor

    def terms(self) -> Iterator[Term | Tensor]:
        """With z both vectors, A = [I, −transition] and c the intercept: ½ zᵀAᵀPAz − zᵀAᵀPc + ½ cᵀPc."""
        times, size = self.value.index.shape
        precision, half_log_determinant = _inverse(self.covariance)
        identity = torch.eye(size, dtype=precision.dtype, device=precision.device).expand_as(self.transition)
        design = torch.cat([identity, -self.transition], -1)
        both = Latent(torch.cat([self.value.index, self.previous.index], -1))

        rows, columns = torch.tril_indices(2 * size, 2 * size, device=precision.device)
        pair_precision = (design.mT @ precision @ design)[:, rows, columns]
        # A pair off the diagonal stands for its mirror image too, which cancels the half.
        weight = torch.where(rows == columns, pair_precision / 2, pair_precision)
        yield Term(_product, both[:, rows], 0.0, both[:, columns], 0.0, weight)

        pulled = precision @ self.intercept[..., None]
        yield Term(torch.mul, both, -(design.mT @ pulled)[..., 0])

        intercept_square = (self.intercept * pulled[..., 0]).sum(-1)
        yield times * (half_log_determinant + size * HALF_LOG_TWO_PI + intercept_square / 2)

    def draw(self, states: Tensor, noise: Tensor) -> Tensor:
        mean = evaluate(self.previous, states) @ self.transition.mT + self.intercept[:, None]
        return mean + noise @ cholesky(self.covariance).mT

    def at(self, time: int) -> Autoregression:
        row = slice(time, time + 1)
        return Autoregression(self.value[row], self.previous[row], self.transition, self.intercept, self.covariance)


class Maximised:
    """Among a model's densities, this says that the latent values are maximised over, not integrated out."""

    def terms(self) -> Iterator[Term | Tensor]:
        yield from ()


class Composite(Protocol):
    """A density that is made of several terms."""

    def terms(self) -> Iterator[Term | Tensor]: ...


Density = Term | Tensor | Composite
"""A contribution to J. A tensor [member, ...] is one that involves no latent value."""


def as_terms(densities: Sequence[Density]) -> Iterator[Term | Tensor]:
    for density in densities:
        if isinstance(density, Term):
            check_not_crossed(density)
        if isinstance(density, Term | Tensor):
            yield density
        else:
            yield from density.terms()
