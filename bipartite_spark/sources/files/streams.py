"""A file's bytes as blocks of whole lines in UTF-8, whatever it was packed or encoded in.

`scanning` and the parsers in `formats` call this, on the driver and in tasks. Nothing here needs Spark.
"""

from __future__ import annotations

import bz2
import codecs
import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, time
from typing import IO

from bipartite_spark.settings.limits import LIMITS

BLOCK_BYTES = 4 << 20
PACKED = (".gz", ".bz2", ".zip", ".xlsx")
LINE_END = re.compile(rb"[\r\n]")


class Unreadable(Exception):
    """What is wrong with a file, said without its name, and the remedy."""


class LongLine(Unreadable):
    """A line is past the limit."""

    def __init__(self) -> None:
        problem = f"has a line past the limit of {LIMITS['bytes in a line']:,} bytes in a line"
        super().__init__(problem, "Check that the file is text with one row on each line.")


@dataclass(frozen=True)
class Head:
    """The first lines of a file, unpacked."""

    data: bytes
    complete: bool


def suffix(path: str) -> str:
    """The last ending of a file's name, in lower case and with its dot."""
    return os.path.splitext(path)[1].lower()


@contextmanager
def damage_as_unreadable() -> Iterator[None]:
    """Raise `Unreadable` in place of the errors that each way of packing has for a cut-off or damaged file."""
    try:
        yield
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise Unreadable(f"cannot be read: {reason}", "Check that it is whole and readable.") from None


def unpacked(path: str, stream: IO[bytes], sheet: str | None = None) -> Iterator[bytes]:
    """The contents of a file, in pieces. A workbook's sheet comes as CSV in UTF-8."""
    ending = suffix(path)
    if ending == ".xlsx":
        return _sheet_as_csv(stream, sheet)
    opener = {".gz": gzip.open, ".bz2": bz2.open, ".zip": _only_member}.get(ending)
    contents = opener(stream) if opener else stream  # type: ignore[operator]
    return iter(lambda: contents.read(1 << 16), b"")


def first_lines(pieces: Iterator[bytes], size: int) -> Head:
    """The head of some text. A line is known to be whole once three more bytes follow its line end."""
    data, searched = bytearray(), size
    for piece in pieces:
        data += piece
        if end := LINE_END.search(data, searched):
            if len(data) > end.end() + 3:
                return Head(bytes(data[: end.end() + 3]), complete=False)
        elif len(data) > size + LIMITS["bytes in a line"]:
            # A JSON array may be all one line, and has a limit of its own.
            if data[:100].lstrip(codecs.BOM_UTF8 + b" \r\n").startswith(b"["):
                return Head(bytes(data[:size]), complete=False)
            raise LongLine
        else:
            searched = max(size, len(data))
    return Head(bytes(data), complete=True)


def line_range(stream: IO[bytes], start: int, end: int, size: int) -> Iterator[bytes]:
    """The lines that belong to bytes `start` to `end` of `size`. Adjacent ranges share no line and lose none."""

    def after_line_end(position: int) -> int:
        stream.seek(position)
        while position < size and (piece := stream.read(1 << 16)):
            if found := LINE_END.search(piece):
                return min(position + found.end(), size)
            position += len(piece)
        return size

    position, end = after_line_end(start) if start else 0, after_line_end(end)
    stream.seek(position)
    while position < end:
        piece = stream.read(min(BLOCK_BYTES, end - position))
        if not piece:
            raise EOFError("it has become shorter since the run began")
        position += len(piece)
        yield piece


def is_wide(encoding: str) -> bool:
    """Whether a line end takes several bytes, so that text cannot be split where one byte looks like it."""
    return encoding.startswith(("utf-16", "utf-32"))


def in_utf8(pieces: Iterable[bytes], encoding: str) -> Iterable[bytes]:
    """The same text in UTF-8, with U+FFFD for what is not in the encoding. UTF-8 itself passes unchecked."""
    if encoding == "utf-8":
        return pieces
    # With its undefined bytes kept apart, Windows-1252 also reads all of Latin-1.
    decoder = codecs.getincrementaldecoder(encoding)("backslashreplace" if encoding == "cp1252" else "replace")
    return (decoder.decode(piece).encode() for piece in pieces)


def line_blocks(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Blocks of about `BLOCK_BYTES` that each end with a line end, and start without a byte-order mark."""
    held: list[bytes] = []
    size = open_line = 0
    for piece in pieces:
        first = LINE_END.search(piece)
        if open_line + (first.start() if first else len(piece)) > LIMITS["bytes in a line"]:
            raise LongLine
        cut = max(piece.rfind(b"\n"), piece.rfind(b"\r")) + 1
        open_line = len(piece) - cut + (0 if cut else open_line)
        size += len(piece)
        if cut and size >= BLOCK_BYTES:
            yield b"".join([*held, piece[:cut]]).removeprefix(codecs.BOM_UTF8)
            held, size = [piece[cut:]], open_line
        else:
            held.append(piece)
    if size:
        yield b"".join([*held, b"\n" if open_line else b""]).removeprefix(codecs.BOM_UTF8)


def is_utf8(data: bytes) -> bool:
    """Whether the bytes are valid UTF-8."""
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _only_member(stream: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(stream)
    names = [each.filename for each in archive.infolist() if each.file_size]
    names = [name for name in names if not os.path.basename(name).startswith(".")]
    if len(names) != 1:
        raise Unreadable(f"is a zip archive of {len(names)} files", "Unpack it, or pack each file by itself.")
    try:
        return archive.open(names[0])
    except RuntimeError:
        raise Unreadable("is a zip archive with a password or an unusual compression", "Unpack it.") from None


def _sheet_as_csv(stream: IO[bytes], name: str | None) -> Iterator[bytes]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    except (KeyError, SyntaxError, zipfile.BadZipFile):
        raise Unreadable("is not a whole Excel workbook, or has a password", "Save the sheet as CSV.") from None
    filled = [sheet for sheet in book.worksheets if any(map(any, sheet.values))]
    chosen = [sheet for sheet in filled if sheet.title == name or (name is None and sheet.sheet_state == "visible")]
    if len(chosen) != 1:
        titles = ", ".join(f"`{sheet.title}`" for sheet in filled)
        problem = f"has no sheet `{name}` with data" if name else f"has {len(chosen)} sheets with data"
        raise Unreadable(problem, f"Choose one of {titles} with options: {{sheet: NAME}}." if filled else "")
    # Some programs write a wrong size into a sheet, which would cut rows off. Without it, rows differ in length.
    width = min(chosen[0].max_column or 0, 1000)
    chosen[0].reset_dimensions()
    text = io.StringIO()
    writer = csv.writer(text)
    for row in chosen[0].values:
        cells = [cell.date() if isinstance(cell, datetime) and cell.time() == time() else cell for cell in row]
        writer.writerow(cells + [None] * (width - len(cells)))
        if text.tell() > 1 << 16:
            yield text.getvalue().encode()
            text.seek(0)
            text.truncate()
    yield text.getvalue().encode()
