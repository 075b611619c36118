"""A fit from many starts at once, for a model whose objective has several minima."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_number
from torchstock.engine.laplace.backends import using_backend
from torchstock.engine.optimise.derivative_free import Landscape, anneal, hooke_jeeves
from torchstock.engine.optimise.objective import uninformed
from torchstock.errors import InputError
from torchstock.fitting import rng
from torchstock.fitting.batch import Batch
from torchstock.fitting.devices import resolve_device, working_size
from torchstock.fitting.fit import fit
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.fitting.starts import best_of
from torchstock.studies.random_starts import HasRandomStarts, with_random_starts

MAX_STARTS = 10_000
MAX_STEPS = 100_000
_SAME = 1e-3  # in the objective


def search(
    model: Model,
    starts: int = 16,
    *,
    seed: int = 1,
    sd: float = 0.2,
    annealing: int = 0,
    pattern: int = 0,
    **options: Any,
) -> Fit:
    """A member for each start, the lowest objective first. Start 0 is the model's own. `options` go to `fit`.

    The result's `optima()` lists the optima that they reached, with how many starts reached each.

    Args:
        sd: of the scatter. For Gadget it is relative to each switch; otherwise it is on the scale of estimation.
        annealing, pattern: steps of simulated annealing, and then rounds of Hooke and Jeeves, before the fit.
    """
    if not isinstance(model, Model) or len(model) != 1 or not model.is_minimised:
        raise InputError("a search takes a single model that has an objective to minimise")
    rng.check_replicates(starts, seed)
    check_number("starts", starts, 1, MAX_STARTS)
    check_number("sd", sd, 0)
    check_number("annealing", annealing, 0, MAX_STEPS, whole=True)
    check_number("pattern", pattern, 0, MAX_STEPS, whole=True)
    device = resolve_device(options.get("device", "auto"), starts)
    batch = model.select([0] * starts, range(starts)).to(device)
    with using_backend(options.get("backend", "auto")):
        land = Landscape.of(batch, working_size(batch, options.get("memory_gb", 1.0)))
    size = len(batch.theta.names)
    members = torch.arange(starts, device=device)

    own = batch.theta.to_search(batch.theta.initial())
    shifts = rng.draws(seed, range(starts), lambda stream: stream.normal(0, sd, size), own)
    shifts[0] = 0.0
    if isinstance(batch, HasRandomStarts):
        shifts = with_random_starts(batch, shifts, seed)
    point = land.moved(members, own, shifts)
    if annealing:
        shape = (annealing, 2 * size + 1)
        uniform = rng.draws([seed, rng.Stream.ANNEALING], range(starts), lambda stream: stream.random(shape), point)
        point = anneal(land, point, uniform)
    if pattern:
        point = hooke_jeeves(land, point, pattern)
    is_flat = uninformed(batch.take(members[:1]))[0]
    point = _without_idle_moves(land, point, own, is_flat)

    found = fit(batch.replace({"theta.values": batch.theta.from_search(point)}), **options)
    # Of two that reached the same objective, one that converged comes first.
    rank = np.where(found.converged, found.nll, found.nll + _SAME)
    ranked = found[np.argsort(rank, kind="stable")]
    return Fit(ranked.internal.batches, ranked.internal.settings, _optima(ranked.internal.batches[0]))


def _optima(ranked: Batch) -> pd.DataFrame:
    """The table of `Fit.optima`. It belongs to the first member, which is the one that is kept."""
    table = best_of(ranked, len(ranked.nll), lambda batch: batch)[1]
    if ranked.converged.any() and not ranked.converged[0]:
        # The lowest start did not converge, so it is at no optimum; the others are still measured from it.
        lowest = best_of(ranked.select([0]), 1, lambda batch: batch)[1]
        table = pd.concat([lowest, table], ignore_index=True)
    return table.assign(difference=table["nll"] - table["nll"][0], kept=table.index == 0)


@torch.no_grad()
def _without_idle_moves(land: Landscape, point: Tensor, own: Tensor, is_flat: Tensor) -> Tensor:
    """A parameter that no data inform goes back to its `own` value. A threshold is flat too, but its move counts."""
    members = torch.arange(len(point), device=point.device)
    for element in (is_flat & (point != own).any(0)).nonzero().flatten().tolist():
        back = point.clone()
        back[:, element] = own[:, element]
        is_same = torch.isclose(land.height(members, back), land.height(members, point), rtol=1e-12, atol=0)
        point = torch.where(is_same[:, None], back, point)
    return point
