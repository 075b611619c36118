import json
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.models import Level, level_series
from tests.support.stocks import EXAMPLE, random_covariances

TABLES = ("summary", "parameters", "series", "states", "quantities")


def assert_same_tables(one, other, **tolerance):
    for name in TABLES:
        ours, theirs = (getattr(fit, name)().drop(columns="max_gradient", errors="ignore") for fit in (one, other))
        pd.testing.assert_frame_equal(ours, theirs, **(tolerance or {"check_exact": True}))


@pytest.fixture(scope="module")
def batch(example_fit):
    return ts.fit(example_fit.simulate(6, seed=2))


@pytest.fixture(scope="module")
def unusual():
    """A fit with every kind of non-default option."""
    stock = ts.read_stock(EXAMPLE)
    catch, spring, autumn = stock.fleets
    weights = pd.DataFrame(2.0, range(2000, 2010), [1, 2])
    fleets = [
        replace(catch, weights=weights),
        spring,
        replace(autumn, covariances=random_covariances(range(2005, 2020), 4)),
    ]
    settings = {
        "catch": ts.FleetConfig(f_correlation="compound-symmetric", f_states=[1, 2, "3-7"]),
        "Spring": ts.FleetConfig(correlation="ar", plus_group=True),
        "Autumn": ts.FleetConfig(error_structure=16),
    }
    config = ts.SAMConfig(
        fleets=settings, fbar=[2, 6], recruitment="constant", recruitment_breaks=[2005], catch_scaling={2023: ["1-7"]}
    )
    model = ts.SAM(replace(stock, fleets=fleets), config)
    model.theta.fix("logSdLogN[1]", -1.5).bound("itrans_rho", upper=0.1).prior("logScale", 0, 0.05).tie(
        "logFpar[2]", "logFpar[6]"
    )
    return ts.fit(model, tolerance=5e-4)


@pytest.mark.slow
def test_a_batch_past_the_memory_budget_is_split_with_the_same_numbers(example_fit, batch):
    assert_same_tables(ts.fit(example_fit.simulate(6, seed=2), memory_gb=2e-4), batch, rtol=1e-6)


def test_slicing_and_joining_keep_every_field_and_label(batch):
    joined = ts.Fit.join([batch[0], batch[1:4], batch[np.arange(6) >= 4]])
    assert_same_tables(joined, batch)
    for (_, ours), (_, theirs) in zip(joined.model.member_tensors(), batch.model.member_tensors(), strict=True):
        torch.testing.assert_close(ours, theirs, equal_nan=True, rtol=0, atol=0)
    assert batch[[4, 1]].members == [4, 1]
    assert batch[-1].nll[0] == batch.nll[5]


def test_replicate_i_depends_on_the_seed_and_i_alone(example_fit):
    few, many, other = (example_fit.simulate(count, seed=seed).observed for count, seed in ((2, 1), (50, 1), (2, 2)))
    torch.testing.assert_close(few, many[:2], equal_nan=True, rtol=1e-13, atol=0)
    assert not (few == other).any()


def test_many_stocks_of_any_shape_in_one_call(example_fit, tmp_path):
    stock = ts.read_stock(EXAMPLE)
    twin = replace(stock, name="twin", natural_mortality=stock.natural_mortality * 1.2)
    short = replace(
        stock, name="short", fleets=[replace(x, values=x.values.loc[2000:]) for x in stock.fleets[:2]], config_path=None
    )
    models = [ts.SAM(each) for each in (stock, short, twin)]
    fit = ts.fit(models)
    assert fit.members == ["simulated_cod", "short", "twin"]
    assert_same_tables(fit, ts.Fit.join([example_fit, *map(ts.fit, models[1:])]), rtol=1e-6)
    fit.save(tmp_path / "fit.npz")
    assert_same_tables(ts.load(tmp_path / "fit.npz")["twin"], fit[2])
    assert ts.fit(models[:1] * 2, standard_errors=False).members == ["0:simulated_cod", "1:simulated_cod"]


def test_every_option_survives_saving(unusual, tmp_path):
    unusual.save(tmp_path / "fit.npz")
    loaded = ts.load(tmp_path / "fit.npz")
    assert_same_tables(loaded, unusual)
    assert (loaded.model.config, loaded.internal.settings) == (unusual.model.config, unusual.internal.settings)
    assert loaded.model().item() == pytest.approx(unusual.nll[0], abs=1e-9)
    pd.testing.assert_frame_equal(loaded.covariance(), unusual.covariance())
    torch.testing.assert_close(*(x.simulate(2, seed=1).observed for x in (loaded, unusual)), equal_nan=True)
    pd.testing.assert_frame_equal(*(ts.studies.residuals(x).table for x in (loaded, unusual)))


@pytest.mark.parametrize("study", ["retro", "leave_out", "selftest"])
def test_every_option_survives_refits(unusual, study):
    options = {"retro": {"peels": 1}, "leave_out": {"fleets": ["Autumn"]}, "selftest": {"replicates": 1, "seed": 4}}[
        study
    ]
    refit, model = getattr(ts.studies, study)(unusual, **options), unusual.model
    table = model.observation_table()
    last = table.groupby("fleet")["year"].transform("max")
    dropped = torch.tensor((table["year"] == last if study == "retro" else table["fleet"] == "Autumn").to_numpy())
    model = (
        unusual.simulate(1, seed=4)
        if study == "selftest"
        else model.with_observed(model.observed.masked_fill(dropped, torch.nan))
    )
    values = refit.parameters().set_index("parameter")["estimate"]
    assert (values["logSdLogN[1]"], values["logFpar[2]"]) == (-1.5, values["logFpar[6]"])
    assert values["itrans_rho[0]"] <= 0.1
    model.theta.values.data[0] = torch.tensor(values.to_numpy())
    assert model().item() == pytest.approx(refit.summary()["nll"][0], abs=1e-7)


def test_a_model_of_one_s_own_loads_with_a_template(tmp_path):
    fit = ts.fit(Level(level_series(3)))
    fit.save(tmp_path / "fit.npz")
    assert_same_tables(ts.load(tmp_path / "fit.npz", model=Level(np.zeros((1, 60)))), fit)
    with pytest.raises(ts.InputError, match="not built in"):
        ts.load(tmp_path / "fit.npz")


def test_damaged_newer_and_pickled_files_are_refused(example_fit, tmp_path):
    example_fit.save(path := tmp_path / "fit.npz")
    arrays, whole = dict(np.load(path)), path.read_bytes()
    newer = json.loads(arrays["manifest"].tobytes()) | {"version": 99}
    np.savez(path, **arrays | {"manifest": np.frombuffer(json.dumps(newer).encode(), np.uint8)})
    with pytest.raises(ts.InputError, match="format version 99"):
        ts.load(path)
    for spoil in (
        lambda: np.savez(path, **arrays | {"0/model/observed": np.array([{}], dtype=object)}),
        lambda: path.write_bytes(whole[: len(whole) // 2]),
        lambda: zipfile.ZipFile(path, "w").close(),
    ):
        spoil()
        with pytest.raises(ts.InputError, match="damaged"):
            ts.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), ts.files.replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("a.txt", "old")]


def test_csv_holds_numbers_as_pandas_prints_them_and_leaves_the_table_alone():
    random = np.random.default_rng(1)
    numbers = random.normal(size=2000) * 10.0 ** random.integers(-300, 300, 2000)
    numbers[:9] = np.nan, np.inf, -np.inf, -0.0, 1e16, 1e15, 1e-4, 1e-5, 5e-324
    table = pd.DataFrame({"quantity": "ssb", "estimate": numbers, 3: np.float32(0.1), 4: 0.1, "converged": True})
    before = table.copy()
    assert ts.files.csv_text(table) == before.to_csv(index=False, lineterminator="\n")
    pd.testing.assert_frame_equal(table, before)


def test_names_stay_text_in_csv():
    assert (
        ts.files.csv_text(pd.DataFrame({"member": ["=1+1", "a,b"], "x": [-1, 2]})) == 'member,x\n\'=1+1,-1\n"a,b",2\n'
    )
