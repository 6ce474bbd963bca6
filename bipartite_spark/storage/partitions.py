"""Which partitions of a table are meant, and SQL for them in which users' text stays text."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any, Literal, NamedTuple


class PartitionFilter(NamedTuple):
    """A comparison of one partition column. Equality with None means that the column is null."""

    column: str
    operator: Literal["=", "<", "in"]
    value: str | date | tuple[str, ...] | None

    def holds_for(self, found: Any) -> bool:
        """Whether a partition with this value in the column is meant."""
        if isinstance(self.value, tuple):
            return found in self.value
        return found == self.value if self.operator == "=" else found is not None and found < self.value


Partitions = tuple[PartitionFilter, ...]
"""The partitions that meet every one of these conditions. `+` narrows them."""


def named(name: str) -> Partitions:
    """The rows of one analysis, on every date."""
    return (PartitionFilter("name", "=", name),)


def partition(name: str, as_of: date | None) -> Partitions:
    """The rows of one analysis on one date, or with no date."""
    return (*named(name), PartitionFilter("as_of", "=", as_of))


def exactly(values: Mapping[str, str | date | None]) -> Partitions:
    """The partition with these values in its columns."""
    return tuple(PartitionFilter(column, "=", value) for column, value in values.items())


def before(day: date) -> Partitions:
    """The rows of earlier dates."""
    return (PartitionFilter("as_of", "<", day),)


def of_runs(run_ids: Iterable[str]) -> Partitions:
    """The rows of some runs: at least one."""
    return (PartitionFilter("run_id", "in", tuple(sorted(run_ids))),)


def sql(partitions: Partitions) -> str:
    """The conditions as Spark SQL. With none, every row meets them."""
    return " AND ".join(map(_comparison, partitions)) or "true"


def literal(text: str) -> str:
    """A SQL string. Anything unusual goes as bytes, since a session's settings change how escapes and ${} are read."""
    if re.fullmatch(r"[A-Za-z0-9 _.:+-]*", text):
        return f"'{text}'"
    return f"CAST(X'{text.encode().hex()}' AS STRING)"


def identifier(*parts: str) -> str:
    """A dotted SQL name."""
    return ".".join("`" + part.replace("`", "``") + "`" for part in parts)


def _comparison(condition: PartitionFilter) -> str:
    column, operator, value = condition
    if value is None:
        return f"{column} IS NULL"
    if isinstance(value, tuple):
        return f"{column} IN ({', '.join(map(literal, value))})"
    return f"{column} {operator} " + (f"DATE '{value.isoformat()}'" if isinstance(value, date) else literal(value))
