"""Several processes, as Windows and macOS start them and as SLURM does. All sockets are on loopback."""

import os
import socket
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.commands import run
from tests.support.marks import slow
from tests.support.stocks import CATCHES
from torchstock.fitting import devices, distributed
from torchstock.fitting.cluster import LOOPBACK, Placement, first_host, outside_placement
from torchstock.fitting.scenarios import Scenario

ALLOCATION = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "study", "SLURM_NTASKS": "2", "SLURM_NODELIST": LOOPBACK}


@pytest.fixture(scope="module")
def schaefer():
    return ts.fit(ts.Production(ts.read_catches(CATCHES), estimator="state-space"))


@pytest.fixture
def saved(schaefer, tmp_path):
    schaefer.save(tmp_path / "base.npz")
    return tmp_path / "base.npz"


@pytest.fixture
def spawning(monkeypatch):
    monkeypatch.setattr(distributed, "start_method", lambda: "spawn")


def set_variables(monkeypatch, variables):
    for name, text in variables.items():
        monkeypatch.setenv(name, text)


def assert_like_one_process(out, schaefer):
    assert len(list(out.glob("chunks/*"))) == 2
    expected = ts.studies.selftest(schaefer, 6).summary()["nll"]
    np.testing.assert_allclose(pd.read_csv(out / "members.csv")["nll"], expected, atol=1e-6)


@pytest.mark.slow
def test_spawned_workers_take_a_rule_that_is_a_lambda(schaefer, spawning):
    share = 0.1
    rules = {"own": lambda seen: ("catch", share * seen.stock)}
    alone, shared = (ts.advice.closed_loop(schaefer, rules, 2, 4, devices=count) for count in (1, 2))
    pd.testing.assert_frame_equal(shared.tables["paths"], alone.tables["paths"], rtol=1e-6)


@pytest.mark.slow
def test_spawned_workers_take_an_estimation_model_from_the_command_line(example_fit, spawning, tmp_path, quick_plots):
    example_fit.save(tmp_path / "cod.npz")
    command = ["advice", "closed-loop", tmp_path / "cod.npz", "--rule", "f=0.3", "--estimation", "xsa"]
    for count in "12":
        assert run(*command, "--years", 2, "--replicates", 2, "--devices", count, "--out", tmp_path / count) == 0
    alone, shared = (pd.read_csv(tmp_path / count / "paths.csv") for count in "12")
    assert len(list(tmp_path.glob("2/chunks/*"))) == 2
    pd.testing.assert_frame_equal(shared, alone, rtol=1e-6)


def test_what_cannot_be_sent_to_a_worker_is_named(schaefer, spawning):
    lock = threading.Lock()
    rules = {"own": lambda seen: ("f", 0.0 if lock.locked() else 0.1)}
    with pytest.raises(ts.InputError, match=r"cannot be sent to another process.*lock"):
        ts.advice.closed_loop(schaefer, rules, 2, 4, devices=2)


def test_a_worker_that_runs_out_of_memory_gives_one_line_and_status_3(saved, monkeypatch, capfd):
    monkeypatch.setattr(Scenario, "done", lambda *_: torch.empty(10**17))
    assert run("study", "selftest", saved, "--replicates", 6, "--devices", 2) == 3
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith("error: the memory ran out")


def test_a_worker_that_dies_gives_status_3(saved, monkeypatch, capfd):
    monkeypatch.setattr(Scenario, "done", lambda *_: os._exit(9))
    assert run("study", "selftest", saved, "--replicates", 6, "--devices", 2) == 3
    assert "a worker stopped with status 9" in capfd.readouterr().err


@pytest.mark.parametrize("name", ["study", "interactive"])
def test_a_command_in_an_allocation_starts_only_the_workers_that_it_is_asked_for(
    schaefer, saved, tmp_path, monkeypatch, capfd, quick_plots, name
):
    set_variables(monkeypatch, ALLOCATION | {"SLURM_JOB_NAME": name, "SLURM_NTASKS": "8", "SLURM_PROCID": "0"})
    assert run("study", "selftest", saved, "--replicates", 6, "--devices", 2, "--out", tmp_path / "out") == 0
    assert capfd.readouterr().out.count("refits converged") == 1
    assert_like_one_process(tmp_path / "out", schaefer)


def task(rank):
    """What `srun -n 2` sets on one node. It has no SLURM_NTASKS_PER_NODE."""
    step = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "1"}
    return ALLOCATION | step | {"SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank)}


def srun(arguments_of, variables=None):
    """Each task's status, output and errors."""
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        meeting = {"MASTER_PORT": str(probe.getsockname()[1]), "GLOO_SOCKET_IFNAME": "lo"}
    tasks = []
    for rank in (0, 1):
        command = [sys.executable, "-m", "torchstock", *map(str, arguments_of(rank))]
        environment = os.environ | task(rank) | meeting | (variables or {})
        tasks.append(
            subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        )
    try:
        streams = [each.communicate(timeout=200) for each in tasks]
    finally:
        for each in tasks:
            each.kill()
    outputs, errors = zip(*streams, strict=True)
    return [each.returncode for each in tasks], outputs, errors


@pytest.mark.parametrize("job", slow("study", "interactive"))
def test_the_tasks_of_srun_share_one_study(schaefer, saved, tmp_path, job):
    arguments = ["study", "selftest", saved, "--replicates", 6, "--out", tmp_path / "out"]
    statuses, outputs, errors = srun(lambda _: arguments, {"SLURM_JOB_NAME": job})
    assert statuses == [0, 0], errors
    assert [output.count("refits converged") for output in outputs] == [1, 0]
    assert_like_one_process(tmp_path / "out", schaefer)


@pytest.mark.slow
def test_tasks_with_seeds_of_their_own_are_refused(saved, tmp_path):
    statuses, _, errors = srun(lambda rank: ["study", "selftest", saved, "--seed", rank, "--out", tmp_path / "out"])
    assert statuses == [2, 2]
    assert all("were given different studies" in error for error in errors)
    assert not list(tmp_path.glob("out/chunks/*"))


def test_only_a_step_of_several_tasks_is_a_team(monkeypatch):
    set_variables(monkeypatch, ALLOCATION)
    assert outside_placement() is None
    set_variables(monkeypatch, task(1))
    assert outside_placement() == Placement(rank=1, size=2, local_rank=1, address=LOOPBACK, port=15_000 + 7 * 101)
    monkeypatch.setenv("SLURM_STEP_ID", "1")
    assert outside_placement().port == 15_000 + 7 * 101 + 1
    monkeypatch.setenv("SLURM_PTY_PORT", "40000")
    assert outside_placement() is None


@pytest.mark.parametrize(
    ("nodes", "first"), [("n1", "n1"), ("gpu[07-09,12],big3", "gpu07"), ("a,b[1-2]", "a"), ("r[2-3]n[01-04]", "r2n01")]
)
def test_the_first_node_of_a_list(nodes, first):
    assert first_host(nodes) == first


@pytest.fixture
def cards(monkeypatch):
    """Sets how many there seem to be, and why they cannot compute. Nothing is put on one."""

    def show(count, fault=None):
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.setattr(devices, "gpu_fault", lambda _: fault)

    return show


@pytest.mark.parametrize(("visible", "card"), [(1, "cuda:0"), (2, "cuda:1")])
def test_the_second_task_takes_the_only_card_that_it_is_shown_or_else_the_second(monkeypatch, cards, visible, card):
    cards(visible)
    set_variables(monkeypatch, task(1))
    monkeypatch.setattr("torchstock.fitting.fabric.joined", lambda _: None)
    distributed.check_devices("cuda", 2)
    assert distributed.outside_team("cuda", 2, 1000).device == torch.device(card)


@pytest.mark.parametrize(("processes", "members", "place"), [(1, 255, "cpu"), (1, 256, "cuda"), (2, 1000, "cpu")])
def test_auto_takes_a_card_only_for_a_large_job_with_one_for_each_process(cards, processes, members, place):
    cards(1)
    assert distributed.place_for("auto", processes, members).type == place


def test_a_card_that_cannot_compute_is_passed_over_by_auto_and_refused_by_name(cards):
    cards(1, "no kernel image is available")
    with pytest.warns(ts.TorchstockWarning, match="no kernel image.*runs on the CPU"):
        assert devices.resolve_device("auto", 1000).type == "cpu"
    with pytest.raises(ts.InputError, match="cannot compute"):
        devices.resolve_device("cuda")


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_card_is_tried_with_an_operation():
    assert devices.gpu_fault(torch.device("cuda"))
    assert devices.gpu_fault(torch.device("cpu")) is None
