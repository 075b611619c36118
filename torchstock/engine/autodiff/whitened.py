"""Vectors whose spread depends on the latent values, or whose tails are heavier than a normal's."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI, cholesky
from torchstock.engine.autodiff.terms import Expression, Term, evaluate, shape_of, take

_T3_PEAK = 2 / (math.pi * math.sqrt(3))
_FARTHEST = 1e4  # standard deviations; a t₃ passes it once in 10¹² draws


def columns_of(parts: Expression | Sequence[Expression], count: int) -> list[Expression]:
    """An expression over [time, `count`], or consecutive parts of one, as an expression for each column."""
    if not isinstance(parts, Sequence):
        return [take(parts, -1, slice(column, column + 1)) for column in range(count)]
    return [column for part in parts for column in columns_of(part, shape_of(part)[-1])]


def _surprise(white: Tensor, tail: float) -> Tensor:
    """−log((1 − π) φ(z) + π t₃(z))."""
    if not tail:
        return white**2 / 2 + HALF_LOG_TWO_PI
    return -torch.log(
        (1 - tail) * torch.exp(-(white**2) / 2 - HALF_LOG_TWO_PI) + tail * _T3_PEAK / (1 + white**2 / 3) ** 2
    )


def _standardised(value: Tensor, mean: Tensor, log_sd: Tensor) -> Tensor:
    return (value - mean) * torch.exp(-log_sd)


def _component(scores: Sequence[Tensor], row: Sequence[Any], log_sd: Tensor, active: Tensor, tail: float) -> Tensor:
    white = sum(weight * score for weight, score in zip(row, scores, strict=True))
    return active * (_surprise(white, tail) + log_sd)  # type: ignore[arg-type]


def _jointly(
    scores: Sequence[Tensor], lower: Sequence[Sequence[Tensor]], log_sds: Any, actives: Any, tails: Any
) -> Any:
    """The same for all components, with the Cholesky factor of a correlation that is itself an expression."""
    root: list[list[Any]] = []
    whites: list[Tensor] = []
    total: Any = 0.0
    for score, correlations, log_sd, active, tail in zip(scores, lower, log_sds, actives, tails, strict=True):
        row: list[Any] = []
        for correlation, earlier in zip(correlations, root, strict=True):
            row.append((correlation - sum(x * y for x, y in zip(row, earlier, strict=False))) / earlier[-1])
        own = (1 - sum(x**2 for x in row)) ** 0.5
        whites.append((score - sum(x * y for x, y in zip(row, whites, strict=True))) / own)
        total = total + active * (_surprise(whites[-1], tail) + log_sd + (torch.log(own) if row else 0.0))
        root.append([*row, own])
    return total


def _lower_tail(white: Tensor, tail: Tensor) -> Tensor:
    angle = torch.atan(white / math.sqrt(3))
    return (1 - tail) * torch.special.ndtr(white) + tail * (0.5 + (angle + angle.sin() * angle.cos()) / math.pi)


def _with_tails(noise: Tensor, tail: Tensor) -> Tensor:
    """Standard normal noise as the same quantiles of the mixture."""
    chance, low, high = torch.special.ndtr(-noise.abs()), torch.full_like(noise, -_FARTHEST), torch.zeros_like(noise)
    for _ in range(60):
        middle = (low + high) / 2
        over = _lower_tail(middle, tail) > chance
        low, high = torch.where(over, low, middle), torch.where(over, middle, high)
    return torch.where(tail > 0, -high * noise.sign(), noise)


@dataclass
class Whitened:
    """The density of `value` = `mean` + sd × L z over [time, component], where L Lᵀ is the `correlation`.

    Each z is standard normal or, with its probability in `tails`, a Student's t with 3 degrees of freedom.

    Attributes:
        value, mean, log_sd: expressions, or lists of their consecutive parts.
        correlation: [member, time or 1, m, m], or for each component the expressions of those with the ones before.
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

    def terms(self) -> Iterator[Term | Tensor]:
        log_sds, actives = self._columns(self.log_sd), self._columns(1.0 if self.active is None else self.active)
        parts = zip(self._columns(self.value), self._columns(self.mean), log_sds, strict=True)
        scores = [Term(_standardised, *each) for each in parts]
        if isinstance(self.correlation, list):
            yield Term(_jointly, scores, self.correlation, log_sds, actives, list(self.tails))
            return
        whitener = None
        if self.correlation is not None:
            root = cholesky(self.correlation if self.correlation.ndim == 4 else self.correlation[:, None])
            identity = torch.eye(len(scores), dtype=root.dtype, device=root.device).expand_as(root)
            whitener = torch.linalg.solve_triangular(root, identity, upper=False)
        for place, (log_sd, active, tail) in enumerate(zip(log_sds, actives, self.tails, strict=True)):
            if whitener is None:
                yield Term(_component, [scores[place]], [1.0], log_sd, active, tail)
            else:
                row = [whitener[:, :, place, earlier, None] for earlier in range(place + 1)]
                yield Term(_component, scores[: place + 1], row, Term(torch.sub, log_sd, row[-1].log()), active, tail)

    def _evaluated(self, columns: Sequence[Expression], states: Tensor) -> Tensor:
        times = shape_of(self._columns(self.value))[0]
        found = [evaluate(each, states) for each in columns]
        return torch.stack([x.reshape(len(states), -1).expand(-1, times) for x in found], 2)

    def _root(self, states: Tensor) -> Tensor | None:
        if not isinstance(self.correlation, list):
            return (
                None
                if self.correlation is None
                else cholesky(self.correlation.view(len(self.correlation), -1, *self.correlation.shape[-2:]))
            )
        size = len(self.tails)
        rows = [self._evaluated([*row, 1.0, *[0.0] * (size - 1 - len(row))], states) for row in self.correlation]
        return cholesky((lower := torch.stack(rows, 2)) + lower.tril(-1).mT)

    def expected(self, states: Tensor) -> Tensor:
        return self._evaluated(self._columns(self.mean), states)

    def draw(self, states: Tensor, noise: Tensor) -> Tensor:
        """Values [member, time, component] from standard normal noise of that shape."""
        noise, root = _with_tails(noise.nan_to_num(), noise.new_tensor(self.tails)), self._root(states)
        noise = noise if root is None else (root @ noise[..., None])[..., 0]
        return self.expected(states) + self._evaluated(self._columns(self.log_sd), states).exp() * noise

    def standardised(self, states: Tensor) -> Tensor:
        """The noise from which `draw` would give the values."""
        value, log_sd = (self._evaluated(self._columns(each), states) for each in (self.value, self.log_sd))
        white, root = _standardised(value, self.expected(states), log_sd), self._root(states)
        white = white if root is None else torch.linalg.solve_triangular(root, white[..., None], upper=False)[..., 0]
        return -torch.special.ndtri(_lower_tail(-white.abs(), white.new_tensor(self.tails))) * white.sign()

    def at(self, time: int) -> Whitened:
        """One row of a density whose correlation does not change with time."""
        value, mean, log_sd = take((self.value, self.mean, self.log_sd), -2, slice(time, time + 1))
        return replace(self, value=value, mean=mean, log_sd=log_sd)
