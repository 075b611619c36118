"""Survey indices, and Paper IV's bootstrap of the whole chain from hauls to index (Berg 2013)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data import lowestoft, supplied
from torchstock.data.datras.survey import Survey
from torchstock.data.stock import Fleet
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.files import PathLike, remove, write_csv, write_text
from torchstock.fitting.devices import resolve_device
from torchstock.fitting.distributed import one_thread
from torchstock.fitting.progress import Watcher
from torchstock.fitting.rng import check_replicates
from torchstock.regression.additive import Regression
from torchstock.regression.columns import Knots
from torchstock.survey import coverage
from torchstock.survey._catches import HaulCatches, Source, catches, class_name, measure_of
from torchstock.survey.delta_gam import PARTS, Abundance, Setting, representative_hauls
from torchstock.survey.index_hauls import index_hauls, terms_by_part
from torchstock.survey.keys import Key
from torchstock.survey.resampling import Streams, redrawn, streams_of, summed

_DRAWS = 1000  # from the normal approximation, where there is no bootstrap
_DRAWS_CHUNK = 250
_CHUNK = 100  # replicates that are refitted at once


@dataclass
class Index:
    """A survey's index. `torchstock.plot` draws it, and its "maps", "effects" and "residuals".

    Attributes:
        index: year, age and estimate; its sd, the sd of its log, and 95% limits. These come from the bootstrap, of
            which `replicates` counts the usable ones, or without it from the coefficients' normal approximation.
            For `catches`, the column `length` or `quantity` takes the place of `age`, here and below.
        covariances: by year, the bootstrap's covariance of the log index over the ages.
        fits: for each age and part, its log-likelihood, which compares across families, and its edf, AIC and BIC.
        regressions: the same by (age, part), each as a `Regression`.
        replicates: [replicate, year, age].
        time: when in the year the survey is taken, from 0 to 1.
        unit: of the stratified mean, and of each of the grid's points that a model's index is the sum of.
        note: how often such limits hold the truth.
    """

    family: str
    index: pd.DataFrame
    covariances: dict[int, pd.DataFrame] = field(repr=False)
    fits: pd.DataFrame = field(repr=False)
    regressions: dict[tuple[Any, str], Regression] = field(repr=False)
    replicates: np.ndarray = field(repr=False)
    time: float
    unit: str
    note: str
    _ages: list[Abundance] = field(repr=False)

    def fleet(self, name: str = "survey") -> Fleet:
        """For `Stock.with_fleet`, of an index at age or of biomass. The last age is a plus group, and 0 is missing."""
        classes = self._classes
        if not self._suits_sam:
            raise InputError("an assessment by age takes an index at age or of total biomass, and this is neither")
        by_year = self.index.pivot(index="year", columns=classes.name)
        by_year = by_year.reindex(range(by_year.index[0], by_year.index[-1] + 1))
        values = by_year["estimate"].where(by_year["estimate"] > 0)
        matrices = {year: supplied.completed(matrix.to_numpy()) for year, matrix in self.covariances.items()}
        if classes.name == "age":
            return Fleet(name, "survey", values, self.time, covariances=matrices, plus_group=True)
        return Fleet(name, "aggregate", values["biomass"], self.time, covariances=matrices)

    @property
    def _classes(self) -> pd.Index:
        return self._ages[0].setting.classes

    @property
    def _suits_sam(self) -> bool:
        return self._classes.name == "age" or self._classes.tolist() == ["biomass"]

    def write(self, folder: PathLike, name: str = "survey") -> None:
        """index.csv and fits.csv; and where there is a `fleet`, a Lowestoft survey.dat with matrices.csv, for SAM."""
        folder = Path(folder)
        fleet = self.fleet(name) if self._suits_sam else None
        supplied.refuse_stock_folder(folder)
        write_csv(folder / "index.csv", self.index)
        write_csv(folder / "fits.csv", self.fits)
        if fleet is None:
            # An earlier index's files would pass for this one's.
            remove(folder / "survey.dat")
            remove(folder / "matrices.csv")
            return
        write_text(folder / "survey.dat", lowestoft.surveys_text(f"Index by {self.family}", [fleet]))
        supplied.write_matrices(fleet, folder, lowestoft.written_name(name))


def index(
    source: Key | HaulCatches | Survey | pd.DataFrame,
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
    presence_terms: str | None = None,
    effort: str = "duration",
) -> Index:
    """An index for each year and age: the stratified mean per haul, or a GAM's catch summed over a grid.

    Args:
        source: the key of one quarter's survey; `catches(survey, ...)`, for biomass or lengths; the survey itself, for
            total numbers; or a table of hauls, with the numbers of each age in its `columns`.
        family: "delta-lognormal", "delta-gamma", "tweedie" or "stratified-mean".
        replicates: of the bootstrap. Each resamples hauls within years, and refits the key and the index.
        terms: the formula beside the year and the offset for effort. By default position, ship, depth and hour.
        presence_terms: the same for a delta model's presence alone. `terms` is then for its positive catches.
        effort: "duration"; "wings" or "doors", for the area swept between those; or a column of the hauls.
        threshold: numbers or kg up to this count as zero.
        gamma: γ of the smoothness selection, which is by ML.
        grid: the prediction points, with the covariates of `terms`. By default representative hauls.
    """
    if not (0 <= threshold < np.inf and 0 < gamma < np.inf):
        raise InputError("the threshold must be 0 or more, and gamma above zero")
    if family == "stratified-mean" and (terms is not None or grid is not None or knots):
        raise InputError("terms, grid and knots are not used by the stratified mean; remove them")
    by_part = terms_by_part(family, terms, presence_terms)
    if isinstance(source, Survey):
        source = catches(source, device=device)
    usable = index_hauls(source, columns, by_part, effort)
    hauls = usable.hauls
    classes = usable.numbers.columns
    # A covariance over the ages is singular unless there are more replicates than ages.
    fewest = len(classes) + 2
    check_replicates(replicates or fewest, seed, fewest=fewest)
    like = torch.zeros((), dtype=torch.float64, device=resolve_device(device, replicates))
    # The key is refitted in each replicate, so the index goes where the key already is.
    if isinstance(source, Key) and source._sample.device != like.device:
        like = source._sample.tensor(0.0)
    years = sorted(set(hauls["Year"].tolist()))
    setting = Setting(
        hauls=hauls,
        classes=classes,
        years=years,
        grid=representative_hauls(hauls) if grid is None else grid,
        family=family,
        terms=by_part,
        effort=usable.effort,
        threshold=threshold,
        gamma=gamma,
        knots=knots or {},
        like=like,
        designs={},
    )
    with one_thread(), Watcher("bootstrap", replicates, None, progress and replicates > 0) as watcher:
        ages = [Abundance(setting, label, setting.tensor(numbers)) for label, numbers in usable.numbers.items()]
        drawn = [like.new_zeros(0, len(years), len(ages))]
        for streams in streams_of(seed, replicates, _CHUNK, like):
            drawn.append(_replicated(source, usable.rows, ages, streams))
            watcher.stored(streams.replicates.stop)
        if not replicates and PARTS[family]:
            for streams in streams_of(seed, _DRAWS, _DRAWS_CHUNK, like):
                drawn.append(torch.stack([age.drawn(streams) for age in ages], 2))
    measure = measure_of(source) if isinstance(source, HaulCatches) else "numbers"
    note = coverage.of_index(family, replicates > 0, str(classes.name), measure)
    return _result(setting, ages, to_numpy(torch.cat(drawn)), replicates, f"{measure} per {usable.unit}", note)


def _replicated(source: Source | pd.DataFrame, rows: np.ndarray, ages: list[Abundance], streams: Streams) -> Tensor:
    """[replicate, year, age]. The index's hauls are these `rows` of the key's; the others always count once."""
    year = pd.factorize(ages[0].setting.hauls["Year"])[0]
    picked = redrawn(year, year, streams.uniform(len(year), "hauls"))
    counts = summed(picked, streams.like + 1, len(year))  # [replicate, haul]: how often each was picked
    if isinstance(source, Key):
        key_counts = counts.new_ones(len(counts), len(source.survey.hauls))
        key_counts[:, rows.tolist()] = counts
        numbers = source._refitted_numbers(key_counts, streams)[:, rows.tolist()].unbind(2)
    else:
        numbers = tuple(age.numbers.expand_as(counts) for age in ages)
    return torch.stack([age.refitted(own, counts) for age, own in zip(ages, numbers, strict=True)], 2)


def _result(setting: Setting, ages: list[Abundance], drawn: np.ndarray, replicates: int, unit: str, note: str) -> Index:
    """From `drawn` [replicate, year, age], which holds draws of the normal approximation if `replicates` is 0."""
    labels = setting.classes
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
            labels.name: labels,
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
    _warn_of_gaps(labels, table, fits, replicates)
    return Index(
        family=setting.family,
        index=table,
        covariances=covariances,
        fits=fits,
        regressions={(each.label, part.name): part.regression for each in ages for part in each.parts},
        replicates=drawn[:replicates],
        time=_time(setting.hauls),
        unit=unit,
        note=note,
        _ages=ages,
    )


def _warn_of_gaps(classes: pd.Index, table: pd.DataFrame, fits: pd.DataFrame, replicates: int) -> None:
    """Of indices of zero, lost replicates, and regressions that did not converge."""
    zero = table[table["estimate"] == 0]
    if len(zero):
        pairs = zero[[classes.name, "year"]][:5].itertuples(index=False)
        places = ", ".join(f"{class_name(classes, label)} in {year}" for label, year in pairs)
        warn(f"no haul caught {places}; that index is 0, and missing for an assessment")
    fewest = table["replicates"].min()
    if replicates and fewest < replicates:
        year = table["year"][table["replicates"].idxmin()]
        problem = (
            f"{replicates - fewest} of {replicates} replicates of {year} failed or caught none of some {classes.name}"
        )
        warn(f"{problem}; they are left out, so its sds may be too small. See the column replicates")
    failed = fits[~fits["converged"].astype(bool)]
    if len(failed):
        name = class_name(classes, failed[classes.name].iloc[0])
        warn(f"the {failed['part'].iloc[0]} part of {name} did not converge; simplify the terms")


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
            rows.append((each.label, part.name, found["converged"], found["n"], loglik, found["edf"], aic, bic))
    kind = ages[0].setting.classes.name
    return pd.DataFrame(rows, columns=[kind, "part", "converged", "n", "loglik", "edf", "aic", "bic"])


def _time(hauls: pd.DataFrame) -> float:
    """The mean date, or else the middle of the quarter; the first, if the hauls name none."""
    dates = hauls.reindex(columns=["Month", "Day", "Quarter"]).astype(float)
    by_date = (dates["Month"] - 1) / 12 + dates["Day"].fillna(15) / 366
    mid_quarter = (dates["Quarter"].fillna(1) - 0.5) / 4
    times = by_date.fillna(mid_quarter)
    return round(float(times.clip(0, 1).mean()), 3)
