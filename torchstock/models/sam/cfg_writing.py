"""A design as the model.cfg that SAM's loadConf reads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torchstock.data.axes import NO_AGE
from torchstock.data.sam.config import KEYED, MODELLED_TABLES
from torchstock.data.sam.groups import NO_KEY
from torchstock.data.sam.keys import CODES, NAMES
from torchstock.errors import InputError
from torchstock.models.sam.design import Design, FleetDesign

Rows = list[Sequence[Any]]

_CHOICES_OF_TAGS = {
    "plus_group": False,
    "correlation": "independent",
    "index_of": None,
    "likelihood": None,
    "supplied_sd": "scale",
}


def _code(setting: str, value: Any) -> Any:
    code = next(code for code, meaning in CODES[NAMES[setting]].items() if meaning == value)
    return f'"{code}"' if isinstance(code, str) else code


def _row(keys: Mapping[int, int], ages: Sequence[int]) -> list[int]:
    """An aggregate index has the first column."""
    if NO_AGE in keys:
        keys = {ages[0]: keys[NO_AGE]}
    return [keys.get(age, NO_KEY) for age in ages]


def _check_expressible(fleet: FleetDesign) -> None:
    if fleet.supplied_sd not in ("scale", "exact") or not fleet.supplied_correlation:
        problem = f"SAM has nothing like the supplied_sd or supplied_correlation of {fleet.name}"
        raise InputError(f"{problem}; export a fit without those, or choose the format taf")


def _fleet_entries(design: Design, has_tags: bool) -> dict[str, Rows]:
    """Tags are a last fleet in SAM, with nothing set."""
    for fleet in design.fleets:
        _check_expressible(fleet)

    entries: dict[str, Rows] = {}
    for setting in KEYED:
        ages = design.ages[:-1] if setting == "correlation_steps" else design.ages
        keys = [fleet.keys[setting] for fleet in design.fleets]
        if has_tags:
            keys.append({})
        entries[setting] = [_row(own, ages) for own in keys]

    choices = [_choices_of(fleet) for fleet in design.fleets]
    tails = [fleet.heavy_tails for fleet in design.fleets]
    if has_tags:
        choices.append(_CHOICES_OF_TAGS)
        tails.append(0)
    for setting in _CHOICES_OF_TAGS:
        entries[setting] = [[_code(setting, own[setting]) for own in choices]]
    entries["heavy_tails"] = [tails]
    entries["f_correlation"] = [[_code("f_correlation", fleet.f_correlation) for fleet in design.catches]]
    entries["extra_sd"] = _extra_sd_rows(design)
    return entries


def _choices_of(fleet: FleetDesign) -> dict[str, Any]:
    is_aggregate = fleet.kind == "aggregate"
    return {
        "plus_group": fleet.plus_group and not is_aggregate,
        "correlation": fleet.correlation,
        "index_of": fleet.index_of if is_aggregate else None,
        "likelihood": "logistic-normal" if fleet.logistic else None,
        "supplied_sd": fleet.supplied_sd,
    }


def _extra_sd_rows(design: Design) -> Rows:
    """Fleet, year, age and key. SAM counts the fleets from 1."""
    rows: Rows = []
    for number, fleet in enumerate(design.fleets, 1):
        for year, keys in fleet.extra_sd.items():
            rows += [(number, year, age, key) for age, key in keys.items() if key != NO_KEY]
    return rows


def _process_entries(design: Design) -> dict[str, Rows]:
    return {
        "process_sd": [_row(design.process_sd, design.ages)],
        "recruitment": [[_code("recruitment", design.recruitment)]],
        "recruitment_breaks": [design.recruitment_breaks],
        "catch_scaling": [_row(keys, design.ages) for keys in design.catch_scaling.values()],
        "fbar": [[design.fbar[0], design.fbar[-1]]],
        "f_heavy_tails": [[design.f_heavy_tails]],
        "n_heavy_tails": [design.n_heavy_tails],
        "process_centre": [[_code("process_centre", centre) for centre in design.process_centre]],
        "initial_state": [[int(design.initial_state)]],
    }


def _biology_entries(design: Design) -> dict[str, Rows]:
    entries: dict[str, Rows] = {}
    for table in MODELLED_TABLES:
        fields = design.fields_of(table)
        if not fields:
            entries[f"{table}_model"] = [[0]]
            continue
        code = 2 if fields[0].plus_group else 1
        entries[f"{table}_model"] = [[code]]
        entries[f"{table}_mean"] = [_row(field.mean, design.ages) for field in fields]
        entries[f"{table}_sd"] = [_row(field.sd, design.ages) for field in fields]
    return entries


def cfg_text(design: Design, has_tags: bool) -> str:
    by_setting = _fleet_entries(design, has_tags) | _process_entries(design) | _biology_entries(design)
    entries: dict[str, tuple[str, Rows]] = {
        "minAge": ("the youngest age", [[design.ages[0]]]),
        "maxAge": ("the oldest age", [[design.ages[-1]]]),
        "noScaledYears": ("how many years have catch_scaling", [[len(design.catch_scaling)]]),
        "keyScaledYears": ("those years", [list(design.catch_scaling)]),
    }
    for setting, key in NAMES.items():
        if setting in by_setting:
            entries[key] = (setting, by_setting[setting])

    fleets = [" ".join(fleet.name.split()) for fleet in design.fleets]
    lines = ["# Written by torchstock. Rows are fleets, in this order:", f"# {'; '.join(fleets)}"]
    # SAM finds the values under a key by the comment between them.
    for key, (comment, rows) in entries.items():
        lines += ["", f"${key}", f"# {comment}"]
        lines += [" ".join(f"{value:>3}" for value in row) for row in rows if row]
    return "\n".join(lines) + "\n"
