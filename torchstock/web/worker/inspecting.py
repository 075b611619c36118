"""All that the pages need to know of an assessment's files, short of fitting them."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torchstock.data.folder import find
from torchstock.data.layouts.inventory import Inventory, Source
from torchstock.data.layouts.roles import BIOLOGY_ROLES, CATCH_ROLES, MEANINGS
from torchstock.data.manifest import Manifest
from torchstock.data.stock import alignment_faults
from torchstock.errors import InputError
from torchstock.families import choices_for
from torchstock.web.findings import FileRow, Findings, Problem
from torchstock.web.names import folded
from torchstock.web.tasks import ADVICE_FILE, SETTINGS_FILE
from torchstock.web.worker import forms
from torchstock.web.worker.confinement import confined
from torchstock.web.worker.locating import Located, file_names, locate, without_folder
from torchstock.web.worker.starting_texts import starting_text
from torchstock.workflow.folders import copy_assessment, examined
from torchstock.workflow.options import EXAMPLES, ModelOptions

_SURVEYS = "survey"
_THESIS_ORDER = ("cn", "cw", "lw", "dw", "lf", _SURVEYS, "nm", "mo", "sw", "pf", "pm")
_QUANTITIES = BIOLOGY_ROLES | CATCH_ROLES


def warm_up() -> None:
    examined(EXAMPLES / "simulated_cod", ModelOptions())


def inspect(folder: Path) -> dict[str, Any]:
    findings = Findings()
    names = file_names(folder)
    try:
        with confined(folder) as confinement, warnings.catch_warnings(action="ignore"):
            _fill(findings, folder, names)
        findings.inputs += confinement.opened
        _name_as_stored(findings, names)
    except InputError as error:
        problem = _problem(str(error), folder, names)
        findings = Findings(findings.family, settings=findings.settings, problems=[problem])
    listed = {row.name for row in findings.rows}
    reasons = findings.others | {SETTINGS_FILE: "says which model reads which files"}
    reasons[findings.advice_file] = "the reference points and catch options"
    findings.others = {name: reasons.get(name, "") for name in names if name not in listed}
    return asdict(findings)


def _name_as_stored(findings: Findings, names: list[str]) -> None:
    """Windows and macOS open a file under any letter case, and an input that was missed would never go out of date."""
    by_folded = {folded(name): name for name in names}

    def stored(name: str) -> str:
        return name if name in names else by_folded.get(folded(name), name)

    findings.inputs = sorted({stored(name) for name in findings.inputs} & set(names))
    for row in findings.rows:
        row.name = stored(row.name)
    for problem in findings.problems:
        problem.file = problem.file and stored(problem.file)


def _fill(findings: Findings, folder: Path, names: list[str]) -> None:
    located = locate(folder)
    findings.family = located.family
    findings.command = located.fit_command()
    findings.settings = located.settings
    beside = located.path if located.path.is_dir() else located.path.parent
    findings.advice_file = _name(beside / ADVICE_FILE, folder)
    faults, remarks, built = examined(located.path, located.options)
    manifest = None if built is None else built.manifest
    findings.problems = [_problem(fault, folder, names) for fault in faults]
    assumed = [] if manifest is None else manifest.assumed
    findings.remarks = [without_folder(remark, folder) for remark in dict.fromkeys([*assumed, *remarks])]

    findings.config_file = forms.config_file(folder, located, built, [each.file for each in findings.problems])
    if manifest is not None:
        findings.form = forms.form_of(located, built)
    if findings.config_file not in names:
        findings.starting_text = starting_text(located, built)
    rows = _rows_of_stock(folder, located, findings.problems)
    findings.rows = rows + _other_rows(folder, manifest, findings, {row.name for row in rows})
    if manifest is not None:
        findings.inputs = [_name(path, folder) for path in manifest.used]
        findings.others = {_name(path, folder): reason for path, reason in manifest.unused.items()}


def _name(path: Path, folder: Path) -> str:
    whole = path.resolve()
    return whole.relative_to(folder.resolve()).as_posix() if whole.is_relative_to(folder.resolve()) else path.name


def _problem(message: str, folder: Path, names: list[str]) -> Problem:
    """An InputError's message starts with its file and line."""
    found = re.fullmatch(rf"{re.escape(folder.name)}(?:[/\\]([^:]+?))?(?:, line (\d+))?: (.*)", message, re.DOTALL)
    if found is None:
        return Problem(None, None, without_folder(message, folder))
    text = without_folder(found[3], folder)
    if found[1] is None:
        return Problem(None, None, f"The folder {text}")
    line = found[2] or next(iter(re.findall(r"\(at line (\d+)", text)), None)  # as TOML's reader words it
    return Problem(found[1].replace("\\", "/"), None if line is None else int(line), text)


def _is_sound_alone(source: Source[Any], role: str) -> bool:
    """Whether it can be read, and holds values that its quantity can have."""
    try:
        table = source.read()
        if role not in _QUANTITIES:
            return True
        faults = alignment_faults(table, _QUANTITIES[role], list(table.index), list(table.columns), "", False)
        return next(iter(faults), None) is None
    except InputError:
        return False


def _inventory(located: Located) -> Inventory | None:
    """Of a stock by age that is kept as tables."""
    if located.family in choices_for("sam", "stock"):
        with suppress(InputError):
            found = find(located.path, next(iter(located.options.stock or ()), None))
            return found.inventory if found.parts is None else None
    return None


def _rows_of_stock(folder: Path, located: Located, problems: list[Problem]) -> list[FileRow]:
    inventory = _inventory(located)
    if inventory is None:
        return []
    sources: list[tuple[str, Source[Any]]] = [(role, source) for (role, _), source in inventory.tables.items()]
    sources += [(_SURVEYS, source) for source in (*inventory.surveys, *inventory.untimed.values())]
    # A table that is odd in years which no model reads is no problem.
    is_sound = [not problems or _is_sound_alone(source, role) for role, source in sources]
    # The years and ages that all others must cover are those of the catches and the surveys.
    spanning = [sound for (role, _), sound in zip(sources, is_sound, strict=True) if role in ("cn", "ln", _SURVEYS)]
    can_compare = inventory.has_catches() and all(spanning)
    blamed = {problem.file for problem in problems}

    rows = []
    for role in dict.fromkeys([*_THESIS_ORDER, *(role for role, _ in sources)]):
        purpose = MEANINGS.get(role, "surveys")
        own = [(source, sound) for (held, source), sound in zip(sources, is_sound, strict=True) if held == role]
        for source, sound in own:
            name = _name(source.path, folder)
            agrees = name not in blamed if sound and (can_compare or not problems) else None
            rows.append(FileRow(name, purpose, True, sound, agrees))
        if not own:
            rows.append(FileRow(_name(inventory.folder / f"{inventory.prefix}{role}.dat", folder), purpose, False))
    return _one_for_each_file(rows)


def _one_for_each_file(rows: list[FileRow]) -> list[FileRow]:
    """A workbook or an R file holds many tables, and is as good as the worst of them."""
    merged = []
    for name in dict.fromkeys(row.name for row in rows):
        own = [row for row in rows if row.name == name]
        worst = min(own, key=lambda row: (bool(row.is_sound), bool(row.agrees)))
        merged.append(replace(worst, purpose=", ".join(dict.fromkeys(row.purpose for row in own))))
    return merged


def _other_rows(folder: Path, manifest: Manifest | None, findings: Findings, listed: set[str]) -> list[FileRow]:
    """Settings, and the files of other models. Their readers do not tell the two kinds of fault apart."""
    purposes = {} if manifest is None else {_name(path, folder): ", ".join(own) for path, own in manifest.used.items()}
    rows = [FileRow(name, purpose, True, True, True) for name, purpose in purposes.items()]
    blamed = dict.fromkeys(problem.file for problem in findings.problems if problem.file is not None)
    for name in blamed:
        exists = (folder / name).is_file()
        purpose = "the configuration" if name == findings.config_file else purposes.get(name, "")
        rows = [row for row in rows if row.name != name] + [FileRow(name, purpose, exists, False if exists else None)]
    config = findings.config_file
    if config is not None and (folder / config).is_file() and config not in {*purposes, *blamed}:
        rows.append(FileRow(config, "the configuration", True))
    return [row for row in rows if row.name not in listed]


def convert(folder: Path) -> dict[str, str]:
    """A saved R fit as the texts of a plain folder, by name."""
    plain = folder / ".plain"
    with confined(folder), warnings.catch_warnings(action="ignore"):
        if locate(folder).family == "spict":
            raise InputError("it holds SPiCT's input list, which is read with its own settings")
        copy_assessment(plain, folder, ModelOptions())
    return {path.name: path.read_text(encoding="utf-8") for path in plain.iterdir() if not path.name.startswith(".")}
