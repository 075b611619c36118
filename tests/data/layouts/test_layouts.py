"""One stock, written in each layout by other code than ours, is read back the same."""

import contextlib
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import EXAMPLE, edit, tiny_stock
from torchstock.data import lowestoft

STOCK = ts.read_stock(EXAMPLE)
CATCH = STOCK.catches[0]
OBJECTIVE = ts.SAM(STOCK)().item()
TABLES = {
    "catage": CATCH.values,
    "wcatch": CATCH.catch_weight,
    "wstock": STOCK.stock_weight,
    "maturity": STOCK.maturity,
    "natmort": STOCK.natural_mortality,
    "propf": STOCK.f_before_spawning,
    "propm": STOCK.m_before_spawning,
    **{fleet.name: fleet.values for fleet in STOCK.surveys},
}
TIMES = pd.DataFrame({fleet.name: [fleet.time] * 2 for fleet in STOCK.surveys})
CLASSIC = {"cn": "CANUM", "cw": "WECA", "sw": "WEST", "nm": "NATMOR", "mo": "MATPROP", "pf": "FPROP", "pm": "MPROP"}


def moved(folder, pattern, target):
    for path in list(folder.glob(pattern)):
        destination = folder / target.format(name=path.name, stem=path.stem)
        destination.parent.mkdir(parents=True, exist_ok=True)
        path.rename(destination)


def cleared(folder):
    for path in folder.glob("*.dat"):
        path.unlink()


def relaid(data, config):
    def lay_out(folder):
        moved(folder, "*.dat", data)
        moved(folder, "model.cfg", config)

    return lay_out


def as_csv(write):
    def lay_out(folder):
        cleared(folder)
        for name, table in TABLES.items():
            write(table.rename_axis(index="Year", columns=None), folder / f"{name}.csv")
        TIMES.to_csv(folder / "surveytime.csv", index=False)

    return lay_out


def as_workbooks(folder):
    cleared(folder)
    for name, table in TABLES.items():
        table.to_excel(folder / f"{name}.xlsx", startrow=2)
    TIMES.to_excel(folder / "surveytime.xlsx", index=False)


def as_one_workbook(folder):
    cleared(folder)
    with pd.ExcelWriter(folder / "cod.xlsx") as book:
        for name, table in TABLES.items():
            table.to_excel(book, sheet_name=name)
        TIMES.to_excel(book, sheet_name="surveytime", index=False)


def long_table():
    slots = dict(zip(TABLES, ["catch.n", "catch.wt", "stock.wt", "mat", "m", "harvest.spwn", "m.spwn"], strict=False))
    parts = []
    for name, table in TABLES.items():
        rows = table.reset_index().melt("year", var_name="age").assign(quantity=slots.get(name, "index"))
        parts.append(rows if name in slots else rows.assign(fleet=name, time=TIMES[name][0]))
    return pd.concat(parts)


def as_long_table(folder):
    cleared(folder)
    long_table().to_csv(folder / "cod.csv", index=False)


def with_classic_names(folder):
    for ours, theirs in CLASSIC.items():
        moved(folder, f"{ours}.dat", f"{theirs}.TXT")
    moved(folder, "survey.dat", "fleet_2024.txt")


def as_index_with_discards(folder):
    landed = CATCH.values * np.linspace(0.2, 1, 7)
    tables = {2: landed, 22: CATCH.values - landed, 3: CATCH.catch_weight, 23: CATCH.catch_weight}
    tables |= dict(zip((4, 6, 5, 7, 8), list(TABLES.values())[2:], strict=False))
    moved(folder, "survey.dat", "fleet.txt")
    cleared(folder)
    for code, table in tables.items():
        (folder / f"f{code}.txt").write_text(
            lowestoft.table_text("t", table).replace("\n1 2\n", f"\n1 {code}\t\t\n", 1)
        )
    (folder / "index.txt").write_text("\n".join(["Cod", "1", "absent.txt", *(f"f{code}.txt" for code in tables)]))


LAYOUTS = {
    "data and conf": relaid("Data/{name}", "Conf/{name}"),
    "boot": relaid("boot/data/{name}", "cfg/{name}"),
    "bootstrap, initial": relaid("bootstrap/initial/data/{name}", "bootstrap/initial/data/config/{name}"),
    "ices-advice": relaid(
        "2025_cod_assessment/boot/data/sam_data/{name}", "2025_cod_assessment/boot/data/sam_config/a.cfg"
    ),
    "prefix": relaid("Cod.27_{name}", "SAM/{name}"),
    "prefix without a separator": relaid("COD4{stem}.DAT", "final.CFG"),
    "classic names": with_classic_names,
    "index with discards": as_index_with_discards,
    "taf": as_csv(lambda table, path: table.to_csv(path, na_rep="NA")),
    "csv with decimal commas": as_csv(lambda table, path: table.to_csv(path, sep=";", decimal=",")),
    "write.csv": as_csv(lambda table, path: table.add_prefix("X").to_csv(path, index_label="", quoting=2)),
    "write.table": as_csv(lambda table, path: table.to_csv(path, sep=" ", index_label=False, na_rep="NA")),
    "ages in rows": as_csv(lambda table, path: table.T.to_csv(path, index_label="age")),
    "backwards": as_csv(lambda table, path: table.iloc[::-1, ::-1].to_csv(path)),
    "workbooks": as_workbooks,
    "one workbook": as_one_workbook,
    "long table": as_long_table,
}


@pytest.mark.filterwarnings("ignore:.*absent.txt")
@pytest.mark.filterwarnings("error::torchstock.TorchstockWarning")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_model(folder, layout):
    LAYOUTS[layout](folder)
    (folder / "._cn.dat").write_bytes(b"\0\5\26\7")
    with pytest.warns(match="absent.txt") if "index" in layout else contextlib.nullcontext():
        stock = ts.read_stock(folder)
    model = ts.SAM(stock)
    assert model.config == ts.SAM(STOCK).config
    assert model().item() == pytest.approx(OBJECTIVE, abs=1e-8)
    for name in ("stock_weight", "maturity", "f_before_spawning", "m_before_spawning"):
        np.testing.assert_allclose(getattr(stock, name), getattr(STOCK, name))
    np.testing.assert_allclose(stock.catches[0].catch_weight, CATCH.catch_weight)
    every_file = {path for path in folder.rglob("*.*") if path.is_file() and not path.name.startswith(".")}
    assert every_file == set(stock.manifest.used)


def test_the_catch_weight_of_landings_and_discards_is_weighted_by_their_numbers(folder):
    as_index_with_discards(folder)
    (folder / "f23.txt").write_text("t\n1 23\n1990 2023\n1 7\n3\n0.1\n")
    with pytest.warns(ts.TorchstockWarning, match="absent.txt"):
        catch = ts.read_stock(folder / "index.txt").catches[0]
    assert catch.catch_weight.iloc[0, 0] == pytest.approx(0.2 * CATCH.catch_weight.iloc[0, 0] + 0.8 * 0.1)
    assert catch.landed_fraction.iloc[0].tolist() == pytest.approx(np.linspace(0.2, 1, 7))
    (folder / "f22.txt").unlink()
    with pytest.raises(ts.InputError, match="their numbers are missing"), pytest.warns(ts.TorchstockWarning):
        ts.read_stock(folder / "index.txt")


def test_the_order_of_a_long_table_changes_nothing_and_a_stray_column_is_named(tmp_path):
    table = long_table().sample(frac=1, random_state=1).iloc[:, ::-1].assign(source="report")
    table.to_csv(tmp_path / "cod.csv", index=False)
    with pytest.warns(ts.TorchstockWarning, match="'source' is not used"):
        stock = ts.read_stock(tmp_path / "cod.csv")
    assert ts.SAM(stock, STOCK.config)().item() == pytest.approx(OBJECTIVE, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.replace("stock.wt", "stock.wtt"), "'stock.wtt' is unknown; did you mean stock_wt"),
        (lambda table: pd.concat([table, table[:1]]), "already given on line 2"),
        (lambda table: table[table["quantity"] != "m"], "has no natural mortality"),
        (lambda table: table.drop(columns="time"), "--survey-time Spring="),
    ],
)
def test_a_faulty_long_table_is_explained(tmp_path, change, message):
    change(long_table()).to_csv(tmp_path / "cod.csv", index=False)
    with pytest.raises(ts.InputError, match=message):
        ts.read_stock(tmp_path / "cod.csv")


def test_a_survey_table_needs_its_time(folder, capsys):
    LAYOUTS["taf"](folder)
    (folder / "surveytime.csv").unlink()
    assert run("check", folder) == 2 and "--survey-time" in capsys.readouterr().out
    with pytest.warns(ts.TorchstockWarning, match="Autumn.csv is not used"):
        assert [x.time for x in ts.read_stock(folder, survey_times={"spring": 0.3}).surveys] == [0.3]
    assert run("check", folder, *(f"--survey-time={name}={TIMES[name][0]}" for name in TIMES)) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: [lines[0] + ",plusgroup", *lines[1:]], "line 1: the column 'plusgroup' is not an age"),
        (lambda lines: [*lines, lines[1]], "1990 was already given on line 2"),
        (lambda lines: [lines[0].replace(",3,", ",9,"), *lines[1:]], "without gaps"),
        (lambda lines: [*lines[:3], "199O" + lines[3][4:], *lines[4:]], "line 4: the year is '199O'"),
    ],
)
def test_a_faulty_table_of_year_by_age_is_explained(folder, change, message):
    LAYOUTS["taf"](folder)
    edit(folder / "catage.csv", change)
    with pytest.raises(ts.InputError, match=f"catage.csv.*{message}"):
        ts.read_stock(folder)


def test_a_total_column_and_a_row_of_means_are_named(folder):
    LAYOUTS["taf"](folder)
    edit(folder / "catage.csv", lambda lines: [lines[0] + ",Total", *(x + ",5" for x in lines[1:]), "Mean,1,2"])
    with pytest.warns(ts.TorchstockWarning) as caught:
        assert ts.SAM(ts.read_stock(folder))().item() == pytest.approx(OBJECTIVE, abs=1e-8)
    assert re.search("line 36, without a year.*'Total' is no age", " ".join(str(x.message) for x in caught))


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.parametrize("layout", ["taf", "long table"])
@given(
    st.lists(st.tuples(st.integers(0, 60), st.sampled_from(["", "\n", "-1", "7+", "year", "1e999", ";", '"', "9" * 9])))
)
def test_any_damaged_table_gives_a_stock_or_our_error(folder, layout, changes):
    path = folder / ("catage.csv" if layout == "taf" else "cod.csv")
    if not path.with_suffix(".clean").exists():
        LAYOUTS[layout](folder)
        shutil.copy(path, path.with_suffix(".clean"))
    tokens = re.split(r"([\n,])", path.with_suffix(".clean").read_text())
    for place, word in changes:
        tokens[place] = word
    path.write_text("".join(tokens))
    with contextlib.suppress(ts.InputError):
        assert ts.read_stock(folder).ages == STOCK.ages


def test_a_note_under_a_lowestoft_table_is_named(folder):
    for name in ("cn.dat", "survey.dat"):
        edit(folder / name, lambda lines: [*lines, "2023 is provisional, see the report"])
    with pytest.warns(ts.TorchstockWarning, match="the note under the table"):
        assert ts.SAM(ts.read_stock(folder))().item() == OBJECTIVE


def test_landed_numbers_become_a_fraction_but_percentages_are_refused(folder):
    (folder / "lf.dat").write_text(lowestoft.table_text("t", CATCH.values * 0.75))
    np.testing.assert_allclose(ts.read_stock(folder).catches[0].landed_fraction, 0.75)
    (folder / "lf.dat").write_text(lowestoft.table_text("t", CATCH.values * 0 + 75))
    with pytest.raises(ts.InputError, match=r"landed fraction is 75\.0"):
        ts.read_stock(folder)


def test_stocks_that_share_a_folder_are_told_apart_by_their_prefix(folder):
    for path in list(folder.glob("*.dat")):
        shutil.copy(path, folder / f"had_{path.name}")
        path.rename(folder / f"cod_{path.name}")
    edit(folder / "had_nm.dat", lambda lines: [*lines[:4], "3", "0.9"])
    with pytest.raises(ts.InputError, match="several stocks: cod, had; choose one with --stock"):
        ts.read_stock(folder)
    assert ts.read_stock(folder, stock="HAD").natural_mortality.iloc[0, 0] == 0.9
    assert folder / "had_nm.dat" in ts.read_stock(folder, stock="cod").manifest.unused


def test_catch_fleets_are_in_the_order_of_their_names_as_text_on_every_system(tmp_path, monkeypatch):
    stock = tiny_stock(catches=2)
    weights = pd.DataFrame([[2.0]], [2004], [1])
    fleets = [replace(stock.fleets[0], name="beam"), replace(stock.fleets[1], name="Trawl", weights=weights)]
    ts.write_stock(replace(stock, fleets=[*fleets, *stock.surveys]), tmp_path)
    # As paths compare on Windows.
    monkeypatch.setattr(type(tmp_path), "__lt__", lambda one, other: str(one).lower() < str(other).lower())
    assert [(x.name, x.weights is not None) for x in ts.read_stock(tmp_path).catches] == [
        ("Trawl", True),
        ("beam", False),
    ]
