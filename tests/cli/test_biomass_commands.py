import json

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import CATCHES


def test_a_table_is_fitted_with_spict_and_gives_advice(tmp_path):
    (tmp_path / "a.toml").write_text("steps = 4\n[priors]\nlogr = [-0.7, 0.5]\n")
    assert (
        run("fit", CATCHES, "--config", tmp_path / "a.toml", "--set", "priors.logn=[0.7,0.1]", "--out", tmp_path) == 0
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    expected = ts.fit(ts.SPiCT(ts.read_catches(CATCHES), steps=4, priors={"logr": [-0.7, 0.5], "logn": [0.7, 0.1]}))
    assert (summary["model"], summary["nll"]) == ("spict", pytest.approx(expected.nll[0]))
    for arguments, file, rows in (
        (["manage"], "management", 8),
        (["project", "--catch", 100, "--catch", 0], "projection", 2),
        (["equilibrium"], "equilibrium", 21),
    ):
        assert run("advice", *arguments, tmp_path / "fit.npz", "--out", tmp_path) == 0
        assert len(pd.read_csv(tmp_path / f"{file}.csv")) == rows


def test_a_stock_column_makes_a_batch(tmp_path):
    table = pd.read_csv(CATCHES, comment="#")
    pd.concat(
        [table.assign(stock=name, catch=table["catch"] * size) for name, size in (("a", 1), ("b", 10), ("c", 3))]
    ).to_excel(tmp_path / "all.xlsx")
    arguments = ["--model", "fox", "--set", "estimator=state-space", "--stock", "a", "--stock", "b"]
    assert run("fit", tmp_path / "all.xlsx", *arguments, "--out", tmp_path) == 0
    msy = pd.read_csv(tmp_path / "quantities.csv").query("quantity == 'msy'").set_index("member")["estimate"]
    assert (len(msy), msy["b"] / msy["a"]) == (2, pytest.approx(10, rel=1e-5))


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
def test_theta_logistic_by_sampling(tmp_path):
    states = 6 - 3 * 0.8 ** np.arange(40) + np.random.default_rng(0).normal(0, 0.1, 40)
    pd.DataFrame({"t": range(40), "y": states}).to_csv(tmp_path / "y.csv", index=False)
    arguments = ["--model", "theta-logistic", "--fix", "logQ=-6", "--fix", "logtheta=0", "--draws", 10, "--warmup", 20]
    assert run("study", "mcmc", tmp_path / "y.csv", *arguments, "--out", tmp_path / "out") == 0
    assert pd.read_csv(tmp_path / "out/posterior.csv").set_index("parameter")["median"]["logK"] == pytest.approx(
        6, abs=0.1
    )
    assert (tmp_path / "out/mcmc.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "estimator=total"], "estimator is not a supported setting"),
        (["--model", "fox", "--set", "alpha=true2"], "alpha is 'true2'"),
        (["--weights", "w.csv"], "--weights is not supported"),
        (["--stock", "simulated_catchs"], "simulated_catches"),
    ],
)
def test_options_that_do_not_apply_are_refused(arguments, message, capsys):
    assert run("fit", CATCHES, *arguments) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_from_a_table_with_sd_factors_to_advice_and_the_checklist(tmp_path, capsys, quick_plots):
    table = pd.read_csv(CATCHES, comment="#")
    table.assign(quality=np.where(table["year"] < 2000, 3, 1)).to_csv(tmp_path / "stock.csv", index=False)
    (tmp_path / "rules.toml").write_text('["Half F"]\nf_factor = 0.5\n[msy]\nfractiles = { catch = 0.35 }\n')
    settings = ["--set", "sd_factors.catch=quality", "--set", "steps=4", "--set", "n=2"]
    assert run("fit", tmp_path / "stock.csv", *settings, "--out", tmp_path / "fit") == 0
    fit = ts.load(tmp_path / "fit/fit.npz")
    assert fit.model.catches().sd_factors["catch"].tolist() == [3] * 10 + [1] * 25

    request = ["--year", 2026, "--interim-catch", 90, "--scenarios", tmp_path / "rules.toml", "--previous-advice", 80]
    assert run("advice", "manage", tmp_path / "fit", *request, "--out", tmp_path / "advice") == 0
    assert "% advice change" in capsys.readouterr().out
    expected = ts.advice.manage(fit, year=2026, interim_catch=90, scenarios=tmp_path / "rules.toml")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "advice/management.csv")["catch"], expected["catch"])

    for study, file, more in (("hindcast", "mase", []), ("checklist", "checklist", ["--starts", 2])):
        assert run("study", study, tmp_path / "fit", "--peels", 2, *more, "--out", tmp_path / study) == 0
        assert (tmp_path / study / f"{study}.png").exists() and len(pd.read_csv(tmp_path / study / f"{file}.csv")) >= 2
