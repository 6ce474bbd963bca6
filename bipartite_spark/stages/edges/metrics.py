"""Metrics: their value on each source row, for each outcome unit, and for each diversion unit."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Metric
from bipartite_spark.stages.columns import as_map, as_table
from bipartite_spark.stages.edges.selection import SelectionBuilder
from bipartite_spark.tables import COLUMNS

Spans = dict[str, Column]
"""For `metrics` and, given `outcomes.before`, `earlier`: whether a row belongs to it."""


def slots(settings: Settings, span: str) -> dict[str, str]:
    """For each metric, the column that holds it. `span` is "metrics" or "earlier"."""
    if span == "earlier" and (settings.outcomes is None or settings.outcomes.before is None):
        return {}
    return {name: f"{span}_{index}" for index, name in enumerate(settings.unit_metrics)}


def metric_columns(reader: SelectionBuilder, settings: Settings, spans: Spans) -> dict[str, Column]:
    """What each source row adds to each metric or, where a unit has one row, its value. Null outside the span."""
    columns = {}
    for name in settings.unit_metrics:
        if settings.aggregates:
            value = _amount(reader, name, settings.aggregates[name])
        else:
            value = reader.number(name, "metrics", if_empty=None)
        columns.update({slots(settings, span)[name]: F.when(inside, value) for span, inside in spans.items()})
    return columns


def _amount(reader: SelectionBuilder, name: str, metric: Metric) -> Column:
    setting = f"metrics.{name}"
    counted = reader.condition(metric.where, f"{setting}.where", reader.wanted) if metric.where else F.lit(True)
    rows = reader.wanted & counted
    if metric.sum is not None:
        remedy = "Fill in the amount, or leave such events out with the metric's `where`."
        return F.when(counted, reader.number(metric.sum, f"{setting}.sum", rows, if_empty=remedy))
    if metric.any is not None:
        counted &= reader.condition(metric.any, f"{setting}.any", rows)
    return F.when(counted, 1.0)


def unit_values(settings: Settings, span: str) -> dict[str, Column]:
    """Each metric's value, from a unit's totals."""
    values = {}
    for name, slot in slots(settings, span).items():
        total = F.col(slot)
        if not settings.aggregates:
            values[name] = total
        elif settings.aggregates[name].any is not None:
            values[name] = total.isNotNull().cast("double")
        else:
            values[name] = F.coalesce(total, F.lit(0.0))
    return values


def with_totals(units: DataFrame, rows: DataFrame, settings: Settings) -> DataFrame:
    """The diversion units, with each metric added up over their own outcome units. `rows` are merged by pair."""
    by_period = settings.assignment is not None and settings.assignment.period is not None
    joins = [(["diversion_unit", "period"], ["metrics"]), (["diversion_unit"], ["earlier"])]
    for keys, spans in joins if by_period else [(["diversion_unit"], ["metrics", "earlier"])]:
        sums = [
            F.sum(value).alias(slots(settings, span)[name])
            for span in spans
            for name, value in unit_values(settings, span).items()
        ]
        if sums:
            units = units.join(rows.groupBy(*keys).agg(*sums), keys, "left")
    maps = {
        span: as_map((name, F.coalesce(slot, F.lit(0.0))) for name, slot in slots(settings, span).items())
        for span in ("metrics", "earlier")
    }
    return as_table(units, "diversion_units", **{name: F.col(name) for name in COLUMNS["diversion_units"]} | maps)
