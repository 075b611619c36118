"""The result of a study, and the one way in which studies run their refits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchstock.errors import InputError, warn
from torchstock.files import PathLike, csv_text, replacing, write_csv
from torchstock.fitting.batch import Batch
from torchstock.fitting.distributed import is_leader
from torchstock.fitting.fit import described
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import Run, RunOptions, Scenario, run_scenarios

_PIECE = 250  # members whose long tables are in memory at once


@dataclass
class Study:
    """What a study found. `torchstock.plot` draws it.

    Attributes:
        name: which study it is.
        tables: its own tables by name; `table` is the first.
        base: the fit that was studied, where there is just one.
    """

    name: str
    tables: dict[str, pd.DataFrame]
    base: Fit | None = None
    _refits: Mapping[str, Batch] = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        return f"<Study {self.name} with the tables {', '.join(self.tables)}>"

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
        """The refits' parameters."""
        return pd.concat(self._pieces(Fit.parameters), ignore_index=True)

    def series(self, quantity: str | None = None) -> pd.DataFrame:
        """The refits' estimates by year."""
        return pd.concat(self._pieces(lambda fit: fit.series(quantity)), ignore_index=True)

    def write(self, folder: PathLike) -> None:
        """Each table as NAME.csv, and the refits as members.csv, parameters.csv and series.csv."""
        for name, table in self.tables.items():
            write_csv(Path(folder) / f"{name}.csv", table)
        makers: dict[str, Callable[[Fit], pd.DataFrame]] = {
            "members": Fit.summary,
            "parameters": Fit.parameters,
            "series": Fit.series,
        }
        for name, maker in makers.items() if self._refits else ():
            with replacing(Path(folder) / f"{name}.csv") as temporary, temporary.open("w", encoding="utf-8") as file:
                file.writelines(csv_text(piece, header=number == 0) for number, piece in enumerate(self._pieces(maker)))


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
) -> Study:
    """Refit with the base fit's settings, make the study's tables, then write and log them as the run asks."""
    run = Run(**run_options)
    settings = settings or (Settings() if base is None else base.internal.settings)
    settings = replace(settings, standard_errors=intervals)
    settings = settings if run.memory_gb is None else replace(settings, memory_gb=run.memory_gb)
    results, watcher = run_scenarios(name, scenarios, options, settings, run)
    refits = {scenario.name: scenario.batch_of(own) for scenario, own in zip(scenarios, results, strict=True)}
    study = Study(name, summarise(refits), base, refits)
    members = study.summary()
    if is_leader():
        if run.out is not None:
            study.write(run.out)
        plain = {key: value if isinstance(value, int | float) else str(value) for key, value in options.items()}
        watcher.finish(study, members, study.parameters, described(scenarios[0].template, settings) | plain)
    if len(failed := members[~members["converged"]]):
        listed = ", ".join(map(str, failed["member"][:10])) + (", ..." if len(failed) > 10 else "")
        warn(f"{len(failed)} of {len(members)} refits did not converge, and are left out of the statistics: {listed}")
    return study
