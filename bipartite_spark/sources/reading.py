"""Any source as a `SourceTable`: files, Delta, a catalog's table or a DataFrame.

The `edges` stage calls `read_source` for each source in the settings. It finds the format, and hands on to the reader
in `formats` or to the engine's own.
"""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from pyspark.errors import AnalysisException, IllegalArgumentException, PySparkException
from pyspark.sql import DataFrame, SparkSession

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.settings.inputs import Source
from bipartite_spark.settings.messages import nearest
from bipartite_spark.settings.secrets import mask
from bipartite_spark.sources.files.headers import Wanted, enforce_width
from bipartite_spark.sources.files.listing import File, SourceFiles, as_local, choices
from bipartite_spark.sources.files.options import (
    DELTA_OPTIONS,
    PARQUET_OPTIONS,
    TextOptions,
    for_storage,
    split_options,
)
from bipartite_spark.sources.files.scanning import for_each_file, read_head
from bipartite_spark.sources.files.stamps import delta_stamp, stamp_of
from bipartite_spark.sources.files.table_logs import DELTA_LOG, committed, refuse_part_of_a_table
from bipartite_spark.sources.formats.delimited import delimited_columns, read_delimited
from bipartite_spark.sources.formats.json_lines import read_json
from bipartite_spark.sources.table import SourceColumn, SourceTable, stored_name
from bipartite_spark.sources.values.spelling import stated_spelling
from bipartite_spark.spark.paths import for_engine, qualified, without_scheme, workers_see
from bipartite_spark.spark.session import embedded_engine

_SUFFIXES = {
    "csv": "csv",
    "tsv": "csv",
    "json": "json",
    "jsonl": "json",
    "ndjson": "json",
    "parquet": "parquet",
    "xlsx": "xlsx",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": ("a zip archive or an Excel workbook", "End its name in .zip or .xlsx."),
    b"\xd0\xcf\x11\xe0": ("an Excel workbook in the old format", "Save it as .xlsx or as CSV."),
    b"\x1f\x8b": ("compressed with gzip", "End its name in .gz."),
    b"\x28\xb5\x2f\xfd": ("compressed with Zstandard", "Unpack it, or use gzip."),
    b"\xfd7zXZ": ("compressed with xz", "Unpack it, or use gzip."),
}

_log = logging.getLogger(__name__)


def read_source(spark: SparkSession, source: Source, where: str, wanted: Wanted = None) -> SourceTable:
    """Open a source. Only heads, footers and logs are read here.

    Args:
        spark: The session.
        source: Where the rows are.
        where: The source's dotted name in the settings, for messages.
        wanted: Whether a column of some name is to be read. None reads all.

    Returns:
        The rows, which are not read until an action needs them.

    Raises:
        InputError: If the source is missing or unreadable, or an option does not suit it.
    """
    with _as_input_error(where):
        if source.frame is not None:
            return _given_frame(spark, source.frame, where, wanted)
        if source.table is not None:
            stated, options = split_options(source.options, "table", where)
            rows, version, stamp = _read_catalog(spark, source.table, options)
            return replace(_typed(rows, version, stated, where, wanted), stamp=stamp)
        origin, files, kind, stated = locate(spark, source, where)
        if kind == "delta":
            latest = max(int(re.findall(r"\d{20}", file.path)[-1]) for file in files)
            options, version = _pinned(dict(origin.options), latest)
            engine = embedded_engine(spark)
            path = engine.plain_path(origin.path) if engine else for_engine(spark, [origin.path])[0]
            rows = spark.read.format("delta").options(**options).load(path)
            return replace(_typed(rows, version, stated, where, wanted), stamp=delta_stamp(files, options))
        stamp = stamp_of(files)
        if kind == "parquet":
            from bipartite_spark.sources.formats.parquet import read_parquet

            return replace(read_parquet(origin, files, stated, wanted), stamp=stamp)
        return replace((read_json if kind == "json" else read_delimited)(origin, files, stated, wanted), stamp=stamp)


def locate(spark: SparkSession, source: Source, where: str) -> tuple[SourceFiles, list[File], str, TextOptions]:
    """Find the files at a source's path, and their format.

    Args:
        spark: The session, which lists what is not on this machine.
        source: A source that has a path.
        where: The source's dotted name in the settings, for messages.

    Returns:
        The source's location with the options for Spark's reader; its files (for Delta, those of the log); the name
        of the format; and what the options state about the text.

    Raises:
        InputError: If there are no files, or they cannot be read as one table.
    """
    given = str(source.path)
    origin = SourceFiles(spark, as_local(path := qualified(spark, given)), for_storage(source.options), where)
    if path != given and os.path.exists(given):
        _log.warning("%s: reads %s. %s", where, mask(path), _on_the_default_file_system(given))
    files, kind = _files_and_format(origin, source)
    if files[0].is_local and not workers_see(spark, files[0].path):
        problem = f"{files[0].shown} is on this machine's disk, and Spark's workers do not see the same file"
        raise origin.refuse(problem, "Put the data where all of them can reach it, and give its URI.")
    stated, options = split_options(source.options, kind, where)
    served = DELTA_OPTIONS if kind == "delta" else PARQUET_OPTIONS
    if embedded_engine(spark) and (others := [key for key in options if key.lower() not in served]):
        problem, remedy = "is not an option of the embedded engine", "Remove it, or set `engine: spark`."
        raise InputError(Fault(f"{where}.options.{key}", problem, remedy) for key in others)
    return replace(origin, options=options), files, kind, stated


def local_column_names(source: Source) -> list[str] | None:
    """The columns of delimited text or Parquet on this machine, found with no engine. None for any other source.

    A source with a fault gives None too, since `read_source` reports it.
    """
    path = source.path and as_local(str(source.path))
    if not path or not os.path.exists(path):
        return None
    no_engine: Any = None  # A path that exists here is listed and opened without one.
    origin = SourceFiles(no_engine, path, {}, "")
    try:
        files, kind = _files_and_format(origin, source)
        stated, options = split_options(source.options, kind, "")
        if kind in ("delta", "json") or options:
            return None
        if kind == "parquet":
            from bipartite_spark.sources.formats.parquet import parquet_columns

            return parquet_columns(origin, files)
        return delimited_columns(origin, files, stated)
    except (InputError, OSError):
        return None


def _files_and_format(origin: SourceFiles, source: Source) -> tuple[list[File], str]:
    kind: str | None = source.format
    files: list[File] = []
    if kind == "delta" or (kind is None and not _suffix(origin.path)) or os.path.isdir(origin.path):
        files = origin.files(DELTA_LOG)
    if kind == "delta" and not files:
        raise origin.refuse(f"there is no Delta table at {mask(origin.path)}", "Give the folder that holds _delta_log.")
    if files and kind not in (None, "delta"):
        raise origin.refuse(
            f"{mask(origin.path)} is a Delta table, whose files include deleted rows", "Remove `format`."
        )
    if files:
        kind = "delta"
    else:
        files = _data_files(origin, source.options)
        kind = kind if kind == "parquet" else _format(origin, files, kind)
        if kind == "parquet":
            refuse_part_of_a_table(origin, files)
    return files, str(kind)


def _data_files(origin: SourceFiles, options: Mapping[str, str]) -> list[File]:
    files = origin.files()
    for pattern in (value for key, value in options.items() if key.lower() == "pathglobfilter"):
        files = [file for file in files if any(fnmatchcase(os.path.basename(file.path), p) for p in choices(pattern))]
    if not files:
        raise _nothing_at(origin)
    if not (files := committed(origin, files)):
        raise origin.refuse(f"the streaming query has committed none of the files at {mask(origin.path)}")
    return files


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


def _typed(frame: DataFrame, version: str, stated: TextOptions, where: str, wanted: Wanted) -> SourceTable:
    fields = frame.dtypes
    enforce_width(len(fields), where)
    cells = [
        SourceColumn(
            name, stored_name(at), re.sub(r"^(string|char|varchar).*", "string", kind), stated_spelling(stated)
        )
        for at, (name, kind) in enumerate(fields)
        if wanted is None or wanted(name)
    ]
    stored = frame.toDF(*map(stored_name, range(len(fields)))).select(*(cell.sql for cell in cells))
    return SourceTable.of(stored, cells, version, names=[name for name, _ in fields])


def _given_frame(spark: SparkSession, frame: Any, where: str, wanted: Wanted) -> SourceTable:
    if not len(frame.columns):
        raise InputError(Fault(where, "is a DataFrame without columns"))
    if not any(kind.__module__.startswith("pyspark") for kind in type(frame).__mro__):
        from bipartite_spark.sources.formats.pandas_frames import read_pandas

        return read_pandas(spark, frame, where, wanted)
    if frame.isStreaming:
        raise InputError(Fault(where, "is a stream", "Give the table that the stream is written to."))
    return _typed(frame, "DataFrame", TextOptions(), where, wanted)


def _pinned(options: dict[str, str], latest: int) -> tuple[dict[str, str], str]:
    """Options that hold every scan of this run to one version of a Delta table, and its description."""
    for key, value in options.items():
        if key.lower() in DELTA_OPTIONS:
            return options, f"Delta {'version' if key.lower() == 'versionasof' else 'as of'} {value}"
    return options | {"versionAsOf": str(latest)}, f"Delta version {latest}"


def _read_catalog(spark: SparkSession, name: str, options: dict[str, str]) -> tuple[DataFrame, str, str | None]:
    """A table's rows, its version, and its stamp if it is a Delta table."""
    parts = re.findall(r"`((?:``|[^`])+)`|([^.]+)", name)
    quoted = ".".join(f"`{escaped or plain.strip().replace('`', '``')}`" for escaped, plain in parts)
    try:
        latest = spark.sql(f"DESCRIBE HISTORY {quoted} LIMIT 1").collect()[0]
    except (AnalysisException, IllegalArgumentException):
        version, stamp = f"table {name}", None
    else:
        options, version = _pinned(options, latest["version"])
        # The time tells a table from one that was dropped and had come as far.
        stamp = f"{quoted} {latest['version']} {latest['timestamp']}"
    return spark.read.options(**options).table(quoted), version, stamp


def _suffix(path: str) -> str | None:
    return _SUFFIXES.get(re.sub(r"\.(gz|bz2|zip)$", "", path.lower()).rpartition(".")[2])


def _format(origin: SourceFiles, files: Sequence[File], stated: str | None) -> str:
    """The format as stated, or else by the files' names, or else by their content."""
    by_suffix = {_suffix(file.path): file for file in files}
    if len(by_suffix) > 1 and not stated:
        one, other, *_ = (file.shown for file in by_suffix.values())
        raise origin.refuse(f"holds files of several kinds, such as {one} and {other}", "Choose some with a glob.")
    kind = stated or _suffix(files[0].path)
    if kind and (kind in ("parquet", "xlsx") or not files[0].is_local):
        return kind
    start = next(for_each_file(origin, files[:1], lambda _: read_head(origin, files[0], 4096))).data
    for magic, (what, remedy) in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise origin.refuse(f"{files[0].shown} is {what}", remedy)
    if start.startswith(b"PAR1") and not stated:
        return "parquet"
    # Byte-order marks, and the zero bytes of UTF-16, are skipped with the blanks.
    return kind or ("json" if start.lstrip(b" \t\r\n\0\xef\xbb\xbf\xfe\xff").startswith((b"{", b"[")) else "csv")


def _on_the_default_file_system(path: str) -> str:
    return f"A path with no scheme is on Spark's default file system. For this machine's disk, write file://{path}."


def _nothing_at(origin: SourceFiles) -> InputError:
    path = origin.path
    if os.path.exists(path):
        return origin.refuse(f"{path} {'holds no files with data' if os.path.isdir(path) else 'is empty'}")
    if os.path.exists(local := without_scheme(path)) and qualified(origin.spark, local) == path:
        return origin.refuse(f"there is no data at {mask(path)}", _on_the_default_file_system(local))
    folder, name = os.path.split(path)
    hint = nearest(name, os.listdir(folder)) if os.path.isdir(folder) else ""
    return origin.refuse(
        f"there is no data at {mask(path)}", f"{hint}A path in a settings file is relative to that file."
    )
