"""Iterative reweighting (Stefansson 2003; Taylor and others 2007), with every run a member of one batch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchstock.checks import check_choice, check_number
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.fitting.fit import fit, quick_fit
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.gadget.files.functions import MULTIVARIATE
from torchstock.gadget.model.component_data import Data
from torchstock.gadget.model.components import Distribution, IndexComponent
from torchstock.gadget.model.gadget import Gadget
from torchstock.gadget.results import single_gadget
from torchstock.studies.study import Study

_EMPHASIS = 10_000  # the factor on a group's weights in its own run
_LEAST_SHARE = 1e-8  # of the first score: below it, a fit counts as exact


def degrees_of_freedom(part: Data, observed: np.ndarray, kind: str) -> int:
    values = observed.reshape(part.shape)
    positive = values > 0
    if kind == "positive":
        return int(positive.sum())
    if kind == "informative" and isinstance(part, Distribution) and not part.of_stocks and len(part.labels["age"]) > 1:
        # For each time, area and age: the lengths from the shortest that was seen to the longest.
        from_shortest = np.maximum.accumulate(positive, -1)
        to_longest = np.maximum.accumulate(positive[..., ::-1], -1)[..., ::-1]
        return int((from_shortest & to_longest).sum())
    if part.kind == "catchstatistics":
        return int(positive.sum())  # a mean of 0 stands for no sample
    return int(np.isfinite(values).sum())


def _groups(model: Gadget, parts: Mapping[int, Data], given: Any) -> dict[str, list[int]]:
    """The positions of each run's components. One that is in no given group has a run of its own."""
    if given is None:
        indices = [part.name for part in parts.values() if isinstance(part, IndexComponent)]
        given = {"indices": indices} if len(indices) > 1 else {}
    if not isinstance(given, Mapping) or not all(isinstance(each, list | tuple) and each for each in given.values()):
        raise InputError('groups must give each group its components, as in {"autumn": ["si.1", "si.2"]}')
    places = list(parts)
    names = [part.name for part in parts.values()]

    def position(name: str) -> int:
        return places[model.frame.find(name, names, model.frame.definition, "weighted component")]

    groups = {str(group): [position(name) for name in members] for group, members in given.items()}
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
    parts = {}
    for number, part, _ in model.data_parts():
        if not given[number] > 0:
            continue
        if first[number] > 0 and part.function not in ("multinomial", "gamma", *MULTIVARIATE):
            parts[number] = part
        else:
            warn(f"{part.name} is not a sum of squares above zero, so it keeps its weight")
    if not parts:
        raise InputError("reweighting needs components that are sums of squares, with weights above zero")
    members = _groups(model, parts, groups)
    weights = np.tile(given, (len(members), 1))
    # Every component starts at a weighted score of 1, and then each run stresses its own.
    weights[:, list(parts)] = 1 / first[list(parts)]
    for row, own in zip(weights, members.values(), strict=True):
        row[own] *= _EMPHASIS
    runs = model.select([0] * len(members), list(members))
    return runs.replace({"weights": model.weights.new_tensor(weights)}), members, first


def _scores(found: Fit) -> pd.DataFrame:
    """[component, member]"""
    table = found.quantities().pivot(index="quantity", columns="member", values="estimate")
    return table.loc[[f"score {name}" for name in found.model.component_names], found.members]  # type: ignore[union-attr]


class _Weighting(NamedTuple):
    """A row of the table `weights`."""

    component: str
    run: str
    degrees: int
    inverse_score: float
    minimum: float
    weight: float
    floored: bool


def _least_variance(part: Data, observed: np.ndarray, floor: float) -> float:
    """A short index can be fitted almost exactly, and would then take all the weight."""
    if not isinstance(part, IndexComponent):
        return 0.0
    return floor if "log" in part.function else floor * np.nanmean(observed**2)


def _weightings(
    model: Gadget, members: Mapping[str, list[int]], first: np.ndarray, minima: pd.DataFrame, degrees: str, floor: float
) -> dict[int, _Weighting]:
    """By position, each component's weight: the inverse of its variance in the run that emphasised it."""
    run_of = {number: run for run, numbers in members.items() for number in numbers}
    rows = {}
    for number, part, cells in model.data_parts():
        if number not in run_of:
            continue
        observed = to_numpy(model.observed[0, cells])
        minimum = minima[run_of[number]].iloc[number]
        count = max(degrees_of_freedom(part, observed, degrees), 1)
        variance = minimum / count
        least_variance = _least_variance(part, observed, floor)
        exact_variance = _LEAST_SHARE * first[number] / count
        rows[number] = _Weighting(
            component=part.name,
            run=run_of[number],
            degrees=count,
            inverse_score=1 / first[number],
            minimum=minimum,
            weight=1 / max(variance, least_variance, exact_variance),
            floored=variance < least_variance,
        )
    return rows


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
    minima = _scores(found)
    weights = to_numpy(model.weights[0]).copy()
    rows = _weightings(model, members, first, minima, degrees, floor)
    for number, row in rows.items():
        weights[number] = row.weight
    if not np.isfinite(weights).all():
        raise InputError("a run has no finite score; start from other parameters")
    final = fit(model.replace({"weights": model.weights.new_tensor(weights)[None]}), **options)
    table = pd.DataFrame(list(rows.values()))
    table["score"] = _scores(final).iloc[list(rows), 0].to_numpy()
    minima = minima.set_axis(model.component_names).iloc[list(rows)].rename_axis(index="component", columns=None)
    tables = {"weights": table.assign(ratio=table["score"] / table["minimum"]), "minima": minima.reset_index()}
    return Study("reweight", tables, final, {"": found.internal.batches[0]})
