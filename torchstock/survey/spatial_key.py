"""The IBTS paper's multinomial key (3.2.3), with a smooth in length, a Matérn field for each age and a haul effect."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.datras.rectangles import on_sphere
from torchstock.errors import InputError, warn
from torchstock.regression.multinomial import FieldLogits
from torchstock.survey.keys import PERIOD, Key, Period, Sample, by_period
from torchstock.survey.resampling import Streams
from torchstock.survey.selection import haul_ranks


class _PeriodFit(NamedTuple):
    """The key of one year and quarter."""

    fit: FieldLogits | None  # None where all fish are of one age
    sites: pd.Index  # the rows of the hauls that caught or aged fish
    reported: Tensor  # [fitted age, reported age], 1 where they are the same


class SpatialKey(Key):
    """An age without fish has no share. Ages under the youngest that is asked for are fitted, but not reported."""

    bootstraps = ("model-based",)

    def __init__(self, kind: str, sample: Sample) -> None:
        super().__init__(kind, sample)
        self._fits: dict[Period, _PeriodFit] = {}
        caught = dict(by_period(sample.catch))
        ranks = haul_ranks(self.survey)
        for period, fish in by_period(sample.fish):
            rows = np.union1d(fish["row"], caught.get(period, fish)["row"])
            sites = pd.Index(rows[np.argsort(ranks[rows])])
            placed = fish.assign(site=sites.get_indexer(fish["row"]))
            counts = placed.pivot_table("NoAtALK", ["site", "LngtCm"], "Age", "sum", fill_value=0)
            reported = sample.tensor(counts.columns.to_numpy()[:, None] == np.array(self.ages))
            self._fits[period] = _PeriodFit(self._fitted(period, counts, sites), sites, reported)

    def _fitted(self, period: Period, counts: pd.DataFrame, sites: pd.Index) -> FieldLogits | None:
        if counts.shape[1] == 1:
            return None
        tensor = self._sample.tensor
        site, lengths = counts.index.to_frame().to_numpy().T
        positions = self._positions(self.survey.hauls.iloc[sites])
        try:
            fit = FieldLogits(tensor(counts), lengths, tensor(site, torch.long), positions)
        except InputError as error:
            raise InputError(f"the spatial key has a site for each haul and a logit for each age: {error}") from None
        if not fit.converged:
            year, quarter = period
            warn(f"the spatial key of {year} quarter {quarter} did not converge; choose another key")
        return fit

    def _positions(self, table: pd.DataFrame) -> Tensor:
        return self._sample.tensor(on_sphere(*table[["lon", "lat"]].to_numpy(float).T))

    def _shares(self, period: Period, points: pd.DataFrame) -> Tensor:
        if period not in self._fits:
            return self._sample.tensor(np.full((len(points), len(self.ages)), np.nan))
        fit, sites, reported = self._fits[period]
        if fit is None:
            return reported.expand(len(points), -1)
        lengths = points["LngtCm"].to_numpy(float)
        # A point that is not at a haul has the site −1, and takes the field at its position.
        rows = points.get("row", [-1] * len(points))
        site = self._sample.tensor(sites.get_indexer(rows), torch.long)
        shares = fit.at_sites(lengths, site)
        if bool((site < 0).any()):
            shares = torch.where(site[:, None] < 0, fit.at_positions(lengths, self._positions(points)), shares)
        return shares[0] @ reported

    def _drawn_shares(
        self, period: Period, points: pd.DataFrame, kind: str, counts: Tensor, streams: Streams
    ) -> Tensor:
        fit, sites, reported = self._fits[period]
        if fit is None:
            return self._shares(period, points)[None]
        site = self._sample.tensor(sites.get_indexer(points["row"]), torch.long)
        noise = streams.normal(fit.size, "key", *period)
        return fit.at_sites(points["LngtCm"].to_numpy(float), site, noise) @ reported

    def summary(self) -> pd.DataFrame:
        """By year and quarter: the fit, the field's sd and range (km), and the sd of the haul effect (`site_sd`)."""
        rows = [_described(each.fit) for each in self._fits.values()]
        return super().summary().sort_values(PERIOD).join(pd.DataFrame(rows))


def _described(fit: FieldLogits | None) -> dict[str, object]:
    if fit is None:
        return {"loglik": 0.0, "edf": 0.0, "converged": True}
    return {"loglik": fit.loglik, "edf": fit.edf, "converged": fit.converged, "nll": fit.nll, **fit.parameters}
