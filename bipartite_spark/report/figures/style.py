"""The look of every figure, and its rendering as SVG.

The report, the studies and the plan start each figure here, and `page.py` calls `as_svg`. Nothing touches pyplot.
"""

from __future__ import annotations

import io
import warnings

from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure

from bipartite_spark.report.formatting import plain

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
INK, GREY, PALE = "#1c2430", "#66707c", "#dfe3e8"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK, GREY)
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

WIDTH = 4.6
"""In inches. Two such figures stand side by side on a desk, and one can still be read on a phone."""
FONT_SIZE = 9
_POINTS_PER_INCH = 72
_PAD = 3
"""In points, around a panel, a title and a legend. It is that of constrained layout."""


def new_figure(
    title: str = "", x: str = "", y: str = "", *, height: float = 3.0, width: float = WIDTH
) -> tuple[Figure, Axes]:
    """Start a figure of one panel.

    Args:
        title: Its title. Like the labels, it may be users' text.
        x: The label of the horizontal axis.
        y: The label of the vertical axis.
        height: In inches.
        width: In inches.

    Returns:
        The figure and its panel.
    """
    figure = Figure(figsize=(width, height), layout="constrained", facecolor="white")
    axes = figure.add_subplot()
    dress(axes, x, y)
    if title:
        figure.suptitle(label(title, 52), x=0.01, ha="left", fontsize=FONT_SIZE + 1, fontweight="bold", color=INK)
    return figure, axes


def new_grid(rows: int, columns: int, *, height: float = 3.0, width: float = 2 * WIDTH) -> tuple[Figure, list[Axes]]:
    """Start a figure of several panels, and return it with them, row by row. On a page, give it `wide=True`."""
    figure = Figure(figsize=(width, height), layout="constrained", facecolor="white")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        dress(axes)
    return figure, panels


def dress(axes: Axes, x: str = "", y: str = "") -> None:
    """Give a panel the common look, and label its axes with `x` and `y`."""
    axes.set_facecolor("white")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=FONT_SIZE, color=GREY, labelcolor=INK, length=3)
    axes.locator_params(nbins=5)
    axes.set_xlabel(label(x, 64), fontsize=FONT_SIZE, color=INK)
    axes.set_ylabel(label(y, 40), fontsize=FONT_SIZE, color=INK)


def legend(figure: Figure, columns: int = 3) -> None:
    """Add one legend for all panels, below them, where it hides nothing."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=FONT_SIZE,
        labelcolor=INK,
        columnspacing=1.2,
        handletextpad=0.5,
    )


def in_percent(axis: Axis) -> None:
    """Label the ticks of an axis of shares as percentages."""
    axis.set_major_formatter(lambda share, _: f"{round(100 * share, 10) + 0:,.6g}%".replace("-", "−"))


def label(text: object, longest: int = 28) -> str:
    """Shorten and escape users' text for a figure, where what stands between dollar signs would be a formula."""
    return plain(text, longest).replace("$", r"\$")


def as_svg(figure: Figure) -> str:
    """Render a finished figure as SVG. This fixes its layout and resolution, so draw it anew for any other use.

    Text stays text, so the browser draws it, also in scripts that matplotlib's own font lacks.
    """
    svg = io.StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "bipartite"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        # savefig would draw the figure twice, once only for its layout, and measure every text anew.
        figure.set_dpi(_POINTS_PER_INCH)
        metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        renderer = RendererSVG(figure.bbox.width, figure.bbox.height, svg, metadata=metadata)
        if len(figure.axes) == 1 and figure.axes[0].get_aspect() == "auto" and figure.axes[0].name == "rectilinear":
            _fit_single_panel(figure, renderer)
        figure.draw(renderer)
        renderer.finalize()
    return svg.getvalue()


def _fit_single_panel(figure: Figure, renderer: RendererBase) -> None:
    """Give the panel the margins of constrained layout from one measurement.

    Constrained layout measures everything twice, which takes longer than the drawing itself.
    """
    (axes,), (width, height) = figure.axes, figure.bbox.size
    panel, labelled = axes.bbox.frozen(), axes.get_tightbbox(renderer, for_layout_only=True)
    assert labelled is not None
    left, right = _PAD + panel.x0 - labelled.x0, _PAD + labelled.x1 - panel.x1
    bottom, top = _PAD + panel.y0 - labelled.y0, _PAD + labelled.y1 - panel.y1
    for title in figure.texts:
        title.set_y(1 - _PAD / height)
        top += title.get_window_extent(renderer).height + 2 * _PAD
    for key in figure.legends:
        bottom += key.get_window_extent(renderer).height + 2 * _PAD
    if left + right < width and bottom + top < height:
        figure.set_layout_engine("none")
        axes.set_position((left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height))
