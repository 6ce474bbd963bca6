"""A source's `options`: those that say how text is written, and those that go to Spark.

`reading` splits them here, and hands the `TextOptions` to the format's reader.
"""

from __future__ import annotations

import codecs
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.messages import nearest

PARQUET_OPTIONS = ("mergeschema", "basepath", "pathglobfilter", "recursivefilelookup")
DELTA_OPTIONS = ("versionasof", "timestampasof")
"""The options of Spark's readers that hold on both engines, in lower case."""

_SAME_ENCODING = {"iso8859-1": "cp1252", "ascii": "utf-8", "utf-8-sig": "utf-8"}


@dataclass(frozen=True)
class TextOptions:
    """What the user states. None leaves it to detection."""

    delimiter: str | None = None
    quote: str | None = None
    escape: str | None = None
    encoding: str | None = None
    header: bool = True
    skip_rows: int | None = None
    multiline: bool | None = None
    null_value: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sheet: str | None = None
    merge_schema: bool = False
    """Whether a column that a file lacks is empty there."""


def _character(value: str) -> str:
    if value in ("\\t", "tab"):
        return "\t"
    if len(value) != 1 or value in "\r\n\0":
        raise ValueError("must be one character")
    return value


def _flag(value: str) -> bool:
    if value.lower() not in ("true", "false"):
        raise ValueError("must be true or false")
    return value.lower() == "true"


def _count(value: str) -> int:
    if not value.isdecimal():
        raise ValueError("must be a whole number")
    return int(value)


def _decimal(value: str) -> str:
    if value not in (".", ","):
        raise ValueError("must be '.' or ','")
    return value


def codec(name: str) -> str:
    """The Python codec that reads an encoding."""
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise ValueError("must name an encoding, such as utf-8, utf-16, windows-1252 or shift-jis") from None
    name = codecs.lookup(name).name
    return _SAME_ENCODING.get(name, name)


_Known = dict[str, tuple[str, Callable[[str], Any]]]
_ANY_FORMAT: _Known = {"decimal": ("decimal", _decimal), "dayFirst": ("day_first", _flag)}
_JSON: _Known = {**_ANY_FORMAT, "encoding": ("encoding", codec), "mergeSchema": ("merge_schema", _flag)}
_DELIMITED: _Known = {
    **_JSON,
    "sep": ("delimiter", _character),
    "delimiter": ("delimiter", _character),
    "quote": ("quote", lambda value: value and _character(value)),
    "escape": ("escape", _character),
    "header": ("header", _flag),
    "skipRows": ("skip_rows", _count),
    "multiLine": ("multiline", _flag),
    "nullValue": ("null_value", str),
}
_WORKBOOK: _Known = {
    **_ANY_FORMAT,
    **{key: _DELIMITED[key] for key in ("header", "skipRows", "nullValue", "mergeSchema")},
    "sheet": ("sheet", str),
}


def for_storage(options: Mapping[str, str]) -> dict[str, str]:
    """The options of the file system, such as credentials. Only their keys hold dots."""
    return {key: value for key, value in options.items() if "." in key}


def split_options(options: Mapping[str, str], kind: str, where: str) -> tuple[TextOptions, dict[str, str]]:
    """Check a source's options, and sort them by who reads them.

    Args:
        options: The options as the user gave them.
        kind: The name of the format, such as `csv`.
        where: The source's setting.

    Returns:
        What is stated about the text, and what is passed on to Spark's reader.

    Raises:
        InputError: For each option that the format lacks, or whose value is bad.
    """
    known = {"csv": _DELIMITED, "tsv": _DELIMITED, "xlsx": _WORKBOOK, "json": _JSON}.get(kind, _ANY_FORMAT)
    by_lower_case = {key.lower(): entry for key, entry in known.items()}
    stated: dict[str, Any] = {"delimiter": "\t"} if kind == "tsv" else {}
    passed, faults = for_storage(options), []
    for key, value in options.items():
        if key.lower() in by_lower_case:
            name, parse = by_lower_case[key.lower()]
            try:
                stated[name] = parse(value)
            except ValueError as error:
                faults.append(Fault(f"{where}.options.{key}", str(error)))
        elif known is _ANY_FORMAT:
            passed[key] = value
        elif key not in passed:
            remedy = f"{nearest(key, known)}The options are {', '.join(known)}."
            faults.append(Fault(f"{where}.options.{key}", f"is not an option for {kind}", remedy))
    if faults:
        raise InputError(faults)
    return TextOptions(**stated), passed
