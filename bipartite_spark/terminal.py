"""Results as text: for the terminal, and for `print(result)`.

The commands and `Result` pass in the small result tables, and get back views for a rich console. Numbers are written by
`report.formatting`, as in the report.
"""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from bipartite_spark.checks import CANNIBALISATION, CANNOT_MEASURE, DECISION, LOOKS
from bipartite_spark.report import formatting
from bipartite_spark.report.tables import (
    AB_TEST,
    UNMEASURED,
    distinct_estimators,
    has_answer,
    leading_row,
    rows_about,
    subject_of,
    without_unmeasured,
)
from bipartite_spark.report.wording import DIRECT_CAVEAT, SCOPE_CHECKS, duplicate_notes, in_one, is_relative, name_of
from bipartite_spark.stats.slope_notes import without_slope_notes

if TYPE_CHECKING:
    from bipartite_spark.report.listing import Listed

Truth = Mapping[tuple[str, str], float]
"""The true value of each metric and effect, where it is known."""

_MOST_ROWS = 40
_STYLES = {"fail": "bold red", "warn": "yellow"}
_GROUP = ["metric", "segment", "arm"]


def result_view(
    estimates: pd.DataFrame, checks: pd.DataFrame, truth: Truth | None = None, contrasts: pd.DataFrame | None = None
) -> RenderableType:
    """Show the headline, the other estimators, the decision, and the checks that warn or fail.

    Args:
        estimates: The run's table `estimates`.
        checks: Its table `checks`.
        truth: The true effects of a demo, which get a column of their own.
        contrasts: Its table `contrasts`, of which the segments of diversion units are shown.

    Returns:
        A view for `Console.print` or `as_text`.
    """
    estimates = without_unmeasured(without_slope_notes(estimates), checks)
    parts = _unmeasured(estimates, checks[checks.check == CANNOT_MEASURE])
    hidden = {subject_of(row) for row in checks[checks.check == CANNOT_MEASURE].itertuples()}
    estimates = estimates[[subject_of(row) not in hidden for row in estimates.itertuples()]]
    headline = estimates[estimates.headline]
    if len(headline):
        first = headline.iloc[0]
        # A segment gets one row, with the last of its effects: the one that is easiest to compare.
        segments = headline[headline.segment.notna() & ~headline.effect.str.contains("_")].drop_duplicates(
            _GROUP, keep="last"
        )
        by_segment = pd.concat([headline[headline.segment.isna()], segments])
        parts += _estimates(f"Headline: {first.estimator}", by_segment, truth, "effect")
    if contrasts is not None:
        own = without_unmeasured(contrasts, checks).query("side == 'diversion' and effect == 'marginal'")
        if len(own := own[own.note != UNMEASURED]):
            named = own.segment + (" less " + own.versus).fillna("")
            parts += _estimates(
                "Segments of diversion units: marginal effect", own.assign(segment=named), None, "segment"
            )
    distinct = estimates.estimator.isin(distinct_estimators(estimates))
    others = estimates[distinct & ~estimates.headline & estimates.segment.isna()]
    if len(others):
        # One effect for each, so that the column can be read downwards.
        answers = others.groupby("effect").estimate.count()
        effect = max(("relative", "launch", "marginal"), key=lambda kind: answers.get(kind, -1))
        title = f"{'Other estimators' if len(headline) else 'Estimators'}: {effect} effect"
        parts += _estimates(title, others[others.effect == effect], truth, "estimator")
        if len(rollouts := others[others.effect.str.startswith("rollout_")]):
            parts += _estimates(f"Partial rollouts: {rollouts.estimator.iloc[0]}", rollouts, truth, "effect")
    parts += [Text(f"{note}\n", "dim") for note in duplicate_notes(estimates)]
    said = checks[checks.check.isin([CANNIBALISATION, LOOKS, *SCOPE_CHECKS]) & (checks.verdict == "info")]
    parts += [Text(f"{formatting.plain(message)}\n") for message in dict.fromkeys(said.message)]
    parts += [
        Text.assemble(("Decision: ", "bold"), formatting.plain(row), "\n") for row in checks.message[_decides(checks)]
    ]
    return Group(*parts, checks_view(checks[~_decides(checks)], said=(CANNOT_MEASURE,)))


def checks_view(checks: pd.DataFrame, said: Sequence[str] = ()) -> RenderableType:
    """Show how many rows of the table `checks` pass, and the messages of those that warn or fail, unless `said`."""
    counts = checks.verdict.value_counts()
    tally = ", ".join(f"{counts.get(verdict, 0)} {verdict}" for verdict in ("pass", "warn", "fail"))
    flagged = checks[checks.verdict.isin(list(_STYLES)) & ~checks.check.isin(said)].sort_values(
        "verdict", kind="stable"
    )
    table = Table.grid(padding=(0, 1))
    for row in flagged.head(_MOST_ROWS).itertuples():
        about = ", ".join(part for part in (row.metric, row.segment, row.arm, row.estimator) if isinstance(part, str))
        name = f"{row.check} ({about})" if about else row.check
        table.add_row(Text(f"  {row.verdict}", _STYLES[row.verdict]), Text(formatting.plain(f"{name}: {row.message}")))
    return Group(Text.assemble(("Checks: ", "bold"), tally), table, *_left_out(flagged, "checks"))


def graph_view(summaries: pd.DataFrame) -> RenderableType:
    """Show the graph's statistics, from the table `summaries`."""
    table = Table(box=None, show_header=False)
    table.add_column()
    table.add_column(justify="right")
    for row in summaries[summaries.summary == "graph"].itertuples():
        whole = pd.notna(row.value) and float(row.value).is_integer()
        table.add_row(Text(row.key.replace("_", " ")), (formatting.count if whole else formatting.number)(row.value))
    return Group(Text("Graph", "bold"), table, Text())


def listing_view(lines: Sequence[Listed]) -> RenderableType:
    """Show the latest result of each analysis in an output."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for column in ("name", "as of", "metric", "headline", "decision"):
        table.add_column(column, overflow="fold")
    for line in lines:
        headline = f"{line.figure} {line.interval}".strip()
        headline += f"; a check failed ({', '.join(line.failed)})" if line.failed else ""
        cells = (line.name, line.as_of or formatting.MISSING, line.subject, headline, line.decision)
        table.add_row(*(Text(formatting.plain(cell)) for cell in cells))
    return table


def as_text(view: RenderableType) -> str:
    """Render a view as plain text, 110 columns wide and without colour."""
    text = io.StringIO()
    Console(file=text, width=110, color_system=None, force_jupyter=False).print(view)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _unmeasured(estimates: pd.DataFrame, fired: pd.DataFrame) -> list[RenderableType]:
    """What stands in the place of the effects that the test cannot measure: the cause, and the A/B test."""
    if fired.empty:
        return []
    first, *others = fired.itertuples()
    also = f" The same goes for {formatting.listing(name_of(subject_of(row)) for row in others)}." if others else ""
    parts: list[RenderableType] = [Text(formatting.plain(first.message + also) + "\n", "yellow")]
    tests = []
    for subject in map(subject_of, fired.head(_MOST_ROWS).itertuples()):
        rows = rows_about(estimates[estimates.estimator == AB_TEST], subject)
        if has_answer(row := leading_row({row.effect: row for row in rows.itertuples()})) and row.status == "ok":
            tests.append(f"{in_one(row)} for {name_of(subject)}")
    if tests:
        text = f"`{AB_TEST}`, the A/B test between diversion units, shows {'; '.join(tests)}. {DIRECT_CAVEAT}\n"
        parts.append(Text(text))
    return parts


def _estimates(title: str, rows: pd.DataFrame, truth: Truth | None, varying: str) -> Iterator[RenderableType]:
    labels = [column for column in dict.fromkeys((*_GROUP, varying)) if rows[column].notna().any()]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for column in labels:
        table.add_column(column, overflow="fold")
    levels = rows.level.dropna()
    interval = f"{formatting.level(levels.iloc[0])} interval" if levels.nunique() == 1 else "interval"
    adjusted = bool((rows.p_adjusted.notna() & (rows.p_adjusted != rows.p_value)).any())
    for column in ("estimate", interval, "adjusted p" if adjusted else "p", *(["truth"] if truth else [])):
        table.add_column(column, justify="right", overflow="fold")
    for row in rows.head(_MOST_ROWS).itertuples():
        cells = [formatting.plain(getattr(row, column) or "all") for column in labels]
        cells += _figures(row, row.p_adjusted if adjusted else row.p_value)
        if truth:
            known = truth.get((row.metric, row.effect)) if row.segment is None else None
            cells.append((formatting.percent if is_relative(row.effect) else formatting.number)(known, signed=True))
        table.add_row(*map(Text, cells))
    yield Group(Text(title, "bold"), table, *_left_out(rows, "estimates"))
    yield from (Text(f"  {formatting.plain(note)}", "dim") for note in _notes(rows.head(_MOST_ROWS)))
    yield Text()


def _notes(rows: pd.DataFrame) -> Iterator[str]:
    """Each note once for its metric, arm and estimator. One that is not about everyone names its segments."""
    segments: dict[tuple[Any, ...], list[Any]] = {}
    for row in rows.itertuples():
        if row.note:
            segments.setdefault((row.metric, row.arm, row.estimator, row.note), []).append(row.segment)
    for (metric, arm, estimator, note), own in segments.items():
        about = (metric, *(own if all(isinstance(name, str) for name in own) else ()), arm, estimator)
        yield f"{', '.join(part for part in about if isinstance(part, str))}: {note}"


def _figures(row: Any, p_value: float) -> list[str]:
    if row.status == "not_estimable":
        return ["none", "", ""]
    if row.status == "unbounded":
        return [formatting.MISSING, "unbounded", formatting.p_value(p_value)]
    relative = is_relative(row.effect)
    estimate, low, high = formatting.estimate_and_ends(row.estimate, row.ci_low, row.ci_high, relative=relative)
    span = f"{low} to {high}" if formatting.is_number(row.ci_high - row.ci_low) else formatting.MISSING
    return [estimate, span, formatting.p_value(p_value)]


def _decides(checks: pd.DataFrame) -> pd.Series:
    return checks.check == DECISION


def _left_out(rows: pd.DataFrame, table: str) -> list[Text]:
    more = len(rows) - _MOST_ROWS
    return [Text(f"  and {more:,} more in the table `{table}`", "dim")] if more > 0 else []
