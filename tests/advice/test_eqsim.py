"""EqSim against ICES's package msy, and against a plain loop."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import torch
from typer.testing import CliRunner

import torchstock as ts
from tests.support import r_files
from torchstock.advice.by_age.stock_recruit import CURVE_NAMES, Curves, fit_curve, log_likelihood
from torchstock.advice.long_term.history import BiologyPool, SelectionPool, history_of
from torchstock.advice.long_term.reading import read_history
from torchstock.advice.long_term.reading_off import ByF
from torchstock.advice.long_term.simulation import AdviceError, Luck, Simulator
from torchstock.advice.years import positions
from torchstock.cli.app import app

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
CURVES = {"Segreg": "hockey-stick", "Ricker": "ricker", "Bevholt": "beverton-holt"}
QUICK = {"replicates": 30, "years": 60, "f_values": 25}


def double(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.fixture(scope="module", params=["saiNS", "codNS"])
def case(request, reference):
    expected = json.loads((reference / "advice/eqsim/expected.json").read_text())[request.param]
    path = reference / f"advice/eqsim/{request.param}.csv"
    return read_history(path, None, expected["fbar_ages"]), expected


def test_the_stock_recruit_fits_are_at_least_as_good_as_msys(case):
    history, expected = case
    pairs = history.pairs()
    np.testing.assert_allclose(pairs.ssb[0], expected["pairs"]["ssb"], rtol=1e-9)
    for name, theirs in expected["fits"].items():
        ours = fit_curve(CURVES[name], pairs)
        assert -1e-3 < log_likelihood(ours, len(pairs.years)).item() - theirs["llik"] < 0.01
        if name == "Ricker" or (name, history.ages[0]) == ("Segreg", 1):
            assert [ours.a.item(), ours.b.item()] == pytest.approx([theirs["a"], theirs["b"]], rel=1e-4)


def test_without_noise_it_is_msy(case):
    history, expected = case
    settings, theirs = expected["settings"], expected["no_noise"]
    simulator = Simulator(
        history.biology(positions("", settings["bio_years"], history.years), constant=True),
        history.selection(positions("", settings["sel_years"], history.years), constant=True),
        Curves(torch.tensor([0]), double([theirs["a"]]), double([theirs["b"]]), sd=double([0])),
        rho=double([0]),
        lag=history.ages[0],
        mean_recruits=history.pairs().recruits.mean().item(),
        luck=Luck.drawn(1, [0], settings["Nrun"], double([0])),
    )
    for run in (theirs["constant_F"], theirs["with_Btrigger"]):
        pooled = simulator.run(double(theirs["F"]), AdviceError(), run["Btrigger"] or None)
        for quantity in ("catch", "landings", "ssb"):
            np.testing.assert_allclose(np.median(getattr(pooled, quantity), 1), run[quantity], rtol=1e-8)


def test_points_are_read_off_msys_own_medians_as_it_reads_them(case):
    for run in case[1]["runs"].values():
        theirs = run["seeds"][0]
        by_f = ByF(pd.DataFrame(theirs["by_F"]).rename(columns={"p_below_Blim": "risk"}).assign(f=run["F"]))
        points = theirs["points"]
        wanted = [points["Fmsy_lower"], points["Fmsy"], points["Fmsy_upper"]]
        assert list(by_f.msy_range("landings")) == pytest.approx(wanted, abs=0.0045)
        assert [by_f.f_at_risk(0.05), by_f.f_at_risk(0.5)] == pytest.approx([points["F05"], points["F50"]], abs=1e-4)


@pytest.mark.slow
def test_the_whole_procedure_is_within_the_spread_of_msy(case):
    history, expected = case
    given = expected["settings"]
    study = ts.advice.eqsim(
        history,
        blim=given["Blim"],
        bpa=given["Bpa"],
        fcv=given["Fcv"],
        fphi=given["Fphi"],
        curves=given["models"],
        biology_years=given["bio_years"],
        selection_years=given["sel_years"],
        years=given["Nrun"],
    )
    ours = dict(study.table.to_numpy())
    theirs = expected["runs"]["constant_F"]["mean"]
    for name in ("Fmsy", "Fmsy_lower", "Fmsy_upper", "F05"):
        assert ours[name.lower()] == pytest.approx(theirs[name], abs=0.015), name
    assert ours["f50"] == pytest.approx(theirs["F50"], abs=0.025)
    assert ours["msy"] == pytest.approx(theirs["MSY"], rel=0.04)
    assert ours["fp05"] == pytest.approx(expected["runs"]["with_Btrigger"]["mean"]["F05"], abs=0.015)
    shares = study.tables["curves"].set_index("curve")["share"]
    for name, by_seed in expected["shares"].items():
        assert shares[CURVES[name]] == pytest.approx(np.mean(by_seed), abs=0.05)


@pytest.mark.parametrize("lag", [0, 2])
def test_a_noisy_replicate_by_a_plain_loop(lag):
    random = np.random.default_rng(0)
    m, spawning, weight, landing, selection, landed = random.uniform(0.2, 0.9, (6, 3, 4))
    pm, pf = random.uniform(0.1, 0.5, (2, 3))
    luck = Luck.drawn(1, [0], 60, double([0]))
    simulator = Simulator(
        BiologyPool(*map(double, (m, spawning, weight, landing, pm[:, None]))),
        SelectionPool(*map(double, (selection, landed, pf[:, None]))),
        Curves(torch.tensor([CURVE_NAMES.index("ricker")]), double([6]), double([0.01]), double([0.5])),
        double([0.6]),
        lag,
        100.0,
        luck,
    )
    found = simulator.run(double([0.4]), AdviceError(0.2, 0.4, 0.3), btrigger=150)

    b, s = ((4 * each[:, 0]).long().tolist() for each in luck[:2])
    z_recruits, z_f, z_ssb = (each[:, 0].tolist() for each in luck[2:])
    e, u = [0.5 * z_recruits[0]], [0.2 * z_f[0] / math.sqrt(1 - 0.4**2)]
    for t in range(1, 60):
        e.append(0.6 * e[-1] + 0.8 * 0.5 * z_recruits[t])
        u.append(0.4 * u[-1] + 0.2 * z_f[t])
    f, own_m = 0.4 * selection[:, s[0]], m[:, b[0]]
    classes = 100 * np.exp(-np.cumsum([0, *(f + own_m), *[f[2] + own_m[2]] * 46]))
    n = np.array([*classes[:2], classes[2:].sum()])
    ssb = [n @ (spawning[:, b[max(t - 1, 0)]] * np.exp(-pf * f - pm * own_m)) for t in range(lag + 1)]
    landings = []
    for t in range(lag + 1, 60):
        f = 0.4 * min(1, ssb[-1] * math.exp(0.3 * z_ssb[t - 1]) / 150) * math.exp(u[t]) * selection[:, s[t - 1]]
        z = f + m[:, b[t - 1]]
        landings.append((n * f / z * (1 - np.exp(-z))) @ (landed[:, s[t]] * landing[:, b[t]]))
        alive = n * np.exp(-z)
        n = np.array([0, alive[0], alive[1] + alive[2]])
        per_fish = spawning[:, b[t]] * np.exp(-pf * f - pm * m[:, b[t - 1]])
        parents = ssb[t - lag] if lag else n @ per_fish
        n[0] = 6 * parents * math.exp(-0.01 * parents + np.clip(e[t], -1.5, 1.5))
        ssb.append(n @ per_fish)
    np.testing.assert_allclose([found.ssb[0], found.landings[0]], [ssb[-50:], landings[-50:]], rtol=1e-10)


def test_a_fit_and_its_long_table_give_the_same_points(example_fit, tmp_path, quick_plots):
    history = history_of(example_fit)
    np.testing.assert_allclose(history.ssb(), example_fit.series("ssb")["estimate"])
    rows = pd.concat({slot: table.stack().dropna() for slot, table in history.tables.items()})
    rows.rename_axis(["quantity", "year", "age"]).rename("value").to_csv(tmp_path / "stock.csv")
    command = ["advice", "eqsim", str(tmp_path / "stock.csv"), "--blim", "1e5", "--bpa", "1.4e5"]
    command += ["--replicates", "30", "--years", "60", "--f-values", "25", "--out", str(tmp_path / "out")]
    with pytest.raises(ts.InputError, match="does not say which ages Fbar"):
        ts.advice.eqsim(tmp_path / "stock.csv", blim=1e5)
    result = CliRunner().invoke(app, [*command, "--fbar", f"{history.fbar_ages[0]}-{history.fbar_ages[-1]}"])
    assert result.exit_code == 0, result.output
    from_fit = ts.advice.eqsim(example_fit, blim=1e5, bpa=1.4e5, **QUICK).table
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/points.csv"), from_fit, rtol=1e-5, check_dtype=False)


def test_an_flstock_has_the_history_that_was_put_into_it(example_fit, tmp_path):
    history = history_of(example_fit)
    stock = r_files.fl_stock(example_fit.model.stock(), fbar=(2, 3))
    r_files.save(tmp_path / "unfitted.RData", stk=stock)
    assert read_history(tmp_path / "unfitted.RData", None, None) is None
    stock.attributes.update({slot: r_files.quant(history.tables[slot]) for slot in ("stock.n", "harvest")})
    r_files.save(tmp_path / "fitted.RData", stk=stock)
    read = read_history(tmp_path / "fitted.RData", None, None)
    np.testing.assert_allclose(read.ssb(), example_fit.series("ssb")["estimate"])
    np.testing.assert_allclose(read.fbar(), example_fit.at_age("f")[[2, 3]].mean(axis=1))
    assert any("all is landed" in note for note in read.notes)


def test_fp05_caps_fmsy_and_its_range(example_fit):
    points = dict(ts.advice.eqsim(example_fit, blim=4e5, bpa=4e5, **QUICK).table.to_numpy())
    assert points["fmsy_lower"] < points["fmsy"] == points["fmsy_upper"] == points["fp05"]
    assert points["fp05"] < points["fmsy_unconstrained"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"blim": None}, "Blim is a judgement.*corner"),
        ({"bpa": 5e4}, "at least Blim"),
        ({"curves": ["shepherd"]}, "not supported"),
        ({"recruitment_years": 3}, "needs 5 years"),
        ({"without_years": [1950]}, "no pair's SSB"),
        ({"biology_years": "2024-2024"}, "catch.wt has no values"),
        ({"replicates": 100_000}, "over the limit"),
    ],
)
def test_bad_settings_are_refused(example_fit, keywords, message):
    with pytest.raises(ts.InputError, match=message):
        ts.advice.eqsim(example_fit, **{"blim": 1e5} | keywords)
