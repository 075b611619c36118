"""Trawl surveys: age-length keys, catch rates and indices, their uncertainty, and that of other designs."""

from torchstock.data.datras.rectangles import rectangle_at, rectangle_centre
from torchstock.survey._catches import HaulCatches, catches
from torchstock.survey._compare_designs import Designs, compare_designs
from torchstock.survey._consistency import consistency
from torchstock.survey._cpue import CatchRates, cpue
from torchstock.survey._fit_key import compare_keys, fit_key
from torchstock.survey._index import Index, index
from torchstock.survey.keys import Key

__all__ = [
    "CatchRates",
    "Designs",
    "HaulCatches",
    "Index",
    "Key",
    "catches",
    "compare_designs",
    "compare_keys",
    "consistency",
    "cpue",
    "fit_key",
    "index",
    "rectangle_at",
    "rectangle_centre",
]
