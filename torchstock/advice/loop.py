"""The years of a closed loop: assess, advise, fish and observe, for a batch of replicates under several rules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstock.advice.dynamics import Dynamics, Year
from torchstock.advice.estimation_model import EstimationModel
from torchstock.advice.observation_model import ObservationModel
from torchstock.advice.operating_model import OperatingModel
from torchstock.advice.rules import Perception, Rule, target_of_rule
from torchstock.advice.targets import level_for_catch
from torchstock.fitting import rng
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model
from torchstock.fitting.scenarios import Report
from torchstock.studies.departures import Departures

PERFECT = "perfect"
OUTCOMES = ("stock", "f", "catch", "recruitment", "advice", "perceived", "failed")
_LOWEST_F = 1e-3  # a closed fishery still has a bycatch, without which no catch has a log


class Decision(NamedTuple):
    """[member]: what the rules were shown in one year, and the F or catch that they set."""

    shown_stock: np.ndarray
    shown_f: np.ndarray
    shown_catch: np.ndarray
    target: np.ndarray
    target_is_f: np.ndarray


class _Assessment(NamedTuple):
    observation: ObservationModel
    estimation: EstimationModel


@dataclass
class Loop:
    """Member m is replicate m // rules under rule m % rules, so that every rule meets the same luck."""

    operating: OperatingModel
    rules: list[Rule]
    years: int
    seed: int
    estimation: Callable[[Any], Model] | str | None
    implementation_sd: float
    highest_f: float
    noisy: bool
    departures: Departures

    @property
    def assesses(self) -> bool:
        """Otherwise the rules know the truth."""
        return not isinstance(self.estimation, str)

    def decide(self, shown: Perception, members: Sequence[int]) -> Decision:
        """Each rule is shown its own members."""
        rule_numbers = np.array(members) % len(self.rules)
        target = np.zeros(len(members))
        is_f = np.zeros(len(members), dtype=bool)
        for number, rule in enumerate(self.rules):
            own = rule_numbers == number
            if own.any():
                perceived = Perception(shown.year, shown.stock[own], shown.f[own], shown.catch[own])
                is_f[own], target[own] = target_of_rule(rule, perceived)
        return Decision(shown.stock, shown.f, shown.catch, target, is_f)

    def _advice(
        self,
        seen: Dynamics,
        state: Any,
        now: int,
        year: int,
        quotas: dict[int, Tensor],
        last: Year,
        members: Sequence[int],
    ) -> tuple[Tensor, Decision]:
        """The catch for `year`, from the `state` of the dynamics' own year `now`.

        `last` is the year before, for when no projection leads through it.
        """
        level = torch.ones(len(members), dtype=torch.float64)
        f = last.f * level
        catch = last.catch * level
        advice_step = year - seen.first_year
        for step in range(now, advice_step):
            between = seen.first_year + step
            if between > seen.last_catch_year and between in quotas:
                level = level_for_catch(seen, state, step, quotas[between], self.highest_f)
            found, state = seen.advance(state, step, level)
            f = found.f
            catch = found.catch

        def fished_at(rate: Tensor) -> Year:
            return seen.advance(state, advice_step, rate / seen.unit_f(advice_step))[0]

        shown = Perception(year, fished_at(f).stock.numpy(), f.numpy(), catch.numpy())
        decision = self.decide(shown, members)
        target = torch.from_numpy(decision.target)
        catch_at_f = fished_at(target.clamp(max=self.highest_f)).catch
        return torch.where(torch.from_numpy(decision.target_is_f), catch_at_f, target), decision

    def _implementation_errors(self, replicates: Sequence[int], like: Tensor) -> Tensor:
        """[member, step], the catch over the quota, with a mean of 1."""
        normal = rng.draws(
            [self.seed, rng.Stream.IMPLEMENTATION_ERROR],
            replicates,
            lambda stream: stream.standard_normal(self.years + 1),
            like,
        )
        return torch.exp(self.implementation_sd * normal - self.implementation_sd**2 / 2)

    def _assessment(self, replicates: Sequence[int], settings: Settings, device: torch.device) -> _Assessment | None:
        if isinstance(self.estimation, str):
            return None
        adapter = self.operating.adapter
        with_hessian = type(adapter)(self.operating.fit.internal.base("a closed loop"))
        estimation = EstimationModel(self.estimation, with_hessian, settings, device)
        observation = adapter.observation_model(self.years, self.seed, replicates, self.departures)
        return _Assessment(observation, estimation)

    def _assessed(self, assessment: _Assessment, years_observed: int) -> tuple[Dynamics, Tensor]:
        """What the members' assessments expect, and which of them converged."""
        data = assessment.observation.data(years_observed)
        refit = assessment.estimation.assess(data, assessment.observation.observations())
        return refit.adapter.expected(refit.estimates, data, self.operating.adapter), refit.estimates.converged

    @torch.no_grad()
    def __call__(
        self, members: Sequence[int], settings: Settings, device: torch.device, report: Report
    ) -> dict[str, Tensor]:
        """The outcomes and the decisions, [member, year]. Only the assessments run on `device`."""
        adapter = self.operating.adapter
        replicates = [member // len(self.rules) for member in members]
        ones = adapter.model.states.new_ones(len(members))
        true = self.operating.dynamics(self.years + 1, self.seed, replicates if self.noisy else None)
        true.depart(self.departures)
        errors = self._implementation_errors(replicates, ones)
        assessment = self._assessment(replicates, settings, device)
        lowest_f = _LOWEST_F if self.assesses else 0.0

        def fished(state: Any, step: int, level: Tensor) -> tuple[Year, Any]:
            found, following = true.advance(state, step, level)
            if assessment is not None:
                assessment.observation.observe(true, state, step, level, found, following)
            return found, following

        state = true.start
        last, _ = true.advance(state, 0, ones)
        last = last._replace(catch=adapter.catch_before_advice(last.catch))
        for step in range(adapter.years_already_fished):
            last, state = fished(state, step, ones)

        quotas: dict[int, Tensor] = {}
        outcomes: list[Tensor] = []
        decisions: list[Decision] = []
        for years_managed in range(self.years):
            step = adapter.years_already_fished + years_managed
            year = true.first_year + step
            if assessment is None:
                converged = torch.ones_like(ones, dtype=torch.bool)
                advice, decision = self._advice(true, state, step, year, {}, last, members)
            else:
                seen, converged = self._assessed(assessment, years_managed)
                known = last._replace(f=seen.unit_f(0))
                advice, decision = self._advice(seen, seen.start, 0, year, quotas, known, members)
            good = converged & advice.isfinite()
            quotas[year] = torch.where(good, advice, quotas.get(year - 1, last.catch))
            level = level_for_catch(true, state, step, quotas[year] * errors[:, step], self.highest_f)
            last, state = fished(state, step, torch.maximum(level, lowest_f / true.unit_f(step)))

            perceived = torch.from_numpy(decision.shown_stock).masked_fill(~good, torch.nan)
            failed = (~good).double()
            outcomes.append(torch.stack([*last, quotas[year], perceived, failed]))
            decisions.append(decision)
            report(_metrics(last, failed), len(members) * len(outcomes) // self.years)

        kept = dict(zip(OUTCOMES, torch.stack(outcomes, 2), strict=True))
        for name, yearly in zip(Decision._fields, zip(*decisions, strict=True), strict=True):
            kept[name] = torch.from_numpy(np.stack(yearly, 1))
        kept["values"] = adapter.model.theta.values.detach().expand(len(members), -1)
        kept["horizon"] = torch.full_like(ones, torch.inf)
        return kept


def _metrics(year: Year, failed: Tensor) -> dict[str, float]:
    medians = {f"loop/{name}": getattr(year, name).nanmedian().item() for name in ("stock", "f", "catch")}
    return medians | {"loop/share_failed": failed.mean().item()}
