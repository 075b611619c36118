"""What each kind of 95% limits held in simulated surveys, by experiments/survey_coverage.py, in words for a result."""

from __future__ import annotations

from torchstock.survey._catches import Source
from torchstock.survey.keys import Key

# In percent, by family and whether there is a bootstrap: at age, by length, and of total numbers and of biomass.
_OF_INDICES = {
    ("delta-lognormal", False): {"age": 81, "length": 87, "numbers": 96, "kg": 67},
    ("delta-lognormal", True): {"age": 85, "numbers": 91, "kg": 69},
    ("delta-gamma", False): {"age": 93, "length": 93, "numbers": 93, "kg": 93},
    ("delta-gamma", True): {"age": 93, "numbers": 94, "kg": 94},
    ("tweedie", False): {"age": 92, "length": 91, "numbers": 92, "kg": 94},
    ("tweedie", True): {"age": 95, "numbers": 94, "kg": 94},
    ("stratified-mean", True): {"age": 88, "numbers": 87, "kg": 87},
}
_LOGNORMAL_EXCESS = {"age": 18, "length": 6, "numbers": 5, "kg": 23}  # in percent of the truth
_INDEX_NAMES = {
    "age": "at age",
    "length": "by length",
    "numbers": "of total numbers",
    "kg": "of biomass",
    "kg by class": "of biomass by length",
}


def of_rates(source: Source, bootstrap: str, rescale: bool) -> str:
    """`bootstrap` is empty for the analytic limits."""
    if not bootstrap:
        percent = 91 if isinstance(source, Key) and source.kind == "spatial" else 94
    elif bootstrap == "datras":
        percent = 92 if isinstance(source, Key) else 91
    else:
        percent = 90 if rescale else 80
    limits = "such 95% limits" if bootstrap else "analytic 95% limits"
    return f"In simulated surveys with two hauls to a rectangle, {limits} held the truth about {percent}% of the time."


def of_index(family: str, is_bootstrap: bool, kind: str, measure: str) -> str:
    """`kind` is age, length or quantity, and `measure` numbers or kg."""
    if (family, is_bootstrap) not in _OF_INDICES:
        return ""  # the stratified mean has no limits without a bootstrap
    by_class = kind if measure == "numbers" else "kg by class"
    case = measure if kind == "quantity" else by_class
    limits = f"such 95% limits of an index {_INDEX_NAMES[case]}"
    percent = _OF_INDICES[family, is_bootstrap].get(case)
    if percent is None:
        return f"How often {limits} hold the truth has not been measured."
    held = f"{limits} held the truth about {percent}% of the time"
    note = f"In simulated surveys, {held}."
    if family == "delta-lognormal":
        note += (
            f" Their catches were not lognormal, which made the index {_LOGNORMAL_EXCESS[case]}% too high;"
            " compare the AIC with delta-gamma's and tweedie's."
        )
    return note
