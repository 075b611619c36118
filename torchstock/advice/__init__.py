"""From a fit to advice."""

from torchstock.advice._catch_composition import catch_composition
from torchstock.advice._closed_loop import closed_loop
from torchstock.advice._eqsim import eqsim
from torchstock.advice._forecast import forecast
from torchstock.advice._manage import manage
from torchstock.advice._mse import mse, mse_search
from torchstock.advice._options import options
from torchstock.advice._project import equilibrium, project
from torchstock.advice._reference_points import reference_points
from torchstock.advice.rules import ConstantCatch, ConstantF, HockeyStick, IcesRule, Perception
from torchstock.advice.strategy.assessment import FullAssessment, Shortcut
from torchstock.advice.strategy.operating import Operating
from torchstock.advice.strategy.procedure import Banking, Procedure, Quota, QuotaLimit
from torchstock.advice.strategy.recruitment import StockRecruit
from torchstock.advice.strategy.short_term import ShortTermForecast

__all__ = [
    "Banking",
    "ConstantCatch",
    "ConstantF",
    "FullAssessment",
    "HockeyStick",
    "IcesRule",
    "Operating",
    "Perception",
    "Procedure",
    "Quota",
    "QuotaLimit",
    "ShortTermForecast",
    "Shortcut",
    "StockRecruit",
    "catch_composition",
    "closed_loop",
    "eqsim",
    "equilibrium",
    "forecast",
    "manage",
    "mse",
    "mse_search",
    "options",
    "project",
    "reference_points",
]
