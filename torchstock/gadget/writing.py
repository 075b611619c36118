"""A definition, a model or a fit as a folder that Gadget reads."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.files import PathLike, prepare_folder, write_text, written_together
from torchstock.fitting.result import Fit
from torchstock.gadget.files.definition import Component, Definition, data_columns
from torchstock.gadget.files.model_text import model_files
from torchstock.gadget.model.component_data import Data, rows_of
from torchstock.gadget.model.gadget import Gadget
from torchstock.gadget.results import single_gadget


def _with_observed(model: Gadget, component: Component, part: Data, observed: np.ndarray) -> Component:
    """With the model's own data, where those were simulated, or masked as in a retrospective peel."""
    if np.array_equal(observed, part.table, equal_nan=True):
        return component
    fixed = [name for name in data_columns(part.kind, part.function) if name in ("count", "sd", "weight")]
    arrays = {"value": observed, **{name: part.filled(name) for name in fixed}}
    rows = rows_of(model.frame, part.times, part.labels, arrays).dropna()
    if part.kind == "catchinkilos":
        rows["fleet"] = component.fleets[0]  # the fleets are added up
    return replace(component, data=rows)


def _switches(model: Gadget) -> pd.DataFrame:
    theta = model.theta
    has_ties = theta.leader[0].tolist() != list(range(len(theta.names)))
    if has_ties or theta.prior_sd.isfinite().any():
        warn("Gadget has no ties or priors, so they are not written, and a fit of the folder will differ")
    columns = {"value": theta.tied(theta.values), "lower": theta.lower, "upper": theta.upper, "optimise": ~theta.fixed}
    return model.switches.assign(**{name: to_numpy(values[0]) for name, values in columns.items()})


def present_definition(model: Gadget) -> Definition:
    """With the switches, weights and data that the model has now."""
    if (model.year_counts != 1).any():
        raise InputError("Gadget cannot count a year twice, so a model with resampled years cannot be written")
    definition = model.frame.definition
    weights = model.weights[0].tolist()
    components = [replace(each, weight=weight) for each, weight in zip(definition.components, weights, strict=True)]
    observed = to_numpy(model.observed[0])
    for number, part, cells in model.data_parts():
        components[number] = _with_observed(model, components[number], part, observed[cells].reshape(part.shape))
    return replace(definition, switches=_switches(model), components=components)


def write_model(source: Definition | Gadget | Fit, folder: PathLike) -> None:
    """Write a Gadget folder, with `main` and `params.in`, that reads again to the same scores.

    Args:
        source: a model or a fit is written with its present switches, weights and data.
        folder: a new or empty one, so that no model of yours is overwritten.
    """
    model = Gadget(source) if isinstance(source, Definition) else single_gadget(source)
    frame = model.frame
    temperature = rows_of(frame, range(len(frame.times)), {"area": frame.areas}, {"temperature": frame.temperature})
    files = model_files(present_definition(model), temperature)
    refuse_filled_folder(folder)
    try:
        with written_together():
            for path, text in files.items():
                write_text(Path(folder) / path, text)
    except BaseException:
        # The subfolders are empty again, but would have the next try refused.
        for subfolder in {Path(path).parent for path in files} - {Path()}:
            with suppress(OSError):
                (Path(folder) / subfolder).rmdir()
        raise


def refuse_filled_folder(folder: PathLike) -> None:
    held = sorted(path.name for path in prepare_folder(folder).iterdir() if not path.name.startswith("."))
    if held:
        raise InputError(f"already holds {held[0]}; choose a new or empty folder", folder)
