"""Pages and jobs, through real workers. What they give is held against the library and the command line."""

import io
import json
import re
import shlex
import subprocess
import sys
from contextlib import contextmanager

import pandas as pd
import pytest

import torchstock as ts
from tests.support.commands import run
from tests.web.support import COD, User, served, until, zipped
from torchstock.web.jobs import Job, JobQueue
from torchstock.web.memory import resident_bytes
from torchstock.web.runs import stored_refits
from torchstock.web.settings import ServerSettings
from torchstock.web.shelf import Access, Shelf
from torchstock.web.tasks import TASKS
from torchstock.workflow.options import EXAMPLES

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with served(tmp_path_factory.mktemp("served"), ["ann", "rex"]) as server:
        yield server


@pytest.fixture(scope="module")
def ann(server):
    return User(server.address, "ann")


def fitted_nll(user, stock):
    user.post(stock, "run", task="fit")
    assert user.state(stock, "fit").startswith("Up to date")
    return user.output(stock, "fit", "summary.json").json()["nll"]


def test_only_what_is_out_of_date_is_run_again(server, ann, example_fit):
    ann.create("cod")
    first = ann.seen("cod")
    ann.post("cod", "run", task="retro", peels="1")
    assert fitted_nll(ann, "cod") == pytest.approx(example_fit.nll[0], abs=1e-4)
    mohn = pd.read_csv(io.BytesIO(ann.output("cod", "retro", "mohn.csv").content))
    assert list(mohn["rho"]) == pytest.approx(list(ts.studies.retro(example_fit, 1).table["rho"]), abs=1e-3)
    started = {job.id: job.started for job in server.site.queue.jobs_of("cod").values()}

    ann.post("cod", "file", name="notes.md", text="No model reads this.")
    assert ann.state("cod", "retro").startswith("Up to date")
    ann.post("cod", "configuration", **{"f_states:0:4": "4"})
    assert ann.state("cod", "fit") == ann.state("cod", "retro") == "Out of date"
    assert "Out of date." in ann.get("cod", "results", task="retro").text
    ann.post("cod", "refresh")
    assert ann.state("cod", "retro").startswith("Up to date")
    ann.post("cod", "restore", id=first)
    ann.post("cod", "run", task="retro", peels="1")
    assert ann.state("cod", "retro").startswith("Up to date")
    jobs = server.site.queue.jobs_of("cod")
    assert len(jobs) == 4
    assert {name: jobs[name].started for name in started} == started

    # A reviewer sees the shared version's runs, and nothing that was not submitted.
    ann.post("cod", "access", visibility="review")
    rex = User(server.address, "rex")
    for job in jobs.values():
        assert rex.get("cod", "output", job=job.id, name="series.csv").status_code == (
            200 if job.id in started else 404
        )
    assert rex.get("cod", "revision", id=ann.seen("cod")).status_code == 404
    assert rex.get("cod", "compare", run=[f"cod/{job.fit}" for job in jobs.values()]).status_code == 404
    for page in ("data", "configuration", "run", "results", "compare", "history"):
        assert rex.get("cod", page).status_code == 200


def test_every_task_of_sam_runs_and_is_shown(ann):
    ann.create("all", COD | {"advice.toml": b"[points]\nfmsy = 0.31\n"})
    options = {
        "peels": "1",
        "starts": "2",
        "replicates": "2",
        "years": "2",
        "f": "0.3",
        "trigger": "1e5",
        "blim": "5e4",
    }
    options |= {"parameter": "itrans_rho", "targets": "f=0.3,f=0.2; f=0.3,catch=5000"}
    # The browser's tests make a report.
    for task in set(TASKS) - {"report", "manage", "checklist"}:
        assert ann.post("all", "run", task=task, **options).is_redirect
        assert ann.state("all", task).startswith("Up to date"), task
        page = ann.get("all", "results", task=task).text
        assert ".csv</a>" in page
        assert page.count(".png</a>") == page.count("<img") == (task != "export"), task
    assert "Replicates is" in ann.post("all", "run", task="selftest", replicates="1.5").text
    assert "0.31" in ann.get("all", "results", task="options").text
    ann.post("all", "file", name="advice.toml", text="[points]\nfmsy = 0.2\n")
    assert ann.state("all", "options") == "Out of date"
    assert ann.state("all", "forecast").startswith("Up to date")

    # What is out of date but has been asked for anew is not also run with its old options.
    ann.post("all", "run", task="options", replicates="100000", seed="1")
    ann.post("all", "cancel", job=re.search(r'name="job" value="(options-\w+)"', ann.get("all", "run").text)[1])
    ann.post("all", "refresh")
    assert ann.state("all", "options").startswith("Cancelled")


def test_two_tabs_and_users_text(ann):
    marked = "<i>Spring</i>"
    ann.create("tabs", COD | {"survey.dat": COD["survey.dat"].replace(b"Spring", marked.encode())})
    seen = ann.seen("tabs")
    assert ann.post(
        "tabs", "file", seen=seen, name="a.md", text=f"first</textarea>{marked}", message=marked
    ).is_redirect
    clash = ann.post("tabs", "file", seen=seen, name="a.md", text=f"second {marked}")
    assert clash.status_code == 409 and "first" in clash.text and "second" in clash.text
    assert ann.get("tabs", "download", name="a.md").text.startswith("first")
    pages = [ann.get("tabs", page, name="a.md") for page in ("configuration", "history", "file")]
    for page in (clash, *pages, ann.client.get("/")):
        assert "&lt;i&gt;Spring" in page.text and marked not in page.text


def test_an_upload_replaces_the_file_of_its_name_in_a_folder(ann):
    nested = {f"{'conf' if name == 'model.cfg' else 'data'}/{name}": content for name, content in COD.items()}
    ann.create("nested", {"cod.zip": zipped(nested | {"data/notes.md": b"", "conf/notes.md": b""})})
    newer = COD["cn.dat"] + b"\n"
    ann.post("nested", "upload", files=[("files", ("cn.dat", newer)), ("files", ("notes.md", b"new"))])
    assert ann.get("nested", "download", name="data/cn.dat").content == newer
    assert ann.get("nested", "download", name="cn.dat").status_code == 404
    assert ann.get("nested", "download", name="notes.md").content == b"new"


def test_a_saved_r_fit_becomes_plain_files_with_sams_objective(ann, reference):
    ann.create("herring", {"model.RData": (reference / "sam/ices/wbss2026/run/model.RData").read_bytes()})
    assert ann.get("herring", "download", name="cn.dat").status_code == 200
    assert fitted_nll(ann, "herring") == pytest.approx(414.858653, abs=1e-3)


def test_the_shown_command_gives_the_same_fit_for_other_models(server, ann, monkeypatch, tmp_path):
    ann.create("hake", {}, source="example:simulated_catches.csv")
    ann.post("hake", "configuration", n="2", steps="2")
    ann.create("by age", {"cod.zip": zipped({f"cod/{name}": content for name, content in COD.items()})})
    ann.post("by age", "reading", model="separable")
    monkeypatch.chdir(server.site.settings.folder)
    for stock in ("hake", "by age"):
        nll = fitted_nll(ann, stock)
        assert ann.get(stock, "data.png").content.startswith(b"\x89PNG")
        ann.post(stock, "submit")
        command = re.search("<code>torchstock (.*?)</code>", ann.get(stock, "run").text)[1].replace("&#34;", '"')
        assert run(*shlex.split(command), "--out", tmp_path / stock) == 0
        assert nll == pytest.approx(json.loads((tmp_path / stock / "summary.json").read_text())["nll"], abs=1e-6)
    ann.post("hake", "run", task="manage")
    assert ann.output("hake", "manage", "management.csv").status_code == 200
    ann.post("hake", "run", task="checklist", peels="1")
    assert ann.output("hake", "checklist", "checklist.csv").status_code == 200


def test_a_job_can_be_cancelled_and_its_worker_ends(server, ann):
    ann.create("long")
    ann.post("long", "run", task="selftest", replicates="100000")
    (job,) = (job for job in server.site.queue.jobs_of("long").values() if job.task == "selftest")
    until(lambda: "0 of 100000" in ann.get("long", "run").text)
    ann.post("long", "cancel", job=job.id)
    assert ann.state("long", "selftest").startswith("Cancelled")
    until(lambda: server.site.queue.jobs_of("long")[job.id].seconds, 10)


@pytest.mark.parametrize(("limit", "message"), [("job_minutes", "minutes"), ("job_memory_gb", "GB of memory")])
def test_a_job_is_stopped_at_its_limits(tmp_path, limit, message):
    shelf = Shelf(tmp_path)
    gadget = {path.name: path.read_bytes() for path in (EXAMPLES / "simulated_gadget").iterdir()}
    head = shelf.create("slow", gadget, Access(), "ann", "Start").shared.head()
    queue = JobQueue(ServerSettings(tmp_path, workers=1, **{limit: 0.001}), shelf)
    job = queue.submit(Job("fit-1", "slow", "fit", {}, head, "fit-1", [], "ann"))
    queue.open(warm=False)
    try:
        until(lambda: not job.is_active)
    finally:
        queue.close()
    assert job.state == "failed" and message in job.message


@contextmanager
def by_the_command(folder):
    command = [sys.executable, "-m", "torchstock", "serve", folder, "--port", "0", "--workers", "1", "--demo"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert "http://127.0.0.1:" in process.stdout.readline()
            yield process, User(process.stdout.readline().split()[1])
        finally:
            process.kill()
            # The workers share the pipe, so it ends only when they have ended too.
            process.communicate(timeout=60)


def test_after_a_killed_server_saves_are_kept_and_a_study_resumes(tmp_path):
    stock = "simulated-cod"
    with by_the_command(tmp_path) as (process, user):
        user.post(stock, "run", task="selftest", replicates="640")
        user.post(stock, "file", name="notes.md", text="Saved")
        chunk = until(lambda: next(tmp_path.rglob("chunks/0*.npz"), None))
        assert resident_bytes(process.pid) < 150e6  # it has not imported torch
    done, total = stored_refits(chunk.parents[1])
    assert 0 < done < total
    written = chunk.stat().st_mtime_ns

    with by_the_command(tmp_path) as (process, user):
        assert user.get(stock, "download", name="notes.md").text == "Saved"
        assert user.state(stock, "selftest").startswith("Up to date")
        assert len(pd.read_csv(io.BytesIO(user.output(stock, "selftest", "members.csv").content))) == total
    assert chunk.stat().st_mtime_ns == written
