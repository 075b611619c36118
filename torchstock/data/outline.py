"""The fleets and ages of a stock without its numbers: what the rows and columns of a model.cfg stand for."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torchstock.data.axes import NO_AGE, same_name


@dataclass(frozen=True)
class FleetOutline:
    """`kind` is that of a `Fleet`, or "tags"."""

    name: str
    kind: str
    ages: list[int]
    plus_group: bool = False


@dataclass(frozen=True)
class Outline:
    fleets: list[FleetOutline]

    @property
    def ages(self) -> list[int]:
        ages = [age for fleet in self.fleets for age in fleet.ages if age != NO_AGE]
        return list(range(min(ages), max(ages) + 1))

    def find(self, name: str) -> FleetOutline | None:
        return next((fleet for fleet in self.fleets if same_name(fleet.name, name)), None)

    def with_ages_of(self, other: Outline) -> Outline:
        """The same fleets, each with the ages that it has there, or else with those of its own that the other spans."""
        fleets = []
        for fleet in self.fleets:
            twin = other.find(fleet.name)
            ages = twin.ages if twin else [age for age in fleet.ages if age == NO_AGE or age in other.ages]
            fleets.append(replace(fleet, ages=ages))
        return Outline(fleets)
