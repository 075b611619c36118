"""A model's settings as the boxes and grids of the configuration page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, get_args

from torchstock.data.axes import NO_AGE
from torchstock.data.r.serialised import is_r_file
from torchstock.data.sam import config as choices
from torchstock.data.sam.config import RECRUITMENT_CODES, to_mapping
from torchstock.data.sam.groups import NO_KEY
from torchstock.data.sam.keys import NAMES
from torchstock.data.settings import read_toml
from torchstock.models.biomass.spict_priors import DEFAULT_PRIORS
from torchstock.models.sam.design import Design, FleetDesign
from torchstock.models.sam.model import SAM
from torchstock.web.worker.locating import Located, file_names
from torchstock.workflow.building import Built

PROCESS_SD = "process_sd"
MAY_BE_EMPTY = ("f_states", "catchability_power", "sd_link")
_GRIDS = {
    "f_states": ("Fishing mortality", "Ages that share one F."),
    "catchability": ("Catchability", "Ages that share a catchability."),
    "sd": ("Observation sd", "Ages that share the sd of their observations."),
    "f_sd": ("Sd of the steps in F", "Ages that share one F take the sd of their youngest."),
    PROCESS_SD: ("Process sd", "Ages that share the sd of recruitment or survival."),
    "correlation_steps": ("Correlation between ages", "Ages that share the distance to the next age."),
    "catchability_power": ("Density dependence", "Ages that share a power on the numbers."),
    "sd_link": ("Variance that follows the prediction", "Ages that share its power."),
}
_PRIORS = (*DEFAULT_PRIORS, "logbkfrac", "logr", "logm", "logK", "logq", "logsdb", "logsdf", "logsdi", "logsdc")
"""Those that are one mean and one sd. The others, and a table by index, are left to the text."""
_FLEET_CHOICES = {
    "f_correlation": ("steps in F", get_args(choices.FCorrelation)),
    "correlation": ("errors between ages", get_args(choices.Correlation)),
    "index_of": ("an index of", get_args(choices.IndexOf)),
}


@dataclass
class Box:
    """A text box, or a list if it has `choices`. `hint` is what an empty one means."""

    name: str
    label: str
    value: str
    choices: Sequence[str] = ()
    hint: str = ""


@dataclass
class GridRow:
    """`cells` has for each of the stock's ages the name of its input and its parameter number, or None."""

    label: str
    cells: list[tuple[str, int] | None]


@dataclass
class KeyGrid:
    """One of SAM's key matrices, fleet by age. `key` is its name in model.cfg."""

    setting: str
    key: str
    title: str
    help: str
    may_be_empty: bool
    rows: list[GridRow]


@dataclass
class SettingsForm:
    """`boxes` are by heading."""

    boxes: dict[str, list[Box]]
    ages: list[int] = field(default_factory=list)
    grids: list[KeyGrid] = field(default_factory=list)


def config_file(folder: Path, located: Located, built: Built | None, blamed: Sequence[str | None]) -> str:
    """The file that holds the settings, or the name for a new one."""
    if located.options.config is not None:
        return located.options.config.relative_to(folder).as_posix()
    if located.family != "sam":
        return f"{located.family}.toml"
    if built is None or not built.stocks:
        found = [name for name in file_names(folder) if name.casefold().endswith((".cfg", "model.toml"))]
        likeliest = sorted(found, key=lambda name: (name not in blamed, "model." not in name, len(name)))
        return next(iter(likeliest), "model.toml")
    stock = built.stocks[0]
    if stock.origin.saved_fit is not None:
        return "sam.toml"
    if stock.config_path is None:
        return "model.toml"
    return stock.config_path.resolve().relative_to(folder.resolve()).as_posix()


def form_of(located: Located, built: Built | None) -> dict[str, Any] | None:
    if built is not None and len(built.stocks) == 1 and isinstance(built.models[0], SAM):
        return asdict(sam_form(built.models[0]))
    # SPiCT's input list has settings of its own, which the form's empty boxes would misstate.
    if located.family == "spict" and not is_r_file(located.path):
        return asdict(spict_form(spict_settings(located)))
    return None


def cell_name(setting: str, fleet: int, age: int) -> str:
    return f"{setting}:{fleet}:{age}"


def keyed_ages(setting: str, fleet: FleetDesign) -> list[int]:
    """Those that have a parameter, or could be given one."""
    ages = set(fleet.keys[setting])
    if setting in ("f_sd", "sd") and ages and fleet.kind == "catch":
        ages |= set(fleet.keys["f_states"])
    elif (setting == "catchability_power" and fleet.keys["catchability"]) or (
        setting == "sd_link" and fleet.kind in ("catch", "survey")
    ):
        ages |= set(fleet.ages)
    return sorted(ages)


def _rows(setting: str, design: Design) -> list[GridRow]:
    if setting == PROCESS_SD:
        return [GridRow("Stock", [(cell_name(setting, 0, age), design.process_sd[age]) for age in design.ages])]
    rows = []
    for number, fleet in enumerate(design.fleets):
        cells = {}
        for age in keyed_ages(setting, fleet):
            column = design.ages[0] if age == NO_AGE else age  # as model.cfg has an index without ages
            cells[column] = (cell_name(setting, number, age), fleet.keys[setting].get(age, NO_KEY))
        if cells:
            rows.append(GridRow(fleet.name, [cells.get(age) for age in design.ages]))
    return rows


def sam_form(model: SAM) -> SettingsForm:
    design = model.design
    ages = [str(age) for age in design.ages]
    of_stock = [
        Box("fbar_first", "Fbar from age", str(design.fbar[0]), ages),
        Box("fbar_last", "Fbar to age", str(design.fbar[-1]), ages),
        Box("recruitment", "Recruitment", design.recruitment, list(RECRUITMENT_CODES.values())),
    ]
    fleets = to_mapping(model.config)["fleets"]
    of_fleets = [
        Box(f"{setting}:{number}", f"{fleet.name}: {label}", fleets[fleet.name][setting], allowed)
        for number, fleet in enumerate(design.fleets)
        for setting, (label, allowed) in _FLEET_CHOICES.items()
        if setting in fleets.get(fleet.name, {}) and (setting != "correlation" or len(fleet.ages) > 1)
    ]
    grids = [
        KeyGrid(setting, NAMES[setting], title, help, setting in MAY_BE_EMPTY, rows)
        for setting, (title, help) in _GRIDS.items()
        if (rows := _rows(setting, design))
    ]
    return SettingsForm({"The stock": of_stock, "Correlations and indices": of_fleets}, design.ages, grids)


def spict_settings(located: Located) -> dict[str, Any]:
    return {} if located.options.config is None else read_toml(located.options.config)[0]


def _prior_text(prior: Any) -> str:
    if prior is None:
        return ""
    return "none" if prior is False else ", ".join(map(str, prior))


def spict_form(settings: dict[str, Any]) -> SettingsForm:
    held = {"n": "Shape n (2 is Schaefer's)", "alpha": "Ratio α = sdi / sdb", "beta": "Ratio β = sdc / sdf"}
    of_model = [Box(name, label, str(settings.get(name, "")), hint="estimated") for name, label in held.items()]
    of_model.append(Box("steps", "Euler steps in a year", str(settings.get("steps", "")), hint="the default"))
    stabilise = "yes" if settings.get("stabilise", True) else "no"
    of_model.append(Box("stabilise", "Stabilising priors", stabilise, ["yes", "no"]))
    given = settings.get("priors", {})
    defaults = {name: f"{mean:.3g}, {sd:.3g}" for name, (mean, sd) in DEFAULT_PRIORS.items()}
    priors = [
        Box(f"prior:{name}", name, _prior_text(given.get(name)), hint=defaults.get(name, "none"))
        for name in _PRIORS
        if not isinstance(given.get(name), dict)
    ]
    return SettingsForm({"The model": of_model, "Priors: mean, sd on the log scale, or none": priors})
