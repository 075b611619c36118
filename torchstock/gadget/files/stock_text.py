"""A stock's file, and those that it names, as text. `stock_file` reads them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import (
    Arrivals,
    Formula,
    Growth,
    Maturation,
    Migration,
    Predation,
    Spawning,
    Stock,
    is_counted,
)
from torchstock.gadget.files.folder_text import FolderText, formula_text, line, name_text, number_text, ratios
from torchstock.gadget.files.formulas import Call, Switch, Tree, parse
from torchstock.gadget.files.stock_file import WEIGHT_PARAMETERS


def _text_of(tree: Tree) -> str:
    if isinstance(tree, Switch):
        return f"#{tree.name}" if tree.default == 1 else f"{number_text(tree.default)}#{tree.name}"
    if isinstance(tree, Call):
        return f"({' '.join([tree.operator, *map(_text_of, tree.arguments)])})"
    return number_text(tree)


def _can_be_negative(tree: Tree, lower_bounds: Mapping[str, float]) -> bool:
    """False only where the formula's form rules it out."""
    if isinstance(tree, Switch):
        return lower_bounds.get(tree.name, tree.default) < 0
    if not isinstance(tree, Call):
        return tree < 0
    if tree.operator in ("+", "*", "/"):
        return any(_can_be_negative(each, lower_bounds) for each in tree.arguments)
    return tree.operator not in ("exp", "abs", "sqrt")


def _factors(number: Formula, lower_bounds: Mapping[str, float]) -> tuple[str, str]:
    """The age factor and the area factor. Gadget takes the size of their product, where we take no negative fish."""
    tree = parse(number)
    match tree:
        case Call("abs", (Call("*", (of_age, of_area)),)):  # as the reader joins them
            return _text_of(of_age), _text_of(of_area)
    text = formula_text(number)
    return f"(if (< {text} 0) 0 {text})" if _can_be_negative(tree, lower_bounds) else text, "1"


def _without_factor_of_one(sd: Formula) -> str:
    match parse(sd):
        case Call("*", (1.0, rest)):
            return _text_of(rest)
    return formula_text(sd)


class _StockText:
    def __init__(self, folder: FolderText, stock: Stock, lower_bounds: Mapping[str, float]) -> None:
        self.folder = folder
        self.stock = stock
        self.lower_bounds = lower_bounds
        self.name = f"stock.{stock.name}"

    def _file(self, part: str, lines: Sequence[str]) -> str:
        return self.folder.add("Modelfiles", f"{self.name}.{part}", lines)

    def _edges(self, part: str, given: Sequence[float] | None) -> str:
        least, greatest, step = self.stock.lengths
        groups = int((greatest - least) / step + 1e-10)
        own = (least + step * np.arange(groups + 1)).tolist()
        return self.folder.edges(f"{self.name}.{part}", own if given is None else given)

    def _growth(self, growth: Growth) -> Iterator[str]:
        name = f"{self.name}.growth"
        parameters = self.folder.values(name, growth.parameters)
        yield line("growthfunction", growth.function)
        if growth.function.casefold() in functions.GROWTH_BY_WEIGHT:
            yield line("wgrowthparameters", *parameters[:WEIGHT_PARAMETERS])
            yield line("lgrowthparameters", *parameters[WEIGHT_PARAMETERS:])
        else:
            yield line("growthparameters", *parameters)
        if growth.function.casefold() in functions.GROWTH_WITH_TABLE and growth.weights is not None:
            table = growth.weights.assign(group=[f"len{number}" for number in growth.weights["group"]])
            rows = self.folder.rows(table, ["year", "step", "area", "group", "weight"])
            yield line("weightgrowthfile", self._file("weights", rows))
        yield line("beta", self.folder.value(name, growth.beta))
        yield line("maxlengthgroupgrowth", growth.max_jump)

    def _predation(self, predation: Predation) -> Iterator[str]:
        name = f"{self.name}.predation"
        preference = {prey.casefold(): value for prey, value in predation.preference.items()}
        yield from self.folder.suitability(self.name, predation.suitability)
        yield "preference"
        for prey in predation.suitability:
            yield line(prey, self.folder.value(name, preference.get(prey.casefold(), 1.0)))
        yield line("maxconsumption", *self.folder.values(name, predation.max_consumption))
        yield line("halffeedingvalue", self.folder.value(name, predation.half_feeding))

    def _first_normal_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        factors = [_factors(number, self.lower_bounds) for number in table["number"]]
        return table.assign(
            age_factor=[of_age for of_age, _ in factors],
            area_factor=[of_area for _, of_area in factors],
            sd=[_without_factor_of_one(sd) for sd in table["sd"]],
        )

    def _arrivals(self, arrivals: Arrivals, first: bool) -> Iterator[str]:
        table = arrivals.rows
        for keyword, length in zip(
            ("minlength", "maxlength", "dl"), arrivals.lengths or self.stock.lengths, strict=True
        ):
            yield line(keyword, length)
        labels = ["area", "age"] if first else ["year", "step", "area", "age"]
        if is_counted(arrivals):
            keyword = "numberfile"
            columns = [*labels, "length", "number", "weight"]
        else:
            keyword = "normalcondfile" if "condition" in table else "normalparamfile"
            weights = ["condition"] if "condition" in table else ["alpha", "beta"]
            amounts = ["age", "area", "age_factor", "area_factor"] if first else [*labels, "number"]
            columns = [*amounts, "mean", "sd", *weights]
            table = self._first_normal_rows(table) if first else table
        yield line(keyword, self._file("initial" if first else "renewal", self.folder.rows(table, columns)))

    def _migration(self, migration: Migration) -> Iterator[str]:
        steps = self.folder.rows(migration.steps, ["year", "step", "matrix"], ["matrix"])
        matrices = []
        for name, matrix in migration.matrices.items():
            matrices += ["[migrationmatrix]", line("name", name_text(name))]
            matrices += ["\t".join(map(formula_text, row)) for row in matrix]
        yield line("yearstepfile", self._file("migrationsteps", steps))
        yield line("definematrices", self._file("migration", matrices))

    def _maturation(self, maturation: Maturation) -> Iterator[str]:
        function = maturation.function.casefold()
        lines = [line("maturestocksandratios", *ratios(maturation.into))]
        if function != "fixedlength":
            lines.append(line("coefficients", *self.folder.values(f"{self.name}.maturity", maturation.coefficients)))
        if function != "continuous":
            lines.append(line("maturitysteps", *maturation.steps))
        if function == "fixedlength":
            lines.append(line("maturitylengths", *map(formula_text, maturation.lengths)))
        yield line("maturityfunction", function)
        yield line("maturityfile", self._file("maturity", lines))

    def _spawning(self, spawning: Spawning) -> Iterator[str]:
        folder = self.folder
        name = f"{self.name}.spawning"
        first_year, last_year = spawning.years
        yield line("spawnsteps", *spawning.steps)
        yield line("spawnareas", *spawning.areas)
        # Gadget refuses years outside the model's.
        if first_year > folder.first[0]:
            yield line("firstspawnyear", first_year)
        if last_year < folder.last[0]:
            yield line("lastspawnyear", last_year)
        yield line("spawnstocksandratios", *ratios(spawning.into)) if spawning.into else "onlyparent"
        yield line("proportionfunction", *folder.function(name, spawning.proportion))
        yield line("mortalityfunction", *folder.function(name, spawning.mortality))
        yield line("weightlossfunction", *folder.function(name, spawning.weight_loss))
        if spawning.into and spawning.recruitment is not None:
            yield line("recruitment", *folder.function(name, spawning.recruitment))
            yield line("stockparameters", *folder.values(name, spawning.recruits))

    def _ages(self) -> Iterator[str]:
        yield line("minage", self.stock.ages[0])
        yield line("maxage", self.stock.ages[1])

    def _body(self) -> Iterator[str]:
        """Its size, growth, mortality and feeding."""
        stock = self.stock
        yield line("stockname", name_text(stock.name))
        yield line("livesonareas", *stock.areas)
        yield from self._ages()
        for keyword, length in zip(("minlength", "maxlength", "dl"), stock.lengths, strict=True):
            yield line(keyword, length)
        weights = [line(number_text(length), weight) for length, weight in stock.reference_weights]
        yield line("refweightfile", self._file("refweights", ["; length weight", *weights]))
        yield line("growthandeatlengths", self._edges("growthlengths", stock.growth_lengths))
        yield line("doesgrow", stock.growth is not None)
        if stock.growth:
            yield from self._growth(stock.growth)
        yield line("naturalmortality", *self.folder.values(f"{self.name}.mortality", stock.natural_mortality))
        is_eaten = stock.prey_lengths is None or len(stock.prey_lengths) > 0
        yield line("iseaten", is_eaten)
        if is_eaten:
            yield line("preylengths", self._edges("preylengths", stock.prey_lengths))
            yield line("energycontent", self.folder.value(f"{self.name}.energy", stock.energy))
        yield line("doeseat", stock.predation is not None)
        if stock.predation:
            yield from self._predation(stock.predation)

    def lines(self) -> Iterator[str]:
        stock = self.stock
        yield from self._body()
        yield "initialconditions"
        yield from self._ages()
        yield from self._arrivals(stock.initial, first=True)
        yield line("doesmigrate", stock.migration is not None)
        if stock.migration:
            yield from self._migration(stock.migration)
        yield line("doesmature", stock.maturation is not None)
        if stock.maturation:
            yield from self._maturation(stock.maturation)
        yield line("doesmove", stock.transition is not None)
        if stock.transition:
            yield line("transitionstocksandratios", *ratios(stock.transition.into))
            yield line("transitionstep", stock.transition.step)
        yield line("doesrenew", stock.renewal is not None)
        if stock.renewal:
            yield from self._arrivals(stock.renewal, first=False)
        yield line("doesspawn", stock.spawning is not None)
        if stock.spawning:
            yield line("spawnfile", self._file("spawning", list(self._spawning(stock.spawning))))
        yield line("doesstray", 0)


def add_stock(folder: FolderText, stock: Stock, lower_bounds: Mapping[str, float]) -> str:
    """Gives the path of its file. `lower_bounds` are by the switches' names in lower case."""
    text = _StockText(folder, stock, lower_bounds)
    return folder.add("Modelfiles", text.name, list(text.lines()))
