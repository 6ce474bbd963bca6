"""Python values as rows of a DataFrame, so that summaries cross Spark's shuffle as a few large rows.

A payload is a pickled value with an address: a number that says which task of the next step receives it. `dataset`
and `column_scan` build their jobs from these functions.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from bipartite_spark.errors import BipartiteError
from bipartite_spark.spark.passes.parking import parked
from bipartite_spark.spark.passes.pickling import Portable, packed

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

Payload = tuple[int, Any]
"""An address, and a value."""

_SCHEMA, _NAMES = "address int, payload binary", ["address", "payload"]
_BYTES_IN_A_BATCH = 4 << 20
_OTHER_NUMPY = (
    "This process and Spark's workers cannot exchange arrays: one side has NumPy 2, and the other a NumPy before "
    "1.26.1. Install the workers' version of NumPy here, or upgrade the older side."
)


def from_batches(rows: DataFrame, work: Callable[[Iterator[pa.RecordBatch]], Iterable[Payload]]) -> DataFrame:
    """Run `work` on each partition's Arrow batches. The result holds the payloads that it yields."""
    from bipartite_spark.spark.session import embedded_engine

    engine = embedded_engine(rows.sparkSession)
    pack = partial(parked, folder=engine.parking) if engine else packed

    def task(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        addresses, values, size = [], [], 0
        for address, value in work(batch for batch in batches if batch.num_rows):
            addresses.append(address)
            values.append(pack(value))
            size += len(values[-1])
            if size >= _BYTES_IN_A_BATCH:
                yield _batch(addresses, values)
                addresses, values, size = [], [], 0
        if values:
            yield _batch(addresses, values)

    return rows.mapInArrow(Portable(task), _SCHEMA)


def in_tables(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.Table]:
    """Join batches into tables of about this many bytes, none of them empty."""
    waiting, held = [], 0
    for batch in batches:
        if batch.num_rows:
            waiting.append(batch)
            held += batch.nbytes
        if held >= size:
            yield pa.Table.from_batches(waiting)
            waiting, held = [], 0
    if waiting:
        yield pa.Table.from_batches(waiting)


def _batch(addresses: list[int], values: list[bytes]) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([pa.array(addresses, pa.int32()), pa.array(values, pa.binary())], _NAMES)


def arrived(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Iterator[Any]]]:
    """Each address in a partition of payloads, in order, with its values."""
    held: dict[int, list[pa.Buffer]] = {}
    for batch in batches:
        for address, value in zip(batch.column("address").to_pylist(), batch.column("payload"), strict=True):
            held.setdefault(address, []).append(value.as_buffer())
    for address in sorted(held):
        yield address, map(pickle.loads, held.pop(address))


def by_address(payloads: DataFrame, work: Callable[[int, Iterator[Any]], Iterable[Payload]]) -> DataFrame:
    """Run `work` once for each address, on the values sent there. The result holds the payloads that it yields."""
    work = Portable(work)

    def task(key, group):  # type: ignore[no-untyped-def]  # Spark reads type hints as a choice of UDF kind.
        import pandas as pd

        values = (pickle.loads(payload) for payload in group["payload"] if payload is not None)
        sent = [(address, packed(value)) for address, value in work(int(key[0]), values)]
        return pd.DataFrame(sent, columns=["address", "payload"])

    return payloads.groupBy("address").applyInPandas(task, _SCHEMA)


def large_by_address(payloads: DataFrame, work: Callable[[int, Iterator[Any]], Iterable[Payload]]) -> DataFrame:
    """`by_address`, for values that may come to gigabytes."""
    from bipartite_spark.spark import machine
    from bipartite_spark.spark.session import embedded_engine

    if not embedded_engine(payloads.sparkSession):
        return by_address(payloads, work)

    # Sail 0.7 reserves many times the size of a group, and runs out. So each task sorts its own values by address.
    def task(batches: Iterator[pa.RecordBatch]) -> Iterator[Payload]:
        for address, values in arrived(batches):
            yield from work(address, values)

    return from_batches(payloads.repartition(machine.cores(), "address"), task)


def collect(payloads: DataFrame) -> list[Any]:
    """The values, in the order of their addresses.

    Raises:
        BipartiteError: If the workers' NumPy and this process's cannot read each other's arrays.
    """
    try:
        return [pickle.loads(row.payload) for row in sorted(payloads.collect(), key=lambda row: row.address)]
    except Exception as error:
        if "No module named 'numpy._core" in str(error):
            raise BipartiteError(_OTHER_NUMPY) from error
        raise


def collect_batches(rows: DataFrame) -> list[pa.RecordBatch]:
    """All the rows, on the driver. Spark 4 hands them over without starting Python workers."""
    if hasattr(type(rows), "toArrow"):
        return [batch for batch in rows.toArrow().to_batches() if batch.num_rows]
    return collect(from_batches(rows, lambda batches: ((0, batch) for batch in batches)))
