"""The checklist by which ICES accepts a SPiCT assessment, as far as it applies to a model."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchstock.checks import check_number
from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.estimates import Role
from torchstock.errors import InputError
from torchstock.fitting import rng
from torchstock.fitting.result import Fit
from torchstock.fitting.starts import SAME_NLL
from torchstock.fitting.timed import HasObservationTimes, HasShortSteps
from torchstock.studies._hindcast import hindcast
from torchstock.studies._jitter import jitter
from torchstock.studies._residuals import residuals
from torchstock.studies._retro import retro
from torchstock.studies.box_pierce import box_pierce_p
from torchstock.studies.study import Study

PASS = "pass"
WARNING = "warning"
FAIL = "fail"
NOT_RUN = "not run"

_LEVEL = 0.05
_CLEAR_LEVEL = 0.01  # the guidelines let slight violations pass
_LARGE_RHO = 0.2  # the guidelines set no bound, so past this one there is only a warning
_SHAPES = (0.1, 0.9)
_WIDE_JITTER = 1.0  # nearly the spread of SPiCT's starts, which run from a tenth to ten times
_RATIOS = {"b_over_bmsy": "B/Bmsy", "f_over_fmsy": "F/Fmsy"}
_TITLES = {"mean_b_over_bmsy": "B/Bmsy", "mean_f_over_fmsy": "F/Fmsy", **_RATIOS}
_RETRO_SERIES = (("mean_b_over_bmsy", "mean_f_over_fmsy"), tuple(_RATIOS), ("ssb", "fbar", "recruitment"))


class ChecklistLine(NamedTuple):
    """A line of the table."""

    check: str
    value: float
    verdict: str
    criterion: str


def checklist(
    fit: Fit,
    peels: int = 5,
    *,
    starts: int = 10,
    seed: int = 1,
    studies: Sequence[Study] = (),
    device: str | torch.device = "auto",
) -> Study:
    """The table `checklist` has a line for each check: its value, a verdict, and the criterion for that.

    A verdict is "pass", "warning" where the guidelines leave it to judgement, "fail", or "not run" with the reason.
    The production curve and the width of the limits are checked only for a model that has reference points.

    Args:
        peels: of the retrospective and of the hindcast.
        starts, seed: of the refits from other starting values.
        studies: any of this fit's residuals, retro, hindcast and jitter that are at hand, and need not be run again.
    """
    if not isinstance(fit, Fit) or len(fit) != 1:
        raise InputError("a checklist takes a single fit, as from torchstock.fit(model); pick one, as in fit[0]")
    check_number("peels", peels, 1, whole=True)
    rng.check_replicates(starts, seed)
    if any(not isinstance(each, Study) or each.base is None or each.base.nll[0] != fit.nll[0] for each in studies):
        raise InputError("the studies given to a checklist must be studies of the same fit")
    at_hand = {study.name: study for study in studies}

    def judged(
        name: str, title: str, run: Callable[[], Study], judge: Callable[[Study], list[ChecklistLine]]
    ) -> list[ChecklistLine]:
        if not fit.converged[0]:
            return [ChecklistLine(title, math.nan, NOT_RUN, "it needs a converged fit")]
        try:
            return judge(at_hand.get(name) or run())
        except InputError as error:
            return [ChecklistLine(title, math.nan, NOT_RUN, str(error))]

    model = fit.model
    cut = "spict" if isinstance(model, HasShortSteps) else "time"
    run_jitter = partial(jitter, fit, starts, seed=seed, device=device)
    if isinstance(model, HasObservationTimes):
        run_jitter = partial(run_jitter, sd=_WIDE_JITTER)
    has_errors = fit.converged[0] and model.has_likelihood
    complete = Fit([fit.internal.with_errors()], fit.internal.settings) if has_errors else fit
    checks = [
        _convergence(complete),
        _finite_errors(complete),
        *judged("residuals", "One-step residuals", partial(residuals, fit, device=device), _residual_tests),
        *judged(
            "retro", "Retrospective", partial(retro, fit, peels, cut=cut, device=device), partial(_drift, complete)
        ),
        *_production_curve(complete),
        *_widths(complete),
        *judged("jitter", "Other starts", run_jitter, _other_starts),
        *judged("hindcast", "Hindcast", partial(hindcast, fit, peels, device=device), _prediction_skill),
    ]
    return Study("checklist", {"checklist": pd.DataFrame(checks)}, fit)


def _convergence(fit: Fit) -> ChecklistLine:
    row = fit.summary().iloc[0]
    if row["converged"]:
        return ChecklistLine("Convergence: largest gradient", row["max_gradient"], PASS, "the search converged")
    return ChecklistLine("Convergence: largest gradient", row["max_gradient"], FAIL, row["message"])


def _finite_errors(fit: Fit) -> ChecklistLine:
    title = "Standard errors that are not finite"
    (batch,) = fit.internal.batches
    estimates = batch.estimates
    if not batch.model.has_likelihood or estimates.errors is None:
        return ChecklistLine(title, math.nan, NOT_RUN, "it needs a converged fit of a likelihood")
    is_free = np.isin(to_numpy(estimates.roles), (Role.ESTIMATED, Role.AT_BOUND, Role.AT_LIMIT))
    count = int((is_free & ~np.isfinite(to_numpy(estimates.errors))).sum())
    for name, sd in estimates.derived_sd.items():
        count += int((estimates.derived[name].isfinite() & ~sd.isfinite()).sum())
    return ChecklistLine(title, count, FAIL if count else PASS, "none")


def _residual_tests(study: Study) -> list[ChecklistLine]:
    assert study.base is not None
    is_spict = isinstance(study.base.model, HasShortSteps)
    table = study.tables["residuals"]
    checks = []
    for row in study.table.to_dict("records"):
        own = table["residual"][table["fleet"] == row["fleet"]].to_numpy()
        tests = {
            "bias": row["bias_p"],
            "autocorrelation": box_pierce_p(own) if is_spict else row["ljung_box_p"],
            "normality": row["normality_p"],
        }
        checks += [_significance(f"Residuals of {row['fleet']}: {name}", p) for name, p in tests.items()]
    return checks


def _significance(title: str, p: float) -> ChecklistLine:
    if math.isnan(p):
        return ChecklistLine(title, p, NOT_RUN, "there are too few residuals")
    criterion = f"p above {_LEVEL}; it fails under {_CLEAR_LEVEL}"
    if p > _LEVEL:
        return ChecklistLine(title, p, PASS, criterion)
    return ChecklistLine(title, p, WARNING if p >= _CLEAR_LEVEL else FAIL, criterion)


def _drift(fit: Fit, study: Study) -> list[ChecklistLine]:
    rhos = study.table.set_index("quantity")["rho"]
    known_sets = ([name for name in names if name in rhos] for names in _RETRO_SERIES)
    quantities = next(filter(None, known_sets), rhos.index[:2].tolist())
    refits = study.summary()
    failed = int((~refits["converged"]).sum())
    checks = [ChecklistLine("Retrospective: peels that failed", failed, WARNING if failed else PASS, "none")]
    if failed == len(refits):
        return checks
    for quantity in quantities:
        title = f"Retrospective of {_TITLES.get(quantity, quantity)}"
        verdict = PASS if abs(rhos[quantity]) <= _LARGE_RHO else WARNING
        checks.append(ChecklistLine(f"{title}: Mohn's rho", rhos[quantity], verdict, f"within ±{_LARGE_RHO}"))
        limits = fit.series(quantity)[["year", "low", "high"]].dropna()
        if len(limits):
            outside = _peels_outside(study, quantity, limits)
            checks.append(
                ChecklistLine(f"{title}: peels outside the 95% limits", outside, FAIL if outside else PASS, "none")
            )
    return checks


def _peels_outside(study: Study, quantity: str, limits: pd.DataFrame) -> int:
    """How many of the converged peels leave the full fit's limits in any year up to their last."""
    ends = study.tables["peels"]
    ends = ends[(ends["quantity"] == quantity) & ends["converged"]].set_index("peel")["year"]
    paths = study.series(quantity)[["member", "year", "estimate"]].merge(limits)
    paths = paths[paths["year"] <= paths["member"].map(ends)]
    is_outside = (paths["estimate"] < paths["low"]) | (paths["estimate"] > paths["high"])
    return paths["member"][is_outside].nunique()


def _production_curve(fit: Fit) -> list[ChecklistLine]:
    found = fit.quantities().set_index("quantity")["estimate"]
    bmsy = found.get("bmsy_deterministic", found.get("bmsy"))
    if bmsy is None or "k" not in found or not fit.converged[0]:
        return []
    low, high = _SHAPES
    shape = bmsy / found["k"]
    return [
        ChecklistLine(
            "Production curve: Bmsy/K", shape, PASS if low <= shape <= high else FAIL, f"from {low} to {high}"
        )
    ]


def _widths(fit: Fit) -> list[ChecklistLine]:
    """SPiCT counts the powers of ten between the last limits, so 0.11 to 9.9 gives 1, and 0.09 to 1.1 gives 2."""
    quantities = fit.quantities().set_index("quantity")
    series = fit.series()
    checks = []
    for name, label in _RATIOS.items():
        own = series[series["quantity"] == name]
        if own.empty:
            continue
        last = quantities.loc[f"{name}_last"] if f"{name}_last" in quantities.index else own.iloc[-1]
        title = f"Limits of the last {label}: orders of magnitude"
        if not 0 < last["low"] <= last["high"] < math.inf:
            checks.append(ChecklistLine(title, math.nan, NOT_RUN, "it has no finite limits"))
            continue
        orders = math.floor(math.log10(last["high"])) - math.floor(math.log10(last["low"]))
        criterion = f"at most 1; they are {last['low']:.3g} to {last['high']:.3g}"
        checks.append(ChecklistLine(title, orders, PASS if orders <= 1 else FAIL, criterion))
    return checks


def _other_starts(study: Study) -> list[ChecklistLine]:
    """Runs that fail are ignored. One that ends in a worse optimum casts less doubt than one that finds a better."""
    title = "Other starts that end elsewhere"
    optima = study.table
    if optima.empty:
        return [ChecklistLine(title, math.nan, WARNING, "none of the other starts converged")]
    converged = int(optima["starts"].sum())
    same = optima["starts"][optima["difference"].abs() < SAME_NLL]
    elsewhere = converged - (int(same.max()) if len(same) else 0)
    criterion = f"none of the {converged} that converged; a lower objective fails"
    if optima["difference"].min() < -SAME_NLL:
        return [ChecklistLine(title, elsewhere, FAIL, criterion)]
    return [ChecklistLine(title, elsewhere, WARNING if elsewhere else PASS, criterion)]


def _prediction_skill(study: Study) -> list[ChecklistLine]:
    """The guidelines set no bound on MASE, so it cannot fail."""
    checks = []
    for fleet, mase in zip(study.table["fleet"], study.table["mase"], strict=True):
        title = f"Hindcast of {fleet}: MASE"
        if math.isnan(mase):
            checks.append(ChecklistLine(title, mase, NOT_RUN, "no value of it was predicted"))
        else:
            checks.append(ChecklistLine(title, mase, PASS if mase < 1 else WARNING, "under 1"))
    return checks
