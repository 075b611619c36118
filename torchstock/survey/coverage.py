"""What each kind of 95% limits held in simulated surveys, by experiments/survey_coverage.py, in words for a result."""

from __future__ import annotations


def of_rates(bootstrap: str, rescale: bool) -> str:
    """`bootstrap` is empty for the analytic limits."""
    if not bootstrap:
        return "The sds and limits are analytic."
    percent = 92 if bootstrap == "datras" else 90 if rescale else 80
    held = f"such 95% limits held the truth about {percent}% of the time"
    return f"In simulated surveys with two hauls to a rectangle, {held}."


def of_index(family: str, is_bootstrap: bool, has_key: bool) -> str:
    return "" if is_bootstrap else "The limits come from the coefficients alone."
