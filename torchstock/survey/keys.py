"""What every age-length key offers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.datras.species import species_name
from torchstock.data.datras.survey import Survey
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.survey.resampling import Streams

PERIOD = ["Year", "Quarter"]
Period = tuple[int, int]
SharesAt = Callable[[Period, pd.DataFrame], Tensor]
"""From a period's rows of `Sample.catch` to their shares [member, row, age]."""


@dataclass(frozen=True)
class Sample:
    """One species' data, ready for a key.

    Attributes:
        survey: its hauls have a column Area.
        ages: the last is a plus group.
        catch, fish: a row for each haul and 1 cm class with a catch (Count), and each row of aged fish (Age, NoAtALK).
            Both have LngtCm, the haul's position `row` in the survey, and its Year, Quarter, Area, lon and lat.
            They are in the order of the hauls' names.
        ends: the first and last class.
    """

    survey: Survey
    ages: list[int]
    catch: pd.DataFrame
    fish: pd.DataFrame
    ends: tuple[int, int]
    device: torch.device

    @property
    def species(self) -> str:
        return species_name(self.survey.only_species())

    def tensor(self, values: object, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.tensor(np.asarray(values), dtype=dtype, device=self.device)

    def with_hauls(self, table: pd.DataFrame) -> pd.DataFrame:
        return with_hauls(table, self.survey)


def with_hauls(table: pd.DataFrame, survey: Survey) -> pd.DataFrame:
    return table.join(survey.hauls[[*PERIOD, "Area", "lon", "lat"]], on="row").reset_index(drop=True)


def by_period(table: pd.DataFrame) -> Iterator[tuple[Period, pd.DataFrame]]:
    for (year, quarter), rows in table.groupby(PERIOD):
        yield (int(year), int(quarter)), rows


class Key:
    """P(age | length) for each haul of one species. Make one with `fit_key`.

    Attributes:
        kind: which key it is.
        survey: the hauls that it covers; `survey.dropped` says what was left out.
        ages: the last is a plus group.
    """

    bootstraps: tuple[str, ...] = ()

    def __init__(self, kind: str, sample: Sample) -> None:
        self.kind = kind
        self.survey = sample.survey
        self.ages = sample.ages
        self._sample = sample

    def __repr__(self) -> str:
        return f"<Key {self.kind} of {self._sample.species}, ages {self.ages[0]} to {self.ages[-1]}+>"

    def _shares(self, period: Period, points: pd.DataFrame) -> Tensor:
        """[point, age] for rows like those of `Sample.catch`; `row` is absent for points that are not at a haul."""
        raise NotImplementedError

    def _drawn_shares(
        self, period: Period, points: pd.DataFrame, kind: str, counts: Tensor, streams: Streams
    ) -> Tensor:
        """[replicate, point, age] under a bootstrap, in which each haul of the survey occurs `counts` times."""
        raise NotImplementedError

    def _thinned(self, numbers: Tensor) -> SharesAt:
        """The keys of members in which each row of `Sample.fish` stands for `numbers` [member, row] fish."""
        raise InputError(f"the {self.kind} key cannot be refitted for each design; choose another, such as haul or bic")

    def _refitted_shares(self, counts: Tensor, streams: Streams) -> Iterator[tuple[pd.DataFrame, Tensor]]:
        """Each period's catch, and its shares [replicate, row, age] when each haul occurs `counts` times."""
        for period, catch in by_period(self._sample.catch):
            yield catch, self._drawn_shares(period, catch, self.bootstraps[-1], counts, streams)

    def _refitted_numbers(self, counts: Tensor, streams: Streams) -> Tensor:
        """[replicate, haul, age], from the rounded classes."""
        numbers = counts.new_zeros(*counts.shape, len(self.ages))
        tensor = self._sample.tensor
        for catch, shares in self._refitted_shares(counts, streams):
            caught = tensor(catch["Count"].round())[:, None] * shares.expand(len(counts), -1, -1)
            numbers.index_add_(1, tensor(catch["row"], torch.long), caught)
        return numbers

    def _all_shares(self, points: pd.DataFrame) -> np.ndarray:
        shares = np.zeros((len(points), len(self.ages)))
        for period, own in by_period(points.reset_index(drop=True)):
            shares[own.index] = to_numpy(self._shares(period, own))
        return shares

    def probabilities(self, points: pd.DataFrame) -> pd.DataFrame:
        """[point, age] for a table with LngtCm and either haul_id or, for a model's key, lon and lat.

        Positions also need Year and Quarter, where the key has several, and Area for the stratified key.
        """
        table = self._placed(points.reset_index(drop=True))
        self._check_points(table)
        return pd.DataFrame(self._all_shares(table), points.index, pd.Index(self.ages, name="age"))

    def _placed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Points with their haul's columns, or else with the year and quarter where the key has just one."""
        if "haul_id" in table:
            rows = self.survey.rows_of(table)
            if (rows < 0).any():
                raise InputError(f"the key does not cover the haul {table['haul_id'][rows < 0].iloc[0]}")
            return self._sample.with_hauls(table.filter(["LngtCm"]).assign(row=rows))
        hauls = self.survey.hauls
        implied = {name: hauls[name][0] for name in PERIOD if name not in table and hauls[name].nunique() == 1}
        return table.assign(**implied).drop(columns="row", errors="ignore")

    def _check_points(self, table: pd.DataFrame) -> None:
        needed = ["LngtCm", *PERIOD, "lon", "lat"]
        if self.kind == "stratified":
            needed.append("Area")
        if self.kind in ("area", "haul"):
            needed.append("row")
        if lacking := [name for name in needed if name not in table or table[name].isna().any()]:
            raise InputError(f"the {self.kind} key needs {lacking[0].replace('row', 'haul_id')} for every point")
        asked = {period for period, _ in by_period(table)}
        covered = {period for period, _ in by_period(self.survey.hauls)}
        if unknown := asked - covered:
            year, quarter = min(unknown)
            raise InputError(f"the key does not cover {year} quarter {quarter}")

    def _caught(self, rounded: bool = False) -> np.ndarray:
        """[row of `Sample.catch`, age]"""
        counts = self._sample.catch["Count"].to_numpy()
        if rounded:
            counts = counts.round()
        return counts[:, None] * self._all_shares(self._sample.catch)

    def numbers_at_age(self, rounded: bool = False) -> pd.DataFrame:
        """[haul, age], caught in each haul. `rounded` first rounds each 1 cm class's number, as R's DATRAS does."""
        numbers = np.zeros((len(self.survey.hauls), len(self.ages)))
        np.add.at(numbers, self._sample.catch["row"].to_numpy(), self._caught(rounded))
        return pd.DataFrame(numbers, self.survey.hauls["haul_id"], pd.Index(self.ages, name="age"))

    def length_given_age(self, by_area: bool = False) -> pd.DataFrame:
        """P(length | age) by Bayes' rule, from the key and the length distribution of the catch per hour."""
        catch = self._sample.catch
        groups = [*PERIOD, "Area"] if by_area else PERIOD
        rates = self._caught() / self.survey.hauls["HaulDur"].to_numpy()[catch["row"], None]
        joint = pd.DataFrame(rates, columns=pd.Index(self.ages, name="age"))
        joint = joint.groupby([catch[name] for name in (*groups, "LngtCm")]).sum()
        shares = (joint / joint.groupby(groups).transform("sum")).stack().dropna()
        table = shares.rename("probability").reset_index()
        return table.sort_values([*groups, "age"], kind="stable", ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """By year and quarter: the aged fish and, for a model's key, its fit."""
        return self._sample.fish.groupby(PERIOD, as_index=False).agg(fish=("NoAtALK", "sum"))
