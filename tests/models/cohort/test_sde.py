from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate

import torchstock as ts
from tests.support.dense import dense_laplace, normal
from tests.support.models import assert_independent_members, assert_score_is_centred, assert_survives_saving
from tests.support.stocks import EXAMPLES, edit, tiny_stock
from torchstock.engine.laplace.marginal import Laplace
from torchstock.studies._scenarios import simulate_scenario
from torchstock.studies.departures import Departures

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
SANDEEL = EXAMPLES / "simulated_sandeel"
PERIODS = [(2000.25, 2000.5, 10), (2000.5, 2001.25, 30), (2001.5, 2002.0, 15), (2002.0, 2003.0, 45)]
STEPS = [
    (2000, 2000.25),
    (2000.25, 2000.5),
    (2000.5, 2001),
    (2001, 2001.25),
    (2001.25, 2001.5),
    (2001.5, 2002),
    (2002, 2003),
]
COVARIANCE = 0.04 * 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))


def odd_stock():
    """A gap, a period across New Year, and one period without a covariance."""
    stock = tiny_stock(count=6)
    stock = replace(stock, fleets=[x.up_to(2002) for x in stock.fleets])
    rows = [
        [start, end, age + 1, effort * (5.0 - age), effort, *(COVARIANCE[age] if effort > 10 else [np.nan] * 4)]
        for start, end, effort in PERIODS
        for age in range(4)
    ]
    columns = ["start", "end", "age", "catch", "effort", *(f"covariance_{age}" for age in range(1, 5))]
    return replace(stock, periods=pd.DataFrame(rows, columns=columns))


def test_the_density_against_plain_arithmetic():
    model = ts.CohortSDE(stock := odd_stock(), seasonal=True, buried_mortality=0.5)
    model.theta.values.data += 0.1 * torch.arange(len(model.theta.names)).sin()
    theta = {name: value[0].detach() for name, value in model.theta.unpack().items()}
    sd = {name[7:]: value.exp() for name, value in theta.items() if name.startswith("log_sd_")}
    identity, kappa = torch.eye(4, dtype=torch.float64), theta["log_kappa"].exp().tolist()

    def mean_availability(start, end):
        curves = [
            lambda t, k=k, p=p: np.exp(k * (np.cos(2 * np.pi * (t - p)) - 1))
            for k, p in zip(kappa, theta["peak"].tolist(), strict=True)
        ]
        return torch.tensor(
            [integrate.quad(curve, start, end)[0] / (end - start) for curve in curves], dtype=torch.float64
        )

    available = [mean_availability(*step) for step in STEPS]

    def joint(flat):
        log_n, log_f, log_q = flat.view(len(STEPS), -1).split([4, 4, 1], 1)
        total, caught = normal(log_n[0, :1] - theta["log_recruits"], sd["recruits"].view(1, 1) ** 2), {}
        for step, (start, end) in enumerate(STEPS):
            length, a = end - start, available[step]
            period = next((x for x in PERIODS if x[0] <= start < x[1]), None)
            f = log_f[step].exp() * (period is not None)
            z = f + torch.tensor(stock.natural_mortality.loc[int(start)].to_numpy()) * length * (a + 0.5 * (1 - a))
            if period is None:
                total += normal(log_f[step], identity)
            else:
                effort, variance = period[2] * length / (period[1] - period[0]), torch.log(1 + sd["f"] ** 2 / length)
                mean = log_q[step].exp() * effort * a * torch.cat([theta["log_selection"].exp(), torch.ones(2)])
                total += normal(log_f[step] - mean.log() + variance / 2, variance * identity)
                caught[period] = caught.get(period, 0) + log_n[step].exp() * f / z * (1 - torch.exp(-z))
            if start <= (time := int(start) + 0.4) < end and start > 2001:
                seen = torch.tensor(np.log(stock.fleet("survey").values.loc[int(start)].to_numpy()))
                expected = (log_n[step] - z * (time - start) / length)[:3] + theta["log_survey_q"]
                total += normal(seen - expected, sd["survey"] ** 2 * identity[:3, :3])
            if step + 1 < len(STEPS):
                alive, variance = (
                    torch.exp(log_n[step] - z - sd["m"] ** 2 * length / 2),
                    (sd["m"] ** 2 * length).expand(4),
                )
                if end % 1 == 0:
                    alive = torch.stack([theta["log_recruits"].exp(), alive[0], alive[1], alive[2] + alive[3]])
                    variance = torch.cat([sd["recruits"][None] ** 2, variance[1:]])
                total += normal(log_n[step + 1] - alive.log(), variance.diag())
                total += normal(
                    log_q[step + 1] - log_q[step] - theta["trend"] * length, sd["q"].view(1, 1) ** 2 * length
                )
        for period, expected in caught.items():
            covariance = torch.tensor(COVARIANCE) if period[2] > 10 else sd["catch"] ** 2 * identity
            total += normal(torch.log(period[2] * (5.0 - torch.arange(4.0).double()) / expected), covariance)
        return total

    start = Laplace()(model.densities(model.theta.values), model.states).states
    assert model().item() == pytest.approx(dense_laplace(joint, start)[0].item(), abs=1e-7)
    assert_score_is_centred(model.replace({"states": start}))


@pytest.fixture(scope="module")
def fit():
    return ts.fit(ts.CohortSDE(ts.read_stock(SANDEEL), seasonal=True))


def test_the_values_that_small_euler_steps_simulated_are_recovered(fit):
    table = fit.parameters().set_index("parameter")
    truth = {"log_sd_f": np.log(0.05), "log_sd_m": np.log(0.2), "trend": 0.02, "log_sd_q": np.log(0.1)}
    truth |= {f"log_kappa[{age}]": np.log(x) for age, x in enumerate([0.4, 0.8, 1.2, 1.2])} | {"peak[2]": 0.42}
    errors = (table["estimate"] - pd.Series(truth)).dropna() / table["sd"][list(truth)]
    assert fit.converged[0] and errors.abs().max() < 3


def test_members_are_independent_and_fits_are_saved(fit, tmp_path):
    assert_independent_members(fit)
    assert_survives_saving(fit, tmp_path)


def test_the_periods_give_the_yearly_catch_and_bad_rows_are_named(tmp_path):
    ts.write_stock(stock := ts.read_stock(SANDEEL), tmp_path)
    (tmp_path / "cn.dat").unlink()
    np.testing.assert_allclose(ts.read_stock(tmp_path).fleets[0].values, stock.fleets[0].values)
    edit(tmp_path / "periods.csv", lambda lines: [*lines[:2], lines[2].replace("2010.3", "2010.35"), *lines[3:]])
    with pytest.raises(ts.InputError, match=r"periods\.csv.*3.*another end"):
        ts.read_stock(tmp_path)


def test_a_factor_on_the_recruits_reaches_the_recruits_of_yearly_data():
    model = ts.CohortSDE(tiny_stock())
    (halved,) = ts.studies.scenarios(model, recruitment_factor={"value": 0.5, "first_year": 2004}).values()
    usual, changed = (
        simulate_scenario(model, x, [0], 1, "new")[0].states[0] for x in (Departures(), halved.departures)
    )
    np.testing.assert_allclose((changed - usual)[:, 0].exp(), [1] * 4 + [0.5] * 6)
