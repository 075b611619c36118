"""Trawl surveys: age-length keys, catch rates and indices, with their bootstraps."""

from torchstock.data.datras.rectangles import rectangle_at, rectangle_centre
from torchstock.survey.cohorts import consistency
from torchstock.survey.indices import Index, index
from torchstock.survey.keying import compare_keys, fit_key
from torchstock.survey.keys import Key
from torchstock.survey.rates import CatchRates, cpue

__all__ = [
    "CatchRates",
    "Index",
    "Key",
    "compare_keys",
    "consistency",
    "cpue",
    "fit_key",
    "index",
    "rectangle_at",
    "rectangle_centre",
]
