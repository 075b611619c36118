"""A TensorBoard run that gives up, with one warning, when it cannot be written. The fit matters more than its log."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

from torchstock.errors import InputError, warn
from torchstock.files import PathLike, is_disk_full, prepare_folder

_FLUSH_SECONDS = 2  # so that a run can be watched as it goes
_LONGEST_NAME = 100


@cache
def _quieten_writer_threads() -> None:
    """TensorBoard's thread prints a traceback of a failed write, and raises the same error in ours at the next one."""
    usual = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        is_writer = type(failure.thread).__module__.startswith("tensorboard.")
        if not (is_writer and isinstance(failure.exc_value, OSError)):
            usual(failure)

    threading.excepthook = hook


def folder_name(text: str) -> str:
    """A user's text as the name of one folder, on any system. Lightning would expand $ and %."""
    name = re.sub(r'[<>:"/\\|?*$%~\x00-\x1f]', "_", text.replace(" / ", ", "))[:_LONGEST_NAME].strip(". ")
    is_device = re.fullmatch(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?", name)  # on Windows
    return f"_{name}" if is_device or not name else name


def _new_folder(parent: Path, name: str) -> Path:
    """With a number after its name, if an earlier run has that."""
    for number in count(1):
        folder = parent / (name if number == 1 else f"{name} ({number})")
        if not folder.exists():
            break
    return prepare_folder(folder)


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= _flattened(value, f"{prefix}{key}/")
        else:
            flat[f"{prefix}{key}"] = value if isinstance(value, int | float) else str(value)
    return flat


class Log:
    """It opens no file until it is first written to, so it can be handed to another process.

    Args:
        names: of the folders within `logdir`, which TensorBoard shows as the run's name.
    """

    def __init__(self, logdir: PathLike | None, names: Sequence[str]) -> None:
        self._logdir = logdir
        self._logger: Any = None
        if logdir is None:
            return
        # Lightning takes seconds to import, so only a tracked fit pays for it.
        from lightning.fabric.loggers import TensorBoardLogger

        try:
            *parents, name = map(folder_name, names)
            folder = _new_folder(prepare_folder(logdir).joinpath(*parents), name)
        except InputError as error:
            # A wrong path is the user's to mend, before any work is done.
            if not (isinstance(error.__context__, OSError) and is_disk_full(error.__context__)):
                raise
            self._give_up(error.__context__)
        else:
            self._logger = TensorBoardLogger(folder.parent, "", folder.name, False, flush_secs=_FLUSH_SECONDS)

    def within(self, name: str) -> Log:
        """Another run, in this one's folder."""
        return Log(self._logger.log_dir if self.is_on else None, [name])

    def scalars(self, metrics: Mapping[str, float], step: int) -> None:
        numbers = {name: float(value) for name, value in metrics.items()}
        self.write(lambda logger: logger.log_metrics(numbers, step))

    def hparams(self, settings: Mapping[str, Any]) -> None:
        """With no list of the columns: TensorBoard would take one run's for all, and hide other models' settings."""

        def entry(logger: Any) -> None:
            from torch.utils.tensorboard.summary import hparams

            _, start, end = hparams(_flattened(settings), {})
            writer = logger.experiment._get_file_writer()  # which opens a new file after `close`
            writer.add_summary(start)
            writer.add_summary(end)

        self.write(entry)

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
