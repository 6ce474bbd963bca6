"""Small steps that the tables of the `edges` and `units` stages share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings.limits import LIMITS, enforce
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.spark.operations import grouped
from bipartite_spark.tables import COLUMNS


@dataclass(frozen=True)
class Conflict:
    """What to tell the user when a unit's rows disagree about a column."""

    where: str
    problem: str
    remedy: str


def one_row_each(
    rows: DataFrame,
    unit: str,
    constants: Mapping[str, Conflict],
    amounts: Sequence[str],
    gate: Validator,
    merge: Callable[[str], Column] = F.sum,
    repeats_are_rare: bool = False,
) -> DataFrame:
    """One row for each unit and period, with its `amounts` merged. Its rows must agree on the `constants`."""
    totals = grouped(rows, unit, "period", shuffle_first=unit if repeats_are_rare else None).agg(
        F.count("*").alias("rows"),
        *(merge(name).alias(name) for name in amounts),
        *(F.min(name).alias(name) for name in constants),
        *(F.max(name).alias(f"largest_{name}") for name in constants),
    )
    rules = [
        ValidationRule(told.where, told.problem, told.remedy, F.col(name) != F.col(f"largest_{name}"), F.col(unit))
        for name, told in constants.items()
    ]
    return gate.check(totals, rules).select(unit, "period", *amounts, *constants)


def distinct_values(rows: DataFrame, column: str, limit: str, where: str, remedy: str) -> list[str]:
    """The column's values, sorted. There may be no more than the named limit."""
    values = rows.select(column).dropna().distinct()
    found = values.limit(LIMITS[limit] + 1).collect()
    if len(found) > LIMITS[limit]:
        enforce(limit, values.count(), where, remedy)
    return sorted(row[0] for row in found)


def as_map(entries: Iterable[tuple[str, Column]]) -> Column:
    return F.create_map(*(part for key, value in entries for part in (F.lit(key), value)))


def named_map(names: Sequence[str], values: Iterable[Column], kind: str = "double") -> Column:
    """A map with these keys, in this order."""
    entries = [(name, value.cast(kind)) for name, value in zip(names, values, strict=True)]
    return as_map(entries) if entries else F.expr(f"cast(map() as map<string,{kind}>)")


def entry(column: str, name: str) -> Column:
    return F.try_element_at(column, F.lit(name))


def as_table(rows: DataFrame, table: str, **columns: Column) -> DataFrame:
    """The rows in the table's schema. Of the columns not given, a map is empty and any other is null."""
    return rows.select(
        *(
            columns.get(name, F.create_map() if kind.startswith("map") else F.lit(None)).cast(kind).alias(name)
            for name, kind in COLUMNS[table].items()
        )
    )


def union(frames: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda one, other: one.unionByName(other), frames)
