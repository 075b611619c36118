"""Files that could be taken for others."""

import shutil

import pandas as pd
import pytest

import torchstock as ts
from tests.data.layouts.test_layouts import CATCH, LAYOUTS, OBJECTIVE, STOCK, as_index_with_discards, long_table, moved
from tests.support.commands import run
from tests.support.stocks import EXAMPLE, edit


@pytest.mark.filterwarnings("error::torchstock.TorchstockWarning")
def test_tables_under_other_names_do_not_disturb_sams_own_files(folder):
    (folder / "caton.csv").write_text("Year,Landings,Discards\n2000,5,1\n")
    (folder / "surveytime.csv").write_text("ibts\n0\n0.25\n")
    for name in ("lanum.txt", "latage.csv"):
        shutil.copy(folder / "cn.dat", folder / name)
    stock = ts.read_stock(folder)
    assert ts.SAM(stock)().item() == OBJECTIVE and len(stock.manifest.unused) == 4


def test_a_prefix_chooses_only_a_configuration_of_just_that_name(folder):
    moved(folder, "*.dat", "cod_{name}")
    (folder / "cod_old.cfg").write_text("$fbarRange\n1 2\n")
    with pytest.raises(ts.InputError, match="several configurations"):
        ts.SAM(ts.read_stock(folder))


def test_one_table_of_discards_is_not_added_to_several_fleets(folder):
    LAYOUTS["taf"](folder)
    for name in ("latage_A", "latage_B"):
        shutil.copy(folder / "catage.csv", folder / f"{name}.csv")
    (folder / "catage.csv").rename(folder / "datage.csv")
    with pytest.raises(ts.InputError, match="discards of no one fleet"):
        ts.read_stock(folder)


def test_discards_that_the_index_file_omits_are_pointed_out(folder):
    as_index_with_discards(folder)
    edit(folder / "index.txt", lambda lines: [x for x in lines if x not in ("f22.txt", "f23.txt", "absent.txt")])
    (folder / "f22.txt").rename(folder / "dinum.txt")
    with pytest.warns(ts.TorchstockWarning, match="dinum.txt is not used: it looks like discards"):
        ts.read_stock(folder)


def test_raw_tables_in_place_of_incomplete_processed_ones_are_pointed_out(folder):
    moved(folder, "*.dat", "boot/data/{name}")
    (folder / "data").mkdir()
    CATCH.values.to_csv(folder / "data/catage.csv")
    with pytest.warns(ts.TorchstockWarning, match="all are taken from boot/data"):
        ts.read_stock(folder)


def test_the_errors_of_an_index_in_a_long_table_are_no_survey(tmp_path):
    table = long_table()
    pd.concat([table, table[table["quantity"] == "index"].assign(quantity="cv")]).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.warns(ts.TorchstockWarning, match="quantity 'cv', which is no index"):
        assert len(ts.read_stock(tmp_path / "a.csv").surveys) == 2


def test_a_plain_table_replaces_a_survey_and_its_lost_weights_are_pointed_out(tmp_path, capsys):
    STOCK.fleet("Spring").values.to_csv(tmp_path / "spring.csv")
    (tmp_path / "w.csv").write_text("fleet,year,age,weight\nSpring,2001,1,0.5\n")
    assert run("check", EXAMPLE, "--survey", tmp_path / "spring.csv", "--weights", tmp_path / "w.csv") == 0
    assert "weights or matrices of Spring go with its old values" in capsys.readouterr().out
