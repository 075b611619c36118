import json
import subprocess
import sys

import pandas as pd
import pytest
import torch
from matplotlib.image import imread

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import EXAMPLE, edit


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    out = tmp_path_factory.mktemp("fit")
    assert run("fit", EXAMPLE, "--out", out) == 0
    return out


def test_fit_writes_its_files(saved, example_fit):
    summary, series = json.loads((saved / "summary.json").read_text()), pd.read_csv(saved / "series.csv")
    assert [summary[key] for key in ("model", "converged", "status", "n_parameters")] == ["sam", True, "converged", 15]
    assert summary["nll"] == ts.load(saved).nll[0] == pytest.approx(example_fit.nll[0])
    assert list(series) == ["member", "quantity", "year", "estimate", "low", "high"]
    assert set(series["quantity"]) == {"ssb", "fbar", "recruitment", "catch", "tsb"}
    assert len(pd.read_csv(saved / "parameters.csv")) == 15


def test_a_fit_that_does_not_converge_exits_with_1_and_still_writes(tmp_path, capsys):
    assert run("fit", EXAMPLE, "--max-evaluations", 2, "--out", tmp_path) == 1
    assert "DID NOT CONVERGE (evaluation-limit)" in capsys.readouterr().out
    assert json.loads((tmp_path / "summary.json").read_text())["converged"] is False


def test_many_stocks_are_labelled_by_name(folder, tmp_path, capsys):
    other = folder.rename(tmp_path / "[red]=$x$")
    assert run("fit", EXAMPLE, other, "--fix", "itrans_rho=0.5", "--out", tmp_path / "out") == 0
    assert "[red]=$x$: converged" in capsys.readouterr().out
    members = pd.read_csv(tmp_path / "out/members.csv")
    assert (members["member"].tolist(), members["n_parameters"].tolist()) == (["simulated_cod", other.name], [14, 14])


STUDIES = {
    "selftest": (["--replicates", 3, "--intervals"], "performance", 3),
    "bootstrap": (["--replicates", 4, "--kind", "residual"], "intervals", 4),
    "retro": (["--peels", 2], "mohn", 2),
    "leave-out": ([], "leave_out", 2),
    "jitter": (["--starts", 2, "--sd", 0.1], "optima", 2),
    "profile": (["--parameter", "itrans_rho=0:1.2", "--points", 5], "intervals", 5),
    "residuals": ([], "tests", 0),
    "laplace-check": (["--draws", 200], "check", 0),
    "ellipse": (["--x", "recruitment:2020"], "ellipses", 0),
}


@pytest.mark.parametrize("name", STUDIES)
def test_each_study_writes_its_table_and_plot(saved, tmp_path, name):
    arguments, table, refits = STUDIES[name]
    assert run("study", name, saved, *arguments, "--out", tmp_path) == 0
    assert len(pd.read_csv(tmp_path / f"{table}.csv")) > 0
    assert imread(tmp_path / f"{name}.png").std() > 0.05
    if refits:
        members = pd.read_csv(tmp_path / "members.csv")
        assert list(members)[:4] == ["member", "converged", "status", "nll"]
        assert pd.read_csv(tmp_path / "series.csv")["member"].nunique() == members["converged"].sum() == refits
    assert run("fit", EXAMPLE, "--out", tmp_path) == 2


@pytest.mark.slow
def test_compare_and_a_grid_of_scenarios(tmp_path):
    (tmp_path / "flat.toml").write_text('fbar = [3, 5]\n[fleets.catch]\nf_correlation = "independent"')
    assert run("study", "compare", EXAMPLE, "--against", tmp_path / "flat.toml", "--out", tmp_path / "a") == 0
    assert pd.read_csv(tmp_path / "a/comparison.csv")["against"][1] == "flat.toml"
    scenarios = '[operating.base]\nset = { "logSdLogObs[2]" = [-3, 0] }\n[estimation.flat]\nconfig = "flat.toml"\n'
    (tmp_path / "grid.toml").write_text(scenarios)
    assert (
        run(
            "study",
            "crosstest",
            EXAMPLE,
            "--scenarios",
            tmp_path / "grid.toml",
            "--replicates",
            2,
            "--out",
            tmp_path / "b",
        )
        == 0
    )
    found = pd.read_csv(tmp_path / "b/parameters.csv").query("meaning == 'log observation sd, Spring ages 1-5'")
    means = found.groupby("scenario")["estimate"].mean()
    assert means["base logSdLogObs[2]=-3 / flat"] < -2 < -0.3 < means["base logSdLogObs[2]=0 / flat"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere"], "nowhere: cannot be opened"),
        (["fit", EXAMPLE, "--model", "sms"], "--model sms is not supported"),
        (["fit", EXAMPLE, "--config", "none.cfg"], "none.cfg: cannot be read"),
        (["fit", EXAMPLE, "--fix", "logFpar"], "needs a number"),
        (["fit", EXAMPLE, "--device", "tpu"], "not supported"),
        (["fit", EXAMPLE, "--out", EXAMPLE / "cn.dat"], "cannot be used as an output folder"),
        (["study", "selftest", EXAMPLE, "--devices", 0], "devices is 0"),
        (["study", "selftest", EXAMPLE, "--replicates", 0], "replicates is 0"),
        (["study", "retro", EXAMPLE, "--peels", 40], "allow 1 to 32"),
        (["study", "crosstest", EXAMPLE, "--scenarios", EXAMPLE / "model.cfg"], "not valid TOML"),
        pytest.param(
            ["fit", EXAMPLE, "--device", "cuda"],
            "no CUDA GPU",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU"),
        ),
    ],
)
def test_bad_input_gives_one_line_and_status_2(arguments, message, capsys):
    assert run(*arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert message in line


def test_a_bad_file_writes_nothing(folder, tmp_path, capsys):
    edit(folder / "cn.dat", lambda lines: lines[:-2])
    assert run("fit", folder, "--out", tmp_path / "out") == 2
    assert "cn.dat, line" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_demo_leaves_plots_and_a_log(tmp_path):
    assert run("demo", "--out", tmp_path, "--replicates", 4) == 0
    assert {path.name for path in tmp_path.rglob("*.png")} == {"fit.png", "selftest.png"}
    assert list(tmp_path.glob("runs/simulated_cod/sam/selftest/events*"))


def test_help_does_not_import_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchstock", "--help"], capture_output=True, text=True
    )
    assert "study" in done.stdout
    assert "| torch\n" not in done.stderr.replace("  ", "").replace("|torch", "| torch")


def test_running_out_of_memory_is_one_message(monkeypatch, capsys):
    monkeypatch.setattr("torchstock.workflow.fitting.fit", lambda *_, **__: torch.empty(10**17))
    assert run("fit", EXAMPLE) == 3 and "the memory ran out" in capsys.readouterr().err


def test_the_benchmark_gives_fits_per_second(tmp_path):
    assert run("benchmark", "--replicates", 4, "--replicates", 8, "--out", tmp_path) == 0
    table = pd.read_csv(tmp_path / "benchmark.csv")
    assert table["converged"].tolist() == [4, 8]
    assert (table["fits_per_second"] * table["seconds"]).tolist() == pytest.approx([4, 8])
