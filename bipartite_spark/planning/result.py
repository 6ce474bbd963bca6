"""What `plan` returns: the comparison of designs, as text and as a page with power curves.

`pipeline.planning` fills it with the tables from `comparison`. The page is made of the report's blocks.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bipartite_spark.planning.designs import DESIGNS
from bipartite_spark.planning.forecast import Forecast, blocks_text, width_text
from bipartite_spark.report.figures import style
from bipartite_spark.report.formatting import count, number, percent, plain
from bipartite_spark.report.page import Block, Callout, Chart, Note, Section, Table, render_fragment, render_page
from bipartite_spark.settings.analysis import PlanSettings
from bipartite_spark.settings.values import both_spellings, may_be_percentage
from bipartite_spark.tables import COLUMNS

_MOST_CURVES = 12
_ONE_GRAPH = (
    "These figures take the graph to stay as it is. If outcome units change partners, the test will detect less, above "
    "all with clusters: give a later window as `realized_edges` to include that."
)
_BOUNDS = (
    "Δ is the expected variance, over the n outcome units with edges, of the treated share of their weight. It is at "
    "most p(1 − p). The floor is σ²/(nΔ), for an unbiased estimate of the effect of full exposure. The ceiling is "
    "for the weighting estimate of the mean at full exposure, with any outcomes no larger than the largest seen. It "
    "is missing where a unit can hardly ever be fully exposed. False positives are the share of draws without an "
    "effect in which one was found."
)


@dataclass(frozen=True, repr=False, eq=False)
class PlanResult:
    """What each design could detect. It prints as a table with advice, and shows as a page in a notebook.

    Attributes:
        name: The experiment's name.
        asked: The settings block `plan`, with its defaults.
        primary: The metric by which the design is chosen.
        plans: A row for each metric and design, as in the table `plans`.
        curves: The power at each size of effect, with the columns metric, design, effect, lift and power.
        warnings: The messages of the checks that warned or failed on the earlier data.
        includes_drift: Whether `realized_edges` was given, so that the figures allow for a changing graph.
        report_path: Where the page was written, or None without an `output`.
        forecast: The interval's expected width under the recommended design, in `widths`; and if that is too wide,
            the `remedies` and the settings of the `best`.
        lengths: A row for each metric and each of `plan.weeks`, as in the table `plan_lengths`.
        lower_is_better: The metrics whose detectable effect is a fall.

    Example:
        ```python
        result = bp.plan("plan.yaml")
        print(result.recommended)
        result.plans[["metric", "design", "detectable_lift"]]
        ```
    """

    name: str
    asked: PlanSettings
    primary: str
    plans: pd.DataFrame
    curves: pd.DataFrame
    warnings: tuple[str, ...]
    includes_drift: bool
    report_path: str | None = None
    forecast: Forecast | None = None
    lengths: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=list(COLUMNS["plan_lengths"])))
    lower_is_better: frozenset[str] = frozenset()

    @property
    def recommended(self) -> str | None:
        """The name of the recommended design, or None if none can detect an effect on the primary metric."""
        return next(iter(self.plans.design[self.plans.recommended]), None)

    @property
    def weeks(self) -> int | None:
        """The shortest of `plan.weeks` that detects `plan.lift` in the primary metric, or None."""
        return next(map(int, self.lengths.weeks[self.lengths.recommended.astype(bool)]), None)

    def to_html(self) -> str:
        """Draw the plan.

        Returns:
            One HTML page that needs no other file.

        Example:
            ```python
            Path("plan.html").write_text(result.to_html(), encoding="utf-8")
            ```
        """
        return render_page(f"Plan: {self.name}", self._sections())

    def _repr_html_(self) -> str:
        return render_fragment(f"Plan: {self.name}", self._sections())

    def __repr__(self) -> str:
        table = self._detectable()
        text = pd.DataFrame(table.rows, columns=table.columns).to_string(index=False)
        more = [blocks_text(self._lengths()), "" if self.forecast is None else repr(self.forecast)]
        return "\n\n".join(filter(None, [text, table.caption, self._advice(), *self._remarks(), *more]))

    def _advice(self) -> str:
        rows = self.plans[self.plans.recommended & (self.plans.metric == self.primary)]
        if rows.empty:
            return f"No design can detect an effect on {plain(self.primary)} with {percent(self.asked.power, 0)} power."
        row = rows.iloc[0]
        size = self._change(row.detectable_lift) if row.detectable_lift > 0 else number(row.detectable_effect)
        advice = f"Recommended: `{row.design}`. It detects {size} in {plain(self.primary)}."
        if row.power < self.asked.power:
            advice += (
                f" For {self._change(self.asked.lift)} its power is only {percent(row.power, 0)}: run for longer, "
                "add covariates or `outcomes.before`, or winsorize the metric."
            )
        return advice

    def _change(self, size: float | None) -> str:
        return f"a {'fall' if self.primary in self.lower_is_better else 'lift'} of {percent(size)}"

    def _lengths(self) -> list[Block]:
        if self.lengths.empty:
            return []
        columns = ["metric", "weeks", "expected width", "detectable effect", "detectable lift", ""]
        rows = [
            [
                plain(row.metric),
                count(row.weeks),
                width_text(row.expected_width) if np.isfinite(row.expected_width) else "none",
                number(row.detectable_effect),
                percent(row.detectable_lift),
                "extrapolated" if row.extrapolated else "",
            ]
            for row in self.lengths.itertuples()
        ]
        caption = f"What the design `{self.lengths.design.iloc[0]}` detects in a test of each length."
        if self.lengths.extrapolated.any():
            caption += " A length that the earlier data is too short for is extrapolated."
        marked = [position for position, chosen in enumerate(self.lengths.recommended) if chosen]
        noted = self.lengths.dropna(subset="note").drop_duplicates(["metric", "note"])
        notes = [Note(plain(f"{row.metric}: {row.note}")) for row in noted.itertuples()]
        goal = f"{self._change(self.asked.lift)} in {plain(self.primary)}"
        advice = f"None of these lengths detects {goal}."
        if self.asked.lift is None:
            advice = "Give `plan.lift` to be told the shortest length that detects it."
        elif self.weeks:
            advice = f"Run for {self.weeks} week{'s' * (self.weeks > 1)}: the shortest length that detects {goal}."
        return [Table(columns, rows, caption, remarks=1, marked=marked), *notes, Callout(advice)]

    def _width(self) -> list[Block]:
        if self.forecast is None:
            return []
        changes = [
            # A source may hold secrets.
            [key, "the table with that column" if key.endswith("source") else json.dumps(value, ensure_ascii=False)]
            for key, value in self.forecast.changes.items()
        ]
        return self.forecast.blocks() + ([Table(["setting", "value"], changes, labels=2)] if changes else [])

    def _remarks(self) -> list[str]:
        noted = self.plans.dropna(subset="note").groupby(["metric", "note"], sort=False).design.agg(", ".join)
        notes = [f"{plain(metric)} ({designs}): {note}" for (metric, note), designs in noted.items()]
        if (lift := self.asked.lift) and may_be_percentage(lift):
            notes.append(f"`plan.lift` is read as a lift of {lift:.0%}. {both_spellings(lift)}")
        if falling := sorted(self.lower_is_better):
            notes.append(f"For {plain(', '.join(falling))}, lower is better, so each effect is the size of a fall.")
        return [*notes, *self.warnings, *([] if self.includes_drift else [_ONE_GRAPH])]

    def _detectable(self) -> Table:
        lift = self.asked.lift
        columns = ["metric", "design", "detectable effect", "detectable lift", f"power at {percent(lift)}"]
        rows = [
            [
                plain(row.metric),
                row.design,
                number(row.detectable_effect),
                percent(row.detectable_lift),
                percent(row.power, 0),
            ]
            for row in self.plans.itertuples()
        ]
        width = len(columns) - (lift is None)
        caption = (
            f"The least launch effect that is found with {percent(self.asked.power, 0)} power, when each "
            f"diversion unit has a {percent(self.asked.probability, 0)} chance of treatment and the test "
            "lasts as long as the window of these outcomes."
        )
        marked = [position for position, chosen in enumerate(self.plans.recommended) if chosen]
        return Table(columns[:width], [row[:width] for row in rows], caption, labels=2, marked=marked)

    def _sections(self) -> list[Section]:
        summary: list[Block] = [Callout(self._advice()), self._detectable(), *map(Note, self._remarks())]
        figures = [self._figure(metric) for metric in self.curves.metric.unique()[:_MOST_CURVES]]
        caption = "The chance of finding an effect of each size. The dashed line is the power that was asked for."
        columns = ["metric", "design", "clusters", "Δ", "variance floor", "variance ceiling", "false positives"]
        rows = [
            [
                row.metric,
                row.design,
                count(row.clusters),
                *map(number, (row.delta, row.variance_floor, row.variance_ceiling)),
                percent(row.false_positive_rate),
            ]
            for row in self.plans.itertuples()
        ]
        return [
            Section("", summary),
            Section("Length of the test", self._lengths()),
            Section("Width of the interval", self._width()),
            Section("Power", [Chart(figures, caption)] if figures else []),
            Section("Bounds on the variance", [Table(columns, rows, _BOUNDS, labels=2)]),
        ]

    def _figure(self, metric: str) -> Figure:
        curves = self.curves[self.curves.metric == metric]
        size = "lift" if curves.lift.notna().all() else "effect"
        figure, axes = style.new_figure(metric, f"launch {size}", "power")
        for design, curve in curves.groupby("design", sort=False):
            axes.plot(curve[size], curve.power, color=style.PALETTE[DESIGNS.index(design)], label=design)
        axes.axhline(self.asked.power, color=style.GREY, linestyle="--", linewidth=0.8)
        axes.set_ylim(0, 1.02)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if size == "lift":
            axes.xaxis.set_major_formatter(PercentFormatter(1))
            if self.asked.lift:
                axes.axvline(self.asked.lift, color=style.GREY, linestyle=":", label="lift asked for")
        style.legend(figure, 4)
        return figure
