"""Single values, from the ways people write them to the one form that the rest of the package sees."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Mapping
from datetime import date, datetime, time, timezone
from numbers import Real
from typing import Annotated, Any, TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BeforeValidator, Field, Tag, TypeAdapter, ValidationError

BRANCH = "\0"
"""Starts the name of a union's branch, which is no part of a setting's path."""

_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ]+(\d\d:[\d:.]+))? *(Z|[+-][\d:]+)? *([A-Za-z][\w/+-]+)?")
_DATETIME = TypeAdapter(datetime)

Item = TypeVar("Item")


def branch(name: str) -> Tag:
    return Tag(BRANCH + name)


def is_uri(path: str) -> bool:
    return _URI.match(path) is not None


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


def _moment(value: Any) -> datetime:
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
    moment = _moment(value)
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
Share = Annotated[Number, Field(gt=0, lt=1)]
Day = Annotated[date, BeforeValidator(_day)]
Moment = Annotated[datetime, BeforeValidator(_moment)]
Several = Annotated[tuple[Item, ...], BeforeValidator(_listed), AfterValidator(_distinct)]
Options = Annotated[dict[Text, Annotated[str, BeforeValidator(_text)]], BeforeValidator(_dotted)]
Window = Annotated[tuple[Moment | None, Moment | None], BeforeValidator(_two_ends), AfterValidator(_in_order)]
"""[from, until), in UTC. None is an open end."""
