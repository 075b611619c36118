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
from torchstock.models.cohort.base import cells_of, checked_stock, chosen_surveys, fbar_of, with_one_catch
from torchstock.models.cohort.forwards import Forwards
from torchstock.models.sam.defaults import design_of
from torchstock.models.sam.starts import starting_states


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
        ages, flat_from = stock.ages, stock.ages[-2:][0] if flat_from is None else flat_from
        check_number("flat_from", flat_from, ages[0], ages[-1], whole=True)
        design = design_of(replace(stock, config_path=None), SAMConfig(fbar=fbar))
        log_n, log_f = np.split(starting_states(stock, design), [len(ages)], 1)
        log_f, young = np.append(log_f[0], -9.0)[design.f_keys()[0]], flat_from - ages[0]
        level = log_f[young:].max()
        own = {
            "log_selection": Parameter(
                (log_f[:young] - level).tolist(), -15, 5, [f"log selection, age {age}" for age in ages[:young]]
            ),
            "log_first": Parameter(log_n[0, 1:].tolist(), meanings=[f"first log N, age {age}" for age in ages[1:]]),
        }
        options = {"flat_from": flat_from, "plus_group": plus_group, "index_of": index_of, "fbar": fbar}
        super().__init__(stock, cells_of(stock.catches[0]), options, own, log_n[:, 0], np.full(len(log_n), level))
        self.centre_catchabilities()

    def _seen_cohorts(self) -> Tensor:
        """[member, year], whether any observation is of that year's recruits or of later ones."""
        born = torch.where(self.observed.isnan(), 0, self.cell_years - self.cell_ages)
        years = torch.arange(len(self.years), device=born.device)
        return years <= born.amax(1, keepdim=True).clamp(min=0)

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
        return pad(theta["log_selection"], (0, len(self.ages) - theta["log_selection"].shape[1]))

    def log_fishery(self, log_catch: Tensor) -> Tensor:
        return log_catch[:, self.cell_years[self.catch_cells], self.cell_ages[self.catch_cells]]
