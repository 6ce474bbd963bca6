"""Figures of the weights and of the graph.

`Plots` looks the values up in `summaries`, and these functions draw them.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from bipartite_spark.report.figures import style
from bipartite_spark.report.figures.curves import Histogram, edges_and_counts

_DASHES = ("-", "--", "-.", ":")


def weights_plot(units: str, histograms: Mapping[str, Histogram]) -> Figure:
    """Draw each estimator's histogram of weights on a log scale. `units` names what is weighted."""
    figure, axes = style.new_figure("Weights", "weight, as a multiple of the mean", f"share of {units}")
    for (estimator, histogram), colour, dashes in zip(histograms.items(), cycle(style.PALETTE), cycle(_DASHES)):
        edges, counts = edges_and_counts(histogram)
        shares = counts / counts.sum()
        axes.stairs(shares, np.log10(edges), color=colour, linestyle=dashes, linewidth=1.5, label=estimator)
    axes.set_xticks(range(-3, 3), ["≤0.001", "0.01", "0.1", "1", "10", "≥100"])
    style.in_percent(axes.yaxis)
    style.legend(figure, 4)
    return figure


def balance_plot(correlations: Mapping[str, Mapping[str, float]], adjusters: list[str], threshold: float) -> Figure:
    """Draw the correlations of exposure with the adjusters.

    Args:
        correlations: By estimator, then by adjuster. The unweighted ones come first.
        adjusters: Those to draw, from the top.
        threshold: Half the width of the band that counts as balanced.
    """
    figure, axes = style.new_figure("Balance", "correlation with exposure", height=max(3, 1.5 + 0.35 * len(adjusters)))
    axes.axvspan(-threshold, threshold, color=style.PALE, linewidth=0)
    looks = cycle(zip((style.INK, *style.PALETTE), ("x", *style.MARKERS), strict=True))
    offsets = np.linspace(-0.25, 0.25, len(correlations))
    for (estimator, values), (colour, marker), offset in zip(correlations.items(), looks, offsets, strict=False):
        places = np.arange(len(adjusters)) + offset
        axes.plot([values[name] for name in adjusters], places, marker, color=colour, markersize=5, label=estimator)
    axes.set_yticks(range(len(adjusters)), [style.label(name, 22) for name in adjusters])
    axes.set_ylim(len(adjusters) - 0.5, -0.5)
    axes.hlines(np.arange(0.5, len(adjusters) - 1), 0, 1, style.PALE, transform=axes.get_yaxis_transform())
    style.legend(figure)
    return figure


def degree_plot(title: str, x: str, y: str, degrees: Mapping[str, float]) -> Figure:
    """Draw a histogram of degrees. Each bin of `degrees` runs from its key to just under twice that."""
    figure, axes = style.new_figure(title, x, y, height=2.5)
    lows = sorted(map(int, degrees))
    axes.bar(range(len(lows)), [degrees[str(low)] for low in lows], 0.92, align="edge", color=style.SKY)
    names = [f"{low:,}" for low in lows]
    every = -(-len(names) * (len(names[-1]) + 1) // 50)
    axes.set_xticks(range(0, len(lows), every), names[::every])
    axes.locator_params(axis="y", integer=True)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    return figure


def concentration_plot(units: str, shares: Mapping[str, float]) -> Figure:
    """Draw the share of the weight (the values of `shares`) that each top share of `units` (its keys) holds."""
    x = f"share of {units}, largest first"
    figure, axes = style.new_figure("Concentration", x, "share of the weight", height=2.5)
    points = np.array(sorted([(0.0, 0.0), *((float(key), value) for key, value in shares.items())]))
    axes.plot([0, 1], [0, 1], "--", color=style.GREY, linewidth=1)
    axes.plot(*points.T, color=style.BLUE)
    for axis in (axes.xaxis, axes.yaxis):
        style.in_percent(axis)
    return figure
