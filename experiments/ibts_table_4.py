"""Table 4 of the IBTS paper: cod per hour in roundfish area 1, first quarter of 2015, by all four procedures.

    python experiments/ibts_table_4.py ../shared/reference/survey

The paper's rows "1" to "7" are ages 0 to 6+. Its code keeps the area's two invalid hauls, as empty ones, so they are
kept here too; the last column shows what dropping them does. Its other habits (SubFactor applied twice for type R, no
catch for type S, fractional lengths rounded up) do not touch this area. Its haul-based estimates rest on an indexing
slip that its authors later repaired; ours are those of the repaired code. Its spatial key uses a mesh and other
splines, where ours has the exact Matérn covariance.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import torchstock as ts

PROCEDURES = {"datras": "area", "stratified": "area", "haul_based": "haul", "model_based": "spatial"}


def main(reference: Path) -> None:
    survey = ts.read_datras(reference / "data/NS-IBTS_2015.zip", "cod").subset(Quarter=1, Roundfish=1)
    printed = pd.read_csv(reference / "design/table4_published.csv").set_index(["procedure", "age"])
    printed.columns = ["estimate", "bootstrap_mean", "low", "high", "sd"]
    for procedure, kind in PROCEDURES.items():
        rates = ts.survey.cpue(ts.survey.fit_key(survey, kind), bootstrap=procedure, rescale=False)
        ours = rates.index[:7].set_index("age")
        table = pd.concat({"ours": ours[printed.columns], "printed": printed.loc[procedure]}, axis=1)
        table = table.swaplevel(axis=1)[printed.columns]
        table["valid hauls", "ours"] = ts.survey.cpue(ts.survey.fit_key(survey.valid(), kind)).index["estimate"]
        print(f"\n{procedure}\n{table[1:].round(3).to_string()}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    main(Path(sys.argv[1]))
