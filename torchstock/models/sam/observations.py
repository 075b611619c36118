"""SAM's observations: what each fleet is expected to see, and the covariance of its errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.data.sam.config import TOTALS
from torchstock.data.sam.groups import NO_KEY, key_array
from torchstock.data.stock import Fleet
from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.engine.autodiff.terms import Expression, Latent, Term
from torchstock.engine.autodiff.whitened import columns_of
from torchstock.engine.batched import Batched, tensor_of
from torchstock.errors import InputError, warn
from torchstock.fitting.model import Observed
from torchstock.models.age import equations
from torchstock.models.age.population import Population
from torchstock.models.sam.design import Design, FleetDesign
from torchstock.models.sam.robust_errors import Unusual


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


def _half_log(variance: Tensor) -> Tensor:
    return variance.log() / 2


def _over_sds(covariance: Tensor, log_sd: Tensor, other_log_sd: Tensor) -> Tensor:
    return covariance * torch.exp(-log_sd - other_log_sd)


class Observer(Batched):
    """One fleet's observations over [year, age].

    Attributes:
        cells: their places in the model's `observed`.
        variance: [member, year, age], the supplied w², or NaN.
        matrices: [member, year, age, age], the supplied correlations, or NaN; without years if there are none.
        absent, extras: for unusual errors, what is missing, and the latent values [model year, age] that stand in.
    """

    cells: Tensor
    variance: Tensor
    matrices: Tensor
    columns: Tensor
    offset_keys: Tensor
    sd_keys: Tensor
    step_keys: Tensor
    power_keys: Tensor
    link_keys: Tensor
    extra_keys: Tensor
    extras: Tensor
    absent: Tensor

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

        for name, setting in (("power_keys", "catchability_power"), ("link_keys", "sd_link")):
            self.register_buffer(name, tensor_of(key_array(fleet.keys[setting], fleet.ages)))
        extra_keys = [key_array(fleet.extra_sd.get(year, {}), fleet.ages) for year in fleet.years]
        self.register_buffer("extra_keys", tensor_of(extra_keys))
        self.total_key = sum(other.logistic for other in design.fleets[:number])
        if fleet.unusual:
            first = len(design.ages) + design.f_count + sum(other.extras for other in design.fleets[:number])
            rows = np.arange(len(design.years))[:, None] * design.width
            self.register_buffer("extras", tensor_of(rows + first + np.arange(fleet.extras)))
            self.register_members("absent", tensor_of(~(data.values[fleet.ages] > 0))[None])

        exact = np.isfinite(variance) & (fleet.supplied_sd == "exact")
        if fleet.keys["sd"] and ((sd_keys == NO_KEY) & ~exact & (data.values[fleet.ages].to_numpy() > 0)).any():
            raise InputError(f"{fleet.name} has observations without an sd; give each age an sd (keyVarObs) parameter")
        if fleet.supplied_sd == "exact" and not self.has_variance:
            warn(f"{fleet.name} is set to use supplied variances (fixVarToWeight), but has none; its sd is estimated")

    def observed(self, population: Population, theta: dict[str, Tensor], others: Sequence[Observer]) -> Observed:
        """`others` are all the stock's observers, whose errors a sum of catches is made of."""
        fleet = self.fleet
        if not fleet.unusual:
            return Observed(self.cells, self.mean(population, theta), self.log_sd(theta), self.correlation(theta))
        if fleet.parts:
            mean, log_sd, correlation = self._summed(population, theta, [others[part] for part in fleet.parts])
        elif fleet.index_of in TOTALS:
            (mean, log_sd), correlation = self._total(population, theta, others[0]), None
        else:
            mean, correlation = self.mean(population, theta), self.correlation(theta)
            log_sd = self._linked(mean, theta) if fleet.keys["sd_link"] else self.log_sd(theta)
        return Unusual(
            cells=self.cells,
            mean=mean,
            log_sd=log_sd,
            correlation=correlation,
            tail=fleet.heavy_tails,
            absent=self.absent,
            extras=Latent(self.extras[self.years]) if fleet.extras else None,
            log_sd_total=theta["logSdLogTotalObs"][:, self.total_key] if fleet.logistic else None,
        )

    def idle_extras(self) -> list[Density]:
        """In the years that the fleet lacks, its extras have a density that adds nothing."""
        if not self.fleet.extras or len(self.extras) == len(self.fleet.years):
            return []
        idle = torch.cat([self.extras[: self.years.start], self.extras[self.years.stop :]])
        return [Normal(Latent(idle), 0.0, self.variance.new_zeros(1))]

    def _linked(self, mean: list[Expression], theta: dict[str, Tensor]) -> list[Expression]:
        """A weight comes before an extra sd, and that before the link."""
        count, log_s = len(self.fleet.ages), _keyed(theta["logSdLogObs"], self.sd_keys)
        linked = (self._unweighted() & (self.extra_keys == NO_KEY) & (self.link_keys != NO_KEY)).to(log_s)
        parts = mean, log_s, _keyed(theta["predVarObs"], self.link_keys).exp(), linked, self.log_sd(theta)
        return [
            Term(equations.log_linked_sd, *each) for each in zip(*(columns_of(x, count) for x in parts), strict=True)
        ]

    def _covariance(self, theta: dict[str, Tensor], ages: Sequence[int]) -> Tensor:
        """[member, age, age] as configured, and zero at the ages that the fleet lacks."""
        sd = _keyed(theta["logSdLogObs"], self.sd_keys).exp()
        place = sd.new_tensor(np.equal.outer(ages, self.fleet.ages))
        return place @ (sd[:, :, None] * self._estimated_correlation(theta) * sd[:, None]) @ place.T

    def _summed(self, population: Population, theta: dict[str, Tensor], parts: list[Observer]) -> tuple[Any, Any, Any]:
        fleets, count = self.fleet.parts, len(self.fleet.ages)
        cohorts = population.by_age(self.years, [age - self.youngest for age in self.fleet.ages])
        matrices = [part._covariance(theta, self.fleet.ages) for part in parts]

        def covariance(one: int, other: int) -> Term:
            entries = [matrix[:, one, other] for matrix in matrices]
            return Term(equations.summed_covariance, cohorts[one], cohorts[other], fleets, entries)

        log_sd = [Term(_half_log, covariance(age, age)) for age in range(count)]
        lower = [[Term(_over_sds, covariance(x, y), log_sd[x], log_sd[y]) for y in range(x)] for x in range(count)]
        correlated = any(part.fleet.correlation != "independent" for part in parts)
        return (
            [Term(equations.log_summed_catch, each, fleets) for each in cohorts],
            log_sd,
            lower if correlated else None,
        )

    def _total(self, population: Population, theta: dict[str, Tensor], catch: Observer) -> tuple[Any, Any]:
        ages = [age - self.youngest for age in catch.fleet.ages]
        cohorts = population.by_age(self.years, ages)
        weights = population.columns("catch_weight", self.years, ages)
        if self.fleet.index_of == "total-landings":
            landed = population.landing_weight[:, 0] * population.landed_fraction[:, 0].nan_to_num(1.0)
            weights = [landed[:, self.years, age, None] for age in ages]
        sds = list(_keyed(theta["logSdLogObs"], catch.sd_keys).exp().unbind(1))
        mean = Term(equations.log_yield, cohorts, [0] * len(ages), weights)
        return [mean], [Term(equations.log_sd_of_yield, cohorts, weights, sds)]

    def mean(self, population: Population, theta: dict[str, Tensor]) -> list[Expression]:
        fleet, years = self.fleet, self.years
        if fleet.kind == "catch":
            caught = Term(equations.log_catch, population.cohorts(years, self.columns, self.number), self.number)
            return [
                Term(torch.sub, caught, _keyed(theta["logScale"], self.offset_keys)) if self.has_offsets else caught
            ]
        log_q = _keyed(theta["logFpar"], self.offset_keys)
        if fleet.kind == "aggregate":
            return [
                self._indexed(population.log_aggregate(fleet.index_of, years, fleet.time), log_q, theta, slice(None))
            ]
        first, last = fleet.ages[0] - self.youngest, fleet.ages[-1] - self.youngest
        pooled = fleet.plus_group and fleet.ages[-1] < self.oldest
        means: list[Expression] = []
        if count := len(fleet.ages) - pooled:
            alive = Term(equations.log_alive, population.cohorts(years, slice(first, first + count)), fleet.time)
            means.append(self._indexed(alive, log_q, theta, slice(count)))
        if pooled:
            oldest = population.log_numbers(years, fleet.time, youngest=last)
            means.append(self._indexed(oldest, log_q, theta, slice(-1, None)))
        return means

    def _indexed(self, log_stock: Term, log_q: Tensor, theta: dict[str, Tensor], ages: slice) -> Term:
        if not self.fleet.keys["catchability_power"]:
            return Term(torch.add, log_stock, log_q[:, ages])
        return Term(torch.addcmul, log_q[:, ages], _keyed(theta["logQpow"], self.power_keys[ages]).exp(), log_stock)

    def _unweighted(self) -> Tensor:
        return self.variance.isnan() | (self.fleet.supplied_sd == "ignore")

    def log_sd(self, theta: dict[str, Tensor]) -> Tensor:
        """Paper IV, equations 11 to 13."""
        log_s, use = _keyed(theta["logSdLogObs"], self.sd_keys)[:, None], self.fleet.supplied_sd
        if self.fleet.extra_sd:
            log_s = log_s + self._unweighted() * _keyed(theta["logXtraSd"], self.extra_keys)
        if not self.has_variance or use == "ignore":
            return log_s
        if use == "add":
            return torch.log(torch.exp(2 * log_s) + self.variance.nan_to_num(0.0)) / 2
        log_w = self.variance.nan_to_num(1.0).log() / 2
        return log_s + log_w if use == "scale" else torch.where(self.variance.isnan(), log_s, log_w)

    def correlation(self, theta: dict[str, Tensor]) -> Tensor | None:
        """[member, year or 1, age, age]; a supplied matrix replaces the estimated one (equations 14 to 16)."""
        supplied = self.has_matrices and self.fleet.supplied_correlation
        if self.fleet.correlation == "independent" and not supplied:
            return None
        estimated = self._estimated_correlation(theta)[:, None]
        return torch.where(self.matrices.isnan(), estimated, self.matrices) if supplied else estimated

    def _estimated_correlation(self, theta: dict[str, Tensor]) -> Tensor:
        count = len(self.fleet.ages)
        identity = torch.eye(count, dtype=self.variance.dtype, device=self.variance.device)[None]
        if self.fleet.correlation == "ar":
            position = pad(theta["transfIRARdist"][:, self.step_keys].exp().cumsum(1), (1, 0))
            position = position[:, self.columns - self.columns[0]]
            return 0.5 ** (position[:, :, None] - position[:, None, :]).abs()
        if self.fleet.correlation == "independent":
            return identity
        entries = theta["sigmaObsParUS"].narrow(1, self.first_unstructured, unstructured_count(self.fleet))
        root = identity.repeat(len(entries), 1, 1)
        rows, columns = torch.tril_indices(count, count, -1, device=entries.device)
        root[:, rows, columns] = entries
        root = root / root.norm(dim=2, keepdim=True)
        return root @ root.mT
