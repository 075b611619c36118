"""The settings of a table of catch options, from keywords and from advice.toml."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import combinations
from pathlib import Path
from typing import Any

from torchstock.advice.projection import KINDS, Target
from torchstock.checks import check_number, check_positive
from torchstock.data.settings import Origin, read_toml
from torchstock.errors import InputError
from torchstock.files import PathLike

FILE_NAME = "advice.toml"
OF_THE_FORECAST = (
    "recruitment",
    "recruitment_years",
    "biology_years",
    "selection_years",
    "selection",
    "base_year",
    "f_noise",
    "biology_models",
)
OF_THE_ADVICE = ("last_advice", "advice_year", "interim")
_ASCENDING = (("fmsy_lower", "fmsy", "fmsy_upper"), ("blim", "bpa"), ("blim", "btrigger"))


@dataclass(frozen=True)
class Points:
    """The agreed reference points. An option whose point is not given is left out."""

    fmsy: float | None = None
    fmsy_lower: float | None = None
    fmsy_upper: float | None = None
    fpa: float | None = None
    flim: float | None = None
    blim: float | None = None
    bpa: float | None = None
    btrigger: float | None = None

    @classmethod
    def of(cls, given: Mapping[str, float]) -> Points:
        Origin().check_names(given, POINT_NAMES)
        check_positive(**given)
        for names in _ASCENDING:
            for lower, higher in combinations([name for name in names if name in given], 2):
                if given[lower] > given[higher]:
                    raise InputError(f"{lower} is {given[lower]:g}, above {higher} at {given[higher]:g}; correct one")
        return cls(**given)


POINT_NAMES = tuple(field.name for field in fields(Points))


def target_of(name: str, given: Any) -> Target:
    """From ("catch", 50_000), or {catch = 50_000} as TOML has it."""
    pair = next(iter(given.items())) if isinstance(given, Mapping) and len(given) == 1 else given
    if not isinstance(pair, tuple | list) or len(pair) != 2 or pair[0] not in KINDS:
        raise InputError(f"{name} is {given!r}; give one of {', '.join(KINDS)} and its value, as in catch = 50000")
    check_number(f"the {pair[0]} of {name}", pair[1], 0)
    return pair[0], float(pair[1])


def settings_beside(path: Path) -> Path | None:
    """The advice.toml in this folder, or beside this file."""
    found = (path if path.is_dir() else path.parent) / FILE_NAME
    return found if found.is_file() else None


def read_settings(path: PathLike) -> dict[str, Any]:
    """As the keywords of `options`."""
    settings, origin = read_toml(path)
    origin.check_names(settings, [*OF_THE_ADVICE, "points", "forecast", "options"])
    tables = {name: settings.pop(name, {}) for name in ("points", "forecast", "options")}
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise origin.error(name, f"must be a table; write [{name}] above its settings")
    origin.check_names(tables["points"], POINT_NAMES, "points")
    origin.check_names(tables["forecast"], OF_THE_FORECAST, "forecast")
    try:
        Points.of(tables["points"])
        own = {name: target_of(name, given) for name, given in tables["options"].items()}
    except InputError as error:
        raise InputError(str(error), path) from None
    return settings | tables["forecast"] | {"points": tables["points"], "own": own}
