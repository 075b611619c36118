"""The years of a strategy evaluation, for procedures that share an operating model, an assessment and a forecast."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstock.advice.rules import Perception, target_of_rule
from torchstock.advice.strategy.assessment import Assessed, AssessmentMethod
from torchstock.advice.strategy.operating import Conditioned
from torchstock.advice.strategy.procedure import Procedure, Quota
from torchstock.advice.strategy.true_stock import TrueStock
from torchstock.advice.streams import AdviceStream
from torchstock.errors import InputError
from torchstock.fitting import rng
from torchstock.fitting.internal import Settings
from torchstock.fitting.scenarios import Report, Stored, agree, no_report

OF_THE_STOCK = ("ssb", "fbar", "catch", "recruitment")
_FORECAST_AT_ONCE = 50  # members; their draws then stay in the processor's cache
_ROUNDING = 1e-8
_REFITTED = 1e-2  # two searches with a loose tolerance, compounded over the years


class Decided(NamedTuple):
    """[member], of one year: what the rule was shown and gave, and what came of that."""

    perceived: Tensor
    shown_f: Tensor
    shown_catch: Tensor
    target: Tensor
    rule_f: Tensor
    quota: Tensor
    borrowed: Tensor


def _adjusted(part: Callable[[Quota], np.ndarray], given: Quota) -> Tensor:
    try:
        return torch.from_numpy(np.broadcast_to(np.asarray(part(given), dtype=float), given.quota.shape).copy())
    except (TypeError, ValueError) as error:
        raise InputError(f"a limit or a banking must give a number for each replicate, but: {error}") from error


@dataclass
class ReplicateBlock:
    """Member m is procedure m // replicates at its m % replicates-th replicate, so all meet the same luck."""

    operating: Conditioned
    assessment: AssessmentMethod
    procedures: list[Procedure]
    replicates: range
    seed: int

    def _runs(self, members: Sequence[int], longest: int) -> list[tuple[Procedure, slice]]:
        """Neighbouring positions among the members that have one procedure."""
        numbers = [member // len(self.replicates) for member in members]
        runs = []
        first = 0
        for end in range(1, len(members) + 1):
            if end == len(members) or numbers[end] != numbers[first] or end - first == longest:
                runs.append((self.procedures[numbers[first]], slice(first, end)))
                first = end
        return runs

    def _decide(
        self,
        procedure: Procedure,
        assessed: Assessed,
        year: int,
        allowed: Mapping[int, Tensor],
        last_quota: Tensor,
        replicates: Sequence[int],
    ) -> Decided:
        years_managed = year - self.operating.first_year - 1
        streams = rng.streams([self.seed, AdviceStream.FORECAST, years_managed], replicates)
        expected = procedure.forecast(assessed, year, allowed, streams)
        shown = Perception(year, expected.ssb.numpy(), expected.last_f.numpy(), expected.last_catch.numpy())
        is_f, values = target_of_rule(procedure.rule, shown)
        target = torch.from_numpy(values.copy())
        rule_f = target if is_f else expected.f_for(target)
        quota = expected.catch_at(target) if is_f else target

        def as_it_stands(f: Tensor) -> Quota:
            ssb, next_ssb = expected.ssb_at(f)
            arrays = (each.numpy() for each in (quota, last_quota, f, expected.ssb, ssb, next_ssb))
            return Quota(year, years_managed, *arrays, trigger=getattr(procedure.rule, "trigger", 0.0))  # type: ignore[arg-type, misc]

        f = rule_f
        if procedure.limit is not None:
            limited = _adjusted(procedure.limit, as_it_stands(f))
            if procedure.banking is not None:
                f = torch.where(limited == quota, f, expected.f_for(limited))
            quota = limited
        borrowed = torch.zeros_like(quota)
        if procedure.banking is not None:
            borrowed = _adjusted(procedure.banking, as_it_stands(f))
        return Decided(expected.ssb, expected.last_f, expected.last_catch, target, rule_f, quota, borrowed)

    @torch.no_grad()
    def __call__(
        self, members: Sequence[int], settings: Settings, device: torch.device, report: Report
    ) -> dict[str, Tensor]:
        """[member, year]: the stock and its quota from the first simulated year, and the rest from the year after."""
        operating = self.operating
        replicates = [self.replicates[member % len(self.replicates)] for member in members]
        truth = TrueStock(operating, self.seed, replicates)
        assess = self.assessment.following(truth, settings, device)
        runs = self._runs(members, _FORECAST_AT_ONCE)

        zeros = truth.states.new_zeros(len(members))
        lowest_f = zeros + self.assessment.lowest_f
        first_catch = operating.settings.first_catch
        fished = [truth.fish(None if first_catch is None else zeros + first_catch, lowest_f)]
        quotas = [fished[0].catch]
        allowed = {operating.first_year: fished[0].catch}
        owed = zeros
        decisions = []
        failures = []
        for year in range(operating.first_year + 1, operating.first_year + 1 + operating.years):
            assessed = assess()
            parts = []
            for procedure, own in runs:
                known = {earlier: catch[own] for earlier, catch in allowed.items()}
                parts.append(
                    self._decide(procedure, assessed.of_members(own), year, known, quotas[-1][own], replicates[own])
                )
            decided = Decided(*(torch.cat(part) for part in zip(*parts, strict=True)))

            # Without advice last year's quota stands, and nothing more is banked or borrowed.
            good = assessed.converged & decided.quota.isfinite() & decided.borrowed.isfinite()
            quotas.append(torch.where(good, decided.quota, quotas[-1]))
            borrowed = torch.where(good, decided.borrowed, 0.0)
            allowed[year] = (quotas[-1] + borrowed - owed).clamp(min=0)
            owed = borrowed
            fished.append(truth.fish(allowed[year], lowest_f))
            decisions.append(decided)
            failures.append(~good)

            metrics = {f"loop/{name}": x.nanmedian().item() for name, x in zip(OF_THE_STOCK, fished[-1], strict=True)}
            metrics["loop/share_failed"] = failures[-1].double().mean().item()
            report(metrics, len(members) * len(failures) // operating.years)

        kept = dict(zip(Decided._fields, torch.stack([torch.stack(x) for x in decisions], 2), strict=True))
        kept |= dict(zip(OF_THE_STOCK, torch.stack([torch.stack(x) for x in fished], 2), strict=True))
        return kept | {"quota": torch.stack(quotas, 1), "failed": torch.stack(failures, 1)}

    def still_gives(self, chunks: Iterable[Stored], settings: Settings, device: torch.device) -> bool:
        """The rules are asked again about all that they were shown, and one member of each is simulated again."""
        samples: dict[int, Stored] = {}
        for chunk in chunks:
            for procedure, own in self._runs(chunk.members, len(chunk.members)):
                stored = chunk.part(own.start, own.stop - own.start)
                if not self._decides_alike(procedure, stored):
                    return False
                # An assessment on the brink of failing may fall the other way on another machine.
                steadiest = int(stored.arrays["failed"].sum(1).argmin())
                samples.setdefault(stored.members[0] // len(self.replicates), stored.part(steadiest, 1))
        members = [sample.members[0] for sample in samples.values()]
        found = self(members, replace(settings, standard_errors=False), device, no_report)
        tolerance = _REFITTED if self.assessment.lowest_f else _ROUNDING**0.5
        return all(
            agree(sample.arrays[name][0], found[name][row].numpy(), tolerance)
            for row, sample in enumerate(samples.values())
            for name in (*OF_THE_STOCK, "quota")
        )

    def _decides_alike(self, procedure: Procedure, stored: Stored) -> bool:
        for step in range(self.operating.years):
            shown = [stored.arrays[name][:, step] for name in ("perceived", "shown_f", "shown_catch")]
            _, target = target_of_rule(procedure.rule, Perception(self.operating.first_year + 1 + step, *shown))
            if not agree(stored.arrays["target"][:, step], target, _ROUNDING):
                return False
        return True
