"""Which stock the coming catches of a mixing area will be of (Berg 2013, Paper V)."""

from __future__ import annotations

import pandas as pd
import torch

from torchstock.checks import check_number
from torchstock.errors import InputError
from torchstock.fitting.devices import resolve_device
from torchstock.fitting.fit import fit as fit_model
from torchstock.fitting.fit import on_device
from torchstock.fitting.result import Fit
from torchstock.models.mixed.model import MixedStock

MAX_YEARS = 20


def catch_composition(fit: Fit, years: int = 3, *, device: str | torch.device = "auto") -> pd.DataFrame:
    """For the last year and those after it: the first stock's share of the mixed catch by weight, and of each age.

    F, the shares and the recruits go on as their processes have them, and the limits include that noise.
    """
    check_number("years", years, 1, MAX_YEARS, whole=True)
    place = resolve_device(device)
    model = on_device(fit, place).internal.base("a forecast")
    if not isinstance(model, MixedStock):
        raise InputError(f"the composition of the catch needs a mixed-stock model, not {model.family}")
    # Years without observations change no estimate, so this fit ends where it starts.
    longer = fit_model(model.extended(years).replace({"hessian": model.hessian}), device=place)
    longer.internal.single("a forecast")
    table = longer.series()
    is_share = table["quantity"].str.startswith("share of")
    return table[is_share & (table["year"] >= model.years[-1])].reset_index(drop=True)
