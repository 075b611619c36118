"""Mohn's rho among those of simulated data."""

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from torchstock.studies._scenarios import simulate_scenario
from torchstock.studies.rho_range import with_range


def test_a_simulated_rho_is_that_of_a_retrospective_of_those_data(example_fit, tmp_path, quick_plots):
    study = ts.studies.retro(example_fit, 2, replicates=3, seed=4, out=tmp_path, chunk_size=2)
    alone = ts.studies.retro(ts.fit(example_fit.simulate(3, seed=4).select([2])), 2)
    np.testing.assert_allclose(study.tables["simulated"].query("replicate == 2")["rho"], alone.table["rho"], atol=2e-4)
    resumed = ts.studies.retro(example_fit, 2, replicates=3, seed=4, out=tmp_path)
    pd.testing.assert_frame_equal(resumed.table, study.table)


def test_a_sudden_rise_in_catchability_lies_outside_the_range(example_fit):
    (scenario,) = ts.studies.scenarios(example_fit, catchability_drift={"step": 3, "first_year": 2023}).values()
    _, reported = simulate_scenario(example_fit.model, scenario.departures, [0], 1, "history")
    ssb = ts.studies.retro(ts.fit(reported), 3, replicates=49).table.set_index("quantity").loc["ssb"]
    assert ssb["rho"] < ssb["low"] < 0 < ssb["high"]
    assert ssb["p_value"] < 0.05


def test_the_p_value_is_two_sided_and_counts_the_real_data():
    simulated = pd.DataFrame({"quantity": "ssb", "rho": [*np.arange(99) / 100, np.nan]})
    table = with_range(pd.DataFrame({"quantity": "ssb", "rho": [-1, 0.085, 0.895, 0.49]}), simulated)
    assert table["p_value"].tolist() == pytest.approx([0.02, 0.2, 0.2, 1])
