"""Regressions from formulas, batched over members. They know nothing of fish."""

from torchstock.regression.additive import Regression, gam
from torchstock.regression.mixed import Mixed, glmm

__all__ = ["Mixed", "Regression", "gam", "glmm"]
