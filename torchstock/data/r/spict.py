"""SPiCT's input list `inp`, alone or within a saved fit, as data and settings."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.accounting import listing
from torchstock.data.catches import CATCH, EFFORT, Catches
from torchstock.data.r.choosing import objects_among
from torchstock.data.r.objects import Malformed, RObject
from torchstock.data.r.serialised import read_objects
from torchstock.errors import InputError, warn
from torchstock.files import PathLike

_DATA = {f"{part}{kind}" for part in ("obs", "time", "stdevfac") for kind in "CIE"} | {"dtc", "dte"}
_SETTINGS = {
    *("priors", "phases", "ini", "dteuler", "stabilise", "nseasons", "seasontype", "splineorder", "nspinup"),
    *("robflagc", "robflagi", "robflage", "MSYregime", "timevaryinggrowth", "msytype", "start.in.first.data.point"),
    *("eulertype", "effortmodel", "logmcovariate", "mapq", "mapsdi", "simple"),
}
_AT_A_TIME = ("logB", "logF", "logBBmsy", "logFFmsy")
_HELD_AT = {
    "logn": math.log(2),
    **dict.fromkeys(("logsdb", "logsdf", "logsdi", "logsdc", "logsde"), math.log(0.2)),
    "logphi": 0.0,
    "logitpp": math.log(0.95 / 0.05),
    "logp1robfac": math.log(14),
}
"""SPiCT's starts, where they do not depend on the data."""


@dataclass
class SPiCTInput:
    """What a list says.

    Attributes:
        settings: the arguments of `SPiCT`.
        fixed: the parameters with a negative phase, each with its values if the list gives them.
        is_checked: whether it went through check.inp, which adds every setting and parameter that SPiCT has.
    """

    path: Path
    data: Catches
    settings: dict[str, Any]
    fixed: dict[str, list[float] | None]
    is_checked: bool

    def settings_with(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        settings = {**self.settings, **changes}
        if isinstance(changes.get("priors"), Mapping):
            settings["priors"] = {**self.settings["priors"], **changes["priors"]}
        return settings

    def held(self, parameters: Container[str], changes: Container[str]) -> dict[str, dict[str, Any]]:
        """As a configuration's `parameters` table, for a model that has these, and whose settings had `changes`."""
        table = {}
        for name, values in self.fixed.items():
            if name not in parameters:
                if not self.is_checked:
                    raise InputError(f"phases holds {name}, which this model does not have; remove that", self.path)
            elif not (name == "logn" and "n" in changes):
                if values is None and name not in _HELD_AT:
                    raise InputError(f"phases holds {name}, but ini does not say at what value; add it", self.path)
                table[name] = {"fix": _HELD_AT[name] if values is None else values}
        return table


def _input_of(item: RObject) -> RObject:
    """The object itself, unless it is a fit."""
    return item.get("inp") if item.get("obsC").is_empty else item


def _inputs_in(path: Path) -> dict[str, tuple[RObject, RObject]]:
    """By name, each input list and the object that holds it."""
    holders = objects_among(read_objects(path).items(), lambda item: not _input_of(item).get("obsC").is_empty)
    return {name: (_input_of(item), item) for name, item in holders}


def holds_spict_input(path: Path) -> bool:
    return bool(_inputs_in(path))


def read_spict_input(source: PathLike, stock: str | None = None) -> SPiCTInput:
    path = Path(source)
    found = _inputs_in(path)
    if not found:
        raise InputError("holds no SPiCT input list, which has obsC, and no SPiCT fit; save one in R", path)
    names = [name for name in found if stock in (None, name, name.rpartition("$")[2])]
    if len(names) != 1:
        problem = "holds several SPiCT inputs" if stock is None or names else f"has no stock {stock!r}, but holds"
        raise InputError(f"{problem}: {listing(list(found))}; choose one with --stock, or stock= in Python", path)
    (name,) = names
    label = path.stem if len(found) == 1 else name.rpartition("$")[2]
    try:
        return _InputList(path, *found[name]).read(label)
    except Malformed as error:
        raise InputError(f"{name} is not a whole SPiCT input: {error}; save it again in R", path) from None
    except InputError as error:
        raise InputError(str(error), path) from None


@dataclass
class _InputList:
    path: Path
    inp: RObject
    holder: RObject
    notes: list[str] = field(default_factory=list)

    @property
    def is_checked(self) -> bool:
        return self.has("indlastobs") or self.has("ns")

    def has(self, name: str) -> bool:
        return not self.inp.get(name).is_empty

    def numbers(self, name: str) -> np.ndarray:
        return _numbers(self.inp.get(name), name)

    def number(self, name: str, default: float) -> float:
        value = float(self.numbers(name)[0]) if self.has(name) else default
        if not math.isfinite(value):
            raise Malformed(f"{name} is not a finite number")
        return value

    def text(self, name: str, default: str) -> str:
        return self.inp.get(name).texts(name)[0] if self.has(name) else default

    def remark(self, text: str, quietly: bool = False) -> None:
        self.notes.append(f"{self.path.name}: {text}.")
        if not quietly:
            warn(f"{self.path}: {text}")

    def read(self, label: str) -> SPiCTInput:
        self._refuse_unsupported()
        catch, durations, catch_factors = self._by_period("C")
        factors = {CATCH: catch_factors}
        effort = effort_durations = None
        if self.has("obsE"):
            effort, effort_durations, factors[EFFORT] = self._by_period("E")
        indices = {}
        for name, (index, own_factors) in self._indices().items():
            indices[name] = index
            factors[name] = own_factors
        first_time = min(own.index[own > 0].min() for own in (catch, effort, *indices.values()) if own is not None)
        settings = self._settings(list(indices), first_time)
        fixed = self._fixed()
        self._list_the_rest(fixed)
        data = Catches(label, catch, indices, durations, {}, self.notes, factors, effort, effort_durations)
        return SPiCTInput(self.path, data, settings, fixed, self.is_checked)

    def _refuse_unsupported(self) -> None:
        seasons = self.number("nseasons", 4)
        usual_order = 3 if seasons >= 4 else 2
        unsupported = {
            "seasontype": self.number("seasontype", 1) not in (0, 1),
            "splineorder": seasons > 1 and self.number("splineorder", usual_order) != usual_order,
            "eulertype": self.text("eulertype", "hard") != "hard",
            "effortmodel": self.text("effortmodel", "RW") != "RW",
            "logmcovariate": self.has("logmcovariate") and bool(self.numbers("logmcovariate").any()),
            "simple": bool(self.number("simple", 0)),
        }
        for name in ("mapq", "mapsdi"):
            unsupported[name] = self.has(name) and len(set(self.numbers(name))) < len(self.numbers(name))
        if names := [name for name, is_set in unsupported.items() if is_set]:
            raise InputError(f"this value of {listing(names)} is not supported; only SPiCT's default is")

    def _by_period(self, letter: str) -> tuple[pd.Series, pd.Series, pd.Series]:
        """The catch or the effort, its durations and its sd factors. Like SPiCT, it takes a negative value for none."""
        parts = (self.inp.get(f"{part}{letter}") for part in ("obs", "time", "stdevfac"))
        values, factors = _series(letter, *parts)
        name = f"dt{letter.lower()}"
        gaps = np.diff(values.index)
        shortest_gap = gaps.min(initial=math.inf) if len(gaps) else 1.0
        lengths = self.numbers(name) if self.has(name) else np.array([shortest_gap])
        if len(lengths) not in (1, len(values)):
            raise Malformed(f"{name} has another length than obs{letter}")
        return values.mask(values < 0), pd.Series(np.resize(lengths, len(values)), values.index), factors

    def _indices(self) -> dict[str, tuple[pd.Series, pd.Series]]:
        observed, times, factors = (_as_list(self.inp.get(name)) for name in ("obsI", "timeI", "stdevfacI"))
        if len(times) != len(observed) or len(factors) not in (0, len(observed)):
            raise Malformed("obsI, timeI and stdevfacI have different numbers of indices")
        names = self.inp.get("obsI").names if self.inp.get("obsI").kind == "list" else []
        if not all(names) or len(set(names)) != len(observed) or {CATCH, EFFORT} & set(names):
            names = ["index"] if len(observed) == 1 else [f"index{number + 1}" for number in range(len(observed))]
        return {
            name: _series("I", observed[number], times[number], factors[number] if factors else RObject("null"))
            for number, name in enumerate(names)
        }

    def _settings(self, indices: list[str], first_time: float) -> dict[str, Any]:
        step = self.number("dteuler", 1 / 16)
        if not 0 < step <= 1 or abs(1 / step - round(1 / step)) > 1e-3:
            raise InputError(f"dteuler is {step:g}; give 1 over a whole number")
        settings: dict[str, Any] = {
            "steps": round(1 / step),
            "stabilise": bool(self.number("stabilise", 1)),
            "spinup_steps": int(self.number("nspinup", 0)),
            "time_varying_growth": bool(self.number("timevaryinggrowth", 0)),
            "reference_points": "deterministic" if self.text("msytype", "s") == "d" else "stochastic",
            "robust": self._robust(indices),
        }
        if self.number("seasontype", 1) == 0:
            settings["seasons"] = 1
        elif self.has("nseasons"):
            settings["seasons"] = int(self.number("nseasons", 1))
        if not self.number("start.in.first.data.point", 1):
            settings["start"] = first_time = math.floor(first_time)
        if self.has("MSYregime"):
            changes = np.flatnonzero(np.diff(self.numbers("MSYregime"))) + 1
            if len(changes) >= len(set(self.numbers("MSYregime"))):
                raise InputError("MSYregime returns to an earlier regime, which is not supported; number them in turn")
            settings["regime_starts"] = (first_time + (changes - settings["spinup_steps"]) * step).tolist()
        return settings | {"priors": self._priors(indices, settings["time_varying_growth"])}

    def _robust(self, indices: list[str]) -> list[str]:
        flags = {CATCH: self.number("robflagc", 0), EFFORT: self.has("obsE") and self.number("robflage", 0)}
        if indices and self.has("robflagi"):
            given = self.numbers("robflagi")
            if len(given) not in (1, len(indices)):
                raise Malformed("robflagi has another length than there are indices")
            flags |= dict(zip(indices, np.resize(given, len(indices)), strict=True))
        return [name for name, flag in flags.items() if flag]

    def _priors(self, indices: list[str], growth_varies: bool) -> dict[str, Any]:
        """Those of parts that the model lacks have no effect on its estimates, and check.inp adds some of them."""
        idle = {"mu", "logitSARphi", "logSdSAR"}
        if not growth_varies:
            idle |= {"logsdm", "logpsi"}
        if not self.has("obsE"):
            idle |= {"logqf", "logsde"}
        if not indices:
            idle |= {"logq", "logsdi"}
        priors: dict[str, Any] = {}
        for name, item in self.inp.get("priors").items():
            if item.is_empty:
                continue
            entries = [_prior(name, each) for each in _as_list(item)]
            if name in idle:
                if any(entries):
                    self.remark(f"the prior {name} is on nothing in this model, and is not used", self.is_checked)
            elif any(entries):
                priors[name] = entries[0] if len(entries) == 1 else entries
            elif name in ("logn", "logalpha", "logbeta", "logsdm", "logpsi"):
                priors[name] = False
        if priors.get("logFFmsy"):
            self.remark("the prior logFFmsy counts once here, where SPiCT counts it twice")
        return priors

    def _fixed(self) -> dict[str, list[float] | None]:
        fixed = {}
        for name, phase in self.inp.get("phases").items():
            if not phase.is_empty and _numbers(phase, f"phases${name}")[0] < 0:
                start = self.inp.get("ini").get(name)
                fixed[name] = None if start.is_empty else _numbers(start, f"ini${name}").tolist()
        return fixed

    def _list_the_rest(self, fixed: Container[str]) -> None:
        objective = self.holder.get("opt").get("objective")
        if not objective.is_empty:
            stored = _numbers(objective, "opt$objective")[0]
            self.remark(f"SPiCT's own objective was {stored:.5f}; the model is fitted anew", quietly=True)
        if self.has("maninterval"):
            start, *_, end = np.resize(self.numbers("maninterval"), 2)
            self.remark(f"maninterval is no part of a fit; give manage --year {start:g} --years {end - start:g}")
        if self.is_checked:
            self.remark("the starting values and all else that check.inp added are not used", quietly=True)
            return
        unused = [name for name in self.inp.names if name not in _DATA | _SETTINGS | {"maninterval"}]
        unused += [f"ini${name}" for name in self.inp.get("ini").names if name not in fixed]
        if unused:
            self.remark(f"these parts of the list are not used: {listing(unused)}")


def _numbers(item: RObject, what: str) -> np.ndarray:
    return item.numbers(what).ravel(order="F").astype(float)


def _as_list(item: RObject) -> list[RObject]:
    """SPiCT takes a single vector in place of a list of one."""
    if item.is_empty:
        return []
    return [each for _, each in item.items()] if item.kind == "list" else [item]


def _series(letter: str, observed: RObject, times: RObject, factors: RObject) -> tuple[pd.Series, pd.Series]:
    """The values and their sd factors."""
    values = _numbers(observed, f"obs{letter}")
    when = _numbers(times, f"time{letter}")
    scales = np.ones(1) if factors.is_empty else _numbers(factors, f"stdevfac{letter}")
    if len(when) != len(values) or len(scales) not in (1, len(values)):
        raise Malformed(f"obs{letter}, time{letter} and stdevfac{letter} have different lengths")
    # A value that is dropped may have any factor.
    scales = np.where(values > 0, np.resize(scales, len(values)), 1.0)
    if np.isnan(scales).any():
        raise Malformed(f"stdevfac{letter} is NA where obs{letter} has a value")
    return pd.Series(values, when), pd.Series(scales, when)


def _prior(name: str, item: RObject) -> list[float] | bool:
    """From c(mean, sd, on) or c(mean, sd, on, time). Two numbers mean on."""
    if item.is_empty:
        return False
    numbers = _numbers(item, f"priors${name}").tolist()
    if len(numbers) > 2 and not numbers[2]:
        return False
    return numbers[:2] + numbers[3:4] if name in _AT_A_TIME else numbers[:2]
