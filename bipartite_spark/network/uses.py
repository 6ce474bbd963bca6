"""What one setting takes from its source: which rows, which columns, and the rules that they must meet."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date

from pyspark.errors import PySparkException
from pyspark.sql import Column
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.network.conditions import Usage, replace_columns
from bipartite_spark.network.gate import Rule
from bipartite_spark.network.windows import clip, within
from bipartite_spark.settings.inputs import Rows, Window
from bipartite_spark.storage.sources import Field, Table

KEYS = ("outcome_unit", "diversion_unit", "period")

_SPELLED_OUT = r"^(-?\d+)\.0+$|^(\d{4}-\d\d-\d\d)[ T]00:00:00(?:\.0+)?Z?$"


@dataclass
class Use:
    """Columns over a source's rows, under names of our own.

    Rows that agree in `keys`, `texts` and `values` may be merged at any time, by adding up their `amounts`.
    """

    name: str
    table: Table
    wanted: Column
    examined: Column
    """The rows that `rules` look at: the wanted ones, and those of which it cannot be told."""
    rules: list[Rule]
    derived: dict[str, Column]
    """Columns that the user's SQL needs beside those of the source."""
    keys: dict[str, Column]
    texts: dict[str, Column] = field(default_factory=dict)
    values: dict[str, Column] = field(default_factory=dict)
    amounts: dict[str, Column] = field(default_factory=dict)


class Reader:
    """Builds a `Use`. Faults in the settings go to `faults`, so that all of them can be raised together."""

    def __init__(self, name: str, section: Rows, table: Table, as_of: date | None, faults: list[Fault]) -> None:
        self.name, self.section, self.table, self.faults = name, section, table, faults
        self._as_of = as_of
        self._rules: list[Rule] = []
        self._derived: dict[str, Column] = {}
        self._doubts: list[Column] = []
        self._selected = self.condition(section.where, "where", None) if section.where else F.lit(True)
        self._moment: Field | None = None
        if section.time is not None:
            self._moment = self._field(table.timestamp, section.time, "time")
        self.current = self.during(section.window)
        self.wanted = self.current

    def during(self, window: Window | None) -> Column:
        """Whether a row passes `where` and falls in the window."""
        window = clip(window, self._as_of)
        if self._moment is None or window == (None, None):
            return self._selected
        moment = self._moment.value
        where = self._place("time", self.section.time)
        remedy = "Give each row a time, or leave such rows out with `where`."
        undated = Rule(where, "is empty", remedy, _only_empty(self._moment), F.lit(None))
        if not any(rule.where == where for rule in self._rules):
            self._add([*self._moment.rules, undated], self._selected)
            self._doubts.append(self._selected & moment.isNull())
        return self._selected & within(moment, window)

    def identifier(self, column: str, setting: str, rows: Column | None = None) -> Column:
        found = self._field(self.table.identifier, column, setting)
        self._add(found.rules, self.wanted if rows is None else rows)
        return found.value

    def number(self, column: str, setting: str, rows: Column | None = None, *, if_empty: str | None) -> Column:
        """A finite number. `if_empty` is the remedy for an empty cell, or None where one is allowed."""
        return self._filled(self.table.number, column, setting, rows, if_empty)

    def text(self, column: str, setting: str, rows: Column | None = None, *, if_empty: str | None) -> Column:
        return self._filled(self.table.text, column, setting, rows, if_empty)

    def period(self, column: str | None) -> Column:
        """The period of the rows in the window, spelled alike whether it was stored as text, a number or a time."""
        if column is None:
            return F.lit(None)
        text = self.text(column, "period", self.current, if_empty="Give each row a period.")
        return F.when(self.current, F.regexp_replace(text, _SPELLED_OUT, "$1$2"))

    def is_numeric(self, column: str, setting: str) -> bool:
        try:
            return self.table.is_numeric(column, f"{self.name}.{setting}")
        except InputError as error:
            self.faults += error.faults
            return True

    def forbid(self, broken: Column, column: str, setting: str, problem: str, remedy: str, example: Column) -> None:
        self._add([Rule(self._place(setting, column), problem, remedy, broken, example)], self.wanted)

    def condition(self, sql: str, setting: str, rows: Column | None) -> Column:
        """The user's SQL condition. `rows` are those on which it is evaluated; None is all."""
        frame = self.table.frame
        text_columns = {name.lower(): name for name, kind in frame.dtypes if kind == "string"}
        for key in ("outcome_unit", "diversion_unit"):  # a long id would lose digits as a double
            text_columns.pop((getattr(self.section, key, None) or "").lower(), None)

        def as_number(name: str, usage: Usage) -> str | None:
            column = text_columns.get(name.lower())
            if column is None or usage == "text" or (usage == "either" and not self.is_numeric(column, setting)):
                return None
            number = self._field(self.table.number, column, setting)
            self._add(number.rules, F.lit(True) if rows is None else rows)
            if rows is None:
                self._doubts += [rule.broken for rule in number.rules]
            alias = f"_bipartite_{self.name}_{len(self._derived)}"
            self._derived[alias] = number.value
            return alias

        try:
            condition = F.expr(replace_columns(sql, as_number))
            _ = frame.withColumns(self._derived).where(condition).schema  # Spark Connect analyses only when asked
        except PySparkException as error:
            reason = str(error).strip().splitlines()[0].split(" SQLSTATE")[0].rstrip(".;")
            remedy = "Write a Spark SQL condition on the source's columns, with backticks around odd names."
            self.faults.append(Fault(f"{self.name}.{setting}", f"is not valid SQL: {reason}", remedy, example=sql))
            return F.lit(True)
        return condition

    def use(self, keys: dict[str, Column], **columns: dict[str, Column]) -> Use:
        examined = self.wanted
        for doubt in self._doubts:
            examined |= doubt
        keys = {key: keys.get(key, F.lit(None)).cast("string") for key in KEYS}
        return Use(self.name, self.table, self.wanted, examined, self._rules, self._derived, keys, **columns)

    def _filled(
        self, read: Callable[[str, str], Field], column: str, setting: str, rows: Column | None, if_empty: str | None
    ) -> Column:
        found = self._field(read, column, setting)
        rules = list(found.rules)
        if if_empty is not None:
            rules.append(Rule(self._place(setting, column), "is empty", if_empty, _only_empty(found), F.lit(None)))
        self._add(rules, self.wanted if rows is None else rows)
        return found.value

    def _field(self, read: Callable[[str, str], Field], column: str, setting: str) -> Field:
        try:
            return read(column, f"{self.name}.{setting}")
        except InputError as error:
            self.faults += error.faults
            return Field(F.lit(None), [])

    def _add(self, rules: list[Rule], rows: Column) -> None:
        self._rules += [replace(rule, broken=rows & rule.broken) for rule in rules]

    def _place(self, setting: str, column: str | None) -> str:
        return place(f"{self.name}.{setting}", column)


def place(setting: str, column: str | None) -> str:
    """How a fault names a column."""
    return f"{setting}, column {column!r}"


def _only_empty(found: Field) -> Column:
    """Whether the cell is empty. An unreadable one is null too, but has a rule of its own."""
    empty = found.value.isNull()
    for rule in found.rules:
        empty &= ~rule.broken.eqNullSafe(True)
    return empty
