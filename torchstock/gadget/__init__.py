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
    "reweight",
    "table",
    "write_parameters",
]
