"""Regressions from formulas, batched over members. They know nothing of fish."""

from torchstock.regression.additive import Regression, gam

__all__ = ["Regression", "gam"]
