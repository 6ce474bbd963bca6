"""How the stages after `edges` read the table `diversion_units`: which units take part, and under what key.

The `units` stage lists these keys in each outcome unit's links, and the estimates match the links to the same keys.
"""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.spark.operations import entry, position_in
from bipartite_spark.stages.inputs import InputMetadata


def hash_in_period(identity: Column | str, assignment: Assignment | None) -> Column:
    """The hash of an id, together with its period if the assignment changes by period."""
    return F.xxhash64(identity, "period") if assignment and assignment.period else F.xxhash64(identity)


def diversion_key(assignment: Assignment | None) -> Column:
    """The hash of what was randomised as a whole: the cluster if there is one, or else the diversion unit."""
    return hash_in_period(F.coalesce("cluster", "diversion_unit"), assignment)


def takes_part(metadata: InputMetadata) -> Column:
    """Whether a diversion unit counts. In an experiment, only those do that could have fallen either way."""
    if not metadata.arms:
        return F.lit(True)
    treated = sum((entry("probabilities", arm) for arm in metadata.arms), F.lit(0.0))
    return (treated > 0) & (entry("probabilities", metadata.control or "") > 0)


def select_diversion_units(
    table: DataFrame, metadata: InputMetadata, assignment: Assignment | None, metrics: Sequence[str], has_earlier: bool
) -> DataFrame:
    """The diversion units that take part, with each cluster as one.

    Args:
        table: The table `diversion_units`.
        metadata: Names the arms.
        assignment: Says whether there are clusters and periods.
        metrics: The metrics that were added up for each diversion unit, if any were.
        has_earlier: Whether they were also added up before the test.

    Returns:
        The columns that `spark.passes.batches.read_diversion_units` reads.
    """
    sums = {f"metrics_{i}": entry("metrics", name) for i, name in enumerate(metrics)}
    if has_earlier:
        sums |= {f"earlier_{i}": entry("earlier", name) for i, name in enumerate(metrics)}
    shared = {
        "arm": position_in(F.col("arm"), metadata.arms),
        "block": hash_in_period(F.col("block"), assignment),
        **{f"probabilities_{i}": entry("probabilities", arm) for i, arm in enumerate(metadata.arms)},
    }
    rows, key = table.where(takes_part(metadata)), diversion_key(assignment).alias("key")
    if assignment and assignment.cluster:
        merged = {name: F.max(value) for name, value in shared.items()}
        merged |= {name: F.sum(value) for name, value in sums.items()}
        return rows.groupBy(key).agg(*(value.alias(name) for name, value in merged.items()))
    return rows.select(key, *(value.alias(name) for name, value in (shared | sums).items()))
