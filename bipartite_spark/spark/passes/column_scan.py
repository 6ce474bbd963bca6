"""Repeated scans of a few numeric columns, from which the `units` stage finds exact quantiles."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame

from bipartite_spark.spark.passes import combining, payloads
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.quantiles import ColumnScan
from bipartite_spark.stats.numerics.sufficient_statistics import Totals, add


def column_scan(rows: DataFrame, columns: Sequence[Column], in_memory: bool) -> ColumnScan:
    """Make a function that summarises the columns batch by batch, and adds up the summaries.

    Args:
        rows: The table to scan.
        columns: Numbers that are never null. Each is a column of the matrix that is summarised.
        in_memory: Whether to collect them now. Otherwise each call is a job on the engine.
    """
    selected = rows.select(*(column.alias(f"column_{i}") for i, column in enumerate(columns)))

    if in_memory:
        matrix = np.concatenate([_matrix(batch) for batch in payloads.collect_batches(selected)])
        return lambda summarise: summarise(matrix)

    def on_spark(summarise: Callable[[Array], Totals]) -> Totals:
        def task(batches: Iterator[pa.RecordBatch]) -> Iterator[payloads.Payload]:
            totals: Totals = {}
            sender = 0
            for matrix in map(_matrix, batches):
                totals, sender = add(totals, summarise(matrix)), zlib.crc32(matrix[:100].tobytes())
            return combining.sent({0: totals}, sender)

        return combining.collect(payloads.from_batches(selected, task)).get(0, {})

    return on_spark


def _matrix(batch: pa.RecordBatch) -> Array:
    return np.column_stack([column.to_numpy() for column in batch.columns])
