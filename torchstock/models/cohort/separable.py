"""The separable statistical catch-at-age model (Berg 2013, 3.2.4)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.checks import check_number
from torchstock.data.sam.config import SAMConfig
from torchstock.data.stock import Stock
from torchstock.engine.optimise.estimates import Estimates
from torchstock.engine.parameters import Parameter
from torchstock.fitting.model import Diagnostic
from torchstock.models.cohort.base import cells_of, checked_stock, chosen_surveys, fbar_of, last_but_one, with_one_catch
from torchstock.models.cohort.forwards import Forwards
from torchstock.models.sam.defaults import design_of
from torchstock.models.sam.starts import starting_states

_UNFISHED_LOG_F = -9.0


def _rough_start(stock: Stock, fbar: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """log N [year, age] and log F [age], from the cohort analysis with which SAM starts."""
    design = design_of(replace(stock, config_path=None), SAMConfig(fbar=fbar))
    log_n, by_state = np.split(starting_states(stock, design), [len(stock.ages)], 1)
    # An age without F has the key −1, and so takes the value that is added at the end.
    log_f = np.append(by_state[0], _UNFISHED_LOG_F)[design.f_keys()[0]]
    return log_n, log_f


class Separable(Forwards, family="separable"):
    """Recruits, the first year's numbers, each year's F and the selection are parameters. Errors are lognormal.

    The last recruits, if no catch or index has seen them yet, are the geometric mean of the earlier ones.

    Args:
        flat_from: the selection is 1 from this age on; by default the last but one.
        plus_group: whether the last age holds all older ones.
        index_of: what an index without ages follows: "ssb", "tsb", "numbers" or "fishable-biomass".
        fleets: the surveys to use; by default all.
        fbar: the first and last age of Fbar.
    """

    def __init__(
        self,
        stock: Stock,
        *,
        flat_from: int | None = None,
        plus_group: bool = True,
        index_of: str = "ssb",
        fleets: Sequence[str] | None = None,
        fbar: Sequence[int] | None = None,
    ) -> None:
        fbar = fbar_of(checked_stock(stock, "Separable"), fbar)
        stock = with_one_catch(chosen_surveys(stock, fleets))
        ages = stock.ages
        if flat_from is None:
            flat_from = last_but_one(ages)
        check_number("flat_from", flat_from, ages[0], ages[-1], whole=True)

        log_n, log_f = _rough_start(stock, fbar)
        young = flat_from - ages[0]  # how many ages have a selection of their own
        level = log_f[young:].max()
        selections = [f"log selection, age {age}" for age in ages[:young]]
        first_numbers = [f"first log N, age {age}" for age in ages[1:]]
        own = {
            "log_selection": Parameter((log_f[:young] - level).tolist(), -15, 5, selections),
            "log_first": Parameter(log_n[0, 1:].tolist(), meanings=first_numbers),
        }
        options = {"flat_from": flat_from, "plus_group": plus_group, "index_of": index_of, "fbar": fbar}
        super().__init__(stock, cells_of(stock.catches[0]), options, own, log_n[:, 0], np.full(len(log_n), level))
        self.centre_catchabilities()

    def _seen_cohorts(self) -> Tensor:
        """[member, year], whether any observation is of that year's recruits or of later ones."""
        born = torch.where(self.observed.isnan(), 0, self.cell_years - self.cell_ages)
        years = torch.arange(len(self.years), device=born.device)
        last_seen = born.amax(1, keepdim=True).clamp(min=0)
        return years <= last_seen

    def log_recruits(self, theta: dict[str, Tensor]) -> Tensor:
        # A parameter without data would stay at its start, which in a peel is the full fit's estimate.
        is_seen = self._seen_cohorts()
        mean = (theta["log_recruits"] * is_seen).sum(1, keepdim=True) / is_seen.sum(1, keepdim=True)
        return torch.where(is_seen, theta["log_recruits"], mean)

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        is_seen = self._seen_cohorts().expand(len(self), -1)
        is_assumed = ~is_seen.gather(1, self.last_years()[:, None])[:, 0]
        text = "the last recruits are taken as the geometric mean of the others, and have the narrow limits of a mean"
        return [*super().diagnostics(estimates), Diagnostic(is_assumed, text)]

    def log_selection(self, theta: dict[str, Tensor]) -> Tensor:
        flat_ages = len(self.ages) - theta["log_selection"].shape[1]
        return pad(theta["log_selection"], (0, flat_ages))

    def log_fishery(self, log_catch: Tensor) -> Tensor:
        return log_catch[:, self.cell_years[self.catch_cells], self.cell_ages[self.catch_cells]]
