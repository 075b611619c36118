"""N, F, selection and catch at age of any model that has a `Population`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstock.engine.autodiff.terms import Term, evaluate
from torchstock.fitting.at_age import ALL_FLEETS, AgeTable
from torchstock.models.age import equations
from torchstock.models.age.equations import Cohort
from torchstock.models.age.population import EVERY_YEAR, Population


def _cohorts(population: Population) -> Cohort:
    return population.cohorts(EVERY_YEAR, slice(None))


def stock_tables(model: Any, population: Population, part: str = ALL_FLEETS) -> Iterator[AgeTable]:
    """N on 1 January, F, and the selection F / Fbar."""
    states = model.member_states()
    cohorts = _cohorts(population)
    numbers = evaluate(Term(torch.exp, cohorts.log_n), states)
    f = evaluate(Term(equations.fishing_mortality, cohorts), states)
    yield AgeTable("n", part, model.years, model.ages, numbers)
    yield AgeTable("f", part, model.years, model.ages, f)
    yield AgeTable("selection", part, model.years, model.ages, _over_fbar(f, population))


def fleet_tables(model: Any, population: Population, names: Sequence[str]) -> Iterator[AgeTable]:
    """The F and selection of each of several catch fleets."""
    for number, name in enumerate(names):
        f = evaluate(Term(Cohort.fleet_f, _cohorts(population), number), model.member_states())
        yield AgeTable("f", name, model.years, model.ages, f)
        yield AgeTable("selection", name, model.years, model.ages, _over_fbar(f, population))


def baranov_table(model: Any, population: Population) -> AgeTable:
    """For a model in which the catch at age is no observation."""
    log_catch = evaluate(Term(equations.log_catch, _cohorts(population), 0), model.member_states())
    return AgeTable("catch", "catch", model.years, model.ages, log_catch.exp())


def _over_fbar(f: Tensor, population: Population) -> Tensor:
    return f / f[..., population.fbar_ages].mean(-1, keepdim=True)
