"""Estimate a mixed model for every member: by Laplace, by REML, or by pseudo-likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstock.engine.laplace.convex import minimise_score, mode_of
from torchstock.engine.linalg.bordered import Bordered
from torchstock.engine.optimise.lbfgs import Search, Stopping
from torchstock.engine.optimise.status import Status
from torchstock.regression.effects import RIDGE, Columns, Effects, Outcomes
from torchstock.regression.families import FAMILIES, Family
from torchstock.regression.penalised import Gram

_STOPPING = Stopping(5e-3, 2e-4, 500)
_WORKING_NUMBERS = 2e7  # that are held at once
_MAX_ROUNDS = 60  # of pseudo-likelihood
_SETTLED = 1e-3  # the change in η that ends those rounds, in sds of the working data
_FIRST_SD = 0.7
_LEAST_RESTART = 0.05  # of σ
_UNDETERMINED = 1e-5  # degrees of freedom that the ridge takes
_GAUSSIAN = FAMILIES["gaussian"]


@dataclass
class MixedSolution:
    """Member axis first.

    Attributes:
        sd, scale: σ by group, relative to √φ, and φ.
        point: u and then β, in the order of `Columns`.
        ratio, diagonal, root: the joint Hessian there, as `Bordered` factors it. Its inverse times φ is the covariance.
        score: the objective. Under pseudo-likelihood it is that of the last linearisation, the `working` data.
    """

    sd: Tensor
    scale: Tensor
    point: Tensor
    ratio: Tensor
    diagonal: Tensor
    root: Tensor
    score: Tensor
    status: Tensor
    separated: Tensor
    working: Outcomes


class _AtMode(NamedTuple):
    """The fields of `MixedSolution` that come from the joint Hessian."""

    scale: Tensor
    ratio: Tensor
    diagonal: Tensor
    root: Tensor
    separated: Tensor


class Estimator:
    """For one model's columns. `method` is "laplace", "reml" or "pseudo"."""

    def __init__(self, family: Family, method: str, columns: Columns, groups: int, members: int) -> None:
        self.family = family
        self.method = method
        self.columns = columns
        self.groups = groups
        self.joint = Gram(columns.dense, members)
        self.alone = Gram(columns.dense[:, : columns.random], members)
        self.everyone = torch.arange(members, device=columns.dense.device)
        numbers = 6 * columns.dense.numel() + 12 * columns.dense.shape[1] ** 2 + 40 * len(columns.dense)
        self.working = max(int(_WORKING_NUMBERS / numbers), 1)
        self.batches = self.everyone.split(self.working)

    def _problem(self, family: Family, gram: Gram, outcomes: Outcomes, members: Tensor, theta: Tensor) -> Effects:
        return Effects(family, self.columns, gram, outcomes.select(members), theta, self.groups)

    def _joint_modes(self, family: Family, outcomes: Outcomes, sd: Tensor) -> Tensor:
        """u and β [member, coefficient] at their joint mode, given σ."""
        problem = partial(self._problem, family, self.joint, outcomes)
        size = self.columns.size + self.columns.dense.shape[1]
        modes = [mode_of(problem, batch, sd[batch], sd.new_zeros(len(batch), size)) for batch in self.batches]
        return torch.cat(modes)

    def _curvatures(
        self, family: Family, outcomes: Outcomes, sd: Tensor, point: Tensor
    ) -> list[tuple[Effects, Bordered]]:
        """For each batch, the joint problem and its Hessian at the point."""
        found = []
        for batch in self.batches:
            problem = self._problem(family, self.joint, outcomes, batch, sd[batch])
            found.append((problem, problem.curvature(point[batch])))
        return found

    def _search(self, theta: Tensor, free: Tensor, fixed_hessian: Tensor) -> Search:
        """The curvature in σ grows with the group's levels."""
        sizes = torch.bincount(self.columns.owners, minlength=self.groups + 1)[: self.groups].to(theta)
        sizes[self.columns.largest : self.columns.largest + 1] = self.columns.size
        hessian = torch.nn.functional.pad(fixed_hessian, (self.groups, 0, self.groups, 0))
        hessian.diagonal(dim1=1, dim2=2)[:, : self.groups] = 1 + sizes / 2
        free = torch.nn.functional.pad(free, (0, fixed_hessian.shape[1]), value=True)
        return Search.starting(theta, free, theta - torch.inf, theta + torch.inf, hessian)

    @torch.no_grad()
    def solve(self, outcomes: Outcomes, free: Tensor | None = None, near: Tensor | None = None) -> MixedSolution:
        """`free` [member, group] says which σ are not held at zero. `near` is a σ to start from."""
        like = self.columns.dense
        sd = like.new_full((1, self.groups), _FIRST_SD) if near is None else near.clamp(min=2 * _LEAST_RESTART)
        free = (sd > 0).expand(len(self.everyone), -1) if free is None else free
        sd = sd * free
        family = _GAUSSIAN if self.method == "pseudo" else self.family
        if self.method == "laplace":
            search, point = self._laplace(outcomes, sd, free)
        elif self.method == "reml":
            search, point = self._reml(family, outcomes, sd, free)
        else:
            search, point, outcomes = self._pseudo(outcomes, sd, free)
        sd, point = self._with_positive_sd(search.point[:, : self.groups], point)
        at_mode = self._at_mode(family, outcomes, sd, point)
        # The sum is finite only if every coefficient is, φ is above zero, and some row counts.
        failed = ~(point.sum(1) + at_mode.scale.log() + outcomes.counts.sum(1).log()).isfinite()
        return MixedSolution(
            sd=sd,
            scale=at_mode.scale,
            point=point,
            ratio=at_mode.ratio,
            diagonal=at_mode.diagonal,
            root=at_mode.root,
            score=search.value,
            status=search.status.masked_fill(failed, Status.NOT_FINITE),
            separated=at_mode.separated,
            working=outcomes,
        )

    def _with_positive_sd(self, sd: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        """The likelihood is even in σ, so the search may end below zero. Turning both σ and u round changes nothing."""
        signs = torch.where(sd < 0, -1.0, 1.0).to(self.columns.dense)
        largest, dense = self.columns.scales(signs)
        return sd.abs(), point * torch.cat([largest.expand(-1, self.columns.size), dense], 1)

    def _at_mode(self, family: Family, outcomes: Outcomes, sd: Tensor, point: Tensor) -> _AtMode:
        parts = []
        curvatures = self._curvatures(family, outcomes, sd, point)
        for batch, (problem, curvature) in zip(self.batches, curvatures, strict=True):
            scale = (
                2 * problem.value(point[batch]) / problem.freedom() if problem.quadratic else sd.new_ones(len(batch))
            )
            # The ridge matters only to a fixed effect that the data leave open.
            fixed_variances = curvature.rest.inverse.diagonal(dim1=1, dim2=2)[:, self.columns.random :]
            separated = RIDGE * fixed_variances.sum(1) > _UNDETERMINED
            parts.append(_AtMode(scale, curvature.ratio, curvature.diagonal, curvature.rest.root, separated))
        return _AtMode(*(torch.cat(field) for field in zip(*parts, strict=True)))

    def _minimised(self, problem: partial[Effects], search: Search, start: Tensor) -> tuple[Search, Tensor]:
        point = minimise_score(problem, search, start, _STOPPING, self.working)
        if not bool(search.free.any()):
            # With nothing to search over, only the modes were found.
            scores = []
            for batch in self.batches:
                effects = problem(batch, search.point[batch])
                scores.append(effects.score(point[batch], effects.curvature(point[batch])))
            search.value = torch.cat(scores)
        return search, point

    def _laplace(self, outcomes: Outcomes, sd: Tensor, free: Tensor) -> tuple[Search, Tensor]:
        """Search over σ and β, with u integrated out. The joint mode gives β its start and its first curvature."""
        point = self._joint_modes(self.family, outcomes, sd)
        fixed = slice(self.columns.random, None)
        curvatures = self._curvatures(self.family, outcomes, sd, point)
        roots = torch.cat([curvature.rest.root[:, fixed, fixed] for _, curvature in curvatures])
        random_count = point.shape[1] - self.columns.fixed.shape[1]
        start, beta = point.tensor_split([random_count], 1)
        search = self._search(torch.cat([sd, beta], 1), free, roots @ roots.mT)
        problem = partial(self._problem, self.family, self.alone, outcomes)
        search, modes = self._minimised(problem, search, start)
        return search, torch.cat([modes, search.point[:, self.groups :]], 1)

    def _reml(self, family: Family, outcomes: Outcomes, sd: Tensor, free: Tensor) -> tuple[Search, Tensor]:
        """Search over σ alone, with both u and β integrated out."""
        start = sd.new_zeros(len(sd), self.columns.size + self.columns.dense.shape[1])
        search = self._search(sd, free, sd.new_zeros(len(sd), 0, 0))
        return self._minimised(partial(self._problem, family, self.joint, outcomes), search, start)

    def _pseudo(self, outcomes: Outcomes, sd: Tensor, free: Tensor) -> tuple[Search, Tensor, Outcomes]:
        """Wolfinger and O'Connell (1993): REML on the data linearised at the last fit, until that stays."""
        one = sd.new_ones(1, 1)
        point = self._joint_modes(self.family, outcomes, sd)
        going = torch.ones_like(self.everyone, dtype=torch.bool)
        eta = self._problem(self.family, self.joint, outcomes, self.everyone, sd).predictor(point)
        for _ in range(_MAX_ROUNDS):
            weight = self.family.fisher_weight(eta, one).clamp(min=1e-12)
            linear = eta + self.family.residual(outcomes.response, eta, one) / weight
            working = Outcomes(linear, outcomes.weights * weight, outcomes.counts)
            # σ = 0 is a stationary point, so each round starts clear of it.
            restart = sd.abs().clamp(min=_LEAST_RESTART) * free
            search, point = self._reml(_GAUSSIAN, working, torch.where(going[:, None], restart, sd), free)
            sd = search.point
            fitted = self._problem(_GAUSSIAN, self.joint, working, self.everyone, sd).predictor(point)
            change = (fitted - eta) * (working.weights * working.counts).sqrt()
            going = (change.abs() > _SETTLED).any(1)
            if not bool(going.any()):
                break
            # A member that has settled keeps its working data, so that it does not depend on the others.
            eta = torch.where(going[:, None], fitted, eta)
        search.status = search.status.masked_fill(going, Status.EVALUATION_LIMIT)
        return search, point, working
