"""Self-tests and cross-tests: simulate from one model, fit the same or another, and compare with the truth."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
from torch import Tensor

from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.batch import Z95, Batch, reported_name
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import RunOptions, Scenario
from torchstock.studies.outcomes import Outcome, outcomes
from torchstock.studies.simulated_data import matching_cells, with_data_of
from torchstock.studies.study import Study, base_of, run_study
from torchstock.studies.truth import fbar_ages, truth_of, unlike_quantities

Source = Fit | Model


def selftest(
    fit: Fit, replicates: int, *, seed: int = 1, states: str = "new", intervals: bool = False, **run: Unpack[RunOptions]
) -> Study:
    """Refit data simulated from a fit. The tables are `performance` and `convergence`.

    Args:
        states: "new", "fitted" or "conditional", as in `Fit.simulate`.
        intervals: also compute each refit's standard errors, for the coverage of its 95% intervals.
    """
    base = base_of(fit, "a self-test")
    rng.check_replicates(replicates, seed, states)
    scenario = Scenario(base, range(replicates), partial(simulated_for, base, None, seed, states))
    options = {"replicates": replicates, "seed": seed, "states": states}
    return run_study("selftest", fit, [scenario], options, _tables, run, intervals)


def crosstest(
    operating: Source | Mapping[str, Source],
    estimation: Source | Mapping[str, Source],
    replicates: int,
    *,
    seed: int = 1,
    states: str = "new",
    intervals: bool = False,
    **run: Unpack[RunOptions],
) -> Study:
    """Fit every estimation model to the same data sets from every operating model. Otherwise like `selftest`.

    Args:
        operating: fits, or models at the true parameters and first states, by name.
        estimation: fits or models, by name; refits start from their values. Observations are matched by fleet,
            year and age, and each model keeps its own other data, such as natural mortality. The true Fbar
            is over the estimation model's ages.
    """
    rng.check_replicates(replicates, seed, states)
    truths, fitters = _named(operating, "operating"), _named(estimation, "estimation")
    scenarios = []
    redefined = []
    for truth_name, truth in truths.items():
        for fitter_name, fitter in fitters.items():
            matching_cells(truth, fitter)
            scenario = f"{truth_name} / {fitter_name}"
            unlike = unlike_quantities(truth, fitter)
            for name, difference in unlike.items():
                warn(f"{scenario}: {reported_name(name)} is not scored, as the models differ in it ({difference})")
            if unlike or fbar_ages(truth)[:1] != fbar_ages(fitter)[:1]:
                redefined.append(scenario)
            make = partial(simulated_for, truth, fitter, seed, states)
            scenarios.append(Scenario(fitter, range(replicates), make, scenario, [truth]))
    given = estimation.values() if isinstance(estimation, Mapping) else [estimation]
    settings = next((each.internal.settings for each in given if isinstance(each, Fit)), None)
    options: dict[str, Any] = {"replicates": replicates, "seed": seed, "states": states}
    if redefined:
        # Chunks that hold the operating model's own definitions as the truth must not be resumed.
        options["redefined quantities"] = redefined
    return run_study("crosstest", None, scenarios, options, _tables, run, intervals, settings)


def _named(sources: Source | Mapping[str, Source], role: str) -> dict[str, Model]:
    models = {}
    for name, source in sources.items() if isinstance(sources, Mapping) else [(role, sources)]:
        if isinstance(source, Model) and len(source) != 1:
            raise InputError(f"the {role} model {name} has {len(source)} members; give one")
        models[name] = (
            source.replace({}).to("cpu") if isinstance(source, Model) else base_of(source, f"the {role} model {name}")
        )
    if not models:
        raise InputError(f"a cross-test needs at least one {role} model")
    return models


def simulated_for(
    truth: Model, fitter: Model | None, seed: int, states: str, replicates: range
) -> tuple[Model, dict[str, Tensor]]:
    """Replicates of `truth` as members of `fitter`, or of itself, and their true values."""
    simulated = rng.simulate(truth, replicates, seed, states)
    if fitter is None:
        return simulated, truth_of(simulated, simulated)
    model = with_data_of(simulated, fitter)
    model.labels = list(replicates)
    if truth.times == fitter.times and model.states.numel() and simulated.states.numel():
        # States that both models have start from the truth.
        start, places = model.member_states().clone(), pd.Index(truth.state_names()).get_indexer(fitter.state_names())
        start[:, :, np.flatnonzero(places >= 0).tolist()] = simulated.states[:, :, places[places >= 0].tolist()]
        model = model.replace({"states": start})
    return model, truth_of(simulated, model)


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis, leaving out NaN: the mean and its Monte Carlo standard error."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanmean(values, 0), np.nanstd(values, 0, ddof=1) / np.sqrt((~np.isnan(values)).sum(0))


def _performance(outcome: Outcome, good: np.ndarray) -> pd.DataFrame:
    value, sd, truth = outcome.value[good], outcome.sd[good], outcome.truth[good]
    columns = {"n": np.isfinite(value - truth).sum(0)}
    with np.errstate(all="ignore"):
        error = outcome.natural(value) - outcome.natural(truth)
        # A parameter is on a scale, often logarithmic, whose zero means nothing.
        relative = error * np.nan if outcome.is_parameter else error / np.abs(outcome.natural(truth))
        for name, values in (("bias", error), ("relative_error", relative)):
            columns[name], columns[f"{name}_se"] = mean_and_error(values)
        columns["median_relative_error"] = pd.DataFrame(relative).median().to_numpy()
        for name, values in (("rmse", error), ("relative_rmse", relative)):
            mean_square, its_error = mean_and_error(values**2)
            columns[name], columns[f"{name}_se"] = np.sqrt(mean_square), its_error / (2 * np.sqrt(mean_square))
        covered = np.where(np.isnan(sd + truth), np.nan, np.abs(value - truth) <= Z95 * sd)
    columns["coverage"], columns["coverage_se"] = mean_and_error(covered)
    columns["n_intervals"] = np.isfinite(covered).sum(0)
    return outcome.keys.assign(**columns)[np.isfinite(outcome.truth).any(0)]


def convergence(batch: Batch) -> pd.DataFrame:
    good = batch.converged
    rate, failed = good.mean(), " ".join(str(batch.model.labels[place]) for place in np.flatnonzero(~good))
    row = {
        "replicates": len(good),
        "converged": good.sum(),
        "rate": rate,
        "rate_se": np.sqrt(rate * (1 - rate) / len(good)),
    }
    return pd.DataFrame([row | {"failed": failed}])


def _tables(refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
    tables: dict[str, list[pd.DataFrame]] = {"performance": [], "convergence": []}
    for scenario, batch in refits.items():
        parts = [_performance(outcome, batch.converged) for outcome in outcomes(batch)]
        # pandas 2 warns where the years of one part are all missing, unless their type is that of the others.
        performance = pd.concat([part.dropna(axis=1, how="all") for part in parts]).reindex(columns=parts[0].columns)
        for name, table in (("performance", performance), ("convergence", convergence(batch))):
            if scenario:
                table.insert(0, "scenario", scenario)
            tables[name].append(table)
    return {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}
