"""A study's output folder: which study it holds, and the chunks that are finished."""

from __future__ import annotations

import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchstock.errors import InputError
from torchstock.files import PathLike, prepare_folder, read_text, replacing, write_json

VERSION = 1
MANIFEST = "study.json"


class Chunk(NamedTuple):
    """A scenario of a study, and the first and one past the last of some of its members."""

    scenario: int
    first: int
    end: int

    @property
    def members(self) -> range:
        return range(self.first, self.end)


def refuse_study_folder(folder: PathLike) -> None:
    if (Path(folder) / MANIFEST).exists():
        raise InputError("holds a study, which would be overwritten; choose another output folder", folder)


def _without_fingerprints(identity: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1 put a hash beside the name of each harvest rule. Now the stored results tell whether it changed."""
    if "rules" not in identity:
        return identity
    return identity | {"rules": [rule[0] if isinstance(rule, list) else rule for rule in identity["rules"]]}


class Store:
    """study.json says which study this is and how it was cut, and chunks/ has a file for each finished chunk."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)

    def identity(self) -> dict[str, Any]:
        """Of the study that is here, if there is one that can be read. `claim` explains any fault."""
        try:
            return dict(json.loads(read_text(self.folder / MANIFEST))["identity"])
        except (InputError, ValueError, LookupError, TypeError, RecursionError):
            return {}

    def claim(self, identity: dict[str, Any], anchor: list[float], chunks: list[Chunk]) -> list[Chunk]:
        """Start this study here or resume it, and give its chunks as they were last cut.

        `identity` must agree exactly. `anchor` holds estimates, which may differ in their last digits.
        """
        prepare_folder(self.folder)
        path = self.folder / MANIFEST
        identity = json.loads(json.dumps(identity))  # as it would be read back, with lists for tuples
        if not path.exists():
            self._refuse_other_results()
            write_json(path, {"version": VERSION, "identity": identity, "anchor": anchor, "chunks": chunks})
            return chunks
        try:
            held = json.loads(read_text(path))
            if held["version"] > VERSION:
                raise InputError(f"has format version {held['version']}; upgrade torchstock", path)
            earlier = _without_fingerprints(held["identity"])
            different = [key for key in {**identity, **earlier} if earlier.get(key) != identity.get(key)]
            if not different and not np.allclose(held["anchor"], anchor, rtol=1e-4, atol=1e-4):
                different = ["base fit"]
            cut = [Chunk(int(scenario), int(first), int(end)) for scenario, first, end in held["chunks"]]
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError("is damaged or is not torchstock's; choose another output folder", path) from None
        if different:
            problem = f"holds another study, which differs in its {different[0]}; choose another output folder"
            raise InputError(problem, self.folder)
        return cut

    def _refuse_other_results(self) -> None:
        for held in sorted(self.folder.iterdir()):
            is_result = held.suffix in (".csv", ".json", ".npz", ".png") and not held.name.startswith(".")
            if is_result or held.name == "chunks":
                raise InputError(f"already holds {held.name}; choose a new or empty output folder", self.folder)

    def recut(self, chunks: list[Chunk]) -> None:
        """Record that the claimed study now has these chunks."""
        path = self.folder / MANIFEST
        write_json(path, json.loads(read_text(path)) | {"chunks": chunks})

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / "chunks" / "{}-{:08d}-{:08d}.npz".format(*chunk)

    def exists(self, chunk: Chunk) -> bool:
        return self._path(chunk).exists()

    def is_whole(self, chunk: Chunk) -> bool:
        """A chunk that was damaged after it was written is simply done again."""
        try:
            with zipfile.ZipFile(self._path(chunk)) as archive:
                return archive.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def write(self, chunk: Chunk, arrays: dict[str, np.ndarray]) -> None:
        with replacing(self._path(chunk)) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def read(self, chunk: Chunk) -> dict[str, np.ndarray]:
        if not self.exists(chunk):
            raise InputError("is missing; every process must see the same output folder", self._path(chunk))
        with np.load(self._path(chunk), allow_pickle=False) as archive:
            return dict(archive)
