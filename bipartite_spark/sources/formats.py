"""Any source as a `Table`: files, Delta, a catalog's table or a DataFrame."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StringType, StructField, StructType

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.settings.inputs import Source
from bipartite_spark.settings.messages import nearest
from bipartite_spark.settings.secrets import mask
from bipartite_spark.settings.yaml_text import wide_encoding
from bipartite_spark.sources.columns import Cell, Table, stored_name
from bipartite_spark.sources.delimited import read_delimited
from bipartite_spark.sources.files import File, SourceFiles, describe, literal_paths
from bipartite_spark.sources.json_lines import read_json
from bipartite_spark.sources.spelling import stated_spelling
from bipartite_spark.sources.text_options import TextOptions, for_storage, split_options

_SUFFIXES = {"csv": "csv", "tsv": "csv", "json": "json", "jsonl": "json", "ndjson": "json", "parquet": "parquet"}
_OTHER_FORMATS = {
    b"PK\x03\x04": ("a zip archive or an Excel workbook", "Unpack it, or save the sheet as CSV."),
    b"\xd0\xcf\x11\xe0": ("an Excel workbook", "Save the sheet as CSV."),
    b"\x1f\x8b": ("compressed with gzip", "End its name in .gz, by which Spark knows."),
    b"\x28\xb5\x2f\xfd": ("compressed with Zstandard", "Unpack it, or use gzip."),
    b"\xfd7zXZ": ("compressed with xz", "Unpack it, or use gzip."),
}
_LARGEST_THROUGH_PANDAS = 16 << 20


def read_source(spark: SparkSession, source: Source, where: str) -> Table:
    """The source's rows, lazily. `where` is its path in the settings, for messages."""
    with _as_input_error(where):
        if source.frame is not None:
            return _typed(_given_frame(spark, source.frame, where), "DataFrame", TextOptions())
        if source.table is not None:
            return _read_catalog(spark, source.table, *split_options(source.options, "table", where))
        origin, files, kind, stated = locate(spark, source, where)
        if kind == "delta":
            latest = max(int(re.findall(r"\d{20}", file.path)[-1]) for file in files)
            options, version = _pinned(dict(origin.options), latest)
            return _typed(spark.read.format("delta").options(**options).load(origin.path), version, stated)
        if kind == "parquet":
            return _typed(_read_parquet(origin, files), describe(files), stated)
        return (read_json if kind == "json" else read_delimited)(origin, files, stated)


def locate(spark: SparkSession, source: Source, where: str) -> tuple[SourceFiles, list[File], str, TextOptions]:
    """The files at a source's path (for Delta, those of its log), their format and what is stated about their text."""
    origin = SourceFiles(spark, str(source.path), for_storage(source.options), where)
    kind: str | None = source.format
    files: list[File] = []
    if kind == "delta" or (kind is None and not _suffix(origin.path)) or os.path.isdir(origin.path):
        files = origin.files("/_delta_log/" + "[0-9]" * 20 + ".json")
    if kind == "delta" and not files:
        raise origin.refuse(f"there is no Delta table at {mask(origin.path)}", "Give the folder that holds _delta_log.")
    if files and kind not in (None, "delta"):
        raise origin.refuse(
            f"{mask(origin.path)} is a Delta table, whose files include deleted rows", "Remove `format`."
        )
    if files:
        kind = "delta"
    elif not (files := origin.files()):
        raise _nothing_at(origin)
    elif kind != "parquet":
        kind = _format(origin, files, kind)
    stated, options = split_options(source.options, str(kind), where)
    return replace(origin, options=options), files, str(kind), stated


@contextmanager
def _as_input_error(where: str) -> Iterator[None]:
    """Spark has many classes of error for a source that it cannot open, and they differ on Connect."""
    try:
        yield
    except BipartiteError:
        raise
    except Exception as error:
        if not isinstance(error, PySparkException | OSError) and type(error).__name__ != "Py4JJavaError":
            raise
        lines = str(error).strip().splitlines() or [type(error).__name__]
        reason = next((line for line in lines if re.search(r"\[[A-Z_.]{8,}\]|Exception: ", line)), lines[0])
        problem = f"cannot be read: {mask(reason.strip(': .'))[:500]}"
        raise InputError(Fault(where, problem, "Check its name, its format and your access to it.")) from error


def _typed(frame: DataFrame, version: str, stated: TextOptions) -> Table:
    kinds = [re.sub(r"^(string|char|varchar).*", "string", kind) for _, kind in frame.dtypes]
    columns = [
        Cell(name, stored_name(position), kind, stated_spelling(stated))
        for position, (name, kind) in enumerate(zip(frame.columns, kinds, strict=True))
    ]
    return Table.of(frame.toDF(*(cell.sql for cell in columns)), columns, version)


def _given_frame(spark: SparkSession, frame: DataFrame, where: str) -> DataFrame:
    if not len(frame.columns):
        raise InputError(Fault(where, "is a DataFrame without columns"))
    if not any(kind.__module__.startswith("pyspark") for kind in type(frame).__mro__):
        from bipartite_spark.sources.pandas_frames import from_pandas

        return from_pandas(spark, frame)
    if frame.isStreaming:
        raise InputError(Fault(where, "is a stream", "Give the table that the stream is written to."))
    return frame


def _pinned(options: dict[str, str], latest: int) -> tuple[dict[str, str], str]:
    """Options that hold every scan of this run to one version of a Delta table, and its description."""
    for key, value in options.items():
        if key.lower() in ("versionasof", "timestampasof"):
            return options, f"Delta {'version' if key.lower() == 'versionasof' else 'as of'} {value}"
    return options | {"versionAsOf": str(latest)}, f"Delta version {latest}"


def _read_catalog(spark: SparkSession, name: str, stated: TextOptions, options: dict[str, str]) -> Table:
    parts = re.findall(r"`((?:``|[^`])+)`|([^.]+)", name)
    quoted = ".".join(f"`{escaped or plain.strip().replace('`', '``')}`" for escaped, plain in parts)
    try:
        latest = spark.sql(f"DESCRIBE HISTORY {quoted} LIMIT 1").collect()[0]["version"]
    except AnalysisException:
        version = f"table {name}"
    else:
        options, version = _pinned(options, latest)
    return _typed(spark.read.options(**options).table(quoted), version, stated)


def _read_parquet(origin: SourceFiles, files: Sequence[File]) -> DataFrame:
    if files[0].is_local and _has_nanoseconds(origin, files[0]):
        if sum(file.size for file in files) > _LARGEST_THROUGH_PANDAS or origin.partitions(files):
            raise _nanoseconds(origin)
        import pyarrow.parquet

        from bipartite_spark.sources.pandas_frames import from_pandas

        table = pyarrow.parquet.ParquetDataset([file.path for file in files], partitioning=None).read()
        return from_pandas(origin.spark, table.to_pandas(integer_object_nulls=True))
    try:
        frame = origin.reader(files).parquet(*literal_paths(files))
        schema = frame.schema
    except Exception as error:
        if "NANOS" in str(error):
            raise _nanoseconds(origin) from None
        raise
    # Spark would take a folder called seller=007 for the number 7.
    codes = {key for key, values in origin.partitions(files).items() if any(re.fullmatch(r"0\d+", v) for v in values)}
    if not codes:
        return frame
    schema = StructType([StructField(part.name, StringType()) if part.name in codes else part for part in schema])
    return origin.reader(files).schema(schema).parquet(*literal_paths(files))


def _has_nanoseconds(origin: SourceFiles, file: File) -> bool:
    import pyarrow.parquet

    try:
        with open(file.path, "rb") as stream:
            schema = pyarrow.parquet.read_metadata(stream).schema
    except (ValueError, OSError):
        raise origin.refuse(
            f"{file.shown} is not a whole Parquet file", "Check its format, or copy it again."
        ) from None
    return any("nanoseconds" in str(column.logical_type) for column in schema)


def _nanoseconds(origin: SourceFiles) -> InputError:
    remedy = "Write it with to_parquet(..., coerce_timestamps='us', allow_truncated_timestamps=True)."
    return origin.refuse("has times in nanoseconds, which Spark cannot read from Parquet", remedy)


def _suffix(path: str) -> str | None:
    return _SUFFIXES.get(re.sub(r"\.(gz|bz2)$", "", path.lower()).rpartition(".")[2])


def _format(origin: SourceFiles, files: Sequence[File], stated: str | None) -> str:
    """The format as stated, or else by the files' names, or else by their content."""
    by_suffix = {_suffix(file.path): file for file in files}
    if len(by_suffix) > 1 and not stated:
        one, other, *_ = (file.shown for file in by_suffix.values())
        raise origin.refuse(f"holds files of several kinds, such as {one} and {other}", "Choose some with a glob.")
    kind = stated or _suffix(files[0].path)
    if kind and (kind == "parquet" or not files[0].is_local):
        return kind
    start = origin.head(files[0], 4096).data
    for magic, (what, remedy) in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise origin.refuse(f"{files[0].shown} is {what}", remedy)
    if start.startswith(b"PAR1") and not stated:
        return "parquet"
    text = start.decode(wide_encoding(start) or "utf-8-sig", "ignore")
    return kind or ("json" if text.lstrip().startswith(("{", "[")) else "csv")


def _nothing_at(origin: SourceFiles) -> InputError:
    path = origin.path
    if os.path.exists(path):
        return origin.refuse(f"{path} {'holds no files with data' if os.path.isdir(path) else 'is empty'}")
    folder, name = os.path.split(path)
    hint = nearest(name, os.listdir(folder)) if os.path.isdir(folder) else ""
    return origin.refuse(
        f"there is no data at {mask(path)}", f"{hint}A path in a settings file is relative to that file."
    )
