"""From a fit to advice."""

from torchstock.advice.composition import catch_composition
from torchstock.advice.management import manage
from torchstock.advice.projection import equilibrium, project

__all__ = ["catch_composition", "equilibrium", "manage", "project"]
