"""One scan of each source, however many blocks of settings select from it.

A selection that is read once flows straight from its source. Otherwise its rows are merged and stored in the `events`
table, so that every reader sees the same rows even if the source grows meanwhile. There the column `use` names the
selection that a row belongs to.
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
from bipartite_spark.tables import COLUMNS

_LISTS = {"texts": "string", "values": "double", "amounts": "double"}
_GROUPS = {**_LISTS, "days": "bigint"}


def scan(
    selections: Sequence[SourceSelection], reread: Collection[str], materialize: Materialize, validator: Validator
) -> dict[str, DataFrame]:
    """Read and validate the rows of each selection.

    Args:
        selections: What to read. Those with the same `table` share its scan.
        reread: The names of those that must be readable often without touching their source.
        materialize: Stores the table `events`.
        validator: Enforces the selections' rules.

    Returns:
        Under each selection's name, its `KEYS`, `texts`, `values` and `amounts` as columns. Under the name of each
        calendar in its `days`, the `diversion_unit` and the `bits` of its merged rows.
    """
    by_source: dict[int, list[SourceSelection]] = {}
    for selection in selections:
        by_source.setdefault(id(selection.table), []).append(selection)
    rows, staged, merged = {}, [], []
    for sharing in by_source.values():
        source = _checked(sharing, validator)
        if len(sharing) > 1 or sharing[0].name in reread or sharing[0].days:
            staged += sharing
            merged.append(_merged(source, sharing))
        else:
            rows[sharing[0].name] = _direct(source, sharing[0])
    if staged:
        events = materialize("events", union(merged))
        rows.update({selection.name: _restored(events, selection) for selection in staged})
        rows.update(
            {name: _days(events, selection, at) for selection in staged for at, name in enumerate(selection.days)}
        )
    return rows


def _checked(selections: Sequence[SourceSelection], validator: Validator) -> DataFrame:
    table = selections[0].table
    if table.rules:
        rows = validator.check(table.frame, table.rules)
    else:
        # No filter moves across a validator, so this one comes first: it lets Spark skip files and partitions.
        rows = table.frame.where(reduce(or_, (selection.candidates for selection in selections)))
    rows = rows.withColumns({name: column for selection in selections for name, column in selection.derived.items()})
    return validator.check(rows, [rule for selection in selections for rule in selection.rules])


def _direct(source: DataFrame, selection: SourceSelection) -> DataFrame:
    columns = {**selection.keys, **selection.texts, **selection.values, **selection.amounts}
    rows = source.where(selection.wanted).select(*(column.alias(name) for name, column in columns.items()))
    if selection.texts and selection.amounts:
        # Aggregating text takes a sort; grouping by it does not, and leaves fewer rows to sort.
        return _add_up(rows, list(selection.amounts))
    return rows


def _merged(source: DataFrame, selections: Sequence[SourceSelection]) -> DataFrame:
    """Rows of `events`. Lists are built last, because Spark adds up plain columns much faster."""
    slots: dict[str, list[str]] = {}
    fields = [
        [F.lit(selection.name).alias("use"), *(selection.keys[key].alias(key) for key in KEYS)]
        for selection in selections
    ]
    for group, kind in _GROUPS.items():
        slots[group] = []
        for columns in zip_longest(
            *(getattr(selection, group).values() for selection in selections), fillvalue=F.lit(None)
        ):
            slots[group].append(f"{group}_{len(slots[group])}")
            for own, column in zip(fields, columns, strict=True):
                own.append(column.cast(kind).alias(slots[group][-1]))
    if len(selections) == 1:
        rows = source.where(selections[0].wanted).select(*fields[0])
    else:
        records = [F.when(selection.wanted, F.struct(*own)) for selection, own in zip(selections, fields, strict=True)]
        rows = source.select(F.inline(F.array(*records))).where(F.col("use").isNotNull())
    # Counted from the end of `values`, a calendar's place does not depend on the source's other selections.
    slots["values"] += reversed(slots["days"])
    lists = {group: _list(slots[group], kind).alias(group) for group, kind in _LISTS.items()}
    merged = _add_up(rows, slots["amounts"], slots["days"])
    return merged.select(*(lists.get(name, name) for name in COLUMNS["events"]))


def _list(columns: list[str], kind: str) -> Column:
    return F.array(*columns).cast(f"array<{kind}>")


def _add_up(rows: DataFrame, amounts: list[str], days: Sequence[str] = ()) -> DataFrame:
    groups = grouped(rows, *(name for name in rows.columns if name not in (*amounts, *days)))
    merged = [*(F.sum(name).alias(name) for name in amounts), *(F.bit_or(name).alias(name) for name in days)]
    return groups.agg(*merged) if merged else groups.count().drop("count")


def _restored(events: DataFrame, selection: SourceSelection) -> DataFrame:
    # Not an index, which fails on the shorter lists of another selection if the engine looks before it filters.
    columns = [
        F.get(group, index).alias(name) for group in _LISTS for index, name in enumerate(getattr(selection, group))
    ]
    return events.where(F.col("use") == selection.name).select(*KEYS, *columns)


def _days(events: DataFrame, selection: SourceSelection, position: int) -> DataFrame:
    bits = F.try_element_at("values", F.lit(-1 - position)).cast("bigint")
    return events.where(F.col("use") == selection.name).select("diversion_unit", bits.alias("bits"))
