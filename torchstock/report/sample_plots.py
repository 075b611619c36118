"""Age compositions and catch at age."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchstock.report.style import MAIN, by_age_and_year, colour, panels
from torchstock.samples.catch import SOURCES, CatchAtAge
from torchstock.samples.composition import Composition


def _composition(figure: Figure, composition: Composition) -> None:
    shares, components = panels(figure, 2, "Age composition")
    counts = composition._counts[composition._counts.sum(axis=1) > 0]
    proportions = counts.div(counts.sum(axis=1), axis=0)
    shares.boxplot(proportions, positions=composition.ages, flierprops={"markersize": 3})
    shares.set(title="Shares in the samples", xlabel="age")
    table = composition.components()
    for number, (term, rows) in enumerate(table.groupby("term", sort=False)):
        components.plot(rows["age"], rows["sd"], "o-", color=colour(number), label=term)
    components.set_title("Sd of the random effects on each logit")
    components.set(xlabel="age", xticks=composition.ages[:-1], ylim=(0, None))
    if len(table):
        components.legend()


def _catch(figure: Figure, catch: CatchAtAge) -> None:
    by_age_and_year(figure, catch.table, "Catch in numbers")


def _sources(figure: Figure, catch: CatchAtAge) -> None:
    errors, shares = panels(figure, 2, "Uncertainty of the catch at age, mean of the years")
    means = catch.table.groupby("age").mean()
    errors.bar(means.index, means["log_sd"], color=MAIN)
    errors.set(title="Sd of the log catch", xlabel="age", xticks=means.index)
    below = np.zeros(len(means))
    for number, source in enumerate(SOURCES):
        shares.bar(means.index, means[f"{source}_share"], bottom=below, color=colour(number), label=source)
        below = below + means[f"{source}_share"].to_numpy()
    shares.set(title="Share of the variance", xlabel="age", xticks=means.index)
    figure.legend(loc="outside right center", reverse=True)


VIEWS: dict[type, dict[str, Callable[[Figure, Any], None]]] = {
    Composition: {"composition": _composition},
    CatchAtAge: {"catch": _catch, "sources": _sources},
}
