"""What a test's interval will look like, and what would narrow it: the result of `pipeline.forecasting.forecast`.

It holds small tables, and says them in words. `check` and `plan` print it, and a plan's page shows the same blocks.
"""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bipartite_spark.report.formatting import number, percent, plain
from bipartite_spark.report.page import Block, Callout, Note, Table
from bipartite_spark.settings import Settings

WIDTH_COLUMNS = ["metric", "width", "bounded", "draws", "note"]
REMEDY_COLUMNS = ["kind", "remedy", "width", "chosen", "changes_question", "assumption", "note", "changes"]
_MOSTLY_BOUNDED = 0.9
_MOST_METRICS, _LINE = 40, 110
_TOO_FINE = (
    "A market must hold all of a diversion unit's rivals. One that is too fine looks narrower and is biased, since it "
    "counts what treated units take from rivals as gain. So a column is chosen by its name and its number of values, "
    "never by its width: use another only if you know that demand stays within it."
)


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """The expected width of the headline's relative interval, and the remedies for one that is too wide.

    A width is a fraction: 0.2 is an interval of 20 points, such as 0% to +20%. It is infinite where the interval will
    probably have no bound, and NaN where it could not be worked out.

    Attributes:
        primary: The metric by which remedies are chosen.
        widths: For each `metric`, the median `width` over the A/A `draws`, the share of them that were `bounded`, and
            a `note`. It has no rows if there was nothing to rehearse on.
        basis: What was rehearsed or, without widths, what is needed for that.
        notes: What the widths do not allow for.
        lift: The relative effect to detect: `plan.lift`, or else 10%.
        target: The width that detects it with `plan.power`. Remedies are compared only above it.
        remedies: A row for each that was tried, on top of those `chosen` above it, with its `kind`, its name in
            `remedy`, the primary metric's `width`, whether it `changes_question`, its `assumption`, a `note` on why
            it is not chosen, and its `changes` by dotted key.
        changes: Those of all the chosen remedies together. Empty if none helps.
        best: The settings with those changes, or None.
        yaml: The blocks of `best` that differ, to replace those in the settings file. Secrets are masked.

    Example:
        ```python
        forecast = bp.check("plan.yaml").forecast
        print(forecast.widths)
        ```
    """

    primary: str
    widths: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=WIDTH_COLUMNS))
    basis: str = ""
    notes: tuple[str, ...] = ()
    lift: float = np.nan
    target: float = np.nan
    remedies: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=REMEDY_COLUMNS))
    changes: dict[str, Any] = field(default_factory=dict)
    best: Settings | None = None
    yaml: str = ""

    @property
    def width(self) -> float:
        """The primary metric's expected width."""
        return float(next(iter(self.widths.width[self.widths.metric == self.primary]), np.nan))

    @property
    def best_width(self) -> float:
        """The same with the chosen remedies."""
        return float([self.width, *self.remedies.width[self.remedies.chosen.astype(bool)]][-1])

    def blocks(self) -> list[Block]:
        """The forecast as blocks of a page."""
        if self.widths.empty:
            return [Note(f"The width of the interval cannot be worked out. {self.basis}")]
        blocks: list[Block] = [self._widths(), *map(Note, [*self._metric_notes(), *self.notes])]
        if verdict := self._verdict():
            blocks.append(Callout(verdict, tone="warn"))
        if len(self.remedies):
            blocks += [self._remedies(), *map(Note, self._remedy_notes()), Callout(self._advice())]
        return blocks

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, [blocks_text(self.blocks()), self.yaml.rstrip()]))

    def _widths(self) -> Table:
        shown = self.widths.head(_MOST_METRICS)
        rows = [[plain(row.metric), width_text(row.width, row.bounded)] for row in shown.itertuples()]
        more = f" {len(self.widths) - len(shown):,} more metrics are not shown." * (len(self.widths) > len(shown))
        return Table(["metric", "expected width"], rows, self.basis + more)

    def _metric_notes(self) -> list[str]:
        noted = self.widths.dropna(subset="note").groupby("note", sort=False).metric.agg(", ".join)
        return [plain(f"{metrics}: {note}") for note, metrics in noted.items()]

    def _verdict(self) -> str | None:
        if not self.width > self.target:
            return None
        metric, lift = plain(self.primary), percent(self.lift, 0 if self.lift >= 0.095 else 1)
        needed = f"To detect a lift of {lift} (`plan.lift`), it must be at most {width_text(self.target)} wide."
        if np.isinf(self.width):
            return f"The interval for {metric} will probably have no bound: this test cannot measure a launch. {needed}"
        return f"The interval for {metric} will be too wide. {needed}"

    def _remedies(self) -> Table:
        rows = [
            [plain(row.remedy), width_text(row.width), "chosen" if row.chosen else ""]
            for row in self.remedies.itertuples()
        ]
        caption = f"The width for {plain(self.primary)} with each remedy, on top of those chosen above it."
        marked = [place for place, chosen in enumerate(self.remedies.chosen) if chosen]
        return Table(["remedy", "expected width", ""], rows, caption, remarks=1, marked=marked)

    def _remedy_notes(self) -> list[str]:
        def said(row: Any) -> list[str | None]:
            if np.isnan(row.width):
                return [row.note]
            opening = "Changes the question." if row.changes_question else "Assumes:"
            return [opening, row.assumption, row.note if isinstance(row.note, str) else None]

        notes = [plain(f"{row.remedy}. {' '.join(filter(None, said(row)))}") for row in self.remedies.itertuples()]
        return notes + ([_TOO_FINE] if (self.remedies.kind == "markets").any() else [])

    def _advice(self) -> str:
        more = "Run for longer, or on more outcome units: `plan.weeks` compares lengths."
        if not self.changes:
            return f"None of the remedies that can be chosen helps enough. {more}"
        advice = f"The chosen remedies give {width_text(self.best_width)}"
        advice += "." if self.best_width <= self.target else f", which is still too wide. {more}"
        return f"{advice} To use them, put these in the settings, in place of what they have:"


def width_text(width: float, bounded: float = 1.0) -> str:
    """Write a width in points. `bounded` is the share of draws that had a bound, which is given if it is low."""
    if np.isnan(width):
        return "unknown"
    if np.isinf(width):
        return "probably no bound"
    points = f"{number(100 * width, 2) if width < 0.095 else f'{100 * width:,.0f}'} points"
    return points if bounded >= _MOSTLY_BOUNDED else f"{points}, or no bound in {1 - bounded:.0%} of draws"


def blocks_text(blocks: list[Block]) -> str:
    """Tables, notes and callouts as plain text. Notes that follow each other make one list."""
    parts: list[str] = []
    for block in blocks:
        if isinstance(block, Table):
            parts.append(f"\n{_table_text(block)}\n\n{textwrap.fill(block.caption, _LINE, break_on_hyphens=False)}")
        elif isinstance(block, Note):
            indents = {"initial_indent": "- ", "subsequent_indent": "  "} if parts else {}
            parts.append(textwrap.fill(block.text, _LINE, break_on_hyphens=False, **indents))  # type: ignore[arg-type]
        elif isinstance(block, Callout):
            parts.append(f"\n{textwrap.fill(block.title, _LINE, break_on_hyphens=False)}")
    return "\n".join(parts).strip("\n")


def _table_text(table: Table) -> str:
    lines = [table.columns, *table.rows]
    sizes = [max(map(len, column)) for column in zip(*lines, strict=True)]
    numbers = range(table.labels, len(sizes) - table.remarks)
    padded = (
        [cell.rjust(sizes[at]) if at in numbers else cell.ljust(sizes[at]) for at, cell in enumerate(line)]
        for line in lines
    )
    return "\n".join(f"  {'   '.join(cells)}".rstrip() for cells in padded)
