"""What a worker finds in an assessment's files. The pages get it as a dictionary."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torchstock.web.tasks import ADVICE_FILE


@dataclass
class Problem:
    file: str | None
    line: int | None
    text: str


@dataclass
class FileRow:
    """A row of the grid in Berg's figure B.1. None stands for a check that could not be made yet."""

    name: str
    purpose: str
    exists: bool
    is_sound: bool | None = None
    agrees: bool | None = None


@dataclass
class Findings:
    """What is known of the files.

    Attributes:
        others: by name, the files that are in no row, and why they are not used if that is known.
        inputs: the files that the readers opened. A fit is out of date when one of them changes.
        config_file: the one that holds the model's settings, or would hold them.
        starting_text: for that file while there is none. Saved as it is, it changes nothing in the model.
        advice_file: where the settings of advice are looked for.
        form: the settings as `worker.forms` lays them out, once the model can be built.
    """

    family: str = ""
    command: str = ""
    settings: dict[str, str] = field(default_factory=dict)
    rows: list[FileRow] = field(default_factory=list)
    others: dict[str, str] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    config_file: str | None = None
    starting_text: str = ""
    advice_file: str = ADVICE_FILE
    form: dict[str, Any] | None = None
