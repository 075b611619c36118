"""Fits on disk: a NumPy .npz archive of plain arrays, one of which holds a JSON manifest. Nothing is pickled."""

from __future__ import annotations

import json
import math
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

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


def save(path: PathLike, batches: Sequence[Batch], settings: dict[str, Any]) -> None:
    arrays: dict[str, np.ndarray] = {}
    described = []
    for number, batch in enumerate(batches):
        model = batch.model
        described.append(_described(model))
        arrays |= {f"{number}/model/{name}": to_numpy(tensor) for name, tensor in model.member_tensors()}
        arrays |= {f"{number}/estimates/{name}": to_numpy(tensor) for name, tensor in batch.estimates.by_key().items()}
    manifest = {"format": FORMAT, "version": VERSION, "settings": settings, "batches": described}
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


def load(path: PathLike, device: torch.device, template: Model | None) -> tuple[list[Batch], dict[str, Any]]:
    """The batches and the fit's settings. `template` stands in for a model that is not one of torchstock's."""
    try:
        arrays = _read_arrays(Path(path))
        manifest = json.loads(arrays.pop("manifest").tobytes())
        if manifest["format"] != FORMAT:
            raise ValueError(manifest["format"])
        if manifest["version"] > VERSION:
            problem = f"has format version {manifest['version']}, but this torchstock reads up to {VERSION}; upgrade"
            raise InputError(problem)
        batches = [_batch(each, f"{number}/", arrays, template) for number, each in enumerate(manifest["batches"])]
        settings = dict(manifest["settings"])
    except InputError as error:
        raise InputError(str(error), path) from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path", path) from None
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, RuntimeError):
        raise InputError("is not a saved torchstock fit, or is damaged; fit and save again", path) from None
    return [batch.to(device) for batch in batches], settings


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        if sum(item.file_size for item in archive.infolist()) > MAX_BYTES:
            raise InputError(f"unpacks to over the limit of {MAX_BYTES // 2**30} GB; save the members in slices")
        for item in archive.infolist():
            with archive.open(item) as file:
                np.lib.format.read_magic(file)
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                if math.prod(shape) * dtype.itemsize > item.file_size:
                    raise ValueError(item.filename)
                file.seek(0)
                arrays[item.filename.removesuffix(".npy")] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def _batch(described: dict[str, Any], prefix: str, arrays: dict[str, np.ndarray], template: Model | None) -> Batch:
    tensors, estimates = (
        {name.removeprefix(start): torch.from_numpy(array) for name, array in arrays.items() if name.startswith(start)}
        for start in (f"{prefix}model/", f"{prefix}estimates/")
    )
    family, labels = described["family"], described["labels"]
    if built_in := families.find(family):
        built_in.model_class()  # importing it registers it
    if family in REGISTRY:
        template = REGISTRY[family].restore(described["structure"], tensors)
    elif template is None or template.family != family:
        raise InputError(f"holds a fit of {family}, which is not built in; pass one like it as load(path, model=...)")
    for name, tensor in template.member_tensors():
        if tensors[name].shape[1:] != tensor.shape[1:] or len(tensors[name]) not in (1, len(labels)):
            raise InputError(f"has {name} in another shape than the model; give the model that was fitted")
    if "status" not in estimates or any(len(tensor) != len(labels) for tensor in estimates.values()):
        raise ValueError("estimates")
    model = template.replace(tensors)
    model.labels = labels
    model._member_notes = _saved_notes(described)
    return Batch(model, Estimates.from_keys(estimates))
