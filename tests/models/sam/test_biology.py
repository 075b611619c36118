"""SAM's models of biology, beyond the reference fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchstock as ts
from tests.support.stocks import EXAMPLE, tiny_stock
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import joint_of
from torchstock.studies.simulated_data import with_data_of

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
COD = ts.read_stock(EXAMPLE)


def field_covariance(years, ages, phi, sd):
    """σ² Q⁻¹ over the table's cells, from the whole grid with its ten extra rows."""
    cell = np.arange((years + 10) * ages).reshape(-1, ages)
    precision = np.eye(cell.size)
    links = [(cell[1:], cell[:-1]), (cell[1:, 1:], cell[:-1, :-1]), (cell[1:, -1], cell[:-1, -1])]
    for weight, (later, earlier) in zip(phi, links, strict=False):
        for one, other in zip(later.flat, earlier.flat, strict=True):
            precision[np.ix_([one, other], [one, other])] += weight * np.array([[1, -1], [-1, 1]])
    return sd**2 * np.linalg.inv(precision)[: years * ages, : years * ages]


def exact_nll(table, theta, fleet, count):
    phi = np.exp(theta["logPhiCW"][fleet * count : (fleet + 1) * count])
    covariance = field_covariance(*table.shape, phi, np.exp(theta["logSdProcLogCW"][fleet]))
    covariance += np.exp(2 * theta["logSdLogCW"][fleet]) * np.eye(table.size)
    deviations = (np.log(table) - theta["meanLogCW"][4 * fleet : 4 * fleet + 4]).to_numpy().ravel()
    seen = np.isfinite(deviations)
    return -stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(deviations[seen])


def test_the_catch_weights_of_two_fleets_add_their_exact_marginals():
    stock = tiny_stock(catches=2)
    weights = stock.catches[1].catch_weight.copy()
    weights.iloc[3] = np.nan
    stock = stock.with_fleet(replace(stock.catches[1], catch_weight=weights))
    model = ts.SAM(stock, ts.SAMConfig(catch_weight_model="smooth-plus-group"))
    model.theta.start("logPhiCW", [[0.3, -0.5, 1.0, 2.0, 0.1, -1.0]])
    theta = {name: values[0].detach().numpy() for name, values in model.theta.unpack().items()}
    fields = sum(exact_nll(fleet.catch_weight, theta, number, 3) for number, fleet in enumerate(stock.catches))
    assert model().item() == pytest.approx(ts.SAM(stock)().item() + fields, abs=1e-8)


def test_a_field_that_does_not_touch_n_and_f_is_factored_apart():
    separate = ts.SAM(COD, COD.config.changed(stock_weight_model="smooth"))
    coupled = ts.SAM(COD, COD.config.changed(stock_weight_model="smooth", recruitment="ricker"))
    assert [len(joint_of(Laplace(), model).plan.layout.parts) for model in (separate, coupled)] == [2, 0]


def test_new_fields_have_the_models_covariance():
    model = ts.SAM(tiny_stock(count=6), ts.SAMConfig(stock_weight_model="smooth")).select([0] * 4000)
    generator = torch.Generator().manual_seed(1)
    noise = torch.randn(4000, *model.state_noise_shape(), dtype=torch.float64, generator=generator)
    theta = model.theta.unpack(model.theta.values.detach())
    fields = model.drawn_states(theta, noise)[:, :, -4:].flatten(1).numpy()
    expected = field_covariance(6, 4, theta["logPhiSW"][0].exp().tolist(), theta["logSdProcLogSW"][0].exp().item())
    # Four standard errors of a covariance from 4,000 draws.
    np.testing.assert_allclose(np.cov(fields.T), expected, atol=4 * expected.max() * (2 / 4000) ** 0.5)


@pytest.fixture(scope="module")
def fit(reference):
    return ts.fit(ts.SAM(ts.read_stock(reference / "sam/ices/mortality-model")))


def test_a_peel_equals_the_fit_of_shorter_files(fit, reference):
    stock = ts.read_stock(reference / "sam/ices/mortality-model")
    shorter = replace(stock, fleets=[fleet.up_to(fleet.years[-1] - 2) for fleet in stock.fleets])
    expected = ts.fit(ts.SAM(shorter), standard_errors=False)
    peels = ts.studies.retro(fit, 2)
    assert peels.summary()["nll"][1] == pytest.approx(expected.nll[0], abs=1e-5)


def test_leaving_out_the_last_years_only_survey_equals_the_fit_without_it(fit, reference):
    without = ts.read_stock(reference / "sam/ices/mortality-model", fleets=["Autumn"])
    expected = ts.fit(ts.SAM(without), standard_errors=False)
    assert ts.studies.leave_out(fit, ["Spring"]).summary()["nll"][0] == pytest.approx(expected.nll[0], abs=1e-5)


def test_a_member_equals_its_fit_alone_beside_a_hopeless_one_and_after_saving(fit, tmp_path):
    simulated = fit.simulate(3, seed=2)
    observed = simulated.observed.clone()
    observed[1] = torch.inf
    batch = ts.fit(simulated.with_observed(observed), standard_errors=False)
    alone = ts.fit(ts.SAM(simulated.stock(2), fit.model.config), standard_errors=False)
    assert batch.converged.tolist() == [True, False, True]
    assert batch.nll[2] == pytest.approx(alone.nll[0], abs=1e-4)
    batch.save(tmp_path / "fit.npz")
    assert ts.load(tmp_path / "fit.npz")[2].model().item() == pytest.approx(batch.nll[2], abs=1e-6)


def test_a_model_without_the_field_takes_the_simulated_table_as_known(fit):
    stock = fit.model.stock()
    filled = replace(stock, natural_mortality=stock.natural_mortality.fillna(0.2))
    simulated = fit.simulate(2)
    plain = with_data_of(simulated, ts.SAM(filled, ts.SAMConfig()))
    pd.testing.assert_frame_equal(plain.stock(1).natural_mortality, simulated.stock(1).natural_mortality.fillna(0.2))


def test_a_separate_field_leaves_the_one_step_residuals_as_they_are(example_fit):
    model = ts.SAM(COD, COD.config.changed(stock_weight_model="smooth"))
    for name, values in example_fit.model.theta.unpack().items():
        if values.numel():
            model.theta.start(name, values.detach())
    model.theta.fixed[:] = True
    ours = ts.studies.residuals(ts.fit(model)).tables["residuals"]
    pd.testing.assert_frame_equal(ours, ts.studies.residuals(example_fit).tables["residuals"], atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        lambda fit: ts.studies.selftest(fit, 8),
        lambda fit: ts.studies.bootstrap(fit, 8),
        lambda fit: ts.studies.bootstrap(fit, 8, kind="residual"),
        lambda fit: ts.studies.jitter(fit, 4),
        lambda fit: ts.studies.profile(fit, "logSdProcLogNM[0]", points=5),
    ],
)
def test_the_refits_of_each_study_converge(fit, study):
    assert study(fit).summary()["converged"].mean() >= 0.75


def test_gaps_are_for_modelled_tables_only_and_keys_need_their_model():
    gappy = replace(COD, maturity=COD.maturity.where(COD.maturity.index.to_series() != 2000, axis=0))
    assert "7 NA cell(s)" in ts.SAM(gappy, COD.config.changed(maturity_model="smooth")).notes()[-1]
    for build in (ts.SAM, ts.XSA):
        with pytest.raises(ts.InputError, match="maturity is missing in 2000"):
            build(gappy)
    with pytest.raises(ts.InputError, match="needs maturity_model"):
        ts.SAM(COD, COD.config.changed(maturity_mean=["1-7"]))
