"""Starting an assessment folder, and examining one."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from pathlib import Path

from torchstock.data.checking import folder_faults, oddities
from torchstock.data.folder import find, read_stock
from torchstock.data.layouts.finding import contents
from torchstock.data.layouts.writing import as_written, stock_texts, write_new_files
from torchstock.data.sam.config import SAMConfig, to_mapping
from torchstock.data.settings import toml_text
from torchstock.errors import InputError, TorchstockWarning
from torchstock.families import choices_for
from torchstock.files import prepare_folder, read_text, write_text, written_together
from torchstock.models.sam.model import SAM
from torchstock.models.settings import settings_of
from torchstock.workflow.building import Built, build, family_of, readings_of
from torchstock.workflow.options import EXAMPLES, ModelOptions

_COMMENTS = {
    "fbar": "The first and last age of Fbar. The default is a guess: set your working group's.",
    "process_sd": "Ages that share the sd of recruitment or survival.",
    "recruitment": 'Also "constant", "ricker", "beverton-holt" and others.',
    "f_states": "Ages that share one F.",
    "f_sd": "Ages that share the sd of the yearly steps in F.",
    "f_correlation": 'Of those steps: "ar1", "compound-symmetric" or "independent".',
    "sd": "Ages that share an observation sd.",
    "catchability": "Ages that share a catchability.",
    "correlation": 'Of the errors between ages: "independent", "ar" or "unstructured".',
    "plus_group": "Whether the oldest age holds all older ones.",
    "supplied_sd": 'How weights.csv or matrices.csv is used: "scale", "exact", "add" or "ignore".',
    "supplied_correlation": "Whether a matrix of matrices.csv replaces the correlation in its year.",
    "index_of": "What the index is proportional to.",
}
_DATA = (".dat", ".txt", ".csv", ".tsv", ".xlsx", ".zip", ".in", ".rdata", ".rda", ".rds")
_IGNORED = "results/\nruns/\n"
_NO_START = "the states have no mode at the start; check that the first years have catches at every age"
_SIMULATED = "The .dat files are of a simulated stock: replace them with yours, delete model.toml and run init again."
_DEFAULTS = "All are at their defaults."
_HEADING = """# SAM's settings for this folder, which every command reads. {source}
# A list of groups such as [1, 2, "3-6"] gives each group one parameter.
"""


def _commented(source: str, config: SAMConfig) -> str:
    """As TOML, with each setting explained where it first appears."""
    settings = toml_text(to_mapping(config))
    for key, comment in _COMMENTS.items():
        settings = re.sub(rf"^{key} =", f"# {comment}\n{key} =", settings, count=1, flags=re.MULTILINE)
    return f"{_HEADING.format(source=source)}\n{settings}"


def _possible_data(folder: Path) -> list[Path]:
    return [each for each in contents(folder) if each.is_dir() or each.suffix.casefold() in _DATA]


def _with_gitignore(folder: Path, texts: dict[str, str]) -> dict[str, str]:
    return texts if (folder / ".gitignore").exists() else texts | {".gitignore": _IGNORED}


def _next_steps(folder: Path) -> str:
    return f"Next: torchstock check {folder}, then torchstock report {folder} --out {folder / 'results'}"


def start_folder(folder: Path) -> list[str]:
    """Write what the folder lacks, and say what was done. No file is replaced."""
    held = _possible_data(prepare_folder(folder))
    is_new = not held
    example = EXAMPLES / "simulated_cod"
    if is_new:
        configs = [each for each in contents(folder) if each.suffix.casefold() in (".cfg", ".toml")]
        stock = read_stock(example)
    elif find(folder, None).inventory.has_catches():
        stock = read_stock(folder)
        configs = [stock.config_path] if stock.config_path else [*stock.origin.rival_configs]
    else:
        raise InputError(f"holds {held[0].name}, but no Lowestoft files; init is only needed for those", folder)
    if configs:
        raise InputError("already configures this folder, so there is nothing to start; go on with check", configs[0])

    texts = {each.name: read_text(each) for each in sorted(example.glob("*.dat"))} if is_new else {}
    defaults = SAM(replace(stock, config_path=None), SAMConfig()).config
    texts["model.toml"] = _commented(_DEFAULTS, defaults)
    texts = _with_gitignore(folder, texts)
    with written_together():
        for name, text in texts.items():
            write_text(folder / name, text)
    said = [f"Written to {folder}: {', '.join(texts)}"]
    if is_new:
        said.append(_SIMULATED)
    return [*said, _next_steps(folder)]


def copy_assessment(folder: Path, source: Path, options: ModelOptions) -> list[str]:
    """Write an assessment from any layout as a plain folder."""
    built = build(source, replace(options, model=options.model or "sam"))
    if len(built.stocks) != 1 or not isinstance(built.models[0], SAM):
        raise InputError("--from takes one stock for SAM; give its data or SAM's saved fit, and one --stock", source)
    (original,) = built.stocks
    model = built.models[0]
    stock = as_written(original)
    new_names = {old.name: new.name for old, new in zip(original.fleets, stock.fleets, strict=True)}
    fleets = {new_names[name]: settings for name, settings in model.config.fleets.items()}
    config = replace(model.config, fleets=fleets, parameters=settings_of(model.theta))
    texts = stock_texts(stock) | {"model.toml": _commented(f"They come from {source.name!r}.", config)}
    texts = _with_gitignore(folder, texts)
    write_new_files(folder, texts)
    return [str(built.manifest), f"Written to {folder}: {', '.join(texts)}", _next_steps(folder)]


def examined(path: Path, options: ModelOptions) -> tuple[list[str], list[str], Built | None]:
    """The problems, the remarks, and the models if the input can be read."""
    faults: list[str] = []
    remarks: list[str] = []
    built = None
    with warnings.catch_warnings(record=True, action="always", category=TorchstockWarning) as caught:
        try:
            built = build(path, options)
            remarks += [note for model in built.models for note in model.notes()]
            faults += [_NO_START for model in built.models if isinstance(model, SAM) and not model().isfinite()]
            remarks += [remark for stock in built.stocks for remark in oddities(stock)]
        except InputError as error:
            faults = _all_faults(path, options) or [str(error)]
    if len(faults) > 1:
        remarks.append("The configuration is checked once the files can be read.")
    warned = [str(warning.message) for warning in caught or ()]
    in_manifest = built.manifest.assumed if built else ()
    new_remarks = [remark for remark in remarks if remark not in in_manifest]
    return faults, list(dict.fromkeys([*warned, *new_remarks])), built


def _all_faults(path: Path, options: ModelOptions) -> list[str]:
    """Building a model stops at the first."""
    if family_of(path, options) not in choices_for("sam", "stock") or path.suffix == ".npz":
        return []
    try:
        return folder_faults(path, readings_of(options, needs_surveys=False)[0])
    except InputError:
        return []
