"""Estimate a mixed model for every member: by Laplace, by REML, or by pseudo-likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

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
_WORKING_NUMBERS = 2e7
_MAX_ROUNDS, _SETTLED = 60, 1e-3
_FIRST_SD, _LEAST_RESTART = 0.7, 0.05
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


class Estimator:
    """For one model's columns. `method` is "laplace", "reml" or "pseudo"."""

    def __init__(self, family: Family, method: str, columns: Columns, groups: int, members: int) -> None:
        self.family, self.method, self.columns, self.groups = family, method, columns, groups
        self.joint, self.alone = Gram(columns.dense, members), Gram(columns.dense[:, : columns.random], members)
        self.everyone = torch.arange(members, device=columns.dense.device)
        numbers = 6 * columns.dense.numel() + 12 * columns.dense.shape[1] ** 2 + 40 * len(columns.dense)
        self.working = max(int(_WORKING_NUMBERS / numbers), 1)

    def _problem(self, family: Family, gram: Gram, outcomes: Outcomes, members: Tensor, theta: Tensor) -> Effects:
        return Effects(family, self.columns, gram, outcomes.select(members), theta, self.groups)

    def _joint_modes(self, family: Family, outcomes: Outcomes, sd: Tensor) -> Tensor:
        problem, size = partial(self._problem, family, self.joint, outcomes), self.columns.dense.shape[1]
        parts = self.everyone.split(self.working)
        return torch.cat([mode_of(problem, x, sd[x], sd.new_zeros(len(x), self.columns.size + size)) for x in parts])

    def _curvatures(
        self, family: Family, outcomes: Outcomes, sd: Tensor, point: Tensor
    ) -> list[tuple[Effects, Bordered]]:
        problems = [
            (x, self._problem(family, self.joint, outcomes, x, sd[x])) for x in self.everyone.split(self.working)
        ]
        return [(problem, problem.curvature(point[x])) for x, problem in problems]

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
        sd, family = sd * free, _GAUSSIAN if self.method == "pseudo" else self.family
        if self.method == "laplace":
            search, point = self._laplace(outcomes, sd, free)
        elif self.method == "reml":
            search, point = self._reml(family, outcomes, sd, free)
        else:
            search, point, outcomes = self._pseudo(outcomes, sd, free)
        # The likelihood is even in σ.
        signed = search.point[:, : self.groups]
        first, rest = self.columns.scales(torch.where(signed < 0, -1.0, 1.0).to(like))
        sd, point = signed.abs(), point * torch.cat([first.expand(-1, self.columns.size), rest], 1)
        parts, found = self.everyone.split(self.working), []
        for members, (problem, curvature) in zip(parts, self._curvatures(family, outcomes, sd, point), strict=True):
            scale = (
                2 * problem.value(point[members]) / problem.freedom()
                if problem.quadratic
                else sd.new_ones(len(members))
            )
            loose = RIDGE * curvature.rest.inverse.diagonal(dim1=1, dim2=2)[:, self.columns.random :].sum(1) > 1e-5
            found.append((scale, curvature.ratio, curvature.diagonal, curvature.rest.root, loose))
        scale, ratio, diagonal, root, separated = (torch.cat(each) for each in zip(*found, strict=True))
        failed = ~(point.sum(1) + scale.log() + outcomes.counts.sum(1).log()).isfinite()
        status = search.status.masked_fill(failed, Status.NOT_FINITE)
        return MixedSolution(sd, scale, point, ratio, diagonal, root, search.value, status, separated, outcomes)

    def _minimised(self, problem: partial[Effects], search: Search, start: Tensor) -> tuple[Search, Tensor]:
        point = minimise_score(problem, search, start, _STOPPING, self.working)
        if not bool(search.free.any()):
            parts = [(problem(x, search.point[x]), point[x]) for x in self.everyone.split(self.working)]
            search.value = torch.cat([each.score(mode, each.curvature(mode)) for each, mode in parts])
        return search, point

    def _laplace(self, outcomes: Outcomes, sd: Tensor, free: Tensor) -> tuple[Search, Tensor]:
        count = self.columns.fixed.shape[1]
        point = self._joint_modes(self.family, outcomes, sd)
        last = slice(self.columns.random, None)
        roots = torch.cat([x.rest.root[:, last, last] for _, x in self._curvatures(self.family, outcomes, sd, point)])
        start, beta = point.tensor_split([point.shape[1] - count], 1)
        search = self._search(torch.cat([sd, beta], 1), free, roots @ roots.mT)
        search, modes = self._minimised(partial(self._problem, self.family, self.alone, outcomes), search, start)
        return search, torch.cat([modes, search.point[:, self.groups :]], 1)

    def _reml(self, family: Family, outcomes: Outcomes, sd: Tensor, free: Tensor) -> tuple[Search, Tensor]:
        start = sd.new_zeros(len(sd), self.columns.size + self.columns.dense.shape[1])
        search = self._search(sd, free, sd.new_zeros(len(sd), 0, 0))
        return self._minimised(partial(self._problem, family, self.joint, outcomes), search, start)

    def _pseudo(self, outcomes: Outcomes, sd: Tensor, free: Tensor) -> tuple[Search, Tensor, Outcomes]:
        """Wolfinger and O'Connell (1993): REML on the data linearised at the last fit, until that stays."""
        one = sd.new_ones(1, 1)
        point, going = self._joint_modes(self.family, outcomes, sd), torch.ones_like(self.everyone, dtype=torch.bool)
        eta = self._problem(self.family, self.joint, outcomes, self.everyone, sd).predictor(point)
        for _ in range(_MAX_ROUNDS):
            weight = self.family.fisher_weight(eta, one).clamp(min=1e-12)
            linear = eta + self.family.residual(outcomes.response, eta, one) / weight
            working = Outcomes(linear, outcomes.weights * weight, outcomes.counts)
            # σ = 0 is a stationary point, so each round starts clear of it.
            search, point = self._reml(
                _GAUSSIAN, working, torch.where(going[:, None], sd.abs().clamp(min=_LEAST_RESTART) * free, sd), free
            )
            fitted = self._problem(_GAUSSIAN, self.joint, working, self.everyone, sd := search.point).predictor(point)
            going = (((fitted - eta) * (working.weights * working.counts).sqrt()).abs() > _SETTLED).any(1)
            if not bool(going.any()):
                break
            eta = torch.where(going[:, None], fitted, eta)
        search.status = search.status.masked_fill(going, Status.EVALUATION_LIMIT)
        return search, point, working
