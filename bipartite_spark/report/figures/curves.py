"""Figures of an estimate along exposure or time.

`Plots` picks the values and labels, and these functions draw them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bipartite_spark.estimators import ESTIMATORS
from bipartite_spark.report.figures import style
from bipartite_spark.report.wording import estimator_label

Histogram = Mapping[tuple[float, ...], float]
"""The count between each pair of edges."""

_HISTOGRAM_HEIGHT = 0.2
_MOST_MARKERS = 40


def edges_and_counts(histogram: Histogram) -> tuple[list[float], np.ndarray]:
    """Turn a histogram into its sorted edges and the counts between them, as `Axes.stairs` takes them."""
    bins = sorted(histogram)
    return [low for low, _ in bins] + [bins[-1][1]], np.array([histogram[bin_] for bin_ in bins])


def dose_response_plot(title: str, x: str, y: str, curves: Mapping[str, pd.DataFrame], histogram: Histogram) -> Figure:
    """Draw dose-response curves with their bands.

    Args:
        title: The figure's title.
        x: The label of the axis of exposure.
        y: The label of the metric's axis.
        curves: Each estimator's rows of `dose_response`.
        histogram: That of exposure, drawn along the bottom. It may be empty.
    """
    figure, axes = style.new_figure(title, x, y, height=3.3)
    colours = cycle(colour for colour in style.PALETTE if colour != style.VERMILION)
    for estimator, points in curves.items():
        is_baseline, curve = ESTIMATORS[estimator].is_baseline, points.sort_values("exposure")
        colour, name = style.VERMILION if is_baseline else next(colours), estimator_label(estimator)
        axes.fill_between(curve.exposure, curve.ci_low, curve.ci_high, color=colour, alpha=0.18, linewidth=0)
        axes.plot(curve.exposure, curve.estimate, "--" if is_baseline else "-", color=colour, label=name)
        for face, chosen in ((colour, curve[curve.reachable >= 1]), ("white", curve[curve.reachable < 1])):
            if len(chosen):
                axes.plot(chosen.exposure, chosen.estimate, "o", color=colour, markerfacecolor=face, markersize=4.5)
    if histogram:
        (low, high), (edges, counts) = axes.get_ylim(), edges_and_counts(histogram)
        floor = low - (high - low) * _HISTOGRAM_HEIGHT / (1 - _HISTOGRAM_HEIGHT)
        heights = floor + (low - floor) * counts / counts.max()
        axes.stairs(heights, edges, baseline=floor, fill=True, color=style.PALE, label="histogram", zorder=0)
        # The axis is the curves': a tick beside the bars would be read as their height.
        axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= high])
        axes.set_ylim(floor, high)
        _whole_ticks(axes, edges)
    style.legend(figure)
    return figure


def exposure_plot(x: str, y: str, histogram: Histogram) -> Figure:
    """Draw the histogram of exposure. `x` and `y` label the axes."""
    figure, axes = style.new_figure("Exposure", x, y, height=2.5)
    edges, counts = edges_and_counts(histogram)
    axes.stairs(counts, edges, fill=True, color=style.SKY)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    _whole_ticks(axes, edges)
    return figure


def history_plot(title: str, y: str, rows: pd.DataFrame, current: date | None) -> Figure:
    """Draw one effect and its interval by date.

    Args:
        title: The figure's title.
        y: The label of the effect's axis.
        rows: Rows of `estimates`, one for each `as_of`, in order.
        current: The date to mark with a ring.
    """
    figure, axes = style.new_figure(title, "as of", y, height=2.7)
    days = np.array([day.toordinal() for day in rows.as_of])
    few = len(rows) <= _MOST_MARKERS
    axes.vlines(days, rows.ci_low, rows.ci_high, color=style.BLUE if few else style.SKY, linewidth=1.5)
    axes.plot(days, rows.estimate, "o-" if few else "-", color=style.BLUE, markersize=4, linewidth=1)
    own = (rows.as_of == current).to_numpy()
    axes.plot(days[own], rows.estimate[own], "o", color=style.INK, markerfacecolor="none", markersize=10)
    axes.axhline(0, color=style.INK, linewidth=0.8)
    _some_ticks(axes, days, [day.isoformat() for day in rows.as_of])
    if rows.effect.iloc[0] == "relative":
        style.in_percent(axes.yaxis)
    return figure


def rollout_plot(title: str, x: str, y: str, curve: pd.DataFrame, straight: float | None) -> Figure:
    """Draw the effect against the treated share of each outcome unit's weight.

    Args:
        title: The figure's title.
        x: The label of the axis of shares.
        y: The label of the effect's axis.
        curve: Rows of `dose_response`, whose `exposure` is that share.
        straight: The launch effect of a straight response, to draw beside it.
    """
    figure, axes = style.new_figure(title, x, y, height=2.9)
    curve = curve.sort_values("exposure")
    axes.fill_between(curve.exposure, curve.ci_low, curve.ci_high, color=style.BLUE, alpha=0.18, linewidth=0)
    axes.plot(curve.exposure, curve.estimate, color=style.BLUE, label="bending")
    if straight is not None:
        axes.plot([0, 1], [0, straight], "--", color=style.GREY, label="straight")
    axes.axhline(0, color=style.INK, linewidth=0.8)
    style.in_percent(axes.xaxis)
    style.legend(figure)
    return figure


def timeline_plot(title: str, y: str, step: str, rows: pd.DataFrame) -> Figure:
    """Draw the effect within each step of time, and from the start to its end.

    Args:
        title: The figure's title.
        y: The label of the effect's axis.
        step: "day" or "week".
        rows: Rows of `timeline` for one metric, arm and effect.
    """
    figure, axes = style.new_figure(title, f"{step}, by its first date" if step == "week" else step, y, height=3.0)
    within, so_far = (rows[rows.span == span].sort_values("until") for span in ("step", "cumulative"))
    within, so_far = (own.assign(estimate=own.estimate.where(own.status == "ok")) for own in (within, so_far))
    places = np.arange(len(within))
    few = len(places) <= _MOST_MARKERS
    axes.fill_between(places, so_far.ci_low, so_far.ci_high, color=style.BLUE, alpha=0.15, linewidth=0)
    axes.plot(places, so_far.estimate, color=style.BLUE, label="so far")
    axes.vlines(places, within.ci_low, within.ci_high, color=style.GREY if few else style.PALE, linewidth=1)
    axes.plot(places, within.estimate, "o", color=style.INK, markersize=4 if few else 2, label=f"in the {step}")
    axes.axhline(0, color=style.INK, linewidth=0.8)
    axes.set_xlim(-0.5, len(places) - 0.5)
    _some_ticks(axes, places, [start[:10] for start in within.start])
    if rows.effect.iloc[0] == "relative":
        style.in_percent(axes.yaxis)
    style.legend(figure)
    return figure


def period_plot(
    title: str,
    y: str,
    times: Mapping[str, float],
    courses: Mapping[str, Sequence[float]],
    fits: Mapping[str, Mapping[str, float]],
) -> Figure:
    """Draw values by period, with logistic curves through them.

    Args:
        title: The figure's title.
        y: The label of the values' axis.
        times: Each period's place on the axis of time, by its name.
        courses: For each series, such as "mean", its value in each period.
        fits: For each series, its curve's `capacity`, `rate` and `midpoint`. Empty where none fits.
    """
    figure, axes = style.new_figure(title, "period", y)
    at = np.array(list(times.values()))
    for (kind, values), colour, marker in zip(courses.items(), style.PALETTE, style.MARKERS, strict=False):
        few = len(at) <= _MOST_MARKERS
        axes.plot(at, values, marker if few else ":", color=colour, markersize=4, label=f"period {kind}")
        if fit := fits[kind]:
            grid = np.linspace(at.min(), at.max(), 80)
            logistic = (1 + np.tanh(fit["rate"] * (grid - fit["midpoint"]) / 2)) / 2
            axes.plot(grid, fit["capacity"] * logistic, color=colour, linewidth=1)
    _some_ticks(axes, at, list(times))
    style.legend(figure)
    return figure


def _whole_ticks(axes: Axes, edges: Sequence[float]) -> None:
    if all(edge % 1 == 0.5 for edge in edges):
        axes.locator_params(axis="x", integer=True, nbins=8)


def _some_ticks(axes: Axes, positions: np.ndarray, names: Sequence[str]) -> None:
    """As many of the names as fit side by side."""
    labels = [style.label(name, 16) for name in names]
    gap = np.ptp(positions) * (max(map(len, labels)) + 2) / 46
    chosen: list[int] = []
    for place in np.argsort(positions):
        if not chosen or positions[place] - positions[chosen[-1]] >= gap:
            chosen.append(place)
    axes.set_xticks(positions[chosen], [labels[place] for place in chosen])
