"""Iterative reweighting (Stefansson 2003; Taylor and others 2007), with every run a member of one batch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchstock.checks import check_choice, check_number
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.fitting.fit import fit, quick_fit
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.gadget.model.components import Data, Distribution, IndexComponent
from torchstock.gadget.model.gadget import Gadget
from torchstock.gadget.results import single_gadget
from torchstock.studies.study import Study

_EMPHASIS = 10_000
_LEAST_SHARE = 1e-8  # of the first score: below it, a fit counts as exact


def degrees_of_freedom(part: Data, observed: np.ndarray, kind: str) -> int:
    values = observed.reshape(part.shape)
    positive = values > 0
    if kind == "positive":
        return int(positive.sum())
    if kind == "informative" and isinstance(part, Distribution) and not part.of_stocks and len(part.labels["age"]) > 1:
        # For each time, area and age: the lengths from the shortest that was seen to the longest.
        return int(
            (np.maximum.accumulate(positive, -1) & np.maximum.accumulate(positive[..., ::-1], -1)[..., ::-1]).sum()
        )
    return int(np.isfinite(values).sum() if part.kind != "catchstatistics" else positive.sum())


def _groups(model: Gadget, parts: Mapping[int, Data], given: Any) -> dict[str, list[int]]:
    if given is None:
        indices = [part.name for part in parts.values() if isinstance(part, IndexComponent)]
        given = {"indices": indices} if len(indices) > 1 else {}
    if not isinstance(given, Mapping) or not all(isinstance(x, list | tuple) and x for x in given.values()):
        raise InputError('groups must give each group its components, as in {"autumn": ["si.1", "si.2"]}')
    places, names = list(parts), [part.name for part in parts.values()]
    groups = {
        str(group): [places[model.frame.find(x, names, model.frame.definition, "weighted component")] for x in members]
        for group, members in given.items()
    }
    grouped = [number for members in groups.values() for number in members]
    alone = {part.name: [number] for number, part in parts.items() if number not in grouped}
    if len(set(grouped)) < len(grouped) or set(alone) & set(groups):
        raise InputError("a component is in two groups, or a group has another component's name; correct the groups")
    return alone | groups


def emphasised_runs(model: Gadget, groups: Any) -> tuple[Gadget, dict[str, list[int]], np.ndarray]:
    """A member for each group, the groups' components, and every component's first score."""
    with torch.no_grad():
        first = np.array([score.item() for score in model.components(model.theta.unpack()).values()])
    given = to_numpy(model.weights[0])
    parts = {number: part for number, part, _ in model.data_parts() if given[number] > 0}
    for number in [x for x in parts if not first[x] > 0 or parts[x].function in ("multinomial", "gamma")]:
        warn(f"{parts.pop(number).name} is not a sum of squares above zero, so it keeps its weight")
    if not parts:
        raise InputError("reweighting needs components that are sums of squares, with weights above zero")
    members = _groups(model, parts, groups)
    weights = np.tile(given, (len(members), 1))
    weights[:, list(parts)] = 1 / first[list(parts)]
    for row, own in zip(weights, members.values(), strict=True):
        row[own] *= _EMPHASIS
    return (
        model.select([0] * len(members), list(members)).replace({"weights": model.weights.new_tensor(weights)}),
        members,
        first,
    )


def _scores(found: Fit) -> pd.DataFrame:
    """[component, member]"""
    table = found.quantities().pivot(index="quantity", columns="member", values="estimate")
    return table.loc[[f"score {name}" for name in found.model.component_names], found.members]  # type: ignore[union-attr]


def reweight(
    model: Model,
    groups: Mapping[str, Sequence[str]] | None = None,
    *,
    degrees: str = "total",
    floor: float = 0.01,
    **options: Any,
) -> Study:
    """Weight each component by its degrees of freedom over the least score that it can reach, and fit with those.

    The study's `base` is that last fit. Its tables are `weights` and `minima`, the paper's Tables 3 and 2.

    Args:
        groups: components that are emphasised in the same run. By default the survey indices are one group.
        degrees: all cells are counted ("total"); of an age-length table only those within each age's range of lengths
            ("informative"); or the cells above zero ("positive"), as in Rgadget.
        floor: the least variance of a survey index: of its logs, or relative to its mean square.
        options: for `fit`.
    """
    check_choice("degrees", degrees, ("total", "informative", "positive"))
    check_number("floor", floor, 0)
    model = single_gadget(model)
    runs, members, first = emphasised_runs(model, groups)
    found = quick_fit(runs, **options)
    if not found.converged.all():
        stopped = ", ".join(map(str, np.array(found.members)[~found.converged]))
        warn(f"the run(s) for {stopped} did not converge, so those weights may be too low")
    minima, weights, rows = _scores(found), to_numpy(model.weights[0]).copy(), {}
    for number, part, cells in model.data_parts():
        for group in (group for group, own in members.items() if number in own):
            observed, least = to_numpy(model.observed[0, cells]), minima[group].iloc[number]
            count = max(degrees_of_freedom(part, observed, degrees), 1)
            lowest = (
                floor * (1 if "log" in part.function else np.nanmean(observed**2)) * isinstance(part, IndexComponent)
            )
            weights[number] = 1 / max(least / count, lowest, _LEAST_SHARE * first[number] / count)
            rows[number] = [part.name, group, count, 1 / first[number], least, weights[number], least / count < lowest]
    if not np.isfinite(weights).all():
        raise InputError("a run has no finite score; start from other parameters")
    final = fit(model.replace({"weights": model.weights.new_tensor(weights)[None]}), **options)
    table = pd.DataFrame(
        list(rows.values()), columns=["component", "run", "degrees", "inverse_score", "minimum", "weight", "floored"]
    )
    table["score"] = _scores(final).iloc[list(rows), 0].to_numpy()
    minima = minima.set_axis(model.component_names).iloc[list(rows)].rename_axis(index="component", columns=None)
    tables = {"weights": table.assign(ratio=table["score"] / table["minimum"]), "minima": minima.reset_index()}
    return Study("reweight", tables, final, {"": found.internal.batches[0]})
