"""A model that is written as a folder reads again to the same scores."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchstock as ts
from tests.support.commands import run
from tests.support.gadget import scores_of
from tests.support.marks import slow
from torchstock import gadget
from torchstock.gadget import Function
from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import COLUMNS

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
TIMES = [(2000, 1), (2000, 2), (2001, 1), (2001, 2)]
LENGTHS = {"short": (10, 30), "long": (30, 50)}
AGES = {"1": [1], "Old": [2, 3]}
SWITCHES = pd.DataFrame({"switch": ["A", "b"], "value": [0.7, -0.3], "lower": [0, -1], "upper": 2, "optimise": [1, 0]})
CURVES = {
    "constant": [0.5],
    "exponentiall50": [0.2, 25],
    "richards": [-4, 0.1, 0, 1, 2],
    "andersenfleet": [0, 0.5, 1, 0.2, 0.3, 60],
}


def texts_of(folder):
    return {path.relative_to(folder): path.read_text() for path in folder.rglob("*") if path.is_file()}


def formulas(size):
    """Of about that size."""
    return st.floats(0.9, 1.1).flatmap(
        lambda x: st.sampled_from([size * x, f"(* {size * x}(+ #a 0.3))", f"( / {size * x} 0.9#absent )"])
    )


def values(size):
    """A time variable may start before the model, and end after it."""
    rows = st.tuples(formulas(size), formulas(size))
    return formulas(size) | rows.map(lambda x: [(1990, 1, 0.0), (1999, 2, x[0]), (2001, 1, x[1]), (2005, 1, 0.0)])


def several(kind, sizes):
    return st.tuples(*map(kind, sizes))


def curves(known=CURVES):
    return st.sampled_from(list(known)).flatmap(lambda x: st.builds(Function, st.just(x), several(values, known[x])))


def amounts(draw, size):
    rows = [[year, step, area, draw(formulas(size))] for year, step in TIMES[1:] for area in (1, 2)]
    table = pd.DataFrame(rows, columns=["year", "step", "area", "amount"])
    return table.drop(columns="step") if draw(st.booleans()) else table


def arrivals(draw, when):
    number = draw(formulas(2) | st.sampled_from(["(+ #a #b)", "#b"]))
    own = draw(
        st.sampled_from(
            [
                {"mean": 25, "sd": "(* 9 #a)", "alpha": 1e-5, "beta": 3},
                {"mean": "(* 40 #a)", "sd": 8.5, "condition": 1.1},
                {"length": 20, "weight": 0.2},
            ]
        )
    )
    rows = [when | own | {"area": 1, "age": 1, "number": number}, when | own | {"area": 2, "age": 2, "number": 900}]
    return gadget.Arrivals(pd.DataFrame(rows), draw(st.sampled_from([None, (10, 40, 5)])))


def growth(draw):
    by_weight = [1, 0.01, 2, 2, 0.7, 1, 1, 0, 0, 1, 2, 1.4, 1e-5, 3, 0]
    name, sizes = draw(st.sampled_from([("lengthvbsimple", [60, 0.3, 1e-5, 3]), ("lengthvb", [60, 0.3])]))
    if draw(st.booleans()):
        return gadget.Growth("weightvb", by_weight, draw(values(20)), 2)
    rows = [[*time, area, group, 0.1 * group] for time in TIMES for area in (1, 2) for group in (1, 2, 3, 4)]
    weights = pd.DataFrame(rows, columns=["year", "step", "area", "group", "weight"]) if name == "lengthvb" else None
    return gadget.Growth(name, draw(several(values, sizes)), 20, 2, weights)


def stocks(draw, young, old):
    def maybe(part):
        return draw(st.none() | part)

    def stock(name, **parts):
        mortality = draw(several(values, [0.2] * 3))
        weights = [(10, 0.01), (50, 1.3)]
        return gadget.Stock(
            name, (1, 3), (10, 50, 10), mortality, arrivals(draw, {}), (1, 2), **parts, reference_weights=weights
        )

    into = st.fixed_dictionaries({old: formulas(1)})
    coefficients = several(values, [0.1, 30, 0.5, 2])
    maturation = st.sampled_from(list(functions.MATURATION)).flatmap(
        lambda name: (
            st.just(gadget.Maturation(name, {old: 1}, steps=[2], lengths=[30]))
            if name == "fixedlength"
            else st.builds(gadget.Maturation, st.just(name), into, coefficients, st.just([1, 2]))
        )
    )
    steps = pd.DataFrame({"year": [2000], "step": [2], "matrix": ["Out"]})
    shares = st.fixed_dictionaries({"out": st.tuples(several(formulas, [0.6, 0.1]), several(formulas, [0.4, 0.9]))})
    losses = [curves({"constant": [0.3], "straightline": [0.01, 0.1]})] * 3
    spawning = st.builds(
        gadget.Spawning,
        st.just([1]),
        st.just([2]),
        *losses,
        st.sampled_from([{}, {young: 1}]),
        curves({"ricker": [2, 1e-9], "hockeystick": [1, 1e4]}),
        several(values, [15, 3, 1e-5, 3]),
        st.sampled_from([(0, 9999), (2001, 2050), (1900, 2000)]),
    )
    diet = st.fixed_dictionaries({young: curves(), "krill": curves()})
    preference = st.sampled_from([{}, {"KRILL": 1.1}])
    predation = st.builds(gadget.Predation, diet, several(values, [1e-7, 0.1, 0, 2]), values(10), preference)
    first = stock(
        young,
        growth=growth(draw),
        renewal=arrivals(draw, {"year": 2001, "step": 1}),
        maturation=maybe(maturation),
        transition=maybe(st.builds(gadget.Transition, into, st.just(1))),
        energy=draw(values(2)),
        prey_lengths=maybe(st.just([10, 30, 50])),
    )
    migration = maybe(st.builds(gadget.Migration, st.just(steps), shares))
    return [first, stock(old, migration=migration, spawning=maybe(spawning), predation=maybe(predation))]


def component(draw, name, kind, names):
    function = draw(st.sampled_from(functions.SCORES[kind]))
    own = {"areas": {"both": [1, 2], "2": [2]}, "ages": AGES, "lengths": LENGTHS, "fleets": ["Boats"], "stocks": names}
    own |= {"epsilon": draw(st.floats(0.5, 20)), "overconsumption": draw(st.booleans())}
    labels = {"area": own["areas"], "age": AGES, "length": LENGTHS, "stock": names, "fleet": ["boats"]}
    if kind in ("catchdistribution", "catchinkilos") and function not in functions.NEVER_YEARLY:
        own["yearly"] = draw(st.booleans())
    if function in functions.MULTIVARIATE:
        own["parameters"] = draw(several(formulas, [0.5, 1.2] if function == "mvn" else [0.5]))
    if kind == "surveydistribution":
        own["index_type"] = draw(st.sampled_from(functions.SURVEY_FITS))
        own |= {"parameters": draw(several(values, [0.1, 0.9])), "suitability": draw(curves())}
    if kind == "surveyindices":
        index_type, axis = draw(st.sampled_from([("", "ages"), ("", "lengths"), ("fleets", "lengths")]))
        own |= {"ages": {}, "lengths": {}, axis: own[axis], "index_type": index_type, "biomass": draw(st.booleans())}
        own |= dict.fromkeys(functions.fixed_in_fit(function), 1.1)
        labels["label"] = own[axis]
    axes = {axis: list(labels[axis]) for axis in COLUMNS[kind] if axis in labels}
    data = pd.MultiIndex.from_product([[2000, 2001], [1, 2], *axes.values()], names=["year", "step", *axes])
    numbers = np.random.default_rng(len(data)).uniform(1, 40, (4, len(data)))
    data = data.to_frame(index=False).assign(**dict(zip(["value", "count", "sd", "weight"], numbers, strict=True)))
    return gadget.Component(name, kind, draw(st.floats(0, 1e9)), data, function, **own)


@st.composite
def definitions(draw):
    # Some of these are alike as names of files, or no such names at all.
    names = draw(st.permutations(["cod", "þorskur", "../up", "a/b", "a_b", "CON", "1", "x.", "#y"]))
    young, old = names[:2]
    kind = draw(st.sampled_from(functions.FLEETS))
    catchability = {young: draw(values(0.5)), old: 0.2} if kind == "effortfleet" else {}
    suitability = {young: draw(curves()), old: draw(curves())}
    size = 0.5 if kind in ("linearfleet", "effortfleet") else draw(st.sampled_from([50, 5e4]))
    fleet = gadget.Fleet("boats", kind, suitability, amounts(draw, size), (1, 2), draw(formulas(1)), catchability)
    components = [
        component(draw, name, kind, [young, old]) for name, kind in zip(names[2:], functions.SCORES, strict=False)
    ]
    components += [
        gadget.Component("short", "understocking", 1, power=1.5, fleets=draw(st.sampled_from([[], ["boats"]]))),
        gadget.Component("bounds", "penalty", 1),
        gadget.Component("shares", "migrationpenalty", 1, stocks=[old], parameters=[2, 1]),
    ]
    food = gadget.OtherFood("krill", (1, 3), amounts(draw, 1e4), (1, 2), draw(values(3)))
    temperature = pd.DataFrame({"year": [2001], "step": [1], "area": [1], "temperature": [draw(st.floats(-2, 9))]})
    parts = [stocks(draw, young, old), SWITCHES, [fleet], components, [food], (1, 2), temperature]
    return gadget.Definition("any", TIMES[0], TIMES[-1], [4.5, 7.5], *parts)


@pytest.mark.parametrize("examples", [6, *slow(60)])
def test_any_definition_reads_again_to_the_same_scores(tmp_path_factory, examples):
    @settings(max_examples=examples, suppress_health_check=list(HealthCheck))
    @given(definitions())
    def check(definition):
        folder = tmp_path_factory.mktemp("written")
        model = ts.Gadget(definition)
        gadget.write_model(model, folder / "first")
        again = ts.Gadget(ts.read_gadget(folder / "first"))
        assert scores_of(again) == pytest.approx(scores_of(model), rel=1e-12)
        assert again.theta.fixed.tolist() == model.theta.fixed.tolist()
        gadget.write_model(again, folder / "second")
        assert texts_of(folder / "second").keys() == texts_of(folder / "first").keys()
        assert sorted(path.name for path in folder.iterdir()) == ["first", "second"]
        assert all(re.fullmatch(r"[\w.-]+", path.name, re.ASCII) for path in folder.rglob("*"))

    check()


@pytest.mark.parametrize("name", ["twoarea", *slow("cod", "wolffish")])
def test_a_reference_model_is_written_without_loss(reference, tmp_path, name):
    definition = ts.read_gadget(reference / "gadget" / name, "params.opt")
    gadget.write_model(definition, tmp_path / "first")
    assert scores_of(tmp_path / "first") == scores_of(definition)
    assert run("gadget", "write", tmp_path / "first", "--out", tmp_path / "second") == 0
    assert texts_of(tmp_path / "second") == texts_of(tmp_path / "first")


def test_a_fit_is_written_with_its_own_switches_weights_and_data(cases, tmp_path):
    model = ts.Gadget(ts.read_gadget(cases / "gadget/surveydistribution"))
    model.theta.fix("l50", 22.0)
    simulated = ts.fit(model, standard_errors=False).simulate(1)
    in_2002 = torch.tensor((model.observation_table()["year"] == 2002).to_numpy())
    changed = {"weights": 3 * model.weights, "observed": torch.where(in_2002, torch.nan, simulated.observed)}
    fit = ts.fit(simulated.replace(changed), max_evaluations=5, standard_errors=False)
    fit.save(tmp_path / "fit.npz")
    assert run("gadget", "write", tmp_path / "fit.npz", "--out", tmp_path / "model") == 0
    again = ts.Gadget(ts.read_gadget(tmp_path / "model"))
    assert again().item() == pytest.approx(fit.nll[0], rel=1e-12)
    assert again.theta.fixed.tolist() == model.theta.fixed.tolist()


def test_what_cannot_be_written_is_refused_and_leaves_nothing(cases, tmp_path):
    definition = ts.read_gadget(cases / "gadget/printfile")
    short, *others = definition.components
    with pytest.raises(ts.InputError, match="cannot read the name 'two words'"):
        gadget.write_model(replace(definition, components=[replace(short, name="two words"), *others]), tmp_path)
    assert not list(tmp_path.iterdir())
    (tmp_path / "main").write_text("mine")
    with pytest.raises(ts.InputError, match="already holds main"):
        gadget.write_model(definition, tmp_path)
