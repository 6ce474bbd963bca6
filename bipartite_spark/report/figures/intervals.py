"""Forest plots: estimates with their intervals, one on each line.

`Plots` uses them to compare metrics, estimators and segments.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.figure import Figure

from bipartite_spark.report.figures import style
from bipartite_spark.report.tables import Row, has_answer
from bipartite_spark.report.wording import shown

_LOOKS = {"leading": (style.BLUE, "D"), "biased": (style.VERMILION, "X"), "other": (style.GREY, "o")}
_MOST_EXTENT = 12
"""An interval that extends this many times further from zero than the median one is cut off at the axis' end."""


@dataclass(frozen=True)
class Line:
    """One line of a forest plot: its label, its row of `estimates`, and the `kind` that sets its colour."""

    name: str
    row: Row
    kind: Literal["leading", "biased", "other"] = "other"
    bound: float | None = None
    """A guardrail."""


def interval_plot(title: str, scale: str, lines: Sequence[Line], reference: float | None = None) -> Figure:
    """Draw a forest plot, with each estimate's value at the right.

    Args:
        title: The figure's title.
        scale: The label of the axis.
        lines: From the top. All are of the same effect, and at least one has an answer.
        reference: Where to draw a dashed line, such as at the headline.
    """
    figure, axes = style.new_figure(title, scale, height=1.0 + 0.25 * len(lines))
    left, right = _limits(lines)
    for place, line in enumerate(lines):
        colour, marker = _LOOKS[line.kind]
        row, value = line.row, "none"
        if has_answer(row):
            value = shown(row)[0]
            low, high = (row.ci_low, row.ci_high) if row.status == "ok" else (left, right)
            dashes = "-" if row.status == "ok" else ":"
            axes.plot(np.clip([low, high], left, right), [place] * 2, dashes, color=colour, linewidth=1.8)
            if left <= row.estimate <= right:
                axes.plot(row.estimate, place, marker, color=colour, markersize=6.5 if marker == "X" else 5)
            for is_cut, end, arrow in ((low < left, left, "<"), (high > right, right, ">")):
                if is_cut:
                    axes.plot(end, place, arrow, color=colour, markersize=5, clip_on=False)
        if line.bound is not None:
            axes.plot(line.bound, place, "|", color=style.VERMILION, markersize=13, markeredgewidth=2.2)
        axes.text(
            1.03,
            place,
            value,
            transform=axes.get_yaxis_transform(),
            va="center",
            fontsize=style.FONT_SIZE,
            color=style.INK,
            fontweight="bold" if line.kind == "leading" else "normal",
        )
    axes.axvline(0, color=style.INK, linewidth=0.8, zorder=1)
    if reference is not None:
        axes.axvline(reference, color=style.BLUE, linewidth=0.8, linestyle="--", zorder=1)
    axes.set_yticks(range(len(lines)), [style.label(line.name, 24) for line in lines])
    axes.set(xlim=(left, right), ylim=(len(lines) - 0.4, -0.6))
    axes.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    if lines[0].row.effect == "relative":
        style.in_percent(axes.xaxis)
    return figure


def _limits(lines: Sequence[Line]) -> tuple[float, float]:
    """Zero is always in view. One wild estimate does not squash the others."""
    answered = [line for line in lines if has_answer(line.row)]
    ends = [np.array([line.row.estimate, line.row.ci_low, line.row.ci_high]) for line in answered]
    extents = [np.nanmax(np.abs(own)) for own in ends]
    in_view = [
        own
        for line, own, extent in zip(answered, ends, extents, strict=True)
        if line.kind != "other" or extent <= _MOST_EXTENT * np.median(extents)
    ]
    values = np.concatenate([[0.0], [line.bound for line in lines if line.bound is not None], *in_view])
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 0.06 * (high - low) or 1.0
    return low - margin, high + margin
