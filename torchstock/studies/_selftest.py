"""Self-tests and cross-tests: simulate from one model, fit the same or another, and compare with the truth."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
from torch import Tensor

from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.batch import Batch, reported_name
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import RunOptions, Scenario
from torchstock.studies._scenarios import OperatingScenario, as_scenarios, check_departures, simulate_scenario
from torchstock.studies.departures import Departures
from torchstock.studies.performance import Scores, convergence, differences, joined, performance, wandering_note
from torchstock.studies.simulated_data import matching_cells, with_data_of
from torchstock.studies.study import Study, base_of, run_study
from torchstock.studies.truth import fbar_ages, truth_of, unlike_quantities, with_true_sds

Source = Fit | Model


def selftest(
    fit: Fit, replicates: int, *, seed: int = 1, states: str = "new", intervals: bool = False, **run: Unpack[RunOptions]
) -> Study:
    """Refit data simulated from a fit. The tables are `performance` and `convergence`.

    Args:
        states: "new" draws the states after the first year anew. "history" keeps the fitted F and recruits, and draws
            the rest. "fitted" keeps them all, and "conditional" draws them given the real data.
        intervals: also compute each refit's standard errors, for the coverage of its 95% intervals.
    """
    base = base_of(fit, "a self-test")
    rng.check_replicates(replicates, seed, states)
    scenario = Scenario(base, range(replicates), partial(simulated_for, base, None, seed, states))
    options = {"replicates": replicates, "seed": seed, "states": states}
    return run_study("selftest", fit, [scenario], options, _tables, run, intervals, notes=_notes)


def crosstest(
    operating: Source | Mapping[str, Source | OperatingScenario],
    estimation: Source | Mapping[str, Source],
    replicates: int,
    *,
    seed: int = 1,
    states: str = "new",
    intervals: bool = False,
    **run: Unpack[RunOptions],
) -> Study:
    """Fit every estimation model to the same data sets from every operating model. Otherwise like `selftest`.

    All pairs share their random numbers. The table `differences` has each less the first, replicate by replicate.

    Args:
        operating: by name, fits, models at the true parameters and first states, or what `scenarios` gives.
        estimation: fits or models, by name; refits start from their values. Observations are matched by fleet,
            year and age, and each model keeps its own other data, such as natural mortality. The true Fbar
            is over the estimation model's ages.
    """
    rng.check_replicates(replicates, seed, states)
    truths = as_scenarios(operating, "operating")
    estimators = as_scenarios(estimation, "estimation")
    if any(each.departures for each in estimators.values()):
        raise InputError("a scenario describes the truth; give it first, as the operating model")
    fitters = {name: each.model(f"the estimation model {name}") for name, each in estimators.items()}
    pairs = []
    redefined = []
    for truth_name, scenario in truths.items():
        truth = scenario.model(f"the operating model {truth_name}")
        check_departures(truth, scenario.departures)
        for fitter_name, fitter in fitters.items():
            name = f"{truth_name} / {fitter_name}"
            matching_cells(truth, fitter)
            if _differ_in_definitions(name, truth, fitter):
                redefined.append(name)
            make = partial(simulated_for, truth, fitter, seed, states, departures=scenario.departures)
            pairs.append(Scenario(fitter, range(replicates), make, name, [truth]))

    options: dict[str, Any] = {"replicates": replicates, "seed": seed, "states": states}
    if redefined:
        # Chunks that hold the operating model's own definitions as the truth must not be resumed.
        options["redefined quantities"] = redefined
    if any(each.departures for each in truths.values()):
        options["departures"] = [each.departures.identity() for each in truths.values()]
    fits = [each.source for each in estimators.values() if isinstance(each.source, Fit)]
    settings = fits[0].internal.settings if fits else None
    return run_study("crosstest", None, pairs, options, _tables, run, intervals, settings, _notes)


def _differ_in_definitions(scenario: str, truth: Model, fitter: Model) -> bool:
    """It also warns of each quantity that therefore cannot be scored."""
    unlike = unlike_quantities(truth, fitter)
    for name, difference in unlike.items():
        warn(f"{scenario}: {reported_name(name)} is not scored, as the models differ in it ({difference})")
    return bool(unlike) or fbar_ages(truth)[:1] != fbar_ages(fitter)[:1]


def simulated_for(
    truth: Model, fitter: Model | None, seed: int, states: str, replicates: range, departures: Departures | None = None
) -> tuple[Model, dict[str, Tensor]]:
    """Replicates of `truth` as members of `fitter`, or of itself, and their true values."""
    departures = departures or Departures()
    true, reported = simulate_scenario(truth, departures, replicates, seed, states)
    if fitter is None:
        return reported, truth_of(true, true)
    model = with_data_of(reported, fitter)
    model.labels = list(replicates)
    model = _starting_at_states_of(true, model)
    kept = truth_of(true, model)
    if "error_factor" in departures:
        kept = with_true_sds(kept, truth, fitter, departures.factors("error_factor", truth.observation_table()))
    return model, kept


def _starting_at_states_of(true: Model, model: Model) -> Model:
    """States that both models have start from the truth."""
    if true.times != model.times or not model.states.numel() or not true.states.numel():
        return model
    places = pd.Index(true.state_names()).get_indexer(model.state_names())
    shared = np.flatnonzero(places >= 0)
    start = model.member_states().clone()
    start[:, :, shared.tolist()] = true.states[:, :, places[shared].tolist()]
    return model.replace({"states": start})


def _tables(refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
    scores = {name: Scores.of(batch) for name, batch in refits.items()}
    tables = {
        "performance": _by_scenario({name: performance(own) for name, own in scores.items()}),
        "convergence": _by_scenario({name: convergence(batch) for name, batch in refits.items()}),
    }
    first, *others = scores
    if others:
        tables["differences"] = _by_scenario({name: differences(scores[name], scores[first]) for name in others})
        tables["differences"].insert(1, "against", first)
    return tables


def _by_scenario(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The only scenario of a self-test has no name, and gets no column."""
    for name, table in tables.items():
        if name:
            table.insert(0, "scenario", name)
    return joined(list(tables.values()))


def _notes(refits: dict[str, Batch]) -> list[str]:
    return wandering_note(next(iter(refits.values())))
