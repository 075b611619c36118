"""Samples of fish: age compositions, catch at age with its covariance, and stomach contents."""

from torchstock.data.stomachs import Stomachs, read_stomachs
from torchstock.models.cohort.composition import CompositionMortality
from torchstock.models.feeding.evacuation import Evacuation
from torchstock.models.feeding.model import Feeding
from torchstock.models.lengths.mixture import LengthMixture
from torchstock.samples.catch import CatchAtAge, catch_at_age
from torchstock.samples.composition import Composition, Estimate, age_composition
from torchstock.samples.feeding import feeding_pattern
from torchstock.samples.power import FeedingScenario, feeding_power

__all__ = [
    "CatchAtAge",
    "Composition",
    "CompositionMortality",
    "Estimate",
    "Evacuation",
    "Feeding",
    "FeedingScenario",
    "LengthMixture",
    "Stomachs",
    "age_composition",
    "catch_at_age",
    "feeding_pattern",
    "feeding_power",
    "read_stomachs",
]
