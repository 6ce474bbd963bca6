"""JSON Lines, or a JSON array, as a `SourceTable` of text. No scan is spent on a schema, and no id is rounded.

`reading` calls this. The keys are taken from the heads of the files, and `json_rows` parses the records in tasks.
"""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from bipartite_spark.sources.files.batches import NOT_UTF8, BatchLayout, FaultKind, row_rules
from bipartite_spark.sources.files.headers import Wanted, enforce_width, missing_column
from bipartite_spark.sources.files.listing import File, SourceFiles, describe
from bipartite_spark.sources.files.options import TextOptions
from bipartite_spark.sources.files.scanning import (
    POOLED_ROWS,
    Batches,
    for_each_file,
    head_sizes,
    opened,
    read_head,
    scan_text,
)
from bipartite_spark.sources.files.streams import Unreadable, first_lines, is_wide, unpacked
from bipartite_spark.sources.formats.dialect import decode
from bipartite_spark.sources.formats.json_rows import (
    ONE_A_LINE,
    OTHER_KEYS,
    JsonStyle,
    RecordParser,
    arrow_type,
    as_text,
    parse_record,
    text_lines,
)
from bipartite_spark.sources.table import SourceColumn, SourceTable, stored_name
from bipartite_spark.sources.values.cells import literal
from bipartite_spark.sources.values.spelling import BLANKS, Spelling, spellings

_OTHERS = "_bipartite_other_keys"


@dataclass(frozen=True)
class JsonHead:
    """How a JSON file is written, its first records, and whether those are all that it has."""

    style: JsonStyle
    lines: list[str]
    complete: bool

    @property
    def splittable(self) -> bool:
        """Whether the file can be cut at any line end."""
        return not (self.style.array or is_wide(self.style.encoding))


def json_head(origin: SourceFiles, file: File, size: int, encoding: str | None) -> JsonHead:
    """How a file is written, and its first records, one on each line."""
    head = read_head(origin, file, size)
    text, encoding = decode(head, encoding)
    style = JsonStyle(encoding, array=text.lstrip().startswith("["))
    if style.array:
        with opened(origin, file) as stream:
            head = first_lines(style.blocks(unpacked(file.path, stream)), size)
        text = decode(head, "utf-8")[0]
    return JsonHead(style, text_lines(text.encode()), head.complete)


@dataclass(frozen=True)
class _Sample:
    """What the records in one head hold."""

    values: dict[str, list[Any]]
    """Some values of each key."""
    always: set[str]
    """The keys that every record has."""


def _sample(lines: Sequence[str], most: int, wanted: Wanted) -> _Sample:
    records = [record for record in map(parse_record, lines) if record is not None]
    if lines and (not records or lines[0] == "{"):
        raise Unreadable("is not JSON Lines, nor an array of objects", ONE_A_LINE)
    counts = Counter(key for record in records for key in record)
    values: dict[str, list[Any]] = {key: [] for key in counts}
    chosen = set(filter(wanted, counts) if wanted else counts)
    for record in records:
        for key in record.keys() & chosen:
            values[key] += [] if record[key] is None else [record[key]]
    values = {key: seen[:: math.ceil(len(seen) / most) or 1] for key, seen in values.items()}
    return _Sample(values, {key for key, count in counts.items() if count == len(records)})


def _refuse_renamed_keys(origin: SourceFiles, samples: Mapping[File, _Sample], wanted: Wanted) -> None:
    """Records may leave keys out. But a file that never has a usual key, and always has a new one, has renamed it."""
    kinds = {(frozenset(sample.values), frozenset(sample.always)): file for file, sample in samples.items()}
    sometimes = {key for keys, always in kinds for key in keys - always}
    usual = {key: (keys, file) for (keys, always), file in kinds.items() for key in sorted(always - sometimes)}
    for key in filter(wanted, usual) if wanted else usual:
        known, holder = usual[key]
        for (keys, always), file in kinds.items():
            if key not in keys and always - known - sometimes:
                raise missing_column(origin, key, holder, file)


def read_json(origin: SourceFiles, files: Sequence[File], stated: TextOptions, wanted: Wanted) -> SourceTable:
    """Open JSON Lines files or JSON arrays, with a column of text for each key.

    Args:
        origin: The source that the files belong to.
        files: The files to read.
        stated: What the source's options say about its text.
        wanted: Whether a column of some name is to be read. None reads all.

    Returns:
        The rows, which are not read until an action needs them.

    Raises:
        InputError: If a file holds no JSON objects, or has renamed a key that is read.
    """
    sizes, share = head_sizes(files), math.ceil(POOLED_ROWS / len(files))

    def look(position: int) -> tuple[JsonHead, _Sample]:
        head = json_head(origin, files[position], sizes[position], stated.encoding)
        return replace(head, lines=[]), _sample(head.lines, share, wanted)

    heads, samples = zip(*for_each_file(origin, files, look), strict=True)
    if not stated.merge_schema:
        _refuse_renamed_keys(origin, dict(zip(files, samples, strict=True)), wanted)
    values: dict[str, list[Any]] = defaultdict(list)
    for key, seen in (item for sample in samples for item in sample.values.items()):
        values[key] += seen
    if not values:
        raise origin.refuse(f"{files[0].shown} holds no records")
    folders = [origin.folders(file) for file in files]
    for key, value in (item for own_folders in folders for item in own_folders.items()):
        values[key].append(value or "")
    enforce_width(len(values), origin.where)
    types = {key: arrow_type(seen) for key, seen in values.items() if wanted is None or wanted(key)}
    found = _spellings([values[key] for key in types], stated)
    cells = [SourceColumn(key, stored_name(at), "string", found[at]) for at, key in enumerate(types)]
    partial = not all(head.complete for head in heads)
    fields = [(cell.sql, pa.string()) for cell in cells]
    if partial:
        fields.append((_OTHERS, OTHER_KEYS))
    layout = BatchLayout(pa.schema(fields))
    parser = RecordParser(layout, types, frozenset(values), wanted, partial, checks_encoding=not stated.encoding)
    styles, splittable = [head.style for head in heads], [head.splittable for head in heads]

    def parse(position: int, pieces: Iterable[bytes]) -> Batches:
        return parser.batches(styles[position].blocks(pieces), folders[position])

    def search(key: str) -> SourceColumn | None:
        seen = _first_values(origin, files, heads, key)
        sql = f"try_element_at({_OTHERS}, {literal(key)})"
        return SourceColumn(key, sql, "string", _spellings([seen], stated)[0]) if seen else None

    faults = {
        FaultKind.MALFORMED: ("has lines that are not one JSON object", ONE_A_LINE),
        FaultKind.UNDECODED: NOT_UTF8,
    }
    stored = scan_text(origin, files, layout, parse, splittable)
    table = SourceTable.of(stored, cells, describe(files), row_rules(origin.where, faults), list(values))
    table.search = search if partial else None
    return table


def _spellings(columns: Sequence[Sequence[Any]], stated: TextOptions) -> list[Spelling]:
    texts = [[(as_text(value) or "").strip(BLANKS) for value in column] for column in columns]
    # JSON's numbers have a decimal point wherever they were written.
    return spellings(texts, stated, delimiters=",")


def _first_values(origin: SourceFiles, files: Sequence[File], heads: Sequence[JsonHead], key: str) -> list[str]:
    """Some values of a key that no head shows. Only text that holds its name is parsed, so a mistyped one is quick."""
    layout, styles = BatchLayout.of_text(["value"]), [head.style for head in heads]
    # Programs differ in which other characters they escape.
    plain_part = max(re.split(r"[^\w .-]", f"\0{key}\0", flags=re.ASCII), key=len)
    mark = (f'"{key}"' if plain_part == key else plain_part).encode()

    def parse(position: int, pieces: Iterable[bytes]) -> Batches:
        for block in styles[position].blocks(pieces):
            if mark in block:
                values = (as_text((parse_record(line) or {}).get(key)) for line in text_lines(block))
                if found := [value for value in values if value is not None][:100]:
                    yield layout.batch([pa.array(found, pa.string())], len(found))
                    return

    rows = scan_text(origin, files, layout, parse, [head.splittable for head in heads])
    return [row[0] for row in rows.select("value").dropna().limit(100).collect()]
