import json

import numpy as np
import pandas as pd
import pytest

from torchstock.regression import gam, glmm
from torchstock.regression.splines import Cyclic, ThinPlate

FITS = [
    *("tp1d_reml", "tp1d_ml", "tp1d_gcv", "tp1d_reml_gamma", "ts1d_reml", "tp2d_reml", "ts2d_reml", "cc_given_knots"),
    *("cc_default_knots", "re_reml", "by_numeric", "by_factor", "binomial_ubre", "binomial_ml", "gamma_reml"),
    "tweedie_reml",
]


@pytest.fixture(scope="module")
def hauls(reference):
    table = pd.read_csv(reference / "survey/index/hauls.csv", dtype={"Year": str}).query("'2011' <= Year <= '2015'")
    cod = table["cod2"]
    derived = {"y": np.log(cod + 1), "present": cod > 0.01, "w": cod + 0.1, "t": cod.where(cod >= 0.01, 0)}
    return table.assign(z=table["Depth"] / 100, **derived)


def refit(reference, hauls, name, held):
    theirs = json.loads((reference / "survey/gam/fits.json").read_text())["fits"][name]
    options = {key: theirs[key] for key in ("family", "method", "gamma")}
    options["knots"] = {"TimeShotHour": theirs["knots"]} if name == "cc_given_knots" else None
    if held:
        options |= {"smoothing": [each["lambda"] for each in theirs["smooths"]], "power": theirs.get("tweedie_p")}
    return gam(theirs["formula"], hauls, **options), theirs


@pytest.mark.parametrize("name", FITS)
def test_at_the_stored_smoothness(reference, hauls, name):
    fit, theirs = refit(reference, hauls, name, held=True)
    summary, predicted = fit.summary().iloc[0], fit.predict()
    expected = pd.read_csv(reference / "survey/gam/linear_predictors.csv")[name]
    np.testing.assert_allclose(predicted["predictor"], expected, atol=1e-6, rtol=0)
    np.testing.assert_allclose(predicted["sd"][::100], theirs["se_eta_every_100th_row"], rtol=1e-5)
    np.testing.assert_allclose(fit.smooths()["edf"], [each["edf"] for each in theirs["smooths"]], atol=1e-6)
    assert list(fit.smooths()["term"]) == [each["label"] for each in theirs["smooths"]]
    assert summary["score"] == pytest.approx(theirs["score"], abs=1e-6)
    assert summary["scale"] == pytest.approx(theirs["scale"], rel=1e-5)
    assert summary["loglik"] == pytest.approx(theirs["loglik"], abs=1e-4)
    coefficients = fit.coefficients().set_index("term")
    assert coefficients["estimate"].to_dict() == pytest.approx(theirs["parametric"], abs=1e-6)
    assert coefficients["sd"].to_dict() == pytest.approx(theirs["parametric_se"], rel=1e-5)


@pytest.mark.parametrize("name", FITS)
def test_with_our_own_search(reference, hauls, name):
    fit, theirs = refit(reference, hauls, name, held=False)
    summary = fit.summary().iloc[0]
    assert summary["converged"] and not summary["separated"]
    assert summary["score"] < theirs["score"] + (0.01 if "ML" in theirs["method"] else 1e-5)
    np.testing.assert_allclose(fit.smooths()["edf"], [each["edf"] for each in theirs["smooths"]], atol=0.1)
    assert summary.get("power") == pytest.approx(theirs.get("tweedie_p"), abs=0.002)


def test_the_bases_and_penalties(reference, hauls):
    theirs = json.loads((reference / "survey/gam/bases.json").read_text())
    for label, basis in (
        ("s(Depth)", ThinPlate(hauls[["Depth"]].to_numpy(float), 10, shrink=True)),
        ("s(lon,lat)", ThinPlate(hauls[["lon", "lat"]].to_numpy(), 30, shrink=True)),
        ("s(TimeShotHour)", Cyclic(hauls[["TimeShotHour"]].to_numpy(), 6, np.linspace(0, 24, 6))),
    ):
        np.testing.assert_allclose(abs(basis.fitted[::100]), np.abs(theirs[label]["X_every_100th_row"]), atol=1e-6)
        values = np.linalg.eigvalsh(basis.penalty)[::-1]
        np.testing.assert_allclose(values, theirs[label]["S_eigenvalues"], rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("species", ["cod", "haddock"])
@pytest.mark.parametrize("place", range(3))
def test_mixed_models(reference, species, place):
    theirs = json.loads((reference / f"survey/glmm/{species}_2005Q1.json").read_text())["logits"][place]
    fish = pd.read_csv(reference / f"survey/alk/{species}_2005Q1_aged_fish.csv", dtype={"StatRec": str})
    fish = fish.rename(columns={"Roundfish": "area", "StatRec": "rect", "haul_id": "haul", "Country": "country"})
    fish = fish.assign(older=fish["Age"] > theirs["age"], len=(fish["LngtCm"] - 30) / 10)
    fit = glmm(theirs["formula"].split(";")[0], fish[fish["Age"] >= theirs["age"]], weights="NoAtALK")
    summary = fit.summary().iloc[0]
    assert summary["converged"] and summary["loglik"] == pytest.approx(theirs["loglik"], abs=1e-3)
    assert fit.coefficients().set_index("term")["estimate"].to_dict() == pytest.approx(theirs["fixed"], rel=0.01)
    for term, sd in fit.components().set_index("term")["sd"].items():
        assert sd == pytest.approx(theirs["sd"][term], abs=0.02 if theirs["sd"][term] < 0.1 else 0, rel=0.01)
    modes = fit.effects().set_index(["term", "level"])["estimate"]
    for term, expected in theirs["conditional_modes"].items():
        assert modes[term].to_dict() == pytest.approx(expected, abs=0.02)
