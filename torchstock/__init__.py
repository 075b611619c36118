"""Statistical fish stock assessment in PyTorch, thousands of fits at once."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchstock.families import FAMILIES as _FAMILIES

if TYPE_CHECKING:  # for editors only
    from torchstock.data.catches import Catches, read_abundances, read_catches, read_catches_by_stock
    from torchstock.data.datras.reading import read_datras
    from torchstock.data.datras.survey import Survey
    from torchstock.data.folder import read_fleets, read_stock
    from torchstock.data.layouts.writing import write_stock
    from torchstock.data.mixed import MixedStocks, read_mixed_stocks
    from torchstock.data.sam.config import FleetConfig, SAMConfig
    from torchstock.data.stock import Fleet, Stock
    from torchstock.errors import InputError, TorchstockWarning
    from torchstock.fitting.fit import fit
    from torchstock.fitting.loading import load
    from torchstock.fitting.model import Model, Observed
    from torchstock.fitting.result import Fit
    from torchstock.gadget.files.reading import read_gadget
    from torchstock.gadget.model.gadget import Gadget
    from torchstock.models.biomass.kalman import KalmanSchaefer
    from torchstock.models.biomass.prawn import Prawn
    from torchstock.models.biomass.production import Production
    from torchstock.models.biomass.spict import SPiCT
    from torchstock.models.biomass.theta_logistic import ThetaLogistic
    from torchstock.models.cohort.adapt import ADAPT
    from torchstock.models.cohort.aspm import AgeProduction
    from torchstock.models.cohort.sde import CohortSDE
    from torchstock.models.cohort.separable import Separable
    from torchstock.models.cohort.vpa import VPA, EffortVPA
    from torchstock.models.cohort.xsa import XSA
    from torchstock.models.mixed.model import MixedStock
    from torchstock.models.sam.model import SAM
    from torchstock.report.export.writing import export
    from torchstock.report.page import write_report
    from torchstock.report.plots import plot

__version__ = "0.1.0"

# Names are imported when first used, so that `torchstock --help` does not wait for torch.
_HOMES = {
    "data.catches": ("Catches", "read_abundances", "read_catches", "read_catches_by_stock"),
    "data.datras.reading": ("read_datras",),
    "data.datras.survey": ("Survey",),
    "data.folder": ("read_fleets", "read_stock"),
    "data.layouts.writing": ("write_stock",),
    "data.mixed": ("MixedStocks", "read_mixed_stocks"),
    "data.sam.config": ("FleetConfig", "SAMConfig"),
    "data.stock": ("Fleet", "Stock"),
    "errors": ("InputError", "TorchstockWarning"),
    "fitting.fit": ("fit",),
    "fitting.loading": ("load",),
    "fitting.model": ("Model", "Observed"),
    "fitting.result": ("Fit",),
    "gadget.files.reading": ("read_gadget",),
    "report.export.writing": ("export",),
    "report.page": ("write_report",),
    "report.plots": ("plot",),
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}
_MODULE_OF |= {family.class_name: family.home.partition(":")[0] for family in _FAMILIES if family.is_exported}
_PACKAGES = ("advice", "engine", "gadget", "regression", "samples", "studies", "survey")

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
