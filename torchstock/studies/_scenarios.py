"""Operating models in which the truth differs from what the assessment assumes, and their simulated data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock import families
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting import paths, rng
from torchstock.fitting.capabilities import HasKnownInputs
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.studies.departures import (
    NOT_LOGS,
    Change,
    Departure,
    DepartureError,
    Departures,
    ageing_matrix,
    alternatives,
)
from torchstock.studies.study import base_of

MAX_SCENARIOS = 1000
_OF_LOGS = ("catchability_drift", "reported_catch", "hyperstability", "ageing_error", "error_factor")
_OF_THE_STOCK = ("natural_mortality_factor", "recruitment_factor")
_WITHOUT_LOGS = ("gadget", "composition-mortality")


@dataclass(frozen=True)
class OperatingScenario:
    """A fit, or a model at its true values, and how the truth departs from it."""

    source: Fit | Model
    departures: Departures = field(default_factory=Departures)

    def __repr__(self) -> str:
        return f"<scenario: {', '.join(map(str, self.departures.settings.values())) or 'as the model assumes'}>"

    def model(self, purpose: str) -> Model:
        """The single model, on the CPU."""
        if not isinstance(self.source, Model):
            return base_of(self.source, purpose)
        if len(self.source) != 1:
            raise InputError(f"{purpose} has {len(self.source)} members; give one")
        return self.source.replace({}).to("cpu")


def scenarios(
    truth: Fit | Model, name: str = "", *, change: Change | None = None, **departures: Any
) -> dict[str, OperatingScenario]:
    """Operating models for `crosstest` or `advice.closed_loop`, by name: one for each combination of the lists' values.

    A number applies to every fleet and year that it can. A dictionary chooses some, as in
    `{"value": 0.03, "fleets": ["Spring"], "first_year": 2010}`. Join several results with `|`.

    Args:
        truth: a fit, or a model at the true parameters and first states.
        change: your own function of one replicate's data and a NumPy generator. The data are a table of fleet, kind,
            year, age and value, which it returns with other values; NaN is missing.
        departures: catchability_drift (a yearly rate, or a dictionary with a `step`), natural_mortality_factor,
            reported_catch (a share), error_factor, recruitment_factor, hyperstability (a power), ageing_error (an sd
            or a matrix), survey_every (years) and without (a survey's name).
    """
    if change is not None and not callable(change):
        raise InputError("change must be a function of the data and a random generator, which returns the data")
    OperatingScenario(truth).model("a scenario")
    grid = {key: alternatives(key, given) for key, given in departures.items()}
    count = math.prod(map(len, grid.values()))
    if count > MAX_SCENARIOS:
        raise InputError(f"that would be {count} scenarios, over the limit of {MAX_SCENARIOS}; split the study")
    found = {}
    for chosen in product(*grid.values()):
        words = [_label(each, grid[each.key]) for each in chosen if len(grid[each.key]) > 1 or not name]
        label = " ".join([name, *words]).strip() or ("base" if change is None else "changed")
        found[label] = OperatingScenario(truth, Departures(dict(zip(grid, chosen, strict=True)), change))
    if len(found) < count:
        raise InputError("a list gives the same value twice; remove one")
    return found


def _label(setting: Departure, rivals: list[Departure]) -> str:
    """Matrices are too long to print, so they are numbered."""
    if np.ndim(setting.value) and len(rivals) > 1:
        return str(setting).replace("=matrix", f"=matrix{rivals.index(setting) + 1}")
    return str(setting)


def check_departures(model: Model, departures: Departures) -> None:
    """Refuse, before any work, what this operating model cannot do."""
    if not departures:
        return
    if "natural_mortality_factor" in departures:
        stocks = paths.populations(model)
        if not stocks or any(("natural_mortality", 0) in stock.fields for stock in stocks):
            problem = f"needs a known M by age, which this {model.family} lacks; change its parameters instead"
            raise DepartureError("natural_mortality_factor", problem)
    if "recruitment_factor" in departures and not paths.has_yearly_cohorts(model):
        raise DepartureError("recruitment_factor", f"needs SAM or mixed stocks as the truth, not {model.family}")
    for key in _OF_LOGS:
        if key in departures and not _observes_logs(model):
            raise DepartureError(key, f"needs a model of log catches and indices, which {model.family} is not")
    if "hyperstability" in departures and predicts_from_observations(model):
        raise DepartureError("hyperstability", "needs an index with observation error; choose another estimator")
    table = model.observation_table()
    known = _known_catch_table(model)
    for key, setting in departures.settings.items():
        reaches_known = key in ("reported_catch", "ageing_error") and known is not None
        setting.check(pd.concat([table, known], ignore_index=True) if reaches_known else table)
    if "ageing_error" in departures:
        ages = getattr(model, "ages", ())
        ageing_matrix(departures.settings["ageing_error"].value, ages, ages)  # which refuses one of another size


def _observes_logs(model: Model) -> bool:
    """A user's own model says so with `observes_logs = True`."""
    family = families.family_of(model)
    return getattr(model, "observes_logs", family is not None and family.name not in _WITHOUT_LOGS)


@torch.no_grad()
def expected_of(model: Model, filler: float = 0.0) -> Tensor:
    """[member, cell], the observations without their errors, even where they are missing."""
    complete = model.with_observed(torch.full_like(model.observed, filler))
    theta = model.theta.unpack(model.theta.values.detach())
    no_noise = model.observed.new_zeros(len(model), model.observed.shape[1])
    return complete.drawn_observations(theta, model.member_states(), no_noise)


def predicts_from_observations(model: Model) -> bool:
    """As the process estimator does, which takes its index as exact."""
    return not torch.allclose(expected_of(model, 0.0), expected_of(model, 1.0), equal_nan=True)


def typical_of(model: Model, table: pd.DataFrame) -> Tensor:
    """[1, cell] of `table`: the mean over the years of what a single model expects of that fleet and age."""
    own = model.observation_table().assign(typical=to_numpy(expected_of(model))[0])
    means = own.groupby(["fleet", "age"], as_index=False)["typical"].mean()
    return model.observed.new_tensor(table[["fleet", "age"]].merge(means, how="left")["typical"].tolist())[None]


def simulate_scenario(
    model: Model, departures: Departures, replicates: Sequence[int], seed: int, states: str
) -> tuple[Model, Model]:
    """These replicates as they truly are, and as they are reported. Their random numbers are those of `simulate`."""
    if not departures:
        simulated = rng.simulate(model, replicates, seed, states)
        return simulated, simulated
    table = model.observation_table()
    error_factors = np.ones(len(table))
    if isinstance(model, HasKnownInputs):
        # Its simulated catches follow the index with its errors, so those must have their size from the start.
        error_factors = departures.factors("error_factor", table)
        others = {key: setting for key, setting in departures.settings.items() if key != "error_factor"}
        departures = replace(departures, settings=others)

    def errors(stream: np.random.Generator) -> np.ndarray:
        return error_factors * stream.standard_normal(len(table))

    true = rng.simulate(model, replicates, seed, states, errors)
    if any(key in departures for key in _OF_THE_STOCK):
        noise = rng.draws(seed, replicates, errors, true.states)
        true = _with_other_stock(true, departures).simulated(None, noise)
    ages = getattr(model, "ages", ())
    observed = departures.observed(table, expected_of(true), true.observed, typical_of(model, table), ages)
    if departures.change is not None:
        observed = changed_by_user(departures.change, table, observed, replicates, seed, _observes_logs(model))
    return true, _with_reported_catch(true.with_observed(observed), departures)


def _with_other_stock(drawn: Model, departures: Departures) -> Model:
    """With the true M and recruits, and the states that follow from them by the same random steps."""
    m_factors = drawn.states.new_tensor(departures.yearly_factors("natural_mortality_factor", drawn.years))
    mortalities = {name: m for name, m in drawn.member_tensors() if name.endswith("population.natural_mortality")}
    changed = drawn.replace({name: m * m_factors[:, None] for name, m in mortalities.items()})
    if not drawn.process(drawn.theta.unpack()):
        return changed  # whose N follows from its parameters and M
    if not paths.has_yearly_cohorts(drawn):
        held = torch.zeros_like(drawn.states[0], dtype=torch.bool)
        return changed.replace({"states": paths.replayed(drawn, changed, held)})
    factors = drawn.states.new_tensor(departures.yearly_factors("recruitment_factor", drawn.years))
    return changed.replace({"states": paths.with_other_dynamics(drawn, changed, factors.log())})


def _known_catch(model: Model) -> Tensor | None:
    """[member, year] or [member, year, ..., age], for a model that takes its catches as exact."""
    return dict(model.member_tensors()).get("catch") if isinstance(model, HasKnownInputs) else None


def _known_catch_table(model: Model) -> pd.DataFrame | None:
    catch = _known_catch(model)
    if catch is None:
        return None
    ages = getattr(model, "ages", [-1])
    cells = pd.DataFrame(product(model.years[: catch.shape[1]], ages), columns=["year", "age"])
    return cells.assign(fleet="catch", kind="catch")


def _with_reported_catch(model: Model, departures: Departures) -> Model:
    catch = _known_catch(model)
    table = _known_catch_table(model)
    if catch is None or table is None:
        return model
    years = catch.shape[1]
    shape = (years,) + (1,) * (catch.ndim - 2)
    shares = departures.factors("reported_catch", table).reshape(years, -1)[:, 0]
    catch = catch * catch.new_tensor(shares).view(shape)
    ageing = departures.settings.get("ageing_error")
    if ageing is not None and catch.ndim > 2:
        ages = table["age"].unique().tolist()
        is_misread = catch.new_tensor(ageing.cells(table).reshape(years, -1)[:, 0]).view(shape) > 0
        catch = torch.where(is_misread, catch @ catch.new_tensor(ageing_matrix(ageing.value, ages, ages)), catch)
    return model.replace({"catch": catch})


def changed_by_user(
    change: Change, table: pd.DataFrame, observed: Tensor, replicates: Sequence[int], seed: int, are_logs: bool = True
) -> Tensor:
    """`change` sees one replicate at a time, in the data's own units, with a random stream of that replicate's."""
    from_logs = are_logs & table["kind"].isin(["catch", "index"]) & ~table["fleet"].isin(NOT_LOGS)
    keys = ["fleet", "year", "age"]
    streams = rng.streams([seed, rng.Stream.OWN_CHANGE], replicates)
    rows = []
    for values, stream in zip(to_numpy(observed), streams, strict=True):
        with np.errstate(over="ignore"):
            data = change(table.assign(value=np.where(from_logs, np.exp(values), values)), stream)
        has_columns = isinstance(data, pd.DataFrame) and {*keys, "value"} <= set(data)
        if not has_columns or not data[keys].equals(table[keys]):
            raise InputError("change must return the table that it got, with other values; use NaN to remove one")
        new = data["value"].to_numpy(float)
        if (new[from_logs] < 0).any():
            raise InputError("change gave a catch or an index under zero; use NaN to remove a value")
        with np.errstate(all="ignore"):
            logs = np.where(new == 0, np.nan, np.log(new))  # a zero is missing, as in a file
        rows.append(np.where(from_logs, logs, new))
    return observed.new_tensor(np.stack(rows))


def as_scenarios(given: Any, role: str) -> dict[str, OperatingScenario]:
    """From a fit, a model or a scenario, or a dictionary of those by name."""
    named = given if isinstance(given, Mapping) else {role: given}
    if not named:
        raise InputError(f"there is no {role} model; give at least one")
    return {
        name: each if isinstance(each, OperatingScenario) else OperatingScenario(each) for name, each in named.items()
    }
