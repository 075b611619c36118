"""Management strategy evaluation: the closed loop, with the real assessment inside it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.dynamics import Dynamics, Year
from torchstock.advice.monitoring import AgeMonitor, Assessor, BiomassMonitor
from torchstock.advice.outlook import Outlook, has_ages
from torchstock.advice.rules import Perception, Rule
from torchstock.advice.targets import level_for_catch
from torchstock.checks import check_flags, check_number
from torchstock.errors import InputError, warn
from torchstock.fitting import noise
from torchstock.fitting.launching import is_leader
from torchstock.fitting.protocol import Model
from torchstock.fitting.result import Fit, Settings
from torchstock.fitting.runner import Arm, Report, Run, RunOptions, run_arms
from torchstock.models.sam.model import SAM
from torchstock.studies.study import Study

PERFECT = "perfect"
_LOWEST_F = 1e-3  # a closed fishery still has a bycatch, without which no catch has a log
_OUTCOMES = ("stock", "f", "catch", "recruitment", "advice", "perceived", "failed")


def _target(rule: Rule, perceived: Perception) -> tuple[bool, np.ndarray]:
    """Whether it is an F, and its values."""
    found = rule(perceived)
    try:
        kind, values = found[0], np.broadcast_to(np.asarray(found[1], dtype=float), perceived.stock.shape)
    except (TypeError, ValueError, IndexError):
        kind, values = "", np.zeros(0)
    if kind not in ("f", "catch") or (values < 0).any():
        raise InputError('a rule must give ("f", values) or ("catch", values), with a value of 0 or more for each')
    return kind == "f", values


@dataclass
class Loop:
    """Member m is replicate m // rules under rule m % rules, so that every rule meets the same luck."""

    outlook: Outlook
    rules: list[Rule]
    years: int
    seed: int
    estimation: Callable[[Any], Model] | str | None
    implementation_sd: float
    highest_f: float
    noisy: bool

    def _advice(
        self, seen: Dynamics, state: Any, now: int, year: int, quotas: dict[int, Tensor], last: Year, members: range
    ) -> tuple[Tensor, Tensor]:
        """The catch for `year` and the stock expected in it, from the `state` of the dynamics' own year `now`.

        `last` is the year before, for when no projection leads through it.
        """
        level = torch.ones(len(members), dtype=torch.float64)
        f, catch = last.f * level, last.catch * level
        for step in range(now, year - seen.first_year):
            if seen.last_catch_year < seen.first_year + step and seen.first_year + step in quotas:
                level = level_for_catch(seen, state, step, quotas[seen.first_year + step], self.highest_f)
            (_, f, catch, _), state = seen.advance(state, step, level)
        step = year - seen.first_year
        expected = seen.advance(state, step, f / seen.unit_f(step))[0]
        arrays = [each.numpy() for each in (expected.stock, f, catch)]
        is_f, values = np.zeros(len(members), dtype=bool), np.zeros(len(members))
        for number, rule in enumerate(self.rules):
            if (own := np.array(members) % len(self.rules) == number).any():
                is_f[own], values[own] = _target(rule, Perception(year, *(each[own] for each in arrays)))
        targets = torch.from_numpy(values)
        at_f = seen.advance(state, step, targets.clamp(max=self.highest_f) / seen.unit_f(step))[0].catch
        return torch.where(torch.from_numpy(is_f), at_f, targets), expected.stock

    @torch.no_grad()
    def __call__(self, members: range, settings: Settings, device: torch.device, report: Report) -> dict[str, Tensor]:
        model, replicates = self.outlook.model, [member // len(self.rules) for member in members]
        interim, ones = int(has_ages(model)), torch.ones(len(members), dtype=torch.float64)
        true = self.outlook.dynamics(self.years + 1, self.seed, replicates if self.noisy else None)
        errors = noise.draws([self.seed, 5], replicates, lambda x: x.standard_normal(self.years + 1), ones)
        errors = torch.exp(self.implementation_sd * errors - self.implementation_sd**2 / 2)
        monitor = assessor = None
        if not isinstance(self.estimation, str):
            monitor = (AgeMonitor if interim else BiomassMonitor)(model, self.years, self.seed, replicates)
            assessor = Assessor(self.estimation, self.outlook.fit._base("a closed loop").to("cpu"), settings, device)
        state, quotas, rows = true.start, dict[int, Tensor](), []
        last = true.advance(state, 0, ones)[0]
        last = last if interim else last._replace(catch=ones * model.last_catch())
        for step in range(interim + self.years):
            year, level = true.first_year + step, ones
            if step >= interim:
                if monitor is None or assessor is None:
                    good = ones > 0
                    advice, perceived = self._advice(true, state, step, year, {}, last, members)
                else:
                    seen, good = assessor.assess(monitor.data(step - interim), monitor.record())
                    known = last._replace(f=seen.unit_f(0))
                    advice, perceived = self._advice(seen, seen.start, 0, year, quotas, known, members)
                good = good & advice.isfinite()
                quotas[year] = torch.where(good, advice, quotas.get(year - 1, last.catch))
                level = level_for_catch(true, state, step, quotas[year] * errors[:, step], self.highest_f)
                level = torch.maximum(level, _LOWEST_F * (monitor is not None) / true.unit_f(step))
            found, following = true.advance(state, step, level)
            if monitor is not None:
                monitor.note(true, state, step, level, found, following)
            state, last = following, found
            if step >= interim:
                rows.append(torch.stack([*found, quotas[year], perceived.masked_fill(~good, torch.nan), 1.0 * ~good]))
                metrics = {
                    f"loop/{name}": each.nanmedian().item() for name, each in zip(_OUTCOMES[:3], found, strict=False)
                }
                report(
                    metrics | {"loop/share_failed": (~good).double().mean().item()},
                    len(members) * len(rows) // self.years,
                )
        outcomes = dict(zip(_OUTCOMES, torch.stack(rows, 2), strict=True))
        return outcomes | {"values": model.theta.values.detach().expand(len(members), -1), "horizon": ones * torch.inf}


def _fingerprint(rule: Rule, year: int) -> str:
    """A function has no name that tells it from another, so a resumed study compares what it does, every 0.05%."""
    stocks = np.geomspace(1e-3, 1e12, 70_000)
    is_f, values = _target(rule, Perception(year, stocks, np.arange(len(stocks)) % 997 / 500, np.roll(stocks, 3000)))
    code = getattr(getattr(rule, "__code__", None), "co_consts", ())
    own = [is_f, repr(rule) if is_dataclass(rule) else [x for x in code if isinstance(x, int | float)]]
    return hashlib.sha256(
        repr(own).encode() + values.astype(np.float32).tobytes() * (not is_dataclass(rule))
    ).hexdigest()


def _performance(paths: pd.DataFrame, stock: str, limit: float | None, start: int) -> dict[str, float]:
    """Of one rule, from the year `start`. The counts are of all years."""
    wide = {name: paths.pivot(index="replicate", columns="year", values=name) for name in (stock, "catch")}
    catch, size = (wide[name].loc[:, start:] for name in ("catch", stock))
    changes = wide["catch"].diff(axis=1).loc[:, start:].abs()
    under = ~(size >= limit) if limit is not None else size * np.nan
    risk = under.mean(axis=1)
    return {
        "risk": risk.mean(),
        "risk_se": risk.sem(),
        "highest_yearly_risk": under.mean().max(),
        "catch": catch.mean(axis=1).median(),
        stock: size.mean(axis=1).median(),
        "catch_variability": (changes.mean(axis=1) / catch.mean(axis=1)).median(),
        "assessment_error": (paths["perceived"] / paths[stock] - 1)[paths["year"] >= start].median(),
        "assessments": len(paths),
        "failed": int(paths["failed"].sum()),
    }


def closed_loop(
    fit: Fit,
    rules: Mapping[str, Rule],
    years: int = 20,
    replicates: int = 200,
    *,
    seed: int = 1,
    limit: float | None = None,
    estimation: Callable[[Any], Model] | str | None = None,
    implementation_sd: float = 0.0,
    recruitment: str | None = None,
    settling_years: int = 0,
    highest_f: float = 2.0,
    noise_free: bool = False,
    **run: Unpack[RunOptions],
) -> Study:
    """Manage a stock like the fit's by each rule. The tables are `performance`, `years` and `paths`.

    Each year the assessment is refitted to the real data and those simulated since. Where it fails, last year's quota
    stands, the year is counted as failed, and the next one starts from the last good fit.

    Args:
        fit: of SAM or a biomass model. It is the operating model.
        limit: the risk is the probability that the true SSB or biomass is under it.
        estimation: a function from a `Stock` or `Catches` to a model; by default the fit's own. "perfect" knows the
            truth, the coming recruits included.
        implementation_sd: of the log of the catch over the quota. The mean catch is the quota.
        recruitment: as in `reference_points`.
        settling_years: the first ones, which the performance leaves out.
        highest_f: a quota that would need more is not taken in full.
        noise_free: the operating model is at its estimates, and has no process noise.
    """
    noise.check_replicates(replicates, seed)
    if not isinstance(rules, Mapping) or not rules or not all(map(callable, rules.values())):
        raise InputError('rules must give each name a rule, as in {"ices": HockeyStick(0.3, 150_000)}')
    if not (estimation is None or estimation == PERFECT or callable(estimation)):
        raise InputError(f'estimation is {estimation!r}; give a function from the data to a model, or "perfect"')
    outlook = Outlook(fit, recruitment, usual_biology_years=3)
    if has_ages(outlook.model) and not isinstance(outlook.model, SAM) and estimation != PERFECT:
        raise InputError(
            f"a fit of {outlook.model.family} cannot simulate future data; give a fit of SAM, "
            f"with {outlook.model.family} as the estimation model (--estimation)"
        )
    outlook.check_size(years, 1)
    check_flags(noise_free=noise_free)
    check_number("settling_years", settling_years, 0, years - 1, whole=True)
    for name, value in {"implementation_sd": implementation_sd, "highest_f": highest_f, "limit": limit or 0}.items():
        check_number(name, value, 0)
    central = outlook.dynamics(1) if noise_free else outlook.dynamics(1, seed, [0])
    highest_f, first = min(highest_f, central.highest_f), central.first_year + has_ages(outlook.model)
    loop = Loop(outlook, list(rules.values()), years, seed, estimation, implementation_sd, highest_f, not noise_free)

    options = {name: getattr(loop, name) for name in ("years", "seed", "implementation_sd", "highest_f", "noisy")}
    options |= {"replicates": replicates, "recruitment": outlook.recruitment, "perfect": estimation == PERFECT}
    options["rules"] = [[str(name), _fingerprint(rule, first)] for name, rule in rules.items()]
    data = "stock" if has_ages(outlook.model) else "catches"
    sources = [estimation(getattr(outlook.model, data)())] if callable(estimation) else []
    arm = Arm(outlook.model, range(replicates * len(rules)), None, sources=sources, work=loop)
    where = Run(**run)
    settings = replace(fit._settings, standard_errors=False, memory_gb=where.memory_gb or fit._settings.memory_gb)
    (batch,), watcher = run_arms("closed-loop", [arm], options, settings, where)

    names = dict(zip(_OUTCOMES[:2], central.names, strict=False))
    keys = pd.MultiIndex.from_product(
        [range(replicates), list(map(str, rules)), range(first, first + years)], names=["replicate", "rule", "year"]
    )
    paths = (
        pd.DataFrame({names.get(x, x): batch.array(x).ravel() for x in _OUTCOMES}, keys)
        .reset_index()
        .astype({"failed": bool})
    )
    paths = paths if has_ages(outlook.model) else paths.drop(columns="recruitment")
    rows = [
        {"rule": x} | _performance(own, central.names[0], limit, first + settling_years)
        for x, own in paths.groupby("rule", sort=False)
    ]
    long = paths.melt(["rule", "year"], list(central.names), "quantity").groupby(
        ["rule", "quantity", "year"], sort=False
    )["value"]
    yearly = pd.concat(
        {name: long.quantile(x) for name, x in (("estimate", 0.5), ("low", 0.025), ("high", 0.975))}, axis=1
    )
    study = Study(
        "closed-loop", {"performance": pd.DataFrame(rows), "years": yearly.reset_index(), "paths": paths}, fit
    )
    if is_leader():
        if where.out is not None:
            study.write(where.out)
        watcher.draw(study)
    if failed := int(paths["failed"].sum()):
        warn(f"{failed} of {len(paths)} assessments failed, and left the year before's quota standing")
    return study
