"""L-BFGS with bounds, in which every member has its own history, step length, convergence test and status."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchstock.engine.laplace.newton import TIGHT
from torchstock.engine.optimise.objective import Evaluation
from torchstock.engine.optimise.status import Status

_HISTORY = (12, 40)  # the least and the most pairs kept; in between, two for each element
_LONG_HISTORY = 300
_MAX_REJECTIONS = 12
_MAX_IDLE = 30
_MAX_REFINEMENTS = 60  # evaluations spent between the tolerance and the target
_MAX_SKEW, _SKEW_GROWTH, _COLLAPSE_SLOPE = 10.0, 5.0, 30.0
_MAX_COLLAPSES, _REAL_PROGRESS = 4, 3.0
_LOOSEST = 3e-2


@dataclass(frozen=True)
class Stopping:
    """A member has converged if no gradient entry exceeds `tolerance`; the search goes on to `target` if it can."""

    tolerance: float
    target: float
    max_evaluations: int


@dataclass
class Search:
    """The state of the search, member axis first.

    Attributes:
        point, value, gradient, error: the last accepted θ and its evaluation; the value is NaN before the first.
        free, lower, upper: which elements move, and between what limits.
        metric: the initial inverse Hessian; `guided` says that it came from an earlier fit and needs no scaling.
        moves, changes: [member, history, element], the pairs s and y, oldest first and zero where unused.
        direction, length: the next trial is point + length × direction.
        radius: the largest change allowed in any element.
        skew, least_skew: of the last accepted point, and of all. A far larger one marks a vanishing mode.
        collapses: trials that met one, since the value last fell a long way.
        fresh: the next evaluation is at `point` itself and is accepted as it is.
        restarted: the history was dropped and no step has succeeded since.
        idle: evaluations since the value last fell by more than its noise.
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
        number, count = point.new_zeros(members), point.new_zeros(members, dtype=torch.long)
        history = point.new_zeros(
            members, _LONG_HISTORY if stiff else min(max(2 * size, _HISTORY[0]), _HISTORY[1]), size
        )
        return cls(
            point=point.clone(),
            value=number + torch.nan,
            gradient=point * torch.nan,
            error=number.clone(),
            free=free.clone(),
            lower=torch.where(free, lower, -torch.inf),
            upper=torch.where(free, upper, torch.inf),
            metric=_metric(hessian, free),
            guided=(hessian != 0).flatten(1).any(1).expand(members).clone(),
            moves=history,
            changes=history.clone(),
            direction=torch.zeros_like(point),
            length=number.clone(),
            radius=number + 1,
            collapses=count.clone(),
            skew=number.clone(),
            least_skew=number + torch.inf,
            fresh=count == 0,
            restarted=count != 0,
            rejections=count.clone(),
            idle=count.clone(),
            refinements=count.clone(),
            evaluations=count.clone(),
            status=count + Status.RUNNING,
        )

    def select(self, members: Tensor) -> Search:
        return Search(*(getattr(self, field.name).index_select(0, members) for field in fields(self)))

    def put(self, members: Tensor, other: Search) -> None:
        for field in fields(self):
            getattr(self, field.name).index_copy_(0, members, getattr(other, field.name))

    def guide(self, hessian: Tensor) -> None:
        """Go on from the present point, with this curvature in place of the history."""
        self.metric, self.moves = _metric(hessian, self.free), torch.zeros_like(self.moves)
        self.guided, self.restarted = torch.ones_like(self.guided), torch.zeros_like(self.guided)
        self.rejections, self.idle = torch.zeros_like(self.idle), torch.zeros_like(self.idle)
        self.status, self.fresh = torch.full_like(self.status, Status.RUNNING), torch.zeros_like(self.fresh)
        self.direction, self.radius = _direction(self), self.radius.clamp(min=0.25)
        self.length = (self.radius / _largest(self.direction)).clamp(max=1)

    def moving(self) -> Tensor:
        """The free elements that the gradient does not press against a bound."""
        pressed = ((self.point <= self.lower) & (self.gradient > 0)) | (
            (self.point >= self.upper) & (self.gradient < 0)
        )
        return self.free & ~pressed

    def max_gradient(self) -> Tensor:
        """[member], the largest gradient entry that matters."""
        return _largest(torch.where(self.moving(), self.gradient, 0.0))


def _largest(rows: Tensor) -> Tensor:
    return torch.nn.functional.pad(rows.abs(), (0, 1)).amax(1)


def _metric(hessian: Tensor, free: Tensor) -> Tensor:
    """The inverse of the Hessian among the free elements, or the identity where that is not positive definite."""
    identity = torch.eye(free.shape[1], dtype=hessian.dtype, device=hessian.device)
    known = free & (hessian.diagonal(dim1=1, dim2=2) > 0)
    root, failure = torch.linalg.cholesky_ex(torch.where(known[:, :, None] & known[:, None, :], hessian, identity))
    return torch.cholesky_inverse(torch.where(failure[:, None, None] == 0, root, identity))


def minimise(
    objective: Callable[[Tensor, Tensor, Tensor], Evaluation],
    search: Search,
    stopping: Stopping,
    working: int,
    observe: Callable[[Search], None] | None = None,
) -> None:
    """Run `search` to its end, `working` members at a time; one that finishes makes room for one that waits.

    `objective(members, points, accuracy)` need only give the gradient to about `accuracy`.
    """
    while len(members := (search.status == Status.RUNNING).nonzero()[:working, 0]):
        part = search.select(members)
        trial = (part.point + part.length[:, None] * part.direction).clamp(part.lower, part.upper)
        accuracy = (part.max_gradient() / 100).nan_to_num(_LOOSEST).clamp(max=_LOOSEST)
        # A large skew magnifies the error that a missed mode leaves in the gradient, which matters near the optimum.
        closer = accuracy / (part.skew / 2).clamp(min=1) ** 2
        accuracy = torch.where(accuracy < _LOOSEST, closer, accuracy).clamp(min=TIGHT)
        found = objective(members, trial, torch.where(part.restarted, TIGHT, accuracy))
        _advance(part, trial, found, stopping)
        answered = (~found.pending).nonzero()[:, 0]
        search.put(members[answered], part if len(answered) == len(members) else part.select(answered))
        if observe is not None:
            observe(search)


def _advance(search: Search, trial: Tensor, found: Evaluation, stopping: Stopping) -> None:
    """Accept or reject the trial, and choose the next."""
    gradient = torch.where(search.free, found.gradient, 0.0)
    move = trial - search.point
    slope, new_slope = (search.gradient * move).sum(1), (gradient * move).sum(1)
    rise = found.value - search.value
    finite = (found.value + gradient.sum(1)).isfinite()
    # Close to the optimum the values differ by less than their error, and only the slopes can judge a step.
    noise = 1e-10 * (1 + search.value.abs()) + search.error**2 + found.error**2 + 4 * found.rounding
    descends = (slope < 0) & ((rise <= 1e-4 * slope) | ((rise <= noise) & (new_slope <= -0.8 * slope)))
    # Near a vanishing mode L plunges, though the true objective does not. The search keeps out of such pits.
    suspect = (_SKEW_GROWTH * search.least_skew).clamp(min=_MAX_SKEW)
    steep = ~(_largest(gradient) <= _COLLAPSE_SLOPE) & ~search.fresh
    collapsing = (found.skew > suspect) & (new_slope < slope) & finite & descends & steep
    # Among such pits L is too rough to search, and every evaluation is dear.
    rough = (search.skew > suspect / 4) & ~(found.skew <= suspect / 2) & steep & ~descends
    # A rise that the slopes at neither end explain is a jump to another mode.
    rough |= (rise > 0.1 + noise + 3 * (slope.abs() + new_slope.abs())) & (search.skew > _MAX_SKEW / 10)
    accepted = finite & (search.fresh | descends) & ~collapsing
    stepped, failed = accepted & ~search.fresh, search.fresh & ~finite & search.value.isnan()

    change = gradient - search.gradient
    curved = stepped & (new_slope - slope > 1e-10 * move.norm(dim=1) * change.norm(dim=1))
    for name, newest in (("moves", move), ("changes", change)):
        history = getattr(search, name)
        setattr(
            search, name, torch.where(curved[:, None, None], torch.cat([history[:, 1:], newest[:, None]], 1), history)
        )

    reach = _largest(move)
    widened = torch.where(search.rejections > 0, (2 * reach).clamp(min=0.05), torch.maximum(search.radius, 1.5 * reach))
    search.radius = torch.where(stepped, widened, search.radius)
    search.point = torch.where(accepted[:, None], trial, search.point)
    search.gradient = torch.where((accepted | failed)[:, None], gradient, search.gradient)
    search.value = torch.where(accepted, found.value, search.value)
    search.error = torch.where(accepted, found.error, search.error)
    search.rejections = torch.where(accepted, 0, search.rejections + 1)
    search.idle = torch.where(stepped & (rise < -noise), 0, search.idle + 1)
    search.restarted &= ~stepped
    search.evaluations += 1

    direction = _direction(search)
    # Where the objective is not convex the history learns nothing, so lengthen the step instead.
    wanted = torch.where(stepped & ~curved, (2 * reach / _largest(direction)).clamp(min=1), 1.0)
    longest = torch.minimum(wanted, search.radius / _largest(direction)).nan_to_num(1.0, posinf=1.0)
    shrink = (-slope / (2 * (rise - slope))).nan_to_num(0.2).clamp(0.1, 0.5)
    # A step that a bound bent off its line fails where the straight one, up to that bound, may do well.
    room = torch.where(search.direction > 0, search.upper, search.lower) - search.point
    straight = 1 / _largest((search.direction / room).nan_to_num(0.0, 0.0, 0.0)) * (1 + 1e-9)
    shorter = torch.where(straight < search.length * 0.99, straight, search.length * shrink)
    search.length = torch.where(accepted, longest, shorter)
    search.direction = torch.where(accepted[:, None], direction, search.direction)
    _judge(search, stopping, failed, found)
    search.collapses = torch.where(stepped & (rise < -_REAL_PROGRESS), 0, search.collapses + (collapsing | rough))
    search.skew = torch.where(accepted, found.skew, search.skew)
    search.status = search.status.masked_fill(search.collapses >= _MAX_COLLAPSES, Status.LAPLACE_FAILS)
    search.least_skew = torch.where(accepted, torch.minimum(search.least_skew, found.skew), search.least_skew)


def _judge(search: Search, stopping: Stopping, failed: Tensor, found: Evaluation) -> None:
    """Set the status of members that have finished, and restart those that are stuck for the first time."""
    max_gradient = search.max_gradient() + search.error
    good = max_gradient < stopping.tolerance
    search.refinements += good
    stuck = search.rejections >= torch.where(good, 3, _MAX_REJECTIONS)
    idle = search.idle >= _MAX_IDLE
    spent = search.evaluations >= stopping.max_evaluations
    reached = max_gradient < (100 * found.rounding).nan_to_num().clamp(min=stopping.target)
    done = good & (reached | stuck | idle | spent | (search.refinements > _MAX_REFINEMENTS))
    for ended, status in (
        (spent, Status.EVALUATION_LIMIT),
        ((stuck & search.restarted) | idle, Status.STALLED),
        (done, Status.CONVERGED),
        (failed, Status.NOT_FINITE),
        (failed & found.finite & ~found.value.isfinite(), Status.NO_MODE),
    ):
        search.status = search.status.masked_fill(ended, status)

    # A gradient that is no larger than its own error gives no direction: evaluate the point again, more closely.
    search.fresh = stuck | ((search.error > max_gradient / 2) & (search.error > 100 * TIGHT))
    search.restarted |= stuck
    search.rejections = search.rejections.masked_fill(stuck, 0)
    search.length = search.length.masked_fill(search.fresh, 0.0)
    search.moves = search.moves.masked_fill(stuck[:, None, None], 0.0)


def _direction(search: Search) -> Tensor:
    """The two-loop recursion among the moving elements, written as two triangular solves."""
    moving = search.moving()
    moves, changes = search.moves * moving[:, None], search.changes * moving[:, None]
    products = moves @ changes.mT
    curvature = products.diagonal(dim1=1, dim2=2)
    used = curvature > 0
    identity = torch.eye(moves.shape[1], dtype=moves.dtype, device=moves.device)
    upper = torch.where(used[:, :, None] & used[:, None, :], products, identity)
    weight = used[:, :, None]

    gradient = torch.where(moving, search.gradient, 0.0)[:, :, None]
    first = torch.linalg.solve_triangular(upper, (moves @ gradient) * weight, upper=True)
    newest = torch.where(used[:, -1], curvature[:, -1] / (changes[:, -1] ** 2).sum(1), 1.0)
    scale = torch.where(search.guided, 1.0, newest)[:, None, None]
    inner = scale * (search.metric @ (gradient - changes.mT @ first)) * moving[:, :, None]
    mismatch = (curvature[:, :, None] * first - changes @ inner) * weight
    direction = -(inner + moves.mT @ torch.linalg.solve_triangular(upper.mT, mismatch, upper=False))[:, :, 0]

    # An element on a bound whose gradient points inwards can still be sent outwards; dropping it keeps the descent.
    outwards = ((search.point <= search.lower) & (direction < 0)) | ((search.point >= search.upper) & (direction > 0))
    return direction.masked_fill(outwards, 0.0)
