"""Samples of fish: age compositions, catch at age with its covariance, and stomach contents."""

from torchstock.models.cohort.composition import CompositionMortality
from torchstock.models.lengths.mixture import LengthMixture
from torchstock.models.lengths.slicing import SlicedCohorts, slice_cohorts
from torchstock.samples.catch import CatchAtAge, catch_at_age
from torchstock.samples.composition import Composition, Estimate, age_composition
from torchstock.stomachs.evacuation import Evacuation
from torchstock.stomachs.harmonics import feeding_pattern
from torchstock.stomachs.model import Feeding
from torchstock.stomachs.power import FeedingScenario, feeding_power
from torchstock.stomachs.table import Stomachs, read_stomachs

__all__ = [
    "CatchAtAge",
    "Composition",
    "CompositionMortality",
    "Estimate",
    "Evacuation",
    "Feeding",
    "FeedingScenario",
    "LengthMixture",
    "SlicedCohorts",
    "Stomachs",
    "age_composition",
    "catch_at_age",
    "feeding_pattern",
    "feeding_power",
    "read_stomachs",
    "slice_cohorts",
]
