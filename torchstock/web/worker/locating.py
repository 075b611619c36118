"""From an assessment's folder to the path and the options that the command line would be given."""

from __future__ import annotations

import json
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchstock.data.r.serialised import is_r_file
from torchstock.errors import InputError, TorchstockWarning
from torchstock.families import CHOICES, choices_for
from torchstock.files import read_text
from torchstock.web.tasks import FILE_OPTIONS, READING_OPTIONS, SETTINGS_FILE
from torchstock.workflow.building import family_of
from torchstock.workflow.bundle import report_command
from torchstock.workflow.options import ModelOptions

_TABLES = (".csv", ".tsv", ".xlsx", ".txt")
_NO_DATA = (".toml", ".json", ".md", ".r")
_REPEATABLE = ("stock", "fleets", "missing", "survey_time", "index")


@dataclass(frozen=True)
class Located:
    """`settings` are those of assessment.json, as they were typed."""

    path: Path
    options: ModelOptions
    family: str
    settings: dict[str, str]

    def fit_command(self) -> str:
        """To be typed in the served folder."""
        return report_command(self.path, self.options, {}).replace("report", "fit", 1)


def file_names(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def read_settings(folder: Path) -> dict[str, str]:
    path = folder / SETTINGS_FILE
    if not path.is_file():
        return {}
    try:
        settings = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError("is not valid JSON; correct it, or remove the file", path, error.lineno) from None
    if not isinstance(settings, dict) or not all(isinstance(value, str) for value in settings.values()):
        raise InputError('must give each setting a text, as in {"model": "xsa"}', path)
    if unknown := [name for name in settings if name not in READING_OPTIONS]:
        raise InputError(f"has the setting {unknown[0]!r}; choose from {', '.join(READING_OPTIONS)}", path)
    return settings


def locate(folder: Path) -> Located:
    """A folder with one table or one R file stands for that file, and MODEL.toml holds the settings of a model."""
    settings = read_settings(folder)
    names = file_names(folder)
    for key in FILE_OPTIONS:
        if key in settings and settings[key] not in names:
            problem = f"gives {settings[key]!r} as {key}, which is no file of this assessment; choose one that is"
            raise InputError(problem, folder / SETTINGS_FILE)
    model = settings.get("model")
    if model is not None and model not in CHOICES:
        raise InputError(f"has the model {model!r}; choose from {', '.join(CHOICES)}", folder / SETTINGS_FILE)

    path = folder / settings["data"] if "data" in settings else _implied_data(folder, names, model)
    lists: dict[str, Any] = {
        key: [part.strip() for part in settings[key].split(";") if part.strip()]
        for key in _REPEATABLE
        if key in settings
    }
    parameters = folder / settings["parameters"] if "parameters" in settings else None
    options = ModelOptions(model=model, ages=settings.get("ages"), parameters=parameters, **lists)
    family = family_of(path, options)
    config = settings.get("config", f"{family}.toml")
    return Located(path, replace(options, config=folder / config if config in names else None), family, settings)


def _implied_data(folder: Path, names: list[str], model: str | None) -> Path:
    data = [name for name in names if not name.casefold().endswith(_NO_DATA)]
    if len(data) == 1 and is_r_file(folder / data[0]):
        return folder / data[0]
    tables = [name for name in names if name.casefold().endswith(_TABLES)]
    tables = [name for name in tables if not name.casefold().endswith(".txt")] or tables
    reads_a_table = model in choices_for("catches", "abundances")
    has_stock_files = any(re.search(r"\.(dat|cfg|rdata|rda|rds)$|^main$", name.casefold()) for name in names)
    is_one_table = len(tables) == 1 and (reads_a_table or not has_stock_files)
    if reads_a_table and not is_one_table:
        raise InputError(f"the model {model} reads one table; upload it, or choose the data file under Configuration")
    return folder / tables[0] if is_one_table else folder


def without_folder(message: str, folder: Path) -> str:
    """With files named as the pages name them."""
    message = message.replace(f"{Path.cwd()}{os.sep}", "")
    inside = rf"(?<![\w./\\-]){re.escape(folder.name)}[/\\](\S+)"
    return re.sub(inside, lambda found: found[1].replace("\\", "/"), message)


@contextmanager
def gathered_warnings(folder: Path) -> Iterator[list[str]]:
    """The list is filled at the end of the block."""
    remarks: list[str] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield remarks
    own = (each for each in caught or () if issubclass(each.category, TorchstockWarning))
    remarks += dict.fromkeys(without_folder(str(each.message), folder) for each in own)
