"""From a fit to advice."""

from torchstock.advice.composition import catch_composition
from torchstock.advice.forecasting import forecast
from torchstock.advice.looping import closed_loop
from torchstock.advice.management import manage
from torchstock.advice.projection import equilibrium, project
from torchstock.advice.reference import reference_points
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
    "project",
    "reference_points",
]
