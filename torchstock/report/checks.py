"""The checks with which a report opens. Their bounds are rules of thumb, which point to where a reader should look."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchstock.display import counted, number
from torchstock.errors import InputError
from torchstock.fitting.starts import SAME_NLL
from torchstock.models.biomass.spict import SPiCT
from torchstock.models.sam.notes import DEFAULTS_FITTED
from torchstock.report.assessment import Assessment
from torchstock.report.words import RESIDUAL_TESTS, heading_of

_RIVAL_OBJECTIVE = 2.0  # a likelihood ratio that the data cannot call decisive
_DOUBTFUL_P = 0.05
_FAILED_P = 0.001
_USUAL_RHO = (-0.15, 0.20)
_SHORT_LIVED_RHO = (-0.22, 0.30)
_DOUBTFUL_CHANGE = 0.2
_FAILED_CHANGE = 0.5
_FAILED_MASE = 2.0
_STOCK_SIZES = ("ssb", "mean_b_over_bmsy", "b_over_bmsy", "biomass", "abundance")
_FISHING_RATES = ("fbar", "mean_f_over_fmsy", "f_over_fmsy", "f", "harvest_rate")
_MOST_NAMED = 4


class Verdict(StrEnum):
    PASSED = "passed"
    DOUBTFUL = "doubtful"
    FAILED = "failed"
    NOT_RUN = "not run"


class Check(NamedTuple):
    """`finding` has its number, `rule` says how that is judged, and `section` is where the report shows it."""

    name: str
    verdict: Verdict
    finding: str
    rule: str
    section: str


def _verdict(is_doubtful: bool, has_failed: bool = False) -> Verdict:
    return Verdict.FAILED if has_failed else Verdict.DOUBTFUL if is_doubtful else Verdict.PASSED


def _listed(names: Sequence[object]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(str, names[:_MOST_NAMED])) + more


def convergence(assessment: Assessment) -> Iterator[Check]:
    summary = assessment.summary
    rule = "Fails unless the fit converged. Doubtful if the model has a remark on it."
    if not summary["converged"]:
        yield Check("Convergence", Verdict.FAILED, f"{summary['status']}: {summary['message']}", rule, "parameters")
        return
    finding = f"largest gradient {summary['max_gradient']:.0e}"
    if pd.isna(summary["max_gradient"]):
        finding = f"settled in {counted(summary['evaluations'], 'iteration')}"
    (batch,) = assessment.fit.internal.batches
    remarks = [each.text for each in batch.model.diagnostics(batch.estimates) if each.applies[0]]
    if batch.model.has_likelihood and batch.estimates.errors is None:
        remarks.append("it was fitted without standard errors, so its parameters may not be identified")
    yield Check("Convergence", _verdict(bool(remarks)), "; ".join([finding, *remarks]), rule, "parameters")


def other_optima(assessment: Assessment) -> Iterator[Check]:
    assessment.fit.internal.single("this check")
    own = assessment.fit.optima()
    yield judged_optima(own if len(own) else assessment.optima())


def own_optima(assessment: Assessment) -> Iterator[Check]:
    """Beside SPiCT's checklist, which has starts of its own."""
    if len(assessment.fit.optima()):
        yield from other_optima(assessment)


def judged_optima(optima: pd.DataFrame) -> Check:
    """From the columns difference, each optimum's objective less the fit's, starts, and perhaps status."""
    rule = (
        f"Fails if another start finds a better optimum that is sound. Doubtful if one is within {_RIVAL_OBJECTIVE:g}."
    )
    total = optima["starts"].sum()
    differences = optima["difference"].sort_values(key=np.abs)
    if total < 2:
        return Check("Other optima", Verdict.DOUBTFUL, "hardly any other start converged", rule, "optima")
    is_found_again = abs(differences.iloc[0]) < SAME_NLL
    others = differences.iloc[1:] if is_found_again else differences
    same = optima["starts"][differences.index[0]] if is_found_again else 0
    finding = f"{same} of {total} converged starts reach this optimum"
    if len(others):
        finding += f"; the best other's objective differs by {others.min():+.2f}"
    is_sound = optima["status"][others.index] == "converged" if "status" in optima else True
    verdict = _verdict((others < _RIVAL_OBJECTIVE).any(), ((others < -SAME_NLL) & is_sound).any())
    return Check("Other optima", verdict, finding, rule, "optima")


def parameters_at_limits(assessment: Assessment) -> Iterator[Check]:
    assessment.fit.internal.single("this check")
    if not assessment.model.is_minimised:
        raise InputError(f"{assessment.model.family} estimates no parameters by a search")
    table = assessment.fit.parameters()
    stuck = table["parameter"][table["role"].isin(["at-limit", "at-bound"])].tolist()
    finding = f"{len(stuck)} of {assessment.summary['n_parameters']}"
    if stuck:
        finding += f": {_listed(stuck)}"
    rule = "Doubtful if any stopped at a bound, or ran to where it has no effect."
    yield Check("Parameters at limits", _verdict(bool(stuck)), finding, rule, "parameters")


def judged_residuals(name: str, p_values: dict[str, float], section: str) -> Check:
    """By the smallest of several tests, with Bonferroni's allowance for their number."""
    p_values = {test: p for test, p in p_values.items() if np.isfinite(p)}
    if not p_values:
        return Check(name, Verdict.NOT_RUN, "there are too few residuals", "", section)
    worst = min(p_values, key=p_values.__getitem__)
    adjusted = p_values[worst] * len(p_values)
    rule = f"The smallest p times the {len(p_values)} tests: doubtful under {_DOUBTFUL_P}, fails under {_FAILED_P}."
    verdict = _verdict(adjusted < _DOUBTFUL_P, adjusted < _FAILED_P)
    return Check(name, verdict, f"{worst}: p = {p_values[worst]:.2g}", rule, section)


def residuals(assessment: Assessment) -> Iterator[Check]:
    for row in assessment.residuals().table.to_dict("records"):
        p_values = {words: row[column] for column, words in RESIDUAL_TESTS.items() if column in row}
        yield judged_residuals(f"Residuals of {row['fleet']}", p_values, "residuals")


def process_residuals(assessment: Assessment) -> Iterator[Check]:
    if not assessment.has_process():
        return
    tests = assessment.process_residuals().table.to_dict("records")
    p_values = {
        f"{words} of {row['process']}": row[key] for row in tests for key, words in RESIDUAL_TESTS.items() if key in row
    }
    yield judged_residuals("Process residuals", p_values, "residuals")


def _main_series(names: Sequence[str], kinds: Sequence[Sequence[str]]) -> list[str]:
    """The first of each kind that the fit has. A model of the user's own is judged by its first series."""
    found = [next((name for name in kind if name in names), None) for kind in kinds]
    chosen = [name for name in found if name] or list(names[:1])
    if not chosen:
        raise InputError("the model has no series by year to compare")
    return chosen


def mohns_rho(assessment: Assessment) -> Iterator[Check]:
    table = assessment.retro().table.set_index("quantity")
    for quantity in _main_series(table.index.tolist(), (_STOCK_SIZES, _FISHING_RATES)):
        row = table.loc[quantity]
        used = len(row["peels_used"].split())
        yield judged_rho(f"Mohn's rho of {heading_of(quantity)}", row["rho"], used, assessment.peels)


def judged_rho(name: str, rho: float, used: int, peels: int) -> Check:
    rule = "Doubtful outside {:g} to {:g}, or if a peel failed. ".format(*_USUAL_RHO)
    rule += "Fails outside {:g} to {:g}.".format(*_SHORT_LIVED_RHO)
    if not used:
        return Check(name, Verdict.FAILED, "no peel could be used", rule, "retrospective")
    is_usual = _USUAL_RHO[0] <= rho <= _USUAL_RHO[1]
    is_tolerable = _SHORT_LIVED_RHO[0] <= rho <= _SHORT_LIVED_RHO[1]
    finding = f"{rho:+.3f}, from {used} of {counted(peels, 'peel')}"
    return Check(name, _verdict(not is_usual or used < peels, not is_tolerable), finding, rule, "retrospective")


def leave_out(assessment: Assessment) -> Iterator[Check]:
    table = assessment.leave_out().table
    (quantity,) = _main_series(table["quantity"].tolist(), [_STOCK_SIZES])
    own = table[table["quantity"] == quantity].set_index("fleet")
    changes = own["relative_difference"].dropna()
    findings = []
    if len(changes):
        fleet = changes.abs().idxmax()
        findings.append(f"{heading_of(quantity)} in {own['year'][fleet]:g} is {changes[fleet]:+.0%} without {fleet}")
    lost = own.index.difference(changes.index).tolist()
    if lost:
        findings.append(f"there is no estimate without {_listed(lost)}")
    largest = changes.abs().max()
    verdict = _verdict(largest > _DOUBTFUL_CHANGE or bool(lost), largest > _FAILED_CHANGE)
    rule = f"Doubtful over {_DOUBTFUL_CHANGE:.0%}, or if a refit failed. Fails over {_FAILED_CHANGE:.0%}."
    yield Check("Leaving out an index", verdict, "; ".join(findings), rule, "leave-out")


def hindcast(assessment: Assessment) -> Iterator[Check]:
    rule = f"Doubtful from 1, where the last value predicts as well. Fails from {_FAILED_MASE:g}."
    for fleet, mase in assessment.hindcast().table[["fleet", "mase"]].itertuples(index=False):
        name = f"Hindcast of {fleet}"
        if np.isnan(mase):
            yield Check(name, Verdict.NOT_RUN, "none of its values was predicted", "", "hindcast")
        else:
            yield Check(name, _verdict(mase >= 1, mase >= _FAILED_MASE), f"MASE {mase:.2f}", rule, "hindcast")


def input_manifest(assessment: Assessment) -> Iterator[Check]:
    manifest = assessment.manifest
    rule = "Doubtful if a data file was passed over, or SAM's defaults were fitted."
    has_defaults = DEFAULTS_FITTED in assessment.model.notes()
    if manifest is None or not manifest.used:
        if not has_defaults:
            raise InputError("the files are not known; report on the data, or in Python give manifest=stock.manifest")
        yield Check("Input manifest", Verdict.DOUBTFUL, "no configuration was found", rule, "input")
        return
    finding = f"{counted(len(manifest.used), 'file')} used, {len(manifest.unused)} not used, "
    finding += counted(len(manifest.assumed), "assumption")
    if has_defaults:
        finding += "; no configuration was found"
    yield Check("Input manifest", _verdict(has_defaults or bool(manifest.unused)), finding, rule, "input")


_CHECKLIST_VERDICTS = {"pass": Verdict.PASSED, "warning": Verdict.DOUBTFUL, "fail": Verdict.FAILED}
_CHECKLIST_SECTIONS = {
    "residuals": "residuals",
    "retrospective": "retrospective",
    "hindcast": "hindcast",
    "other starts": "optima",
    "production": "status",
    "limits": "status",
}


def spict_checklist(assessment: Assessment) -> Iterator[Check]:
    for row in assessment.checklist().table.to_dict("records"):
        name = row["check"]
        section = next((own for word, own in _CHECKLIST_SECTIONS.items() if word in name.lower()), "parameters")
        verdict = _CHECKLIST_VERDICTS.get(row["verdict"], Verdict.NOT_RUN)
        if verdict == Verdict.NOT_RUN:
            yield Check(name, verdict, row["criterion"], "", section)
        else:
            yield Check(name, verdict, number(row["value"]), f"Wanted: {row['criterion']}.", section)


class _Test(NamedTuple):
    """`name` and `section` are for the line that says why it was not run."""

    name: str
    section: str
    run: Callable[[Assessment], Iterator[Check]]


_AT_LIMITS = _Test("Parameters at limits", "parameters", parameters_at_limits)
_PROCESS = _Test("Process residuals", "residuals", process_residuals)
_LEAVE_OUT = _Test("Leaving out an index", "leave-out", leave_out)
_MANIFEST = _Test("Input manifest", "input", input_manifest)
_USUAL = (
    _Test("Convergence", "parameters", convergence),
    _Test("Other optima", "optima", other_optima),
    _AT_LIMITS,
    _Test("Residuals", "residuals", residuals),
    _PROCESS,
    _Test("Mohn's rho", "retrospective", mohns_rho),
    _LEAVE_OUT,
    _Test("Hindcast", "hindcast", hindcast),
    _MANIFEST,
)
_OF_SPICT = (
    _Test("Checklist", "parameters", spict_checklist),
    _Test("Other optima", "optima", own_optima),
    _AT_LIMITS,
    _PROCESS,
    _LEAVE_OUT,
    _MANIFEST,
)


def all_checks(assessment: Assessment) -> list[Check]:
    has_checklist = isinstance(assessment.model, SPiCT) and assessment.peels > 0
    checks: list[Check] = []
    for test in _OF_SPICT if has_checklist else _USUAL:
        try:
            checks += test.run(assessment)
        except InputError as error:
            reason = str(error) if assessment.summary["converged"] or test is _MANIFEST else "it needs a converged fit"
            checks.append(Check(test.name, Verdict.NOT_RUN, reason, "", test.section))
    return checks


def overall(checks: Sequence[Check]) -> tuple[Verdict, str]:
    """The worst verdict, and the counts in words. It is a pass only if every check was run."""
    order = (Verdict.FAILED, Verdict.DOUBTFUL, Verdict.NOT_RUN, Verdict.PASSED)
    counts = {verdict: sum(check.verdict == verdict for check in checks) for verdict in order}
    found = [verdict for verdict in order if counts[verdict]]
    return found[0], f"Of {len(checks)} checks: {', '.join(f'{counts[verdict]} {verdict}' for verdict in found)}."
