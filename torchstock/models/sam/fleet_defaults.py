"""From one fleet's settings and data to its design: the defaults, and the checks that need no other fleet."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, get_args

from torchstock.data.axes import span
from torchstock.data.sam import config as choices
from torchstock.data.sam.config import KEYED, TOTALS, FleetConfig
from torchstock.data.sam.groups import NONE, Labels, labels_of
from torchstock.data.settings import Origin
from torchstock.data.stock import Fleet, Stock
from torchstock.errors import InputError
from torchstock.models.sam.design import OWN_SETTINGS, FleetDesign

Complaint = Callable[[str], InputError]
"""Makes the error that points at one setting, from what is wrong with it."""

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

_ERROR_STRUCTURES = {
    11: ("ignore", False),
    12: ("scale", False),
    13: ("add", False),
    14: ("ignore", True),
    15: ("scale", True),
    16: ("add", True),
}
"""The supplied_sd and supplied_correlation that each equation of Berg's Paper IV stands for."""


def not_among(value: Any, allowed: Sequence[Any]) -> str:
    listed = ", ".join(str(each).lower() for each in allowed)
    return f"is {value!r}, which is not supported; choose from {listed}"


def checked_share(value: Any, error: Complaint) -> float:
    if not (isinstance(value, int | float) and 0 <= value <= 1):
        raise error(f"is {value!r}; give a share from 0 to 1")
    return float(value)


def _last_two_shared(ages: Sequence[int]) -> list[Any]:
    """SAM's usual grouping: a parameter for each age, but one for the two oldest, which have few fish."""
    return [*ages[:-2], span(ages[-2:])]


class FleetResolver:
    """Works out one fleet's design. Its parameters get labels only, because numbering them takes all the fleets.

    Attributes:
        labels: for each of `KEYED`, the label of each age, once `design` has been called.
        ages: those whose observations are used. A catch fleet loses the ages at which it has no F.
    """

    def __init__(self, stock: Stock, fleet: Fleet, given: FleetConfig, origin: Origin) -> None:
        self.stock = stock
        self.fleet = fleet
        self.given = given
        self.error = partial(origin.error, owner=fleet.name)
        self.labels: dict[str, Labels] = {name: {} for name in KEYED}
        self.ages = fleet.ages

    def design(self) -> FleetDesign:
        fleet = self.fleet
        given = self.given
        self._check_settings_apply()
        if fleet.kind == "catch":
            self._label_f_states()
            self._label_f_sds()
        self._label_catchabilities_and_sds()
        self._label_optional("catchability_power")
        self._label_optional("sd_link")
        self._label_correlation_steps()

        plus_group = self._plus_group()
        supplied_sd, supplied_correlation = self._use_of_supplied()
        design = FleetDesign(
            name=fleet.name,
            kind=fleet.kind,
            time=float(fleet.time),
            years=fleet.years,
            ages=self.ages,
            correlation=self._correlation(),
            supplied_sd=supplied_sd,
            supplied_correlation=supplied_correlation,
            plus_group=plus_group,
            index_of=given.index_of or "ssb",
            f_correlation=given.f_correlation or "ar1",
            logistic=given.likelihood == "logistic-normal",
            heavy_tails=checked_share(given.heavy_tails or 0.0, partial(self.error, "heavy_tails")),
            parts=[self.stock.fleets.index(self.stock.fleet(part)) for part in fleet.parts],
            has_gaps=not (fleet.values[self.ages] > 0).all(axis=None),
        )
        self._check_combinations(design)
        return design

    def _check_settings_apply(self) -> None:
        kind = self.fleet.kind
        for name, kinds in OWN_SETTINGS.items():
            if getattr(self.given, name) is not None and kind not in kinds:
                raise self.error(name, f"applies to fleets of kind {' or '.join(kinds)}, not {kind}; remove it")
        for name, allowed in _CHOICES.items():
            value = getattr(self.given, name)
            if value is not None and value not in allowed:
                raise self.error(name, not_among(value, allowed))

    def _labels_of(self, name: str, default: Any, needed: Sequence[int], allowed: Sequence[int]) -> Labels:
        """From a setting's groups of ages, which must take in the `needed` ages and only the `allowed` ones."""
        given = getattr(self.given, name)
        groups = default if given is None else given
        return labels_of(groups, self.fleet.name, needed, allowed, partial(self.error, name))

    def _default_f_states(self) -> dict[Any, str]:
        """An age that is never caught gets no F."""
        fleet = self.fleet
        caught = [age for age in fleet.ages if (fleet.values[age] > 0).any()]
        if not caught:
            raise InputError(f"{fleet.name} has no catch above zero; check the file", fleet.values.attrs.get("path"))
        states = {group: f"{fleet.name} {group}" for group in _last_two_shared(caught)}
        never_caught = {age: NONE for age in fleet.ages if age not in caught}
        return states | never_caught

    def _label_f_states(self) -> None:
        states: Labels = dict.fromkeys(self.stock.ages, NONE)
        states |= self._labels_of("f_states", self._default_f_states(), self.fleet.ages, self.stock.ages)
        self.labels["f_states"] = states
        self.ages = [age for age in self.fleet.ages if states[age] != NONE]
        if not self.ages:
            raise self.error("f_states", "gives no F to any age with catches; give them one")

    def _label_f_sds(self) -> None:
        if self.given.f_correlation == "separable":
            if self.given.f_sd is not None:
                raise self.error("f_sd", "is not used with separable F; remove it")
            return
        states = self.labels["f_states"]
        fished = sorted(age for age, state in states.items() if state != NONE)
        by_age = self._labels_of("f_sd", [span(fished)], fished, self.stock.ages)
        # A state takes the sd of its youngest age.
        by_state: dict[Any, Any] = {}
        for age in fished:
            by_state.setdefault(states[age], by_age[age])
        if NONE in by_state.values():
            raise self.error("f_sd", f"needs a parameter at every fished age, {span(fished)}")
        self.labels["f_sd"] = {age: by_state[states[age]] for age in fished}

    def _label_catchabilities_and_sds(self) -> None:
        ages = self.ages
        is_total_of_catches = self.fleet.kind == "sum" or self.given.index_of in TOTALS
        if is_total_of_catches:
            if self.given.sd or self.given.catchability or self._has_supplied_sd():
                remedy = "remove its sd, catchability, weights and matrices"
                raise self.error("sd", f"follows from that of the catch fleets; {remedy}")
            return
        if self.fleet.kind != "catch":
            self.labels["catchability"] = self._labels_of("catchability", _last_two_shared(ages), ages, ages)
        sds = self._labels_of("sd", [span(ages)], ages, self.fleet.ages)
        self.labels["sd"] = {age: label for age, label in sds.items() if age in ages}

    def _label_optional(self, name: str) -> None:
        """A setting that no age needs, and that by default none has."""
        labels = self._labels_of(name, default=[], needed=(), allowed=self.fleet.ages)
        self.labels[name] = {age: label for age, label in labels.items() if age in self.ages and label != NONE}

    def _correlation(self) -> str:
        if len(self.ages) < 2:
            return "independent"
        return self.given.correlation or "independent"

    def _label_correlation_steps(self) -> None:
        name = "correlation_steps"
        if self._correlation() != "ar":
            if self.given.correlation_steps is not None:
                raise self.error(name, 'needs correlation = "ar" and at least two ages; remove it')
            return
        # A step is known by the younger of its two ages.
        steps = list(range(self.ages[0], self.ages[-1]))
        self.labels[name] = self._labels_of(name, [span(steps)], steps, steps)
        if NONE in self.labels[name].values():
            raise self.error(name, f"needs a parameter from each of the ages {span(steps)} to the next")

    def _plus_group(self) -> bool:
        """By default, a fleet that reaches the stock's oldest age has one."""
        oldest = self.fleet.ages[-1]
        if self.given.plus_group is None:
            return bool(self.fleet.plus_group or oldest == self.stock.ages[-1])
        if self.fleet.plus_group and self.given.plus_group is False:
            raise self.error("plus_group", f"is off, but the data mark age {oldest} as a plus group; switch it on")
        return bool(self.given.plus_group)

    def _has_supplied_sd(self) -> bool:
        fleet = self.fleet
        return fleet.weights is not None or fleet.variances is not None or bool(fleet.covariances)

    def _use_of_supplied(self) -> tuple[str, bool]:
        """How supplied standard deviations are used, and whether supplied correlations are."""
        given = self.given
        if given.error_structure is not None:
            return self._use_by_equation(given.error_structure)
        if given.supplied_sd == "add" and not self._has_supplied_sd():
            raise self.error("supplied_sd", "needs variances for the fleet; supply weights.csv or matrices.csv")
        return given.supplied_sd or "scale", given.supplied_correlation is not False

    def _use_by_equation(self, equation: int) -> tuple[str, bool]:
        given = self.given
        is_correlated = given.correlation not in (None, "independent")
        if given.supplied_sd or given.supplied_correlation is not None or is_correlated:
            problem = "already sets supplied_sd, supplied_correlation and correlation"
            raise self.error("error_structure", f"{problem}; remove those")
        supplied_sd, supplied_correlation = _ERROR_STRUCTURES[equation]
        lacks_correlations = supplied_correlation and not self.fleet.covariances
        lacks_sds = supplied_sd != "ignore" and not self._has_supplied_sd()
        if lacks_correlations or lacks_sds:
            raise self.error("error_structure", f"{equation} needs the fleet's matrices; supply matrices.csv")
        return supplied_sd, supplied_correlation

    def _check_combinations(self, design: FleetDesign) -> None:
        if self.labels["catchability_power"] and design.index_of not in ("ssb", "fishable-biomass"):
            raise self.error("catchability_power", f"is not supported for an index of {design.index_of}; remove it")
        has_varying_sd = self._has_supplied_sd() or self.labels["sd_link"] or self.given.extra_sd
        if design.logistic and (len(self.ages) < 2 or has_varying_sd):
            problem = "needs two ages or more, and takes no weights, matrices, sd_link or extra_sd"
            raise self.error("likelihood", problem)
