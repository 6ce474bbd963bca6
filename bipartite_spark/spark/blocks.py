"""A shuffle that moves blocks of Arrow columns instead of rows, and the aggregate that is built on it.

Each task deals its rows into buckets by a hash, and sends each bucket as one payload. A bucket is small enough for
the processor's cache, so whoever receives it groups and joins it there, and nothing is sorted as a whole.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StructType

from bipartite_spark.spark import machine
from bipartite_spark.spark.operations import grouped
from bipartite_spark.spark.passes import payloads
from bipartite_spark.spark.session import embedded_engine
from bipartite_spark.stats.numerics.arrays import in_order_of

HASH = "hash_of_keys"

_ROWS_IN_A_BLOCK = 100_000
_ROWS_IN_A_TASK = 1_000_000
_ROWS_IN_A_BATCH = 32_768
_ENOUGH_BUCKETS = 128
"""Past this many, buckets are left to grow to a task's rows, since dealing into more makes the payloads small."""
_BYTES_IN_A_PAYLOAD, _FEWEST_DEALT_BYTES, _MOST_DEALT_BYTES = 256 << 10, 16 << 20, 128 << 20


def in_blocks(
    inputs: Sequence[DataFrame],
    keys: Sequence[str],
    rows: int | None,
    work: Callable[..., pa.Table],
    schema: StructType,
) -> DataFrame:
    """Bring together the rows with equal keys, of one or more inputs, and work on them a block at a time.

    Args:
        inputs: Each has the keys, with the same types.
        keys: The columns that must be equal. Null equals null.
        rows: About how many rows the inputs have together. None suits any size that one machine can take.
        work: Takes a table for each input, with the column `HASH` added, and returns one in the schema. A block has
            all the rows of some keys, in any order. Different keys may have one hash.
        schema: That of the result.

    Returns:
        The rows of all the tables that `work` returns, not yet computed.
    """
    tasks = 1 + (rows or 0) // _ROWS_IN_A_TASK
    buckets = _ENOUGH_BUCKETS if rows is None else max(tasks, min(1 + rows // _ROWS_IN_A_BLOCK, _ENOUGH_BUCKETS))
    hashed = [own.withColumn(HASH, F.xxhash64(*keys)) for own in inputs]
    dealt = [payloads.from_batches(own, partial(deal, side, buckets)) for side, own in enumerate(hashed)]
    sides, result = [_nullable(own.schema) for own in hashed], _nullable(schema)

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        kinds, kind = list(map(to_arrow_schema, sides)), to_arrow_schema(result)
        for tables in blocks((values for _, values in payloads.arrived(batches)), kinds):
            yield from work(*tables).select(kind.names).cast(kind).to_batches(_ROWS_IN_A_BATCH)

    if embedded_engine(inputs[0].sparkSession):
        tasks = machine.cores()  # Its payloads wait on disk.
    return reduce(lambda one, other: one.union(other), dealt).repartition(tasks, "address").mapInArrow(task, result)


def _nullable(schema: StructType) -> StructType:
    """`schema.toNullable()`, which Spark 3.5 lacks."""
    return StructType.fromJson(json.loads(re.sub(r'("nullable"|[cC]ontainsNull"):false', r"\1:true", schema.json())))


def deal(side: int, buckets: int, batches: Iterable[pa.RecordBatch]) -> Iterator[payloads.Payload]:
    """Share out a partition's rows among the buckets, a few megabytes at a time. `side` numbers the input."""
    most = min(max(buckets * _BYTES_IN_A_PAYLOAD, _FEWEST_DEALT_BYTES), _MOST_DEALT_BYTES)
    for table in payloads.in_tables(batches, most):
        for rows in table.combine_chunks().to_batches():
            bucket = (rows[HASH].to_numpy().view(np.uint64) >> np.uint64(32)) * np.uint64(buckets) >> np.uint64(32)
            order, starts = in_order_of(bucket.view(np.int64), buckets)
            rows = rows.take(order)
            for address in np.flatnonzero(np.diff(starts)).tolist():
                yield address, (side, _as_stream(rows[starts[address] : starts[address + 1]]))


def blocks(buckets: Iterable[Iterable[tuple[int, pa.Buffer]]], kinds: Sequence[pa.Schema]) -> Iterator[list[pa.Table]]:
    """From what `deal` sent to each bucket, a table for each input. Small buckets are joined into one block."""
    waiting: list[list[pa.Table]] = [[] for _ in kinds]

    def joined() -> list[pa.Table]:
        tables = [
            pa.concat_tables(own).combine_chunks().cast(kind) if own else kind.empty_table()
            for own, kind in zip(waiting, kinds, strict=True)
        ]
        for own in waiting:
            own.clear()
        return tables

    rows = 0
    for bucket in buckets:
        for side, stream in bucket:
            waiting[side].append(pa.ipc.open_stream(stream).read_all())
            rows += len(waiting[side][-1])
        if 2 * rows >= _ROWS_IN_A_BLOCK:
            yield joined()
            rows = 0
    if rows:
        yield joined()


def _as_stream(rows: pa.RecordBatch) -> pa.Buffer:
    """Pickling a slice would take all of the batch that it was cut from."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, rows.schema) as writer:
        writer.write_batch(rows)
    return sink.getvalue()


def summed(rows: DataFrame, keys: Sequence[str], amounts: Sequence[str]) -> DataFrame:
    """`rows.groupBy(*keys)` with the sums of some columns of doubles, where most rows are a group of their own.

    On Spark the rows are shuffled by the first key.
    """
    if not embedded_engine(rows.sparkSession):
        return grouped(rows, *keys, shuffle_first=keys[0]).agg(*(F.sum(name).alias(name) for name in amounts))
    # Sail would hold all the groups in one hash table, which outgrows the cache and then the memory.
    rows = rows.select(*keys, *amounts)
    return in_blocks([rows], keys, None, partial(merge_repeats, keys, amounts), rows.schema)


def merge_repeats(keys: Sequence[str], amounts: Sequence[str], block: pa.Table) -> pa.Table:
    """One row for each key of a block. Only the rows whose hash repeats have their keys compared."""
    hashes = block[HASH].to_numpy()
    order, repeats = np.argsort(hashes), np.zeros(len(block), dtype=bool)
    same = np.flatnonzero(np.diff(hashes[order]) == 0)
    repeats[order[same]] = repeats[order[same + 1]] = True
    block = block.select([*keys, *amounts])
    if not len(same):
        return block
    merged = block.filter(repeats).group_by(keys, use_threads=False).aggregate([(name, "sum") for name in amounts])
    merged = merged.select([*keys, *(f"{name}_sum" for name in amounts)]).rename_columns(block.column_names)
    return pa.concat_tables([block.filter(~repeats), merged])
