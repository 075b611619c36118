"""From one assessment to the next: how the estimates were revised, and which inputs changed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.axes import NO_AGE, span
from torchstock.data.fleet import CATCH_TABLES, SUPPLIED_TABLES, is_index, tables_of
from torchstock.data.stock import BIOLOGY
from torchstock.display import counted, number
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.gadget.model.gadget import Gadget
from torchstock.models.sam.model import SAM
from torchstock.report import origin
from torchstock.report.observations import catches_and_indices

REVISION_COLUMNS = ["run", "since", "quantity", "year", "earlier", "estimate", "relative_difference", "within_limits"]
CHANGE_COLUMNS = ["run", "since", "input", "change"]
_SAME = 1e-9  # a saved fit holds logs, which do not give the very same number back
_MOST_SERIES = 5
_NOT_DATA = ("states", "hessian")
_TABULATED = ("observed", "catch")


def _earlier_and_later(fits: Mapping[str, Fit]) -> Iterator[tuple[str, str]]:
    """Each run is set against the one that ends first, or the first of those."""
    earliest = min(fits, key=lambda name: max(fits[name].internal.batches[0].model.years, default=0))
    return ((earliest, name) for name in fits if name != earliest)


def revisions(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Each series in the earlier run's last year, as it was estimated then and is now.

    `within_limits` is whether the new estimate lies within the earlier 95% limits. A run that failed has no rows.
    """
    rows = []
    for earlier, later in _earlier_and_later(fits):
        if not (fits[earlier].converged[0] and fits[later].converged[0]):
            continue
        before = fits[earlier].series()
        # F after the last catch is only a forecast, so the year before is the one that advice rested on.
        last_catch = before["year"][before["quantity"] == "catch"].max()
        before = before[~((before["quantity"] == "fbar") & (before["year"] > last_catch))]
        both = before.merge(fits[later].series(), on=["quantity", "year"], suffixes=("_then", ""))
        for row in both.groupby("quantity", sort=False).tail(1).head(_MOST_SERIES).itertuples():
            change = row.estimate / row.estimate_then - 1 if row.estimate_then else np.nan
            is_within = None if np.isnan(row.low_then) else bool(row.low_then <= row.estimate <= row.high_then)
            rows.append((later, earlier, row.quantity, row.year, row.estimate_then, row.estimate, change, is_within))
    return pd.DataFrame(rows, columns=REVISION_COLUMNS)


def changed_inputs(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """A row for each table or setting that differs from the earlier run's, as the models hold them."""
    rows = []
    for earlier, later in _earlier_and_later(fits):
        changes = [*_table_changes(fits[earlier], fits[later]), *_setting_changes(fits[earlier], fits[later])]
        changes += _other_changes(fits[earlier].model, fits[later].model, is_alone=not changes)
        if isinstance(fits[later].model, Gadget):
            changes.append(("Gadget's other files", "not compared"))
        rows += [(later, earlier, *change) for change in changes or [("all", "no change")]]
    return pd.DataFrame(rows, columns=CHANGE_COLUMNS)


def _cells(table: pd.DataFrame) -> pd.Series:
    """By year and age, without those that are missing."""
    long = table.rename_axis(index="year", columns=None).reset_index().melt("year", var_name="age")
    return long.set_index(["year", "age"])["value"].dropna().sort_index()


def _tables(fit: Fit) -> dict[str, pd.Series]:
    """Every input by year and age, under a name for the reader."""
    model: Any = fit.model
    try:
        observed = catches_and_indices(fit)
    except InputError:
        observed = pd.DataFrame(columns=["fleet", "year", "age", "value"])
    # Such as tags, or Gadget's data: they are compared as the model holds them.
    with suppress(InputError):  # some models have no observations by year
        every = model.observation_table().assign(value=to_numpy(model.observed)[0])
        others = every[~every["fleet"].isin(observed["fleet"]) & (every["kind"] != "biology")]
        observed = pd.concat([table for table in (observed, others) if len(table)] or [observed])
    by_fleet = observed.dropna(subset="value").groupby("fleet", sort=False)
    tables = {str(name): own.groupby(["year", "age"])["value"].sum() for name, own in by_fleet}

    if isinstance(model, SAM):
        stock = model.stock()
        tables |= {name: _cells(getattr(stock, name)) for name in BIOLOGY}
        for fleet in stock.fleets:
            of_fleet = f" of {fleet.name}" if is_index(fleet) or len(stock.catches) > 1 else ""
            own = tables_of(fleet, *CATCH_TABLES, *SUPPLIED_TABLES)
            if fleet.covariances:
                own["covariances"] = pd.DataFrame({year: np.ravel(x) for year, x in fleet.covariances.items()}).T
            tables |= {name + of_fleet: _cells(table) for name, table in own.items()}
    elif hasattr(model, "age_structure"):
        population = model.age_structure()
        arrays = {name: getattr(population, name)[0] for name in BIOLOGY}
        arrays["catch_weight"] = population.catch_weight[0, 0]
        tables |= {name: _cells(pd.DataFrame(to_numpy(x), model.years, model.ages)) for name, x in arrays.items()}
    return tables


def _table_changes(earlier: Fit, later: Fit) -> Iterator[tuple[str, str]]:
    before = _tables(earlier)
    after = _tables(later)
    for name in dict.fromkeys([*before, *after]):
        if name not in before or name not in after:
            yield name, "added" if name in after else "removed"
        elif changes := list(_cell_changes(before[name], after[name])):
            yield name, "; ".join(changes)


def _years(cells: pd.Index) -> str:
    return span(list({int(year) for year in cells.get_level_values(0)}))


def _cell_changes(before: pd.Series, after: pd.Series) -> Iterator[str]:
    for verb, first, second in (("added", after, before), ("removed", before, after)):
        only = first.index.difference(second.index)
        if len(only):
            yield f"{counted(len(only), 'value')} {verb} in {_years(only)}"
    old, new = before.align(after, join="inner")
    is_revised = ~np.isclose(old, new, rtol=_SAME, atol=0)
    if is_revised.any():
        relative = ((new - old).abs() / np.maximum(old.abs(), new.abs()))[is_revised]
        year, age = cell = relative.idxmax()
        place = f"{year:g}" if age == NO_AGE else f"{year:g} at age {age}"
        largest = f"most in {place}, from {number(old[cell])} to {number(new[cell])}"
        yield f"{counted(len(relative), 'value')} REVISED in {_years(relative.index)}, {largest}"


def _other_changes(earlier: Model, later: Model, is_alone: bool) -> Iterator[tuple[str, str]]:
    """In the data that have no table here, such as a covariate.

    Much of what a model holds follows from its tables. So beside other changes, only its own data are looked at.
    """
    if earlier.family != later.family or (hasattr(later, "age_structure") and not is_alone):
        return
    before = dict(earlier.member_tensors())
    for name, tensor in later.member_tensors():
        if name.startswith("theta.") or name in _NOT_DATA or name not in before:
            continue
        if name in _TABULATED and not is_alone:
            continue
        old = to_numpy(before[name])
        new = to_numpy(tensor)
        is_changed = not np.allclose(old, new, _SAME, 0, equal_nan=True) if old.shape == new.shape else is_alone
        if is_changed:
            yield name, "changed"


def _flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        flat |= _flat(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {f"{prefix}{name}": value}
    return flat


def _settings(fit: Fit) -> dict[str, Any]:
    model = fit.model
    fleets = model.structure().get("fleets", ())
    times = {f"fleets.{fleet['name']}.time": fleet["time"] for fleet in fleets if "time" in fleet}
    return _flat(origin.settings(model)) | times


def _setting_changes(earlier: Fit, later: Fit) -> Iterator[tuple[str, str]]:
    if earlier.model.family != later.model.family:
        yield "the model", f"from {earlier.model.family} to {later.model.family}"
        return
    before = _settings(earlier)
    after = _settings(later)
    for name in dict.fromkeys([*before, *after]):
        if str(before.get(name)) != str(after.get(name)):
            yield f"setting {name}", f"from {before.get(name, 'none')} to {after.get(name, 'none')}"
