"""From the stored tables to the batches that the mathematics works on: what to select, and how to read it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings import Settings
from bipartite_spark.stages.columns import entry
from bipartite_spark.stages.inputs import InputMetadata
from bipartite_spark.stages.units.exposure import diversion_key, takes_part
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.numerics.arrays import Array

EVERYTHING = frozenset({"outcomes", "design", "links", "probabilities"})


def _position(value: Column, levels: Sequence[str]) -> Column:
    """Counted from 0, and −1 for any other value."""
    if not levels:
        return F.lit(-1)
    # In Spark 3.5, F.array_position takes only a constant.
    return F.coalesce(F.call_function("array_position", F.array(*map(F.lit, levels)), value) - 1, F.lit(-1))


def unit_columns(layout: Layout, reads: frozenset[str]) -> list[Column]:
    """Only what the passes need. A map's values are in the layout's order."""
    maps = ["expected_exposure"] * layout.is_experiment + ["covariates"] * bool(layout.covariates)
    plain = ["strength"]
    if "outcomes" in reads:
        maps += ["metrics"] + ["earlier"] * layout.has_earlier
        plain += ["exposure"]
    if "design" in reads:
        maps += ["planned_exposure", "own_variation"] * layout.is_experiment + ["arm_exposure"] * layout.has_realized
        plain += ["realized_strength", "covered_strength"] * layout.has_realized
    if "design" in reads or "links" in reads:
        plain += ["squared_strength"]
    if "links" in reads:
        plain += ["link_keys", "link_weights"] + ["link_probabilities"] * ("probabilities" in reads)
        plain += ["realized_keys", "realized_weights"] * ("design" in reads and layout.has_realized)
    columns = {name: F.map_values(name) for name in maps} | {name: F.col(name) for name in plain}
    columns["key"] = F.xxhash64("outcome_unit")
    columns["dose"] = F.col("exposure_stratum" if layout.strata else "exposure").cast("double")
    if layout.confounders:
        columns["confounders"] = F.map_values("confounder_strata" if layout.strata else "confounders")
    if layout.periods:
        columns["period"] = _position(F.col("period"), layout.periods)
    for place, (name, levels) in enumerate(layout.categories.items()):
        columns[f"category_{place}"] = _position(entry("categories", name), levels)
    for place, name in enumerate(layout.segment_columns):
        values = [segment.value for segment in layout.segments if segment.column == name]
        first = [segment.column for segment in layout.segments].index(name)
        columns[f"segment_{place}"] = first + _position(entry("segments", name), values)
    return [column.alias(name) for name, column in columns.items()]


class _Reader:
    def __init__(self, batch: pa.RecordBatch) -> None:
        self.rows, self.columns = batch.num_rows, dict(zip(batch.schema.names, batch.columns, strict=True))

    def vector(self, name: str, default: Array | None = None) -> Array:
        if name in self.columns:
            return self.columns[name].to_numpy(zero_copy_only=False)
        return np.empty(0) if default is None else default

    def matrix(self, name: str) -> Array:
        if name not in self.columns:
            return np.empty((self.rows, 0))
        return self._flat(name).astype(float, copy=False).reshape(self.rows, -1)

    def _flat(self, name: str) -> Array:
        return self.columns[name].flatten().to_numpy()

    def links(self, prefix: str) -> Links:
        if f"{prefix}_keys" not in self.columns:
            return Links.none()
        offsets = self.columns[f"{prefix}_keys"].offsets.to_numpy().astype(np.int64)
        keys = self._flat(f"{prefix}_keys")
        chances = self._flat(f"{prefix}_probabilities") if f"{prefix}_probabilities" in self.columns else None
        known = chances is not None and len(chances) == len(keys)
        return Links(offsets - offsets[0], keys, self._flat(f"{prefix}_weights"), chances if known else None)


def read_units(batch: pa.RecordBatch, layout: Layout) -> Units:
    read = _Reader(batch)
    strength, planned = read.vector("strength"), read.matrix("planned_exposure")
    indicators = [
        read.vector(f"category_{place}")[:, None] == np.arange(1, len(levels))
        for place, levels in enumerate(layout.categories.values())
    ]
    segments = [read.vector(f"segment_{place}") for place in range(len(layout.segment_columns))]
    return Units(
        key=read.vector("key"),
        layout=layout,
        count=np.ones(read.rows),
        period=read.vector("period", np.zeros(read.rows, dtype=int)),
        segments=np.column_stack([np.empty((read.rows, 0), dtype=int), *segments]),
        dose=read.vector("dose"),
        strength=strength,
        confounders=read.matrix("confounders"),
        covariates=np.hstack([read.matrix("covariates"), *indicators]),
        expected_exposure=read.matrix("expected_exposure"),
        exposure=read.vector("exposure"),
        metrics=read.matrix("metrics"),
        earlier=read.matrix("earlier"),
        squared_strength=read.vector("squared_strength"),
        realized_strength=read.vector("realized_strength", strength),
        covered_strength=read.vector("covered_strength", strength),
        arm_exposure=read.matrix("arm_exposure") if layout.has_realized else planned,
        planned_exposure=planned,
        own_variation=read.matrix("own_variation"),
        links=read.links("link"),
        realized_links=read.links("realized"),
    )


def unit_batches(batches: Iterable[pa.RecordBatch], layout: Layout, rows: int) -> Iterator[Units]:
    """Batches of about this many rows. With periods the rows must be sorted by key, and a unit's stay together."""
    waiting: list[Units] = []
    for batch in batches:
        waiting.append(read_units(batch, layout))
        if sum(map(len, waiting)) + batch.num_rows > rows:
            units, waiting = Units.join(waiting), []
            if layout.periods:
                is_last = units.key == units.key[-1]
                units, waiting = units.take(np.flatnonzero(~is_last)), [units.take(np.flatnonzero(is_last))]
            yield from units.split(rows) if len(units) else ()
    if waiting:
        yield from Units.join(waiting).split(rows)


def select_diversion_units(table: DataFrame, facts: InputMetadata, settings: Settings) -> DataFrame:
    """Those that take part, with each cluster as one."""
    assignment, outcomes = settings.assignment, settings.outcomes
    totalled = settings.unit_metrics if outcomes and outcomes.diversion_unit else ()
    sums = {f"metrics_{i}": entry("metrics", name) for i, name in enumerate(totalled)}
    sums |= {f"earlier_{i}": entry("earlier", name) for i, name in enumerate(totalled) if outcomes and outcomes.before}
    shared = {
        "arm": _position(F.col("arm"), facts.arms),
        "block": diversion_key(settings, "block"),
        **{f"probabilities_{i}": entry("probabilities", arm) for i, arm in enumerate(facts.arms)},
    }
    rows, key = table.where(takes_part(facts)), diversion_key(settings).alias("key")
    if assignment and assignment.cluster:
        merged = {name: F.max(value) for name, value in shared.items()} | {
            name: F.sum(value) for name, value in sums.items()
        }
        return rows.groupBy(key).agg(*(value.alias(name) for name, value in merged.items()))
    return rows.select(key, *(value.alias(name) for name, value in (shared | sums).items()))


def read_diversion_units(batch: pa.RecordBatch) -> DiversionUnits:
    read = _Reader(batch)

    def numbered(prefix: str) -> Array:
        columns = [read.vector(name) for name in read.columns if name.startswith(f"{prefix}_")]
        return np.column_stack([np.empty((read.rows, 0)), *columns])

    return DiversionUnits(
        key=read.vector("key"),
        arm=read.vector("arm"),
        probabilities=numbered("probabilities"),
        block=read.vector("block"),
        metrics=numbered("metrics"),
        earlier=numbered("earlier"),
    )
