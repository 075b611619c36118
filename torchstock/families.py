"""The one table of model families, which the package's names, the command line, loading and the plots all read.

Classes and functions are named here and imported when first used, so that `torchstock --help` does not wait for torch.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Literal

Reader = Literal["sam", "stock", "mixed", "gadget", "catches", "abundances"]
"""How the command line gets a family's data: see `workflow.building`."""


@dataclass(frozen=True)
class ModelFamily:
    """One class of model.

    Attributes:
        name: as saved fits hold it. A new family needs no new format version.
        home: its class, as module:name within the package.
        reader: None for one that `--model` does not offer.
        variants: the names under which `--model` offers it, each with the arguments that it sets. By default its own.
        plots: a dictionary from the name of a view to the function that draws a single fit, beside the usual views.
        is_exported: whether the class is `torchstock.NAME`.
    """

    name: str
    home: str
    reader: Reader | None
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    plots: str | None = None
    is_exported: bool = True

    @property
    def class_name(self) -> str:
        return self.home.partition(":")[2]

    def model_class(self) -> Any:
        return imported(self.home)

    def views(self) -> dict[str, Any]:
        return {} if self.plots is None else imported(self.plots)


_BIOMASS_PLOTS = "report.biomass_plots:VIEWS"
_CURVES = {curve: {"curve": curve} for curve in ("schaefer", "fox", "pella-tomlinson")}

FAMILIES = (
    ModelFamily("sam", "models.sam.model:SAM", "sam"),
    ModelFamily("xsa", "models.cohort.xsa:XSA", "stock", {"xsa": {}, "seasonal-xsa": {"seasonal": True}}),
    ModelFamily("vpa", "models.cohort.vpa:VPA", "stock"),
    ModelFamily("effort-vpa", "models.cohort.vpa:EffortVPA", "stock"),
    ModelFamily("adapt", "models.cohort.adapt:ADAPT", "stock"),
    ModelFamily("separable", "models.cohort.separable:Separable", "stock"),
    ModelFamily("aspm", "models.cohort.aspm:AgeProduction", "stock"),
    ModelFamily("cohort-sde", "models.cohort.sde:CohortSDE", "stock"),
    ModelFamily("mixed", "models.mixed.model:MixedStock", "mixed"),
    ModelFamily("gadget", "gadget.model.gadget:Gadget", "gadget", plots="report.gadget_plots:VIEWS"),
    ModelFamily("spict", "models.biomass.spict:SPiCT", "catches", plots=_BIOMASS_PLOTS),
    ModelFamily("production", "models.biomass.production:Production", "catches", _CURVES, _BIOMASS_PLOTS),
    ModelFamily("prawn", "models.biomass.prawn:Prawn", "catches", plots=_BIOMASS_PLOTS),
    ModelFamily("kalman-schaefer", "models.biomass.kalman:KalmanSchaefer", "catches", plots=_BIOMASS_PLOTS),
    ModelFamily("theta-logistic", "models.biomass.theta_logistic:ThetaLogistic", "abundances", plots=_BIOMASS_PLOTS),
    ModelFamily("feeding", "stomachs.model:Feeding", None, plots="report.stomach_plots:VIEWS", is_exported=False),
    ModelFamily("composition-mortality", "models.cohort.composition:CompositionMortality", None, is_exported=False),
    ModelFamily("length-mixture", "models.lengths.mixture:LengthMixture", None, is_exported=False),
)

FIGURE_OF = "report.plots:figure_of"
"""Draws any result. The TensorBoard log lies under the plots, and gets it from here."""

CHOICES = {
    name: (family, arguments)
    for family in FAMILIES
    if family.reader is not None
    for name, arguments in (family.variants or {family.name: {}}).items()
}
"""What `--model` takes."""


def imported(home: str) -> Any:
    module, _, name = home.partition(":")
    return getattr(import_module(f"torchstock.{module}"), name)


def find(name: str) -> ModelFamily | None:
    return next((family for family in FAMILIES if family.name == name), None)


def family_of(model: object) -> ModelFamily | None:
    """That of a built-in model, or of the built-in class that a user's own is made from."""
    names = [getattr(kind, "family", "") for kind in type(model).__mro__]
    return next(filter(None, map(find, names)), None)


def choices_for(*readers: Reader) -> list[str]:
    return [name for name, (family, _) in CHOICES.items() if family.reader in readers]
