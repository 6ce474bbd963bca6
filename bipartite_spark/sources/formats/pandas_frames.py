"""A pandas DataFrame as a Spark one, by way of Arrow. `reading` calls this for a source that is one.

`createDataFrame` would convert it differently with each version of pyspark, each time zone and Arrow on or off, and on
some it loops over the cells. So the frame travels as compressed Arrow batches, which tasks unpack. The embedded
engine's tasks run in this process, and take the batches from memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from uuid import uuid4
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import infer_dtype
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipartite_spark.sources.files.headers import Wanted, enforce_width
from bipartite_spark.sources.files.options import TextOptions
from bipartite_spark.sources.table import SourceColumn, SourceTable, stored_name
from bipartite_spark.sources.values.spelling import BLANKS, Spelling, spellings
from bipartite_spark.spark.session import embedded_engine

_BATCH_ROWS = 50_000
_HEAD_ROWS = 2_000
_KINDS = {
    "boolean": "boolean",
    "integer": "bigint",
    "decimal": "double",
    "floating": "double",
    "mixed-integer-float": "double",
    "datetime64": "timestamp",
    "datetime": "timestamp",
    "date": "date",
}
"""The Spark type for what pandas says that a column holds. All else is text."""


def read_pandas(spark: SparkSession, frame: pd.DataFrame, where: str, wanted: Wanted = None) -> SourceTable:
    """The columns of a pandas DataFrame, and any named index, as a source.

    NaN, None and NaT all mean a missing value, as they do to pandas. Text that is all dates, as `read_csv` leaves them,
    counts as times. The other arguments are those of `read_source`.
    """
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    names = list(map(str, frame.columns))
    enforce_width(len(names), where)
    cells, arrays = [], {}
    # With no column at all there would be no rows either.
    for position in [at for at, name in enumerate(names) if wanted is None or wanted(name)] or [0]:
        values, stored = frame.iloc[:, position], stored_name(position)
        arrays[stored], kind = _to_arrow(values)
        cells.append(SourceColumn(names[position], stored, kind, _spelling(values) if kind == "string" else Spelling()))
    return SourceTable.of(_to_spark(spark, pa.table(arrays), cells), cells, "DataFrame", names=names)


def _spelling(values: pd.Series) -> Spelling:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return Spelling()
    head = [str(value).strip(BLANKS) for value in values.iloc[:_HEAD_ROWS].dropna()]
    (found,) = spellings([head], TextOptions(), ",")
    return Spelling(kind="time", day_first=found.day_first) if found.kind == "time" else Spelling()


def _to_spark(spark: SparkSession, rows: pa.Table, cells: Sequence[SourceColumn]) -> DataFrame:
    batches = rows.to_batches(_BATCH_ROWS)
    schema = ", ".join(f"{cell.sql} {'bigint' if cell.kind == 'timestamp' else cell.kind}" for cell in cells)
    if embedded_engine(spark):
        frame = spark.range(len(batches)).mapInArrow(_SharedBatches(batches).by_number, schema)
    else:
        packed = [(_packed(batch),) for batch in batches]
        frame = spark.createDataFrame(packed, "batch binary").mapInArrow(_unpacker(), schema)
    typed = (F.timestamp_micros(cell.sql) if cell.kind == "timestamp" else F.col(cell.sql) for cell in cells)
    return frame.select(*(column.alias(cell.sql) for column, cell in zip(typed, cells, strict=True)))


class _SharedBatches:
    """Batches that are pickled as a reference, since a plan for Sail may hold 128 MB. They live as long as the plan."""

    def __init__(self, batches: Sequence[pa.RecordBatch]) -> None:
        self._batches, self._key = batches, uuid4().hex
        _SHARED[self._key] = self

    def __reduce__(self) -> tuple[Callable[[str], _SharedBatches], tuple[str]]:
        return _shared, (self._key,)

    def by_number(self, numbers: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in numbers:
            yield from (self._batches[number] for number in batch.column(0).to_pylist())


_SHARED: WeakValueDictionary[str, _SharedBatches] = WeakValueDictionary()


def _shared(key: str) -> _SharedBatches:
    return _SHARED[key]


def _packed(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as stream:
        stream.write_batch(batch)
    return sink.getvalue().to_pybytes()


def _unpacker() -> Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]]:
    # A nested function is pickled whole, so a worker can run it before the package has reached it.
    def unpack(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for packed in batch.column(0):
                yield from pa.ipc.open_stream(packed.as_py())

    return unpack


def _to_arrow(values: pd.Series) -> tuple[pa.Array, str]:
    """A column's values and their Spark type. Times are microseconds since 1970, and naive ones are in UTC."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _labels(values.cat.categories).take(pa.array(values.cat.codes, mask=values.isna().to_numpy())), "string"
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    missing = values.isna().to_numpy()
    held = infer_dtype(values[~missing] if values.dtype == object else values)
    kind = _KINDS.get(held, "string")
    if held == "datetime64" and values.dtype == object:
        values = pd.to_datetime(values)
    if (
        kind == "date"
        and values.dtype == object
        and any(issubclass(each, datetime) for each in set(map(type, values[~missing])))
    ):
        kind = "string"  # Among dates, a time would lose its clock.
    if kind == "timestamp":
        micros = pa.timestamp("us", "UTC")
        times = pa.array(values, micros if values.dtype == object else None, from_pandas=True, safe=False)
        return times.cast(micros, safe=False).cast(pa.int64()), kind
    if kind == "double":
        kind = "float" if str(values.dtype).lower() == "float32" else kind
        floats = np.zeros(len(values), np.float32 if kind == "float" else np.float64)
        floats[~missing] = values[~missing].to_numpy(floats.dtype)
        return pa.array(floats, mask=missing | np.isnan(floats)), kind
    types = {"boolean": pa.bool_(), "bigint": pa.int64(), "date": pa.date32(), "string": pa.string()}
    if kind != "string" or held == "string":
        try:
            return pa.array(values, from_pandas=True).cast(types[kind]), kind
        except (OverflowError, pa.ArrowInvalid, pa.ArrowTypeError):
            pass  # Whole numbers past 64 bits keep their digits as text.
    return pa.array(values.astype(object).map(str).to_numpy(object), pa.string(), mask=missing), "string"


def _labels(categories: pd.Index) -> pa.Array:
    """A categorical's levels as text, whatever they are stored as, so that they are not taken for quantities."""
    labels = pa.array(categories.astype(str).to_numpy(), pa.string())
    return pc.replace_substring_regex(labels, r"\.0$", "") if categories.dtype.kind == "f" else labels
