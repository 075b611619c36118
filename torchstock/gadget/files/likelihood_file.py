"""A likelihood file, and the data and aggregation files that it names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import COLUMNS, Component, Formula, Stock, data_columns
from torchstock.gadget.files.functions import SCORES
from torchstock.gadget.files.words import Words

_NUMBERS = ("value", "count", "sd", "weight", "power", "lower", "upper")
_INDEX_TYPES = ("lengths", "ages", "fleets", "acoustic", "effort")
_UNSUPPORTED_TYPES = ("stomachcontent", "recaptures", "recstatistics", "migrationproportion")
_MOST_AGES = 1000  # the model refuses a stock with far fewer, but only once it is read
_Fields = dict[str, Any]
"""Some of those of a `Component`. Each function reads them in the order of the file."""


def _cell_kind(column: str) -> str:
    """As `Words.table` takes it."""
    if column in ("year", "step"):
        return "integer"
    return "number" if column in _NUMBERS else "word"


def _data(file: Words, kind: str, function: str, yearly: bool) -> pd.DataFrame:
    names = data_columns(kind, function)
    # Yearly landings may come with a column of steps or without.
    if kind == "catchinkilos" and yearly and file.on_line() < len(names):
        names.remove("step")
    return file.table({name: _cell_kind(name) for name in names})


def _epsilon(words: Words, default: float, notes: list[str]) -> float:
    if not words.has("epsilon", "minimumprobability"):
        return default
    epsilon = words.number()
    if epsilon <= 0:
        notes.append(words.remark(f"epsilon is not above zero, so it is taken as {default:g}, as in Gadget"))
        return default
    return epsilon


def _multivariate_parameters(words: Words, function: str) -> list[Formula]:
    lag = words.key("lag").integer() if function == "mvn" else 0
    sigma = words.key("sigma").formula()
    return [sigma, *(words.key("param").formula() for _ in range(lag))]


def _is_yearly(words: Words, function: str, notes: list[str]) -> bool:
    if words.peek() not in ("aggregationlevel", "aggregation_level") or not words.flag(words.peek()):
        return False
    if function in functions.NEVER_YEARLY:
        notes.append(words.remark(f"aggregationlevel 1 is not used for {function}, as in Gadget"))
        return False
    return True


def _of_catches(words: Words, kind: str, notes: list[str]) -> _Fields:
    function = words.key("function").choice("function", SCORES[kind])
    own: _Fields = {"function": function}
    if function in functions.MULTIVARIATE:
        own["parameters"] = _multivariate_parameters(words, function)
    if kind != "catchstatistics":
        own["yearly"] = _is_yearly(words, function, notes)
    if kind != "catchinkilos" and words.peek() == "overconsumption":
        own["overconsumption"] = words.flag("overconsumption")
    if kind != "catchstatistics":
        own["epsilon"] = _epsilon(words, 10.0, notes)
    own["areas"] = words.key("areaaggfile").file().groups()
    if kind != "catchinkilos":
        own["ages"] = words.key("ageaggfile").file().groups()
    if kind.endswith("distribution"):
        own["lengths"] = words.key("lenaggfile").file().intervals()
    own["fleets"] = words.key("fleetnames").names("stocknames")
    own["stocks"] = words.key("stocknames").names()
    return own


def _acoustic_labels(words: Words, stocks: Sequence[Stock], notes: list[str]) -> dict[str, list[int]]:
    """An acoustic survey sees every fish, so it is an index by age with all ages under its name."""
    names = words.key("surveynames").names("stocknames")
    if len(names) > 1:
        notes.append(words.remark("each survey is compared with the stocks; Gadget compares all but the first with 0"))
    ages = sorted({age for stock in stocks for age in range(stock.ages[0], stock.ages[1] + 1)[:_MOST_AGES]})
    return dict.fromkeys(names, ages)


def _of_index(words: Words, stocks: Sequence[Stock], notes: list[str]) -> _Fields:
    sitype = words.key("sitype").choice("sitype", _INDEX_TYPES)
    own: _Fields = {"biomass": words.peek() == "biomass" and words.flag("biomass")}
    own["areas"] = words.key("areaaggfile").file().groups()
    if sitype == "ages":
        own["ages"] = words.key("ageaggfile").file().groups()
    if sitype == "acoustic":
        own["ages"] = _acoustic_labels(words, stocks, notes)
    if sitype in ("lengths", "fleets"):
        own["lengths"] = words.key("lenaggfile").file().intervals()
    if sitype in ("fleets", "effort"):
        own["index_type"] = sitype
        own["fleets"] = words.key("fleetnames").names("stocknames")
    own["stocks"] = words.key("stocknames").names("fittype")
    own["function"] = words.key("fittype").choice("fittype", SCORES["surveyindices"])
    for name in functions.fixed_in_fit(own["function"]):
        own[name] = words.key(name).number()
    return own


def _of_survey_distribution(words: Words, notes: list[str]) -> _Fields:
    return {
        "areas": words.key("areaaggfile").file().groups(),
        "lengths": words.key("lenaggfile").file().intervals(),
        "ages": words.key("ageaggfile").file().groups(),
        "stocks": words.key("stocknames").names("fittype"),
        "index_type": words.key("fittype").choice("fittype", functions.SURVEY_FITS),
        "parameters": words.key("parameters").values(2),
        "suitability": words.key("function").function("suitability", functions.SUITABILITY),
        "epsilon": _epsilon(words, 1.0, notes),
        "function": words.key("likelihoodtype").choice("likelihoodtype", SCORES["surveydistribution"]),
    }


def _of_understocking(words: Words, notes: list[str]) -> _Fields:
    own: _Fields = {}
    if words.has("areaaggfile"):
        words.word()
        notes.append(words.remark("the areaaggfile is not used, as in Gadget"))
    if words.has("powercoeff"):
        own["power"] = words.number()
    if words.has("predatornames", "fleetnames"):
        own["fleets"] = words.names("yearsandsteps")
    if words.has("yearsandsteps"):
        notes.append(words.remark("yearsandsteps is not used, as in Gadget"))
        words.names()
    return own


def _of_migration_penalty(words: Words) -> _Fields:
    stock = words.key("stockname").word()
    return {"stocks": [stock], "parameters": [words.key("powercoeffs").number(), words.number()]}


def _fields(words: Words, kind: str, stocks: Sequence[Stock], notes: list[str]) -> _Fields:
    """Those that follow its type."""
    if kind == "understocking":
        return _of_understocking(words, notes)
    if kind == "migrationpenalty":
        return _of_migration_penalty(words)
    # The data file is named first, but its columns depend on what follows.
    file = words.key("datafile").file()
    own: _Fields = {}
    if kind == "surveyindices":
        own = _of_index(words, stocks, notes)
    elif kind == "surveydistribution":
        own = _of_survey_distribution(words, notes)
    elif kind != "penalty":
        own = _of_catches(words, kind, notes)
    own["data"] = _data(file, kind, own.get("function", ""), own.get("yearly", False))
    return own


def read_likelihood_file(words: Words, stocks: Sequence[Stock], notes: list[str]) -> list[Component]:
    components = []
    while words.peek() and words.key("[component]").peek():  # Gadget allows a last heading with nothing under it
        name = words.key("name").word()
        place = words.place
        weight = words.key("weight").number()
        if words.key("type").peek() in _UNSUPPORTED_TYPES and weight == 0:
            notes.append(words.remark(f"{name} is left out, as its weight is 0 and {words.word()} is not supported"))
            words.names()
            continue
        kind = words.choice("type", list(COLUMNS))
        components.append(Component(name, kind, weight, **_fields(words, kind, stocks, notes), place=place))
    return components
