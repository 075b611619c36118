"""Gadget passes over the suitability of a prey that the model lacks, so one fleet file can serve several models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from torchstock.errors import warn
from torchstock.gadget.files.definition import Definition, Fleet, Function, Stock

Item = TypeVar("Item")


class _Pruning:
    def __init__(self, definition: Definition) -> None:
        eaten = [stock for stock in definition.stocks if stock.prey_lengths is None or len(stock.prey_lengths)]
        self.preys = {stock.name.casefold() for stock in eaten}
        self.preys |= {food.name.casefold() for food in definition.other_food}
        self.notes: list[str] = []

    def _absent(self, consumer: str, suitability: Mapping[str, Function]) -> set[str]:
        """In lower case. A consumer that would be left with no prey keeps them all, and the model refuses it."""
        absent = [name for name in suitability if name.casefold() not in self.preys]
        if len(absent) == len(suitability):
            return set()
        for name in absent:
            text = f"{consumer} takes no {name}, as in Gadget, since the model has no such prey; check that name"
            warn(text)
            self.notes.append(f"{text}.")
        return {name.casefold() for name in absent}

    def fleet(self, fleet: Fleet) -> Fleet:
        absent = self._absent(fleet.name, fleet.suitability)
        suitability = _without(fleet.suitability, absent)
        return replace(fleet, suitability=suitability, catchability=_without(fleet.catchability, absent))

    def stock(self, stock: Stock) -> Stock:
        own = stock.predation
        if own is None:
            return stock
        absent = self._absent(stock.name, own.suitability)
        kept = replace(own, suitability=_without(own.suitability, absent), preference=_without(own.preference, absent))
        return replace(stock, predation=kept)


def _without(by_prey: Mapping[str, Item], absent: set[str]) -> dict[str, Item]:
    return {name: item for name, item in by_prey.items() if name.casefold() not in absent}


def without_absent_preys(definition: Definition) -> Definition:
    pruning = _Pruning(definition)
    stocks = [pruning.stock(stock) for stock in definition.stocks]
    fleets = [pruning.fleet(fleet) for fleet in definition.fleets]
    return replace(definition, stocks=stocks, fleets=fleets, notes=[*definition.notes, *pruning.notes])
