"""A survey's catch rates and indices, at age, by length or in all, and the precision of other designs."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchstock.report.style import MAIN, age_label, band, colour, from_zero, ordered_colours, small_panels, whole_ticks
from torchstock.survey._catches import class_name, species_in
from torchstock.survey._compare_designs import Designs
from torchstock.survey._cpue import CatchRates
from torchstock.survey._index import Index
from torchstock.survey.keys import Key
from torchstock.survey.selection import WHOLE

_MOST_CLASSES = 12  # with more lengths than this, they go along an axis and not in a panel each


def _percent(share: float, _: float) -> str:
    return f"{100 * share:g}%"


def _classes_of(table: pd.DataFrame) -> pd.Index:
    kind = next(name for name in ("age", "length", "quantity") if name in table)
    return pd.Index(table[kind].unique(), name=kind)


def class_title(classes: pd.Index, label: object) -> str:
    if isinstance(label, int | np.integer) and classes.name == "age":
        return age_label(int(label), classes.max())
    return class_name(classes, label).capitalize()


def _by_class(table: pd.DataFrame, column: str) -> dict[str, pd.DataFrame]:
    """By their titles, the rows of each class in which this column is somewhere above zero."""
    classes = _classes_of(table)
    shown = table[table[column] > 0][classes.name].unique()
    return {class_title(classes, label): table[table[classes.name] == label] for label in sorted(shown) or classes[:1]}


def _has_many_lengths(table: pd.DataFrame) -> bool:
    return "length" in table and table["length"].nunique() > _MOST_CLASSES


def _with_limits(title: str, table: pd.DataFrame) -> str:
    return f"{title}, with 95% limits" if table["low"].notna().any() else title


def _by_year(figure: Figure, table: pd.DataFrame, title: str) -> None:
    """A panel for each class, with a line for each quarter if there are several."""
    by_class = _by_class(table.assign(quarter=table.get("quarter", 0)), "estimate")
    axes = small_panels(figure, len(by_class), _with_limits(title, table))
    for (name, own), axis in zip(by_class.items(), axes, strict=True):
        for number, (quarter, rows) in enumerate(own.groupby("quarter")):
            band(axis, rows, colour(number), f"quarter {quarter}")
            axis.scatter(rows["year"], rows["estimate"], 12, colour(number))
        if own["quarter"].nunique() > 1:
            axis.legend()
        axis.set_title(name)
        whole_ticks(axis.xaxis)
        from_zero(axis, own["estimate"])


def _by_length(figure: Figure, table: pd.DataFrame, title: str) -> None:
    """A length distribution for each of the latest years."""
    cruises = list(table.groupby([name for name in ("year", "quarter") if name in table]))[-_MOST_CLASSES:]
    axes = small_panels(figure, len(cruises), _with_limits(title, table), 2.6)
    for ((year, *quarter), rows), axis in zip(cruises, axes, strict=True):
        axis.fill_between(rows["length"], rows["low"], rows["high"], step="post", color=MAIN, alpha=0.18, linewidth=0)
        axis.step(rows["length"], rows["estimate"], where="post", color=MAIN)
        axis.set(title=f"{year} quarter {quarter[0]}" if quarter else str(year), xlabel="length (cm)")
        from_zero(axis, rows["estimate"])


def _by_area(figure: Figure, table: pd.DataFrame, title: str) -> None:
    by_class = _by_class(table, "estimate")
    axes = small_panels(figure, len(by_class), _with_limits(title, table))
    for (name, own), axis in zip(by_class.items(), axes, strict=True):
        labels = own["area"].astype(str)
        if own["quarter"].nunique() > 1:
            labels = labels + " Q" + own["quarter"].astype(str)
        axis.bar(labels, own["estimate"], color=np.where(own["area"] == WHOLE, MAIN, colour(5)))
        axis.vlines(labels, own["low"], own["high"], color="black")
        axis.set(title=name, xlabel="area")
        from_zero(axis, own["estimate"])


def rates(figure: Figure, found: CatchRates) -> None:
    table = found.index
    title = f"{species_in(found.key).capitalize()}, {found.unit}"
    if isinstance(found.key, Key):
        title += f", {found.key.kind} key"
    whole = table[table["area"] == WHOLE]
    if _has_many_lengths(table):
        _by_length(figure, whole, title)
    elif table["year"].nunique() > 1:
        _by_year(figure, whole, title)
    else:
        _by_area(figure, table, f"{title}, {table['year'][0]}")


def index(figure: Figure, found: Index) -> None:
    draw = _by_length if _has_many_lengths(found.index) else _by_year
    draw(figure, found.index, f"Index by {found.family}")


def designs(figure: Figure, found: Designs) -> None:
    """The CV against the otoliths that are read, with a line for each share of the hauls; or against the hauls."""
    summary = found.summary
    title = f"{found._species.capitalize()}: CV of the whole survey's catch rate, by design"
    if _has_many_lengths(summary):
        _designs_by_length(figure, summary, title)
        return
    by_class = _by_class(summary, "cv")
    has_quotas = summary["otoliths_per_class"].notna().any()
    axes = small_panels(figure, len(by_class), title)
    for (name, own), axis in zip(by_class.items(), axes, strict=True):
        if has_quotas:
            for number, (share, rows) in enumerate(own.groupby("share_of_hauls", sort=False)):
                axis.plot(rows["otoliths"], rows["cv"], "o-", color=colour(number), label=f"{share:.0%} of the hauls")
            # The quotas are named on the line of all hauls, which is the longest.
            for row in own[own["share_of_hauls"] == 1].drop_duplicates("otoliths").itertuples():
                quota = "all" if pd.isna(row.otoliths_per_class) else str(row.otoliths_per_class)
                axis.annotate(quota, (row.otoliths, row.cv), (0, -13), textcoords="offset points", ha="center")
            axis.legend()
        else:
            axis.plot(own["hauls"], own["cv"], "o-", color=MAIN)
        axis.set(title=name, xlabel="otoliths read (labels: most in a class)" if has_quotas else "hauls")
        axis.margins(y=0.15)
        axis.set_xlim(left=0)
        axis.set_ylim(bottom=0)
        axis.yaxis.set_major_formatter(_percent)


def _designs_by_length(figure: Figure, summary: pd.DataFrame, title: str) -> None:
    (axis,) = small_panels(figure, 1, title)
    by_share = summary.groupby("share_of_hauls", sort=False)
    for tint, (share, rows) in zip(ordered_colours(len(by_share)), by_share, strict=True):
        axis.plot(rows["length"], rows["cv"], color=tint, label=f"{share:.0%} of the hauls")
    axis.set(xlabel="length (cm)", ylim=(0, None))
    axis.yaxis.set_major_formatter(_percent)
    axis.legend()
