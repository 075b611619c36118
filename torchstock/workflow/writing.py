"""A fit's output folder."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torchstock import gadget
from torchstock.data.manifest import joined
from torchstock.data.records import read_records
from torchstock.errors import InputError
from torchstock.files import prepare_folder, remove, write_csv, write_json, written_together
from torchstock.fitting.at_age import ALL_FLEETS
from torchstock.fitting.checkpoints import refuse_study_folder
from torchstock.fitting.description import notes_on_limits
from torchstock.fitting.model import Label
from torchstock.fitting.result import Fit
from torchstock.gadget.model.gadget import Gadget
from torchstock.gadget.results import TABLES
from torchstock.workflow.building import Built, saved_fits

_AGE_FILES = {
    "n": "n_at_age.csv",
    "f": "f_at_age.csv",
    "selection": "selection_at_age.csv",
    "catch": "fitted_catch_at_age.csv",
    "index": "fitted_index_at_age.csv",
}
_GADGET_VIEWS = ("data", "residuals", "scores", "selection")


def claim_folder(out: Path, labels: Sequence[Label]) -> None:
    """A new fit replaces an earlier one of the same stock, but not another's, and no study."""
    refuse_study_folder(prepare_folder(out))
    members = out / "members.csv"
    if members.exists() and (out / "fit.npz").exists():
        records = read_records(members, lambda names: "member" in names, "the column member")
        held = [record.cells["member"] for record in records]
        if not set(held) & set(map(str, labels)):
            raise InputError(f"holds a fit of {held[0]}, which would be lost; choose another --out, or remove it", out)


@written_together()
def write_fit(result: Fit, out: Path, family: str | None, inputs: Sequence[Built] = ()) -> None:
    """`family` is the name under which the model was asked for."""
    from torchstock.report.plots import save_plot

    summary = _summary(result, family, inputs)
    _remove_gadget_files(out)
    result.save(out / "fit.npz")
    write_csv(out / "members.csv", result.summary())
    write_csv(out / "series.csv", result.series())
    for name in ("parameters", "quantities", "states", "optima"):
        _write_or_remove(out / f"{name}.csv", getattr(result, name)())
    frames = result.internal.age_frames()
    for quantity, name in _AGE_FILES.items():
        by_fleet = {fleet: frame for (own, fleet), frame in frames.items() if own == quantity}
        _write_or_remove(out / name, _one_table(by_fleet))
    save_plot(result, out / "fit.png")
    if len(result) == 1 and isinstance(result.model, Gadget):
        summary["components"] = _write_gadget_files(result, out)
    write_json(out / "summary.json", summary)


def _summary(result: Fit, family: str | None, inputs: Sequence[Built]) -> dict[str, Any]:
    members = result.summary()
    families = [family or batch.model.family for batch in result.internal.batches for _ in batch.model.labels]
    rows = [{"model": name, **row} for name, row in zip(families, members.to_dict("records"), strict=True)]
    for row, saved in zip(rows, saved_fits(inputs), strict=False):
        if saved is not None:
            row["stored_nll"] = saved.objective
    summary = rows[0]
    if len(rows) > 1:
        all_converged = bool(result.converged.all())
        summary = {
            "model": rows[0]["model"],
            "converged": all_converged,
            "status": "converged" if all_converged else "some-failed",
            "nll": float(result.nll.sum()),
            "n_parameters": int(members["n_parameters"].sum()),
            "members": rows,
        }
    if inputs:
        summary["manifest"] = joined([built.manifest for built in inputs]).as_dict()
    summary["notes"] = [note for batch in result.internal.batches for note in batch.model.notes()]
    summary["notes"] += notes_on_limits(result)
    return summary


def _write_or_remove(path: Path, table: pd.DataFrame) -> None:
    """An earlier fit's table must not pass for this one's."""
    if len(table):
        write_csv(path, table)
    else:
        remove(path)


def _one_table(by_fleet: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """By member, fleet and year, with the ages in order and "all" last."""
    if not by_fleet:
        return pd.DataFrame()
    table = pd.concat(by_fleet, names=["fleet"]).swaplevel("fleet", "member")
    table = table[sorted(table.columns, key=lambda age: (isinstance(age, str), age))].reset_index()
    return table.drop(columns="fleet") if list(by_fleet) == [ALL_FLEETS] else table


def _write_gadget_files(result: Fit, out: Path) -> dict[str, float]:
    """Also gives each component's score."""
    from torchstock.report.plots import save_plot

    gadget.write_parameters(result, out / "params.out")
    tables = {name: gadget.table(result, name) for name in TABLES}
    for name, table in tables.items():
        write_csv(out / f"{name}.csv", table)
    for view in _GADGET_VIEWS:
        save_plot(result, out / f"{view}.png", view)
    return dict(zip(tables["components"]["component"], tables["components"]["score"], strict=True))


def _remove_gadget_files(out: Path) -> None:
    """Those of an earlier fit in this folder, which a fit of another kind would leave standing."""
    if (out / "fit.npz").exists() and (out / "components.csv").exists():
        remove(out / "params.out")
        for name in TABLES:
            remove(out / f"{name}.csv")
        for view in _GADGET_VIEWS:
            remove(out / f"{view}.png")
