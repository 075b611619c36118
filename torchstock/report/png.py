"""A finished figure as a PNG file, with less work than matplotlib's `savefig` does."""

from __future__ import annotations

import io

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchstock.report.style import STYLE

_COMPRESSION = 3  # of 9; the usual 6 takes half as long again, to save 4% of the bytes


def png_of(figure: Figure, dpi: int) -> bytes:
    """For a figure that is not shown or changed afterwards."""
    file = io.BytesIO()
    with mpl.rc_context(STYLE):
        figure.set_dpi(dpi)
        _spare_needless_measuring(figure)
        # This lays the figure out and draws it. savefig would go through it once more, between the two.
        canvas = FigureCanvasAgg(figure)
        canvas.print_png(file, metadata={"Software": None}, pil_kwargs={"compress_level": _COMPRESSION})
    return file.getvalue()


def _spare_needless_measuring(figure: Figure) -> None:
    """matplotlib works out an axis's ticks anew for each thing that it places beside them."""
    for panel in figure.axes:
        for spine in panel.spines.values():
            spine.set_in_layout(False)  # the ticks' labels reach further
        for axis in (panel.xaxis, panel.yaxis):
            if not axis.get_label_text():
                axis.set_label_coords(0.5, 0.5)  # an empty label needs no place found for it
