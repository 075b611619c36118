"""One figure for any result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from torchstock.data.stock import Stock
from torchstock.errors import InputError
from torchstock.families import family_of
from torchstock.files import PathLike, replacing
from torchstock.fitting.result import Fit
from torchstock.report import (
    advice_plots,
    age_plots,
    biomass_plots,
    data_plots,
    diagnostic_plots,
    gadget_plots,
    input_plots,
    study_plots,
    summary_plots,
)
from torchstock.report.annotations import Annotations
from torchstock.report.png import png_of
from torchstock.report.style import STYLE, move_legends_off_the_data
from torchstock.studies.study import Study

Drawer = Callable[..., None]
"""Takes an empty figure and a result."""

_OF_A_FIT: dict[str, Drawer] = {
    "fit": summary_plots.standard_graphs,
    "data": data_plots.draw,
    **age_plots.VIEWS,
    "kobe": summary_plots.kobe,
    "correlations": summary_plots.correlations,
    **input_plots.VIEWS,
}
_TAKE_ANNOTATIONS = (
    summary_plots.standard_graphs,
    summary_plots.kobe,
    age_plots.numbers_and_f,
    age_plots.stock_recruit,
)
_STUDY_MODULES = (study_plots, advice_plots, biomass_plots, gadget_plots, diagnostic_plots)


def plot(
    result: object,
    view: str | None = None,
    *,
    reference_points: Mapping[str, float] | None = None,
    units: Mapping[str, str] | None = None,
) -> Figure:
    """Draw a stock's data, a fit, several fits, a study's findings, or a survey's results.

    Args:
        result: several fits are a list, or a dictionary by name. Over eight members are drawn as their quantiles.
        view: which figure, if not the first.
            A stock has "overview", "biology", "consistency", "between-indices" and "catch-curves".
            A fit has "fit", "data", "at-age", "selectivity", "stock-recruit", "kobe", "correlations" and those of its
            stock but "biology". One of Gadget also has "residuals", "scores" and "selection".
            A key has "key" and "maps", and an index has "index", "maps", "effects" and "residuals".
        reference_points: lines for a fit's graphs, by the names Blim, Bpa, MSY Btrigger, Bmsy, Flim, Fpa and Fmsy.
        units: for a fit's graphs, as in {"biomass": "t", "numbers": "thousands"}.
    """
    from matplotlib import pyplot

    annotations = Annotations.checked(reference_points, units)
    result = _joined(result)
    drawer = drawer_of(result, view, annotations)
    with mpl.rc_context(STYLE):
        figure = pyplot.figure(layout="constrained")
    try:
        return drawn(drawer, result, figure=figure)
    except InputError:
        pyplot.close(figure)  # or a notebook would show it empty
        raise


def figure_of(result: object, view: str | None = None) -> Figure:
    """The same, unknown to pyplot, so that no window or notebook shows it."""
    result = _joined(result)
    return drawn(drawer_of(result, view), result)


def save_plot(result: object, path: PathLike, view: str | None = None) -> None:
    """As a PNG file."""
    with replacing(path) as temporary:
        temporary.write_bytes(png_of(figure_of(result, view), dpi=120))


def drawn(drawer: Drawer, *arguments: Any, figure: Figure | None = None) -> Figure:
    """In the package's style."""
    with mpl.rc_context(STYLE):
        figure = figure or Figure(layout="constrained")
        drawer(figure, *arguments)
        move_legends_off_the_data(figure)
    return figure


def draw_study(figure: Figure, study: Study) -> None:
    drawers = {name: drawer for module in _STUDY_MODULES for name, drawer in module.DRAWERS.items()}
    if study.name not in drawers:
        from torchstock.report import stomach_plots  # late, as in `_views_of`

        drawers = stomach_plots.DRAWERS
    if study.name not in drawers:
        raise InputError(f"the study {study.name} has no plot; see its tables")
    drawers[study.name](figure, study)


def _joined(result: object) -> object:
    """Several fits as one with several members."""
    if not isinstance(result, Mapping | list | tuple):
        return result
    fits = list(result.values() if isinstance(result, Mapping) else result)
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("a list or a dictionary to plot must hold fits, as from torchstock.fit(model)")
    if isinstance(result, Mapping):
        named = zip(result, fits, strict=True)
        names = [str(name) if len(fit) == 1 else f"{name}: {own}" for name, fit in named for own in fit.members]
    else:
        names = [str(member) for fit in fits for member in fit.members]
        if len(set(names)) < len(names):
            names = [f"{place}: {name}" for place, name in enumerate(names, 1)]
    return Fit.join(fits).renamed(names)


def _views_of(result: object) -> dict[str, Drawer]:
    """The first is the default."""
    kinds: dict[type, dict[str, Drawer]] = {
        Stock: input_plots.VIEWS | {"biology": input_plots.biology},
        Fit: _OF_A_FIT,
        Study: {"study": draw_study},
    }
    if not isinstance(result, tuple(kinds)):
        # These bring much of SciPy, whose import takes longer than a fit's plot.
        from torchstock.report import sample_plots, survey_plots

        kinds |= survey_plots.VIEWS | sample_plots.VIEWS
    family = family_of(result.model) if isinstance(result, Fit) and len(result) == 1 else None
    if family is not None:
        return _OF_A_FIT | family.views()
    for kind, views in kinds.items():
        if isinstance(result, kind):
            return views
    raise InputError(f"plot takes a {', '.join(kind.__name__ for kind in kinds)}, not a {type(result).__name__}")


def drawer_of(result: object, view: str | None = None, annotations: Annotations | None = None) -> Drawer:
    views = _views_of(result)
    name = next(iter(views)) if view is None else view
    if name not in views:
        raise InputError(f"this result has no view {view!r}; choose from {', '.join(views)}")
    if annotations in (None, Annotations()):
        return views[name]
    # A family's own summary has no place for them, but the standard graphs have.
    drawer = summary_plots.standard_graphs if name == "fit" else views[name]
    if drawer not in _TAKE_ANNOTATIONS:
        raise InputError("reference_points and units are for the views fit, at-age, stock-recruit and kobe of a fit")
    return partial(drawer, annotations=annotations)
