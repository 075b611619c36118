"""Each haul's catch in numbers or in weight, in all or by length, for which no fish need be aged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_choice
from torchstock.data.datras.species import species_name
from torchstock.data.datras.survey import MAX_CLASSES, Survey
from torchstock.errors import InputError
from torchstock.fitting.devices import resolve_device
from torchstock.survey.fish_weights import FishWeights, weighed
from torchstock.survey.keys import Key
from torchstock.survey.selection import (
    Areas,
    refuse_unsupported_types,
    warn_of_outliers,
    with_areas,
    without_unmeasured,
)

_COLUMNS = {"numbers": "Count", "biomass": "Weight"}
_ON_AN_EDGE = 1e-9  # keeps a length on an edge from being rounded into the class below


@dataclass(frozen=True, eq=False)
class HaulCatches:
    """One species' catches, which `cpue`, `index` and `compare_designs` take in place of a key.

    Attributes:
        quantity: "numbers", or "biomass" in kg.
        by_haul: [haul, class]. The columns are the classes' lower edges in cm, or there is one, named as the quantity.
        survey: the hauls that they cover; `survey.dropped` says what was left out.
        note: how the fish got their weights.
    """

    quantity: str
    by_haul: pd.DataFrame = field(repr=False)
    survey: Survey
    note: str
    _species: str
    _device: torch.device = field(repr=False)


Source = Key | HaulCatches


def catches(
    survey: Survey,
    quantity: str = "numbers",
    *,
    by_length: float | Sequence[float] | None = None,
    fish_weights: FishWeights = None,
    areas: Areas = "Roundfish",
    device: str | torch.device = "auto",
) -> HaulCatches:
    """One species' catch in each haul, without ages. It uses every haul, so take `survey.valid()` first.

    Args:
        quantity: "numbers", or "biomass" in kg.
        by_length: the width of length classes in cm; or their lower edges, as in [20, 35], which leaves out smaller
            fish and has a last class of 35 cm and over. By default there is one total.
        fish_weights: for biomass. (a, b), where a fish of L cm weighs a L^b grams; "fitted", for such a relation from
            the survey's weighed fish; or "recorded", for the catch weights of the HL rows. The default is "fitted" if
            enough fish were weighed, and otherwise "recorded".
        areas: as for `fit_key`.
    """
    if not isinstance(survey, Survey):
        raise InputError("catches takes a Survey, as from read_datras(path, species='cod').valid()")
    check_choice("quantity", quantity, list(_COLUMNS))
    if quantity == "numbers" and fish_weights is not None:
        raise InputError("fish_weights is for the quantity biomass; remove it")
    species = survey.only_species()
    refuse_unsupported_types(survey.hauls)
    warn_of_outliers(survey)
    survey = with_areas(survey, areas, needs_areas=False)
    if "DataType" in survey.hauls:
        survey = survey.without({"DataType is missing": survey.hauls["DataType"].isna().to_numpy()})

    column = _COLUMNS[quantity]
    unmeasured = _unmeasured(survey, species, column)
    is_unknown = unmeasured.isna() if by_length is None else unmeasured != 0
    survey = without_unmeasured(survey, is_unknown.to_numpy())
    if survey.lengths.empty and not unmeasured[~is_unknown].any():
        raise InputError(f"no {species_name(species)} was caught in these hauls")
    amounts, note = (survey.lengths["Count"], "") if quantity == "numbers" else weighed(survey, fish_weights)

    if by_length is None:
        classes = pd.Index([quantity], name="quantity")
        places = np.zeros(len(amounts), dtype=int)
    else:
        classes = _edges(by_length, survey.lengths["LngtCm"])
        places = np.searchsorted(classes, survey.lengths["LngtCm"] + _ON_AN_EDGE) - 1
    table = np.zeros((len(survey.hauls), len(classes)))
    in_class = places >= 0
    np.add.at(table, (survey.rows_of(survey.lengths)[in_class], places[in_class]), amounts.to_numpy()[in_class])
    table[:, 0] += unmeasured[~is_unknown].to_numpy()
    found = pd.DataFrame(table, survey.hauls["haul_id"], classes)
    return HaulCatches(quantity, found, survey, note, species_name(species), resolve_device(device))


def _unmeasured(survey: Survey, species: int, column: str) -> pd.Series:
    """[haul], the Count or Weight of its fish that have no length. NaN if it had some, but that is not known."""
    own = survey.unmeasured[survey.unmeasured["AphiaID"].isin([species])]
    amounts = own.set_index("haul_id").reindex(columns=[column])[column].astype(float)
    return amounts.reindex(survey.hauls["haul_id"], fill_value=0.0)


def _edges(by_length: float | Sequence[float], lengths: pd.Series) -> pd.Index:
    """The lower edge of each class."""
    wrong = InputError(f"by_length is {by_length!r}; give a width in cm, or rising lower edges such as [20, 35]")
    if isinstance(by_length, Real):
        width = float(by_length)
        if isinstance(by_length, bool) or not 0 < width < np.inf:
            raise wrong
        first, last = np.floor((lengths.agg(["min", "max"]) + _ON_AN_EDGE) / width)
        if last - first >= MAX_CLASSES:
            raise InputError(f"the lengths run to {lengths.max():g} cm; choose a width for up to {MAX_CLASSES} classes")
        edges = np.round(width * np.arange(first, last + 1), 9)
    else:
        edges = np.asarray(by_length)
        is_list = edges.ndim == 1 and edges.dtype.kind in "iuf" and 0 < len(edges) <= MAX_CLASSES
        if not (is_list and np.isfinite(edges).all() and edges[0] >= 0 and (edges[1:] > edges[:-1]).all()):
            raise wrong
        if edges[0] > lengths.max():
            raise InputError(f"by_length starts at {edges[0]:g} cm, but the longest fish is {lengths.max():g} cm")
    is_whole = (edges % 1 == 0).all()
    return pd.Index(edges.astype(int if is_whole else float), name="length")


def source_of(given: Source | Survey, function: str) -> Source:
    """A survey stands for its total numbers."""
    if isinstance(given, Survey):
        return catches(given)
    if not isinstance(given, Key | HaulCatches):
        raise InputError(f"{function} takes a key, as from fit_key(survey); or catches(survey), or the survey itself")
    return given


def by_haul(source: Source, rounded: bool = False) -> pd.DataFrame:
    """[haul, class]. The columns' name is age, length or quantity. `rounded` is that of `Key.numbers_at_age`."""
    return source.numbers_at_age(rounded) if isinstance(source, Key) else source.by_haul


def like_of(source: Source) -> Tensor:
    """A zero on the source's device."""
    device = source._sample.device if isinstance(source, Key) else source._device
    return torch.zeros((), dtype=torch.float64, device=device)


def measure_of(source: Source) -> str:
    return "kg" if isinstance(source, HaulCatches) and source.quantity == "biomass" else "numbers"


def species_in(source: Source) -> str:
    return source._sample.species if isinstance(source, Key) else source._species


def class_name(classes: pd.Index, label: object) -> str:
    """Such as "age 3", "20 to 35 cm" or "biomass". The oldest age is not marked as a plus group."""
    if classes.name == "age":
        return f"age {label}"
    if classes.name == "quantity":
        return str(label)
    above = classes[classes > label]
    return f"{label:g} to {above.min():g} cm" if len(above) else f"{label:g} cm and over"
