"""Paper IV of Berg (2013) on North Sea cod: its Table 1 for the first quarter, and its Table 2.

    python experiments/survey_to_assessment.py ../shared/reference [REPLICATES]

The hauls of 2004 to 2017 give the indices. The delta-lognormal one, cut at 2015 where the stock's data end, takes the
place of the assessment's first-quarter survey.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

import torchstock as ts

MODELS = {
    "Lognormal": {},
    "Gamma": {"family": "delta-gamma"},
    "Tweedie": {"family": "tweedie"},
    "Lognormal 2": {"terms": ""},
    "Strat.Mean": {"family": "stratified-mean"},
}


def main(reference: Path, replicates: int) -> None:
    survey = ts.read_datras(reference / "survey/data/NS-IBTS_Q1_2004-2017_cod_haddock.zip", "cod")
    key = ts.survey.fit_key(survey.valid().subset(Gear="GOV", DataType=["C", "R", "S"]), "bic", ages=(1, 4))
    rows = {}
    for name, options in MODELS.items():
        found = ts.survey.index(key, **options)
        rows[name] = {
            "IC(Q1)": ts.survey.consistency(found)["correlation"].mean(),
            "AIC": found.fits["aic"].sum() or None,
        }
    print(f"Table 1: mean internal consistency\n{pd.DataFrame(rows).astype(float).round(2)}", flush=True)

    stock = ts.read_stock(reference / "sam/nscod")
    name, config = stock.fleets[1].name, ts.SAM(stock).config
    fleet = ts.survey.index(key, replicates=replicates, progress=True).fleet(name)
    kept = {year: matrix for year, matrix in fleet.covariances.items() if year <= stock.years[-1]}
    stock = stock.with_fleet(replace(fleet, values=fleet.values.loc[: stock.years[-1]], covariances=kept))
    structures = range(11, 17)
    configs = [replace(config, fleets={**config.fleets, name: ts.FleetConfig(error_structure=x)}) for x in structures]
    table = ts.fit([ts.SAM(stock, each) for each in configs]).summary().set_axis(structures)
    print(f"Table 2: negative log-likelihood by error structure\n{table[['status', 'nll']].round(2).T}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 400)
