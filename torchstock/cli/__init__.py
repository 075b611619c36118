"""The `torchstock` command. It parses, calls and prints; torch is imported only once a command runs."""

from __future__ import annotations

import atexit
import codecs
import gc
import io
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any

from torchstock.cli.app import app
from torchstock.errors import InputError, TorchstockWarning, is_out_of_memory

_SPELL_OUT = "torchstock.spell-out"
_SYMBOLS = {"−": "-", "–": "-", "×": "x", "≥": ">=", "≤": "<=", "≈": "~", "±": "+-", "λ": "lambda", "…": "..."}


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _in_ascii(character: str) -> str:
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        letter = name.partition(" WITH ")[0].split()[-1]
        return letter.capitalize() if character.isupper() else letter.lower()
    unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (unaccented or character.encode("ascii", "backslashreplace")).decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(map(_in_ascii, lacking)), error.end


def _tolerate_any_code_page() -> None:
    """On Windows redirected output is in a code page such as cp1252, which has no Greek letters."""
    codecs.register_error(_SPELL_OUT, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELL_OUT)


def _collect_garbage_seldom() -> None:
    """The imports make a million lasting objects. Visiting them again and again takes a fifth of a short command."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> None:
    """The exit status is 0 when done, 1 if a single fit did not converge, 2 on bad input, 3 if a worker died or the
    memory ran out, and 130 when interrupted."""
    _tolerate_any_code_page()
    if arguments is None:
        _collect_garbage_seldom()
    with warnings.catch_warnings():
        warnings.simplefilter("default", TorchstockWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="torchstock")
        except (InputError, ChildProcessError) as error:
            print(f"error: {error}", file=sys.stderr)
            raise SystemExit(2 if isinstance(error, InputError) else 3) from None
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            print("error: the memory ran out; lower --memory-gb or --devices, or fit less at once", file=sys.stderr)
            raise SystemExit(3) from None
