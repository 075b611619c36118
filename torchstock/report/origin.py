"""What a report must record to be made again: versions, settings, and the checksums of its input."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from torchstock.data.settings import toml_text
from torchstock.errors import InputError
from torchstock.files import PathLike
from torchstock.fitting.model import Model
from torchstock.report.marks import MARKS_OF_RESULTS
from torchstock.report.section import Section

_MOST_FILES = 2000
_RESULT_SUFFIXES = (".png", ".html", ".npz")
_PACKAGES = ("torchstock", "torch", "numpy", "pandas")


def versions() -> str:
    return ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)


def checksum(path: Path) -> str:
    try:
        with path.open("rb") as content:
            return hashlib.file_digest(content, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path", path) from None


def _input_files(folder: Path) -> Iterator[Path]:
    """All but hidden files and results."""
    files = sorted(each for each in folder.rglob("*") if each.is_file())
    result_folders = {file.parent for file in files if file.name in MARKS_OF_RESULTS} - {folder}
    for file in files[:_MOST_FILES]:
        is_hidden = any(part.startswith(".") for part in file.relative_to(folder).parts)
        is_result = file.suffix in _RESULT_SUFFIXES or not result_folders.isdisjoint(file.parents)
        if not is_hidden and not is_result:
            yield file


def checksums(inputs: Sequence[PathLike]) -> list[tuple[str, str]]:
    """The name and SHA-256 of each file, and of the input files in each folder."""
    found = []
    for given in map(Path, inputs):
        if given.is_dir():
            found += [(file.relative_to(given).as_posix(), checksum(file)) for file in _input_files(given)]
        else:
            found.append((given.name, checksum(given)))
    return found


def _constraints(model: Model) -> dict[str, dict[str, Any]]:
    """The fixed and tied parameters and the priors."""
    theta = model.theta
    found = {}
    for place, name in enumerate(theta.names):
        own: dict[str, Any] = {}
        if theta.fixed[0, place]:
            own["fix"] = theta.values[0, place].item()
        if theta.leader[0, place] != place:
            own["tie"] = theta.names[theta.leader[0, place]]
        if theta.prior_sd[0, place].isfinite():
            own["prior"] = [theta.prior_mean[0, place].item(), theta.prior_sd[0, place].item()]
        if own:
            found[name] = own
    return {"parameters": found} if found else {}


def settings(model: Model) -> dict[str, Any]:
    """With the defaults filled in, as nested tables."""
    structure = model.structure()
    config = structure.get("config")
    if config is None:  # a model of mixed stocks has one for each area
        config = {name: structure[name] for name in ("shares", "split_sd") if name in structure}
        if "areas" in structure:
            config["areas"] = {name: area["config"] for name, area in structure["areas"].items()}
    return _without_none(config | _constraints(model))


def _without_none(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    return {name: _without_none(value) for name, value in item.items() if value is not None}


def how_to_reproduce(model: Model, command: str, digests: Sequence[tuple[str, str]]) -> Section:
    section = Section("origin", "How to reproduce it")
    section.say(f"Made with {versions()}. Simulations use the seed 1.")
    if command:
        section.say(command, "code")
    configuration = toml_text(settings(model)).strip()
    if configuration:
        section.say("The settings, with the defaults filled in:")
        section.say(configuration, "code")
    if digests:
        section.say("The SHA-256 of each input:")
        section.say("\n".join(f"{digest}  {name}" for name, digest in digests), "code")
    return section
