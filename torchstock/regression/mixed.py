"""Mixed models with nested and crossed random intercepts, from a formula, for a batch of members."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError
from torchstock.fitting.devices import resolve_device
from torchstock.regression.additive import by_member, observations, summary_table, warn_of
from torchstock.regression.design import ModelMatrix
from torchstock.regression.effects import Columns, Group, Outcomes
from torchstock.regression.families import FAMILIES, Family, family_named
from torchstock.regression.formula import Formula, read_formula
from torchstock.regression.glmm_solver import Estimator, MixedSolution

_METHODS = {"binomial": ("laplace", "reml", "pseudo"), "gaussian": ("reml",)}
_TestRow = tuple[str, str, float, int, float]  # term, kind, statistic, df, p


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
    parsed = read_formula(formula)
    chosen = family_named(family)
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
        loading = torch.cat(loadings, 1)
        return loading @ loading.T


class Mixed:
    """The result of `glmm`. Its tables have a column `member`."""

    def __init__(
        self, formula: Formula, data: pd.DataFrame, family: Family, method: str | None, arrays: Sequence[Tensor]
    ) -> None:
        allowed = _METHODS.get(family.name, ())
        if formula.smooths or not allowed or (method or allowed[0]).casefold() not in allowed:
            options = "; ".join(f"{name} data by {' or '.join(own)}" for name, own in _METHODS.items())
            raise InputError(f"a mixed model takes no smooths, and fits {options}")
        self._family = family
        self._method = (method or allowed[0]).casefold()
        self._data = data
        self._design = ModelMatrix(formula, data)
        self._groups = [Group(product, data) for product in formula.groups]
        response, weights, counts = arrays
        self._tensor = response.new_tensor
        fixed = self._tensor(self._design.fitted)
        offset = self._tensor(formula.offset(data))
        self._columns = Columns(self._groups, data, fixed, offset)
        self._has_scale = family.has_scale or self._method == "pseudo"
        if self._has_scale and any(len(group.levels) == len(data) for group in self._groups):
            raise InputError("a random effect with a level for every row is the same as the dispersion; drop one")
        # A row without a response or a weight does not count.
        counts = counts * ~response.isnan() * (weights > 0)
        self._outcomes = Outcomes(response.nan_to_num(family.filler), weights, counts)
        self._solution = self._solved(self._outcomes)

    def _solved(self, outcomes: Outcomes, near: Tensor | None = None) -> MixedSolution:
        members = max(map(len, vars(outcomes).values()))
        estimator = Estimator(self._family, self._method, self._columns, len(self._groups), members)
        return estimator.solve(outcomes, near=near)

    def __len__(self) -> int:
        return len(self._solution.status)

    def __repr__(self) -> str:
        return f"<Mixed, {self._family.name} by {self._method}: {len(self)} member(s), {len(self._data)} rows>"

    @property
    def _sd(self) -> Tensor:
        return self._solution.sd * self._solution.scale.sqrt()[:, None]

    def summary(self) -> pd.DataFrame:
        """`scale` is φ. The log-likelihood is restricted under REML, and a pseudo-likelihood has none."""
        found = self._solution
        loglik = self._loglik()
        parameters = len(self._design.names) + len(self._groups) + int(self._has_scale)
        columns = {
            "n": self._outcomes.counts.sum(1).expand(len(self)),
            "loglik": loglik,
            "aic": 2 * (parameters - loglik),
            "scale": found.scale,
            "separated": found.separated,
        }
        return summary_table(found.status, columns)

    def _loglik(self) -> Tensor:
        """[member]: minus the score, with the constants that the score leaves out."""
        score = self._solution.score
        if self._method == "pseudo":
            return torch.full_like(score, torch.nan)
        data = self._outcomes
        if self._has_scale:
            constant = torch.xlogy(data.counts, data.weights).sum(1) / 2
        else:
            one = self._tensor([[1.0]])
            constant = (data.counts * self._family.saturated(data.response, data.weights, one, one)).sum(1)
        if self._method == "reml":
            # β was integrated out in the units of the scaled columns. Each integral also gives a √2π, which the
            # Gaussian score has already.
            normaliser = 1.0 if self._has_scale else (2 * np.pi) ** 0.5
            constant = constant - np.log(self._design.scale / normaliser).sum()
        return constant - score

    def _fixed(self) -> tuple[Tensor, Tensor]:
        """β and its covariance given σ, in the data's units."""
        found = self._solution
        fixed = slice(self._columns.random, None)
        scale = self._tensor(self._design.scale)
        beta = found.point[:, self._columns.size :][:, fixed]
        # β comes last, so its block of the Cholesky factor has had u eliminated.
        covariance = torch.cholesky_inverse(found.root[:, fixed, fixed]) * found.scale[:, None, None]
        return beta / scale, covariance / scale / scale[:, None]

    def coefficients(self) -> pd.DataFrame:
        """The fixed effects. Their sds take the variance components as known."""
        beta, covariance = self._fixed()
        return by_member({"term": self._design.names}, estimate=beta, sd=covariance.diagonal(dim1=1, dim2=2).sqrt())

    def components(self) -> pd.DataFrame:
        """Each random effect's sd and variance."""
        keys = {
            "term": [group.label for group in self._groups],
            "levels": [len(group.levels) for group in self._groups],
        }
        return by_member(keys, sd=self._sd, variance=self._sd**2)

    def effects(self) -> pd.DataFrame:
        """The conditional mode of every level of every random effect."""
        if not self._groups:
            return pd.DataFrame(columns=["member", "term", "level", "estimate"])
        columns = self._columns
        found = self._solution
        largest, dense = found.point.tensor_split([columns.size], 1)
        tables = []
        for number, group in enumerate(self._groups):
            modes = largest if number == columns.largest else dense[:, columns.owners == number]
            keys = {"term": [group.label] * len(group.levels), "level": group.levels}
            tables.append(by_member(keys, estimate=modes * found.sd[:, number, None]))
        return pd.concat(tables, ignore_index=True)

    def tests(self, member: int = 0) -> pd.DataFrame:
        """Wald tests of the fixed terms that no other contains, and likelihood-ratio tests of the random ones.

        A variance of zero is on the boundary, so that p-value is half the χ²'s. The reduced models are one batch.
        """
        rows = [*self._wald_tests(member), *self._likelihood_ratio_tests(member)]
        return pd.DataFrame(rows, columns=["term", "kind", "statistic", "df", "p"])

    def _wald_tests(self, member: int) -> list[_TestRow]:
        beta, covariance = (to_numpy(values[member]) for values in self._fixed())
        design = self._design
        products = [set(product) for product in design.formula.products]
        rows = []
        for number, product in enumerate(products):
            own = design.terms == number
            is_contained = any(product < other for other in products)
            if not product or not own.any() or is_contained:
                continue
            statistic = beta[own] @ np.linalg.solve(covariance[np.ix_(own, own)], beta[own])
            df = own.sum()
            rows.append((design.labels[number], "fixed", statistic, df, scipy.stats.chi2.sf(statistic, df)))
        return rows

    def _likelihood_ratio_tests(self, member: int) -> list[_TestRow]:
        count = len(self._groups)
        if not count:
            return []
        chosen = self._tensor([member]).long()
        # Under pseudo-likelihood all the models are fitted to the full model's working data, so that they compare.
        method = "reml" if self._method == "pseudo" else self._method
        family = FAMILIES["gaussian"] if self._has_scale else self._family
        # Model 0 is the full one, and model g + 1 holds group g's σ at zero.
        free = self._tensor(1 - np.eye(count + 1, count, -1)).bool()
        estimator = Estimator(family, method, self._columns, count, count + 1)
        reduced = estimator.solve(self._solution.working.select(chosen), free, self._solution.sd[chosen])
        scores = to_numpy(reduced.score.masked_fill(reduced.status != Status.CONVERGED, torch.nan))
        statistics = (2 * (scores[1:] - scores[0])).clip(0)
        return [
            (group.label, "random", statistic, 1, scipy.stats.chi2.sf(statistic, 1) / 2)
            for group, statistic in zip(self._groups, statistics, strict=True)
        ]

    def _used(self, ignore: Sequence[str]) -> list[bool]:
        """For each group, whether neither its label nor any of its variables is to be ignored."""
        ignored = {ignore} if isinstance(ignore, str) else set(ignore)
        used = []
        for group in self._groups:
            names = {group.label, *(node.source for node in group.product)}
            used.append(names.isdisjoint(ignored))
        return used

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
        sd = found.variance().sqrt()
        return by_member({"row": data.index}, predictor=found.eta, sd=sd, mean=self._family.mean(found.eta))

    def covariance(self, data: pd.DataFrame, member: int = 0, *, ignore: Sequence[str] = ()) -> pd.DataFrame:
        """Of the errors of one member's predictors at these rows."""
        found = self._predictor(data, ignore)(self._solution)
        covariance = found.covariance(self._tensor(np.eye(len(data))), member)
        return pd.DataFrame(to_numpy(covariance), data.index, data.index)


class Predictor:
    """Predicts some rows from any solution of one model. `levels` numbers each group's, the unsampled ones last."""

    def __init__(self, model: Mixed, data: pd.DataFrame, used: list[bool]) -> None:
        self.model = model
        self.used = used
        tensor = model._tensor
        design = model._design
        columns = model._columns
        self.fixed = tensor(design(data))
        self.offset = tensor(design.formula.offset(data))
        self.levels = []
        for group, wanted in zip(model._groups, used, strict=True):
            # The data need not have the variables of a group that is ignored.
            names = group.names(data) if wanted else pd.Series(group.levels[0], data.index)
            all_levels = group.levels.append(pd.Index(names)).unique()
            self.levels.append(tensor(all_levels.get_indexer(names)).long())
        # The rows' part in the dense coefficients, in the order of `Columns`.
        self.dense = pad(self.fixed, (columns.random, 0))
        for number in range(len(used)):
            if used[number] and number != columns.largest:
                own = (columns.owners == number).nonzero()[:, 0]
                self.dense[:, own] = (self.levels[number][:, None] == own - own[0]).to(self.dense)

    def __call__(self, found: MixedSolution) -> Prediction:
        columns = self.model._columns
        groups = self.model._groups
        residual_sd = found.scale.sqrt()[:, None]
        largest_sd, scales = columns.scales(found.sd)
        largest_modes, dense_modes = found.point.tensor_split([columns.size], 1)
        dense = self.dense * scales[:, None]
        eta = self.offset + (scales * dense_modes) @ self.dense.T
        effects = []
        for number, levels in enumerate(self.levels):
            if not self.used[number]:
                continue
            sampled = levels < len(groups[number].levels)
            # A level that was not sampled errs by its effect's whole sd.
            error_sd = found.sd[:, number, None] * ~sampled
            if number == columns.largest:
                known = torch.where(sampled, levels, 0)
                weight = largest_sd * sampled
                eta = eta + weight * largest_modes[:, known]
                # A sampled level errs on its own, and also along with the dense coefficients.
                error_sd = error_sd + weight / found.diagonal[:, known].sqrt()
                dense = dense - weight[..., None] * found.ratio[:, known]
            effects.append((levels, residual_sd * error_sd))
        loading = torch.linalg.solve_triangular(found.root, dense.mT, upper=False).mT
        return Prediction(eta, loading * residual_sd[..., None], effects)

    def simulated(self, streams: Sequence[np.random.Generator]) -> tuple[Tensor, MixedSolution]:
        """New effects and data from the first member: the true η [replicate, row] at our rows, and the refits."""
        model = self.model
        found = self.model._solution
        beta = found.point[0, -self.fixed.shape[1] :]
        # η at our rows is the `truth`, and η at the rows of the data is `fitted`. They share the new effects.
        truth = (self.offset + self.fixed @ beta).expand(len(streams), -1)
        fitted = (model._columns.offset + model._columns.fixed @ beta).expand(len(streams), -1)
        for number, (group, levels) in enumerate(zip(model._groups, self.levels, strict=True)):
            size = max(len(group.levels), int(levels.max()) + 1)
            noise = np.stack([stream.standard_normal(size) for stream in streams])
            effects = model._sd[0, number] * model._tensor(noise)
            if self.used[number]:
                truth = truth + effects[:, levels]
            fitted = fitted + effects[:, group.codes(model._data).tolist()]
        weights = to_numpy(model._outcomes.weights[0])
        scale = float(found.scale[0])
        means = to_numpy(model._family.mean(fitted))
        responses = [
            _drawn(stream, model._family, mean, weights, scale) for stream, mean in zip(streams, means, strict=True)
        ]
        outcomes = replace(model._outcomes, response=model._tensor(np.stack(responses)))
        return truth, model._solved(outcomes, found.sd[:1])


def _drawn(
    stream: np.random.Generator, family: Family, mean: np.ndarray, weights: np.ndarray, scale: float
) -> np.ndarray:
    """A dispersion of φ is as if there were only 1 / φ as many trials."""
    if family.name == "gaussian":
        return mean + stream.standard_normal(len(mean)) * np.sqrt(scale / weights.clip(1e-300))
    trials = np.maximum(np.round(weights / scale), 1).astype(int)
    return stream.binomial(trials, mean) / trials
