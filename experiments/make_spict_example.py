"""Writes torchstock/examples/simulated_ray.csv: a simulated stock as a working group's spreadsheet would hold it.

The truth: Schaefer's curve with r = 0.35 and K = 5,000 t, so MSY is near 437 t. The landings before 2005 are three
times as uncertain as the later ones, and the survey, in October, has another precision each year.
"""

from pathlib import Path

import numpy as np
import pandas as pd

STEPS = 16
YEARS = np.arange(1995, 2025)
random = np.random.default_rng(3)

trend = np.interp(np.arange(len(YEARS) * STEPS) / STEPS, [0, 9, 14, 20, 30], [0.08, 0.33, 0.33, 0.11, 0.13])
f = trend * np.exp(np.cumsum(random.normal(0, 0.06 / np.sqrt(STEPS), len(trend))))
biomass = [4000.0]
for rate in f[:-1]:
    drift = 0.35 * (1 - biomass[-1] / 5000) - rate - 0.06**2 / 2
    biomass.append(biomass[-1] * np.exp(drift / STEPS + random.normal(0, 0.06 / np.sqrt(STEPS))))
by_year = np.reshape(biomass, (-1, STEPS))

landings_factor = np.where(YEARS < 2005, 3, 1)
survey_factor = np.round(random.uniform(0.7, 1.4, len(YEARS)), 2)
landings = (f.reshape(-1, STEPS) * by_year).mean(1) * random.lognormal(0, 0.05 * landings_factor)
survey = 0.002 * by_year[:, 12] * random.lognormal(0, 0.15 * survey_factor)
table = pd.DataFrame(
    {
        "year": YEARS,
        "catch": landings.round(),
        "catch_stdevfac": landings_factor,
        "survey": survey.round(2),
        "survey_time": YEARS + 0.75,
        "survey_stdevfac": survey_factor,
    }
)
table.loc[YEARS < 1998, ["survey", "survey_time", "survey_stdevfac"]] = np.nan
path = Path(__file__).parents[1] / "torchstock/examples/simulated_ray.csv"
path.write_text("# A simulated stock (not real data)\n" + table.to_csv(index=False, lineterminator="\n"))
