"""What a fit found for each member of a batch."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import torch
from torch import Tensor

from torchstock.engine.optimise.status import Status
from torchstock.engine.optimise.trials import MAX_SKEW


class Role(IntEnum):
    """What became of a parameter in a fit. Saved fits store these numbers."""

    ESTIMATED = 0
    FIXED = 1
    TIED = 2
    NO_DATA = 3
    AT_BOUND = 4
    AT_LIMIT = 5


# Saved fits and studies hold each tensor under a key. Those of the dictionaries are a prefix and a quantity's name.
_KEYS = {
    "values": "values",
    "nll": "nll",
    "gradient": "gradient",
    "max_gradient": "steepness",
    "status": "status",
    "evaluations": "evaluations",
    "roles": "roles",
    "suspects": "suspects",
    "states": "states",
    "skew": "skew",
    "errors": "errors",
    "states_sd": "sd.states",
    "hessian": "hessian",
    "covariance": "covariance",
    "true_values": "true_values",
}
_PREFIXES = {"derived": "value.", "derived_sd": "sd.", "truth": "truth."}


@dataclass
class Estimates:
    """Every tensor has the member axis first.

    Attributes:
        values: [member, element], θ.
        nll, max_gradient, status, evaluations: [member].
        roles: [member, element], each a `Role`.
        suspects: [member, element], the parameters to look at where a fit failed.
        derived: by name, [member, *instances], on the scale of estimation.
        gradient, states: [member, element] and [member, time, state]. A study does not keep those of its refits.
        skew: [member], as in `Marginal`. A study does not keep it, nor did the first release.
        errors, derived_sd, states_sd: the standard errors of `values`, `derived` and `states`, if they were computed.
        hessian, covariance: [member, element, element], likewise. A study keeps neither.
        true_values, truth: of a simulated data set, the θ and the derived quantities that made it.
    """

    values: Tensor
    nll: Tensor
    max_gradient: Tensor
    status: Tensor
    evaluations: Tensor
    roles: Tensor
    suspects: Tensor
    derived: dict[str, Tensor] = field(default_factory=dict)
    gradient: Tensor | None = None
    states: Tensor | None = None
    skew: Tensor | None = None
    errors: Tensor | None = None
    derived_sd: dict[str, Tensor] = field(default_factory=dict)
    states_sd: Tensor | None = None
    hessian: Tensor | None = None
    covariance: Tensor | None = None
    true_values: Tensor | None = None
    truth: dict[str, Tensor] = field(default_factory=dict)

    @property
    def converged(self) -> Tensor:
        """[member]"""
        return self.status == Status.CONVERGED

    @property
    def is_skewed(self) -> Tensor:
        """[member], whether the states are so far from normal that the optimum may be the approximation's alone."""
        return torch.zeros_like(self.converged) if self.skew is None else self.skew > MAX_SKEW

    def by_key(self) -> dict[str, Tensor]:
        """As they are saved."""
        tensors = {key: getattr(self, name) for name, key in _KEYS.items() if getattr(self, name) is not None}
        for name, prefix in _PREFIXES.items():
            tensors |= {prefix + quantity: tensor for quantity, tensor in getattr(self, name).items()}
        return tensors

    @classmethod
    def from_keys(cls, tensors: Mapping[str, Tensor]) -> Estimates:
        single = {name: tensors[key] for name, key in _KEYS.items() if key in tensors}
        others = {key: tensor for key, tensor in tensors.items() if key not in _KEYS.values()}
        named = {
            name: {key.removeprefix(prefix): tensor for key, tensor in others.items() if key.startswith(prefix)}
            for name, prefix in _PREFIXES.items()
        }
        return cls(**single, **named)  # type: ignore[arg-type]

    def each(self, change: Callable[[Tensor], Tensor]) -> Estimates:
        """With every tensor changed alike."""
        return self.from_keys({key: change(tensor) for key, tensor in self.by_key().items()})

    @classmethod
    def joined(cls, parts: Sequence[Estimates]) -> Estimates:
        """The members of several, which hold the same results, end to end."""
        tables = [part.by_key() for part in parts]
        return cls.from_keys({key: torch.cat([table[key] for table in tables]) for key in tables[0]})


def truth_by_key(values: Tensor, derived: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """What a study keeps beside a refit's estimates, to become their `true_values` and `truth`."""
    return {_KEYS["true_values"]: values} | {_PREFIXES["truth"] + name: each for name, each in derived.items()}


BULKY_KEYS = tuple(_KEYS[name] for name in ("states", "states_sd", "hessian", "covariance", "gradient", "skew"))
"""Of what a study does not keep."""
