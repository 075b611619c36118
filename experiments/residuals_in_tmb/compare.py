"""Where our one-step residuals differ from SAM's, ask TMB itself, with and without its early exit.

    python experiments/residuals_in_tmb/compare.py ../shared/reference/sam

Needs R with TMB and jsonlite. The parameters are the reference's, and the template shares no code with torchstock.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import torchstock as ts
from torchstock.models.sam.design import design_of

HERE = Path(__file__).resolve().parent


def tmb_case(stock: ts.Stock, model: ts.SAM, expected: dict) -> dict:
    design, theta = design_of(stock, model.config), {k: np.atleast_1d(x) for k, x in expected["fixed_effects"].items()}
    catch, table = design.fleets[0], model.observation_table()
    states = [catch.keys["f_states"][age] for age in design.ages]
    step_sd = np.exp([theta["logSdLogFsta"][catch.keys["f_sd"][design.ages[states.index(k)]]] for k in catch.states])
    distance = np.abs(np.subtract.outer(catch.states, catch.states))
    correlation = np.tanh(theta["itrans_rho"][0]) ** (distance if catch.f_correlation == "ar1" else distance > 0)
    fleets = {fleet.name: fleet for fleet in design.fleets}
    cells = [(fleets[row.fleet], row.year, row.age) for row in table.itertuples()]

    def offset(fleet, year: int, age: int) -> float:
        if fleet is not catch:
            return theta["logFpar"][fleet.keys["catchability"][age]]
        return -theta["logScale"][design.catch_scaling[year][age]] if year in design.catch_scaling else 0.0

    observed = model.observed[0].numpy()
    gaps = np.isnan(observed)
    data = {
        "M": stock.natural_mortality.to_numpy(),
        "stepCovariance": correlation * np.outer(step_sd, step_sd),
        "processSd": np.exp([theta["logSdLogN"][design.process_sd[age]] for age in design.ages]),
        "state": states,
        "observed": np.nan_to_num(observed),
        "year": table["year"] - design.years[0],
        "age": table["age"] - design.ages[0],
        "isCatch": (table["kind"] == "catch").astype(int),
        "gap": np.where(gaps, gaps.cumsum() - 1, -1),
        "offset": [offset(*cell) for cell in cells],
        "timing": [fleet.time for fleet, _, _ in cells],
        "sd": np.exp([theta["logSdLogObs"][fleet.keys["sd"][age]] for fleet, _, age in cells]),
    }
    start = {"unused": 0, "logN": expected["logN"], "logF": expected["logF"], "missing": expected["missing"]["value"]}
    return {"data": {name: np.asarray(value).tolist() for name, value in data.items()}, "start": start}


def main(reference: Path) -> None:
    for name in ("nscod", "nsher"):
        stock = ts.read_stock(reference / name)
        model = ts.SAM(stock)
        table = ts.studies.residuals(ts.fit(model)).tables["residuals"]
        with tempfile.TemporaryDirectory() as folder:
            case, out = Path(folder) / "case.json", Path(folder) / "out.csv"
            case.write_text(
                json.dumps(tmb_case(stock, model, json.loads((reference / name / "expected.json").read_text())))
            )
            subprocess.run(
                ["Rscript", HERE / "one_step.R", HERE / "one_step.cpp", case, out],
                check=True,
                stdout=subprocess.DEVNULL,
            )
            table = table.join(pd.read_csv(out))
        table["sam"] = pd.read_csv(reference / name / "osa_residuals.csv")["residual"]
        table = table[(table["year"] >= table["year"].min() + 2) & table["observed"].notna()]
        print(f"{name}: {len(table)} residuals after the first two years")
        for one, other in (
            ("residual", "sam"),
            ("default", "sam"),
            ("residual", "default"),
            ("residual", "persistent"),
        ):
            gap = (table[one] - table[other]).abs()
            print(f"  {one} against {other}: {(gap > 1e-2).sum()} differ by over 0.01, the largest by {gap.max():.2g}")
        print(table[(table["residual"] - table["sam"]).abs() > 1e-2].to_string(index=False))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
