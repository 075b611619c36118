"""The rules of SPiCT's management scenarios: the usual ones, and those that users write."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchstock.checks import check_choice, check_flags, check_number
from torchstock.data.settings import Origin, read_toml
from torchstock.errors import InputError

MAX_SCENARIOS = 200
MEDIAN = 0.5
USUAL_SCENARIOS: dict[str, dict[str, Any]] = {
    "currentCatch": {"catch_factor": 1.0},
    "currentF": {"f_factor": 1.0},
    "Fmsy": {},
    "noF": {"f_factor": 0.001},
    "reduceF25": {"f_factor": 0.75},
    "increaseF25": {"f_factor": 1.25},
    "msyHockeyStick": {"breakpoint": 0.5},
    "ices": {"fractiles": {"catch": 0.35}, "breakpoint": 0.5, "limit": 0.3},
}
_TARGETS = ("f_factor", "f_absolute", "catch_factor", "catch_absolute")
_OF_THE_MSY_RULE = ("breakpoint", "breakpoint_at_end", "limit", "limit_at_end", "safeguard")
_FRACTILES = ("catch", "bbmsy", "ffmsy")
_LEAST_PROBABILITY = 1e-6


@dataclass(frozen=True)
class ManagementRule:
    """How a scenario chooses the factor on F. Without a `target` it is the MSY rule. Biomasses are shares of Bmsy.

    Attributes:
        target: one of f_factor, f_absolute, catch_factor and catch_absolute, and its value.
        ramp: the biomasses between which F rises from 0 to Fmsy.
        limit: the biomass under which there is no fishing.
        ramp_at_end, limit_at_end: whether each is judged at the evaluation time, and not as the period starts.
        safeguard: a biomass, and the probability with which the stock must be above it at the evaluation time.
    """

    target: tuple[str, float] | None = None
    catch_fractile: float = MEDIAN
    b_fractile: float = MEDIAN
    f_fractile: float = MEDIAN
    ramp: tuple[float, float] | None = None
    ramp_at_end: bool = False
    limit: float | None = None
    limit_at_end: bool = False
    safeguard: tuple[float, float] | None = None


def rules_of(scenarios: Any) -> dict[str, ManagementRule]:
    """From a TOML file or a dictionary with a table for each scenario, or the names of usual ones, by default all."""
    origin = Origin()
    if scenarios is None:
        scenarios = USUAL_SCENARIOS
    elif isinstance(scenarios, str) and scenarios in USUAL_SCENARIOS:
        scenarios = [scenarios]
    elif isinstance(scenarios, str | os.PathLike):
        scenarios, origin = read_toml(scenarios)
    if isinstance(scenarios, Sequence):
        for name in scenarios:
            check_choice("a scenario's name", name, list(USUAL_SCENARIOS))
        scenarios = {name: USUAL_SCENARIOS[name] for name in scenarios}
    if not isinstance(scenarios, Mapping) or not 1 <= len(scenarios) <= MAX_SCENARIOS:
        remedy = "a table for each, as in {'Half F': {'f_factor': 0.5}}"
        raise InputError(f"there must be 1 to {MAX_SCENARIOS} scenarios; give {remedy}", origin.path)
    return {str(name): _rule(str(name), given, origin) for name, given in scenarios.items()}


def _rule(name: str, given: Any, origin: Origin) -> ManagementRule:
    if not isinstance(given, Mapping):
        raise origin.error(name, "must be a scenario's table of settings, under a heading such as [ices]")
    origin.check_names(given, (*_TARGETS, "fractiles", *_OF_THE_MSY_RULE), name)
    try:
        return _checked_rule(given)
    except InputError as error:
        _, dot, last = name.partition(".")
        line, _ = origin.places.get(last if dot else name, origin.places.get(f'"{name}"', (None, name)))
        raise InputError(f"in the scenario {name}, {error}", origin.path, line) from None


def _checked_rule(given: Mapping[str, Any]) -> ManagementRule:
    fractiles = _table("fractiles", given.get("fractiles", {}), _FRACTILES)
    for name, fractile in fractiles.items():
        check_number(f"the fractile {name}", fractile, _LEAST_PROBABILITY, MEDIAN)
    catch_fractile, b_fractile, f_fractile = (fractiles.get(name, MEDIAN) for name in _FRACTILES)

    targets = [name for name in _TARGETS if name in given]
    if targets:
        target, *others = targets
        others += [name for name in _OF_THE_MSY_RULE if name in given]
        others += [f"the fractile {name}" for name, value in fractiles.items() if name != "catch" and value != MEDIAN]
        if others:
            raise InputError(f"{target} leaves {others[0]} no say; remove one of them")
        check_number(target, given[target])
        return ManagementRule((target, float(given[target])), catch_fractile)

    ramp_at_end = given.get("breakpoint_at_end", False)
    limit_at_end = given.get("limit_at_end", False)
    check_flags(breakpoint_at_end=ramp_at_end, limit_at_end=limit_at_end)
    for name in ("breakpoint", "limit"):
        if given.get(f"{name}_at_end") and name not in given:
            raise InputError(f"{name}_at_end needs a {name}; add one")
    if b_fractile != MEDIAN and "breakpoint" not in given and "limit" not in given:
        raise InputError("the fractile bbmsy acts only through a breakpoint or a limit; add one")
    if "limit" in given:
        check_number("limit", given["limit"])
    return ManagementRule(
        catch_fractile=catch_fractile,
        b_fractile=b_fractile,
        f_fractile=f_fractile,
        ramp=_ramp(given["breakpoint"]) if "breakpoint" in given else None,
        ramp_at_end=ramp_at_end,
        limit=given.get("limit"),
        limit_at_end=limit_at_end,
        safeguard=_safeguard(given["safeguard"]) if "safeguard" in given else None,
    )


def _table(name: str, given: Any, known: Sequence[str]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{name} is {given!r}; give a table, as in {name} = {{ {known[0]} = 0.35 }}")
    for key in given:
        check_choice(f"a name in {name}", key, known)
    return given


def _ramp(given: Any) -> tuple[float, float]:
    ends = list(given) if isinstance(given, list | tuple) else [0.0, given]
    for end in ends:
        check_number("breakpoint", end)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"breakpoint is {given!r}; give a share of Bmsy above zero, or two with the lower first")
    return float(ends[0]), float(ends[1])


def _safeguard(given: Any) -> tuple[float, float]:
    table = _table("safeguard", given, ("limit", "probability"))
    probability = table.get("probability", 0.95)
    check_number("the limit of the safeguard", table.get("limit"))
    check_number("the probability of the safeguard", probability, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return float(table["limit"]), float(probability)
