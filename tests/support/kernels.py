"""Evaluating a model on a chosen back end, and a small model with any function in it."""

import numpy as np
import torch

import torchstock as ts
from torchstock.engine import Normal, Term
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.optimise.objective import value_and_gradient


class Bent(ts.Model):
    """A random walk that is seen through the function `bend`, with a `gain`."""

    def __init__(self, bend, members=1):
        self.bend = bend
        steps = np.random.default_rng(1).normal(0, 0.1, (members, 12))
        observed = torch.from_numpy(1 + steps.cumsum(1))
        super().__init__({"gain": 0.3, "log_sd": [-2.0, -2.0]}, observed[..., None], {"observed": observed})

    def terms(self, theta):
        x = self.latent[:, 0]
        seen = Term(lambda x, gain: x + gain * self.bend(x), x, theta["gain"])
        return [Normal(x[1:], x[:-1], theta["log_sd"][:, 0]), Normal(self.observed, seen, theta["log_sd"][:, 1])]


def shaken(model, members, size=0.1):
    """So many copies of a single member, each with other parameters."""
    batch = model.select([0] * members)
    values = batch.theta.values.data
    values += size * torch.arange(1, values.numel() + 1).sin().view(values.shape) * batch.theta.free()
    return batch


def evaluated(model, backend):
    """All that the optimiser is told, by name."""
    marginal, gradient = value_and_gradient(Laplace(backend), model, model.theta.values)
    names = ("value", "states", "error", "rounding", "skew", "finite")
    return {"gradient": gradient} | {name: getattr(marginal, name) for name in names}


def assert_backends_agree(model):
    fused = evaluated(model, "fused")
    by_torch = evaluated(model, "torch")
    assert by_torch["value"].isfinite().all()
    assert (by_torch["gradient"].abs().amax(1) > 0.01).all()
    for name in ("value", "gradient", "states"):
        torch.testing.assert_close(fused[name], by_torch[name], atol=1e-9, rtol=1e-9)
