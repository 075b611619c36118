"""A progress bar and a TensorBoard log, fed by the optimiser."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from torchstock import families
from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.lbfgs import Search
from torchstock.engine.optimise.status import Status
from torchstock.files import PathLike
from torchstock.fitting.logs import Log
from torchstock.fitting.model import Model
from torchstock.fitting.tracked import FitTracker, RunningScores

_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
_DETAILS_EVERY = 5  # steps; each time costs an evaluation
_FIRST_STEPS = 50  # of a single fit, in which it moves most, and each is logged in detail


class Watcher:
    """Follows `total` members through any number of searches. With neither a log nor a bar it costs nothing.

    It opens nothing until it is entered, so it can be handed to another process.

    Args:
        model: the run is named after its stock and family. If it is all that is fitted, its estimates are logged.
    """

    def __init__(
        self, name: str, total: int, logdir: PathLike | None, progress: bool, model: Model | None = None
    ) -> None:
        self.name = name
        self.total = total
        self._wants_bar = progress
        self._log = Log(logdir, [name] if model is None else [str(model.labels[0]), model.family, name])
        self._tracker = FitTracker(model) if name == "fit" and total == 1 and model is not None else None
        self._scenarios: dict[str, tuple[Log, RunningScores]] = {}
        self._bar: Any = None
        self._started = time.time()
        self._step = 0
        self._processes = 1
        self._search: Search | None = None

        # Members of the whole study: those from an earlier run, those in stored chunks, and those shown as done.
        self._resumed = 0
        self._stored = 0
        self._done = 0
        # Members of this process, as (finished, converged): in earlier searches, and in the present one.
        self._earlier = np.zeros(2)
        self._current = np.zeros(2)
        self._counted = 0.0  # how many of its finished members `_stored` includes

    @property
    def is_logging(self) -> bool:
        return self._log.is_on

    def resume(self, done: int, processes: int) -> None:
        """Start from the members of an earlier run. This process's pace stands for that of all `processes`."""
        self._resumed = self._done = self._stored = done
        self._processes = processes

    def stored(self, count: int) -> None:
        """Correct the count to the members whose results exist."""
        self._stored = count
        self._counted = self._finished()
        self._advance()

    def __enter__(self) -> Self:
        self._bar = _progress_bar(self.name, self.total, self._done) if self._wants_bar else None
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar = self._search = None
        self._close()

    def _close(self) -> None:
        self._log.close()
        for log, _ in self._scenarios.values():
            log.close()

    def _log_step(self, metrics: Mapping[str, float]) -> None:
        self._log.scalars(metrics, self._step)
        self._step += 1

    def _finished(self) -> float:
        return self._earlier[0] + self._current[0]

    def _advance(self) -> None:
        unstored = int(self._finished() - self._counted) * self._processes
        self._done = min(max(self._done, self._stored + unstored), self.total)
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done)

    def observe(self, search: Search, components: Callable[[], Mapping[str, Tensor]] = dict) -> None:
        if not self._log.is_on and self._bar is None:
            return
        if search is not self._search:
            self._search = search
            self._earlier = self._earlier + self._current
        status = to_numpy(search.status)
        self._current = np.array([(status != Status.RUNNING).sum(), (status == Status.CONVERGED).sum()])
        self._advance()
        if not self._log.is_on:
            return
        metrics = self._spread("objective", search.value) | self._spread("gradient_norm", search.max_gradient())
        if self.total > 1:  # of a single fit these would be one dot
            metrics |= self._pace()
        is_last = self._current[0] == len(status)
        is_early = self.total == 1 and self._step < _FIRST_STEPS
        if is_early or is_last or self._step % _DETAILS_EVERY == 0:
            metrics |= {f"components/{name}": np.median(to_numpy(score)) for name, score in components().items()}
            if self._tracker is not None:
                metrics |= self._tracker.at(search.point)
        self._log_step(metrics)

    def _spread(self, name: str, tensor: Tensor) -> dict[str, float]:
        values = to_numpy(tensor)
        values = values[np.isfinite(values)]
        if not len(values):
            return {}
        if self.total == 1:
            return {name: values[0]}
        return {f"{name}/{key}": np.quantile(values, share) for key, share in _QUANTILES.items()}

    def _pace(self) -> dict[str, float]:
        finished, converged = self._earlier + self._current
        metrics = {"share_finished": self._done / self.total, "fits_per_second": self._rate(self._done)}
        if finished:
            metrics["share_converged"] = converged / finished
        return metrics

    def report(self, metrics: Mapping[str, float], done: int) -> None:
        """For work other than one search: what to log, and how many members' worth of its chunk is done."""
        self._current = np.array([self._counted + done, 0])
        self._advance()
        self._log_step({**metrics, "share_finished": self._done / self.total})

    def _rate(self, done: int) -> float:
        return (done - self._resumed) / max(time.time() - self._started, 1e-9)

    def expect(self, scenario: str, members: int) -> None:
        """A scenario whose scores will be logged. One with a name gets a run of its own, so that all share a chart."""
        log = self._log.within(scenario) if scenario else self._log
        self._scenarios[scenario] = (log, RunningScores(members))

    def scored(self, scenario: str) -> int:
        """How many of its members `score` has been given."""
        return self._scenarios[scenario][1].count

    def score(self, scenario: str, arrays: Mapping[str, np.ndarray], logged_until: int = 0) -> None:
        """Log the running means through its next chunk, against the number of refits."""
        log, scores = self._scenarios[scenario]
        for done, means in scores.added(arrays):
            if done > logged_until:
                log.scalars(means, done)

    def finish(
        self, result: Any, members: pd.DataFrame, parameters: Callable[[], pd.DataFrame], settings: Mapping[str, Any]
    ) -> None:
        """Log the outcome: hparams with the final figures, a histogram of each parameter, and the result's figure."""
        if not self._log.is_on:
            return
        good = members[members["converged"]]
        outcome = {"members": self.total, "converged": len(good)}
        medians = good[["nll", "aic"]].median().dropna()
        self._log.hparams({**outcome, **medians.to_dict(), **settings})

        def histograms(logger: Any) -> None:
            for name, values in parameters().groupby("parameter", sort=False)["estimate"]:
                finite = values[np.isfinite(values)].to_numpy()
                if len(finite):
                    logger.experiment.add_histogram(f"parameters/{name}", finite, self._step, bins=30)

        if self.total > 1:
            self._log.write(histograms)
        self.draw(result)

    def draw(self, result: Any) -> None:
        """Log the result's figure, and end the run."""

        def figures(logger: Any) -> None:
            figure_of = families.imported(families.FIGURE_OF)
            logger.experiment.add_figure(f"result/{self.name}", figure_of(result), self._step)

        self._log.write(figures)
        self._close()


def _progress_bar(name: str, total: int, done: int) -> Any:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return None
    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn(), "left")
    bar = progress.Progress(name, *columns, console=console, transient=True, speed_estimate_period=120)
    bar.add_task(name, total=total, completed=done)
    bar.start()
    return bar
