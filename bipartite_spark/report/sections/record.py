"""The sections for an audit: every check, and the settings and inputs that made the result.

They close the report, and read the tables `checks` and `runs`.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping

from bipartite_spark.checks import DECISION
from bipartite_spark.metrics import METRIC_KINDS
from bipartite_spark.report.formatting import count, is_number, number, plain
from bipartite_spark.report.page import Block, Folded, Section, Table
from bipartite_spark.report.sections.first_screen import about
from bipartite_spark.report.tables import Tables
from bipartite_spark.report.wording import left_out

_MOST_ROWS = 200
_LONGEST_CELL = 600
_VERDICTS = {"fail": "Failed", "warn": "Warned", "pass": "Passed", "info": "For information"}


def checks(tables: Tables) -> Section:
    """List the checks with their values and thresholds, the gravest first. The decision is on the first screen."""
    rows = tables.checks[tables.checks.check != DECISION]
    if rows.empty:
        return Section("", [])
    rank = {verdict: place for place, verdict in enumerate(_VERDICTS)}
    ordered = rows.sort_values("verdict", key=lambda verdicts: verdicts.map(rank), kind="stable")
    cells = [
        (
            row.verdict,
            f"{row.check} ({about(row)})" if about(row) else row.check,
            _value(row.value),
            _value(row.threshold),
            plain(row.message, _LONGEST_CELL),
        )
        for row in ordered.head(_MOST_ROWS).itertuples()
    ]
    caption = left_out(len(cells), len(rows), "checks (the gravest)", "`checks`")
    table = Table(("Verdict", "Check", "Value", "Threshold", "Finding"), cells, caption, labels=2, remarks=1)
    counts = rows.verdict.value_counts()
    tally = " ".join(f"{word}: {counts.get(key, 0):,}." for key, word in _VERDICTS.items())
    return Section("Checks", [tally, Folded("Every check, with its value and threshold", [table])])


def provenance(tables: Tables) -> Section:
    """List the run's id and version, the versions of its inputs, its settings, and what each stage took and wrote."""
    last = list(tables.stages.values())[-1]
    blocks: list[Block] = [
        f"Run `{last.run_id}`, finished {last.finished:%Y-%m-%d %H:%M} UTC with bipartite-spark {last.package_version}."
    ]
    if versions := sorted(dict(tables.stages["edges"].input_versions).items()):
        blocks.append(Table(("Input", "Version read"), versions, remarks=1))
    settings = list(_flattened(tables.settings))
    caption = "With the defaults filled in, and secrets masked."
    caption += left_out(_MOST_ROWS, len(settings), "settings", "`runs`")
    blocks.append(Folded("Settings", [Table(("Setting", "Value"), settings[:_MOST_ROWS], caption, remarks=1)]))
    stages = [
        (
            stage,
            f"{row.seconds:,.1f}",
            ", ".join(f"{count(rows)} {table}" for table, rows in sorted(dict(row.row_counts).items())),
        )
        for stage, row in tables.stages.items()
    ]
    blocks.append(Folded("Stages", [Table(("Stage", "Seconds", "Rows written"), stages, remarks=1)]))
    return Section("Settings and inputs", blocks)


def _value(value: float) -> str:
    return "" if not is_number(value) else count(value) if value.is_integer() else number(value)


def _flattened(settings: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    """By the dotted keys that `--set` takes. The metrics come last, since there may be hundreds."""
    metrics = []
    for key, value in settings.items():
        if key == "outcomes" and isinstance(value, list):
            value = {str(place): block for place, block in enumerate(value)}
        if isinstance(value, Mapping):
            for entry in _flattened(value, f"{prefix}{key}."):
                if re.match(r"outcomes\.(\d+\.)?metrics\.", entry[0]) and not prefix:
                    metrics.append(entry)
                else:
                    yield entry
        elif value is not None and value != [] and not (key in METRIC_KINDS and value is False):
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield prefix + key, plain(text, _LONGEST_CELL)
    yield from metrics
