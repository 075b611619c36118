"""Gadget's files and formulas."""

import math
import random
import shutil
from contextlib import suppress
from functools import reduce

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import EXAMPLES, edit
from torchstock.gadget.files.formulas import FormulaError, parse

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
EXAMPLE = EXAMPLES / "simulated_gadget"
OPERATORS = {"+": lambda x, y: x + y, "-": lambda x, y: x - y, "*": lambda x, y: x * y}


@pytest.fixture
def model(tmp_path):
    return shutil.copytree(EXAMPLE, tmp_path / "model")


def swap(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def total(folder):
    return ts.Gadget(ts.read_gadget(folder))().item()


def combined(operator, parts):
    return f"({operator} {' '.join(text for text, _ in parts)})", reduce(OPERATORS[operator], [x for _, x in parts])


formulas = st.recursive(
    st.floats(-3, 3).map(lambda x: (repr(x), x)) | st.just(("#K", 0.09)),
    lambda inner: (
        st.builds(combined, st.sampled_from(list(OPERATORS)), st.lists(inner, min_size=2, max_size=3))
        | inner.map(lambda x: (f"(sin {x[0]})", math.sin(x[1])))
    ),
    max_leaves=8,
)


@settings(max_examples=15)
@given(formulas)
def test_a_formula_has_the_value_of_its_arithmetic(tmp_path_factory, formula):
    folder, found = shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("gadget") / "model"), []
    swap(folder / "time", "2024", "2013")
    original = (folder / "fleets").read_text()
    for text in (formula[0], repr(formula[1])):
        (folder / "fleets").write_text(original.replace("#trawl.l50", f"(+ 50 (sin {text}))"))
        found.append(total(folder))
    assert found[0] == pytest.approx(found[1], rel=1e-10)


@given(st.text("()+-*/# \tek01.,²xp", max_size=30))
def test_any_text_is_a_formula_or_a_formula_error(text):
    with suppress(FormulaError):
        assert parse(text) == parse(f" {text.upper()} ")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("immature", "lengthvbsimple", "multspec", "immature, line 12: .*multspec"),
        ("immature", "beta #beta", "beta (__import__ os)", "immature, line 14: .*not supported"),
        ("immature", "beta #beta", "beta " + "(+ " * 200 + "1" + ")" * 200, "line 14: .*limit of 100"),
        ("mature", "doesspawn 0", "doesspawn 0\ndoesstray 1", "mature, line 31: .*stray"),
        ("fleets", "totalfleet trawl", "quotafleet trawl", "fleets, line 3: .*quotafleet"),
        ("likelihood", "type understocking", "type stomachcontent", "likelihood, line .*stomachcontent"),
        ("likelihood", "function sumofsquares", "function mvt", "likelihood, line .*mvt"),
        ("main", "[tagging]", "[tagging]\ntagfiles tags", "main, line .*tag"),
        ("main", "fleetfiles fleets", "fleetfiles boats", "boats"),
        ("params.in", "k 0.09", "k 0.9", "params.in, line 3: .*outside its bounds"),
    ],
)
def test_what_is_unsupported_or_wrong_is_refused_with_its_place(model, file, old, new, message, capsys):
    swap(model / file, old, new)
    with pytest.raises(ts.InputError, match=message):
        total(model)
    assert run("fit", model) == 2 and len(capsys.readouterr().err.splitlines()) == 1


def test_files_saved_on_another_system_give_the_same_total(model):
    for path in model.iterdir():
        path.write_bytes(("\n" + path.read_text().upper().replace(" ", "\t")).replace("\n", "\r\n").encode("utf-8-sig"))
    assert total(model) == total(EXAMPLE)


def test_rows_that_gadget_would_drop_are_reported(model):
    edit(model / "index.small", lambda lines: [*lines, "2014 1 nowhere small 5"])
    found = ts.Gadget(ts.read_gadget(model))
    assert found().item() == total(EXAMPLE)
    assert "index.small: 1 row(s) with an unknown area are not used, from line 14." in found.notes()


def test_rows_that_another_component_uses_are_not_called_unused(reference, tmp_path):
    folder = shutil.copytree(reference / "../cases/gadget/shared-index-file", tmp_path / "model")
    found = ts.Gadget(ts.read_gadget(folder))
    assert found().item() == pytest.approx(1000.3796864801, rel=1e-10)
    assert found.notes() == []
    assert ts.Gadget.restore(found.structure(), {}).notes() == []
    (folder / "index").chmod(0o644)
    edit(folder / "index", lambda lines: [*lines, "2003 1 all huge 5"])
    notes = ts.Gadget(ts.read_gadget(folder)).notes()
    assert notes == ["index: 1 row(s) with an unknown label are not used, from line 7."]


def test_a_row_that_a_later_one_replaces_is_reported(model):
    last = (model / "index.small").read_text().splitlines()[-1]
    edit(model / "index.small", lambda lines: [" ".join([*last.split()[:-1], "7"]), *lines])
    found = ts.Gadget(ts.read_gadget(model))
    assert found().item() == total(EXAMPLE)
    assert "index.small: 1 row(s) that a later row replaces are not used, from line 1." in found.notes()


def test_a_row_that_an_index_lacks_is_reported(model):
    definition = ts.read_gadget(model)
    index = next(each for each in definition.components if each.kind == "surveyindices")
    index.areas["again"] = next(iter(index.areas.values()))
    note = f"{index.name} lacks {len(index.data)} row(s) at steps that have others; each is an index of 0."
    assert note in ts.Gadget(definition).notes()


def test_the_order_of_data_rows_changes_nothing(model):
    tables = [path for path in model.iterdir() if path.read_text().splitlines()[-1][:4].isdigit()]
    tables = [path for path in tables if all(x[:1] in ";12" for x in path.read_text().splitlines())]
    assert len(tables) >= 4
    for path in tables:
        edit(path, lambda lines: random.Random(1).sample(lines, len(lines)))
    assert total(model) == pytest.approx(total(EXAMPLE), rel=1e-12)


def test_an_added_column_stops_the_run(model):
    edit(model / "index.small", lambda lines: [f"{line} 3" for line in lines])
    with pytest.raises(ts.InputError, match="this row has 6 cells; give year, step"):
        total(model)
