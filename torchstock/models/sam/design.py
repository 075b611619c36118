"""A configuration checked against a stock, with every default filled in and every parameter numbered."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchstock.data.sam.config import KEYED, TOTALS, FleetConfig, SAMConfig
from torchstock.data.sam.groups import (
    NO_KEY,
    groups_of,
    key_array,
)

_CATCH = ("catch",)
_INDICES = ("survey", "aggregate")
_BY_AGE = ("catch", "survey")
_WITH_OWN_ERRORS = ("catch", "survey", "aggregate")

OWN_SETTINGS = {
    "f_states": _CATCH,
    "f_sd": _CATCH,
    "f_correlation": _CATCH,
    "catch_weight_mean": _CATCH,
    "catch_weight_sd": _CATCH,
    "catchability": _INDICES,
    "index_of": ("aggregate",),
    "plus_group": _BY_AGE,
    "catchability_power": _INDICES,
    "extra_sd": _BY_AGE,
    "sd_link": _BY_AGE,
    "likelihood": _BY_AGE,
    "sd": _WITH_OWN_ERRORS,
    "correlation": _WITH_OWN_ERRORS,
    "supplied_sd": _WITH_OWN_ERRORS,
    "supplied_correlation": _WITH_OWN_ERRORS,
    "error_structure": _WITH_OWN_ERRORS,
}
"""The kinds of fleet that may have each setting."""

_COPIED_SETTINGS = ("correlation", "supplied_sd", "supplied_correlation", "plus_group", "index_of", "f_correlation")
"""Those that a `FleetDesign` holds just as a `FleetConfig` does."""


@dataclass
class FleetDesign:
    """One fleet.

    Attributes:
        ages: those observed, without void catches.
        logistic: whether its likelihood is the logistic normal.
        parts: for a sum of catches, the numbers of the fleets that it adds up.
        has_gaps: whether any of its observations is missing.
        keys: for each of `KEYED`, parameter numbers by age.
        extra_sd: parameter numbers by year and age.
    """

    name: str
    kind: str
    time: float
    years: list[int]
    ages: list[int]
    correlation: str
    supplied_sd: str
    supplied_correlation: bool
    plus_group: bool
    index_of: str
    f_correlation: str
    logistic: bool
    heavy_tails: float
    parts: list[int]
    has_gaps: bool
    keys: dict[str, dict[int, int]] = field(default_factory=dict)
    extra_sd: dict[int, dict[int, int]] = field(default_factory=dict)

    @property
    def unusual(self) -> bool:
        """Whether its errors are other than a normal whose covariance the parameters fix."""
        return bool(self.logistic or self.heavy_tails or self.parts or self.keys["sd_link"] or self.index_of in TOTALS)

    @property
    def extras(self) -> int:
        """How many latent values a year has for its missing observations."""
        return len(self.ages) if self.unusual and self.has_gaps else 0

    @property
    def states(self) -> list[int]:
        """The numbers of its F states."""
        return sorted(set(self.keys["f_states"].values()) - {NO_KEY})

    @property
    def fished_ages(self) -> list[int]:
        """Those with an F state."""
        return [age for age, key in self.keys["f_states"].items() if key != NO_KEY]


class FieldNames(NamedTuple):
    """What SAM calls a field and its parameters."""

    state: str
    phi: str
    process_sd: str
    mean: str
    observation_sd: str


FIELD_NAMES = {
    "stock_weight": FieldNames("logSW", "logPhiSW", "logSdProcLogSW", "meanLogSW", "logSdLogSW"),
    "catch_weight": FieldNames("logCW", "logPhiCW", "logSdProcLogCW", "meanLogCW", "logSdLogCW"),
    "maturity": FieldNames("logitMO", "logPhiMO", "logSdProcLogitMO", "meanLogitMO", "logSdMO"),
    "natural_mortality": FieldNames("logNM", "logPhiNM", "logSdProcLogNM", "meanLogNM", "logSdLogNM"),
}


@dataclass
class FieldDesign:
    """A table of biology that is modelled.

    Attributes:
        fleet: for catch weights, the number of the catch fleet; otherwise 0.
        name: under which its cells are listed among the observations.
        plus_group: whether the oldest age has a tie of its own from year to year.
        years: the table's.
        mean, sd: parameter numbers by age.
    """

    table: str
    fleet: int
    name: str
    plus_group: bool
    years: list[int]
    mean: dict[int, int]
    sd: dict[int, int]

    @property
    def key(self) -> tuple[str, int]:
        return self.table, self.fleet

    @property
    def names(self) -> FieldNames:
        return FIELD_NAMES[self.table]


@dataclass
class Design:
    """`process_sd` has parameter numbers by age, and `catch_scaling` by year and age."""

    years: list[int]
    ages: list[int]
    fleets: list[FleetDesign]
    fbar: list[int]
    process_sd: dict[int, int]
    recruitment: str
    recruitment_breaks: list[int]
    catch_scaling: dict[int, dict[int, int]]
    f_heavy_tails: float
    n_heavy_tails: list[float]
    process_centre: list[Any]
    initial_state: bool
    fields: list[FieldDesign]

    @property
    def width(self) -> int:
        """A year's states: log N, log F, the fleets' extras, and the fields."""
        extras = sum(fleet.extras for fleet in self.fleets)
        return len(self.ages) + self.f_count + extras + len(self.ages) * len(self.fields)

    def state_places(self, columns: np.ndarray) -> np.ndarray:
        """[year, column], where these columns of a year's states stand among all the states."""
        first_of_year = np.arange(len(self.years))[:, None] * self.width
        return first_of_year + columns

    def places_of(self, field: FieldDesign) -> np.ndarray:
        """[year, age], among the states."""
        # The fields are a year's last states.
        fields_from_here = len(self.fields) - self.fields.index(field)
        first = self.width - len(self.ages) * fields_from_here
        return self.state_places(first + np.arange(len(self.ages)))

    def rows_of(self, years: list[int]) -> slice:
        """The positions of a run of years among the model's."""
        return slice(years[0] - self.years[0], years[-1] - self.years[0] + 1)

    def fields_of(self, table: str) -> list[FieldDesign]:
        """None unless the table is modelled, and for catch weights then one for each catch fleet."""
        return [each for each in self.fields if each.table == table]

    def field_labels(self) -> list[str]:
        """SAM's name for each field, with the catch fleet where there are several."""
        labels = []
        for each in self.fields:
            is_by_fleet = each.table == "catch_weight" and len(self.catches) > 1
            labels.append(f"{each.names.state} {self.catches[each.fleet].name}" if is_by_fleet else each.names.state)
        return labels

    def f_keys(self) -> np.ndarray:
        """[catch fleet, age], the F state of each."""
        return np.stack([key_array(fleet.keys["f_states"], self.ages) for fleet in self.catches])

    @property
    def catches(self) -> list[FleetDesign]:
        return [fleet for fleet in self.fleets if fleet.kind == "catch"]

    @property
    def f_count(self) -> int:
        return sum(len(fleet.states) for fleet in self.catches)

    def config(self) -> SAMConfig:
        """The configuration that gives this design, with nothing left to a default."""
        scaled_ages = groups_of(list(self.catch_scaling.values()))
        return SAMConfig(
            fleets={fleet.name: self._fleet_config(number) for number, fleet in enumerate(self.fleets)},
            fbar=[self.fbar[0], self.fbar[-1]],
            process_sd=groups_of([self.process_sd])[0],
            recruitment=self.recruitment,
            recruitment_breaks=self.recruitment_breaks,
            catch_scaling=dict(zip(self.catch_scaling, scaled_ages, strict=True)),
            f_heavy_tails=self.f_heavy_tails or None,
            n_heavy_tails=self.n_heavy_tails if any(self.n_heavy_tails) else None,
            process_centre=None if self.process_centre == ["median", "median"] else self.process_centre,
            initial_state=self.initial_state or None,
            **self._biology_settings(),
        )

    def _fleet_config(self, number: int) -> FleetConfig:
        fleet = self.fleets[number]
        settings: dict[str, Any] = {}
        for name in KEYED:
            if fleet.keys[name]:
                # All fleets are grouped together, because they may share parameters.
                settings[name] = groups_of([each.keys[name] for each in self.fleets])[number]
        for name in _COPIED_SETTINGS:
            if fleet.kind in OWN_SETTINGS[name]:
                settings[name] = getattr(fleet, name)
        settings["likelihood"] = "logistic-normal" if fleet.logistic else None
        settings["heavy_tails"] = fleet.heavy_tails or None
        # Labels, so that a factor stays shared between years and fleets.
        settings["extra_sd"] = {year: dict(keys) for year, keys in fleet.extra_sd.items()} or None
        return FleetConfig(**settings, **self._catch_weight_settings(number))

    def _biology_settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        for each in self.fields:
            settings[f"{each.table}_model"] = "smooth-plus-group" if each.plus_group else "smooth"
            if each.table != "catch_weight":
                settings[f"{each.table}_mean"] = groups_of([each.mean])[0]
            if each.table in ("stock_weight", "natural_mortality"):
                settings[f"{each.table}_sd"] = groups_of([each.sd])[0]
        return settings

    def _catch_weight_settings(self, fleet: int) -> dict[str, Any]:
        fields = self.fields_of("catch_weight")
        if fleet >= len(fields):
            return {}
        return {
            "catch_weight_mean": groups_of([each.mean for each in fields])[fleet],
            "catch_weight_sd": groups_of([each.sd for each in fields])[fleet],
        }
