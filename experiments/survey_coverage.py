"""How often each bootstrap's 95% interval holds the true catch rate, over simulated surveys.

python experiments/survey_coverage.py [SURVEYS] [KEY...]

A survey has two hauls in each of 28 rectangles, and growth that differs from south to north.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from simulated_survey import AGES, simulated_survey, true_cpue

import torchstock as ts

BOOTSTRAPS = {
    "area": ("datras", "stratified"),
    "haul": ("haul-based",),
    "bic": ("model-based",),
    "spatial": ("model-based",),
}
ABUNDANCE = 40 * np.exp(-0.55 * (AGES - 1))


def main(count: int, kinds: list[str]) -> None:
    truth = true_cpue(ABUNDANCE, 5)
    rows = []
    for seed in range(count):
        survey = simulated_survey(pd.DataFrame([ABUNDANCE], [2020], AGES), seed)
        for kind in kinds:
            key = ts.survey.fit_key(survey, kind, ages=(1, 5), areas=None)
            for bootstrap in BOOTSTRAPS[kind]:
                for rescale in (True,) if bootstrap == "datras" else (True, False):
                    rates = ts.survey.cpue(key, bootstrap=bootstrap, replicates=400, seed=seed, rescale=rescale)
                    covered = (rates.index["low"] < truth) & (truth < rates.index["high"])
                    procedure = f"{kind} key, {bootstrap}" + ("" if rescale else ", not rescaled")
                    rows.append(rates.index.assign(procedure=procedure, covered=covered))
    groups = pd.concat(rows).groupby(["procedure", "age"], sort=False)
    print(f"coverage, with a Monte Carlo error of about {np.sqrt(0.85 * 0.15 / count):.3f}")
    print(groups["covered"].mean().unstack().assign(mean=lambda x: x.mean(axis=1)).round(2))
    print("mean bootstrap sd over the true sd")
    print((groups["sd"].mean() / groups["estimate"].std()).unstack().round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:] or list(BOOTSTRAPS))
