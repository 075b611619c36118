"""A progress bar and a TensorBoard log, fed by the optimiser."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from torchstock.engine.batched import to_numpy
from torchstock.engine.lbfgs import Search
from torchstock.engine.status import Status
from torchstock.files import PathLike, prepare_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_MAKER: list[Callable[[Any], Figure]] = []
"""Holds the function that draws a fit or study for the log, handed in by the package, which knows the plots."""

_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}


class Watcher:
    """Follows `total` members through any number of searches. With neither a log nor a bar it costs nothing."""

    def __init__(self, name: str, total: int, logdir: PathLike | None, progress: bool, done: int = 0) -> None:
        self.name, self.total = name, total
        self._logger = self._bar = None
        if logdir is not None:
            # Lightning takes seconds to import, so only a tracked fit pays for it.
            from lightning.fabric.loggers import TensorBoardLogger

            self._logger = TensorBoardLogger(prepare_folder(logdir), name=name, default_hp_metric=False)
        if progress:
            self._bar = _progress_bar(name, total, done)
        self._started, self._step, self._resumed = time.perf_counter(), 0, done
        self._search: Search | None = None
        self._earlier = np.zeros(2)  # finished and converged in earlier searches
        self._current = np.zeros(2)
        self._elsewhere = done

    def __enter__(self) -> Self:
        if self._bar is not None:
            self._bar.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
        if self._logger is not None:
            self._logger.finalize("failed" if kind else "success")

    def done_so_far(self, count: int) -> None:
        """Set the number of finished members, counting those of other processes and earlier runs."""
        self._elsewhere = count - int(self._earlier[0] + self._current[0])
        self._advance()

    def _advance(self) -> int:
        done = min(self._elsewhere + int(self._earlier[0] + self._current[0]), self.total)
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=done)
        return done

    def observe(self, search: Search) -> None:
        if self._logger is None and self._bar is None:
            return
        if search is not self._search:
            self._search, self._earlier = search, self._earlier + self._current
        status = to_numpy(search.status)
        self._current = np.array([(status != Status.RUNNING).sum(), (status == Status.CONVERGED).sum()])
        done = self._advance()
        if self._logger is None:
            return
        finished, converged = self._earlier + self._current
        metrics = {"share_finished": done / self.total, "fits_per_second": self._rate(done)}
        if finished:
            metrics["share_converged"] = converged / finished
        for name, tensor in (("objective", search.value), ("gradient_norm", search.steepness())):
            values = to_numpy(tensor)
            if len(values := values[np.isfinite(values)]) and self.total == 1:
                metrics[name] = values[0]
            elif len(values):
                metrics |= {f"{name}/{key}": np.quantile(values, share) for key, share in _QUANTILES.items()}
        self._logger.log_metrics({name: float(value) for name, value in metrics.items()}, self._step)
        self._step += 1

    def _rate(self, done: int) -> float:
        return (done - self._resumed) / (time.perf_counter() - self._started)

    def finish(
        self, result: Any, members: pd.DataFrame, parameters: Callable[[], pd.DataFrame], settings: Mapping[str, Any]
    ) -> None:
        """Log the outcome: hparams beside final metrics, a histogram of each parameter, and the result's figure."""
        if self._logger is None:
            return
        good = members[members["converged"]]
        metrics = {"final/share_converged": len(good) / len(members), "final/fits_per_second": self._rate(self.total)}
        if len(good):
            metrics |= {f"final/{name}": float(good[name].median()) for name in ("nll", "aic")}
        self._logger.log_hyperparams({"members": self.total, **settings}, metrics)
        writer = self._logger.experiment
        for name, values in parameters().groupby("parameter", sort=False)["estimate"]:
            if len(finite := values[np.isfinite(values)]):
                writer.add_histogram(f"parameters/{name}", finite.to_numpy(), self._step)
        for draw in FIGURE_MAKER:
            writer.add_figure(self.name, draw(result), self._step, close=False)


def _progress_bar(name: str, total: int, done: int) -> Any:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return None
    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn(), "left")
    bar = progress.Progress(name, *columns, console=console, transient=True, speed_estimate_period=120)
    bar.add_task(name, total=total, completed=done)
    return bar
