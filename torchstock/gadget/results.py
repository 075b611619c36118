"""A Gadget model's state, catches and fits as tables, and its parameter file."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_choice
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.files import PathLike, write_text
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.gadget.files.parameter_file import switches_text
from torchstock.gadget.model.component_data import FinishedRun, rows_of
from torchstock.gadget.model.frame import middles
from torchstock.gadget.model.gadget import Gadget
from torchstock.gadget.model.values import ZERO

_FEWEST = 1e-10  # fish in a cell that gets a row
_LEAST_SHOWN = 1e-10  # Gadget too prints 0 for anything smaller


def _shown(values: Tensor) -> np.ndarray:
    return to_numpy(torch.where(values.abs() < _LEAST_SHOWN, 0.0, values))


def single_gadget(source: Fit | Model) -> Gadget:
    model = source.model if isinstance(source, Fit) else source
    if not isinstance(model, Gadget):
        raise InputError(f"this needs a single Gadget model or fit, and not one of {type(model).__name__}")
    if len(model) != 1:
        raise InputError("this needs a single Gadget model or fit; pick one, as in fit[0]")
    return model


def _stocks(model: Gadget, outcome: FinishedRun) -> Iterator[pd.DataFrame]:
    frame = model.frame
    for number, stock in enumerate(frame.stocks):
        numbers, biomass = torch.stack([fish[number] for fish in outcome.run.after], 1).unbind(3)
        axes = {
            "stock": [stock.name],
            "area": frame.areas,
            "age": frame.ages[number],
            "length": frame.edges[number][:-1],
        }
        values = {"number": to_numpy(numbers), "mean_weight": to_numpy(biomass / numbers)}
        table = rows_of(model.frame, range(len(frame.times)), axes, values)
        yield table[table["number"] >= _FEWEST]


def _consumers(model: Gadget, outcome: FinishedRun) -> Iterator[tuple[str, list[str], Tensor]]:
    """Each fleet's and predator's name, its preys, and the share [1, step, area, group] that it takes."""
    takings = outcome.takings
    for number, fleet in enumerate(model.frame.definition.fleets):
        yield fleet.name, list(fleet.suitability), takings.fished([number], slice(None), capped=True)
    hunters = [(stock.name, stock.predation) for stock in model.frame.stocks if stock.predation is not None]
    for (name, predation), asked in zip(hunters, takings.hunted, strict=True):
        yield name, list(predation.suitability), asked * takings.granted()


def _catches(model: Gadget, outcome: FinishedRun) -> Iterator[pd.DataFrame]:
    frame = model.frame
    for name, preys, share in _consumers(model, outcome):
        taken = outcome.takings.present * share[:, :, :, None]
        for prey_name in preys:
            prey = model.preys.find(prey_name, frame.definition)
            numbers, biomass = taken[..., model.preys.spans[prey]].sum(4).unbind(3)
            axes = {"predator": [name], "prey": [model.preys.names[prey]], "area": frame.areas}
            yield rows_of(
                model.frame, range(len(frame.times)), axes, {"number": _shown(numbers), "biomass": _shown(biomass)}
            )


def _fits(model: Gadget, outcome: FinishedRun) -> Iterator[pd.DataFrame]:
    compared = model.compared(outcome)
    for number, part, _ in model.data_parts():
        observed, _, counts = compared[number]
        axes = {"component": [part.name], **part.labels}
        values = {
            "observed": to_numpy(observed),
            "expected": _shown(part.expected(*compared[number])),
            "count": to_numpy(counts.expand_as(observed)),
        }
        table = rows_of(model.frame, part.times, axes, values)
        if "length" in table:
            middle = {label: np.mean(ends) for label, ends in model.frame.definition.components[number].lengths.items()}
            table["mid_length"] = table["length"].map(middle)
        is_counted = table.pop("count") > 0
        yield table[is_counted].assign(type=part.kind)


def _scores(model: Gadget, outcome: FinishedRun) -> Iterator[pd.DataFrame]:
    compared = model.compared(outcome)
    for number, part, _ in model.data_parts():
        score = part.score_by_time(*compared[number])
        score = torch.where(score.abs() < ZERO, 0.0, score)  # the square of a rounding error
        values = {"score": to_numpy(score), "weighted": to_numpy(score * model.weights[0, number])}
        yield rows_of(model.frame, part.times, {"component": [part.name]}, values)


def _selection(model: Gadget, outcome: FinishedRun) -> Iterator[pd.DataFrame]:
    """In the last step."""
    for number, fleet in enumerate(model.frame.definition.fleets):
        for name in fleet.suitability:
            prey = model.preys.find(name, fleet)
            if prey >= len(model.frame.stocks):
                continue  # other food has no lengths to select among
            columns = {
                "fleet": fleet.name,
                "stock": model.preys.names[prey],
                "length": middles(model.frame.edges[prey]),
                "suitability": _shown(outcome.takings.suitable[0, -1, number, model.preys.spans[prey]]),
            }
            yield pd.DataFrame(columns)


def _components(model: Gadget, outcome: FinishedRun) -> Iterator[pd.DataFrame]:
    scores = [each.item() for each in model.scores(model.theta.unpack(), outcome)]
    kinds = [each.kind for each in model.frame.definition.components]
    weights = to_numpy(model.weights[0])
    yield pd.DataFrame(
        {
            "component": model.component_names,
            "type": kinds,
            "weight": weights,
            "score": scores,
            "weighted": weights * scores,
        }
    )


TABLES: dict[str, Callable[[Gadget, FinishedRun], Iterator[pd.DataFrame]]] = {
    "components": _components,
    "stocks": _stocks,
    "catches": _catches,
    "fits": _fits,
    "scores": _scores,
    "selection": _selection,
}


@torch.no_grad()
def table(source: Fit | Gadget, name: str) -> pd.DataFrame:
    """Of a fit, or of a model at its present switches.

    Args:
        name: "components"; "stocks" at the end of each step, before ageing, with each length's lower edge; "catches"
            of fleets and predators; "fits" to the data; "scores" by step; or the fleets' "selection".
    """
    check_choice("the table", name, list(TABLES))
    model = single_gadget(source)
    parts = list(TABLES[name](model, model.simulation(model.theta.unpack())))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def write_parameters(source: Fit | Gadget, path: PathLike) -> None:
    """A parameter file that Gadget reads, with the bounds and flags that the model was given."""
    model = single_gadget(source)
    values = to_numpy(model.theta.tied(model.theta.values)[0])
    write_text(path, switches_text(model.switches.assign(value=values)))
