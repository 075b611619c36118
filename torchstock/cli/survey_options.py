"""The options that the survey commands share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from typer import Option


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
