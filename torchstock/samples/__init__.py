"""Samples of the catch: age compositions, and catch at age with its covariance."""

from torchstock.models.cohort.composition import CompositionMortality
from torchstock.models.lengths.mixture import LengthMixture
from torchstock.samples.catch import CatchAtAge, catch_at_age
from torchstock.samples.composition import Composition, Estimate, age_composition

__all__ = [
    "CatchAtAge",
    "Composition",
    "CompositionMortality",
    "Estimate",
    "LengthMixture",
    "age_composition",
    "catch_at_age",
]
