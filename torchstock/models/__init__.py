"""The model families. Importing this package registers each of them for loading."""

from __future__ import annotations

from pathlib import Path

import torch

from torchstock.files import PathLike
from torchstock.fitting import saving
from torchstock.fitting.devices import resolve_device
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit, Settings
from torchstock.gadget.model import gadget as _gadget  # noqa: F401
from torchstock.models.biomass import kalman, prawn, production, spict, theta_logistic  # noqa: F401
from torchstock.models.cohort import adapt, composition, sde, separable, vpa, xsa  # noqa: F401
from torchstock.models.cohort import aspm as _production  # noqa: F401
from torchstock.models.lengths import mixture  # noqa: F401
from torchstock.models.mixed import model as _mixed  # noqa: F401
from torchstock.models.sam import model as _sam  # noqa: F401
from torchstock.stomachs import model as _feeding  # noqa: F401


def load(path: PathLike, *, device: str | torch.device = "cpu", model: Model | None = None) -> Fit:
    """Read a saved fit, or the fit.npz of an output folder, onto any device.

    Args:
        model: for a fit of your own model class, an instance built like the fitted one.
    """
    file = Path(path) / "fit.npz" if Path(path).is_dir() else path
    batches, settings = saving.load(file, resolve_device(device), model)
    return Fit(batches, Settings(**settings))
