import contextlib
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchstock as ts

WIDE = "year,catch,cpue,survey\n2000,10.5,1.5,\n2001,0,1.25,7\n2002,,1,\n2003,12,,6.5\n"
FRAME = pd.DataFrame(
    {
        "year": range(2000, 2004),
        "catch": [10.5, 0, None, 12],
        "cpue": [1.5, 1.25, 1, None],
        "survey": [None, 7, None, 6.5],
    }
)


def check(data):
    assert data.catch.to_dict() == {2000: 10.5, 2001: 0, 2003: 12}
    assert [x.to_dict() for x in data.indices.values()] == [{2000: 1.5, 2001: 1.25, 2002: 1}, {2001: 7, 2003: 6.5}]
    assert data.durations.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "content",
    [
        WIDE.encode("utf-8-sig"),
        WIDE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        WIDE.replace(",", ";").replace(".", ",").encode(),
        ("Fangst på Færøerne,,\n\n" + WIDE.replace("\n", "\n,,,\n")).encode("cp1252"),
        WIDE.replace("year,catch", '"YEAR", Landings (t)').replace(",,", ",NA,").encode(),
        FRAME.iloc[::-1].to_csv().encode(),
        FRAME.melt("year", var_name="series").to_csv(index=False).encode(),
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    check(ts.read_catches(tmp_path / "a.csv"))


def test_workbooks_and_data_frames(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About")
        FRAME.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    for source in (tmp_path / "a.xlsx", FRAME, FRAME.set_index("year")):
        check(ts.read_catches(source))
    (tmp_path / "a.xlsx").write_bytes((tmp_path / "a.xlsx").read_bytes()[:900])
    with pytest.raises(ts.InputError, match="damaged"):
        ts.read_catches(tmp_path / "a.xlsx")


def test_a_stock_column_gives_many_stocks():
    both = pd.concat([FRAME.assign(stock="north"), FRAME.assign(stock="south", survey=np.nan)])
    north, south = ts.read_catches_by_stock(both)
    check(north)
    assert (south.name, list(south.indices)) == ("south", ["cpue"])
    with pytest.raises(ts.InputError, match="north, south"):
        ts.read_catches(both)


def test_catch_periods():
    def durations(times, **more):
        table = pd.DataFrame({"time": times, "catch": 1.0, "index": 1.0, **more})
        return ts.read_catches(table).durations.tolist()

    assert durations([2000, 2000.25, 2000.5]) == [0.25] * 3
    assert durations([2000, 2000.25, 2000.5, 2000.75], catch=[1, None, 1, 1]) == [0.25] * 4
    assert durations([2000, 2000.6, 2001], catch=[1, None, 1]) == [1, 1]
    assert durations([2000, 2001, 2001.5], duration=[1, 0.5, 0.5]) == [1, 0.5, 0.5]
    with pytest.raises(ts.InputError, match="add a column duration"):
        durations([2000, 2001, 2001.5])
    with pytest.raises(ts.InputError, match="overlaps"):
        durations([2000, 2000.5], duration=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE.replace("10.5", "-3"), "line 2: the catch is -3"),
        (WIDE.replace("2003", "2001"), "line 5: catch for 2001 was already given on line 3"),
        (WIDE.replace("2003", ""), "line 5: this row has no year"),
        (WIDE.replace("6.5", "high"), "line 5: 'high' is not a number; correct it in the column 'survey'"),
        ("year,catch,hauls\n2000,1,5\n2001,2,6\n", "no index; 'hauls' did not look like one"),
        (WIDE.replace("survey", "durations"), "'durations' is not used; name it duration"),
        ("stock,year,catch,cpue\nCod,2000,1,5\ncod,2001,2,6\n", "line 3: a stock is spelt both"),
        ("year,catch,cpue,cpue_time\n2000,1,5,0.5\n", "line 2: cpue_time is '0.5'; give the time with its year"),
        (WIDE.replace("survey", "cpue"), "two columns are named"),
        ("year,catch\n2000,1\n2001,2\n", "no index"),
        ("year;catch;index\n2000;1,250;2\n", "decimal mark or a separator"),
        ("a,b\n1,2\n", "has no header"),
    ],
)
def test_a_faulty_table_is_explained(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ts.InputError, match=f"a.csv.*{message}"):
        ts.read_catches(tmp_path / "a.csv")


def test_abundances_are_logged_and_gaps_kept():
    (series,) = ts.read_abundances(pd.DataFrame({"Year": [2003, 2000, 2001], "abundance": [1, np.e, None]})).values()
    np.testing.assert_array_equal(series, [1, np.nan, np.nan, 0])


@given(
    st.lists(
        st.tuples(
            st.integers(0, 60),
            st.sampled_from(["", "\n", "-1", "0", "1e300", "2000.5", ";", '"', "stock", "duration", "series", "value"])
            | st.text(max_size=3),
        ),
        max_size=4,
    )
)
def test_any_damaged_table_gives_data_or_our_error(tmp_path, changes):
    tokens = re.split(r"([\n,])", WIDE)
    for place, word in changes:
        tokens[place % len(tokens)] = word
    (tmp_path / "a.csv").write_text("".join(tokens), encoding="utf-8")
    with contextlib.suppress(ts.InputError):
        assert all((data.catch.dropna() >= 0).all() for data in ts.read_catches_by_stock(tmp_path / "a.csv"))


def test_a_row_that_starts_with_a_spreadsheet_error_is_no_comment(tmp_path):
    (tmp_path / "c.csv").write_text("year,catch,index\n# a remark\n2001,5,1\n#REF!,6,2\n2003,7,3\n")
    with pytest.raises(ts.InputError, match=r"line 4: .*#REF!"):
        ts.read_catches(tmp_path / "c.csv")
