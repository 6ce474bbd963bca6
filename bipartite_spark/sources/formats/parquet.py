"""Parquet files as a `SourceTable`, with the columns and types of every file's footer.

`reading` calls this, and imports it only when a source is Parquet.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type
from pyspark.sql.types import StructType

from bipartite_spark.sources.files import scanning
from bipartite_spark.sources.files.batches import EXAMPLE, FAULT, BatchLayout, constant, row_rules
from bipartite_spark.sources.files.headers import Columns, Wanted, match_columns
from bipartite_spark.sources.files.listing import File, SourceFiles, describe
from bipartite_spark.sources.files.options import PARQUET_OPTIONS, TextOptions
from bipartite_spark.sources.files.streams import Unreadable
from bipartite_spark.sources.table import SourceColumn, SourceTable, stored_name
from bipartite_spark.sources.values.spelling import spellings, stated_spelling
from bipartite_spark.spark.paths import for_engine

_FOOTER_BYTES = 16 << 20
_ONE_WRITE = re.compile(r"part-\d+-(tid-\d+-)?([0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12})")
"""The files of one write by Spark share an id, and their columns."""

_NOT_PARQUET = "is not a whole Parquet file", "Check its format, or copy it again."


def read_parquet(origin: SourceFiles, files: Sequence[File], stated: TextOptions, wanted: Wanted) -> SourceTable:
    """Open Parquet files, with their columns matched by name.

    Args:
        origin: The source that the files belong to.
        files: The files to read.
        stated: What the source's options say about its text.
        wanted: Whether a column of some name is to be read. None reads all.

    Returns:
        The rows, which are not read until an action needs them.

    Raises:
        InputError: If a footer is unreadable, or the files disagree about a column that is read.
    """
    options = {key.lower(): value.lower() for key, value in origin.options.items()}
    in_tasks = scanning.tasks_can_open(origin, files) and all(key in PARQUET_OPTIONS or "." in key for key in options)
    footers = _footers(origin, files)
    headers = [tuple(footer.names) for footer in footers]
    columns = match_columns(origin, files, headers, wanted, absent_is_empty=options.get("mergeschema") == "true")
    cells, fields = [], []
    for at, name in enumerate(columns.read.values()):
        places = [own[at] for own in columns.places]
        types = {
            footer.field(place).type: file
            for file, footer, place in zip(files, footers, places, strict=True)
            if isinstance(place, int)
        }
        kind = _common_type(origin, name, types) if types else pa.string()
        spelling = stated_spelling(stated) if types else spellings([[str(v or "") for v in places]], stated, ",")[0]
        cells.append(SourceColumn(name, stored_name(at), from_arrow_type(kind, True).simpleString(), spelling))
        fields.append((stored_name(at), kind))
    layout, all_places = BatchLayout(pa.schema(fields)), columns.places

    def read(position: int, stream: IO[bytes], part: int, parts: int) -> scanning.Batches:
        return _batches(stream, all_places[position], layout, part, parts)

    if in_tasks:
        parts = [math.ceil(file.size / scanning.SPLIT_BYTES) for file in files]
        stored = scanning.scan_local(origin, files, layout, read, parts)
    elif any("[ns" in str(footer.types) for footer in footers):
        stored = scanning.scan_whole(origin, files, files, layout, read)
    else:
        stored = _by_engine(origin, files, footers, columns, layout)
    return SourceTable.of(stored, cells, describe(files), row_rules(origin.where, {}), columns.names)


def parquet_columns(origin: SourceFiles, files: Sequence[File]) -> list[str]:
    """The names of all the columns that `read_parquet` would find."""
    return match_columns(origin, files, [tuple(each.names) for each in _footers(origin, files)], lambda _: False).names


def _footers(origin: SourceFiles, files: Sequence[File]) -> list[pa.Schema]:
    def write_of(file: File) -> str:
        found = None if file.is_local else _ONE_WRITE.search(file.path)
        return found[2] if found else file.path

    writes = list({write_of(file): file for file in files}.values())
    found = scanning.for_each_file(origin, writes, lambda position: _footer(origin, writes[position]))
    by_write = dict(zip(map(write_of, writes), found, strict=True))
    return [by_write[write_of(file)] for file in files]


def _footer(origin: SourceFiles, file: File) -> pa.Schema:
    if file.is_local:
        with open(file.path, "rb") as stream:
            return _open(stream).schema_arrow
    try:
        schema = origin.spark.read.options(**origin.storage_options).parquet(*origin.engine_paths([file])).schema
    except Exception as error:
        if re.search("CANNOT_READ_FILE_FOOTER|not a Parquet file", str(error)):
            raise Unreadable(*_NOT_PARQUET) from None
        if "NANOS" not in str(error):
            raise
        tail = f"substring(content, -least(length(content), {_FOOTER_BYTES}))"
        return _open(
            pa.BufferReader(scanning.whole_files(origin, [file]).selectExpr(tail).collect()[0][0])
        ).schema_arrow
    return pa.schema([(field.name, to_arrow_type(field.dataType)) for field in schema])


def _open(stream: IO[bytes]) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(stream, coerce_int96_timestamp_unit="us", buffer_size=1 << 20, pre_buffer=False)
    except (ValueError, OSError):
        raise Unreadable(*_NOT_PARQUET) from None


def _common_type(origin: SourceFiles, name: str, types: dict[pa.DataType, File]) -> pa.DataType:
    """The type that holds a column's values in all files, given a file for each type that it has."""
    held = {_for_spark(kind): file for kind, file in types.items() if kind != pa.null()}
    if not held or (pa.string() in held and all(kind == pa.string() or pa.types.is_integer(kind) for kind in held)):
        return pa.string()
    if len(held) > 1 and all(pa.types.is_timestamp(kind) or pa.types.is_date(kind) for kind in held):
        return pa.timestamp("us", "UTC" if pa.timestamp("us", "UTC") in held else None)
    if len(held) > 1 and any(map(pa.types.is_floating, held)) and all(map(_is_number, held)):
        return pa.float64()
    try:
        return pa.unify_schemas([pa.schema([(name, kind)]) for kind in held], promote_options="permissive")[0].type
    except pa.ArrowException:
        where = " and ".join(f"{kind} in {file.shown}" for kind, file in held.items())
        remedy = "Give it one type in every file, or choose the files with a glob."
        raise origin.refuse(f"column `{name}` holds {where}", remedy) from None


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _for_spark(kind: pa.DataType) -> pa.DataType:
    """The nearest type that Spark has."""
    types = pa.types
    if isinstance(kind, pa.BaseExtensionType):
        return _for_spark(kind.storage_type)
    if types.is_dictionary(kind):
        return _for_spark(kind.value_type)
    if types.is_struct(kind):
        return pa.struct([(field.name, _for_spark(field.type)) for field in kind])
    if types.is_map(kind):
        return pa.map_(_for_spark(kind.key_type), _for_spark(kind.item_type))
    if types.is_nested(kind):
        return pa.list_(pa.field("element", _for_spark(kind.value_type)))
    if types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if types.is_date(kind):
        return pa.date32()
    if types.is_unsigned_integer(kind) or types.is_duration(kind):
        return pa.decimal128(20) if kind == pa.uint64() else pa.int64()
    if types.is_decimal(kind):
        return pa.decimal128(kind.precision, kind.scale) if kind.precision <= 38 else pa.float64()
    if types.is_floating(kind):
        return pa.float64() if kind == pa.float64() else pa.float32()
    if "binary" in str(kind):
        return pa.binary()
    return kind if types.is_integer(kind) or types.is_boolean(kind) else pa.string()


def _batches(
    stream: IO[bytes], places: Sequence[int | str | None], layout: BatchLayout, part: int, parts: int
) -> scanning.Batches:
    """One part of a file's row groups, in the layout's types."""
    file = _open(stream)
    names, count = file.schema_arrow.names, file.num_row_groups
    groups = range(count * part // parts, count * (part + 1) // parts)
    chosen = [names[place] for place in places if isinstance(place, int)]
    try:
        for batch in file.iter_batches(row_groups=groups, columns=chosen, use_threads=False) if groups else ():
            rows = batch.num_rows
            columns = [batch[names[place]] if isinstance(place, int) else constant(place, rows) for place in places]
            yield layout.batch(list(map(_cast, columns, layout.cells.types)), rows)
    except pa.ArrowException as error:
        raise Unreadable(f"cannot be read: {error}", "") from None


def _cast(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """Nanoseconds are cut off. An integer that a double rounds is refused later, if it is an id."""
    if column.null_count == len(column):
        return pa.nulls(len(column), kind)
    return column.cast(kind, safe=pa.types.is_integer(kind) or pa.types.is_decimal(kind))


def _by_engine(
    origin: SourceFiles, files: Sequence[File], footers: Sequence[pa.Schema], columns: Columns, layout: BatchLayout
) -> DataFrame:
    """The files through the engine's own reader, those with the same columns together."""
    groups: dict[str, list[int]] = defaultdict(list)
    for position, (file, footer) in enumerate(zip(files, footers, strict=True)):
        groups[str((footer.names, footer.types, list(origin.folders(file))))].append(position)
    frames = []
    for positions in groups.values():
        file, footer, places = files[positions[0]], footers[positions[0]], columns.places[positions[0]]
        folders = {name.lower(): name for name in origin.folders(file)}
        schema, values = StructType(), []
        for (key, _), place, field in zip(columns.read, places, layout.spark_schema(), strict=False):
            name = footer.names[place] if isinstance(place, int) else folders.get(key)
            if name is not None:
                kind = _for_spark(footer.field(place).type) if isinstance(place, int) else pa.string()
                schema.add(name, from_arrow_type(kind, True))
            value = F.lit(None) if name is None else F.col("`" + name.replace("`", "``") + "`")
            values.append(value.cast(field.dataType).alias(field.name))
        reader = origin.spark.read.options(**origin.options).schema(schema)
        reader = reader.option("basePath", *for_engine(origin.spark, [origin.root])) if folders else reader
        rows = reader.parquet(*origin.engine_paths([files[position] for position in positions]))
        frames.append(rows.select(*values, F.lit(None).cast("int").alias(FAULT), F.lit("").alias(EXAMPLE)))
    return reduce(lambda left, right: left.union(right), frames)
