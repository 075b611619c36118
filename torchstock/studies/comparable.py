"""Whether the objectives of several fits are likelihoods of the same data."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.fitting.capabilities import HasQualifiedObjective, first_state_prior, why_no_aic
from torchstock.fitting.model import Model
from torchstock.fitting.own_terms import restates_observations


def check_comparable(models: Mapping[str, Model]) -> None:
    """Refuse what cannot be compared, and warn of what may shift the objectives apart."""
    for name, model in models.items():
        reason = why_no_aic(model)
        if reason:
            raise InputError(f"{name} cannot be compared by AIC, because {reason}; leave it out")
    _check_same_observations(models)
    first, *others = models
    for name in others:
        reason = _why_misleading(models[first], models[name])
        if reason:
            warn(f"the AIC and test of {name} and {first} may mislead: {reason}")


def _check_same_observations(models: Mapping[str, Model]) -> None:
    scored = {name: _scored(model) for name, model in models.items()}
    # Sorted, because two families may hold the same observations in different orders.
    values = {name: np.sort(to_numpy(own[~own.isnan()])) for name, own in scored.items() if own is not None}
    unknown = [name for name in models if name not in values]
    if unknown and len(models) > 1:
        warn(f"{', '.join(unknown)} has no data named `observed`, so make sure yourself that all fit the same data")
    names = list(values)
    for name in names[1:]:
        own = values[name]
        reference = values[names[0]]
        if own.shape == reference.shape and np.allclose(own, reference):
            continue
        if _fits_biology(models[name]) != _fits_biology(models[names[0]]):
            detail = "only one of them has a model of weights, maturity or mortality"
        else:
            detail = f"{len(own)} and {len(reference)} values are in the likelihoods"
        raise InputError(
            f"{name} and {names[0]} were fitted to different observations, so their likelihoods do not compare "
            f"({detail})"
        )


def _scored(model: Model) -> Tensor | None:
    return model.scored_observations() if isinstance(model, HasQualifiedObjective) else getattr(model, "observed", None)


def _fits_biology(model: Model) -> bool:
    return hasattr(model, "observed") and bool((model.observation_table()["kind"] == "biology").any())


def _why_misleading(one: Model, other: Model) -> str:
    unshared_priors = _priors(one).items() ^ _priors(other).items()
    differing = sorted({name for name, _ in unshared_priors})
    if differing:
        return f"their objectives include priors, which differ for {', '.join(differing)}"
    if one.family != other.family and _flat_states(one) != _flat_states(other):
        return "a flat prior on the first states leaves an arbitrary constant in a likelihood, and theirs differ"
    if type(one).terms is not type(other).terms and (restates_observations(one) or restates_observations(other)):
        return "one has `terms` of its own, so check that both are densities of the same values, constants included"
    return ""


def _priors(model: Model) -> dict[str, tuple[float, float]]:
    theta = model.theta
    stated = zip(theta.names, theta.prior_mean[0].tolist(), theta.prior_sd[0].tolist(), strict=True)
    on_parameters = {name: (mean, sd) for name, mean, sd in stated if np.isfinite(sd)}
    built_in = model.priors_in_terms() if isinstance(model, HasQualifiedObjective) else {}
    return on_parameters | {f"{name} (built in)": prior for name, prior in built_in.items()}


def _flat_states(model: Model) -> int:
    """How many states have no density of their own."""
    return sum(prior.value.index.numel() for prior in first_state_prior(model))  # type: ignore[union-attr]
