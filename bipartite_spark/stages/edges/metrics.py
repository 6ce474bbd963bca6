"""How the engine computes metrics: on each source row, for each outcome unit, and for each diversion unit.

`outcomes` builds its table from these expressions. `_AGGREGATIONS` has a row for each kind in
`bipartite_spark.metrics` that has a value for each unit.

A metric is computed over one or two spans, each named after the map that stores it: "metrics" is `outcomes.window`,
and "earlier" is `outcomes.before`. Until the maps are built, each metric and span has a column of its own, its slot.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Metric, Outcomes
from bipartite_spark.spark.operations import grouped
from bipartite_spark.stages.columns import Merge, as_map, as_table
from bipartite_spark.stages.edges.selection import KEYS, SelectionBuilder
from bipartite_spark.tables import COLUMNS

SPANS = ("metrics", "earlier")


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

    @property
    def rows(self) -> Column:
        """The events whose cells must be valid."""
        return self.builder.wanted & self.counted


def _amount(events: _Events) -> Column:
    remedy = "Fill in the amount, or leave such events out with the metric's `where`."
    return F.when(events.counted, events.builder.number(events.argument, events.setting, events.rows, if_empty=remedy))


def _one(events: _Events) -> Column:
    return F.when(events.counted, 1.0)


def _one_if_true(events: _Events) -> Column:
    return F.when(events.counted & events.builder.condition(events.argument, events.setting, events.rows), 1.0)


def _zero_if_null(merged: Column) -> Column:
    return F.coalesce(merged, F.lit(0.0))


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
    "any": _Aggregation(_one_if_true, finish=lambda merged: merged.isNotNull().cast("double")),
}


@dataclass(frozen=True)
class MetricColumns:
    """The metrics on each source row, by slot, in the groups of a `SourceSelection`."""

    texts: dict[str, Column] = field(default_factory=dict)
    values: dict[str, Column] = field(default_factory=dict)
    amounts: dict[str, Column] = field(default_factory=dict)


def _unit_metrics(section: Outcomes) -> dict[str, Metric | None]:
    """The metrics that have a value for each unit, with their definitions. A ready column has none."""
    if isinstance(section.metrics, dict):
        return {name: metric for name, metric in section.metrics.items() if metric.kind.per_unit}
    return dict.fromkeys(section.metrics)


def _slots(section: Outcomes, span: str) -> dict[str, str]:
    if span == "earlier" and section.before is None:
        return {}
    return {name: f"{span}_{index}" for index, name in enumerate(_unit_metrics(section))}


def metric_columns(builder: SelectionBuilder, section: Outcomes, spans: Mapping[str, Column]) -> MetricColumns:
    """What each source row contributes to each metric or, where a unit has one row, its value.

    Args:
        builder: That of the block `outcomes`.
        section: That block.
        spans: For each span, whether a row belongs to it. Outside its span a slot is null.
    """
    columns = MetricColumns()
    for name, metric in _unit_metrics(section).items():
        if metric is None:
            group, value = columns.values, builder.number(name, "metrics", if_empty=None)
        else:
            value = _contribution(builder, f"metrics.{name}", metric)
            # The scan adds up `amounts` early, and keeps apart the rows that differ in `texts` or `values`.
            apart = columns.texts if metric.kind.argument == "id column" else columns.values
            group = columns.amounts if metric.kind.adds_up else apart
        group.update({_slots(section, span)[name]: F.when(inside, value) for span, inside in spans.items()})
    return columns


def _contribution(builder: SelectionBuilder, setting: str, metric: Metric) -> Column:
    counted = builder.condition(metric.where, f"{setting}.where", builder.wanted) if metric.where else F.lit(True)
    kind = metric.kind.name
    return _AGGREGATIONS[kind].of_event(_Events(builder, metric.argument, f"{setting}.{kind}", counted))


def merges(section: Outcomes, *spans: str) -> dict[str, Merge]:
    """For each slot of these spans, the aggregate of a unit's rows. In a ready column they all hold one value."""
    metrics = _unit_metrics(section)
    return {
        slot: _AGGREGATIONS[metric.kind.name].merge if (metric := metrics[name]) else F.min
        for span in spans
        for name, slot in _slots(section, span).items()
    }


def unit_values(section: Outcomes, span: str) -> dict[str, Column]:
    """Each metric's value in a span, by its name, from a row whose slots are merged."""
    metrics = _unit_metrics(section)
    return {
        name: _AGGREGATIONS[metric.kind.name].finish(F.col(slot)) if (metric := metrics[name]) else F.col(slot)
        for name, slot in _slots(section, span).items()
    }


def with_totals(units: DataFrame, rows: DataFrame, section: Outcomes, by_period: bool) -> DataFrame:
    """Add up each metric over each diversion unit's own outcome units, for the estimator `direct`.

    Args:
        units: The table `diversion_units`, without metrics.
        rows: The scanned rows of `outcomes`, in which a pair's amounts are added up already.
        section: The block `outcomes`.
        by_period: Whether the assignment changes by period.

    Returns:
        The table, with its maps `metrics` and `earlier` filled.
    """
    if any(metric and not metric.kind.adds_up for metric in _unit_metrics(section).values()):
        # Such a metric has left a pair's events in several rows.
        rows = grouped(rows, *KEYS).agg(*(merge(slot).alias(slot) for slot, merge in merges(section, *SPANS).items()))
    joins = [(["diversion_unit", "period"], ["metrics"]), (["diversion_unit"], ["earlier"])]
    for keys, spans in joins if by_period else [(["diversion_unit"], list(SPANS))]:
        sums = [
            F.sum(value).alias(_slots(section, span)[name])
            for span in spans
            for name, value in unit_values(section, span).items()
        ]
        if sums:
            units = units.join(rows.groupBy(*keys).agg(*sums), keys, "left")
    maps = {
        span: as_map((name, F.coalesce(slot, F.lit(0.0))) for name, slot in _slots(section, span).items())
        for span in SPANS
    }
    return as_table(units, "diversion_units", **{name: F.col(name) for name in COLUMNS["diversion_units"]} | maps)
