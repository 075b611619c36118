"""The mixed-stock model's areas, starts and parameters, from its data or from a saved structure."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.mixed import MIXING, MixedStocks
from torchstock.data.sam.config import SAMConfig
from torchstock.data.sam.groups import NO_KEY, ages_phrase, labels_of, members_of, number_labels
from torchstock.data.settings import Origin
from torchstock.engine.batched import to_numpy
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.models.mixed.areas import check_supported
from torchstock.models.sam.model import SAM
from torchstock.models.sam.to_stock import stock_from

SPLIT = "split"
SPLIT_SOURCE = 3
"""Where the split stands in the `area` column of the observations, after the three areas."""

_OF_NUMBERS = ("logSdLogN", "rec_pars", "initN")
_FIRST_SHARE_SD = 3.0


def by_name(setting: str, given: Any, names: list[str]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping) or not set(given) <= set(names):
        raise InputError(f"{setting} must be a table whose names are among {', '.join(names)}")
    return given


def sams_of(stocks: MixedStocks, areas: Any) -> list[SAM]:
    given = by_name("areas", areas, [area.name for area in stocks.areas])
    sams = []
    for area in stocks.areas:
        config = given.get(area.name)
        if not isinstance(config, Mapping | SAMConfig | None):
            raise InputError(f"areas.{area.name} must be a table of SAM's settings")
        sam = SAM(area, config)
        check_supported(sam, area.name, area is stocks.mixing)
        sams.append(sam)
    return sams


def _keys(groups: Any, setting: str, ages: list[int], default: list[Any]) -> dict[int, int]:
    labels = labels_of(default if groups is None else groups, "", ages, ages, partial(Origin().error, setting))
    return number_labels([labels])[0]


def share_keys_of(stocks: MixedStocks, shares: Any) -> list[dict[int, int]]:
    """For each stock, the number of each age's share in the mixing area. By default the two oldest have one."""
    names = [stock.name for stock in stocks.stocks]
    ages = stocks.mixing.ages
    given = by_name("shares", shares, names)
    default = [*ages[:-2], f"{ages[-2]}-{ages[-1]}"]
    first, second = (_keys(given.get(name), f"shares of {name}", ages, default) for name in names)
    unmixed = [age for age in ages if first[age] == second[age] == NO_KEY]
    if unmixed:
        raise InputError(f"neither stock mixes at{ages_phrase(unmixed)}, but the mixing area has a catch there")
    return [first, second]


def split_keys_of(split_sd: Any, ages: list[int]) -> dict[int, int]:
    return _keys(split_sd, "split_sd", ages, default=[f"{ages[0]}-{ages[-1]}"])


def share_groups(keys: dict[int, int]) -> list[list[int]]:
    """The ages of each of a stock's shares."""
    return [ages for key, ages in members_of(keys).items() if key != NO_KEY]


def usable_split(stocks: MixedStocks, share_keys: list[dict[int, int]]) -> pd.Series:
    """By year and age, where it has a logit and both stocks can be in the mixing area."""
    has_logit = (stocks.split > 0) & (stocks.split < 1)
    split = stocks.split.where(has_logit).stack().dropna()
    both_mix = [all(keys[age] != NO_KEY for keys in share_keys) for _, age in split.index]
    return split[both_mix]


def observations_of(sams: list[SAM], names: list[str], split: pd.Series) -> pd.DataFrame:
    """The areas' observations and the logits of the split, by year, each with its `value` and its `area`."""
    tables = []
    for number, sam in enumerate(sams):
        own = sam.observation_table()
        fleets = f"{names[number]}: " + own["fleet"]
        tables.append(own.assign(fleet=fleets, value=to_numpy(sam.observed[0]), area=number))
    logits = np.log(split / (1 - split)).rename_axis(["year", "age"]).rename("value").reset_index()
    tables.append(logits.assign(fleet=SPLIT, kind="index", area=SPLIT_SOURCE))
    table = pd.concat(tables, ignore_index=True).astype({"year": int, "age": int})
    return table.sort_values("year", kind="stable", ignore_index=True)


def starts_of(sams: list[SAM], stocks: MixedStocks, share_keys: list[dict[int, int]]) -> tuple[np.ndarray, list[str]]:
    """[year, state] and the states' names. Each area's cohort analysis is shared out by the mean split.

    The states are each stock's log N and log F, then the mixing area's log F, then the logit shares.
    """
    ages = stocks.mixing.ages
    count = len(ages)
    first, second, mixing = (to_numpy(sam.states[0]).copy() for sam in sams)
    split = stocks.split.reindex(columns=ages).mean().fillna(0.5).clip(0.02, 0.98).to_numpy()

    logits = []
    logit_names = []
    for states, share, stock, keys in zip((first, second), (split, 1 - split), stocks.stocks, share_keys, strict=True):
        log_at_home = states[:, :count]
        log_away = mixing[:, :count] + np.log(share)
        log_odds = log_away - log_at_home
        for group in share_groups(keys):
            columns = [ages.index(age) for age in group]
            logits.append(np.full((len(states), 1), log_odds[:, columns].mean()))
            logit_names.append(f"{stock.name}: logit share{ages_phrase(group)}")
        states[:, :count] = np.logaddexp(log_at_home, log_away)
    values = np.concatenate([first, second, mixing[:, count:], *logits], 1)

    names = []
    for area, sam in zip(stocks.areas, sams, strict=True):
        own = sam.state_names()[count:] if area is stocks.mixing else sam.state_names()
        names += [f"{area.name}: {name}" for name in own]
    return values, names + logit_names


def parameters_of(sams: list[SAM], names: list[str], split_keys: dict[int, int]) -> dict[str, Parameter]:
    found = {}
    for area, sam in zip(names, sams, strict=True):
        for name, place in sam.theta.places.items():
            if area == MIXING and name in _OF_NUMBERS:
                continue  # it has no fish of its own
            meanings = [f"{area}: {each}" for each in sam.theta.meanings[place]]
            found[f"{area}.{name}"] = Parameter(sam.theta.values[0, place].tolist(), meanings=meanings)

    def by_stock(start: float, meaning: str) -> Parameter:
        return Parameter([start, start], meanings=[f"{meaning}, {stock}" for stock in names[:2]])

    splits = [f"log sd of the split,{ages_phrase(ages)}" for ages in members_of(split_keys).values()]
    return found | {
        "log_sd_share": by_stock(-2.0, "log sd of the steps in the logit share"),
        "first_share": by_stock(0.0, "prior mean of the first logit shares"),
        "log_sd_first_share": by_stock(math.log(_FIRST_SHARE_SD), "log prior sd of the first logit shares"),
        "log_sd_split": Parameter([-0.7] * len(splits), meanings=splits),
    }


def options_of(structure: dict[str, Any]) -> dict[str, Any]:
    """Ties are among the saved tensors."""
    areas = {name: each["config"] for name, each in structure["areas"].items()}
    return {"areas": areas, "shares": structure["shares"], "split_sd": structure["split_sd"]}


def data_of(structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> MixedStocks:
    """With the first member's biology, and placeholders for the observations."""
    areas = []
    for number, (name, own) in enumerate(structure["areas"].items()):
        parts = {key.removeprefix(f"area_{number}."): tensor for key, tensor in tensors.items()}
        parts["observed"] = torch.zeros_like(tensors["observed"])
        areas.append(stock_from(name, own, parts, template=True))
    split = np.full((len(areas[0].years), len(areas[0].ages)), np.nan)
    split[tuple(structure["split"])] = 0.5
    return MixedStocks("restored", areas[:2], areas[2], pd.DataFrame(split, areas[0].years, areas[0].ages))
