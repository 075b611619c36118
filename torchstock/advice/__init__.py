"""From a fit to advice."""

from torchstock.advice._catch_composition import catch_composition
from torchstock.advice._closed_loop import closed_loop
from torchstock.advice._forecast import forecast
from torchstock.advice._manage import manage
from torchstock.advice._options import options
from torchstock.advice._project import equilibrium, project
from torchstock.advice._reference_points import reference_points
from torchstock.advice.rules import ConstantCatch, ConstantF, HockeyStick, Perception

__all__ = [
    "ConstantCatch",
    "ConstantF",
    "HockeyStick",
    "Perception",
    "catch_composition",
    "closed_loop",
    "equilibrium",
    "forecast",
    "manage",
    "options",
    "project",
    "reference_points",
]
