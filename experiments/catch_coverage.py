"""Variance components, and the coverage of the catch-at-age intervals, over sandeel-like simulations.

python experiments/catch_coverage.py [DATA_SETS] [BOOTSTRAP_REPLICATES] [YEARS]

A refit is slow, so replicates are few. Their limits are then taken with the k-th of n at k / (n + 1), which holds as
often as the usual quantiles of many replicates would.
"""

import sys
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from simulated_samples import FORMULAS, SDS, simulated_samples

import torchstock as ts
from torchstock.samples import catch
from torchstock.samples.catch import _bootstrap_uncertainty


def for_few_replicates(errors):
    margins = -np.quantile(errors[-1], [0.975, 0.025], 0, method="weibull")
    return _bootstrap_uncertainty(errors)._replace(margins=margins)


@patch.object(catch, "_bootstrap_uncertainty", for_few_replicates)
def main(count: int = 200, replicates: int = 0, years: int = 4) -> None:
    options, components, covered = dict(FORMULAS), [], []
    formula = options.pop("formula")
    for seed in range(count):
        tables, truth = simulated_samples(seed, years)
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
