"""Gadget's measures of distance between observed values o and modelled ones m."""

from __future__ import annotations

import torch
from torch import Tensor

from torchstock.gadget.model.values import ZERO, ratio

Axes = tuple[int, ...]


def proportions(values: Tensor, axes: Axes) -> Tensor:
    return ratio(values, values.sum(axes, keepdim=True))


def distance(function: str, o: Tensor, m: Tensor, axes: Axes, epsilon: float) -> Tensor:
    """Of the vectors along `axes`. The result broadcasts against the cells, and is to be summed as it is."""
    match function:
        case "multinomial":
            count = m.numel() // m.sum(axes).numel()
            ways = torch.lgamma(o + 1).sum(axes, keepdim=True) - torch.lgamma(o.sum(axes, keepdim=True) + 1)
            fit = (o * proportions(m, axes).clamp(min=1 / (count * epsilon)).log()).sum(axes, keepdim=True)
            return 2 * (ways - fit) * (m.sum(axes, keepdim=True) >= ZERO)
        case "pearson":
            return (m - o) ** 2 / (m + epsilon)
        case "gamma":
            return o / (m + epsilon) + torch.log(m + epsilon)
        case "log":
            observed, modelled = (each.sum(axes, keepdim=True) for each in (o, m))
            return (observed.clamp(min=ZERO).log() - modelled.clamp(min=ZERO).log()) ** 2 * (modelled >= ZERO)
    return (proportions(o, axes) - proportions(m, axes)) ** 2


def floored_log(values: Tensor) -> Tensor:
    return torch.where(values < ZERO, -20.0, values.clamp(min=ZERO).log())


def line(x: Tensor, y: Tensor, counts: Tensor, slope: float | None, intercept: float | None) -> tuple[Tensor, Tensor]:
    """a and b of y = a + b x along axis 1, each unless it is given."""
    weights = proportions(counts, (1,))
    mean_x, mean_y = ((weights * each).sum(1, keepdim=True) for each in (x, y))
    if slope is not None:
        b = torch.full_like(mean_x, slope)
    elif intercept is not None:
        b = ratio((mean_y - intercept) * mean_x.sign(), mean_x.abs())
    else:
        b = ratio(*((counts * (x - mean_x) * each).sum(1, keepdim=True) for each in (y - mean_y, x - mean_x)))
    return (mean_y - b * mean_x if intercept is None else torch.full_like(b, intercept)), b
