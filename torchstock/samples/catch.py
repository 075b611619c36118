"""Catch at age with its covariance, from landings and samples (Kvist 1999, Appendix C).

C[year, age] = Σ over the year's strata of landings × λ μ / v × p[age]. λ is the chance that a catch is of the species,
μ the species' share of such a catch, v the mean weight of a fish and p the age composition.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data import lowestoft, supplied
from torchstock.data.frames import frame_and_ledger, numbers_in, remark_on_spellings
from torchstock.data.records import Source, lines_text
from torchstock.data.stock import Fleet
from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.status import Status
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
_CHUNK_NUMBERS = 2e7  # that a chunk of replicates may hold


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
        """Each year's block of the covariance."""
        rows_by_year = self.table.groupby("year").indices
        return {
            int(year): supplied.completed(self.covariance[np.ix_(rows, rows)]) for year, rows in rows_by_year.items()
        }

    def write(self, folder: PathLike) -> None:
        """catch.csv and covariance.csv, and for SAM a Lowestoft cn.dat with each year's covariance in matrices.csv."""
        folder = Path(folder)
        values = self._values()
        supplied.refuse_stock_folder(folder)
        fleet = Fleet("catch", "survey", values, covariances=self._matrices())
        labels = [f"{row.year}:{row.age}" for row in self.table.itertuples()]
        covariance = pd.DataFrame(self.covariance, labels, labels).reset_index(names="year:age")
        write_csv(folder / "catch.csv", self.table)
        write_csv(folder / "covariance.csv", covariance)
        write_text(folder / "cn.dat", lowestoft.table_text("Catch numbers from samples", values))
        supplied.write_matrices(fleet, folder, 1)


def _model(table: pd.DataFrame, terms: str, family: str, response: pd.Series, device: torch.device) -> Mixed:
    """A mixed model in which every row counts once, with a weight of 1."""
    values = torch.tensor(np.asarray(response, dtype=float)[None], device=device)
    weights = torch.ones_like(values)
    counts = torch.ones_like(values)
    with about(table):
        model = Mixed(right_side(terms), table, FAMILIES[family], None, [values, weights, counts])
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
        # Where every catch is of the species, λ is 1 and needs no model.
        self.model = None
        if len(self.targeted) < len(shares):
            self.model = _model(table, terms, "binomial", (shares > _TARGETED).astype(float), device)

    def mean(self, like: Tensor) -> Prediction:
        """μ and its error. The beta is fitted by its moments, which a sample without by-catch does not upset."""
        error = self.targeted.std(ddof=1) / np.sqrt(len(self.targeted))
        return Prediction(like.new_tensor([[self.targeted.mean()]]), like.new_tensor([[[error]]]), [])

    def simulated_mean(self, stream: np.random.Generator) -> float:
        mean = self.targeted.mean()
        variance = self.targeted.var(ddof=1)
        if not variance > 0:
            return mean
        # The beta's a + b, from its moments. It must stay above zero, however widely the shares vary.
        size = max(mean * (1 - mean) / variance - 1, 1e-3)
        return stream.beta(mean * size, (1 - mean) * size, len(self.targeted)).mean()


class _Landings(NamedTuple):
    """The `strata` with landings above zero, each one's year, and the notes on their table."""

    strata: pd.DataFrame
    years: pd.Series
    notes: list[str]


def _read_landings(
    source: Source, composition: Composition, models: Sequence[Mixed], ignore: Sequence[str]
) -> _Landings:
    """With the columns that the composition and the other `models` need."""
    others = column_names(*(needed_formula(model, ignore) for model in models))
    # The year's column is spelt as the formulas spell it.
    variables = [*others, *composition._columns(ignore)]
    year = next((name for name in variables if name.casefold() == "year"), "year")
    strata, ledger = composition._cells(source, ignore, [*others, year, "landings"])
    strata = strata[numbers_in(strata, "landings") > 0]
    fractional = numbers_in(strata, year, 0, 10_000) % 1 > 0
    if fractional.any():
        raise InputError("the year must be a whole number", ledger.path, fractional.idxmax())
    repeated = strata.duplicated()
    if repeated.any():
        lines = lines_text(strata.index[repeated].tolist())
        ledger.remark(f"{repeated.sum()} row(s) repeat an earlier one, and are added to it ({lines})")
    notes = ledger.close(quietly=True)
    return _Landings(strata, numbers_in(strata, year).astype(int), notes)


class _Chain:
    """The three sources, at the strata of the landings."""

    def __init__(
        self, landings: Source, composition: Composition, weight: Mixed, species: _Species | None, ignore: Sequence[str]
    ) -> None:
        chance_models = [species.model] if species and species.model else []
        strata, stratum_years, self.notes = _read_landings(landings, composition, [weight, *chance_models], ignore)
        codes, years = pd.factorize(stratum_years, sort=True)
        if not len(years):
            raise InputError("has no landings above zero", strata.attrs["path"])
        self.years = years.tolist()
        self.species = species
        self.tensor = weight._tensor
        self.places = self.tensor(codes).long()  # [stratum], the number of its year
        self.landings = self.tensor(strata["landings"].to_numpy(float))
        self.ages = composition._proportions(strata, ignore)
        with about(strata):
            self.weight = Predictor(weight, strata, weight._used([*ignore, SAMPLE]))
            self.chance = [Proportion(model, strata, ignore) for model in chance_models]
        self.weights = self.weight(weight._solution)
        weightless = self.weights.eta[0] <= 0
        if bool(weightless.any()):
            line = strata.index[to_numpy(weightless)][0]
            problem = "this stratum's mean weight comes out under zero; simplify its terms"
            raise InputError(problem, strata.attrs["path"], line)

    def log_catch(self, share: Tensor, weight: Tensor, conditional: Sequence[Tensor]) -> Tensor:
        """[member, year, age] from values [member, stratum]."""
        fish = self.landings * share / weight
        at_age = fish[..., None] * shares_from(torch.stack(list(conditional), 2))
        members, _, ages = at_age.shape
        by_year = at_age.new_zeros(members, len(self.years), ages).index_add(1, self.places, at_age)
        return by_year.log()

    def delta(self) -> tuple[Tensor, list[Tensor]]:
        """The log catches, and their covariance from each of `SOURCES`."""
        one = self.landings.new_ones(1, 1)
        # Without samples of the species, its share is 1 and has no error.
        mean_share = self.species.mean(one) if self.species else Prediction(one, one.new_zeros(1, 1, 1), [])
        proportions = [*self.chance, *self.ages]
        first_age = len(self.chance)

        def log_catch(share: Tensor, weight: Tensor, *etas: Tensor) -> Tensor:
            values = [part.at(eta) for part, eta in zip(proportions, etas, strict=True)]
            chance = values[0] if self.chance else one
            return self.log_catch(share * chance, weight, values[first_age:])

        predictions = [mean_share, self.weights, *(part.prediction for part in proportions)]
        logs, covariances = delta_method(log_catch, predictions)
        from_share, from_weight, *from_proportions = covariances
        from_species = sum(from_proportions[:first_age], from_share)
        from_ages = torch.stack(from_proportions[first_age:]).sum(0)
        return logs, [from_species, from_weight, from_ages]

    def _simulated_share(self, streams: Sequence[np.random.Generator]) -> tuple[Tensor, Tensor]:
        """The true and the estimated λ μ [replicate, stratum]."""
        shares = self.landings.new_ones(2, len(streams), 1)
        if self.species:
            means = [[self.species.targeted.mean(), self.species.simulated_mean(stream)] for stream in streams]
            shares = self.tensor(means).T[..., None]
        for part in self.chance:
            shares = shares * torch.stack(part.simulated(streams))
        return shares[0], shares[1]

    def errors(self, streams: Sequence[np.random.Generator]) -> Tensor:
        """[source then all, replicate, row]: the log catch's error where only that source is estimated."""
        # The sources draw from the same streams, so their order fixes the random numbers.
        true_share, share = self._simulated_share(streams)
        true_weight, refit = self.weight.simulated(streams)
        failed = (refit.status != Status.CONVERGED)[:, None]
        weight = self.weight(refit).eta.masked_fill(failed, torch.nan)
        true_ages, ages = zip(*(part.simulated(streams) for part in self.ages), strict=True)

        truth = self.log_catch(true_share, true_weight, true_ages)
        estimates = [
            self.log_catch(share, true_weight, true_ages),
            self.log_catch(true_share, weight, true_ages),
            self.log_catch(true_share, true_weight, ages),
            self.log_catch(share, weight, ages),
        ]
        return (torch.stack(estimates) - truth).flatten(2)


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
    # A year's covariance is singular unless there are more replicates than ages.
    fewest = len(composition.ages) + 2
    rng.check_replicates(replicates or fewest, seed, fewest=fewest)
    device = next(iter(composition.models.values()))._solution.sd.device
    weighed = _read(weights, weight_formula, "weight", np.inf)
    weight = _model(weighed.table, weight_formula, "gaussian", weighed.values, device)
    sorted_out = None if species is None else _Species(species, species_formula, device)
    chain = _Chain(landings, composition, weight, sorted_out, ignore)
    notes = [*composition.notes, *chain.notes, *weighed.notes]
    if sorted_out is not None:
        notes += sorted_out.notes
    logs, covariances = chain.delta()
    if replicates:
        uncertainty = _bootstrap_uncertainty(_bootstrap(chain, replicates, seed, progress, len(composition.ages)))
    else:
        uncertainty = _delta_uncertainty(to_numpy(torch.stack(covariances)))
    table = _catch_table(chain.years, composition.ages, to_numpy(logs), uncertainty)
    return CatchAtAge(table, uncertainty.covariance, uncertainty.replicates, notes)


class _Uncertainty(NamedTuple):
    """Of the log catches, whose rows are the years by the ages."""

    covariance: np.ndarray  # [row, row]
    variances: np.ndarray  # [source, row]
    margins: np.ndarray  # [2, row], from the estimate to its lower and upper 95% limit
    replicates: int


def _delta_uncertainty(by_source: np.ndarray) -> _Uncertainty:
    """From the covariances [source, row, row], which add up because the sources are independent."""
    covariance = by_source.sum(0)
    margins = np.outer([-Z95, Z95], np.sqrt(covariance.diagonal()))
    return _Uncertainty(covariance, by_source.diagonal(0, 1, 2), margins, replicates=0)


def _bootstrap_uncertainty(errors: np.ndarray) -> _Uncertainty:
    """From `_Chain.errors`."""
    by_source = errors[:-1]
    total = errors[-1]
    # The truth is the estimate less its error, so the upper quantile gives the lower limit.
    margins = -np.quantile(total, [0.975, 0.025], 0)
    return _Uncertainty(np.cov(total.T), by_source.var(1), margins, replicates=len(total))


def _catch_table(years: list[int], ages: list[int], logs: np.ndarray, uncertainty: _Uncertainty) -> pd.DataFrame:
    table = pd.DataFrame({"year": years}).merge(pd.DataFrame({"age": ages}), how="cross")
    catch = np.exp(logs)
    log_sd = np.sqrt(uncertainty.covariance.diagonal())
    table = table.assign(estimate=catch, sd=catch * log_sd, log_sd=log_sd)
    with np.errstate(over="ignore"):  # a separated level has no upper limit
        table["low"], table["high"] = np.exp(logs + uncertainty.margins)
    total = uncertainty.variances.sum(0)
    for source, variance in zip(SOURCES, uncertainty.variances, strict=True):
        table[f"{source}_share"] = variance / total
    return table


def _bootstrap(chain: _Chain, replicates: int, seed: int, progress: bool, ages: int) -> np.ndarray:
    """`_Chain.errors` of the replicates that could be fitted."""
    largest = max(part.predictor.dense.numel() for part in chain.ages)
    size = int(np.clip(_CHUNK_NUMBERS / largest / 4, 1, 250))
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
