"""Which files a path names, and the columns that their folders stand for.

`reading` lists a source here before any reader opens it. Local files are listed without Spark.
"""

from __future__ import annotations

import glob
import os
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from functools import cached_property
from typing import TYPE_CHECKING
from urllib.parse import unquote

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.secrets import mask
from bipartite_spark.settings.values import is_uri, local_path
from bipartite_spark.sources.files.options import for_storage
from bipartite_spark.spark.paths import for_engine, literal_path, without_scheme
from bipartite_spark.spark.session import embedded_engine

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class File:
    """One file of a source: its path or URI, its size in bytes, and when it changed, in Unix seconds."""

    path: str
    size: int
    modified: float
    status_changed: float = 0.0
    """With `inode`, what only a local file has."""
    inode: int = 0

    @property
    def shown(self) -> str:
        """The path for a message, with any secret masked."""
        return mask(self.path)

    @property
    def is_local(self) -> bool:
        """Whether the path is a plain one and not a URI."""
        return not is_uri(self.path)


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
                matches = [match for choice in choices(path + pattern) for match in glob.glob(choice, recursive=True)]
                matches = [match for match in matches if not _hidden(os.path.basename(match))]
            if matches or os.path.exists(path):
                found = {name: os.stat(name) for match in matches for name in self._walk(match)}
                return [
                    File(name, at.st_size, at.st_mtime, at.st_ctime, at.st_ino)
                    for name, at in sorted(found.items())
                    if at.st_size
                ]
        # A path that is not on this machine may still be on the disk of a Connect server.
        return self.listed_by_engine(path + pattern)

    def folders(self, file: File) -> dict[str, str | None]:
        """The columns that the file's folders named KEY=VALUE stand for, with their values."""
        found: dict[str, str | None] = {}
        if without_scheme(file.path) == posixpath.normpath(without_scheme(self.root)):
            return found  # The source is this one file, which a URI does not show before it is listed.
        root = self.root.rstrip("/").rpartition("/")[2]
        for folder in reversed(file.path.split("/")[:-1]):
            key, equals, value = folder.partition("=")
            if not equals or folder == root:
                break
            found[unquote(key)] = None if value in ("", "__HIVE_DEFAULT_PARTITION__") else unquote(value)
        return dict(reversed(found.items()))

    def engine_paths(self, files: Sequence[File]) -> list[str]:
        """The paths by which Spark's readers find just these files."""
        return [literal_path(path) for path in for_engine(self.spark, (file.path for file in files))]

    def refuse(self, problem: str, remedy: str = "") -> InputError:
        """An error about this source, for the caller to raise."""
        return InputError(Fault(self.where, problem, remedy))

    @property
    def storage_options(self) -> dict[str, str]:
        """The options that belong to the file system, such as credentials."""
        return for_storage(self.options)

    @cached_property
    def root(self) -> str:
        """The folder below which folders' names are columns."""
        if stated := [value for key, value in self.options.items() if key.lower() == "basepath"]:
            return stated[0]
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

    def listed_by_engine(self, path: str) -> list[File]:
        """The files at a path or pattern that only the engine can reach. The embedded engine reaches none."""
        from pyspark.errors import AnalysisException

        if embedded_engine(self.spark):
            return []
        try:
            reader = self.spark.read.options(**self.options).option("recursiveFileLookup", "true")
            listing = reader.format("binaryFile").load(path).where("length > 0")
            rows = listing.selectExpr("path", "length", "unix_seconds(modificationTime)").collect()
        except AnalysisException as error:
            if "PATH_NOT_FOUND" not in str(error):
                raise
            return []
        return [File(*row) for row in sorted(rows)]


def as_local(path: str) -> str:
    """A `file:` URI of something on this machine as a plain path, and any other path as it is."""
    for local in filter(None, (local_path(path, decode=False), local_path(path))):
        if os.path.exists(local) or any(glob.glob(choice, recursive=True) for choice in choices(local)):
            return local
    return path


def describe(files: Sequence[File]) -> str:
    """The number, size and latest change of some files."""
    latest = datetime.fromtimestamp(max(file.modified for file in files), timezone.utc)
    size = sum(file.size for file in files)
    return f"{len(files)} file{'s' if len(files) > 1 else ''}, {size} bytes, changed {latest:%Y-%m-%dT%H:%M:%SZ}"


def _hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def choices(pattern: str) -> list[str]:
    """Spell out {a,b}, which Hadoop's patterns have and Python's lack."""
    choice = re.search(r"\{([^{}]*)\}", pattern)
    if not choice:
        return [pattern]
    before, after = pattern[: choice.start()], pattern[choice.end() :]
    return [spelled for part in choice[1].split(",") for spelled in choices(before + part + after)]
