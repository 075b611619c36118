"""SAM as a torch module."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.sam.config import SAMConfig, from_mapping, to_mapping
from torchstock.data.sam.groups import key_array
from torchstock.data.sam.reading import read_config
from torchstock.data.settings import Origin
from torchstock.data.stock import Stock
from torchstock.data.tags import COLUMNS
from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.engine.autodiff.terms import Expression
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.errors import InputError
from torchstock.files import PathLike
from torchstock.fitting.at_age import AgeTable, fitted_tables
from torchstock.fitting.capabilities import WIDE_SD, HasAgeTables, HasOneStepRules, HasPeelRules
from torchstock.fitting.model import Model, Observed, Process
from torchstock.models.age.age_tables import fleet_tables, stock_tables
from torchstock.models.age.population import Population
from torchstock.models.age.recruitment import CURVES
from torchstock.models.sam import naming, starts, tagging
from torchstock.models.sam.biology import Field
from torchstock.models.sam.cells import Cells, laid_out
from torchstock.models.sam.defaults import design_of
from torchstock.models.sam.design import Design, FleetDesign
from torchstock.models.sam.dynamics import Fishing, Numbers
from torchstock.models.sam.notes import configuration_notes, data_notes
from torchstock.models.sam.observations import Observer
from torchstock.models.sam.robust_errors import Unusual
from torchstock.models.sam.saved import start_at
from torchstock.models.sam.tagging import Tagging
from torchstock.models.sam.to_stock import stock_from
from torchstock.models.settings import apply_settings


class SAM(HasAgeTables, HasOneStepRules, HasPeelRules, family="sam"):
    """The state-space assessment model. Its states are log N by age and log F; `observed` holds log observations.

    Args:
        config: a `SAMConfig`, a dict laid out like the TOML file, or the path of a model.cfg or a TOML file. If
            omitted, `stock.config`.
        from_saved: start at the estimates and states of the saved SAM fit that the stock was read from.
    """

    population: Population
    numbers: Numbers
    yearly_quantities = "all"

    def __init__(
        self, stock: Stock, config: SAMConfig | Mapping[str, Any] | PathLike | None = None, *, from_saved: bool = False
    ) -> None:
        if not isinstance(stock, Stock):
            raise InputError("SAM takes a Stock, as in SAM(read_stock(folder))")
        is_own = config is None
        config = _as_config(stock, config)
        design = design_of(stock, config)
        observed, cells = laid_out(stock, design)
        states = starts.starting_states(stock, design)
        parameters = starts.declared_parameters(stock, design, states)
        super().__init__(parameters, tensor_of(states)[None], {"observed": tensor_of(observed)[None]}, design.years)

        self.labels = [stock.name]
        self.ages = design.ages
        self.plus_group = design.catches[0].plus_group
        self.design: Design = design
        self.tag_rows = None if stock.tags is None else stock.tags[[*COLUMNS[:3], "type"]]
        self._given = config
        self._add_parts(stock, cells)
        self._notes = [*configuration_notes(stock, config, is_own), *data_notes(stock, design)]
        self._structure = self._described()

        # Each source of starting values overrides those before it.
        self._centre_catchabilities()
        apply_settings(self.theta, config.parameters, config.origin)
        if from_saved:
            if stock.origin.saved_fit is None:
                problem = f"{stock.name} was not read from a saved SAM fit"
                raise InputError(f"{problem}, so it has no estimates to start from")
            start_at(self, design, stock.origin.saved_fit)

    def _add_parts(self, stock: Stock, cells: Cells) -> None:
        """Saved fits hold the parts' tensors under these names."""
        design = self.design
        self.population = Population(stock, design.f_keys(), design.fbar, design.width)
        self.numbers = Numbers(design)
        for number in range(len(design.catches)):
            self.add_module(f"fishing_{number}", Fishing(design, number))
        for number, data in enumerate(stock.fleets):
            self.add_module(f"observer_{number}", Observer(data, design, number, cells.fleets[number]))
        if stock.tags is not None:
            self.tagging = Tagging(stock.tags, design.years, design.ages, cells.first_tag)
        for number, field in enumerate(design.fields):
            self.add_module(f"field_{number}", Field(design, field, cells.fields[number]))
        if design.fields:
            self.population.use_fields(stock, {field.key: design.places_of(field) for field in design.fields})

    def age_structure(self) -> Population:
        """For advice: N and F by year and age."""
        return self.population.at_fields(self.states)

    def age_tables(self) -> list[AgeTable]:
        catches = [fleet.name for fleet in self.design.catches]
        by_fleet = fleet_tables(self, self.population, catches) if len(catches) > 1 else ()
        return [*stock_tables(self, self.population), *by_fleet, *fitted_tables(self, skipped=[tagging.FLEET])]

    def modelled_tables(self) -> dict[tuple[str, int], Tensor]:
        """The observed or simulated biology [member, year, age], by table and catch fleet, where it has a field."""
        return {field.design.key: field.table(self.observed) for field in self.parts_of(Field)}

    def ending_in(self, horizons: Tensor, depths: Tensor) -> Self:
        """The modelled tables end as early as they then would have, and their fields with them."""
        observed = self.observed.expand(len(self), -1).clone()
        changes = {"horizon": horizons, "observed": observed}
        for number, field in enumerate(self.parts_of(Field)):
            horizon_row = (horizons - self.years[0]).long()
            last_row = torch.minimum(field.last_row - depths, horizon_row)
            rows = torch.arange(field.rows.start, field.rows.stop, device=last_row.device)
            is_later = rows[:, None] > last_row[:, None, None]
            observed[:, field.cells] = observed[:, field.cells].masked_fill(is_later, torch.nan)
            changes[f"field_{number}.last_row"] = last_row
        return self.replace(changes)

    def parts_of(self, kind: type) -> list[Any]:
        return [part for part in self._modules.values() if isinstance(part, kind)]

    def process(self, theta: dict[str, Tensor]) -> Sequence[Process]:
        fishing = [each.density(theta) for each in self.parts_of(Fishing)]
        return [*fishing, *self.numbers.densities(self.population, theta)]

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        observers = self.parts_of(Observer)
        fleets = [each.observed(self.population, theta, observers) for each in observers]
        tags = [each.observed(self.population, theta) for each in self.parts_of(Tagging)]
        biology = [each.observed(theta) for each in self.parts_of(Field)]
        return [*fleets, *tags, *biology]

    def other_densities(self, theta: dict[str, Tensor]) -> list[Density]:
        """Of the latent values that are no step of the process."""
        densities = [density for each in self.parts_of(Observer) for density in each.idle_extras()]
        densities += [each.density(theta) for each in self.parts_of(Field)]
        if self.design.initial_state:
            densities += [each.first_density(theta) for each in self.parts_of(Fishing)]
            densities.append(self.numbers.first_density(self.population, theta))
        return densities

    def first_state_prior(self) -> list[Density]:
        if self.design.initial_state:
            return []
        # The extras and the fields have densities of their own in the first year.
        n_and_f = self.latent[0, : len(self.design.ages) + self.design.f_count]
        log_sd = self.states.new_full((1,), math.log(WIDE_SD))
        return [Normal(n_and_f, 0.0, log_sd)]

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        constant = sum(each.constant() for each in self.parts_of(Fishing))
        return [*super().terms(theta), *self.other_densities(theta), self.states.new_full((1,), constant)]

    def terms_so_far(self, theta: dict[str, Tensor], observed: Tensor, included: Tensor) -> Sequence[Density]:
        """SAM also puts the wide prior on each missing value, which thereby acts as a very noisy observation of 0."""
        if self.tag_rows is not None or any(fleet.logistic for fleet in self.design.fleets):
            raise InputError("one-step residuals are not supported with tags or the logistic-normal likelihood")
        densities: list[Density] = [*self.process(theta), *self.other_densities(theta)]
        gaps_as_zeros = torch.where(included, observed.nan_to_num(), torch.nan)
        for number, each in enumerate(self.observations(theta)):
            is_biology = number >= len(self.design.fleets)
            if is_biology or isinstance(each, Unusual):
                densities.append(each.density(torch.where(included, observed, torch.nan)))
            else:
                is_missing = self.observed[:, each.cells].isnan()
                densities.append(_widened(each, is_missing).density(gaps_as_zeros))
        return densities

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        return self.population.series()

    def drawn_states(self, theta: dict[str, Tensor], noise: Tensor) -> Tensor:
        """The fields come first and whole, because N and F may depend on them."""
        states = self.member_states().clone()
        for field in self.parts_of(Field):
            states.flatten(1)[:, field.index] = field.density(theta).draw(noise.flatten(1)[:, field.index])
        return Model.drawn_states(self.replace({"states": states}), theta, noise)

    def simulated(self, state_noise: Tensor | None, observation_noise: Tensor) -> Self:
        has_curve = self.design.recruitment in CURVES
        spawn_at_age_0 = self.design.ages[0] == 0 and 0 in self.population.spawning_ages
        if state_noise is not None and has_curve and spawn_at_age_0:
            raise InputError("recruits that are mature at age 0 are their own parents; simulate with the fitted states")
        return super().simulated(state_noise, observation_noise)

    @torch.no_grad()
    def _centre_catchabilities(self) -> None:
        """Start each catchability where its survey's residuals average zero."""
        theta = self.theta.unpack()
        catchabilities = theta["logFpar"].shape[1]
        # One place more, at the end, takes the ages without a catchability, whose key is −1.
        sums = np.zeros(catchabilities + 1)
        counts = np.zeros(catchabilities + 1)
        for fleet, each in zip(self.design.fleets, self.observations(theta), strict=False):
            expected = each.density(self.observed).expected(self.states)
            residuals = to_numpy(self.observed[:, each.cells] - expected)[0]
            seen = np.isfinite(residuals)
            keys = key_array(fleet.keys["catchability"], fleet.ages)
            np.add.at(sums, keys, np.where(seen, residuals, 0).sum(0))
            np.add.at(counts, keys, seen.sum(0))
        if catchabilities:
            mean_residuals = sums / counts.clip(1)
            self.theta.start("logFpar", mean_residuals[None, :-1])

    @property
    def config(self) -> SAMConfig:
        """The configuration in full, with every default written out."""
        return replace(self.design.config(), parameters=self._given.parameters, origin=self._given.origin)

    def stock(self, member: int = 0) -> Stock:
        """One member's data, for example to write a simulated data set to files."""
        one = self.select([member])
        tensors = dict(one.member_tensors())
        population = one.population.with_tables(one.modelled_tables())
        tensors |= {f"population.{name}": table for name, table in population.member_tensors()}
        return stock_from(str(one.labels[0]), self._structure, tensors)

    def observation_table(self) -> pd.DataFrame:
        return naming.observation_table(self.design, self.tag_rows)

    def state_names(self) -> list[str]:
        return naming.state_names(self.design)

    def _described(self) -> dict[str, Any]:
        """The structure that a saved fit holds. A rare option adds its key only where it is used."""
        design = self.design
        described = {
            "years": design.years,
            "ages": design.ages,
            "fleets": [_described_fleet(fleet, design) for fleet in design.fleets],
            "config": to_mapping(design.config()),
            "spawning": self.population.spawning(),
            "supplied": [[each.has_variance, each.has_matrices] for each in self.parts_of(Observer)],
        }
        if self.tag_rows is not None:
            described["tags"] = self.tag_rows.to_dict("list")
        if design.fields:
            described["biology_cells"] = sum(field.cells.numel() for field in self.parts_of(Field))
        return described

    def same_structure(self, other: Model) -> bool:
        """`config` gives the parameter settings, which are no member tensor."""
        return (
            isinstance(other, SAM)
            and super().same_structure(other)
            and self._given.parameters == other._given.parameters
        )

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        stock = stock_from("restored", structure, tensors, template=True)
        model = cls(stock, from_mapping(structure["config"], Origin()))
        model._structure = structure
        model._notes = []
        return model


def _as_config(stock: Stock, given: SAMConfig | Mapping[str, Any] | PathLike | None) -> SAMConfig:
    if given is None:
        return stock.config
    if isinstance(given, SAMConfig):
        return given
    if isinstance(given, Mapping):
        return from_mapping(given, Origin())
    return read_config(Path(given), stock)


def _widened(errors: Observed, is_missing: Tensor) -> Observed:
    """With the wide prior's variance added to the errors of the missing cells [member, year, age]."""
    variance = torch.exp(2 * errors.log_sd)
    log_sd = torch.log(variance + is_missing * WIDE_SD**2) / 2
    correlation = errors.correlation
    if correlation is not None:
        # The added error is independent, so the covariances stay and the correlations shrink.
        share = torch.exp(errors.log_sd - log_sd)
        shrunk = correlation * share[..., :, None] * share[..., None, :]
        correlation = shrunk + torch.diag_embed(1 - share**2)
    return Observed(errors.cells, errors.mean, log_sd, correlation)


def _described_fleet(fleet: FleetDesign, design: Design) -> dict[str, Any]:
    described = {key: getattr(fleet, key) for key in ("name", "kind", "time", "years", "ages")}
    if fleet.parts:
        described["parts"] = [design.fleets[part].name for part in fleet.parts]
    if fleet.unusual:
        described["gaps"] = fleet.has_gaps
    return described
