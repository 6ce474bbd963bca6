"""Tests of the difference between two segments, for the table `contrasts`.

Two segments' estimates share diversion units, so their errors go together. Each estimate already holds its error terms
by hash bucket of those units, for the replicates. Their correlation comes from there, and takes no further shuffle.
`verdicts` compares the segments of outcome units, and `diversion_segments` those of the other side.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
from scipy.special import ndtr, ndtri

from bipartite_spark.stats.design.erl_effects import EFFECTS
from bipartite_spark.stats.design.reanalysis import erl_on_view
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import MultiPass, sharing_scans
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import TERMS, Row, not_estimable
from bipartite_spark.tables import POOLED_SEGMENT

_FEWEST_UNITS, _MOST_VALUES = 50, 12
"""A segment of outcome units stands alone if it has so many of them, and is among so many of its column's largest."""
_MOST_FOR_ALL_PAIRS = 4
"""Of more segments than this, each is compared with the largest only."""


def pooled_estimates(layout: Layout, options: Options) -> MultiPass[list[Row]]:
    """Run `erl` on each column's small segments of outcome units together. The rows serve `outcome_differences`."""

    def estimate(column: str, pool: Segment, members: list[Segment]) -> MultiPass[list[Row]]:
        place, positions = layout.segment_columns.index(column), [layout.segments.index(each) for each in members]

        def in_pool(units: Units) -> Units:
            return units.take(np.flatnonzero(np.isin(units.segments[:, place], positions)))

        return erl_on_view(layout, options, in_pool, pool)

    pools = [
        estimate(column, group, members)
        for column in layout.segment_columns
        for group, members in _groups(layout, column).items()
        if len(members) > 1 and "erl" in options.estimators
    ]
    return [row for rows in (yield from sharing_scans(pools)) for row in rows]


def outcome_differences(estimates: Iterable[Row], layout: Layout, options: Options) -> list[Row]:
    """Compare `erl`'s effects between the segments of outcome units, column by column.

    Args:
        estimates: The rows of `estimates` while they still hold their `TERMS`, and then those of `pooled_estimates`.
        layout: The segments and their sizes.
        options: The level of the intervals.

    Returns:
        Rows of `contrasts`.
    """
    own = [row for row in estimates if row["estimator"] == "erl" and row["effect"] in EFFECTS]
    columns = [list(_groups(layout, column)) for column in layout.segment_columns]
    return [row | {"side": "outcome"} for segments in columns for row in differences(own, segments, options)]


def differences(estimates: Iterable[Row], segments: Sequence[Segment], options: Options) -> list[Row]:
    """Compare the segments of one column: each pair of a few, or else each with the largest.

    Args:
        estimates: Rows with `TERMS`, among them one for each segment and each metric, arm and effect to be compared.
        segments: The segments.
        options: The level of the intervals.

    Returns:
        Rows of `contrasts` without `side`. Each is the smaller segment, or the pooled one, less the other.
    """
    ranked = sorted(segments, key=lambda segment: (segment.value == POOLED_SEGMENT, -_size(segment), segment.value))
    pairs = list(combinations(ranked, 2))
    if len(ranked) > _MOST_FOR_ALL_PAIRS:
        pairs = pairs[: len(ranked) - 1]
    subjects: dict[tuple[str, str | None, str], dict[str | None, Row]] = defaultdict(dict)
    for row in estimates:
        subjects[row["metric"], row["arm"], row["effect"]][row["segment"]] = row
    return [
        {"metric": metric, "arm": arm, "estimator": "erl", "effect": effect}
        | {"segment": segment.label, "versus": versus.label, "units": _size(segment) + _size(versus)}
        | _difference(rows[segment.label], rows[versus.label], options)
        for versus, segment in pairs
        for (metric, arm, effect), rows in subjects.items()
    ]


def _size(segment: Segment) -> int:
    return segment.outcome_units or segment.rows


def _groups(layout: Layout, column: str) -> dict[Segment, list[Segment]]:
    """The groups that one column's segments are compared in, each with its members. None if there would be only one."""
    segments = sorted((each for each in layout.segments if each.column == column), key=lambda s: (-_size(s), s.value))
    named = [each for each in segments if each.value != POOLED_SEGMENT]
    alone = [each for each in named[:_MOST_VALUES] if _size(each) >= _FEWEST_UNITS]
    groups, rest = {each: [each] for each in alone}, [each for each in segments if each not in alone]
    if len(rest) == 1:
        groups[rest[0]] = rest
    elif rest:
        outcome_units = sum(map(_size, rest)) if layout.markets else None
        rows = sum(each.rows for each in rest)
        groups[Segment(column=column, value=POOLED_SEGMENT, rows=rows, outcome_units=outcome_units)] = rest
    return groups if len(groups) > 1 else {}


def _difference(one: Row, other: Row, options: Options) -> Row:
    for row in (one, other):
        if row["status"] == "not_estimable":
            return not_estimable(f"{row['segment']} has no estimate. {row['note']}")
    value = one["estimate"] - other["estimate"]
    for row in (one, other):
        if row["status"] != "ok":
            return {"estimate": value, "status": "unbounded", "note": f"{row['segment']} has no interval."}
    terms = [row[TERMS] * row["std_error"] / (np.linalg.norm(row[TERMS]) or 1.0) for row in (one, other)]
    error = float(np.linalg.norm(terms[0] - terms[1]))
    if error <= 1e-9 * (abs(one["estimate"]) + abs(other["estimate"])):
        return not_estimable("The data leaves no error by which to judge this difference.")
    margin = -ndtri(options.tail) * error
    p_value = options.over_looks(2 * ndtr(-abs(value) / error))
    ends = {"ci_low": value - margin, "ci_high": value + margin}
    return {"estimate": value, "std_error": error, **ends, "p_value": p_value, "status": "ok"}
