"""The refits of one model in a study, and whether stored ones are still what it gives."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.estimates import Estimates
from torchstock.engine.optimise.status import Status
from torchstock.fitting.batch import Batch
from torchstock.fitting.fit import fit_models
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Label, Model
from torchstock.fitting.progress import Watcher

_RECOMPUTED = 8  # members; they cost about as much as one
_EVALUATED_TOLERANCE = 1e-4  # the base fit may have been made anew, and differ in its last digits
FITTED_TOLERANCE = 2e-3
"""Of the results of two searches for the same optimum, as on two machines."""

Report = Callable[[Mapping[str, float], int], None]
"""Takes numbers to log, and how many members' worth of the chunk is done."""


def no_report(metrics: Mapping[str, float], done: int) -> None:
    """For work that nobody watches."""


@dataclass(frozen=True)
class Stored:
    """A finished chunk. Its arrays are [member, ...]."""

    members: range
    arrays: Mapping[str, np.ndarray]

    def part(self, first: int, count: int) -> Stored:
        rows = slice(first, first + count)
        return Stored(self.members[rows], {name: array[rows] for name, array in self.arrays.items()})


def agree(stored: np.ndarray, found: np.ndarray, tolerance: float) -> bool:
    """Relative to each value, and for values near zero to the array's typical size, but no more than 1."""
    if stored.shape != found.shape:
        return False
    sizes = np.abs(stored[np.isfinite(stored)].astype(float))
    typical = min(sizes.mean(), 1.0) if len(sizes) else 0.0
    return np.allclose(stored, found, rtol=tolerance, atol=tolerance * typical, equal_nan=True)


@dataclass(frozen=True)
class Scenario:
    """Refits of one model.

    Attributes:
        template: a single member like them all, on the CPU.
        make: from positions among `labels` to their model, and to tensors [member, ...] to keep with its estimates.
        sources: other models on which the members depend.
        work: in place of `make` and one fit, for members that take many. It gives all the tensors to keep.
        check: in place of the usual test in `still_gives`, for a scenario that knows a sharper one.
    """

    template: Model
    labels: Sequence[Label]
    make: Callable[[range], tuple[Model, Mapping[str, Tensor]]] | None
    name: str = ""
    sources: Sequence[Model] = field(default=())
    work: Callable[[range, Settings, torch.device, Report], Mapping[str, Tensor]] | None = None
    check: Callable[[Iterable[Stored], Settings, torch.device], bool] | None = None

    def done(
        self, members: range, settings: Settings, device: torch.device, watcher: Watcher | None
    ) -> Mapping[str, Tensor]:
        if self.work is not None:
            return self.work(members, settings, device, no_report if watcher is None else watcher.report)
        assert self.make is not None
        model, kept = self.make(members)
        observe = None if watcher is None else watcher.observe
        (batch,) = fit_models([model], settings, device, observe).internal.batches
        return {**batch.estimates.by_key(), **kept, "horizon": model.horizon.expand(len(model))}

    def batch_of(self, results: Mapping[str, Tensor]) -> Batch:
        """The refits, from what `done` gave for all the members."""
        estimates = Estimates.from_keys(results)
        model = self.template.replace({"theta.values": estimates.values, "horizon": results["horizon"]})
        model.labels = list(self.labels)
        return Batch(model, estimates)

    def still_gives(self, chunks: Iterator[Stored], settings: Settings, device: torch.device) -> bool:
        """Whether some of the finished members, computed again, come out as they were stored.

        No description of a model shows that its code was edited; only its results do.
        """
        if self.check is not None:
            return self.check(chunks, settings, device)
        if self.work is not None:
            sample = next(chunks).part(0, 1)
            found = self.done(sample.members, settings, device, None)
            # The parameters of a fit that is thrown away may lie anywhere along a flat direction.
            return _same(sample, found, [name for name in found if name != "values"], FITTED_TOLERANCE)
        return self._fits_still_give(_with_converged(chunks), settings, device)

    def _fits_still_give(self, sample: Stored, settings: Settings, device: torch.device) -> bool:
        assert self.make is not None
        model, kept = self.make(sample.members)
        if not _same(sample, kept, kept, FITTED_TOLERANCE):
            return False
        good = sample.arrays["status"] == Status.CONVERGED
        if good.any() and model.is_minimised:
            # The objective at the stored estimates depends on no search, so it can be compared closely.
            stored_values = torch.from_numpy(sample.arrays["values"])
            values = torch.where(model.theta.fixed, model.theta.values.detach(), stored_values)
            once = replace(settings, standard_errors=False, max_evaluations=1)
            (evaluated,) = fit_models([model.replace({"theta.values": values})], once, device).internal.batches
            still_optimal = (to_numpy(evaluated.estimates.max_gradient)[good] <= 2 * settings.tolerance).all()
            if still_optimal and _same_estimates(sample, evaluated, good):
                return True
        # The states can have several modes, so only a fit by the same path proves a difference.
        (fitted,) = fit_models([model], settings, device).internal.batches
        now_good = fitted.converged
        if not good.any():
            return not now_good.any()
        same_values = agree(sample.arrays["values"][good], to_numpy(fitted.estimates.values)[good], FITTED_TOLERANCE)
        return same_values and _same_estimates(sample, fitted, good)


def _with_converged(chunks: Iterator[Stored]) -> Stored:
    """A few members from the first that converged, if any did. A failed fit ends anywhere, and proves little."""
    for chunk in chunks:
        (good,) = np.nonzero(chunk.arrays["status"] == Status.CONVERGED)
        if len(good):
            return chunk.part(int(good[0]), _RECOMPUTED)
    return chunk.part(0, _RECOMPUTED)


def _same(stored: Stored, found: Mapping[str, Tensor], names: Iterable[str], tolerance: float) -> bool:
    return all(name in stored.arrays and agree(stored.arrays[name], to_numpy(found[name]), tolerance) for name in names)


def _same_estimates(stored: Stored, found: Batch, rows: np.ndarray) -> bool:
    """The objective and the derived quantities of these rows. Those after a peel's end are in no table."""
    held = Estimates.from_keys({key: torch.from_numpy(array) for key, array in stored.arrays.items()})
    if held.derived.keys() != found.estimates.derived.keys():
        return False
    if not agree(to_numpy(held.nll)[rows], found.nll[rows], _EVALUATED_TOLERANCE):
        return False
    series = found.derived_names(True)
    within_horizon = np.array(found.model.years) <= stored.arrays["horizon"][:, None]
    for name, now in found.estimates.derived.items():
        cells = rows[:, None] & within_horizon if name in series else rows
        if not agree(to_numpy(held.derived[name])[cells], to_numpy(now)[cells], _EVALUATED_TOLERANCE):
            return False
    return True
