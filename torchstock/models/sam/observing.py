"""SAM's observations: what each fleet is expected to see, and the covariance of its errors."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.data.stock import Fleet
from torchstock.engine.batched import Batched
from torchstock.engine.terms import Expression, Term
from torchstock.errors import InputError, warn
from torchstock.fitting.protocol import Observed
from torchstock.models.sam import equations
from torchstock.models.sam.design import Design, FleetDesign
from torchstock.models.sam.groups import NO_KEY, key_array
from torchstock.models.sam.population import Population, tensor_of


def unstructured_count(fleet: FleetDesign) -> int:
    return math.comb(len(fleet.ages), 2) if fleet.correlation == "unstructured" else 0


def _keyed(values: Tensor, keys: Tensor) -> Tensor:
    """The parameter of each key, and zero for key -1."""
    return pad(values, (0, 1))[:, keys]


def _supplied(data: Fleet, fleet: FleetDesign) -> tuple[np.ndarray, np.ndarray]:
    """w² [year, age] and R [year, age, age] at the observed ages, NaN where none is supplied."""
    count, columns = len(data.ages), [data.ages.index(age) for age in fleet.ages]
    variance = np.full((len(data.years), count), np.nan)
    correlation = np.full((len(data.years), count, count), np.nan)
    for year, given in data.covariances.items():
        matrix, row = np.asarray(given, dtype=float), year - data.years[0]
        sd = np.sqrt(np.diag(matrix))
        if not np.allclose(sd, 1, rtol=0, atol=1e-9):
            variance[row] = sd**2
        if not np.isnan(matrix).any():
            correlation[row] = (matrix + matrix.T) / 2 / np.outer(sd, sd)
    if data.weights is not None:
        weights = data.weights.to_numpy()
        variance = np.where(np.isnan(weights), variance, weights if fleet.supplied_sd == "exact" else 1 / weights)
    if data.variances is not None:
        variance = np.where(data.variances.isna(), variance, data.variances)
    return variance[:, columns], correlation[:, columns][:, :, columns]


class Observer(Batched):
    """One fleet's observations over [year, age].

    Attributes:
        cells: their places in the model's `observed`.
        variance: [member, year, age], the supplied w², or NaN.
        matrices: [member, year, age, age], the supplied correlations, or NaN; without years if there are none.
    """

    cells: Tensor
    variance: Tensor
    matrices: Tensor
    columns: Tensor
    offset_keys: Tensor
    sd_keys: Tensor
    step_keys: Tensor

    def __init__(self, data: Fleet, design: Design, number: int, cells: np.ndarray) -> None:
        super().__init__()
        self.fleet = fleet = design.fleets[number]
        self.number, self.youngest, self.oldest = number, design.ages[0], design.ages[-1]
        self.years = slice(fleet.years[0] - design.years[0], fleet.years[-1] - design.years[0] + 1)
        self.first_unstructured = sum(map(unstructured_count, design.fleets[:number]))
        variance, matrices = _supplied(data, fleet)
        self.has_variance, self.has_matrices = bool(np.isfinite(variance).any()), bool(np.isfinite(matrices).any())
        self.register_members("variance", tensor_of(variance)[None])
        self.register_members("matrices", tensor_of(matrices if self.has_matrices else matrices[:0])[None])

        if fleet.kind == "catch":
            offsets = np.stack([key_array(design.catch_scaling.get(year, {}), fleet.ages) for year in fleet.years])
        else:
            offsets = key_array(fleet.keys["catchability"], fleet.ages)
        self.has_offsets = bool((offsets != NO_KEY).any())
        sd_keys = key_array(fleet.keys["sd"], fleet.ages)
        self.register_buffer("cells", tensor_of(cells))
        self.register_buffer("columns", tensor_of(np.array(fleet.ages) - self.youngest))
        self.register_buffer("offset_keys", tensor_of(offsets))
        self.register_buffer("sd_keys", tensor_of(sd_keys))
        self.register_buffer(
            "step_keys", tensor_of(np.array(list(fleet.keys["correlation_steps"].values()), dtype=int))
        )

        exact = np.isfinite(variance) & (fleet.supplied_sd == "exact")
        if ((sd_keys == NO_KEY) & ~exact & (data.values[fleet.ages].to_numpy() > 0)).any():
            raise InputError(f"{fleet.name} has observations without an sd; give each age an sd (keyVarObs) parameter")
        if fleet.supplied_sd == "exact" and not self.has_variance:
            warn(f"{fleet.name} is set to use supplied variances (fixVarToWeight), but has none; its sd is estimated")

    def observed(self, population: Population, theta: dict[str, Tensor]) -> Observed:
        return Observed(self.cells, self._mean(population, theta), self._log_sd(theta), self._correlation(theta))

    def _mean(self, population: Population, theta: dict[str, Tensor]) -> list[Expression]:
        fleet, years = self.fleet, self.years
        if fleet.kind == "catch":
            caught = Term(equations.log_catch, population.cohorts(years, self.columns, self.number), self.number)
            return [
                Term(torch.sub, caught, _keyed(theta["logScale"], self.offset_keys)) if self.has_offsets else caught
            ]
        log_q = _keyed(theta["logFpar"], self.offset_keys)
        if fleet.kind == "aggregate":
            return [Term(torch.add, self._aggregate(population), log_q)]
        first, last = fleet.ages[0] - self.youngest, fleet.ages[-1] - self.youngest
        pooled = fleet.plus_group and fleet.ages[-1] < self.oldest
        means: list[Expression] = []
        if count := len(fleet.ages) - pooled:
            alive = Term(equations.log_alive, population.cohorts(years, slice(first, first + count)), fleet.time)
            means.append(Term(torch.add, alive, log_q[:, :count]))
        if pooled:
            means.append(Term(torch.add, population.log_numbers(years, fleet.time, youngest=last), log_q[:, -1:]))
        return means

    def _aggregate(self, population: Population) -> Term:
        years, time = self.years, self.fleet.time
        return {
            "ssb": lambda: population.log_ssb(years),
            "catch": lambda: population.log_yield(years),
            "fishable-biomass": lambda: population.log_fishable(years),
            "tsb": lambda: population.log_tsb(years, time),
            "numbers": lambda: population.log_numbers(years, time),
            "fbar": lambda: population.log_fbar(years),
        }[self.fleet.index_of]()

    def _log_sd(self, theta: dict[str, Tensor]) -> Tensor:
        """Paper IV, equations 11 to 13."""
        log_s, use = _keyed(theta["logSdLogObs"], self.sd_keys)[:, None], self.fleet.supplied_sd
        if not self.has_variance or use == "ignore":
            return log_s
        if use == "add":
            return torch.log(torch.exp(2 * log_s) + self.variance.nan_to_num(0.0)) / 2
        log_w = self.variance.nan_to_num(1.0).log() / 2
        return log_s + log_w if use == "scale" else torch.where(self.variance.isnan(), log_s, log_w)

    def _correlation(self, theta: dict[str, Tensor]) -> Tensor | None:
        """[member, year or 1, age, age]; a supplied matrix replaces the estimated one (equations 14 to 16)."""
        count = len(self.fleet.ages)
        supplied = self.has_matrices and self.fleet.supplied_correlation
        if self.fleet.correlation == "independent" and not supplied:
            return None
        estimated = identity = torch.eye(count, dtype=self.variance.dtype, device=self.variance.device)[None]
        if self.fleet.correlation == "ar":
            position = pad(theta["transfIRARdist"][:, self.step_keys].exp().cumsum(1), (1, 0))
            position = position[:, self.columns - self.columns[0]]
            estimated = 0.5 ** (position[:, :, None] - position[:, None, :]).abs()
        elif self.fleet.correlation == "unstructured":
            entries = theta["sigmaObsParUS"].narrow(1, self.first_unstructured, unstructured_count(self.fleet))
            root = identity.repeat(len(entries), 1, 1)
            rows, columns = torch.tril_indices(count, count, -1, device=entries.device)
            root[:, rows, columns] = entries
            root = root / root.norm(dim=2, keepdim=True)
            estimated = root @ root.mT
        return torch.where(self.matrices.isnan(), estimated[:, None], self.matrices) if supplied else estimated[:, None]
