"""Which configuration is fitted, and that the user is told."""

import json
import shutil

import pytest

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import EXAMPLE

STOCK = ts.read_stock(EXAMPLE)
CFG = (EXAMPLE / "model.cfg").read_text()
OTHER = CFG.replace(" 3 5\n", " 2 4\n")


def test_defaults_are_announced_first_and_the_manifest_is_stored(folder, capsys, quick_plots):
    (folder / "model.cfg").unlink()
    (folder / "cn_old.txt").write_text("x")
    assert run("fit", folder, "--out", folder / "out") == 0
    said = capsys.readouterr()
    assert said.out.startswith("DEFAULTS FITTED") and "defaults are fitted" in said.err
    manifest = json.loads((folder / "out/summary.json").read_text())["manifest"]
    assert {"file": "nm.dat", "purpose": "natural mortality"} in manifest["used"]
    assert [each["file"] for each in manifest["unused"]] == ["cn_old.txt"]
    assert "defaults" in manifest["assumed"][0]


def test_of_several_configurations_the_user_chooses(folder, capsys):
    (folder / "model.cfg").rename(folder / "base.cfg")
    (folder / "conf").mkdir()
    (folder / "conf/final.cfg").write_text(OTHER)
    (folder / "conf/viewextra.cfg").write_text("no model")
    assert run("fit", folder) == 2
    assert "several configurations: base.cfg, conf/final.cfg; choose one with --config" in capsys.readouterr().err
    assert run("check", folder, "--config", folder / "conf/final.cfg") == 0
    assert "Fbar is over ages 2-4" in capsys.readouterr().out


def test_model_cfg_comes_first_with_a_warning_and_a_copy_is_no_rival(folder):
    (folder / "trial.cfg").write_text(OTHER)
    with pytest.warns(ts.TorchstockWarning, match="trial.cfg is not used"):
        assert ts.read_stock(folder).config.fbar == [3, 5]
    (folder / "model.cfg").unlink()
    shutil.copy(folder / "trial.cfg", folder / "copy.cfg")
    assert ts.read_stock(folder).config.fbar == [2, 4]


def test_the_format_of_admb_is_refused_and_not_passed_over(folder):
    (folder / "model.cfg").write_text("# Min Age\n1\n# Max Age\n7\n")
    with pytest.raises(ts.InputError, match="ADMB"):
        ts.SAM(ts.read_stock(folder))


@pytest.mark.parametrize(
    "text",
    [
        CFG.replace("$corFlag", "$corFlag | 0 is independent"),
        CFG.replace("$fbarRange\n 3 5", "$FBARRANGE\t3 5"),
        CFG + "$hockeyStickCurve\n20\n$seasonFirstYear\n-Inf\n$boundF\nNA NA\n$keyStockWeightMean\n7 7\n",
    ],
)
def test_a_cfg_as_people_keep_it(folder, text):
    (folder / "model.cfg").write_text(text)
    assert ts.SAM(ts.read_stock(folder)).config == ts.SAM(STOCK).config


def test_numbers_after_a_key_give_way_to_those_below_it(folder):
    (folder / "model.cfg").write_text(CFG.replace("$fbarRange", "$fbarRange 1 2"))
    with pytest.warns(ts.TorchstockWarning, match="passed over"):
        assert ts.read_stock(folder).config.fbar == [3, 5]


@pytest.mark.filterwarnings("error::torchstock.TorchstockWarning")
def test_one_setting_is_changed_and_the_rest_kept():
    changed = ts.SAM(STOCK, STOCK.config.changed(fbar=[2, 4]).changed("spring", correlation="ar")).config
    own = ts.SAM(STOCK).config
    assert (changed.fbar, changed.fleets["Spring"].correlation) == ([2, 4], "ar")
    assert changed.fleets["catch"] == own.fleets["catch"]
    with pytest.raises(ts.InputError, match=r"^fbar is \[2, 40\]"):
        ts.SAM(STOCK, STOCK.config.changed(fbar=[2, 40]))


def test_a_configuration_that_sets_aside_the_folders_says_so():
    with pytest.warns(ts.TorchstockWarning, match="model.cfg is set aside"):
        model = ts.SAM(STOCK, ts.SAMConfig(fbar=[2, 4]))
    assert "set aside" in model.notes()[0]


def test_toml_takes_sams_spellings(tmp_path):
    (tmp_path / "a.toml").write_text('[fleets.Spring]\ncorrelation = "AR"\n[fleets.Autumn]\ncorrelation = "ID"')
    fleets = ts.SAM(STOCK, tmp_path / "a.toml").config.fleets
    assert (fleets["Spring"].correlation, fleets["Autumn"].correlation) == ("ar", "independent")
