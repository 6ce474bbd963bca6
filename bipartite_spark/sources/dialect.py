"""How a delimited file was saved, told from its head."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass

from bipartite_spark.settings.limits import LIMITS
from bipartite_spark.settings.yaml_text import wide_encoding
from bipartite_spark.sources.files import Head
from bipartite_spark.sources.spelling import BLANKS
from bipartite_spark.sources.text_options import TextOptions

WINDOWS_1252 = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(0x80, 0xA0)}
"""Where Windows-1252 differs from Latin-1."""

_DELIMITERS = ",;\t|"
_ROWS_ABOVE_HEADER = 50
_VALUE = re.compile(r"[-+$€£]?\d[\d\s.,:/+%TZ-]*")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totale|totaal)\W*", re.IGNORECASE)

Row = tuple[str, ...]


class UnreadableText(Exception):
    """The problem and its remedy."""


@dataclass(frozen=True)
class Dialect:
    """All that Spark's reader must be told. Files that share one are read together."""

    encoding: str
    delimiter: str
    quote: str
    escape: str
    multiline: bool
    names: Row
    """The header, with an empty name for each column that has none."""
    skipped: tuple[Row, ...]
    """The header as it is written, and the rows above it."""


def decode(head: Head, stated: str | None) -> tuple[str, str]:
    """The text of a head, and its encoding."""
    wide = wide_encoding(head.data)
    encoding = stated or wide or "utf-8"
    if wide and encoding.startswith("utf-16"):
        encoding = wide
    text = codecs.getincrementaldecoder(encoding)("replace").decode(head.data)
    unmarked = not (stated or wide or head.data.startswith(codecs.BOM_UTF8))
    # Text with any sound multi-byte character is damaged UTF-8 rather than Windows-1252.
    if unmarked and "\ufffd" in text and head.data.decode("utf-8", "ignore").isascii():
        encoding = "cp1252"
    if encoding == "cp1252":
        text = head.data.decode("latin-1").translate(WINDOWS_1252)
    if "\0" in text:
        raise UnreadableText("is not text", "Save it as CSV in UTF-8, or give its `format`.")
    if not head.complete:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1] or text
    return text.lstrip("\ufeff"), encoding


def detect(head: Head, stated: TextOptions) -> tuple[Dialect, list[Row]] | None:
    """The dialect and the data rows of a head, or None if it is blank."""
    text, encoding = decode(head, stated.encoding)
    delimiter, quote = _punctuation(text, stated)
    rows, escape = _parse(text, head.complete, delimiter, quote, stated.escape)
    if not any(map(any, rows[stated.skip_rows or 0 :])):
        return None
    start = stated.skip_rows or 0
    if stated.header and stated.skip_rows is None:
        start = _header_row(rows)
    start = next(index for index in range(start, len(rows)) if any(rows[index]))
    skipped = tuple(row for row in rows[: start + stated.header] if any(row))
    body = [row for row in rows[start + stated.header :] if any(row) and row not in skipped]
    names = rows[start] if stated.header else tuple(f"_c{index}" for index in range(len(rows[start])))
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(names)
    # Some programs end only the header, or only the other lines, with a delimiter.
    if not any(names[width:]) and not any(any(row[len(names) :]) for row in body):
        names = (names + ("",) * width)[:width]
    if head.complete:
        _refuse_total(body)
    breaks = any("\n" in cell or "\r" in cell for row in rows for cell in row) if quote and quote in text else False
    # Spark splits lines at single bytes, unless it reads the file as one stream.
    multiline = encoding.startswith(("utf-16", "utf-32")) or (breaks if stated.multiline is None else stated.multiline)
    rows_as_read = [tuple(cell.strip(BLANKS) for cell in row) for row in (names, *body)]
    return Dialect(encoding, delimiter, quote, escape, multiline, rows_as_read[0], skipped), rows_as_read[1:]


def _punctuation(text: str, stated: TextOptions) -> tuple[str, str]:
    """The delimiter and the quote."""
    hint = re.match(r'"?sep=(.)"?[,;\t]*[\r\n]', text)
    lines = [line[:5000] for line in re.split(r"[\r\n]+", text, maxsplit=100)[:100] if line.strip()]
    # A delimiter is on most lines, which a title's punctuation is not.
    candidates = [mark for mark in _DELIMITERS if 2 * sum(mark in line for line in lines) > len(lines)]
    candidates = candidates or [mark for mark in _DELIMITERS if lines and mark in lines[0]] or [","]
    if stated.delimiter or hint:
        candidates = [hint[1] if hint and not stated.delimiter else str(stated.delimiter)]
    sample = "\n".join(lines)[:20_000]
    delimiter, quote = candidates[0], '"'
    single_quotes = (
        '"' not in text and sum(line.startswith("'") or line.endswith("'") for line in lines) > len(lines) / 2
    )
    if len(candidates) > 1 or single_quotes:
        from clevercsv import Detector

        found = Detector().detect(sample, delimiters=candidates)
        if found and found.delimiter in candidates:
            delimiter, quote = found.delimiter, "'" if single_quotes and found.quotechar == "'" else quote
    return delimiter, quote if stated.quote is None else stated.quote


def _parse(text: str, complete: bool, delimiter: str, quote: str, escape: str | None) -> tuple[list[Row], str]:
    """The rows, and how a quote is escaped: doubled as spreadsheets do, or with a backslash as Spark does."""
    escapes = [escape] if escape else [quote, "\\"] if f"\\{quote}" in text else [quote]
    # Spark allows blanks after a closing quote, and Python does not.
    if quote and delimiter != " ":
        text = re.sub(rf"(?<=[^{re.escape(quote)}]{re.escape(quote)}) +(?=[{re.escape(delimiter)}\r\n]|$)", "", text)
    limit = csv.field_size_limit(LIMITS["bytes in a line"])
    try:
        for candidate in escapes:
            rows, line = [], 0
            reader = csv.reader(
                io.StringIO(text, newline=""),
                delimiter=delimiter,
                quotechar=quote or None,
                quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
                escapechar=None if candidate == quote else candidate,
                skipinitialspace=delimiter != " ",
                strict=True,
            )
            try:
                for row in reader:
                    rows.append(tuple(cell.strip(BLANKS) for cell in row))
                    line = reader.line_num
            except csv.Error as error:
                if complete or not rows or "end of data" not in str(error):
                    continue
            return rows, candidate
    finally:
        csv.field_size_limit(limit)
    remedy = 'Close it, and double each quote inside a quoted field; or set options: {quote: ""} if none is quoted.'
    raise UnreadableText(f"has a quote on line {line + 1} that does not close at the end of its field", remedy)


def _header_row(rows: list[Row]) -> int:
    """The first row that is as full as the table's, unless it only introduces a better header."""
    filled = [sum(map(bool, row)) for row in rows[: 4 * _ROWS_ABOVE_HEADER]]
    usual = max(Counter(filter(None, filled)).items(), key=lambda item: item[::-1], default=(0, 0))[0]
    width = max(Counter(len(row) for row in rows if any(row)).items(), key=lambda item: item[::-1])[0]
    # pandas leaves the name of its index column empty.
    full = [
        index
        for index, count in enumerate(filled)
        if count and count + (not rows[index][0]) >= max(usual, min(2, width)) and len(rows[index]) >= width - 1
    ]
    first = next(index for index, row in enumerate(rows) if any(row))
    if not full or full[0] > _ROWS_ABOVE_HEADER:
        return first
    header = full[0]
    for position, index in enumerate(full[1:_ROWS_ABOVE_HEADER], 1):
        above_values = position + 1 < len(full) and _has_values(rows[full[position + 1]])
        set_apart = index > full[position - 1] + 1 or rows[header][0].startswith("#") or len(rows[header]) != width
        if not _has_values(rows[index]) and above_values and set_apart:
            return index
        if _has_values(rows[index]) and not _has_values(rows[header]):
            break
    # A header with unnamed columns is less full than the values below it.
    if header > first and _has_values(rows[header]) and filled[header - 1] > 1:
        return header - 1
    return header


def _has_values(row: Row) -> bool:
    return any(_VALUE.fullmatch(cell) for cell in row)


def _refuse_total(body: list[Row]) -> None:
    """A spreadsheet's last row of totals would count as one more unit, and a very large one."""
    label = next(filter(None, body[-1])) if body else ""
    if _TOTAL.fullmatch(label) and not any(label in row for row in body[:-1]):
        raise UnreadableText(f"ends with a row of totals ({label!r})", "Delete that row or, if it is data, move it up.")
