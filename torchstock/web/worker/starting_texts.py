"""What the editor starts with while a model's settings have no file."""

from __future__ import annotations

import inspect

from torchstock.data.r.serialised import is_r_file
from torchstock.data.sam.config import to_mapping
from torchstock.data.settings import toml_text
from torchstock.families import CHOICES
from torchstock.models.sam.model import SAM
from torchstock.web.worker.locating import Located
from torchstock.workflow.building import Built

_OF_SAM = "# The settings in force.\n# One that this file leaves out takes SAM's default.\n"
_OF_AN_INPUT_LIST = "# The R file's own settings hold, but for those that are given here.\n"
_OF_GADGET = "# Gadget's settings are in its own files, under Data.\n"
_OF_OTHERS = "# The defaults. To change one, remove the # before it.\n"


def starting_text(located: Located, built: Built | None) -> str:
    """SAM's is written in full, because a file replaces all the settings of a fit that was saved from R."""
    if located.family == "sam":
        model = None if built is None else built.models[0]
        return _OF_SAM + toml_text(to_mapping(model.config)) if isinstance(model, SAM) else ""
    if located.family == "gadget":
        return _OF_GADGET
    if located.family == "spict" and is_r_file(located.path):
        return _OF_AN_INPUT_LIST
    return _defaults(located.family)


def _defaults(choice: str) -> str:
    """A model's settings are the keyword arguments of its class."""
    family, fixed = CHOICES[choice]
    _, *arguments = inspect.signature(family.model_class()).parameters.values()
    defaults = {argument.name: argument.default for argument in arguments if argument.name not in fixed}
    plain = {name: value for name, value in defaults.items() if isinstance(value, bool | int | float | str)}
    lines = [f"# {line}\n" for line in toml_text(plain).splitlines()]
    if others := [name for name in defaults if name not in plain]:
        lines += ["# The manual describes these too:\n", *(f"#   {name}\n" for name in others)]
    return _OF_OTHERS + "".join(lines)
