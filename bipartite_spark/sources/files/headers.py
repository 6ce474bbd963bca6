"""Which columns a source's files have, and which of them are read.

The readers in `formats` pass in every file's header, since files of one source may differ. They get back where each
column is in each file.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bipartite_spark.errors import InputError
from bipartite_spark.settings.limits import enforce
from bipartite_spark.sources.files.listing import File, SourceFiles

Wanted = Callable[[str], bool] | None
"""Whether the settings or users' SQL may name a column. None stands for every column."""

Key = tuple[str, int]
"""A column across files: its name in lower case, and which of the columns of that name it is."""


@dataclass(frozen=True)
class Columns:
    """The columns of a source, matched across its files."""

    names: list[str]
    """Every column that any file has."""
    read: dict[Key, str]
    """The columns that are read, with their names."""
    places: list[list[int | str | None]]
    """For each file and each column that is read, its position in the file, or else the value that it has there."""


def enforce_width(count: int, where: str) -> None:
    """Raise `InputError` if a source has more columns than the limit."""
    enforce("columns in a source", count, where, "Save only the columns that the analysis needs.")


def missing_column(origin: SourceFiles, name: str, holder: File, lacking: File) -> InputError:
    """The error for a column that the file `holder` has and the file `lacking` does not."""
    remedy = "Give it one name in every file. If it is meant to be empty there, set options: {mergeSchema: true}."
    return origin.refuse(f"{holder.shown} has the column `{name}`, and {lacking.shown} does not", remedy)


def keys(names: Sequence[str]) -> list[Key]:
    """The `Key` of each name in a header."""
    seen: Counter[str] = Counter()
    found = []
    for name in map(str.lower, names):
        found.append((name, seen[name]))
        seen[name] += 1
    return found


def match_columns(
    origin: SourceFiles,
    files: Sequence[File],
    headers: Sequence[tuple[str, ...]],
    wanted: Wanted,
    absent_is_empty: bool = False,
) -> Columns:
    """Match the files' headers, and their folders named KEY=VALUE, by name.

    Args:
        origin: The source that the files belong to.
        files: The files to read.
        headers: The names of each file's columns.
        wanted: Whether a column of some name is to be read. None reads all.
        absent_is_empty: Whether a file may lack a column that is read.

    Returns:
        The columns, and their places in each file.

    Raises:
        InputError: If a file lacks a column that it needs, or there are too many columns.
    """
    positions = {header: {key: at for at, key in enumerate(keys(header)) if key[0]} for header in set(headers)}
    names: dict[Key, str] = {}
    holder: dict[Key, File] = {}
    for header, file in dict(zip(headers, files, strict=True)).items():
        for key, at in positions[header].items():
            names.setdefault(key, header[at])
            holder.setdefault(key, file)
    folders = []
    for file in files:
        values = origin.folders(file)
        folders.append(dict(zip(keys(list(values)), values.values(), strict=True)))
        for key, name in zip(folders[-1], values, strict=True):
            names.setdefault(key, name)
            holder.setdefault(key, file)
    enforce_width(len(names), origin.where)
    read = {key: name for key, name in names.items() if wanted is None or wanted(name)}
    places: list[list[int | str | None]] = []
    for file, header, constants in zip(files, headers, folders, strict=True):
        own = positions[header]
        if not absent_is_empty and (absent := [key for key in read if key not in own and key not in constants]):
            raise missing_column(origin, names[absent[0]], holder[absent[0]], file)
        places.append([own[key] if key in own else constants.get(key) for key in read])
    return Columns(list(names.values()), read, places)
