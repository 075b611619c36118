import pandas as pd
import pytest

import torchstock as ts
from torchstock.data.accounting import Ledger
from torchstock.data.records import read_table

pytestmark = pytest.mark.filterwarnings("error::torchstock.TorchstockWarning")
ROWS = [{"year": "2001", "catch": "80"}, {"year": "2002", "catch": "95"}]


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "a.csv", {"year", "catch"}.issubset, "year and catch")

    return from_text


def closed(table):
    ledger = Ledger(table)
    ledger.use("the catches", "year", "catch")
    return ledger.close()


def test_what_is_not_used_is_named_in_the_notes_and_warned_of_unless_it_is_quiet(read):
    ledger = Ledger(read("year,catch,TAC,Port,Gear\n2001,80,1,a,b\n"))
    ledger.use("the catches", "year", "catch")
    ledger.leave("tac", "a quota")
    ledger.leave("gear", quietly=True)
    ledger.leave_rows([2], "before 2002", quietly=True)
    ledger.leave_rows([], "after 2002")
    with pytest.warns(ts.TorchstockWarning, match="'TAC' .a quota. and 'Port' are not used") as caught:
        notes = ledger.close()
    assert len(caught) == 1
    assert notes == [
        "a.csv: the columns 'TAC' (a quota) and 'Port' are not used.",
        "a.csv: the column 'Gear' is not used.",
        "a.csv: 1 row(s) before 2002 are not used (line 2).",
    ]


def test_a_misspelt_or_doubled_optional_column_stops_the_run(read):
    ledger = Ledger(read("year,catch,wieghts,sd,se\n2001,80,1,1,1\n"))
    assert ledger.use_one("the weight", "weights") is None
    with pytest.raises(ts.InputError, match="'wieghts' is not used; name it weights"):
        ledger.close()
    with pytest.raises(ts.InputError, match="both the columns sd and se for the error"):
        ledger.use_one("the error", "sd", "se")


@pytest.mark.parametrize(
    "text",
    [
        '"year" "catch"\n"1" 2001 80\n"2" 2002 95\n',
        '"year"\t"catch"\n"7"\t2001\t80\n"9"\t2002\t95\n',
        '"year","catch"\n"North Sea",2001,80\n"Irish Sea",2002,95\n',
        '"year" "catch"\n"North Sea" 2001 80\n"Irish Sea" 2002 95\n',
        '"","year","catch"\n"1",2001,80\n"2",2002,95\n',
        "#Total catch by year\nyear,catch\n2001,80\n2002,95\n",
        "## catch, year\nyear catch\n2001 80\n2002 95\n",
        "Total catch by year\nSource: ICES advice 2020\nyear;catch\n2001;80\n2002;95\n",
        "year,catch\n2001,80,\n# checked in 2003\n2002,95,\n",
    ],
)
def test_row_names_titles_and_comments_are_no_data(read, text):
    table = read(text)
    assert [record.cells for record in table.records] == ROWS
    assert closed(table) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year catch\n1 2001 80\n2 2002 95\n", "first is taken as the row's name"),
        ("2000,70\nyear,catch\n2001,80\n2002,95\n", r"above the header are not used \(line 1\)"),
        ("year,catch\n2001,80\n#2003,70\n2002,95\n", r"start with # are not used \(line 3\)"),
        (",year,catch\nnorth,2001,80\nnorth,2002,95\n", "first column has no name"),
    ],
)
def test_what_looks_like_data_but_is_passed_over_is_named(read, text, message):
    table = read(text)
    assert [record.cells for record in table.records] == ROWS
    with pytest.warns(ts.TorchstockWarning, match=message):
        closed(table)


def test_another_sheet_of_numbers_is_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(ROWS).to_excel(book, sheet_name="Catches")
        pd.DataFrame({"year": [2001], "cpue": [2.5]}).to_excel(book, sheet_name="Survey")
    with pytest.warns(ts.TorchstockWarning, match="the sheet 'Survey' is not used"):
        closed(read_table(tmp_path / "a.xlsx", {"year", "catch"}.issubset, "year and catch"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year;catch;cpue\n2001;800;9,8\n2002;1.200;9,1\n", "line 3: the point in '1.200'"),
        ("year;catch;cpue\n2001;800;9,125\n2002;1.200,5;9,250\n", "line 3: '1.200,5' has a thousands separator"),
        ('year,catch,cpue\n2001,800,9.8\n2002,"1,200",9.1\n', "line 3: the comma in '1,200'"),
        ("year;catch;cpue\n2001;800;9,8\n2002;1 200;9,1\n", "line 3: '1 200' has a thousands separator"),
        ("year,catch,cpue\n2001,800,9.8\n2002,1,200,\n", "line 3: .*'1,200' may be one number"),
        ("year,catch\n1,80,5\n2,95,5\n", "line 2: this row has 3 cells"),
    ],
)
def test_a_separator_within_a_number_is_blamed_on_its_own_cell(read, text, message):
    with pytest.raises(ts.InputError, match=message):
        [record.number("catch") for record in read(text).records]
