"""A report together with its input files and the command that makes it again, in one zip file."""

from __future__ import annotations

import os
import re
import shlex
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path, PurePosixPath
from typing import Any

from torchstock.data.manifest import Manifest
from torchstock.errors import InputError
from torchstock.files import replacing
from torchstock.report import origin
from torchstock.workflow.options import ModelOptions

_INPUTS = PurePosixPath("inputs")
_PLAIN_WORD = re.compile(r"[\w./:=+,-]+")
_SAFE_IN_DOUBLE_QUOTES = re.compile(r'[^"$`\\!%]*')
_README = """\
report.html was made from the files in inputs/, with {versions}.
To make it again, unpack this file, open a terminal in its folder, and run:

{command}

SHA256SUMS has the checksum of each input.
"""


def _quoted(word: str) -> str:
    """Double quotes mean the same to Windows's shells and to the others, and single quotes do not."""
    if _PLAIN_WORD.fullmatch(word):
        return word
    return f'"{word}"' if _SAFE_IN_DOUBLE_QUOTES.fullmatch(word) else shlex.quote(word)


def report_command(path: Path, options: ModelOptions, others: Mapping[str, object]) -> str:
    """`others` are the command's further options by name; one that is None or False is left out."""
    words = ["torchstock", "report", path.as_posix()]
    for name, value in {**vars(options), **others}.items():
        option = f"--{name.replace('_', '-')}"
        if value is True:
            words.append(option)
        elif value is not None and value is not False:
            for each in value if isinstance(value, list) else [value]:
                words += [option, each.as_posix() if isinstance(each, Path) else str(each)]
    return " ".join(map(_quoted, words))


def option_files(options: ModelOptions) -> list[Path]:
    """The files that the options name."""
    values = [each for value in vars(options).values() for each in (value if isinstance(value, list) else [value])]
    return [value for value in values if isinstance(value, Path) and value.is_file()]


def _whole(path: Path) -> Path:
    """Absolute, with links left as they are: a reader goes by a file's name and place, not by its target's."""
    return Path(os.path.normpath(path.absolute()))


def _places(path: Path, options: ModelOptions, used: Sequence[Path]) -> dict[Path, PurePosixPath]:
    """Where each input goes in the bundle. The files keep their places relative to each other."""
    named = [_whole(file) for file in option_files(options)]
    found = [_whole(file) for file in used if _whole(file) not in named]
    try:
        # The folder's own name is the stock's, so it is kept.
        root = Path(os.path.commonpath([_whole(path).parent, *(file.parent for file in found)]))
    except ValueError:
        raise InputError("has inputs on several drives; gather them in one folder to bundle them", path) from None
    places = {file: _INPUTS / file.relative_to(root).as_posix() for file in [_whole(path), *found]}
    for number, file in enumerate(named, 1):
        is_inside = file.is_relative_to(_whole(path))
        places[file] = _INPUTS / (file.relative_to(root).as_posix() if is_inside else f"option-{number}/{file.name}")
    return places


def _moved(options: ModelOptions, places: Mapping[Path, PurePosixPath]) -> ModelOptions:
    def moved(value: Any) -> Any:
        if isinstance(value, list):
            return [moved(each) for each in value]
        return Path(places.get(_whole(value), value)) if isinstance(value, Path) else value

    return replace(options, **{field.name: moved(getattr(options, field.name)) for field in fields(options)})


def write_bundle(
    target: Path, page: Path, path: Path, options: ModelOptions, manifest: Manifest, others: Mapping[str, object]
) -> None:
    """Of the files in the input's folder, only those that the `manifest` says were used go in."""
    places = _places(path, options, list(manifest.used))
    command = report_command(Path(places[_whole(path)]), _moved(options, places), {**others, "out": "remade"})
    files = {file: place for file, place in places.items() if file.is_file()}
    sums = "".join(f"{origin.checksum(file)}  {place}\n" for file, place in files.items())
    with (
        replacing(target) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as bundle,
    ):
        bundle.writestr("README.txt", _README.format(versions=origin.versions(), command=command))
        bundle.writestr("SHA256SUMS", sums)
        bundle.write(page, "report.html")
        for file, place in files.items():
            bundle.write(file, str(place))
