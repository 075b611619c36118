"""The XML file that ICES's Stock Assessment Graphs database takes."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from torchstock.data.axes import span
from torchstock.data.fleet import is_index
from torchstock.errors import InputError, warn
from torchstock.fitting.result import Fit
from torchstock.models.sam.model import SAM
from torchstock.report.observations import reported_catches


def _numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}{number}" for number in range(1, count + 1)]


_STOCK_FIELDS = [
    *("StockCode", "AssessmentYear", "AssessmentComponent", "StockCategory"),
    *("BMGT_lower", "BMGT", "BMGT_upper", "BMGTrange_low", "BMGTrange_high"),
    *("FMGTrange_low", "FMGTrange_high", "FMGT_lower", "FMGT", "FMGT_upper", "HRMGT"),
    *("MSYBtrigger", "FMSY", "MSYBesc", "Fcap", "Blim", "Bpa", "Flim", "Fpa"),
    *("Fage", "Flength", "RecruitmentLength", "CatchesLandingsUnits", "ConfidenceIntervalDefinition"),
    *("RecruitmentAge", "RecruitmentDescription", "RecruitmentUnits"),
    *("FishingPressureDescription", "FishingPressureUnits", "StockSizeDescription", "StockSizeUnits"),
    *("NameSystemProducedFile", "ContactPerson"),
    *_numbered("CustomLimitValue", 5),
    *_numbered("CustomLimitName", 5),
    *_numbered("CustomLimitNotes", 5),
    *("Purpose", "ModelType", "ModelName"),
]
"""In the schema's order."""
_ONLY_THE_USER_KNOWS = (
    "StockCode",
    "AssessmentYear",
    "StockCategory",
    "ContactPerson",
    "Purpose",
    "CatchesLandingsUnits",
    "RecruitmentUnits",
    "StockSizeUnits",
)
_SERIES = {"Recruitment": "recruitment", "TBiomass": "tsb", "StockSize": "ssb"}
_ROOT_ATTRIBUTES = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "ICES_Standard_Graphs.xsd",
}
_PROLOGUE = '<?xml version="1.0" encoding="utf-8"?>\n<?xml-stylesheet type="text/xsl" href="StandrdGraphsStyle.xsl"?>\n'
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def xml_text(fit: Fit, given: Mapping[str, object]) -> str:
    fields = _known_fields(fit) | {_field_name(name): value for name, value in given.items()}
    lacking = [name for name in _ONLY_THE_USER_KNOWS if name not in fields]
    if lacking:
        warn(f"ICES needs {', '.join(lacking)}, which a model cannot know; give each, as in --field {lacking[0]}=...")
    root = ElementTree.Element("Assessment", _ROOT_ATTRIBUTES)
    for name in _STOCK_FIELDS:
        if name in fields:
            ElementTree.SubElement(root, name).text = _text(fields[name])
    for year, row in _yearly_fields(fit).iterrows():
        element = ElementTree.SubElement(root, "Fish_Data")
        ElementTree.SubElement(element, "Year").text = str(int(year))
        for name, value in row.items():
            ElementTree.SubElement(element, name).text = _text(value)
    ElementTree.indent(root)
    return _PROLOGUE + ElementTree.tostring(root, "unicode", short_empty_elements=False) + "\n"


def _field_name(typed: str) -> str:
    name = next((name for name in _STOCK_FIELDS if name.casefold() == typed.strip().casefold()), None)
    if name is None:
        close = difflib.get_close_matches(typed[:50], _STOCK_FIELDS, n=1)
        remedy = f"did you mean {close[0]}?" if close else f"choose from {', '.join(_STOCK_FIELDS)}"
        raise InputError(f"{typed!r} is not a field of the Stock Assessment Graphs; {remedy}")
    return name


def _text(value: object) -> str:
    """Numbers have no exponent there."""
    if isinstance(value, float):
        return np.format_float_positional(value, trim="-") if np.isfinite(value) else ""
    return _NOT_IN_XML.sub(" ", str(value))


def _known_fields(fit: Fit) -> dict[str, object]:
    model: Any = fit.model
    fields = {
        "Fage": span([model.ages[place] for place in model.age_structure().fbar_ages]),
        "RecruitmentAge": model.ages[0],
        "FishingPressureDescription": "F",
        "StockSizeDescription": "SSB",
        "NameSystemProducedFile": "torchstock",
        "ModelType": "A",
        "ModelName": model.family.upper(),
    }
    if fit.series("ssb")["low"].notna().any():
        fields["ConfidenceIntervalDefinition"] = "95%"
    return fields


def _with_limits(fit: Fit, field: str, quantity: str) -> dict[str, pd.Series]:
    series = fit.series(quantity).set_index("year")
    return {f"Low_{field}": series["low"], field: series["estimate"], f"High_{field}": series["high"]}


def _yearly_fields(fit: Fit) -> pd.DataFrame:
    columns: dict[str, pd.Series] = {}
    for field, quantity in _SERIES.items():
        columns |= _with_limits(fit, field, quantity)
    columns |= _reported_catches(fit)
    # F in a last year without a catch is only the process's forecast.
    last_catch = fit.series("catch")["year"].max()
    columns |= {name: f.loc[:last_catch] for name, f in _with_limits(fit, "FishingPressure", "fbar").items()}
    return pd.DataFrame(columns).dropna(axis=1, how="all")


def _reported_catches(fit: Fit) -> dict[str, pd.Series]:
    """Numbers times weights as they were given, not as they were fitted."""
    model = fit.model
    if not isinstance(model, SAM):
        warn(f"a fit of {model.family} does not keep the reported catches, so Catches is left out; add it to the file")
        return {}
    stock = model.stock()
    caught = [fleet.values for fleet in stock.fleets if not is_index(fleet)]
    gaps = {year for numbers in caught for year in numbers.index[numbers.isna().any(axis=1)]}
    if gaps:
        warn(f"in {span(list(gaps))} some catches at age are missing, zero or not fitted; Catches counts those as zero")
    return reported_catches(stock)
