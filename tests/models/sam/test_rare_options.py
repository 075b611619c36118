from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.models.sam.plain import CURVES, check_against_plain
from tests.support.models import assert_score_is_centred
from tests.support.stocks import edit, tiny_stock

Fleet = ts.FleetConfig


def survey(**settings):
    return ts.SAMConfig(fleets={"survey": Fleet(**settings)})


def summed_stock():
    """The two fleets are told apart only from 2003 on."""
    stock = tiny_stock(catches=2)
    trawl, nets, index = stock.fleets
    both = ts.Fleet("trawl+nets", "sum", (trawl.values + nets.values).loc[:2002], parts=["trawl", "nets"])
    trawl, nets = (replace(x, values=x.values.loc[2003:].reindex(x.years)) for x in (trawl, nets))
    return replace(stock, fleets=[nets, trawl, index, both])


def tagged_stock():
    rows = [
        (year, year + 1, year - age, 2e4, 500, 3 + age + year % 3, 1) for year in range(2001, 2007) for age in (2, 6)
    ]
    return replace(tiny_stock(), tags=pd.DataFrame(rows, columns=ts.data.tags.COLUMNS))


def total_stock():
    stock = tiny_stock(aggregate=True)
    return stock.with_fleet(replace(stock.fleet("eggs"), values=stock.fleet("eggs").values * 300))


CASES = {
    "power": (tiny_stock, survey(catchability_power=["1-3"]), {"power": True}),
    "extra sd": (tiny_stock, survey(extra_sd={"2002-2003": ["1-3"]}), {"extra_sd": (2002, 2003)}),
    "link": (
        tiny_stock,
        survey(sd_link=["1-3"], correlation="ar"),
        {"link": True, "correlation": "ar", "latent_gaps": True},
    ),
    "logistic": (tiny_stock, survey(likelihood="logistic-normal"), {"logistic": True, "latent_gaps": True}),
    "tails": (
        tiny_stock,
        replace(survey(heavy_tails=0.1, correlation="ar"), f_heavy_tails=0.2, n_heavy_tails=0.15),
        {"tails": (0.2, 0.15, 0.1), "correlation": "ar", "latent_gaps": True},
    ),
    "centre": (tiny_stock, ts.SAMConfig(process_centre=["mean", "mode"]), {"centre": (-0.5, 1)}),
    "first state": (tiny_stock, ts.SAMConfig(initial_state=True), {}),
    "total": (total_stock, ts.SAMConfig(fleets={"eggs": Fleet(index_of="total-catch")}), {"index_of": "total-catch"}),
    "sum": (summed_stock, ts.SAMConfig(), {}),
    "tags": (tagged_stock, ts.SAMConfig(), {}),
}


@pytest.mark.parametrize("curve", [*CURVES, "ar1"])
def test_recruitment_curves(curve):
    check_against_plain(tiny_stock(count=7), ts.SAMConfig(recruitment=curve), recruitment=curve)


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_that_of_the_specification(case):
    stock, config, options = CASES[case]
    check_against_plain(stock(), config, **options)


def test_a_sum_of_correlated_catches():
    config = ts.SAMConfig(fleets=dict.fromkeys(("nets", "trawl"), Fleet(correlation="ar")))
    check_against_plain(summed_stock(), config, correlation="catches")
    assert_score_is_centred(ts.SAM(summed_stock(), config))


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_saved_fit_and_written_files_give_the_same_model(case, tmp_path):
    stock, config, _ = CASES[case]
    fit = ts.fit(model := ts.SAM(stock(), config), max_evaluations=3, standard_errors=False)
    fit.save(tmp_path / "fit.npz")
    assert ts.load(tmp_path).model().item() == pytest.approx(fit.model().item(), abs=1e-9)
    ts.write_stock(stock(), tmp_path / "stock")
    names = {"trawl": "catch"} if case != "sum" else {}
    config = replace(model.config, fleets={names.get(name, name): x for name, x in model.config.fleets.items()})
    assert ts.SAM(ts.read_stock(tmp_path / "stock"), config)().item() == pytest.approx(model().item(), abs=1e-6)


@pytest.mark.parametrize("case", ["link", "logistic", "tails", "total", "sum", "tags"])
def test_simulated_data_follow_the_density(case):
    stock, config, _ = CASES[case]
    stock = stock()
    complete = stock.fleet("survey").values.where(lambda x: x > 0).ffill()
    assert_score_is_centred(ts.SAM(stock.with_fleet(replace(stock.fleet("survey"), values=complete)), config))


@pytest.mark.parametrize("case", ["link", "tails"])
def test_a_masked_year_is_the_same_as_a_removed_one(case):
    stock, config, _ = CASES[case]
    model = ts.SAM(stock := stock(), config)
    shorter = ts.SAM(stock.with_fleet(stock.fleet("survey").up_to(2007)), config)
    shorter.theta.values.data = model.theta.values.data
    later = torch.tensor(model.observation_table().eval("fleet == 'survey' and year > 2007").to_numpy())
    assert model.with_observed(model.observed.masked_fill(later, np.nan))().item() == pytest.approx(shorter().item())


def test_model_cfg_gives_the_same_as_the_typed_settings(tmp_path):
    ts.write_stock(tiny_stock(), tmp_path)
    entries = {
        "keyQpow": "-1 -1 -1 -1\n0 0 0 -1",
        "predVarObsLink": "-1 -1 -1 -1\n0 0 0 NA",
        "keyXtraSd": "1 2003 2 0\n1 2004 2 0",
        "obsLikelihoodFlag": '"LN" "LN"',
        "fracMixF": "0.2",
        "fracMixN": "0.1",
        "fracMixObs": "0 0.3",
        "logNMeanAssumption": "1 2",
        "initState": "1",
        "stockRecruitmentModelCode": "66",
    }
    (tmp_path / "model.cfg").write_text("".join(f"${key}\n{value}\n\n" for key, value in entries.items()))
    fleets = {
        "catch": Fleet(extra_sd={"2003-2004": [2]}),
        "survey": Fleet(catchability_power=["1-3"], sd_link=["1-3"], heavy_tails=0.3),
    }
    tails = {"f_heavy_tails": 0.2, "n_heavy_tails": 0.1}
    typed = ts.SAMConfig(
        fleets=fleets, process_centre=["mean", "mode"], initial_state=True, recruitment="shepherd", **tails
    )
    stock = ts.read_stock(tmp_path)
    assert ts.SAM(stock).config == ts.SAM(stock, typed).config
    edit(tmp_path / "model.cfg", lambda lines: [line.replace("66", "90") for line in lines])
    with pytest.raises(ts.InputError, match=r"model\.cfg.*stockRecruitmentModelCode.*90"):
        ts.SAM(stock)
