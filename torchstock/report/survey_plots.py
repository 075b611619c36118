"""Surveys, their keys, catch rates and indices."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from torch import Tensor

from torchstock.data.datras.species import species_name
from torchstock.data.datras.survey import Survey
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.batch import Z95
from torchstock.report import rate_plots
from torchstock.report.rate_plots import class_title
from torchstock.report.style import MAIN, age_label, band, colour, panels, small_panels
from torchstock.survey._compare_designs import Designs
from torchstock.survey._cpue import CatchRates
from torchstock.survey._index import Index
from torchstock.survey.delta_gam import DeltaPart
from torchstock.survey.keys import PERIOD, Key

_MOST_PANELS = 9


def _as_map(axis: Axes, points: pd.DataFrame) -> None:
    axis.set_aspect(1 / math.cos(math.radians(points["lat"].mean())), adjustable="datalim")
    axis.set(xlabel="longitude", ylabel="latitude")


def _log_colour_bar(figure: Figure, dots: PathCollection) -> None:
    """With plain numbers. The usual labels are mathematical text, which the package's style turns off."""
    bar = figure.colorbar(dots, format="%g", ticks=LogLocator(subs=(1, 2, 5)))
    bar.minorticks_off()


def _positions(figure: Figure, hauls: pd.DataFrame) -> None:
    (axis,) = small_panels(figure, 1, f"{len(hauls)} hauls, without catches at length", 6.5)
    axis.scatter(hauls["lon"], hauls["lat"], 14, MAIN)
    _as_map(axis, hauls)


def _hauls(figure: Figure, survey: Survey) -> None:
    hauls = survey.hauls
    if survey.lengths.empty:
        _positions(figure, hauls)
        return
    species = survey.lengths["AphiaID"].dropna().unique()
    what = species_name(int(species[0])) if len(species) == 1 else "all species"
    (axis,) = small_panels(figure, 1, f"{len(hauls)} hauls: catch per hour of {what}", 6.5)
    counts = hauls["haul_id"].map(survey.lengths.groupby("haul_id")["Count"].sum())
    rates = 60 * counts / hauls["HaulDur"]
    has_catch = np.isfinite(rates) & (rates > 0)
    empty = hauls[~has_catch]
    axis.scatter(empty["lon"], empty["lat"], 12, "0.6", marker="x", linewidths=0.7, label="none")
    if has_catch.any():
        dots = axis.scatter(hauls["lon"][has_catch], hauls["lat"][has_catch], 22, rates[has_catch], norm=LogNorm())
        _log_colour_bar(figure, dots)
    axis.legend()
    _as_map(axis, hauls)


def _latest(key: Key) -> tuple[str, pd.DataFrame, pd.DataFrame]:
    """A name for the last period with a catch, and its catch and aged fish."""
    sample = key._sample
    year, quarter = max(sample.catch.groupby(PERIOD).groups)

    def in_period(table: pd.DataFrame) -> pd.DataFrame:
        return table[(table["Year"] == year) & (table["Quarter"] == quarter)]

    name = f"{sample.species.capitalize()}, {year} quarter {quarter}, {key.kind} key"
    return name, in_period(sample.catch), in_period(sample.fish)


def _mean_shares(key: Key, catch: pd.DataFrame) -> pd.DataFrame:
    """[length, age], the key's mean over these hauls at each centimetre."""
    lengths = pd.DataFrame({"LngtCm": np.arange(catch["LngtCm"].min(), catch["LngtCm"].max() + 1)})
    points = catch.drop_duplicates("row").drop(columns="LngtCm").merge(lengths, how="cross")
    return pd.DataFrame(key._all_shares(points), columns=key.ages).groupby(points["LngtCm"]).mean()


def _key(figure: Figure, key: Key) -> None:
    name, catch, fish = _latest(key)
    areas = catch.groupby("Area")["Count"].sum().nlargest(_MOST_PANELS).index.sort_values()
    axes = small_panels(figure, len(areas), f"{name}: P(age | length) over the hauls, and the aged fish")
    for area, axis in zip(areas, axes, strict=True):
        shares = _mean_shares(key, catch[catch["Area"] == area])
        aged = fish[fish["Area"] == area]
        counts = aged.assign(LngtCm=aged["LngtCm"] // 1).pivot_table("NoAtALK", "LngtCm", "Age", "sum")
        for number, age in enumerate(key.ages):
            axis.plot(shares[age], color=colour(number), label=age_label(age, key.ages[-1]))
            if age in counts:
                observed = counts[age] / counts.sum(axis=1)
                axis.scatter(counts.index, observed, 8, colour(number), alpha=0.5, linewidths=0)
        axis.set(title=f"Area {area}", xlabel="length (cm)", ylim=(-0.03, 1.03))
    axes[0].legend()


def _key_maps(figure: Figure, key: Key) -> None:
    """At the median length of each age and the next, where the key matters most."""
    name, catch, fish = _latest(key)
    sampled_ages = [age for age in key.ages[:-1] if (fish["Age"] == age).any()]
    ages = sampled_ages[:_MOST_PANELS] or key.ages[:1]
    axes = small_panels(figure, len(ages), f"{name}: P(age | length) at each haul", 4)
    hauls = catch.drop_duplicates("row")
    for age, axis in zip(ages, axes, strict=True):
        medians = fish[fish["Age"].isin((age, age + 1))].groupby("Age")["LngtCm"].median()
        length = round(medians.mean() if len(medians) else fish["LngtCm"].median())
        shares = key._all_shares(hauls.assign(LngtCm=float(length)))[:, key.ages.index(age)]
        dots = axis.scatter(hauls["lon"], hauls["lat"], 24, shares, vmin=0, vmax=1)
        axis.set_title(f"Age {age} at {length} cm")
        _as_map(axis, hauls)
    figure.colorbar(dots, ax=axes, shrink=0.6)


def _check_has_model(index: Index) -> None:
    if not index.regressions:
        raise InputError("the stratified mean has no model to draw; choose another family")


def _parts(index: Index) -> list[tuple[str, DeltaPart]]:
    """Each regression, with the label of its age."""
    _check_has_model(index)
    return [(class_title(index._classes, each.label), part) for each in index._ages for part in each.parts]


def _maps(figure: Figure, index: Index) -> None:
    _check_has_model(index)
    haul = "30 minutes" if index._ages[0].setting.effort == "HaulDur" else "a haul of the median effort"
    axes = small_panels(figure, len(index._ages), f"Expected catch in {haul}, mean of the years", 4.2)
    for each, axis in zip(index._ages, axes, strict=True):
        assert isinstance(each.surface, Tensor)
        grid = each.setting.grid
        values = to_numpy(each.surface)[0].mean(0)
        scale = LogNorm(max(values.min(), values.max() / 1e3), values.max())
        cells = axis.scatter(grid["lon"], grid["lat"], 55, values, marker="s", norm=scale)
        _log_colour_bar(figure, cells)
        axis.set_title(class_title(index._classes, each.label))
        _as_map(axis, grid)


def _effects(figure: Figure, index: Index) -> None:
    """A row for each part of the model, a column for each smooth of one variable, and a line for each age."""
    parts = _parts(index)
    smooths = [term for _, part in parts for term in part.layout.formula.smooths]
    labels = list(dict.fromkeys(term.label for term in smooths if len(term.variables) == 1 and term.by is None))
    names = dict.fromkeys(part.name for _, part in parts)
    cells = [(name, label) for name in names for label in labels]
    axes = panels(figure, max(len(cells), 1), "Effects on the linear predictor, with 95% limits", max(len(labels), 1))
    for (name, label), axis in zip(cells, axes, strict=False):
        by_age = [(age, part) for age, part in parts if part.name == name]
        for number, (age, part) in enumerate(by_age):
            _draw_effect(axis, part, label, colour(number), age)
        axis.set_title(f"{label}, {name}")
    labelled = [axis for axis in axes if axis.get_legend_handles_labels()[0]]
    if labelled:
        labelled[0].legend()


def _draw_effect(axis: Axes, part: DeltaPart, label: str, tint: str, age: str) -> None:
    term = next((term for term in part.layout.formula.smooths if term.label == label), None)
    if term is None or term.variables[0].source not in part.layout.data:
        return
    variable = term.variables[0].source
    rows = part.layout.data.drop_duplicates(variable).sort_values(variable)
    predicted = part.regression.predict(rows, terms=[label])
    values = rows[variable].to_numpy()
    effect = predicted["predictor"]
    margin = Z95 * predicted["sd"]
    if term.basis == "re":
        axis.errorbar(values.astype(str), effect, margin, fmt="o", markersize=3, color=tint, alpha=0.7)
        axis.tick_params("x", labelrotation=60)
    else:
        curve = pd.DataFrame({"year": values, "estimate": effect, "low": effect - margin, "high": effect + margin})
        band(axis, curve, tint, age)


def _residuals(figure: Figure, index: Index) -> None:
    parts = [(age, part) for age, part in _parts(index) if part.name != "presence"]
    axes = panels(figure, 2 * len(parts), "Scaled deviance residuals of the catches", 4 if len(parts) > 1 else 2)
    figure.set_size_inches(figure.get_size_inches() * (0.7, 1))
    for (age, part), against, quantiles in zip(parts, axes[::2], axes[1::2], strict=True):
        predictor = part.observed.new_tensor(part.regression.predict(part.layout.data)["predictor"].to_numpy())[None]
        squares = part.family.deviance(part.observed, predictor, part.solution.power[:, None]) / part.solution.scale
        signs = (part.observed - part.family.mean(predictor)).sign()
        residuals = to_numpy(signs * squares.clamp(min=0).sqrt())[0]
        against.scatter(to_numpy(predictor)[0], residuals, 5, MAIN, alpha=0.4, linewidths=0)
        against.set(title=age, xlabel="linear predictor")
        normal, ordered = scipy.stats.probplot(residuals, fit=False)
        quantiles.scatter(normal, ordered, s=5, c=MAIN, linewidths=0)
        quantiles.axline((0, 0), slope=1, color="0.5", linewidth=1)
        quantiles.set(xlabel="normal quantile")


VIEWS: dict[type, dict[str, Callable[[Figure, Any], None]]] = {
    Survey: {"hauls": _hauls},
    Key: {"key": _key, "maps": _key_maps},
    CatchRates: {"index": rate_plots.rates},
    Designs: {"designs": rate_plots.designs},
    Index: {"index": rate_plots.index, "maps": _maps, "effects": _effects, "residuals": _residuals},
}
"""By kind of result; the first view is the default."""
