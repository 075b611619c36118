"""What a model may add to its terms for the engine. It declares each by inheriting from the class."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchstock.engine.model import LatentModel


class Solved(NamedTuple):
    """θ [member, element] and the states, whether each member's algorithm `settled`, and in how many `rounds`."""

    values: Tensor
    states: Tensor
    settled: Tensor
    rounds: Tensor


class SolvesItself(LatentModel):
    """Its estimates come from an algorithm of its own, such as XSA's iteration, and minimise nothing."""

    has_likelihood = False
    is_minimised = False

    def solved(self) -> Solved:
        raise NotImplementedError


class HasSmoother(LatentModel):
    """It may integrate its states out by a filter of its own."""

    def smoothed(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor] | None:
        """The states' mean [member, time, state] and covariance [member, time, state, state], if it does."""
        raise NotImplementedError


class HasComponents(LatentModel):
    """Its objective is a weighted sum of scores, which a log then follows."""

    def components(self, theta: dict[str, Tensor]) -> dict[str, Tensor]:
        """Each score [member]."""
        raise NotImplementedError


class HasOwnCoordinates(LatentModel):
    """Its states are not the variables of its density; see `ChangeOfVariables`."""

    def shifted(self, states: Tensor, shift: Tensor) -> Tensor:
        """States moved along a straight line in the variables of the density."""
        raise NotImplementedError


def smoothed(model: LatentModel, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor] | None:
    return model.smoothed(theta) if isinstance(model, HasSmoother) else None


def shifted(model: LatentModel, states: Tensor, shift: Tensor) -> Tensor:
    return model.shifted(states, shift) if isinstance(model, HasOwnCoordinates) else states + shift
