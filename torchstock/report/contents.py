"""What stands in each section of the report."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchstock import advice, gadget
from torchstock.display import with_limits
from torchstock.errors import InputError
from torchstock.fitting.capabilities import HasAgeTables
from torchstock.fitting.description import notes_on_limits
from torchstock.fitting.starts import SAME_NLL
from torchstock.gadget.model.gadget import Gadget
from torchstock.models.biomass.base import BiomassModel
from torchstock.models.biomass.spict import SPiCT
from torchstock.models.mixed.model import MixedStock
from torchstock.models.sam.model import SAM
from torchstock.report import age_plots, data_plots, gadget_plots, input_plots, summary_plots
from torchstock.report.annotations import Annotations
from torchstock.report.assessment import Assessment
from torchstock.report.observations import catches_and_indices, fitted_values
from torchstock.report.plots import draw_study, drawer_of
from torchstock.report.section import Section
from torchstock.studies.study import Study

_STRONG_CORRELATION = 0.9
_OF_SCENARIOS = (
    "scenario",
    "year",
    "f_factor",
    "catch",
    "catch_low",
    "catch_high",
    "b_over_bmsy_end",
    "f_over_fmsy_end",
)
_OF_FISH_STOCKS = ("ssb", "biomass")


def _present(section: Section, study: Study, caption: str = "", table_caption: str = "") -> None:
    section.draw(draw_study, study, caption=caption)
    section.show(study.table, table_caption)
    _remark(section, study.notes)
    _offer(section, study)


def _remark(section: Section, notes: Sequence[str]) -> None:
    for note in notes:
        section.say(note)


def _offer(section: Section, study: Study) -> None:
    prefix = study.name.replace("-", "_")
    for name, table in study.tables.items():
        section.offer(**{prefix if prefix.endswith(name) else f"{prefix}_{name}": table})


def _summary(section: Section, assessment: Assessment) -> None:
    fit = assessment.fit
    if set(assessment.series_names) & set(_OF_FISH_STOCKS):
        section.draw(summary_plots.standard_graphs, fit, assessment.annotations)
    else:
        section.draw(drawer_of(fit), fit)
    series = fit.series()
    if len(series):
        texts = series.assign(text=with_limits(series)).pivot(index="year", columns="quantity", values="text")
        texts = texts[summary_plots.main_series(series)].iloc[::-1]
        limits = ", with 95% limits" if series["low"].notna().any() else ""
        section.show(texts.reset_index(), f"Estimates by year{limits}; the latest first")
    _remark(section, notes_on_limits(fit))
    section.offer(series=series, states=fit.states())


def _data(section: Section, assessment: Assessment) -> None:
    fit = assessment.fit
    if isinstance(assessment.model, Gadget):
        section.draw(input_plots.draw_coverage, gadget_plots.coverage(fit))
        return
    table = catches_and_indices(fit)
    section.draw(input_plots.draw_coverage, table)
    section.offer(data=table)
    if isinstance(assessment.model, SAM):
        section.draw(input_plots.biology, assessment.model.stock())
    if table["age"].nunique() > 2:
        with section.part("catch curves"):
            caption = (
                "On a log scale, without the plus group. Once an age is fully selected, the slope is total mortality."
            )
            section.draw(input_plots.catch_curves, fit, caption=caption)
        with section.part("internal consistency"):
            section.draw(input_plots.internal_consistency, fit)
    if table["fleet"][table["kind"] == "index"].nunique() > 1:
        with section.part("consistency between indices"):
            section.draw(input_plots.between_indices, fit)
            section.show(input_plots.index_correlations(fit), "Correlations of the log indices")


def _fit_to_data(section: Section, assessment: Assessment) -> None:
    fit = assessment.fit
    if isinstance(assessment.model, Gadget):
        section.draw(gadget_plots.VIEWS["data"], fit)
        section.show(gadget.table(fit, "components"), "The components of the objective")
        section.draw(gadget_plots.VIEWS["scores"], fit)
        return
    by_fleet = list(data_plots.panels_by_fleet(fit).values())
    # A fleet by age gets a figure of its own, and the others share one.
    figures = [panels for panels in by_fleet if len(panels) > 1]
    figures.append([panels[0] for panels in by_fleet if len(panels) == 1])
    for panels in filter(None, figures):
        section.draw(data_plots.draw_panels, panels)
    section.offer(fitted=fitted_values(fit))


def _residuals(section: Section, assessment: Assessment) -> None:
    if isinstance(assessment.model, Gadget):
        section.draw(gadget_plots.VIEWS["residuals"], assessment.fit)
        return
    with section.part("one-step residuals"):
        caption = "If the model is right they are independent and standard normal. Look for blocks of one colour."
        _present(section, assessment.residuals(), caption, "Tests of the one-step residuals")
    if assessment.has_process():
        with section.part("process residuals"):
            caption = "One random draw given the data, which is standard normal if the model is right."
            if isinstance(assessment.model, SPiCT):
                caption = "One random draw given the data, averaged over each year or quarter, so its sd is under 1."
            _present(section, assessment.process_residuals(), caption, "Tests of the process residuals")


def _at_age(section: Section, assessment: Assessment) -> None:
    fit = assessment.fit
    if not isinstance(assessment.model, HasAgeTables):
        return
    section.draw(age_plots.numbers_and_f, fit, assessment.annotations)
    if isinstance(assessment.model, Gadget):
        section.draw(gadget_plots.VIEWS["selection"], fit)
    else:
        section.draw(age_plots.selectivity, fit)
    for quantity, caption in (("n", "Numbers on 1 January"), ("f", "Fishing mortality")):
        tables = age_plots.tables_at_age(fit, quantity)
        for part, table in tables.items():
            by_year = table.iloc[::-1].add_prefix("age ").reset_index()
            section.show(by_year, f"{caption}, {part}" if part else caption)
        section.offer(**{f"{quantity}_at_age": pd.concat(tables, names=["part"]).reset_index()})


def _retrospective(section: Section, assessment: Assessment) -> None:
    caption = "Each line is a refit to the data as they stood some years earlier. Mohn's rho is the mean relative"
    caption += " difference of the refits' last years (dots) from the fit to all data."
    _present(section, assessment.retro(), caption)


def _leave_out(section: Section, assessment: Assessment) -> None:
    _present(section, assessment.leave_out(), table_caption="The last year without each index")


def _hindcast(section: Section, assessment: Assessment) -> None:
    caption = "Each year's index is predicted by a refit that has not seen it."
    _present(section, assessment.hindcast(), caption)


def _optima(section: Section, assessment: Assessment) -> None:
    optima = assessment.optima().reset_index(drop=True)
    differences = optima["difference"].mask(optima["difference"].abs() < SAME_NLL, 0.0)
    shown = optima.assign(nll=optima["nll"].map("{:.4f}".format), difference=differences)
    section.show(shown, "The optima that were reached from different starting values")
    if optima.empty:
        section.say("None of the other starts converged.", "warning")
    section.offer(optima=optima)


def _status(section: Section, assessment: Assessment) -> None:
    fit = assessment.fit
    annotations = assessment.annotations
    if isinstance(assessment.model, BiomassModel):
        section.draw(summary_plots.production, fit, annotations)
    if "ssb" in assessment.series_names:
        with section.part("stock and recruitment"):
            section.draw(age_plots.stock_recruit, fit, annotations, caption="The grey lines are 95% limits.")
    if not isinstance(assessment.model, Gadget):
        with section.part("reference points"):
            caption = "These are estimated from this fit. They are not the stock's agreed reference points."
            _present(section, assessment.reference_points(), caption)
    if {"ssb", "b_over_bmsy"} & set(assessment.series_names):
        with section.part("Kobe plot"):
            completed, caption = _with_msy_points(assessment)
            section.draw(summary_plots.kobe, fit, completed, caption=caption)


def _with_msy_points(assessment: Assessment) -> tuple[Annotations, str]:
    """For a model by age, the estimated points stand in for those that were not given."""
    annotations = assessment.annotations
    given = annotations.reference_points
    caption = "The regions are those of the last point."
    lacking = [] if "Fmsy" in given else ["Fmsy"]
    if "Bmsy" not in given and "MSY Btrigger" not in given:
        lacking.append("Bmsy")
    if "ssb" not in assessment.series_names or not lacking:
        return annotations, caption
    table = assessment.reference_points().table
    # Under a hockey stick the deterministic Fmsy can lie at the brink of collapse, and would flatter the stock.
    estimates = table[table["method"] == "simulated"].set_index("quantity")["estimate"]
    found = {name: float(estimates.get(name.lower(), np.nan)) for name in lacking}
    if not all(value > 0 for value in found.values()):
        raise InputError("this fit has no MSY; give the reference points Fmsy, and Bmsy or MSY Btrigger")
    caption += f" No {' or '.join(lacking)} was given, so the simulated estimate above is used."
    return replace(annotations, reference_points={**given, **found}), caption


def _without_idle_discards(table: pd.DataFrame) -> pd.DataFrame:
    if "discards" not in table or table["discards"].any():
        return table
    return table.drop(columns=["landings", "discards", "fbar_landings", "fbar_discards"], errors="ignore")


def _catch_options(section: Section, assessment: Assessment) -> None:
    fit = assessment.fit
    if isinstance(assessment.model, MixedStock):
        table = advice.catch_composition(fit, device=assessment.device)
        section.show(table, "The composition of the catch")
        section.offer(composition=table)
        return
    if isinstance(assessment.model, SPiCT):
        with section.part("management scenarios"):
            table = advice.manage(fit, device=assessment.device)
            shown = [name for name in table if name in _OF_SCENARIOS]
            section.show(table[shown], "SPiCT's management scenarios; the download has more columns")
            _remark(section, table.attrs["notes"])
            section.offer(management=table)
        # Those are its usual advice. A second table, perhaps for another year, is only for those who ask for it.
        if assessment.advice_settings is None and not assessment.annotations.advice_points():
            return
    options = assessment.catch_options()
    section.draw(draw_study, options)
    has_risk = options.table["risk"].notna().any()
    risk = ". The risk is that of falling under Blim" if has_risk else ""
    section.show(_without_idle_discards(options.table), f"Medians in the advice year{risk}")
    section.show(_without_idle_discards(options.tables["interim"]), "Before the advice year")
    _remark(section, options.notes)
    _offer(section, options)
    section.show(options.tables["assumptions"], "What the forecast assumes")


def _parameters(section: Section, assessment: Assessment) -> None:
    fit = assessment.fit
    if assessment.summary["message"]:
        section.say(assessment.summary["message"], "warning")
    section.show(fit.parameters().rename(columns={"sd": "standard error"}), "Parameters, on the scale of estimation")
    section.show(fit.quantities(), "Derived quantities")
    section.offer(parameters=fit.parameters(), quantities=fit.quantities())
    with section.part("correlations"):
        matrix = summary_plots.parameter_correlations(fit)
        section.draw(summary_plots.draw_correlations, matrix)
        strong = np.argwhere(np.triu(matrix.abs() > _STRONG_CORRELATION, 1))
        pairs = [(matrix.index[row], matrix.columns[column], matrix.iloc[row, column]) for row, column in strong]
        table = pd.DataFrame(pairs, columns=["parameter", "other parameter", "correlation"])
        section.show(table, f"Correlations beyond ±{_STRONG_CORRELATION}")
        section.offer(correlations=matrix.rename_axis("parameter").reset_index())


def _input(section: Section, assessment: Assessment) -> None:
    manifest = assessment.manifest
    notes = list(assessment.model.notes())
    if manifest is not None:
        listed = manifest.as_dict()
        section.show(pd.DataFrame(listed["used"]), "The files that were used")
        section.show(pd.DataFrame(listed["unused"]), "Files that were seen and not used")
        notes = [*manifest.assumed, *notes]
    section.show(pd.DataFrame({"how the input was understood": list(dict.fromkeys(notes))}))
    if not section.blocks:
        section.say("Nothing is known of the files that this fit was made from.", "absent")


_SECTIONS: tuple[tuple[str, str, Callable[[Section, Assessment], None]], ...] = (
    ("summary", "Stock summary", _summary),
    ("data", "The data", _data),
    ("fit", "Fit to the data", _fit_to_data),
    ("residuals", "Residuals", _residuals),
    ("at-age", "The stock by age", _at_age),
    ("retrospective", "Retrospective", _retrospective),
    ("leave-out", "Leaving out an index", _leave_out),
    ("hindcast", "Hindcast", _hindcast),
    ("optima", "Other optima", _optima),
    ("status", "Reference points and status", _status),
    ("options", "Catch options", _catch_options),
    ("parameters", "Parameters", _parameters),
    ("input", "Input manifest", _input),
)


def sections_of(assessment: Assessment) -> Iterator[Section]:
    """One that has nothing to do with the model's family is passed over."""
    for name, title, fill in _SECTIONS:
        section = Section(name, title)
        with section.part():
            fill(section, assessment)
        if section.blocks:
            yield section
