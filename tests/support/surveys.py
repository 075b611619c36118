import numpy as np
import pandas as pd

from experiments.simulated_survey import AGES, exchange_tables, exchange_text, simulated_survey

ABUNDANCE = 40 * np.exp(-0.55 * (AGES - 1))


def small_survey(years=(2020,), seed=1, rows=range(43, 47), **options):
    """Later years are more abundant, by half each."""
    abundance = pd.DataFrame([ABUNDANCE * 1.5**place for place in range(len(years))], list(years), AGES)
    return simulated_survey(abundance, seed, rows=rows, **options)


def exchange_file(folder, tables=None, name="exchange.csv"):
    path = folder / name
    path.write_text(exchange_text(tables or exchange_tables(small_survey())))
    return path
