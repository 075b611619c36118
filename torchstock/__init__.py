"""Statistical fish stock assessment in PyTorch, thousands of fits at once."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchstock.fitting import figures as _figures

if TYPE_CHECKING:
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
    from torchstock.fitting.model import Model, Observed
    from torchstock.fitting.result import Fit
    from torchstock.gadget.files.reading import read_gadget
    from torchstock.gadget.model.gadget import Gadget
    from torchstock.models import load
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
__all__ = [
    "ADAPT",
    "SAM",
    "VPA",
    "XSA",
    "AgeProduction",
    "Catches",
    "CohortSDE",
    "EffortVPA",
    "Fit",
    "Fleet",
    "FleetConfig",
    "Gadget",
    "InputError",
    "KalmanSchaefer",
    "MixedStock",
    "MixedStocks",
    "Model",
    "Observed",
    "Prawn",
    "Production",
    "SAMConfig",
    "SPiCT",
    "Separable",
    "Stock",
    "Survey",
    "ThetaLogistic",
    "TorchstockWarning",
    "export",
    "fit",
    "load",
    "plot",
    "read_abundances",
    "read_catches",
    "read_catches_by_stock",
    "read_datras",
    "read_fleets",
    "read_gadget",
    "read_mixed_stocks",
    "read_stock",
    "write_report",
    "write_stock",
]

# Names are imported when first used, so that `torchstock --help` does not wait for torch.
_HOMES = {
    "report.export.writing": ("export",),
    "report.page": ("write_report",),
    "gadget.files.reading": ("read_gadget",),
    "gadget.model.gadget": ("Gadget",),
    "data.mixed": ("MixedStocks", "read_mixed_stocks"),
    "models.mixed.model": ("MixedStock",),
    "models.cohort.sde": ("CohortSDE",),
    "models.cohort.aspm": ("AgeProduction",),
    "models.cohort.separable": ("Separable",),
    "models.cohort.xsa": ("XSA",),
    "models.cohort.adapt": ("ADAPT",),
    "models.cohort.vpa": ("VPA", "EffortVPA"),
    "data.datras.survey": ("Survey",),
    "data.datras.reading": ("read_datras",),
    "models.biomass.theta_logistic": ("ThetaLogistic",),
    "models.biomass.spict": ("SPiCT",),
    "models.biomass.production": ("Production",),
    "models.biomass.prawn": ("Prawn",),
    "models.biomass.kalman": ("KalmanSchaefer",),
    "data.catches": ("Catches", "read_abundances", "read_catches", "read_catches_by_stock"),
    "data.folder": ("read_fleets", "read_stock"),
    "data.layouts.writing": ("write_stock",),
    "data.stock": ("Fleet", "Stock"),
    "errors": ("InputError", "TorchstockWarning"),
    "fitting.fit": ("fit",),
    "fitting.model": ("Model", "Observed"),
    "fitting.result": ("Fit",),
    "models": ("load",),
    "data.sam.config": ("FleetConfig", "SAMConfig"),
    "models.sam.model": ("SAM",),
    "report.plots": ("plot",),
}
_PACKAGES = ("advice", "engine", "gadget", "regression", "samples", "studies", "survey")

_figures.DRAWERS.append(lambda result: import_module(f"{__name__}.report.plots").figure_of(result))


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
