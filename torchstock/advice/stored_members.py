"""Whether the stored members of a closed loop are still what its rules and models give."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import torch

from torchstock.advice.loop import OUTCOMES, Decision, Loop
from torchstock.advice.rules import Perception
from torchstock.fitting.internal import Settings
from torchstock.fitting.scenarios import FITTED_TOLERANCE, Stored, agree, no_report

_ROUNDING = 1e-8
_SAME_BASE = 1e-4  # the operating model may have been fitted anew


def still_gives(
    loop: Loop, first_year: int, chunks: Iterable[Stored], settings: Settings, device: torch.device
) -> bool:
    """The rules are asked again about all that they were ever shown, and a few members are simulated again.

    The first finds an edit that touches one year of one replicate; the second finds an edited model.
    """
    samples: dict[tuple[int, str], tuple[float, Stored]] = {}
    for chunk in chunks:
        has_decisions = all(name in chunk.arrays for name in Decision._fields)
        if has_decisions and not _decides_alike(loop, first_year, chunk):
            return False
        for purpose, scores in _unfitness(chunk, has_decisions).items():
            for row, member in enumerate(chunk.members):
                key = (member % len(loop.rules), purpose)
                if key not in samples or scores[row] < samples[key][0]:
                    samples[key] = (scores[row], chunk.part(row, 1))
    stored = {sample.members[0]: sample.arrays for _, sample in samples.values()}
    found = loop(list(stored), settings, device, no_report)
    tolerance = FITTED_TOLERANCE if loop.assesses else _SAME_BASE
    return all(
        agree(arrays[name][0], found[name][row].numpy(), tolerance)
        for row, arrays in enumerate(stored.values())
        for name in OUTCOMES
    )


def _unfitness(chunk: Stored, has_decisions: bool) -> dict[str, np.ndarray]:
    """[member], for each purpose. Under each rule the member with the lowest score is simulated again."""
    # An assessment on the brink of failing may fall the other way on another machine.
    scores = {"fewest failures": chunk.arrays["failed"].sum(1)}
    if not has_decisions:
        # Release 0.1 stored none. A changed threshold shows first in the members that went furthest.
        perceived = chunk.arrays["perceived"]
        scores["lowest stock"] = np.where(np.isnan(perceived), np.inf, perceived).min(1)
        scores["highest stock"] = np.where(np.isnan(perceived), np.inf, -perceived).min(1)
    return scores


def _decides_alike(loop: Loop, first_year: int, chunk: Stored) -> bool:
    for step in range(loop.years):
        then = Decision(*(chunk.arrays[name][:, step] for name in Decision._fields))
        shown = Perception(first_year + step, then.shown_stock, then.shown_f, then.shown_catch)
        now = loop.decide(shown, chunk.members)
        if (now.target_is_f != then.target_is_f).any() or not agree(then.target, now.target, _ROUNDING):
            return False
    return True
