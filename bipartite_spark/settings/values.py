"""Single values, from the ways people write them to the one form that the rest of the package sees.

The annotated types at the end, such as `Share` and `Window`, are what the blocks of settings declare their keys with.
The readers and storage also use the helpers for paths and times.
"""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timezone
from decimal import Decimal
from numbers import Real
from typing import Annotated, Any, TypeVar
from urllib.parse import unquote
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BeforeValidator, Tag, TypeAdapter, ValidationError, WrapValidator

BRANCH = "\0"
"""Starts the name of a union's branch, which is no part of a setting's path."""

_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ]+(\d\d:[\d:.]+))? *(Z|[+-][\d:]+)? *([A-Za-z][\w/+-]+)?")
_PERCENTAGE = re.compile(r"\s*([-+−]?(?:\d+\.?\d*|\.\d+))\s*%\s*")
_DATETIME = TypeAdapter(datetime)

Item = TypeVar("Item")


def branch(name: str) -> Tag:
    """The tag of one branch of a union, marked so that `messages` leaves it out of a setting's path."""
    return Tag(BRANCH + name)


def is_uri(path: str) -> bool:
    """Whether the path starts with a scheme, such as `s3://` or `dbfs:/`. A drive letter is no scheme."""
    return _URI.match(path) is not None


def local_path(path: str, decode: bool = True) -> str | None:
    """The place on this machine's disks that a path or a `file:` URI names, or None for any other URI.

    Args:
        path: A path or a URI.
        decode: Whether `%20` in a URI is a space, as it is to Python. Hadoop takes it as it stands.
    """
    if not is_uri(path):
        return path
    found = re.fullmatch(r"file:(?://(?:localhost)?)?(/(?!/).*)", path, re.IGNORECASE | re.DOTALL)
    return found and (unquote(found[1]) if decode else found[1])


def absolute(path: str, folder: str = "") -> str:
    """The path as seen from the folder, or else from the working directory. A URI stays as it is."""
    return path if is_uri(path) else os.path.abspath(os.path.join(folder, os.path.expanduser(path)))


def _text(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return str(value) if isinstance(value, Real | date) else value


def _filled(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be empty")
    if "\0" in text:
        raise ValueError("must not hold a null character")
    return text


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


class Percentage(float):
    """A fraction that was written with a percent sign, which leaves no doubt about its scale."""


def may_be_percentage(fraction: float) -> bool:
    """Whether it is 100% or more and has no percent sign, so that its writer may have left the sign out."""
    return abs(fraction) >= 1 and not isinstance(fraction, Percentage)


def both_spellings(number: float) -> str:
    """A sentence that says how to write a number that may be a percentage, whichever was meant."""
    return f"Write {number:g}% or {number / 100:g} if that is meant, and else {100 * number:g}%."


def _fraction(value: Any, as_number: Callable[[Any], float]) -> float:
    if isinstance(value, str) and (match := _PERCENTAGE.fullmatch(value)):
        value = Percentage(Decimal(match[1].replace("−", "-")) / 100)
    number = as_number(value)
    return value if isinstance(value, Percentage) else number


def between(low: float, high: float, *, with_low: bool = False, with_high: bool = False) -> AfterValidator:
    """The range of a share. Its fault shows how to write a number that looks like a percentage."""

    def is_inside(share: float) -> bool:
        return low < share < high or (with_low and share == low) or (with_high and share == high)

    def checked(share: float) -> float:
        if is_inside(share):
            return share
        is_percentage = may_be_percentage(share) and is_inside(share / 100)
        hint = f". Write {share:g}% or {share / 100:g} if that is meant" if is_percentage else ""
        ends = f"{'at least' if with_low else 'above'} {low:g} and {'at most' if with_high else 'below'} {high:g}"
        raise ValueError(f"must be {ends}{hint}")

    return AfterValidator(checked)


def parse_moment(value: Any) -> datetime:
    """A date or a time, written year first, as a time in UTC. A `ValueError` says what is wrong with it."""
    zone: Any = timezone.utc
    if isinstance(value, str) and (match := _MOMENT.fullmatch(value.strip())):
        day, clock, offset, place = match.groups()
        try:
            zone = ZoneInfo(place) if place else zone
            value = _DATETIME.validate_python(f"{day}T{clock or '00:00'}{offset or ''}")
        except (ZoneInfoNotFoundError, OSError):
            raise ValueError("names an unknown time zone. Use an offset, or a name such as Europe/Berlin") from None
        except ValidationError:
            raise ValueError("is not a day and time of the calendar") from None
    if not isinstance(value, date):
        raise ValueError("must be written year first, as 2026-03-01 or 2026-03-01T09:00:00+01:00")
    moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    try:
        return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(timezone.utc)
    except OverflowError:
        raise ValueError("is outside the calendar. Use null for an open end") from None


def _day(value: Any) -> date:
    moment = parse_moment(value)
    if moment.time() != time():
        raise ValueError("must be a date without a time of day")
    return moment.date()


def _two_ends(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be [from, until], with null for an open end")
    return value


def _in_order(window: tuple[datetime | None, datetime | None]) -> tuple[datetime | None, datetime | None]:
    start, end = window
    if start and end and start >= end:
        raise ValueError("must start before it ends; the end is not included")
    return window


def _listed(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return [value] if isinstance(value, str | Real | date) else value


def _distinct(items: tuple[Item, ...]) -> tuple[Item, ...]:
    repeated = [item for item, count in Counter(items).items() if count > 1]
    if repeated:
        raise ValueError(f"lists {repeated[0]} more than once")
    return items


def _dotted(options: Any) -> Any:
    """Spark's keys hold dots, so nested maps mean the same as dotted keys."""
    if not isinstance(options, Mapping):
        return options
    flat = {}
    for key, value in options.items():
        if isinstance(value, Mapping):
            flat.update({f"{key}.{rest}": inner for rest, inner in _dotted(value).items()})
        elif value is not None:
            flat[key] = value
    return flat


Text = Annotated[str, BeforeValidator(_text), AfterValidator(_filled)]
# An older pydantic would fill the optional second parameter of `absolute` with something of its own.
Location = Annotated[Text, AfterValidator(lambda path: absolute(path))]
Whole = Annotated[int, BeforeValidator(_no_boolean)]
Number = Annotated[float, BeforeValidator(_no_boolean)]
Fraction = Annotated[Number, WrapValidator(_fraction)]
"""Written as 0.03 or as 3%."""
Share = Annotated[Fraction, between(0, 1)]
Day = Annotated[date, BeforeValidator(_day)]
Moment = Annotated[datetime, BeforeValidator(parse_moment)]
Several = Annotated[tuple[Item, ...], BeforeValidator(_listed), AfterValidator(_distinct)]
OptionMap = Annotated[dict[Text, Annotated[str, BeforeValidator(_text)]], BeforeValidator(_dotted)]
Window = Annotated[tuple[Moment | None, Moment | None], BeforeValidator(_two_ends), AfterValidator(_in_order)]
"""[from, until), in UTC. None is an open end."""
