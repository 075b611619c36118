"""Opening a saved fit."""

from __future__ import annotations

from pathlib import Path

import torch

from torchstock.files import PathLike
from torchstock.fitting import saving
from torchstock.fitting.devices import resolve_device
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit


def load(path: PathLike, *, device: str | torch.device = "cpu", model: Model | None = None) -> Fit:
    """Read a saved fit, or the fit.npz of an output folder, onto any device.

    Args:
        model: for a fit of your own model class, an instance built like the fitted one.
    """
    file = Path(path) / "fit.npz" if Path(path).is_dir() else path
    saved = saving.load(file, resolve_device(device), model)
    return Fit(saved.batches, Settings(**saved.settings), saved.optima)
