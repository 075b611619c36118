"""The parts from which a program builds a Gadget model, and what is done with its fits."""

from torchstock.gadget.files.definition import (
    Arrivals,
    Component,
    Definition,
    Fleet,
    Function,
    Growth,
    Maturation,
    Migration,
    OtherFood,
    Predation,
    Spawning,
    Stock,
    Transition,
)
from torchstock.gadget.results import table, write_parameters
from torchstock.gadget.reweighting import reweight
from torchstock.gadget.warehouse._bootstrap import bootstrap
from torchstock.gadget.warehouse.aggregation import aggregate
from torchstock.gadget.warehouse.samples import Warehouse
from torchstock.gadget.writing import write_model

__all__ = [
    "Arrivals",
    "Component",
    "Definition",
    "Fleet",
    "Function",
    "Growth",
    "Maturation",
    "Migration",
    "OtherFood",
    "Predation",
    "Spawning",
    "Stock",
    "Transition",
    "Warehouse",
    "aggregate",
    "bootstrap",
    "reweight",
    "table",
    "write_model",
    "write_parameters",
]
