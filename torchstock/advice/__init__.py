"""From a fit to advice."""

from torchstock.advice.management import manage
from torchstock.advice.projection import equilibrium, project

__all__ = ["equilibrium", "manage", "project"]
