"""Names, uploads, the history, working copies and the queue, with no server and no worker."""

import os
import shutil
import stat
import subprocess
import zipfile
from pathlib import Path

import pytest

from tests.support.windows import open_in_excel
from tests.web.support import zipped
from torchstock.errors import InputError
from torchstock.web import memory, merging, uploads
from torchstock.web.copies import ChangedMeanwhileError, WorkingCopy
from torchstock.web.jobs import MOST_WAITING, Job, JobQueue
from torchstock.web.names import account_name, file_name, stock_name
from torchstock.web.settings import ServerSettings
from torchstock.web.shelf import Access, Shelf
from torchstock.web.texts import content_of, difference

START = {"a.dat": b"1\n", "b.dat": b"2\n"}


@pytest.fixture
def cod(tmp_path):
    return Shelf(tmp_path).create("cod", START, Access("ann"), "ann", "Start")


def on_disk(copy):
    return {path.relative_to(copy.folder).as_posix(): path.read_bytes() for path in copy.folder.rglob("*.*")}


def save(copy, author="ann", **texts):
    return copy.save({f"{name}.dat": text for name, text in texts.items()}, copy.head(), author, "Edit")


@pytest.mark.parametrize(
    "name",
    [
        "../x",
        "a/../../x",
        "..\\x",
        "/x",
        "\\x",
        "C:x",
        "a.dat:s",
        ".git/config",
        "NUL",
        "con.dat",
        "a.",
        "a\0",
        "",
        "GIT~1",
        "__init__.PY",
    ],
)
def test_a_name_that_leaves_its_folder_or_fails_on_windows_is_refused(name):
    for checked in (file_name, stock_name, account_name):
        with pytest.raises(InputError):
            checked(name)


def test_a_zip_loses_its_wrapper_and_hidden_files():
    packed = zipped({"cod/cn.dat": "1", "cod\\conf\\model.cfg": "2", "__MACOSX/cod/._cn.dat": "", "cod/a.py": ""})
    found = uploads.unpack([("cod.zip", packed)])
    assert found.contents == {"cn.dat": b"1", "conf/model.cfg": b"2"}
    assert len(found.skipped) == 2
    assert list(uploads.unpack([("a.zip", zipped({"conf/model.cfg": ""}))], ["conf"]).contents) == ["conf/model.cfg"]


def test_bad_zips_are_refused(monkeypatch):
    monkeypatch.setattr(uploads, "MOST_BYTES", 1000)
    link = zipfile.ZipInfo("cn.dat")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    bad = {"no path inside": zipped({"../x": ""}), "link": zipped({link: "other"}), "damaged": b"PK"}
    bad["unpacks to over"] = zipped({"zeros": bytes(1001)})
    for message, packed in bad.items():
        with pytest.raises(InputError, match=message):
            uploads.unpack([("a.zip", packed)])


def test_names_that_differ_only_in_case_are_refused(cod):
    for name in ("A.dat", "a.dat/inner"):
        with pytest.raises(InputError, match="same path"):
            cod.shared.save({name: b""}, cod.shared.head(), "ann", "Add")
    assert on_disk(cod.shared) == START


def test_git_itself_reads_the_history(cod, tmp_path):
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    cod.shared.save({"conf/ø.csv": b"\xf8"}, cod.shared.head(), "bob", "Add a file")
    git = ["git", "--git-dir", tmp_path / ".torchstock/stocks/cod/history.git"]
    subprocess.run([*git, "fsck", "--strict"], check=True)
    assert subprocess.check_output([*git, "log", "--format=%an: %s"]) == b"bob: Add a file\nann: Start\n"
    assert on_disk(cod.shared)["conf/ø.csv"] == b"\xf8"


def test_a_save_overwrites_nothing_unseen(cod):
    copy = cod.shared
    seen = copy.head()
    (copy.folder / "a.dat").write_bytes(b"3\n")
    with pytest.raises(ChangedMeanwhileError):
        copy.save({"a.dat": b"4\n"}, seen, "ann", "Edit")
    assert copy.save({"b.dat": b"5\n"}, seen, "ann", "Edit another file")
    with pytest.raises(ChangedMeanwhileError):
        copy.restore(seen, seen, "ann")
    assert on_disk(copy) == {"a.dat": b"3\n", "b.dat": b"5\n"}


def test_restoring_adds_a_version(cod):
    first = cod.shared.head()
    save(cod.shared, a=None, c=b"3\n")
    cod.shared.restore(first, cod.shared.head(), "ann")
    assert on_disk(cod.shared) == START
    assert len(cod.history.ancestry(cod.shared.head())) == 3


def test_the_command_lines_results_are_no_change(cod):
    head = cod.shared.head()
    (cod.shared.folder / "results").mkdir()
    (cod.shared.folder / "results/members.csv").touch()
    assert cod.shared.head() == head


@pytest.mark.skipif(os.name == "nt", reason="links need a privilege")
def test_a_link_is_not_followed(cod, tmp_path):
    (tmp_path / "other").touch()
    (cod.shared.folder / "c.dat").symlink_to(tmp_path / "other")
    with pytest.raises(InputError, match="is a link"):
        cod.shared.head()


def test_a_save_that_a_crash_cut_short_is_finished(cod, tmp_path, monkeypatch):
    put = WorkingCopy._put

    def crashing(self, name, digest):
        if name == "b.dat":
            raise KeyboardInterrupt
        put(self, name, digest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(WorkingCopy, "_put", crashing)
        save(cod.shared, "bob", a=b"3\n", b=b"4\n")
    (tmp_path / ".torchstock/stocks/cod/history.git/refs/heads/main.lock").touch()
    again = Shelf(tmp_path).open("cod")
    assert again.history.revision(again.shared.head()).author == "bob"
    assert on_disk(again.shared) == {"a.dat": b"3\n", "b.dat": b"4\n"}


def test_a_file_open_in_excel_leaves_all_as_it_was(cod, monkeypatch):
    head = cod.shared.head()
    open_in_excel(monkeypatch, cod.shared.folder / "b.dat")
    with pytest.raises(InputError, match="nothing was saved"):
        save(cod.shared, a=b"3\n", b=b"4\n")
    assert cod.shared.head() == head


def test_edits_of_different_files_merge(cod):
    ann = cod.copy_of("ann")
    bob = cod.copy_of("bob")
    save(ann, a=None, c=b"3\n")
    save(bob, "bob", b=b"4\n")
    assert on_disk(cod.shared) == START
    merging.submit(ann, cod.shared)
    with pytest.raises(InputError, match="update first"):
        merging.submit(bob, cod.shared)
    merging.update(bob, cod.shared, "bob", {})
    merging.submit(bob, cod.shared)
    merging.update(ann, cod.shared, "ann", {})
    assert on_disk(ann) == on_disk(bob) == on_disk(cod.shared) == {"b.dat": b"4\n", "c.dat": b"3\n"}


def test_a_conflict_needs_a_choice_and_loses_neither_side(cod):
    ann = cod.copy_of("ann")
    bob = cod.copy_of("bob")
    save(ann, a=b"of ann\n")
    save(bob, "bob", a=b"of bob\n")
    merging.submit(ann, cod.shared)
    with pytest.raises(InputError, match="both sides changed a"):
        merging.update(bob, cod.shared, "bob", {})
    merging.update(bob, cod.shared, "bob", {"a.dat": b"of both\n"})
    history = cod.history
    kept = {history.content(history.files(commit)["a.dat"]) for commit in history.ancestry(bob.head())}
    assert kept == {b"1\n", b"of ann\n", b"of bob\n", b"of both\n"}
    assert not merging.divergence(bob, cod.shared).is_behind


def test_editing_keeps_line_ends_and_unedited_bytes():
    assert content_of("ø\r\n", b"\xf8\n") == b"\xf8\n"
    assert content_of("2\r\n", b"1\n") == b"2\n"
    assert content_of("2\n", b"\xef\xbb\xbf1\r\n") == b"\xef\xbb\xbf2\r\n"
    lines = difference("a", b"1\n2\n", b"1\n3\n").lines
    assert [(line.kind, line.number, line.text) for line in lines[1:]] == [("removed", 2, "2"), ("added", 2, "3")]


def queue_of(tmp_path, workers=1):
    return JobQueue(ServerSettings(tmp_path, workers=workers), Shelf(tmp_path))


def job(name, user, task="selftest", fit="gone"):
    return Job(name, "cod", task, {}, "", name if task == "fit" else fit, [], user)


def test_users_take_turns_and_the_queue_outlives_the_server(cod, tmp_path):
    queue = queue_of(tmp_path)
    for name in ("a1", "a2", "a3", "b1", "b2", "c1"):
        queue.submit(job(name, name[0]))
    assert queue.take().id == "a1"
    queue = queue_of(tmp_path)
    order = []
    for _ in range(6):
        order.append((taken := queue.take()).id)
        queue.give_back(taken, "done")
    assert order == ["a1", "b1", "c1", "a2", "b2", "a3"]


def test_a_page_sees_each_job_as_it_was_at_one_moment(cod, tmp_path):
    queue = queue_of(tmp_path)
    queue.submit(job("a1", "ann"))
    running = queue.take()
    seen = queue.jobs_of("cod")["a1"]
    queue.give_back(running, "done")
    assert seen.state == "running"
    queue.cancel(seen)
    assert queue.jobs_of("cod")["a1"].state == "done"


def test_a_worker_is_left_for_fits_and_a_study_waits_for_its_own(cod, tmp_path):
    queue = queue_of(tmp_path, workers=2)
    queue.submit(job("long", "ann"))
    queue.take()
    queue.submit(job("other", "bob"))
    queue.submit(job("quick", "ann", "fit"))
    dependent = queue.submit(job("after", "ann", fit="quick"))
    fit = queue.take()
    assert fit.id == "quick"
    queue.give_back(fit, "failed", "No luck.")
    assert dependent.state == "failed"


def test_one_user_cannot_fill_the_queue(cod, tmp_path):
    queue = queue_of(tmp_path)
    for number in range(MOST_WAITING):
        queue.submit(job(str(number), "ann"))
    with pytest.raises(InputError, match="jobs waiting"):
        queue.submit(job("more", "ann"))
    assert queue.submit(job("more", "bob")).is_active


@pytest.mark.skipif(not Path("/bin/ps").exists(), reason="there is no ps")
def test_memory_is_read_alike_as_on_linux_and_as_on_macos():
    assert memory.resident_bytes_by_ps(os.getpid()) == pytest.approx(memory.resident_bytes(os.getpid()), rel=0.1)
