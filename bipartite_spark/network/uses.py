"""What one setting takes from its source: which rows, which columns, and the rules that they must meet."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from functools import reduce
from operator import or_

from pyspark.errors import PySparkException
from pyspark.sql import Column
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.network.windows import clip, sections, within
from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Rows, Window
from bipartite_spark.sources.columns import Field, Table
from bipartite_spark.sources.gate import Rule

KEYS = ("outcome_unit", "diversion_unit", "period")

_BAD_VALUE = re.compile(r"\[(?:CAST_INVALID_INPUT|CAST_OVERFLOW|DIVIDE_BY_ZERO|ARITHMETIC_OVERFLOW)\] (.*?)\.\s")
_SPELLED_OUT = r"^(-?\d+)\.0+$|^(\d{4}-\d\d-\d\d)[ T]00:00:00(?:\.0+)?Z?$"


@dataclass
class Use:
    """Columns over a source's rows, under names of our own.

    Rows that agree in `keys`, `texts` and `values` may be merged at any time, by adding up their `amounts`.
    """

    name: str
    table: Table
    candidates: Column
    """The rows that are wanted, or may be. Unlike the other columns, it refers to none that is `derived`."""
    derived: dict[str, Column]
    """Cells as they are read, each under a name, so that it is parsed once however often it is used."""
    wanted: Column
    rules: list[Rule]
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
        self._where = F.lit(True) if section.where is None else self._parse(section.where, "where")
        self._time = None if section.time is None else self._read(table.timestamp, section.time, "time")
        self._selected = self._named(self._where)
        self._moment = self._time and self._named_field(self._time)
        self._windows: list[Window] = []
        self.current = self.during(section.window)
        self.wanted = self.current

    def during(self, window: Window | None) -> Column:
        """Whether a row passes `where` and falls in the window."""
        window = clip(window, self._as_of)
        if self._moment is None or window == (None, None):
            return self._selected
        self._windows.append(window)
        return self._selected & within(self._moment.value, window)

    def identifier(self, column: str, setting: str, rows: Column | None = None) -> Column:
        found = self._named_field(self._read(self.table.identifier, column, setting))
        self._add(found.rules, self.wanted if rows is None else rows)
        return found.value

    def number(self, column: str, setting: str, rows: Column | None = None, *, if_empty: str | None) -> Column:
        """A finite number. `if_empty` is the remedy for an empty cell, or None where one is allowed."""
        found = self._filled(self.table.number, column, setting, rows, if_empty)
        if if_empty is not None:
            return found.value
        # An unreadable cell is a fault already, and must not be counted again later as an empty one.
        return F.coalesce(found.value, *(F.when(rule.broken, 0.0) for rule in found.rules))

    def text(self, column: str, setting: str, rows: Column | None = None, *, if_empty: str | None) -> Column:
        return self._filled(self.table.text, column, setting, rows, if_empty).value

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

    def condition(self, sql: str, setting: str, rows: Column) -> Column:
        """The user's SQL condition, which is to be evaluated on `rows`."""
        condition = self._parse(sql, setting)
        self._add(self.table.rules_for_sql(sql, f"{self.name}.{setting}"), rows & ~condition.eqNullSafe(False))
        return condition

    def use(self, keys: dict[str, Column], **columns: dict[str, Column]) -> Use:
        """The use, with rules against rows of which it cannot be told whether they count."""
        if self._moment is not None and self._windows:
            remedy = "Give each row a time, or leave such rows out with `where`."
            self._add(self._never_empty(self._moment, "time", self.section.time, remedy), self._selected)
        unreadable = self.table.rules_for_sql(self.section.where or "", f"{self.name}.where")

        def candidates(selected: Column, time: Field | None) -> Column:
            if unreadable:
                selected = ~selected.eqNullSafe(False)
            if time is None or not self._windows:
                return selected
            return selected & reduce(or_, (within(time.value, window) for window in self._windows), time.value.isNull())

        self._add(unreadable, candidates(self._selected, self._moment))
        keys = {key: keys.get(key, F.lit(None)).cast("string") for key in KEYS}
        unnamed = candidates(self._where, self._time)
        return Use(self.name, self.table, unnamed, self._derived, self.wanted, self._rules, keys, **columns)

    def _parse(self, sql: str, setting: str) -> Column:
        try:
            condition = F.expr(sql)
            _ = self.table.frame.where(condition).schema  # Spark Connect analyses only when asked
        except PySparkException as error:
            reason = str(error).strip().splitlines()[0].split(" SQLSTATE")[0].rstrip(".;")
            remedy = "Write a Spark SQL condition on the source's columns, with backticks around odd names."
            self.faults.append(Fault(f"{self.name}.{setting}", f"is not valid SQL: {reason}", remedy, example=sql))
            return F.lit(True)
        return condition

    def _filled(
        self, read: Callable[[str, str], Field], column: str, setting: str, rows: Column | None, if_empty: str | None
    ) -> Field:
        found = self._named_field(self._read(read, column, setting))
        rules = found.rules if if_empty is None else self._never_empty(found, setting, column, if_empty)
        self._add(rules, self.wanted if rows is None else rows)
        return found

    def _never_empty(self, found: Field, setting: str, column: str | None, remedy: str) -> list[Rule]:
        """The field's rules, and one against an empty cell. An unreadable one is null too, but counts once."""
        empty = found.value.isNull()
        for rule in found.rules:
            empty &= ~rule.broken.eqNullSafe(True)
        return [*found.rules, Rule(self._place(setting, column), "is empty", remedy, empty, F.lit(None))]

    def _read(self, read: Callable[[str, str], Field], column: str, setting: str) -> Field:
        try:
            return read(column, f"{self.name}.{setting}")
        except InputError as error:
            self.faults += error.faults
            return Field(F.lit(None), [])

    def _named_field(self, found: Field) -> Field:
        return Field(self._named(found.value), [replace(rule, broken=self._named(rule.broken)) for rule in found.rules])

    def _named(self, column: Column) -> Column:
        name = f"_bipartite_{self.name}_{len(self._derived)}"
        self._derived[name] = column
        return F.col(name)

    def _add(self, rules: list[Rule], rows: Column) -> None:
        self._rules += [replace(rule, broken=rows & rule.broken) for rule in rules]

    def _place(self, setting: str, column: str | None) -> str:
        return place(f"{self.name}.{setting}", column)


def place(setting: str, column: str | None) -> str:
    """How a fault names a column."""
    return f"{setting}, column `{column}`"


@contextmanager
def failing_sql_as_fault(settings: Settings) -> Iterator[None]:
    """Blame the user's condition if it fails on a row, as it can with ANSI on. Spark quotes it in the error."""
    try:
        yield
    except Exception as error:  # Writers and Spark Connect each wrap a task's error in their own way.
        conditions = {f"{name}.where": section.where for name, section in sections(settings).items()}
        for name, metric in settings.aggregates.items():
            conditions |= {f"outcomes.metrics.{name}.{key}": getattr(metric, key) for key in ("where", "any")}
        reason, remedy = _BAD_VALUE.search(str(error)), "Correct the data, or use try_cast or try_divide."
        quoted = {where: sql for where, sql in conditions.items() if sql and sql.strip()[:30] in str(error)}
        if reason is None or not quoted:
            raise
        raise InputError(Fault(where, f"fails on a row: {reason[1]}", remedy) for where in quoted) from None
