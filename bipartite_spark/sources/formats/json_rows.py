"""JSON Lines as batches of text cells. `json_lines` makes the parser, and it runs in tasks.

Python's `json` module defines what a row is. A block whose values have the types that the heads showed goes through
Arrow's reader instead, which is several times faster and leaves the GIL to other tasks.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from bipartite_spark.settings.limits import LIMITS
from bipartite_spark.sources.files.batches import BatchLayout, FaultKind, RowFault, constant
from bipartite_spark.sources.files.streams import Unreadable, in_utf8, is_utf8, line_blocks

ONE_A_LINE = "Write one object on each line, as pandas does with to_json(orient='records', lines=True)."
OTHER_KEYS = pa.map_(pa.string(), pa.string())
_PLAIN_FLOATS = 1e-4, 1e10
"""The sizes between which Python and Arrow write a float alike."""

_decode = json.JSONDecoder(strict=False).decode


@dataclass(frozen=True)
class JsonStyle:
    """How one file is written."""

    encoding: str
    array: bool
    """Whether it is one array of objects."""

    def blocks(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        """The file as JSON Lines in UTF-8."""
        pieces = in_utf8(pieces, self.encoding)
        return line_blocks(_array_as_lines(pieces) if self.array else pieces)


@dataclass(frozen=True)
class RecordParser:
    """Reads some keys into columns, and any wanted key that no head showed into a last column of maps."""

    layout: BatchLayout
    types: Mapping[str, pa.DataType | None]
    """The keys that are read, each with the one type that it has in the heads."""
    known: frozenset[str]
    """All the keys in the heads."""
    wanted: Callable[[str], bool] | None
    """Whether a further key is read, or None to read all."""
    has_other_keys: bool
    checks_encoding: bool

    def batches(self, blocks: Iterable[bytes], constants: Mapping[str, str | None]) -> Iterator[pa.RecordBatch]:
        """The rows in `blocks`. `constants` stand in for the keys of their names."""
        for block in blocks:
            columns, others, faults = self._by_arrow(block) or self._by_python(block)
            rows = len(others)
            cells = [constant(constants[key], rows) if key in constants else columns[key] for key in self.types]
            if self.has_other_keys:
                cells.append(others)
            yield self.layout.batch(cells, rows, faults)

    def _is_other(self, key: str) -> bool:
        return self.has_other_keys and key not in self.known and (self.wanted is None or self.wanted(key))

    def _by_arrow(self, block: bytes) -> tuple[dict[str, pa.Array], pa.Array, list[RowFault]] | None:
        """The block's columns, or None if some line is not a plain record."""
        lines = block.count(b"\n")
        # Arrow's reader takes no notice of lines, so each must be seen to hold one whole object.
        if None in self.types.values() or not block.startswith(b"{") or not is_utf8(block):
            return None
        if block.count(b"}\n{") + block.count(b"}\r\n{") != lines - 1:
            return None
        schema, unexpected = pa.schema(self.types.items()), "infer" if self.has_other_keys else "ignore"
        try:
            table = arrow_json.read_json(
                pa.BufferReader(block),
                arrow_json.ReadOptions(use_threads=False, block_size=len(block) + 1),
                arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior=unexpected),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        if table.num_rows != lines or any(map(self._is_other, table.column_names)):
            return None
        columns = {key: table[key].combine_chunks() for key in self.types}
        for size in (pc.abs(column) for column in columns.values() if column.type == pa.float64()):
            plain = pc.and_(pc.greater_equal(size, _PLAIN_FLOATS[0]), pc.less(size, _PLAIN_FLOATS[1]))
            if pc.or_(plain, pc.equal(size, 0)).false_count:
                return None
        return {key: column.cast(pa.string()) for key, column in columns.items()}, pa.nulls(lines, OTHER_KEYS), []

    def _by_python(self, block: bytes) -> tuple[dict[str, pa.Array], pa.Array, list[RowFault]]:
        undecoded = self.checks_encoding and not is_utf8(block)
        rows: list[dict[str, Any]] = []
        faults: list[RowFault] = []
        for line in text_lines(block):
            record = parse_record(line)
            if record is None or (undecoded and "\ufffd" in line):
                kind = FaultKind.MALFORMED if record is None else FaultKind.UNDECODED
                faults.append(RowFault(len(rows), kind, line))
            rows.append(record or {})
        columns = {key: pa.array([as_text(row.get(key)) for row in rows], pa.string()) for key in self.types}
        late = {key for key in set().union(*rows) if self._is_other(key)}
        if not late:
            return columns, pa.nulls(len(rows), OTHER_KEYS), faults
        others = [[(as_text(key), as_text(row[key])) for key in row.keys() & late] for row in rows]
        return columns, pa.array(others, OTHER_KEYS), faults


def text_lines(block: bytes) -> list[str]:
    """The lines that are not blank."""
    lines = (line.decode(errors="replace").strip(" \t\x1a\xa0\u200b\ufeff") for line in block.splitlines())
    return [line for line in lines if line]


def parse_record(line: str) -> dict[str, Any] | None:
    """The object on a line, or None if the line holds anything else."""
    try:
        record = _decode(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def as_text(value: Any) -> str | None:
    """A JSON value as a cell. Whole numbers keep every digit, and 7.0 is 7."""
    if value is None:
        return None
    if isinstance(value, str):
        # JSON can spell half of a surrogate pair, which UTF-8 cannot.
        return value if value.isascii() else value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if isinstance(value, float) and abs(value) < 2**53:
        return repr(value).removesuffix(".0")
    return str(value) if type(value) is int else json.dumps(value, separators=(",", ":"))


def arrow_type(values: Iterable[Any]) -> pa.DataType | None:
    """The type in which Arrow reads these values without loss, if there is one."""
    kinds = {type(value) for value in values}
    for held, kind in (({str}, pa.string()), ({int}, pa.int64()), ({int, float}, pa.float64()), ({bool}, pa.bool_())):
        if kinds <= held:
            return kind
    return None


def _array_as_lines(pieces: Iterable[bytes]) -> Iterator[bytes]:
    data, limit = bytearray(), LIMITS["bytes in a JSON array"]
    for piece in pieces:
        data += piece
        if len(data) > limit:
            raise Unreadable(f"is past the limit of {limit:,} bytes in a JSON array", ONE_A_LINE)
    try:
        records = json.loads(data.decode("utf-8-sig"), strict=False)
    except (ValueError, RecursionError) as error:
        raise Unreadable(f"is neither JSON Lines nor a whole JSON array: {error}", ONE_A_LINE) from None
    return (json.dumps(record).encode() + b"\n" for record in records)
