"""How often the central 95% of a posterior holds the truth.

python experiments/coverage_posterior.py CASE [DATA_SETS] [DRAWS] [WARMUP]

The cases are in `coverage_cases.CASES`. To save time each data set gets one short chain of the sampler that `mcmc`
uses. Limits from few effective draws are too narrow, so the table also gives their number.
"""

from functools import partial

import numpy as np
import pandas as pd
import torch
from coverage_cases import CASES, SEED, report, run, true_model
from interval_coverage import Scored

from torchstock.engine.hmc import Sampler
from torchstock.engine.laplace.curvature import quantities_at
from torchstock.engine.mcmc_diagnostics import effective_size
from torchstock.fitting import rng

LEAPS = 6  # as by default


@torch.no_grad()
def chains_of(fits, scored, draws, warmup):
    """The scored quantities [draw, member, quantity], and which trajectories diverged [draw, member]."""
    (batch,) = fits.internal.batches
    model = batch.model
    stream = np.random.default_rng(SEED)

    def random(shape):
        return torch.from_numpy(stream.standard_normal((len(model), *shape)))

    free = model.theta.free().expand(len(model), -1)
    sampler = Sampler(model, 1, free, batch.estimates.covariance, random)
    kept = []
    divergences = []
    for state, diverged in filter(None, sampler.run(warmup, draws, LEAPS)):
        kept.append(scored.columns(state.values, quantities_at(model, state.values, state.states)))
        divergences.append(diverged.numpy())
    return np.stack(kept), np.stack(divergences)


def posterior(case, count=200, draws=200, warmup=80):
    base, derived = true_model(case)
    scored = Scored(base, derived)
    fits, _, _, true = scored.fitted(rng.simulate(base, range(count), SEED, "new"))
    true = true[fits.converged]
    chains, diverged = chains_of(fits[fits.converged], scored, draws, warmup)

    # The k-th of n draws stands at k / (n + 1), which is right for any number of independent ones.
    low, high = np.nanquantile(chains, [0.025, 0.975], axis=0, method="weibull")
    held = pd.DataFrame((low <= true) & (true <= high), columns=scored.names).astype(float)
    report(f"Posterior of {case}; {diverged.mean():.1%} of the trajectories diverged", held)
    sizes = effective_size(chains[None])
    details = {
        "truth under": (true < low).mean(0),
        "truth over": (true > high).mean(0),
        "median error": np.median(np.nanmedian(chains, 0) - true, 0),
        "median effective draws": np.nanmedian(sizes, 0),
        "their lowest tenth": np.nanquantile(sizes, 0.1, axis=0),
    }
    print(pd.DataFrame(details, scored.names).round(3).to_string())


if __name__ == "__main__":
    run({case: partial(posterior, case) for case in CASES})
