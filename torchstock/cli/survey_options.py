"""The options that the survey commands share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from typer import Option

KEY_OF_RATES = "area"
KEY_OF_INDICES = "bic"
AGES_OF_RATES = "0-6"


@dataclass(frozen=True)
class Selection:
    """Which hauls and fish to use."""

    species: Annotated[str, Option(help="A common or scientific name, or a WoRMS code.")]
    quarter: Annotated[int, Option(help="From 1 to 4.")]
    years: Annotated[str | None, Option(metavar="FIRST-LAST", help="By default all.")] = None
    gear: Annotated[list[str] | None, Option(help="By default all. Repeatable.")] = None
    area: Annotated[list[str] | None, Option(help="By default all. Repeatable.")] = None
    strata: Annotated[
        str | None,
        Option(metavar="FILE", help="Your own areas (columns rectangle, area; weight, size), or none for just one."),
    ] = None
    all_hauls: Annotated[bool, Option("--all-hauls", help="Keep the hauls that are not marked as valid.")] = False
    lengths: Annotated[str | None, Option(metavar="FIRST-LAST", help="The key's classes, in cm.")] = None
    width: Annotated[int | None, Option(help="Of the haul key's classes, in cm; 5 by default.")] = None


@dataclass(frozen=True)
class Measure:
    """What is counted in place of numbers at age, and what it is divided by."""

    quantity: Annotated[str | None, Option(help="numbers or biomass, without ages; no fish need be aged.")] = None
    by_length: Annotated[
        str | None,
        Option(metavar="CM", help="Without ages, in length classes: a width, as 5, or lower edges, as 20,35 or 35+."),
    ] = None
    fish_weights: Annotated[
        str | None, Option(help="For biomass: fitted, recorded, or the a,b of a L^b in grams and cm, as 0.01,3.")
    ] = None
    effort: Annotated[
        str, Option(help="duration; wings or doors, for the area swept between those; or a column of the hauls.")
    ] = "duration"

    @property
    def has_ages(self) -> bool:
        return self.quantity is None and self.by_length is None
