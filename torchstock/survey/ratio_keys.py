"""Continuation-ratio keys (Berg 2013, Paper III): a logit for q_a = P(age > a | age ≥ a) at each age."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.status import Status
from torchstock.errors import warn
from torchstock.regression.design import ModelMatrix
from torchstock.regression.families import FAMILIES
from torchstock.regression.formula import read_formula
from torchstock.regression.gam_solver import Choices, GamData, Solution, solve
from torchstock.survey.keys import Key, Period, Sample, SharesAt, by_period
from torchstock.survey.resampling import Streams

KINDS = ("glm", "stratified", "aic", "bic", "varying", "common")
"""The paper's models 1 to 6."""
_AIC_GAMMA = 1.4
_KINDS_BY_AIC = ("glm", "stratified", "aic")  # the others choose their smoothness by BIC
_FEWEST_POSITIONS = 10  # for a smooth in position
_MOST_YOUNGER = 0.01  # the share of aged fish that may be under the youngest age without a warning
_UBRE = Choices(FAMILIES["binomial"], "UBRE")
_REFIT = Choices(FAMILIES["binomial"], "UBRE", tolerance=2e-2)


def shares_of(older: Tensor) -> Tensor:
    """p_a = (1 − q_a) Π_{j<a} q_j from q [..., age but the last]. The plus group gets what is left."""
    stops = pad(1 - older, (0, 1), value=1.0)
    reaches = pad(older.cumprod(-1), (1, 0), value=1.0)
    return stops * reaches


def _formula(kind: str, fish: pd.DataFrame) -> str:
    positions = len(fish[["lon", "lat"]].drop_duplicates())
    line = "factor(Year) * LngtCm" if fish["Year"].nunique() > 1 else "LngtCm"
    if kind in ("glm", "stratified") or positions < _FEWEST_POSITIONS:
        return line
    if kind == "varying":
        rank = min(25, positions - 1)
        return f"s(lon, lat, by = LngtCm, k = {rank}, bs = 'ts') + s(lon, lat, k = {rank}, bs = 'ts')"
    return f"{line} + s(lon, lat, k = {min(49, positions - 1)}, bs = 'ts')"


class Logit:
    """One age's logit. The stratified key's members are all areas together, then each area.

    A year with no fish of the age, or none older, needs no fit: its q is 1 or 0.
    """

    def __init__(self, kind: str, sample: Sample, fish: pd.DataFrame, age: int) -> None:
        self.kind = kind
        self.sample = sample
        self.age = age
        fish = fish[fish["Age"] >= age]
        self.older = (fish["Age"] > age).groupby(fish["Year"]).mean()
        year_has_both = fish["Year"].map(self.older).between(0, 1, inclusive="neither")
        self.fish = fish[year_has_both]
        self.areas = pd.Index(self.fish["Area"].unique() if kind == "stratified" else [])
        self.solution: Solution | None = None
        if len(self.fish):
            self.design = ModelMatrix(read_formula(_formula(kind, self.fish)), self.fish)
            # [member, fish]: whether the fish counts in that member. Area −1 stands for all of them.
            member_area = np.arange(-1, len(self.areas))[:, None]
            fish_area = self.areas.get_indexer(self.fish["Area"])
            self.members = sample.tensor((member_area < 0) | (fish_area == member_area))
            self.solution = self._solved(self.members, sample.tensor(self.fish["NoAtALK"])[None], _UBRE, None)

    def _solved(self, counts: Tensor, weights: Tensor, choices: Choices, near: Solution | None) -> Solution:
        tensor = self.sample.tensor
        older = tensor(self.fish["Age"] > self.age)[None]
        # γ = log(n) / 2 turns UBRE's cost of 2 for a degree of freedom into BIC's log n.
        fish = (counts * weights).sum(1)
        gamma = fish.clamp(min=3).log() / 2
        if self.kind in _KINDS_BY_AIC:
            gamma = torch.full_like(gamma, _AIC_GAMMA)
        data = GamData(older, weights, counts, gamma)
        return solve(self.design, tensor(self.design.fitted), tensor(0.0), data, choices, near)

    def q(self, points: pd.DataFrame, coefficients: Tensor | None = None) -> Tensor:
        """[draw, point] for points of one year, from `coefficients` [draw, member, column] or else the estimates."""
        share = self.older.get(points["Year"].iloc[0], 0.0)
        if self.solution is None or share in (0, 1):
            return self.sample.tensor(np.full((1, len(points)), share))
        coefficients = self.solution.coefficients[None] if coefficients is None else coefficients
        eta = coefficients @ self.sample.tensor(self.design(points)).T
        if not len(self.areas):
            return eta[:, 0].sigmoid()
        # An area without such fish has the index −1, and so takes member 0: all areas together.
        member = self.sample.tensor(self.areas.get_indexer(points["Area"]) + 1, torch.long)
        return eta.gather(1, member.expand(len(eta), 1, -1))[:, 0].sigmoid()

    def drawn(self, streams: Streams, *purpose: object) -> Tensor | None:
        """Coefficients from their normal approximation."""
        if self.solution is None:
            return None
        shape = self.solution.coefficients.shape
        noise = streams.normal(shape.numel(), *purpose, self.age).unflatten(1, shape)
        return self.solution.drawn(noise, self.design.penalised)

    def refitted(self, counts: Tensor) -> Tensor | None:
        """Coefficients [replicate, member, column] where each haul occurs `counts` times. NaN where the fit fails."""
        if self.solution is None:
            return None
        own = counts[:, None, self.sample.tensor(self.fish["row"], torch.long)] * self.members
        # A replicate that has lost every fish of this age and older keeps the real ones.
        own = torch.where(own.sum(2, keepdim=True) > 0, own, self.members)
        return self._from_estimates(own, self.sample.tensor(self.fish["NoAtALK"])[None])

    def thinned(self, numbers: Tensor) -> Tensor | None:
        """Likewise, where each row of `Sample.fish` stands for `numbers` [replicate, row] fish."""
        if self.solution is None:
            return None
        own = numbers[:, None, self.sample.tensor(self.fish.index, torch.long)] * self.members
        real = self.members * self.sample.tensor(self.fish["NoAtALK"])
        own = torch.where(own.sum(2, keepdim=True) > 0, own, real)
        return self._from_estimates((own > 0).to(own), own.flatten(0, 1))

    def _from_estimates(self, counts: Tensor, weights: Tensor) -> Tensor:
        """Coefficients for `counts` [replicate, member, fish], with the fits along the first axis of `weights`."""
        assert self.solution is not None
        # Every replicate starts from the fit to all areas.
        first_member = {name: values[:1] for name, values in vars(self.solution).items()}
        near = replace(self.solution, **first_member)
        found = self._solved(counts.flatten(0, 1), weights, _REFIT, near)
        failed = (found.status != Status.CONVERGED)[:, None]
        return found.coefficients.masked_fill(failed, torch.nan).unflatten(0, counts.shape[:2])

    def described(self) -> dict[str, object]:
        row = {"age": self.age, "fish": self.fish["NoAtALK"].sum(), "loglik": 0.0, "edf": 0.0}
        if self.solution is None:
            return row | {"converged": True, "separated": False}
        # The stratified key is its areas' fits; the one to all areas is only a fallback.
        members = slice(1, None) if len(self.areas) else slice(None)
        solution = self.solution
        return row | {
            "loglik": to_numpy(solution.loglik[members]).sum(),
            "edf": to_numpy(solution.edf[members]).sum(),
            "separated": to_numpy(solution.separated[members]).any(),
            "score": np.nan if len(self.areas) else to_numpy(solution.score)[0],
            "converged": (to_numpy(solution.status[members]) == Status.CONVERGED).all(),
        }


def _warn_of_logits(rows: pd.DataFrame, problem: str) -> None:
    """One warning for these rows of a key's summary, if there are any."""
    if not len(rows):
        return
    year, quarter, age = rows[["Year", "Quarter", "age"]].iloc[0]
    place = f"in {year} quarter {quarter}" if pd.notna(year) else f"in some year's quarter {quarter}"
    others = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
    warn(f"age {age} {place} {problem}{others}")


class RatioKey(Key):
    """Fish under the youngest age leave the fit, and the catch at their lengths is shared among the ages fitted."""

    bootstraps = ("model-based",)

    def __init__(self, kind: str, sample: Sample) -> None:
        super().__init__(kind, sample)
        fish = sample.fish
        younger = fish["NoAtALK"][fish["Age"] < self.ages[0]].sum() / fish["NoAtALK"].sum()
        if younger > _MOST_YOUNGER:
            problem = (
                f"{younger:.0%} of the aged fish are under age {self.ages[0]}, and their catch is counted as older"
            )
            warn(f"{problem}; start the ages at {fish['Age'].min():.0f}")
        years = pd.Series(0, fish.index) if kind == "common" else fish["Year"]
        self._logits = {
            group: [Logit(kind, sample, own, age) for age in self.ages[:-1]]
            for group, own in fish.groupby([years, "Quarter"])
        }
        table = self.summary()
        separated = table[table["separated"]]
        _warn_of_logits(separated, "does not overlap in length with older fish, so the key is a step there")
        failed = table[~table["converged"]]
        _warn_of_logits(failed, "has a logit that did not converge; choose a simpler key")

    def _group(self, period: Period) -> tuple[int, int]:
        """The year and quarter of a period's logits. The key "common" pools the years, as year 0."""
        year, quarter = period
        return (0 if self.kind == "common" else year), quarter

    def _combined(self, period: Period, points: pd.DataFrame, coefficients: list[Tensor | None]) -> Tensor:
        logits = self._logits[self._group(period)]
        older = [logit.q(points, each) for logit, each in zip(logits, coefficients, strict=True)]
        return shares_of(torch.stack(torch.broadcast_tensors(*older), 2))

    def _shares(self, period: Period, points: pd.DataFrame) -> Tensor:
        if self._group(period) not in self._logits:
            return self._sample.tensor(np.full((len(points), len(self.ages)), np.nan))
        return self._combined(period, points, [None] * (len(self.ages) - 1))[0]

    def _drawn_shares(
        self, period: Period, points: pd.DataFrame, kind: str, counts: Tensor, streams: Streams
    ) -> Tensor:
        group = self._group(period)
        coefficients = [logit.drawn(streams, "key", *group) for logit in self._logits[group]]
        return self._combined(period, points, coefficients)

    def _refitted_shares(self, counts: Tensor, streams: Streams) -> Iterator[tuple[pd.DataFrame, Tensor]]:
        refits = {group: [logit.refitted(counts) for logit in logits] for group, logits in self._logits.items()}
        for period, catch in by_period(self._sample.catch):
            yield catch, self._combined(period, catch, refits[self._group(period)])

    def _thinned(self, numbers: Tensor) -> SharesAt:
        refits = {group: [logit.thinned(numbers) for logit in logits] for group, logits in self._logits.items()}
        return lambda period, points: self._combined(period, points, refits[self._group(period)])

    def summary(self) -> pd.DataFrame:
        """A row for each logit: its fish, log-likelihood, edf and UBRE score. The key "common" has no Year."""
        rows = [
            {"Year": year or pd.NA, "Quarter": quarter, **logit.described()}
            for (year, quarter), logits in self._logits.items()
            for logit in logits
        ]
        return pd.DataFrame(rows).astype({"Year": "Int64"})
