import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchstock as ts
from experiments.simulated_samples import FORMULAS, SDS, simulated_samples
from torchstock.samples import CompositionMortality, LengthMixture, age_composition, catch_at_age

TABLES, TRUTH = simulated_samples(1, years=4, samples=70)
OPTIONS = {key: value for key, value in FORMULAS.items() if key != "formula"} | {"ignore": ["lab"]}
COUNTS = TABLES["ages"].filter(like="age")


@pytest.fixture(scope="module")
def composition():
    return age_composition(TABLES["ages"], FORMULAS["formula"])


def caught(composition, **options):
    return catch_at_age(TABLES["landings"], composition, TABLES["weights"], TABLES["species"], **OPTIONS | options)


def test_without_effects_it_is_the_multinomial():
    found = age_composition(TABLES["ages"], overdispersion=None).predict(pd.DataFrame({"cell": [1]}))
    shares, total = (COUNTS.sum() / COUNTS.to_numpy().sum()).to_numpy(), COUNTS.to_numpy().sum()
    np.testing.assert_allclose(found.table["estimate"], shares, rtol=1e-3)
    np.testing.assert_allclose(found.covariance, (np.diag(shares) - np.outer(shares, shares)) / total, rtol=2e-3)


def test_adjacent_logits_are_log_ratios():
    found = age_composition(TABLES["ages"], overdispersion=None, logits="adjacent").logits(pd.DataFrame({"cell": [1]}))
    np.testing.assert_allclose(found["estimate"], -np.diff(np.log(COUNTS.sum())), atol=1e-6)


def test_variance_components_are_recovered(composition):
    found = composition.components().groupby("term")["sd"].mean().to_dict()
    assert found == pytest.approx(SDS, abs=0.15)
    assert (composition.tests().query("term == 'sample'")["p"] < 1e-6).all()


def test_an_unsampled_cell_is_less_certain_and_goes_with_its_neighbours(composition):
    sampled = TABLES["ages"].groupby(["year", "area", "square"]).size().idxmax()
    cells = pd.DataFrame([sampled, (*sampled[:2], 99), (sampled[0], "new", 1), (sampled[0], "new", 2)])
    found = composition.predict(cells.set_axis(["year", "area", "square"], axis=1).assign(month=5), ignore=["lab"])
    youngest = found.covariance[::4, ::4]
    assert youngest[0, 0] < youngest[1, 1] < youngest[2, 2] and youngest[2, 3] > 3 * abs(youngest[0, 3])
    np.testing.assert_allclose(found.covariance.reshape(16, 4, 4).sum(2), 0, atol=1e-12)


def test_wide_long_and_saved_tables_give_the_same(tmp_path):
    wide = TABLES["ages"].assign(square=lambda x: x["square"].map("3{}E9".format))
    long = wide.reset_index(names="Sample").melt(["Sample", "year", "square"], list(COUNTS), "Age", "Count")
    long["Age"] = long["Age"].str[3:]
    long.to_csv(tmp_path / "long.csv", sep=";", index=False, encoding="utf-16")
    wide.rename(columns=str.upper).to_excel(tmp_path / "wide.xlsx", index=False, startrow=2)
    fits = [
        age_composition(x, "factor(year) + (1|square)", ages=(1, 3))
        for x in (wide, tmp_path / "long.csv", tmp_path / "wide.xlsx")
    ]
    for fit in fits[1:]:
        pd.testing.assert_frame_equal(fit.coefficients(), fits[0].coefficients(), atol=1e-4)
        assert fit.models[1].effects()["level"].tolist()[:2] == ["30E9", "31E9"]


def test_the_catch_by_hand():
    weights = pd.DataFrame({"weight": [0.9, 1.1, 1.0, 1.0]})
    species = pd.DataFrame({"share": [0.8, 1.0, 0.9, 0.9] * 50 + [0.0] * 50})
    plain = age_composition(pd.DataFrame({"age1": [3000, 3000], "age2": [1000, 1000]}), overdispersion=None)
    found = catch_at_age(pd.DataFrame({"year": [2000], "landings": [100]}), plain, weights, species, weight_formula="1")
    np.testing.assert_allclose(found.table["estimate"], [100 * 0.8 * 0.9 * p for p in (0.75, 0.25)], rtol=5e-3)
    parts = np.array([0.2 / 0.8 / 250 + 0.005 / 0.81 / 199, 0.02 / 3 / 4, 0.25 / 0.75 / 8000])
    assert found.covariance[0, 0] == pytest.approx(parts.sum(), rel=0.02)
    np.testing.assert_allclose(found.table.filter(like="_share").iloc[0], parts / parts.sum(), atol=0.01)


@pytest.mark.slow
def test_the_delta_method_and_the_bootstrap_agree_and_cover(composition):
    with torch.device("meta"):
        delta, drawn = caught(composition), caught(composition, replicates=40)
    assert drawn.replicates == 40 and 0.85 < (drawn.table["log_sd"] / delta.table["log_sd"]).mean() < 1.2
    assert abs(drawn.table["age_share"] - delta.table["age_share"]).mean() < 0.1
    errors = np.log(delta.table["estimate"] / TRUTH.ravel())
    assert 0.005 < stats.chi2.sf(errors @ np.linalg.solve(delta.covariance, errors), len(errors)) < 0.995


def test_sam_takes_the_catch_with_its_covariance(composition, tmp_path):
    found = caught(composition)
    years, ages = range(2021, 2025), range(1, 5)
    ones = pd.DataFrame(1.0, years, ages)
    own = ts.Fleet("catch", "catch", ones, catch_weight=ones)
    stock = ts.Stock("sandeel", [own, ts.Fleet("survey", "survey", ones)], ones, ones, ones / 2)
    model = ts.SAM(
        stock.with_fleet(found.fleet(own)), ts.SAMConfig(fleets={"catch": ts.FleetConfig(error_structure=15)})
    )
    np.testing.assert_allclose(model.observer_0.variance.ravel(), found.table["log_sd"] ** 2)
    found.write(tmp_path)
    (read,) = ts.read_fleets(tmp_path, own)
    np.testing.assert_allclose(read.values.to_numpy().ravel(), found.table["estimate"])
    np.testing.assert_allclose(read.covariances[2022], found.covariance[4:8, 4:8])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda x: x.drop(columns="month"), "landings.csv: has no column month"),
        (
            lambda x: x.replace({"year": {2024: 2025}}),
            "landings.csv: factor.year. is 2025 in row 254, but no fitted row",
        ),
        (lambda x: x.assign(landings=x["landings"].where(x.index != 3, -1)), "line 5: landings is '-1.0'"),
        (lambda x: x.assign(area=x["area"].where(x.index != 3)), "line 5: this row has no area"),
        (
            lambda x: x.assign(month=x["month"].astype(object).where(x.index != 3, "May")),
            "line 5: 'May' is among the numbers",
        ),
    ],
)
def test_bad_landings(composition, tmp_path, damage, message):
    damage(TABLES["landings"]).to_csv(tmp_path / "landings.csv", index=False)
    with pytest.raises(ts.InputError, match=message):
        catch_at_age(tmp_path / "landings.csv", composition, TABLES["weights"], **OPTIONS)


def test_bad_samples():
    for table, formula, message in (
        (TABLES["ages"].assign(lab="K"), "(1|lab)", "for age 1, the factor lab has only the level K"),
        (TABLES["ages"].drop(columns=list(COUNTS)), "1", "needs a column age"),
        (TABLES["ages"].assign(age2=0), "1", "age 2 has no fish of that age"),
    ):
        with pytest.raises(ts.InputError, match=message):
            age_composition(table, formula)
    patchy = TABLES["ages"].query("not (year == 2021 and area == 'A')")
    with pytest.raises(ts.InputError, match="combination of levels that no fitted row determines"):
        age_composition(patchy, "factor(year) * area", ages=(1, 2)).predict(TABLES["landings"])


SHARES, MEANS, SPREADS = np.array([0.6, 0.3, 0.1]), np.array([18.0, 25, 31]), np.array([2.4, 3.2, 3.1])


def length_stratified(seed):
    """3,000 measured fish, and 15 aged ones from each class."""
    random = np.random.default_rng(seed)
    age = random.choice(3, 33_000, p=SHARES)
    fish = pd.DataFrame({"age": age, "length": np.floor(random.normal(MEANS[age], SPREADS[age]))})
    return fish[:3000].value_counts("length"), fish[3000:].groupby("length").head(15)


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
def test_length_stratified_shares_are_unbiased_with_honest_errors():
    scores = []
    for seed in range(25):
        measured, aged = length_stratified(seed)
        fit = age_composition(aged, "length + I(length^2)", overdispersion=None)
        table = fit.predict(measured.reset_index(), by=[]).table
        scores.append((table["estimate"] - SHARES) / table["sd"])
    assert np.abs(np.mean(scores, 0)).max() < 0.6 and 0.7 < np.std(scores) < 1.3


def test_the_normal_mixture_is_recovered_alone_in_a_batch_and_from_a_file(tmp_path):
    models = []
    for seed in range(30):
        measured, aged = length_stratified(seed)
        models.append(
            LengthMixture(measured.reindex(range(55), fill_value=0), pd.crosstab(aged["length"], aged["age"]))
        )
    fit = ts.fit(models)
    found, truth = fit.series(), np.concatenate([np.tile(x, 30) for x in (SHARES, MEANS, SPREADS)])
    assert 0.9 < ((found["low"] < truth) & (truth < found["high"])).mean() < 0.99
    fit.save(tmp_path / "fit.npz")
    assert ts.fit(ts.load(tmp_path / "fit.npz")[4].model).nll[0] == pytest.approx(ts.fit(models[4]).nll[0], abs=1e-6)


def test_mortality_from_compositions_alone(tmp_path):
    random, selection = np.random.default_rng(1), np.array([0.1, 0.35, 0.7, 0.9, 1, 1])
    level = np.append(f := random.uniform(0.3, 1.2, 19), f[-1])
    numbers, catch = np.exp(random.normal(0, 1, (20, 6))), []
    for year, f in enumerate(level[:, None] * selection):
        catch.append(numbers[year] * f / (f + 0.2) * -np.expm1(-f - 0.2))
        numbers[year + 1 : year + 2, 1:] = (numbers[year] * np.exp(-f - 0.2))[:-1]
    shares = pd.DataFrame(catch * np.exp(random.normal(0, 0.002, (20, 6))), range(2000, 2020), range(1, 7))
    fit = ts.fit(CompositionMortality(shares.div(shares.sum(axis=1), axis=0)))
    found = fit.series("f")
    assert fit.converged[0] and ((found["low"] < level) & (level < found["high"])).mean() > 0.8
    assert (found["high"] / found["low"]).median() < 1.5
    fit.save(tmp_path / "fit.npz")
    assert ts.fit(ts.load(tmp_path / "fit.npz").model).nll[0] == pytest.approx(fit.nll[0], abs=1e-6)
