"""Scanning a few numeric columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame

from bipartite_spark.passes import parcels
from bipartite_spark.stats.quantiles import ColumnScan
from bipartite_spark.stats.totals import Array, Totals, add_all


def column_scan(rows: DataFrame, columns: Sequence[Column], in_memory: bool) -> ColumnScan:
    selected = rows.select(*(column.alias(f"column_{i}") for i, column in enumerate(columns)))

    def on_spark(summarise: Callable[[Array], Totals]) -> Totals:
        def work(batches: Iterator[pa.RecordBatch]) -> Iterator[parcels.Parcel]:
            matrices = (np.column_stack([column.to_numpy() for column in batch.columns]) for batch in batches)
            yield 0, add_all(map(summarise, matrices))

        return add_all(parcels.collect(parcels.from_batches(selected, work)))

    if not in_memory:
        return on_spark
    matrix = np.concatenate(on_spark(lambda batch: {0: [batch]})[0])
    return lambda summarise: summarise(matrix)
