"""SAM's equations (Berg 2013, 3.2.7), elementwise: every tensor is one value per member and instance."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Cohort(NamedTuple):
    """Fish of one age in one year.

    Attributes:
        log_n: log N, numbers on 1 January.
        log_f: log F per year, for each catch fleet.
        fished: for each catch fleet, 1 or, at an age that it does not fish, 0.
        m: M, natural mortality per year.
    """

    log_n: Any
    log_f: Sequence[Any]
    fished: Sequence[Any]
    m: Any

    def fleet_f(self, fleet: int) -> Tensor:
        return self.fished[fleet] * self.log_f[fleet].exp()

    @property
    def f(self) -> Tensor:
        return total([self.fleet_f(fleet) for fleet in range(len(self.log_f))])

    @property
    def z(self) -> Tensor:
        return self.f + self.m


def total(values: Sequence[Tensor]) -> Tensor:
    return reduce(torch.add, values)


def log_total(logs: Sequence[Tensor]) -> Tensor:
    """log Σ exp, whose derivatives of every order stay finite however far apart the values are."""
    largest = reduce(torch.maximum, logs).detach()
    ratios = [(each - largest).exp() for each in logs]
    return largest + total(ratios).log()


def fishing_mortality(cohort: Cohort) -> Tensor:
    return cohort.f


def log_alive(cohort: Cohort, time: float) -> Tensor:
    """log N e^(−τZ), the numbers at a fraction τ of the year. At τ = 1 they are next year's survivors (3.30)."""
    return cohort.log_n - time * cohort.z


def log_all_alive(cohorts: Sequence[Cohort], time: float) -> Tensor:
    """The same for a plus group (3.31)."""
    return log_total([log_alive(cohort, time) for cohort in cohorts])


def log_catch(cohort: Cohort, fleet: int) -> Tensor:
    """Baranov's equation (3.34), in numbers."""
    z = cohort.z
    return cohort.log_n + cohort.log_f[fleet] + torch.log(-torch.expm1(-z) / z)


def logistic(logit: Tensor) -> Tensor:
    return 1 / (1 + torch.exp(-logit))


def spawning_weight(maturity: Tensor, weight: Tensor, m_share: Tensor, m: Tensor) -> Tensor:
    """mo sw e^(−pm M), what a fish on 1 January adds to the SSB if it is not fished."""
    return maturity * weight * torch.exp(-m_share * m)


def log_biomass(cohorts: Sequence[Cohort], weights: Sequence[Any], f_shares: Sequence[Any], time: float) -> Tensor:
    """log Σ N w e^(−pF − τZ). With w = mo sw e^(−pm M) and p = pf it is the SSB."""
    biomasses = []
    for cohort, weight, f_share in zip(cohorts, weights, f_shares, strict=True):
        log_numbers = log_alive(cohort, time) - f_share * cohort.f
        biomasses.append(weight * log_numbers.exp())
    return total(biomasses).log()


def log_yield(cohorts: Sequence[Cohort], fleets: Sequence[int], weights: Sequence[Tensor]) -> Tensor:
    """The catch in weight, summed over pairs of a cohort and a fleet that fishes it."""
    yields = []
    for cohort, fleet, weight in zip(cohorts, fleets, weights, strict=True):
        yields.append(weight * log_catch(cohort, fleet).exp())
    return total(yields).log()


def log_fbar(cohorts: Sequence[Cohort]) -> Tensor:
    return (total([cohort.f for cohort in cohorts]) / len(cohorts)).log()


def log_fishable(cohorts: Sequence[Cohort], weights: Sequence[Tensor]) -> Tensor:
    """Mid-year biomass, weighted by each age's share of F."""
    weighted = []
    for cohort, weight in zip(cohorts, weights, strict=True):
        weighted.append(cohort.f * weight * log_alive(cohort, 0.5).exp())
    biomass = total(weighted) / total([cohort.f for cohort in cohorts])
    return biomass.log()


def log_summed_catch(cohort: Cohort, fleets: Sequence[int]) -> Tensor:
    """Baranov's equation for several fleets together."""
    z = cohort.z
    f = total([cohort.fleet_f(fleet) for fleet in fleets])
    return cohort.log_n + torch.log(f * -torch.expm1(-z) / z)


def summed_covariance(one: Cohort, other: Cohort, fleets: Sequence[int], covariances: Sequence[Tensor]) -> Tensor:
    """Between two ages' log catches, summed over fleets that each have their own errors."""
    # By the delta method, a fleet's error enters the sum's by its share of the F at that age.
    one_fs = [one.fleet_f(fleet) for fleet in fleets]
    other_fs = [other.fleet_f(fleet) for fleet in fleets]
    weighted = []
    for one_f, other_f, covariance in zip(one_fs, other_fs, covariances, strict=True):
        weighted.append(one_f * other_f * covariance)
    return total(weighted) / total(one_fs) / total(other_fs)


def log_sd_of_yield(cohorts: Sequence[Cohort], weights: Sequence[Tensor], sds: Sequence[Tensor]) -> Tensor:
    """Of the first fleet's log catch in weight, from the sd at each age."""
    yields = [weight * log_catch(cohort, 0).exp() for cohort, weight in zip(cohorts, weights, strict=True)]
    variances = [(sd * own) ** 2 for sd, own in zip(sds, yields, strict=True)]
    # The sd of a log is, to first order, the coefficient of variation.
    return total(variances).log() / 2 - total(yields).log()


def log_linked_sd(mean: Tensor, log_s: Tensor, power: Tensor, linked: Tensor, otherwise: Tensor) -> Tensor:
    """d² = log(1 + s exp((b − 1) μ)) where `linked` is 1."""
    variance = torch.exp(log_s + (power - 1) * mean).log1p()
    log_sd = variance.log() / 2
    # A recorded term cannot branch on data, so `linked` chooses by arithmetic.
    return otherwise + linked * (log_sd - otherwise)
