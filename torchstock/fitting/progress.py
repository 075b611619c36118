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

_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
_COMPONENTS_EVERY = 5  # steps; each time costs an evaluation


class Watcher:
    """Follows `total` members through any number of searches. With neither a log nor a bar it costs nothing.

    It opens nothing until it is entered, so it can be handed to another process.
    """

    def __init__(self, name: str, total: int, logdir: PathLike | None, progress: bool) -> None:
        self.name, self.total, self._wants_bar = name, total, progress
        self._log = Log(logdir, name)
        self._bar: Any = None
        self._started, self._step = time.time(), 0
        self._resumed = self._done = self._stored = 0
        self._processes = 1
        self._search: Search | None = None
        self._earlier, self._current = np.zeros(2), np.zeros(2)  # members finished and converged
        self._counted = 0.0

    def resume(self, done: int, processes: int) -> None:
        """Start from the members of an earlier run. This process's pace stands for that of all `processes`."""
        self._resumed = self._done = self._stored = done
        self._processes = processes

    def stored(self, count: int) -> None:
        """Correct the count to the members whose results exist."""
        self._stored, self._counted = count, self._earlier[0] + self._current[0]
        self._advance()

    def __enter__(self) -> Self:
        self._bar = _progress_bar(self.name, self.total, self._done) if self._wants_bar else None
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar = self._search = None
        self._log.close()

    def _log_step(self, metrics: Mapping[str, float]) -> None:
        numbers = {name: float(value) for name, value in metrics.items()}
        self._log.write(lambda logger: logger.log_metrics(numbers, self._step))
        self._step += 1

    def _advance(self) -> None:
        unstored = int(self._earlier[0] + self._current[0] - self._counted) * self._processes
        self._done = min(max(self._done, self._stored + unstored), self.total)
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done)

    def observe(self, search: Search, components: Callable[[], Mapping[str, Tensor]] = dict) -> None:
        if not self._log.is_on and self._bar is None:
            return
        if search is not self._search:
            self._search, self._earlier = search, self._earlier + self._current
        status = to_numpy(search.status)
        self._current = np.array([(status != Status.RUNNING).sum(), (status == Status.CONVERGED).sum()])
        self._advance()
        if not self._log.is_on:
            return
        finished, converged = self._earlier + self._current
        metrics = {"share_finished": self._done / self.total, "fits_per_second": self._rate(self._done)}
        if finished:
            metrics["share_converged"] = converged / finished
        for name, tensor in (("objective", search.value), ("gradient_norm", search.max_gradient())):
            values = to_numpy(tensor)
            if len(values := values[np.isfinite(values)]) and self.total == 1:
                metrics[name] = values[0]
            elif len(values):
                metrics |= {f"{name}/{key}": np.quantile(values, share) for key, share in _QUANTILES.items()}
        if self._step % _COMPONENTS_EVERY == 0 or self._current[0] == len(status):
            metrics |= {f"components/{name}": np.median(to_numpy(score)) for name, score in components().items()}
        self._log_step(metrics)

    def report(self, metrics: Mapping[str, float], done: int) -> None:
        """For work other than one search: what to log, and how many members' worth of its chunk is done."""
        self._current = np.array([self._counted + done, 0])
        self._advance()
        self._log_step({**metrics, "share_finished": self._done / self.total})

    def _rate(self, done: int) -> float:
        return (done - self._resumed) / max(time.time() - self._started, 1e-9)

    def finish(
        self, result: Any, members: pd.DataFrame, parameters: Callable[[], pd.DataFrame], settings: Mapping[str, Any]
    ) -> None:
        """Log the outcome: hparams beside final metrics, a histogram of each parameter, and the result's figure."""
        if not self._log.is_on:
            return
        good = members[members["converged"]]
        metrics = {"final/share_converged": len(good) / len(members), "final/fits_per_second": self._rate(self.total)}
        if len(good):
            metrics |= {f"final/{name}": float(good[name].median()) for name in ("nll", "aic")}

        def outcome(logger: Any) -> None:
            logger.log_hyperparams({"members": self.total, **settings}, metrics)
            for name, values in parameters().groupby("parameter", sort=False)["estimate"]:
                if len(finite := values[np.isfinite(values)].to_numpy()):
                    logger.experiment.add_histogram(f"parameters/{name}", finite, self._step, bins=30)

        self._log.write(outcome)
        self.draw(result)

    def draw(self, result: Any) -> None:
        """Log the result's figure, and end the run."""

        def figures(logger: Any) -> None:
            figure_of = families.imported(families.FIGURE_OF)
            logger.experiment.add_figure(self.name, figure_of(result), self._step)

        self._log.write(figures)
        self._log.close()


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
