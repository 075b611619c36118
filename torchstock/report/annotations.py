"""What only the user knows of a stock: its agreed reference points, and the units of its files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torchstock.checks import check_choice, check_number, check_positive
from torchstock.errors import InputError

OF_BIOMASS = ("Blim", "Bpa", "MSY Btrigger", "Bmsy")
OF_FISHING = ("Flim", "Fpa", "Fmsy")
_UNKNOWN_UNITS = {"biomass": "weight, in the input's unit", "numbers": "number, in the input's unit"}
_KINDS = {
    "ssb": "biomass",
    "tsb": "biomass",
    "biomass": "biomass",
    "catch": "biomass",
    "eaten": "biomass",
    "recruitment": "numbers",
    "abundance": "numbers",
}
_RATES = ("fbar", "f", "harvest_rate")


def _key(name: str) -> str:
    return "".join(filter(str.isalnum, str(name))).casefold().removeprefix("msy")


@dataclass(frozen=True)
class Annotations:
    """`reference_points` are by the names in `OF_BIOMASS` and `OF_FISHING`; `units` are of "biomass" and "numbers"."""

    reference_points: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def checked(
        cls, reference_points: Mapping[str, float] | None, units: Mapping[str, str] | None, limit: float | None = None
    ) -> Annotations:
        """As a user gave them, in any letter case. A `limit` is Blim."""
        if not isinstance(reference_points or {}, Mapping) or not isinstance(units or {}, Mapping):
            raise InputError('reference points and units are dictionaries, as in {"Blim": 1e5} and {"biomass": "t"}')
        spellings = {_key(name): name for name in (*OF_BIOMASS, *OF_FISHING)}
        points = {}
        for typed, value in (reference_points or {}).items():
            name = spellings.get(_key(typed), typed)
            check_choice("the reference point", name, list(spellings.values()))
            check_number(name, value, 0)
            check_positive(**{name: float(value)})
            points[name] = float(value)
        if limit and points.setdefault("Blim", float(limit)) != limit:
            raise InputError(f"the limit is {limit:g}, but Blim is {points['Blim']:g}; give one of them")
        for kind in units or {}:
            check_choice("what has a unit", kind, list(_UNKNOWN_UNITS))
        return cls(points, {kind: str(unit) for kind, unit in (units or {}).items()})

    def over(self, advice_points: Mapping[str, float]) -> Annotations:
        """With those of an advice.toml's points that it lacks."""
        names = [name for name in (*OF_BIOMASS, *OF_FISHING) if _key(name) in advice_points]
        filed = {name: float(advice_points[_key(name)]) for name in names}
        return replace(self, reference_points={**filed, **self.reference_points})

    def advice_points(self) -> dict[str, float]:
        """As `advice.options` takes them. It has no use for Bmsy."""
        return {_key(name): value for name, value in self.reference_points.items() if name != "Bmsy"}

    def lines_on(self, quantity: str) -> dict[str, float]:
        """The reference points that belong on the graph of this series."""
        names = OF_BIOMASS if quantity in ("ssb", "biomass") else OF_FISHING if quantity in _RATES else ()
        return {name: self.reference_points[name] for name in names if name in self.reference_points}

    def unit_of(self, quantity: str) -> str:
        """Empty for a ratio, or a quantity of a user's own model."""
        stem = quantity.partition(" ")[0]
        if stem in _RATES:
            return "per year"
        if stem not in _KINDS:
            return ""
        return self.units.get(_KINDS[stem], _UNKNOWN_UNITS[_KINDS[stem]])
