"""One figure for a fit or for a study."""

from __future__ import annotations

import matplotlib as mpl
from matplotlib.figure import Figure

from torchstock.errors import InputError
from torchstock.files import PathLike, replacing
from torchstock.fitting.result import Fit
from torchstock.models.biomass.base import BiomassModel
from torchstock.models.biomass.theta_logistic import ThetaLogistic
from torchstock.report import biomass_plots, study_plots
from torchstock.report.style import COLOURS, STYLE, band, colour, from_zero, panels, series_panels
from torchstock.studies.study import Study


def plot(result: Fit | Study) -> Figure:
    """Draw a fit's series with their 95% bands, or a study's findings. A large batch is drawn as its quantiles."""
    from matplotlib import pyplot

    return _draw(result, pyplot.figure(layout="constrained"))


def figure_of(result: Fit | Study) -> Figure:
    """The same, unknown to pyplot, so that no window or notebook shows it."""
    return _draw(result, Figure(layout="constrained"))


def save_plot(result: Fit | Study, path: PathLike) -> None:
    with replacing(path) as temporary, mpl.rc_context(STYLE):
        figure_of(result).savefig(temporary, dpi=120)


def _draw(result: Fit | Study, figure: Figure) -> Figure:
    if not isinstance(result, Fit | Study):
        raise InputError("plot takes a fit or a study")
    with mpl.rc_context(STYLE):
        if isinstance(result, Fit) and len(result) == 1 and isinstance(result.model, BiomassModel | ThetaLogistic):
            biomass_plots.draw(figure, result)
        elif isinstance(result, Fit):
            _fit(figure, result)
        else:
            study_plots.DRAWERS[result.name](figure, result)
    return figure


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
