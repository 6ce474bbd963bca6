"""Shuffling rows by a key, on either engine."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame

from bipartite_spark.storage import machine
from bipartite_spark.storage.session import embedded_engine


def shuffled_by(rows: DataFrame, *keys: str | Column) -> DataFrame:
    """The rows, with those that agree in the keys in one partition."""
    # Spark does best when it chooses the number of partitions. Sail 0.7, given no number, makes one.
    return rows.repartition(machine.cores(), *keys) if embedded_engine(rows.sparkSession) else rows.repartition(*keys)
