"""Delimited text as batches of text cells. `delimited` makes the parser, and it runs in tasks.

Python's `csv` module defines what a row is. A block in which it would find nothing to skip or report goes through
Arrow's reader instead, which is many times faster and leaves the GIL to other tasks.
"""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bipartite_spark.sources.files.batches import BatchLayout, FaultKind, RowFault, constant
from bipartite_spark.sources.files.options import TextOptions
from bipartite_spark.sources.files.streams import in_utf8, is_utf8, line_blocks
from bipartite_spark.sources.formats.dialect import Dialect, Row, records
from bipartite_spark.sources.values.spelling import BLANKS

_CELLS_IN_A_BATCH = 200_000


@dataclass(frozen=True)
class RowParser:
    """Reads the files of one dialect."""

    dialect: Dialect
    stated: TextOptions
    layout: BatchLayout
    ragged: bool = False
    """Whether a row may leave out its last cells, as in a workbook."""

    def batches(self, pieces: Iterable[bytes], places: Sequence[int | str | None]) -> Iterator[pa.RecordBatch]:
        """The rows in `pieces`. Each of the layout's columns is the field at a position, or a constant."""
        fields = sorted({place for place in places if isinstance(place, int)} or {0})
        for columns, faults in self._columns(line_blocks(in_utf8(pieces, self.dialect.encoding)), fields):
            by_field, rows = dict(zip(fields, map(self._without_empties, columns), strict=True)), len(columns[0])
            cells = [by_field[place] if isinstance(place, int) else constant(place, rows) for place in places]
            yield self.layout.batch(cells, rows, faults)

    def _columns(self, blocks: Iterator[bytes], fields: list[int]) -> Iterator[tuple[list[pa.Array], list[RowFault]]]:
        quote, rest = self.dialect.quote.encode() if self.dialect.multiline else b"", b""
        for block in blocks:
            if quote:
                block, rest = _cut_outside_quotes(rest + block, quote)
            if (columns := self._by_arrow(block, fields)) is not None:
                yield columns, []
            elif quote:
                # The block was not seen to end outside quotes, so no later one is known to start with a row.
                yield from self._by_python(chain([block, rest], blocks), fields)
                return
            else:
                yield from self._by_python([block], fields)
        yield from self._by_python([rest], fields)

    def _by_arrow(self, block: bytes, fields: list[int]) -> list[pa.Array] | None:
        """The block's columns, or None if some line is not a plain row of data."""
        dialect = self.dialect
        if not (dialect.delimiter + dialect.quote).isascii() or not is_utf8(block):
            return None
        block = block.removeprefix(dialect.preamble.encode())
        if dialect.quote and dialect.quote.encode() in block:
            escaped = dialect.escape != dialect.quote and dialect.escape.encode() in block
            if escaped or not pc.match_substring_regex(pa.scalar(block), self._plainly_quoted).as_py():
                return None
        names = [str(position) for position in range(len(dialect.names))]
        chosen = [names[field] for field in fields]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
                arrow_csv.ParseOptions(
                    delimiter=dialect.delimiter, quote_char=dialect.quote or False, newlines_in_values=dialect.multiline
                ),
                arrow_csv.ConvertOptions(
                    check_utf8=False, column_types=dict.fromkeys(chosen, pa.string()), include_columns=chosen
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [pc.utf8_trim(column.combine_chunks(), BLANKS) for column in table.columns]
        words = pa.array({"", *(cell.lower() for row in dialect.skipped for cell in row)})
        suspects = None
        for column in columns:
            cells = column if suspects is None else column.take(suspects)
            found = pc.indices_nonzero(pc.is_in(pc.utf8_lower(cells), words))
            suspects = found if suspects is None else suspects.take(found)
            if not len(suspects):
                return columns
        return None

    @cached_property
    def _plainly_quoted(self) -> str:
        """Matches a block in which quotes only enclose whole fields, on one line unless the dialect allows more."""
        quote, delimiter = (rf"\x{ord(mark):02x}" for mark in (self.dialect.quote, self.dialect.delimiter))
        ends = "" if self.dialect.multiline else r"\r\n"
        field = rf"(?:{quote}[^{quote}{ends}]*{quote})+|[^{quote}{delimiter}\r\n]*"
        return rf"\A(?:(?:{field})[{delimiter}\r\n])*\z"

    def _by_python(self, blocks: Iterable[bytes], fields: list[int]) -> Iterator[tuple[list[pa.Array], list[RowFault]]]:
        rows = self._judged_rows(blocks)
        while batch := list(islice(rows, _CELLS_IN_A_BATCH // len(self.dialect.names) + 1)):
            faults = [RowFault(at, fault, text) for at, (_, fault, text) in enumerate(batch) if fault is not None]
            yield [pa.array([row[field] for row, _, _ in batch], pa.string()) for field in fields], faults

    def _judged_rows(self, blocks: Iterable[bytes]) -> Iterator[tuple[Row, FaultKind | None, str]]:
        """Each row of data at the header's width, with its fault if it has one, and its text."""
        dialect, width = self.dialect, len(self.dialect.names)
        # A task that starts in the middle of a file has no line numbers, so headers are known by what they hold.
        skipped = {(row + ("",) * width)[: max(width, len(row))] for row in dialect.skipped}
        header = sorted(name.lower() for name in dialect.names) if self.stated.header else []
        names, undecoded = set(header), False

        def lines() -> Iterator[str]:
            nonlocal undecoded
            for block in blocks:
                undecoded = undecoded or not (self.stated.encoding or is_utf8(block))
                yield from io.StringIO(block.decode(errors="replace"), newline="")

        for row, closed in records(lines(), dialect.delimiter, dialect.quote, dialect.escape, dialect.multiline):
            full = row + ("",) * (width - len(row))
            if not any(row) or full in skipped:
                continue
            fault = None
            if not closed or (len(row) != width and (any(row[width:]) or not self.ragged)):
                fault = FaultKind.MALFORMED
            elif row[0].lower() in names and sorted(map(str.lower, row)) == header:
                if [cell.lower() for cell in row] == [name.lower() for name in dialect.names]:
                    continue
                fault = FaultKind.OTHER_HEADER
            elif undecoded and any("\ufffd" in cell for cell in row):
                fault = FaultKind.UNDECODED
            yield full, fault, "" if fault is None else dialect.delimiter.join(row)

    def _without_empties(self, column: pa.Array) -> pa.Array:
        empty = pc.is_in(column, pa.array({"", self.stated.null_value or ""}))
        return pc.if_else(empty, pa.scalar(None, pa.string()), column) if empty.true_count else column


def _cut_outside_quotes(block: bytes, quote: bytes) -> tuple[bytes, bytes]:
    """The block down to its last line end after an even number of quotes, and the rest."""
    end, count = len(block), block.count(quote)
    while count % 2:
        earlier = block.rfind(b"\n", 0, block.rfind(quote, 0, end)) + 1
        end, count = earlier, count - block.count(quote, earlier, end)
    return block[:end], block[end:]
