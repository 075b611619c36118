"""Small simulated stocks."""

from pathlib import Path

import numpy as np
import pandas as pd

import torchstock as ts

EXAMPLES = Path(ts.__file__).parent / "examples"
EXAMPLE = EXAMPLES / "simulated_cod"
CATCHES = EXAMPLES / "simulated_catches.csv"


def edit(path, change):
    """Rewrite a file's lines."""
    path.write_text("\n".join(change(path.read_text().splitlines())) + "\n")


def tiny_stock(first_age=1, count=10, seed=0, catches=1, aggregate=False, **survey_extras):
    """Four ages, with F and M before spawning, a survey that stops short of the plus group, and a few gaps."""
    random, years, ages = np.random.default_rng(seed), np.arange(2000, 2000 + count), np.arange(4) + first_age

    def table(level, sd=0.1):
        return pd.DataFrame(np.asarray(level) * np.exp(random.normal(0, sd, (count, 4))), years, ages)

    numbers = np.array([1000, 600, 330, 300])
    fleets = [
        ts.Fleet(name, "catch", table(numbers * 0.2 / catches, 0.25), catch_weight=table([2, 3, 5, 8.0 + place]))
        for place, name in enumerate(["trawl", "nets"][:catches])
    ]
    index = table(numbers * 0.01, 0.3).iloc[1:, :3]
    index.iloc[2, 1], index.iloc[4] = np.nan, 0.0
    fleets.append(ts.Fleet("survey", "survey", index, 0.4, **survey_extras))
    if aggregate:
        fleets.append(ts.Fleet("eggs", "aggregate", table(5.0, 0.2).iloc[2:, :1].set_axis([-1], axis=1), 0.3))
    maturity = table([0.0 if first_age == 0 else 0.1, 0.5, 0.8, 0.9], 0.02)
    return ts.Stock("tiny", fleets, table([1, 2, 4, 7]), maturity, table(0.2), table(0.2), table(0.3))


def random_covariances(years, size, seed=0):
    random = np.random.default_rng(seed)
    roots = {year: random.normal(0, 0.15, (size, size + 3)) for year in years}
    return {year: root @ root.T for year, root in roots.items()}
