"""The DataFrame operations that work round an engine's faults, on the inputs that show those faults."""

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from bipartite_spark.spark.operations import checkpointed, sorted_by_hash


def test_a_task_gets_all_rows_of_a_hash_together_and_in_order(spark):
    def summarise(batches):
        hashes = np.concatenate([np.empty(0, np.int64), *(batch.column("key").to_numpy() for batch in batches)])
        yield pa.RecordBatch.from_pydict({"keys": [len(set(hashes))], "sorted": [all(hashes[1:] >= hashes[:-1])]})

    rows = spark.range(0, 50_000, 1, 3).selectExpr("xxhash64(id % 5000) AS key")
    tasks = sorted_by_hash(rows, "key").mapInArrow(summarise, "keys bigint, sorted boolean").toPandas()
    assert tasks["keys"].sum() == 5000
    assert tasks["sorted"].all()


def test_two_checkpoints_that_were_grouped_differently_count_each_key_once(spark):
    rows = spark.range(0, 2000, 1, 2).selectExpr("string(id) AS unit", "id AS other")
    pairs, units = (checkpointed(rows.groupBy(*keys).agg(F.count("*"))) for keys in (["unit", "other"], ["unit"]))
    assert pairs.select("unit").union(units.select("unit")).distinct().count() == 2000
