"""The diversion units' own totals of the metrics, which `direct` compares. `stage` adds them to `diversion_units`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.spark.operations import grouped
from bipartite_spark.stages.columns import as_map, as_table
from bipartite_spark.stages.edges.metrics import CURRENT, BlockMetrics
from bipartite_spark.stages.edges.selection import KEYS
from bipartite_spark.tables import COLUMNS


def with_totals(
    units: DataFrame, rows: Mapping[str, DataFrame], blocks: Sequence[BlockMetrics], by_period: bool
) -> DataFrame:
    """Add each diversion unit's totals over the outcome units that count, in all markets.

    A metric has only zeros if its block names no diversion unit, or if it is `distinct`.

    Args:
        units: The table `diversion_units`, without metrics.
        rows: The scanned rows, by the place of their block.
        blocks: The blocks of `outcomes`.
        by_period: Whether the assignment changes by period.

    Returns:
        The table, with its maps `metrics` and `earlier` filled.
    """
    lists = _lists_of_units(rows, blocks)
    for block in blocks:
        if names := _totalled(block):
            events = rows[block.place]
            for listed in lists:
                events = events.join(listed, "outcome_unit", "left_semi")
            units = _join_sums(units, events, block, names, by_period)

    def total(block: BlockMetrics, name: str, span: str | None) -> Column:
        return F.coalesce(block.slot(name, span), F.lit(0.0)) if span and name in _totalled(block) else F.lit(0.0)

    metrics = [(block, name) for block in blocks for name in block.definitions]
    columns = {name: F.col(name) for name in COLUMNS["diversion_units"]}
    columns["metrics"] = as_map((name, total(block, name, CURRENT)) for block, name in metrics)
    if any(block.earlier for block in blocks):
        columns["earlier"] = as_map((name, total(block, name, block.latest)) for block, name in metrics)
    return as_table(units, "diversion_units", **columns)


def _totalled(block: BlockMetrics) -> list[str]:
    adding = [name for name, metric in block.definitions.items() if metric and metric.kind.adds_up]
    return adding if block.section.diversion_unit else []


def _lists_of_units(rows: Mapping[str, DataFrame], blocks: Sequence[BlockMetrics]) -> list[DataFrame]:
    """The rows that an outcome unit must be among: the population, and those that `missing: drop` keeps."""
    dropping = [block for block in blocks if block.section.missing == "drop"]
    lists = [rows[block.place].dropna(subset=list(block.merges([CURRENT]))) for block in dropping]
    if "population" in rows:
        lists.append(rows["population"])
    return [listed.select("outcome_unit") for listed in lists]


def _join_sums(
    units: DataFrame, events: DataFrame, block: BlockMetrics, names: Sequence[str], by_period: bool
) -> DataFrame:
    earlier = [block.latest] if block.latest else []
    kinds = [metric.kind for metric in block.definitions.values() if metric]
    if any(kind.is_share for kind in kinds) and (block.timeline or not all(kind.adds_up for kind in kinds)):
        # The scan has left a pair's events in several rows, and `any` counts a pair once.
        merges = block.merges([CURRENT, *earlier], names)
        events = grouped(events, *KEYS).agg(*(merge(slot).alias(slot) for slot, merge in merges.items()))
    joins = [(["diversion_unit", "period"], [CURRENT]), (["diversion_unit"], earlier)]
    for keys, spans in joins if by_period else [(["diversion_unit"], [CURRENT, *earlier])]:
        if sums := [F.sum(block.value(name, span)).alias(block.slot(name, span)) for span in spans for name in names]:
            units = units.join(events.groupBy(*keys).agg(*sums), keys, "left")
    return units
