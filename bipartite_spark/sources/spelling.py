"""How a column of text spells its numbers and dates, told from the values in the head.

The patterns mean the same to Python and to Spark.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

from bipartite_spark.sources.text_options import TextOptions

BLANKS = " \t\r\n\x1a\xa0\u200b\ufeff"
GROUPING = r" \x27\u2019\u00a0\u202f"
CURRENCIES = "$€£¥₹"
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

NUMBER = {
    decimal: rf"[-+\u2212]?(([0-9]+|[1-9][0-9]{{0,2}}(([{group}{GROUPING}][0-9]{{3}})+|"
    rf"([{group}][0-9]{{2}})+[{group}][0-9]{{3}}))([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][-+]?[0-9]+)?"
    for decimal, group in (".,", ",.")
}
"""A number with each decimal mark. Thousands may be grouped."""

CLOCK = r"(?:(?:T|,? +)([0-9]{1,2}:[0-9]{2}.*))?"
YEAR_FIRST = rf"([0-9]{{4}})[-/.]([0-9]{{1,2}})[-/.]([0-9]{{1,2}}){CLOCK}"
YEAR_LAST = rf"([0-9]{{1,2}})[-/.]([0-9]{{1,2}})[-/.]([0-9]{{4}}){CLOCK}"
_WEEKDAY, _MONTH = r"(?i)(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?", rf"({'|'.join(MONTHS)})[a-z]*\.?"
DAY_THEN_NAME = rf"{_WEEKDAY}([0-9]{{1,2}})(?:st|nd|rd|th|\.)?[- /]{_MONTH}[- /,]+([0-9]{{4}}){CLOCK}"
NAME_THEN_DAY = rf"{_WEEKDAY}{_MONTH} ([0-9]{{1,2}})(?:st|nd|rd|th)?,? ([0-9]{{4}}){CLOCK}"
ZONED = r":[0-9]{2}(\.[0-9]+)? *([AaPp][Mm] +)?(?![AaPp][Mm]$)[-+A-Za-z]"

_NUMBER = {decimal: re.compile(pattern) for decimal, pattern in NUMBER.items()}
_TIMES = [re.compile(pattern) for pattern in (YEAR_FIRST, YEAR_LAST, DAY_THEN_NAME, NAME_THEN_DAY)]
_CODE = re.compile(r"0[0-9]+")
_LONG_ID = re.compile(r"[0-9]{16,}")
_WHOLE_FLOAT = re.compile(r"-?[0-9]+[.,]0+|[0-9]\.[0-9]+[eE]\+?[0-9]+")
_PLACEHOLDER = re.compile(r"#.*[!?]|#?n/?a|[-+]?(nan|inf|infinity)|null|none|nil|missing|\\n|[-–—?.]+", re.IGNORECASE)
_BOOLEANS = ("true", "false")


@dataclass(frozen=True)
class Spelling:
    kind: Literal["text", "number", "boolean", "time", "zoned time", "object"] = "text"
    """What the column is in users' SQL."""
    mostly_numbers: bool = False
    decimal: str = "."
    doubtful: str = ","
    """The marks that, before exactly three digits, could be either a decimal mark or a separator of thousands."""
    unit: str = ""
    """The one currency sign or percent sign that the numbers carry."""
    day_first: bool | None = None
    whole_floats: bool = False
    """Whether the values are whole numbers that were saved as 7.0."""


def stated_spelling(stated: TextOptions) -> Spelling:
    """For text of which no head was read."""
    return Spelling(decimal=stated.decimal or ".", doubtful="" if stated.decimal else ",", day_first=stated.day_first)


def spellings(columns: Sequence[Collection[str]], stated: TextOptions, delimiters: Collection[str]) -> list[Spelling]:
    """The spelling of each column. Where its own values leave the decimal mark open, the other columns settle it."""
    values = [[value for value in column if value and value != stated.null_value] for column in columns]
    values = [[value for value in column if not _PLACEHOLDER.fullmatch(value)] for column in values]
    units = [_unit(set(column)) for column in values]
    bare = [
        [value.replace(unit, "").strip(BLANKS) for value in column] if unit else column
        for column, unit in zip(values, units, strict=True)
    ]
    readings = [{mark: set(filter(_NUMBER[mark].fullmatch, set(column))) for mark in ".,"} for column in bare]
    numbers = [reading["."] | reading[","] for reading in readings]
    mostly = [
        2 * sum(value in numeric or value.lower() in _BOOLEANS for value in column) > len(column) or not column
        for column, numeric in zip(bare, numbers, strict=True)
    ]
    marks = [_marks(reading) if numeric else set() for reading, numeric in zip(readings, mostly, strict=True)]
    found = []
    for index, column in enumerate(map(set, bare)):
        decimal, doubtful = _decimal(marks[index], set().union(*marks), stated, delimiters)
        codes = any(map(_CODE.fullmatch, numbers[index]))
        found.append(
            Spelling(
                kind=_kind(column, numbers[index]) if not codes else "text",
                mostly_numbers=mostly[index] and not codes,
                decimal=decimal,
                doubtful=doubtful,
                unit=units[index],
                day_first=_day_first(column) if stated.day_first is None else stated.day_first,
                whole_floats=bool(column) and all(map(_WHOLE_FLOAT.fullmatch, column)),
            )
        )
    return found


def _unit(values: set[str]) -> str:
    text = "".join(values)
    signs = [sign for sign in CURRENCIES + "%" if sign in text]
    return signs[0] if len(signs) == 1 else ""


def _marks(readings: dict[str, set[str]]) -> set[str]:
    """The decimal marks that some value can only be read with."""
    return {mark for mark, other in (".,", ",.") if readings[mark] - readings[other]}


def _decimal(own: set[str], others: set[str], stated: TextOptions, delimiters: Collection[str]) -> tuple[str, str]:
    if stated.decimal:
        return stated.decimal, ""
    if len(own) == 1:
        return min(own), ""
    if others == {"."} or (others == {","} and "," not in delimiters):
        return min(others), ""
    # Semicolons are the habit of places where 1.234 is over a thousand.
    return ".", ".," if "," in others or ";" in delimiters else ","


def _kind(values: set[str], numbers: set[str]) -> Literal["text", "number", "boolean", "time", "zoned time", "object"]:
    if not values:
        return "text"
    if values == numbers:
        return "text" if any(map(_LONG_ID.fullmatch, values)) else "number"
    if all(value.lower() in _BOOLEANS for value in values):
        return "boolean"
    if all(any(pattern.fullmatch(value) for pattern in _TIMES) for value in values):
        return "zoned time" if any(re.search(ZONED, value) for value in values) else "time"
    return "object" if all(value[:1] + value[-1:] == "{}" for value in values) else "text"


def _day_first(values: set[str]) -> bool | None:
    dates = list(filter(None, map(_TIMES[1].fullmatch, values)))
    orders = {position == 1 for date in dates for position in (1, 2) if int(date[position]) > 12}
    if not orders and dates and all("." in date[0][:3] for date in dates):
        return True
    return orders.pop() if len(orders) == 1 else None
