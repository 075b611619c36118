"""Runs procedures on operating models, a block at a time, and keeps only their summaries."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from itertools import product
from math import prod
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstock.advice.loop_scenarios import means_with_errors
from torchstock.advice.strategy import statistics
from torchstock.advice.strategy.assessment import AssessmentMethod, Shortcut
from torchstock.advice.strategy.block import ReplicateBlock
from torchstock.advice.strategy.operating import Conditioned, Operating
from torchstock.advice.strategy.procedure import Procedure
from torchstock.advice.strategy.statistics import Outcomes
from torchstock.advice.years import YearChoice, span_text
from torchstock.checks import check_number, check_positive
from torchstock.errors import InputError, warn
from torchstock.files import written_together
from torchstock.fitting.checkpoints import Store
from torchstock.fitting.distributed import is_leader
from torchstock.fitting.progress import Watcher
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import Run, Scenario, run_scenarios
from torchstock.studies._scenarios import OperatingScenario
from torchstock.studies.study import Study

MAX_YEARS = 100
MAX_REPLICATES = 100_000
MAX_PROCEDURES = 10_000
_BLOCK_MEMBERS = 20_000  # whose years are in memory at once. Stored folders rest on this number.
_OF_THE_STOCK_ITSELF = {"natural_mortality_factor", "recruitment_factor"}


@dataclass(frozen=True)
class CandidateRule:
    """A procedure under its name, with the `values` that a grid gave its rule."""

    name: str
    procedure: Procedure
    values: Mapping[str, float] = field(default_factory=dict)

    def keys(self) -> dict[str, Any]:
        return {"procedure": self.name, **self.values}


def named(given: Any, kind: type, usual_name: str, remedy: str) -> dict[str, Any]:
    """One of a kind, or several by name."""
    found = given if isinstance(given, Mapping) else {usual_name: given}
    if not found or not all(isinstance(each, kind) for each in found.values()):
        raise InputError(remedy)
    if len(set(map(str, found))) < len(found):
        raise InputError("two names read the same, such as 1 and '1'; rename one")
    return {str(name): each for name, each in found.items()}


def candidates_of(procedures: Any, grid: Mapping[str, Sequence[float]] | None) -> list[CandidateRule]:
    remedy = 'procedures must give each name a Procedure, as in {"ices": Procedure(HockeyStick(0.3, 150_000))}'
    by_name = named(procedures, Procedure, "procedure", remedy)
    if grid is None:
        return [CandidateRule(name, procedure) for name, procedure in by_name.items()]
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('a grid must give values to settings of the rule, as in {"f": [0.2, 0.3]}')
    for setting, values in grid.items():
        is_list = np.ndim(values) == 1 and all(isinstance(value, Real) for value in values)
        if not is_list or not 0 < len(set(values)) == len(values):
            raise InputError(f"the grid's {setting} is {values!r}; give a list of numbers, each once")
    if len(by_name) * prod(map(len, grid.values())) > MAX_PROCEDURES:
        raise InputError(f"that is over the limit of {MAX_PROCEDURES:,} procedures; make the grid coarser")

    candidates = []
    for name, procedure in by_name.items():
        rule: Any = procedure.rule
        settings = [each.name for each in fields(rule)] if is_dataclass(rule) else []
        if lacking := [setting for setting in grid if setting not in settings]:
            remedy = f"choose from {', '.join(settings)}" if settings else "make it a dataclass"
            raise InputError(f"the rule of {name} has no setting {lacking[0]} for the grid; {remedy}")
        for combination in product(*grid.values()):
            chosen = dict(zip(grid, map(float, combination), strict=True))
            candidates.append(CandidateRule(name, replace(procedure, rule=replace(rule, **chosen)), chosen))
    return candidates


def described(part: Any) -> Any:
    """As JSON, to tell a stored study from another. Fits and the code of functions are judged by their results."""
    if isinstance(part, OperatingScenario):
        return part.departures.identity()
    if isinstance(part, Fit):
        return "fit"
    if is_dataclass(part) and not isinstance(part, type):
        return [type(part).__name__, {each.name: described(getattr(part, each.name)) for each in fields(part)}]
    if isinstance(part, list | tuple | range | np.ndarray):
        return [described(each) for each in part]
    if isinstance(part, Real):
        return repr(float(part))
    return part if part is None or isinstance(part, str) else getattr(part, "__name__", type(part).__name__)


class StrategyEvaluation:
    """`blim` is that of the operating models that have none of their own."""

    def __init__(
        self,
        operating: Operating | Mapping[str, Operating],
        years: int,
        seed: int,
        blim: float | None,
        periods: Mapping[str, YearChoice] | None,
        paths: int,
        run: Run,
    ) -> None:
        check_number("years", years, 1, MAX_YEARS, whole=True)
        check_number("paths", paths, 0, whole=True)
        check_positive(blim=blim)
        settings = named(operating, Operating, "baseline", "operating must be an Operating(fit), or several by name")
        self.blims: dict[str, Any] = {name: each.blim or blim for name, each in settings.items()}
        if None in self.blims.values():
            raise InputError("the risk is that of an SSB under Blim; give blim")
        self.operating = {name: Conditioned(each, years) for name, each in settings.items()}
        first_years = {each.first_year for each in self.operating.values()}
        if len(first_years) > 1:
            raise InputError("the operating models' data end in different years; evaluate them one at a time")
        self.first_year = first_years.pop()
        self.managed = range(self.first_year + 1, self.first_year + 1 + years)
        self.periods = statistics.periods_of(periods, self.managed)
        self.seed = seed
        self.paths = paths
        self.run = run
        self._blocks_run = 0
        self._prepared: list[tuple[str, Any, AssessmentMethod]] = []
        self._tables: dict[str, list[pd.DataFrame]] = {"statistics": [], "years": [], "paths": []}
        self._of_first_model: dict[tuple[str, str], pd.DataFrame] = {}

    def claim(self, candidates: Sequence[CandidateRule], options: Mapping[str, Any]) -> None:
        """Refuse a bad part, or a folder that holds another study, before any replicate is run."""
        for name, candidate in product(self.operating, candidates):
            self._assessment(name, candidate.procedure.assessment)
        if self.run.out is not None and is_leader():
            identity = {
                "kind": "mse",
                **options,
                "years": len(self.managed),
                "seed": int(self.seed),
                "operating models": [[name, described(each.settings)] for name, each in self.operating.items()],
                "procedures": [[each.name, described(each.procedure)] for each in candidates],
            }
            Store(self.run.out).claim(identity, [], [])

    def _assessment(self, name: str, given: Any) -> AssessmentMethod:
        for operating_name, known, prepared in self._prepared:
            if operating_name == name and known == given:
                return prepared
        departures = self.operating[name].departures
        if isinstance(given, Shortcut) and (departures.change or departures.settings.keys() - _OF_THE_STOCK_ITSELF):
            warn(f"a shortcut sees no data, so what {name} changes in them has no effect on it; use a full assessment")
        self._prepared.append((name, given, given.prepared(self.operating[name])))
        return self._prepared[-1][2]

    def outcomes(
        self, name: str, candidates: Sequence[CandidateRule], replicates: range
    ) -> Iterator[tuple[CandidateRule, Outcomes]]:
        """On one operating model. Neighbours with the same assessment and forecast share their batches."""
        most = max(_BLOCK_MEMBERS // len(replicates), 1)
        groups: list[list[CandidateRule]] = []
        for candidate in candidates:
            own = candidate.procedure
            last = groups[-1][0].procedure if groups and len(groups[-1]) < most else None
            if last is None or (last.assessment, last.forecast) != (own.assessment, own.forecast):
                groups.append([])
            groups[-1].append(candidate)
        for group in groups:
            results = self._run_block(name, [each.procedure for each in group], replicates)
            for number, candidate in enumerate(group):
                own_rows = slice(number * len(replicates), (number + 1) * len(replicates))
                yield candidate, {key: values[own_rows] for key, values in results.items()}

    def _run_block(self, name: str, procedures: list[Procedure], replicates: range) -> dict[str, np.ndarray]:
        operating = self.operating[name]
        block = ReplicateBlock(
            operating, self._assessment(name, procedures[0].assessment), procedures, replicates, self.seed
        )
        fitted = getattr(procedures[0].assessment, "model", None)
        scenario = Scenario(
            operating.model,
            range(len(procedures) * len(replicates)),
            None,
            sources=[fitted.model.to("cpu")] if isinstance(fitted, Fit) else [],
            work=block,
            check=block.still_gives,
        )
        run = self.run
        if run.out is not None:
            run = replace(run, out=Path(run.out) / "blocks" / f"{self._blocks_run:04d}")
        self._blocks_run += 1
        settings = operating.fit.internal.settings
        settings = replace(settings, standard_errors=False, memory_gb=run.memory_gb or settings.memory_gb)
        identity = {"procedures": described(procedures), "replicates": [replicates.start, replicates.stop]}
        (results,), _ = run_scenarios("mse", [scenario], identity, settings, run)
        return {key: values.numpy() for key, values in results.items()}

    def record(self, name: str, candidate: CandidateRule, outcomes: Outcomes) -> None:
        target_f = getattr(candidate.procedure.rule, "f", None)
        highest_f = self.operating[name].settings.highest_f
        rows = [
            {"period": period} | statistics.statistics(outcomes, years, self.blims[name], target_f, highest_f)
            for period, years in self.periods.items()
        ]
        own = {
            "statistics": pd.DataFrame(rows),
            "years": statistics.by_year(outcomes, self.first_year),
            "paths": statistics.first_paths(outcomes, self.first_year, self.paths),
        }
        if len(self.operating) > 1 and len(differences := self._differences(name, candidate, outcomes)):
            own["differences"] = differences
        keys = {"operating": name} | candidate.keys()
        for table_name, table in own.items():
            self._tables.setdefault(table_name, []).append(table.assign(**keys)[[*keys, *table.columns]])

    def _differences(self, name: str, candidate: CandidateRule, outcomes: Outcomes) -> pd.DataFrame:
        """From the first operating model, replicate by replicate. That one is recorded first, and has no rows."""
        first = next(iter(self.operating))
        rows = []
        for period, years in self.periods.items():
            means = statistics.replicate_means(outcomes, years, self.blims[name])
            key = (repr(candidate.keys()), period)
            if name == first:
                self._of_first_model[key] = means
            else:
                rows.append({"against": first, "period": period} | means_with_errors(means - self._of_first_model[key]))
        return pd.DataFrame(rows)

    def _assumptions(self) -> pd.DataFrame:
        rows = []
        for name, operating in self.operating.items():
            stated = operating.stated() | {"blim": f"{self.blims[name]:.10g}"}
            stated |= {f"period {period}": span_text(self.managed, years) for period, years in self.periods.items()}
            rows += [(name, *each) for each in stated.items()]
        return pd.DataFrame(rows, columns=["operating", "assumption", "is"])

    def tables(self) -> dict[str, pd.DataFrame]:
        joined = {name: pd.concat(parts, ignore_index=True) for name, parts in self._tables.items()}
        return joined | {"assumptions": self._assumptions()}

    def finish(self, tables: dict[str, pd.DataFrame]) -> Study:
        study = Study("mse", tables, next(iter(self.operating.values())).fit)
        if is_leader():
            if self.run.out is not None:
                with written_together():
                    study.write(self.run.out)
            Watcher("mse", 1, self.run.logdir, False).draw(study)
        once = tables["statistics"].query("period == @self.last_period")
        if failed := int(once["failed_fits"].sum()):
            total = int(once["replicates"].sum()) * len(self.managed)
            warn(f"{failed} of {total} assessments failed, and left the year before's quota standing")
        return study

    @property
    def last_period(self) -> str:
        return list(self.periods)[-1]
