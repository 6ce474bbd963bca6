"""What one block of settings takes from its source: which rows, which columns, and the rules that they must meet.

`graph`, `assignment` and `outcomes` each describe their block with a `SelectionBuilder`. No row is read until
`shared_scan` is given the resulting `SourceSelection`s.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from functools import reduce
from operator import and_, or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.settings.inputs import SourceBlock, Window
from bipartite_spark.sources.sql.conditions import CompiledCondition, compile_condition, engine_reason
from bipartite_spark.sources.sql.expressions import compile_number, means_sql
from bipartite_spark.sources.table import Field, SourceTable
from bipartite_spark.sources.validation import ValidationRule, broke_a_rule
from bipartite_spark.spark.operations import any_of
from bipartite_spark.stages.blocks import column_prefix, place
from bipartite_spark.stages.edges.windows import clip, within
from bipartite_spark.tables import MISSING_SEGMENT

KEYS = ("outcome_unit", "diversion_unit", "period", "market")

_SPELLED_OUT = r"^(-?\d+)\.0+$|^(\d{4}-\d\d-\d\d)[ T]00:00:00(?:\.0+)?Z?$"


@dataclass
class SourceSelection:
    """The columns that one block of settings selects from its source, with the rules that those rows must pass.

    Rows that agree in `keys`, `texts` and `values` may be merged at any time, by adding up their `amounts`.
    """

    name: str
    table: SourceTable
    candidates: Column
    """The rows that are wanted, or may be. Unlike the other columns, it refers to none that is `derived`."""
    derived: dict[str, Column]
    """Cells as they are read, each under a name, so that it is parsed once however often it is used."""
    wanted: Column
    """The rows that pass `where` and fall in a window."""
    rules: list[ValidationRule]
    conditions: list[UserCondition]
    keys: dict[str, Column]
    """A column for each of `KEYS`, null where the block has none."""
    texts: dict[str, Column] = field(default_factory=dict)
    values: dict[str, Column] = field(default_factory=dict)
    amounts: dict[str, Column] = field(default_factory=dict)
    days: dict[str, Column] = field(default_factory=dict)
    """For each calendar, the bit of a row's day. Merged rows have the bits of all."""


@dataclass(frozen=True)
class UserCondition:
    """A user's condition or expression, with its setting and the rows that it is computed on."""

    where: str
    condition: CompiledCondition
    rows: DataFrame


class SelectionBuilder:
    """Builds a `SourceSelection`: each method that reads a column also notes the rules that its cells must pass.

    Those methods take the user's name for the `column`, and the `setting` within the block that names it. Their rules
    apply to the `wanted` rows, unless other `rows` are given.

    Args:
        name: The block's key in the settings.
        section: The block.
        table: Its source.
        as_of: The day at whose start every window ends.
        faults: Faults in the settings are appended here, so that all of them can be raised together.

    Attributes:
        current: Whether a row passes `where` and falls in the block's `window`.
        wanted: The rows to select. The same, unless the caller widens it.
    """

    def __init__(
        self, name: str, section: SourceBlock, table: SourceTable, as_of: date | None, faults: list[Fault]
    ) -> None:
        self.name, self.section, self.table, self.faults = name, section, table, faults
        self._as_of = as_of
        self._rules: list[ValidationRule] = []
        self._derived: dict[str, Column] = {}
        self._conditions: list[UserCondition] = []
        where = self._compile(section.where, "where", table.frame)
        self._where, self._unreadable = where.value, where.rules
        self._time = None if section.time is None else self._read(table.timestamp, section.time, "time")
        self._selected = self._named(self._where)
        self._moment = self._time and self._named_field(self._time)
        self._windows: list[Window] = []
        self._needs_time = False
        self.current = self.during(section.window)
        self.wanted = self.current

    @property
    def moment(self) -> Column | None:
        """Each row's time, if the block names one."""
        return None if self._moment is None else self._moment.value

    def during(self, window: Window | None) -> Column:
        """Whether a row passes `where` and falls in the window."""
        window = clip(window, self._as_of)
        if self._moment is None or window == (None, None):
            return self._selected
        self._windows.append(window)
        return self._selected & self.falls_in(window)

    def falls_in(self, window: Window) -> Column:
        """Whether a row's time is in a part of the block's window. Unlike `during`, it does not choose rows to read."""
        self._needs_time = True
        return F.lit(True) if self._moment is None else within(self._moment.value, window)

    def identifier(self, column: str, setting: str, rows: Column | None = None) -> Column:
        """A unit's id, as text."""
        found = self._named_field(self._read(self.table.identifier, column, setting))
        self._add(found.rules, self.wanted if rows is None else rows)
        return found.value

    def optional_identifier(self, column: str, setting: str, rows: Column | None = None) -> Column:
        """The same, but null for an empty cell."""
        found = self._read(self.table.identifier, column, setting)
        # An id's first rule is the one against an empty cell.
        found = self._named_field(replace(found, rules=found.rules[1:]))
        self._add(found.rules, self.wanted if rows is None else rows)
        return found.value

    def number(self, column: str, setting: str, rows: Column | None = None, *, if_empty: str | None) -> Column:
        """A finite number. `if_empty` is the remedy for an empty cell, or None where one is allowed."""
        found = self._filled(self.table.number, column, setting, rows, if_empty)
        if if_empty is not None:
            return found.value
        # An unreadable cell is a fault already, and must not be counted again later as an empty one.
        return F.coalesce(found.value, *(F.when(rule.broken, 0.0) for rule in found.rules))

    def days(self, column: str, setting: str, *, if_empty: str | None) -> Column:
        """A time as a number of days. `if_empty` is the remedy for an empty cell, or None where one is allowed."""
        return self._filled(self.table.days, column, setting, None, if_empty).value

    def text(self, column: str, setting: str, rows: Column | None = None, *, if_empty: str | None) -> Column:
        """A cell as text. `if_empty` is the remedy for an empty cell, or None where one is allowed."""
        return self._filled(self.table.text, column, setting, rows, if_empty).value

    def period(self, column: str | None) -> Column:
        """The period of the rows in the window, spelled alike whether it was stored as text, a number or a time."""
        if column is None:
            return F.lit(None)
        text = self.text(column, "period", self.current, if_empty="Give each row a period.")
        return F.when(self.current, F.regexp_replace(text, _SPELLED_OUT, "$1$2"))

    def market(self, column: str | None) -> Column:
        """A row's market, spelled like an id. The rows with an empty cell are a market of their own."""
        if column is None:
            return F.lit(None)
        return F.coalesce(self.optional_identifier(column, "market"), F.lit(MISSING_SEGMENT))

    def is_numeric(self, column: str, setting: str) -> bool:
        """Whether the column holds numbers."""
        return self._holds(self.table.is_numeric, column, setting)

    def is_time(self, column: str, setting: str) -> bool:
        """Whether the column holds dates or times."""
        return self._holds(self.table.is_time, column, setting)

    def forbid(self, broken: Column, column: str, setting: str, problem: str, remedy: str, example: Column) -> None:
        """Add a rule: no wanted row may be `broken`. Its fault shows the `example` of a row that is."""
        self._add([ValidationRule(self._place(setting, column), problem, remedy, broken, example)], self.wanted)

    def condition(self, sql: str, setting: str, rows: Column) -> Column:
        """The user's SQL condition, which is to be evaluated on `rows`."""
        condition = self._compile(sql, setting, self.table.frame.withColumns(self._derived).where(self.wanted))
        value = condition.value
        if condition.can_fail:
            # Sail would compute it on the other rows too, unless it is a number inside a `case`.
            value = F.when(rows, value.cast("int")) == 1
        self._add(condition.rules, rows & ~value.eqNullSafe(False))
        return value

    def means_sql(self, text: str) -> bool:
        """Whether a setting that takes a column or an expression holds the latter."""
        return means_sql(self.table, text)

    def expression(self, sql: str, setting: str, rows: Column) -> Column:
        """The user's SQL expression, which must give a finite number on `rows`."""
        where = f"{self.name}.{setting}"
        try:
            number = compile_number(self.table, sql, where)
        except InputError as error:
            self.faults += error.faults
            return F.lit(None).cast("double")
        self._conditions.append(UserCondition(where, number, self.table.frame.withColumns(self._derived).where(rows)))
        value = F.when(rows, number.value) if number.can_fail else self._named(number.value)
        # A cell that cannot be read is a fault already, and must not be counted again for the null that it gives.
        is_read = ~any_of([F.lit(False), *(rule.broken.eqNullSafe(True) for rule in number.rules)])
        is_finite = (F.abs(value) < float("inf")).eqNullSafe(True) & ~F.isnan(value)
        remedy = (
            "An empty cell or a division by 0 gives null. Say what such events add, as in coalesce(discount, 0), or "
            "leave them out with the metric's `where`."
        )
        problem, example = f"`{sql}` is null or too large", F.expr(self.table.row_start())
        self._add([*number.rules, ValidationRule(where, problem, remedy, is_read & ~is_finite, example)], rows)
        return value

    def build(self, keys: dict[str, Column], **columns: dict[str, Column]) -> SourceSelection:
        """Finish the selection, adding rules against rows of which it cannot be told whether they count.

        Args:
            keys: Those of `KEYS` that the block has.
            columns: Its `texts`, `values` and `amounts`.
        """
        if self._moment is not None and self._needs_time:
            remedy = "Give each row a time, or leave such rows out with `where`."
            self._add(self._never_empty(self._moment, "time", self.section.time, remedy), self._selected)

        def candidates(selected: Column, time: Field | None) -> Column:
            if self._unreadable:
                selected = ~selected.eqNullSafe(False)
            if time is None or not self._windows:
                return selected
            return selected & reduce(or_, (within(time.value, window) for window in self._windows), time.value.isNull())

        self._add(self._unreadable, candidates(self._selected, self._moment))
        keys = {key: keys.get(key, F.lit(None)).cast("string") for key in KEYS}
        unnamed = candidates(self._where, self._time)
        return SourceSelection(
            self.name, self.table, unnamed, self._derived, self.wanted, self._rules, self._conditions, keys, **columns
        )

    def _compile(self, sql: str | None, setting: str, rows: DataFrame) -> CompiledCondition:
        """The condition of a setting. One that is left out, or is at fault, is true."""
        where, condition = f"{self.name}.{setting}", CompiledCondition(F.lit(True), [], [], can_fail=False)
        if sql is None:
            return condition
        try:
            condition = compile_condition(self.table, sql, where)
        except InputError as error:
            self.faults += error.faults
        else:
            self._conditions.append(UserCondition(where, condition, rows))
        return condition

    def _holds(self, test: Callable[[str, str], bool], column: str, setting: str) -> bool:
        try:
            return test(column, f"{self.name}.{setting}")
        except InputError as error:
            self.faults += error.faults
            return True

    def _filled(
        self, read: Callable[[str, str], Field], column: str, setting: str, rows: Column | None, if_empty: str | None
    ) -> Field:
        found = self._named_field(self._read(read, column, setting))
        rules = found.rules if if_empty is None else self._never_empty(found, setting, column, if_empty)
        self._add(rules, self.wanted if rows is None else rows)
        return found

    def _never_empty(self, found: Field, setting: str, column: str | None, remedy: str) -> list[ValidationRule]:
        """The field's rules, and one against an empty cell. An unreadable one is null too, but counts once."""
        empty = found.value.isNull()
        for rule in found.rules:
            empty &= ~rule.broken.eqNullSafe(True)
        return [*found.rules, ValidationRule(self._place(setting, column), "is empty", remedy, empty, F.lit(None))]

    def _read(self, read: Callable[[str, str], Field], column: str, setting: str) -> Field:
        try:
            return read(column, f"{self.name}.{setting}")
        except InputError as error:
            self.faults += error.faults
            return Field(F.lit(None), [])

    def _named_field(self, found: Field) -> Field:
        value = self._named(found.value)
        if found.filled is None:
            return Field(value, [replace(rule, broken=self._named(rule.broken)) for rule in found.rules])
        unreadable, *others = found.rules
        others = [replace(rule, broken=self._named(rule.broken)) for rule in others]
        lost = reduce(and_, (~rule.broken for rule in others), value.isNull() & found.filled)
        return Field(value, [replace(unreadable, broken=lost), *others])

    def _named(self, column: Column) -> Column:
        name = f"_bipartite_{column_prefix(self.name)}_{len(self._derived)}"
        self._derived[name] = column
        return F.col(name)

    def _add(self, rules: list[ValidationRule], rows: Column) -> None:
        self._rules += [replace(rule, broken=rows & rule.broken) for rule in rules]

    def _place(self, setting: str, column: str | None) -> str:
        return place(f"{self.name}.{setting}", column)


@contextmanager
def failing_sql_as_fault(conditions: Sequence[UserCondition]) -> Iterator[None]:
    """If the engine fails, blame each of the user's conditions that fails when it is run alone.

    The engines' errors do not say reliably which expression raised them, so this takes a scan for each condition.
    """
    try:
        yield
    except Exception as error:  # Writers and Spark Connect each wrap a task's error in their own way.
        if isinstance(error, BipartiteError) or broke_a_rule(error):
            raise
        if faults := list(filter(None, map(_failure, conditions))):
            raise InputError(faults) from None
        raise


def _failure(each: UserCondition) -> Fault | None:
    def error_of(columns: Sequence[Column]) -> Exception | None:
        try:
            each.rows.agg(F.count("*"), *(F.count(c).alias(f"_{at}") for at, c in enumerate(columns))).collect()
        except Exception as error:
            return error
        return None

    error = error_of([F.when(each.condition.value.cast("double") > 0, 1)])
    # If its columns cannot even be read, the fault is the source's.
    if error is None or error_of(each.condition.inputs) is not None:
        return None
    remedy = "Correct the data or the SQL, or use try_cast or try_divide."
    return Fault(each.where, f"fails on a row: {engine_reason(error)}", remedy)
