"""A likelihood file, and the data and aggregation files that it names."""

from __future__ import annotations

from typing import Any

import pandas as pd

from torchstock.gadget.files.definition import COLUMNS, Component
from torchstock.gadget.files.functions import SCORES, fixed_in_fit
from torchstock.gadget.files.words import Words

_NUMBERS = ("value", "count", "sd", "power", "lower", "upper")


def _cell_kind(column: str) -> str:
    """As `Words.table` takes it."""
    if column in ("year", "step"):
        return "integer"
    return "number" if column in _NUMBERS else "word"


def _data(file: Words, kind: str, function: str, yearly: bool) -> pd.DataFrame:
    names = [name for name in COLUMNS[kind] if name != "sd" or "given" in function]
    # Yearly landings may come with a column of steps or without.
    if kind == "catchinkilos" and yearly and file.on_line() < len(names):
        names.remove("step")
    return file.table({name: _cell_kind(name) for name in names})


def _of_catches(words: Words, kind: str) -> dict[str, Any]:
    """The fields of a `Component` that compares catches, in the order of the file."""
    own: dict[str, Any] = {"function": words.key("function").choice("function", SCORES[kind])}
    if kind != "catchstatistics" and words.peek() == "aggregationlevel":
        own["yearly"] = words.flag("aggregationlevel")
    if kind != "catchinkilos" and words.peek() == "overconsumption":
        own["overconsumption"] = words.flag("overconsumption")
    if kind != "catchstatistics" and words.has("epsilon", "minimumprobability"):
        own["epsilon"] = words.number()
    own["areas"] = words.key("areaaggfile").file().groups()
    if kind != "catchinkilos":
        own["ages"] = words.key("ageaggfile").file().groups()
    if kind.endswith("distribution"):
        own["lengths"] = words.key("lenaggfile").file().intervals()
    own["fleets"] = words.key("fleetnames").names("stocknames")
    own["stocks"] = words.key("stocknames").names()
    return own


def _of_index(words: Words) -> dict[str, Any]:
    """The fields of a `Component` that is a survey index, in the order of the file."""
    by_age = words.key("sitype").choice("sitype", ("lengths", "ages")) == "ages"
    own: dict[str, Any] = {"biomass": words.peek() == "biomass" and words.flag("biomass")}
    own["areas"] = words.key("areaaggfile").file().groups()
    if by_age:
        own["ages"] = words.key("ageaggfile").file().groups()
    else:
        own["lengths"] = words.key("lenaggfile").file().intervals()
    own["stocks"] = words.key("stocknames").names("fittype")
    own["function"] = words.key("fittype").choice("fittype", SCORES["surveyindices"])
    for name in fixed_in_fit(own["function"]):
        own[name] = words.key(name).number()
    return own


def _fields(words: Words, kind: str) -> dict[str, Any]:
    """Those of a `Component` that follow its type."""
    if kind == "understocking":
        return {"power": words.number()} if words.has("powercoeff") else {}
    # The data file is named first, but its columns depend on what follows.
    file = words.key("datafile").file()
    own: dict[str, Any] = {}
    if kind == "surveyindices":
        own = _of_index(words)
    elif kind != "penalty":
        own = _of_catches(words, kind)
    own["data"] = _data(file, kind, own.get("function", ""), own.get("yearly", False))
    return own


def read_likelihood_file(words: Words) -> list[Component]:
    components = []
    while words.peek():
        name = words.key("[component]").key("name").word()
        place = words.place
        weight = words.key("weight").number()
        kind = words.key("type").choice("type", list(COLUMNS))
        components.append(Component(name, kind, weight, **_fields(words, kind), place=place))
    return components
