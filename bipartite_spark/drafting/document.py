"""Settings as YAML with comments. Whatever users' names hold, they stay text in a value, a comment and SQL."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from bipartite_spark.planning.windows import day_text
from bipartite_spark.storage.partitions import identifier

CONFIRM = "CONFIRM"
"""Starts the comment of a setting that the files cannot settle."""
_LINE = 118
_PLAIN = re.compile(
    r"(?!(null|true|false|yes|no|on|off|y|n)$)[A-Za-z_][\w./-]*|\.\.?/[\w./-]+", re.ASCII | re.IGNORECASE
)
_PLAIN_IN_SQL = re.compile(r"(?!current_|session_)[a-z]+(_[a-z0-9]+)+|quantity|qty|price|amount")


@dataclass(frozen=True)
class Entry:
    """One key of the settings.

    Attributes:
        key: Its name.
        value: A plain value, a `Block`, or a list of blocks.
        comment: Why it has that value.
        confirm: Whether the files cannot settle it, so that the user must.
        is_off: Whether it is only a suggestion, written as a comment.
    """

    key: str
    value: Any
    comment: str = ""
    confirm: bool = False
    is_off: bool = False


class Block(tuple[Entry, ...]):
    """The entries of a map, a line each."""

    def plain(self) -> dict[str, Any]:
        """The settings as a dict of text, numbers and lists."""
        return {entry.key: _plain(entry.value) for entry in self if not entry.is_off}

    def to_confirm(self, within: str = "") -> Iterator[tuple[str, Entry]]:
        """The entries that the user must confirm, each with its dotted key."""
        for entry in self:
            if entry.confirm:
                yield within + entry.key, entry
            for block in _blocks(entry.value):
                yield from block.to_confirm(f"{within}{entry.key}.")

    def text(self, heading: str) -> str:
        """The YAML, under a comment."""
        lines = _comment(heading, "")
        for entry in self:
            own = list(_lines(entry, ""))
            lines += ["", *own] if own[1:] or "".join(lines[-1:]).startswith((" ", "#")) else own
        return "\n".join(lines) + "\n"


def printable(text: str) -> str:
    """The text on one line, with an escape for each character that a terminal or YAML would act on."""
    return "".join(each if each.isprintable() else _escape(ord(each)) for each in text)


def column_sql(name: str) -> str:
    """A column's name in SQL."""
    return name if _PLAIN_IN_SQL.fullmatch(name) else identifier(name)


def _escape(code: int) -> str:
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def _blocks(value: Any) -> Sequence[Block]:
    if isinstance(value, Block):
        return [value]
    return [part for part in value if isinstance(part, Block)] if isinstance(value, list) else []


def _plain(value: Any) -> Any:
    if isinstance(value, Block):
        return value.plain()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return day_text(value) if isinstance(value, datetime) else value


def _flow(value: Any) -> str:
    """A value on one line."""
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{_flow(key)}: {_flow(part)}' for key, part in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, datetime):
        return json.dumps(text) if "T" in (text := day_text(value)) else text
    if isinstance(value, str) and _PLAIN.fullmatch(value):
        return value
    return printable(json.dumps(value, ensure_ascii=False))


def _comment(text: str, indent: str) -> list[str]:
    start = f"{indent}# "
    return textwrap.wrap(printable(text), _LINE, initial_indent=start, subsequent_indent=start, break_on_hyphens=False)


def _lines(entry: Entry, indent: str) -> Iterator[str]:
    value, blocks = entry.value, _blocks(entry.value)
    head = f"{indent}{'# ' if entry.is_off else ''}{_flow(entry.key)}:"
    line = head if blocks else f"{head} {_flow(value)}"
    is_listed = not blocks and isinstance(value, list) and len(line) > _LINE - 20
    line = head if is_listed else line
    comment = printable(f"{CONFIRM}: {entry.comment}" if entry.confirm else entry.comment)
    if comment and len(line) + len(comment) + 3 <= _LINE:
        yield f"{line} # {comment}"
    else:
        yield from (*_comment(comment, indent), line)
    if is_listed:
        yield from (f"{indent}  - {_flow(part)}" for part in value)
    for block in blocks:
        inner = indent + ("  " if block is value else "    ")
        first, *others = (line for part in block for line in _lines(part, inner))
        yield from (first if block is value else f"{indent}  - {first.lstrip()}", *others)
