"""One age's index from its numbers by haul (Berg 2013, Paper IV, 2.2 to 2.4), for the data and for replicates."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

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
from torchstock.regression.formula import Formula, read_formula
from torchstock.regression.gam_solver import Choices, GamData, solve
from torchstock.survey._catches import class_name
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
_PRESENCE_RANK = 30  # of the smooth in position
_CATCH_RANK = 50
_REMEDIES = {"age": "narrow the ages", "length": "widen the classes", "quantity": "choose the family stratified-mean"}


def grid_cells(hauls: pd.DataFrame) -> list[pd.Series]:
    """Each haul's band of longitude, of 20, and its band of latitude, which is as wide in km."""
    # A degree of longitude is cos(latitude) times as long as one of latitude.
    width = np.ptp(hauls["lon"]) * math.cos(math.radians(hauls["lat"].mean())) / _BANDS
    fitting = round(np.ptp(hauls["lat"]) / max(width, 1e-6))
    bands = int(np.clip(fitting, 1, 10 * _BANDS))  # hauls along one meridian would ask for endless bands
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
    positions = len(hauls[["lon", "lat"]].drop_duplicates())
    rank = min(rank, positions // 2)
    terms = {
        f"s(lon, lat, k = {rank}, bs = 'ts')": rank > 3,
        "s(Ship, bs = 're')": distinct["Ship"] > 1,
        "s(Depth, k = 6, bs = 'ts')": distinct["Depth"] >= 6,
        "s(TimeShotHour, k = 6, bs = 'cc')": distinct["TimeShotHour"] >= 6,
    }
    informed = [term for term, is_informed in terms.items() if is_informed]
    return " + ".join(informed) or "1"


@dataclass
class Setting:
    """What the ages share.

    Attributes:
        hauls: in an order that the file's has no part in. Their index is their place among those given.
        classes: the ages, the lengths or the one total.
        grid: the prediction points.
        terms: by part, its formula beside the year and the offset; None for the default.
        effort: the column of the hauls that is the offset.
        designs: the model matrices made so far.
    """

    hauls: pd.DataFrame
    classes: pd.Index
    years: list[int]
    grid: pd.DataFrame
    family: str
    terms: dict[str, str | None]
    effort: str
    threshold: float
    gamma: float
    knots: Knots
    like: Tensor
    designs: dict[tuple[bytes, str], IndexLayout]

    def tensor(self, values: object) -> Tensor:
        return self.like.new_tensor(np.asarray(values, dtype=float))

    def layout(self, rows: np.ndarray, part: str) -> IndexLayout:
        key = (rows.tobytes(), part)
        if key not in self.designs:
            self.designs[key] = IndexLayout(self, rows, part)
        return self.designs[key]

    @property
    def standard_haul(self) -> dict[str, float]:
        """What the grid is fished with. Presence is not in proportion to effort, so this is a usual haul's."""
        return {self.effort: float(self.hauls[self.effort].median()), "HaulDur": _MINUTES}

    def per_effort(self, catches: Tensor, efforts: float | pd.Series) -> Tensor:
        """An index by duration is the catch of a haul, as in surveyIndex. Any other is per unit of its effort."""
        return catches if self.effort == "HaulDur" else catches / self.tensor(efforts)


def _smoothed(formula: Formula) -> set[str]:
    return {variable.source for smooth in formula.smooths for variable in smooth.variables}


class IndexLayout:
    """A model matrix built from some `rows` of the hauls, and the same for the grid in each year that they have.

    The grid is taken with the standard haul, at the mean hour, and with no random effect.
    """

    def __init__(self, setting: Setting, rows: np.ndarray, part: str) -> None:
        self.setting = setting
        self.rows = rows
        self.data = setting.hauls[rows]
        self.has_year = np.isin(setting.years, self.data["Year"])
        given = setting.terms[part]
        rank = _PRESENCE_RANK if part == "presence" else _CATCH_RANK
        terms = default_terms(self.data, rank) if given is None else given or "1"
        year = "factor(Year) + " if self.has_year.sum() > 1 else ""
        self.formula = read_formula(f"{year}offset(log({setting.effort})) + {terms}")
        if self.formula.groups or self.formula.response:
            raise InputError("terms has no ~ and takes a random effect as s(Ship, bs = 're')")
        self.design = ModelMatrix(self.formula, self.data, {**self._hour_knots(), **self._given_knots()})
        points = self._grid_points()
        self.grid = setting.tensor(self.design(points) * self._fixed_columns())
        self.grid_offset = setting.tensor(self.formula.offset(points))

    def _given_knots(self) -> Knots:
        """Without those that are for a smooth which only the other part has."""
        formulas = [read_formula(terms) for terms in self.setting.terms.values() if terms]
        elsewhere = {name for formula in formulas for name in _smoothed(formula)} - _smoothed(self.formula)
        return {name: values for name, values in self.setting.knots.items() if name not in elsewhere}

    def _hour_knots(self) -> dict[str, list[float]]:
        """A cyclic smooth of the hour must wrap at midnight, and not at the first and last haul."""
        smooths = [smooth for smooth in self.formula.smooths if smooth.label == "s(TimeShotHour)"]
        if not any(smooth.basis == "cc" for smooth in smooths):
            return {}
        return {"TimeShotHour": np.linspace(0, 24, smooths[0].rank or 10).tolist()}

    def _grid_points(self) -> pd.DataFrame:
        """A row for each year and point of the grid."""
        setting = self.setting
        grid = setting.grid.assign(**setting.standard_haul)
        if "TimeShotHour" in setting.hauls:
            grid["TimeShotHour"] = setting.hauls["TimeShotHour"].mean()
        # A random effect's columns are zeroed afterwards, so any level will do.
        random = [smooth for smooth in self.formula.smooths if smooth.basis == "re"]
        factors = [variable.source for smooth in random for variable in smooth.variables]
        grid = grid.assign(**{name: "" for name in factors if name not in grid})
        years = pd.DataFrame({"Year": np.array(setting.years)[self.has_year]})
        return years.merge(grid.drop(columns="Year", errors="ignore"), how="cross")

    def _fixed_columns(self) -> np.ndarray:
        """A mask of the columns that belong to no random effect."""
        random = tuple(smooth.label for smooth in self.formula.smooths if smooth.basis == "re")
        labels = [label for label in self.design.smooth_labels if label.startswith(random)]
        return ~self.design.columns_of(labels)

    def matrix(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """X and the offset for these rows of the hauls, which are of its years."""
        hauls = self.setting.hauls
        matrix = np.zeros((len(rows), self.design.fitted.shape[1]))
        matrix[self.rows] = self.design.fitted
        others = rows & ~self.rows
        if others.any():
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
        self.setting = setting
        self.name = name
        self.family = FAMILIES[PARTS[setting.family][name]]
        caught = to_numpy(numbers[0] > setting.threshold)
        rows = caught if name == "positive" else np.ones_like(caught)
        self.layout = setting.layout(rows, name)
        self.choices = Choices(self.family, "ML")
        response = self.response(numbers)[:, np.flatnonzero(rows).tolist()]
        weights = torch.ones_like(response)
        counts = torch.ones_like(response)
        data = GamData(response, weights, counts, setting.tensor([setting.gamma]))
        self.solution = solve(self.layout.design, *self.layout.matrix(rows), data, self.choices)
        as_given = np.argsort(self.layout.data.index)
        design = self.layout.design.reordered(as_given)
        self.regression = Regression(design, self.choices, self.layout.data.iloc[as_given], self.solution)
        self.observed = response
        # Σ log(numbers), which turns the likelihood of the logs into that of the numbers.
        self.jacobian = float(response.sum()) if self.family.name == "gaussian" else 0.0

    def response(self, numbers: Tensor) -> Tensor:
        """What this part models, from numbers [member, haul]. NaN for a haul that is not in the part."""
        positive = numbers > self.setting.threshold
        if self.name == "presence":
            return positive.to(numbers)
        if self.name == "all":
            return numbers * positive
        values = numbers.log() if self.family.name == "gaussian" else numbers
        return torch.where(positive, values, torch.nan)

    def surface(self, coefficients: Tensor, scale: Tensor) -> Tensor:
        """The mean [member, year, point]."""
        eta = self.layout.on_grid(coefficients)
        if self.family.name == "gaussian":
            return torch.exp(eta + scale[:, None, None] / 2)  # the lognormal's mean; the scale is σ²
        return self.family.mean(eta)

    def drawn(self, streams: Streams, label: object) -> Tensor:
        """Surfaces from the coefficients' normal approximation."""
        noise = streams.normal(self.solution.coefficients.shape[1], "index", label, self.name)[:, None]
        coefficients = self.solution.drawn(noise, self.layout.design.penalised)[:, 0]
        return self.surface(coefficients, self.solution.scale)

    def refitted(self, numbers: Tensor, counts: Tensor) -> Tensor:
        """Surfaces of replicates, with their own smoothness but the data's bases. NaN where the fit fails."""
        response = self.response(numbers)
        setting = self.setting
        # Keep the hauls that some replicate uses, in the years that have a coefficient.
        in_years = setting.hauls["Year"].isin(np.array(setting.years)[self.layout.has_year]).to_numpy()
        is_used = ~response.isnan() & (counts > 0)
        rows = to_numpy(is_used.any(0)) & in_years
        kept = np.flatnonzero(rows).tolist()
        weights = torch.ones_like(counts[:1, kept])
        data = GamData(response[:, kept], weights, counts[:, kept], setting.tensor([setting.gamma]))
        choices = replace(self.choices, tolerance=_REFIT_TOLERANCE)
        found = solve(self.layout.design, *self.layout.matrix(rows), data, choices, self.solution)
        failed = (found.status != Status.CONVERGED)[:, None, None]
        return self.surface(found.coefficients, found.scale).masked_fill(failed, torch.nan)


class Abundance:
    """One age, length class or total. A year in which no haul is above the threshold has an index of 0."""

    def __init__(self, setting: Setting, label: Any, numbers: Tensor) -> None:
        self.setting = setting
        self.label = label
        count = int((numbers > setting.threshold).sum())
        if PARTS[setting.family] and count < _FEWEST_POSITIVE:
            remedy = _REMEDIES[setting.classes.name]
            raise InputError(
                f"only {count} haul(s) caught {class_name(setting.classes, label)}, too few for a model; {remedy}"
            )
        self.parts = [DeltaPart(setting, name, numbers[None]) for name in PARTS[setting.family]]
        self.numbers = numbers[None]
        surfaces = [part.surface(part.solution.coefficients, part.solution.scale) for part in self.parts]
        self.surface = math.prod(surfaces)
        self.estimate = self._index(self.surface, self.numbers, torch.ones_like(self.numbers))[0]

    def _index(self, surface: Tensor | int, numbers: Tensor, counts: Tensor) -> Tensor:
        """[member, year]. The stratified mean has no parts, so its `surface` is the empty product, 1."""
        hauls = self.setting.hauls
        years = self.setting.years
        year = self.setting.tensor(np.searchsorted(years, hauls["Year"])).long().expand_as(numbers)
        if isinstance(surface, Tensor):
            caught = summed(year, counts * (numbers > self.setting.threshold), len(years)) > 0
            summed_catch = torch.where(caught, surface.sum(2), 0.0)
            return self.setting.per_effort(summed_catch, self.setting.standard_haul[self.setting.effort])
        # The mean of the rectangles' means: the hauls of a rectangle share a weight of 1.
        rectangles = hauls.groupby(["Year", "StatRec"]).ngroup()
        rectangle = self.setting.tensor(rectangles).long().expand_as(numbers)
        hauls_in_rectangle = summed(rectangle, counts, rectangles.max() + 1).gather(1, rectangle)
        shares = counts / hauls_in_rectangle.clamp(min=1)
        rates = self.setting.per_effort(numbers, hauls[self.setting.effort])
        return summed(year, shares * rates, len(years)) / summed(year, shares, len(years))

    def drawn(self, streams: Streams) -> Tensor:
        """[draw, year] from the normal approximation."""
        surface = math.prod(part.drawn(streams, self.label) for part in self.parts)
        return self._index(surface, self.numbers, torch.ones_like(self.numbers))

    def refitted(self, numbers: Tensor, counts: Tensor) -> Tensor:
        """[replicate, year], for each haul's numbers and count [replicate, haul]."""
        # A replicate whose key failed is fitted to the real numbers, to keep the batch finite, and then blanked.
        failed = numbers.isnan().any(1, keepdim=True)
        numbers = torch.where(failed, self.numbers, numbers)
        surface = math.prod(part.refitted(numbers, counts) for part in self.parts)
        return self._index(surface, numbers, counts).masked_fill(failed, torch.nan)
