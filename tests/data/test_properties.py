"""Of every reader of tables: the order of rows and columns changes nothing, and an unrelated column is named."""

import io
import warnings
from dataclasses import asdict

import pandas as pd
import pytest

import torchstock as ts
from tests.support.stocks import tiny_stock
from torchstock.data import supplied
from torchstock.data.datras.strata import read_strata
from torchstock.data.frames import read_frame
from torchstock.data.periods import read_periods
from torchstock.data.tags import read_tags
from torchstock.samples.tables import read_ages

pytestmark = pytest.mark.filterwarnings("error::torchstock.TorchstockWarning")
FLEETS = tiny_stock().fleets
YEAR = FLEETS[1].years[0]
PREDATORS = "predator,length,temperature,time\n1,50,8,14:30\n2,60,9,3:00\n3,55,7,9:15"
PREY = "predator,length,mass,energy\n1,10,4,5\n1,12,6,5.5\n2,9,2,4"


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype=str)


def rows(table):
    """Whatever their order."""
    return sorted(map(str, table.sort_index(axis=1).to_dict("records")))


def catches(path):
    return {
        each.name: [each.catch.to_dict(), {name: x.to_dict() for name, x in each.indices.items()}]
        for each in ts.read_catches_by_stock(path)
    }


def ages(path):
    found = read_ages(path, ["year"], None)
    for note in found.notes:
        warnings.warn(note, ts.TorchstockWarning, stacklevel=1)
    return rows(found.samples.join(found.counts.add_prefix("age")))


def matrix_text():
    own = FLEETS[1].ages
    cells = [f"2,{YEAR},{x},{y},{x if x == y else 0.1}" for x in own for y in own if x <= y]
    return "\n".join(["fleet,year,age1,age2,value", *cells])


READERS = {
    "wide catches": (catches, "stock,year,catch,cpue,survey\na,2001,80,9.8,3\na,2002,90,9.1,4\nb,2001,7,2.5,6"),
    "long catches": (catches, "series,time,value\ncatch,2001,80\ncatch,2002,90\ncpue,2001.5,9\nCPUE,2002.5,8"),
    "abundances": (lambda x: ts.read_abundances(x)["a"].to_dict(), "t,y\n1,2.5\n2,2.25\n3,2.75"),
    "periods": (
        lambda path: rows(read_periods(path)),
        "start,end,age,catch,effort,availability\n2001,2001.5,1,80,3,1\n2001,2001.5,2,60,3,0.5\n2002,2003,1,9,2,1",
    ),
    "tags": (
        lambda path: rows(read_tags(path)),
        "ReleaseY,RecaptureY,Yearclass,Nscan,released,recaptured,type\n2001,2002,1999,50,20,1,1\n2001,2003,1999,60,20,2,2",
    ),
    "weights": (
        lambda path: rows(supplied.weights_table(supplied.with_weights(FLEETS, path))),
        f"fleet,year,age,weight\n2,{YEAR},1,0.5\n2,{YEAR},2,0.8\n2,{YEAR + 1},1,2",
    ),
    "matrices": (lambda path: rows(supplied.matrices_table(supplied.with_matrices(FLEETS, path))), matrix_text()),
    "strata": (lambda x: asdict(read_strata(x)), "rectangle,area,weight,size\n37E9,a,1,9\n38F0,a,0.5,9\n40F1,b,1,4"),
    "predators": (lambda path: rows(ts.samples.read_stomachs(path, frame(PREY)).predators), PREDATORS),
    "prey": (lambda path: rows(ts.samples.read_stomachs(frame(PREDATORS), path).prey), PREY),
    "wide samples": (ages, "sample,year,age1,age2\n1,2001,5,3\n2,2001,6,1\n3,2002,4,4"),
    "long samples": (ages, "sample,year,age,count\n1,2001,1,5\n1,2001,2,3\n2,2002,1,4\n2,2002,2,7"),
}


@pytest.fixture
def saved(tmp_path):
    def save(table, **options):
        table.to_csv(tmp_path / "a.csv", index=False, **options)
        return tmp_path / "a.csv"

    return save


@pytest.mark.parametrize("name", READERS)
def test_the_order_of_rows_and_columns_changes_nothing(saved, name):
    read, text = READERS[name]
    table = frame(text)
    right = read(saved(table))
    for seed in range(4):
        shuffled = table.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
        assert read(saved(shuffled)) == right
    assert read(saved(table.iloc[::-1, ::-1])) == right


@pytest.mark.parametrize("column", ["observer", "depth"])
@pytest.mark.parametrize("name", READERS)
def test_an_unrelated_column_changes_nothing_and_is_named(saved, name, column):
    read, text = READERS[name]
    table = frame(text)
    right = read(saved(table))
    table.insert(1, column, "Ann" if column == "observer" else [40.5 + row for row in range(len(table))])
    with pytest.warns(ts.TorchstockWarning, match=f"'{column}'.* not used"):
        assert read(saved(table)) == right


@pytest.mark.parametrize("name", READERS)
def test_a_title_and_the_row_names_of_write_table_change_nothing(saved, name):
    read, text = READERS[name]
    path = saved(frame(text))
    right = read(path)
    header, *lines = text.replace(",", " ").split("\n")
    named = [f'"{number}" {line}' for number, line in enumerate(lines, 1)]
    path.write_text("\n".join([f"#The {header} of our data", header, *named]))
    assert read(path) == right


def test_a_title_is_no_header_of_a_table_that_needs_no_column(tmp_path):
    (tmp_path / "a.csv").write_text("Samples, all ports\nage1,age2\n5,3\n")
    assert read_frame(tmp_path / "a.csv", []).to_dict("list") == {"age1": [5], "age2": [3]}


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("tags", "type", "types", "'types' is not used; name it type"),
        ("tags", "type", "release_year", "both the columns release_year and releasey"),
        ("weights", "weight\n", "weight,varience\n", "'varience' is not used; name it variance"),
        ("periods", "availability", "covariance2", "'covariance2' is not used; name it covariance_2"),
        ("strata", "size", "sizes", "'sizes' is not used; name it size"),
        ("strata", "38F0,a", "38F0,A", "an area is spelt both 'A' and 'a'"),
        ("prey", "energy", "n", "give each prey a row"),
    ],
)
def test_a_slip_that_would_change_the_result_stops_the_run(tmp_path, name, old, new, message):
    read, text = READERS[name]
    (tmp_path / "a.csv").write_text(text.replace(old, new))
    with pytest.raises(ts.InputError, match=message):
        read(tmp_path / "a.csv")


def test_repeated_tags_and_rectangles_without_an_area_are_named(saved):
    tags = frame(READERS["tags"][1])
    with pytest.warns(ts.TorchstockWarning, match=r"repeat an earlier one, and count again \(line 4\)"):
        read_tags(saved(tags.iloc[[0, 1, 0]]))
    with pytest.warns(ts.TorchstockWarning, match="1 row.s. whose area is NA"):
        strata = read_strata(saved(pd.DataFrame({"rectangle": ["37E9", "38F0"], "area": ["1", "NA"]})))
    assert strata.areas == {"37E9": 1}
