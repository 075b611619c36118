"""The command line as it meets Windows, and machines that are short of something."""

import codecs
import errno
import io
import shutil
import sys

import pytest
import typer
from tensorboard.summary.writer.record_writer import RecordWriter

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import CATCHES
from tests.support.windows import contents, open_in_excel
from torchstock.cli.app import app

pytestmark = pytest.mark.usefixtures("quick_plots")

SCHAEFER = ["--model", "schaefer", "--set", "estimator=state-space"]
FOX = ["--model", "fox", "--set", "estimator=state-space"]


def redirect(monkeypatch, name):
    """As Windows does for `> file`."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, name, stream)
    return stream.buffer


def test_greek_letters_are_spelt_out_in_a_code_page_that_lacks_them(tmp_path, monkeypatch):
    catches = shutil.copy(CATCHES, tmp_path / "Færø Δσ.csv")
    output = redirect(monkeypatch, "stdout")
    errors = redirect(monkeypatch, "stderr")
    arguments = ["fit", catches, *SCHAEFER, "--out", tmp_path / "out"]
    assert run(*arguments) == 0
    assert "Færø Deltasigma" in output.getvalue().decode("cp1252")
    assert (tmp_path / "out/members.csv").read_bytes().startswith(codecs.BOM_UTF8)
    # The second fit reads that marked file, to see that it is of the same stock.
    assert run(*arguments) == 0
    assert run("fit", tmp_path / "α") == 2
    assert "alpha" in errors.getvalue().decode("cp1252")


def every_command(command, path=()):
    yield path
    for name, child in getattr(command, "commands", {}).items():
        yield from every_command(child, (*path, name))


def test_every_command_has_help_in_any_code_page(monkeypatch):
    for path in every_command(typer.main.get_command(app)):
        output = redirect(monkeypatch, "stdout")
        assert run(*path, "--help") == 0, path
        assert b"Usage" in output.getvalue(), path


def test_a_table_that_is_open_in_excel_leaves_the_earlier_fit_whole(tmp_path, monkeypatch, capsys):
    assert run("fit", CATCHES, *SCHAEFER, "--out", tmp_path) == 0
    earlier = contents(tmp_path)
    with monkeypatch.context() as patch:
        open_in_excel(patch, tmp_path / "series.csv")
        assert run("fit", CATCHES, *FOX, "--out", tmp_path) == 2
    assert "series.csv: is open in another program" in capsys.readouterr().err
    assert contents(tmp_path) == earlier
    assert run("fit", CATCHES, *FOX, "--out", tmp_path) == 0
    assert contents(tmp_path).keys() == earlier.keys()
    assert contents(tmp_path)["series.csv"] != earlier["series.csv"]


@pytest.mark.parametrize("records_that_fit", [0, 3])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_full_disk_under_the_log_costs_only_the_log(tmp_path, monkeypatch, capsys, records_that_fit):
    written = []

    def write(_, record):
        if len(written) >= records_that_fit:
            raise OSError(errno.ENOSPC, "No space left on device")
        written.append(record)

    monkeypatch.setattr(RecordWriter, "write", write)
    assert run("fit", CATCHES, *SCHAEFER, "--out", tmp_path / "out", "--logdir", tmp_path / "runs") == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert "No space left on device); the work goes on without it" in line
    unlogged = ts.fit(ts.Production(ts.read_catches(CATCHES), estimator="state-space"))
    assert ts.load(tmp_path / "out").nll == pytest.approx(unlogged.nll)
