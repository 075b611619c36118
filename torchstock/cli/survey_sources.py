"""From the survey commands' options to a key, or to catches without ages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchstock import survey as surveys
from torchstock.cli import actions
from torchstock.cli.options import OutputOptions, ends_of
from torchstock.cli.survey_options import AGES_OF_RATES, KEY_OF_INDICES, KEY_OF_RATES, Measure, Selection
from torchstock.data.datras.reading import read_datras
from torchstock.data.datras.strata import Strata, read_strata
from torchstock.data.datras.survey import Survey
from torchstock.errors import InputError, warn
from torchstock.survey._catches import Source
from torchstock.survey._fit_key import KINDS
from torchstock.survey.index_hauls import Terms, unusable


@dataclass(frozen=True)
class Request:
    """What every command but the summary is given."""

    files: Sequence[Path]
    selection: Selection
    measure: Measure
    key: str
    ages: str | None
    run: OutputOptions


def source_for(request: Request, terms: Terms | None = None) -> tuple[Source, Strata]:
    """With an index's `terms`, the key or the catches are of just the hauls that the index can use."""
    chosen = request.selection
    is_index = terms is not None
    actions.prepare_output(request.run)
    options = _key_options(request) if request.measure.has_ages else _catch_options(request, is_index)
    strata = Strata() if chosen.strata in (None, "none") else read_strata(Path(chosen.strata or ""))
    survey = _selected(request.files, chosen, strata)
    if terms is not None:
        survey = survey.without(unusable(survey.hauls, terms))
    options |= {"areas": _areas(survey, chosen, is_index), "device": request.run.device}
    if request.measure.has_ages:
        return surveys.fit_key(survey, **options), strata
    return surveys.catches(survey, **options), strata


def _key_options(request: Request) -> dict[str, Any]:
    chosen = request.selection
    if request.key not in KINDS:
        raise InputError(f"--key {request.key} is not supported; choose from {', '.join(KINDS)}")
    if request.ages is None:
        raise InputError("give --ages, as in 1-4; or do without ages, with --quantity or --by-length")
    if request.measure.fish_weights is not None:
        raise InputError("--fish-weights is for --quantity biomass; give that too")
    lengths = chosen.lengths and ends_of(chosen.lengths, "lengths")
    return {"kind": request.key, "ages": ends_of(request.ages, "ages"), "width": chosen.width, "lengths": lengths}


def _catch_options(request: Request, is_index: bool) -> dict[str, Any]:
    chosen = request.selection
    if chosen.lengths is not None or chosen.width is not None:
        raise InputError("--lengths and --width are for a key; without ages, give the classes with --by-length")
    is_given = {
        "--key": request.key != (KEY_OF_INDICES if is_index else KEY_OF_RATES),
        "--ages": request.ages != (None if is_index else AGES_OF_RATES),
    }
    if unused := [name for name, given in is_given.items() if given]:
        warn(f"{' and '.join(unused)}: not used, since --quantity and --by-length count fish of every age")
    measure = request.measure
    by_length: Any = None
    if measure.by_length is not None:
        by_length = numbers_in(measure.by_length.removesuffix("+"), "by-length", "5 or 20,35")
        is_width = len(by_length) == 1 and not measure.by_length.endswith("+")
        by_length = by_length[0] if is_width else by_length
    fish_weights: Any = measure.fish_weights
    if fish_weights not in (None, "fitted", "recorded"):
        fish_weights = numbers_in(fish_weights, "fish-weights", "0.01,3; or fitted, or recorded")
    return {"quantity": measure.quantity or "numbers", "by_length": by_length, "fish_weights": fish_weights}


def numbers_in(text: str, option: str, example: str) -> list[float]:
    """Whole ones are given as such."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--{option} is {text!r}; give numbers with commas between them, as in {example}") from None
    return [int(number) if number.is_integer() and abs(number) < 1e9 else number for number in numbers]


def _selected(files: Sequence[Path], chosen: Selection, strata: Strata) -> Survey:
    """The chosen hauls, each with its `Area`."""
    survey = read_datras(files, chosen.species).subset(Quarter=chosen.quarter)
    if chosen.years:
        first, last = ends_of(chosen.years, "years")
        survey = survey.subset(Year=range(first, last + 1))
    if chosen.gear:
        survey = survey.subset(Gear=[gear.upper() for gear in chosen.gear])
    areas = survey.hauls["StatRec"].map(strata.areas).convert_dtypes() if strata.areas else survey.hauls["Roundfish"]
    survey = replace(survey, hauls=survey.hauls.assign(Area=areas))
    if chosen.area:
        names = {str(area): area for area in areas.dropna().unique()}
        unknown = set(chosen.area) - set(names)
        if unknown:
            raise InputError(f"no haul is in --area {min(unknown)}; choose from {', '.join(sorted(names))}")
        survey = survey.subset(Area=[names[name] for name in chosen.area])
    return survey if chosen.all_hauls else survey.valid()


def _areas(survey: Survey, chosen: Selection, is_index: bool) -> str | None:
    """The column for `fit_key`. Catch rates are by area, so hauls in none are left out at once, and listed."""
    if chosen.strata == "none":
        return None
    if chosen.strata is None and (is_index or survey.hauls["Roundfish"].isna().all()):
        return "Roundfish"
    return "Area"
