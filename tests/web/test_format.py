"""A served folder of each format version must open in every later release.

A released sample is never made again. For a new version: python -m tests.web.test_format
"""

import json
import shutil
import tempfile
from pathlib import Path

import pytest

from torchstock.errors import InputError
from torchstock.web.accounts import FORMAT_VERSION, Accounts, private_state_folder
from torchstock.web.jobs import Job, JobQueue
from torchstock.web.settings import ServerSettings
from torchstock.web.shelf import Access, Shelf, read_access

SAMPLES = Path(__file__).resolve().parents[1] / "samples"
PASSWORD = "only a sample"
ACCESS = Access("owner", "shared", ["member"])


def make_sample():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        Accounts(folder).set_password("owner", PASSWORD)
        shelf = Shelf(folder)
        assessment = shelf.create("cod", {"notes.txt": b"first\n"}, ACCESS, "owner", "Start")
        copy = assessment.copy_of("member")
        copy.save({"notes.txt": b"not submitted\n"}, copy.head(), "member", "Edit")
        queue = JobQueue(ServerSettings(folder), shelf)
        queue.submit(Job("fit-1", "cod", "fit", {}, assessment.shared.head(), "fit-1", [], "owner"))
        queue.give_back(queue.take(), "done")
        queue.submit(Job("retro-1", "cod", "retro", {"peels": 3}, assessment.shared.head(), "fit-1", [], "owner"))
        shutil.make_archive(SAMPLES / f"served-v{FORMAT_VERSION}", "zip", folder)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_accounts_histories_working_copies_and_jobs_open(version, tmp_path):
    shutil.unpack_archive(SAMPLES / f"served-v{version}.zip", tmp_path)
    private_state_folder(tmp_path)
    assert Accounts(tmp_path).verified("owner", PASSWORD)
    assert read_access(tmp_path, "cod") == ACCESS

    shelf = Shelf(tmp_path)
    assessment = shelf.open("cod")
    edit = assessment.history.revision(assessment.copy_of("member").head())
    assert (edit.author, edit.message.strip(), edit.parents) == ("member", "Edit", (assessment.shared.head(),))
    assessment.history.export(edit.id, tmp_path / "exported")
    assert (tmp_path / "exported/notes.txt").read_bytes() == b"not submitted\n"

    queue = JobQueue(ServerSettings(tmp_path), shelf)
    assert {name: job.state for name, job in queue.jobs_of("cod").items()} == {"fit-1": "done", "retro-1": "queued"}
    assert queue.take().options == {"peels": 3}


@pytest.mark.parametrize(
    ("text", "message"), [(json.dumps({"version": FORMAT_VERSION + 1}), "upgrade"), ("", "damaged")]
)
def test_a_later_or_damaged_format_is_refused_and_left_alone(text, message, tmp_path):
    marker = private_state_folder(tmp_path) / "format.json"
    marker.write_text(text)
    with pytest.raises(InputError, match=message):
        Accounts(tmp_path).set_password("owner", PASSWORD)
    assert marker.read_text() == text
    assert Accounts(tmp_path).names() == []


if __name__ == "__main__":
    make_sample()
