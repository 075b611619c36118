import codecs
import errno

import pandas as pd
import pytest

from tests.support.windows import contents, open_in_excel
from torchstock.errors import InputError
from torchstock.files import csv_bytes, remove, replacing, write_csv, write_text, written_together

OLD = {"a.txt": b"old a", "b.txt": b"old b", "c.txt": b"old c"}


@pytest.fixture
def out(tmp_path):
    for name, content in OLD.items():
        (tmp_path / name).write_bytes(content)
    return tmp_path


def write_result(out):
    with written_together():
        write_text(out / "new.txt", "new")
        write_text(out / "a.txt", "new a")
        remove(out / "b.txt")
        write_text(out / "c.txt", "new c")


def test_a_result_replaces_and_removes_its_files_and_leaves_no_others(out):
    write_result(out)
    assert contents(out) == {"new.txt": b"new", "a.txt": b"new a", "c.txt": b"new c"}


@pytest.mark.parametrize("locked", OLD)
def test_one_locked_file_keeps_all_the_old_ones(out, monkeypatch, locked):
    open_in_excel(monkeypatch, out / locked)
    with pytest.raises(InputError, match=rf"{locked}: is open in another program.*close it"):
        write_result(out)
    assert contents(out) == OLD


def test_a_single_locked_file_is_named(out, monkeypatch):
    open_in_excel(monkeypatch, out / "a.txt")
    with pytest.raises(InputError, match="close it"):
        write_text(out / "a.txt", "new a")
    assert contents(out) == OLD


def test_a_disk_that_fills_up_half_way_keeps_the_old_result(out):
    with pytest.raises(InputError, match="free some space"), written_together():
        write_result(out)
        with replacing(out / "last.txt") as temporary:
            temporary.write_text("half")
            raise OSError(errno.ENOSPC, "No space left on device")
    assert contents(out) == OLD


def test_a_folder_in_the_place_of_a_file_brings_back_those_already_replaced(out):
    (out / "last.txt").mkdir()
    with pytest.raises(InputError, match="cannot be written"), written_together():
        write_result(out)
        write_text(out / "last.txt", "new")
    assert contents(out) == OLD


@pytest.mark.parametrize(("name", "mark"), [("cod", b""), ("Færø σ", codecs.BOM_UTF8)])
def test_a_table_is_marked_as_utf8_for_excel_unless_it_is_ascii(tmp_path, name, mark):
    table = pd.DataFrame({"member": [name], "estimate": [1.5]})
    write_csv(tmp_path / "table.csv", table)
    expected = mark + f"member,estimate\n{name},1.5\n".encode()
    assert (tmp_path / "table.csv").read_bytes().replace(b"\r\n", b"\n") == expected
    assert csv_bytes(table) == expected
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), table)
