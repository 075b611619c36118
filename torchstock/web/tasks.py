"""What can be run from the browser, and the options of each. `worker.computing` calls the library for them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchstock.errors import InputError
from torchstock.families import CHOICES, choices_for

SETTINGS_FILE = "assessment.json"
"""In an assessment's folder: the command line's options that say which model reads which files."""
READING_OPTIONS = {
    "model": "Model",
    "data": "Data file, if not the whole folder",
    "config": "Settings file, if there are several",
    "parameters": "Gadget's parameter file, if not params.in",
    "stock": "Stock, of a file with several",
    "fleets": "Surveys to keep, as in 1,3",
    "ages": "Ages to keep, as in 1-6",
    "missing": "Missing values, as in 999; IBTS:2004",
    "survey_time": "Times of plain surveys, as in IBTS=0.125",
    "index": "Indices of a catch table, as in cpue; survey",
}
FILE_OPTIONS = ("data", "config", "parameters")
"""The reading options that name a file of the assessment."""
ADVICE_FILE = "advice.toml"
FIT = "fit"
_LONGEST_TEXT = 500


@dataclass(frozen=True)
class TaskOption:
    """A keyword of the library's function. An empty box gives `default`, and None leaves the library's own."""

    name: str
    label: str
    default: int | float | None = None
    kind: type = int
    most: float = math.inf
    is_needed: bool = False
    example: str = ""

    def parsed(self, typed: str) -> Any:
        text = typed.strip()
        if not text and self.is_needed:
            raise InputError(f"{self.label} is empty; give a value")
        if not text:
            return self.default
        if self.kind is str:
            if len(text) > _LONGEST_TEXT:
                raise InputError(f"{self.label} is too long; keep to {_LONGEST_TEXT} characters")
            return text
        try:
            value = self.kind(text)
        except ValueError:
            value = math.nan
        if not 0 <= value <= min(self.most, 1e300):
            wanted = "a whole number" if self.kind is int else "a number"
            limit = "or more" if self.most == math.inf else f"to {self.most:,.0f}"
            raise InputError(f"{self.label} is {text[:40]!r}; give {wanted}, 0 {limit}")
        return value


@dataclass(frozen=True)
class Task:
    """`families` are those that it is offered for; by default all. With `reads_advice`, advice.toml is an input."""

    name: str
    title: str
    group: str
    options: tuple[TaskOption, ...] = ()
    families: tuple[str, ...] = ()
    reads_advice: bool = False

    def parsed(self, typed: Mapping[str, str]) -> dict[str, Any]:
        values = {option.name: option.parsed(typed.get(option.name, "")) for option in self.options}
        return {name: value for name, value in values.items() if value is not None}


def _replicates(default: int) -> TaskOption:
    return TaskOption("replicates", "Replicates", default, most=100_000)


def _all_but(*families: str) -> tuple[str, ...]:
    """With the names of their variants."""
    return tuple(name for name, (family, _) in CHOICES.items() if family.name not in families)


_REFITTED = _all_but("vpa")
_BY_AGE = tuple(choices_for("sam", "stock"))
_BY_BIOMASS = tuple(choices_for("catches"))
_ADVISED = _BY_AGE + _BY_BIOMASS
_WITH_PROCESS = ("sam", "cohort-sde", "mixed", "spict", "schaefer", "fox", "pella-tomlinson", "theta-logistic")
_SEED = TaskOption("seed", "Seed", 1, most=10**9)
_PEELS = TaskOption("peels", "Peels", 5, most=50)
_LIMIT = TaskOption("limit", "Biomass limit", kind=float)
_BLIM = TaskOption("blim", "Blim", kind=float, is_needed=True)
_STARTS = TaskOption("starts", "Starts", 32, most=10_000)
_RULE = (
    TaskOption("f", "Target F", kind=float, most=10, is_needed=True),
    TaskOption("trigger", "Trigger", kind=float),
    TaskOption("years", "Years", 20, most=200),
    _replicates(100),
    _LIMIT,
)
_PARAMETER = TaskOption("parameter", "Parameter", kind=str, is_needed=True, example="as the fit's table names it")
_TARGETS = TaskOption("targets", "Targets by year", kind=str, example="f=0.3,f=0.2; f=0.3,catch=5000")

TASKS = {
    task.name: task
    for task in (
        Task(FIT, "Fit", "The model"),
        Task("report", "Report", "The model", (TaskOption("peels", "Peels", most=50), _LIMIT), reads_advice=True),
        Task("export", "Tables for TAF and SAM", "The model", families=("sam",)),
        Task("residuals", "Residuals", "Diagnostics", families=_all_but("vpa", "gadget")),
        Task("process_residuals", "Process residuals", "Diagnostics", (_SEED,), _WITH_PROCESS),
        Task("retro", "Retrospective", "Diagnostics", (_PEELS,), _REFITTED),
        Task("hindcast", "Hindcast", "Diagnostics", (_PEELS,), _REFITTED),
        Task("checklist", "Checklist for acceptance", "Diagnostics", (_PEELS,), ("spict",)),
        Task("leave_out", "Leave out an index", "Diagnostics", families=_all_but("vpa", "theta-logistic")),
        Task("jitter", "Jitter", "Diagnostics", (_STARTS, _SEED), _all_but("xsa", "vpa")),
        Task("profile", "Profile likelihood", "Diagnostics", (_PARAMETER,), _all_but("xsa", "vpa", "gadget")),
        Task("selftest", "Self-test", "Simulation", (_replicates(500), _SEED), _REFITTED),
        Task("bootstrap", "Bootstrap", "Simulation", (_replicates(500), _SEED), _REFITTED),
        Task("reference_points", "Reference points", "Advice", (_SEED,), _ADVISED),
        Task("eqsim", "Reference points by EqSim", "Advice", (_BLIM, _replicates(1000), _SEED), _BY_AGE),
        Task("forecast", "Forecast", "Advice", (_TARGETS, _LIMIT), _ADVISED),
        Task("options", "Catch options", "Advice", (_replicates(1000), _SEED), _ADVISED, reads_advice=True),
        Task("manage", "Management scenarios", "Advice", families=("spict",)),
        Task("closed_loop", "Harvest rule, in closed loop", "Advice", _RULE, ("sam", *_BY_BIOMASS)),
    )
}
