"""How the stages after `edges` read the table `diversion_units`: which units take part, and under what key.

The `units` stage lists these keys in each outcome unit's links, and the estimates match the links to the same keys.
"""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.spark.operations import entry, position_in
from bipartite_spark.stages.inputs import InputMetadata
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.tables import MISSING_SEGMENT, POOLED_SEGMENT


def hash_in_period(identity: Column | str, assignment: Assignment | None) -> Column:
    """The hash of an id, together with its period if the assignment changes by period."""
    return F.xxhash64(identity, "period") if assignment and assignment.period else F.xxhash64(identity)


def randomised_unit() -> Column:
    """The id of what was randomised as a whole: the cluster if there is one, or else the diversion unit."""
    return F.coalesce("cluster", "diversion_unit")


def diversion_key(assignment: Assignment | None) -> Column:
    """The hash of `randomised_unit`, by which links name it."""
    return hash_in_period(randomised_unit(), assignment)


def takes_part(metadata: InputMetadata, set_aside: Sequence[str] = ()) -> Column:
    """Whether a diversion unit counts. In an experiment, only those do that could have fallen either way.

    Args:
        metadata: Names the arms.
        set_aside: The ids of dominant units or clusters, which do not count either.
    """
    if not metadata.arms:
        return F.lit(True)
    treated = sum((entry("probabilities", arm) for arm in metadata.arms), F.lit(0.0))
    is_random = (treated > 0) & (entry("probabilities", metadata.control or "") > 0)
    return is_random & ~randomised_unit().isin(list(set_aside)) if set_aside else is_random


def segment_value(column: str) -> Column:
    """A diversion unit's value in one column of `assignment.segments`, before any pooling."""
    return F.coalesce(entry("segments", column), F.lit(MISSING_SEGMENT))


def segment_positions(segments: Sequence[Segment]) -> dict[str, Column]:
    """The columns `segment_0` and so on: for each column of these segments, the position of a diversion unit's."""
    columns, positions = [segment.column for segment in segments], {}
    for place, column in enumerate(dict.fromkeys(columns)):
        values = [segment.value for segment in segments if segment.column == column]
        position = position_in(segment_value(column), values)
        if POOLED_SEGMENT in values:
            position = F.when(position < 0, values.index(POOLED_SEGMENT)).otherwise(position)
        positions[f"segment_{place}"] = columns.index(column) + position
    return positions


def select_diversion_units(table: DataFrame, metadata: InputMetadata, settings: Settings, layout: Layout) -> DataFrame:
    """The diversion units that take part, with each cluster as one.

    Args:
        table: The table `diversion_units`.
        metadata: Names the arms.
        settings: Say whether there are clusters, periods and totals of the metrics.
        layout: That of the table `units`, with the segments and the units that were set aside.

    Returns:
        The columns that `spark.passes.batches.read_diversion_units` reads, and `unit`, the id behind each key.
    """
    assignment, metrics = settings.assignment, layout.metrics if settings.has_diversion_totals else ()
    sums = {
        f"{kind}_{i}": F.coalesce(entry(kind, name), F.lit(0.0))
        for kind in (("metrics", "earlier") if layout.has_earlier else ("metrics",))
        for i, name in enumerate(metrics)
    }
    shared = {
        "unit": randomised_unit(),
        "arm": position_in(F.col("arm"), metadata.arms),
        "block": hash_in_period(F.col("block"), assignment),
        **{f"probabilities_{i}": entry("probabilities", arm) for i, arm in enumerate(metadata.arms)},
        **segment_positions(layout.diversion_segments),
    }
    if layout.has_entry:
        shared |= {name: F.col(name) for name in ("treatment", "expected_treatment", "treatment_variance")}
    set_aside = [each.unit for each in layout.set_aside if each.side == "diversion"]
    rows, key = table.where(takes_part(metadata, set_aside)), diversion_key(assignment).alias("key")
    if assignment and assignment.cluster:
        merged = {name: F.max(value) for name, value in shared.items()}
        merged |= {name: F.sum(value) for name, value in sums.items()}
        return rows.groupBy(key).agg(*(value.alias(name) for name, value in merged.items()))
    return rows.select(key, *(value.alias(name) for name, value in (shared | sums).items()))
