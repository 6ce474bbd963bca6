"""One scan of each source, however many uses it has.

A use that is read once flows straight from its source. Otherwise its rows are merged and stored in the `events` table,
so that every reader sees the same rows even if the source grows meanwhile.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import reduce
from itertools import zip_longest
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.sources.validation import Validator
from bipartite_spark.spark.operations import grouped
from bipartite_spark.stages.columns import union
from bipartite_spark.stages.edges.selection import KEYS, SourceSelection
from bipartite_spark.stages.inputs import Materialize

_LISTS = {"texts": "string", "values": "double", "amounts": "double"}
_GROUPS = {**_LISTS, "days": "bigint"}


def scan(
    uses: Sequence[SourceSelection], reread: Collection[str], keep: Materialize, gate: Validator
) -> dict[str, DataFrame]:
    """The checked rows of each use. Those named in `reread` can be read often without touching their source.

    Under the name of each calendar in a use's `days` are the `diversion_unit` and the `bits` of its merged rows.
    """
    by_source: dict[int, list[SourceSelection]] = {}
    for use in uses:
        by_source.setdefault(id(use.table), []).append(use)
    rows, staged, merged = {}, [], []
    for sharing in by_source.values():
        source = _checked(sharing, gate)
        if len(sharing) > 1 or sharing[0].name in reread or sharing[0].days:
            staged += sharing
            merged.append(_merged(source, sharing))
        else:
            rows[sharing[0].name] = _direct(source, sharing[0])
    if staged:
        events = keep("events", union(merged))
        rows.update({use.name: _restored(events, use) for use in staged})
        rows.update({name: _days(events, use, at) for use in staged for at, name in enumerate(use.days)})
    return rows


def _checked(uses: Sequence[SourceSelection], gate: Validator) -> DataFrame:
    table = uses[0].table
    if table.rules:
        rows = gate.check(table.frame, table.rules)
    else:
        # No filter passes a gate, so this one comes first: it lets Spark skip files and partitions.
        rows = table.frame.where(reduce(or_, (use.candidates for use in uses)))
    rows = rows.withColumns({name: column for use in uses for name, column in use.derived.items()})
    return gate.check(rows, [rule for use in uses for rule in use.rules])


def _direct(source: DataFrame, use: SourceSelection) -> DataFrame:
    columns = {**use.keys, **use.texts, **use.values, **use.amounts}
    rows = source.where(use.wanted).select(*(column.alias(name) for name, column in columns.items()))
    if use.texts and use.amounts:
        # Aggregating text takes a sort; grouping by it does not, and leaves fewer rows to sort.
        return _add_up(rows, list(use.amounts))
    return rows


def _merged(source: DataFrame, uses: Sequence[SourceSelection]) -> DataFrame:
    """Rows of `events`. Lists are built last, because Spark adds up plain columns much faster."""
    slots: dict[str, list[str]] = {}
    fields = [[F.lit(use.name).alias("use"), *(use.keys[key].alias(key) for key in KEYS)] for use in uses]
    for group, kind in _GROUPS.items():
        slots[group] = []
        for columns in zip_longest(*(getattr(use, group).values() for use in uses), fillvalue=F.lit(None)):
            slots[group].append(f"{group}_{len(slots[group])}")
            for own, column in zip(fields, columns, strict=True):
                own.append(column.cast(kind).alias(slots[group][-1]))
    if len(uses) == 1:
        rows = source.where(uses[0].wanted).select(*fields[0])
    else:
        records = [F.when(use.wanted, F.struct(*own)) for use, own in zip(uses, fields, strict=True)]
        rows = source.select(F.inline(F.array(*records))).where(F.col("use").isNotNull())
    # Counted from the end of `values`, a calendar's place does not depend on the other uses of the source.
    slots["values"] += reversed(slots["days"])
    lists = [_list(slots[group], kind).alias(group) for group, kind in _LISTS.items()]
    return _add_up(rows, slots["amounts"], slots["days"]).select("use", *KEYS, *lists)


def _list(columns: list[str], kind: str) -> Column:
    return F.array(*columns).cast(f"array<{kind}>")


def _add_up(rows: DataFrame, amounts: list[str], days: Sequence[str] = ()) -> DataFrame:
    groups = grouped(rows, *(name for name in rows.columns if name not in (*amounts, *days)))
    merged = [*(F.sum(name).alias(name) for name in amounts), *(F.bit_or(name).alias(name) for name in days)]
    return groups.agg(*merged) if merged else groups.count().drop("count")


def _restored(events: DataFrame, use: SourceSelection) -> DataFrame:
    # Not an index, which fails on the shorter lists of another use if the engine looks before it filters.
    columns = [F.get(group, index).alias(name) for group in _LISTS for index, name in enumerate(getattr(use, group))]
    return events.where(F.col("use") == use.name).select(*KEYS, *columns)


def _days(events: DataFrame, use: SourceSelection, position: int) -> DataFrame:
    bits = F.try_element_at("values", F.lit(-1 - position)).cast("bigint")
    return events.where(F.col("use") == use.name).select("diversion_unit", bits.alias("bits"))
