"""Whether the data determine a fit's parameters, which a fit without standard errors has not asked."""

from __future__ import annotations

from dataclasses import replace

import torch

from torchstock.fitting.fit import fit_models
from torchstock.fitting.result import Fit


@torch.enable_grad()
def checked(fit: Fit) -> Fit:
    """The fit as it would have ended with standard errors, for its status.

    The search has to go on first, because a Hessian tells a flat direction from a curved one only very near the
    optimum. Short of it, such a direction gets a standard error in the thousands.
    """
    settings = replace(fit.internal.settings, standard_errors=True)
    batches = []
    for batch in fit.internal.batches:
        if batch.estimates.hessian is not None or not batch.model.has_likelihood:
            batches.append(batch)
        else:
            batches += fit_models([batch.model], settings, batch.model.states.device).internal.batches
    return Fit(batches, settings)
