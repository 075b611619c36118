"""One self-contained HTML page about a fit."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from importlib import resources

import jinja2
import pandas as pd
import torch

from torchstock.advice.option_settings import read_settings
from torchstock.checks import check_number
from torchstock.data.manifest import Manifest
from torchstock.display import counted
from torchstock.errors import InputError, TorchstockWarning
from torchstock.files import PathLike, write_text
from torchstock.fitting.cluster import working_alone
from torchstock.fitting.devices import resolve_device
from torchstock.fitting.fit import on_device
from torchstock.fitting.result import Fit
from torchstock.gadget.model.gadget import Gadget
from torchstock.report import origin
from torchstock.report.annotations import Annotations
from torchstock.report.assessment import Assessment
from torchstock.report.checks import all_checks, overall
from torchstock.report.contents import sections_of

_USUAL_PEELS = 5


def write_report(
    fit: Fit,
    path: PathLike,
    *,
    peels: int | None = None,
    limit: float | None = None,
    inputs: Sequence[PathLike] = (),
    command: str = "",
    device: str | torch.device = "auto",
    manifest: Manifest | None = None,
    reference_points: Mapping[str, float] | None = None,
    units: Mapping[str, str] | None = None,
    advice_settings: PathLike | None = None,
) -> pd.DataFrame:
    """Write an HTML page about a single fit of any model. It needs no network and no other file.

    Args:
        path: of the file to write.
        peels: of the retrospective and the hindcast; by default 5, and 0 for Gadget, whose refits are slow.
            With 0 there are no refits at all.
        limit: Blim, for the graphs and the forecast's risk.
        inputs: the files and folders whose checksums it lists.
        command: how it was made.
        device: for the residuals and the refits, as in `fit`. Reference points and the forecast run on the CPU.
        manifest: the account of the input, such as `stock.manifest`.
        reference_points: the agreed ones, by the names Blim, Bpa, MSY Btrigger, Bmsy, Flim, Fpa and Fmsy.
        units: of the input, as in {"biomass": "t", "numbers": "thousands"}.
        advice_settings: an advice.toml, for the catch options and the reference points that are not given here.

    Returns:
        The checks with which the page opens: each one's name, verdict, finding and rule.
    """
    if not isinstance(fit, Fit) or len(fit) != 1:
        raise InputError("a report is of a single fit; pick one, as in fit[0] or with --stock")
    if manifest is not None and not isinstance(manifest, Manifest):
        raise InputError("the manifest is that of the stock that was fitted, as in manifest=stock.manifest")
    is_gadget = isinstance(fit.model, Gadget)
    if peels is None:
        peels = 0 if is_gadget else _USUAL_PEELS
    check_number("peels", peels, 0, whole=True)
    check_number("limit", limit or 0, 0)
    if is_gadget and units is None:
        units = {"biomass": "kg", "numbers": "fish"}
    annotations = Annotations.checked(reference_points, units, limit)
    if advice_settings is not None:
        annotations = annotations.over(read_settings(advice_settings)["points"])
    digests = origin.checksums(inputs)
    place = resolve_device(device, peels)
    assessment = Assessment(on_device(fit, place), peels, place, annotations, manifest, advice_settings)

    with working_alone():
        sections = list(sections_of(assessment))
        # The sections have shown the studies' warnings.
        with warnings.catch_warnings(action="ignore", category=TorchstockWarning):
            checks = all_checks(assessment)
    sections.append(origin.how_to_reproduce(assessment.model, command, digests))
    verdict, counts = overall(checks)
    text = _template().render(
        summary=assessment.summary.to_dict(),
        facts=_facts(assessment),
        verdict=verdict,
        counts=counts,
        checks=checks,
        sections=sections,
        anchors={section.name for section in sections},
    )
    write_text(path, text)
    rows = [(check.name, str(check.verdict), check.finding, check.rule) for check in checks]
    return pd.DataFrame(rows, columns=["check", "verdict", "finding", "rule"])


def _template() -> jinja2.Template:
    text = resources.files("torchstock.report").joinpath("page.html").read_text(encoding="utf-8")
    engine = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined)
    return engine.from_string(text)


def _facts(assessment: Assessment) -> list[str]:
    model = assessment.model
    summary = assessment.summary
    facts = [f"Model {type(model).__name__}"]
    if len(model.years):
        facts.append(f"{model.years[0]} to {model.years[-1]}")
    if model.is_minimised:
        facts += [f"objective {summary['nll']:.6f}", counted(summary["n_parameters"], "parameter")]
    if pd.notna(summary["aic"]):
        facts.append(f"AIC {summary['aic']:.2f}")
    return facts
