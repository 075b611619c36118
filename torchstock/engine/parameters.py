"""The fixed effects θ of a batch: their values, bounds, priors and ties, and which are held fixed."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI
from torchstock.engine.batched import Batched
from torchstock.errors import InputError

_KNEE = 0.05  # of the start


@dataclass(frozen=True)
class Parameter:
    """Declares a scalar or vector parameter, on a scale where a change of 1 is large but not absurd.

    Attributes:
        start: a number, a sequence of numbers, or a tensor [member] or [member, element].
        lower, upper: bounds on every element.
        meanings: what each element stands for, in the user's terms.
        advice: what to try when the data cannot determine it.
    """

    start: float | Sequence[float] | Tensor
    lower: float = -torch.inf
    upper: float = torch.inf
    meanings: Sequence[str] = ()
    advice: str = "hold it fixed, tie it to another parameter or give it a prior"


def _start_of(parameter: Parameter, like: Tensor) -> Tensor:
    """[member] for a scalar and [member, element] for a vector, where one row may stand for all members."""
    start = torch.as_tensor(parameter.start, dtype=like.dtype, device=like.device).detach()
    has_member_axis = isinstance(parameter.start, Tensor) and start.ndim > 0
    return start if has_member_axis else start[None]


class Parameters(Batched):
    """θ as one tensor `values` [member, element].

    Methods take a parameter's name, for all its elements, or one element's, as in `"logSdLogN[1]"`. They take numbers
    that broadcast against [member, chosen elements]; for one element, a vector gives a number per member.
    """

    values: nn.Parameter
    lower: Tensor
    upper: Tensor
    fixed: Tensor
    prior_mean: Tensor
    prior_sd: Tensor
    knees: Tensor | None
    """[1, element]. If there are any, a search and its tolerance are in asinh(θ / knee): the log, except near zero."""
    leader: Tensor
    """[member, element], the element whose value each one takes: itself, unless it is tied."""

    def __init__(self, declared: Mapping[str, Parameter], members: int, like: Tensor) -> None:
        super().__init__()
        self.names: list[str] = []
        self.meanings: list[str] = []
        self.advice: list[str] = []
        self.places: dict[str, int | slice] = {}
        starts = [like.new_zeros(members, 0)]  # a model may have no parameters
        lower = []
        upper = []
        for name, parameter in declared.items():
            start = _start_of(parameter, like)
            size = self._declare(name, parameter, start)
            starts.append(start.reshape(len(start), size).expand(members, size))
            lower += [parameter.lower] * size
            upper += [parameter.upper] * size
        row = like.new_zeros(1, len(self.names))
        self.register_members("values", nn.Parameter(torch.cat(starts, 1)))
        self.register_members("lower", like.new_tensor([lower]))
        self.register_members("upper", like.new_tensor([upper]))
        self.register_members("fixed", row.bool())
        self.register_members("prior_mean", row)
        self.register_members("prior_sd", row + torch.inf)
        self.register_buffer("knees", None)
        self.register_members("leader", torch.arange(len(self.names), device=like.device)[None])

    def _declare(self, name: str, parameter: Parameter, start: Tensor) -> int:
        """Add a parameter's elements to the lists that describe them, and give their number."""
        first = len(self.names)
        if start.ndim == 1:
            size = 1
            self.places[name] = first
            self.names.append(name)
        else:
            size = start.shape[1]
            self.places[name] = slice(first, first + size)
            self.names += [f"{name}[{element}]" for element in range(size)]
        self.meanings += parameter.meanings or [""] * size
        self.advice += [parameter.advice] * size
        return size

    def search_by_logs(self) -> None:
        """For parameters on their natural scales. One that can change its sign has its knee farther out."""
        size = self.values.detach()[:1].abs()
        lower = self.lower[:1]
        upper = self.upper[:1]
        # A start at or near zero says nothing of the scale, so the bounds lend one.
        from_bounds = ((upper - lower) / 10).clamp(max=1)
        wide = torch.maximum(size, from_bounds)
        can_change_sign = (lower < 0) & (upper > 0)
        knees = torch.where(can_change_sign | (size == 0), wide, size * _KNEE)
        # A parameter that its bounds hold at zero has no scale at all, and the search divides by the knee.
        self.knees = torch.where(knees > 0, knees, 1.0)

    def to_search(self, values: Tensor) -> Tensor:
        return values if self.knees is None else torch.asinh(values / self.knees)

    def from_search(self, point: Tensor) -> Tensor:
        """Held values and bounds come back to the last digit."""
        if self.knees is None:
            return point
        at_lower = point <= self.to_search(self.lower)
        at_upper = point >= self.to_search(self.upper)
        values = torch.where(at_lower, self.lower, self.knees * point.sinh())
        values = torch.where(at_upper, self.upper, values)
        return torch.where(self.free(), values.clamp(self.lower, self.upper), self.initial())

    def stretch(self, values: Tensor) -> Tensor:
        """dθ per unit of the search."""
        return torch.ones_like(values) if self.knees is None else torch.hypot(values, self.knees)

    def columns(self, name: str) -> list[int]:
        """The elements that a name stands for."""
        if name in self.names:
            return [self.names.index(name)]
        place = self.places.get(name)
        if isinstance(place, slice) and place.stop > place.start:
            return list(range(place.start, place.stop))
        groups = list(dict.fromkeys(each.partition("[")[0] for each in self.names))
        close = difflib.get_close_matches(name, [*groups, *self.names], n=1)
        hint = f"did you mean {close[0]}? " if close else ""
        raise InputError(f"the model has no parameter {name}; {hint}It has {', '.join(groups)}")

    def describe(self, element: int) -> str:
        meaning = self.meanings[element]
        return f"{self.names[element]} ({meaning})" if meaning else self.names[element]

    def _assign(self, table: str, name: str, value: Any, infinite: bool = False) -> None:
        """Write into the tensor named `table`, which gets a row for each member once they differ."""
        columns = self.columns(name)
        current = getattr(self, table).detach()
        given = self._as_rows(name, value, len(columns), like=current)
        is_refused = given.isnan() if infinite else ~given.isfinite()
        if bool(is_refused.any()):
            raise InputError(f"{name} was given a value that is not a finite number")
        updated = current.expand(max(len(current), len(given)), -1).clone()
        updated[:, columns] = given
        if table == "values":
            self.values.data = updated
        else:
            setattr(self, table, updated)

    def _as_rows(self, name: str, value: Any, elements: int, like: Tensor) -> Tensor:
        """A user's numbers as a tensor that broadcasts against [member, element]."""
        if isinstance(value, np.ndarray):
            value = value.copy()  # pandas gives read-only arrays
        given = torch.as_tensor(value, dtype=like.dtype, device=like.device)
        is_one_per_member = given.ndim == 1 and elements == 1
        given = given[:, None] if is_one_per_member else torch.atleast_2d(given)
        members = len(self.values)
        if given.ndim > 2 or len(given) not in (1, members) or given.shape[1] not in (1, elements):
            size = f"{elements} element(s) in each of {members} member(s)"
            raise InputError(f"{name} has {size}, which {given.numel()} numbers do not fit")
        return given

    def start(self, name: str, value: Any) -> Self:
        """Set the value from which a fit starts."""
        self._assign("values", name, value)
        return self

    def fix(self, name: str, value: Any = None, *, where: Any = True) -> Self:
        """Hold a parameter at `value`, or where it is. `where` picks members; False frees it."""
        if value is not None:
            self.start(name, value)
        self._assign("fixed", name, where)
        return self

    def bound(self, name: str, lower: Any = -torch.inf, upper: Any = torch.inf) -> Self:
        """Keep the estimate between limits."""
        lower_before = self.lower
        upper_before = self.upper
        self._assign("lower", name, lower, infinite=True)
        self._assign("upper", name, upper, infinite=True)
        if bool((self.lower > self.upper).any()):
            self.lower = lower_before
            self.upper = upper_before
            raise InputError(f"the lower bound of {name} is above its upper bound")
        return self

    def prior(self, name: str, mean: Any, sd: Any) -> Self:
        """Add a normal prior's negative log density to the objective. An infinite `sd` removes it."""
        if not bool((torch.as_tensor(sd, device=self.values.device) > 0).all()):
            raise InputError(f"the prior of {name} needs a standard deviation above zero")
        self._assign("prior_mean", name, mean)
        self._assign("prior_sd", name, sd, infinite=True)
        return self

    def tie(self, *names: str) -> Self:
        """Make these elements one parameter, with the start and bounds of the first. Their priors all count."""
        columns = [column for name in names for column in self.columns(name)]
        leaders = self.leader[:, columns]
        # Whatever was tied to any of them before comes along.
        joined = (self.leader[:, :, None] == leaders[:, None, :]).any(2)
        self.leader = torch.where(joined, leaders[:, :1], self.leader)
        return self

    def leads(self) -> Tensor:
        return self.leader == torch.arange(len(self.names), device=self.leader.device)

    def free(self) -> Tensor:
        """[member, element], what the optimiser may move. Tied elements are held if any of them is."""
        is_held = self._holder() >= 0
        has_room = self.lower < self.upper
        return (self.leads() & ~is_held & has_room).expand_as(self.values)

    def _holder(self) -> Tensor:
        """For each leader, a fixed element among those tied to it, or -1."""
        leader, fixed = torch.broadcast_tensors(self.leader, self.fixed)
        own = torch.where(fixed, torch.arange(len(self.names), device=fixed.device), -1)
        return torch.full_like(own, -1).scatter_reduce(1, leader, own, "amax")

    def initial(self) -> Tensor:
        """The starting values, inside their bounds unless held."""
        values = self.values.detach()
        holder = self._holder().expand_as(self.values)
        held = values.gather(1, holder.clamp(min=0))
        return torch.where(holder >= 0, held, values.clamp(self.lower, self.upper))

    def tied(self, values: Tensor) -> Tensor:
        return values.gather(1, self.leader.expand_as(values))

    def unpack(self, values: Tensor | None = None) -> dict[str, Tensor]:
        """By name: [member] for a scalar, [member, element] for a vector."""
        tied = self.tied(self.values if values is None else values)
        sizes = [place.stop - place.start if isinstance(place, slice) else 1 for place in self.places.values()]
        # One split has a far cheaper gradient than a slice for each. "Unsafe" lets a model change a part in place.
        parts = zip(self.places.items(), tied.unsafe_split_with_sizes(sizes, 1), strict=True)
        return {name: part if isinstance(place, slice) else part.squeeze(1) for (name, place), part in parts}

    def penalty(self, values: Tensor) -> Tensor:
        """The priors' negative log density [member]."""
        present = self.prior_sd < torch.inf
        if present.is_cpu and not bool(present.any()):
            return values[:, :0].sum(1)  # zero, but a function of the values
        constant = torch.where(present, self.prior_sd.log() + HALF_LOG_TWO_PI, 0.0)
        scores = (self.tied(values) - self.prior_mean) / self.prior_sd  # zero without a prior, whose sd is infinite
        return (scores**2 / 2 + constant).sum(1)
