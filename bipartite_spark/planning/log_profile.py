"""What a log holds besides the columns that the settings name: when it has rows, and which columns could be markets.

These are small aggregates over a source's rows. No row is validated here, and an unreadable cell counts as empty.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone

import numpy as np
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from bipartite_spark.errors import InputError
from bipartite_spark.planning.windows import DAY, Extent
from bipartite_spark.settings.inputs import Edges, Source, SourceBlock
from bipartite_spark.sources.reading import read_source
from bipartite_spark.sources.table import SourceTable, label_sql, loose_name
from bipartite_spark.stages.edges.column_names import may_be_named
from bipartite_spark.stages.edges.selection import SelectionBuilder

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_STRAY_DAY = 0.1
"""A day at either end of a log is not part of it if it has less than this share of a usual day's rows."""
_MOST_COLUMNS, _SAMPLED_ROWS = 40, 100_000
_LEAST_AGREEMENT = 0.95
_FEWEST_MARKETS, _FEWEST_RIVALS = 3, 4
_LABEL_TYPES = ("string", "tinyint", "smallint", "int", "bigint")


@dataclass(frozen=True)
class MarketColumn:
    """A column that sorts diversion units into groups.

    Attributes:
        name: The column's name.
        markets: How many values it has, in a sample of the rows.
        diversion_units: How many diversion units that sample has.
        source: The table of diversion units that has the column, or None if the edges' own source has it.
    """

    name: str
    markets: int
    diversion_units: int
    source: Source | None = None


def find_extent(spark: SparkSession, place: str, block: SourceBlock, before: datetime) -> Extent:
    """Find when a block's source has rows that pass its `where`, whatever its window. It takes one scan.

    Args:
        spark: The session.
        place: The block's key in the settings.
        block: A block with a `time`.
        before: The end of the earlier data.
    """
    table = read_source(spark, block.source, f"{place}.source", may_be_named([block]))
    builder = SelectionBuilder(place, block.model_copy(update={"window": None}), table, None, [])
    assert builder.moment is not None
    # Days are counted from `before`, so that none lies on both sides of it.
    offset = F.unix_micros(builder.moment) - (before - _EPOCH) // timedelta(microseconds=1)
    rows = _wanted_rows(builder).select(offset.alias("offset")).where("offset is not null")
    days = rows.groupBy(F.floor(F.col("offset") / 86400e6).alias("day"))
    found = sorted(days.agg(F.count("*").alias("rows"), F.min("offset").alias("first")).collect())
    latest = before + DAY * (found[-1]["day"] + 1) if found else None
    earlier = np.array([tuple(row) for row in found if row["day"] < 0], dtype=np.int64).reshape(-1, 3)
    if not len(earlier):
        return Extent(None, None, latest)
    counts = np.sort(earlier[:, 1])
    usual = counts[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]
    day, _, offsets = earlier[earlier[:, 1] >= _STRAY_DAY * usual].T.tolist()
    first = before + (DAY * day[0] if day[1:] else timedelta(microseconds=offsets[0]))
    # A log that skips weekends, or is stamped by the week, has not ended during one of its usual gaps.
    has_ended = -day[-1] > np.diff(day).max(initial=1)
    return Extent(first, before + DAY * (day[-1] + 1) if has_ended else before, latest, int(counts.sum()))


def find_market_columns(spark: SparkSession, edges: Edges, rows: int, taken: Collection[str]) -> list[MarketColumn]:
    """Find the columns that are nearly a function of the diversion unit, with several units to a value.

    Args:
        spark: The session.
        edges: The block whose rows are looked at.
        rows: About how many rows it has. Past 100,000, a hashed sample of the outcome units is used.
        taken: The names of columns that have another meaning.

    Returns:
        The columns, from the fewest markets to the most.
    """
    table = read_source(spark, edges.source, "edges.source")
    builder = SelectionBuilder("edges", edges, table, None, [])
    buyer, seller = (builder.identifier(getattr(edges, key), key) for key in ("outcome_unit", "diversion_unit"))
    labels = _labels(table, {edges.outcome_unit, edges.diversion_unit, edges.time or "", edges.weight or "", *taken})
    sample = _wanted_rows(builder).where(F.pmod(F.xxhash64(buyer), 1 + rows // _SAMPLED_ROWS) == 0)
    return _grouping_columns(sample, seller, labels, is_log=True)


def find_listed_market_columns(
    spark: SparkSession, source: Source, diversion_unit: str, column: str | None, taken: Collection[str]
) -> list[MarketColumn]:
    """The same in a table with a row for each diversion unit. There are none if it cannot be read, or lacks the ids.

    Args:
        spark: The session.
        source: The table.
        diversion_unit: Its column of ids.
        column: The one column to look at, or None for all.
        taken: The names of columns that have another meaning.
    """
    try:
        table = read_source(spark, source, "edges.market_source")
        ids = table.identifier(diversion_unit, "edges.diversion_unit").value
        others = [name for name in table.columns if column and loose_name(name) != loose_name(column)]
        labels = _labels(table, {diversion_unit, *others, *taken})
    except InputError:
        return []
    return [replace(found, source=source) for found in _grouping_columns(table.frame, ids, labels, is_log=False)]


def _grouping_columns(sample: DataFrame, seller: Column, labels: dict[str, Column], is_log: bool) -> list[MarketColumn]:
    if not labels:
        return []
    hashes = F.array(*(F.xxhash64(F.coalesce(label, F.lit(""))) for label in labels.values()))
    cells = sample.select(F.xxhash64(seller).alias("unit"), F.posexplode(hashes).alias("place", "value"))
    units = (
        cells.groupBy("place", "unit", "value")
        .count()
        .groupBy("place", "unit")
        .agg(F.sum("count").alias("all"), F.max("count").alias("agreeing"), F.min("value").alias("value"))
    )
    # A unit's first row agrees with itself in any column, so only its further rows are evidence.
    evidence = (F.sum(F.col(name) - 1).alias(name) for name in ("all", "agreeing"))
    totals = units.groupBy("place").agg(F.count("*").alias("units"), F.count_distinct("value").alias("n"), *evidence)
    found = [
        MarketColumn(list(labels)[row["place"]], row["n"], row["units"])
        for row in totals.collect()
        if row["agreeing"] >= _LEAST_AGREEMENT * row["all"]
        and (row["all"] or not is_log)
        and _FEWEST_MARKETS <= row["n"] <= row["units"] / _FEWEST_RIVALS
    ]
    return sorted(found, key=lambda column: (column.markets, column.name))


def _labels(table: SourceTable, taken: Collection[str]) -> dict[str, Column]:
    """The columns of text or whole numbers that are not taken, as text."""
    skipped = set(map(loose_name, taken))
    cells = [cell for cell in table.cells if cell.kind in _LABEL_TYPES and loose_name(cell.name) not in skipped]
    return {cell.name: F.expr(label_sql(cell)) for cell in cells[:_MOST_COLUMNS] if cell.spelling.kind != "time"}


def _wanted_rows(builder: SelectionBuilder) -> DataFrame:
    """The source's rows that the block selects, with the columns that the builder has read."""
    if builder.faults:
        raise InputError(builder.faults)
    selection = builder.build({})
    return selection.table.frame.withColumns(selection.derived).where(selection.wanted)
