"""What the models of catches and indices share: their observations, their saved form and their checks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.catches import CATCH, Catches
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.engine.optimise.estimates import Estimates
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.batch import Z95
from torchstock.fitting.capabilities import HasOwnQuantities
from torchstock.fitting.model import Diagnostic
from torchstock.fitting.timed import HasObservationTimes

CONTRAST = "the series may lack contrast: add data from other stock sizes, or a prior on r or K"
RATIOS = "fix the ratio of observation to process error (alpha, beta) or give it a prior"
BIOMASS_SERIES = ("log_biomass", "log_f", "log_b_over_bmsy", "log_f_over_fmsy")
_JUDGED = ("log_msy", "log_b_over_bmsy", "log_f_over_fmsy")
_WIDE, _HOPELESS = 10, 1000  # the ratio of an interval's ends


def check_data(data: Catches, model: str, covariates: bool = False) -> None:
    if not isinstance(data, Catches):
        raise InputError(f"{model} takes one stock's Catches, as from read_catches(file)")
    if data.covariates and not covariates:
        raise InputError(f"{next(iter(data.covariates))} is used by the prawn model only; remove that series")


def observation_list(data: Catches, with_catches: bool) -> pd.DataFrame:
    """Fleet, kind, year, age and the log value, in the order in which the values become known."""
    series = {**({CATCH: data.catch} if with_catches else {}), **data.indices}
    parts = [
        pd.DataFrame(
            {
                "fleet": name,
                "kind": "catch" if name == CATCH else "index",
                "year": values.index,
                "age": -1,
                "value": np.log(values.where(values > 0)).to_numpy(),
                "known": data.catch_ends - 1e-6 if name == CATCH else values.index,
            }
        )
        for name, values in series.items()
    ]
    return pd.concat(parts).sort_values("known", kind="stable", ignore_index=True).drop(columns="known")


class BiomassModel(HasOwnQuantities, HasObservationTimes):
    """`observed` holds log catches, if they are observations, and log indices.

    Attributes:
        index_cells, index_numbers: the places of the index values in `observed`, and which index each is of.
    """

    index_cells: Tensor
    index_numbers: Tensor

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
        tensors = {name: tensor_of(values)[None] for name, values in {"observed": table["value"], **known}.items()}
        super().__init__(parameters, None if states is None else tensor_of(states)[None], tensors, years)
        self.labels, self._table = [data.name], table.drop(columns="value")
        rows = table[table["kind"] == "index"]
        self.register_buffer("index_cells", tensor_of(rows.index))
        self.register_buffer("index_numbers", tensor_of(pd.Index(data.indices).get_indexer(rows["fleet"])))
        self._structure = {
            "catch": [data.catch.index.tolist(), np.asarray(data.durations).tolist()],
            "indices": [[name, series.index.tolist()] for name, series in data.indices.items()],
            "covariates": [[name, series.index.tolist()] for name, series in data.covariates.items()],
            "config": options,
        }
        self._notes = [f"Indices: {', '.join(data.indices)}.", *data.notes]
        for name, series in {**({CATCH: data.catch} if len(rows) < len(table) else {}), **data.indices}.items():
            if len(dropped := series.index[series <= 0]):
                listed = ", ".join(f"{time:g}" for time in dropped)
                self._notes.append(f"{name}: values of zero or less have no log and are treated as missing: {listed}.")

    def observation_lengths(self) -> np.ndarray:
        times, lengths = self._structure["catch"]
        by_start = pd.Series(lengths, times)
        return self._table["year"].map(by_start).where(self._table["kind"] == "catch", 0.0).to_numpy()

    def headline(self, year: float) -> tuple[str, str]:
        return "bmsy", "fmsy"

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        def placeholders(part: str) -> dict[str, pd.Series]:
            return {name: pd.Series(1.0, times) for name, times in structure[part]}

        times, durations = structure["catch"]
        catch, lengths = pd.Series(1.0, times), pd.Series(durations, times)
        data = Catches("restored", catch, placeholders("indices"), lengths, placeholders("covariates"))
        model = cls(data, **structure["config"])
        model._notes = []
        return model

    def within_horizon(self) -> Tensor:
        """[member, year]. What comes after a peel's end must have no say in how it is judged."""
        return self.horizon.new_tensor(self.years) <= self.horizon[:, None]

    def _median_year(self, values: Tensor) -> Tensor:
        if values.ndim == 1:
            return values
        return torch.where(self.within_horizon(), values, torch.nan).nanmedian(1).values

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        found = []
        if sds := [estimates.derived_sd[name] for name in _JUDGED if name in estimates.derived_sd]:
            # The median year: forecasts and years before the index are vague in any fit.
            typical = torch.stack([self._median_year(sd.nan_to_num(0.0)) for sd in sds])
            factor, vague = torch.exp(2 * Z95 * typical.amax(0)), "the 95% limits of MSY, B/Bmsy or F/Fmsy are over"
            found.append(Diagnostic(factor > _HOPELESS, f"{vague} {_HOPELESS} times apart; {CONTRAST}", fatal=True))
            found.append(Diagnostic((factor > _WIDE) & (factor <= _HOPELESS), f"{vague} {_WIDE} times apart"))
        if "log_msy" in estimates.derived:
            undefined = sum(estimates.derived[f"log_{name}"] for name in ("msy", "bmsy", "fmsy")).isnan()  # type: ignore[union-attr]
            text = "the process noise is too large for stochastic reference points; see the deterministic ones"
            found.append(Diagnostic(undefined, text, fatal=True))
        return found

    def surplus(self, theta: dict[str, Tensor], log_biomass: Tensor) -> Tensor:
        """The yield [..., member] that keeps a biomass [..., member] as it is, without noise."""
        raise NotImplementedError

    def advance(self, theta: dict[str, Tensor], log_biomass: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The log biomass after a year of fishing at this rate, without noise, and the year's catch."""
        raise NotImplementedError

    def process_sd(self, theta: dict[str, Tensor]) -> Tensor | float:
        """Of the log biomass, over a year."""
        raise NotImplementedError

    def observation_errors(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor | float]:
        """log q and the sd of each log index [member, index], and the sd of the log catch."""
        raise NotImplementedError

    def catches(self) -> Catches:
        """The first member's data."""
        if self._structure["covariates"]:
            raise InputError(f"the future of the covariates of {self.family} cannot be simulated; choose another model")
        table = self._table.assign(value=np.exp(to_numpy(self.observed[0])))
        series = {str(name): own.set_index("year")["value"] for name, own in table.groupby("fleet", sort=False)}
        catch = (
            series.pop(CATCH) if CATCH in series else pd.Series(to_numpy(self.get_buffer("catch")[0]), self.years[:-1])
        )
        times, lengths = self._structure["catch"]
        durations = pd.Series(lengths, times).reindex(catch.index, fill_value=1.0)
        return Catches(
            str(self.labels[0]), catch, {name: series[name] for name, _ in self._structure["indices"]}, durations
        )

    def first_forecast_year(self) -> float:
        """The first year that begins after all the data."""
        return self.years[-1]

    def last_f_year(self) -> float:
        """The one whose F is the status quo."""
        return self.first_forecast_year() - 1

    def last_estimates(self, found: Estimates) -> Tensor:
        """[member, 2]: the log biomass and log F from which a forecast starts."""
        first, fished = self.years.index(self.first_forecast_year()), self.years.index(self.last_f_year())
        return torch.stack([found.derived["log_biomass"][:, first], found.derived["log_f"][:, fished]], 1)

    def last_catch(self) -> float:
        """The first member's latest, per year."""
        if not (cells := (self._table["fleet"] == CATCH).to_numpy()).any():
            return self.get_buffer("catch")[0, -1].item()
        logs = pd.Series(to_numpy(self.observed[0])[cells], self._table["year"][cells]).dropna()
        times, lengths = self._structure["catch"]
        return math.exp(logs.iloc[-1]) / lengths[times.index(logs.index[-1])]

    highest_rate = 1.0
    """The most that a projection may fish: a harvest rate, or an F in continuous time."""
