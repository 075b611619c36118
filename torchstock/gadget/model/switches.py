"""The switches of a model: those of its parameter file, checked against those that its formulas use."""

from __future__ import annotations

import math

import pandas as pd

from torchstock.errors import InputError, warn
from torchstock.gadget.files.formulas import SWITCH
from torchstock.gadget.files.parameter_file import SWITCH_COLUMNS
from torchstock.gadget.model.frame import Frame


def _check(table: pd.DataFrame, names: pd.Series, is_used: pd.Series) -> None:
    path = table.attrs.get("path")

    def refuse(wrong: pd.Series, problem: str) -> None:
        if wrong.any():
            line = wrong.idxmax()
            raise InputError(f"the switch {table['switch'][line]} {problem}; correct it", path, line if path else None)

    refuse(~names.str.fullmatch(SWITCH.pattern), "has a name of other signs than letters, digits, _ and .")
    refuse(names.duplicated(), "is listed twice")
    # As in Gadget, the bounds of a switch that nothing uses do not matter.
    is_outside = ~table["value"].between(table["lower"], table["upper"])
    refuse(is_outside & (is_used | table["value"].isna()), "has a value outside its bounds")
    refuse(~table["optimise"].isin([0, 1]), "has another optimise flag than 0 or 1")


def switch_table(frame: Frame) -> pd.DataFrame:
    """Those of the parameter file, and then any that it lacks, with whether each is `used` and `random`."""
    table = frame.definition.switches
    if not set(SWITCH_COLUMNS) <= set(table):
        raise InputError(f"the switches need the columns {', '.join(SWITCH_COLUMNS)}")
    names = table["switch"].astype(str).str.casefold()
    is_used = names.isin(frame.switches)
    _check(table, names, is_used)
    if unused := table["switch"][~is_used].tolist():
        frame.notes.append(f"The model does not use the switch(es) {', '.join(unused)}.")
    listed = set(names)
    absent = {name: default for name, default in frame.switches.items() if name not in listed}
    if absent:
        held = ", ".join(f"{name} (held at {default:g})" for name, default in absent.items())
        warn(f"the parameters lack {held}; add them")
    given = table[list(SWITCH_COLUMNS)].assign(
        lower=table[["lower", "value"]].min(axis=1),
        upper=table[["upper", "value"]].max(axis=1),
        used=is_used,
        random=table["random"].eq(True) if "random" in table else False,
    )
    rows = given.to_numpy().tolist()
    rows += [[name, default, -math.inf, math.inf, 0, True, False] for name, default in absent.items()]
    return pd.DataFrame(rows, columns=given.columns).astype({"used": bool, "random": bool})
