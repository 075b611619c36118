import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import torch
from rich.console import Console
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchstock as ts
from tests.support.marks import slow
from torchstock.fitting.fit import fit_models
from torchstock.fitting.internal import Settings
from torchstock.fitting.logs import Log
from torchstock.fitting.progress import Watcher

REPLICATES = 24


@pytest.fixture(scope="module")
def saved(example_fit, tmp_path_factory):
    example_fit.save(path := tmp_path_factory.mktemp("base") / "fit.npz")
    return path


@pytest.fixture(scope="module")
def unbroken(example_fit):
    return ts.studies.selftest(example_fit, REPLICATES, seed=1)


def command(saved, out, *more):
    return ["-m", "torchstock", "study", "selftest", str(saved), f"--replicates={REPLICATES}", f"--out={out}", *more]


def assert_like_unbroken(out, unbroken):
    np.testing.assert_allclose(pd.read_csv(out / "members.csv")["nll"], unbroken.summary()["nll"], atol=1e-8)
    keys = ["member", "quantity", "year"]
    ours, theirs = (
        x.set_index(keys)["estimate"].sort_index() for x in (pd.read_csv(out / "series.csv"), unbroken.series())
    )
    pd.testing.assert_series_equal(ours, theirs, rtol=1e-6)


def test_two_processes_from_a_script_without_a_main_guard(saved, unbroken, tmp_path):
    script = f"import torchstock as ts\nfit = ts.load({str(saved)!r})\n"
    script += f"for out in 'ab': ts.studies.selftest(fit, {REPLICATES}, seed=1, devices=2, out=out, logdir='runs')"
    (tmp_path / "script.py").write_text(script + "\nprint('once')")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout, done.stderr) == (0, "once\n", "")
    assert len(list((tmp_path / "b/chunks").iterdir())) == 2
    assert_like_unbroken(tmp_path / "b", unbroken)


@pytest.mark.slow
def test_two_processes_from_an_interactive_session(saved, unbroken, tmp_path):
    lines = f"from torchstock import load, studies\nfit = load({str(saved)!r})\n"
    lines += f"studies.selftest(fit, {REPLICATES}, seed=1, devices=2, out='a')\n"
    subprocess.run([sys.executable, "-i"], input=lines, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert_like_unbroken(tmp_path / "a", unbroken)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize("launcher", ["slurm", *slow("torchrun")])
def test_two_nodes_on_loopback(saved, unbroken, tmp_path, launcher):
    port, nodes = str(free_port()), []
    for rank in "01":
        environment, prefix = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, []
        if launcher == "torchrun":
            prefix = [
                "-m",
                "torch.distributed.run",
                "--nnodes=2",
                f"--node-rank={rank}",
                "--master-addr=127.0.0.1",
                f"--master-port={port}",
            ]
        else:
            environment |= dict.fromkeys(
                ("SLURM_NTASKS", "SLURM_STEP_NUM_TASKS", "SLURM_STEP_NUM_NODES", "SLURM_NNODES"), "2"
            )
            environment |= {
                "SLURM_PROCID": rank,
                "SLURM_NODEID": rank,
                "SLURM_LOCALID": "0",
                "SLURM_NTASKS_PER_NODE": "1",
            }
            environment |= {"SLURM_JOB_NAME": "study", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        arguments = [sys.executable, *prefix, *command(saved, tmp_path / "out")]
        nodes.append(subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE, text=True))
    try:
        outputs = [node.communicate(timeout=200)[0] for node in nodes]
    finally:
        for node in nodes:
            node.kill()
    assert [node.returncode for node in nodes] == [0, 0]
    assert ["refits converged" in output for output in outputs] == [True, False]
    assert_like_unbroken(tmp_path / "out", unbroken)


@pytest.mark.parametrize(("stop", "devices"), [(signal.SIGINT, 1), *slow((signal.SIGINT, 2), (signal.SIGKILL, 1))])
def test_an_interrupted_study_resumes_to_the_unbroken_results(saved, example_fit, unbroken, tmp_path, stop, devices):
    arguments = [sys.executable, *command(saved, tmp_path, "--chunk-size=3", f"--devices={devices}")]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    process = subprocess.Popen(arguments, start_new_session=True, preexec_fn=restore, stderr=subprocess.PIPE, text=True)
    while not list(tmp_path.glob("chunks/0-*")) and process.poll() is None:
        time.sleep(0.01)
    os.killpg(process.pid, stop)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == (130 if stop == signal.SIGINT else -9)
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunks/0-*")}
    assert 0 < len(finished) < 8
    assert not (tmp_path / "members.csv").exists()
    ts.studies.selftest(example_fit, REPLICATES, seed=1, out=tmp_path)
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert_like_unbroken(tmp_path, unbroken)


def test_a_damaged_chunk_is_done_again(example_fit, tmp_path):
    first = ts.studies.selftest(example_fit, 2, seed=1, out=tmp_path)
    next(tmp_path.glob("chunks/*")).write_bytes(b"cut off")
    pd.testing.assert_frame_equal(ts.studies.selftest(example_fit, 2, seed=1, out=tmp_path).table, first.table)


def test_a_folder_that_holds_something_else_is_refused_and_untouched(example_fit, tmp_path):
    ts.studies.selftest(example_fit, 2, seed=1, out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    model = example_fit.model
    other = ts.fit(model.with_observed(model.observed + 0.01))
    for work, difference in (
        (lambda: ts.studies.selftest(example_fit, 2, seed=2, out=tmp_path), "seed"),
        (lambda: ts.studies.selftest(other, 2, seed=1, out=tmp_path), "data or configuration"),
        (lambda: ts.studies.retro(example_fit, out=tmp_path), "kind"),
    ):
        with pytest.raises(ts.InputError, match=f"another study, which differs in its {difference}"):
            work()
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
    (tmp_path / "study.json").unlink()
    with pytest.raises(ts.InputError, match="already holds"):
        ts.studies.selftest(example_fit, 2, seed=1, out=tmp_path)


def events(folder):
    accumulator = EventAccumulator(str(folder))
    accumulator.Reload()
    return accumulator


def curve(log, tag):
    return [event.value for event in log.Scalars(tag)]


def test_a_single_fit_is_tracked(example_fit, tmp_path, quick_plots):
    model = example_fit.model
    model.theta.start("logSdLogObs", -1)
    fit = ts.fit(model, logdir=tmp_path)
    log = events(tmp_path / "simulated_cod/sam/fit")
    assert curve(log, "estimates/ssb")
    objective = curve(log, "objective")
    gradient = curve(log, "gradient_norm")
    assert len(objective) == fit.summary()["evaluations"][0]
    assert objective[0] > objective[-1] == pytest.approx(fit.nll[0], rel=1e-6)
    assert gradient[-1] < 1e-3 < gradient[0]
    assert log.Images("result/fit")[0].width > 500
    assert min(len(log.Scalars(tag)) for tag in log.Tags()["scalars"]) > 1  # no chart is a single dot
    hparams = log.PluginTagToContent("hparams")
    assert b"fleets/catch/f_correlation" in hparams["_hparams_/session_start_info"]
    assert "_hparams_/experiment" not in hparams  # which would fix the columns for every run in the folder


def test_a_fit_s_log_follows_the_stock_and_the_parts_of_the_objective(example_fit, tmp_path):
    model = example_fit.model
    model.theta.start("logFpar", -3)
    with Watcher("fit", 1, tmp_path, False, model) as watcher:
        fit = fit_models([model], Settings(), torch.device("cpu"), watcher.observe)
    log = events(tmp_path / "simulated_cod/sam/fit")
    for quantity in ("ssb", "fbar"):
        first, *_, last = curve(log, f"estimates/{quantity}")
        assert last == pytest.approx(fit.series(quantity)["estimate"].iloc[-1], rel=1e-4)
        assert first != pytest.approx(last, rel=0.01)

    fitted = fit.model
    theta = fitted.theta.unpack(fitted.theta.values.detach())
    spring = fitted.observations(theta)[1]
    expected = spring.density(fitted.observed).expected(fitted.states)
    densities = stats.norm.logpdf(fitted.observed[:, spring.cells], expected, spring.log_sd.exp())
    assert curve(log, "components/Spring")[-1] == pytest.approx(-np.nansum(densities), rel=1e-4)


def test_a_study_is_tracked(example_fit, tmp_path, quick_plots):
    study = ts.studies.selftest(example_fit, 8, seed=1, logdir=tmp_path, chunk_size=4, intervals=True)
    log = events(tmp_path / "simulated_cod/sam/selftest")
    low, middle, high = (curve(log, f"objective/{name}")[-1] for name in ("q05", "median", "q95"))
    assert low < middle < high
    finished = curve(log, "share_finished")
    assert finished == sorted(finished)
    assert (finished[-1], curve(log, "share_converged")[-1]) == (1, 1)
    assert curve(log, "fits_per_second")[-1] > 0
    assert log.Histograms("parameters/logFpar[0]")[0].histogram_value.num == 8
    assert log.Tags()["images"] == ["result/selftest"]

    last = study.series("ssb").groupby("member").last()
    np.testing.assert_allclose(curve(log, "bias/ssb"), last["relative_error"].expanding().mean(), rtol=1e-5)
    assert curve(log, "coverage/ssb")[-1] == last["truth"].between(last["low"], last["high"]).mean()
    assert [event.step for event in log.Scalars("convergence/share")] == list(range(1, 9))


def test_runs_are_named_by_stock_model_and_scenario(example_fit, tmp_path, quick_plots):
    truths = {"../a: $HOME": example_fit, "b": example_fit}
    ts.studies.crosstest(truths, {"sam": example_fit}, 2, logdir=tmp_path)
    Log(tmp_path, ["simulated_cod", "sam", "crosstest"])
    folders = sorted(path.relative_to(tmp_path / "simulated_cod/sam").as_posix() for path in tmp_path.glob("*/*/**/"))
    assert folders == [".", "crosstest", "crosstest (2)", "crosstest/_a_ _HOME, sam", "crosstest/b, sam"]
    assert len(curve(events(tmp_path / "simulated_cod/sam/crosstest/b, sam"), "bias/ssb")) == 2


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_the_time_left_only_in_a_terminal(example_fit, monkeypatch, capsys, terminal):
    monkeypatch.setattr(Console, "is_terminal", terminal)
    monkeypatch.setenv("TERM", "xterm")
    ts.studies.selftest(example_fit, 3, seed=1, progress=True)
    shown = capsys.readouterr().err
    assert ("3/3" in shown and "left" in shown) if terminal else shown == ""
