"""The words that stand for the names of quantities and columns, on plots and in the report."""

from __future__ import annotations

import re

_QUANTITIES = {
    "ssb": "Spawning stock biomass",
    "fbar": "Mean fishing mortality (Fbar)",
    "f": "Fishing rate",
    "b_over_bmsy": "B / Bmsy",
    "f_over_fmsy": "F / Fmsy",
    "mean_b_over_bmsy": "B / Bmsy, mean of the year",
    "mean_f_over_fmsy": "F / Fmsy, mean of the year",
    "b_over_bmsy_last": "B / Bmsy at the last observation",
    "f_over_fmsy_last": "F / Fmsy at the last observation",
    "b0_over_k": "First biomass / K",
    "harvest_rate": "Catch over biomass",
    "eaten": "Eaten by predators",
    "tsb": "Total stock biomass",
}
_COLUMNS = {
    "n": "Number",
    "sd": "Standard deviation",
    "low": "Lower 95% limit",
    "high": "Upper 95% limit",
    "nll": "Objective",
    "n_parameters": "Parameters",
    "delta_aic": "AIC above the best",
    "bias_p": "Bias (p)",
    "normality_p": "Normality (p)",
    "ljung_box_p": "Autocorrelation (p)",
    "box_pierce_p": "Autocorrelation (p)",
    "rho": "Mohn's rho",
    "mae": "Mean absolute error",
    "naive_mae": "That of the last value",
    "full": "With all data",
    "member": "Run",
    "met": "Target reached",
    "is": "Value",
    "ssb_change": "SSB change (%)",
    "biomass_change": "Biomass change (%)",
    "advice_change": "Advice change (%)",
    "fbar_landings": "Fbar of landings",
    "fbar_discards": "Fbar of discards",
    "catch_low": "Lower 95% limit",
    "catch_high": "Upper 95% limit",
    "b_over_bmsy_end": "B / Bmsy at the end",
    "f_over_fmsy_end": "F / Fmsy at the end",
}
_SPELLINGS = {
    "ssb": "SSB",
    "tsb": "TSB",
    "tac": "TAC",
    "msy": "MSY",
    "aic": "AIC",
    "mase": "MASE",
    "spr": "SPR",
    "f": "F",
    "b": "B",
    "k": "K",
    "f0.1": "F0.1",
    **{name.lower(): name for name in ("Fbar", "Fmsy", "Bmsy", "Fmax", "Blim", "Bpa", "Flim", "Fpa", "Btrigger")},
}
_SYMBOLS = ("r", "n", "q", "m", "alpha", "beta")

RESIDUAL_TESTS = {
    "bias_p": "bias",
    "normality_p": "normality",
    "ljung_box_p": "autocorrelation",
    "box_pierce_p": "autocorrelation",
}
"""By the column that has its p."""


def _in_words(name: str) -> str:
    first, _, rest = name.partition(" ")
    # What follows a space may be the name of a user's stock or fleet, whose underscores are its own.
    words = [*first.split("_"), *rest.split()]
    text = " ".join(_SPELLINGS.get(word, word) for word in words)
    text = re.sub(r"f([0-9.]+)%spr", r"F\1%SPR", text)
    return text if first.partition("[")[0] in _SYMBOLS else text[:1].upper() + text[1:]


def title_of(quantity: str) -> str:
    """Of a series or another derived quantity."""
    return _QUANTITIES.get(quantity) or _in_words(quantity)


def heading_of(column: object) -> str:
    """Of a table's column."""
    name = str(column)
    if name in _COLUMNS:
        return _COLUMNS[name]
    return title_of(name) if "_over_" in name else _in_words(name)
