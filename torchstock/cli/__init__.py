"""The `torchstock` command. It parses, calls and prints; torch is imported only once a command runs."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchstock.cli.app import app
from torchstock.errors import InputError, TorchstockWarning


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 when done, 1 if a single fit did not converge, 2 on bad input and 130 when interrupted."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", TorchstockWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="torchstock")
        except (InputError, ChildProcessError) as error:
            print(f"error: {error}", file=sys.stderr)
            raise SystemExit(2 if isinstance(error, InputError) else 3) from None
        except (MemoryError, RuntimeError) as error:
            # torch has no class of its own for this on a CPU.
            if isinstance(error, RuntimeError) and not re.search("can't allocate memory|out of memory", str(error)):
                raise
            print("error: the memory ran out; lower --memory-gb or --devices, or fit less at once", file=sys.stderr)
            raise SystemExit(3) from None
