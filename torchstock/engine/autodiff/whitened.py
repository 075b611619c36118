"""Vectors whose spread depends on the latent values, or whose tails are heavier than a normal's."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI, cholesky, pairs_between
from torchstock.engine.autodiff.terms import Expression, Term, evaluate, shape_of, take

_T3_PEAK = 2 / (math.pi * math.sqrt(3))
_FARTHEST = 1e4  # standard deviations; a t₃ passes it once in 10¹² draws
_BISECTIONS = 60
_MOST_PAIRED_SPANS = 3  # each two of them make a term

Parts = Expression | Sequence[Expression]
"""An expression over [time, component], or a list of its consecutive parts."""


def edges_of(parts: Parts, count: int) -> list[int]:
    """The components at which the parts begin, and `count`."""
    if not isinstance(parts, Sequence):
        return [0, count]
    return list(accumulate((shape_of(part)[-1] for part in parts), initial=0))


def cut_at(parts: Parts, edges: Sequence[int]) -> list[Expression]:
    """An expression for each span between the edges, which must include the parts' own."""
    own = parts if isinstance(parts, Sequence) else [parts]
    return [
        take(part, -1, slice(low - first, high - first))
        for part, (first, end) in zip(own, pairwise(edges_of(parts, edges[-1])), strict=True)
        for low, high in pairwise(edges)
        if first <= low < end
    ]


def columns_of(parts: Parts, count: int) -> list[Expression]:
    """An expression for each of `count` components."""
    return cut_at(parts, range(count + 1))


def _surprise(white: Tensor, tail: float) -> Tensor:
    """−log((1 − π) φ(z) + π t₃(z))."""
    if not tail:
        return white**2 / 2 + HALF_LOG_TWO_PI
    normal = torch.exp(-(white**2) / 2 - HALF_LOG_TWO_PI)
    student = _T3_PEAK / (1 + white**2 / 3) ** 2
    return -torch.log((1 - tail) * normal + tail * student)


def _standardised(value: Tensor, mean: Tensor, log_sd: Tensor) -> Tensor:
    return (value - mean) * torch.exp(-log_sd)


def _component(scores: Sequence[Tensor], row: Sequence[Any], log_sd: Tensor, active: Tensor, tail: float) -> Tensor:
    white: Any = sum(weight * score for weight, score in zip(row, scores, strict=True))
    return active * (_surprise(white, tail) + log_sd)


def _own_share(value: Tensor, mean: Tensor, log_sd: Tensor, precision: Tensor, active: Tensor) -> Tensor:
    return precision * _standardised(value, mean, log_sd) ** 2 / 2 + active * log_sd


def _pair_share(score: Tensor, other_score: Tensor, precision: Tensor) -> Tensor:
    return precision * score * other_score


def _jointly(residuals: Sequence[Tensor], lower: Sequence[Sequence[Tensor]], actives: Any, tails: Any) -> Any:
    """`_component` for all components, with the Cholesky factor of a covariance that is itself an expression."""
    root: list[list[Any]] = []
    whites: list[Tensor] = []
    total: Any = 0.0
    for residual, (*covariances, variance), active, tail in zip(residuals, lower, actives, tails, strict=True):
        row: list[Any] = []
        for covariance, earlier in zip(covariances, root, strict=True):
            row.append((covariance - _dot(row, earlier[: len(row)])) / earlier[-1])
        spread = (variance - _dot(row, row)) ** 0.5
        whites.append((residual - _dot(row, whites)) / spread)
        total = total + active * (_surprise(whites[-1], tail) + torch.log(spread))
        root.append([*row, spread])
    return total


def _dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return sum(x * y for x, y in zip(left, right, strict=True))


def _lower_tail(white: Tensor, tail: Tensor) -> Tensor:
    """The mixture's distribution function."""
    angle = torch.atan(white / math.sqrt(3))
    student = 0.5 + (angle + angle.sin() * angle.cos()) / math.pi
    return (1 - tail) * torch.special.ndtr(white) + tail * student


def _with_tails(noise: Tensor, tail: Tensor) -> Tensor:
    """Standard normal noise as the same quantiles of the mixture, found by bisection in the lower half."""
    chance = torch.special.ndtr(-noise.abs())
    low = torch.full_like(noise, -_FARTHEST)
    high = torch.zeros_like(noise)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_over = _lower_tail(middle, tail) > chance
        low = torch.where(is_over, low, middle)
        high = torch.where(is_over, middle, high)
    return torch.where(tail > 0, -high * noise.sign(), noise)


class _Span(NamedTuple):
    """Consecutive components that one expression serves."""

    components: slice
    value: Expression
    mean: Expression
    log_sd: Expression
    active: Expression
    tail: float

    def score(self) -> Term:
        return Term(_standardised, self.value, self.mean, self.log_sd)


@dataclass
class Whitened:
    """The density of `value` = `mean` + sd × L z over [time, component], where L Lᵀ is the `correlation`.

    Each z is standard normal or, with its probability in `tails`, a Student's t with 3 degrees of freedom.

    Attributes:
        value, mean, log_sd: `Parts`.
        correlation: [member, time or 1, m, m], or for each component the expressions of its *covariances* with the ones
            before and then itself, which must agree with `log_sd`.
        active: [member, time, m], 1 or 0. A component may be off only if the later ones that it informs are too.
    """

    value: Any
    mean: Any
    log_sd: Any
    correlation: Tensor | list[list[Expression]] | None
    tails: Sequence[float]
    active: Tensor | None = None

    def _columns(self, item: Any) -> list[Any]:
        return columns_of(item, len(self.tails))

    def _spans(self, one_by_one: bool = False) -> list[_Span]:
        count = len(self.tails)
        items = (self.value, self.mean, self.log_sd, 1.0 if self.active is None else self.active)
        changes = [place for place in range(1, count) if one_by_one or self.tails[place] != self.tails[place - 1]]
        edges = sorted({*changes, *(edge for item in items for edge in edges_of(item, count))})
        pieces = zip(pairwise(edges), *(cut_at(item, edges) for item in items), strict=True)
        return [_Span(slice(low, high), *own, self.tails[low]) for (low, high), *own in pieces]  # type: ignore[call-arg]

    def terms(self) -> Iterator[Term | Tensor]:
        spans = self._spans()
        if self.correlation is None:
            for span in spans:
                yield Term(_component, [span.score()], [1.0], span.log_sd, span.active, span.tail)
        elif isinstance(self.correlation, list):
            columns = self._spans(one_by_one=True)
            residuals = [Term(torch.sub, column.value, column.mean) for column in columns]
            actives = [column.active for column in columns]
            yield Term(_jointly, residuals, self.correlation, actives, list(self.tails))
        elif any(self.tails) or len(spans) > _MOST_PAIRED_SPANS:
            yield from self._by_component(_whitener(self.correlation))
        else:
            yield from self._by_pair(spans, _whitener(self.correlation))

    def _by_component(self, whitener: Tensor) -> Iterator[Term]:
        """Each z depends on all the earlier components, so these terms have many latent values."""
        columns = self._spans(one_by_one=True)
        scores = [column.score() for column in columns]
        for place, column in enumerate(columns):
            row = [whitener[:, :, place, earlier, None] for earlier in range(place + 1)]
            log_spread = Term(torch.sub, column.log_sd, row[-1].log())
            yield Term(_component, scores[: place + 1], row, log_spread, column.active, column.tail)

    def _by_pair(self, spans: list[_Span], whitener: Tensor) -> Iterator[Term | Tensor]:
        """Without tails the density is quadratic in the scores. So each term needs only two of them, whatever m."""
        times = shape_of(spans[0].value)[0]
        active = whitener.new_ones(1, 1, 1) if self.active is None else self.active
        constant = HALF_LOG_TWO_PI - whitener.diagonal(dim1=2, dim2=3).log()
        yield (active * constant).expand(-1, times, -1)
        # With nothing missing, one matrix serves all times.
        precision = whitener.mT @ (whitener if bool(active.all()) else whitener * active[..., None])
        for number, span in enumerate(spans):
            diagonal = precision.diagonal(dim1=2, dim2=3)[..., span.components]
            yield Term(_own_share, span.value, span.mean, span.log_sd, diagonal, span.active)
            for other in spans[: number + 1]:
                rows, columns = pairs_between(span.components, other.components, precision.device)
                if len(rows):
                    entries = precision[..., rows + span.components.start, columns + other.components.start]
                    yield Term(_pair_share, take(span.score(), -1, rows), take(other.score(), -1, columns), entries)

    def _evaluated(self, columns: Sequence[Expression], states: Tensor) -> Tensor:
        """[member, time, component]"""
        times = shape_of(self._columns(self.value))[0]
        found = [evaluate(each, states) for each in columns]
        return torch.stack([x.reshape(len(states), -1).expand(-1, times) for x in found], 2)

    def _root(self, states: Tensor) -> Tensor | None:
        """L [member, time or 1, m, m]"""
        if self.correlation is None:
            return None
        if isinstance(self.correlation, Tensor):
            return cholesky(_by_time(self.correlation))
        size = len(self.tails)
        rows = [self._evaluated([*row, *[0.0] * (size - len(row))], states) for row in self.correlation]
        lower = torch.stack(rows, 2)
        root = cholesky(lower + lower.tril(-1).mT)
        return root / root.norm(dim=3, keepdim=True)

    def expected(self, states: Tensor) -> Tensor:
        return self._evaluated(self._columns(self.mean), states)

    def draw(self, states: Tensor, noise: Tensor) -> Tensor:
        """Values [member, time, component] from standard normal noise of that shape."""
        noise = _with_tails(noise.nan_to_num(), noise.new_tensor(self.tails))
        if (root := self._root(states)) is not None:
            noise = (root @ noise[..., None])[..., 0]
        return self.expected(states) + self._evaluated(self._columns(self.log_sd), states).exp() * noise

    def standardised(self, states: Tensor) -> Tensor:
        """The noise from which `draw` would give the values."""
        value = self._evaluated(self._columns(self.value), states)
        log_sd = self._evaluated(self._columns(self.log_sd), states)
        white = _standardised(value, self.expected(states), log_sd)
        if (root := self._root(states)) is not None:
            white = torch.linalg.solve_triangular(root, white[..., None], upper=False)[..., 0]
        # The lower tail keeps its digits where the upper one would round to 1.
        return -torch.special.ndtri(_lower_tail(-white.abs(), white.new_tensor(self.tails))) * white.sign()

    def at(self, time: int) -> Whitened:
        """One row of a density whose correlation does not change with time."""
        value, mean, log_sd = take((self.value, self.mean, self.log_sd), -2, slice(time, time + 1))
        return replace(self, value=value, mean=mean, log_sd=log_sd)


def _by_time(correlation: Tensor) -> Tensor:
    return correlation if correlation.ndim == 4 else correlation[:, None]


def _whitener(correlation: Tensor) -> Tensor:
    """L⁻¹ [member, time or 1, m, m]"""
    root = cholesky(_by_time(correlation))
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device).expand_as(root)
    return torch.linalg.solve_triangular(root, identity, upper=False)
