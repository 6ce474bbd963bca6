"""The aggregates of users' files that `init` guesses from. Each is bounded in size, however many rows there are.

No row is validated here, and an unreadable cell counts as empty. Nothing here compares an outcome between arms.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from bipartite_spark.drafting import names
from bipartite_spark.drafting.design import Cohort, Grouping
from bipartite_spark.drafting.profiles import ColumnProfile, TableProfile
from bipartite_spark.drafting.roles import Arms, Keyed
from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.inputs import Source
from bipartite_spark.settings.secrets import mask
from bipartite_spark.sources.reading import read_source
from bipartite_spark.sources.table import SourceColumn, SourceTable
from bipartite_spark.sources.values import cells, times
from bipartite_spark.spark.operations import grouped

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_MOST_COLUMNS, _SAMPLED_VALUES, _MOST_LABELS = 60, 16_384, 50
_MOSTLY = 0.9
_TELLING = names.BUYER | names.SELLER | names.AMOUNT | names.PRICE | names.QUANTITY | names.TIME | names.ARM
_HOUR = 3600


def source_of(path: str, options: Mapping[str, str]) -> Source:
    """The source at a path that the user gave."""
    return Source.model_validate({"path": path, "options": options})


def profile_table(spark: SparkSession, path: str, options: Mapping[str, str] | None = None) -> TableProfile:
    """Profile a file, a folder or a glob, in two scans.

    Raises:
        InputError: If it cannot be read, has no rows, or has dates that could start with the day or the month.
    """
    where = mask(path)
    table = read_source(spark, source_of(path, options or {}), where)
    columns = _readable(table)
    if options is None and (order := _date_order(table, columns, where)):
        return profile_table(spark, path, order)
    sums = [part.alias(f"{key}_{at}") for at, cell in enumerate(columns) for key, part in _sums(table, cell).items()]
    totals = table.frame.agg(F.count("*").alias("rows"), *sums).collect()[0].asDict()
    if not (rows := totals.pop("rows")):
        raise InputError(Fault(where, "has no rows", "Leave it out, or export it again."))
    found = [
        _profile(cell, rows, {key.rpartition("_")[0]: total for key, total in totals.items() if key.endswith(f"_{at}")})
        for at, cell in enumerate(columns)
    ]
    sampled = _with_samples(table, [column for column in found if column.empty < rows])
    return TableProfile(path, rows, sampled, options or {})


def _readable(table: SourceTable) -> list[SourceColumn]:
    """The columns that settings could name. Of very many, those with telling names come first."""
    plain = [
        cell
        for cell in table.cells
        if (cell.kind in ("string", "boolean", *times.TYPES) or cells.is_number(cell.kind))
        and cell.name.strip()
        and len(table.matching(cell.name)) == 1
    ]
    kept = sorted(plain, key=lambda cell: not names.mentions(cell.name, _TELLING))[:_MOST_COLUMNS]
    return [cell for cell in plain if cell in kept]


def _date_order(table: SourceTable, columns: Sequence[SourceColumn], where: str) -> dict[str, str]:
    """The option `dayFirst`, where the head leaves dates like 01/02/2026 in doubt and later rows settle them."""
    for cell in columns:
        if cell.spelling.kind != "time" or cell.spelling.day_first is not None:
            continue
        doubtful = table.frame.where(times.doubtful_date(cell.sql, cell.spelling))
        orders = {str(first).lower(): replace(cell.spelling, day_first=first) for first in (True, False)}
        readings = (F.count(F.expr(times.instant(cell.sql, cell.kind, each))) for each in orders.values())
        counts = [reading.alias(f"first_{order}") for order, reading in zip(orders, readings, strict=True)]
        example, day_first, month_first = doubtful.agg(F.min(cell.sql), *counts).collect()[0]
        if day_first != month_first:
            return {"dayFirst": "true" if day_first > month_first else "false"}
        if day_first:
            problem = f"column `{cell.name}` has dates that could start with the day or with the month"
            raise InputError(Fault(where, problem, "Export them year first, as 2026-03-01.", day_first, example))
    return {}


def _sums(table: SourceTable, cell: SourceColumn) -> dict[str, Column]:
    """The aggregates of one column."""
    name = cell.name
    is_time = table.is_time(name, name) or (cell.kind == "string" and names.mentions(name, names.TIME))
    is_number = table.is_numeric(name, name) and cell.kind != "boolean" and cell.spelling.kind != "boolean"
    value = F.expr(cells.trimmed(cell.sql) if cell.kind == "string" else cell.sql)
    sums = {}
    if is_number:
        number = table.number(name, name).value
        value = value if cell.kind == "string" else number
        fractions = F.count(F.when(number != F.rint(number), 1))
        sums = {"numbers": F.count(number), "lowest": F.min(number), "highest": F.max(number), "fractions": fractions}
    if is_time or (is_number and cell.kind != "float" and names.mentions(name, names.TIME)):
        moment = F.unix_micros(table.timestamp(name, name).value)
        sums |= {"times": F.count(moment), "first": F.min(moment), "last": F.max(moment)}
    return sums | {"filled": F.count(value), "values": F.approx_count_distinct(F.xxhash64(value))}


def _profile(cell: SourceColumn, rows: int, totals: Mapping[str, Any]) -> ColumnProfile:
    filled, stride = totals["filled"], 1 << (totals["values"] // _SAMPLED_VALUES).bit_length()
    column = ColumnProfile(cell.name, "text", rows - filled, stride=stride)
    if totals.get("times", 0) > _MOSTLY * filled:
        first, last = (_EPOCH + timedelta(microseconds=totals[end]) for end in ("first", "last"))
        return replace(column, kind="time", first=first, last=last)
    if totals.get("numbers") or (filled and cell.spelling.mostly_numbers and "numbers" in totals):
        column = replace(column, lowest=totals["lowest"], highest=totals["highest"])
        return replace(column, kind="number" if totals["fractions"] else "whole")
    return column


def _with_samples(table: SourceTable, columns: Sequence[ColumnProfile]) -> tuple[ColumnProfile, ...]:
    labelled = [column for column in columns if column.kind in ("text", "whole")]
    if not labelled:
        return tuple(columns)
    values = F.array(*(table.identifier(column.name, column.name).value for column in labelled))
    stride = F.get(F.array(*(F.lit(column.stride) for column in labelled)), F.col("place"))
    kept = table.frame.select(F.posexplode(values).alias("place", "value")).where("value is not null")
    kept = kept.withColumn("hash", F.xxhash64("value")).where(F.pmod("hash", stride) == 0)
    counts = grouped(kept, "place", "hash").agg(F.count("*").alias("rows"), F.min(F.left("value", F.lit(200))))
    found: Any = counts.toDF("place", "hash", "rows", "label").toPandas()
    sampled = {}
    for place, own in found.groupby("place"):
        column, rows = labelled[int(place)], own["rows"].tolist()
        labels = dict(zip(own["label"], rows, strict=True)) if column.stride == 1 and len(own) <= _MOST_LABELS else {}
        sampled[column] = replace(column, sample=dict(zip(own["hash"].tolist(), rows, strict=True)), labels=labels)
    return tuple(sampled.get(column, column) for column in columns)


class AssignmentRows:
    """The rows of the assignment that belong to the test, and what they add up to.

    Args:
        spark: The session.
        arms: The assignment.
        experiment: The column that names the test and its value, if the table holds several.
    """

    def __init__(self, spark: SparkSession, arms: Arms, experiment: tuple[ColumnProfile, str] | None) -> None:
        self._spark, self._arms = spark, arms
        self._table = table = self._open(arms.table)
        self._frame, self._is_whole = table.frame, not (experiment or arms.arm.empty)
        if experiment:
            self._frame = table.frame.where(table.identifier(experiment[0].name, "experiment").value == experiment[1])
        time = F.unix_seconds(table.timestamp(arms.time.name, "time").value) if arms.time else F.lit(0)
        self._rows = self._frame.select(
            table.identifier(arms.unit.name, "diversion_unit").value.alias("unit"),
            table.text(arms.arm.name, "treatment").value.alias("arm"),
            time.cast("long").alias("time"),
        ).dropna(subset=["unit", "arm"])

    def labels(self) -> list[str]:
        """The arms."""
        return [row["arm"] for row in self._rows.select("arm").distinct().collect()]

    def cohorts(self, control: str, end: datetime | None) -> list[Cohort]:
        """The units' histories before the end of the test."""
        keys = {
            "arm": F.col("arm"),
            "day": F.floor(F.col("entered") / (24 * _HOUR)) * 24,
            "hour": F.floor(F.col("treated_from") / _HOUR),
            "in_control": F.col("in_control") > 0,
            "conflicts": F.coalesce(F.col("two_arms") | (F.col("last_control") >= F.col("treated_from")), F.lit(False)),
        }
        found = grouped(self._units(control, end).withColumns(keys), *keys).count().collect()

        def moment(hours: int | None) -> datetime | None:
            return None if hours is None or self._arms.time is None else _EPOCH + timedelta(hours=hours)

        return [
            Cohort(
                row["count"], row["arm"], moment(row["day"]), moment(row["hour"]), row["in_control"], row["conflicts"]
            )
            for row in found
        ]

    def groupings(self, control: str, end: datetime | None, table: Keyed, columns: Sequence[str]) -> list[Grouping]:
        """How the arms fall within these columns of the assignment, or of another table that names diversion units."""
        if not columns:
            return []
        is_own = table.table is self._arms.table
        opened = self._table if is_own else self._open(table.table)
        values = F.posexplode(F.array(*(opened.text(name, name).value for name in columns))).alias("place", "value")
        unit = opened.identifier(table.unit.name, "diversion_unit").value.alias("unit")
        described = (self._frame if is_own else opened.frame).select(unit, values).dropna().distinct()
        arm = F.coalesce("arm", F.lit(""))
        groups = grouped(described.join(self._units(control, end), "unit"), "place", "value").agg(
            F.count("*").alias("units"), F.when(F.min(arm) == F.max(arm), F.min(arm)).alias("arm")
        )
        found = grouped(groups, "place", "arm").agg(F.sum("units").alias("units"), F.count("*").alias("n")).collect()

        def grouping(place: int, name: str) -> Grouping:
            own = [row for row in found if row["place"] == place]
            arms = Counter({row["arm"] or None: row["n"] for row in own if row["arm"] is not None})
            mixed = sum(row["n"] for row in own if row["arm"] is None)
            return Grouping(name, None if is_own else table.table.name, sum(row["units"] for row in own), arms, mixed)

        return [grouping(place, name) for place, name in enumerate(columns)]

    def unlisted(self, log: Keyed) -> int:
        """How many diversion units of the log have no row here."""
        listed = self._arms.unit
        if self._is_whole and listed.stride == log.unit.stride == 1:
            return len(log.unit.sample.keys() - listed.sample.keys())
        table = self._open(log.table)
        units = table.frame.select(table.identifier(log.unit.name, "diversion_unit").value.alias("unit"))
        return units.dropna().distinct().join(self._rows, "unit", "left_anti").count()

    def _open(self, table: TableProfile) -> SourceTable:
        return read_source(self._spark, source_of(table.path, table.options), table.name)

    def _units(self, control: str, end: datetime | None) -> DataFrame:
        rows, is_control = self._rows, F.col("arm") == control
        if end and self._arms.time:
            rows = rows.where(F.coalesce("time", F.lit(0)) < end.timestamp())
        arm, time = F.when(~is_control, F.col("arm")), F.col("time")
        return rows.groupBy("unit").agg(
            F.min(arm).alias("arm"),
            (F.min(arm) < F.max(arm)).alias("two_arms"),
            F.min(time).alias("entered"),
            F.min(F.when(~is_control, time)).alias("treated_from"),
            F.max(F.when(is_control, time)).alias("last_control"),
            F.count(F.when(is_control, 1)).alias("in_control"),
        )
