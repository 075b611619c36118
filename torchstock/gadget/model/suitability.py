"""How suitable a prey of length l is to a fleet, or to a predator of length L."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import Function
from torchstock.gadget.model.frame import Frame
from torchstock.gadget.model.simulation import Piece
from torchstock.gadget.model.values import ZERO, Switches


def _exponential(prey: Tensor, predator: Tensor, a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """Gadget turns a sign so that the curve always has its middle at a positive length."""
    intercept = torch.where((a > 0) & (b > 0), -a, a)
    slope = torch.where((a < 0) & (b < 0), -b, b)
    return d * torch.sigmoid(intercept + slope * prey + c * predator)


def _andersen(prey: Tensor, predator: Tensor, *p: Tensor) -> Tensor:
    """A bell in the log of the ratio of lengths, with its own width on each side of the peak."""
    floor, peak, height, width_above, width_below = p[:5]
    log_ratio = torch.log(predator / prey)
    width = torch.where(log_ratio > peak, width_above, width_below).abs()
    width = torch.where(width < ZERO, 1.0, width)  # as in Gadget
    return floor + height * torch.exp(-((log_ratio - peak) ** 2) / width)


def _gamma(prey: Tensor, alpha: Tensor, beta: Tensor, gamma: Tensor) -> Tensor:
    """A gamma density, scaled to 1 at its mode."""
    mode = (alpha - 1) * beta * gamma
    return (prey / mode) ** (alpha - 1) * torch.exp(alpha - 1 - prey / (beta * gamma))


def suitability(name: str, prey: Tensor, predator: Tensor, *p: Tensor) -> Tensor:
    match name:
        case "constant":
            return p[0] * torch.ones_like(prey)
        case "straightline" | "straightlineunbounded":
            return p[0] * prey + p[1]
        case "exponential":
            return _exponential(prey, predator, *p)
        case "richards":
            return _exponential(prey, predator, *p[:4]).clamp(min=1e-300) ** (1 / p[4])
        case "andersen":
            return _andersen(prey, predator, *p)
        case "andersenfleet":
            return _andersen(prey, p[5], *p)  # a fleet has no length of its own
        case "gamma":
            return _gamma(prey, *p)
        case "newinverse":
            return torch.sigmoid(-p[0] * (prey - p[1]))
    return torch.sigmoid(p[0] * (prey - p[1]))


class Suitability(Piece):
    prey: Tensor
    predator: Tensor
    epochs: Tensor

    def __init__(self, frame: Frame, function: Function, prey: np.ndarray, predator: np.ndarray) -> None:
        super().__init__()
        self.name = frame.checked(function, functions.SUITABILITY)
        self.schedule = frame.schedule(function.parameters, function)
        self.keep(prey=prey, predator=predator[:, None], epochs=self.schedule.epochs)

    def forward(self, switches: Switches) -> Tensor:
        """S [member, epoch, predator length, prey length]"""
        found = suitability(self.name, self.prey, self.predator, *self.schedule.columns(switches, 2))
        found = found.clamp(0, None if self.name == "straightlineunbounded" else 1)
        return found.expand(-1, -1, len(self.predator), -1)
