"""Many counts over many tables, fetched in one action, since on small data each action costs more than its work.

The checks of both stages describe their counts as parts, and `collect_counts` computes them together. A part is a
DataFrame of `subject`, `label` and `count`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.stages.columns import union

Counts = dict[str, dict[str, int]]
"""By subject, then by label. A subject without rows has no labels."""


def totals(rows: DataFrame, subject: str, /, **values: Column) -> DataFrame:
    """The part that holds these aggregates of all the rows, each labelled with its name."""
    sums = rows.agg(*(value.cast("bigint").alias(name) for name, value in values.items()))
    # Not a map, which Sail cannot explode when only some of its values can be null.
    pairs = [F.struct(F.lit(name).alias("label"), F.coalesce(name, F.lit(0)).alias("count")) for name in values]
    return sums.select(F.lit(subject).alias("subject"), F.inline(F.array(*pairs)))


def collect_counts(parts: Iterable[DataFrame]) -> Counts:
    """Compute all the parts together."""
    counts: Counts = defaultdict(dict)
    for row in union(parts).collect():
        counts[row["subject"]][row["label"]] = row["count"]
    return counts
