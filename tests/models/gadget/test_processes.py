"""Tiny stocks built in Python, against arithmetic by hand, for what no reference run uses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import betabinom

import torchstock as ts
from tests.support.dense import gradient_of
from torchstock import gadget
from torchstock.gadget import Function

LENGTHS = np.arange(15.0, 100, 10)
SHAPE = np.exp(-(((LENGTHS - 35) / 10) ** 2) / 2)
FIRST, WEIGHTS = 1e4 * SHAPE / SHAPE.sum(), 1e-5 * LENGTHS**3
ALL = Function("constant", [1.0])


def stock(name="fish", number=1.0, **parts):
    row = {"area": 1, "age": 1, "number": number, "mean": 35, "sd": 10, "alpha": 1e-5, "beta": 3}
    return gadget.Stock(name, (1, 3), (10, 100, 10), ["#m"] * 3, gadget.Arrivals(pd.DataFrame([row])), **parts)


def fleet(kind, amount, suitability=ALL, **options):
    amounts = pd.DataFrame([{"year": 2000, "step": 1, "area": 1, "amount": amount}])
    return gadget.Fleet("boats", kind, {"fish": suitability}, amounts, **options)


def model_of(*stocks, m=0.0, **parts):
    switches = pd.DataFrame([{"switch": "m", "value": m, "lower": 0, "upper": 1, "optimise": 1}])
    return ts.Gadget(gadget.Definition("tiny", (2000, 1), (2000, 2), (3, 9), stocks, switches, **parts))


def after_one_step(*stocks, name="fish", column="number", **parts):
    table = gadget.table(model_of(*stocks, **parts), "stocks").query("step == 1 and stock == @name")
    return table.groupby("length")[column].sum().reindex(LENGTHS - 5, fill_value=0).to_numpy()


def test_natural_mortality_follows_the_length_of_the_step():
    np.testing.assert_allclose(after_one_step(stock(), m=0.4), FIRST * np.exp(-0.4 * 3 / 12))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (Function("straightline", [0.02, -0.4]), np.clip(0.02 * LENGTHS - 0.4, 0, 1)),
        (Function("straightlineunbounded", [0.02, -0.4]), np.maximum(0.02 * LENGTHS - 0.4, 0)),
        (Function("newinverse", [0.2, 40]), expit(-0.2 * (LENGTHS - 40))),
        (Function("exponential", [4, 0.1, 0, 0.8]), 0.8 * expit(-4 + 0.1 * LENGTHS)),
        (Function("richards", [-4, 0.1, 0, 1, 2]), expit(-4 + 0.1 * LENGTHS) ** 0.5),
        (Function("andersenfleet", [0, 0.5, 1, 0.2, 0.2, 60]), np.exp(-((np.log(60 / LENGTHS) - 0.5) ** 2) / 0.2)),
        (Function("gamma", [5, 2, 4]), (LENGTHS / 32) ** 4 * np.exp(4 - LENGTHS / 8)),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_an_effort_fleet_takes_its_share_by_suitability(function, expected):
    boats = fleet("effortfleet", 2.0, function, catchability={"fish": 0.6})
    np.testing.assert_allclose(after_one_step(stock(), fleets=[boats]), FIRST * (1 - 2 * 0.25 * 0.6 * expected))


def test_a_stock_that_is_fished_out_keeps_a_finite_value_and_gradient():
    parts = {"fleets": [fleet("totalfleet", 1e9)], "components": [gadget.Component("short", "understocking", 1.0)]}
    np.testing.assert_allclose(after_one_step(stock(), **parts), 0.05 * FIRST)
    assert model_of(stock(), **parts)().item() == pytest.approx((1e9 - 0.95 * FIRST @ WEIGHTS) ** 2)
    for number in (1e-15, 1e-30, 0.0):
        growth = gadget.Growth("lengthvbsimple", [100, "#m", 1e-5, 3], 10, 3)
        empty = model_of(stock(number=f"(* #m {number})", growth=growth), m=0.5, **parts)
        assert np.isfinite(empty().item()) and np.isfinite(np.asarray(gradient_of(empty))).all()


def grown(increments, beta=10, most=3):
    found = np.zeros(len(LENGTHS))
    for origin, mean in enumerate(increments / 10):
        for jump in range(most + 1):
            share = betabinom.pmf(jump, most, beta * mean / (most - mean), beta)
            found[min(origin + jump, len(LENGTHS) - 1)] += FIRST[origin] * share
    return found


@pytest.mark.parametrize(
    ("maturation", "share"),
    [
        (gadget.Maturation("constant", {"old": 1}, [0.1, 40, 0.5, 2], [1]), expit(0.1 * (LENGTHS - 40) - 0.5)),
        (gadget.Maturation("fixedlength", {"old": 1}, steps=[1], lengths=[45]), LENGTHS >= 45),
    ],
    ids=["constant", "fixedlength"],
)
def test_growth_is_beta_binomial_and_the_grown_fish_mature(maturation, share):
    young = stock(growth=gadget.Growth("lengthvbsimple", [110, 0.5, 1e-5, 3], 10, 3), maturation=maturation)
    stayed, left = (after_one_step(young, stock("old", 0.0), name=name) for name in ("fish", "old"))
    expected = grown((110 - LENGTHS) * (1 - np.exp(-0.5 / 4)))
    np.testing.assert_allclose(stayed + left, expected)
    np.testing.assert_allclose(left[:-1], (expected * share)[:-1], atol=1e-9)


def test_weightjones_turns_consumption_into_weight():
    food = gadget.OtherFood("krill", (1, 2), pd.DataFrame([{"year": 2000, "step": 1, "area": 1, "amount": 900.0}]))
    growth = gadget.Growth("weightjones", [2, 0.1, 0.05, 0.8, 0, 0, 1, 0, 0, 1, 0, 1, 1e-5, 3], 10, 3)
    eater = stock(
        growth=growth,
        predation=gadget.Predation({"krill": ALL}, [1e-4, 0, 0, 2], 100),
        reference_weights=[(x, 1e-5 * x**3) for x in range(5, 106, 5)],
    )
    eaten = 900 / (900 + 100 * 3) * 1e-4 * 3 * LENGTHS**2
    gain = (eaten / (2 * WEIGHTS**0.1) - 0.05 * WEIGHTS**0.8) / 4
    numbers, weights = (after_one_step(eater, other_food=[food], column=x) for x in ("number", "mean_weight"))
    assert numbers @ weights == pytest.approx(FIRST @ (WEIGHTS + gain))
    np.testing.assert_allclose(numbers, grown(gain / (3e-5 * LENGTHS**2)))


SPAWNERS = 0.5 * FIRST @ WEIGHTS


@pytest.mark.parametrize(
    ("curve", "born"),
    [
        (Function("simplessb", [3]), 3 * SPAWNERS),
        (Function("ricker", [3, 1e-4]), 3 * SPAWNERS * np.exp(-1e-4 * SPAWNERS)),
        (Function("bevertonholt", [900, 500]), 900 * SPAWNERS / (500 + SPAWNERS)),
        (Function("hockeystick", [2, 1e4]), 2e4 * SPAWNERS / 1e4),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_spawning(curve, born):
    functions = (Function("constant", [x]) for x in (0.5, 0.2, 0))
    parent = stock(spawning=gadget.Spawning([1], [1], *functions, {"fry": 1}, curve, [15, 3, 1e-5, 3]))
    np.testing.assert_allclose(after_one_step(parent, stock("fry", 0.0)), FIRST * (0.5 + 0.5 * np.exp(-0.2)))
    assert after_one_step(parent, stock("fry", 0.0), name="fry").sum() == pytest.approx(born)


def test_an_unknown_stock_or_function_is_refused_by_name():
    with pytest.raises(ts.InputError, match="sprat"):
        model_of(stock(), fleets=[replace(fleet("totalfleet", 1), suitability={"sprat": ALL})])
    with pytest.raises(ts.InputError, match="wiggly"):
        model_of(stock(), fleets=[fleet("totalfleet", 1, Function("wiggly", [1]))])
