"""A stock's file, and those that it names."""

from __future__ import annotations

from typing import Any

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
)
from torchstock.gadget.files.words import Words

_WEIGHT_PARAMETERS = 6


def suitabilities(words: Words, *until: str) -> dict[str, Function]:
    words.key("suitability")
    return words.pairs(lambda: words.key("function").function("suitability", functions.SUITABILITY), *until)


def _growth(words: Words) -> Growth:
    name, place = words.key("growthfunction").choice("growth function", list(functions.GROWTH)), words.place
    count = functions.GROWTH[name]
    parts = {"wgrowthparameters": _WEIGHT_PARAMETERS, "lgrowthparameters": count - _WEIGHT_PARAMETERS}
    parameters = []
    for keyword, size in ({"growthparameters": count} if name == "lengthvbsimple" else parts).items():
        words.key(keyword)
        parameters += [words.value() for _ in range(size)]
    return Growth(name, parameters, words.key("beta").value(), words.key("maxlengthgroupgrowth").integer(), place=place)


def _predation(words: Words) -> Predation:
    place, suitability = words.place, suitabilities(words, "preference", "maxconsumption")
    preference = words.key("preference").pairs(words.value, "maxconsumption")
    words.key("maxconsumption")
    most = [words.value() for _ in range(4)]
    return Predation(suitability, most, words.key("halffeedingvalue").value(), preference, place=place)


def _arrivals(words: Words, step: float, first: bool, notes: list[str]) -> Arrivals:
    place = words.place
    ages = (words.key("minage").integer(), words.key("maxage").integer()) if first else None
    lengths = [words.key("minlength").number(), words.key("maxlength").number()]
    lengths.append(words.number() if words.has("dl") else step)
    factor = words.formula() if first and words.has("sdev") else 1.0
    by_power = words.peek() == "normalparamfile"
    file = words.key("normalparamfile", "normalcondfile", "initstockfile").file()
    columns = dict.fromkeys(("age", "area") if first else ("year", "step", "area", "age"), "integer")
    formulas = ["number", *["area factor"] * first, "mean", "sd", *(["alpha", "beta"] if by_power else ["condition"])]
    rows = file.table(columns | dict.fromkeys(formulas, "formula"))
    if ages is not None:
        rows["number"] = [f"(abs (* {x} {y}))" for x, y in zip(rows["number"], rows.pop("area factor"), strict=True)]
        rows["sd"] = [f"(* {factor} {sd})" for sd in rows["sd"]]
        if len(outside := rows.index[~rows["age"].between(*ages)]):
            notes.append(
                f"{file.path.name}: {len(outside)} row(s) with an unknown age are not used, from line {outside[0]}."
            )
        rows = rows.drop(outside)
    return Arrivals(rows, lengths, place=place)


def _ratio_matrix(file: Words, areas: list[int]) -> list[list[Formula]]:
    rows = file.table({"from": "integer", "to": "integer", "ratio": "formula"}, until="[migrationmatrix]")
    given = {(origin, target): ratio for origin, target, ratio in rows.itertuples(index=False)}
    if not {area for pair in given for area in pair} <= set(areas):
        raise file.error("a ratio is between areas that the stock does not live in; correct it")
    for area in areas:
        leaving = " ".join(str(ratio) for (origin, _), ratio in given.items() if origin == area)
        given.setdefault((area, area), f"(- 1 0 {leaving})")
    return [[given.get((origin, target), 0.0) for origin in areas] for target in areas]


def _migration(words: Words, areas: list[int]) -> Migration:
    place = words.place
    steps = words.key("yearstepfile").file().table({"year": "integer", "step": "integer", "matrix": "word"})
    by_ratios = words.peek() == "defineratios"
    file, matrices = words.key("definematrices", "defineratios").file(), {}
    while file.peek():
        name = file.key("[migrationmatrix]").key("name").word()
        matrices[name] = _ratio_matrix(file, areas) if by_ratios else [[file.formula() for _ in areas] for _ in areas]
    return Migration(steps, matrices, place=place)


def _maturation(words: Words) -> Maturation:
    name = words.key("maturityfunction").choice("maturity function", list(functions.MATURATION))
    file = words.key("maturityfile").file().key("maturestocksandratios", "nameofmaturestocksandratio")
    place, into = file.place, file.pairs(file.formula, "coefficients", "maturitysteps")
    coefficients = (
        [] if name == "fixedlength" else [file.key("coefficients").value(), *(file.value() for _ in range(3))]
    )
    steps = [] if name == "continuous" else file.key("maturitysteps").several(file.integer)
    lengths = file.key("maturitylengths").several(file.number) if name == "fixedlength" else []
    file.end()
    return Maturation(name, into, coefficients, steps, lengths, place=place)


def _spawning(file: Words) -> Spawning:
    steps, areas = (file.key(keyword).several(file.integer) for keyword in ("spawnsteps", "spawnareas"))
    years = [file.integer() if file.has(x) else y for x, y in (("firstspawnyear", 0), ("lastspawnyear", 9999))]
    into = {} if file.has("onlyparent") else file.key("spawnstocksandratios").pairs(file.formula, "proportionfunction")
    place, keywords = file.place, ("proportionfunction", "mortalityfunction", "weightlossfunction")
    share, mortality, loss = (file.key(keyword).function(keyword, functions.SPAWNING) for keyword in keywords)
    recruitment = file.key("recruitment").function("recruitment", functions.RECRUITMENT) if into else None
    recruits = [file.key("stockparameters").value(), *(file.value() for _ in range(3))] if into else []
    file.end()
    return Spawning(steps, areas, share, mortality, loss, into, recruitment, recruits, years, place=place)


def read_stock_file(words: Words, notes: list[str]) -> Stock:
    name, place = words.key("stockname").word(), words.place
    areas = words.key("livesonareas").several(words.integer)
    ages = [words.key("minage").integer(), words.key("maxage").integer()]
    lengths = [words.key(keyword).number() for keyword in ("minlength", "maxlength", "dl")]
    weights = words.key("refweightfile").file().table({"length": "number", "weight": "number"})
    own: dict[str, Any] = {"reference_weights": weights.to_numpy().tolist(), "prey_lengths": ()}
    own["growth_lengths"] = words.key("growthandeatlengths").file().edges()
    own["growth"] = _growth(words) if words.flag("doesgrow") else None
    mortality = []
    words.key("naturalmortality")
    while words.peek() != "iseaten":
        mortality.append(words.value())
    if words.flag("iseaten"):
        own["prey_lengths"] = words.key("preylengths").file().edges()
        own["energy"] = words.value() if words.has("energycontent") else 1.0
    own["predation"] = _predation(words) if words.flag("doeseat") else None
    words.key("initialconditions").has("numbers")
    initial = _arrivals(words, lengths[2], True, notes)
    own["migration"] = _migration(words, areas) if words.flag("doesmigrate") else None
    own["maturation"] = _maturation(words) if words.flag("doesmature") else None
    if words.flag("doesmove"):
        into = words.key("transitionstocksandratios").pairs(words.formula, "transitionstep")
        own["transition"] = Transition(into, words.key("transitionstep").integer(), place=words.place)
    own["renewal"] = _arrivals(words, lengths[2], False, notes) if words.flag("doesrenew") else None
    own["spawning"] = _spawning(words.key("spawnfile").file()) if words.flag("doesspawn") else None
    if words.peek() and words.flag("doesstray"):
        raise words.error("straying (doesstray 1) is not supported; set it to 0")
    words.end()
    return Stock(name, ages, lengths, mortality, initial, areas, **own, place=place)
