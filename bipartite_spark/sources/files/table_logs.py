"""Folders with a log that says which of their files count: tables, and the output of streaming queries.

All their files together hold rows that were deleted or never committed. So `reading` passes each listing through here,
to refuse it or to narrow it.
"""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Iterator, Sequence

from pyspark.errors import PySparkException

from bipartite_spark.settings.secrets import mask
from bipartite_spark.sources.files.listing import File, SourceFiles
from bipartite_spark.sources.files.scanning import for_each_file, opened
from bipartite_spark.spark.paths import literal_path

DELTA_LOG = "/_delta_log/" + "[0-9]" * 20 + ".json"
_SINK_LOG = "/_spark_metadata/[0-9]*"
_IN_A_CATALOG = "Give the table by its name in the catalog, as {table: NAME}."
_TABLES = {
    DELTA_LOG: ("Delta", "Give that folder as the source, and choose its rows with `where`."),
    "/metadata/*.metadata.json": ("Iceberg", _IN_A_CATALOG),
    "/.hoodie/*.properties": ("Hudi", _IN_A_CATALOG),
}


def refuse_part_of_a_table(origin: SourceFiles, files: Sequence[File]) -> None:
    """Refuse Parquet files that belong to a table, which keeps those of deleted and replaced rows too."""
    for pattern, (kind, remedy) in _TABLES.items():
        for folder, _ in _logs_above(origin, files, pattern):
            problem = f"names files of the {kind} table at {mask(folder)}, which include rows that it has deleted"
            raise origin.refuse(problem, remedy)


def committed(origin: SourceFiles, files: Sequence[File]) -> list[File]:
    """The files, less those that a streaming query has written and not committed."""
    kept = list(files)
    logs = _names_in_logs(origin, files) if files[0].is_local else _names_by_engine(origin, files)
    for folder, names in logs:
        kept = [file for file in kept if not file.path.startswith(f"{folder}/") or _name(file.path) in names]
    return kept


def _names_in_logs(origin: SourceFiles, files: Sequence[File]) -> Iterator[tuple[str, set[str]]]:
    for folder, log in _logs_above(origin, files, _SINK_LOG):
        yield folder, _committed_names(origin, log)


def _names_by_engine(origin: SourceFiles, files: Sequence[File]) -> Iterator[tuple[str, set[str]]]:
    """Spark hides a query's log, but lists the query's whole folder by it."""
    written = {_above_partitions(os.path.dirname(file.path)) for file in files if _name(file.path).startswith("part-")}
    for folder in written:
        listed_already = f"{folder}/".startswith(origin.path.rstrip("/") + "/")
        if not listed_already and (listed := _listed_if_allowed(origin, folder)):
            yield folder, {_name(file.path) for file in listed}


def _above_partitions(folder: str) -> str:
    return re.sub(r"(/[^/]*=[^/]*)+$", "", folder)


def _committed_names(origin: SourceFiles, log: Sequence[File]) -> set[str]:
    """A batch whose name ends in .compact lists the files of all before it. Names are unique, and outlast a move."""
    batches = {file: int(found[1]) for file in log if (found := re.fullmatch(r"(\d+)(\.compact)?", _name(file.path)))}
    start = max((batch for file, batch in batches.items() if file.path.endswith(".compact")), default=0)
    needed = [file for file, batch in batches.items() if batch >= start]

    def names(position: int) -> list[str]:
        with opened(origin, needed[position]) as stream:
            return [_name(json.loads(line)["path"]) for line in stream if line.startswith(b"{")]

    return {name for batch in for_each_file(origin, needed, names) for name in batch}


def _logs_above(origin: SourceFiles, files: Sequence[File], pattern: str) -> Iterator[tuple[str, list[File]]]:
    """Each folder above some file that holds a log, with the files of the log."""
    holders = {os.path.dirname(file.path) for file in files}
    if files[0].is_local:
        holders |= set(map(os.path.realpath, holders))
        above = {folder[: end.start()] for folder in holders for end in re.finditer("/|$", folder)}
        log = [File(name, 0, 0) for folder in above for name in glob.glob(glob.escape(folder) + pattern)]
    else:
        # Each listing is a job, so only the folders are tried where a table's log would be.
        tops = set(map(_above_partitions, holders))
        above = tops | {parent for parent in map(os.path.dirname, tops) if not parent.endswith(":")}
        log = [file for folders in _as_patterns(above) for file in _listed_if_allowed(origin, folders + pattern)]
    by_folder: dict[str, list[File]] = {}
    for file in log:
        by_folder.setdefault(file.path.rsplit("/", 2)[0], []).append(file)
    return iter(sorted(item for item in by_folder.items() if item[0] in above))


def _as_patterns(folders: set[str]) -> list[str]:
    """One pattern for all the folders of each depth."""
    by_depth: dict[int, list[list[str]]] = {}
    for folder in folders:
        by_depth.setdefault(folder.count("/"), []).append(folder.split("/"))
    return [
        "/".join(literal_path(names[0]) if len(set(names)) == 1 else "*" for names in zip(*paths, strict=True))
        for paths in by_depth.values()
    ]


def _listed_if_allowed(origin: SourceFiles, pattern: str) -> list[File]:
    """A user who may read a folder need not be allowed to list the one above it."""
    try:
        return origin.listed_by_engine(pattern)
    except Exception as error:
        if isinstance(error, PySparkException) or type(error).__name__ == "Py4JJavaError":
            return []
        raise


def _name(path: str) -> str:
    return path.rpartition("/")[2]
