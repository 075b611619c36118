"""An operating model: its settings, and the replicates' pasts, which are drawn from a fit of SAM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.adapters import adapted
from torchstock.advice.by_age.biology import mean_over
from torchstock.advice.by_age.sam_adapter import SAMAdapter
from torchstock.advice.identified import checked
from torchstock.advice.strategy.recruitment import Recruitment, StockRecruit
from torchstock.advice.streams import AdviceStream
from torchstock.advice.years import YearChoice, positions, span_text
from torchstock.checks import check_choice, check_flags, check_number, check_positive
from torchstock.data.stock import BIOLOGY, CATCH_TABLES, Stock
from torchstock.engine.batched import tensor_of
from torchstock.engine.laplace.curvature import STATES, curvature_of
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import factor_at, joint_of
from torchstock.engine.optimise.estimates import Role
from torchstock.errors import InputError
from torchstock.fitting import rng
from torchstock.fitting.devices import working_size
from torchstock.fitting.result import Fit
from torchstock.models.sam.model import SAM
from torchstock.studies._scenarios import OperatingScenario
from torchstock.studies.departures import Departures

_DRAWN_AT_ONCE = 64  # each needs a copy of the states' factor


@dataclass(frozen=True, eq=False)
class Operating:
    """The true stock of a strategy evaluation. Each replicate draws its parameters and all its past states jointly.

    Attributes:
        fit: of SAM, or one of `studies.scenarios` of it, whose departures start in the first simulated year.
        recruitment: a `StockRecruit`, or your own function like it.
        biology_years: each coming year takes all its weights, maturity and M from one of these, drawn at random.
        selection_years: and its selection from one of these. Both count back from the last catch.
        selection: "estimated" takes those years' from the fit, and "drawn" from each replicate's own past.
        first_catch: of the first simulated year, whose quota is already set. By default its F is the year before's.
        survival_error: whether the numbers take SAM's process errors.
        implementation_sd: of the log of the catch over that which is allowed. The mean catch is as allowed.
        highest_f: a catch that would need more is not taken in full.
        blim: in place of the evaluation's, for a stock of another scale.
    """

    fit: Fit | OperatingScenario
    recruitment: Recruitment = field(default_factory=StockRecruit)
    biology_years: YearChoice = 5
    selection_years: YearChoice = 5
    selection: str = "estimated"
    first_catch: float | None = None
    survival_error: bool = True
    implementation_sd: float = 0.0
    highest_f: float = 2.0
    blim: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.recruitment):
            raise InputError(f'recruitment is {self.recruitment!r}; give one such as StockRecruit("ricker")')
        check_choice("selection", self.selection, ("estimated", "drawn"))
        check_flags(survival_error=self.survival_error)
        check_number("first_catch", self.first_catch or 0, 0)
        check_number("implementation_sd", self.implementation_sd, 0)
        check_positive(highest_f=self.highest_f, blim=self.blim)


class Conditioned:
    """All that an operating model's replicates share.

    Attributes:
        first_year: the first that is simulated. Its assessment sets the first quota, for the year after.
        longer: the model over all the real and simulated years, with the biology that an assessment is told.
    """

    def __init__(self, settings: Operating, years: int) -> None:
        scenario = settings.fit if isinstance(settings.fit, OperatingScenario) else OperatingScenario(settings.fit)
        source: Any = scenario.source
        self.fit, adapter = adapted(source)
        if not isinstance(adapter, SAMAdapter):
            problem = f"a strategy evaluation needs a fit of SAM as the truth, not {adapter.model.family}"
            raise InputError(f"{problem}; see closed_loop for the others")
        adapter.check_is_whole()
        adapter.check_gives_data()
        self.settings = settings
        self.adapter = adapter
        self.model = adapter.model
        self.years = years

        real_years = self.model.years
        with_catches = real_years[: real_years.index(adapter.last_catch_year()) + 1]
        self.first_year = max(int(with_catches[-1]) + 1, int(real_years[-1]))
        self.biology_years = positions("biology_years", settings.biology_years, with_catches)
        self.selection_years = positions("selection_years", settings.selection_years, with_catches)
        self._stock = adapter.data()
        self._data: dict[int, Stock] = {}
        self.longer = adapter.refitted_to(self.data(years + 1))
        self.table = self.longer.observation_table()
        self.departures: Departures = scenario.departures.starting(self.first_year)
        self.departures.check(self.table)
        self._root, self._slopes = self._uncertainty()

    def _uncertainty(self) -> tuple[Tensor, Tensor]:
        """The symmetric root of the parameters' covariance, and the states' slopes in them [parameter, state]."""
        batch = checked(self.fit).internal.single("a strategy evaluation")
        working = working_size(self.model, self.fit.internal.settings.memory_gb)
        curvature = curvature_of(Laplace(), self.model, batch.estimates.roles == Role.ESTIMATED, working)
        if not curvature.covariance.isfinite().all():
            problem = "the covariance of the parameters cannot be computed, so no replicates can be drawn"
            raise InputError(f"{problem}; fix the parameters that are at a limit, or simplify the model")
        values, vectors = torch.linalg.eigh(curvature.covariance[0])
        return (vectors * values.clamp(min=0).sqrt()) @ vectors.T, curvature.slopes[STATES][0].flatten(1)

    def data(self, years: int) -> Stock:
        """The real data with room for so many more years, whose biology is the mean of the `biology_years`."""
        if years not in self._data:
            self._data[years] = self._extended(years)
        return self._data[years]

    def _extended(self, years: int) -> Stock:
        longer = self._stock.extended(years, sampled=True)
        averaged = self.model.years[self.biology_years]

        def with_means(table: pd.DataFrame, real: pd.DataFrame) -> pd.DataFrame:
            table = table.copy()
            is_new = table.index > real.index[-1]
            table.loc[is_new] = real.reindex(averaged).mean().fillna(real.mean()).to_numpy()
            return table

        def tables_of(owner: Any, real: Any, names: Sequence[str]) -> dict[str, Any]:
            given = [name for name in names if getattr(owner, name) is not None]
            return {name: with_means(getattr(owner, name), getattr(real, name)) for name in given}

        pairs = zip(longer.fleets, self._stock.fleets, strict=True)
        fleets = [replace(fleet, **tables_of(fleet, real, CATCH_TABLES)) for fleet, real in pairs]
        return replace(longer, fleets=fleets, **tables_of(longer, self._stock, BIOLOGY))

    def pasts(self, seed: int, replicates: Sequence[int]) -> SAM:
        """The model with a member for each replicate: θ = θ̂ + V^½ z, and u = û + J (θ − θ̂) + H^-½ z′."""
        model = self.model
        theta = model.theta
        sizes = [len(theta.names), model.states.numel()]
        noise = rng.draws([seed, AdviceStream.HISTORY], replicates, lambda x: x.standard_normal(sum(sizes)), self._root)
        for_parameters, for_states = noise.split(sizes, 1)

        estimates = theta.values.detach()
        values = (estimates + for_parameters @ self._root).clamp(theta.lower, theta.upper)
        joint = joint_of(Laplace(), model)
        assert joint is not None
        factor = factor_at(joint, model.states)
        given_parameters = [
            factor.select(piece.new_zeros(len(piece), dtype=torch.long)).sample(piece.T.contiguous()).T
            for piece in for_states.split(_DRAWN_AT_ONCE)
        ]
        shifts = (values - estimates) @ self._slopes + torch.cat(given_parameters)
        states = model.states + shifts.view(-1, *model.states.shape[1:])
        return model.replace({"theta.values": theta.tied(values), "states": states})

    def true_biology(self, uniform: Tensor) -> dict[str, Tensor]:
        """The member tensors of `longer`'s population, with the simulated years drawn by noise [replicate, year]."""
        first = self.longer.years.index(self.first_year)
        pool = self.biology_years
        drawn = (uniform * (pool.stop - pool.start)).long().clamp(max=pool.stop - pool.start - 1)
        tables = {}
        for name in (*BIOLOGY, "catch_weight", "landing_weight", "landed_fraction"):
            by_year = getattr(self.longer.population, name)[0].movedim(-2, 0)
            candidates = torch.where(by_year[pool].isnan(), mean_over(by_year, pool), by_year[pool])
            past = by_year[:first].expand(len(drawn), *by_year[:first].shape)
            tables[name] = torch.cat([past, candidates[drawn]], 1).movedim(1, -2)
        factors = self.departures.yearly_factors("natural_mortality_factor", self.longer.years)
        tables["natural_mortality"] = tables["natural_mortality"] * tensor_of(factors)[:, None]
        return tables

    def stated(self) -> dict[str, str]:
        settings = self.settings
        years = self.model.years
        recruitment = settings.recruitment
        if isinstance(recruitment, StockRecruit):
            with_parents = years[self.model.ages[0] :]
            chosen = positions("the years of the recruitment", recruitment.years or len(with_parents), with_parents)
            text = f"{recruitment.curve} fitted to {span_text(with_parents, chosen)}, {recruitment.residuals} residuals"
        else:
            text = f"your own, {getattr(recruitment, '__name__', type(recruitment).__name__)}"
        first_catch = "at the year before's F" if settings.first_catch is None else f"{settings.first_catch:g}"
        stated = {
            "recruitment": text,
            "biology": f"resampled from {span_text(years, self.biology_years)}",
            "selection": f"resampled from {span_text(years, self.selection_years)}, as {settings.selection}",
            f"catch of {self.first_year}": first_catch,
        }
        if self.departures.settings:
            stated["departures"] = ", ".join(map(str, self.departures.settings.values()))
        return stated
