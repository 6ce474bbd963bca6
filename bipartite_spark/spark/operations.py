"""DataFrame operations that the stages use in place of the plain ones, because an engine needs care with them."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, GroupedData, SparkSession, Window
from pyspark.sql import functions as F

from bipartite_spark.spark.session import embedded_engine

_FENCE = "_bipartite_fence"


def any_of(conditions: Sequence[Column]) -> Column:
    """One or more conditions joined by `or`, as a balanced tree. Spark Connect cannot send a chain of a few dozen."""
    half = len(conditions) // 2
    return any_of(conditions[:half]) | any_of(conditions[half:]) if half else conditions[0]


def fenced(rows: DataFrame) -> DataFrame:
    """The same rows, behind a step that neither engine's optimiser moves a filter or a join across.

    Sail also forgets there how the rows are partitioned.
    """
    return rows.withColumn(_FENCE, F.monotonically_increasing_id()).where(F.col(_FENCE) >= 0).drop(_FENCE)


def raising_where(rows: DataFrame, broken: Column, message: str) -> DataFrame:
    """The same rows. An action on them fails with the message if any meets the condition, whatever filters follow."""
    if embedded_engine(rows.sparkSession):
        # Sail 0.7 would raise on an empty batch, which a Delta table with deletion vectors gives. A filter drops those.
        return fenced(fenced(fenced(rows)).where(F.when(broken, F.raise_error(message).cast("string")).isNull()))
    # Spark analyses the whole plan again at each step, so it gets few. Naming a non-deterministic function keeps later
    # filters and joins behind this one, and naming such a column keeps the other columns' expressions out of it.
    parts = F.col(_FENCE).cast("string"), F.monotonically_increasing_id().cast("string")
    error = F.raise_error(F.concat(F.lit(message), F.substring(F.concat(*parts), 1, 0)))
    numbered = rows.withColumn(_FENCE, F.monotonically_increasing_id())
    return numbered.where(F.when(broken, error.cast("boolean")).otherwise(True)).drop(_FENCE)


def checkpointed(rows: DataFrame) -> DataFrame:
    """The rows, computed now and held by the session."""
    # Sail 0.7 would take a checkpoint that is partitioned by two columns for one partitioned by the first alone,
    # once the second is left out. A later aggregate or join then counts a key once in each partition.
    return (fenced(rows) if embedded_engine(rows.sparkSession) else rows).localCheckpoint()


def can_checkpoint(spark: SparkSession) -> bool:
    """Whether the session can hold a run's tables. Serverless compute, and Connect before Spark 4, cannot."""
    try:
        spark.range(0, 1, 1, 1).localCheckpoint()
    except Exception:  # Each platform refuses with an exception of its own.
        return False
    return True


def sorted_by_hash(rows: DataFrame, hashed: str) -> DataFrame:
    """The rows for a Python task that needs each key's rows together: shuffled by a hash, and sorted by it.

    Args:
        rows: What to shuffle.
        hashed: A column of 64-bit hashes.

    Returns:
        The rows, perhaps with one more column. Give them to the task as they are.
    """
    if not embedded_engine(rows.sparkSession):
        return rows.repartition(hashed).sortWithinPartitions(hashed)
    # Sail 0.7 drops a sort that feeds a Python task, but keeps that of a window whose value the task is given.
    by_leading_bits = Window.partitionBy(F.shiftright(hashed, 54)).orderBy(hashed)
    return rows.withColumn(_FENCE, F.row_number().over(by_leading_bits))


def grouped(rows: DataFrame, *keys: str, shuffle_first: str | None = None) -> GroupedData:
    """`rows.groupBy(*keys)`, for many groups and keys of which some may be constant or always null.

    Args:
        rows: What to group.
        keys: The columns to group by.
        shuffle_first: One of the keys. Give it where nearly every row is a group of its own, so that aggregating
            before the shuffle would merge next to nothing.
    """
    if embedded_engine(rows.sparkSession):
        # Sail 0.7 takes a key that it knows to be constant for a sorted one, and then aggregates in time that grows
        # faster than the data. It notices by itself when aggregating before the shuffle does not pay.
        numbered, always = rows.withColumn(_FENCE, F.monotonically_increasing_id()), F.col(_FENCE) >= 0
        return numbered.withColumns({key: F.when(always, F.col(key)) for key in keys}).groupBy(*keys)
    return (rows if shuffle_first is None else rows.repartition(shuffle_first)).groupBy(*keys)


def entry(column: str, key: str) -> Column:
    """A map column's value under a key, or null if it has none. Plain indexing may fail there in ANSI mode."""
    return F.try_element_at(column, F.lit(key))


def position_in(value: Column, levels: Sequence[str]) -> Column:
    """The value's position among the levels, counted from 0, and −1 for any other value."""
    if not levels:
        return F.lit(-1)
    # In Spark 3.5, F.array_position takes only a constant.
    return F.coalesce(F.call_function("array_position", F.array(*map(F.lit, levels)), value) - 1, F.lit(-1))
