"""One figure for any result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from torchstock.errors import InputError
from torchstock.families import family_of
from torchstock.files import PathLike, replacing
from torchstock.fitting.result import Fit
from torchstock.report import (
    advice_plots,
    data_plots,
    gadget_plots,
    sample_plots,
    stomach_plots,
    study_plots,
    survey_plots,
)
from torchstock.report.style import COLOURS, STYLE, band, colour, from_zero, panels, series_panels
from torchstock.studies.study import Study


def plot(result: object, view: str | None = None) -> Figure:
    """Draw a fit's series with their 95% bands, a study's findings, or a survey's results.

    A large batch is drawn as its quantiles. A key also has the `view` "maps", and an index has "maps", "effects" and
    "residuals". A fit has "data"; one of Gadget also "residuals", "scores" and "selection".
    """
    from matplotlib import pyplot

    return _draw(result, view, pyplot.figure)


def figure_of(result: object, view: str | None = None) -> Figure:
    """The same, unknown to pyplot, so that no window or notebook shows it."""
    return _draw(result, view, Figure)


def save_plot(result: object, path: PathLike, view: str | None = None) -> None:
    with replacing(path) as temporary, mpl.rc_context(STYLE):
        figure_of(result, view).savefig(temporary, dpi=120)


def _draw(result: object, view: str | None, new_figure: Callable[..., Figure]) -> Figure:
    kinds: dict[type, Any] = {
        Fit: {"fit": _fit, "data": data_plots.draw},
        Study: {"study": _study},
        **survey_plots.VIEWS,
    }
    kinds |= sample_plots.VIEWS
    if isinstance(result, Fit) and len(result) == 1 and (family := family_of(result.model)):
        kinds[Fit] |= family.views()
    views = next((views for kind, views in kinds.items() if isinstance(result, kind)), None)
    if views is None:
        raise InputError(f"plot takes a {', '.join(kind.__name__ for kind in kinds)}, not a {type(result).__name__}")
    if view not in (None, *views):
        raise InputError(f"this result has no view {view!r}; choose from {', '.join(views)}")
    with mpl.rc_context(STYLE):
        figure = new_figure(layout="constrained")
        views[view or next(iter(views))](figure, result)
    return figure


def _study(figure: Figure, study: Study) -> None:
    drawers = study_plots.DRAWERS | advice_plots.DRAWERS | stomach_plots.DRAWERS
    (drawers | {"reweight": gadget_plots.reweight})[study.name](figure, study)


def _fit(figure: Figure, fit: Fit) -> None:
    many, failed = len(fit) > len(COLOURS), len(fit) - fit.converged.sum()
    if many:
        title = f"{len(fit) - failed} converged members of {len(fit)}: median and central 95%"
        fit = fit[fit.converged] if failed < len(fit) else fit
    else:
        title = ", ".join(
            f"{name}{'' if good else ' (NOT CONVERGED)'}" for name, good in zip(fit.members, fit.converged, strict=True)
        )
    table = fit.series()
    if many and "b_over_bmsy" in table["quantity"].unique():
        # Stocks differ in their units, so only their status can share an axis.
        table = table[table["quantity"].isin(["b_over_bmsy", "f_over_fmsy"])]
    if table.empty:
        table = fit.states().rename(columns={"state": "quantity"})
        if table.empty:
            _parameters(figure, fit, title)
            return
        table = table.assign(low=table["estimate"] - 1.96 * table["sd"], high=table["estimate"] + 1.96 * table["sd"])
    if not many and table["low"].notna().any():
        title += ": estimates and 95% limits"
    axes = series_panels(figure, table, title)
    for quantity, axis in axes.items():
        own = table[table["quantity"] == quantity]
        if many:
            own = own.groupby("year")["estimate"].quantile([0.025, 0.5, 0.975]).unstack()
            own = own.set_axis(["low", "estimate", "high"], axis=1).reset_index()
            band(axis, own)
        else:
            for number, (member, rows) in enumerate(own.groupby("member", sort=False)):
                band(axis, rows, colour(number), str(member))
        from_zero(axis, own["estimate"])
    if 1 < len(fit) <= len(COLOURS) and not many:
        next(iter(axes.values())).legend()


def _parameters(figure: Figure, fit: Fit, title: str) -> None:
    (axis,), table = panels(figure, 1, title), fit.parameters()
    axis.errorbar(table["estimate"], table["parameter"], xerr=(table["high"] - table["estimate"]).fillna(0), fmt="o")
