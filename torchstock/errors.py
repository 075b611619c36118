"""What torchstock raises and warns."""

from __future__ import annotations

import os
import re
import warnings


class InputError(ValueError):
    """A file, option or argument cannot be used. The message gives the place and the remedy."""

    def __init__(self, message: str, path: str | os.PathLike[str] | None = None, line: int | None = None) -> None:
        place = "" if path is None else f"{path}: " if line is None else f"{path}, line {line}: "
        super().__init__(place + message)


class TorchstockWarning(UserWarning):
    """The work was done, but something about the input or the result deserves a look."""


def warn(message: str) -> None:
    warnings.warn(message, TorchstockWarning, stacklevel=3)


# torch has no class of its own for this on a CPU, and words it differently on Linux, on Windows and on a GPU.
_NO_MEMORY = re.compile("can't allocate memory|not enough memory|out of memory|bad_alloc|bad allocation|ALLOC_FAILED")


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, RuntimeError):
        return _NO_MEMORY.search(str(error)) is not None
    return isinstance(error, MemoryError)
