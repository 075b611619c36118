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
from torchstock.engine.autodiff.whitened import cut_at, edges_of
from torchstock.engine.batched import Batched, columns_at, tensor_of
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
    return columns_at(pad(values, (1, 0)), keys + 1)


def _supplied(data: Fleet, fleet: FleetDesign) -> tuple[np.ndarray, np.ndarray]:
    """w² [year, age] and R [year, age, age] at the observed ages, NaN where none is supplied."""
    variance, correlation = _from_matrices(data)
    # Weights override a matrix's diagonal, and variances override both.
    if data.weights is not None:
        weights = data.weights.to_numpy()
        # SAM reads a weight as a precision, but under fixVarToWeight as the variance itself.
        from_weights = weights if fleet.supplied_sd == "exact" else 1 / weights
        variance = np.where(np.isnan(weights), variance, from_weights)
    if data.variances is not None:
        variance = np.where(data.variances.isna(), variance, data.variances)
    columns = [data.ages.index(age) for age in fleet.ages]
    return variance[:, columns], correlation[:, columns][:, :, columns]


def _from_matrices(data: Fleet) -> tuple[np.ndarray, np.ndarray]:
    """The supplied covariances, taken apart into variances and correlations."""
    count = len(data.ages)
    variance = np.full((len(data.years), count), np.nan)
    correlation = np.full((len(data.years), count, count), np.nan)
    for year, given in data.covariances.items():
        matrix = np.asarray(given, dtype=float)
        row = year - data.years[0]
        sd = np.sqrt(np.diag(matrix))
        # Ones on the diagonal mark a matrix of correlations, which says nothing of the variances.
        if not np.allclose(sd, 1, rtol=0, atol=1e-9):
            variance[row] = sd**2
        if not np.isnan(matrix).any():
            symmetric = (matrix + matrix.T) / 2
            correlation[row] = symmetric / np.outer(sd, sd)
    return variance, correlation


def _half_log(variance: Tensor) -> Tensor:
    return variance.log() / 2


class Observer(Batched):
    """One fleet's observations over [year, age].

    Attributes:
        cells: their places in the model's `observed`.
        columns: the positions of its ages among the stock's.
        variance: [member, year, age], the supplied w², or NaN.
        matrices: [member, year, age, age], the supplied correlations, or NaN; without years if there are none.
        offset_keys: the numbers of a survey's catchabilities [age], or of a catch's scalings [year, age].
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
        fleet = design.fleets[number]
        self.fleet = fleet
        self.number = number
        self.youngest = design.ages[0]
        self.oldest = design.ages[-1]
        self.years = design.rows_of(fleet.years)
        # Its parameters and extra states come after those of the earlier fleets.
        earlier = design.fleets[:number]
        self.first_unstructured = sum(map(unstructured_count, earlier))
        self.total_key = sum(other.logistic for other in earlier)

        variance, matrices = _supplied(data, fleet)
        self.has_variance = bool(np.isfinite(variance).any())
        self.has_matrices = bool(np.isfinite(matrices).any())
        self.register_members("variance", tensor_of(variance)[None])
        self.register_members("matrices", tensor_of(matrices if self.has_matrices else matrices[:0])[None])
        self.register_buffer("cells", tensor_of(cells))
        self.register_buffer("columns", tensor_of(np.array(fleet.ages) - self.youngest))
        self._register_keys(design)

        is_seen = data.values[fleet.ages].to_numpy() > 0
        if fleet.unusual:
            first = len(design.ages) + design.f_count + sum(other.extras for other in earlier)
            self.register_buffer("extras", tensor_of(design.state_places(first + np.arange(fleet.extras))))
            self.register_members("absent", tensor_of(~is_seen)[None])
        self._check_sds(variance, is_seen)

    def _register_keys(self, design: Design) -> None:
        """Which parameter each age, or each year and age, takes."""
        fleet = self.fleet

        def by_age(setting: str) -> np.ndarray:
            return key_array(fleet.keys[setting], fleet.ages)

        def by_year_and_age(keys: dict[int, dict[int, int]]) -> np.ndarray:
            return np.stack([key_array(keys.get(year, {}), fleet.ages) for year in fleet.years])

        offsets = by_year_and_age(design.catch_scaling) if fleet.kind == "catch" else by_age("catchability")
        steps = np.array(list(fleet.keys["correlation_steps"].values()), dtype=int)
        self.has_offsets = bool((offsets != NO_KEY).any())
        self.register_buffer("offset_keys", tensor_of(offsets))
        self.register_buffer("sd_keys", tensor_of(by_age("sd")))
        self.register_buffer("step_keys", tensor_of(steps))
        self.register_buffer("power_keys", tensor_of(by_age("catchability_power")))
        self.register_buffer("link_keys", tensor_of(by_age("sd_link")))
        self.register_buffer("extra_keys", tensor_of(by_year_and_age(fleet.extra_sd)))

    def _check_sds(self, variance: np.ndarray, is_seen: np.ndarray) -> None:
        """Each observation needs an sd: a parameter, or a supplied variance that is taken as exact."""
        fleet = self.fleet
        has_parameter = key_array(fleet.keys["sd"], fleet.ages) != NO_KEY
        has_exact = np.isfinite(variance) & (fleet.supplied_sd == "exact")
        lacks_sd = is_seen & ~has_parameter & ~has_exact
        if fleet.keys["sd"] and lacks_sd.any():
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
            mean, log_sd = self._total(population, theta, others[0])
            correlation = None
        else:
            mean = self.mean(population, theta)
            correlation = self.correlation(theta)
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
        log_s = _keyed(theta["logSdLogObs"], self.sd_keys)
        is_linked = self._unweighted() & (self.extra_keys == NO_KEY) & (self.link_keys != NO_KEY)
        power = _keyed(theta["predVarObs"], self.link_keys).exp()
        arguments = (mean, log_s, power, is_linked.to(log_s), self.log_sd(theta))
        edges = edges_of(mean, len(self.fleet.ages))
        parts = [cut_at(argument, edges) for argument in arguments]
        return [Term(equations.log_linked_sd, *of_part) for of_part in zip(*parts, strict=True)]

    def _covariance(self, theta: dict[str, Tensor], ages: Sequence[int]) -> Tensor:
        """[member, age, age] as configured, and zero at the ages that the fleet lacks."""
        sd = _keyed(theta["logSdLogObs"], self.sd_keys).exp()
        placing = sd.new_tensor(np.equal.outer(ages, self.fleet.ages))
        own = sd[:, :, None] * self._estimated_correlation(theta) * sd[:, None]
        return placing @ own @ placing.T

    def _summed(self, population: Population, theta: dict[str, Tensor], parts: list[Observer]) -> tuple[Any, Any, Any]:
        """The mean, log sd and covariances (a lower triangle) of a sum of several fleets' catches."""
        fleets = self.fleet.parts
        count = len(self.fleet.ages)
        cohorts = population.by_age(self.years, [age - self.youngest for age in self.fleet.ages])
        matrices = [part._covariance(theta, self.fleet.ages) for part in parts]

        def covariance(one: int, other: int) -> Term:
            entries = [matrix[:, one, other] for matrix in matrices]
            return Term(equations.summed_covariance, cohorts[one], cohorts[other], fleets, entries)

        mean = [Term(equations.log_summed_catch, cohort, fleets) for cohort in cohorts]
        log_sd = [Term(_half_log, covariance(age, age)) for age in range(count)]
        if all(part.fleet.correlation == "independent" for part in parts):
            return mean, log_sd, None
        return mean, log_sd, [[covariance(age, younger) for younger in range(age + 1)] for age in range(count)]

    def _total(self, population: Population, theta: dict[str, Tensor], catch: Observer) -> tuple[Any, Any]:
        """The mean and log sd of the catch or the landings in weight."""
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
        """The expected logs, in parts that stand side by side along the ages."""
        if self.fleet.kind == "catch":
            return [self._expected_catch(population, theta)]
        log_q = _keyed(theta["logFpar"], self.offset_keys)
        if self.fleet.kind == "aggregate":
            log_stock = population.log_aggregate(self.fleet.index_of, self.years, self.fleet.time)
            return [self._indexed(log_stock, log_q, theta, slice(None))]
        return self._expected_survey(population, log_q, theta)

    def _expected_catch(self, population: Population, theta: dict[str, Tensor]) -> Term:
        cohorts = population.cohorts(self.years, self.columns, known_fished=self.number)
        caught = Term(equations.log_catch, cohorts, self.number)
        if not self.has_offsets:
            return caught
        # The true catch is the reported one times its scaling.
        return Term(torch.sub, caught, _keyed(theta["logScale"], self.offset_keys))

    def _expected_survey(self, population: Population, log_q: Tensor, theta: dict[str, Tensor]) -> list[Expression]:
        fleet = self.fleet
        first = fleet.ages[0] - self.youngest
        last = fleet.ages[-1] - self.youngest
        # A plus group younger than the stock's pools several states, and so needs a term of its own.
        is_pooled = fleet.plus_group and fleet.ages[-1] < self.oldest
        single_ages = len(fleet.ages) - 1 if is_pooled else len(fleet.ages)
        means: list[Expression] = []
        if single_ages:
            cohorts = population.cohorts(self.years, slice(first, first + single_ages))
            alive = Term(equations.log_alive, cohorts, fleet.time)
            means.append(self._indexed(alive, log_q, theta, slice(single_ages)))
        if is_pooled:
            pooled = population.log_numbers(self.years, fleet.time, youngest=last)
            means.append(self._indexed(pooled, log_q, theta, slice(-1, None)))
        return means

    def _indexed(self, log_stock: Term, log_q: Tensor, theta: dict[str, Tensor], ages: slice) -> Term:
        """log q + log stock, or with a power log q + power × log stock."""
        if not self.fleet.keys["catchability_power"]:
            return Term(torch.add, log_stock, log_q[:, ages])
        power = _keyed(theta["logQpow"], self.power_keys[ages]).exp()
        return Term(torch.addcmul, log_q[:, ages], power, log_stock)

    def _unweighted(self) -> Tensor:
        return self.variance.isnan() | (self.fleet.supplied_sd == "ignore")

    def log_sd(self, theta: dict[str, Tensor]) -> Tensor:
        """Paper IV, equations 11 to 13."""
        log_s = _keyed(theta["logSdLogObs"], self.sd_keys)[:, None]
        use = self.fleet.supplied_sd
        if self.fleet.extra_sd:
            log_s = log_s + self._unweighted() * _keyed(theta["logXtraSd"], self.extra_keys)
        if not self.has_variance or use == "ignore":
            return log_s
        # In each case, a cell without a supplied w keeps the estimated s.
        if use == "add":
            return torch.log(torch.exp(2 * log_s) + self.variance.nan_to_num(0.0)) / 2
        log_w = self.variance.nan_to_num(1.0).log() / 2
        if use == "scale":
            return log_s + log_w
        return torch.where(self.variance.isnan(), log_s, log_w)

    def correlation(self, theta: dict[str, Tensor]) -> Tensor | None:
        """[member, year or 1, age, age]; a supplied matrix replaces the estimated one (equations 14 to 16)."""
        supplied = self.has_matrices and self.fleet.supplied_correlation
        if self.fleet.correlation == "independent" and not supplied:
            return None
        estimated = self._estimated_correlation(theta)[:, None]
        return torch.where(self.matrices.isnan(), estimated, self.matrices) if supplied else estimated

    def _estimated_correlation(self, theta: dict[str, Tensor]) -> Tensor:
        """[member or 1, age, age]"""
        if self.fleet.correlation == "ar":
            return self._ar_correlation(theta)
        identity = torch.eye(len(self.fleet.ages), dtype=self.variance.dtype, device=self.variance.device)[None]
        if self.fleet.correlation == "independent":
            return identity
        return self._unstructured_correlation(theta, identity)

    def _ar_correlation(self, theta: dict[str, Tensor]) -> Tensor:
        """The ages lie on a line at estimated distances, and the correlation halves with each unit between two."""
        steps = theta["transfIRARdist"][:, self.step_keys].exp()
        position = pad(steps.cumsum(1), (1, 0))
        position = position[:, self.columns - self.columns[0]]  # a void age in between is passed over
        distance = (position[:, :, None] - position[:, None, :]).abs()
        return 0.5**distance

    def _unstructured_correlation(self, theta: dict[str, Tensor], identity: Tensor) -> Tensor:
        """L Lᵀ, with the parameters under L's diagonal. Rows of length 1 make it a correlation, whatever they are."""
        count = len(self.fleet.ages)
        entries = theta["sigmaObsParUS"].narrow(1, self.first_unstructured, unstructured_count(self.fleet))
        root = identity.repeat(len(entries), 1, 1)
        rows, columns = torch.tril_indices(count, count, -1, device=entries.device)
        root[:, rows, columns] = entries
        root = root / root.norm(dim=2, keepdim=True)
        return root @ root.mT
