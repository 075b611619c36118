"""Saved SAM fits and FLR objects, changed in the ways that real ones differ."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support import r_files
from tests.support.commands import run
from tests.support.r_files import numbers, put, r_list
from tests.support.stocks import EXAMPLE
from torchstock.data.r.objects import NULL, RObject
from torchstock.data.r.serialised import read_objects

NLL = 87.039119
COD = ts.read_stock(EXAMPLE)


@pytest.fixture
def sam(cases):
    """The object, without the copy of its data in `obj`, so that a change need only be made once."""
    (fit,) = (item for _, item in read_objects(cases / "sam/saved-fit/model.RData").items() if "sam" in item.classes)
    put(fit, "obj", r_list(env=r_list(map=r_list())))
    return fit


def read(tmp_path, fit):
    return ts.read_stock(r_files.save(tmp_path / "model.RData", fit=fit))


def test_a_fit_is_chosen_by_name_also_within_a_list(tmp_path, sam, capsys):
    other = RObject(sam.kind, list(sam.value), dict(sam.attributes))
    put(other, "opt", r_list(objective=numbers([5.0])))
    path = r_files.save(tmp_path / "runs.RData", fits=r_list(base=sam, other=other), x=numbers([1]))
    assert run("fit", path) == 2
    assert "fits$base, fits$other; choose one with --stock" in capsys.readouterr().err
    assert ts.read_stock(path, stock="fits$base").origin.saved_fit.objective == pytest.approx(NLL)
    assert run("fit", path, "--stock", "other") == 0
    said = capsys.readouterr()
    assert "stored the objective 5.000000; ours is 87.0391" in said.out and "the results are not SAM's" in said.err


def test_held_and_tied_parameters_and_bounds_carry_over_and_survive_init(tmp_path, sam, cases):
    put(sam.get("obj").get("env"), "map", r_list(logFpar=numbers([1, 1, 2, 3, 4, np.nan, 5])))
    put(sam, "low", r_list(logSdLogN=numbers([-0.2, -np.inf])))
    held = sam.get("pl").get("logFpar").value[5]
    by_hand = ts.SAM(ts.read_stock(cases / "sam/saved-fit"))
    by_hand.theta.tie("logFpar[0]", "logFpar[1]").fix("logFpar[5]", held).bound("logSdLogN[0]", -0.2)
    expected = ts.fit(by_hand, standard_errors=False).nll[0]
    assert expected > NLL + 1
    assert ts.fit(ts.SAM(read(tmp_path, sam)), standard_errors=False).nll[0] == pytest.approx(expected, abs=1e-5)
    assert run("init", tmp_path / "plain", "--from", tmp_path / "model.RData") == 0
    again = ts.SAM(ts.read_stock(tmp_path / "plain"))
    assert ts.fit(again, standard_errors=False).nll[0] == pytest.approx(expected, abs=1e-5)


def test_an_element_that_no_key_uses_shifts_no_held_value(tmp_path, sam):
    keys = sam.get("conf").get("keyVarObs").numbers("keys").copy()
    put(sam.get("conf"), "keyVarObs", numbers(np.where(keys > 0, keys + 1, keys)))
    sds = sam.get("pl").get("logSdLogObs").value
    put(sam.get("pl"), "logSdLogObs", numbers([sds[0], 9.0, *sds[1:]]))
    put(sam.get("obj").get("env"), "map", r_list(logSdLogObs=numbers([1, np.nan, 2, np.nan])))
    stock = read(tmp_path, sam)
    assert stock.config.parameters == {"logSdLogObs[2]": {"fix": sds[2]}}
    assert ts.SAM(stock, from_saved=True)().item() == pytest.approx(NLL, abs=1e-6)


def test_without_obj_a_held_value_shows_by_its_lack_of_a_standard_error(tmp_path, sam):
    put(sam, "obj", NULL)
    sam.get("plsd").get("logSdLogN").value[1] = np.nan
    assert read(tmp_path, sam).config.parameters == {}  # it is still among the optimiser's parameters
    names = sam.get("opt").get("par").names
    names.remove("logSdLogN")
    put(sam.get("opt"), "par", numbers(np.zeros(len(names)), names=r_files.texts(*names)))
    assert list(read(tmp_path, sam).config.parameters) == ["logSdLogN[1]"]


def test_weights_correlations_and_tags(tmp_path, sam, cases):
    data = sam.get("data")
    aux = data.get("aux").numbers("aux")
    weights = np.where((aux[:, 1] == 2) & (aux[:, 0] == 2010), aux[:, 2], np.nan)
    correlation = 0.4 ** np.abs(np.subtract.outer(range(4), range(4)))
    positions = np.full((4, 21), np.nan)
    positions[2, 5] = 0
    # Release year, fleet, age, recapture year, year class, scanned, released, type
    tags = np.array([[2010, 4, 3, 2011, 2007, 9000, 800, 1], [2012, 4, 2, 2014, 2010, 7000, 900, 1]])
    put(data, "aux", numbers(np.vstack([np.pad(aux, ((0, 0), (0, 5)), constant_values=np.nan), tags])))
    put(data, "logobs", numbers([*data.get("logobs").value, 3, 0]))
    put(data, "weight", numbers([*weights, np.nan, np.nan]))
    put(data, "corList", RObject("list", [numbers(correlation)]))
    put(data, "idxCor", numbers(positions))
    put(data, "fleetTypes", numbers([0, 2, 2, 5]))
    put(data, "sampleTimes", numbers([*data.get("sampleTimes").value, 0]))
    conf = sam.get("conf")
    for name, item in conf.items():
        values = item.numbers(name) if item.kind == "numbers" else np.empty(0)
        if len(values) == 3:
            last = np.full_like(values[:1], -1) if values.ndim == 2 else values[:1]
            levels = {key: own for key, own in item.attributes.items() if key == "levels"}
            put(conf, name, numbers(np.concatenate([values, last]), **levels))

    plain = ts.read_stock(cases / "sam/saved-fit")
    catch, spring, autumn = plain.fleets
    spring = replace(spring, weights=pd.DataFrame([[1.0, 2, 3, 4, 5]], [2010], spring.ages))
    columns = ["release_year", "recapture_year", "year_class", "scanned", "released", "recaptured"]
    table = pd.DataFrame([[2010, 2011, 2007, 9000, 800, 3], [2012, 2014, 2010, 7000, 900, 0]], columns=columns)
    by_hand = replace(plain, fleets=[catch, spring, replace(autumn, covariances={2006: correlation})], tags=table)
    expected = ts.SAM(replace(by_hand, config_path=None), plain.config)().item()
    assert expected != pytest.approx(ts.SAM(plain)().item(), abs=1)
    assert ts.SAM(read(tmp_path, sam))().item() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("part", "name", "values", "message"),
    [
        ("data", "fleetTypes", [0, 2, 6], "type 6, which is not supported"),
        ("conf", "keyLogFmu", [0], r"\$keyLogFmu is 0, but torchstock does not support"),
        ("conf", "somethingNew", [2], r"conf\$somethingNew is set"),
        ("data", "logobs", [1.0], "not a whole sam object"),
    ],
)
def test_what_we_lack_is_refused_by_name(tmp_path, sam, part, name, values, message):
    put(sam.get(part), name, numbers(values))
    with pytest.raises(ts.InputError, match=message):
        read(tmp_path, sam)


def test_a_saved_fit_is_evaluated_at_its_own_estimates(cases, tmp_path, quick_plots):
    assert run("fit", cases / "sam/saved-fit/model.RData", "--no-optimise", "--out", tmp_path) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["nll"] == pytest.approx(summary["stored_nll"], abs=1e-8)


def test_flr_objects_saved_apart_give_the_same_model(tmp_path):
    r_files.save_rds(tmp_path / "stk.rds", r_files.fl_stock(COD, (2, 4)))
    r_files.save_rds(tmp_path / "idx.rds", r_files.fl_indices(COD))
    expected = ts.SAM(replace(COD, config_path=None), ts.SAMConfig(fbar=(2, 4)))
    for path in (tmp_path, tmp_path / "stk.rds"):
        with pytest.warns(ts.TorchstockWarning, match="defaults are fitted"):
            model = ts.SAM(ts.read_stock(path))
        assert model.config == expected.config
        assert model().item() == pytest.approx(expected().item(), abs=1e-9)
    assert ts.XSA(ts.read_stock(tmp_path)).structure()["config"]["fbar"] == [2, 4]


def test_an_flstock_without_a_plus_group_gets_none(tmp_path):
    path = r_files.save(tmp_path / "a.RData", a=r_files.fl_stock(COD, (2, 4), False), b=r_files.fl_indices(COD))
    assert ts.read_stock(path).config.fleets["catch"].plus_group is False


def test_an_flstock_with_iterations_is_refused(tmp_path):
    stock = r_files.fl_stock(COD, (2, 4))
    mortality = stock.attribute("m")
    mortality.value = np.tile(mortality.value, 2)
    mortality.attribute("dim").value[-1] = 2
    with pytest.raises(ts.InputError, match="m has 2 of the axis iter"):
        ts.read_stock(r_files.save(tmp_path / "a.RData", stk=stock))
