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
    a, b = torch.where((a > 0) & (b > 0), -a, a), torch.where((a < 0) & (b < 0), -b, b)
    return d * torch.sigmoid(a + b * prey + c * predator)


def _andersen(prey: Tensor, predator: Tensor, *p: Tensor) -> Tensor:
    x = torch.log(predator / prey)
    width = torch.where(x > p[1], p[3], p[4]).abs()
    return p[0] + p[2] * torch.exp(-((x - p[1]) ** 2) / torch.where(width < ZERO, 1.0, width))


def suitability(name: str, prey: Tensor, predator: Tensor, *p: Tensor) -> Tensor:
    match name:
        case "constant":
            return p[0] + 0 * prey
        case "straightline":
            return p[0] * prey + p[1]
        case "exponential":
            return _exponential(prey, predator, *p)
        case "richards":
            return _exponential(prey, predator, *p[:4]).clamp(min=1e-300) ** (1 / p[4])
        case "andersen" | "andersenfleet":
            return _andersen(prey, predator if name == "andersen" else p[5], *p)
        case "gamma":
            return (prey / ((p[0] - 1) * p[1] * p[2])) ** (p[0] - 1) * torch.exp(p[0] - 1 - prey / (p[1] * p[2]))
    return torch.sigmoid(p[0] * (prey - p[1]) * (-1 if name == "newinverse" else 1))


class Suitability(Piece):
    prey: Tensor
    predator: Tensor
    epochs: Tensor

    def __init__(self, frame: Frame, function: Function, prey: np.ndarray, predator: np.ndarray) -> None:
        super().__init__()
        self.name, self.schedule = (
            frame.checked(function, functions.SUITABILITY),
            frame.schedule(function.parameters, function),
        )
        self.keep(prey=prey, predator=predator[:, None], epochs=self.schedule.epochs)

    def forward(self, switches: Switches) -> Tensor:
        """S [member, epoch, predator length, prey length]"""
        found = suitability(self.name, self.prey, self.predator, *self.schedule.columns(switches, 2)).clamp(0, 1)
        return found.expand(-1, -1, len(self.predator), -1)
