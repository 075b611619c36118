"""How often 95% limits held the truth in simulations, for the outputs to say.

Every row stands in the table of docs/studies.md too, with its method. Limits that held 92 to 97% have no row and get no
remark, except for a bootstrap's and a posterior's. Limits that were never measured say so.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from torchstock import families
from torchstock.fitting.model import Model


class Coverage(NamedTuple):
    """The `lowest` and the `highest` among the `quantities`, in percent."""

    limits: str
    model: str
    quantities: str
    lowest: int
    highest: int

    @property
    def percentages(self) -> str:
        return f"{self.lowest}%" if self.lowest == self.highest else f"{self.lowest} to {self.highest}%"


OWN_LIMITS = "fit"
MEASURED = tuple(
    Coverage(*row)
    for row in (
        ("fit", "spict", "last B/Bmsy, F/Fmsy and MSY", 80, 84),
        ("fit", "spict", "sds", 85, 94),
        ("fit", "spict", "last B/Bmsy of a stock without contrast", 48, 48),
        ("fit", "production (observation)", "sds", 90, 94),
        ("fit", "production (process)", "last B/Bmsy, F/Fmsy and MSY", 85, 93),
        ("fit", "production (process)", "sd", 87, 87),
        ("fit", "production (total)", "last B/Bmsy, F/Fmsy and MSY", 86, 88),
        ("fit", "production (total)", "sd", 7, 7),
        ("fit", "production (state-space)", "last B/Bmsy, F/Fmsy and MSY", 74, 88),
        ("fit", "production (state-space)", "sds", 64, 93),
        ("fit", "production (state-space, alpha)", "sd", 91, 91),
        ("fit", "prawn (observation)", "last biomass, F and replacement yield", 89, 94),
        ("fit", "prawn (observation)", "sd", 87, 87),
        ("fit", "kalman-schaefer", "last B/Bmsy, F/Fmsy and MSY", 86, 96),
        ("fit", "kalman-schaefer", "sds", 91, 98),
        ("fit", "adapt", "sd", 86, 86),
        ("fit", "separable", "last SSB, Fbar and recruits", 90, 91),
        ("fit", "separable", "sds", 21, 91),
        ("fit", "separable (selection_blocks)", "last SSB and Fbar", 89, 92),
        ("fit", "separable (selection_blocks)", "log selections", 88, 93),
        ("fit", "separable (drifting)", "last SSB and Fbar", 88, 92),
        ("fit", "separable (drifting)", "trend in catchability", 79, 79),
        ("fit", "aspm", "last SSB and Fbar", 88, 88),
        ("fit", "aspm", "last SSB and Fbar under the fitted history", 90, 93),
        ("fit", "aspm (estimate_cvs)", "last SSB and Fbar", 91, 92),
        ("fit", "cohort-sde", "last SSB, Fbar and recruits", 88, 92),
        ("fit", "cohort-sde", "sds", 59, 95),
        ("fit", "mixed", "last SSB, Fbar and recruits, and the sds", 92, 98),
        ("fit", "composition-mortality", "last F", 89, 89),
        ("fit", "composition-mortality", "sd", 35, 35),
        ("fit", "feeding", "daily ration", 81, 87),
        ("fit", "feeding", "feeding by hour", 89, 89),
        ("bootstrap", "sam", "last SSB, Fbar and recruits", 93, 97),
        ("bootstrap", "sam", "sds", 93, 96),
        ("bootstrap", "spict", "last B/Bmsy, F/Fmsy and MSY", 84, 89),
        ("bootstrap", "spict", "sds", 85, 94),
        ("bootstrap", "xsa", "last SSB, Fbar and recruits", 84, 89),
        ("bootstrap", "adapt", "last SSB, Fbar and recruits, and the sd", 94, 96),
        ("bootstrap", "effort-vpa", "last SSB, Fbar and recruits, and the sd", 95, 95),
        ("bootstrap", "production (observation)", "last B/Bmsy, F/Fmsy and MSY, and the sds", 95, 97),
        ("bootstrap", "production (process)", "last B/Bmsy, F/Fmsy and MSY, and the sd", 92, 96),
        ("bootstrap", "production (total)", "last B/Bmsy, F/Fmsy and MSY, and the sd", 96, 97),
        ("bootstrap", "production (state-space)", "last B/Bmsy, F/Fmsy and MSY", 79, 95),
        ("bootstrap", "production (state-space)", "sds", 56, 96),
        ("bootstrap", "prawn (observation)", "last biomass, F and replacement yield, and the sd", 93, 95),
        ("bootstrap", "kalman-schaefer", "last B/Bmsy, F/Fmsy and MSY, and the sds", 92, 98),
        ("bootstrap", "theta-logistic", "last abundance, MSY and variances", 90, 96),
        ("bootstrap", "cohort-sde", "last SSB, Fbar and recruits", 89, 93),
        ("bootstrap", "cohort-sde", "sds", 56, 96),
        ("bootstrap", "mixed", "last SSB, Fbar and recruits", 95, 98),
        ("bootstrap", "mixed", "shares and sds", 88, 99),
        ("residual bootstrap", "sam", "last SSB, Fbar and recruits, and the sds", 94, 95),
        ("residual bootstrap", "xsa", "last SSB, Fbar and recruits", 85, 90),
        ("percentile and bias-corrected", "sam", "last SSB, Fbar and recruits, and the sds", 88, 92),
        ("percentile and bias-corrected", "spict", "last B/Bmsy, F/Fmsy and MSY, and the sds", 73, 93),
        ("percentile and bias-corrected", "xsa", "last SSB, Fbar and recruits", 68, 84),
        ("mcmc", "sam", "last SSB, Fbar and recruits", 92, 96),
        ("mcmc", "sam", "sds", 88, 97),
        ("mcmc", "spict", "last B/Bmsy, F/Fmsy and MSY", 91, 99),
        ("mcmc", "spict", "sds", 91, 97),
        ("mcmc", "theta-logistic", "last abundance and MSY", 89, 94),
        ("mcmc", "theta-logistic", "variances", 92, 94),
        ("profile", "spict", "sds", 90, 98),
        ("profile", "production (process)", "parameters", 90, 92),
        ("profile", "production (total)", "r, K and q", 81, 83),
        ("profile", "production (total)", "sd", 8, 8),
        ("profile", "production (state-space)", "parameters", 64, 88),
        ("profile", "production (state-space, alpha)", "parameters", 91, 94),
        ("profile", "prawn (observation)", "parameters", 90, 92),
        ("profile", "adapt", "sd", 87, 87),
        ("profile", "separable", "sds", 22, 93),
        ("profile", "composition-mortality", "sd", 40, 40),
        ("ellipse", "separable", "last SSB and Fbar", 90, 90),
        ("ellipse", "cohort-sde", "last SSB and Fbar", 86, 86),
        ("ellipse", "mixed", "last SSB and Fbar", 98, 98),
        ("ellipse", "spict", "Bmsy and Fmsy", 75, 75),
        ("ellipse", "production (observation)", "Bmsy and Fmsy", 14, 14),
        ("ellipse", "production (process)", "Bmsy and Fmsy", 83, 83),
        ("ellipse", "production (total)", "Bmsy and Fmsy", 77, 77),
        ("ellipse", "production (state-space)", "Bmsy and Fmsy", 60, 60),
        ("ellipse", "production (state-space, alpha)", "Bmsy and Fmsy", 91, 91),
        ("ellipse", "prawn (observation)", "last biomass and replacement yield", 88, 88),
        ("Kobe region", "spict", "last B/Bmsy and F/Fmsy", 78, 78),
        ("Kobe region", "production (observation)", "last B/Bmsy and F/Fmsy", 78, 78),
        ("Kobe region", "production (process)", "last B/Bmsy and F/Fmsy", 84, 84),
        ("Kobe region", "production (total)", "last B/Bmsy and F/Fmsy", 83, 83),
        ("Kobe region", "production (state-space)", "last B/Bmsy and F/Fmsy", 71, 71),
        ("forecast", "sam", "catch and total biomass", 88, 94),
        ("forecast", "sam", "coming recruits of a random walk", 57, 57),
        ("forecast", "spict", "biomass and F", 83, 85),
        ("forecast", "production (state-space)", "biomass, F and catch", 66, 80),
        ("forecast", "production (process)", "biomass, F and catch", 89, 99),
        ("forecast", "production (total)", "biomass, F and catch", 76, 89),
        ("forecast", "effort-vpa", "SSB, Fbar and coming catches", 90, 95),
        ("forecast", "effort-vpa", "base year's catch, which is taken as exact,", 0, 0),
        ("forecast", "adapt", "base year's catch, which is taken as exact,", 42, 42),
        ("forecast", "separable", "SSB, Fbar and catch", 90, 95),
        ("forecast", "aspm", "SSB, Fbar and catch", 90, 98),
        ("forecast", "xsa", "SSB and Fbar", 0, 17),
        ("forecast", "xsa", "catch", 0, 68),
        ("forecast with a curve", "sam", "catch and recruits", 90, 94),
        ("manage", "spict", "B/Bmsy and F/Fmsy", 86, 88),
        ("reference points", "sam", "deterministic Fmsy, Bmsy and MSY", 86, 90),
        ("reference points", "sam", "simulated ones", 88, 97),
        ("reference points", "spict", "stochastic Fmsy, Bmsy and MSY", 80, 94),
        ("reference points", "spict", "simulated ones", 79, 93),
        (
            "reference points",
            "production (state-space, alpha)",
            "deterministic and simulated Fmsy, Bmsy and MSY",
            92,
            99,
        ),
        ("reference points", "production (process)", "deterministic and simulated Fmsy, Bmsy and MSY", 87, 96),
        ("reference points", "production (total)", "deterministic and simulated Fmsy, Bmsy and MSY", 78, 94),
        ("reference points", "production (state-space)", "deterministic and simulated Fmsy, Bmsy and MSY", 70, 77),
        ("points per recruit", "adapt", "points per recruit", 90, 94),
        ("points per recruit", "effort-vpa", "points per recruit, given the right selection,", 100, 100),
        ("points per recruit", "separable", "points per recruit", 87, 93),
        ("points per recruit", "aspm", "points per recruit, given the right selection,", 100, 100),
        ("points per recruit", "xsa", "points per recruit", 0, 0),
    )
)
ALL_HELD = {
    "fit": ("sam", "theta-logistic", "effort-vpa", "length-mixture"),
    "profile": ("sam", "production (observation)", "theta-logistic", "effort-vpa"),
    "ellipse": ("sam", "adapt", "theta-logistic"),
    "Kobe region": ("production (state-space, alpha)",),
    "forecast": ("production (state-space, alpha)", "production (observation)"),
    "reference points": ("production (observation)",),
    "points on its own curve": ("sam",),
    "range of Mohn's rho": ("sam",),
}
"""By kind of limits, the models that have no row because all that was measured held 92 to 97%."""

# The first that a model has set gives it figures of its own.
_TELLING_SETTINGS = ("estimate_cvs", "drifting", "selection_blocks")
_SUBJECTS = {
    "range of Mohn's rho": "such 95% ranges",
    "ellipse": "such 95% ellipses",
    "percentile and bias-corrected": "the percentile and bias-corrected limits",
}


def _name_of(model: Model) -> str:
    """Its family, and any setting that makes its limits quite different."""
    family = families.family_of(model)
    if family is None:
        return "this model"
    settings = model.structure().get("config", {})
    estimator = settings.get("estimator")
    if estimator == "state-space" and settings.get("alpha") is not None:
        return f"{family.name} (state-space, alpha)"
    variant = next((name for name in _TELLING_SETTINGS if settings.get(name)), estimator)
    return family.name if variant is None else f"{family.name} ({variant})"


def measured(limits: str, model: Model) -> list[Coverage]:
    name = _name_of(model)
    return [row for row in MEASURED if (row.limits, row.model) == (limits, name)]


def is_measured(limits: str, model: Model) -> bool:
    return bool(measured(limits, model)) or _name_of(model) in ALL_HELD.get(limits, ())


def in_brief(limits: str, model: Model) -> str:
    """A line to add to a plot's label, where `coverage_notes` would have a sentence."""
    if not is_measured(limits, model):
        return "\n(coverage not measured)"
    return "".join(f"\n(held {row.percentages} in simulations)" for row in measured(limits, model))


def _note(limits: str, model: Model) -> str | None:
    subject = _SUBJECTS.get(limits, "such 95% limits")
    if not is_measured(limits, model):
        return f"How often {subject} hold the truth has not been measured for {_name_of(model)}."
    rows = measured(limits, model)
    if not rows:
        return None
    first, *others = (f"{row.quantities} {row.percentages}" for row in rows)
    more = "".join(f"; {other}" for other in others)
    return f"In simulations of {rows[0].model}, {subject} held the true {first} of the time{more}."


def coverage_notes(limits: str, models: Iterable[Model]) -> list[str]:
    """A sentence for each kind of model whose `limits` have any row, or were never measured."""
    notes = (_note(limits, model) for model in models)
    return list(dict.fromkeys(filter(None, notes)))
