"""What torchstock raises and warns."""

from __future__ import annotations

import os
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
