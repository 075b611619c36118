"""What a fit shows of itself at a prompt or in a notebook."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from torchstock.display import Description, counted, with_limits
from torchstock.fitting.coverage import OWN_LIMITS, coverage_notes

if TYPE_CHECKING:
    from torchstock.fitting.result import Fit

_SHOWN_MEMBERS = 8


def description_of(fit: Fit) -> Description:
    classes = ", ".join(dict.fromkeys(type(batch.model).__name__ for batch in fit.internal.batches))
    if len(fit) == 1:
        return _of_one(fit, classes)
    headline = f"Fit of {classes}: {fit.converged.sum():,} of {counted(len(fit), 'member')} converged"
    table = fit[:_SHOWN_MEMBERS].summary()[["member", "status", "nll", "n_parameters", "aic"]]
    remarks = ["See .summary() for every member."] if len(fit) > _SHOWN_MEMBERS else []
    return Description(headline, table.dropna(axis=1, how="all"), remarks)


def _of_one(fit: Fit, model_class: str) -> Description:
    summary = fit.summary().iloc[0]
    subject = f"{model_class} to {summary['member']}" if isinstance(summary["member"], str) else model_class
    facts = ["converged" if summary["converged"] else f"DID NOT CONVERGE ({summary['status']})"]
    if fit.internal.batches[0].model.is_minimised:
        facts += [f"objective {summary['nll']:.4f}", counted(summary["n_parameters"], "parameter")]
    if pd.notna(summary["aic"]):
        facts.append(f"AIC {summary['aic']:.2f}")
    remarks = [summary["message"]] if summary["message"] else []
    if len(fit.optima()) > 1:
        remarks.append(f"The starts found {len(fit.optima())} optima; see .optima().")
    remarks += notes_on_limits(fit)
    return Description(f"Fit of {subject}: {', '.join(facts)}", _latest(fit), remarks)


def notes_on_limits(fit: Fit) -> list[str]:
    """What the fit's own limits held in simulations, if it has any and that was not about 95%."""
    with_errors = [batch for batch in fit.internal.batches if batch.estimates.errors is not None]
    return coverage_notes(OWN_LIMITS, [batch.model for batch in with_errors if batch.converged.any()])


def _latest(fit: Fit) -> pd.DataFrame:
    """The last year of each series. Without any, the parameters."""
    table = fit.series().groupby("quantity", sort=False).tail(1)
    keys = ["quantity", "year"]
    if table.empty:
        table = fit.parameters()
        keys = ["parameter"]
    heading = "estimate (95% limits)" if table["low"].notna().any() else "estimate"
    return table[keys].astype(str).assign(**{heading: with_limits(table)})
