"""The `parameters` table that every family's configuration may have."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchstock.data.settings import Origin
from torchstock.engine.parameters import Parameters
from torchstock.errors import InputError


def apply_settings(theta: Parameters, settings: Mapping[str, Mapping[str, Any]], origin: Origin) -> None:
    """A configuration's starts, fixed values, bounds, priors and ties."""
    if not isinstance(settings, Mapping) or not all(isinstance(x, Mapping) for x in settings.values()):
        raise origin.error("parameters", 'must give each name a table, as in "logSdLogN[1]" = { fix = -5 }')
    for name, given in settings.items():
        origin.check_names(given, ("start", "fix", "lower", "upper", "prior", "tie"), name)
        try:
            _apply(theta, name, given)
        except InputError as error:
            raise origin.error("parameters", f"cannot be applied: {error}") from None
        except (TypeError, ValueError, RuntimeError):
            raise origin.error("parameters", f"must give {name} numbers, and a prior as [mean, sd]") from None


def _apply(theta: Parameters, name: str, given: Mapping[str, Any]) -> None:
    theta.columns(name)  # refuses an unknown name, even if its table is empty
    if "start" in given:
        theta.start(name, given["start"])
    # `fix` is a value, or true to hold the parameter at its start. A value of 0 is not false.
    fix = given.get("fix", False)
    if fix is True:
        theta.fix(name, None)
    elif fix is not False:
        theta.fix(name, fix)
    if "lower" in given or "upper" in given:
        theta.bound(name, given.get("lower", -np.inf), given.get("upper", np.inf))
    if "prior" in given:
        theta.prior(name, *given["prior"])
    if "tie" in given:
        theta.tie(str(given["tie"]), name)


def settings_of(theta: Parameters) -> dict[str, dict[str, Any]]:
    """What holds, ties, bounds or has a prior on the first member's parameters now, however that was set."""
    settings = {name: _settings_of_element(theta, element) for element, name in enumerate(theta.names)}
    return {name: own for name, own in settings.items() if own}


def _settings_of_element(theta: Parameters, element: int) -> dict[str, Any]:
    own: dict[str, Any] = {}
    if theta.fixed[0, element]:
        own["fix"] = theta.values[0, element].item()
    leader = int(theta.leader[0, element])
    if leader != element:
        own["tie"] = theta.names[leader]
    for end, limits in (("lower", theta.lower), ("upper", theta.upper)):
        if limits[0, element].isfinite():
            own[end] = limits[0, element].item()
    if theta.prior_sd[0, element].isfinite():
        own["prior"] = [theta.prior_mean[0, element].item(), theta.prior_sd[0, element].item()]
    return own
