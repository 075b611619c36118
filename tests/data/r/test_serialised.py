import bz2
import contextlib
import gzip
import lzma
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchstock as ts
from tests.support import r_files
from tests.support.commands import run
from torchstock.data.r import serialised
from torchstock.data.r.objects import RObject
from torchstock.data.r.serialised import read_objects

WORDS = st.text(st.characters(exclude_categories=["Cs"]), max_size=5)
LEAVES = st.lists(st.floats(), max_size=5).map(r_files.numbers) | st.lists(WORDS | st.none(), max_size=4).map(
    lambda values: r_files.texts(*values)
)
OBJECTS = st.recursive(
    LEAVES, lambda inner: st.dictionaries(st.sampled_from("abc"), inner).map(lambda x: r_files.r_list(**x))
)


def plain(item):
    value = [plain(each) for each in item.value] if item.kind == "list" else list(map(repr, item.value))
    return item.kind, value, {name: plain(each) for name, each in item.attributes.items()}


@given(OBJECTS, st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress]))
def test_any_object_survives_saving_under_any_compression(tmp_path, item, compress):
    workspace = r_files.save(tmp_path / "a.RData", compress, x=item)
    single = r_files.save_rds(tmp_path / "x.Rda", item, compress)
    assert plain(read_objects(workspace).get("x")) == plain(read_objects(single).get("x")) == plain(item)


@pytest.fixture(scope="module")
def unpacked_fit(cases):
    return gzip.decompress((cases / "sam/saved-fit/model.RData").read_bytes())


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@given(st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.binary(min_size=1, max_size=4)), max_size=30))
def test_any_damaged_fit_gives_a_model_or_our_error(tmp_path, unpacked_fit, changes):
    content = bytearray(unpacked_fit)
    for share, new in changes:
        place = int(share * len(content))
        content[place : place + len(new)] = new
    (tmp_path / "a.RData").write_bytes(content)
    with contextlib.suppress(ts.InputError):
        assert ts.SAM(ts.read_stock(tmp_path / "a.RData")).ages == [1, 2, 3, 4, 5, 6]


def nested(depth):
    return b"X\n" + struct.pack(">iii", 2, 0, 0) + struct.pack(">ii", 19, 1) * depth + struct.pack(">i", 254)


FOREIGN = {
    "cut short": (lambda fit: gzip.compress(fit)[:2000], "is damaged"),
    "cut short inside": (lambda fit: gzip.compress(fit[:5000]), "is damaged"),
    "empty": (lambda fit: b"", "is not a file of R objects"),
    "text": (lambda fit: b"year,catch\n2000,5\n", "is not a file of R objects"),
    "zlib": (lambda fit: zlib.compress(fit), "is not a file of R objects"),
    "ascii": (lambda fit: b"RDA3\nA\n3\n", "ASCII"),
    "too deep": (lambda fit: nested(10_000), "over the limit"),
    "too long": (lambda fit: nested(0)[:-4] + struct.pack(">ii", 14, 2**31 - 1), "is damaged"),
    "no assessment": (lambda fit: nested(2), "no SAM fit and no FLStock"),
}


@pytest.mark.parametrize("way", FOREIGN)
def test_a_damaged_or_foreign_file_gets_one_message(tmp_path, unpacked_fit, capsys, way):
    content, message = FOREIGN[way]
    (tmp_path / "model.RData").write_bytes(content(unpacked_fit))
    assert run("fit", tmp_path / "model.RData") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "model.RData" in line and message in line


def test_unpacking_stops_at_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(serialised, "MAX_UNPACKED", 10**6)
    path = r_files.save(tmp_path / "a.RData", x=RObject("numbers", np.zeros(10**6)))
    with pytest.raises(ts.InputError, match="over the limit"):
        read_objects(path)
