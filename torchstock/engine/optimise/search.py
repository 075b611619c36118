"""The state of a batch's searches. Every member has its own history, step length and status."""

from __future__ import annotations

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchstock.engine.optimise.status import Status

_LEAST_PAIRS = 12
_MOST_PAIRS = 40  # in between, two for each element
_STIFF_PAIRS = 300
_HISTORY = ("moves", "changes")
_KEPT_BY_A_STEP = ("free", "lower", "upper", "guided")


@dataclass(frozen=True)
class Stopping:
    """A member has converged if no gradient entry exceeds `tolerance`; the search goes on to `target` if it can."""

    tolerance: float
    target: float
    max_evaluations: int


@dataclass
class Search:
    """Every tensor has the member axis first.

    Attributes:
        point, value, gradient, error: the last accepted θ and its evaluation; the value is NaN before the first.
        free, lower, upper: which elements move, and between what limits.
        metric: the initial inverse Hessian, with a first axis of length 1 while all members share it.
        guided: the metric was measured, here or in an earlier fit, and needs no scaling.
        moves, changes: [member, history, element], L-BFGS's s and y, oldest first. The first `pairs` are in use.
        direction, length: the next trial is point + length × direction.
        radius: the largest change allowed in any element.
        skew, least_skew: of the last accepted point, and of all. A far larger one marks a vanishing mode.
        collapses: trials that met one, since the value last fell a long way.
        fresh: the next evaluation is at `point` itself and is accepted as it is.
        restarted: the history was dropped and no step has succeeded since.
        rejections: trials since the last accepted one.
        idle: evaluations since the value last fell by more than its noise.
        refinements: evaluations made with the gradient already under the tolerance.
    """

    point: Tensor
    value: Tensor
    gradient: Tensor
    error: Tensor
    free: Tensor
    lower: Tensor
    upper: Tensor
    metric: Tensor
    guided: Tensor
    moves: Tensor
    changes: Tensor
    pairs: Tensor
    direction: Tensor
    length: Tensor
    radius: Tensor
    skew: Tensor
    least_skew: Tensor
    collapses: Tensor
    fresh: Tensor
    restarted: Tensor
    rejections: Tensor
    idle: Tensor
    refinements: Tensor
    evaluations: Tensor
    status: Tensor

    @classmethod
    def starting(
        cls, point: Tensor, free: Tensor, lower: Tensor, upper: Tensor, hessian: Tensor, stiff: bool = False
    ) -> Search:
        """`hessian` [member, element, element] is a guess at the curvature, or zero. A `stiff` search forgets less."""
        members, size = point.shape
        zero = point.new_zeros(members)
        none = point.new_zeros(members, dtype=torch.long)
        capacity = _STIFF_PAIRS if stiff else min(max(2 * size, _LEAST_PAIRS), _MOST_PAIRS)
        is_shared = len(hessian) == 1 and bool((free == free[:1]).all())
        return cls(
            point=point.clone(),
            value=zero + torch.nan,
            gradient=point * torch.nan,
            error=zero.clone(),
            free=free.clone(),
            lower=torch.where(free, lower, -torch.inf),
            upper=torch.where(free, upper, torch.inf),
            metric=_metric(hessian, free[:1] if is_shared else free),
            guided=(hessian != 0).flatten(1).any(1).expand(members).clone(),
            moves=point.new_zeros(members, capacity, size),
            changes=point.new_zeros(members, capacity, size),
            pairs=none.clone(),
            direction=torch.zeros_like(point),
            length=zero.clone(),
            radius=zero + 1,
            collapses=none.clone(),
            skew=zero.clone(),
            least_skew=zero + torch.inf,
            fresh=none == 0,
            restarted=none != 0,
            rejections=none.clone(),
            idle=none.clone(),
            refinements=none.clone(),
            evaluations=none.clone(),
            status=none + Status.RUNNING,
        )

    def select(self, members: Tensor, for_one_step: bool = False) -> Search:
        """A copy of some members. One step needs only the pairs in use, and room for one more."""
        tensors = {field.name: getattr(self, field.name) for field in fields(self)}
        if for_one_step:
            depth = int(self.pairs[members].max()) + 1
            tensors |= {name: tensors[name][:, :depth] for name in _HISTORY}
        shared = {"metric": tensors.pop("metric")} if len(self.metric) == 1 else {}
        return Search(**shared, **{name: _rows(tensor, members) for name, tensor in tensors.items()})

    def put(self, members: Tensor, other: Search, for_one_step: bool = False) -> None:
        """The reverse of `select`. One step leaves the metric and the limits as they are."""
        for field in fields(self):
            own = getattr(self, field.name)
            given = getattr(other, field.name)
            if field.name in _HISTORY:
                own[members, : given.shape[1]] = given
            elif field.name != "metric" and not (for_one_step and field.name in _KEPT_BY_A_STEP):
                own.index_copy_(0, members, given)
        if not for_one_step and other.metric is not self.metric:
            self.metric = self.metric.expand(len(self.point), -1, -1).contiguous()
            self.metric[members] = other.metric

    def remember(self, move: Tensor, change: Tensor, is_wanted: Tensor) -> None:
        """Add a pair to the history of some members. A full history loses its oldest."""
        capacity = self.moves.shape[1]
        (full,) = (is_wanted & (self.pairs == capacity)).nonzero().unbind(1)
        (members,) = is_wanted.nonzero().unbind(1)
        places = self.pairs[members].clamp(max=capacity - 1)
        for history, newest in ((self.moves, move), (self.changes, change)):
            if len(full):
                history[full] = history[full].roll(-1, 1)
            history[members, places] = newest[members]
        self.pairs = (self.pairs + is_wanted).clamp(max=capacity)

    def guide(self, hessian: Tensor) -> None:
        """Go on from the present point, with this curvature in place of the history."""
        self.metric = _metric(hessian, self.free)
        self.guided.fill_(True)
        self.status.fill_(Status.RUNNING)
        for counter in (self.pairs, self.restarted, self.rejections, self.idle, self.fresh):
            counter.zero_()
        self.direction = self.descent(self.moving())
        self.radius = self.radius.clamp(min=0.25)
        self.length = (self.radius / largest(self.direction)).clamp(max=1)

    def moving(self) -> Tensor:
        """The free elements that the gradient does not press against a bound."""
        pressed_down = (self.point <= self.lower) & (self.gradient > 0)
        pressed_up = (self.point >= self.upper) & (self.gradient < 0)
        return self.free & ~(pressed_down | pressed_up)

    def max_gradient(self, moving: Tensor | None = None) -> Tensor:
        """[member], the largest gradient entry that matters."""
        return largest(torch.where(self.moving() if moving is None else moving, self.gradient, 0.0))

    def descent(self, moving: Tensor) -> Tensor:
        """L-BFGS's direction among the `moving` elements. Its two loops are written as two triangular solves."""
        moves = self.moves
        changes = self.changes
        # The pairs are already zero in the elements that are not free.
        if bool((moving != self.free).any()):
            moves = moves * moving[:, None]
            changes = changes * moving[:, None]
        products = moves @ changes.mT
        curvatures = products.diagonal(dim1=1, dim2=2)
        places = torch.arange(moves.shape[1], device=moves.device)
        used = (curvatures > 0) & (places < self.pairs[:, None])
        identity = torch.eye(moves.shape[1], dtype=moves.dtype, device=moves.device)
        triangle = torch.where(used[:, :, None] & used[:, None, :], products, identity)

        # Vectors are rows here, [member, 1, element], so that a shared metric makes one matrix product of all.
        gradient = torch.where(moving, self.gradient, 0.0)[:, None]
        backward = _solved(triangle, _dots(moves, gradient) * used, is_upper=True)
        remainder = gradient - backward[:, None] @ changes
        metric = self.metric[0] if len(self.metric) == 1 else self.metric
        are_all_guided = self.guided.is_cpu and bool(self.guided.all())  # a GPU would have to wait to find out
        weights = moving if are_all_guided else self._scale(changes, curvatures, used)[:, None] * moving
        centre = (remainder @ metric) * weights[:, None]
        forward = _solved(triangle.mT, (curvatures * backward - _dots(changes, centre)) * used, is_upper=False)
        direction = -(centre + forward[:, None] @ moves)[:, 0]

        # An element on a bound whose gradient points inwards can still be sent outwards. Dropping it keeps the descent.
        below = (self.point <= self.lower) & (direction < 0)
        above = (self.point >= self.upper) & (direction > 0)
        return direction.masked_fill(below | above, 0.0)

    def _scale(self, changes: Tensor, curvatures: Tensor, used: Tensor) -> Tensor:
        """[member], of a metric that was not measured: sᵀy / yᵀy of the newest pair."""
        members = torch.arange(len(used), device=used.device)
        newest = (self.pairs - 1).clamp(min=0)
        ratio = curvatures[members, newest] / changes[members, newest].square().sum(1)
        return torch.where(used[members, newest] & ~self.guided, ratio, 1.0)


def largest(rows: Tensor) -> Tensor:
    """[member], the largest absolute value in each row, or zero in an empty one."""
    return rows.abs().amax(1) if rows.shape[1] else rows.sum(1)


def _rows(tensor: Tensor, members: Tensor) -> Tensor:
    return tensor.index_select(0, members) if tensor.is_contiguous() else tensor[members]


def _dots(history: Tensor, row: Tensor) -> Tensor:
    return (row @ history.mT)[:, 0]


def _solved(triangle: Tensor, vector: Tensor, is_upper: bool) -> Tensor:
    return torch.linalg.solve_triangular(triangle, vector[..., None], upper=is_upper)[..., 0]


def _metric(hessian: Tensor, free: Tensor) -> Tensor:
    """The inverse of the Hessian among the free elements, or the identity where that is not positive definite."""
    identity = torch.eye(free.shape[1], dtype=hessian.dtype, device=hessian.device)
    known = free & (hessian.diagonal(dim1=1, dim2=2) > 0)
    root, failure = torch.linalg.cholesky_ex(torch.where(known[:, :, None] & known[:, None, :], hessian, identity))
    return torch.cholesky_inverse(torch.where(failure[:, None, None] == 0, root, identity))
