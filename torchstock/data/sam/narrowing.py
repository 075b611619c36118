"""A configuration for fewer fleets or ages than it was written for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torchstock.data.outline import FleetOutline, Outline
from torchstock.data.sam.config import FleetConfig, SAMConfig
from torchstock.data.sam.groups import parse_span
from torchstock.errors import warn

_OVER_THE_STOCK = ("f_states", "f_sd", "catch_weight_mean", "catch_weight_sd")
_OVER_THE_FLEET = ("sd", "catchability", "catchability_power", "sd_link")
_STOCK_GROUPS = (
    "process_sd",
    "stock_weight_mean",
    "stock_weight_sd",
    "maturity_mean",
    "natural_mortality_mean",
    "natural_mortality_sd",
)
_NUMBERED_ALIKE = ("rec_pars", "itrans_rho", "logitReleaseSurvival", "logitRecapturePhi")
"""Parameters whose elements keep their numbers when surveys or ages go."""


def narrowed(config: SAMConfig, described: Outline, kept: Outline) -> SAMConfig:
    """Without the fleets and ages that were `described` but not `kept`. What is new there takes the defaults."""
    if described == kept:
        return config
    fleets = {}
    for name, settings in config.fleets.items():
        before = described.find(name)
        after = kept.find(name)
        if before is None:
            fleets[name] = settings
        elif after is not None and set(after.ages) <= set(before.ages):
            fleets[name] = _narrowed_fleet(settings, before, after, kept.ages)
        elif after is not None:
            warn(f"{name} has ages that the configuration does not describe, so it takes the default settings")
    changes: dict[str, Any] = {name: _within(getattr(config, name), kept.ages) for name in _STOCK_GROUPS}
    changes["catch_scaling"] = _within_by_year(config.catch_scaling, kept.ages)
    if isinstance(config.n_heavy_tails, Sequence) and len(config.n_heavy_tails) == len(described.ages):
        shares = zip(described.ages, config.n_heavy_tails, strict=True)
        changes["n_heavy_tails"] = [share for age, share in shares if age in kept.ages]
    result = replace(config, fleets=fleets, **changes)
    numbered = [name for name in config.parameters if "[" in name and not name.startswith(_NUMBERED_ALIKE)]
    if numbered and result != config:
        problem = f"names {numbered[0]}, but the numbers change with the fleets and ages"
        raise config.origin.error("parameters", f"{problem}; give a configuration that is written for those chosen")
    return result


def _narrowed_fleet(settings: FleetConfig, before: FleetOutline, after: FleetOutline, ages: list[int]) -> FleetConfig:
    changes: dict[str, Any] = {name: _within(getattr(settings, name), ages) for name in _OVER_THE_STOCK}
    changes |= {name: _within(getattr(settings, name), after.ages) for name in _OVER_THE_FLEET}
    changes["correlation_steps"] = _within(settings.correlation_steps, after.ages[:-1]) or None
    changes["extra_sd"] = _within_by_year(settings.extra_sd, after.ages)
    if after.ages[-1] != before.ages[-1] or after.plus_group != before.plus_group:
        # Its oldest age has another meaning now, which the data tell.
        changes["plus_group"] = None
    return replace(settings, **changes)


def _within(groups: Any, ages: list[int]) -> Any:
    """Groups of ages without the others. What is not understood stays, for the model to explain."""
    if not isinstance(groups, Mapping | list | tuple):
        return groups
    kept = {}
    for item in groups:
        own = parse_span(item)
        if own is None:
            return groups
        if inside := [age for age in own if age in ages]:
            kept[item if inside == own else ", ".join(map(str, inside))] = item
    return {new: groups[old] for new, old in kept.items()} if isinstance(groups, Mapping) else list(kept)


def _within_by_year(by_year: Any, ages: list[int]) -> Any:
    return {year: _within(own, ages) for year, own in by_year.items()} if isinstance(by_year, Mapping) else by_year
