"""Fits from several starts: scattering them, telling their optima apart, and keeping the best sound one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.objective import uninformed
from torchstock.engine.optimise.status import Status
from torchstock.engine.parameters import Parameters
from torchstock.fitting import rng
from torchstock.fitting.batch import Batch, reported_name, rows
from torchstock.fitting.capabilities import HasOtherStarts
from torchstock.fitting.model import Model

MAX_STARTS = 10_000
MAX_EVALUATIONS_OF_OTHERS = 300
SAME_NLL = 0.01
_SAME_QUANTITY = 0.02
_SCATTER = 0.5  # the sd, on the scale of the search
_NEGLIGIBLE_NLL = 1e-4
_HEADLINE_SERIES = 4


class Starts(NamedTuple):
    """How many each member gets, and the seed of their scatter."""

    number: int
    seed: int


ONE_START = Starts(1, 1)


class Optimum(NamedTuple):
    """`row` is the start that stands for all the `starts` that reached it."""

    row: int
    starts: int


def shifts_for(theta: Parameters, seed: int, starts: Sequence[int], sd: float) -> Tensor:
    """[start, element], normal noise on the scale of the search."""
    return rng.draws(seed, starts, lambda stream: stream.normal(0, sd, len(theta.names)), theta.values)


def scattered(model: Model, starts: Starts) -> Model:
    """Each member once for each start, first as it is. All get the same shifts, so none depends on the others."""
    theta = model.theta
    shifts = shifts_for(theta, starts.seed, range(starts.number), _SCATTER)
    shifts[0] = 0.0
    is_estimated = theta.free() & ~uninformed(model)
    batch = model.select(np.repeat(np.arange(len(model)), starts.number))
    shifts = (shifts * is_estimated[:, None]).flatten(0, 1)
    own = batch.theta.initial()
    moved = batch.theta.from_search(batch.theta.to_search(own) + shifts)
    values = torch.where(shifts == 0, own, moved)
    states = batch.member_states().clone()
    # The family's own suggestions take the last places, but fewer than half of them.
    others = model.other_starts()[: (starts.number - 1) // 2] if isinstance(model, HasOtherStarts) else []
    for place, other in enumerate(others, starts.number - len(others)):
        values[place :: starts.number] = torch.where(is_estimated, other.theta.initial(), theta.initial())
        states[place :: starts.number] = other.member_states()
    return batch.replace({"theta.values": values, "states": states})


def grouped_by_optimum(batch: Batch, members: Sequence[int] | np.ndarray) -> list[list[int]]:
    """Those of the members that converged. The lowest come first, among the groups and within each."""
    nll = batch.nll
    quantities = batch.estimates.derived or {"values": batch.estimates.values}
    # arcsinh is a log for large values, so that a difference is relative there too, and allows any sign.
    scaled = [rows(x[members]) if "log_" in name else np.arcsinh(rows(x[members])) for name, x in quantities.items()]
    positions = dict(zip(members, np.hstack(scaled), strict=True))

    def is_same(member: int, best: int) -> bool:
        is_apart = np.abs(positions[member] - positions[best]) > _SAME_QUANTITY  # false for a NaN
        return nll[member] - nll[best] < SAME_NLL and not is_apart.any()

    optima: list[list[int]] = []
    for member in sorted(np.asarray(members)[batch.converged[members]].tolist(), key=lambda each: nll[each]):
        known = next((optimum for optimum in optima if is_same(member, optimum[0])), None)
        if known is None:
            optima.append([member])
        else:
            known.append(member)
    return optima


def best_of(found: Batch, starts: int, judged: Callable[[Batch], Batch]) -> tuple[Batch, pd.DataFrame]:
    """From the fits of `scattered`, each member's best sound optimum, and `Fit.optima` by the members' places.

    `judged` adds the standard errors and the verdicts that need them. It is dear, so it sees each optimum once.
    """
    by_member = [_optima(found, first, starts) for first in range(0, len(found.nll), starts)]
    candidates = judged(found.select([optimum.row for own in by_member for optimum in own]))
    counts = np.array([optimum.starts for own in by_member for optimum in own])
    sizes = [len(own) for own in by_member]
    firsts = np.cumsum([0, *sizes[:-1]])
    # An unreliable optimum is a sound one with wide limits. A worse one with narrow limits must not hide it.
    is_sound = np.isin(to_numpy(candidates.estimates.status), (Status.CONVERGED, Status.UNRELIABLE))
    # The approximation has pits that the true objective lacks. One of them must not hide an optimum that is plain.
    is_skewed = to_numpy(candidates.estimates.is_skewed)
    has_plain = np.logical_or.reduceat(is_sound & ~is_skewed, firsts)
    is_pit = is_sound & is_skewed & np.repeat(has_plain, sizes)
    candidates.estimates.status[np.flatnonzero(is_pit).tolist()] = Status.LAPLACE_FAILS
    is_sound &= ~is_pit
    # The first sound one, or else the first.
    kept = [int(first + is_sound[first : first + size].argmax()) for first, size in zip(firsts, sizes, strict=True)]

    summary = candidates.summary()
    table = summary[["member", "status", "nll"]].assign(
        member=np.repeat(np.arange(len(sizes)), sizes),
        difference=candidates.nll - np.repeat(candidates.nll[kept], sizes),
        starts=counts,
        kept=summary.index.isin(kept),
        **_headline_numbers(candidates),
    )
    return candidates.select(kept), table


def optima_at(table: pd.DataFrame | None, places: Iterable[int]) -> pd.DataFrame | None:
    """The rows of these members, which are numbered anew. Names would not do, because two members may share one."""
    if table is None or table.empty:
        return None
    rows_by_place = table.groupby("member").indices
    own = [rows_by_place.get(place, np.zeros(0, int)) for place in places]
    numbers = np.repeat(np.arange(len(own)), [len(each) for each in own])
    return table.iloc[np.concatenate(own)].assign(member=numbers).reset_index(drop=True)


def _optima(found: Batch, first: int, starts: int) -> list[Optimum]:
    """Of one member, the lowest first. If no start converged, its own start's failure stands in."""
    nll = found.nll
    optima = []
    for group in grouped_by_optimum(found, np.arange(first, first + starts)):
        # The earliest start that is as good as any, so that more starts change nothing if they find nothing new.
        row = min(each for each in group if nll[each] - nll[group[0]] < _NEGLIGIBLE_NLL)
        optima.append(Optimum(row, len(group)))
    return optima or [Optimum(first, 0)]


def _headline_numbers(batch: Batch) -> dict[str, Any]:
    """[member] by name: the main series in the last year that has them."""
    numbers = {}
    members = range(len(batch.nll))
    by_row = Batch(batch.model.select(members, members), batch.estimates)
    names = batch.derived_names(True)
    ratios = [name for name in names if "_over_" in name]
    for name in (ratios or names)[:_HEADLINE_SERIES]:
        latest = by_row.series(name).groupby("member")["estimate"].last()
        numbers[reported_name(name)] = latest.reindex(members).to_numpy()
    return numbers
