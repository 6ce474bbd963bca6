"""A CSV file's dialect: its encoding, delimiter, quote and header, told from its head.

`delimited` calls `detect` on the driver for each file. `csv_rows` then reads the file in tasks with `records`.
"""

from __future__ import annotations

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from bipartite_spark.settings.limits import LIMITS
from bipartite_spark.sources.files.options import TextOptions, codec
from bipartite_spark.sources.files.streams import Head, Unreadable, in_utf8, is_wide
from bipartite_spark.sources.values.spelling import BLANKS

_NARROW = ["utf_8", "cp1252", "latin_1"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_SAMPLE = 8000
_DELIMITERS = ",;\t|"
_ROWS_ABOVE_HEADER = 50
_VALUE = re.compile(r"[-+$€£]?\d[\d\s.,:/+%TZ-]*")

Row = tuple[str, ...]


@dataclass(frozen=True)
class Dialect:
    """All that a task must know in order to read any part of a file."""

    encoding: str
    delimiter: str
    quote: str
    escape: str
    multiline: bool
    names: Row
    """The header, with an empty name for each column that has none."""
    skipped: tuple[Row, ...]
    """The header as it is written, and the rows above it."""
    preamble: str
    """The text of the file down to its first row of data."""


def decode(head: Head, stated: str | None) -> tuple[str, str]:
    """Turn the head of a file into text.

    Args:
        head: The file's first bytes.
        stated: The encoding in the source's options, or None to detect it.

    Returns:
        The text down to its last whole line, and its encoding.

    Raises:
        Unreadable: If the bytes are not text.
    """
    encoding = stated if stated and not is_wide(stated) else _encoding(head, stated)
    text = b"".join(in_utf8([head.data], encoding)).decode(errors="replace")
    # Most bytes pass for UTF-16, but then as one line of foreign letters.
    if "\0" in text or (is_wide(encoding) and not re.search("[ -~]{2}|[\r\n]", text)):
        raise Unreadable("is not text", "Save it as CSV in UTF-8, or give its `format`.")
    if not head.complete:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1] or text
    return text.removeprefix("\ufeff"), encoding


def detect(head: Head, stated: TextOptions, like: Dialect | None = None) -> tuple[Dialect, list[Row]] | None:
    """Find how a delimited file was saved.

    Args:
        head: The file's first bytes.
        stated: The source's options, which win over detection.
        like: The dialect of another file of the source. If both start alike, its delimiter and quote are taken.

    Returns:
        The dialect and the head's rows of data, or None if the head is blank.

    Raises:
        Unreadable: If the file is not text, or has a quote that does not close.
    """
    text, encoding = decode(head, stated.encoding)
    if like and like.preamble and text.startswith(like.preamble):
        delimiter, quote = like.delimiter, like.quote
    else:
        delimiter, quote = _punctuation(text, stated)
    rows, ends, escape = _parse(text, head.complete, delimiter, quote, stated.escape)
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
    breaks = any("\n" in cell or "\r" in cell for row in rows for cell in row) if quote and quote in text else False
    multiline = breaks if stated.multiline is None else stated.multiline
    preamble = text[: [0, *ends][start + stated.header]]
    return Dialect(encoding, delimiter, quote, escape, multiline, names, skipped, preamble), body


def records(
    lines: Iterable[str], delimiter: str, quote: str, escape: str, multiline: bool
) -> Iterator[tuple[Row, bool]]:
    """Each row, without blanks around its cells, and whether its quotes close where their fields end.

    Args:
        lines: the text, each line with its line end.
        delimiter: what stands between fields.
        quote: what encloses a field, or nothing.
        escape: what stands before a quote inside a field: another quote, or a backslash as Spark writes.
        multiline: whether a quoted field may hold line breaks.
    """
    csv.field_size_limit(max(csv.field_size_limit(), LIMITS["bytes in a line"]))
    style = csv.reader(
        [],
        delimiter=delimiter,
        quotechar=quote or None,
        quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
        skipinitialspace=delimiter != " ",
        strict=multiline,
    ).dialect
    if quote and escape != quote:
        escaped = re.compile(f"{re.escape(escape)}([{re.escape(quote + escape)}])")
        lines = (escaped.sub(lambda found: quote * 2 if found[1] == quote else found[1], line) for line in lines)
    if not multiline:
        for line in lines:
            try:
                cells = next(csv.reader([line], style))
            except csv.Error:  # Python 3.10 refuses a zero byte.
                cells = [line]
            yield tuple([cell.strip(BLANKS) for cell in cells]), not (cells and cells[-1].endswith(("\n", "\r")))
        return
    last, starts_row = "", True

    def unpadded() -> Iterator[str]:
        nonlocal last, starts_row
        for last in lines:
            reopened, starts_row = "" if starts_row else quote, False
            if quote and delimiter != " " and quote + " " in last:
                yield _without_padding(reopened + last, delimiter, quote)[len(reopened) :]
            else:
                yield last

    reader = csv.reader(unpadded(), style)
    while True:
        starts_row = True
        try:
            for cells in reader:
                starts_row = True
                yield tuple([cell.strip(BLANKS) for cell in cells]), True
            return
        except csv.Error:
            yield (last.strip(BLANKS) or quote,), False


def _without_padding(line: str, delimiter: str, quote: str) -> str:
    """A line without blanks after its closing quotes, which Python does not allow."""
    delimiter, quote = re.escape(delimiter), re.escape(quote)
    field = rf"(?:^|{delimiter}) *(?:{quote}[^{quote}]*{quote}?)+"
    return re.sub(rf"({field})(?: +(?=[{delimiter}\r\n]|$))?", r"\1", line)


def _encoding(head: Head, wide: str | None) -> str:
    """The encoding of a head or, if a `wide` one is stated, its order of bytes."""
    from charset_normalizer import from_bytes

    if wide or b"\0" in head.data[:_SAMPLE]:
        choices = [name for name in _WIDE if codec(name).startswith((wide or "")[:6])]
    else:
        # Any bytes pass for Windows-1252, so text with a sound character of several bytes is UTF-8, damaged or not.
        choices = _NARROW if head.data.decode(errors="ignore").isascii() else _NARROW[:1]
    # A head that is cut off may end in the middle of a character.
    data = head.data if head.complete else head.data[: (head.data.rfind(b"\n") + 1 & ~3) or None]
    found = from_bytes(data, cp_isolation=choices, threshold=math.inf, preemptive_behaviour=False).best()
    return codec(found.encoding) if found else wide or "utf-8"


def _punctuation(text: str, stated: TextOptions) -> tuple[str, str]:
    """The delimiter and the quote."""
    hint = re.match(r'"?sep=(.)"?[,;\t]*[\r\n]', text)
    given = stated.delimiter or (hint and hint[1])
    sample = text[: max(text.rfind("\n", 0, _SAMPLE), text.rfind("\r", 0, _SAMPLE)) + 1 or _SAMPLE]
    found = None
    # Importing the library takes a third of a second, which text with nothing to choose between is spared.
    if re.search("'" if given else "[';\t|]", sample):
        from clevercsv import Detector

        found = Detector().detect(sample, delimiters=list(given or _DELIMITERS))
    quote = "'" if found and found.quotechar == "'" else '"'
    return given or (found and found.delimiter) or ",", quote if stated.quote is None else stated.quote


def _parse(
    text: str, complete: bool, delimiter: str, quote: str, escape: str | None
) -> tuple[list[Row], list[int], str]:
    """The rows, where in the text each ends, and the first way of escaping a quote with which all quotes close."""
    for candidate in [escape] if escape else [quote, "\\"] if f"\\{quote}" in text else [quote]:
        rows: list[Row] = []
        ends: list[int] = []
        lines = io.StringIO(text, newline="")
        for row, closed in records(lines, delimiter, quote, candidate, multiline=True):
            if not closed:
                break
            rows.append(row)
            ends.append(lines.tell())
        else:
            return rows, ends, candidate
        if rows and not complete and lines.tell() == len(text):
            return rows, ends, candidate
    line = len(io.StringIO(text[: ends[-1] if ends else 0], newline="").readlines()) + 1
    remedy = 'Close it, and double each quote inside a quoted field; or set options: {quote: ""} if none is quoted.'
    raise Unreadable(f"has a quote on line {line} that does not close at the end of its field", remedy)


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
