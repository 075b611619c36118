"""A likelihood file, and the data and aggregation files that it names."""

from __future__ import annotations

from typing import Any

import pandas as pd

from torchstock.gadget.files.definition import COLUMNS, Component
from torchstock.gadget.files.functions import SCORES
from torchstock.gadget.files.words import Words

_NUMBERS = ("value", "count", "sd", "power", "lower", "upper")


def _data(file: Words, kind: str, function: str, yearly: bool) -> pd.DataFrame:
    names = [name for name in COLUMNS[kind] if name != "sd" or "given" in function]
    if kind == "catchinkilos" and yearly and file.on_line() < len(names):
        names.remove("step")
    return file.table({x: "integer" if x in ("year", "step") else "number" if x in _NUMBERS else "word" for x in names})


def _of_catches(words: Words, kind: str) -> dict[str, Any]:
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
    return own | {"fleets": words.key("fleetnames").names("stocknames"), "stocks": words.key("stocknames").names()}


def _of_index(words: Words) -> dict[str, Any]:
    by_age = words.key("sitype").choice("sitype", ("lengths", "ages")) == "ages"
    own: dict[str, Any] = {"biomass": words.peek() == "biomass" and words.flag("biomass")}
    own["areas"] = words.key("areaaggfile").file().groups()
    if by_age:
        own["ages"] = words.key("ageaggfile").file().groups()
    else:
        own["lengths"] = words.key("lenaggfile").file().intervals()
    own["stocks"] = words.key("stocknames").names("fittype")
    own["function"] = fit = words.key("fittype").choice("fittype", SCORES["surveyindices"])
    for name, other in (("slope", "intercept"), ("intercept", "slope")):
        if fit.startswith("fixed") and other not in fit:
            own[name] = words.key(name).number()
    return own


def read_likelihood_file(words: Words) -> list[Component]:
    components = []
    while words.peek():
        name, place = words.key("[component]").key("name").word(), words.place
        weight, kind = words.key("weight").number(), words.key("type").choice("type", list(COLUMNS))
        if kind == "understocking":
            own: dict[str, Any] = {"power": words.number()} if words.has("powercoeff") else {}
        else:
            file = words.key("datafile").file()
            own = {} if kind == "penalty" else _of_index(words) if kind == "surveyindices" else _of_catches(words, kind)
            own["data"] = _data(file, kind, own.get("function", ""), own.get("yearly", False))
        components.append(Component(name, kind, weight, **own, place=place))
    return components
