"""Survey indices at age, and Paper IV's bootstrap of the whole chain from hauls to index (Berg 2013)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data import lowestoft, supplied
from torchstock.data.stock import Fleet
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.files import PathLike, write_csv, write_text
from torchstock.fitting.devices import resolve_device
from torchstock.fitting.distributed import one_thread
from torchstock.fitting.progress import Watcher
from torchstock.fitting.rng import check_replicates
from torchstock.regression.additive import Regression
from torchstock.regression.columns import Knots
from torchstock.regression.formula import read_formula
from torchstock.survey.delta_gam import PARTS, Abundance, Setting, representative_hauls
from torchstock.survey.keys import Key
from torchstock.survey.resampling import Streams, redrawn, streams_of, summed

_DRAWS = 1000  # from the normal approximation, where there is no bootstrap
_DRAWS_CHUNK = 250
_CHUNK = 100  # replicates that are refitted at once
_MOST_MISSING = 0.5  # the share of hauls that may lack a default covariate
_COVARIATES = ("Ship", "Depth", "TimeShotHour")


@dataclass
class Index:
    """A survey's index. `torchstock.plot` draws it, and its "maps", "effects" and "residuals".

    Attributes:
        index: year, age and estimate; its sd, the sd of its log, and 95% limits. These come from the bootstrap, of
            which `replicates` counts the usable ones, or without it from the coefficients' normal approximation.
        covariances: by year, the bootstrap's covariance of the log index over the ages.
        fits: for each age and part, its log-likelihood, which compares across families, and its edf, AIC and BIC.
        regressions: the same by (age, part), each as a `Regression`.
        replicates: [replicate, year, age].
        time: when in the year the survey is taken, from 0 to 1.
    """

    family: str
    index: pd.DataFrame
    covariances: dict[int, pd.DataFrame] = field(repr=False)
    fits: pd.DataFrame = field(repr=False)
    regressions: dict[tuple[int, str], Regression] = field(repr=False)
    replicates: np.ndarray = field(repr=False)
    time: float
    _ages: list[Abundance] = field(repr=False)

    def fleet(self, name: str = "survey") -> Fleet:
        """For `Stock.with_fleet`. The last age is a plus group, and an index of 0 is missing."""
        values = self.index.pivot(index="year", columns="age", values="estimate")
        every_year = range(values.index[0], values.index[-1] + 1)
        values = values.reindex(every_year)
        values = values.where(values > 0)
        matrices = {year: supplied.completed(matrix.to_numpy()) for year, matrix in self.covariances.items()}
        return Fleet(name, "survey", values, self.time, covariances=matrices, plus_group=True)

    def write(self, folder: PathLike, name: str = "survey") -> None:
        """index.csv and fits.csv, and for SAM a Lowestoft survey.dat with the covariances in matrices.csv."""
        folder = Path(folder)
        fleet = self.fleet(name)
        supplied.refuse_stock_folder(folder)
        write_csv(folder / "index.csv", self.index)
        write_csv(folder / "fits.csv", self.fits)
        write_text(folder / "survey.dat", lowestoft.surveys_text(f"Index by {self.family}", [fleet]))
        supplied.write_matrices(fleet, folder, lowestoft.written_name(name))


def index(
    source: Key | pd.DataFrame,
    *,
    columns: Mapping[int, str] | None = None,
    family: str = "delta-lognormal",
    replicates: int = 0,
    seed: int = 1,
    terms: str | None = None,
    threshold: float = 0.01,
    gamma: float = 1.4,
    grid: pd.DataFrame | None = None,
    knots: Knots | None = None,
    device: str | torch.device = "auto",
    progress: bool = False,
) -> Index:
    """An index for each year and age: the stratified mean per haul, or a GAM's catch summed over a grid.

    Args:
        source: the key of one quarter's survey; or a table of hauls, with the numbers of each age in its `columns`.
        family: "delta-lognormal", "delta-gamma", "tweedie" or "stratified-mean".
        replicates: of the bootstrap. Each resamples hauls within years, and refits the key and the index.
        terms: the formula beside the year and the offset for duration. By default position, ship, depth and hour.
        threshold: numbers up to this count as zero.
        gamma: γ of the smoothness selection, which is by ML.
        grid: the prediction points, with the covariates of `terms`. By default representative hauls.
    """
    if not (0 <= threshold < np.inf and 0 < gamma < np.inf):
        raise InputError("the threshold must be 0 or more, and gamma above zero")
    if family == "stratified-mean" and (terms is not None or grid is not None or knots):
        raise InputError("terms, grid and knots are not used by the stratified mean; remove them")
    hauls, numbers = _source(source, columns)
    # A covariance over the ages is singular unless there are more replicates than ages.
    fewest = len(numbers.columns) + 2
    check_replicates(replicates or fewest, seed, fewest=fewest)
    hauls, kept = _usable(hauls, family, terms)
    like = torch.zeros((), dtype=torch.float64, device=resolve_device(device, replicates))
    # The key is refitted in each replicate, so the index goes where the key already is.
    if isinstance(source, Key) and source._sample.device != like.device:
        like = source._sample.tensor(0.0)
    years = sorted(set(hauls["Year"].tolist()))
    points = representative_hauls(hauls) if grid is None else grid
    setting = Setting(
        hauls=hauls,
        years=years,
        grid=points,
        family=family,
        terms=terms,
        threshold=threshold,
        gamma=gamma,
        knots=knots or {},
        like=like,
        designs={},
    )
    with one_thread(), Watcher("bootstrap", replicates, None, progress and replicates > 0) as watcher:
        ages = [Abundance(setting, age, setting.tensor(numbers[age][kept])) for age in numbers.columns]
        drawn = [like.new_zeros(0, len(years), len(ages))]
        for streams in streams_of(seed, replicates, _CHUNK, like):
            drawn.append(_replicated(source, kept, ages, streams))
            watcher.stored(streams.replicates.stop)
        if not replicates and PARTS[family]:
            for streams in streams_of(seed, _DRAWS, _DRAWS_CHUNK, like):
                drawn.append(torch.stack([age.drawn(streams) for age in ages], 2))
    return _result(setting, ages, to_numpy(torch.cat(drawn)), replicates)


def _source(source: Key | pd.DataFrame, columns: Mapping[int, str] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The hauls, and their numbers [haul, age]."""
    if isinstance(source, Key) and columns is None:
        return source.survey.hauls, source.numbers_at_age(rounded=True).reset_index(drop=True)
    if not isinstance(source, pd.DataFrame) or not columns:
        raise InputError("index takes a key; or a table of hauls, and its columns of numbers, as in {1: 'cod1'}")
    if lacking := [name for name in ("Year", "lon", "lat", "HaulDur", *columns.values()) if name not in source]:
        raise InputError(f"the hauls have no column {lacking[0]}; add it")
    hauls = source.reset_index(drop=True)
    numbers = pd.DataFrame({age: pd.to_numeric(hauls[name], "coerce") for age, name in sorted(columns.items())})
    usable = (numbers >= 0) & np.isfinite(numbers)
    bad = ~usable.all(axis=1)
    if bad.any():
        raise InputError(f"row {source.index[bad][0]} has a number at age that is not 0 or more; correct it")
    return hauls.astype({"Year": int}), numbers


def _sparse(hauls: pd.DataFrame) -> list[str]:
    """The default covariates that most hauls lack."""
    return [name for name in _COVARIATES if name not in hauls or hauls[name].isna().mean() > _MOST_MISSING]


def unusable(hauls: pd.DataFrame, family: str, terms: str | None) -> dict[str, np.ndarray]:
    """By reason, the hauls that lack something that the index needs."""
    if family not in PARTS:
        raise InputError(f"the family {family!r} is not supported; choose from {', '.join(PARTS)}")
    needed = ["lon", "lat"]
    if "DataType" in hauls:
        needed.append("DataType")
    if not PARTS[family]:
        needed.append("StatRec")
    elif terms is None:
        needed += [name for name in _COVARIATES if name not in _sparse(hauls)]
    reasons = {"the duration is zero or missing": ~(hauls["HaulDur"] > 0).to_numpy()}
    for name in needed:
        reasons[f"{name} is missing"] = ~read_formula(name).complete(hauls)
    reasons["a variable of the terms is missing"] = ~read_formula(terms or "1").complete(hauls)
    return reasons


def _usable(hauls: pd.DataFrame, family: str, terms: str | None) -> tuple[pd.DataFrame, np.ndarray]:
    """The hauls that the index can use, and a mask of them among those given."""
    if "Quarter" in hauls and hauls["Quarter"].nunique() > 1:
        raise InputError("an index is of one quarter; use subset(Quarter=...) before the key")
    reasons = unusable(hauls, family, terms)
    if PARTS[family] and terms is None and (sparse := _sparse(hauls)):
        warn(f"most hauls have no {' or '.join(sparse)}, so the index has no such term")
        hauls = hauls.drop(columns=sparse, errors="ignore")
    kept = ~np.logical_or.reduce(list(reasons.values()))
    if not kept.all():
        lost = "; ".join(f"in {rows.sum()} {reason}" for reason, rows in reasons.items() if rows.any())
        if not kept.any():
            raise InputError(f"no haul is left for the index: {lost}")
        warn(f"{(~kept).sum()} haul(s) are left out of the index: {lost}")
    return hauls[kept].reset_index(drop=True), kept


def _replicated(source: Key | pd.DataFrame, kept: np.ndarray, ages: list[Abundance], streams: Streams) -> Tensor:
    """[replicate, year, age]. Hauls that only the key can use stay in every replicate once."""
    year = pd.factorize(ages[0].setting.hauls["Year"])[0]
    picked = redrawn(year, year, streams.uniform(len(year), "hauls"))
    counts = summed(picked, streams.like + 1, len(year))  # [replicate, haul]: how often each was picked
    if isinstance(source, Key):
        rows = np.flatnonzero(kept).tolist()
        key_counts = counts.new_ones(len(counts), len(kept))
        key_counts[:, rows] = counts
        numbers = source._refitted_numbers(key_counts, streams)[:, rows].unbind(2)
    else:
        numbers = tuple(age.numbers.expand_as(counts) for age in ages)
    return torch.stack([age.refitted(own, counts) for age, own in zip(ages, numbers, strict=True)], 2)


def _result(setting: Setting, ages: list[Abundance], drawn: np.ndarray, replicates: int) -> Index:
    """From `drawn` [replicate, year, age], which holds draws of the normal approximation if `replicates` is 0."""
    labels = pd.Index([each.age for each in ages], name="age")
    estimates = to_numpy(torch.stack([each.estimate for each in ages], 1))
    tables = []
    covariances = {}
    for year, estimate, of_year in zip(setting.years, estimates, drawn.transpose(1, 0, 2), strict=True):
        values = pd.DataFrame(of_year, columns=labels).loc[:, estimate > 0]
        # A replicate counts only with a log at every age that was caught, so all ages rest on the same ones.
        has_log = np.isfinite(values) & (values > 0)
        values = values[has_log.all(axis=1)]
        logs = np.log(values)
        columns = {
            "year": year,
            "age": labels,
            "estimate": estimate,
            "sd": values.std(),
            "log_sd": logs.std(),
            "low": values.quantile(0.025),
            "high": values.quantile(0.975),
            "replicates": len(values) if replicates else 0,
        }
        tables.append(pd.DataFrame(columns, labels))
        if replicates and len(values) > len(labels) + 1:
            covariances[year] = logs.cov().reindex(index=labels, columns=labels)
    table = pd.concat(tables, ignore_index=True)
    fits = _fits(ages)
    _warn_of_gaps(table, fits, replicates)
    return Index(
        family=setting.family,
        index=table,
        covariances=covariances,
        fits=fits,
        regressions={(each.age, part.name): part.regression for each in ages for part in each.parts},
        replicates=drawn[:replicates],
        time=_time(setting.hauls),
        _ages=ages,
    )


def _warn_of_gaps(table: pd.DataFrame, fits: pd.DataFrame, replicates: int) -> None:
    """Of indices of zero, lost replicates, and regressions that did not converge."""
    zero = table[table["estimate"] == 0]
    if len(zero):
        places = ", ".join(f"age {row.age} in {row.year}" for row in zero[:5].itertuples())
        warn(f"no haul caught {places}; that index is 0, and missing for an assessment")
    fewest = table["replicates"].min()
    if replicates and fewest < replicates:
        year = table["year"][table["replicates"].idxmin()]
        problem = f"{replicates - fewest} of {replicates} replicates of {year} failed or caught none of some age"
        warn(f"{problem}; they are left out, so its sds may be too small. See the column replicates")
    failed = fits[~fits["converged"].astype(bool)]
    if len(failed):
        warn(f"the {failed['part'].iloc[0]} part of age {failed['age'].iloc[0]} did not converge; simplify the terms")


def _fits(ages: list[Abundance]) -> pd.DataFrame:
    """The lognormal's likelihood is that of the numbers, not of their logs (equation 3)."""
    rows = []
    for each in ages:
        for part in each.parts:
            found = part.regression.summary().iloc[0]
            loglik = found["loglik"] - part.jacobian
            parameters = found["aic"] / 2 + found["loglik"]  # as the regression's own AIC counts them
            aic = 2 * (parameters - loglik)
            bic = parameters * np.log(len(each.setting.hauls)) - 2 * loglik
            rows.append((each.age, part.name, found["converged"], found["n"], loglik, found["edf"], aic, bic))
    return pd.DataFrame(rows, columns=["age", "part", "converged", "n", "loglik", "edf", "aic", "bic"])


def _time(hauls: pd.DataFrame) -> float:
    """The mean date, or else the middle of the quarter; the first, if the hauls name none."""
    dates = hauls.reindex(columns=["Month", "Day", "Quarter"]).astype(float)
    by_date = (dates["Month"] - 1) / 12 + dates["Day"].fillna(15) / 366
    mid_quarter = (dates["Quarter"].fillna(1) - 0.5) / 4
    times = by_date.fillna(mid_quarter)
    return round(float(times.clip(0, 1).mean()), 3)
