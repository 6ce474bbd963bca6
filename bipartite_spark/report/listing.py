"""The analyses of an output, each in a line: for `bipartite list`, and as the page `reports/index.html`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from urllib.parse import quote

import pandas as pd

from bipartite_spark.checks import CANNOT_MEASURE, DECISION
from bipartite_spark.report.formatting import MISSING, level
from bipartite_spark.report.page import Card, Note, Section, Tone, render_page
from bipartite_spark.report.tables import has_answer, leading_row, rows_about, text_or_none, without_unmeasured
from bipartite_spark.report.wording import name_of, shown

INDEX_NOTE = "Every run of bipartite-spark writes this page again."
"""The index ends with this, which tells it from a page of the user's own."""

_EFFECTS = {"relative": "lift", "launch": "per outcome unit", "marginal": "per step of exposure"}


@dataclass(frozen=True)
class Listed:
    """The latest result of one analysis, for one treated arm.

    Attributes:
        name: The analysis.
        as_of: The result's date, if it has one.
        subject: The primary metric, or else the first, with the arm if there are several.
        figure: Its headline effect, or why there is none.
        interval: The effect's scale and interval, or "".
        decision: Such as "Ship", or a dash where none was asked for.
        failed: The checks that failed.
    """

    name: str
    as_of: date | None
    subject: str
    figure: str
    interval: str
    decision: str
    failed: tuple[str, ...]


def listed(estimates: pd.DataFrame, checks: pd.DataFrame) -> list[Listed]:
    """Sum up each analysis, the newest first.

    Args:
        estimates: Of each name's latest run, the rows for all outcome units.
        checks: Of the same runs, at least the decisions, `cannot_measure` and the checks that failed.
    """
    lines = []
    for name, rows in estimates.groupby("name"):
        own = checks[(checks.name == name) & (checks.run_id == rows.run_id.iloc[0])]
        own = own[own.as_of.isna() if pd.isna(rows.as_of.iloc[0]) else own.as_of == rows.as_of.iloc[0]]
        lines += [_line(rows, own, arm) for arm in dict.fromkeys(map(text_or_none, rows.arm))]
    return sorted(lines, key=lambda line: line.as_of or date.min, reverse=True)


def _line(estimates: pd.DataFrame, checks: pd.DataFrame, arm: str | None) -> Listed:
    first, decisions = estimates.iloc[0], checks[checks.check == DECISION]
    subject = (next(iter(decisions.metric), first.metric), arm)
    rows = rows_about(without_unmeasured(estimates, checks), subject)
    row = leading_row({row.effect: row for row in rows[rows.headline].itertuples()})
    if len(rows_about(checks[checks.check == CANNOT_MEASURE], subject)):
        figure, interval = "Cannot be measured", ""
    elif has_answer(row) and row.status == "ok":
        figure, ends = shown(row)
        interval = f"{_EFFECTS[row.effect]}, {level(row.level)} interval {ends}"
    else:
        figure, interval = "No interval" if has_answer(row) else "No estimate", ""
    return Listed(
        name=first["name"],
        as_of=None if pd.isna(first.as_of) else first.as_of,
        subject=name_of(subject),
        figure=figure,
        interval=interval,
        decision=next((text.partition(": ")[0] for text in rows_about(decisions, subject).message), MISSING),
        failed=tuple(dict.fromkeys(checks.check[checks.verdict == "fail"])),
    )


def index_page(lines: Sequence[Listed], files: Sequence[str]) -> str:
    """The page that lists the analyses. `files` has the name of each line's report, in the same folder."""
    tones: dict[str, Tone] = {"Ship": "good", "Don't ship": "bad"}
    cards = [
        Card(
            line.name,
            line.figure,
            line.interval,
            f"Not to be trusted: a check failed ({', '.join(line.failed)})." if line.failed else "",
            [
                ("Metric", line.subject, ""),
                ("Decision", line.decision, ""),
                ("As of", line.as_of.isoformat() if line.as_of else MISSING, ""),
            ],
            tone=tones.get(line.decision, "plain"),
            address=quote(file, safe=""),
        )
        for line, file in zip(lines, files, strict=True)
    ]
    count = len({line.name for line in lines})
    subtitle = f"The latest result of {'one analysis' if count == 1 else f'each of {count:,} analyses'}"
    return render_page("Analyses", [Section("", [*cards, Note(INDEX_NOTE)])], subtitle)
