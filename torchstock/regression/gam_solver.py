"""Fit a model matrix to every member's data, with the smoothness that minimises a criterion."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.laplace.convex import minimise_score, mode_of
from torchstock.engine.linalg.bordered import Dense
from torchstock.engine.optimise.lbfgs import Search, Stopping
from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError
from torchstock.regression.design import ModelMatrix
from torchstock.regression.families import Family
from torchstock.regression.penalised import LOG_SCALE, SMOOTHNESS, Gram, Penalised, Rows, Setup

METHODS = ("ML", "REML", "GCV", "UBRE")
_LEAST = 1e-8  # of t, at which a smooth has vanished
_MOST = 40.0  # of t
_POWER_BOUND = 10.0  # of the logit of Tweedie's p
_BISECTIONS = 12
_UNDETERMINED = 1e-3  # degrees of freedom that the ridge takes
_OPEN = 1e4  # the variance of such a direction is far above this
_WORKING_BYTES = 100e6
_MAX_EVALUATIONS = 300
# The shares of its columns that each smooth starts with. A likelihood can have a worse minimum where a smooth vanishes,
# which a wiggly start avoids. Prediction criteria often have several.
_STARTS = {"ML": (0.6,), "REML": (0.6,), "GCV": (0.5, 0.1), "UBRE": (0.5, 0.1)}


@dataclass(frozen=True)
class Choices:
    """How to choose the smoothness, and what is given instead of estimated."""

    family: Family
    method: str
    smoothing: Sequence[float] | None = None
    power: float | None = None
    tolerance: float = 5e-4

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"the method {self.method!r} is not supported; choose from {', '.join(METHODS)}")
        if self.method == "UBRE" and self.family.has_scale:
            raise InputError(f"UBRE needs a known scale, which the {self.family.name} family lacks; choose GCV")
        if self.power is not None and not (self.family.name == "tweedie" and 1.01 < self.power < 1.99):
            raise InputError("power is for the tweedie family, and lies between 1.01 and 1.99")
        if self.family.name == "tweedie" and self.power is None and self.method == "GCV":
            raise InputError("GCV cannot estimate Tweedie's power; give it, or choose ML or REML")


class GamData(NamedTuple):
    """Every member's data, as in `Rows`. A first axis of length 1 is shared."""

    response: Tensor
    weights: Tensor
    counts: Tensor
    gamma: Tensor


class _Pilot(NamedTuple):
    """What one weighted regression near the data tells. Member axis first."""

    units: Tensor  # each smooth's unit of λ
    coefficients: Tensor
    spectrum: Tensor  # the diagonal of X'WX, over the penalised columns
    gram: Tensor  # X'WX of a Gaussian model, and otherwise empty


@dataclass
class Solution:
    """Member axis first. `coefficients` and `covariance` are for the design's columns, and `edf` is by column."""

    theta: Tensor
    coefficients: Tensor
    covariance: Tensor
    edf: Tensor
    smoothing: Tensor
    status: Tensor
    separated: Tensor
    count: Tensor
    score: Tensor
    deviance: Tensor
    loglik: Tensor
    scale: Tensor
    power: Tensor

    def drawn(self, noise: Tensor, penalised: int) -> Tensor:
        """Coefficients from their normal approximation, given standard normal noise [draw, member, column].

        Directions that separated data leave open are held where they are: the approximation is meaningless in them.
        """
        covariance = self._without_open_directions(penalised) if bool(self.separated.any()) else self.covariance
        # The root is taken of the correlations, since the variances span many orders of magnitude.
        sd = covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-100).sqrt()
        correlation = (covariance / sd[:, None] / sd[..., None]).nan_to_num().clamp(-1, 1)
        values, vectors = torch.linalg.eigh(correlation)
        # The symmetric root does not depend on the signs that eigh gives its vectors.
        symmetric_root = vectors * values.clamp(min=0).sqrt()[:, None] @ vectors.mT
        root = sd[..., None] * symmetric_root
        return self.coefficients + torch.einsum("mij,bmj->bmi", root, noise)

    def _without_open_directions(self, penalised: int) -> Tensor:
        """The covariance, given the unpenalised directions that the data do not bound."""
        covariance = self.covariance
        values, vectors = torch.linalg.eigh(covariance[:, penalised:, penalised:])
        is_open = values > _OPEN * self.scale[:, None]
        linked = covariance[:, :, penalised:] @ vectors
        return covariance - (linked * (is_open / values)[:, None]) @ linked.mT


def _problem(setup: Setup, rows: Rows, members: Tensor, theta: Tensor) -> Penalised:
    return Penalised(setup, rows.select(members), theta)


@torch.no_grad()
def solve(
    design: ModelMatrix,
    matrix: Tensor,
    offset: Tensor,
    data: GamData,
    choices: Choices,
    near: Solution | None = None,
) -> Solution:
    """Fit X, which is the design's `matrix` for these rows. `near` is a single fit from which all members start."""
    members = max(map(len, data))
    smooth_count = len(design.smooth_labels)
    smooths = torch.as_tensor(design.terms[: design.penalised], device=matrix.device)
    log_scales = float(np.log(design.scale).sum())
    setup = Setup(choices.family, choices.method, Gram(matrix, members), offset, smooths, log_scales)
    working = _members_at_once(setup)
    batches = torch.arange(members, device=matrix.device).split(working)

    rows = _rows(data, choices.family, members, matrix.new_zeros(1, smooth_count))
    pilots = [_pilot(setup, rows.select(batch), smooth_count) for batch in batches]
    pilot = _Pilot(*(torch.cat(field) for field in zip(*pilots, strict=True)))
    rows.units = pilot.units
    rows.fixed_gram = pilot.gram if choices.family.name == "gaussian" else None
    problem = partial(_problem, setup, rows)

    shares = _STARTS[choices.method]
    if choices.smoothing is not None or not len(smooths) or near is not None:
        shares = shares[:1]  # there is no smoothness to find, or a good start already
    start = pilot.coefficients if near is None else near.coefficients.expand(members, -1)
    stopping = Stopping(max(choices.tolerance, 5e-3), choices.tolerance, _MAX_EVALUATIONS)
    best: tuple[Search, Tensor] | None = None
    for share in shares:
        theta, free = _first_theta(setup, rows, choices, pilot.spectrum, share)
        if near is not None:
            _start_near(near, rows.units, theta, free)
        elif free[0, LOG_SCALE]:
            _start_scale(problem, batches, theta, start)
        search = _search(theta, free, rows.counts.sum(1) / rows.gamma, smooths)
        modes = minimise_score(problem, search, start, stopping, working)
        if best is not None:
            _keep_better(search, modes, *best)
        best = (search, modes)
    assert best is not None
    search, modes = best

    parts = [_solution(problem(batch, search.point[batch]), search.select(batch), modes[batch]) for batch in batches]
    return Solution(**{name: torch.cat([getattr(part, name) for part in parts]) for name in vars(parts[0])})


def _rows(data: GamData, family: Family, members: int, units: Tensor) -> Rows:
    """A row without a response or a weight gets a count of 0, and harmless values that keep the sums finite."""
    response, weights, counts, gamma = data
    counts = (counts * (weights > 0) * ~response.isnan()).expand(members, -1)
    response = torch.where(counts > 0, response, family.filler)
    weights = torch.where(weights > 0, weights, 1.0)
    return Rows(response, weights, counts, gamma.expand(members), units)


def _members_at_once(setup: Setup) -> int:
    """From a rough count of the 8-byte numbers that one member holds at its peak."""
    rows, columns = setup.gram.matrix.shape
    numbers = 40 * rows + 20 * columns**2
    if not setup.gram.paired:
        numbers += 3 * rows * columns  # weighted copies of X
    if setup.family.name == "tweedie":
        numbers += 300 * rows  # the terms of its series
    return max(int(_WORKING_BYTES / 8 / numbers), 1)


def _start_near(near: Solution, units: Tensor, theta: Tensor, free: Tensor) -> None:
    """Move `theta`, in place, to another fit's λ, φ and p. Each member has its own units, so λ is converted to t."""
    same_smoothing = torch.log1p(units / near.smoothing)
    theta[:, SMOOTHNESS] = torch.where(free[:, SMOOTHNESS], same_smoothing, theta[:, SMOOTHNESS])
    theta[:, LOG_SCALE:] = near.theta[:, LOG_SCALE:]


def _start_scale(problem: partial[Penalised], batches: Sequence[Tensor], theta: Tensor, start: Tensor) -> None:
    """Move `start` to a rough mode, and φ in `theta` to the mean penalised deviance there, both in place."""
    for batch in batches:
        start[batch] = mode_of(problem, batch, theta[batch], start[batch], close=1e-2)
        rough = problem(batch, theta[batch])
        theta[batch, LOG_SCALE] = torch.log(2 * rough.value(start[batch]) / rough.count)


def _keep_better(search: Search, modes: Tensor, earlier: Search, earlier_modes: Tensor) -> None:
    """Put back the earlier result of each member that this search did not clearly improve, or that it made NaN."""
    improved = search.value < earlier.value - 1e-6
    worse = (~improved & earlier.value.isfinite()).nonzero()[:, 0]
    search.put(worse, earlier.select(worse))
    modes[worse] = earlier_modes[worse]


def _pilot(setup: Setup, rows: Rows, smooth_count: int) -> _Pilot:
    matrix = setup.gram.matrix
    family = setup.family
    penalised = len(setup.smooths)
    prior_weight = rows.weights * rows.counts
    eta = family.first_guess(rows.response, prior_weight)
    power = matrix.new_full((1, 1), 2.0 if family.name == "gamma" else 1.5)
    weight = prior_weight * family.fisher_weight(eta, power)
    gram = setup.gram(weight)
    diagonal = gram.diagonal(dim1=1, dim2=2)
    spectrum = diagonal[:, :penalised].clamp(min=1e-100)
    # A column's edf is about d / (d + λ), where d is its diagonal entry, so λ = Σ d leaves a smooth about one.
    units = spectrum.new_zeros(len(gram), smooth_count).index_add(1, setup.smooths, spectrum)
    # The smooths start stiff. The other columns get just enough of a ridge to keep the system regular.
    ridge = torch.cat([units[:, setup.smooths] / 10, 1e-8 * (1 + diagonal[:, penalised:])], 1)
    right_side = (weight * (eta - setup.offset)) @ matrix
    coefficients = Dense(gram + torch.diag_embed(ridge)).solve(right_side)
    return _Pilot(units, coefficients, spectrum, gram if family.name == "gaussian" else gram[:, :0])


def _smoothness_keeping(share: float, units: Tensor, spectrum: Tensor, smooths: Tensor) -> Tensor:
    """t [member, smooth] at which each smooth's edf is about this share of its columns, by bisection."""
    low = torch.zeros_like(units)
    high = torch.full_like(units, _MOST)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        smoothing = units / middle.expm1()
        edf = spectrum / (spectrum + smoothing[:, smooths])
        too_wiggly = torch.zeros_like(units).index_add(1, smooths, edf - share) > 0
        low = torch.where(too_wiggly, low, middle)
        high = torch.where(too_wiggly, middle, high)
    return high


def _smoothness_given(smoothing: Sequence[float], units: Tensor) -> Tensor:
    """t [member, smooth] for the user's λ."""
    given = np.asarray(smoothing, dtype=float)
    if given.shape != units.shape[1:] or not ((given > 0) & np.isfinite(given)).all():
        raise InputError(f"smoothing needs a λ above zero for each of the {units.shape[1]} smooth(s)")
    return torch.log1p(units / units.new_tensor(given))


def _first_theta(setup: Setup, rows: Rows, choices: Choices, spectrum: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """θ, and which of it is to be estimated."""
    units = rows.units
    if choices.smoothing is None:
        smoothness = _smoothness_keeping(share, units, spectrum, setup.smooths)
    else:
        smoothness = _smoothness_given(choices.smoothing, units)
    # φ starts at 1, and p at 1.5 unless it is given.
    logit_power = 0.0 if choices.power is None else math.log((choices.power - 1.01) / (1.99 - choices.power))
    scale_and_power = units.new_tensor([[0.0, logit_power]]).expand(len(units), 2)
    theta = torch.cat([smoothness, scale_and_power], 1)

    free_smoothness = [choices.smoothing is None] * units.shape[1]
    free_scale = choices.method in ("ML", "REML") and setup.family.has_scale  # GCV and UBRE do not involve φ
    free_power = setup.family.name == "tweedie" and choices.power is None
    free = torch.tensor([*free_smoothness, free_scale, free_power], device=theta.device)
    return theta, free.expand_as(theta)


def _search(theta: Tensor, free: Tensor, information: Tensor, smooths: Tensor) -> Search:
    """A bounded search from θ. `information` [member] is the number of rows over γ."""
    count = theta.shape[1] - 2
    lower = theta.new_tensor([[_LEAST] * count + [-torch.inf, -_POWER_BOUND]])
    upper = theta.new_tensor([[_MOST] * count + [torch.inf, _POWER_BOUND]])
    # A rough curvature: a smooth's grows with its size, and that of φ and p with the number of rows.
    sizes = torch.bincount(smooths, minlength=count).to(theta).expand(len(theta), -1)
    of_smooths = 0.3 + sizes / 10
    of_scale_and_power = information[:, None] * theta.new_tensor([0.5, 0.3]) + 1
    curvature = torch.diag_embed(torch.cat([of_smooths, of_scale_and_power], 1))
    point = torch.where(free, theta.clamp(lower, upper), theta)
    return Search.starting(point, free, lower, upper, curvature)


def _fletcher_scale(problem: Penalised, point: Tensor, residual_df: Tensor) -> Tensor:
    """φ from Pearson's statistic, with Fletcher's correction for skewness. The link is the log."""
    eta = problem.predictor(point)
    relative = problem.rows.response / eta.exp() - 1
    pearson = (problem.weight * relative**2 * problem.family.fisher_weight(eta, problem.power)).sum(1)
    skewness = (problem.rows.counts * problem.power * relative).sum(1) / problem.count
    return pearson / residual_df / (1 + skewness.clamp(min=-0.9))  # the limit keeps φ positive


def _scales(problem: Penalised, point: Tensor, deviance: Tensor, residual_df: Tensor) -> tuple[Tensor, Tensor]:
    """φ as it is reported, and φ as the log-likelihood takes it."""
    family = problem.family
    if family.name == "gaussian":
        return deviance / residual_df, deviance / problem.count
    if family.has_scale and problem.setup.method == "GCV":
        scale = _fletcher_scale(problem, point, residual_df)  # the search gave none
        return scale, scale
    if family.name == "gamma":
        return _fletcher_scale(problem, point, residual_df), problem.scale
    return problem.scale, problem.scale


def _solution(problem: Penalised, search: Search, point: Tensor) -> Solution:
    count = problem.count
    inverse = problem.curvature(point, fisher=True).inverse
    # Each column has one degree of freedom, of which the penalty takes this much.
    taken = inverse.diagonal(dim1=1, dim2=2) * problem.penalty
    edf = 1 - taken
    deviance = problem.deviance(point)
    scale, likelihood_scale = _scales(problem, point, deviance, count - edf.sum(1))
    # The sum is finite only if every coefficient is, and φ is above zero.
    failed = ~(point.sum(1) + scale.log()).isfinite() | (count <= 0)
    solution = Solution(
        theta=search.point,
        coefficients=point,
        covariance=scale[:, None, None] * inverse,
        edf=edf,
        smoothing=problem.smoothing,
        status=search.status.masked_fill(failed, Status.NOT_FINITE),
        separated=taken[:, len(problem.setup.smooths) :].sum(1) > _UNDETERMINED,
        count=count,
        score=problem.criterion(point),
        deviance=deviance,
        loglik=problem.saturated(likelihood_scale) - deviance / (2 * likelihood_scale),
        scale=scale,
        power=problem.power[:, 0].expand(len(point)),
    )
    return replace(solution, coefficients=point.masked_fill(failed[:, None], torch.nan))
