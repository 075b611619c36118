"""From a configuration and a stock to a design: the defaults, the checks and the numbering."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, get_args

import numpy as np

from torchstock.data.sam import config as choices
from torchstock.data.sam.config import KEYED, RECRUITMENT_CODES, TOTALS, FleetConfig, SAMConfig
from torchstock.data.sam.groups import (
    NO_KEY,
    NONE,
    Labels,
    labels_of,
    number_labels,
    parse_span,
)
from torchstock.data.settings import Origin
from torchstock.data.stock import Fleet, Stock, same_name, span
from torchstock.errors import InputError
from torchstock.models.age.fbar import fbar_ages
from torchstock.models.sam.biology_setup import fields_of
from torchstock.models.sam.design import OWN_SETTINGS, Design, FleetDesign

_CHOICES: dict[str, tuple[Any, ...]] = {
    "correlation": get_args(choices.Correlation),
    "supplied_sd": get_args(choices.SuppliedSd),
    "index_of": get_args(choices.IndexOf),
    "f_correlation": get_args(choices.FCorrelation),
    "likelihood": get_args(choices.Likelihood),
    "error_structure": (11, 12, 13, 14, 15, 16),
    "supplied_correlation": (True, False),
    "plus_group": (True, False),
}


def design_of(stock: Stock, config: SAMConfig) -> Design:
    origin, ages = config.origin, stock.ages
    if len(ages) < 2 or len(stock.years) < 3:
        raise InputError(
            f"SAM needs at least 2 ages and 3 years, but {stock.name} has {len(ages)} and {len(stock.years)}"
        )
    given = _by_fleet(stock, config)
    built = [_fleet(stock, fleet, given.get(fleet.name, FleetConfig()), origin) for fleet in stock.fleets]
    fleets = [fleet for fleet, _ in built]
    for name in KEYED:
        for fleet, keys in zip(fleets, number_labels([labels[name] for _, labels in built]), strict=True):
            fleet.keys[name] = keys

    _number_extra_sds(fleets, given, origin)
    for fleet in (fleet for fleet in fleets if fleet.parts):
        fleet.ages = [age for age in fleet.ages if any(age in fleets[part].ages for part in fleet.parts)]

    if config.recruitment not in list(RECRUITMENT_CODES.values()):
        raise origin.error("recruitment", _not_among(config.recruitment, list(RECRUITMENT_CODES.values())))
    process_sd = [ages[0], span(ages[1:])] if config.process_sd is None else config.process_sd
    process_labels = labels_of(process_sd, "", ages, ages, partial(origin.error, "process_sd"))
    if NONE in process_labels.values():
        raise origin.error("process_sd", "needs a parameter at every age; to switch one off, fix it at a low value")
    design = Design(
        stock.years,
        ages,
        fleets,
        fbar_ages(
            stock,
            {x for each in fleets for x, key in each.keys["f_states"].items() if key != NO_KEY},
            config.fbar,
            origin,
        ),
        number_labels([process_labels])[0],
        config.recruitment,
        _breaks(stock, config),
        _scaling(stock, config),
        *_process_options(config, len(ages)),
        fields_of(stock, config, given),
    )
    stock.check_complete(but=[field.table for field in design.fields])
    _check_together(stock, design, origin)
    return design


def _not_among(value: Any, allowed: Sequence[Any]) -> str:
    listed = ", ".join(str(each).lower() for each in allowed)
    return f"is {value!r}, which is not supported; choose from {listed}"


def _by_fleet(stock: Stock, config: SAMConfig) -> dict[str, FleetConfig]:
    found = {}
    for name, settings in config.fleets.items():
        try:
            fleet = stock.fleet(name)
        except InputError as error:
            raise config.origin.error("fleets", f"cannot be matched: {error}") from None
        if fleet.name in found or not isinstance(settings, FleetConfig):
            raise config.origin.error("fleets", f"must give {fleet.name} one FleetConfig")
        found[fleet.name] = settings
    return found


def _last_two_shared(ages: Sequence[int]) -> list[Any]:
    return [*ages[:-2], span(ages[-2:])]


def _fleet(stock: Stock, fleet: Fleet, given: FleetConfig, origin: Origin) -> tuple[FleetDesign, dict[str, Labels]]:
    error = partial(origin.error, owner=fleet.name)
    for name, kinds in OWN_SETTINGS.items():
        if getattr(given, name) is not None and fleet.kind not in kinds:
            raise error(name, f"applies to fleets of kind {' or '.join(kinds)}, not {fleet.kind}; remove it")
    for name, allowed in _CHOICES.items():
        if getattr(given, name) is not None and getattr(given, name) not in allowed:
            raise error(name, _not_among(getattr(given, name), allowed))

    def labels(name: str, default: Any, needed: Sequence[int], allowed: Sequence[int]) -> Labels:
        groups = default if getattr(given, name) is None else getattr(given, name)
        return labels_of(groups, fleet.name, needed, allowed, partial(error, name))

    found: dict[str, Labels] = {name: {} for name in KEYED}
    ages, f_correlation = fleet.ages, given.f_correlation or "ar1"
    if fleet.kind == "catch":
        caught = [age for age in ages if (fleet.values[age] > 0).any()]
        if not caught:
            raise InputError(f"{fleet.name} has no catch above zero; check the file", fleet.values.attrs.get("path"))
        default = dict(zip(groups := _last_two_shared(caught), (f"{fleet.name} {x}" for x in groups), strict=True))
        default |= {age: NONE for age in ages if age not in caught}
        found["f_states"] = dict.fromkeys(stock.ages, NONE) | labels("f_states", default, ages, stock.ages)
        fished = sorted(age for age, label in found["f_states"].items() if label != NONE)
        ages = [age for age in ages if age in fished]
        if not ages:
            raise error("f_states", "gives no F to any age with catches; give them one")
        if f_correlation != "separable":
            # A state takes the sd of its youngest age.
            youngest = {found["f_states"][age]: age for age in reversed(fished)}
            by_age = labels("f_sd", [span(fished)], fished, stock.ages)
            found["f_sd"] = {age: by_age[youngest[found["f_states"][age]]] for age in fished}
            if NONE in found["f_sd"].values():
                raise error("f_sd", f"needs a parameter at every fished age, {span(fished)}")
        elif given.f_sd is not None:
            raise error("f_sd", "is not used with separable F; remove it")
    elif fleet.kind != "sum" and given.index_of not in TOTALS:
        found["catchability"] = labels("catchability", _last_two_shared(ages), ages, ages)
    if fleet.kind != "sum" and given.index_of not in TOTALS:
        found["sd"] = {age: x for age, x in labels("sd", [span(ages)], ages, fleet.ages).items() if age in ages}
    elif (
        given.sd or given.catchability or fleet.weights is not None or fleet.variances is not None or fleet.covariances
    ):
        raise error("sd", "follows from that of the catch fleets; remove its sd, catchability, weights and matrices")
    for name in ("catchability_power", "sd_link"):
        found[name] = {age: x for age, x in labels(name, [], (), fleet.ages).items() if age in ages and x != NONE}

    correlation = given.correlation or "independent"
    if correlation == "ar" and len(ages) > 1:
        steps = list(range(ages[0], ages[-1]))
        found["correlation_steps"] = labels("correlation_steps", [span(steps)], steps, steps)
        if NONE in found["correlation_steps"].values():
            raise error("correlation_steps", f"needs a parameter from each of the ages {span(steps)} to the next")
    elif given.correlation_steps is not None:
        raise error("correlation_steps", 'needs correlation = "ar" and at least two ages; remove it')

    if fleet.plus_group and given.plus_group is False:
        raise error("plus_group", f"is off, but the data mark age {fleet.ages[-1]} as a plus group; switch it on")
    design = FleetDesign(
        fleet.name,
        fleet.kind,
        float(fleet.time),
        fleet.years,
        ages,
        correlation if len(ages) > 1 else "independent",
        *_supplied(fleet, given, error),
        bool(fleet.plus_group or fleet.ages[-1] == stock.ages[-1] if given.plus_group is None else given.plus_group),
        given.index_of or "ssb",
        f_correlation,
        given.likelihood == "logistic-normal",
        _share(given.heavy_tails or 0.0, partial(error, "heavy_tails")),
        [stock.fleets.index(stock.fleet(part)) for part in fleet.parts],
        not (fleet.values[ages] > 0).all(axis=None),
    )
    if found["catchability_power"] and design.index_of not in ("ssb", "fishable-biomass"):
        raise error("catchability_power", f"is not supported for an index of {design.index_of}; remove it")
    weighted = fleet.weights is not None or fleet.variances is not None or fleet.covariances
    if design.logistic and (len(ages) < 2 or weighted or found["sd_link"] or given.extra_sd):
        raise error("likelihood", "needs two ages or more, and takes no weights, matrices, sd_link or extra_sd")
    return design, found


def _share(value: Any, error: Any) -> float:
    if not (isinstance(value, int | float) and 0 <= value <= 1):
        raise error(f"is {value!r}; give a share from 0 to 1")
    return float(value)


def _process_options(config: SAMConfig, ages: int) -> tuple[float, list[float], list[Any], bool]:
    error, tails, centres = config.origin.error, config.n_heavy_tails or 0.0, config.process_centre or ["median"] * 2
    tails = list(tails) if isinstance(tails, list | tuple) else [tails] * ages  # type: ignore[list-item]
    if len(tails) != ages:
        raise error("n_heavy_tails", f"has {len(tails)} values; give one, or one for each of the {ages} ages")
    allowed = get_args(choices.Centre)
    if not isinstance(centres, list | tuple) or len(centres) != 2 or any(each not in allowed for each in centres):
        raise error("process_centre", f"must give the recruits and the older ages one each of {', '.join(allowed)}")
    if config.initial_state not in (None, True, False):
        raise error("initial_state", _not_among(config.initial_state, (True, False)))
    shares = [_share(each, partial(error, "n_heavy_tails")) for each in tails]
    f_share = _share(config.f_heavy_tails or 0.0, partial(error, "f_heavy_tails"))
    return f_share, shares, list(centres), bool(config.initial_state)


def _by_year(given: Any, owner: str, years: list[int], ages: list[int], error: Any) -> dict[int, Labels]:
    """From a table of years, or ranges of them, to groups of ages."""
    if not isinstance(given, Mapping):
        raise error('must be a table from years to groups of ages, as in 1993 = ["1-6"]')
    tables: dict[int, Labels] = {}
    for item, groups in given.items():
        own = parse_span(item)
        if own is None or not set(own) <= set(years) or set(own) & set(tables):
            raise error(f"has the years {item!r}; give each year once, within {span(years)}")
        tables |= dict.fromkeys(own, labels_of(groups, (owner, item), (), ages, error))
    return tables


def _number_extra_sds(fleets: list[FleetDesign], given: dict[str, FleetConfig], origin: Origin) -> None:
    tables: dict[tuple[str, int], Any] = {}
    for fleet in fleets:
        error, own = partial(origin.error, "extra_sd", owner=fleet.name), given.get(fleet.name, FleetConfig()).extra_sd
        tables |= {
            (fleet.name, x): y for x, y in _by_year(own or {}, fleet.name, fleet.years, fleet.ages, error).items()
        }
    for (name, year), keys in zip(tables, number_labels(list(tables.values())), strict=True):
        next(fleet for fleet in fleets if fleet.name == name).extra_sd[year] = keys


def _supplied(fleet: Fleet, given: FleetConfig, error: Any) -> tuple[str, bool]:
    """How supplied standard deviations are used, and whether supplied correlations are."""
    has_sd = fleet.weights is not None or fleet.variances is not None or bool(fleet.covariances)
    if given.error_structure is None:
        if given.supplied_sd == "add" and not has_sd:
            raise error("supplied_sd", "needs variances for the fleet; supply weights.csv or matrices.csv")
        return given.supplied_sd or "scale", given.supplied_correlation is not False
    if given.supplied_sd or given.supplied_correlation is not None or given.correlation not in (None, "independent"):
        raise error("error_structure", "already sets supplied_sd, supplied_correlation and correlation; remove those")
    correlated, use = divmod(given.error_structure - 11, 3)
    if (correlated and not fleet.covariances) or (use and not has_sd):
        raise error("error_structure", f"{given.error_structure} needs the fleet's matrices; supply matrices.csv")
    return ("ignore", "scale", "add")[use], bool(correlated)


def _whole_numbers(values: Any) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(value, int | np.integer) for value in values)


def _breaks(stock: Stock, config: SAMConfig) -> list[int]:
    breaks, years = config.recruitment_breaks, stock.years[1:-1]
    if not _whole_numbers(breaks) or not set(breaks) <= set(years) or sorted(set(breaks)) != list(breaks):
        raise config.origin.error("recruitment_breaks", f"must be a list of rising years within {span(years)}")
    if breaks and config.recruitment != "constant":
        raise config.origin.error("recruitment_breaks", "applies to constant recruitment only; remove it")
    return [int(year) for year in breaks]


def _scaling(stock: Stock, config: SAMConfig) -> dict[int, dict[int, int]]:
    tables = _by_year(config.catch_scaling, "", stock.years, stock.ages, partial(config.origin.error, "catch_scaling"))
    return dict(zip(tables, number_labels(list(tables.values())), strict=True))


def _check_together(stock: Stock, design: Design, origin: Origin) -> None:
    """What no single setting can show."""
    catches = design.catches
    if len({state for fleet in catches for state in fleet.states}) < design.f_count:
        raise origin.error("f_states", "gives two catch fleets the same F state; give each its own")
    for field in design.fields:
        if any(same_name(field.name, fleet.name) for fleet in design.fleets):
            raise InputError(f"the fleet {field.name} has the name of a table that is modelled; rename it")
    for fleet, data in zip(design.fleets, stock.fleets, strict=True):
        error = partial(origin.error, owner=fleet.name)
        if fleet.kind == "catch" and fleet.f_correlation == "separable" and (len(catches) > 1 or design.f_count < 2):
            raise error("f_correlation", "can be separable only for a single catch fleet with two F states or more")
        if fleet.kind == "survey" and fleet.ages[-1] == design.ages[-1] and fleet.plus_group != catches[0].plus_group:
            raise error("plus_group", "must agree with the catch's, because the survey reaches the oldest age")
        if fleet.kind == "catch" and fleet.plus_group and data.ages[-1] < design.ages[-1] and fleet is not catches[0]:
            raise error("plus_group", f"is not supported for a catch that ends before age {design.ages[-1]}")
        if fleet.f_correlation == "separable" and (design.f_heavy_tails or design.initial_state):
            raise error("f_correlation", "cannot be separable with f_heavy_tails or initial_state; choose another")
        if fleet.kind == "aggregate" and fleet.index_of in ("catch", "fishable-biomass", *TOTALS):
            if fleet.index_of != "catch" and len(catches) > 1:
                raise error("index_of", f"cannot be {fleet.index_of} with several catch fleets; choose another")
            for catch, source in zip(catches, stock.fleets, strict=False):
                assert source.catch_weight is not None
                fished = [age for age, key in catch.keys["f_states"].items() if key != NO_KEY]
                weights = source.catch_weight.reindex(index=fleet.years, columns=fished)
                is_modelled = any(field.table == "catch_weight" for field in design.fields)
                if not set(fleet.years) <= set(stock.catch_years) or (
                    weights.isna().any(axis=None) and not is_modelled
                ):
                    raise error("index_of", f"needs the catch weights of {catch.name} in all of {span(fleet.years)}")
                if fleet.index_of == "total-landings" and source.landing_weight is None:
                    raise error("index_of", "needs the weights of the landings; add lw.dat")
