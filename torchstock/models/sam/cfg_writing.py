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
    fleets = design.fleets
    for fleet in fleets:
        _check_expressible(fleet)
    entries: dict[str, Rows] = {}
    for setting in KEYED:
        ages = design.ages[:-1] if setting == "correlation_steps" else design.ages
        keys = [fleet.keys[setting] for fleet in fleets]
        entries[setting] = [_row(own, ages) for own in ([*keys, {}] if has_tags else keys)]
    choices: dict[str, tuple[list[Any], Any]] = {
        "plus_group": ([fleet.plus_group and fleet.kind != "aggregate" for fleet in fleets], False),
        "correlation": ([fleet.correlation for fleet in fleets], "independent"),
        "index_of": ([fleet.index_of if fleet.kind == "aggregate" else None for fleet in fleets], None),
        "likelihood": (["logistic-normal" if fleet.logistic else None for fleet in fleets], None),
        "supplied_sd": ([fleet.supplied_sd for fleet in fleets], "scale"),
    }
    for setting, (values, of_tags) in choices.items():
        entries[setting] = [[_code(setting, value) for value in ([*values, of_tags] if has_tags else values)]]
    tails = [fleet.heavy_tails for fleet in fleets]
    entries["heavy_tails"] = [[*tails, 0] if has_tags else tails]
    entries["f_correlation"] = [[_code("f_correlation", fleet.f_correlation) for fleet in design.catches]]
    entries["extra_sd"] = [
        (number, year, age, key)
        for number, fleet in enumerate(fleets, 1)
        for year, keys in fleet.extra_sd.items()
        for age, key in keys.items()
        if key != NO_KEY
    ]
    return entries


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
        fields = [field for field in design.fields if field.table == table]
        code = 0 if not fields else 2 if fields[0].plus_group else 1
        entries[f"{table}_model"] = [[code]]
        if fields:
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
    entries |= {key: (setting, by_setting[setting]) for setting, key in NAMES.items() if setting in by_setting}
    fleets = [" ".join(fleet.name.split()) for fleet in design.fleets]
    lines = ["# Written by torchstock. Rows are fleets, in this order:", f"# {'; '.join(fleets)}"]
    # SAM finds the values under a key by the comment between them.
    for key, (comment, rows) in entries.items():
        lines += ["", f"${key}", f"# {comment}", *(" ".join(f"{value:>3}" for value in row) for row in rows if row)]
    return "\n".join(lines) + "\n"
