"""How a column of text spells its numbers and dates, told from its first values (its head).

Only what the values prove is concluded. What they leave open is recorded as a doubt, and a cell that the doubt touches
is refused when it is read. The patterns mean the same to Python, to Spark (Java) and to Sail (Rust), so none looks
ahead or behind.

The readers in `formats` give each column a `Spelling`, and `cells` and `times` write their SQL by it.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from bipartite_spark.sources.files.options import TextOptions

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

WHOLE_FLOAT = r"-?[0-9]+[.,]0+"
PLAINLY_WHOLE_FLOAT = r"-?(?:[0-9]+[.,](?:00?|0000+)|(?:0|[0-9]{4,})[.,]000)"
"""A whole number saved as 7.0, but not as 7.000, which may be seven thousand."""
SCIENTIFIC = r"-?[0-9](?:[.,][0-9]+[eE]\+?|[eE]\+)[0-9]+"
"""A float such as 1.2E7 or 1e+05. Without a mark or a sign, 1e5 may be a hexadecimal id."""
PLACEHOLDER = r"(?i:#.*[!?]|#?n/?a|[-+]?(?:nan|inf|infinity)|null|none|nil|missing|\\n|[-–—?.]+)"
"""What programs and people write for a missing value."""

_CLOCK = r"(?:(?:T|,? +)([0-9]{1,2}:[0-9]{2}.*))?"
_WEEKDAY = r"(?i:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"([0-9]{1,2})(?i:st|nd|rd|th|\.)?"
_MONTH = rf"((?i:{'|'.join(MONTHS)}))[A-Za-z]*\.?"
YEAR_FIRST = rf"([0-9]{{4}})[-/.]([0-9]{{1,2}})[-/.]([0-9]{{1,2}}){_CLOCK}"
YEAR_LAST = rf"([0-9]{{1,2}})[-/.]([0-9]{{1,2}})[-/.]([0-9]{{4}}){_CLOCK}"
DAY_THEN_NAME = rf"{_WEEKDAY}{_DAY}[- /]{_MONTH}[- /,]+([0-9]{{4}}){_CLOCK}"
NAME_THEN_DAY = rf"{_WEEKDAY}{_MONTH} {_DAY},? ([0-9]{{4}}){_CLOCK}"

_NUMBER = {decimal: re.compile(pattern) for decimal, pattern in NUMBER.items()}
_TIME = re.compile("|".join((YEAR_FIRST, YEAR_LAST, DAY_THEN_NAME, NAME_THEN_DAY)))
_YEAR_LAST = re.compile(YEAR_LAST)
_CODE = re.compile(r"0[0-9]+")
_LONG_ID = re.compile(r"[0-9]{16,}")
_WHOLE_FLOAT = re.compile(WHOLE_FLOAT)
_WHOLE_NUMBER = re.compile(rf"-?[0-9]+|{WHOLE_FLOAT}")
_PLACEHOLDER = re.compile(PLACEHOLDER)
_BOOLEANS = ("true", "false")

Kind = Literal["text", "number", "boolean", "time", "object"]


@dataclass(frozen=True)
class Spelling:
    """What is known of how one column is written. The default is for text of which nothing is known."""

    kind: Kind = "text"
    """What every value of the head is. Users' SQL reads the column so, unless a mention asks for another type."""
    mostly_numbers: bool = False
    decimal: str = "."
    doubtful: str = ","
    """The marks that, before exactly three digits, could be either a decimal mark or a separator of thousands."""
    proven_marks: str = ""
    """The decimal marks that some value can only be read with."""
    unit: str = ""
    """The one currency sign or percent sign that the numbers carry."""
    day_first: bool | None = None
    whole_numbers: bool = False
    """Whether the values are all whole numbers, so that the label 7.0 is the label 7."""
    whole_floats: bool = False
    """Whether they were all saved with a fraction of zeros, so that even 7.000 is 7."""


def stated_spelling(stated: TextOptions) -> Spelling:
    """The spelling of text of which no head was read: only what the source's options state."""
    return Spelling(decimal=stated.decimal or ".", doubtful="" if stated.decimal else ",", day_first=stated.day_first)


def spellings(columns: Sequence[Collection[str]], stated: TextOptions, delimiters: Collection[str]) -> list[Spelling]:
    """The spelling of each column of a source.

    Args:
        columns: For each column, the values in the heads of the source's files.
        stated: The source's options, which win over the values.
        delimiters: The delimiters of the source's files.
    """
    found = [_spelling(column, stated) for column in columns]
    # Where semicolons or decimal commas are the habit, 1.234 may be over a thousand. Another column can raise that
    # doubt, but cannot settle it: its 2.1 may be a version, and its 1,2 a list.
    if ";" in delimiters or any("," in each.proven_marks for each in found):
        return [replace(each, doubtful=".,") if each.doubtful else each for each in found]
    return found


def settled_together(measures: Sequence[Spelling]) -> list[Spelling]:
    """The spellings of columns that are all known to hold numbers, which therefore share their decimal mark."""
    marks = {mark for each in measures for mark in each.proven_marks}
    if len(marks) != 1:
        return list(measures)
    return [replace(each, decimal=min(marks), doubtful="") if each.doubtful else each for each in measures]


def _spelling(head: Collection[str], stated: TextOptions) -> Spelling:
    values = [value for value in head if value and value != stated.null_value and not _PLACEHOLDER.fullmatch(value)]
    if unit := _unit(values):
        values = [value.replace(unit, "").strip(BLANKS) for value in values]
    distinct = set(values)
    with_point, with_comma = (set(filter(_NUMBER[mark].fullmatch, distinct)) for mark in ".,")
    numbers = with_point | with_comma
    mostly_numbers = not values or 2 * sum(v in numbers or v.lower() in _BOOLEANS for v in values) > len(values)
    proofs = {".": with_point - with_comma, ",": with_comma - with_point}
    proven = "".join(mark for mark, proof in proofs.items() if proof and mostly_numbers)
    decimal = stated.decimal or (proven if len(proven) == 1 else None)
    codes = any(map(_CODE.fullmatch, numbers))
    return Spelling(
        kind="text" if codes else _kind(distinct, numbers),
        mostly_numbers=mostly_numbers and not codes,
        decimal=decimal or ".",
        doubtful="" if decimal else ",",
        proven_marks=proven,
        unit=unit,
        day_first=_day_first(distinct) if stated.day_first is None else stated.day_first,
        whole_numbers=all(map(_WHOLE_NUMBER.fullmatch, distinct)),
        whole_floats=bool(distinct) and all(map(_WHOLE_FLOAT.fullmatch, distinct)),
    )


def _unit(values: Collection[str]) -> str:
    text = "".join(values)
    signs = [sign for sign in CURRENCIES + "%" if sign in text]
    return signs[0] if len(signs) == 1 else ""


def _kind(values: set[str], numbers: set[str]) -> Kind:
    if not values:
        return "text"
    if values == numbers:
        return "text" if any(map(_LONG_ID.fullmatch, values)) else "number"
    if all(value.lower() in _BOOLEANS for value in values):
        return "boolean"
    if all(map(_TIME.fullmatch, values)):
        return "time"
    return "object" if all(value[:1] + value[-1:] == "{}" for value in values) else "text"


def _day_first(values: set[str]) -> bool | None:
    dates = list(filter(None, map(_YEAR_LAST.fullmatch, values)))
    orders = {position == 1 for date in dates for position in (1, 2) if int(date[position]) > 12}
    if not orders and dates and all("." in date[0][:3] for date in dates):
        return True
    return orders.pop() if len(orders) == 1 else None
