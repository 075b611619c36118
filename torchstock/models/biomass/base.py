"""What the models of catches and indices share: their observations, their saved form and their checks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.catches import CATCH, EFFORT, Catches
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.engine.optimise.estimates import Estimates
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError, warn
from torchstock.fitting.batch import Z95
from torchstock.fitting.capabilities import HasOwnQuantities
from torchstock.fitting.model import Diagnostic
from torchstock.fitting.timed import HasObservationTimes

CONTRAST = "the series may lack contrast: add data from other stock sizes, or a prior on r or K"
RATIOS = "fix the ratio of observation to process error (alpha, beta) or give it a prior"
BIOMASS_SERIES = ("log_biomass", "log_f", "log_b_over_bmsy", "log_f_over_fmsy")
_JUDGED = ("log_msy", "log_b_over_bmsy", "log_f_over_fmsy")
_WIDE = 10  # the ratio of an interval's ends
_HOPELESS = 1000
# In years. A period's catch is known just before an index at its end, and its effort between the two.
_KNOWN_BEFORE_END = {CATCH: 1e-6, EFFORT: 5e-7, "index": 0.0}


def check_data(data: Catches, model: str, covariates: bool = False) -> None:
    if not isinstance(data, Catches):
        raise InputError(f"{model} takes one stock's Catches, as from read_catches(file)")
    if data.covariates and not covariates:
        raise InputError(f"{next(iter(data.covariates))} is used by the prawn model only; remove that series")


def plain_data(data: Catches, model: str, covariates: bool = False) -> Catches:
    """Checked, and without the effort and the sd factors, which only SPiCT uses."""
    check_data(data, model, covariates)
    if not data.indices:
        raise InputError(f"{model} cannot fit effort; choose spict, or give catch over effort as an index")
    unused = []
    if data.effort is not None:
        unused.append("the effort")
    if data.sd_factors:
        unused.append("the sd factors")
    if not unused:
        return data
    note = f"{model} does not use {' and '.join(unused)} of {data.name}; only SPiCT does."
    warn(note)
    return replace(data, effort=None, effort_durations=None, sd_factors={}, notes=[*data.notes, note])


def observation_list(data: Catches, with_catches: bool) -> pd.DataFrame:
    """Fleet, kind, year, age and the log value, in the order in which the values become known."""
    parts = []
    for name, values in (data.observed_series() if with_catches else data.indices).items():
        kind = "index" if name in data.indices else name
        columns = {
            "fleet": name,
            "kind": kind,
            "year": values.index,
            "age": -1,
            "value": np.log(values.where(values > 0)).to_numpy(),
            "known": values.index + data.lengths(name) - _KNOWN_BEFORE_END[kind],
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts).sort_values("known", kind="stable", ignore_index=True).drop(columns="known")


def notes_on(data: Catches, with_catches: bool) -> list[str]:
    notes = [f"Indices: {', '.join(data.indices) or 'none'}.", *data.notes]
    for name, series in (data.observed_series() if with_catches else data.indices).items():
        dropped = series.index[series <= 0]
        if len(dropped):
            listed = ", ".join(f"{time:g}" for time in dropped)
            notes.append(f"{name}: values of zero or less have no log and are treated as missing: {listed}.")
    return notes


def _structure_of(data: Catches) -> dict[str, Any]:
    """The effort and the sd factors are there only if the data have them, so plain data keep their saved form."""
    structure: dict[str, Any] = {
        "catch": [data.catch.index.tolist(), data.lengths(CATCH).tolist()],
        "indices": [[name, series.index.tolist()] for name, series in data.indices.items()],
        "covariates": [[name, series.index.tolist()] for name, series in data.covariates.items()],
    }
    if data.effort is not None:
        structure["effort"] = [data.effort.index.tolist(), data.lengths(EFFORT).tolist()]
    if data.sd_factors:
        structure["sd_factors"] = {name: factors.tolist() for name, factors in data.sd_factors.items()}
    return structure


def blank_data(structure: Mapping[str, Any]) -> Catches:
    """With the times, durations and sd factors of a model's structure, and 1 for every value."""
    indices = {name: pd.Series(1.0, times) for name, times in structure["indices"]}
    covariates = {name: pd.Series(1.0, times) for name, times in structure["covariates"]}
    times, lengths = structure["catch"]
    data = {"catch": pd.Series(1.0, times), "durations": pd.Series(lengths, times)}
    if "effort" in structure:
        times, lengths = structure["effort"]
        data |= {"effort": pd.Series(1.0, times), "effort_durations": pd.Series(lengths, times)}
    series = data | indices
    factors = {name: pd.Series(own, series[name].index) for name, own in structure.get("sd_factors", {}).items()}
    return Catches("restored", indices=indices, covariates=covariates, sd_factors=factors, **data)


class BiomassModel(HasOwnQuantities, HasObservationTimes):
    """`observed` holds log catches, if they are observations, and log indices.

    Attributes:
        index_cells, index_numbers: the places of the index values in `observed`, and which index each is of.
        highest_rate: the most that a projection may fish: a harvest rate, or an F in continuous time.
    """

    index_cells: Tensor
    index_numbers: Tensor
    highest_rate = 1.0

    def __init__(
        self,
        data: Catches,
        table: pd.DataFrame,
        options: dict[str, Any],
        parameters: Mapping[str, Parameter],
        states: np.ndarray | None,
        years: Sequence[int],
        known: Mapping[str, np.ndarray],
    ) -> None:
        """`table` is the `observation_list`, `states` is [time, state], and `known` are further member tensors."""
        arrays = {"observed": table["value"], **known}
        tensors = {name: tensor_of(values)[None] for name, values in arrays.items()}
        super().__init__(parameters, None if states is None else tensor_of(states)[None], tensors, years)
        self.labels = [data.name]
        self._table = table.drop(columns="value")
        self._structure = {**_structure_of(data), "config": options}
        self._notes = notes_on(data, with_catches=bool((table["kind"] == "catch").any()))
        self._index_names = list(data.indices)
        rows = table[table["kind"] == "index"]
        self.register_buffer("index_cells", tensor_of(rows.index))
        self.register_buffer("index_numbers", tensor_of(pd.Index(self._index_names).get_indexer(rows["fleet"])))

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        model = cls(blank_data(structure), **structure["config"])
        model._notes = []
        return model

    def observation_lengths(self) -> np.ndarray:
        lengths = np.zeros(len(self._table))
        for kind in (CATCH, EFFORT):
            is_own = (self._table["kind"] == kind).to_numpy()
            if is_own.any():
                lengths[is_own] = self._structure[kind][1]
        return lengths

    def headline(self, year: float) -> tuple[str, str]:
        return "bmsy", "fmsy"

    def within_horizon(self) -> Tensor:
        """[member, year]. What comes after a peel's end must have no say in how it is judged."""
        return self.horizon.new_tensor(self.years) <= self.horizon[:, None]

    def _median_year(self, values: Tensor) -> Tensor:
        if values.ndim == 1:
            return values
        return torch.where(self.within_horizon(), values, torch.nan).nanmedian(1).values

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        found = []
        sds = [estimates.derived_sd[name] for name in _JUDGED if name in estimates.derived_sd]
        if sds:
            # The median year: forecasts and years before the index are vague in any fit.
            typical = torch.stack([self._median_year(sd.nan_to_num(0.0)) for sd in sds])
            spread = torch.exp(2 * Z95 * typical.amax(0))
            vague = "the 95% limits of MSY, B/Bmsy or F/Fmsy are over"
            found.append(Diagnostic(spread > _HOPELESS, f"{vague} {_HOPELESS} times apart; {CONTRAST}", fatal=True))
            found.append(Diagnostic((spread > _WIDE) & (spread <= _HOPELESS), f"{vague} {_WIDE} times apart"))
        if "log_msy" in estimates.derived:
            points = torch.stack([estimates.derived[name] for name in ("log_msy", "log_bmsy", "log_fmsy")])
            text = "the process noise is too large for stochastic reference points; see the deterministic ones"
            found.append(Diagnostic(points.isnan().any(0), text, fatal=True))
        return found

    def surplus(self, theta: dict[str, Tensor], log_biomass: Tensor) -> Tensor:
        """The yield [..., member] that keeps a biomass [..., member] as it is, without noise."""
        raise NotImplementedError

    def advance(self, theta: dict[str, Tensor], log_biomass: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The log biomass after a year of fishing at this rate, without noise, and the year's catch."""
        raise NotImplementedError

    def coming_parameters(
        self, theta: dict[str, Tensor], years: int, noise: Tensor | None = None
    ) -> list[dict[str, Tensor]]:
        """What `advance` takes in each year after the data, from standard normal `noise` [member, year] or none."""
        return [theta] * years

    def process_sd(self, theta: dict[str, Tensor]) -> Tensor | float:
        """Of the log biomass, over a year."""
        raise NotImplementedError

    def observation_errors(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor | float]:
        """log q and the sd of each log index [member, index], and the sd of the log catch."""
        raise NotImplementedError

    def coming_observation(self, theta: dict[str, Tensor], fleet: str, log_true: Tensor, noise: Tensor) -> Tensor:
        """A future log value [member] of a series, from the log of the catch, F or biomass that it measures."""
        log_q, index_sd, catch_sd = self.observation_errors(theta)
        if fleet == CATCH:
            return log_true + catch_sd * noise
        number = self._index_names.index(fleet)
        return log_q[:, number] + log_true + index_sd[:, number] * noise

    def catches(self) -> Catches:
        """The first member's data."""
        if self._structure["covariates"]:
            raise InputError(f"the future of the covariates of {self.family} cannot be simulated; choose another model")
        blank = blank_data(self._structure)
        table = self._table.assign(value=np.exp(to_numpy(self.observed[0])))
        series = {str(name): own.set_index("year")["value"] for name, own in table.groupby("fleet", sort=False)}
        if CATCH not in series:
            series[CATCH] = pd.Series(to_numpy(self.get_buffer("catch")[0]), self.years[:-1])
        return replace(
            blank,
            name=str(self.labels[0]),
            catch=series[CATCH],
            indices={name: series[name] for name in blank.indices},
            effort=None if blank.effort is None else series[EFFORT],
        )

    def first_forecast_year(self) -> float:
        """The first year that begins after all the data."""
        return self.years[-1]

    def last_f_year(self) -> float:
        """The one whose F is the status quo."""
        return self.first_forecast_year() - 1

    def last_estimates(self, found: Estimates) -> Tensor:
        """[member, 2]: the log biomass and log F from which a forecast starts."""
        log_biomass = found.derived["log_biomass"][:, self.years.index(self.first_forecast_year())]
        log_f = found.derived["log_f"][:, self.years.index(self.last_f_year())]
        return torch.stack([log_biomass, log_f], 1)

    def last_catch(self) -> float:
        """The first member's latest, per year. Periods shorter than a year are taken together, for their seasons."""
        is_catch = (self._table["kind"] == "catch").to_numpy()
        if not is_catch.any():
            return self.get_buffer("catch")[0, -1].item()
        logs = to_numpy(self.observed[0])
        cells = np.flatnonzero(is_catch & ~np.isnan(logs))
        lengths = self.observation_lengths()[cells]
        ends = self._table["year"].to_numpy()[cells] + lengths
        is_recent = ends > ends[-1] - 1 + 1e-3
        return math.fsum(np.exp(logs[cells][is_recent])) / lengths[is_recent].sum()
