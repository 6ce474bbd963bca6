"""How the engine computes the metrics of one block of `outcomes`: on each source row, and for each unit.

`outcomes` and `diversion_totals` build their tables from these expressions. `_AGGREGATIONS` has a row for each kind in
`bipartite_spark.metrics` that has a value for each unit.

A metric is computed over several spans of time: `CURRENT` is the block's `window`, and each window of `before` is
another. Until the tables are built, each metric and span has a column of its own, its slot.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date

from pyspark.sql import Column
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Metric, Outcomes
from bipartite_spark.settings.timeline import Timeline, timeline_metrics
from bipartite_spark.spark.operations import any_of
from bipartite_spark.stages.blocks import column_prefix
from bipartite_spark.stages.columns import Merge
from bipartite_spark.stages.edges.selection import SelectionBuilder
from bipartite_spark.stages.edges.windows import clip, step_of

CURRENT = "metrics"
_STEP = "step"


@dataclass(frozen=True)
class _Events:
    """The events of one metric, from which its kind reads what it needs."""

    builder: SelectionBuilder
    argument: str
    """What the kind's key holds, such as a column's name."""
    setting: str
    """That key, as faults name it."""
    counted: Column
    """Whether an event passes the metric's own `where`."""
    in_a_span: Column

    @property
    def rows(self) -> Column:
        """The events whose cells must be valid."""
        return self.in_a_span & self.counted


def _amount(events: _Events) -> Column:
    builder, remedy = events.builder, "Fill in the amount, or leave such events out with the metric's `where`."
    if builder.means_sql(events.argument):
        return F.when(events.counted, builder.expression(events.argument, events.setting, events.rows))
    return F.when(events.counted, builder.number(events.argument, events.setting, events.rows, if_empty=remedy))


def _one(events: _Events) -> Column:
    return F.when(events.counted, 1.0)


def _one_if_true(events: _Events) -> Column:
    return F.when(events.counted & events.builder.condition(events.argument, events.setting, events.rows), 1.0)


def _identifier(events: _Events) -> Column:
    return F.when(events.counted, events.builder.optional_identifier(events.argument, events.setting, events.rows))


def _zero_if_null(merged: Column) -> Column:
    return F.coalesce(merged.cast("double"), F.lit(0.0))


@dataclass(frozen=True)
class _Aggregation:
    """How one kind of metric is computed, in three steps."""

    of_event: Callable[[_Events], Column]
    """What an event contributes. Null for one that does not count."""
    merge: Merge = F.sum
    """The aggregate of a unit's contributions."""
    finish: Callable[[Column], Column] = _zero_if_null
    """The unit's value, from that aggregate, which is null for a unit without events."""


_AGGREGATIONS = {
    "sum": _Aggregation(_amount),
    "count": _Aggregation(_one),
    "distinct": _Aggregation(_identifier, merge=F.count_distinct),
    "any": _Aggregation(_one_if_true, finish=lambda merged: merged.isNotNull().cast("double")),
}


@dataclass(frozen=True)
class MetricColumns:
    """The metrics on each source row, by slot, in the groups of a `SourceSelection`."""

    texts: dict[str, Column] = field(default_factory=dict)
    values: dict[str, Column] = field(default_factory=dict)
    amounts: dict[str, Column] = field(default_factory=dict)


class BlockMetrics:
    """The metrics of one block of `outcomes`.

    Args:
        place: The block's place in the settings.
        section: The block.
        as_of: The day at whose start every window ends.

    Attributes:
        definitions: The metrics that have a value for each unit, by name. A ready column has no definition.
        earlier: The spans of `before`, oldest first, with their windows.
        timeline: The steps up to `as_of`, if the block has a timeline and its window has begun.
        timed: The metrics that have a value in each of those steps.
    """

    def __init__(self, place: str, section: Outcomes, as_of: date | None) -> None:
        self.place, self.section = place, section
        self.definitions: dict[str, Metric | None] = {
            name: metric
            for name in section.metrics
            if (metric := section.aggregates.get(name)) is None or metric.kind.per_unit
        }
        self.earlier = {f"earlier_{index}": window for index, window in enumerate(section.earlier_windows)}
        self.timeline = Timeline.of(section, clip(section.window, as_of))
        self.timed = timeline_metrics(section) if self.timeline else ()

    @property
    def latest(self) -> str | None:
        """The last span of `before`, if there is one."""
        return next(reversed(self.earlier), None)

    def slot(self, name: str, span: str) -> str:
        """The column that holds a metric in a span. No other block has a column of that name."""
        return f"{column_prefix(self.place)}_{span}_{list(self.definitions).index(name)}"

    def select_spans(self, builder: SelectionBuilder) -> dict[str, Column]:
        """For each span, whether a row belongs to it. The builder then wants the rows of them all."""
        spans = {CURRENT: builder.current} | {span: builder.during(window) for span, window in self.earlier.items()}
        builder.wanted = any_of(list(spans.values()))
        return spans

    def columns(self, builder: SelectionBuilder, spans: Mapping[str, Column]) -> MetricColumns:
        """What each source row contributes to each metric or, where a unit has one row, its value.

        Args:
            builder: That of the block.
            spans: What `select_spans` returned. Outside its span a slot is null.
        """
        columns = MetricColumns()
        for name, metric in self.definitions.items():
            own = dict(spans)
            if metric is None:
                group, value = columns.values, builder.number(name, "metrics", if_empty=None)
            else:
                if metric.window:
                    own[CURRENT] &= builder.falls_in(metric.window)
                value = _contribution(builder, f"metrics.{name}", metric, any_of(list(own.values())))
                # The scan adds up `amounts` early, and keeps apart the rows that differ in `texts` or `values`.
                apart = columns.texts if metric.kind.argument == "id column" else columns.values
                group = columns.amounts if metric.kind.adds_up else apart
            group.update({self.slot(name, span): F.when(inside, value) for span, inside in own.items()})
        if self.timeline and builder.moment is not None:
            columns.values[_STEP] = F.when(builder.current, step_of(builder.moment, self.timeline))
        return columns

    def merges(self, spans: Iterable[str], names: Iterable[str] | None = None) -> dict[str, Merge]:
        """For each slot of these spans, the aggregate of a unit's rows. In a ready column they all hold one value."""
        return {
            self.slot(name, span): _AGGREGATIONS[metric.kind.name].merge
            if (metric := self.definitions[name])
            else F.min
            for span in spans
            for name in (self.definitions if names is None else names)
        }

    def step_merges(self) -> dict[str, Merge]:
        """The same for the slots of the timeline: each metric of `timed` in turn, in all the steps."""

        def in_step(name: str, step: int) -> Merge:
            return lambda _: F.sum(F.when(F.col(_STEP) == step, F.col(self.slot(name, CURRENT))))

        steps = range(self.timeline.steps if self.timeline else 0)
        return {self.slot(name, f"step_{step}"): in_step(name, step) for name in self.timed for step in steps}

    def value(self, name: str, span: str | None) -> Column:
        """A metric's value in a span, from a row whose slots are merged. It is 0 where the block lacks the span."""
        if span is None:
            return F.lit(0.0)
        merged, metric = F.col(self.slot(name, span)), self.definitions[name]
        return _AGGREGATIONS[metric.kind.name].finish(merged) if metric else merged

    def earlier_values(self, length: int) -> list[Column]:
        """For each metric in turn, `length` values: those in the spans of `before`, after as many zeros as it takes."""
        spans = [*[None] * (length - len(self.earlier)), *self.earlier]
        return [self.value(name, span) for name in self.definitions for span in spans]

    def step_values(self) -> list[Column]:
        """The values of the timeline, in the order of `step_merges`."""
        return [_zero_if_null(F.col(slot)) for slot in self.step_merges()]


def _contribution(builder: SelectionBuilder, setting: str, metric: Metric, in_a_span: Column) -> Column:
    counted = builder.condition(metric.where, f"{setting}.where", in_a_span) if metric.where else F.lit(True)
    kind = metric.kind.name
    return _AGGREGATIONS[kind].of_event(_Events(builder, metric.argument, f"{setting}.{kind}", counted, in_a_span))
