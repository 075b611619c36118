"""Fits from several starts."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import CATCHES, tiny_stock
from torchstock.fitting.model import Diagnostic
from torchstock.fitting.starts import Starts, scattered

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


class TwoWells(ts.Model):
    """Its minima are 0 at x = 0.2, and −`depth` at x = −0.4.

    At a depth of 4 the second is unreliable. At 6 it leaves y − z undetermined.
    """

    def __init__(self, depths):
        depths = torch.tensor(depths, dtype=torch.float64)
        super().__init__({"x": 0.3, "y": 1.0, "z": 0.5}, None, {"depth": depths}, years=[2000, 2001])

    def terms(self, theta):
        x = theta["x"]
        apart = (theta["y"] - theta["z"]) ** 2
        first = 100 * (x - 0.2) ** 2 + apart
        second = 100 * (x + 0.4) ** 2 - self.depth + torch.where(self.depth == 6, 0.0, apart)
        return [torch.minimum(first, second), (theta["y"] + theta["z"]) ** 2]

    def derived(self, theta):
        return {"level": torch.stack([2 * theta["x"], theta["x"]], 1)}

    def diagnostics(self, estimates):
        return [Diagnostic((estimates.values[:, 0] < 0) & (self.depth == 4), "it is too deep", fatal=True)]


def fitted(depths, **options):
    return ts.fit(TwoWells(depths), **{"starts": 16} | options)


def test_the_lower_optimum_is_kept_and_both_are_listed():
    one_start = fitted([2.0], starts=1)
    assert one_start.nll[0] == pytest.approx(0, abs=1e-9)
    assert one_start.optima().empty

    fit = fitted([2.0])
    assert fit.nll[0] == pytest.approx(-2)
    expected = [[-0.4, 200**-0.5], [0, 0.5], [0, 0.5]]
    np.testing.assert_allclose(fit.parameters()[["estimate", "sd"]], expected, atol=1e-5)
    optima = fit.optima()
    assert optima["kept"].tolist() == [True, False]
    assert optima["starts"].sum() == 16
    np.testing.assert_allclose(optima[["nll", "difference", "level"]], [[-2, 0, -0.4], [0, 2, 0.2]], atol=1e-5)


def test_a_lower_optimum_that_is_unsound_is_listed_but_not_kept():
    fit = fitted([6.0])
    assert fit.converged[0]
    assert fit.nll[0] == pytest.approx(0, abs=1e-9)
    optima = fit.optima()
    assert optima[["status", "kept"]].values.tolist() == [["not-identified", False], ["converged", True]]
    assert optima["difference"].tolist() == pytest.approx([-6, 0])


def test_a_worse_optimum_does_not_hide_one_that_is_only_unreliable():
    optima = fitted([4.0]).optima()
    assert optima[["status", "kept"]].values.tolist() == [["unreliable", True], ["converged", False]]


def test_more_starts_change_nothing_if_they_find_nothing_better():
    assert fitted([-2.0]).parameters().equals(fitted([-2.0], starts=1).parameters())


def test_a_member_in_a_batch_gets_what_it_gets_alone():
    depths = [2.0, np.nan, 6.0, -1.0]
    together = fitted(depths)
    assert together.converged.tolist() == [True, False, True, True]
    assert together[1].optima()[["status", "starts"]].values.tolist() == [["not-finite", 0]]
    for member, depth in enumerate(depths):
        alone = fitted([depth]).renamed([member])
        pd.testing.assert_frame_equal(together[member].optima(), alone.optima(), atol=1e-9)
        pd.testing.assert_frame_equal(together[member].parameters(), alone.parameters(), atol=1e-9)


def test_a_start_depends_on_the_seed_and_its_number_alone():
    model = TwoWells([2.0])
    model.theta.fix("y", 0.5)
    few, many, other = (scattered(model, Starts(*each)).theta.initial() for each in [(3, 1), (6, 1), (3, 2)])
    assert torch.equal(few, many[:3])
    assert few[0].tolist() == other[0].tolist() == [0.3, 0.5, 0.5]
    assert (few[1:, 0] != other[1:, 0]).all()
    assert (many[:, 1] == 0.5).all()


def test_optima_follow_their_members():
    fit = fitted([2.0, 6.0, -1.0]).renamed(["cod", "ling", "tusk"])
    optima = fit.optima()
    assert optima["member"].tolist() == ["cod", "cod", "ling", "ling", "tusk", "tusk"]
    assert optima["nll"].tolist() == pytest.approx([-2, 0, -6, 0, 0, 1], abs=1e-6)
    assert fit["ling"].optima().equals(optima[2:4].reset_index(drop=True))
    assert [each.optima()["member"].tolist() for each in fit] == [[name] * 2 for name in fit.members]
    single = fitted([2.0], starts=1).renamed(["pout"])
    assert ts.Fit.join([fit[:1], single, fit[1:]]).optima().equals(optima)


def test_members_that_share_a_name_keep_their_own_optima():
    joined = ts.Fit.join([fitted([2.0]), fitted([3.0])])
    assert joined[1].optima()["nll"].tolist() == pytest.approx([-3, 0], abs=1e-6)
    assert joined.renamed(["old", "new"]).optima()["member"].tolist() == ["old", "old", "new", "new"]


def test_optima_are_saved(tmp_path):
    catches = ts.read_catches(CATCHES)
    fit = ts.fit([ts.Production(catches, curve, estimator="state-space") for curve in ("schaefer", "fox")], starts=3)
    assert fit.optima().query("kept")["member"].tolist() == fit.members
    fit.save(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(ts.load(tmp_path).optima(), fit.optima())
    fit[1].save(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(ts.load(tmp_path).optima(), fit[1].optima())


@pytest.mark.parametrize("starts", [0, -1, 2.5, True, "8", None, 10_001])
def test_a_bad_number_of_starts_is_refused(starts):
    with pytest.raises(ts.InputError, match=r"starts is .*whole number from 1 to 10000"):
        fitted([2.0], starts=starts)


def test_a_bad_seed_and_a_model_without_an_objective_are_refused(capsys):
    with pytest.raises(ts.InputError, match="seed is -1"):
        fitted([2.0], seed=-1)
    with pytest.raises(ts.InputError, match="several starts are for a model that has an objective"):
        ts.fit(ts.XSA(tiny_stock()), starts=2)
    assert run("fit", CATCHES, "--model", "schaefer", "--starts", 0) == 2
    assert "starts is 0" in capsys.readouterr().err


def test_the_command_tries_eight_starts_and_writes_their_optima(tmp_path, capsys, quick_plots):
    command = ["fit", CATCHES, "--model", "schaefer", "--set", "estimator=state-space", "--out", tmp_path]
    assert run(*command) == 0
    optima = pd.read_csv(tmp_path / "optima.csv")
    assert optima["starts"].tolist() == [8]
    assert "8 start(s) reached the same optimum" in capsys.readouterr().out
    assert run(*command, "--starts", 1) == 0
    assert not (tmp_path / "optima.csv").exists()


def test_the_command_finds_the_better_optimum_of_witch(reference, tmp_path, capsys, quick_plots):
    stocks = pd.read_csv(reference / "production/many_stocks.csv")
    stocks.query("stock == 'wit-nsea'").to_csv(tmp_path / "witch.csv", index=False)
    assert run("fit", tmp_path / "witch.csv", "--model", "spict", "--out", tmp_path / "out") == 0
    assert "The starts reached several optima" in capsys.readouterr().out
    optima = pd.read_csv(tmp_path / "out/optima.csv")
    theirs = pd.read_csv(reference / "production/many_stocks_spict.csv", index_col="stock").loc["wit-nsea"]
    (kept,) = optima.query("kept").itertuples()
    assert kept.nll == pytest.approx(theirs["objective"], abs=1e-4)
    assert kept.b_over_bmsy == pytest.approx(theirs["last_B_over_Bmsy"], abs=0.02)
    assert optima.query("~kept")["b_over_bmsy"].max() > 0.9


def test_a_members_own_start_gets_all_the_evaluations(monkeypatch):
    model = ts.Production(ts.read_catches(CATCHES), estimator="total")
    alone = ts.fit(model)
    assert alone.summary()["evaluations"][0] > 3
    monkeypatch.setattr(sys.modules["torchstock.fitting.fit"], "MAX_EVALUATIONS_OF_OTHERS", 3)
    found = ts.fit(model, starts=3)
    assert found.nll[0] == pytest.approx(alone.nll[0], abs=1e-9)
    assert found.optima()["starts"].tolist() == [1]
