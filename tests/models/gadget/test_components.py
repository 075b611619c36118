"""Components for which no score of Gadget's is at hand, against arithmetic on the stock and catch by length."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from scipy.stats import multivariate_normal

import torchstock as ts
from tests.support.dense import gradient_of
from tests.support.gadget import copy_of, scores_of, swap

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
MIDDLES = np.array([15.0, 25, 35, 45])
SURVEYED = np.array([90.0, 120, 70, 30])
YEARS = [2002, 2003]


@pytest.fixture
def folder(cases, tmp_path):
    return copy_of(cases, "surveydistribution", tmp_path)


def with_component(folder, text, data="", switches=""):
    (folder / "likelihood").write_text(f"[component] name it weight 1 type {text}")
    (folder / "data").write_text(data)
    with (folder / "params.in").open("a") as file:
        file.write(switches)
    return ts.Gadget(ts.read_gadget(folder))


def numbers(model):
    """[year, age, length] at the end of the first step."""
    table = ts.gadget.table(model, "stocks").query("step == 1 and year in @YEARS")
    cells = pd.MultiIndex.from_product([YEARS, [1, 2, 3], MIDDLES - 5])
    return table.set_index(["year", "age", "length"])["number"].reindex(cells, fill_value=0).to_numpy().reshape(2, 3, 4)


def catch_and_rate(model):
    """[year, age, length] and [year], of the 50 kg in the first step, from the fish of the step before."""
    table = ts.gadget.table(model, "stocks").query("step == 2").assign(year=lambda x: x["year"] + 1)
    table = table.query("year in @YEARS").assign(age=lambda x: (x["age"] + 1).clip(upper=3))
    table["suitable"] = table["number"] * expit(0.3 * (table["length"] + 5 - 25))
    rate = 50 / (table["suitable"] * table["mean_weight"]).groupby(table["year"]).sum().to_numpy()
    cells = pd.MultiIndex.from_product([YEARS, [1, 2, 3], MIDDLES - 5])
    suitable = table.groupby(["year", "age", "length"])["suitable"].sum().reindex(cells, fill_value=0)
    return rate[:, None, None] * suitable.to_numpy().reshape(2, 3, 4), rate


def check_gradient(model):
    gradient = gradient_of(model)[0].numpy()
    values = model.theta.values.detach()
    shifts = 1e-6 * torch.eye(values.shape[1], dtype=values.dtype)
    moved = model.select([0] * 2 * len(shifts)).replace({"theta.values": torch.cat([values + shifts, values - shifts])})
    up, down = moved().detach().numpy().reshape(2, -1)
    np.testing.assert_allclose(gradient, (up - down) / 2e-6, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("function", ["multinomial", "pearson", "gamma", "log"])
def test_a_survey_distribution(folder, function):
    (folder / "q").write_text("q timedata\n2001 1 #q\n2003 1 (* 2 #q)")
    model = with_component(
        folder,
        "surveydistribution datafile survey areaaggfile areas lenaggfile lengths ageaggfile allages stocknames fish "
        f"fittype powerfit parameters q 0.8 function exponentiall50 0.2 #half likelihoodtype {function}",
        switches="q 0.05 0 1 1\nhalf 20 1 50 1",
    )
    index = np.array([[0.05], [0.1]]) * expit(0.2 * (MIDDLES - 20)) * numbers(model).sum(1) ** 0.8
    expected = {
        "multinomial": np.log((index + 1).sum(1)) - np.log(index + 1) @ SURVEYED / SURVEYED.sum(),
        "pearson": (index - SURVEYED) ** 2 / (index + 1),
        "gamma": SURVEYED / (index + 1) + np.log(index + 1),
        "log": np.log(index.sum(1) / SURVEYED.sum()) ** 2,
    }
    assert model().item() == pytest.approx(expected[function].sum(), rel=1e-9)
    check_gradient(model)


def of_catches(folder, function, switches):
    observed = np.random.default_rng(1).integers(1, 50, (2, 2, 4)).astype(float)
    rows = [f"{YEARS[t]} 1 all a{a + 2} l{10 * g + 10} {value}" for (t, a, g), value in np.ndenumerate(observed)]
    (folder / "older").write_text("a2 2\na3 3")
    text = f"catchdistribution datafile data function {function} areaaggfile areas ageaggfile older lenaggfile lengths"
    model = with_component(folder, f"{text} fleetnames boat stocknames fish", "\n".join(rows), switches)
    return model, observed, catch_and_rate(model)[0][:, 1:]


def test_the_multivariate_normal(folder):
    model, observed, caught = of_catches(folder, "mvn lag 2 sigma #s param #c param 0.9", "s 0.1 0 1 1\nc 1.4 0 3 1")
    # Each entry from those before it: c1 = 0.4 and c2 = −0.1, twice on the diagonal.
    matrix = np.zeros((6, 6))
    for i in range(2, 6):
        for j in range(2, i):
            matrix[i, j] = matrix[j, i] = 0.4 * matrix[i - 1, j] - 0.1 * matrix[i - 2, j]
        matrix[i, i] = 2 * (0.4 * matrix[i - 1, i] - 0.1 * matrix[i - 2, i]) + 0.01
    normal = multivariate_normal(cov=matrix[2:, 2:])
    differences = observed / observed.sum((1, 2), keepdims=True) - caught / caught.sum((1, 2), keepdims=True)
    squares = -2 * (normal.logpdf(differences) - normal.logpdf(np.zeros(4)))
    assert model().item() == pytest.approx(squares.sum() + 2 * np.linalg.slogdet(normal.cov)[1], rel=1e-9)
    check_gradient(model)

    both = model.select([0, 0])
    both.theta.start("c", [1.4, 2.5])
    assert both().tolist() == pytest.approx([model().item(), 2e10])
    assert gradient_of(both).isfinite().all()


def test_sigma_of_independent_errors_is_estimated_as_their_root_mean_square(folder):
    (folder / "params.in").write_text((folder / "params.in").read_text().replace(" 1\n", " 0\n"))
    model, observed, caught = of_catches(folder, "mvn lag 0 sigma #s", "s 0.5 0.001 1 1")
    differences = observed / observed.sum((1, 2), keepdims=True) - caught / caught.sum((1, 2), keepdims=True)
    fit = ts.fit(model)
    # Gadget counts the determinant once for all ages.
    assert fit.parameters()["estimate"].iloc[-1] == pytest.approx(np.sqrt((differences**2).sum() / 8), rel=1e-4)
    assert ts.gadget.table(fit, "fits")["expected"].sum() == pytest.approx(observed.sum())
    assert fit.simulate(2).observed.isfinite().all()


def test_the_multivariate_logistic(folder):
    model, observed, caught = of_catches(folder, "mvlogistic sigma #s", "s 0.7 0 1 1")
    squares = 4 * np.log(observed / caught).var(2).sum()
    assert model().item() == pytest.approx(squares / 0.7**2 + 2 * 3 * np.log(0.7), rel=1e-8)
    check_gradient(model)


def test_indices_of_the_catch_of_effort_and_of_all_fish(folder):
    def model_of(sitype, label, fit="fixedlinearfit", weights=("", "")):
        text = f"surveyindices datafile data sitype {sitype} stocknames fish fittype {fit} slope 1 intercept 0"
        return with_component(folder, text, f"2002 1 all {label} 0 {weights[0]}\n2003 1 all {label} 0 {weights[1]}")

    (folder / "middle").write_text("middle 20 40")
    model = model_of("fleets areaaggfile areas lenaggfile middle fleetnames boat", "middle")
    caught, rate = catch_and_rate(model)
    assert model().item() == pytest.approx((caught[:, :, 1:3].sum((1, 2)) ** 2).sum())
    assert model_of("cpue areaaggfile areas fleetnames boat", "boat")().item() == pytest.approx((rate**2).sum())
    acoustic = model_of("acoustic areaaggfile areas surveynames echo", "echo", "fixedweightlinearfit", (2, 5))
    assert acoustic().item() == pytest.approx(numbers(model).sum((1, 2)) ** 2 @ [2, 5])


def test_understocking_of_named_fleets_is_their_part(folder):
    fleet = (folder / "fleet").read_text()
    (folder / "fleet").write_text(fleet + fleet.replace("boat", "ship"))
    (folder / "catches").write_text("2001 1 1 boat 1e5\n2001 1 1 ship 3e5")
    of_all = with_component(folder, "understocking powercoeff 1")().item()
    assert of_all > 3e5
    assert with_component(folder, "understocking powercoeff 1 fleetnames ship")().item() == pytest.approx(0.75 * of_all)


def test_migration_by_ratios_and_its_penalty(folder):
    swap(folder / "area", "areas 1\nsize 1", "areas 1 2\nsize 1 1")
    swap(folder / "fish", "livesonareas 1", "livesonareas 1 2")
    swap(folder / "fish", "doesmigrate 0", "doesmigrate 1 yearstepfile when defineratios where")
    (folder / "when").write_text("2001 1 out")
    (folder / "where").write_text("[migrationmatrix] name out\n1 1 0.7\n[migrationmatrix] name never\n1 2 5")
    model = with_component(folder, "migrationpenalty stockname fish powercoeffs 2 1.5")
    left = ts.gadget.table(model, "stocks").query("year == 2001 and step == 1 and area == 2")["number"].sum()
    assert left == pytest.approx(0.3 * 15_000 * np.exp(-0.1))
    assert scores_of(model) == {"it": 0}

    definition = ts.read_gadget(folder)
    (stock,) = definition.stocks
    migration = replace(stock.migration, matrices={"out": [[1.2, 0.5], [-0.2, 0.25]]})
    wrong = replace(definition, stocks=[replace(stock, migration=migration)])
    assert scores_of(wrong)["it"] == pytest.approx((1.2**2 + 0.2**2 + 0.75**2) ** 1.5)
