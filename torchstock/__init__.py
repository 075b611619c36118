"""Statistical fish stock assessment in PyTorch, thousands of fits at once."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchstock.fitting import figures as _figures

if TYPE_CHECKING:
    from torchstock.data.folder import read_stock, write_stock
    from torchstock.data.stock import Fleet, Stock
    from torchstock.errors import InputError, TorchstockWarning
    from torchstock.fitting.fit import fit
    from torchstock.fitting.protocol import Model, Observed
    from torchstock.fitting.result import Fit
    from torchstock.models import load
    from torchstock.models.sam.config import FleetConfig, SAMConfig
    from torchstock.models.sam.model import SAM
    from torchstock.report.plots import plot

__version__ = "0.1.0"
__all__ = [
    "SAM",
    "Fit",
    "Fleet",
    "FleetConfig",
    "InputError",
    "Model",
    "Observed",
    "SAMConfig",
    "Stock",
    "TorchstockWarning",
    "fit",
    "load",
    "plot",
    "read_stock",
    "write_stock",
]

# Names are imported when first used, so that `torchstock --help` does not wait for torch.
_HOMES = {
    "data.folder": ("read_stock", "write_stock"),
    "data.stock": ("Fleet", "Stock"),
    "errors": ("InputError", "TorchstockWarning"),
    "fitting.fit": ("fit",),
    "fitting.protocol": ("Model", "Observed"),
    "fitting.result": ("Fit",),
    "models": ("load",),
    "models.sam.config": ("FleetConfig", "SAMConfig"),
    "models.sam.model": ("SAM",),
    "report.plots": ("plot",),
}


_figures.DRAWERS.append(lambda result: import_module(f"{__name__}.report.plots").figure_of(result))


def __getattr__(name: str) -> Any:
    if name in ("engine", "studies"):
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "engine", "studies"]
