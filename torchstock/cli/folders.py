"""Starting an assessment folder, and examining one."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from pathlib import Path

from torchstock.cli.building import build, family_of
from torchstock.cli.options import EXAMPLES, ModelOptions
from torchstock.data.checking import folder_faults, oddities
from torchstock.data.folder import located, read_stock
from torchstock.data.sam.config import to_mapping
from torchstock.data.settings import toml_text
from torchstock.errors import InputError, TorchstockWarning
from torchstock.files import prepare_folder, read_text, write_text
from torchstock.models.sam.model import SAM

_FROM_LOWESTOFT = ("sam", "xsa", "seasonal-xsa", "vpa", "effort-vpa", "adapt", "separable", "aspm", "cohort-sde")
_COMMENTS = {
    "fbar": "The first and last age of Fbar. This default is a guess: set your working group's.",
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
_OTHER_DATA = (".csv", ".tsv", ".xlsx", ".zip", ".in")
_HEADING = """# SAM's settings for this folder, which every command reads. All are at their defaults.
# A list of groups such as [1, 2, "3-6"] gives each group one parameter.
"""


def _commented(settings: str) -> str:
    """Each setting is explained where it first appears."""
    for key, comment in _COMMENTS.items():
        settings = re.sub(rf"^{key} =", f"# {comment}\n{key} =", settings, count=1, flags=re.MULTILINE)
    return f"{_HEADING}\n{settings}"


def start_folder(folder: Path) -> list[str]:
    """Write what the folder lacks, and say what was done. No file is replaced."""
    top, files = located(prepare_folder(folder))
    texts, source = {}, folder
    if not any(each.suffix.casefold() == ".dat" for each in files.paths) and not files.listed:
        for other in (each for each in top.paths if each.is_dir() or each.suffix.casefold() in _OTHER_DATA):
            if not other.name.startswith("."):
                raise InputError(f"holds {other.name}, but no Lowestoft files; init is only needed for those", folder)
        source = EXAMPLES / "simulated_cod"
        texts = {each.name: read_text(each) for each in sorted(source.glob("*.dat"))}
    stock = read_stock(source)
    if held := top.find("model.cfg") or top.find("model.toml") or (source == folder and stock.config_path):
        raise InputError("already configures this folder, so there is nothing to start; go on with check", held)
    texts["model.toml"] = _commented(toml_text(to_mapping(SAM(replace(stock, config_path=None)).config)))
    if not (folder / ".gitignore").exists():
        texts[".gitignore"] = "results/\nruns/\n"
    for name, text in texts.items():
        write_text(folder / name, text)
    said = ["The .dat files are of a simulated stock: replace them with yours, delete model.toml and run init again."]
    steps = f"Next: torchstock check {folder}, then torchstock report {folder} --out {folder / 'results'}"
    return [f"Written to {folder}: {', '.join(texts)}", *said * (source != folder), steps]


def examined(path: Path, options: ModelOptions) -> tuple[list[str], list[str]]:
    """The problems, and the remarks."""
    faults, remarks = list[str](), list[str]()
    with warnings.catch_warnings(record=True, action="always", category=TorchstockWarning) as caught:
        by_file = family_of(path, options) in _FROM_LOWESTOFT and path.suffix != ".npz"
        try:
            faults += folder_faults(path) if by_file else []
            remarks += [note for model in ([] if faults else build(path, options)) for note in model.notes()]
            remarks += oddities(read_stock(path, surveys=False)) if by_file and not faults else ()
        except InputError as error:
            faults.append(str(error))
    remarks += ["The configuration is checked once the files can be read."] * (by_file and len(faults) > 1)
    return faults, list(dict.fromkeys([*(str(each.message) for each in caught or ()), *remarks]))
