"""The mixed-stock model's areas, starts and parameters, from its data or from a saved structure."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.mixed import MIXING, MixedStocks
from torchstock.data.sam.config import SAMConfig, from_mapping
from torchstock.data.sam.groups import ages_phrase, members_of
from torchstock.data.settings import Origin
from torchstock.engine.batched import to_numpy
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.models.mixed.areas import check_supported
from torchstock.models.sam.model import SAM
from torchstock.models.sam.to_stock import stock_from

_OF_NUMBERS = ("logSdLogN", "rec_pars", "initN")
_FIRST_SHARE_SD = 3.0


def by_name(setting: str, given: Any, names: list[str]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping) or not set(given) <= set(names):
        raise InputError(f"{setting} must be a table whose names are among {', '.join(names)}")
    return given


def sams_of(stocks: MixedStocks, areas: Any) -> list[SAM]:
    given, sams = by_name("areas", areas, [area.name for area in stocks.areas]), []
    for area in stocks.areas:
        config = given.get(area.name)
        if not isinstance(config, Mapping | SAMConfig | None):
            raise InputError(f"areas.{area.name} must be a table of SAM's settings")
        sams.append(SAM(area, from_mapping(config, Origin()) if isinstance(config, Mapping) else config))
        check_supported(sams[-1], area.name, area is stocks.mixing)
    return sams


def starts_of(sams: list[SAM], stocks: MixedStocks, groups: list[dict[int, list[int]]]) -> tuple[np.ndarray, list[str]]:
    """[year, state] and the states' names. Each area's cohort analysis is shared out by the mean split."""
    ages, count = stocks.mixing.ages, len(stocks.mixing.ages)
    states = [to_numpy(sam.states[0]).copy() for sam in sams]
    split = stocks.split.reindex(columns=ages).mean().fillna(0.5).clip(0.02, 0.98).to_numpy()
    names = [[f"{area.name}: {x}" for x in sam.state_names()] for area, sam in zip(stocks.areas, sams, strict=True)]
    logits, logit_names = [], []
    for own, share, stock, members in zip(states, (split, 1 - split), stocks.stocks, groups, strict=False):
        away = states[2][:, :count] + np.log(share)
        for group in members.values():
            mean = (away - own[:, :count])[:, [ages.index(age) for age in group]].mean()
            logits.append(np.full((len(own), 1), mean))
            logit_names.append(f"{stock.name}: logit share{ages_phrase(group)}")
        own[:, :count] = np.logaddexp(own[:, :count], away)
    values = np.concatenate([*states[:2], states[2][:, count:], *logits], 1)
    return values, [*names[0], *names[1], *names[2][count:], *logit_names]


def parameters_of(sams: list[SAM], names: list[str], split_keys: dict[int, int]) -> dict[str, Parameter]:
    found = {}
    for area, sam in zip(names, sams, strict=True):
        for name, place in sam.theta.places.items():
            if area != MIXING or name not in _OF_NUMBERS:
                meanings = [f"{area}: {each}" for each in sam.theta.meanings[place]]
                found[f"{area}.{name}"] = Parameter(sam.theta.values[0, place].tolist(), meanings=meanings)
    splits = [f"log sd of the split,{ages_phrase(ages)}" for ages in members_of(split_keys).values()]
    for name, start, meaning in (
        ("log_sd_share", -2.0, "log sd of the steps in the logit share"),
        ("first_share", 0.0, "prior mean of the first logit shares"),
        ("log_sd_first_share", math.log(_FIRST_SHARE_SD), "log prior sd of the first logit shares"),
    ):
        found[name] = Parameter([start] * 2, meanings=[f"{meaning}, {stock}" for stock in names[:2]])
    return found | {"log_sd_split": Parameter([-0.7] * len(splits), meanings=splits)}


def options_of(structure: dict[str, Any]) -> dict[str, Any]:
    """Ties are among the saved tensors."""
    areas = {name: each["config"] for name, each in structure["areas"].items()}
    return {"areas": areas, "shares": structure["shares"], "split_sd": structure["split_sd"]}


def data_of(structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> MixedStocks:
    """With the first member's biology, and placeholders for the observations."""
    areas = []
    for number, (name, own) in enumerate(structure["areas"].items()):
        parts = {key.removeprefix(f"area_{number}."): x for key, x in tensors.items()}
        areas.append(stock_from(name, own, parts | {"observed": torch.zeros_like(tensors["observed"])}, template=True))
    split = np.full((len(areas[0].years), len(areas[0].ages)), np.nan)
    split[tuple(structure["split"])] = 0.5
    return MixedStocks("restored", areas[:2], areas[2], pd.DataFrame(split, areas[0].years, areas[0].ages))
