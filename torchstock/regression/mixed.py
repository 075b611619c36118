"""Mixed models with nested and crossed random intercepts, from a formula, for a batch of members."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError
from torchstock.fitting.devices import resolve_device
from torchstock.regression.additive import by_member, observations, warn_of
from torchstock.regression.design import ModelMatrix
from torchstock.regression.effects import Columns, Group, Outcomes
from torchstock.regression.families import FAMILIES, Family, family_named
from torchstock.regression.formula import Formula, read_formula
from torchstock.regression.glmm_solver import Estimator, MixedSolution

_METHODS = {"binomial": ("laplace", "reml", "pseudo"), "gaussian": ("reml",)}


def glmm(
    formula: str,
    data: pd.DataFrame,
    *,
    family: str = "binomial",
    method: str | None = None,
    weights: Any = None,
    counts: Any = None,
    response: Any = None,
    device: str | torch.device = "auto",
) -> Mixed:
    """Fit a formula in lme4's notation, with random intercepts such as (1 | year:area) or (1 | area/square).

    Args:
        family: "binomial" or "gaussian".
        method: for binomial data "laplace", the default; "reml", which integrates the fixed effects out too; or
            "pseudo", which also estimates a dispersion φ. Gaussian data are fitted by "reml".
        weights, counts, response: as for `gam`.
    """
    parsed, chosen = read_formula(formula), family_named(family)
    data, arrays = observations(parsed, data, chosen, response, weights, counts)
    if len({len(each) for each in arrays} - {1}) > 1:
        raise InputError("the response, weights and counts must agree on the number of members")
    place = resolve_device(device, max(map(len, arrays)))
    result = Mixed(parsed, data, chosen, method, [torch.tensor(x, device=place) for x in arrays])
    warn_of(result.summary())
    return result


@dataclass
class Prediction:
    """η [member, row] and its error, which is `dense` [member, row, k] times standard normal noise, plus `effects`.

    An effect is each row's level [row] and sd [member, row]; rows of the same level share one standard normal.
    """

    eta: Tensor
    dense: Tensor
    effects: list[tuple[Tensor, Tensor]]

    def variance(self) -> Tensor:
        return (self.dense**2).sum(2) + sum(sd**2 for _, sd in self.effects)

    def covariance(self, jacobian: Tensor, member: int = 0) -> Tensor:
        """Of `jacobian` [output, row] times one member's η."""
        loadings = [jacobian @ self.dense[member]]
        for levels, sd in self.effects:
            sums = jacobian.new_zeros(len(jacobian), int(levels.max()) + 1)
            loadings.append(sums.index_add(1, levels, jacobian * sd[member]))
        return (loading := torch.cat(loadings, 1)) @ loading.T


class Mixed:
    """The result of `glmm`. Its tables have a column `member`."""

    def __init__(
        self, formula: Formula, data: pd.DataFrame, family: Family, method: str | None, arrays: Sequence[Tensor]
    ) -> None:
        allowed = _METHODS.get(family.name, ())
        if formula.smooths or not allowed or (method or allowed[0]).casefold() not in allowed:
            options = "; ".join(f"{name} data by {' or '.join(own)}" for name, own in _METHODS.items())
            raise InputError(f"a mixed model takes no smooths, and fits {options}")
        self._family, self._method, self._data = family, (method or allowed[0]).casefold(), data
        self._design, self._groups = ModelMatrix(formula, data), [Group(product, data) for product in formula.groups]
        response, weights, counts = arrays
        self._tensor = response.new_tensor
        self._columns = Columns(
            self._groups, data, self._tensor(self._design.fitted), self._tensor(formula.offset(data))
        )
        self._has_scale = family.has_scale or self._method == "pseudo"
        if self._has_scale and any(len(group.levels) == len(data) for group in self._groups):
            raise InputError("a random effect with a level for every row is the same as the dispersion; drop one")
        counts = counts * ~response.isnan() * (weights > 0)
        self._outcomes = Outcomes(response.nan_to_num(family.filler), weights, counts)
        self._solution = self._solved(self._outcomes)

    def _solved(self, outcomes: Outcomes, near: Tensor | None = None) -> MixedSolution:
        members = max(map(len, vars(outcomes).values()))
        return Estimator(self._family, self._method, self._columns, len(self._groups), members).solve(
            outcomes, near=near
        )

    def __len__(self) -> int:
        return len(self._solution.status)

    def __repr__(self) -> str:
        return f"<Mixed, {self._family.name} by {self._method}: {len(self)} member(s), {len(self._data)} rows>"

    @property
    def _sd(self) -> Tensor:
        return self._solution.sd * self._solution.scale.sqrt()[:, None]

    def summary(self) -> pd.DataFrame:
        """`scale` is φ. The log-likelihood is restricted under REML, and a pseudo-likelihood has none."""
        found, data, one = self._solution, self._outcomes, self._tensor([[1.0]])
        if self._has_scale:
            constant = torch.xlogy(data.counts, data.weights).sum(1) / 2
        else:
            constant = (data.counts * self._family.saturated(data.response, data.weights, one, one)).sum(1)
        if self._method == "reml":
            constant = constant - np.log(self._design.scale / (2 * np.pi) ** (0.5 - self._has_scale / 2)).sum()
        loglik = (constant - found.score) * (np.nan if self._method == "pseudo" else 1)
        spent = len(self._design.names) + len(self._groups) + self._has_scale
        columns = {"n": data.counts.sum(1).expand(len(self)), "loglik": loglik, "aic": 2 * (spent - loglik)}
        columns |= {"scale": found.scale, "separated": found.separated}
        table, status = by_member({}, **{name: x[:, None] for name, x in columns.items()}), to_numpy(found.status)
        table.insert(1, "converged", status == Status.CONVERGED)
        table.insert(2, "status", [Status(code).label for code in status])
        return table

    def _fixed(self) -> tuple[Tensor, Tensor]:
        """β and its covariance given σ, in the data's units."""
        found, last, scale = self._solution, slice(self._columns.random, None), self._tensor(self._design.scale)
        covariance = torch.cholesky_inverse(found.root[:, last, last]) * found.scale[:, None, None]
        return found.point[:, self._columns.size :][:, last] / scale, covariance / scale / scale[:, None]

    def coefficients(self) -> pd.DataFrame:
        """The fixed effects. Their sds take the variance components as known."""
        beta, covariance = self._fixed()
        return by_member({"term": self._design.names}, estimate=beta, sd=covariance.diagonal(dim1=1, dim2=2).sqrt())

    def components(self) -> pd.DataFrame:
        """Each random effect's sd and variance."""
        keys = {"term": [x.label for x in self._groups], "levels": [len(x.levels) for x in self._groups]}
        return by_member(keys, sd=self._sd, variance=self._sd**2)

    def effects(self) -> pd.DataFrame:
        """The conditional mode of every level of every random effect."""
        columns, found = self._columns, self._solution
        first, rest = found.point.tensor_split([columns.size], 1)
        tables = [pd.DataFrame(columns=["member", "term", "level", "estimate"])][: not self._groups]
        for number, group in enumerate(self._groups):
            modes = first if number == columns.largest else rest[:, columns.owners == number]
            keys = {"term": [group.label] * len(group.levels), "level": group.levels}
            tables.append(by_member(keys, estimate=modes * found.sd[:, number, None]))
        return pd.concat(tables, ignore_index=True)

    def tests(self, member: int = 0) -> pd.DataFrame:
        """Wald tests of the fixed terms that no other contains, and likelihood-ratio tests of the random ones.

        A variance of zero is on the boundary, so that p-value is half the χ²'s. The reduced models are one batch.
        """
        (beta, covariance), design, rows = (to_numpy(x[member]) for x in self._fixed()), self._design, []
        products = [set(product) for product in design.formula.products]
        for number, product in enumerate(products):
            own = design.terms == number
            if product and own.any() and not any(product < other for other in products):
                statistic = beta[own] @ np.linalg.solve(covariance[np.ix_(own, own)], beta[own])
                rows.append((design.labels[number], "fixed", statistic, own.sum(), stats.chi2.sf(statistic, own.sum())))
        if count := len(self._groups):
            chosen, method = self._tensor([member]).long(), self._method.replace("pseudo", "reml")
            family = FAMILIES["gaussian"] if self._has_scale else self._family
            free = self._tensor(1 - np.eye(count + 1, count, -1)).bool()
            estimator = Estimator(family, method, self._columns, count, count + 1)
            reduced = estimator.solve(self._solution.working.select(chosen), free, self._solution.sd[chosen])
            scores = to_numpy(reduced.score.masked_fill(reduced.status != Status.CONVERGED, torch.nan))
            for group, statistic in zip(self._groups, (2 * (scores[1:] - scores[0])).clip(0), strict=True):
                rows.append((group.label, "random", statistic, 1, stats.chi2.sf(statistic, 1) / 2))
        return pd.DataFrame(rows, columns=["term", "kind", "statistic", "df", "p"])

    def _used(self, ignore: Sequence[str]) -> list[bool]:
        ignore = [ignore] if isinstance(ignore, str) else ignore
        return [not {group.label, *(node.source for node in group.product)} & set(ignore) for group in self._groups]

    def _predictor(self, data: pd.DataFrame, ignore: Sequence[str]) -> Predictor:
        return Predictor(self, data, self._used(ignore))

    def predict(self, data: pd.DataFrame | None = None, *, ignore: Sequence[str] = ()) -> pd.DataFrame:
        """For each row, the linear `predictor` with its `sd`, and the `mean` there.

        A level that was not sampled adds nothing to the predictor, and its effect's whole variance to the error.

        Args:
            ignore: random effects to set to zero, by their label or one of their variables.
        """
        data = self._data if data is None else data
        found = self._predictor(data, ignore)(self._solution)
        return by_member(
            {"row": data.index}, predictor=found.eta, sd=found.variance().sqrt(), mean=self._family.mean(found.eta)
        )

    def covariance(self, data: pd.DataFrame, member: int = 0, *, ignore: Sequence[str] = ()) -> pd.DataFrame:
        """Of the errors of one member's predictors at these rows."""
        found = self._predictor(data, ignore)(self._solution)
        return pd.DataFrame(to_numpy(found.covariance(self._tensor(np.eye(len(data))), member)), data.index, data.index)


class Predictor:
    """Predicts some rows from any solution of one model. `levels` numbers each group's, the unsampled ones last."""

    def __init__(self, model: Mixed, data: pd.DataFrame, used: list[bool]) -> None:
        self.model, self.used, tensor = model, used, model._tensor
        design, columns = model._design, model._columns
        self.fixed, self.offset = tensor(design(data)), tensor(design.formula.offset(data))
        self.levels = []
        for group, wanted in zip(model._groups, used, strict=True):
            names = group.names(data) if wanted else pd.Series(group.levels[0], data.index)
            self.levels.append(tensor(group.levels.append(pd.Index(names)).unique().get_indexer(names)).long())
        self.dense = pad(self.fixed, (columns.random, 0))
        for number in range(len(used)):
            if used[number] and number != columns.largest:
                own = (columns.owners == number).nonzero()[:, 0]
                self.dense[:, own] = (self.levels[number][:, None] == own - own[0]).to(self.dense)

    def __call__(self, found: MixedSolution) -> Prediction:
        columns, groups, spread = self.model._columns, self.model._groups, found.scale.sqrt()[:, None]
        sd, scales = columns.scales(found.sd)
        first, rest = found.point.tensor_split([columns.size], 1)
        dense, eta, effects = self.dense * scales[:, None], self.offset + (scales * rest) @ self.dense.T, []
        for number, levels in enumerate(self.levels):
            if self.used[number]:
                sampled = levels < len(groups[number].levels)
                own = found.sd[:, number, None] * ~sampled
                if number == columns.largest:
                    known, weight = levels * sampled, sd * sampled
                    eta, own = eta + weight * first[:, known], own + weight / found.diagonal[:, known].sqrt()
                    dense = dense - weight[..., None] * found.ratio[:, known]
                effects.append((levels, spread * own))
        loading = torch.linalg.solve_triangular(found.root, dense.mT, upper=False).mT
        return Prediction(eta, loading * spread[..., None], effects)

    def simulated(self, streams: Sequence[np.random.Generator]) -> tuple[Tensor, MixedSolution]:
        """New effects and data from the first member: the true η [replicate, row] at our rows, and the refits."""
        model, found = self.model, self.model._solution
        beta = found.point[0, -self.fixed.shape[1] :]
        truth, fitted = self.offset + self.fixed @ beta, model._columns.offset + model._columns.fixed @ beta
        truth, fitted = (x.expand(len(streams), -1) for x in (truth, fitted))
        for number, (group, levels) in enumerate(zip(model._groups, self.levels, strict=True)):
            size = max(len(group.levels), int(levels.max()) + 1)
            effects = model._sd[0, number] * model._tensor(np.stack([x.standard_normal(size) for x in streams]))
            truth, fitted = (
                truth + self.used[number] * effects[:, levels],
                fitted + effects[:, group.codes(model._data).tolist()],
            )
        weights, scale = to_numpy(model._outcomes.weights[0]), float(found.scale[0])
        pairs = zip(streams, to_numpy(model._family.mean(fitted)), strict=True)
        response = np.stack([_drawn(stream, model._family, mean, weights, scale) for stream, mean in pairs])
        return truth, model._solved(replace(model._outcomes, response=model._tensor(response)), found.sd[:1])


def _drawn(
    stream: np.random.Generator, family: Family, mean: np.ndarray, weights: np.ndarray, scale: float
) -> np.ndarray:
    """A dispersion of φ is as if there were only 1 / φ as many trials."""
    if family.name == "gaussian":
        return mean + stream.standard_normal(len(mean)) * np.sqrt(scale / weights.clip(1e-300))
    trials = np.maximum(np.round(weights / scale), 1).astype(int)
    return stream.binomial(trials, mean) / trials
