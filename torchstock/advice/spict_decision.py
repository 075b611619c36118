"""From a management rule to its factor on F, and to its line of the advice table."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import scipy
import torch
from torch import Tensor

from torchstock.advice.spict_outlook import ManagedFuture, Outlook
from torchstock.advice.spict_rules import MEDIAN, ManagementRule
from torchstock.advice.targets import crossing
from torchstock.errors import warn
from torchstock.fitting.batch import Z95

_HEADROOM = 2.0  # a stock whose F or Fmsy is near the highest rate of a projection may be fished this much harder
_SAFE_ENOUGH = 1e-3  # of Bmsy, under a safeguard's limit


@dataclass
class Manager:
    """Tensors are [member]. `last_catch` is the fitted catch of the last observed year."""

    outlook: Outlook
    last_catch: Tensor

    @cached_property
    def unmanaged(self) -> ManagedFuture:
        return self.outlook.expected(torch.ones_like(self.last_catch))

    @cached_property
    def _sds_at_start(self) -> dict[str, Tensor]:
        return self.outlook.sds(torch.ones_like(self.last_catch), ["b_ratio_start", "f_ratio_start"])

    def factor(self, name: str, rule: ManagementRule) -> Tensor:
        """That of the rule, before any fractile of the catch."""
        if rule.target is None:
            return self._msy_factor(rule)
        target, value = rule.target
        if target == "f_factor":
            return torch.full_like(self.last_catch, value)
        if target == "f_absolute":
            return value / self.unmanaged.f_start.exp()
        if target == "catch_absolute":
            return self._factor_for(name, torch.full_like(self.last_catch, value))
        period = self.outlook.period
        years = (period.end - period.start) * self.outlook.model.euler_step
        return self._factor_for(name, value * years * self.last_catch)

    def _catch(self, factor: Tensor) -> Tensor:
        return factor * self.outlook.expected(factor).catch.exp()

    def _factor_for(self, name: str, catch: Tensor) -> Tensor:
        f = self.unmanaged.f_start.exp()
        fmsy = torch.exp(self.unmanaged.f_start - self.unmanaged.f_ratio_start)
        highest_f = (_HEADROOM * torch.maximum(f, fmsy)).clamp(min=self.outlook.model.highest_rate)
        highest = highest_f / f
        if bool((self._catch(highest) < catch).any()):
            warn(
                f"the catch of the scenario {name} is more than the stock can supply; its line has the most that it can"
            )
        found = crossing(lambda factor: self._catch(factor) - catch, torch.zeros_like(highest), highest)
        return found.masked_fill(catch.isnan(), torch.nan)

    def _msy_factor(self, rule: ManagementRule) -> Tensor:
        log_ratio = self.unmanaged.f_ratio_start
        if rule.f_fractile != MEDIAN:
            log_ratio = log_ratio - scipy.special.ndtri(rule.f_fractile) * self._sds_at_start["f_ratio_start"]
        factor = torch.exp(-log_ratio)
        if rule.ramp is not None:
            foot, top = rule.ramp
            status = self._status(rule.b_fractile, factor if rule.ramp_at_end else None)
            factor = factor * ((status - foot) / (top - foot)).clamp(0, 1)
        if rule.limit is not None:
            status = self._status(rule.b_fractile, factor if rule.limit_at_end else None)
            factor = factor.masked_fill(status < rule.limit, 0.0).masked_fill(status.isnan(), torch.nan)
        if rule.safeguard is not None:
            factor = self._safeguarded(factor, *rule.safeguard)
        return factor

    def _status(self, fractile: float, factor: Tensor | None) -> Tensor:
        """A fractile of B/Bmsy: at the evaluation time under this factor, or with None as the period starts."""
        log_ratio = self.unmanaged.b_ratio_start if factor is None else self.outlook.expected(factor).b_ratio
        if fractile == MEDIAN:
            return log_ratio.exp()
        sd = self._sds_at_start["b_ratio_start"] if factor is None else self.outlook.sds(factor, ["b_ratio"])["b_ratio"]
        return torch.exp(log_ratio + scipy.special.ndtri(fractile) * sd)

    def _safeguarded(self, factor: Tensor, limit: float, probability: float) -> Tensor:
        """Lowered until the stock ends above the limit with that probability, and to zero if it never does."""
        status = self._status(1 - probability, factor)
        factor = factor.masked_fill(status.isnan(), torch.nan)
        is_unsafe = status < limit - _SAFE_ENOUGH
        if not bool(is_unsafe.any()):
            return factor
        safe = crossing(lambda tried: limit - self._status(1 - probability, tried), torch.zeros_like(factor), factor)
        return torch.where(is_unsafe, safe, factor)

    def line(self, name: str, rule: ManagementRule) -> dict[str, Tensor]:
        """With a fractile of the catch, the line describes the F that takes that smaller catch."""
        rule_factor = self.factor(name, rule)
        factor = rule_factor
        if rule.catch_fractile != MEDIAN:
            sd = self.outlook.sds(factor, ["catch"])["catch"]
            factor = self._factor_for(
                name, self._catch(factor) * torch.exp(scipy.special.ndtri(rule.catch_fractile) * sd)
            )
        future = self.outlook.expected(factor)
        sds = self.outlook.sds(factor, ["catch", "b_ratio", "f_ratio"])
        catch = factor * future.catch.exp()
        b_ratio = future.b_ratio.exp()
        f_ratio = factor * future.f_ratio.exp()
        return {
            "f_factor": factor,
            "catch": catch,
            **_limits("catch", catch, sds["catch"]),
            "catch_log_sd": sds["catch"],
            "b_over_bmsy_end": b_ratio,
            "f_over_fmsy_end": f_ratio,
            **_limits("b_over_bmsy", b_ratio, sds["b_ratio"]),
            **_limits("f_over_fmsy", f_ratio, sds["f_ratio"]),
            "biomass_end": future.b.exp(),
            "f_end": factor * future.f.exp(),
            "biomass_change": 100 * torch.expm1(future.b_change),
            "f_change": 100 * (factor * future.f_change.exp() - 1),
            "rule_f_factor": rule_factor,
        }


def _limits(name: str, estimate: Tensor, log_sd: Tensor) -> dict[str, Tensor]:
    spread = torch.exp(Z95 * log_sd)
    return {f"{name}_low": estimate / spread, f"{name}_high": estimate * spread}
