"""Gadget's measures of distance between observed values and modelled ones."""

from __future__ import annotations

import torch
from torch import Tensor

from torchstock.gadget.model.values import ZERO, ratio

Axes = tuple[int, ...]
IMPOSSIBLE = 1e10
"""Gadget's score for a step that cannot be scored."""


def proportions(values: Tensor, axes: Axes) -> Tensor:
    return ratio(values, values.sum(axes, keepdim=True))


def _multinomial(observed: Tensor, modelled: Tensor, axes: Axes, epsilon: float) -> Tensor:
    """Twice the negative log-likelihood, or 0 where the model has no fish."""
    cells = modelled.numel() // modelled.sum(axes).numel()
    sample_size = observed.sum(axes, keepdim=True)
    constant = torch.lgamma(observed + 1).sum(axes, keepdim=True) - torch.lgamma(sample_size + 1)
    # ε sets a least probability, so that one stray fish cannot dominate the score.
    probabilities = proportions(modelled, axes).clamp(min=1 / (cells * epsilon))
    fit = (observed * probabilities.log()).sum(axes, keepdim=True)
    has_fish = modelled.sum(axes, keepdim=True) >= ZERO
    return 2 * (constant - fit) * has_fish


def _log_ratio_of_totals(observed: Tensor, modelled: Tensor, axes: Axes) -> Tensor:
    """Squared, or 0 where the model has no fish."""
    observed_total = observed.sum(axes, keepdim=True)
    modelled_total = modelled.sum(axes, keepdim=True)
    log_ratio = observed_total.clamp(min=ZERO).log() - modelled_total.clamp(min=ZERO).log()
    return log_ratio**2 * (modelled_total >= ZERO)


def survey_distance(function: str, observed: Tensor, modelled: Tensor, axes: Axes, epsilon: float) -> Tensor:
    """As `distance`, for a surveydistribution. Its multinomial is per observed fish, and has no constant."""
    if function == "multinomial":
        log_shares = proportions(modelled + epsilon, axes).log()
        return -proportions(observed, axes) * log_shares
    score = distance(function, observed, modelled, axes, epsilon)
    if function == "log":
        return torch.where(modelled.sum(axes, keepdim=True) < ZERO, IMPOSSIBLE, score)
    return score


def distance(function: str, observed: Tensor, modelled: Tensor, axes: Axes, epsilon: float) -> Tensor:
    """Of the vectors along `axes`. The result broadcasts against the cells, and is to be summed as it is."""
    match function:
        case "multinomial":
            return _multinomial(observed, modelled, axes, epsilon)
        case "pearson":
            return (modelled - observed) ** 2 / (modelled + epsilon)
        case "gamma":
            return observed / (modelled + epsilon) + torch.log(modelled + epsilon)
        case "log":
            return _log_ratio_of_totals(observed, modelled, axes)
    return (proportions(observed, axes) - proportions(modelled, axes)) ** 2


def floored_log(values: Tensor) -> Tensor:
    """Gadget takes −20 for the log of zero."""
    return torch.where(values < ZERO, -20.0, values.clamp(min=ZERO).log())


def line(x: Tensor, y: Tensor, counts: Tensor, slope: float | None, intercept: float | None) -> tuple[Tensor, Tensor]:
    """a and b of y = a + b x along axis 1, each unless it is given."""
    weights = proportions(counts, (1,))
    mean_x = (weights * x).sum(1, keepdim=True)
    mean_y = (weights * y).sum(1, keepdim=True)
    if slope is not None:
        b = torch.full_like(mean_x, slope)
    elif intercept is not None:
        # The line through the means. `ratio` needs a divisor that is not negative.
        b = ratio((mean_y - intercept) * mean_x.sign(), mean_x.abs())
    else:
        products = (counts * (x - mean_x) * (y - mean_y)).sum(1, keepdim=True)
        squares = (counts * (x - mean_x) * (x - mean_x)).sum(1, keepdim=True)
        b = ratio(products, squares)
    a = mean_y - b * mean_x if intercept is None else torch.full_like(b, intercept)
    return a, b
