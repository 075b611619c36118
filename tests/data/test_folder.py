import contextlib
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import torchstock as ts
from tests.support.stocks import EXAMPLE, edit, random_covariances, tiny_stock
from torchstock.data import lowestoft
from torchstock.data.stock import BIOLOGY

CLEAN = ts.read_stock(EXAMPLE)


def assert_same(one, other):
    for name in BIOLOGY:
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name))
    for fleet in one.fleets:
        twin = other.fleet(fleet.name)
        assert (fleet.kind, fleet.time, fleet.covariances.keys()) == (twin.kind, twin.time, twin.covariances.keys())
        for name in ("values", "catch_weight", "weights", "variances"):
            if getattr(fleet, name) is not None:
                pd.testing.assert_frame_equal(getattr(fleet, name), getattr(twin, name))
        np.testing.assert_array_equal(list(fleet.covariances.values()), list(twin.covariances.values()))


def numeric_lines(text, change):
    return "\n".join(change(line) if line[:1].isdigit() else line for line in text.split("\n"))


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: ("Kabeljau Nørdsee " + text).encode("cp1252"),
    "windows line ends": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: text.replace("\n", "\n \t\n").encode(),
    "title": lambda text: ("Working group 2024\n\n" + text).encode(),
    "tabs": lambda text: numeric_lines(text, lambda line: line.replace(" ", "\t") + "\t\t").encode(),
    "commas": lambda text: numeric_lines(text, lambda line: line.replace(" ", ",") + ",,").encode(),
    "decimal commas": lambda text: numeric_lines(text, lambda line: line.replace(".", ",")).encode(),
    "semicolons": lambda text: numeric_lines(text, lambda line: line.replace(".", ",").replace(" ", ";")).encode(),
    "comments": lambda text: numeric_lines(text, lambda line: line + " # checked").lower().encode(),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_files_as_people_save_them_give_the_clean_result(folder, way):
    for path in folder.glob("*.dat"):
        path.with_name(path.name.upper()).write_bytes(SAVED_AS[way](path.read_text()))
        path.unlink()
    assert_same(CLEAN, ts.read_stock(folder))


def test_the_layout_of_stockassessment_org(folder, tmp_path):
    (tmp_path / "conf").mkdir()
    (folder / "model.cfg").rename(tmp_path / "conf/model.cfg")
    folder.rename(tmp_path / "data")
    assert ts.read_stock(tmp_path).config_path == tmp_path / "conf/model.cfg"


def test_tables_are_aligned_by_year_and_age_never_by_position(folder):
    edit(
        folder / "sw.dat",
        lambda x: [*x[:2], "1989 2025", "0 7", "1", "9 " * 8, *("9 " + row for row in x[5:]), "9 " * 8],
    )
    assert_same(CLEAN, ts.read_stock(folder))


@pytest.mark.parametrize(
    ("code", "body", "expected"),
    [(2, "1 2", [[1, 2]] * 3), (3, "7", [[7, 7]] * 3), (5, "1\n2\n3", [[1, 1], [2, 2], [3, 3]])],
)
def test_format_codes(tmp_path, code, body, expected):
    (tmp_path / "a.dat").write_text(f"title\n1 2\n2000 2002\n1 2\n{code}\n{body}")
    assert lowestoft.read_table(tmp_path / "a.dat").to_numpy().tolist() == expected


def test_surplus_columns_are_dropped_with_a_warning(folder):
    edit(folder / "nm.dat", lambda x: [*x[:5], *(row + " 9" for row in x[5:])])
    with pytest.warns(ts.TorchstockWarning, match="dropped, not summed"):
        assert_same(CLEAN, ts.read_stock(folder))


def at(line, change):
    return lambda lines: [change(text) if number == line else text for number, text in enumerate(lines, 1)]


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("cn.dat", lambda x: x[:-1], "cn.dat, line 38: the table has 33 row.* calls for 34"),
        ("cn.dat", at(9, lambda x: x.rsplit(" ", 1)[0]), "cn.dat, line 9: .* 6 value.* 7 are expected"),
        ("cn.dat", at(9, lambda x: "1 " + x), "line 9: .* 8 value"),
        ("cn.dat", at(9, lambda x: "lost " + x.split(" ", 1)[1]), "cn.dat, line 9: 'lost' is not a number"),
        ("cn.dat", at(9, lambda x: "12,345 " + x.split(" ", 1)[1]), "line 9: the comma in '12,345'"),
        ("cn.dat", at(3, lambda x: "1 999999999"), "over the limit of 2000"),
        ("cn.dat", at(5, lambda x: "4"), "line 5: the format code is '4'"),
        ("cn.dat", lambda x: [*x, "#' @weight", "#' system('ls')"], "R code in comments"),
        ("cn.dat", lambda x: [], "not a Lowestoft table"),
        ("sw.dat", at(3, lambda x: "1991 2025"), "sw.dat, line 3: stock weight covers 1991-2025.* add 1990"),
        ("nm.dat", at(4, lambda x: "2 8"), "nm.dat, line 4: natural mortality has ages 2-8"),
        ("cw.dat", at(3, lambda x: "1989 2022"), "cw.dat, line 3: .* add 2023"),
        ("mo.dat", at(8, lambda x: x.replace("0.6", "60")), "mo.dat, line 8: maturity is 60.0 in 1992 at age 3"),
        (
            "nm.dat",
            at(8, lambda x: "NA " + x.split(" ", 1)[1]),
            "line 8: natural mortality is missing in 1992 at age 1",
        ),
        ("survey.dat", lambda x: x[:10] + x[11:], "Spring has 30 row"),
        ("survey.dat", at(5, lambda x: "1 1 1 3"), "line 5: .*fractions of the year"),
        ("survey.dat", at(5, lambda x: "1 1 0.1"), "survey.dat, line 4: expected a survey's name"),
        ("survey.dat", lambda x: [line.replace("Autumn", "spring") for line in x], "two fleets are named"),
    ],
)
def test_a_faulty_file_is_explained(folder, file, change, message):
    edit(folder / file, change)
    with pytest.raises(ts.InputError, match=message):
        ts.SAM(ts.read_stock(folder))


def test_a_missing_binary_or_huge_file_is_explained(folder):
    for content, message in ((b"PK\3\4\0\0\1" * 9, "not a text file"), (b"1" * 20_000_001, "over the limit")):
        (folder / "mo.dat").write_bytes(content)
        with pytest.raises(ts.InputError, match=message):
            ts.read_stock(folder)
    (folder / "mo.dat").unlink()
    with pytest.raises(ts.InputError, match=r"mo.dat: is missing; .*maturity"):
        ts.read_stock(folder)


def test_a_stock_survives_writing_and_nothing_is_overwritten(tmp_path):
    weights = pd.DataFrame([[2.0, 3]], [2004], [1, 2])
    stock = tiny_stock(catches=2, aggregate=True, weights=weights, covariances=random_covariances([2002, 2008], 3))
    stock = replace(stock, fleets=[replace(stock.fleets[0], variances=weights), *stock.fleets[1:]])
    ts.write_stock(stock, tmp_path)
    assert_same(stock, ts.read_stock(tmp_path))
    with pytest.raises(ts.InputError, match="already holds"):
        ts.write_stock(stock, tmp_path)


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("weights.csv", "a,b\n1,2", "has no header"),
        ("weights.csv", "fleet,year,age,weight\nWinter,2000,1,2", "line 2: there is no fleet 'Winter'"),
        ("weights.csv", "fleet,year,age,weight\n2,1990,1,2", "Spring covers 1994-2024"),
        ("weights.csv", "fleet,year,age,weight\n2,2000,1,2\n2,2000,1,3", "already given on line 2"),
        ("weights.csv", "fleet,year,age,weight\n2,2000,1,0", "above zero"),
        ("weights.csv", "fleet,year,age,weight\n2,2000,1,0,5", "decimal commas"),
        ("matrices.csv", "fleet,year,age1,age2,value\n3,2001,1,1,1", "lacks the entry for ages 1 and 2"),
        (
            "matrices.csv",
            "fleet,year,age1,age2,value\n" + "".join(f"3,2001,{a // 4 + 1},{a % 4 + 1},{a % 5}\n" for a in range(16)),
            "positive definite",
        ),
    ],
)
def test_faulty_weights_and_matrices_are_explained(folder, file, text, message):
    (folder / file).write_text(text)
    with pytest.raises(ts.InputError, match=f"{file}.*{message}"):
        ts.read_stock(folder)


def test_weights_from_a_spreadsheet(folder):
    (folder / "weights.csv").write_text(
        "Survey CVs;;;\n;;;\n Year ;FLEET;Age;Variance\n2000;spring;2;0,25\n;;;\n", "utf-16"
    )
    assert ts.read_stock(folder).fleet("Spring").variances.stack().dropna().to_dict() == {(2000, 2): 0.25}


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(allow_infinity=False)), st.integers(1, 3000)
)
def test_any_table_survives_writing(tmp_path, values, year):
    table = pd.DataFrame(values, range(year, year + len(values)))
    (tmp_path / "a.dat").write_text(lowestoft.table_text("title", table))
    pd.testing.assert_frame_equal(
        lowestoft.read_table(tmp_path / "a.dat"), table, check_index_type=False, check_column_type=False
    )


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.parametrize("file", ["cn.dat", "survey.dat", "weights.csv"])
@given(
    st.lists(
        st.tuples(
            st.integers(0, 120),
            st.sampled_from(["", "\n", "-1", "0", "1e999", "1e-320", "#", ",", ";", '"', "NA", "x", "²", "9" * 30])
            | st.text(max_size=3),
        ),
        max_size=4,
    )
)
def test_any_damaged_file_gives_a_stock_or_our_error(folder, file, changes):
    text = (
        "fleet,year,age,weight\n2,2000,1,2.5\n1,2001,3,1\n" if file == "weights.csv" else (EXAMPLE / file).read_text()
    )
    tokens = re.split(r"([\s,])", text)
    for place, word in changes:
        tokens[place % len(tokens)] = word
    (folder / file).write_text("".join(tokens), encoding="utf-8")
    with contextlib.suppress(ts.InputError):
        assert ts.read_stock(folder).ages == CLEAN.ages
