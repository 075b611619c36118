"""Scenarios in the closed loop: which departures can apply, and how much each changes the outcome."""

from __future__ import annotations

import pandas as pd

from torchstock.advice.adapters import adapted
from torchstock.advice.by_age.adapter import AgeAdapter
from torchstock.advice.interfaces import Adapter
from torchstock.errors import InputError
from torchstock.fitting.result import Fit
from torchstock.studies._scenarios import OperatingScenario, predicts_from_observations
from torchstock.studies.departures import KINDS, Departure, DepartureError, Departures, ageing_matrix


def fit_of(scenario: OperatingScenario) -> Fit:
    if not isinstance(scenario.source, Fit):
        raise InputError("a closed loop takes a fit, as from torchstock.fit(model), or scenarios of one")
    return scenario.source


def coming_departures(scenario: OperatingScenario, years: int, assesses: bool) -> Departures:
    """The scenario's, from the first managed year unless they give a later one. Any that cannot apply is refused."""
    if not scenario.departures:
        return scenario.departures
    _, adapter = adapted(fit_of(scenario))
    first_year = adapter.first_managed_year()
    departures = scenario.departures.starting(first_year)
    if departures.change is not None and not assesses:
        raise InputError('change alters only the data, which the estimation "perfect" never sees; remove one of them')
    for key, setting in departures.settings.items():
        if not first_year <= (setting.first_year or 0) < first_year + years:
            managed = f"{first_year} to {first_year + years - 1}"
            raise DepartureError(key, f"starts in {setting.first_year}; give one of the managed years, {managed}")
        if not KINDS[key]:
            if not isinstance(adapter, AgeAdapter):
                raise DepartureError(key, f"needs a model by age as the truth, not {adapter.model.family}; remove it")
        elif not assesses:
            raise DepartureError(key, 'alters only the data, which the estimation "perfect" never sees; remove it')
        else:
            _check_of_data(setting, adapter, years)
    return departures


def _check_of_data(setting: Departure, adapter: Adapter, years: int) -> None:
    model = adapter.model
    adapter.check_gives_data()
    table = adapter.observation_model(years, 0, [0], Departures()).table
    if setting.key != "reported_catch":
        # A catch that the model takes as known has no error to scale.
        table = table[table["fleet"].isin(model.observation_table()["fleet"])]
    # A survey that has ended gives no more data.
    setting.check(table[table["year"] >= adapter.first_managed_year()])
    if setting.key in ("error_factor", "hyperstability") and predicts_from_observations(model):
        raise DepartureError(setting.key, "needs an index with observation error; choose another estimator")
    if setting.key == "ageing_error":
        ageing_matrix(setting.value, model.ages, model.ages)  # which refuses one of another size


def paired_differences(paths: pd.DataFrame, stock: str, limit: float | None) -> pd.DataFrame:
    """Each scenario less the first, under each rule: the mean over the replicates, and its Monte Carlo error.

    `paths` has the years that count. What the two share in a replicate cancels.
    """
    yearly = paths[["catch", stock]].assign(assessment_error=paths["perceived"] / paths[stock] - 1)
    # A stock that has no value counts as lost.
    yearly.insert(0, "risk", float("nan") if limit is None else ~(paths[stock] >= limit))
    means = yearly.groupby([paths["scenario"], paths["rule"], paths["replicate"]], sort=False).mean()
    first, *others = paths["scenario"].unique()
    rows = []
    for scenario in others:
        for rule, own in (means.xs(scenario) - means.xs(first)).groupby("rule", sort=False):
            rows.append({"scenario": scenario, "against": first, "rule": rule} | means_with_errors(own))
    return pd.DataFrame(rows)


def means_with_errors(by_replicate: pd.DataFrame) -> dict[str, float]:
    """Of each column, and its Monte Carlo standard error under NAME_se."""
    found: dict[str, float] = {}
    for name, values in by_replicate.items():
        found |= {str(name): values.mean(), f"{name}_se": values.sem()}
    return found
