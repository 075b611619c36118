"""From the configuration page's form to the new text of the settings file."""

from __future__ import annotations

import math
import tomllib
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchstock.data.sam.config import SAMConfig, to_mapping
from torchstock.data.sam.groups import NO_KEY, NONE
from torchstock.data.sam.keys import NAMES
from torchstock.data.settings import Origin, toml_text
from torchstock.data.stock import Stock
from torchstock.errors import InputError
from torchstock.files import read_text
from torchstock.models.sam.cfg_writing import cfg_text
from torchstock.models.sam.model import SAM
from torchstock.web.worker import forms
from torchstock.web.worker.config_text import patched_cfg, patched_toml
from torchstock.web.worker.confinement import confined
from torchstock.web.worker.locating import Located, locate
from torchstock.workflow.building import build


def configure(folder: Path, typed: Mapping[str, str]) -> dict[str, Any]:
    """The settings' `file`, its new `text`, and the names of what `changed`. What is not in `typed` stays."""
    with confined(folder), warnings.catch_warnings(action="ignore"):
        located = locate(folder)
        built = build(located.path, located.options)
        name = forms.config_file(folder, located, built, [])
        model = built.models[0]
        if isinstance(model, SAM) and built.stocks:
            text, changed = _sam_text(folder / name, built.stocks[0], model, typed)
        elif located.family == "spict":
            text, changed = _spict_text(folder / name, located, typed)
        else:
            raise InputError(f"the model {located.family} has no form; edit the text of its settings")
    return {"file": name, "text": text, "changed": changed}


def _number(text: str, label: str, kind: type = float) -> Any:
    with suppress(ValueError, OverflowError):
        if math.isfinite(value := kind(text)):
            return value
    raise InputError(f"{label} is {text[:40]!r}; give a {'whole ' if kind is int else ''}number")


def _changed_boxes(form: forms.SettingsForm, typed: Mapping[str, str]) -> dict[str, str]:
    boxes = [box for group in form.boxes.values() for box in group]
    return {box.name: value for box in boxes if (value := typed.get(box.name, box.value).strip()) != box.value}


def _first_faithful(texts: Iterable[str], says_what_was_meant: Callable[[str], bool]) -> str:
    for text in texts:
        with suppress(InputError, tomllib.TOMLDecodeError):
            if says_what_was_meant(text):
                return text
    raise InputError("these settings cannot be written to this file as they are; make the change in its text")


def _with_grid(config: SAMConfig, model: SAM, grid: forms.KeyGrid, typed: Mapping[str, str]) -> SAMConfig:
    """Equal numbers share a parameter, across fleets too. The library numbers them anew."""
    shown = dict(cell for row in grid.rows for cell in row.cells if cell is not None)
    keys = {name: _number(typed.get(name, str(key)), grid.key, int) for name, key in shown.items()}
    if keys == shown:
        return config

    def labels(fleet: int, ages: Iterable[int], had: Mapping[int, int]) -> dict[int, int | str]:
        by_age = {age: keys[forms.cell_name(grid.setting, fleet, age)] for age in ages}
        return {age: NONE if key <= NO_KEY else key for age, key in by_age.items() if key > NO_KEY or age in had}

    design = model.design
    if grid.setting == forms.PROCESS_SD:
        return config.changed(process_sd=labels(0, design.ages, design.process_sd))
    for number, fleet in enumerate(design.fleets):
        if ages := forms.keyed_ages(grid.setting, fleet):
            config = config.changed(
                fleet.name, **{grid.setting: labels(number, ages, fleet.keys[grid.setting]) or None}
            )
    return config


def _sam_config(model: SAM, typed: Mapping[str, str]) -> SAMConfig:
    form = forms.sam_form(model)
    config = replace(model.config, origin=Origin())
    for grid in form.grids:
        config = _with_grid(config, model, grid, typed)
    changed = _changed_boxes(form, typed)
    first = changed.pop("fbar_first", str(model.design.fbar[0]))
    last = changed.pop("fbar_last", str(model.design.fbar[-1]))
    config = config.changed(fbar=[_number(age, "an age of Fbar", int) for age in (first, last)])
    for name, value in changed.items():
        setting, _, number = name.partition(":")
        fleet = model.design.fleets[int(number)].name if number else None
        config = config.changed(fleet, **{setting: value})
        if value == "separable":
            config = config.changed(fleet, f_sd=None)
    return config


def _differing_settings(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    pairs = [(old, new), *((old["fleets"][name], own) for name, own in new["fleets"].items())]
    names = [name for before, after in pairs for name in {**before, **after} if before.get(name) != after.get(name)]
    return [name for name in dict.fromkeys(names) if name != "fleets"]


def _sam_text(path: Path, stock: Stock, model: SAM, typed: Mapping[str, str]) -> tuple[str, list[str]]:
    wanted = SAM(stock, _sam_config(model, typed))
    old = to_mapping(model.config)
    new = to_mapping(wanted.config)
    changed = _differing_settings(old, new)
    text = read_text(path) if path.is_file() else ""
    if not changed:
        return text, []
    if path.suffix.casefold() == ".toml":
        texts = [patched_toml(text, old, new), toml_text(new)] if text else [toml_text(new)]
    else:
        has_tags = stock.tags is not None
        whole = cfg_text(wanted.design, has_tags)
        texts = [patched_cfg(text, cfg_text(model.design, has_tags), whole), whole]
        changed = [NAMES.get(name, name) for name in changed]

    def says_what_was_meant(candidate: str) -> bool:
        path.write_text(candidate, encoding="utf-8")
        return to_mapping(SAM(stock, path).config) == new

    return _first_faithful(texts, says_what_was_meant), changed


def _prior(text: str, name: str) -> Any:
    if text.casefold() == "none":
        return False
    parts = text.strip("[]").split(",")
    if len(parts) != 2:
        raise InputError(f"the prior {name} is {text[:40]!r}; give a mean and an sd, as in -1.2, 0.5, or none")
    return [_number(part.strip(), f"the prior {name}") for part in parts]


def _spict_text(path: Path, located: Located, typed: Mapping[str, str]) -> tuple[str, list[str]]:
    old = forms.spict_settings(located)
    changed = _changed_boxes(forms.spict_form(old), typed)
    priors = dict(old.get("priors", {}))
    new = {**old, "priors": priors}
    for box, text in changed.items():
        name = box.removeprefix("prior:")
        if not text:
            (new if name == box else priors).pop(name, None)
        elif name != box:
            priors[name] = _prior(text, name)
        elif name == "stabilise":
            new[name] = text == "yes"
        else:
            new[name] = _number(text, name, int if name == "steps" else float)

    earlier = read_text(path) if path.is_file() else ""
    texts = [patched_toml(earlier, old, new), toml_text(new)]
    text = _first_faithful(texts, lambda candidate: {"priors": {}} | tomllib.loads(candidate) == new)
    path.write_text(text, encoding="utf-8")
    build(located.path, replace(located.options, config=path))
    return text, [name.replace(":", " ") for name in changed]
