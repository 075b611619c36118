"""Against SAM's own results."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.dense import gradient_of

pytestmark = pytest.mark.filterwarnings("ignore:.*repeats its last column")

VARIANTS = ["bevholt", "cor", "corflag0", "corflag1", "cov", "covweight", "ricker", "us"]
CASES = ["nscod", "nsher", "codIN3Ben", "nscodcovar", "herringVar", "nsher_bevholt", "nsher_ricker"]
CASES += [f"nscod_{variant}" for variant in VARIANTS]


def case_of(reference, name):
    folder = reference / "sam" / name
    expected, matrices = json.loads((folder / "expected.json").read_text()), folder / "matrices.csv"
    stock = ts.read_stock(folder.parent / expected["data_folder"], matrices=matrices if matrices.exists() else None)
    model = ts.SAM(stock, folder / "model.cfg")
    for parameter, values in (expected["held_fixed"] or {}).items():
        for element, value in enumerate(values):
            if value is not None:
                model.theta.fix(f"{parameter}[{element}]", value)
    return model, expected


@cache
def fitted(reference, name):
    model, expected = case_of(reference, name)
    return ts.fit(model), expected


def flat(values):
    values = values.values() if isinstance(values, dict) else [values]
    return np.concatenate([np.atleast_1d(np.array(each, dtype=float)) for each in values])


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_away_from_the_optimum(reference, name):
    model, expected = case_of(reference, name)
    point = expected["off_optimum"]
    for parameter, values in point["fixed_effects"].items():
        model.theta.start(parameter, [values])
    gradient = flat(point["gradient"])
    assert model().item() == pytest.approx(point["nll"], abs=1e-6)
    np.testing.assert_allclose(
        gradient_of(model)[model.theta.free()], gradient[np.isfinite(gradient)], atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("name", CASES)
def test_fit_from_default_starts(reference, name):
    fit, expected = fitted(reference, name)
    row = fit.summary().iloc[0]
    assert (row.converged, row.n_parameters) == (True, expected["n_fixed"])
    assert row.nll == pytest.approx(expected["nll"], abs=1e-5)
    for quantity in ("ssb", "fbar", "recruitment", "catch", "tsb"):
        ours, theirs = fit.series(quantity), pd.DataFrame(expected[quantity])
        assert ours["year"].tolist() == theirs["year"].tolist()
        np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-3)
        np.testing.assert_allclose(np.log(ours.high / ours.low) / 1.96, np.log(theirs.high / theirs.low) / 2, rtol=1e-2)
    np.testing.assert_allclose(
        fit.states()["sd"], np.hstack([expected["logN_se"], expected["logF_se"]]).ravel(), rtol=1e-2
    )
    parameters = fit.parameters()
    at_limit = parameters["role"] == "at-limit"
    assert parameters["parameter"][at_limit].tolist() == ["rec_pars[1]"] * (name in ("nscod_ricker", "nscod_bevholt"))
    np.testing.assert_allclose(parameters["estimate"][~at_limit], flat(expected["fixed_effects"])[~at_limit], atol=1e-4)
    np.testing.assert_allclose(parameters["sd"][~at_limit], flat(expected["fixed_effects_se"])[~at_limit], rtol=1e-2)


@pytest.mark.parametrize("name", CASES)
def test_the_configuration_survives_toml_and_the_stock_survives_writing(reference, name, tmp_path):
    model, _ = case_of(reference, name)
    model.config.write(tmp_path / "model.toml")
    ts.write_stock(model.stock(), tmp_path / "stock")
    again = ts.SAM(ts.read_stock(tmp_path / "stock"), tmp_path / "model.toml")
    assert again.theta.meanings == model.theta.meanings
    again.theta.values.data = model.theta.values.data
    assert again().item() == pytest.approx(model().item(), abs=1e-7)


@pytest.mark.parametrize("name", ["nscod", "nsher"])
def test_peels_and_mohn_s_rho(reference, name):
    fit, expected = fitted(reference, name)
    study, theirs = ts.studies.retro(fit), expected["retro"]
    np.testing.assert_allclose(study.summary()["nll"], theirs["nll"], atol=1e-5)
    for quantity, rho in theirs["mohn_rho"].items():
        peels = study.tables["peels"].query("quantity == @quantity")
        assert peels["year"].tolist() == theirs["terminal_year"]
        np.testing.assert_allclose(peels["estimate"], theirs[quantity], rtol=1e-3)
        assert study.table.set_index("quantity")["rho"][quantity] == pytest.approx(rho, abs=1e-4)


@pytest.mark.parametrize("name", ["nscod", "nsher"])
def test_leaving_a_survey_out(reference, name):
    fit, expected = fitted(reference, name)
    study, theirs = ts.studies.leave_out(fit), expected["leave_one_out"]
    fleets = [expected["fleets"]["name"][number - 1] for number in theirs["dropped_fleet"]]
    members, ssb = (
        study.summary().set_index("member").loc[fleets],
        study.table.query("quantity == 'ssb'").set_index("fleet").loc[fleets],
    )
    assert (members["n_parameters"].tolist(), ssb["year"].tolist()) == (theirs["n_fixed"], theirs["terminal_year"])
    np.testing.assert_allclose(members["nll"], theirs["nll"], atol=1e-5)
    np.testing.assert_allclose(ssb["estimate"], theirs["ssb"], rtol=1e-3)


# Catch residuals by year and age at which SAM's inner optimiser gave up before the mode. These are TMB's values when
# it may not, from experiments/residuals_in_tmb, which with TMB's default gives SAM's own to 1e-10.
AT_THE_MODE = {
    "nscod": {1965: {5: 0.3404, 6: 0.8368}},
    "nsher": {
        1952: {1: 1.0599, 2: -2.5074},
        1961: {0: 2.3237},
        1970: {6: -0.6717},
        1971: {4: -0.1680, 5: -0.7242, 6: 0.8011},
        1972: {5: -0.5463, 6: -1.4993, 7: -3.4970},
        1973: {0: -1.1741, 3: 0.5274, 4: 1.7964, 5: 1.4258, 6: 1.8117, 7: 3.7291},
        1974: {8: 2.5461},
        1975: {0: -1.4620},
        1980: {0: 1.5258, 1: -0.3769, 2: 0.5326, 3: 1.0689},
        1981: {2: 0.2102, 3: -1.1241, 5: 0.2367, 6: 4.4695},
    },
}


@pytest.mark.parametrize("name", ["nscod", "nsher"])
def test_one_step_residuals(reference, name):
    ours = ts.studies.residuals(fitted(reference, name)[0]).tables["residuals"]
    theirs = pd.read_csv(reference / "sam" / name / "osa_residuals.csv").set_index(["fleet", "year", "age"])["residual"]
    for year, values in AT_THE_MODE[name].items():
        for age, value in values.items():
            theirs[1, year, age] = value
    later = (ours["year"] >= ours["year"].min() + 2).to_numpy()
    np.testing.assert_allclose(ours["residual"][later], theirs[later], atol=1e-2, rtol=0)
