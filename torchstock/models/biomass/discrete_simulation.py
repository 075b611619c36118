"""New paths of a model in yearly steps, whose known catches must then change too."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchstock.models.biomass.floor import log_floored

if TYPE_CHECKING:
    from torchstock.models.biomass.discrete import Discrete


def path_under_feedback(
    model: Discrete, theta: dict[str, Tensor], fitted: Tensor, state_noise: Tensor, observation_noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Log B [member, year] and the catches, which depart from the real ones as the latest index does from `fitted`.

    The real catches would drive many new paths to extinction. Following the true biomass instead would make the
    catches carry news of it, which the likelihood denies.
    """
    shocks = theta["log_sd_process"].exp()[:, None] * torch.nn.functional.pad(state_noise[..., 0], (1, 0))
    errors = model.log_sd_of_indices(theta).exp() * observation_noise
    errors = errors.masked_fill(model.observed.isnan(), torch.nan)
    known_by = (model.index_years + model.index_fractions).ceil()
    departures = torch.zeros_like(fitted)
    signals = [torch.zeros_like(fitted[:, 0])]

    def taken(year: int, log_biomass: Tensor) -> Tensor:
        departures[:, year] = log_biomass - fitted[:, year]
        early = departures[:, model.index_years]
        late = departures[:, model.index_years + 1]
        seen = errors + early + model.index_fractions * (late - early)
        signal = seen.masked_fill(known_by != year, torch.nan).nanmean(1)
        signals.append(torch.where(signal.isnan(), signals[-1], signal))
        return model.catch[:, year] * signals[-1].exp()

    path = model.path(theta, lambda year, expected: expected + shocks[:, year], taken)
    return path, model.catch * torch.stack(signals[1:], 1).exp()


def path_of_index(
    model: Discrete, theta: dict[str, Tensor], rates: Tensor, observation_noise: Tensor
) -> tuple[Tensor, Tensor]:
    """For the process estimator: log B [member, year] under these harvest rates, and the index that follows it."""
    observed = model.observed.expand(len(model), -1).clone()
    log_q = theta["log_q"][:, 0]
    is_additive = model.errors == "additive"
    log_sd = model.next_index(theta, theta["log_q"]).log_sd
    if is_additive:
        log_sd = log_sd + observed[:, 1:]  # back from the sd of log I to that of I

    def revise(year: int, expected: Tensor) -> Tensor:
        cell = model.cell_of_year.get(year)
        if cell is None:
            return expected
        # The first value is given.
        if cell > 0:
            mean = expected + log_q
            error = log_sd[:, cell - 1].exp() * observation_noise[:, cell]
            if is_additive:
                error = log_floored(1 + error / mean.exp())
            observed[:, cell] = torch.where(observed[:, cell].isnan(), torch.nan, mean + error)
        return torch.where(observed[:, cell].isnan(), expected, observed[:, cell] - log_q)

    return model.path(theta, revise, lambda year, log_b: rates[:, year] * log_b.exp()), observed
