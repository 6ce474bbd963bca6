"""YAML as people save it.

Scalars stay text, and each setting converts its own. So `no`, `007` and `2026-01-01` keep their spelling where text is
meant, and nothing in a file can build an object.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NoReturn

import yaml

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.limits import LIMITS, enforce

_NULLS = ("", "~", "null", "Null", "NULL")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_QUOTED_OR_BLANK = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\t\xa0]""")


def wide_encoding(head: bytes) -> str | None:
    """The codec of text in UTF-16 or UTF-32, from its byte-order mark or else from its zero bytes."""
    for mark, codec in _MARKS.items():
        if head.startswith(mark):
            return codec
    zeros = [byte == 0 for byte in head[:4]]
    return {(False, True, False, True): "utf-16-le", (True, False, True, False): "utf-16-be"}.get(tuple(zeros))  # type: ignore[arg-type]


def read_yaml(path: str) -> Any:
    """The contents of a settings file."""
    try:
        with open(path, "rb") as file:
            raw = file.read(LIMITS["bytes in a settings file"] + 1)
    except OSError as error:
        raise InputError(Fault(path, f"cannot be read: {error.strerror}", "Give the path of a YAML file.")) from None
    enforce("bytes in a settings file", len(raw), path, "Check that this is the settings file, and not data.")
    try:
        text = raw.decode(wide_encoding(raw) or "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("windows-1252", errors="replace")
    return parse_yaml(text, path)


def parse_yaml(text: str, where: str) -> Any:
    """Maps, lists, text and None."""
    text = re.sub("\r\n?", "\n", text).rstrip("\x1a")
    if re.search(r"^ *\t[ \t]*[^\s#]", text, re.MULTILINE) and re.search(r"^ +[^\s#]", text, re.MULTILINE):
        raise InputError(Fault(where, "is indented with both tabs and spaces", "Use one of the two throughout."))
    # Tabs, and the no-break spaces of text that was copied from a web page, are blanks outside quotes.
    text = _QUOTED_OR_BLANK.sub(lambda hit: hit[1] or " " * (4 if hit[0] == "\t" else 1), text)
    try:
        return _Builder(yaml.parse(text, yaml.SafeLoader), where).document()
    except yaml.MarkedYAMLError as error:
        # The error's own text quotes the line, which may hold a secret.
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = "Check the indentation, and put single quotes around text that holds : # [ ] { } or a backslash."
        raise InputError(Fault(where + line, f"is not valid YAML: {error.problem}", remedy)) from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise InputError(Fault(where, "holds characters that are not text", "Save it as plain text.")) from None


@dataclass
class _Builder:
    """Builds values from the parser's events, and counts them as if every alias were written out."""

    events: Iterator[Any]
    where: str
    values: int = 0
    deepest: int = 0
    anchors: dict[str, tuple[Any, int, int]] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)

    def document(self) -> Any:
        starts = (event for event in self.events if isinstance(event, yaml.DocumentStartEvent))
        documents = [self.value(next(self.events), 1) for _ in starts]
        documents = [document for document in documents if document is not None]
        if len(documents) > 1:
            self.faults.append(Fault(self.where, "holds several YAML documents", "Keep one analysis in a file."))
        if self.faults:
            raise InputError(self.faults)
        return documents[0] if documents else None

    def value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                self.refuse(event, "has an alias to nothing above it", "Put quotes around text that starts with *.")
            value, size, height = self.anchors[event.anchor]
            self.count(size, depth + height)
            return value
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            self.refuse(event, "has a YAML tag", "Put quotes around text that starts with !.")
        values_before, deepest_before, self.deepest = self.values, self.deepest, depth
        self.count(1, depth)
        if isinstance(event, yaml.ScalarEvent):
            value = None if event.value in _NULLS and not event.style and not event.tag else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(item, depth + 1) for item in self.members()]
        else:
            value = self.mapping(depth)
        if event.anchor:
            self.anchors[event.anchor] = (value, self.values - values_before, self.deepest - depth)
        self.deepest = max(self.deepest, deepest_before)
        return value

    def members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key in self.members():
            if not isinstance(key, yaml.ScalarEvent):
                self.refuse(key, "has a key that is not text", "Put quotes around text that holds braces.")
            value = self.value(next(self.events), depth + 1)
            if key.value == "<<":
                for other in value if isinstance(value, list) else [value]:
                    if not isinstance(other, dict):
                        self.refuse(key, "merges something that is not a map", "Follow << with an alias of a map.")
                    merged = other | merged
                continue
            if key.value in own:
                self.faults.append(self.fault(key, f"`{key.value}` is set twice", "Keep one of the two."))
            own[key.value] = value
        return merged | own

    def count(self, size: int, depth: int) -> None:
        self.values += size
        self.deepest = max(self.deepest, depth)
        enforce("levels of nesting", depth, self.where, "Check the indentation and the brackets.")
        enforce("values in the settings", self.values, self.where, "Each use of an alias counts all that it holds.")

    def fault(self, event: Any, problem: str, remedy: str) -> Fault:
        return Fault(f"{self.where}, line {event.start_mark.line + 1}", problem, remedy)

    def refuse(self, event: Any, problem: str, remedy: str) -> NoReturn:
        raise InputError([*self.faults, self.fault(event, problem, remedy)])
