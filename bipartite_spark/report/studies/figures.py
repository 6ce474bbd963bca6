"""The figures of Doudchenko et al., sections 6.1 and 6.2, for one simulated experiment.

The page of a grid study calls each function with the `Example` that `simulate/studies/pages.py` made.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.sparse import csr_matrix
from scipy.special import expit

from bipartite_spark.estimators import THE_EIGHT
from bipartite_spark.report.figures.style import (
    BLUE,
    FONT_SIZE,
    GREY,
    INK,
    ORANGE,
    VERMILION,
    dress,
    legend,
    new_figure,
    new_grid,
)
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.results import ResultTables

FORM_STYLES = {"corrected": (BLUE, "o"), "published": (ORANGE, "s")}
SHOWN_BUYERS = 50
_SNAPSHOTS, _MOST_POINTS, _CURVES_IN_A_ROW = 5, 1500, 4


@dataclass(frozen=True)
class Example:
    """One simulated experiment, and what the estimators found in it.

    Attributes:
        graph: A row for each buyer (and period), and a column for each seller.
        treated: Whether each seller is treated.
        exposure: That of each row of the graph.
        outcome: That of each row of the graph.
        period: That of each row, or None for a static network.
        effect: The true marginal effect.
        level: The confidence level of the intervals.
        results: The result tables, by form.
    """

    graph: csr_matrix
    treated: Array
    exposure: Array
    outcome: Array
    period: Array | None
    effect: float
    baseline: float
    """The true curve is baseline + effect × exposure."""
    level: float
    results: Mapping[str, ResultTables]

    def by_period(self, summary: str) -> Array:
        """Each period's "mean" or "intercept"."""
        summaries = self.results["corrected"].summaries
        return summaries.value[summaries.summary == f"period_{summary}"].to_numpy()

    def logistic_fit(self, summary: str) -> dict[str, float]:
        """The parameters of the logistic curve through the "mean" or "intercept". Empty if none fits."""
        summaries = self.results["corrected"].summaries
        fits = summaries[summaries.summary == "logistic_fit"]
        keys = map(json.loads, fits.key)
        return {name: value for (_, kind, name), value in zip(keys, fits.value, strict=True) if kind == summary}


def network(example: Example) -> Figure:
    """Draw the sellers inside a ring of the first buyers: once, or in five of the periods."""
    if example.period is None:
        figure, axes = new_figure("The network", height=3.6)
        _draw_network(axes, example.graph, example.treated, size=24)
    else:
        periods = np.unique(example.period)
        figure, panels = new_grid(1, _SNAPSHOTS, height=2.4)
        for axes, period in zip(panels, periods[:: len(periods) // _SNAPSHOTS], strict=False):
            _draw_network(axes, example.graph[np.flatnonzero(example.period == period)], example.treated, size=9)
            axes.set_title(f"Period {period}", fontsize=FONT_SIZE, color=INK)
    legend(figure)
    return figure


def _draw_network(axes: Axes, graph: csr_matrix, treated: Array, size: float) -> None:
    def circle(count: int, radius: float) -> Array:
        angles = 2 * np.pi * np.arange(count) / count
        return radius * np.column_stack([np.cos(angles), np.sin(angles)])

    buyers, sellers = circle(SHOWN_BUYERS, 1), circle(len(treated), 0.55)
    rows, columns = graph[:SHOWN_BUYERS].nonzero()
    links = list(np.stack([buyers[rows], sellers[columns]], axis=1))
    axes.add_collection(LineCollection(links, colors=GREY, linewidths=0.3, alpha=0.4, zorder=0))
    axes.scatter(buyers[:, 0], buyers[:, 1], s=size, facecolors="white", edgecolors=INK, linewidths=0.6, label="buyer")
    for arm, own, colour, marker in (("treated", treated, VERMILION, "^"), ("control", ~treated, BLUE, "s")):
        axes.scatter(sellers[own, 0], sellers[own, 1], s=size, color=colour, marker=marker, label=f"{arm} seller")
    axes.set_aspect("equal")
    axes.set_axis_off()


def scatter(example: Example) -> Figure:
    """Draw outcome against exposure: with the true line, or with time as a third axis."""
    if example.period is not None:
        return _scatter_over_time(example, example.period)
    figure, axes = new_figure("Outcome against exposure", "exposure", "outcome", height=3.6)
    axes.scatter(example.exposure, example.outcome, s=9, color=BLUE, alpha=0.3, linewidths=0, label="buyer")
    _true_curve(axes, example, np.array([0, example.exposure.max()]))
    legend(figure)
    return figure


def _scatter_over_time(example: Example, period: Array) -> Figure:
    figure, flat = new_figure("Outcome, exposure and time", height=3.6)
    flat.remove()
    axes = figure.add_subplot(projection="3d")
    shown = slice(None, None, -(-len(period) // _MOST_POINTS))
    points = period[shown], example.exposure[shown], example.outcome[shown]
    axes.scatter(*points, c=period[shown], cmap="coolwarm", s=7, linewidths=0.1, edgecolors=GREY, depthshade=False)
    axes.view_init(elev=18, azim=-112)
    axes.set_box_aspect((4, 3, 3), zoom=0.92)
    axes.tick_params(labelsize=FONT_SIZE - 1, labelcolor=INK, pad=0)
    for axis, name in zip((axes.xaxis, axes.yaxis, axes.zaxis), ("period", "exposure", "outcome"), strict=True):
        axis.set_label_text(name, fontsize=FONT_SIZE, color=INK)
        axis.get_major_locator().set_params(nbins=4, integer=True)
    return figure


def growth(example: Example) -> Figure:
    """Draw each period's mean and intercept with their logistic curves. The example must have periods."""
    assert example.period is not None
    figure, axes = new_figure("Logistic growth", "period", "outcome", height=3.6)
    periods = np.unique(example.period)
    times = np.linspace(periods[0], periods[-1], 100)
    for summary, (colour, marker) in zip(("mean", "intercept"), FORM_STYLES.values(), strict=True):
        axes.scatter(periods, example.by_period(summary), color=colour, marker=marker, s=20, label=f"period {summary}")
        if fit := example.logistic_fit(summary):
            axes.plot(times, fit["capacity"] * expit(fit["rate"] * (times - fit["midpoint"])), color=colour)
    legend(figure)
    return figure


def interval_plot(example: Example) -> Figure:
    """Draw the marginal effect and interval of each of the paper's estimators, in both forms."""
    figure, (axes,) = new_grid(1, 1, height=3.4)
    dress(axes, "marginal effect")
    for offset, (form, (colour, marker)) in zip((-0.16, 0.16), FORM_STYLES.items(), strict=True):
        estimates = example.results[form].estimates
        own = estimates[estimates.effect == "marginal"].set_index("estimator").reindex(THE_EIGHT)
        places = np.arange(len(own)) + offset
        axes.hlines(places, own.ci_low, own.ci_high, color=colour)
        axes.scatter(own.estimate, places, color=colour, marker=marker, s=18, label=form)
    axes.axvline(example.effect, color=INK, linestyle="--", linewidth=1, label="truth")
    axes.set_yticks(range(len(THE_EIGHT)), THE_EIGHT)
    axes.invert_yaxis()
    legend(figure)
    return figure


def curves(example: Example) -> Figure:
    """Draw a panel for each of the paper's estimators, with its curve in both forms and the true one."""
    rows = -(-len(THE_EIGHT) // _CURVES_IN_A_ROW)
    figure, panels = new_grid(rows, _CURVES_IN_A_ROW, height=2.4 * rows)
    while len(panels) > len(THE_EIGHT):
        panels.pop().remove()
    shown = example.results["corrected"].dose_response.exposure
    ends = np.array([shown.min(), shown.max()])
    low, high = example.baseline + example.effect * ends
    for axes, estimator in zip(panels, THE_EIGHT, strict=True):
        for form, (colour, _) in FORM_STYLES.items():
            points = example.results[form].dose_response
            own = points[points.estimator == estimator].sort_values("exposure")
            axes.fill_between(own.exposure, own.ci_low, own.ci_high, color=colour, alpha=0.2, linewidth=0)
            axes.plot(own.exposure, own.estimate, color=colour, linewidth=1.4, label=form)
        _true_curve(axes, example, ends)
        axes.set_ylim(low - (high - low) / 2, high + (high - low) / 2)
        axes.set_title(estimator, fontsize=FONT_SIZE, color=INK)
        dress(axes, "exposure", "mean outcome")
        axes.label_outer()
    legend(figure)
    return figure


def _true_curve(axes: Axes, example: Example, ends: Array) -> None:
    axes.plot(ends, example.baseline + example.effect * ends, color=INK, linestyle="--", linewidth=1, label="truth")
