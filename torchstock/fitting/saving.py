"""Fits on disk: a NumPy .npz archive of plain arrays, one of which holds a JSON manifest. Nothing is pickled."""

from __future__ import annotations

import json
import math
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock import families
from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.estimates import Estimates
from torchstock.errors import InputError
from torchstock.files import PathLike, replacing
from torchstock.fitting.batch import Batch
from torchstock.fitting.model import REGISTRY, Model, Notes

FORMAT = "torchstock-fit"
VERSION = 1
MAX_BYTES = 16 * 2**30


class Saved(NamedTuple):
    batches: list[Batch]
    settings: dict[str, Any]
    optima: pd.DataFrame


def save(path: PathLike, batches: Sequence[Batch], settings: dict[str, Any], optima: pd.DataFrame) -> None:
    arrays: dict[str, np.ndarray] = {}
    described = []
    for number, batch in enumerate(batches):
        model = batch.model
        described.append(_described(model))
        for name, tensor in model.member_tensors():
            arrays[f"{number}/model/{name}"] = to_numpy(tensor)
        for name, tensor in batch.estimates.by_key().items():
            arrays[f"{number}/estimates/{name}"] = to_numpy(tensor)
    manifest = {"format": FORMAT, "version": VERSION, "settings": settings, "batches": described}
    if len(optima):
        manifest["optima"] = optima.to_dict("list")
    arrays["manifest"] = np.frombuffer(json.dumps(manifest).encode(), dtype=np.uint8)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def _described(model: Model) -> dict[str, Any]:
    notes = model.member_notes()
    are_shared = len(set(notes)) == 1
    return {
        "family": model.family,
        "structure": model.structure(),
        "labels": model.labels,
        "notes": notes[:1] if are_shared else notes,
    }


def _saved_notes(described: dict[str, Any]) -> list[Notes]:
    """The first release saved none."""
    notes = [tuple(map(str, own)) for own in described.get("notes", [[]])]
    if len(notes) not in (1, len(described["labels"])):
        raise ValueError("notes")
    return notes


def load(path: PathLike, device: torch.device, template: Model | None) -> Saved:
    """`template` stands in for a model that is not one of torchstock's."""
    try:
        arrays = _read_arrays(Path(path))
        manifest = json.loads(arrays.pop("manifest").tobytes())
        _check_format(manifest)
        batches = [_batch(each, f"{number}/", arrays, template) for number, each in enumerate(manifest["batches"])]
        settings = dict(manifest["settings"])
        optima = pd.DataFrame(manifest.get("optima", {}))
    except InputError as error:
        raise InputError(str(error), path) from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path", path) from None
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, RuntimeError):
        raise InputError("is not a saved torchstock fit, or is damaged; fit and save again", path) from None
    return Saved([batch.to(device) for batch in batches], settings, optima)


def _check_format(manifest: dict[str, Any]) -> None:
    """Here and below, a ValueError marks a damaged file, for which `load` has one message."""
    if manifest["format"] != FORMAT:
        raise ValueError(manifest["format"])
    version = manifest["version"]
    if version > VERSION:
        raise InputError(f"has format version {version}, but this torchstock reads up to {VERSION}; upgrade")


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        items = archive.infolist()
        if sum(item.file_size for item in items) > MAX_BYTES:
            raise InputError(f"unpacks to over the limit of {MAX_BYTES // 2**30} GB; save the members in slices")
        return {item.filename.removesuffix(".npy"): _read_array(archive, item) for item in items}


def _read_array(archive: zipfile.ZipFile, item: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(item) as file:
        # NumPy allocates whatever the header claims, so compare that with the file's size first.
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if math.prod(shape) * dtype.itemsize > item.file_size:
            raise ValueError(item.filename)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _batch(described: dict[str, Any], prefix: str, arrays: dict[str, np.ndarray], template: Model | None) -> Batch:
    tensors = _tensors_under(f"{prefix}model/", arrays)
    estimates = _tensors_under(f"{prefix}estimates/", arrays)
    labels = described["labels"]
    template = _template_for(described, tensors, template)
    _check_shapes(template, tensors, len(labels))
    if "status" not in estimates or any(len(tensor) != len(labels) for tensor in estimates.values()):
        raise ValueError("estimates")

    model = template.replace(tensors)
    model.labels = labels
    model._member_notes = _saved_notes(described)
    return Batch(model, Estimates.from_keys(estimates))


def _tensors_under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, Tensor]:
    names = [name for name in arrays if name.startswith(prefix)]
    return {name.removeprefix(prefix): torch.from_numpy(arrays[name]) for name in names}


def _template_for(described: dict[str, Any], tensors: dict[str, Tensor], given: Model | None) -> Model:
    """A model of the saved structure: rebuilt if its family is known, and otherwise the one that the user gave."""
    family = described["family"]
    if built_in := families.find(family):
        built_in.model_class()  # importing it registers it
    if family in REGISTRY:
        return REGISTRY[family].restore(described["structure"], tensors)
    if given is None or given.family != family:
        raise InputError(f"holds a fit of {family}, which is not built in; pass one like it as load(path, model=...)")
    return given


def _check_shapes(template: Model, tensors: dict[str, Tensor], members: int) -> None:
    for name, expected in template.member_tensors():
        saved = tensors[name]
        # A tensor that all members share is saved once.
        if saved.shape[1:] != expected.shape[1:] or len(saved) not in (1, members):
            raise InputError(f"has {name} in another shape than the model; give the model that was fitted")
