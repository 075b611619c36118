import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchstock as ts
from tests.support.dense import dense_laplace, normal
from tests.support.models import assert_independent_members, assert_score_is_centred, assert_survives_saving
from tests.support.stocks import EXAMPLES, edit
from torchstock.engine.laplace.marginal import Laplace

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
FOLDER = EXAMPLES / "simulated_mixed"
SIMPLE = ts.SAMConfig(fleets={"catch": ts.FleetConfig(f_states=[1, "2-6"], f_correlation="independent")})
OPTIONS = {
    "areas": dict.fromkeys(["north", "east", "mixing"], SIMPLE),
    "shares": {"north": ["1-2", "3-6"], "east": ["1-6"]},
}


def until(year):
    data = ts.read_mixed_stocks(FOLDER)
    north, east, mixing = (replace(x, fleets=[fleet.up_to(year) for fleet in x.fleets]) for x in data.areas)
    return ts.MixedStocks("short", [north, east], mixing, data.split.loc[:year])


def test_the_density_against_plain_arithmetic():
    data = until(2006)
    model = ts.MixedStock(data, **OPTIONS | {"shares": {"north": {"1-2": 0, "3-5": 1, 6: "none"}, "east": ["1-6"]}})
    model.theta.values.data += 0.1 * torch.arange(len(model.theta.names)).sin()
    theta = {name: value[0].detach() for name, value in model.theta.unpack().items()}
    assert torch.equal(theta["mixing.logFpar"][:5], theta["east.logFpar"][:5])
    m = [torch.tensor(stock.natural_mortality.to_numpy()) for stock in data.stocks]

    def independent(residuals, log_sd):
        return normal(residuals.flatten(), torch.exp(2 * log_sd).expand_as(residuals).flatten().diag())

    def joint(flat):
        n_north, f_north, n_east, f_east, f_mixing, b_north, b_east = flat.view(4, -1).split([6, 2, 6, 2, 2, 2, 1], 1)
        n, log_f = [n_north.exp(), n_east.exp()], [f_north, f_east, f_mixing]
        f = [each.exp()[:, [0, 1, 1, 1, 1, 1]] for each in log_f]
        shares = [b_north.sigmoid()[:, [0, 0, 1, 1, 1, 1]] * torch.tensor([1, 1, 1, 1, 1, 0]), b_east.sigmoid()]
        total = 0
        for stock, name in enumerate(["north", "east"]):
            kept = (1 - shares[stock]) * torch.exp(-f[stock] - m[stock]) + shares[stock] * torch.exp(-f[2] - m[stock])
            alive, logits = (n[stock] * kept)[:-1], (b_north, b_east)[stock]
            expected = torch.cat([n[stock][:-1, :1], alive[:, :4], alive[:, 4:].sum(1, keepdim=True)], 1)
            total += independent(torch.log(n[stock][1:] / expected), theta[f"{name}.logSdLogN"][[0, 1, 1, 1, 1, 1]])
            total += independent(logits.diff(dim=0), theta["log_sd_share"][stock])
            total += independent(logits[0] - theta["first_share"][stock], theta["log_sd_first_share"][stock])
        parts = [[(0, 1 - shares[0])], [(1, 1 - shares[1])], [(0, shares[0]), (1, shares[1])]]
        for number, area in enumerate(data.areas):
            total += independent(log_f[number].diff(dim=0), theta[f"{area.name}.logSdLogFsta"])
            present = [(n[stock] * share, f[number] + m[stock]) for stock, share in parts[number]]
            for place, fleet in enumerate(area.fleets):
                expected = sum(fish * f[number] / z * (1 - torch.exp(-z)) for fish, z in present)
                if place:
                    q = theta[f"{area.name}.logFpar"][5 * place - 5 :][[0, 1, 2, 3, 4, 4]].exp()
                    expected = q * sum(fish * torch.exp(-fleet.time * z) for fish, z in present)
                total += independent(
                    torch.tensor(fleet.log_values()) - expected.log(), theta[f"{area.name}.logSdLogObs"][place]
                )
        odds = (n[0] * shares[0] / (n[1] * shares[1]))[:, :5]
        return total + independent(
            torch.tensor(data.split.to_numpy())[:, :5].logit() - odds.log(), theta["log_sd_split"]
        )

    start = Laplace()(model.densities(model.theta.values), model.states).states
    assert model().item() == pytest.approx(dense_laplace(joint, start)[0].item(), abs=1e-8)
    assert_score_is_centred(model.replace({"states": start}))


def test_without_mixing_it_is_two_sam_fits():
    data = until(2016)
    model = ts.MixedStock(
        data, **OPTIONS | {"areas": OPTIONS["areas"] | {"mixing": replace(SIMPLE, initial_state=True)}}
    )
    model.theta.fix("first_share", -40).fix("log_sd_share")
    for name in ("mixing.initF", "mixing.logSdLogFsta"):
        model.theta.fix(name)
    away = torch.tensor(model.observation_table()["fleet"].str.match("mixing|split").to_numpy())
    both = ts.fit(model.with_observed(model.observed.masked_fill(away, np.nan)))
    alone = ts.fit([ts.SAM(stock, SIMPLE) for stock in data.stocks])
    assert both.nll[0] == pytest.approx(alone.nll.sum(), abs=1e-6)
    for name in ("north", "east"):
        for quantity in ("ssb", "fbar", "catch"):
            ours, theirs = both.series(f"{quantity} {name}"), alone[name].series(quantity)
            np.testing.assert_allclose(*(x[["estimate", "low", "high"]] for x in (ours, theirs)), rtol=2e-4)


@pytest.fixture(scope="module")
def fit():
    return ts.fit(ts.MixedStock(until(2014), **OPTIONS))


def test_members_are_independent_and_fits_are_saved(fit, tmp_path):
    assert_independent_members(fit, states="fitted")
    assert_survives_saving(fit, tmp_path)


def test_the_forecast_of_the_composition_carries_on_from_the_fit(fit):
    table = ts.advice.catch_composition(fit, 2).set_index(["quantity", "year"])
    share = table.loc["share of north in the mixed catch"]
    last = fit.series("share of north in the mixed catch").set_index("year").loc[2014]
    np.testing.assert_allclose(
        *(x[["estimate", "low", "high"]].astype(float) for x in (share.loc[2014], last)), rtol=1e-4
    )
    assert (share["high"] - share["low"]).is_monotonic_increasing and share.index.tolist() == [2014, 2015, 2016]
    truth = ts.read_mixed_stocks(FOLDER).split.loc[2015, 3]
    assert (
        table.loc[("share of north at age 3", 2015), "low"] - 0.1
        < truth
        < table.loc[("share of north at age 3", 2015), "high"] + 0.1
    )


def test_faults_in_the_folder_are_named(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "mixed")
    edit(folder / "mixing/split_north.dat", lambda lines: [*lines[:6], "55 40 30 20 10 10", *lines[7:]])
    with pytest.raises(ts.InputError, match=r"split_north\.dat.*7.*2004 at age 1 is 55.*not a percentage"):
        ts.read_mixed_stocks(folder)
    (folder / "mixing/split_north.dat").unlink()
    with pytest.raises(ts.InputError, match=r"needs one of split_east\.dat or split_north\.dat"):
        ts.read_mixed_stocks(folder)
