"""DataFrame steps that the `edges` and `units` stages share: one row for each unit, maps, and the tables' schemas."""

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

Merge = Callable[[str], Column]
"""An aggregate of the named column, such as `F.sum`."""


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
    amounts: Mapping[str, Merge],
    validator: Validator,
    repeats_are_rare: bool = False,
    within: Sequence[str] = ("period",),
) -> DataFrame:
    """Merge rows until each unit has one for each value of the columns `within`.

    Args:
        rows: Rows with the columns `unit` and `within`.
        unit: The column of ids.
        constants: The columns on which a unit's rows must agree, each with the fault to report if they do not.
        amounts: The columns to aggregate, each with its aggregate.
        validator: Enforces the agreement when the result is computed.
        repeats_are_rare: Whether most units have one row already, so that merging before the shuffle gains nothing.
        within: The other keys, such as the period or the market.

    Returns:
        The columns `unit`, `within`, `amounts` and `constants`.
    """
    totals = grouped(rows, unit, *within, shuffle_first=unit if repeats_are_rare else None).agg(
        F.count("*").alias("rows"),
        *(merge(name).alias(name) for name, merge in amounts.items()),
        *(F.min(name).alias(name) for name in constants),
        *(F.max(name).alias(f"largest_{name}") for name in constants),
    )
    rules = [
        ValidationRule(told.where, told.problem, told.remedy, F.col(name) != F.col(f"largest_{name}"), F.col(unit))
        for name, told in constants.items()
    ]
    return validator.check(totals, rules).select(unit, *within, *amounts, *constants)


def distinct_values(rows: DataFrame, column: str, limit: str, where: str, remedy: str) -> list[str]:
    """Collect a column's distinct values, sorted and without null.

    Raises:
        InputError: At `where` and with `remedy`, if there are more than `LIMITS[limit]`.
    """
    values = rows.select(column).dropna().distinct()
    found = values.limit(LIMITS[limit] + 1).collect()
    if len(found) > LIMITS[limit]:
        enforce(limit, values.count(), where, remedy)
    return sorted(row[0] for row in found)


def as_map(entries: Iterable[tuple[str, Column]]) -> Column:
    """A map column, from pairs of a constant key and a column."""
    return F.create_map(*(part for key, value in entries for part in (F.lit(key), value)))


def named_map(names: Sequence[str], values: Iterable[Column], kind: str = "double") -> Column:
    """A map column with these keys in this order, and with values of the SQL type `kind` even if it is empty."""
    entries = [(name, value.cast(kind)) for name, value in zip(names, values, strict=True)]
    return as_map(entries) if entries else F.expr(f"cast(map() as map<string,{kind}>)")


def as_table(rows: DataFrame, table: str, **columns: Column) -> DataFrame:
    """The rows in the table's schema. Of the columns not given, a map is empty and any other is null."""
    return rows.select(
        *(
            columns.get(name, F.create_map() if kind.startswith("map") else F.lit(None)).cast(kind).alias(name)
            for name, kind in COLUMNS[table].items()
        )
    )


def union(frames: Iterable[DataFrame]) -> DataFrame:
    """The rows of one or more frames, matched by the names of their columns."""
    return reduce(lambda one, other: one.unionByName(other), frames)
