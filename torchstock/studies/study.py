"""The result of a study, and the one way in which studies run their refits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstock import families
from torchstock.errors import InputError, warn
from torchstock.files import PathLike, write_csv, write_text
from torchstock.fitting.batch import Batch, natural, reported_name, rows
from torchstock.fitting.distributed import is_leader
from torchstock.fitting.fit import described
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import Run, RunOptions, Scenario, check_format, run_scenarios
from torchstock.studies.long_tables import write_in_pieces

_PIECE = 1024  # members whose long tables are in memory at once
_SHOWN_ROWS = 12
_MOST_LISTED = 10
_SAVE_PLOT = "report.plots:save_plot"  # the plots lie above the studies, as for `families.FIGURE_OF`


@dataclass
class Study:
    """What a study found. `torchstock.plot` draws it.

    Attributes:
        name: which study it is.
        tables: its own tables by name; `table` is the first.
        base: the fit that was studied, where there is just one.
        notes: what to know when reading the tables.
    """

    name: str
    tables: dict[str, pd.DataFrame]
    base: Fit | None = None
    _refits: Mapping[str, Batch] = field(default_factory=dict, repr=False)
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        title, table = self._excerpt()
        text = table.to_string(index=False, float_format="{:.3g}".format, na_rep="")
        return "\n".join([self._heading(), f"{title}:", text, *self.notes, f"Tables: {', '.join(self.tables)}"])

    def _repr_html_(self) -> str:
        title, table = self._excerpt()
        paragraphs = [*self.notes, f"Tables: {', '.join(self.tables)}"]
        return (
            f"<p><b>{escape(self._heading())}</b><br>{escape(title)}</p>"
            + table.to_html(index=False, float_format="{:.3g}".format, na_rep="", border=0)
            + "".join(f"<p>{escape(text)}</p>" for text in paragraphs)
        )

    def _heading(self) -> str:
        heading = f"Study {self.name}"
        if self.base is not None and len(self.base) == 1:
            heading += f" of {self.base.members[0]}"
        if self._refits:
            converged = np.concatenate([batch.converged for batch in self._refits.values()])
            heading += f": {converged.sum():,} of {len(converged):,} refits converged"
        return heading

    def _excerpt(self) -> tuple[str, pd.DataFrame]:
        """A title, and as much of the first table as fits on a screen."""
        title = next(iter(self.tables), "no tables")
        table = self.table if self.tables else pd.DataFrame()
        if self.name in ("selftest", "crosstest", "bootstrap"):
            if table["year"].notna().any():
                title += " in the last year"
                table = in_last_year(table)
            if self.name == "bootstrap":
                table = table[["quantity", "year", "estimate", "low", "high", "delta_low", "delta_high"]]
            elif table["relative_error"].notna().any():
                wanted = ["scenario", "quantity", "year", "relative_error", "relative_error_se", "relative_rmse"]
                table = table.filter([*wanted, "coverage"])
            if "scenario" in table and len(table) > _SHOWN_ROWS:
                table = table[table["quantity"].isin(table["quantity"].unique()[:2])]
        if len(table) > _SHOWN_ROWS:
            title += f", the first {_SHOWN_ROWS} of {len(table):,} rows"
        table = table[:_SHOWN_ROWS].drop(columns="members", errors="ignore").dropna(axis=1, how="all")
        if "year" in table and table["year"].dtype.kind in "fO":
            table = table.assign(year=table["year"].map("{:g}".format, na_action="ignore"))
        return title, table

    @property
    def has_refits(self) -> bool:
        return bool(self._refits)

    @property
    def table(self) -> pd.DataFrame:
        return next(iter(self.tables.values()))

    def _pieces(self, table: Callable[[Fit], pd.DataFrame]) -> Iterator[pd.DataFrame]:
        if not self._refits:
            raise InputError(f"the study {self.name} has no refits; see its tables")
        for scenario, batch in self._refits.items():
            whole = Fit([batch], Settings())
            for first in range(0, len(whole), _PIECE):
                piece = table(whole[first : first + _PIECE])
                yield piece.assign(scenario=scenario) if scenario else piece

    def summary(self) -> pd.DataFrame:
        """A row for every refit, failed or not, as in `Fit.summary`."""
        return pd.concat(self._pieces(Fit.summary), ignore_index=True)

    def parameters(self) -> pd.DataFrame:
        """The refits' parameters. Those of simulated data stand beside their `truth`."""
        return pd.concat(self._pieces(_parameters), ignore_index=True)

    def series(self, quantity: str | None = None) -> pd.DataFrame:
        """The refits' estimates by year. Those of simulated data stand beside their `truth` and `relative_error`."""
        return pd.concat(self._pieces(lambda fit: _series(fit, quantity)), ignore_index=True)

    def write(self, folder: PathLike, format: str = "csv") -> None:
        """Each table as NAME.csv, the refits as members.csv, parameters.csv and series.csv, and the plot.

        With the `format` "parquet", the two long tables are parameters.parquet and series.parquet instead.
        """
        check_format(format)
        for name, table in self.tables.items():
            write_csv(Path(folder) / f"{name}.csv", table)
        if self._refits:
            write_in_pieces(Path(folder), "members", self._pieces(Fit.summary), "csv")
            write_in_pieces(Path(folder), "parameters", self._pieces(_parameters), format)
            write_in_pieces(Path(folder), "series", self._pieces(_series), format)
        if self.notes:
            write_text(Path(folder) / "notes.txt", "".join(f"{note}\n" for note in self.notes))
        try:
            families.imported(_SAVE_PLOT)(self, Path(folder) / f"{self.name}.png")
        except InputError as error:
            if "has no plot" not in str(error):  # as with a study of the user's own making
                raise


def in_last_year(table: pd.DataFrame) -> pd.DataFrame:
    """The last row of each series, in each scenario."""
    keys = [name for name in ("scenario", "quantity") if name in table]
    return table[table["year"].notna()].groupby(keys, sort=False).tail(1)


def relative_errors(study: Study, scenario: str, quantity: str, year: float) -> np.ndarray:
    """Of a scenario's converged refits. There are none if it has no truth of that series in that year."""
    batch = study._refits[scenario]
    names = [name for name in batch.estimates.truth if reported_name(name) == quantity]
    if not names or year not in batch.model.years:
        return np.zeros(0)
    place = batch.model.years.index(year)
    estimate = natural(names[0], rows(batch.estimates.derived[names[0]])[:, place])
    truth = natural(names[0], rows(batch.estimates.truth[names[0]])[:, place])
    with np.errstate(all="ignore"):
        errors = (estimate - truth) / np.abs(truth)
    return errors[batch.converged & np.isfinite(errors)]


def _parameters(refits: Fit) -> pd.DataFrame:
    (batch,) = refits.internal.batches
    true_values = batch.estimates.true_values
    table = refits.parameters()
    return table if true_values is None else table.assign(truth=rows(true_values).ravel())


def _series(refits: Fit, quantity: str | None = None) -> pd.DataFrame:
    (batch,) = refits.internal.batches
    names = [name for name in batch.derived_names(True) if quantity in (None, reported_name(name))]
    if batch.estimates.true_values is None or not names:
        return refits.series(quantity)
    tables = []
    for name in names:
        table = batch.series(name)
        truth = batch.estimates.truth.get(name)
        # The table's index still counts the rows that it has left out.
        tables.append(table.assign(truth=np.nan if truth is None else natural(name, rows(truth)).ravel()[table.index]))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(relative_error=(table["estimate"] - table["truth"]) / table["truth"].abs())


def base_of(fit: Fit, purpose: str) -> Model:
    """The fit's single model on the CPU, where refits are made."""
    if not isinstance(fit, Fit):
        raise InputError(f"{purpose} takes a fit, as from torchstock.fit(model)")
    return fit.internal.base(purpose).to("cpu")


def run_study(
    name: str,
    base: Fit | None,
    scenarios: Sequence[Scenario],
    options: Mapping[str, Any],
    summarise: Callable[[dict[str, Batch]], dict[str, pd.DataFrame]],
    run_options: RunOptions,
    intervals: bool = False,
    settings: Settings | None = None,
    notes: Callable[[dict[str, Batch]], list[str]] | None = None,
) -> Study:
    """Refit with the base fit's settings, make the study's tables, then write and log them as the run asks."""
    run = Run(**run_options)
    settings = settings or (Settings() if base is None else base.internal.settings)
    settings = replace(settings, standard_errors=intervals)
    settings = settings if run.memory_gb is None else replace(settings, memory_gb=run.memory_gb)
    results, watcher = run_scenarios(name, scenarios, options, settings, run)
    refits = {scenario.name: scenario.batch_of(own) for scenario, own in zip(scenarios, results, strict=True)}
    study = Study(name, summarise(refits), base, refits, [] if notes is None else notes(refits))
    members = study.summary()
    if is_leader():
        if run.out is not None:
            study.write(run.out, run.format)
        plain = {key: value if isinstance(value, int | float) else str(value) for key, value in options.items()}
        watcher.finish(study, members, study.parameters, described(scenarios[0].template, settings) | plain)
    failed = members[~members["converged"]]
    if len(failed):
        problem = f"{len(failed)} of {len(members)} refits did not converge, and are left out of the statistics"
        warn(f"{problem}: {_listed(failed)}")
    return study


def _listed(failed: pd.DataFrame) -> str:
    """The members, or where scenarios share their numbers, how many of each scenario."""
    names = failed["member"].map(str).tolist()
    if "scenario" in failed:
        names = [f"{count} of {name}" for name, count in failed["scenario"].value_counts().items()]
    return ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
