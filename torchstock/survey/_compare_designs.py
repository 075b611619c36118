"""What precision is lost with fewer hauls or fewer otoliths: the question that ends the IBTS paper.

A thinner survey is the real one with hauls and otoliths taken away. Its variance is the real survey's, plus the mean
square of what taking them away does to the estimate.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_choice, check_number
from torchstock.data.datras.survey import MAX_CLASSES, Survey, listed
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.fitting.distributed import one_thread
from torchstock.fitting.progress import Watcher
from torchstock.fitting.rng import check_replicates
from torchstock.survey import stratified
from torchstock.survey._catches import HaulCatches, source_of, species_in
from torchstock.survey.keys import Key
from torchstock.survey.resampling import Streams, streams_of
from torchstock.survey.selection import WHOLE
from torchstock.survey.stratified import Cruise, cruises_of
from torchstock.survey.thinning import Otoliths, kept_hauls, shares_of_hauls
from torchstock.survey.variance import Errors

MAX_DESIGNS = 200
DESIGN = ["share_of_hauls", "otoliths_per_class"]
_OTOLITHS = {"haul": (1, 2), "area": (1, 2, 4, 8)}
_WIDTHS = {"haul": 5, "area": 1}


@dataclass
class Designs:
    """The precision of catch rates under each design. `torchstock.plot` draws it.

    A design is a `share_of_hauls` and the most `otoliths_per_class`, which is missing where all are read.

    Attributes:
        summary: by design and age, for the whole survey: the means over the years of the columns `hauls`, `otoliths`,
            `cv` and `sd_ratio`.
        table: by design, year, quarter, area and age. `hauls` and `otoliths` are the mean numbers that are left, and
            `estimate` is the real survey's. `sd` and `cv` are the design's. `sd_ratio` is its sd over the real
            survey's, and `sd_ratio_se` the Monte Carlo error of that. `bias` is the mean relative change in the
            estimate, which the sd includes. `replicates` counts the usable ones.
        note: what an otolith's class is.
    """

    summary: pd.DataFrame
    table: pd.DataFrame = field(repr=False)
    note: str
    _species: str


def compare_designs(
    key: Key | HaulCatches | Survey,
    *,
    hauls: float | Sequence[float] = (0.75, 0.5),
    otoliths: int | Sequence[int] | None = None,
    per: str = "haul",
    width: int | None = None,
    replicates: int = 200,
    seed: int = 1,
    rectangle_weights: bool | Mapping[str, float] = False,
    sizes: Mapping[Any, float] | None = None,
    effort: str = "duration",
    progress: bool = False,
) -> Designs:
    """The precision of `cpue` with every pair of `hauls` and `otoliths`, and with all of either. The key is refitted.

    Args:
        key: any but the spatial key. With catches or a survey, there are only hauls to take away.
        hauls: shares of each area's hauls. They go first from the rectangles that have most.
        otoliths: the most that are read in a length class. By default 1 and 2 per haul, or 1, 2, 4 and 8 per area.
        per: whether that quota is for each "haul" or each "area".
        width: of those length classes, in cm. By default 5 per haul, and 1 per area.
        rectangle_weights, sizes, effort: as for `cpue`.
    """
    source = source_of(key, "compare_designs")
    check_replicates(replicates, seed, fewest=2)
    check_choice("per", per, list(_WIDTHS))
    if isinstance(source, Key):
        width = _WIDTHS[per] if width is None else width
        check_number("width", width, 1, MAX_CLASSES, whole=True)
        designs = _designs(hauls, _OTOLITHS[per] if otoliths is None else otoliths)
        aged = Otoliths(source._sample, per, width)
        note = f"Otoliths are counted in length classes of {width} cm, in each {per}."
    elif otoliths is None and width is None and per == "haul":
        designs = _designs(hauls, ())
        aged = None
        note = ""
    else:
        raise InputError("otoliths, per and width need a key, as from fit_key(survey); without ages, give only hauls")
    cruises, _ = cruises_of(source, effort, rectangle_weights, sizes)

    tallies = [_Tally(cruise, len(designs)) for cruise in cruises]
    numbers_per_member = max(cruise.numbers_per_member for cruise in cruises) + 10 * len(aged or ())
    size = int(stratified.WORKING_NUMBERS / numbers_per_member / len(designs))
    with one_thread(), Watcher("designs", replicates, None, progress) as watcher:
        for streams in streams_of(seed, replicates, size, cruises[0].like):
            _add_replicates(tallies, designs, aged, streams)
            watcher.stored(streams.replicates.stop)
    table = pd.concat([tally.table(designs, replicates) for tally in tallies], ignore_index=True)
    table = table.sort_values(DESIGN, ascending=False, na_position="first", kind="stable", ignore_index=True)
    _warn_of_gaps(table, replicates)
    whole = table[table["area"] == WHOLE].groupby([*DESIGN, cruises[0].classes.name], dropna=False, sort=False)
    summary = whole[["hauls", "otoliths", "cv", "sd_ratio"]].mean().reset_index()
    return Designs(summary, table, note, species_in(source))


def _designs(hauls: float | Sequence[float], otoliths: int | Sequence[int]) -> pd.DataFrame:
    """A row for each design, the real survey's first. A quota of infinity reads every otolith."""
    for share in listed(hauls):
        check_number("a share of the hauls", share, 0.01, 1)
    for quota in listed(otoliths):
        check_number("a number of otoliths", quota, 1, whole=True)
    shares = sorted({1.0, *map(float, listed(hauls))}, reverse=True)
    quotas = sorted({np.inf, *map(float, listed(otoliths))}, reverse=True)
    if not 1 < len(shares) * len(quotas) <= MAX_DESIGNS:
        count = len(shares) * len(quotas)
        raise InputError(f"hauls and otoliths make {count} design(s), the real one included; give 2 to {MAX_DESIGNS}")
    return pd.MultiIndex.from_product([shares, quotas], names=DESIGN).to_frame(index=False)


class _Tally:
    """One cruise's sums over the replicates so far."""

    def __init__(self, cruise: Cruise, designs: int) -> None:
        self.cruise = cruise
        # Of the change in each estimate to the powers 0, 1, 2 and 4, as [power, design, area, class].
        self._powers = np.zeros((4, designs, *cruise.estimates.shape))
        self._hauls = np.zeros((designs, len(cruise.hauls)))
        self._otoliths = np.zeros((designs, len(cruise.hauls)))

    def add(self, means: Tensor, hauls: Tensor, otoliths: Tensor) -> None:
        """`means` is [replicate, design, area, class], and the others [replicate, design, haul]."""
        changes = to_numpy(means) - self.cruise.estimates
        is_usable = np.isfinite(changes)
        changes = np.where(is_usable, changes, 0.0)
        self._powers += np.stack([is_usable, changes, changes**2, changes**4]).sum(1)
        self._hauls += to_numpy(hauls.sum(0))
        self._otoliths += to_numpy(otoliths.sum(0))

    def table(self, designs: pd.DataFrame, replicates: int) -> pd.DataFrame:
        cruise = self.cruise
        usable = self._powers[0]
        count = np.where(usable > 0, usable, np.nan)
        mean, square, fourth = self._powers[1:] / count
        real_sd = Errors(cruise).sd
        sd = np.sqrt(real_sd**2 + square)
        square_se = np.sqrt((fourth - square**2).clip(0) / count)
        estimates = _above_zero(cruise.estimates)
        inside = (cruise.area_weights > 0).T
        columns = {
            "hauls": (self._hauls @ inside / replicates)[..., None],
            "otoliths": (self._otoliths @ inside / replicates)[..., None],
            "estimate": cruise.estimates,
            "sd": sd,
            "cv": sd / estimates,
            "sd_ratio": sd / _above_zero(real_sd),
            "sd_ratio_se": square_se / _above_zero(2 * sd * real_sd),
            "bias": mean / estimates,
            "replicates": usable.astype(int),
        }
        quotas = designs["otoliths_per_class"].replace(np.inf, np.nan).astype("Int64")
        table = designs.assign(otoliths_per_class=quotas).merge(cruise.labels(), how="cross")
        return table.assign(**{name: np.broadcast_to(values, sd.shape).ravel() for name, values in columns.items()})


def _above_zero(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _add_replicates(tallies: list[_Tally], designs: pd.DataFrame, aged: Otoliths | None, streams: Streams) -> None:
    """Every design of these replicates, as one batch of members."""
    source = tallies[0].cruise.source
    members = (len(streams.replicates), len(designs))
    # Hauls that only the key can use stay in every design.
    hauls = streams.like.new_ones(*members, len(source.survey.hauls))
    rows = [tally.cruise.tensor(tally.cruise.hauls.index, torch.long) for tally in tallies]
    for tally, own in zip(tallies, rows, strict=True):
        hauls[..., own] = kept_hauls(tally.cruise, designs["share_of_hauls"].to_numpy(), streams)
    otoliths = torch.zeros_like(hauls)
    shares_at = None
    if isinstance(source, Key) and aged is not None:
        numbers = aged.kept(hauls, designs["otoliths_per_class"].to_numpy(), streams)
        shares_at = source._thinned(numbers)
        haul_of_fish = source._sample.tensor(source._sample.fish["row"], torch.long)
        otoliths.index_add_(2, haul_of_fish, numbers.unflatten(0, members))
    for tally, own in zip(tallies, rows, strict=True):
        cruise = tally.cruise
        key = None if shares_at is None or cruise.catch is None else shares_at(cruise.period, cruise.catch)
        means = cruise.means(shares_of_hauls(cruise, hauls[..., own].flatten(0, 1)), key)
        tally.add(means.unflatten(0, members), hauls[..., own], otoliths[..., own])


def _warn_of_gaps(table: pd.DataFrame, replicates: int) -> None:
    fewest = table["replicates"].min()
    if fewest < replicates:
        problem = f"in some design {replicates - fewest} of {replicates} replicates gave no estimate, and are left out"
        warn(f"{problem}; its loss may be too small. See the column replicates")
