"""A TensorBoard run that gives up, with one warning, when it cannot be written. The fit matters more than its log."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from torchstock.errors import InputError, warn
from torchstock.files import PathLike, is_disk_full, prepare_folder


@cache
def _quieten_writer_threads() -> None:
    """TensorBoard's thread prints a traceback of a failed write, and raises the same error in ours at the next one."""
    usual = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        is_writer = type(failure.thread).__module__.startswith("tensorboard.")
        if not (is_writer and isinstance(failure.exc_value, OSError)):
            usual(failure)

    threading.excepthook = hook


class Log:
    """It opens no file until it is first written to, so it can be handed to another process."""

    def __init__(self, logdir: PathLike | None, name: str) -> None:
        self._logdir = logdir
        self._logger: Any = None
        if logdir is None:
            return
        # Lightning takes seconds to import, so only a tracked fit pays for it.
        from lightning.fabric.loggers import TensorBoardLogger

        try:
            logger = TensorBoardLogger(prepare_folder(logdir), name=name, default_hp_metric=False)
            prepare_folder(Path(logger.log_dir))
        except InputError as error:
            # A wrong path is the user's to mend, before any work is done.
            if not (isinstance(error.__context__, OSError) and is_disk_full(error.__context__)):
                raise
            self._give_up(error.__context__)
        else:
            self._logger = logger

    @property
    def is_on(self) -> bool:
        return self._logger is not None

    def write(self, entry: Callable[[Any], object]) -> None:
        """`entry` is given Lightning's logger."""
        if self._logger is None:
            return
        _quieten_writer_threads()
        try:
            entry(self._logger)
        except (OSError, ValueError) as error:
            # Lightning reports whatever goes wrong with a scalar as a ValueError.
            cause = error if isinstance(error, OSError) else error.__cause__
            if not isinstance(cause, OSError):
                raise
            self._give_up(cause)

    def close(self) -> None:
        """A later entry opens another file of the same run."""
        self.write(lambda logger: logger.finalize("finished"))

    def _give_up(self, error: OSError) -> None:
        if self._logger is not None:
            with suppress(OSError):
                self._logger.finalize("failed")
        self._logger = None
        warn(f"the log in {self._logdir} cannot be written ({error.strerror or error}); the work goes on without it")
