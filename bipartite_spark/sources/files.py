"""Which files a path names, and how each begins. Local files are looked at without Spark."""

from __future__ import annotations

import bz2
import glob
import gzip
import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.limits import LIMITS, enforce
from bipartite_spark.settings.secrets import mask
from bipartite_spark.settings.values import is_uri

if TYPE_CHECKING:
    from pyspark.sql import DataFrameReader, SparkSession

HEAD_BYTES = 512 << 10
_HEAD_LINES = 5000
_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
LONG_LINE_REMEDY = "Check that the file is text with one row on each line."


@dataclass(frozen=True)
class File:
    path: str
    size: int
    modified: float

    @property
    def shown(self) -> str:
        return mask(self.path)

    @property
    def is_local(self) -> bool:
        return not is_uri(self.path)


@dataclass(frozen=True)
class Head:
    """The first lines of a file, uncompressed."""

    data: bytes
    complete: bool


@dataclass(frozen=True)
class SourceFiles:
    """The files behind one source."""

    spark: SparkSession
    path: str
    options: Mapping[str, str]
    """What Spark's reader needs in order to reach them."""
    where: str

    def files(self, pattern: str = "") -> list[File]:
        """The files with data at the path, or those that match a pattern below it. Spark's markers are left out."""
        path = self.path.rstrip("/")
        if not is_uri(path):
            if os.path.exists(path):
                matches = glob.glob(glob.escape(path) + pattern)
            else:
                matches = [match for choice in _choices(path + pattern) for match in glob.glob(choice, recursive=True)]
                matches = [match for match in matches if not _hidden(os.path.basename(match))]
            if matches or os.path.exists(path):
                found = {name: os.stat(name) for match in matches for name in self._walk(match)}
                return [File(name, at.st_size, at.st_mtime) for name, at in sorted(found.items()) if at.st_size]
        # A path that is not on this machine may still be on the cluster's own file system.
        return self._listed_by_spark(path + pattern)

    def head(self, file: File, size: int = HEAD_BYTES) -> Head:
        """About `size` bytes, and more where that completes a line."""
        head = self._local_head(file, size) if file.is_local else self._head_by_spark(file)
        longest = max(map(len, head.data.splitlines())) if len(head.data) > LIMITS["bytes in a line"] else 0
        enforce("bytes in a line", longest, self.where, LONG_LINE_REMEDY)
        return head

    def reader(self, files: Sequence[File]) -> DataFrameReader:
        reader = self.spark.read.options(**self.options)
        if self.partitions(files) and "basepath" not in map(str.lower, self.options):
            reader = reader.option("basePath", self._root())
        return reader

    def partitions(self, files: Sequence[File]) -> dict[str, list[str]]:
        """The columns that folders named KEY=VALUE stand for, with their values."""
        found: dict[str, list[str]] = {}
        root = self._root().rstrip("/").rpartition("/")[2]
        for file in files:
            for folder in reversed(file.path.split("/")[:-1]):
                key, equals, value = folder.partition("=")
                if not equals or folder == root:
                    break
                found.setdefault(unquote(key), []).append(unquote(value))
        return dict(reversed(found.items()))

    def refuse(self, problem: str, remedy: str = "") -> InputError:
        return InputError(Fault(self.where, problem, remedy))

    def _root(self) -> str:
        pattern = None if os.path.exists(self.path) else re.search(r"[*?\[{]", self.path)
        if pattern:
            return self.path[: pattern.start()].rpartition("/")[0]
        return os.path.dirname(self.path) if os.path.isfile(self.path) else self.path

    def _walk(self, path: str) -> Iterator[str]:
        if os.path.isdir(path):
            for name in os.listdir(path):
                if not _hidden(name):
                    yield from self._walk(os.path.join(path, name))
        elif not os.path.isfile(path):
            raise self.refuse(f"{path} is a pipe, a device or a broken link", "Save the data as an ordinary file.")
        elif _hidden(os.path.basename(path)):
            raise self.refuse(f"Spark skips {path}, as it does every name that starts with _ or a dot", "Rename it.")
        else:
            yield path

    def _listed_by_spark(self, path: str) -> list[File]:
        from pyspark.errors import AnalysisException

        try:
            reader = self.spark.read.options(**self.options).option("recursiveFileLookup", "true")
            listing = reader.format("binaryFile").load(path).where("length > 0")
            rows = listing.selectExpr("path", "length", "unix_seconds(modificationTime)").collect()
        except AnalysisException as error:
            if "PATH_NOT_FOUND" not in str(error):
                raise
            return []
        return [File(*row) for row in sorted(rows)]

    def _local_head(self, file: File, size: int) -> Head:
        try:
            with _OPENERS.get(os.path.splitext(file.path)[1], open)(file.path, "rb") as stream:
                data = stream.read(size)
                # Lines that end in a lone carriage return have no line feed to wait for.
                if b"\n" in data or b"\r" not in data:
                    data += stream.readline(LIMITS["bytes in a line"] + 1)
                return Head(data, complete=not stream.read(1))
        except (OSError, EOFError, zlib.error) as error:
            reason = getattr(error, "strerror", None) or error
            raise self.refuse(
                f"{file.shown} cannot be read: {reason}", "Check that it is whole and readable."
            ) from None

    def _head_by_spark(self, file: File) -> Head:
        lines = self.spark.read.options(**self.options).text(literal_paths([file]), lineSep="\n")
        # Spark does not validate text, so the cast gives back the file's own bytes.
        cut = f"substring(cast(value as binary), 1, {LIMITS['bytes in a line'] + 1})"
        rows = lines.where("_metadata.file_block_start = 0").selectExpr(cut).limit(_HEAD_LINES).collect()
        data = b"\n".join(bytes(row[0]) for row in rows)
        return Head(data, complete=len(rows) < _HEAD_LINES and len(data) + 4 >= file.size)


def literal_paths(files: Sequence[File]) -> list[str]:
    """Paths that Spark will not take for patterns."""
    return [re.sub(r"([\\*?\[\]{}])", r"\\\1", file.path) for file in files]


def describe(files: Sequence[File]) -> str:
    """The number, size and latest change of some files."""
    latest = datetime.fromtimestamp(max(file.modified for file in files), timezone.utc)
    size = sum(file.size for file in files)
    return f"{len(files)} file{'s' * (len(files) > 1)}, {size} bytes, changed {latest:%Y-%m-%dT%H:%M:%SZ}"


def _hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def _choices(pattern: str) -> list[str]:
    """Spell out {a,b}, which Hadoop's patterns have and Python's lack."""
    choice = re.search(r"\{([^{}]*)\}", pattern)
    if not choice:
        return [pattern]
    before, after = pattern[: choice.start()], pattern[choice.end() :]
    return [spelled for part in choice[1].split(",") for spelled in _choices(before + part + after)]
