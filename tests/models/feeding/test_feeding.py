"""Against numerical solutions of the paper's equations, and the truth of simulations."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special, stats

import torchstock as ts
from tests.support.commands import run
from tests.support.models import assert_independent_members, assert_survives_saving
from torchstock.samples import Evacuation, Feeding, FeedingScenario, read_stomachs
from torchstock.stomachs import contents, evacuation, integrals

BIMODAL = FeedingScenario([0.02, 0.09, 0.2, 0.09] * 2, predator_lengths=(50, 64))
SANDEEL = BIMODAL.evacuation
PREDATORS = {"predator": ["a", "b", "c"], "length": [40, 50, 45], "temperature": 10, "time": ["06:30", "23:00", "1:15"]}
PREY = {"predator": ["a", "b", "b", "b"], "length": [12, 14, 10, None], "mass": [2.0, 1.5, 2.9, 0.4]}


def model_of(predators=(), prey=(), **settings):
    tables = pd.DataFrame(PREDATORS | dict(predators)), pd.DataFrame(PREY | dict(prey))
    return Feeding(read_stomachs(*tables), SANDEEL, **settings)


@pytest.fixture(scope="module")
def pattern():
    return ts.samples.feeding_pattern(Feeding(BIMODAL.stomachs(120, seed=1), SANDEEL, heavier=0.3), starts=3)


def test_evacuation_solves_its_differential_equation_and_the_total_follows_the_square_root_law():
    masses, lengths, rates = (
        np.array([[9.0, 4, 0, 1, 4]]),
        np.array([[14.0, 11, 9, 8, 11]]),
        np.array([[3, 2, 2, 2.5, 2]]) / 10,
    )

    def slope(_, roots):
        present = roots.clip(0)
        return -rates[0] / 2 * np.sqrt(lengths[0] * (present**2).sum()) / (np.sqrt(lengths[0]) @ present + 1e-300)

    for hours in (0.0, 5.0, 22.0, 28.0, 90.0):
        solved = integrate.solve_ivp(slope, (0, hours), masses[0] ** 0.5, rtol=1e-11, atol=1e-12).y[:, -1].clip(0) ** 2
        np.testing.assert_allclose(evacuation.digested(masses, lengths, rates, np.array([hours]))[0], solved, atol=1e-6)
    same = evacuation.digested(masses, np.full((1, 5), 10.0), np.full((1, 5), 0.2), np.array([25.0]))
    assert same.sum() == pytest.approx((18**0.5 - 0.2 * 25 / 2) ** 2)


def test_back_calculation_inverts_the_forward_model():
    random = np.random.default_rng(1)
    owner = np.repeat(np.arange(300), random.integers(1, 9, 300))
    before, lengths = random.uniform(0, 14, len(owner)), random.uniform(11, 18, len(owner))
    fresh, rates = 0.003 * lengths**3, random.uniform(0.1, 0.2, len(owner))
    left = contents.remains(owner, before, fresh, lengths, rates)
    assert left.min() > 0
    predators, prey = contents.Predators(np.zeros(300), np.ones(300)), contents.Prey(owner, left, fresh, lengths, rates)
    np.testing.assert_allclose(contents.timed(predators, prey, SANDEEL)[0], before, atol=1e-6)


def test_a_lone_prey_by_hand():
    row, fresh = model_of().ingestion_times().iloc[0], 0.003 * 12**3
    rate = 1.29e-3 * 40**1.44 * np.exp(0.78) * 5.7**-0.86
    hours = 2 * (fresh**0.5 - 2**0.5) / rate
    assert [row.hours_before, row.hour] == pytest.approx([hours, (6.5 - hours) % 24])
    assert row.sd == pytest.approx(np.hypot(0.1 * hours, 2 * 0.03 * fresh**0.5 / rate))


@pytest.mark.parametrize("errors", [True, False])
@pytest.mark.parametrize(
    ("alpha", "beta", "temperature"), [(0.08, 9.6, 10), (0.3, 6.0, 10), (0.02, 0.5, 10), (0.05, 9, -1)]
)
def test_the_likelihood_agrees_with_adaptive_integration(errors, alpha, beta, temperature):
    model = model_of(
        {"temperature": temperature}, {"mass": [2.0, 0.3, 3.1, 0.4]}, harmonics=3, errors=errors, heavier=0.1
    )
    waves = np.array([0.5, 0.1, -0.2, 0.15, 0.05, -0.1, 0.1])
    model = model.replace({"theta.values": torch.tensor([[*waves, np.log(alpha), np.log(beta)]])})
    total, times = 0.0, model.ingestion_times()
    for name, length, caught in zip("abc", PREDATORS["length"], (6.5, 23, 1.25), strict=True):
        middle = beta / (1.29e-3 * length**1.44 * np.exp(0.078 * temperature) * 5.7**-0.86)

        def seen(age, middle=middle, caught=caught):
            return (
                special.expit(alpha * (middle - age))
                / special.expit(alpha * middle)
                * contents.fourier(waves, caught - age)
            )

        expected = integrate.quad(seen, 0, middle + 30 / alpha, limit=5000, epsabs=1e-10, epsrel=1e-10)[0]
        total += expected
        for age, sd in times[times["predator"] == name][["hours_before", "sd"]].to_numpy():
            density = expected if np.isnan(age) else seen(max(age, 0))
            if errors and not np.isnan(age):
                blurred = lambda x, age=age, sd=sd: seen(x) * np.exp(-(((x - age) / sd) ** 2) / 2)  # noqa: E731
                area = integrate.quad(blurred, 0, age + 10 * sd, limit=500, points=[max(age, 0)], epsabs=0)[0]
                density = area / (sd * np.sqrt(2 * np.pi) * stats.norm.cdf(age / sd))
            total -= np.log(density)
    assert model().item() == pytest.approx(total, abs=1e-6)


@pytest.mark.parametrize("age", [-3.0, 0.0, 4.0, 300.0])
@pytest.mark.parametrize("sd", [0.5, 12.0, 60.0])
def test_the_rule_integrates_the_fastest_wave(age, sd):
    given = torch.tensor([[age], [sd]], dtype=torch.float64)
    nodes, weights = integrals.truncated_normal_rule(*given, integrals.node_count(sd, 3))
    density = stats.truncnorm(-age / sd, np.inf, age, sd).pdf
    exact = integrate.quad(density, max(age - 9 * sd, 0), max(age, 0) + 9 * sd, weight="cos", wvar=np.pi / 2)[0]
    assert (weights * torch.cos(nodes * np.pi / 2)).sum().item() == pytest.approx(exact, abs=1e-6)


def test_the_tests_find_two_peaks_and_the_ration(pattern):
    tests, band, ration = pattern.table, pattern.tables["intensity"], pattern.tables["ration"].iloc[0]
    assert tests["p_against_fullest"][0] < 1e-6 and tests["chosen"].sum() == 1 and not tests["chosen"][0]
    peaks = band.groupby(band["hour"] // 12)["estimate"].idxmax()[:2]
    np.testing.assert_allclose(band["hour"][peaks], [6, 18], atol=1)
    assert ration["estimate"] == pytest.approx(24 * band["estimate"][:-1].mean())
    assert abs(ration["estimate"] - 2.4) < 3 * ration["sd"] < 0.8


def test_allowing_for_the_errors_lowers_the_error():
    truth, errors = BIMODAL.intensity_at(np.arange(0, 24.1, 0.25)), []
    for allowed in (False, True):
        fit = ts.fit(BIMODAL.model(150, 8, seed=2, errors=allowed), standard_errors=False)
        errors.append(np.abs(fit.series()["estimate"].to_numpy().reshape(8, -1) - truth).mean())
    assert errors[1] < 0.75 * errors[0]


def test_members_saving_and_studies(pattern, tmp_path):
    assert_independent_members(pattern.base)
    assert_survives_saving(pattern.base, tmp_path)
    first, second = (ts.studies.selftest(pattern.base, 6, seed=1, chunk_size=x) for x in (2, 6))
    np.testing.assert_allclose(first.summary()["nll"], second.summary()["nll"], atol=1e-4)
    assert abs(first.table.query("quantity == 'ration'")["relative_error"].item()) < 0.2
    ts.write_report(pattern.base, tmp_path / "report.html")
    with pytest.raises(ts.InputError, match="stomachs lack"):
        ts.studies.retro(pattern.base)


def test_power_grows_with_the_sample_and_is_small_without_a_pattern():
    power = ts.samples.feeding_power(BIMODAL, (5, 60), 10, seed=1, starts=1).table["power"]
    assert power[0] < 0.7 < power[1]
    assert (
        ts.samples.feeding_power(replace(BIMODAL, intensity=[0.1]), (30,), 20, seed=1, starts=1).table["power"][0] < 0.3
    )


def test_empty_and_crowded_stomachs_count():
    fewer = Feeding(read_stomachs(pd.DataFrame(PREDATORS)[:2], pd.DataFrame(PREY)), SANDEEL)
    assert model_of().replace({"theta.values": fewer.theta.values})() > fewer()
    assert model_of(crowded=2).untimed.tolist() == [[0, 3, 0]]


@pytest.mark.parametrize(
    "times",
    [
        [6.5, 23, 1.25],
        ["6:30 AM", "11:00 pm", "01:15:00"],
        ["1992-05-30 06:30", "31.05.1992 23:00", "1992-06-01T01:15"],
        [datetime.time(6, 30), datetime.time(23), datetime.time(1, 15)],
    ],
)
def test_times_and_files_as_people_save_them(times, tmp_path):
    table = pd.DataFrame(PREDATORS | {"time": times}).rename(columns={"length": "Length (cm)"})
    table.to_excel(tmp_path / "predators.xlsx", index=False)
    pd.DataFrame(PREY).to_csv(tmp_path / "prey.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    stomachs = read_stomachs(tmp_path / "predators.xlsx", tmp_path / "prey.csv")
    assert Feeding(stomachs, SANDEEL)().item() == pytest.approx(model_of()().item())


@pytest.mark.parametrize(
    ("predators", "prey", "message"),
    [
        ({}, {"mass": [2, 1.5, 3.6, 0.4]}, "prey.csv, line 4: this prey weighs 3.6 g, but only 3 g when fresh"),
        ({}, {"predator": ["a", "z", "b", "b"]}, "prey.csv, line 3: the predator 'z'"),
        ({"time": ["06:30", "dusk", "1:15"]}, {}, "predators.csv, line 3: the time 'dusk' cannot be read"),
        ({"time": [630, 2300, 115]}, {}, "predators.csv, line 2: the time '630' cannot be read"),
        ({"length": [400, 500, 450]}, {}, "predators.csv, line 2: a length of '400' is over the limit"),
        ({}, {"length": [120, 140, 100, None]}, "prey.csv, line 2: this prey of length '120' is longer"),
        ({"time": [0.27, 0.96, 0.05]}, {}, "fraction of a day"),
        ({"predator": ["a", "b", "A"]}, {}, "predators.csv, line 4: the predator 'A' is listed twice"),
    ],
)
def test_bad_rows_are_named(predators, prey, message, tmp_path, capsys):
    for name, table in (("predators", PREDATORS | predators), ("prey", PREY | prey)):
        pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)
    digestion = ("--resistance", 0.00129, "--energy", 5.7, "--length-weight", 0.003, 3)
    assert run("stomachs", "fit", tmp_path / "predators.csv", tmp_path / "prey.csv", *digestion) == 2
    assert message in capsys.readouterr().err


def test_no_prey_is_taken_for_a_sandeel_unasked():
    with pytest.raises(ts.InputError, match="no fresh_mass"):
        Feeding(read_stomachs(pd.DataFrame(PREDATORS), pd.DataFrame(PREY)), Evacuation(1e-3, 5))


def test_prey_that_are_too_digested_to_measure_inflate_the_ration_unless_they_are_skipped():
    stomachs = BIMODAL.stomachs(300, seed=1)
    prey = stomachs.prey.assign(length=lambda x: x["length"].where(x["mass"] > 0.0006 * x["length"] ** 3))
    stomachs = read_stomachs(stomachs.predators, prey)
    counted, skipped = (ts.fit(Feeding(stomachs, SANDEEL, heavier=0.3, unmeasured=x)) for x in ("count", "skip"))
    assert counted.quantities()["low"][0] > 2.4 and "too high" in counted.summary()["message"][0]
    assert skipped.quantities()["low"][0] < 2.4 < skipped.quantities()["high"][0]


def test_an_optional_column_is_read_with_a_space_and_refused_when_misspelt():
    assert model_of(prey={"Fresh mass (g)": 9.0}).ingestion_times()["fresh_mass"].tolist() == [9.0] * 4
    with pytest.raises(ts.InputError, match="name it fresh_mass"):
        model_of(prey={"freshmass": 9.0})
