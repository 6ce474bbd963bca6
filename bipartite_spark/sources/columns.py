"""A source's rows, and its columns as ids, numbers, text and times."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.messages import nearest
from bipartite_spark.sources import cells
from bipartite_spark.sources.gate import Rule
from bipartite_spark.sources.spelling import BLANKS, Spelling

_NAME_IN_SQL = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`((?:``|[^`])+)`|(\w+)\b(?!\s*\()""")
_LISTED_COLUMNS = 40


@dataclass(frozen=True)
class Field:
    """A column's values, null where a cell is empty or unreadable, and the rules that catch the unreadable ones."""

    value: Column
    rules: list[Rule]


@dataclass(frozen=True)
class Cell:
    """Where a column's values are, as they were stored."""

    name: str
    sql: str
    kind: str
    """The Spark type."""
    spelling: Spelling


def stored_name(position: int) -> str:
    return f"_bipartite_{position}"


@dataclass
class Table:
    """The rows of a source. Each method takes a column's name as the user typed it, and the setting that names it."""

    frame: DataFrame
    """The columns under users' own names, for their SQL, beside the stored cells that fields are read from."""
    version: str
    cells: Sequence[Cell]
    rules: list[Rule] = field(default_factory=list)
    """What no whole row may be."""
    search: Callable[[str], Cell | None] | None = None
    """Looks for a column that the head does not show."""
    names: Sequence[str] = ()
    """Every column of the source, where `cells` has only those that are read."""

    @classmethod
    def of(
        cls,
        stored: DataFrame,
        columns: Sequence[Cell],
        version: str,
        rules: Sequence[Rule] = (),
        names: Sequence[str] = (),
    ) -> Table:
        """Put the named columns beside the stored ones. A name that Spark could not tell from another gets none."""
        uses = Counter(cell.name.strip(BLANKS).lower() for cell in columns)
        named = [cell for cell in columns if uses[cell.name.strip(BLANKS).lower()] == 1]
        named = [cell for cell in named if not cell.name.startswith("_bipartite_")]
        typed = [cell.sql if cell.spelling.kind == "text" else cells.for_sql(cell.sql, cell.spelling) for cell in named]
        hidden = stored.columns
        frame = stored.selectExpr(*typed, *hidden).toDF(*(cell.name.strip(BLANKS) for cell in named), *hidden)
        return cls(frame, version, columns, list(rules), names=names)

    @property
    def columns(self) -> list[str]:
        return list(self.names) or [cell.name for cell in self.cells]

    def identifier(self, name: str, where: str) -> Field:
        """An id, as text. A float that is a whole number matches that integer."""
        cell = self._scalar(name, where)
        value = shown = cells.text(cell.sql, cell.kind)
        rounded = None
        if cell.kind in cells.FLOATS:
            value = cells.whole(cell.sql, cells.FLOATS[cell.kind])
            rounded = f"{shown} is not null and {value} is null"
        elif cell.spelling.whole_floats:
            number = f"try_cast(replace({cell.sql}, ',', '.') as double)"
            is_float = cells.matches(shown, r"-?[0-9]+[.,][0-9]+([eE]\+?[0-9]+)?")
            value = f"if({is_float}, {cells.whole(number, cells.FLOATS['double'])}, {shown})"
            rounded = f"{is_float} and ({value} is null or contains({cell.sql}, 'E+'))"
        elif cell.kind == "string":
            rounded = f"contains({cell.sql}, 'E+') and " + cells.matches(shown, r"[0-9]([.,][0-9]+)?E\+[0-9]+")
        remedy = "Give every row an id, or leave such rows out with `where`."
        rules = [_rule(where, cell, "has an empty id", remedy, f"{shown} is null", self._row())]
        if cell.kind == "string":
            damaged = f"contains({cell.sql}, {cells.literal(chr(0xFFFD))})"
            remedy = "Two ids could pass for one. Check the file's `encoding`."
            rules.append(_rule(where, cell, "has ids with characters that were lost in decoding", remedy, damaged))
        if rounded:
            problem = "has ids stored as floating-point numbers that are not whole, or so large that digits are lost"
            rules.append(_rule(where, cell, problem, "Export the ids again, as text or as integers.", rounded))
        return Field(F.expr(value), rules)

    def number(self, name: str, where: str) -> Field:
        """A finite double. True and false are 1 and 0."""
        return self._number(self._scalar(name, where), where)

    def text(self, name: str, where: str) -> Field:
        """A label, without surrounding blanks."""
        cell = self._scalar(name, where)
        value = cells.text(cell.sql, cell.kind)
        if cell.spelling.whole_floats:
            value = f"regexp_replace({value}, '^(-?[0-9]+)[.,]0+$', '$1')"
        return Field(F.expr(value), [])

    def timestamp(self, name: str, where: str) -> Field:
        """An instant. A time without a zone is in UTC."""
        return self._timestamp(self._scalar(name, where), where)

    def is_numeric(self, name: str, where: str) -> bool:
        """Whether the column holds numbers. Text files go by most of their head, so a stray N/A is a fault."""
        cell = self._scalar(name, where)
        return cell.spelling.mostly_numbers or _is_number(cell.kind) or cell.kind == "boolean"

    def rules_for_sql(self, sql: str, where: str) -> list[Rule]:
        """Rules for the cells that a user's SQL reads as numbers or times. An unreadable one would pass for null."""
        named = {(quoted.replace("``", "`") or word).lower() for quoted, word in _NAME_IN_SQL.findall(sql)}
        rules = []
        for cell in (cell for cell in self.cells if cell.name.strip(BLANKS).lower() in named):
            # A stray word leaves a column as text, which Spark without ANSI compares with 0 as a whole number.
            stray_words = cell.spelling.mostly_numbers and _is_compared_with_a_number(cell.name, sql)
            if cell.spelling.kind in ("number", "boolean") or stray_words:
                rules += self._number(cell, where).rules
            elif cell.spelling.kind in ("time", "zoned time"):
                rules += self._timestamp(cell, where).rules
        return rules

    def _number(self, cell: Cell, where: str) -> Field:
        if not (_is_number(cell.kind) or cell.kind in ("string", "boolean", "void")):
            raise InputError(Fault(where, f"column `{cell.name}` holds {cell.kind} values, not numbers"))
        value = cells.number(cell.sql, cell.kind, cell.spelling)
        unreadable = (
            "has values that are not finite numbers",
            "Correct them, empty those cells, or leave the rows out with `where`.",
        )
        ambiguous = (
            "has numbers whose mark could be a decimal mark or a separator of thousands",
            "State the decimal mark in the source: options: {decimal: '.'} or {decimal: ','}.",
        )
        return _field(where, cell, value, unreadable, cells.doubtful_number(cell.sql, cell.spelling), ambiguous)

    def _timestamp(self, cell: Cell, where: str) -> Field:
        if cell.kind == "float" or not (_is_number(cell.kind) or cell.kind.startswith(("string", "date", "timestamp"))):
            raise InputError(Fault(where, f"column `{cell.name}` holds {cell.kind} values, not times"))
        value = cells.timestamp(cell.sql, cell.kind, cell.spelling)
        unreadable = (
            "has values that are not times",
            "Write them as 2026-03-01 or 2026-03-01T09:30:00Z, with all four digits of the year.",
        )
        ambiguous = (
            "has dates that could start with the day or with the month",
            "State which in the source: options: {dayFirst: true} or {dayFirst: false}.",
        )
        return _field(where, cell, value, unreadable, cells.doubtful_date(cell.sql, cell.spelling), ambiguous)

    def _row(self) -> str:
        """The start of a row, by which a user can find it."""
        shown = [f"coalesce(cast({cell.sql} as string), '')" for cell in self.cells[:6] if cell.kind != "binary"]
        return f"concat_ws(', ', {', '.join(shown) or 'null'})"

    def _scalar(self, name: str, where: str) -> Cell:
        cell = self._find(name, where)
        if cell.kind.startswith(("array", "map", "struct", "variant")):
            problem = f"column `{cell.name}` holds {cell.kind.partition('<')[0]}s, not single values"
            raise InputError(Fault(where, problem, "Select the part that is meant into a column of its own."))
        return cell

    def _find(self, name: str, where: str) -> Cell:
        found = [cell for cell in self.cells if cell.name == name]
        found = found or [cell for cell in self.cells if _loose(cell.name) == _loose(name)]
        if len(found) > 1:
            raise InputError(Fault(where, f"{len(found)} columns are called `{name}`", "Rename all but one."))
        if found:
            return found[0]
        if self.search and (cell := self.search(name)):
            self.cells = [*self.cells, cell]
            return cell
        more = len(self.columns) - _LISTED_COLUMNS
        listed = ", ".join(f"`{column[:80]}`" for column in self.columns[:_LISTED_COLUMNS])
        remedy = f"{nearest(name, self.columns)}The columns are {listed}{f' and {more} more' * (more > 0)}."
        raise InputError(Fault(where, f"there is no column `{name}`", remedy))


def _loose(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).strip(BLANKS).casefold().replace("_", " ").split())


def _is_number(kind: str) -> bool:
    return kind in cells.INTEGERS or kind in cells.FLOATS or kind.startswith("decimal")


def _rule(where: str, cell: Cell, problem: str, remedy: str, broken: str, example: str | None = None) -> Rule:
    return Rule(where, f"column `{cell.name}` {problem}", remedy, F.expr(broken), F.expr(example or cell.sql))


def _field(
    where: str, cell: Cell, value: str, unreadable: tuple[str, str], doubtful: str, ambiguous: tuple[str, str]
) -> Field:
    if cell.kind != "string":
        return Field(F.expr(value), [_rule(where, cell, *unreadable, f"{cell.sql} is not null and {value} is null")])
    lost = f"if({value} is null, {cells.trimmed(cell.sql)} is not null and not {doubtful}, false)"
    rules = [_rule(where, cell, *unreadable, lost)]
    if doubtful != "false":
        rules.append(_rule(where, cell, *ambiguous, doubtful))
    return Field(F.expr(value), rules)


def _is_compared_with_a_number(column: str, sql: str) -> bool:
    name, operator = rf"(?<!\w)`?{re.escape(column.strip(BLANKS))}`?(?!\w)", r"\s*[-+*/<>=!]+\s*"
    pattern = rf"{name}({operator}|\s+(not\s+)?(between\s+|in\s*\(\s*))[-+.]?\d|\d{operator}{name}"
    return re.search(pattern, sql, re.IGNORECASE) is not None
