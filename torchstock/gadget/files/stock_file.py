"""A stock's file, and those that it names."""

from __future__ import annotations

import pandas as pd

from torchstock.errors import InputError, warn
from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import (
    Arrivals,
    Formula,
    Function,
    Growth,
    Maturation,
    Migration,
    Predation,
    Spawning,
    Stock,
    Transition,
    Value,
)
from torchstock.gadget.files.words import Words, edges_between

WEIGHT_PARAMETERS = 6
_BY_POWER = ("normalparamfile", "renewaldatafile")
_BY_CONDITION = ("normalcondfile", "initstockfile")


def suitabilities(words: Words, *until: str) -> dict[str, Function]:
    words.key("suitability")
    return words.pairs(lambda: words.key("function").function("suitability", functions.SUITABILITY), *until)


def _growth_weights(words: Words, labels: list[str]) -> pd.DataFrame:
    """With each group's number in place of its label. An unknown label gets 0, which no group has."""
    columns = {"year": "integer", "step": "integer", "area": "integer", "group": "word", "weight": "formula"}
    rows = words.key("weightgrowthfile").file().table(columns)
    numbers = {label.casefold(): number for number, label in enumerate(labels, 1)}
    rows["group"] = [numbers.get(label.casefold(), 0) for label in rows["group"]]
    return rows


def _growth(words: Words, labels: list[str]) -> Growth:
    name = words.key("growthfunction").choice("growth function", list(functions.GROWTH))
    place = words.place
    count = functions.GROWTH[name]
    if name in functions.GROWTH_BY_WEIGHT:
        parameters = words.key("wgrowthparameters").values(WEIGHT_PARAMETERS)
        parameters += words.key("lgrowthparameters").values(count - WEIGHT_PARAMETERS)
    else:
        parameters = words.key("growthparameters").values(count)
    weights = _growth_weights(words, labels) if name in functions.GROWTH_WITH_TABLE else None
    beta = words.key("beta").value()
    max_jump = words.key("maxlengthgroupgrowth").integer()
    return Growth(name, parameters, beta, max_jump, weights, place=place)


def _predation(words: Words) -> Predation:
    place = words.place
    suitability = suitabilities(words, "preference", "maxconsumption")
    preference = words.key("preference").pairs(words.value, "maxconsumption")
    max_consumption = words.key("maxconsumption").values(4)
    half_feeding = words.key("halffeedingvalue").value()
    return Predation(suitability, max_consumption, half_feeding, preference, place=place)


def _own_grid(words: Words, stock_step: float) -> list[float]:
    """The least and greatest length of new fish, and their step, which by default is the stock's."""
    least = words.key("minlength").number()
    greatest = words.key("maxlength").number()
    step = words.number() if words.has("dl") else stock_step
    return [least, greatest, step]


def _counted_rows(words: Words, labels: list[str]) -> pd.DataFrame:
    """Those of a numberfile."""
    cells = {"length": "number", "number": "formula", "weight": "number"}
    return words.file().table(dict.fromkeys(labels, "integer") | cells)


def _normal_rows(words: Words, labels: list[str], amounts: list[str]) -> pd.DataFrame:
    """The file's keyword says whether the rows end in a weight's α and β, or in a condition."""
    weight_columns = ["alpha", "beta"] if words.peek() in _BY_POWER else ["condition"]
    file = words.key(*_BY_POWER, *_BY_CONDITION).file()
    formulas = [*amounts, "mean", "sd", *weight_columns]
    return file.table(dict.fromkeys(labels, "integer") | dict.fromkeys(formulas, "formula"))


def _first_normal_rows(words: Words, sd_factor: Formula) -> pd.DataFrame:
    rows = _normal_rows(words, ["age", "area"], ["number", "area factor"])
    # The factors become part of the formulas, so that the first fish look like any later ones.
    area_factors = rows.pop("area factor")
    rows["number"] = [
        f"(abs (* {number} {factor}))" for number, factor in zip(rows["number"], area_factors, strict=True)
    ]
    rows["sd"] = [f"(* {sd_factor} {sd})" for sd in rows["sd"]]
    return rows


def _initial(words: Words, stock_step: float, notes: list[str]) -> Arrivals:
    place = words.place
    youngest = words.key("minage").integer()
    oldest = words.key("maxage").integer()
    lengths = _own_grid(words, stock_step)
    sd_factor = words.formula() if words.has("sdev") else 1.0
    rows = _counted_rows(words, ["area", "age"]) if words.has("numberfile") else _first_normal_rows(words, sd_factor)
    outside = rows.index[~rows["age"].between(youngest, oldest)]
    if len(outside):
        name = rows.attrs["path"].name
        notes.append(f"{name}: {len(outside)} row(s) with an unknown age are not used, from line {outside[0]}.")
    return Arrivals(rows.drop(outside), lengths, place=place)


def _renewal(words: Words, stock_step: float) -> Arrivals:
    place = words.place
    lengths = _own_grid(words, stock_step)
    labels = ["year", "step", "area", "age"]
    rows = _counted_rows(words, labels) if words.has("numberfile") else _normal_rows(words, labels, ["number"])
    return Arrivals(rows, lengths, place=place)


def _ratio_matrix(file: Words, areas: list[int]) -> list[list[Formula]]:
    rows = file.table({"from": "integer", "to": "integer", "ratio": "formula"}, until="[migrationmatrix]")
    given = {(origin, target): ratio for origin, target, ratio in rows.itertuples(index=False)}
    if not {area for pair in given for area in pair} <= set(areas):
        raise file.error("a ratio is between areas that the stock does not live in; correct it")
    for area in areas:
        lacking = [target for target in areas if (area, target) not in given]
        listed = " ".join(str(ratio) for (origin, _), ratio in given.items() if origin == area)
        remainder = f"(- 1 0 {listed})"  # the 0 keeps (- 1) from meaning −1
        # The remainder stays, unless that share is given. Then it goes to the one area that is left, if there is one.
        if lacking and given.get((area, area), 0.0) == 0.0:
            given[area, area] = remainder
        elif len(lacking) == 1:
            given[area, lacking[0]] = remainder
    return [[given.get((origin, target), 0.0) for origin in areas] for target in areas]


def _migration(words: Words, areas: list[int]) -> Migration:
    place = words.place
    steps = words.key("yearstepfile").file().table({"year": "integer", "step": "integer", "matrix": "word"})
    by_ratios = words.peek() == "defineratios"
    file = words.key("definematrices", "defineratios").file()
    matrices = {}
    while file.peek():
        name = file.key("[migrationmatrix]").key("name").word()
        has_no_entries = file.peek() in ("", "[migrationmatrix]")
        if by_ratios or has_no_entries:
            matrices[name] = _ratio_matrix(file, areas)
        else:
            matrices[name] = [[file.formula() for _origin in areas] for _target in areas]
    return Migration(steps, matrices, place=place)


def _maturation(words: Words) -> Maturation:
    name = words.key("maturityfunction").choice("maturity function", list(functions.MATURATION))
    file = words.key("maturityfile").file().key("maturestocksandratios", "nameofmaturestocksandratio")
    place = file.place
    into = file.pairs(file.formula, "coefficients", "maturitysteps")
    coefficients = [] if name == "fixedlength" else file.key("coefficients").values(4)
    steps = [] if name == "continuous" else file.key("maturitysteps", "maturitystep").several(file.integer)
    lengths = file.key("maturitylengths").formulas() if name == "fixedlength" else []
    file.end()
    return Maturation(name, into, coefficients, steps, lengths, place=place)


def _spawning(file: Words) -> Spawning:
    steps = file.key("spawnsteps", "spawnstep").several(file.integer)
    areas = file.key("spawnareas", "spawnarea").several(file.integer)
    first_year = file.integer() if file.has("firstspawnyear") else 0
    last_year = file.integer() if file.has("lastspawnyear") else 9999
    years = [first_year, last_year]
    into = {} if file.has("onlyparent") else file.key("spawnstocksandratios").pairs(file.formula, "proportionfunction")
    place = file.place
    keywords = ("proportionfunction", "mortalityfunction", "weightlossfunction")
    share, mortality, loss = (file.key(keyword).function(keyword, functions.SPAWNING) for keyword in keywords)
    recruitment = file.key("recruitment").function("recruitment", functions.RECRUITMENT) if into else None
    recruits = file.key("stockparameters").values(4) if into else []
    file.end()
    return Spawning(steps, areas, share, mortality, loss, into, recruitment, recruits, years, place=place)


def _natural_mortality(words: Words) -> list[Value]:
    words.key("naturalmortality")
    by_age = []
    while words.peek() != "iseaten":
        by_age.append(words.value())
    return by_age


def _transition(words: Words) -> Transition:
    into = words.key("transitionstocksandratios").pairs(words.formula, "transitionstep")
    step = words.key("transitionstep").integer()
    return Transition(into, step, place=words.place)


def _reference_weights(words: Words) -> list[list[float]] | InputError:
    """Gadget opens their file only if it needs them, so a fault there is kept until that is known."""
    try:
        return words.file().table({"length": "number", "weight": "number"}).to_numpy().tolist()
    except InputError as error:
        return error


def _needs_reference_weights(growth: Growth | None, *arrivals: Arrivals | None) -> bool:
    grows_by_weight = growth is not None and growth.function in functions.GROWTH_BY_WEIGHT
    return grows_by_weight or any(each is not None and "condition" in each.rows for each in arrivals)


def _pass_over_the_rest(words: Words, notes: list[str]) -> None:
    if words.peek():
        notes.append(words.remark(f"from {words.word()} on, the file is not read, as in Gadget"))
        warn(notes[-1])


def read_stock_file(words: Words, notes: list[str]) -> Stock:
    """The keywords come in a fixed order, which is that of these lines."""
    name = words.key("stockname").word()
    place = words.place
    areas = words.key("livesonareas").several(words.integer)
    ages = [words.key("minage").integer(), words.key("maxage").integer()]
    least = words.key("minlength").number()
    greatest = words.key("maxlength").number()
    step = words.key("dl").number()
    weights = _reference_weights(words.key("refweightfile"))
    growth_groups = words.key("growthandeatlengths").file().intervals()
    growth_lengths = edges_between(growth_groups)
    growth = _growth(words, list(growth_groups)) if words.flag("doesgrow") else None
    natural_mortality = _natural_mortality(words)
    is_eaten = words.flag("iseaten")
    prey_lengths = words.key("preylengths").file().edges() if is_eaten else ()
    energy = words.value() if is_eaten and words.has("energycontent") else 1.0
    predation = _predation(words) if words.flag("doeseat") else None
    words.key("initialconditions").has("numbers")  # older files have this word, which means nothing
    initial = _initial(words, step, notes)
    migration = _migration(words, areas) if words.flag("doesmigrate") else None
    maturation = _maturation(words) if words.flag("doesmature") else None
    transition = _transition(words) if words.flag("doesmove") else None
    renewal = _renewal(words, step) if words.flag("doesrenew") else None
    spawning = _spawning(words.key("spawnfile").file()) if words.flag("doesspawn") else None
    if words.peek() and words.flag("doesstray"):
        raise words.error("straying (doesstray 1) is not supported; set it to 0")
    _pass_over_the_rest(words, notes)
    if isinstance(weights, InputError):
        if _needs_reference_weights(growth, initial, renewal):
            raise weights
        notes.append(f"The refweightfile of {name} cannot be read, but nothing needs it.")
        weights = []
    return Stock(
        name=name,
        ages=ages,
        lengths=[least, greatest, step],
        natural_mortality=natural_mortality,
        initial=initial,
        areas=areas,
        growth=growth,
        renewal=renewal,
        maturation=maturation,
        transition=transition,
        migration=migration,
        spawning=spawning,
        predation=predation,
        energy=energy,
        growth_lengths=growth_lengths,
        prey_lengths=prey_lengths,
        reference_weights=weights,
        place=place,
    )
