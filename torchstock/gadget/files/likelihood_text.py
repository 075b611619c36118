"""A likelihood file, and the data and aggregation files that it names, as text. `likelihood_file` reads them."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import COLUMNS, Component, data_columns
from torchstock.gadget.files.folder_text import FolderText, line, name_text

_LABELS = ("area", "age", "length", "stock", "fleet", "label", "switch")
_AGGREGATIONS = {"areas": "areaaggfile", "ages": "ageaggfile", "lengths": "lenaggfile"}


class _ComponentText:
    def __init__(self, folder: FolderText, component: Component) -> None:
        self.folder = folder
        self.component = component
        self.kind = component.kind.casefold()
        self.function = component.function.casefold()
        self.name = f"{self.kind}.{component.name}"

    def _aggregation(self, axis: str) -> str:
        return line(_AGGREGATIONS[axis], self.folder.groups(f"{self.name}.{axis}", getattr(self.component, axis)))

    def _fleets(self) -> str:
        return line("fleetnames", *map(name_text, self.component.fleets))

    def _stocks(self) -> str:
        return line("stocknames", *map(name_text, self.component.stocks))

    def _data_file(self) -> str:
        data = self.component.data
        if data is None:  # a penalty that costs nothing
            data = pd.DataFrame([["default", 1, 0, 0]], columns=COLUMNS["penalty"])
        rows = self.folder.rows(data, data_columns(self.kind, self.function), _LABELS)
        return line("datafile", self.folder.add("Data", self.name, rows))

    def _of_catches(self) -> Iterator[str]:
        component = self.component
        yield line("function", self.function)
        if self.function in functions.MULTIVARIATE:
            sigma, *by_lag = self.folder.values(self.name, component.parameters)
            if self.function == "mvn":
                yield line("lag", len(by_lag))
            yield line("sigma", sigma)
            yield from (line("param", each) for each in by_lag)
        if self.kind != "catchstatistics":
            yield line("aggregationlevel", component.yearly)
        elif component.yearly:
            raise component.error(f"Gadget cannot sum the means of {component.name} by year; set yearly to False")
        if self.kind != "catchinkilos":
            yield line("overconsumption", component.overconsumption)
        if self.kind != "catchstatistics":
            yield line("epsilon", component.epsilon)
        yield self._aggregation("areas")
        if self.kind != "catchinkilos":
            yield self._aggregation("ages")
        if self.kind.endswith("distribution"):
            yield self._aggregation("lengths")
        yield self._fleets()
        yield self._stocks()

    def _of_index(self) -> Iterator[str]:
        component = self.component
        axis = "ages" if component.ages else "lengths"
        sitype = component.index_type.casefold() or axis
        yield line("sitype", sitype)
        yield line("biomass", component.biomass)
        yield self._aggregation("areas")
        if sitype != "effort":
            yield self._aggregation(axis)
        if component.index_type:
            yield self._fleets()
        yield self._stocks()
        yield line("fittype", self.function)
        for name in functions.fixed_in_fit(self.function):
            yield line(name, getattr(component, name))

    def _of_survey_distribution(self) -> Iterator[str]:
        component = self.component
        assert component.suitability is not None
        yield from map(self._aggregation, ("areas", "lengths", "ages"))
        yield self._stocks()
        yield line("fittype", component.index_type)
        yield line("parameters", *self.folder.values(self.name, component.parameters))
        yield line("function", *self.folder.function(self.name, component.suitability))
        yield line("epsilon", component.epsilon)
        yield line("likelihoodtype", self.function)

    def lines(self) -> Iterator[str]:
        component = self.component
        yield "[component]"
        yield line("name", name_text(component.name))
        yield line("weight", component.weight)
        yield line("type", self.kind)
        if COLUMNS[self.kind]:
            yield self._data_file()
        match self.kind:
            case "understocking":
                yield line("powercoeff", component.power)
                if component.fleets:
                    yield self._fleets()
            case "migrationpenalty":
                yield line("stockname", *component.stocks)
                yield line("powercoeffs", *component.parameters)
            case "surveyindices":
                yield from self._of_index()
            case "surveydistribution":
                yield from self._of_survey_distribution()
            case "catchdistribution" | "stockdistribution" | "catchstatistics" | "catchinkilos":
                yield from self._of_catches()


def component_lines(folder: FolderText, component: Component) -> list[str]:
    return list(_ComponentText(folder, component).lines())
