"""Hindcast cross-validation: how well a model predicts index values that it has not seen."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
import torch

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.batch import Batch
from torchstock.fitting.devices import CPU
from torchstock.fitting.fit import fit_models
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import RunOptions
from torchstock.studies._retro import Cuts, check_peels
from torchstock.studies.data_years import INSTANT, Calendar
from torchstock.studies.study import Study, base_of, run_study

_SERIES = ["fleet", "age"]


def hindcast(fit: Fit, peels: int = 5, **run: Unpack[RunOptions]) -> Study:
    """Predict the indices of each of the last years from a refit that has that year's catch, but not its indices.

    The tables are `mase`, by index, and `predictions`. MASE is the mean absolute error of the predicted log index,
    over that of the naive forecast, which is the index's previous value. Under 1 the model does better. The ages of
    an index by age are pooled, and each is forecast naively by its own previous value.
    """
    base = base_of(fit, "a hindcast")
    calendar = Calendar.of(base, "a hindcast")
    if not (calendar.seen()["kind"] == "index").any():
        raise InputError(f"a hindcast predicts indices, and this fit of {base.family} has none")
    check_peels(peels, calendar)
    cuts, withheld = _cuts(base, calendar, int(peels))
    if withheld.empty:
        raise InputError(f"no index has a value to predict in the last {peels} year(s); ask for more peels")
    tables = partial(_tables, fit, calendar, cuts, withheld)
    return run_study("hindcast", fit, [cuts.scenario()], {"peels": int(peels)}, tables, run)


def _cuts(base: Model, calendar: Calendar, peels: int) -> tuple[Cuts, pd.DataFrame]:
    """SPiCT's rule. Also gives the values to predict: their peel, their cell, and the cell of the `previous` value."""
    cells = calendar.cells
    is_index = cells["kind"] == "index"
    last_index = cells["start"][is_index & cells["is_seen"]].max()
    catches_end = calendar.catches_end()
    data_end = max(calendar.seen()["end"].max(), catches_end)

    # An index of 1 January counts for the year that it opens, unless the indices run on after the catches.
    indices_lead = last_index > catches_end + INSTANT
    last_year = math.ceil(data_end - INSTANT) - 1
    if not indices_lead:
        last_year = max(last_year, math.floor(last_index + INSTANT))
    years = last_year - np.arange(peels)

    kept = []
    withheld = []
    for peel, year in enumerate(years.tolist(), 1):
        is_known = (cells["end"] <= year + 1 + INSTANT) | (cells["kind"] == "biology")
        if not indices_lead:
            is_known &= ~is_index | (cells["start"] < year + 1 - INSTANT)
        latest = _latest_values(cells[is_known & is_index & cells["is_seen"]], year)
        kept.append(is_known & ~cells.index.isin(latest["cell"]))
        withheld.append(latest.assign(peel=peel).dropna().astype(int))

    depths = np.maximum(calendar.latest - years, 0).astype(np.int64)
    last_inputs = np.minimum(calendar.last_input, years)
    cuts = Cuts(base, list(range(1, peels + 1)), np.stack(kept), last_inputs, calendar.end - depths, depths)
    return cuts, pd.concat(withheld, ignore_index=True)


def _latest_values(indices: pd.DataFrame, year: int) -> pd.DataFrame:
    """Of each series that reaches this year, the last `cell` and the `previous` one, which may be NaN."""
    ordered = indices.assign(cell=indices.index).sort_values("start", kind="stable")
    ordered["previous"] = ordered.groupby(_SERIES)["cell"].shift()
    latest = ordered.groupby(_SERIES).tail(1)
    return latest[latest["start"] >= year - INSTANT][["cell", "previous"]]


def _expected(fit: Fit, cuts: Cuts, refits: Batch) -> np.ndarray:
    """[peel, observation], on the scale of `observed`; NaN for a refit that failed."""
    expected = np.full(cuts.kept.shape, np.nan)
    good = np.flatnonzero(refits.converged)
    if len(good) == 0:
        return expected
    # A study does not keep its refits' states. A fit that starts at their estimates only has to find those again.
    models, _ = cuts.made(range(len(cuts.labels)))
    models = models.replace({"theta.values": refits.estimates.values}).select(good)
    (again,) = fit_models([models], replace(fit.internal.settings, standard_errors=False), CPU).internal.batches
    model = again.model
    found = model.observed.new_full((len(model), model.observed.shape[1]), torch.nan)
    with torch.no_grad():
        for each in model.observations(model.theta.unpack()):
            found[:, each.cells] = each.density(model.observed).expected(model.member_states())
    expected[good] = np.where(again.converged[:, None], to_numpy(found), np.nan)
    return np.where(np.isfinite(expected), expected, np.nan)


def _tables(
    fit: Fit, calendar: Calendar, cuts: Cuts, withheld: pd.DataFrame, refits: dict[str, Batch]
) -> dict[str, pd.DataFrame]:
    values = to_numpy(cuts.base.observed[0])
    observed = values[withheld["cell"]]
    naive = values[withheld["previous"]]
    predicted = _expected(fit, cuts, refits[""])[withheld["peel"] - 1, withheld["cell"]]
    cells = cuts.base.observation_table().iloc[withheld["cell"]]
    predictions = pd.DataFrame(
        {
            "peel": withheld["peel"],
            **{column: cells[column].to_numpy() for column in ("fleet", "year", "age")},
            "observed": np.exp(observed),
            "predicted": np.exp(predicted),
            "naive": np.exp(naive),
            "error": predicted - observed,
            "naive_error": naive - observed,
        }
    )
    seen = calendar.seen()
    scored = predictions.dropna(subset="error")
    fleets = seen["fleet"][seen["kind"] == "index"].unique()
    scores = [{"fleet": fleet, **_score(scored[scored["fleet"] == fleet])} for fleet in fleets]
    return {"mase": pd.DataFrame(scores), "predictions": predictions}


def _score(predictions: pd.DataFrame) -> dict[str, float]:
    error = predictions["error"].abs().mean()
    naive_error = predictions["naive_error"].abs().mean()
    return {
        "mase": error / naive_error if naive_error > 0 else math.nan,
        "mae": error,
        "naive_mae": naive_error,
        "peels_used": predictions["peel"].nunique(),
        "n": len(predictions),
    }
