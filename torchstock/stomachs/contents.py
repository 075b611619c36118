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
    table = stomachs.prey
    path = table.attrs.get("path")
    measured = table["length"].notna() & table["mass"].notna()
    if not measured.any():
        raise InputError("has no prey with both a length and a mass; add them", path)
    length = table["length"].fillna(table["length"].mean())
    a, b = evacuation.length_weight or (np.nan, np.nan)
    fresh = _prey_property(table, "fresh_mass", a * length**b, measured)
    energy = _prey_property(table, "energy", evacuation.energy, measured)
    resistance = _prey_property(table, "resistance", evacuation.resistance, measured)
    _refuse_heavy_prey(table, fresh, measured, heavier)

    eaters = stomachs.predators
    predators = Predators(
        time=eaters["time"].to_numpy(float),
        rate=evacuation.of_predator(eaters["length"], eaters["temperature"]).to_numpy(float),
    )
    prey = Prey(
        owner=pd.Index(eaters["predator"]).get_indexer(table["predator"]),
        mass=table["mass"].fillna(0).to_numpy(float),
        fresh=fresh.to_numpy(float),
        length=length.to_numpy(float),
        rate=evacuation.of_prey(resistance, energy).to_numpy(float),
    )
    return predators, prey, measured.to_numpy()


def _prey_property(table: pd.DataFrame, name: str, default: pd.Series | float | None, measured: pd.Series) -> pd.Series:
    """Each prey's own value, or else the default. Only a prey that is not timed may fall back on the mean."""
    values = table[name].fillna(np.nan if default is None else default)
    lacking = values.isna() & measured
    if lacking.any():
        setting = "length_weight (--length-weight A B)" if name == "fresh_mass" else f"it for all (--{name})"
        problem = f"this prey has no {name}; give it in a column, or set {setting}"
        raise InputError(problem, table.attrs.get("path"), lacking.idxmax())
    return values.fillna(values.mean())


def _refuse_heavy_prey(table: pd.DataFrame, fresh: pd.Series, measured: pd.Series, heavier: float) -> None:
    """A prey that outweighs its fresh mass would have been eaten after the catch."""
    excess = (table["mass"] / fresh - 1).where(measured)
    heavy = excess > heavier + 1e-12
    if not heavy.any():
        return
    line = heavy.idxmax()
    problem = f"this prey weighs {table['mass'][line]:g} g, but only {fresh[line]:.4g} g when fresh"
    if heavy.sum() > 1:
        problem += f" ({heavy.sum() - 1} more are too heavy)"
    remedy = f"correct it, or allow it with --heavier {np.ceil(100 * excess.max()) / 100:g}"
    raise InputError(f"{problem}; {remedy}", table.attrs.get("path"), line)


def timed(predators: Predators, prey: Prey, evacuation: Evacuation) -> np.ndarray:
    """[2, prey]: the hours from the meal to the catch, and their sd."""
    order = np.argsort(prey.owner, kind="stable")
    found = np.zeros((2, len(prey.owner)))
    company = np.bincount(prey.owner)[prey.owner[order]]
    rates = prey.rate * predators.rate[prey.owner]
    # Stomachs with the same number of prey make one array [stomach, prey].
    for count in np.unique(company):
        rows = order[company == count].reshape(-1, count)
        found[:, rows] = back_calculated(prey.mass[rows], prey.fresh[rows], prey.length[rows], rates[rows], evacuation)
    return found


def fourier(coefficients: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """λ of equation 8, from a0, a1, b1, a2, b2 and so on."""
    harmonics = np.arange(1, len(coefficients) // 2 + 1)
    angles = np.multiply.outer(hours, harmonics) * 2 * np.pi / DAY
    root = coefficients[0] / 2 + np.cos(angles) @ coefficients[1::2] + np.sin(angles) @ coefficients[2::2]
    return root**2


def _meals(
    stream: np.random.Generator, coefficients: np.ndarray, predators: Predators, menu: Menu, evacuation: Evacuation
) -> pd.DataFrame:
    """By thinning, from long enough before the catch for the contents to be stationary."""
    intensity = fourier(coefficients, np.linspace(0, DAY, 1441))  # at every minute
    rate_errors = 1 + evacuation.rate_cv * stream.standard_normal(len(predators.rate))
    rates = predators.rate * rate_errors.clip(0.1)  # every predator digests something

    # A prey that is alone is gone after 2 √mass / ρ hours. Those eaten in the meantime slow it down.
    typical_fresh, _, typical_rate = menu(stream, 50).T
    hours_alone = np.sqrt(np.mean(4 * typical_fresh / typical_rate**2)) / rates
    spans = _SETTLING * hours_alone * (1 + intensity.mean() * hours_alone)
    if not (spans * intensity.mean()).max() <= MAX_MEALS:
        raise InputError("these predators eat far more than they can digest; check the intensity and the resistance")

    # Candidates come at a constant rate above λ, and each is kept with the chance λ / that rate.
    ceiling = 1.01 * intensity.max()
    owner = np.repeat(np.arange(len(spans)), stream.poisson(ceiling * spans))
    before = stream.random(len(owner)) * spans[owner]
    eaten = stream.random(len(owner)) * ceiling < fourier(coefficients, predators.time[owner] - before)
    owner = owner[eaten]

    fresh, length, prey_rate = menu(stream, len(owner)).T
    root_errors = 1 + evacuation.mass_cv * stream.standard_normal(len(owner))
    columns = {
        "owner": owner,
        "mass": fresh * root_errors**2,
        "fresh": fresh,
        "length": length,
        "rate": prey_rate,
        "before": before[eaten],
        "true_rate": prey_rate * rates[owner],
    }
    return pd.DataFrame(columns)


def remains(
    stomach: np.ndarray, before: np.ndarray, fresh: np.ndarray, lengths: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """[meal], what is left at the catch of meals that were eaten so many hours `before` it."""
    counts = np.bincount(stomach)
    left = np.zeros(len(stomach))
    order = np.lexsort((-before, stomach))  # each stomach's meals, from the first to the last
    ends = counts.cumsum()
    # Stomachs with about as many meals go together, so that few of a block are idle.
    fullest_first = np.argsort(-counts, kind="stable")
    for block in np.split(fullest_first, range(_BLOCK, len(counts), _BLOCK)):
        held = np.zeros((len(block), 0), dtype=int)  # [stomach, place], the meals that are in it
        masses = np.zeros((len(block), 0))
        # Counting down makes all the stomachs reach their last meal together.
        for to_come in range(counts[block].max(initial=0), 0, -1):
            eats = counts[block] >= to_come
            place = (ends[block] - to_come).clip(0)
            meal = order[place]
            pause = before[meal]  # until the catch
            if to_come > 1:
                next_meal = order[(place + 1).clip(max=len(order) - 1)]
                pause = pause - before[next_meal]
            held = np.c_[held, meal]
            masses = np.c_[masses, np.where(eats, fresh[meal], 0.0)]
            masses[eats] = digested(masses[eats], lengths[held[eats]], rates[held[eats]], pause[eats])
            held, masses = _without_digested(held, masses)
        left[held[masses > 0]] = masses[masses > 0]
    return left


def _without_digested(held: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both [stomach, place], with what remains moved to the front, and only as wide as the fullest stomach."""
    width = (masses > 0).sum(1).max()
    kept = np.argsort(masses == 0, 1, kind="stable")[:, :width]
    return np.take_along_axis(held, kept, 1), np.take_along_axis(masses, kept, 1)


def simulated(
    streams: Sequence[np.random.Generator],
    coefficients: np.ndarray,
    predators: Sequence[Predators],
    menu: Menu,
    evacuation: Evacuation,
) -> list[Prey]:
    """What each stream's predators hold when they are caught."""
    parts = [
        _meals(stream, coefficients, own, menu, evacuation) for stream, own in zip(streams, predators, strict=True)
    ]
    # All the samples are digested together, so their stomachs are numbered throughout.
    meals = pd.concat(parts, keys=range(len(parts)))
    sample = meals.index.get_level_values(0).to_numpy()
    left = remains(
        stomach=sample * len(predators[0].time) + meals["owner"].to_numpy(),
        before=meals["before"].to_numpy(),
        fresh=meals["mass"].to_numpy(),
        lengths=meals["length"].to_numpy(),
        rates=meals["true_rate"].to_numpy(),
    )
    boundaries = np.cumsum([len(part) for part in parts])[:-1]
    found = []
    for part, mass in zip(parts, np.split(left, boundaries), strict=True):
        held = part.assign(mass=mass)[mass > 0]
        found.append(Prey(*(held[name].to_numpy() for name in Prey._fields)))
    return found
