"""What a release saved must open in every later one. tests/samples holds each format version, of simulated data.

A released sample is never made again. For a new version: python -m tests.test_formats
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.models.biomass.test_models import prawn_data
from tests.models.mixed.test_mixed import OPTIONS, until
from tests.support.models import level_series
from tests.support.stocks import CATCHES, EXAMPLE, EXAMPLES, tiny_stock
from torchstock.families import FAMILIES
from torchstock.fitting import saving

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
SAMPLES = Path(__file__).with_name("samples")
VERSIONS = [SAMPLES / f"v{number}" for number in range(1, saving.VERSION + 1)]


def one_of_each_family():
    stock, catches, random = tiny_stock(), ts.read_catches(CATCHES), np.random.default_rng(1)
    effort = replace(stock.fleets[1], effort=pd.Series(np.linspace(1, 2, 9), stock.fleets[1].years))
    cod = ts.samples.FeedingScenario([0.05, 0.15], predator_lengths=(50, 60))
    lengths = pd.DataFrame([[9, 0], [20, 2], [8, 9], [1, 20], [0, 7]], range(10, 15), [1, 2])
    return [
        ts.SAM(stock, ts.SAMConfig(recruitment="ricker", fleets={"survey": ts.FleetConfig(correlation="ar")})),
        *(kind(stock) for kind in (ts.XSA, ts.ADAPT, ts.Separable, ts.AgeProduction, ts.CohortSDE)),
        ts.VPA(stock, terminal_f=0.3, oldest_ages=2),
        ts.EffortVPA(stock.with_fleet(effort), oldest_ages=2),
        ts.MixedStock(until(2009), **OPTIONS),
        ts.SPiCT(catches, steps=2),
        ts.KalmanSchaefer(catches, steps=1),
        ts.Production(catches, "fox", estimator="state-space"),
        ts.Prawn(prawn_data()),
        ts.ThetaLogistic(level_series(1)[0] / 3),
        ts.Gadget(replace(ts.read_gadget(EXAMPLES / "simulated_gadget"), last=(2013, 4))),
        ts.samples.Feeding(cod.stomachs(20), cod.evacuation, harmonics=1, heavier=1),
        ts.samples.LengthMixture(lengths.sum(axis=1), lengths),
        ts.samples.CompositionMortality(
            pd.DataFrame(random.dirichlet([40, 30, 20, 10, 5], 8), range(2000, 2008), range(1, 6))
        ),
    ]


def test_every_family_is_in_some_sample():
    """A new family adds a sample of its own, under the format version that there is."""
    saved = {each.model.family for version in VERSIONS for each in ts.load(version)}
    assert saved == {family.name for family in FAMILIES}


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_a_saved_fit_gives_its_tables_and_its_models_still_work(version):
    fit = ts.load(version)
    for name in ("parameters", "series"):
        saved = pd.read_csv(version / f"{name}.csv.gz")
        pd.testing.assert_frame_equal(getattr(fit, name)()[list(saved)], saved, check_dtype=False, rtol=1e-6)
    with torch.no_grad():
        np.testing.assert_allclose([each.model().item() for each in fit], fit.nll, rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_an_interrupted_study_resumes_from_its_chunks(version, tmp_path):
    out = Path(shutil.copytree(version / "study", tmp_path / "study"))
    (kept,) = (out / "chunks").iterdir()
    before, base = kept.read_bytes(), ts.load(version / "base.npz")
    resumed = ts.studies.selftest(base, 4, out=out).summary()
    assert kept.read_bytes() == before
    np.testing.assert_allclose(resumed["nll"], ts.studies.selftest(base, 4).summary()["nll"], atol=1e-4)


def test_a_bootstrap_of_the_first_release_goes_on_as_it_began(tmp_path, quick_plots):
    out = Path(shutil.copytree(VERSIONS[0] / "bootstrap", tmp_path / "bootstrap"))
    before = pd.read_csv(out / "intervals.csv")
    with pytest.warns(ts.TorchstockWarning, match="earlier release"):
        after = ts.studies.bootstrap(ts.load(VERSIONS[0] / "base.npz"), 4, out=out).table[: len(before)]
    np.testing.assert_allclose(after["percentile_low"], before["percentile_low"], rtol=1e-4)
    assert (after["low"] < after["high"]).all()


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_a_saved_configuration_makes_the_same_model(version):
    assert ts.SAM(ts.read_stock(EXAMPLE), version / "model.toml").config == ts.load(version / "base.npz").model.config


if __name__ == "__main__":
    (folder := VERSIONS[-1]).mkdir()
    found, base = ts.fit(one_of_each_family(), max_evaluations=150), ts.fit(ts.SAM(ts.read_stock(EXAMPLE)))
    found = found.renamed([each.model.family for each in found])
    for file, each in (("fit.npz", found), ("base.npz", base)):
        each.save(folder / file)
        np.savez_compressed(folder / file, **dict(np.load(folder / file)))
    for name in ("parameters", "series"):
        getattr(found, name)().select_dtypes("number").to_csv(
            folder / f"{name}.csv.gz", index=False, float_format="%.9g"
        )
    base.model.config.write(folder / "model.toml")
    ts.studies.selftest(base, 4, out=folder / "study", chunk_size=2)
    for path in [*(folder / "study").glob("*.csv"), max((folder / "study/chunks").iterdir())]:
        path.unlink()
    print(found.summary())
