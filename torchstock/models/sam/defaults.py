"""From a configuration and a stock to a design: the defaults, the checks and the numbering.

What concerns a single fleet is in `fleet_defaults`.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, get_args

import numpy as np

from torchstock.data.sam.config import KEYED, RECRUITMENT_CODES, TOTALS, Centre, FleetConfig, SAMConfig
from torchstock.data.sam.groups import NONE, Labels, labels_of, number_labels, parse_span
from torchstock.data.settings import Origin
from torchstock.data.stock import Fleet, Stock, same_name, span
from torchstock.errors import InputError
from torchstock.models.age.fbar import fbar_ages
from torchstock.models.sam.biology_setup import fields_of
from torchstock.models.sam.design import Design, FleetDesign
from torchstock.models.sam.fleet_defaults import Complaint, FleetResolver, checked_share, not_among

_WEIGHED_AS_CATCH = ("catch", "fishable-biomass", *TOTALS)
"""The aggregate indices that need catch weights."""


def design_of(stock: Stock, config: SAMConfig) -> Design:
    _check_size(stock)
    given = _settings_by_fleet(stock, config)
    fleets = _fleet_designs(stock, given, config.origin)
    fished = {age for fleet in fleets for age in fleet.fished_ages}
    design = Design(
        years=stock.years,
        ages=stock.ages,
        fleets=fleets,
        recruitment=_recruitment(config),
        process_sd=_process_sd(stock, config),
        fbar=fbar_ages(stock, fished, config.fbar, config.origin),
        recruitment_breaks=_recruitment_breaks(stock, config),
        catch_scaling=_catch_scaling(stock, config),
        n_heavy_tails=_n_heavy_tails(stock, config),
        process_centre=_process_centre(config),
        initial_state=_initial_state(config),
        f_heavy_tails=checked_share(config.f_heavy_tails or 0.0, partial(config.origin.error, "f_heavy_tails")),
        fields=fields_of(stock, config, given),
    )
    # A table that is modelled may have gaps.
    stock.check_complete(but=[field.table for field in design.fields])
    _check_together(stock, design, config.origin)
    return design


def _check_size(stock: Stock) -> None:
    ages = len(stock.ages)
    years = len(stock.years)
    if ages < 2 or years < 3:
        raise InputError(f"SAM needs at least 2 ages and 3 years, but {stock.name} has {ages} and {years}")


def _settings_by_fleet(stock: Stock, config: SAMConfig) -> dict[str, FleetConfig]:
    """For every fleet, under its name as the data spell it."""
    found = {}
    for name, settings in config.fleets.items():
        try:
            fleet = stock.fleet(name)
        except InputError as error:
            raise config.origin.error("fleets", f"cannot be matched: {error}") from None
        if fleet.name in found or not isinstance(settings, FleetConfig):
            raise config.origin.error("fleets", f"must give {fleet.name} one FleetConfig")
        found[fleet.name] = settings
    return {fleet.name: found.get(fleet.name, FleetConfig()) for fleet in stock.fleets}


def _fleet_designs(stock: Stock, given: dict[str, FleetConfig], origin: Origin) -> list[FleetDesign]:
    resolvers = [FleetResolver(stock, fleet, given[fleet.name], origin) for fleet in stock.fleets]
    fleets = [resolver.design() for resolver in resolvers]

    # Fleets are numbered together, because equal labels share a parameter between them.
    for name in KEYED:
        numbered = number_labels([resolver.labels[name] for resolver in resolvers])
        for fleet, keys in zip(fleets, numbered, strict=True):
            fleet.keys[name] = keys
    _number_extra_sds(fleets, given, origin)

    # A sum of catches is observed only at the ages that one of its parts fishes.
    for fleet in fleets:
        if fleet.parts:
            ages_of_parts = {age for part in fleet.parts for age in fleets[part].ages}
            fleet.ages = [age for age in fleet.ages if age in ages_of_parts]
    return fleets


def _number_extra_sds(fleets: list[FleetDesign], given: dict[str, FleetConfig], origin: Origin) -> None:
    fleet_years = []
    labels = []
    for fleet in fleets:
        error = partial(origin.error, "extra_sd", owner=fleet.name)
        by_year = _labels_by_year(given[fleet.name].extra_sd or {}, fleet.name, fleet.years, fleet.ages, error)
        fleet_years += [(fleet, year) for year in by_year]
        labels += list(by_year.values())
    for (fleet, year), keys in zip(fleet_years, number_labels(labels), strict=True):
        fleet.extra_sd[year] = keys


def _labels_by_year(given: Any, owner: str, years: list[int], ages: list[int], error: Complaint) -> dict[int, Labels]:
    """From a table of years, or ranges of them, to groups of ages."""
    if not isinstance(given, Mapping):
        raise error('must be a table from years to groups of ages, as in 1993 = ["1-6"]')
    by_year: dict[int, Labels] = {}
    for period, groups in given.items():
        own_years = parse_span(period)
        still_free = set(years) - set(by_year)
        if own_years is None or not set(own_years) <= still_free:
            raise error(f"has the years {period!r}; give each year once, within {span(years)}")
        # The years of one range share their parameters.
        labels = labels_of(groups, (owner, period), (), ages, error)
        by_year |= dict.fromkeys(own_years, labels)
    return by_year


def _recruitment(config: SAMConfig) -> str:
    allowed = list(RECRUITMENT_CODES.values())
    if config.recruitment not in allowed:
        raise config.origin.error("recruitment", not_among(config.recruitment, allowed))
    return config.recruitment


def _process_sd(stock: Stock, config: SAMConfig) -> dict[int, int]:
    """By default, one for recruitment and one for the survival of all older ages."""
    ages = stock.ages
    error = partial(config.origin.error, "process_sd")
    groups = [ages[0], span(ages[1:])] if config.process_sd is None else config.process_sd
    labels = labels_of(groups, "", ages, ages, error)
    if NONE in labels.values():
        raise error("needs a parameter at every age; to switch one off, fix it at a low value")
    return number_labels([labels])[0]


def _recruitment_breaks(stock: Stock, config: SAMConfig) -> list[int]:
    breaks = config.recruitment_breaks
    error = partial(config.origin.error, "recruitment_breaks")
    # The first year's recruits have no density, and a break after the last year would leave a period empty.
    inner_years = stock.years[1:-1]
    if not _are_rising_years(breaks, inner_years):
        raise error(f"must be a list of rising years within {span(inner_years)}")
    if breaks and config.recruitment != "constant":
        raise error("applies to constant recruitment only; remove it")
    return [int(year) for year in breaks]


def _are_rising_years(values: Any, years: list[int]) -> bool:
    if not isinstance(values, list | tuple):
        return False
    if not all(isinstance(value, int | np.integer) and value in years for value in values):
        return False
    return list(values) == sorted(set(values))


def _catch_scaling(stock: Stock, config: SAMConfig) -> dict[int, dict[int, int]]:
    error = partial(config.origin.error, "catch_scaling")
    by_year = _labels_by_year(config.catch_scaling, "", stock.years, stock.ages, error)
    keys = number_labels(list(by_year.values()))
    return dict(zip(by_year, keys, strict=True))


def _n_heavy_tails(stock: Stock, config: SAMConfig) -> list[float]:
    """A share for each age."""
    error = partial(config.origin.error, "n_heavy_tails")
    count = len(stock.ages)
    given: Any = config.n_heavy_tails or 0.0
    shares = given if isinstance(given, list | tuple) else [given] * count
    if len(shares) != count:
        raise error(f"has {len(shares)} values; give one, or one for each of the {count} ages")
    return [checked_share(share, error) for share in shares]


def _process_centre(config: SAMConfig) -> list[Any]:
    centres = config.process_centre or ["median", "median"]
    allowed = get_args(Centre)
    is_pair = isinstance(centres, list | tuple) and len(centres) == 2
    if not is_pair or any(centre not in allowed for centre in centres):
        problem = f"must give the recruits and the older ages one each of {', '.join(allowed)}"
        raise config.origin.error("process_centre", problem)
    return list(centres)


def _initial_state(config: SAMConfig) -> bool:
    if config.initial_state not in (None, True, False):
        raise config.origin.error("initial_state", not_among(config.initial_state, (True, False)))
    return bool(config.initial_state)


def _check_together(stock: Stock, design: Design, origin: Origin) -> None:
    """What no single setting can show."""
    distinct_states = {state for fleet in design.catches for state in fleet.states}
    if len(distinct_states) < design.f_count:
        raise origin.error("f_states", "gives two catch fleets the same F state; give each its own")
    for field in design.fields:
        if any(same_name(field.name, fleet.name) for fleet in design.fleets):
            raise InputError(f"the fleet {field.name} has the name of a table that is modelled; rename it")
    for fleet, data in zip(design.fleets, stock.fleets, strict=True):
        error = partial(origin.error, owner=fleet.name)
        if fleet.f_correlation == "separable":
            _check_separable(design, partial(error, "f_correlation"))
        _check_plus_group(design, fleet, data, partial(error, "plus_group"))
        if fleet.kind == "aggregate" and fleet.index_of in _WEIGHED_AS_CATCH:
            _check_index_of_catch(stock, design, fleet, partial(error, "index_of"))


def _check_separable(design: Design, error: Complaint) -> None:
    if len(design.catches) > 1 or design.f_count < 2:
        raise error("can be separable only for a single catch fleet with two F states or more")
    if design.f_heavy_tails or design.initial_state:
        raise error("cannot be separable with f_heavy_tails or initial_state; choose another")


def _check_plus_group(design: Design, fleet: FleetDesign, data: Fleet, error: Complaint) -> None:
    """The first catch fleet decides whether the stock's oldest age is a plus group."""
    oldest = design.ages[-1]
    first_catch = design.catches[0]
    if fleet.kind == "survey" and fleet.ages[-1] == oldest and fleet.plus_group != first_catch.plus_group:
        raise error("must agree with the catch's, because the survey reaches the oldest age")
    is_further_catch = fleet.kind == "catch" and fleet is not first_catch
    if is_further_catch and fleet.plus_group and data.ages[-1] < oldest:
        raise error(f"is not supported for a catch that ends before age {oldest}")


def _check_index_of_catch(stock: Stock, design: Design, index: FleetDesign, error: Complaint) -> None:
    if index.index_of != "catch" and len(design.catches) > 1:
        raise error(f"cannot be {index.index_of} with several catch fleets; choose another")
    within_catch_years = set(index.years) <= set(stock.catch_years)
    weights_are_modelled = bool(design.fields_of("catch_weight"))
    for catch, data in zip(design.catches, stock.catches, strict=True):
        assert data.catch_weight is not None
        weights = data.catch_weight.reindex(index=index.years, columns=catch.fished_ages)
        has_weights = weights_are_modelled or weights.notna().all(axis=None)
        if not (within_catch_years and has_weights):
            raise error(f"needs the catch weights of {catch.name} in all of {span(index.years)}")
        if index.index_of == "total-landings" and data.landing_weight is None:
            raise error("needs the weights of the landings; add lw.dat")
