"""Age composition by continuation-ratio mixed models (Kvist 1999, chapters 3 and 4).

Each age has a logit for π_a = P(age = a | age ≥ a), so that p_a = π_a Π_{j<a} (1 − π_j).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.data.accounting import Ledger, spelt_two_ways
from torchstock.data.cells import shown
from torchstock.data.frames import frame_and_ledger, remark_on_spellings
from torchstock.data.records import Source
from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError, warn
from torchstock.fitting.devices import resolve_device
from torchstock.regression.families import FAMILIES
from torchstock.regression.formula import Formula
from torchstock.regression.glmm_solver import MixedSolution
from torchstock.regression.mixed import Mixed, Prediction, Predictor
from torchstock.samples.counting import counts_of
from torchstock.samples.identity import SAMPLE
from torchstock.samples.tables import AgeSamples, about, column_names, filled_in, read_ages, right_side

MAX_OUTPUTS = 10_000
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WIDEST = 9.0  # of the variance that is averaged over; a separated level's is no real one
_EVERY_AGE = -1  # the key of a formula that all ages share


@dataclass
class Estimate:
    """A `table` with the columns estimate and sd, and the `covariance` of its rows."""

    table: pd.DataFrame
    covariance: np.ndarray


def mean_probability(eta: Tensor, variance: Tensor) -> Tensor:
    """E[1 / (1 + exp(−x))] for x ~ N(η, variance), by Gauss-Hermite quadrature."""
    spread = variance.clamp(max=_WIDEST).sqrt()[..., None] * eta.new_tensor(_NODES)
    return (eta[..., None] + spread).sigmoid() @ eta.new_tensor(_WEIGHTS / _WEIGHTS.sum())


def shares_from(conditional: Tensor) -> Tensor:
    """p [..., age] from π [..., age but the last] (3.20)."""
    stops = pad(conditional, (0, 1), value=1.0)
    reaches = pad((1 - conditional).cumprod(-1), (1, 0), value=1.0)
    return stops * reaches


class Proportion:
    """A binomial model's mean proportion in some cells, over their samples and over what is unknown of them."""

    def __init__(self, model: Mixed, cells: pd.DataFrame, ignore: Sequence[str]) -> None:
        self.model = model
        self.predictor = Predictor(model, cells, model._used([*ignore, SAMPLE]))
        # [group], 1 for the effects that vary from sample to sample within a cell.
        self.within = model._tensor([not used for used in model._used([SAMPLE])])
        self.prediction = self.predictor(model._solution)

    def _between_samples(self, found: MixedSolution) -> Tensor:
        """The variance of η [member, 1] among the samples of a cell."""
        return (found.scale * (found.sd**2 @ self.within))[:, None]

    def at(self, eta: Tensor) -> Tensor:
        """The estimate as a function of the predictor, for the delta method."""
        return mean_probability(eta, self._between_samples(self.model._solution) + self.prediction.variance())

    def simulated(self, streams: Sequence[np.random.Generator]) -> tuple[Tensor, Tensor]:
        """The truth and the estimate [replicate, cell] of a parametric bootstrap; NaN where the refit fails."""
        truth, found = self.predictor.simulated(streams)
        predicted = self.predictor(found)
        estimate = mean_probability(predicted.eta, self._between_samples(found) + predicted.variance())
        truth = mean_probability(truth, self._between_samples(self.model._solution))
        failed = (found.status != Status.CONVERGED)[:, None]
        return truth, estimate.masked_fill(failed, torch.nan)


def delta_method(function: Callable[..., Tensor], predictions: Sequence[Prediction]) -> tuple[Tensor, list[Tensor]]:
    """A function of independent models' predictors [row], flattened, and the covariance that each model gives it."""

    def flattened(*etas: Tensor) -> Tensor:
        return function(*etas).flatten()

    etas = tuple(prediction.eta[0] for prediction in predictions)
    every_argument = tuple(range(len(etas)))
    jacobians = torch.func.jacrev(flattened, every_argument, chunk_size=16)(*etas)
    covariances = [each.covariance(jacobian) for each, jacobian in zip(predictions, jacobians, strict=True)]
    return flattened(*etas), covariances


def age_composition(
    samples: Source,
    formula: str | Mapping[int, str] = "1",
    *,
    ages: Sequence[int] | None = None,
    overdispersion: str | None = "sample",
    restricted: bool = True,
    logits: str = "continuation",
    device: str | torch.device = "auto",
) -> Composition:
    """Fit a mixed model to each age's logit.

    Args:
        samples: a row for each sample with columns age0, age1 and so on; or rows with sample, age and count.
        formula: the terms, as in "factor(year) + (1 | area/square)", or each age's own. For samples that are
            stratified by length, add length + I(length^2).
        ages: the youngest age and the plus group; by default all.
        overdispersion: "sample" adds a random effect of the sample, under Laplace. "dispersion" multiplies the
            binomial variance by φ, under pseudo-likelihood. None has neither.
        restricted: under Laplace, integrate the fixed effects out too. Without that, as in lme4, variances are low.
        logits: "continuation" sets each age against all older fish, and "adjacent" against the next age.
    """
    if overdispersion not in ("sample", "dispersion", None) or logits not in ("continuation", "adjacent"):
        raise InputError("overdispersion is sample, dispersion or None, and logits is continuation or adjacent")
    formulas = _formulas(formula, with_sample_effect=overdispersion == "sample")
    data = read_ages(samples, column_names(*formulas.values()), ages)
    counts = data.counts
    modelled = counts.columns[:-1].tolist()  # the plus group gets what is left
    if _EVERY_AGE not in formulas and set(formulas) != set(modelled):
        raise InputError(f"give a formula for each of the ages {', '.join(map(str, modelled))}")
    method = _method(overdispersion, restricted)
    place = resolve_device(device)
    models = {}
    with about(data.samples):
        for age in modelled:
            terms = formulas.get(age) or formulas[_EVERY_AGE]
            models[age] = _logit(data.samples, counts, age, terms, logits, method, place)
    return Composition(logits, models, data)


def _formulas(given: str | Mapping[int, str], with_sample_effect: bool) -> dict[int, Formula]:
    """By age, or under `_EVERY_AGE`."""
    texts = dict(given) if isinstance(given, Mapping) else {_EVERY_AGE: given}
    added = right_side(f"(1 | {SAMPLE})").groups if with_sample_effect else []
    formulas = {}
    for age, text in texts.items():
        formula = right_side(text)
        groups = list(dict.fromkeys([*formula.groups, *added]))  # the user may have written it already
        formulas[age] = replace(formula, groups=groups)
    return formulas


def _method(overdispersion: str | None, restricted: bool) -> str:
    if overdispersion != "dispersion":
        return "reml" if restricted else "laplace"
    if not restricted:
        raise InputError("the pseudo-likelihood is always restricted; remove restricted=False")
    return "pseudo"


def _logit(
    table: pd.DataFrame,
    counts: pd.DataFrame,
    age: int,
    formula: Formula,
    logits: str,
    method: str,
    device: torch.device,
) -> Mixed:
    oldest = age + 1 if logits == "adjacent" else None
    trials = counts.loc[:, age:oldest].sum(axis=1)  # a slice of labels includes its end
    if not 0 < counts[age].sum() < trials.sum():
        lacking = "of that age" if counts[age].sum() == 0 else "that is older"
        raise InputError(f"the logit of age {age} has no fish {lacking}; choose other ages or a younger plus group")
    kept = trials > 0
    proportions = (counts[age] / trials)[kept]
    response = torch.tensor(proportions.to_numpy(float)[None], device=device)
    weights = torch.tensor(trials[kept].to_numpy(float)[None], device=device)
    try:
        model = Mixed(formula, table[kept], FAMILIES["binomial"], method, [response, weights, torch.ones_like(weights)])
    except InputError as error:
        raise InputError(f"for age {age}, {error}") from None
    found = model.summary().iloc[0]
    if not found["converged"]:
        warn(f"the logit of age {age} did not converge ({found['status']}); simplify its formula")
    elif found["separated"]:
        warn(f"some level has only fish of age {age}, or none, so its share is 0 or 1 and its sd means nothing")
    return model


class Composition:
    """The result of `age_composition`. `models` has each age's `Mixed` fit, and the tables have a column `age`.

    `notes` say which columns of the samples were not used, and what was assumed.
    """

    def __init__(self, kind: str, models: dict[int, Mixed], data: AgeSamples) -> None:
        self.ages: list[int] = data.counts.columns.tolist()
        self.models = models
        self.notes = data.notes
        self._kind = kind
        self._samples = data.samples
        self._counts = data.counts

    def __repr__(self) -> str:
        return f"<Composition of ages {self.ages[0]} to {self.ages[-1]}+ from {len(self._samples)} rows>"

    def _stacked(self, table: Callable[[Mixed], pd.DataFrame]) -> pd.DataFrame:
        tables = {age: table(model).drop(columns="member", errors="ignore") for age, model in self.models.items()}
        return pd.concat(tables, names=["age"]).reset_index(0).reset_index(drop=True)

    def summary(self) -> pd.DataFrame:
        """`scale` is the dispersion φ."""
        return self._stacked(Mixed.summary)

    def coefficients(self) -> pd.DataFrame:
        return self._stacked(Mixed.coefficients)

    def components(self) -> pd.DataFrame:
        """The variance components."""
        return self._stacked(Mixed.components)

    def tests(self) -> pd.DataFrame:
        """Of each effect; see `Mixed.tests`."""
        return self._stacked(Mixed.tests)

    def _columns(self, ignore: Sequence[str]) -> list[str]:
        """Those that a table of cells needs."""
        labels = {group.label for model in self.models.values() for group in model._groups}
        known = labels | {variable for label in labels for variable in label.split(":")}
        if unknown := set(ignore) - known:
            listed = ", ".join(sorted(known))
            raise InputError(f"there is no random effect {min(unknown)} to ignore; there are {listed}")
        return column_names(*(needed_formula(model, ignore) for model in self.models.values()))

    def _proportions(self, cells: pd.DataFrame, ignore: Sequence[str]) -> list[Proportion]:
        if self._kind != "continuation":
            raise InputError("adjacent-ratio logits share fish, so they give no shares with a covariance; see logits()")
        with about(cells):
            return [Proportion(model, cells, ignore) for model in self.models.values()]

    def _cells(self, cells: Source, ignore: Sequence[str], others: Sequence[str] = ()) -> tuple[pd.DataFrame, Ledger]:
        """With their ledger, which is still open."""
        names = list(dict.fromkeys([*self._columns(ignore), *others]))
        table, ledger = frame_and_ledger(cells, names)
        remark_on_spellings(table, ledger, names)
        for name in self._columns(ignore):
            _remark_on_unsampled(table[name], self._samples[name], ledger)
        return filled_in(table, names), ledger

    def logits(self, cells: Source, *, ignore: Sequence[str] = ()) -> pd.DataFrame:
        """Each age's logit in each row of `cells`, with its sd."""
        table, ledger = self._cells(cells, ignore)
        ledger.close(quietly=True)
        with about(table):
            found = self._stacked(lambda model: model.predict(table, ignore=[*ignore, SAMPLE]))
        found = found.drop(columns="mean").rename(columns={"predictor": "estimate"})
        return table[self._columns(ignore)].join(found.set_index("row")).reset_index(drop=True)

    def predict(self, cells: Source, *, by: Sequence[str] | None = None, ignore: Sequence[str] = ()) -> Estimate:
        """The expected share of each age in each cell, sampled or not, with the covariance of all of them.

        Args:
            by: instead give the mean within each combination of these columns. Cells are weighted by their column
                count, as a sample of lengths is in equation 4.10, and that sample's multinomial error is included.
            ignore: random effects that are errors and not part of the catch, such as a laboratory's.
        """
        table, ledger = self._cells(cells, ignore, by or ())
        cell = list(dict.fromkeys([*self._columns(ignore), *(by or ())]))
        counts = pd.Series(1.0, table.index) if by is None else counts_of(table, ledger, cell)
        ledger.close(quietly=True)
        parts = self._proportions(table, ignore)
        if by is None:
            names = self._columns(ignore)
            groups = np.arange(len(table))
        else:
            names = list(by)
            # Without any column to go by, all cells are one group.
            groups = table.groupby(names or np.zeros(len(table))).ngroup().to_numpy()
        totals = counts.groupby(groups).transform("sum")
        empty = totals <= 0
        if empty.any():
            raise InputError("this row's group has no fish; remove it", table.attrs["path"], empty.idxmax())
        if (groups.max() + 1) * len(self.ages) > MAX_OUTPUTS:
            raise InputError(f"the cells times the ages are over the limit of {MAX_OUTPUTS}; predict fewer, or use by")

        mean = _MeanShares(parts, groups, (counts / totals).to_numpy())
        estimate, covariances = delta_method(mean, [part.prediction for part in parts])
        if by is not None:
            covariances.append(mean.sampling_covariance(totals.to_numpy()))
        covariance = to_numpy(torch.stack(covariances).sum(0))

        _, first_rows = np.unique(groups, return_index=True)
        labels = table[names].iloc[first_rows].merge(pd.DataFrame({"age": self.ages}), how="cross")
        return Estimate(labels.assign(estimate=to_numpy(estimate), sd=np.sqrt(covariance.diagonal())), covariance)


class _MeanShares:
    """The ages' shares, averaged over the cells of each group. `weights` [cell] sum to 1 within a group."""

    def __init__(self, parts: list[Proportion], groups: np.ndarray, weights: np.ndarray) -> None:
        self.parts = parts
        self.tensor = parts[0].model._tensor
        self.size = int(groups.max()) + 1
        self.groups = self.tensor(groups).long()
        self.weights = self.tensor(weights)

    def __call__(self, *etas: Tensor) -> Tensor:
        """[group, age] from each logit's predictor [cell]."""
        return self._means(self._shares(etas))

    def _shares(self, etas: Sequence[Tensor]) -> Tensor:
        """[cell, age]"""
        conditional = [part.at(eta)[0] for part, eta in zip(self.parts, etas, strict=True)]
        return shares_from(torch.stack(conditional, 1))

    def _means(self, values: Tensor) -> Tensor:
        """[group, ...] from [cell, ...]."""
        weights = self.weights.view(-1, *[1] * (values.ndim - 1))
        return values.new_zeros(self.size, *values.shape[1:]).index_add(0, self.groups, values * weights)

    def sampling_covariance(self, totals: np.ndarray) -> Tensor:
        """What the weights add, as they come from a sample of `totals` [cell] fish in each cell's group."""
        shares = self._shares([part.prediction.eta[0] for part in self.parts])
        deviations = (shares - self._means(shares)[self.groups]) / self.tensor(totals).sqrt()[:, None]
        by_group = self._means(deviations[:, :, None] * deviations[:, None])
        return torch.block_diag(*by_group)


def _remark_on_unsampled(labels: pd.Series, sampled: pd.Series, ledger: Ledger) -> None:
    """A level that is only spelt otherwise than in the samples would pass for an unsampled one."""
    known = {label for label in sampled.unique() if isinstance(label, str)}
    unsampled = {label for label in labels.unique() if isinstance(label, str)} - known
    for label in sorted(unsampled):
        for other in sorted(known):
            if spelt_two_ways([label, other]):
                ledger.remark(f"the {labels.name} {shown(label)} counts as unsampled; the samples have {shown(other)}")


def needed_formula(model: Mixed, ignore: Sequence[str]) -> Formula:
    """The model's formula without the random effects that a prediction leaves out."""
    formula = model._design.formula
    used = model._used([*ignore, SAMPLE])
    return replace(formula, groups=[group for group, wanted in zip(formula.groups, used, strict=True) if wanted])
