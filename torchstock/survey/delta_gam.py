"""One age's index from its numbers by haul (Berg 2013, Paper IV, 2.2 to 2.4), for the data and for replicates."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError
from torchstock.regression.additive import Regression
from torchstock.regression.columns import Knots
from torchstock.regression.design import ModelMatrix
from torchstock.regression.families import FAMILIES
from torchstock.regression.formula import read_formula
from torchstock.regression.gam_solver import Choices, solve
from torchstock.survey.resampling import Streams, summed

PARTS = {
    "delta-lognormal": {"presence": "binomial", "positive": "gaussian"},
    "delta-gamma": {"presence": "binomial", "positive": "gamma"},
    "tweedie": {"all": "tweedie"},
    "stratified-mean": {},
}
"""Each family's regressions."""
_BANDS = 20
_TIE_BREAKERS = ("lon", "lat", "Year", "Depth", "haul_id")
_SAME_DISTANCE = 1e-12  # in squared degrees; far above rounding errors
_MINUTES = 30.0
_FEWEST_POSITIVE = 10
_REFIT_TOLERANCE = 1e-2


def grid_cells(hauls: pd.DataFrame) -> list[pd.Series]:
    """Each haul's band of longitude, of 20, and its band of latitude, which is as wide in km."""
    width = np.ptp(hauls["lon"]) * math.cos(math.radians(hauls["lat"].mean())) / _BANDS
    bands = int(np.clip(round(np.ptp(hauls["lat"]) / max(width, 1e-6)), 1, 10 * _BANDS))
    return [pd.cut(hauls["lon"], _BANDS, labels=False), pd.cut(hauls["lat"], bands, labels=False)]


def representative_hauls(hauls: pd.DataFrame) -> pd.DataFrame:
    """In each of the `grid_cells`, the haul nearest the cell's mean.

    The two hauls of a cell with just two are equally near. The western one is taken, whatever the order of the rows.
    """
    hauls = hauls.sort_values([name for name in _TIE_BREAKERS if name in hauls]).reset_index(drop=True)
    cells = grid_cells(hauls)
    offsets = hauls[["lon", "lat"]] - hauls.groupby(cells)[["lon", "lat"]].transform("mean")
    distances = (offsets**2).sum(axis=1)
    is_nearest = distances <= distances.groupby(cells).transform("min") + _SAME_DISTANCE
    return hauls.loc[is_nearest.groupby(cells).idxmax()]


def default_terms(hauls: pd.DataFrame, rank: int) -> str:
    """Equation 1 after the year, without what these hauls cannot inform."""
    distinct = {name: hauls[name].nunique() if name in hauls else 0 for name in ("Ship", "Depth", "TimeShotHour")}
    rank = min(rank, len(hauls[["lon", "lat"]].drop_duplicates()) // 2)
    terms = {
        f"s(lon, lat, k = {rank}, bs = 'ts')": rank > 3,
        "s(Ship, bs = 're')": distinct["Ship"] > 1,
        "s(Depth, k = 6, bs = 'ts')": distinct["Depth"] >= 6,
        "s(TimeShotHour, k = 6, bs = 'cc')": distinct["TimeShotHour"] >= 6,
    }
    return " + ".join([term for term, informed in terms.items() if informed] or ["1"])


@dataclass
class Setting:
    """What the ages share. `grid` holds the prediction points, and `designs` the model matrices made so far."""

    hauls: pd.DataFrame
    years: list[int]
    grid: pd.DataFrame
    family: str
    terms: str | None
    threshold: float
    gamma: float
    knots: Knots
    like: Tensor
    designs: dict[bytes, IndexLayout]

    def tensor(self, values: object) -> Tensor:
        return self.like.new_tensor(np.asarray(values, dtype=float))

    def layout(self, rows: np.ndarray, rank: int) -> IndexLayout:
        key = np.append(rows, rank).tobytes()
        if key not in self.designs:
            self.designs[key] = IndexLayout(self, rows, rank)
        return self.designs[key]


class IndexLayout:
    """A model matrix built from some `rows` of the hauls, and the same for the grid in each year that they have.

    The grid is taken at 30 minutes, the mean hour, and with no random effect.
    """

    def __init__(self, setting: Setting, rows: np.ndarray, rank: int) -> None:
        self.setting, self.rows, self.data = setting, rows, setting.hauls[rows]
        self.has_year = np.isin(setting.years, self.data["Year"])
        terms = default_terms(self.data, rank) if setting.terms is None else setting.terms or "1"
        year = "factor(Year) + " * bool(self.has_year.sum() > 1)
        self.formula = read_formula(f"{year}offset(log(HaulDur)) + {terms}")
        if self.formula.groups or self.formula.response:
            raise InputError("terms has no ~ and takes a random effect as s(Ship, bs = 're')")
        cyclic = any(x.basis == "cc" and x.label == "s(TimeShotHour)" for x in self.formula.smooths)
        ranks = [x.rank or 10 for x in self.formula.smooths if x.label == "s(TimeShotHour)"]
        knots = {"TimeShotHour": np.linspace(0, 24, ranks[0]).tolist()} if cyclic else {}
        self.design = ModelMatrix(self.formula, self.data, {**knots, **setting.knots})
        grid = setting.grid.assign(HaulDur=_MINUTES)
        if "TimeShotHour" in setting.hauls:
            grid["TimeShotHour"] = setting.hauls["TimeShotHour"].mean()
        random = [x for x in self.formula.smooths if x.basis == "re"]
        grid = grid.assign(**{x.source: "" for term in random for x in term.variables if x.source not in grid})
        points = pd.DataFrame({"Year": np.array(setting.years)[self.has_year]})
        points = points.merge(grid.drop(columns="Year", errors="ignore"), how="cross")
        fixed = ~self.design.columns_of(
            [x for x in self.design.smooth_labels if any(x.startswith(y.label) for y in random)]
        )
        self.grid, self.grid_offset = (
            setting.tensor(self.design(points) * fixed),
            setting.tensor(self.formula.offset(points)),
        )

    def matrix(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """X and the offset for these rows of the hauls, which are of its years."""
        hauls, matrix = self.setting.hauls, np.zeros((len(rows), self.design.fitted.shape[1]))
        matrix[self.rows] = self.design.fitted
        if (others := rows & ~self.rows).any():
            matrix[others] = self.design(hauls[others])
        return self.setting.tensor(matrix[rows]), self.setting.tensor(self.formula.offset(hauls[rows]))

    def on_grid(self, coefficients: Tensor) -> Tensor:
        """η [member, year, point], which is −∞ in a year that it lacks."""
        eta = coefficients.new_full((len(coefficients), len(self.has_year), len(self.setting.grid)), -torch.inf)
        known = torch.addmm(self.grid_offset, coefficients, self.grid.T)
        eta[:, np.flatnonzero(self.has_year).tolist()] = known.unflatten(1, (-1, eta.shape[2]))
        return eta


class DeltaPart:
    """The presence, the positive catches, or all catches of one age."""

    def __init__(self, setting: Setting, name: str, numbers: Tensor) -> None:
        self.setting, self.name, self.family = setting, name, FAMILIES[PARTS[setting.family][name]]
        rows = to_numpy(numbers[0] > setting.threshold) | (name != "positive")
        self.layout, self.choices = setting.layout(rows, 30 if name == "presence" else 50), Choices(self.family, "ML")
        response = self.response(numbers)[:, np.flatnonzero(rows).tolist()]
        data = response, torch.ones_like(response), torch.ones_like(response), setting.tensor([setting.gamma])
        self.solution = solve(self.layout.design, *self.layout.matrix(rows), data, self.choices)
        self.regression = Regression(self.layout.design, self.choices, self.layout.data, self.solution)
        self.observed = response
        self.jacobian = float(response.sum()) if self.family.name == "gaussian" else 0.0

    def response(self, numbers: Tensor) -> Tensor:
        positive = numbers > self.setting.threshold
        if self.name != "positive":
            return positive.to(numbers) if self.name == "presence" else numbers * positive
        return torch.where(positive, numbers.log() if self.family.name == "gaussian" else numbers, torch.nan)

    def surface(self, coefficients: Tensor, scale: Tensor) -> Tensor:
        """The mean [member, year, point]."""
        eta = self.layout.on_grid(coefficients)
        return torch.exp(eta + scale[:, None, None] / 2) if self.family.name == "gaussian" else self.family.mean(eta)

    def drawn(self, streams: Streams, age: int) -> Tensor:
        """Surfaces from the coefficients' normal approximation."""
        noise = streams.normal(self.solution.coefficients.shape[1], "index", age, self.name)[:, None]
        return self.surface(self.solution.drawn(noise, self.layout.design.penalised)[:, 0], self.solution.scale)

    def refitted(self, numbers: Tensor, counts: Tensor) -> Tensor:
        """Surfaces of replicates, with their own smoothness but the data's bases. NaN where the fit fails."""
        response, setting = self.response(numbers), self.setting
        years = setting.hauls["Year"].isin(np.array(setting.years)[self.layout.has_year]).to_numpy()
        rows = to_numpy((~response.isnan() & (counts > 0)).any(0)) & years
        kept = np.flatnonzero(rows).tolist()
        data = response[:, kept], torch.ones_like(counts[:1, kept]), counts[:, kept], setting.tensor([setting.gamma])
        choices = replace(self.choices, tolerance=_REFIT_TOLERANCE)
        found = solve(self.layout.design, *self.layout.matrix(rows), data, choices, self.solution)
        failed = (found.status != Status.CONVERGED)[:, None, None]
        return self.surface(found.coefficients, found.scale).masked_fill(failed, torch.nan)


class Abundance:
    """One age. A year in which no haul is above the threshold has an index of 0."""

    def __init__(self, setting: Setting, age: int, numbers: Tensor) -> None:
        self.setting, self.age = setting, age
        if PARTS[setting.family] and (count := int((numbers > setting.threshold).sum())) < _FEWEST_POSITIVE:
            raise InputError(f"only {count} haul(s) caught age {age}, too few for a model; narrow the ages")
        self.parts = [DeltaPart(setting, name, numbers[None]) for name in PARTS[setting.family]]
        self.numbers = numbers[None]
        self.surface = math.prod(x.surface(x.solution.coefficients, x.solution.scale) for x in self.parts)
        self.estimate = self._index(self.surface, self.numbers, torch.ones_like(self.numbers))[0]

    def _index(self, surface: Tensor | int, numbers: Tensor, counts: Tensor) -> Tensor:
        """[member, year]"""
        hauls, years = self.setting.hauls, self.setting.years
        year = self.setting.tensor(np.searchsorted(years, hauls["Year"])).long().expand_as(numbers)
        if isinstance(surface, Tensor):
            caught = summed(year, counts * (numbers > self.setting.threshold), len(years)) > 0
            return torch.where(caught, surface.sum(2), 0.0)
        cells = hauls.groupby(["Year", "StatRec"]).ngroup()
        cell = self.setting.tensor(cells).long().expand_as(numbers)
        shares = counts / summed(cell, counts, cells.max() + 1).gather(1, cell).clamp(min=1)
        return summed(year, shares * numbers, len(years)) / summed(year, shares, len(years))

    def drawn(self, streams: Streams) -> Tensor:
        """[draw, year] from the normal approximation."""
        surface = math.prod(part.drawn(streams, self.age) for part in self.parts)
        return self._index(surface, self.numbers, torch.ones_like(self.numbers))

    def refitted(self, numbers: Tensor, counts: Tensor) -> Tensor:
        """[replicate, year], for each haul's numbers and count [replicate, haul]."""
        failed = numbers.isnan().any(1, keepdim=True)
        numbers = torch.where(failed, self.numbers, numbers)
        surface = math.prod(part.refitted(numbers, counts) for part in self.parts)
        return self._index(surface, numbers, counts).masked_fill(failed, torch.nan)
