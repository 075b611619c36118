"""A strategy evaluation from a plan in TOML. Its tables hold the settings of the parts of the same names."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torchstock.advice.rules import ConstantCatch, ConstantF, IcesRule
from torchstock.advice.strategy.assessment import FullAssessment, Shortcut
from torchstock.advice.strategy.operating import Operating
from torchstock.advice.strategy.procedure import Banking, Procedure, QuotaLimit
from torchstock.advice.strategy.recruitment import StockRecruit
from torchstock.advice.strategy.short_term import ShortTermForecast
from torchstock.data.settings import Origin, read_toml
from torchstock.errors import InputError
from torchstock.files import PathLike
from torchstock.fitting.result import Fit
from torchstock.studies._scenarios import scenarios
from torchstock.studies.departures import KEYS

_OF_THE_RUN = ("years", "replicates", "seed", "blim", "paths", "periods", "grid")
_OF_THE_SEARCH = ("risk", "period")
_SHARED_PARTS = ("assessment", "shortcut", "forecast")
_PARTS = ("rule", *_SHARED_PARTS, "limit", "banking")


@dataclass(frozen=True)
class StrategyPlan:
    """`keywords` are those of `mse`, or of `mse_search` if it `searches`."""

    operating: dict[str, Operating]
    procedures: dict[str, Procedure]
    keywords: dict[str, Any]
    searches: bool


class _Reader:
    def __init__(self, path: Path, origin: Origin, fit_of: Callable[[Path], Fit]) -> None:
        self.path = path
        self.origin = origin
        self._fit_of = fit_of
        self._fits: dict[str, Fit] = {}

    def fit(self, given: Any) -> Fit:
        if not isinstance(given, str):
            raise InputError(f'fit is {given!r}; give the path of a stock or a saved fit, as in fit = "cod"')
        if given not in self._fits:
            self._fits[given] = self._fit_of(self.path.parent / given)
        return self._fits[given]

    @contextmanager
    def within(self, table: str, name: str) -> Iterator[None]:
        """Gives a part's own message its place in the plan."""
        try:
            yield
        except InputError as error:
            lines = [line for key, (line, _) in self.origin.places.items() if key.startswith(f"{name}.") and line]
            raise InputError(f"in [{table}.{name}], {error}", self.path, min(lines, default=None)) from None

    def by_name(self, settings: Mapping[str, Any], table: str) -> dict[str, dict[str, Any]]:
        found = settings.get(table)
        if not isinstance(found, dict) or not found or not all(isinstance(each, dict) for each in found.values()):
            raise self.origin.error(table, f"needs one or more tables with names, as in [{table}.first]")
        return found

    def operating(self, name: str, given: dict[str, Any], usual_fit: Any) -> dict[str, Operating]:
        """Several, where a departure is a list."""
        Origin().check_names(given, [*(each.name for each in fields(Operating)), *KEYS])
        own = {key: value for key, value in given.items() if key not in (*KEYS, "fit")}
        if "recruitment" in own:
            own["recruitment"] = _part(StockRecruit, "recruitment", own["recruitment"])
        fit = self.fit(given.get("fit", usual_fit))
        departures = {key: value for key, value in given.items() if key in KEYS}
        truths: Mapping[str, Any] = scenarios(fit, name, **departures) if departures else {name: fit}
        return {label: Operating(truth, **own) for label, truth in truths.items()}

    def procedure(self, given: dict[str, Any], shared: dict[str, Any], blim: Any) -> Procedure:
        Origin().check_names(given, _PARTS)
        has_own = "assessment" in given or "shortcut" in given
        parts = {key: value for key, value in shared.items() if key == "forecast" or not has_own} | given
        if "assessment" in parts and "shortcut" in parts:
            raise InputError("there is both an assessment and a shortcut; keep one")
        if "shortcut" in parts:
            assessment = _part(Shortcut, "shortcut", parts["shortcut"])
        else:
            full = parts.get("assessment", {})
            if isinstance(full, dict) and "model" in full:
                full = full | {"model": self.fit(full["model"])}
            assessment = _part(FullAssessment, "assessment", full)
        return Procedure(
            rule=_rule(parts.get("rule"), blim),
            assessment=assessment,
            forecast=_part(ShortTermForecast, "forecast", parts.get("forecast", {})),
            limit=_part(QuotaLimit, "limit", parts["limit"]) if "limit" in parts else None,
            banking=_part(Banking, "banking", parts["banking"]) if "banking" in parts else None,
        )


def _part(kind: Any, name: str, given: Any) -> Any:
    parameters = inspect.signature(kind).parameters
    if not isinstance(given, dict):
        raise InputError(f"{name} is {given!r}; give a table in braces, with any of {', '.join(parameters)}")
    Origin().check_names(given, list(parameters), name)
    if lacking := [key for key, each in parameters.items() if each.default is each.empty and key not in given]:
        raise InputError(f"{name} needs {lacking[0]}; add it")
    return kind(**given)


def _rule(given: Any, blim: Any) -> Any:
    if not isinstance(given, dict):
        raise InputError("a procedure needs a rule, as in rule = { f = 0.3, trigger = 150000 }")
    if set(given) == {"f"}:
        return ConstantF(**given)
    if "catch" in given:
        return _part(ConstantCatch, "rule", given)
    return _part(IcesRule, "rule", {"blim": blim} | given)


def read_plan(path: PathLike, fit_of: Callable[[Path], Fit]) -> StrategyPlan:
    """Paths in the plan start from its folder. `fit_of` loads or makes the fit at one."""
    settings, origin = read_toml(path)
    origin.check_names(settings, ["fit", *_OF_THE_RUN, "search", "operating", "procedure", *_SHARED_PARTS])
    search = settings.get("search")
    if search is not None:
        if not isinstance(search, dict) or "grid" not in settings:
            raise origin.error("search", "must be a table, and needs a [grid] to search")
        origin.check_names(search, _OF_THE_SEARCH, "search")
    reader = _Reader(Path(path), origin, fit_of)

    shared = {key: settings[key] for key in _SHARED_PARTS if key in settings}
    procedures = {}
    for name, given in reader.by_name(settings, "procedure").items():
        with reader.within("procedure", name):
            procedures[name] = reader.procedure(given, shared, settings.get("blim"))
    operating: dict[str, Operating] = {}
    for name, given in reader.by_name({"operating": {"baseline": {}}} | settings, "operating").items():
        with reader.within("operating", name):
            operating |= reader.operating(name, given, settings.get("fit"))
    keywords = {key: settings[key] for key in _OF_THE_RUN if key in settings} | (search or {})
    return StrategyPlan(operating, procedures, keywords, searches=search is not None)
