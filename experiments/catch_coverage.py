"""Variance components, and the coverage of the catch-at-age intervals, over sandeel-like simulations.

python experiments/catch_coverage.py [DATA_SETS] [BOOTSTRAP_REPLICATES]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from simulated_samples import FORMULAS, SDS, simulated_samples

import torchstock as ts


def main(count: int = 200, replicates: int = 0) -> None:
    options, components, covered = dict(FORMULAS), [], []
    formula = options.pop("formula")
    for seed in range(count):
        tables, truth = simulated_samples(seed, years=4)
        composition = ts.samples.age_composition(tables["ages"], formula)
        components.append(composition.components().groupby("term")["variance"].mean())
        sources = tables["landings"], composition, tables["weights"], tables["species"]
        found = ts.samples.catch_at_age(*sources, ignore=["lab"], replicates=replicates, seed=seed, **options).table
        covered.append(((found["low"] < truth.ravel()) & (truth.ravel() < found["high"])).groupby(found["age"]).mean())
    variances, covered = pd.DataFrame(components), pd.DataFrame(covered).assign(all=lambda x: x.mean(axis=1))
    print(
        pd.DataFrame({"true": np.square(pd.Series(SDS)), "mean": variances.mean(), "error": variances.sem()}).round(3)
    )
    print(pd.DataFrame({"coverage": covered.mean(), "error": covered.sem()}).round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    main(*map(int, sys.argv[1:]))
