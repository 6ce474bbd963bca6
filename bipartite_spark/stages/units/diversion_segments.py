"""The segments of diversion units: which values of `assignment.segments` are large enough to stand alone.

The rest of a column's values are pooled into one segment. Only `edges` and the list of diversion units decide this,
never an arm or an outcome. `stage.build_units` calls `find_diversion_segments`, and only with that setting.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from typing import Any

from pyspark.sql import DataFrame, Row, Window
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.settings.limits import enforce
from bipartite_spark.spark.operations import grouped
from bipartite_spark.stages.blocks import place
from bipartite_spark.stages.diversion_units import (
    diversion_key,
    randomised_unit,
    segment_value,
    takes_part,
)
from bipartite_spark.stages.inputs import CheckRow, Inputs
from bipartite_spark.stages.units.exposure import edges_in_test
from bipartite_spark.stages.units.spec import UnitSpec
from bipartite_spark.stats.engine.layout import Segment
from bipartite_spark.stats.results import ResultRows
from bipartite_spark.tables import POOLED_SEGMENT

_FEWEST_UNITS, _FEWEST_EFFECTIVE_UNITS = 30, 20
_MOST_VALUES = 12
"""How many values of one column stand alone. Each costs the table `units` three numbers a row."""
_ROUNDING = 1e-9
_SETTING = "assignment.segments"
_RULE = f"{_FEWEST_UNITS} diversion units with edges, whose weights are as even as those of {_FEWEST_EFFECTIVE_UNITS}"


@dataclass(frozen=True)
class _Size:
    """The size of some values of a column. With d a diversion unit's total weight, `weight` is Σd and `squares` Σd²."""

    values: int = 0
    units: int = 0
    linked: int = 0
    weight: float = 0.0
    squares: float = 0.0

    def __add__(self, other: _Size) -> _Size:
        return _Size(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))


def _is_enough(size: Any) -> Any:
    """Whether there are enough units, also by Kish's effective number. It takes a `_Size`, or a frame of them."""
    is_even = size.weight * size.weight * (1 + _ROUNDING) >= _FEWEST_EFFECTIVE_UNITS * size.squares
    return (size.linked >= _FEWEST_UNITS) & is_even


def find_diversion_segments(
    inputs: Inputs, spec: UnitSpec, assignment: Assignment | None
) -> tuple[tuple[Segment, ...], list[CheckRow]]:
    """Find the segments in each column of `assignment.segments`. A cluster counts as one diversion unit.

    Returns:
        The segments, without those of a column that is left with only one; and rows for `checks` on what was pooled.

    Raises:
        InputError: If a cluster's members are in different segments, or there are too many segments.
    """
    columns = inputs.metadata.diversion_segments
    found = _pooled_sizes(_values_of_units(inputs, spec, assignment)).collect()
    _refuse_mixed_clusters(columns, found)
    segments, rows = [], ResultRows()
    for position, column in enumerate(columns):
        own = [row for row in found if row["place"] == position]
        sizes = _with_enough_in_pool({row["value"]: _Size(*(row[f.name] for f in fields(_Size))) for row in own})
        if len(sizes) < 2:
            message = (
                f"No segments of diversion units are compared by `{column}`, since its values do not make two that "
                f"are large enough. Each needs {_RULE} equal ones. Use a coarser column or, where a few units hold "
                "much of the weight, `dominant_units: set_aside`."
            )
            rows.check("diversion_segments", "warn", message, value=float(len(sizes)))
            continue
        segments += [Segment(column=column, value=value, rows=sizes[value].units) for value in sorted(sizes)]
        if pool := sizes.get(POOLED_SEGMENT):
            message = (
                f"`{column}={POOLED_SEGMENT}` pools {pool.values:,} of the column's values, with {pool.units:,} "
                f"diversion units. A segment needs {_RULE} equal ones, and at most {_MOST_VALUES} values stand alone."
            )
            rows.check("diversion_segments", "info", message, value=float(len(sizes)))
    enforce("segment values", len(segments), _SETTING, "Use fewer or coarser segments.")
    return tuple(segments), rows.checks


def _values_of_units(inputs: Inputs, spec: UnitSpec, assignment: Assignment | None) -> DataFrame:
    """For each diversion unit and column (its `place`): the `value`, the total `weight`, and its id if `mixed`."""
    cells = [
        F.struct(F.lit(position).alias("place"), segment_value(column).alias("value"))
        for position, column in enumerate(inputs.metadata.diversion_segments)
    ]
    members = inputs.diversion_units.where(takes_part(inputs.metadata, spec.set_aside)).select(
        diversion_key(assignment).alias("key"), randomised_unit().alias("unit"), F.inline(F.array(*cells))
    )
    units = grouped(members, "key", "place").agg(
        F.min("value").alias("least"), F.when(F.min("value") != F.max("value"), F.min("unit")).alias("mixed")
    )
    weights = edges_in_test(inputs, spec, assignment).groupBy("key").agg(F.sum("weight").alias("weight"))
    return units.withColumnRenamed("least", "value").join(weights, "key", "left")


def _pooled_sizes(units: DataFrame) -> DataFrame:
    """The fields of `_Size` for each value that stands alone and for the pool, so that few rows reach the driver."""
    weight = F.coalesce("weight", F.lit(0.0))
    sizes = grouped(units, "place", "value").agg(
        F.count("*").alias("units"),
        F.count("weight").alias("linked"),
        F.sum(weight).alias("weight"),
        F.sum(weight * weight).alias("squares"),
        F.count("mixed").alias("mixed"),
        F.min("mixed").alias("example"),
    )
    marked = sizes.withColumn("is_enough", _is_enough(sizes) & (F.col("value") != POOLED_SEGMENT))
    rank = F.row_number().over(Window.partitionBy("place").orderBy(F.desc("is_enough"), F.desc("linked"), "value"))
    stands_alone = F.col("is_enough") & (F.col("rank") <= _MOST_VALUES)
    value = F.when(stands_alone, F.col("value")).otherwise(POOLED_SEGMENT)
    pooled = marked.withColumn("rank", rank).withColumn("value", value)
    sums = (F.sum(name).alias(name) for name in ("units", "linked", "weight", "squares", "mixed"))
    return grouped(pooled, "place", "value").agg(F.count("*").alias("values"), *sums, F.min("example").alias("example"))


def _with_enough_in_pool(sizes: dict[str, _Size]) -> dict[str, _Size]:
    """The same segments, but the smallest join the pool until it is large enough itself."""
    sizes = dict(sizes)
    pool = sizes.pop(POOLED_SEGMENT, None)
    if pool is None:
        return sizes
    while sizes and not _is_enough(pool):
        pool += sizes.pop(min(sizes, key=lambda value: (sizes[value].linked, value)))
    return sizes | {POOLED_SEGMENT: pool}


def _refuse_mixed_clusters(columns: Sequence[str], found: Sequence[Row]) -> None:
    faults = []
    for position, column in enumerate(columns):
        if mixed := [row for row in found if row["place"] == position and row["mixed"]]:
            count, example = sum(row["mixed"] for row in mixed), min(row["example"] for row in mixed)
            problem = f"{count:,} clusters have members with different values, such as {example[:60]!r}"
            remedy = "A cluster is randomised as a whole, so use a column that describes the whole cluster."
            faults.append(Fault(place(_SETTING, column), problem, remedy))
    if faults:
        raise InputError(faults)
