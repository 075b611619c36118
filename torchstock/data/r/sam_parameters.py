"""The parameters of a saved SAM fit: their estimates, and which were held, tied or bounded."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchstock.data.outline import Outline
from torchstock.data.r.objects import Malformed, RObject
from torchstock.data.sam.config import SAMConfig
from torchstock.data.sam.groups import NONE
from torchstock.errors import InputError

_KEYED_BY = {
    "logFpar": "catchability",
    "logQpow": "catchability_power",
    "logSdLogFsta": "f_sd",
    "logSdLogObs": "sd",
    "transfIRARdist": "correlation_steps",
    "predVarObs": "sd_link",
}
_BY_YEAR = ("logN", "logF")
_FIELDS = ("logSW", "logCW", "logitMO", "logNM")
_NOT_FIXED_EFFECTS = (*_BY_YEAR, *_FIELDS, "logP", "logitFseason", "missing")
_NOT_OF_THE_FIT = ("logFScaleMSY", "implicitFunctionDelta", "splinePenalty", "logFecundityScaling")
_OLD_RECRUITMENT = ("rec_loga", "rec_logb")
_DEFAULT_BOUND = {"sigmaObsParUS": 10.0}


class SavedEstimates:
    """SAM has an element for every key up to the highest. We have one for each that is used, so the numbers differ."""

    def __init__(self, fit: RObject, config: SAMConfig, outline: Outline, path: Path) -> None:
        self.fit = fit
        self.config = config
        self.outline = outline
        self.path = path
        self.values = {
            name: item.numbers(name).ravel(order="F")
            for name, item in fit.get("pl").items()
            if name not in (*_NOT_FIXED_EFFECTS, *_NOT_OF_THE_FIT) and not item.is_empty
        }
        if not self.values or not all(np.isfinite(values).all() for values in self.values.values()):
            raise Malformed("pl does not hold its estimates")

    def _used(self, name: str) -> list[int]:
        """SAM's elements of a parameter, in the order of ours."""
        count = len(self.values[name])
        setting = _KEYED_BY.get(name)
        if setting is None:
            return list(range(count))
        keys: set[Any] = set()
        for fleet in self.outline.fleets:
            own: Any = self.config.fleets.get(fleet.name)
            labels = (own and getattr(own, setting)) or {}
            states = (own and own.f_states) or {}
            ages = [age for age in labels if states.get(age) != NONE]
            if setting == "f_sd":
                # A state takes the sd of its youngest age.
                ages = list({states.get(age): age for age in reversed(ages)}.values())
            keys |= {labels[age] for age in ages}
        used = sorted(keys - {NONE})
        if used and used[-1] >= count:
            raise Malformed(f"{name} is shorter than its keys")
        return used

    def _elements(self) -> list[tuple[str, int, str]]:
        """SAM's name and number for each of our elements, and our name for it."""
        elements = []
        counts: dict[str, int] = {}
        for name in self.values:
            ours = "rec_pars" if name in _OLD_RECRUITMENT else name
            for number in self._used(name):
                elements.append((name, number, f"{ours}[{counts.get(ours, 0)}]"))
                counts[ours] = counts.get(ours, 0) + 1
        return elements

    def parameters(self) -> dict[str, np.ndarray]:
        grouped: dict[str, list[float]] = {}
        for name, number, ours in self._elements():
            grouped.setdefault(ours.partition("[")[0], []).append(self.values[name][number])
        return {name: np.array(values) for name, values in grouped.items()}

    def states(self) -> dict[str, np.ndarray]:
        found = {name: self.fit.get("pl").get(name).numbers(name, axes=2).T for name in _BY_YEAR}
        for name in _FIELDS:
            if not (item := self.fit.get("pl").get(name)).is_empty:
                field = item.numbers(name)
                found[name] = field.reshape(len(field), -1, order="F")
        return found

    def _by_element(self, source: RObject, name: str) -> np.ndarray | None:
        item = source.get(name)
        if item.is_empty:
            return None
        values = item.numbers(name).ravel(order="F")
        if len(values) not in (1, len(self.values[name])):
            raise Malformed(f"{name} has another length in map, low or hig than in pl")
        return np.broadcast_to(values, len(self.values[name]))

    def _codes(self, name: str) -> np.ndarray | None:
        """TMB's map: NaN holds an element, and equal codes tie. Without `obj`, a held one has no standard error."""
        environment = self.fit.get("obj").get("env")
        if not environment.is_empty:
            return self._by_element(environment.get("map"), name)
        errors = self._by_element(self.fit.get("plsd"), name)
        free = self.fit.get("opt").get("par").names.count(name)
        # A fit with a poor Hessian lacks standard errors for free elements too.
        if errors is None or free == len(errors):
            return None
        if free != np.isfinite(errors).sum():
            problem = f"has no obj, and its standard errors do not tell which elements of {name} were held or tied"
            raise InputError(f"{problem}; save the fit with its obj", self.path)
        return np.where(np.isnan(errors), np.nan, np.arange(len(errors)))

    def settings(self) -> dict[str, dict[str, Any]]:
        """As the `parameters` of a configuration."""
        for name in _NOT_FIXED_EFFECTS:
            if not self.fit.get("obj").get("env").get("map").get(name).is_empty:
                raise InputError(f"its map holds or ties the random effects {name}, which is not supported", self.path)
        settings: dict[str, dict[str, Any]] = {}
        leaders: dict[tuple[str, float], str] = {}
        for name, number, ours in self._elements():
            own = self._bounds(name, number)
            codes = self._codes(name)
            if codes is not None and math.isnan(codes[number]):
                own = {"fix": float(self.values[name][number])}
            elif codes is not None and (leader := leaders.setdefault((name, codes[number]), ours)) != ours:
                own = {"tie": leader}
            if own:
                settings[ours] = own
        return settings

    def _bounds(self, name: str, number: int) -> dict[str, Any]:
        bounds = {}
        for ours, theirs in (("lower", "low"), ("upper", "hig")):
            values = self._by_element(self.fit.get(theirs), name)
            if values is not None and math.isfinite(values[number]):
                bounds[ours] = float(values[number])
        default = _DEFAULT_BOUND.get(name, math.inf)
        return {} if bounds == {"lower": -default, "upper": default} else bounds
