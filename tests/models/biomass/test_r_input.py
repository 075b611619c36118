"""SPiCT's input list from an R file. No fit that SPiCT saved is at hand, so that one is made after its description."""

import numpy as np
import pytest

import torchstock as ts
from tests.support.r_files import numbers, r_list, save, save_rds, texts
from tests.support.spict_cases import case_of
from tests.support.stocks import CATCHES
from torchstock.data.r.objects import RObject
from torchstock.workflow.building import build
from torchstock.workflow.options import ModelOptions

DATA = ts.read_catches(CATCHES)
OFF = numbers([0, 0, 0])


def unnamed(items):
    return RObject("list", [numbers(item) for item in items])


def inp_of(data, **more):
    indices = data.indices.values()
    return {
        "obsC": numbers(data.catch),
        "timeC": numbers(data.catch.index),
        "obsI": unnamed(indices),
        "timeI": unnamed(index.index for index in indices),
        **more,
    }


def test_an_official_list_gives_spict_s_objective(reference, tmp_path):
    model, expected = case_of(reference, "na_sma")
    data = model.catches()
    log_half = -0.6931472
    inp = inp_of(
        data,
        stdevfacI=unnamed(data.sd_factors[name] for name in data.indices),
        robflagi=numbers([0, 1]),
        phases=r_list(logitpp=numbers([-1])),
        priors=r_list(
            logalpha=OFF, logbeta=OFF, logsdc=numbers([-2.302585, 1]), logsdi=unnamed([[log_half, 1, 1]] * 2)
        ),
    )
    save_rds(tmp_path / "inp.rds", r_list(**inp))
    (model,) = build(tmp_path / "inp.rds", ModelOptions()).models
    assert ts.fit(model, standard_errors=False).nll[0] == pytest.approx(expected["objective"], abs=1e-4)


def test_a_saved_fit_gives_its_settings_and_options_change_them(tmp_path):
    inp = inp_of(
        DATA,
        ns=numbers([145]),
        dteuler=numbers([0.25]),
        msytype=texts("d"),
        seasontype=numbers([0]),
        MSYregime=numbers([1] * 60 + [2] * 85),
        phases=r_list(logn=numbers([-1]), logqf=numbers([-1]), logK=numbers([1])),
        ini=r_list(logn=numbers([0.4]), logqf=numbers([0]), logK=numbers([5])),
        priors=r_list(logq=unnamed([[0, 1, 0], [-1, 2, 1]]), logB=numbers([6, 1, 1, 2000, 0]), isdb2gamma=OFF),
    )
    fit = r_list("spictcls", inp=r_list(**inp), opt=r_list(objective=numbers([1.5])))
    save(tmp_path / "run.RData", res=fit, other=r_list(**inp_of(DATA)))
    with pytest.raises(ts.InputError, match="several SPiCT inputs: res and other"):
        ts.SPiCT.from_r(tmp_path / "run.RData")
    (model,) = build(tmp_path / "run.RData", ModelOptions(stock=["res"], set=["priors.logK=[7,1]"])).models
    config = model.structure()["config"]
    assert (config["steps"], config["regime_starts"], config["reference_points"]) == (4, [2005], "deterministic")
    assert config["priors"] == {"logq": {"index1": False, "index2": [-1, 2]}, "logB": [6, 1, 2000], "logK": [7, 1]}
    assert model.theta.values[model.theta.fixed].tolist() == [0.4]
    assert any("own objective was 1.50000" in note for note in model.notes())


def test_what_is_not_used_is_named(tmp_path):
    save_rds(tmp_path / "a.rds", r_list(**inp_of(DATA, catchunit=texts("t"), ini=r_list(logK=numbers([5])))))
    with pytest.warns(ts.TorchstockWarning, match=r"not used: catchunit and ini\$logK"):
        model = ts.SPiCT.from_r(tmp_path / "a.rds")
    np.testing.assert_array_equal(model.observed, ts.SPiCT(DATA).observed)
    with pytest.raises(ts.InputError, match="from_r"):
        ts.read_catches(tmp_path / "a.rds")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"seasontype": numbers([2])}, "seasontype is not supported"),
        ({"mapsdi": numbers([1, 1])}, "mapsdi is not supported"),
        ({"priors": r_list(isdb2gamma=numbers([1, 1, 1]))}, "isdb2gamma"),
        ({"timeC": numbers([1, 2])}, "obsC, timeC and stdevfacC have different lengths"),
        ({"phases": r_list(logK=numbers([-1]))}, "ini does not say at what value"),
        ({"dteuler": numbers([0.3])}, "1 over a whole number"),
    ],
)
def test_what_cannot_be_done_is_refused(tmp_path, more, message):
    save_rds(tmp_path / "a.rds", r_list(**inp_of(DATA) | more))
    with pytest.raises(ts.InputError, match=message):
        ts.SPiCT.from_r(tmp_path / "a.rds")
