"""Refits from scattered starts, to look for other optima."""

from __future__ import annotations

from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.optimise.objective import uninformed
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.batch import Batch
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import RunOptions, Scenario
from torchstock.fitting.starts import SAME_NLL, grouped_by_optimum, shifts_for
from torchstock.studies.performance import convergence
from torchstock.studies.study import Study, base_of, run_study


def jitter(fit: Fit, starts: int = 32, *, seed: int = 1, sd: float = 0.5, **run: Unpack[RunOptions]) -> Study:
    """Refit from the estimates plus normal noise of this `sd`. The tables are `optima` and `convergence`.

    Two refits reached the same optimum if their objectives are within 0.01 and their derived quantities within 2%.
    """
    base = base_of(fit, "jittering")
    if not base.is_minimised:
        fit.internal.check_likelihood("jittering")
    rng.check_replicates(starts, seed)
    if not 0 < sd < np.inf:
        raise InputError(f"the sd of the jitter is {sd}; give a number above zero")
    scenario = Scenario(base, range(starts), partial(_scattered, base, seed, sd))
    return run_study("jitter", fit, [scenario], {"starts": starts, "seed": seed, "sd": sd}, partial(_tables, fit), run)


def _scattered(base: Model, seed: int, sd: float, starts: range) -> tuple[Model, dict[str, Tensor]]:
    values = base.theta.values.detach()
    shifts = shifts_for(base.theta, seed, starts, sd)
    model = base.select([0] * len(starts), starts)
    moved = model.theta.from_search(model.theta.to_search(values) + shifts)
    is_estimated = base.theta.free() & ~uninformed(base)
    return model.replace({"theta.values": torch.where(is_estimated, moved, values)}), {}


def _tables(fit: Fit, refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
    (batch,) = refits.values()
    optima = grouped_by_optimum(batch, np.arange(len(batch.model)))
    found = []
    for members in optima:
        nll = batch.nll[members[0]]
        found.append((nll, nll - fit.nll[0], len(members), " ".join(map(str, sorted(members)))))
    table = pd.DataFrame(found, columns=["nll", "difference", "starts", "members"])
    gain = -table["difference"].min()
    if gain > SAME_NLL:
        warn(f"start {optima[0][0]} reached an objective {gain:.3g} lower than the fit; refit from it")
    return {"optima": table, "convergence": convergence(batch)}
