"""Catch at age with its covariance, from landings and samples (Kvist 1999, Appendix C).

C[year, age] = Σ over the year's strata of landings × λ μ / v × p[age]. λ is the chance that a catch is of the species,
μ the species' share of such a catch, v the mean weight of a fish and p the age composition.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data import lowestoft, supplied
from torchstock.data.frames import frame_and_ledger, numbers_in, remark_on_spellings
from torchstock.data.records import Source, lines_text
from torchstock.data.stock import Fleet
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.files import PathLike, write_csv, write_text
from torchstock.fitting import rng
from torchstock.fitting.batch import Z95
from torchstock.fitting.distributed import one_thread
from torchstock.fitting.progress import Watcher
from torchstock.regression.additive import warn_of
from torchstock.regression.families import FAMILIES
from torchstock.regression.mixed import Mixed, Prediction, Predictor
from torchstock.samples.composition import Composition, Proportion, delta_method, needed_formula, shares_from
from torchstock.samples.identity import SAMPLE, with_own_samples
from torchstock.samples.tables import about, column_names, filled_in, right_side

SOURCES = ("species", "weight", "age")
_TARGETED = 0.5  # the share over which a sample is from a catch of the species
_CHUNK_NUMBERS = 2e7


@dataclass
class CatchAtAge:
    """Numbers caught, in the unit of the landings over that of the mean weights. `torchstock.plot` draws them.

    Attributes:
        table: year, age, estimate, sd, the sd of the log, 95% limits, and each source's share of the variance.
        covariance: of the log catches, in the order of the table's rows.
        replicates: how many of the bootstrap's were usable; 0 for the delta method.
        notes: which columns of the tables were not used, and what was assumed.
    """

    table: pd.DataFrame
    covariance: np.ndarray = field(repr=False)
    replicates: int
    notes: list[str] = field(default_factory=list, repr=False)

    def fleet(self, catch: Fleet) -> Fleet:
        """A stock's `catch` fleet with these numbers, and each year's covariance; SAM takes years as independent."""
        return replace(catch, values=self._values(), weights=None, variances=None, covariances=self._matrices())

    def _values(self) -> pd.DataFrame:
        values = self.table.pivot(index="year", columns="age", values="estimate")
        return values.reindex(range(values.index[0], values.index[-1] + 1))

    def _matrices(self) -> dict[int, np.ndarray]:
        rows = self.table.groupby("year").indices
        return {int(year): supplied.completed(self.covariance[np.ix_(own, own)]) for year, own in rows.items()}

    def write(self, folder: PathLike) -> None:
        """catch.csv and covariance.csv, and for SAM a Lowestoft cn.dat with each year's covariance in matrices.csv."""
        folder, values = Path(folder), self._values()
        supplied.refuse_stock_folder(folder)
        fleet = Fleet("catch", "survey", values, covariances=self._matrices())
        labels = [f"{row.year}:{row.age}" for row in self.table.itertuples()]
        write_csv(folder / "catch.csv", self.table)
        write_csv(
            folder / "covariance.csv", pd.DataFrame(self.covariance, labels, labels).reset_index(names="year:age")
        )
        write_text(folder / "cn.dat", lowestoft.table_text("Catch numbers from samples", values))
        supplied.write_matrices(fleet, folder, 1)


def _model(table: pd.DataFrame, terms: str, family: str, response: pd.Series, device: torch.device) -> Mixed:
    arrays = [
        torch.tensor(np.asarray(x, dtype=float)[None], device=device) for x in (response, response**0, response**0)
    ]
    with about(table):
        model = Mixed(right_side(terms), table, FAMILIES[family], None, arrays)
    warn_of(model.summary())
    return model


@dataclass(frozen=True)
class _Samples:
    """A table of samples, with the `values` of its response."""

    table: pd.DataFrame
    values: pd.Series
    notes: list[str]


def _read(source: Source, terms: str, column: str, high: float) -> _Samples:
    names = column_names(right_side(terms))
    table, ledger = frame_and_ledger(source, [*names, column])
    remark_on_spellings(filled_in(table, names), ledger, names)
    if SAMPLE in names:
        table = with_own_samples(table, ledger, names)
    return _Samples(table, numbers_in(table, column, 0, high), ledger.close(quietly=True))


class _Species:
    """The Bernoulli-beta compound (C.4). A catch that is not of the species counts as holding none."""

    def __init__(self, source: Source, terms: str, device: torch.device) -> None:
        samples = _read(source, terms, "share", 1)
        table = samples.table
        shares = samples.values
        self.notes = samples.notes
        self.targeted = shares[shares > _TARGETED].to_numpy()
        if len(self.targeted) < 2:
            raise InputError("needs two samples with a share of the species above 0.5", table.attrs["path"])
        self.model = None
        if len(self.targeted) < len(shares):
            self.model = _model(table, terms, "binomial", (shares > _TARGETED).astype(float), device)

    def mean(self, like: Tensor) -> Prediction:
        """μ and its error. The beta is fitted by its moments, which a sample without by-catch does not upset."""
        error = self.targeted.std(ddof=1) / np.sqrt(len(self.targeted))
        return Prediction(like.new_tensor([[self.targeted.mean()]]), like.new_tensor([[[error]]]), [])

    def simulated_mean(self, stream: np.random.Generator) -> float:
        mean, variance = self.targeted.mean(), self.targeted.var(ddof=1)
        size = max(mean * (1 - mean) / variance - 1, 1e-3) if variance > 0 else 0
        return stream.beta(mean * size, (1 - mean) * size, len(self.targeted)).mean() if size else mean


class _Chain:
    """The three sources, at the strata of the landings."""

    def __init__(
        self, landings: Source, composition: Composition, weight: Mixed, species: _Species | None, ignore: Sequence[str]
    ) -> None:
        models = [weight, *([species.model] if species and species.model else [])]
        others = column_names(*(needed_formula(model, ignore) for model in models))
        year = next((name for name in (*others, *composition._columns(ignore)) if name.casefold() == "year"), "year")
        strata, ledger = composition._cells(landings, ignore, [*others, year, "landings"])
        strata = strata[numbers_in(strata, "landings") > 0]
        if (partial := numbers_in(strata, year, 0, 10_000) % 1 > 0).any():
            raise InputError("the year must be a whole number", ledger.path, partial.idxmax())
        if (repeated := strata.duplicated()).any():
            lines = lines_text(strata.index[repeated].tolist())
            ledger.remark(f"{repeated.sum()} row(s) repeat an earlier one, and are added to it ({lines})")
        self.notes = ledger.close(quietly=True)
        codes, years = pd.factorize(numbers_in(strata, year).astype(int), sort=True)
        if not len(years):
            raise InputError("has no landings above zero", strata.attrs["path"])
        self.years, self.species, self.tensor = years.tolist(), species, weight._tensor
        self.places, self.landings = self.tensor(codes).long(), self.tensor(strata["landings"].to_numpy(float))
        self.ages = composition._proportions(strata, ignore)
        with about(strata):
            self.weight = Predictor(weight, strata, weight._used([*ignore, SAMPLE]))
            self.chance = [Proportion(model, strata, ignore) for model in models[1:]]
        self.weights = self.weight(weight._solution)
        if bool((light := self.weights.eta[0] <= 0).any()):
            line = strata.index[to_numpy(light)][0]
            raise InputError(
                "this stratum's mean weight comes out under zero; simplify its terms", strata.attrs["path"], line
            )

    def log_catch(self, share: Tensor, weight: Tensor, conditional: Sequence[Tensor]) -> Tensor:
        """[member, year, age] from values [member, stratum]."""
        numbers = (self.landings * share / weight)[..., None] * shares_from(torch.stack(list(conditional), 2))
        return (
            numbers.new_zeros(len(numbers), len(self.years), numbers.shape[2]).index_add(1, self.places, numbers).log()
        )

    def delta(self) -> tuple[Tensor, list[Tensor]]:
        """The log catches, and their covariance from each of `SOURCES`."""
        one = self.landings.new_ones(1, 1)
        mean = self.species.mean(one) if self.species else Prediction(one, 0 * one[None], [])
        parts, count = [*self.chance, *self.ages], len(self.chance)

        def log_catch(share: Tensor, weight: Tensor, *etas: Tensor) -> Tensor:
            values = [part.at(eta) for part, eta in zip(parts, etas, strict=True)]
            return self.log_catch(share * (values[0] if count else one), weight, values[count:])

        logs, (share, weight, *rest) = delta_method(log_catch, [mean, self.weights, *(x.prediction for x in parts)])
        return logs, [sum(rest[:count], share), weight, torch.stack(rest[count:]).sum(0)]

    def errors(self, streams: Sequence[np.random.Generator]) -> Tensor:
        """[source then all, replicate, row]: the log catch's error where only that source is estimated."""
        share = self.landings.new_ones(2, len(streams), 1)
        if self.species:
            means = [[self.species.targeted.mean(), self.species.simulated_mean(stream)] for stream in streams]
            share = self.tensor(means).T[..., None]
        for part in self.chance:
            share = share * torch.stack(part.simulated(streams))
        true_weight, found = self.weight.simulated(streams)
        weight = true_weight, self.weight(found).eta.masked_fill((found.status != 0)[:, None], torch.nan)
        ages = list(zip(*(part.simulated(streams) for part in self.ages), strict=True))
        picks = ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1))
        logs = torch.stack([self.log_catch(share[i], weight[j], ages[k]).flatten(1) for i, j, k in picks])
        return logs[1:] - logs[0]


def catch_at_age(
    landings: Source,
    composition: Composition,
    weights: Source,
    species: Source | None = None,
    *,
    weight_formula: str = "factor(year)",
    species_formula: str = "1",
    ignore: Sequence[str] = (),
    replicates: int = 0,
    seed: int = 1,
    progress: bool = False,
) -> CatchAtAge:
    """Numbers by year and age. The landings count as exact, and the three kinds of samples as independent.

    Args:
        landings: a row for each stratum, with year, landings and the variables of the formulas.
        weights: samples with the column weight, the mean weight of a fish.
        species: samples with the column share, the species' part of the weight. Without them it is all.
        ignore: random effects that are errors and not part of the catch, such as a laboratory's.
        replicates: of a parametric bootstrap, which then replaces the delta method.
    """
    if not isinstance(composition, Composition):
        raise InputError("catch_at_age takes the landings, and then the result of age_composition")
    ignore = [ignore] if isinstance(ignore, str) else ignore
    rng.check_replicates(replicates or len(composition.ages) + 2, seed, fewest=len(composition.ages) + 2)
    device = next(iter(composition.models.values()))._solution.sd.device
    weighed = _read(weights, weight_formula, "weight", np.inf)
    weight = _model(weighed.table, weight_formula, "gaussian", weighed.values, device)
    sorted_out = None if species is None else _Species(species, species_formula, device)
    chain = _Chain(landings, composition, weight, sorted_out, ignore)
    notes = [*composition.notes, *chain.notes, *weighed.notes, *(sorted_out.notes if sorted_out else ())]
    estimates, covariances = chain.delta()
    logs, sources = to_numpy(estimates), to_numpy(torch.stack(covariances))
    covariance, variances, usable = sources.sum(0), sources.diagonal(0, 1, 2), 0
    margins = np.outer([-Z95, Z95], np.sqrt(covariance.diagonal()))
    if replicates:
        errors = _bootstrap(chain, replicates, seed, progress, len(composition.ages))
        covariance, variances, usable = np.cov(errors[-1].T), errors[:-1].var(1), errors.shape[1]
        margins = -np.quantile(errors[-1], [0.975, 0.025], 0)
    log_sd = np.sqrt(covariance.diagonal())
    result = pd.DataFrame({"year": chain.years}).merge(pd.DataFrame({"age": composition.ages}), how="cross")
    result = result.assign(estimate=np.exp(logs), sd=np.exp(logs) * log_sd, log_sd=log_sd)
    with np.errstate(over="ignore"):
        result["low"], result["high"] = np.exp(logs + margins)
    shares = {f"{name}_share": own / variances.sum(0) for name, own in zip(SOURCES, variances, strict=True)}
    return CatchAtAge(result.assign(**shares), covariance, usable, notes)


def _bootstrap(chain: _Chain, replicates: int, seed: int, progress: bool, ages: int) -> np.ndarray:
    size = int(np.clip(_CHUNK_NUMBERS / max(part.predictor.dense.numel() for part in chain.ages) / 4, 1, 250))
    parts = []
    with one_thread(), Watcher("bootstrap", replicates, None, progress) as watcher:
        for first in range(0, replicates, size):
            numbers = range(first, min(first + size, replicates))
            parts.append(to_numpy(chain.errors(rng.streams(seed, numbers))))
            watcher.stored(numbers.stop)
    errors = np.concatenate(parts, 1)
    good = np.isfinite(errors).all((0, 2))
    if good.sum() < ages + 2:
        raise InputError(f"only {good.sum()} of {replicates} replicates could be fitted; simplify the formulas")
    if not good.all():
        warn(f"{(~good).sum()} of {replicates} replicates could not be fitted, and are left out")
    return errors[:, good]
