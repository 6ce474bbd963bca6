"""A source's rows, and its columns as ids, numbers, labels and times, each with the rules that its cells must pass.

Every reader of a format ends in `SourceTable.of`, and the stages then ask the table for the columns that the settings
name. The SQL that reads one cell is in `values.cells` and `values.times`. The `*_sql` functions here choose among it
by a column's type, for `SourceTable` and for `sql.conditions`.
"""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.messages import nearest
from bipartite_spark.sources.validation import ValidationRule
from bipartite_spark.sources.values import cells, times
from bipartite_spark.sources.values.spelling import BLANKS, Spelling, settled_together

_LISTED_COLUMNS = 40
_CORRECT = "Correct them, empty those cells, or leave the rows out with `where`."


@dataclass(frozen=True)
class Field:
    """A column's values, null where a cell is empty or unreadable, and the rules that catch the unreadable ones."""

    value: Column
    rules: list[ValidationRule]
    filled: Column | None = None
    """For text that is parsed, whether the cell is not empty. The first rule is then against a filled cell that has no
    value and breaks no other rule, which a caller who holds the value can test without parsing the cell again."""


@dataclass(frozen=True)
class SourceColumn:
    """A column as it was stored."""

    name: str
    sql: str
    """The SQL that gives its values."""
    kind: str
    """The Spark type."""
    spelling: Spelling


def stored_name(position: int) -> str:
    """The internal name of the column at a position of a source. Unlike the user's name, it needs no quoting."""
    return f"_bipartite_{position}"


def loose_name(name: str) -> str:
    """A name in a form that ignores case, blanks and underscores, for matching."""
    return " ".join(unicodedata.normalize("NFKC", name).strip(BLANKS).casefold().replace("_", " ").split())


@dataclass
class SourceTable:
    """The rows of a source.

    The methods take a column's `name` as the user typed it, and `where`, the setting that names it. They raise
    `InputError` if there is no such column, or if its type cannot hold what is asked for.
    """

    frame: DataFrame
    """The stored cells, under their `stored_name` and again under the user's. `sql.conditions` gives them types."""
    version: str
    cells: Sequence[SourceColumn]
    rules: list[ValidationRule] = field(default_factory=list)
    """What no whole row may be."""
    search: Callable[[str], SourceColumn | None] | None = None
    """Looks for a column that the head does not show."""
    names: Sequence[str] = ()
    """Every column of the source, where `cells` has only those that are read."""
    stamp: str | None = None
    """Equal in two runs only if the source has not changed between them. None where that cannot be told."""

    @classmethod
    def of(
        cls,
        stored: DataFrame,
        columns: Sequence[SourceColumn],
        version: str,
        rules: Sequence[ValidationRule] = (),
        names: Sequence[str] = (),
    ) -> SourceTable:
        """Make a table from what a reader stored.

        Each column also appears under the user's name, unless Spark could not tell that name from another.

        Args:
            stored: The rows, under internal names.
            columns: The columns that are read.
            version: Which state of the source this is, as `runs` records it.
            rules: The rules against bad whole rows.
            names: Every column of the source, if some are not read.

        Returns:
            The table.
        """
        counts = Counter(cell.name.strip(BLANKS).lower() for cell in columns)
        named = [cell for cell in columns if counts[cell.name.strip(BLANKS).lower()] == 1]
        named = [cell for cell in named if not cell.name.startswith("_bipartite_")]
        frame = stored.select(*(F.expr(cell.sql).alias(cell.name.strip(BLANKS)) for cell in named), "*")
        return cls(frame, version, columns, list(rules), names=names)

    @property
    def columns(self) -> list[str]:
        """The names of all the source's columns, read or not."""
        return list(self.names) or [cell.name for cell in self.cells]

    def identifier(self, name: str, where: str) -> Field:
        """An id, as text. A float that is a whole number matches that integer, whether stored or spelled as one."""
        cell = self._scalar(name, where)
        value = shown = label_sql(cell)
        rounded = None
        if cell.kind in cells.FLOATS:
            value, shown = cells.whole(cell.sql, cells.FLOATS[cell.kind]), f"nanvl({cell.sql}, cast(null as double))"
            rounded = f"{shown} is not null and {value} is null"
        elif cell.kind == "string":
            value, shown = cells.identifier(cell.sql, cell.spelling), cells.trimmed(cell.sql)
            lost = f"{value} is null or {cells.is_rounded(cell.sql)}"
            # As a number, this is computed only for saved floats. Sail would turn a boolean `if` into an `and`.
            rounded = f"if({cells.is_saved_float(cell.sql, cell.spelling)}, cast({lost} as int), 0) = 1"
        remedy = "Give every row an id, or leave such rows out with `where`."
        rules = [cell_rule(where, cell, "has an empty id", remedy, f"{shown} is null", self.row_start())]
        if cell.kind == "string":
            damaged = f"contains({cell.sql}, {cells.literal(chr(0xFFFD))})"
            remedy = "Two ids could pass for one. Check the file's `encoding`."
            rules.append(cell_rule(where, cell, "has ids with characters that were lost in decoding", remedy, damaged))
        if rounded:
            problem = "has ids stored as floating-point numbers that are not whole, or so large that digits are lost"
            rules.append(cell_rule(where, cell, problem, "Export the ids again, as text or as integers.", rounded))
        return Field(F.expr(value), rules)

    def number(self, name: str, where: str) -> Field:
        """A finite double. True and false are 1 and 0."""
        cell = self._scalar(name, where)
        return _parsed(cell, *number_sql(cell, where))

    def text(self, name: str, where: str) -> Field:
        """A label, without surrounding blanks."""
        return Field(F.expr(label_sql(self._scalar(name, where))), [])

    def timestamp(self, name: str, where: str) -> Field:
        """An instant. A time without a zone is in UTC."""
        cell = self._scalar(name, where)
        return _parsed(cell, *instant_sql(cell, where))

    def days(self, name: str, where: str) -> Field:
        """A time as the number of days since the start of 1970, with its fraction."""
        moment = self.timestamp(name, where)
        return replace(moment, value=F.unix_micros(moment.value) / 86400e6)

    def is_numeric(self, name: str, where: str) -> bool:
        """Whether the column holds numbers. Text files go by most of their head, so a stray N/A is a fault."""
        cell = self._scalar(name, where)
        return cell.spelling.mostly_numbers or cells.is_number(cell.kind) or cell.kind == "boolean"

    def is_time(self, name: str, where: str) -> bool:
        """Whether the column holds dates or times, by its type or by its head."""
        cell = self._scalar(name, where)
        return cell.kind in times.TYPES or cell.spelling.kind == "time"

    def share_decimal_mark(self, names: Collection[str]) -> None:
        """Let the columns that the settings read as numbers settle each other's doubt about a cell like 1,234."""
        measures = [cell for name in names for cell in self.matching(name)]
        settled = dict(zip(measures, settled_together([cell.spelling for cell in measures]), strict=True))
        self.cells = [replace(cell, spelling=settled.get(cell, cell.spelling)) for cell in self.cells]

    def matching(self, name: str) -> list[SourceColumn]:
        """The known columns of exactly this name or, failing that, of loosely this name."""
        exact = [cell for cell in self.cells if cell.name == name]
        return exact or [cell for cell in self.cells if loose_name(cell.name) == loose_name(name)]

    def find(self, name: str, where: str) -> SourceColumn:
        """The one column of this name."""
        found = self.matching(name)
        if len(found) > 1:
            raise InputError(Fault(where, f"{len(found)} columns are called `{name}`", "Rename all but one."))
        if found:
            return found[0]
        if self.search and (cell := self.search(name)):
            self.cells = [*self.cells, cell]
            return cell
        more = len(self.columns) - _LISTED_COLUMNS
        listed = ", ".join(f"`{column[:80]}`" for column in self.columns[:_LISTED_COLUMNS])
        remedy = f"{nearest(name, self.columns)}The columns are {listed}{f' and {more} more' if more > 0 else ''}."
        raise InputError(Fault(where, f"there is no column `{name}`", remedy))

    def row_start(self) -> str:
        """SQL for the start of a row, by which a user can find it."""
        plain = [cell for cell in self.cells[:6] if cell.kind != "binary" and not _is_nested(cell)]
        shown = [f"coalesce(cast({cell.sql} as string), '')" for cell in plain]
        return f"concat_ws(', ', {', '.join(shown) or 'null'})"

    def _scalar(self, name: str, where: str) -> SourceColumn:
        cell = self.find(name, where)
        if _is_nested(cell):
            problem = f"column `{cell.name}` holds {cell.kind.partition('<')[0]}s, not single values"
            raise InputError(Fault(where, problem, "Select the part that is meant into a column of its own."))
        return cell


def label_sql(cell: SourceColumn) -> str:
    """SQL for a column of any type as text."""
    if cell.kind == "string":
        return cells.label(cell.sql, cell.spelling)
    return (times.text if cell.kind.startswith("timestamp") else cells.text)(cell.sql, cell.kind)


def number_sql(cell: SourceColumn, where: str) -> tuple[str, list[ValidationRule]]:
    """SQL for a column as finite doubles, and its rules: against unreadable cells, then against ambiguous ones."""
    if not (cells.is_number(cell.kind) or cell.kind in ("string", "boolean", "void")):
        raise InputError(Fault(where, f"column `{cell.name}` holds {cell.kind} values, not numbers"))
    value = cells.number(cell.sql, cell.kind, cell.spelling)
    unreadable = ("has values that are not finite numbers", _CORRECT)
    ambiguous = (
        "has numbers whose mark could be a decimal mark or a separator of thousands",
        "State the decimal mark in the source: options: {decimal: '.'} or {decimal: ','}.",
    )
    return value, _rules(where, cell, value, unreadable, cells.doubtful_number(cell.sql, cell.spelling), ambiguous)


def exact_number_sql(cell: SourceColumn, where: str) -> tuple[str, list[ValidationRule]]:
    """SQL for text as decimals, which keep the digits of a long id, and its rule."""
    value = f"try_cast({cells.trimmed(cell.sql)} as decimal(32, 6))"
    return value, _rules(where, cell, value, ("has values that are not plain numbers", _CORRECT))


def boolean_sql(cell: SourceColumn, where: str) -> tuple[str, list[ValidationRule]]:
    """SQL for text or numbers as true and false, and its rule."""
    value = cells.boolean(cell.sql if cell.kind == "string" else f"cast({cell.sql} as string)")
    remedy = "Compare the column with a value, or correct those cells."
    return value, _rules(where, cell, value, ("has values that are neither true nor false", remedy))


def instant_sql(cell: SourceColumn, where: str) -> tuple[str, list[ValidationRule]]:
    """SQL for a column as instants, and its rules: against unreadable cells, then against ambiguous ones."""
    if cell.kind == "float" or not (cells.is_number(cell.kind) or cell.kind in ("string", *times.TYPES)):
        raise InputError(Fault(where, f"column `{cell.name}` holds {cell.kind} values, not times"))
    value = times.instant(cell.sql, cell.kind, cell.spelling)
    unreadable = (
        "has values that are not times, or that could be several",
        "Write them as 2026-03-01 or 2026-03-01T09:30:00Z, with all four digits of the year, and a zone as +01:00 or "
        "Europe/London.",
    )
    ambiguous = (
        "has dates that could start with the day or with the month",
        "State which in the source: options: {dayFirst: true} or {dayFirst: false}.",
    )
    return value, _rules(where, cell, value, unreadable, times.doubtful_date(cell.sql, cell.spelling), ambiguous)


def cell_rule(
    where: str, cell: SourceColumn, problem: str, remedy: str, broken: str, example: str | None = None
) -> ValidationRule:
    """Make a validation rule about one column.

    Args:
        where: The setting that names the column.
        cell: The column.
        problem: What the column has, as words that follow its name in the message.
        remedy: What the user should do.
        broken: SQL that is true of a bad cell.
        example: SQL for the example to show. By default the cell itself.

    Returns:
        The rule.
    """
    return ValidationRule(where, f"column `{cell.name}` {problem}", remedy, F.expr(broken), F.expr(example or cell.sql))


def _parsed(cell: SourceColumn, value: str, rules: list[ValidationRule]) -> Field:
    return Field(F.expr(value), rules, F.expr(f"{cells.stripped(cell.sql)} != ''") if cell.kind == "string" else None)


def _is_nested(cell: SourceColumn) -> bool:
    return cell.kind.startswith(("array", "map", "struct", "variant"))


def _rules(
    where: str,
    cell: SourceColumn,
    value: str,
    unreadable: tuple[str, str],
    doubtful: str = "false",
    ambiguous: tuple[str, str] = ("", ""),
) -> list[ValidationRule]:
    if cell.kind != "string":
        return [cell_rule(where, cell, *unreadable, f"{cell.sql} is not null and {value} is null")]
    lost = f"{value} is null and {cells.stripped(cell.sql)} != '' and not {doubtful}"
    rules = [cell_rule(where, cell, *unreadable, lost)]
    if doubtful != "false":
        rules.append(cell_rule(where, cell, *ambiguous, doubtful))
    return rules
