"""Stomach contents as arrays: taken from the tables or simulated (supplement S2), and timed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchstock.errors import InputError
from torchstock.stomachs.evacuation import Evacuation, back_calculated, digested
from torchstock.stomachs.table import Stomachs

DAY = 24.0
MAX_MEALS = 3000
_SETTLING = 3  # times as long as a prey stays
_BLOCK = 1000  # stomachs that are digested at once


class Predators(NamedTuple):
    """[stomach]: the hour of the catch, and each one's factor of ρ."""

    time: np.ndarray
    rate: np.ndarray


class Prey(NamedTuple):
    """[prey]: the stomach's position, the mass, the predicted fresh mass, the length and its own factor of ρ."""

    owner: np.ndarray
    mass: np.ndarray
    fresh: np.ndarray
    length: np.ndarray
    rate: np.ndarray


Menu = Callable[[np.random.Generator, int], np.ndarray]
"""Draws so many prey, as rows of predicted fresh mass, length and factor of ρ."""


def from_tables(stomachs: Stomachs, evacuation: Evacuation, heavier: float) -> tuple[Predators, Prey, np.ndarray]:
    """Also which prey were measured. As in the paper, one without a length takes the mean of the others."""
    table, path = stomachs.prey, stomachs.prey.attrs.get("path")
    if not (measured := table["length"].notna() & table["mass"].notna()).any():
        raise InputError("has no prey with both a length and a mass; add them", path)
    length = table["length"].fillna(table["length"].mean())
    a, b = evacuation.length_weight or (np.nan, np.nan)
    defaults = {"fresh_mass": a * length**b, "energy": evacuation.energy, "resistance": evacuation.resistance}
    known = {}
    for name, default in defaults.items():
        values = table[name].fillna(np.nan if default is None else default)
        if (lacking := values.isna() & measured).any():
            setting = "length_weight (--length-weight A B)" if name == "fresh_mass" else f"it for all (--{name})"
            raise InputError(f"this prey has no {name}; give it in a column, or set {setting}", path, lacking.idxmax())
        known[name] = values.fillna(values.mean())
    excess = (table["mass"] / known["fresh_mass"] - 1).where(measured)
    if (heavy := excess > heavier + 1e-12).any():
        line = heavy.idxmax()
        problem = f"this prey weighs {table['mass'][line]:g} g, but only {known['fresh_mass'][line]:.4g} g when fresh"
        more = f" ({heavy.sum() - 1} more are too heavy)" * bool(heavy.sum() > 1)
        remedy = f"correct it, or allow it with --heavier {np.ceil(100 * excess.max()) / 100:g}"
        raise InputError(f"{problem}{more}; {remedy}", path, line)
    eaters = stomachs.predators
    rate = evacuation.of_predator(eaters["length"], eaters["temperature"])
    columns = (
        table["mass"].fillna(0),
        known["fresh_mass"],
        length,
        evacuation.of_prey(known["resistance"], known["energy"]),
    )
    owners = pd.Index(eaters["predator"]).get_indexer(table["predator"])
    prey = Prey(owners, *(each.to_numpy(float) for each in columns))
    return Predators(eaters["time"].to_numpy(float), rate.to_numpy(float)), prey, measured.to_numpy()


def timed(predators: Predators, prey: Prey, evacuation: Evacuation) -> np.ndarray:
    """[2, prey]: the hours from the meal to the catch, and their sd."""
    order, found = np.argsort(prey.owner, kind="stable"), np.zeros((2, len(prey.owner)))
    company, rates = np.bincount(prey.owner)[prey.owner[order]], prey.rate * predators.rate[prey.owner]
    for count in np.unique(company):
        rows = order[company == count].reshape(-1, count)
        found[:, rows] = back_calculated(prey.mass[rows], prey.fresh[rows], prey.length[rows], rates[rows], evacuation)
    return found


def fourier(coefficients: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """λ of equation 8, from a0, a1, b1, a2, b2 and so on."""
    angles = np.multiply.outer(hours, np.arange(1, len(coefficients) // 2 + 1)) * 2 * np.pi / DAY
    return (coefficients[0] / 2 + np.cos(angles) @ coefficients[1::2] + np.sin(angles) @ coefficients[2::2]) ** 2


def _meals(
    stream: np.random.Generator, coefficients: np.ndarray, predators: Predators, menu: Menu, evacuation: Evacuation
) -> pd.DataFrame:
    """By thinning, from long enough before the catch for the contents to be stationary."""
    intensity = fourier(coefficients, np.linspace(0, DAY, 1441))
    rates = predators.rate * (1 + evacuation.rate_cv * stream.standard_normal(len(predators.rate))).clip(0.1)
    fresh, _, own = menu(stream, 50).T
    alone = np.sqrt(np.mean(4 * fresh / own**2)) / rates
    spans, ceiling = _SETTLING * alone * (1 + intensity.mean() * alone), 1.01 * intensity.max()
    if not (spans * intensity.mean()).max() <= MAX_MEALS:
        raise InputError("these predators eat far more than they can digest; check the intensity and the resistance")
    owner = np.repeat(np.arange(len(spans)), stream.poisson(ceiling * spans))
    before = stream.random(len(owner)) * spans[owner]
    eaten = stream.random(len(owner)) * ceiling < fourier(coefficients, predators.time[owner] - before)
    owner, (fresh, length, own) = owner[eaten], menu(stream, int(eaten.sum())).T
    mass = fresh * (1 + evacuation.mass_cv * stream.standard_normal(len(owner))) ** 2
    columns = {"owner": owner, "mass": mass, "fresh": fresh, "length": length, "rate": own}
    return pd.DataFrame(columns | {"before": before[eaten], "true_rate": own * rates[owner]})


def remains(stomach: np.ndarray, before: np.ndarray, *fresh_length_and_rate: np.ndarray) -> np.ndarray:
    """[meal], what is left at the catch of meals that were eaten so many hours `before` it."""
    counts, left = np.bincount(stomach), np.zeros(len(stomach))
    order, ends = np.lexsort((-before, stomach)), counts.cumsum()
    fresh, lengths, rates = fresh_length_and_rate
    for block in np.split(np.argsort(-counts, kind="stable"), range(_BLOCK, len(counts), _BLOCK)):
        held, masses = np.zeros((len(block), 0), dtype=int), np.zeros((len(block), 0))
        for to_come in range(counts[block].max(initial=0), 0, -1):
            eats, place = counts[block] >= to_come, (ends[block] - to_come).clip(0)
            meal = order[place]
            pause = before[meal] - (before[order[(place + 1).clip(max=len(order) - 1)]] if to_come > 1 else 0)
            held, masses = np.c_[held, meal], np.c_[masses, fresh[meal] * eats]
            masses[eats] = digested(masses[eats], lengths[held[eats]], rates[held[eats]], pause[eats])
            kept = np.argsort(masses == 0, 1, kind="stable")[:, : (masses > 0).sum(1).max()]
            held, masses = np.take_along_axis(held, kept, 1), np.take_along_axis(masses, kept, 1)
        left[held[masses > 0]] = masses[masses > 0]
    return left


def simulated(
    streams: Sequence[np.random.Generator],
    coefficients: np.ndarray,
    predators: Sequence[Predators],
    menu: Menu,
    evacuation: Evacuation,
) -> list[Prey]:
    """What each stream's predators hold when they are caught."""
    parts = [_meals(x, coefficients, own, menu, evacuation) for x, own in zip(streams, predators, strict=True)]
    meals = pd.concat(parts, keys=range(len(parts)))
    stomach = meals.index.get_level_values(0).to_numpy() * len(predators[0].time) + meals["owner"].to_numpy()
    left = remains(stomach, *(meals[name].to_numpy() for name in ("before", "mass", "length", "true_rate")))
    masses = np.split(left, np.cumsum([len(part) for part in parts])[:-1])
    found = (part.assign(mass=mass)[mass > 0] for part, mass in zip(parts, masses, strict=True))
    return [Prey(*(each[name].to_numpy() for name in Prey._fields)) for each in found]
