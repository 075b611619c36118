"""SPiCT's priors: what users may give, the defaults, and the wide stand-ins that stabilise a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstock.checks import check_choice
from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI
from torchstock.errors import InputError

DEFAULT_PRIORS = {"logn": (math.log(2), 2.0), "logalpha": (0.0, 2.0), "logbeta": (0.0, 2.0)}
GROWTH_PRIORS = {"logsdm": (math.log(0.2), 2.0), "logpsi": (math.log(0.01), 2.0)}
BY_INDEX = ("logq", "logsdi", "logalpha")
AT_A_TIME = ("logB", "logF", "logBBmsy", "logFFmsy")
OF_EFFORT = ("logqf", "logsde")
GAMMA = "logngamma"
FIRST_F = "logf0"
PRIORS = (
    *DEFAULT_PRIORS,
    *("logbkfrac", "logr", "logm", "logK", "logq", "logsdb", "logsdf", "logsdi", "logsdc", GAMMA, "BmsyB0"),
    *AT_A_TIME,
    *OF_EFFORT,
    *GROWTH_PRIORS,
)
UNUSED_LOG_SD = math.log(0.2)
"""Where SPiCT leaves the sd of an index or an effort that the data do not have."""

_WIDE = 10.0
_STABLE_FIRST_STATE = -0.2234
_STABLE_LOG_SD_EFFORT = -0.9162907
UNUSED_EFFORT = math.log(_WIDE) + HALF_LOG_TWO_PI + ((UNUSED_LOG_SD - _STABLE_LOG_SD_EFFORT) / _WIDE) ** 2 / 2
"""The stabilising term of that unused sd, which is a constant in SPiCT's objective."""


class Prior(NamedTuple):
    """Normal, on a quantity at a `time`, or of the index with this `number`. For `GAMMA`, its shape and rate."""

    name: str
    mean: float
    sd: float
    number: int | None = None
    time: float | None = None

    def label(self, indices: Sequence[str]) -> str:
        if self.number is not None:
            return f"{self.name} of {indices[self.number]}"
        return self.name if self.time is None else f"{self.name} in {self.time:g}"


def gamma_density(value: Tensor, shape: float, rate: float) -> Tensor:
    """Its negative log."""
    return math.lgamma(shape) - shape * math.log(rate) - (shape - 1) * torch.log(value) + rate * value


def _is_off(entry: Any) -> bool:
    return entry is False or entry is None


def _is_list(entry: Any) -> bool:
    return isinstance(entry, list | tuple)


def _numbers(name: str, entry: Any) -> list[float]:
    count = 3 if name in AT_A_TIME else 2
    if _is_list(entry) and len(entry) == count and all(isinstance(x, Real) and math.isfinite(x) for x in entry):
        numbers = [float(each) for each in entry]
        if numbers[1] > 0 and (name != GAMMA or numbers[0] > 0):
            return numbers
    forms = {
        GAMMA: "[shape, rate], both above zero",
        "BmsyB0": "[mean, sd] of Bmsy/K itself",
        **dict.fromkeys(AT_A_TIME, "[mean, sd, time], the first two on the log scale"),
    }
    form = forms.get(name, "[mean, sd] on the log scale")
    raise InputError(f"the prior {name} is {entry!r}; give {form}, or false for none")


def _by_index(name: str, entry: Any, indices: Sequence[str]) -> dict[str, Any]:
    """From a table by name, or from a list with an entry for each index as in SPiCT."""
    if _is_list(entry):
        if len(entry) != len(indices):
            raise InputError(f"the prior {name} has {len(entry)} entries; give one for each of {', '.join(indices)}")
        entry = dict(zip(indices, entry, strict=True))
    for index in entry:
        check_choice(f"an index in the prior {name}", index, indices)
    return {index: False if _is_off(own) else _numbers(name, own) for index, own in entry.items()}


def checked_priors(given: Any, indices: Sequence[str]) -> dict[str, Any]:
    """As a fit saves them: by name False, a list of numbers, or a table of those by index."""
    if not isinstance(given or {}, Mapping):
        raise InputError("priors must be a table, as in priors = { logr = [-1.2, 0.5] }")
    checked: dict[str, Any] = {}
    for name, entry in (given or {}).items():
        check_choice("a prior's name", name, PRIORS)
        lists_indices = _is_list(entry) and any(_is_list(own) or _is_off(own) for own in entry)
        if _is_off(entry):
            checked[name] = False
        elif name in BY_INDEX and (isinstance(entry, Mapping) or lists_indices):
            checked[name] = _by_index(name, entry, indices)
        else:
            checked[name] = _numbers(name, entry)
    return checked


def active_priors(
    given: Mapping[str, Any], indices: Sequence[str], *, stabilise: bool, has_effort: bool, growth_varies: bool
) -> list[Prior]:
    """The user's `checked_priors`, the defaults that they leave, and the stand-ins."""
    defaults = DEFAULT_PRIORS | GROWTH_PRIORS if growth_varies else DEFAULT_PRIORS
    stand_ins = {}
    if stabilise:
        stand_ins = {name: (mean, _WIDE) for name, (mean, _) in DEFAULT_PRIORS.items()}
        stand_ins["logbkfrac"] = (_STABLE_FIRST_STATE, _WIDE)
        if not given.get("logF"):
            stand_ins[FIRST_F] = (_STABLE_FIRST_STATE, _WIDE)
        if has_effort:
            stand_ins["logsde"] = (_STABLE_LOG_SD_EFFORT, _WIDE)

    priors = []
    for name in dict.fromkeys([*stand_ins, *defaults, *given]):
        entry = given.get(name, defaults.get(name))
        if isinstance(entry, Mapping):
            for number, index in enumerate(indices):
                if own := entry.get(index, defaults.get(name)) or stand_ins.get(name):
                    priors.append(Prior(name, own[0], own[1], number=number))
        elif numbers := entry or stand_ins.get(name):
            mean, sd, *time = numbers
            priors.append(Prior(name, mean, sd, time=time[0] if time else None))
    return priors
