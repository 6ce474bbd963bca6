"""How a file's bytes get to the driver and the tasks: the one place where local files and URIs differ.

The readers in `formats` call this with a parser, and get a DataFrame. A task opens a local file itself. What only the
engine can open, the engine fetches and hands to the same parser.
"""

from __future__ import annotations

import io
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import groupby
from operator import itemgetter
from typing import IO, TYPE_CHECKING, TypeVar
from urllib.parse import unquote

import pyarrow as pa

from bipartite_spark.settings.limits import LIMITS
from bipartite_spark.sources.files.batches import BatchLayout
from bipartite_spark.sources.files.listing import File, SourceFiles
from bipartite_spark.sources.files.streams import (
    BLOCK_BYTES,
    PACKED,
    Head,
    Unreadable,
    damage_as_unreadable,
    first_lines,
    line_range,
    suffix,
    unpacked,
)
from bipartite_spark.spark import machine
from bipartite_spark.spark.paths import without_scheme
from bipartite_spark.spark.session import embedded_engine

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameReader

HEAD_BYTES = 512 << 10
SPLIT_BYTES = 16 << 20
POOLED_ROWS = 50_000
"""How many rows of all the heads together show how values are spelled."""

_FULL_HEADS, _SHORT_HEAD_BYTES = 12, 16 << 10
_BYTES_IN_A_USUAL_LINE = 100
_LARGEST_GZIP_FETCHED_WHOLE = 128 << 20
_JOBS_AT_ONCE = 16

_T = TypeVar("_T")
Batches = Iterator[pa.RecordBatch]


def tasks_can_open(origin: SourceFiles, files: Sequence[File]) -> bool:
    """Whether tasks can open the files themselves, with no help from the engine.

    Databricks shows volumes to the driver as local files, but not to the Python of every kind of worker.
    """
    on_databricks = "DATABRICKS_RUNTIME_VERSION" in os.environ and not embedded_engine(origin.spark)
    return files[0].is_local and not on_databricks


def head_sizes(files: Sequence[File]) -> list[int]:
    """How much of each file to look at. In a long folder only some, spread over it, get a full head."""
    step = math.ceil(len(files) / _FULL_HEADS)
    return [_SHORT_HEAD_BYTES if position % step else HEAD_BYTES for position in range(len(files))]


def for_each_file(origin: SourceFiles, files: Sequence[File], look: Callable[[int], _T]) -> Iterator[_T]:
    """Look at each file from the driver, several at once where they are remote.

    Args:
        origin: The source that the files belong to.
        files: The files to read.
        look: Takes a file's position in `files`.

    Yields:
        What `look` returns, in the order of the files.

    Raises:
        InputError: In the name of a file that is unreadable.
    """

    def named(position: int) -> _T:
        try:
            with damage_as_unreadable():
                return look(position)
        except Unreadable as error:
            raise origin.refuse(f"{files[position].shown} {error.args[0]}", error.args[1]) from None

    if all(file.is_local for file in files):
        yield from map(named, range(len(files)))
    else:
        with ThreadPoolExecutor(_JOBS_AT_ONCE) as pool:
            yield from pool.map(named, range(len(files)))


@contextmanager
def opened(origin: SourceFiles, file: File) -> Iterator[IO[bytes]]:
    """A whole file, on the driver."""
    if file.is_local:
        with open(file.path, "rb") as stream:
            yield stream
    else:
        yield io.BytesIO(whole_files(origin, [file]).select("content").collect()[0][0])


def read_head(origin: SourceFiles, file: File, size: int = HEAD_BYTES, sheet: str | None = None) -> Head:
    """Read the first lines of a file on the driver.

    Args:
        origin: The source that the file belongs to.
        file: The file.
        size: About how many bytes to read. More are read where that completes a line.
        sheet: Which sheet of a workbook to read.

    Returns:
        The lines, unpacked.
    """
    if file.is_local or (_is_whole(file) and (file.size < size or suffix(file.path) != ".gz")):
        with opened(origin, file) as stream:
            return first_lines(unpacked(file.path, stream, sheet), size)
    most = size // _BYTES_IN_A_USUAL_LINE + 2
    lines = (
        _engine_reader(origin).text(origin.engine_paths([file]), lineSep="\n").where("_metadata.file_block_start = 0")
    )
    # Spark does not validate text, so the cast gives back the file's own bytes.
    rows = lines.selectExpr(f"substring(cast(value as binary), 1, {LIMITS['bytes in a line'] + 1})").limit(most)
    found = [bytes(row[0]) for row in rows.collect()]
    data = b"\n".join(found)
    # Spark leaves out a last line feed, and the three bytes of a byte-order mark in UTF-8.
    complete = len(found) < most and len(data) + 4 >= file.size
    if not complete or len(data) < file.size:
        data += b"\n"
    head = first_lines(iter([data]), size)
    return Head(head.data, complete and head.complete)


def scan_text(
    origin: SourceFiles,
    files: Sequence[File],
    layout: BatchLayout,
    parse: Callable[[int, Iterable[bytes]], Batches],
    splittable: Sequence[bool],
    sheet: str | None = None,
) -> DataFrame:
    """Parse text files in tasks.

    Args:
        origin: The source that the files belong to.
        files: The files to read.
        layout: The columns of the batches.
        parse: Turns a file's position in `files`, and the unpacked bytes of some of its lines, into batches.
        splittable: Whether each file can be cut at any line end.
        sheet: Which sheet of a workbook to read.

    Returns:
        The rows, lazily.
    """
    paths, sizes, shown = [file.path for file in files], [file.size for file in files], [file.shown for file in files]

    def from_stream(position: int, stream: IO[bytes], part: int, parts: int) -> Batches:
        size = sizes[position]
        if suffix(paths[position]) in PACKED:
            return parse(position, unpacked(paths[position], stream, sheet))
        return parse(position, line_range(stream, size * part // parts, size * (part + 1) // parts, size))

    if tasks_can_open(origin, files):
        parts = [
            math.ceil(file.size / SPLIT_BYTES) if can_split and suffix(file.path) not in PACKED else 1
            for file, can_split in zip(files, splittable, strict=True)
        ]
        return scan_local(origin, files, layout, from_stream, parts)
    positions = {without_scheme(path): position for position, path in enumerate(paths)}

    def from_lines(batches: Iterable[pa.RecordBatch]) -> Batches:
        for path, run in groupby(_joined_lines(batches), itemgetter(0)):
            position = positions[without_scheme(unquote(path))]
            yield from layout.guarded(shown[position], parse, position, map(itemgetter(1), run))

    frames = []
    if whole := [file for file in files if _is_whole(file)]:
        frames.append(scan_whole(origin, files, whole, layout, from_stream))
    for can_split in (True, False):
        group = [file for file, own in zip(files, splittable, strict=True) if own == can_split and not _is_whole(file)]
        if group:
            frames.append(_lines(origin, group, can_split).mapInArrow(from_lines, layout.spark_schema()))
    for frame in frames[1:]:
        frames[0] = frames[0].union(frame)
    return frames[0]


def scan_local(
    origin: SourceFiles,
    files: Sequence[File],
    layout: BatchLayout,
    read: Callable[[int, IO[bytes], int, int], Batches],
    parts: Sequence[int],
) -> DataFrame:
    """Read local files in tasks, with their parts spread over the engine's cores.

    Args:
        origin: The source that the files belong to.
        files: The files to read.
        layout: The columns of the batches.
        read: Makes batches from a file's position, the open file, the number of a part and the file's count of parts.
        parts: Into how many parts each file is cut.

    Returns:
        The rows, lazily.
    """
    paths = [file.path for file in files]
    splits = [(position, part, count) for position, count in enumerate(parts) for part in range(count)]

    def read_split(position: int, part: int, count: int) -> Batches:
        with open(paths[position], "rb") as stream:
            yield from read(position, stream, part, count)

    def task(batches: Iterable[pa.RecordBatch]) -> Batches:
        for batch in batches:
            for split in batch.column(0).to_pylist():
                yield from layout.guarded(paths[splits[split][0]], read_split, *splits[split])

    small = len(splits) == 1 or sum(file.size for file in files) < min(BLOCK_BYTES, SPLIT_BYTES)
    # Unless it is told, Spark makes a task for each core of the cluster, and Sail only one.
    tasks = 1 if small else min(len(splits), machine.cores()) if embedded_engine(origin.spark) else None
    return origin.spark.range(0, len(splits), 1, tasks).mapInArrow(task, layout.spark_schema())


def scan_whole(
    origin: SourceFiles,
    files: Sequence[File],
    chosen: Sequence[File],
    layout: BatchLayout,
    read: Callable[[int, IO[bytes], int, int], Batches],
) -> DataFrame:
    """As `scan_local`, for the `chosen` files, each of which the engine fetches in one piece."""
    positions = {without_scheme(file.path): position for position, file in enumerate(files)}
    shown = [file.shown for file in files]

    def task(batches: Iterable[pa.RecordBatch]) -> Batches:
        for batch in batches:
            for path, content in zip(*batch.columns, strict=True):
                position = positions[without_scheme(path.as_py())]
                yield from layout.guarded(shown[position], read, position, io.BytesIO(content.as_py()), 0, 1)

    return whole_files(origin, chosen).select("path", "content").mapInArrow(task, layout.spark_schema())


def whole_files(origin: SourceFiles, files: Sequence[File]) -> DataFrame:
    """The `path` and `content` of each file."""
    return _engine_reader(origin).format("binaryFile").load(origin.engine_paths(files))


def _engine_reader(origin: SourceFiles) -> DataFrameReader:
    return origin.spark.read.options(**origin.options).option("recursiveFileLookup", "true")


def _is_whole(file: File) -> bool:
    """The engine cannot unpack an archive, and its error for a cut-off gzip does not say what is wrong."""
    ending = suffix(file.path)
    return ending in (".zip", ".xlsx") or (ending == ".gz" and file.size <= _LARGEST_GZIP_FETCHED_WHOLE)


def _lines(origin: SourceFiles, files: Sequence[File], splittable: bool) -> DataFrame:
    """Each line's `path` and bytes. The lines of a file that cannot be split come to one task, in their order."""
    lines = _engine_reader(origin).text(origin.engine_paths(files), lineSep=None if splittable else "\n")
    columns = "_metadata.file_path as path", "concat(cast(value as binary), X'0A') as line"
    if splittable:
        return lines.selectExpr(*columns)
    ordered = lines.selectExpr(*columns, "_metadata.file_block_start as block", "monotonically_increasing_id() as row")
    return ordered.repartition(len(files), "path").sortWithinPartitions("path", "block", "row").select("path", "line")


def _joined_lines(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[str, bytes]]:
    import pyarrow.compute as pc

    for batch in batches:
        runs = pc.run_end_encode(batch.column(0))
        lines = pa.ListArray.from_arrays([0, *runs.run_ends.to_pylist()], batch.column(1).cast(pa.binary()))
        yield from zip(runs.values.to_pylist(), pc.binary_join(lines, b"").to_pylist(), strict=True)
