"""Delimited text and workbooks as a `SourceTable`, each file in the dialect that its own head shows.

`reading` calls this. `dialect` tells how each file was saved, and `csv_rows` parses it in tasks.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from bipartite_spark.sources.files.batches import NOT_UTF8, BatchLayout, FaultKind, row_rules
from bipartite_spark.sources.files.headers import Wanted, match_columns
from bipartite_spark.sources.files.listing import File, SourceFiles, describe
from bipartite_spark.sources.files.options import TextOptions
from bipartite_spark.sources.files.scanning import POOLED_ROWS, Batches, for_each_file, head_sizes, read_head, scan_text
from bipartite_spark.sources.files.streams import is_wide, suffix
from bipartite_spark.sources.formats.csv_rows import RowParser
from bipartite_spark.sources.formats.dialect import Dialect, Row, detect
from bipartite_spark.sources.table import SourceColumn, SourceTable, stored_name
from bipartite_spark.sources.values.spelling import spellings


def read_delimited(origin: SourceFiles, files: Sequence[File], stated: TextOptions, wanted: Wanted) -> SourceTable:
    """Open CSV files, other delimited text or workbooks, with every column as text.

    Args:
        origin: The source that the files belong to.
        files: The files to read.
        stated: What the source's options say about its text.
        wanted: Whether a column of some name is to be read. None reads all.

    Returns:
        The rows, which are not read until an action needs them.

    Raises:
        InputError: If a head is unreadable, or a file lacks a column that is read.
    """
    version, workbooks = describe(files), suffix(files[0].path) == ".xlsx"
    files, dialects, heads = _heads(origin, files, stated, workbooks)
    columns = match_columns(origin, files, [dialect.names for dialect in dialects], wanted, stated.merge_schema)
    samples: list[list[str]] = [[] for _ in columns.read]
    for rows, places in zip(heads, columns.places, strict=True):
        for values, place in zip(samples, places, strict=True):
            values += [row[place] for row in rows] if isinstance(place, int) else [place or ""]
    # A decimal comma in any column, read or not, puts a 1.234 in doubt.
    with_commas = [column for column in zip(*heads[0], strict=True) if "," in "".join(column)]
    found = spellings([*samples, *with_commas], stated, {dialect.delimiter for dialect in dialects})
    cells = [SourceColumn(name, stored_name(at), "string", found[at]) for at, name in enumerate(columns.read.values())]
    layout = BatchLayout.of_text(cell.sql for cell in cells)
    parsers = {dialect: RowParser(dialect, stated, layout, ragged=workbooks) for dialect in dialects}
    readers = [(parsers[dialect], places) for dialect, places in zip(dialects, columns.places, strict=True)]

    def parse(position: int, pieces: Iterable[bytes]) -> Batches:
        parser, places = readers[position]
        return parser.batches(pieces, places)

    splittable = [not (dialect.multiline or is_wide(dialect.encoding)) for dialect in dialects]
    faults = {
        FaultKind.MALFORMED: (
            "has rows with more or fewer fields than the header, or with a quote that does not close",
            "Quote each field that holds the delimiter. If fields hold line breaks, set options: {multiLine: true}.",
        ),
        FaultKind.OTHER_HEADER: (
            "has a second header with its columns in another order",
            "Give all the rows of a file the same order of columns.",
        ),
        FaultKind.UNDECODED: NOT_UTF8,
    }
    stored = scan_text(origin, files, layout, parse, splittable, stated.sheet)
    return SourceTable.of(stored, cells, version, row_rules(origin.where, faults), columns.names)


def delimited_columns(origin: SourceFiles, files: Sequence[File], stated: TextOptions) -> list[str]:
    """The names of all the columns that `read_delimited` would find."""
    files, dialects, _ = _heads(origin, files, stated, suffix(files[0].path) == ".xlsx")
    return match_columns(origin, files, [dialect.names for dialect in dialects], lambda _: False).names


def _heads(
    origin: SourceFiles, files: Sequence[File], stated: TextOptions, workbooks: bool
) -> tuple[list[File], list[Dialect], list[list[Row]]]:
    """The files that are not blank, the dialect of each, and some of its whole rows."""
    if workbooks:
        stated = replace(stated, delimiter=",", quote='"', escape='"', encoding="utf-8", multiline=True)
    sizes, share = head_sizes(files), math.ceil(POOLED_ROWS / len(files))

    def look(position: int, like: Dialect | None) -> tuple[File, Dialect, list[Row]] | None:
        detected = detect(read_head(origin, files[position], sizes[position], stated.sheet), stated, like)
        if not detected:
            return None
        dialect, rows = detected
        width = len(dialect.names)
        rows = [(row + ("",) * width)[:width] for row in rows] if workbooks else rows
        rows = [row for row in rows if len(row) == width]
        return files[position], dialect, rows[:: math.ceil(len(rows) / share) or 1] if files[1:] else rows

    first = next(for_each_file(origin, files[:1], lambda _: look(0, None)))
    later = for_each_file(origin, files[1:], lambda position: look(position + 1, first[1] if first else None))
    found = list(filter(None, [first, *later]))
    if not found:
        raise origin.refuse(f"{files[0].shown} holds only blank lines")
    # Files of one export differ in whether their heads happen to hold a line break inside quotes.
    multiline = any(dialect.multiline for _, dialect, _ in found)
    dialects = [replace(dialect, multiline=multiline) for _, dialect, _ in found]
    return [file for file, _, _ in found], dialects, [rows for _, _, rows in found]
