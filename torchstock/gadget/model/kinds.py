"""Which class scores each type of component."""

from __future__ import annotations

from collections.abc import Callable

from torchstock.gadget.files.definition import COLUMNS, Component
from torchstock.gadget.files.functions import MULTIVARIATE
from torchstock.gadget.model import components
from torchstock.gadget.model.component_data import Data
from torchstock.gadget.model.consumption import Preys
from torchstock.gadget.model.frame import Frame
from torchstock.gadget.model.multivariate import Multivariate
from torchstock.gadget.model.penalties import MigrationPenalty, Penalty, Understocking
from torchstock.gadget.model.simulation import Piece

_Scorer = Callable[[Frame, Preys, Component], Data]
_WITH_DATA: dict[str, _Scorer] = {
    "catchdistribution": components.Distribution,
    "stockdistribution": components.Distribution,
    "surveydistribution": components.SurveyDistribution,
    "catchstatistics": components.Statistics,
    "catchinkilos": components.Kilos,
}
_INDICES: dict[str, _Scorer] = {
    "": components.IndexComponent,
    "fleets": components.CatchIndex,
    "effort": components.EffortIndex,
}


def scorer_of(frame: Frame, preys: Preys, component: Component) -> Piece:
    kind = component.kind.casefold()
    index_type = component.index_type.casefold()
    if kind not in COLUMNS:
        raise component.error(f"the type {kind} is not supported; choose from {', '.join(COLUMNS)}")
    if kind == "understocking":
        return Understocking(frame, component)
    if kind == "migrationpenalty":
        return MigrationPenalty(frame, component)
    if kind == "penalty":
        return Penalty(component)
    if kind == "surveyindices":
        if index_type not in _INDICES:
            raise component.error(f"the index type {index_type} is not supported; choose fleets, effort or none")
        return _INDICES[index_type](frame, preys, component)
    if kind == "catchdistribution" and component.function.casefold() in MULTIVARIATE:
        return Multivariate(frame, preys, component)
    return _WITH_DATA[kind](frame, preys, component)
