"""Fit a model matrix to every member's data, with the smoothness that minimises a criterion."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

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
from torchstock.regression.penalised import Gram, Penalised, Rows, Setup

METHODS = ("ML", "REML", "GCV", "UBRE")
_LEAST, _MOST = 1e-8, 40.0  # of t
_POWER_BOUND = 10.0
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
        covariance = self.covariance
        if bool(self.separated.any()):
            values, vectors = torch.linalg.eigh(covariance[:, penalised:, penalised:])
            open_ = values > _OPEN * self.scale[:, None]
            linked = covariance[:, :, penalised:] @ vectors
            covariance = covariance - (linked * (open_ / values)[:, None]) @ linked.mT
        sd = covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-100).sqrt()
        values, vectors = torch.linalg.eigh((covariance / sd[:, None] / sd[..., None]).nan_to_num().clamp(-1, 1))
        root = sd[..., None] * (vectors * values.clamp(min=0).sqrt()[:, None] @ vectors.mT)
        return self.coefficients + torch.einsum("mij,bmj->bmi", root, noise)


def _problem(setup: Setup, rows: Rows, members: Tensor, theta: Tensor) -> Penalised:
    return Penalised(setup, rows.select(members), theta)


@torch.no_grad()
def solve(
    design: ModelMatrix,
    matrix: Tensor,
    offset: Tensor,
    data: tuple[Tensor, Tensor, Tensor, Tensor],
    choices: Choices,
    near: Solution | None = None,
) -> Solution:
    """`data` is the response, weights, counts and γ of `Rows`. `near` is a single fit from which all start."""
    response, weights, counts, gamma = data
    members, family = max(map(len, data)), choices.family
    counts = (counts * (weights > 0) * ~response.isnan()).expand(members, -1)
    response, weights = torch.where(counts > 0, response, family.filler), torch.where(weights > 0, weights, 1.0)
    smooths = torch.as_tensor(design.terms[: design.penalised], device=matrix.device)
    setup = Setup(family, choices.method, Gram(matrix, members), offset, smooths, float(np.log(design.scale).sum()))
    per_member = 40 * len(matrix) + 20 * matrix.shape[1] ** 2 + (0 if setup.gram.paired else 3 * matrix.numel())
    working = max(int(_WORKING_BYTES / 8 / (per_member + 300 * len(matrix) * (family.name == "tweedie"))), 1)
    everyone = torch.arange(members, device=matrix.device)
    rows = Rows(response, weights, counts, gamma.expand(members), matrix.new_zeros(1, len(design.smooth_labels)))
    pilots = [_pilot(setup, rows.select(part), len(design.smooth_labels)) for part in everyone.split(working)]
    rows.units, start, spectrum, gram = (torch.cat(each) for each in zip(*pilots, strict=True))
    rows.fixed_gram = gram if family.name == "gaussian" else None
    problem = partial(_problem, setup, rows)

    best: tuple[Search, Tensor] | None = None
    given = choices.smoothing is not None or not len(smooths)
    for share in _STARTS[choices.method][: 1 if given or near else None]:
        theta, free = _first_theta(setup, rows, choices, spectrum, share)
        if near is not None:
            theta[:, :-2] = torch.where(free[:, :-2], torch.log1p(rows.units / near.smoothing), theta[:, :-2])
            theta[:, -2:], start = near.theta[:, -2:], near.coefficients.expand(members, -1)
        elif free[0, -2]:
            for part in everyone.split(working):
                start[part] = mode_of(problem, part, theta[part], start[part], close=1e-2)
                pilot = problem(part, theta[part])
                theta[part, -2] = torch.log(2 * pilot.value(start[part]) / pilot.count)
        search = _search(theta, free, counts.sum(1) / rows.gamma, smooths)
        stopping = Stopping(max(choices.tolerance, 5e-3), choices.tolerance, _MAX_EVALUATIONS)
        modes = minimise_score(problem, search, start, stopping, working)
        if best is not None:
            worse = (~(search.value < best[0].value - 1e-6) & best[0].value.isfinite()).nonzero()[:, 0]
            search.put(worse, best[0].select(worse))
            modes[worse] = best[1][worse]
        best = search, modes
    assert best is not None
    search, modes = best
    parts = [_solution(problem(x, search.point[x]), search.select(x), modes[x]) for x in everyone.split(working)]
    return Solution(**{name: torch.cat([getattr(part, name) for part in parts]) for name in vars(parts[0])})


def _pilot(setup: Setup, rows: Rows, count: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From one weighted regression near the data: each smooth's unit of λ, a β, X'WX's diagonal, and X'WX."""
    matrix, family, weight = setup.gram.matrix, setup.family, rows.weights * rows.counts
    eta, power = family.first_guess(rows.response, weight), matrix.new_full((1, 1), 1.5 + (family.name == "gamma") / 2)
    weight = weight * family.fisher_weight(eta, power)
    gram = setup.gram(weight)
    diagonal = gram.diagonal(dim1=1, dim2=2)
    spectrum = diagonal[:, : len(setup.smooths)].clamp(min=1e-100)
    units = spectrum.new_zeros(len(gram), count).index_add(1, setup.smooths, spectrum)
    ridge = torch.cat([units[:, setup.smooths] / 10, 1e-8 * (1 + diagonal[:, len(setup.smooths) :])], 1)
    start = Dense(gram + torch.diag_embed(ridge)).solve((weight * (eta - setup.offset)) @ matrix)
    return units, start, spectrum, gram if family.name == "gaussian" else gram[:, :0]


def _first_theta(setup: Setup, rows: Rows, choices: Choices, spectrum: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """θ, and which of it is to be estimated."""
    units, likelihood = rows.units, choices.method in ("ML", "REML")
    if choices.smoothing is None:
        low, high = torch.zeros_like(units), torch.full_like(units, _MOST)
        for _ in range(12):
            middle = (low + high) / 2
            kept = spectrum / (spectrum + (units / middle.expm1())[:, setup.smooths]) - share
            over = torch.zeros_like(units).index_add(1, setup.smooths, kept) > 0
            low, high = torch.where(over, low, middle), torch.where(over, middle, high)
    else:
        given = np.asarray(choices.smoothing, dtype=float)
        if given.shape != units.shape[1:] or not ((given > 0) & np.isfinite(given)).all():
            raise InputError(f"smoothing needs a λ above zero for each of the {units.shape[1]} smooth(s)")
        high = torch.log1p(units / units.new_tensor(given))
    power = 0.0 if choices.power is None else math.log((choices.power - 1.01) / (1.99 - choices.power))
    theta = torch.cat([high, units.new_tensor([[0.0, power]]).expand(len(units), 2)], 1)
    tweedie = setup.family.name == "tweedie" and choices.power is None
    free = [choices.smoothing is None] * units.shape[1] + [likelihood and setup.family.has_scale, tweedie]
    return theta, torch.tensor(free, device=theta.device).expand_as(theta)


def _search(theta: Tensor, free: Tensor, information: Tensor, smooths: Tensor) -> Search:
    count = theta.shape[1] - 2
    lower = theta.new_tensor([[_LEAST] * count + [-torch.inf, -_POWER_BOUND]])
    upper = theta.new_tensor([[_MOST] * count + [torch.inf, _POWER_BOUND]])
    # A rough curvature: a smooth's grows with its size, and that of φ and p with the number of rows.
    sizes = torch.bincount(smooths, minlength=count).to(theta).expand(len(theta), -1)
    rough = torch.cat([0.3 + sizes / 10, information[:, None] * theta.new_tensor([0.5, 0.3]) + 1], 1)
    point = torch.where(free, theta.clamp(lower, upper), theta)
    return Search.starting(point, free, lower, upper, torch.diag_embed(rough))


def _solution(problem: Penalised, search: Search, point: Tensor) -> Solution:
    family, rows, count = problem.family, problem.rows, problem.count
    inverse = problem.curvature(point, fisher=True).inverse
    taken = inverse.diagonal(dim1=1, dim2=2) * problem.penalty
    edf, deviance, eta = 1 - taken, problem.deviance(point), problem.predictor(point)
    left, scale, own = count - edf.sum(1), problem.scale, problem.scale
    if family.name == "gaussian":
        scale, own = deviance / left, deviance / count
    elif family.has_scale and (family.name == "gamma" or problem.setup.method == "GCV"):
        # Pearson's statistic, with Fletcher's correction for skewness.
        relative = rows.response / eta.exp() - 1
        pearson = (problem.weight * relative**2 * family.fisher_weight(eta, problem.power)).sum(1)
        scale = pearson / left / (1 + ((rows.counts * problem.power * relative).sum(1) / count).clamp(min=-0.9))
        own = scale if problem.setup.method == "GCV" else own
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
        loglik=problem.saturated(own) - deviance / (2 * own),
        scale=scale,
        power=problem.power[:, 0].expand(len(point)),
    )
    return replace(solution, coefficients=point.masked_fill(failed[:, None], torch.nan))
