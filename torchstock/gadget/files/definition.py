"""What a Gadget model consists of. The reader builds these, and so can a program.

Lengths are in cm and weights in kg. Names of functions are Gadget's. Names and labels ignore letter case.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass, field, fields, is_dataclass
from typing import Any

import pandas as pd

from torchstock.errors import InputError

Formula = float | str
"""A number, or text such as "(* 0.001 #k)"."""
Value = Formula | Sequence[tuple[int, int, Formula]]
"""A formula, or a time variable: rows of year, step and formula, each of which holds until the next."""

_LATER = {"later": True}
"""Marks a field that the first release lacked. At its default it is not stored, so that stored studies still resume."""


@dataclass(frozen=True)
class Part:
    """`place` is its file and line, for messages."""

    place: tuple[Any, int | None] = field(default=(None, None), kw_only=True, compare=False, repr=False)

    def error(self, problem: str) -> InputError:
        return InputError(problem, *self.place)


@dataclass(frozen=True)
class Function(Part):
    """Of suitability, spawning or recruitment, as in `Function("exponentiall50", ["#alpha", "#l50"])`."""

    name: str
    parameters: Sequence[Value]


@dataclass(frozen=True)
class Growth(Part):
    """`parameters` are the weight's and then the length's. `beta` and `max_jump` are those of the beta-binomial.

    Attributes:
        weights: for lengthvb and lengthpower, the mean weight after growth: year, step, area, group and weight. The
            groups are those of the stock's `growth_lengths`, numbered from 1.
    """

    function: str
    parameters: Sequence[Value]
    beta: Value
    max_jump: int
    weights: pd.DataFrame | None = field(default=None, metadata=_LATER)


@dataclass(frozen=True, eq=False)
class Arrivals(Part):
    """The first fish, or later ones.

    Attributes:
        rows: area, age, number (in 10,000), mean and sd of the length, and either alpha and beta of the weight or the
            condition, a factor on the reference weight. Later ones also have a year and a step. Or, as in a
            numberfile, a row for each length group: area, age, length, number (in fish) and weight.
        lengths: the least, the greatest and the step of their own grid; by default the stock's.
    """

    rows: pd.DataFrame
    lengths: Sequence[float] | None = None


def is_counted(arrivals: Arrivals) -> bool:
    """Whether its rows are those of a numberfile."""
    return "length" in arrivals.rows and "mean" not in arrivals.rows


@dataclass(frozen=True)
class Predation(Part):
    """By prey, its suitability and the preference for it; m0 to m3; and the half-feeding value H."""

    suitability: Mapping[str, Function]
    max_consumption: Sequence[Value]
    half_feeding: Value
    preference: Mapping[str, Value] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Migration(Part):
    """`steps` has a year, a step and a matrix's name. A matrix is [destination, origin] over the stock's areas."""

    steps: pd.DataFrame
    matrices: Mapping[str, Sequence[Sequence[Formula]]]


@dataclass(frozen=True)
class Maturation(Part):
    """`function` is "continuous", "constant" or "fixedlength". `into` gives each receiving stock its ratio."""

    function: str
    into: Mapping[str, Formula]
    coefficients: Sequence[Value] = ()
    steps: Sequence[int] = ()
    lengths: Sequence[Formula] = ()


@dataclass(frozen=True)
class Transition(Part):
    """At this step of the year, the oldest age moves into other stocks."""

    into: Mapping[str, Formula]
    step: int


@dataclass(frozen=True)
class Spawning(Part):
    """`recruits` are the mean and sd of their length, and alpha and beta of their weight."""

    steps: Sequence[int]
    areas: Sequence[int]
    proportion: Function
    mortality: Function
    weight_loss: Function
    into: Mapping[str, Formula] = field(default_factory=dict)
    recruitment: Function | None = None
    recruits: Sequence[Value] = ()
    years: Sequence[int] = (0, 9999)


@dataclass(frozen=True, eq=False)
class Stock(Part):
    """Fish by area, age and length.

    Attributes:
        ages: the first and the last, which is a plus group.
        lengths: the least, the greatest and the step.
        natural_mortality: per year, for each age.
        growth_lengths, prey_lengths: the edges of the groups in which it grows and eats, and is eaten or fished. By
            default its own; no `prey_lengths` at all, `()`, means that it cannot be eaten.
        reference_weights: pairs of length and weight.
    """

    name: str
    ages: Sequence[int]
    lengths: Sequence[float]
    natural_mortality: Sequence[Value]
    initial: Arrivals
    areas: Sequence[int] = (1,)
    growth: Growth | None = None
    renewal: Arrivals | None = None
    maturation: Maturation | None = None
    transition: Transition | None = None
    migration: Migration | None = None
    spawning: Spawning | None = None
    predation: Predation | None = None
    energy: Value = 1.0
    growth_lengths: Sequence[float] | None = None
    prey_lengths: Sequence[float] | None = None
    reference_weights: Sequence[Sequence[float]] = ()


@dataclass(frozen=True, eq=False)
class Fleet(Part):
    """`kind` is "totalfleet", "numberfleet", "linearfleet" or "effortfleet". `amounts`: year, step, area, amount."""

    name: str
    kind: str
    suitability: Mapping[str, Function]
    amounts: pd.DataFrame
    areas: Sequence[int] = (1,)
    multiplier: Value = 1.0
    catchability: Mapping[str, Value] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class OtherFood(Part):
    """One length group, with `amounts` in kg as for a fleet."""

    name: str
    lengths: Sequence[float]
    amounts: pd.DataFrame
    areas: Sequence[int] = (1,)
    energy: Value = 1.0


@dataclass(frozen=True, eq=False)
class Component(Part):
    """A part of the objective, of Gadget's type `kind`.

    Attributes:
        data: the columns that `COLUMNS` lists for its kind. Those of a penalty are not needed.
        function: how it is scored; the fit type of an index.
        areas, ages: from each label to its members. lengths: from each label to its lower and upper edge.
        yearly: Gadget's aggregation level 1. biomass: an index is of weight, not numbers.
        power: of the understocking.
        fleets: whose catches are compared. For the understocking, the only fleets and predators that count.
        index_type: how the model's index is made. For surveyindices, by default from the stocks; with "fleets" from
            the catch, and with "effort" from each fleet's rate. For a surveydistribution, "linearfit" or "powerfit".
        parameters: the two of that fit type; sigma and then each param of mvn and mvlogistic; or the two powers of a
            migrationpenalty.
        suitability: of a surveydistribution.
    """

    name: str
    kind: str
    weight: float
    data: pd.DataFrame | None = None
    function: str = "sumofsquares"
    areas: Mapping[str, Sequence[int]] = field(default_factory=dict)
    ages: Mapping[str, Sequence[int]] = field(default_factory=dict)
    lengths: Mapping[str, Sequence[float]] = field(default_factory=dict)
    fleets: Sequence[str] = ()
    stocks: Sequence[str] = ()
    epsilon: float = 10.0
    overconsumption: bool = False
    yearly: bool = False
    biomass: bool = False
    slope: float | None = None
    intercept: float | None = None
    power: float = 2.0
    index_type: str = field(default="", metadata=_LATER)
    parameters: Sequence[Value] = field(default=(), metadata=_LATER)
    suitability: Function | None = field(default=None, metadata=_LATER)


COLUMNS = {
    "catchdistribution": ("year", "step", "area", "age", "length", "value"),
    "stockdistribution": ("year", "step", "area", "stock", "age", "length", "value"),
    "catchstatistics": ("year", "step", "area", "age", "count", "value", "sd"),
    "catchinkilos": ("year", "step", "area", "fleet", "value"),
    "surveyindices": ("year", "step", "area", "label", "value"),
    "surveydistribution": ("year", "step", "area", "age", "length", "value"),
    "penalty": ("switch", "power", "lower", "upper"),
    "understocking": (),
    "migrationpenalty": (),
}


def data_columns(kind: str, function: str) -> list[str]:
    """Those of a component's data file. A mean may come with its sd, and an index with its weight."""
    columns = [name for name in COLUMNS[kind] if name != "sd" or "given" in function]
    is_weighted = kind == "surveyindices" and "weight" in function
    return [*columns, "weight"] if is_weighted else columns


@dataclass(frozen=True, eq=False)
class Definition(Part):
    """A whole model.

    Attributes:
        first, last: a year and a step, counted from 1.
        months: the length of each step of the year.
        switches: the columns switch, value, lower, upper and optimise. Where a further column `random` is true, each
            further start of a search is drawn between the bounds.
        temperature: year, step, area and temperature; 0 where there is no row.
        notes: what the reader has to say of the files.
    """

    name: str
    first: Sequence[int]
    last: Sequence[int]
    months: Sequence[float]
    stocks: Sequence[Stock]
    switches: pd.DataFrame
    fleets: Sequence[Fleet] = ()
    components: Sequence[Component] = ()
    other_food: Sequence[OtherFood] = ()
    areas: Sequence[int] = (1,)
    temperature: pd.DataFrame | None = None
    notes: Sequence[str] = ()


def _is_stored(declared: Field[Any], value: Any) -> bool:
    if declared.metadata.get("later"):
        return to_plain(value) != to_plain(declared.default)
    return declared.name != "place"


def to_plain(item: Any) -> Any:
    """As JSON, without the places."""
    if is_dataclass(item):
        stored = [each.name for each in fields(item) if _is_stored(each, getattr(item, each.name))]
        own = {name: to_plain(getattr(item, name)) for name in stored}
        return {"part": type(item).__name__, "fields": own}
    if isinstance(item, pd.DataFrame):
        return {"table": item.to_dict("list")}
    if isinstance(item, Mapping):
        return {"mapping": {str(key): to_plain(value) for key, value in item.items()}}
    if hasattr(item, "tolist"):
        item = item.tolist()  # numpy's arrays and numbers
    if isinstance(item, list | tuple | range):
        return [to_plain(each) for each in item]
    return item


def from_plain(item: Any) -> Any:
    """The inverse of `to_plain`. It builds nothing but tables, mappings and this file's parts."""
    if isinstance(item, list):
        return [from_plain(each) for each in item]
    if not isinstance(item, dict):
        return item
    if "table" in item:
        return pd.DataFrame(item["table"])
    if "mapping" in item:
        return {key: from_plain(value) for key, value in item["mapping"].items()}
    kinds = {kind.__name__: kind for kind in Part.__subclasses__()}
    arguments = {name: from_plain(value) for name, value in item["fields"].items()}
    return kinds[item["part"]](**arguments)
