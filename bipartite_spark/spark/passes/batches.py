"""From the stored tables to the batches that the mathematics works on: what to select, and how to read it.

The driver selects `unit_columns`, and each task turns the resulting Arrow batches into `Units`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column
from pyspark.sql import functions as F

from bipartite_spark.spark.operations import entry, position_in
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.numerics.arrays import Array

EVERYTHING = frozenset({"outcomes", "design", "links", "probabilities", "timeline"})


def unit_columns(layout: Layout, reads: frozenset[str]) -> list[Column]:
    """The columns to select from the table `units`, for `read_units`.

    Args:
        layout: That of the table. A map becomes a list of its values, in the layout's order.
        reads: Which of `EVERYTHING` the passes need, beyond each unit's key, dose, adjusters, period and segments.
    """
    outcomes, design, links = "outcomes" in reads, "design" in reads, "links" in reads
    realized, by_segment = design and layout.has_realized, design and bool(layout.diversion_segments)
    maps = {
        "expected_exposure": layout.is_experiment,
        "covariates": bool(layout.covariates),
        "metrics": outcomes,
        "earlier": outcomes and layout.has_earlier,
        "planned_exposure": design and layout.is_experiment,
        "own_variation": design and layout.is_experiment,
        "arm_exposure": realized,
    }
    plain = {
        "strength": True,
        "exposure": outcomes,
        "realized_strength": realized,
        "covered_strength": realized,
        "squared_strength": design or links,
        "link_keys": links,
        "link_weights": links,
        "link_probabilities": links and "probabilities" in reads,
        "realized_keys": links and realized,
        "realized_weights": links and realized,
        "unit_weight": outcomes and layout.has_weights,
        "earlier_windows": outcomes and layout.earlier_windows > 0,
        "timeline": "timeline" in reads and bool(layout.timeline_metrics),
        "exposure_variance": design and layout.has_entry,
        "adopted_exposure": design and layout.has_adoption,
        "segment_strength": by_segment,
        "segment_exposure": by_segment,
        "segment_realized_strength": by_segment,
    }
    columns = {name: F.map_values(name) for name, is_needed in maps.items() if is_needed}
    columns |= {name: F.col(name) for name, is_needed in plain.items() if is_needed}
    columns["key"] = F.xxhash64("outcome_unit")
    columns["dose"] = F.col("exposure_stratum" if layout.strata else "exposure").cast("double")
    if layout.confounders:
        columns["confounders"] = F.map_values("confounder_strata" if layout.strata else "confounders")
    if outcomes and layout.markets:
        columns["market"] = F.xxhash64("market")
    if layout.periods:
        columns["period"] = F.col("period")
    for place, name in enumerate(layout.categories):
        columns[f"category_{place}"] = entry("categories", name)
    for place, name in enumerate(layout.segment_columns):
        values = [segment.value for segment in layout.segments if segment.column == name]
        first = [segment.column for segment in layout.segments].index(name)
        columns[f"segment_{place}"] = first + position_in(entry("segments", name), values)
    return [column.alias(name) for name, column in columns.items()]


class _Reader:
    """An Arrow batch's columns as NumPy arrays. A column that was not selected is empty."""

    def __init__(self, batch: pa.RecordBatch) -> None:
        self.rows, self.columns = batch.num_rows, dict(zip(batch.schema.names, batch.columns, strict=True))

    def vector(self, name: str, default: Array | None = None) -> Array:
        if name in self.columns:
            return self.columns[name].to_numpy(zero_copy_only=False)
        return np.empty(0) if default is None else default

    def positions(self, name: str, levels: Sequence[str]) -> Array:
        """Each text's position among the levels, or −1. An engine would search the list again for every row."""
        texts = self.columns[name].cast(pa.string())
        return pc.index_in(texts, pa.array(levels, pa.string())).fill_null(-1).to_numpy().astype(np.int64)

    def matrix(self, name: str) -> Array:
        if name not in self.columns:
            return np.empty((self.rows, 0))
        return self._flat(name).astype(float, copy=False).reshape(self.rows, -1)

    def array(self, name: str, *shape: int) -> Array:
        """A column of lists, each of which fills this shape."""
        return self._flat(name).reshape(self.rows, *shape) if name in self.columns else np.empty(0)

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
    """An Arrow batch of `unit_columns` as arrays. A text covariate gives an indicator for each level but its first."""
    read = _Reader(batch)
    strength, planned = read.vector("strength"), read.matrix("planned_exposure")
    indicators = [
        read.positions(f"category_{place}", levels)[:, None] == np.arange(1, len(levels))
        for place, levels in enumerate(layout.categories.values())
    ]
    segments = [read.vector(f"segment_{place}") for place in range(len(layout.segment_columns))]
    return Units(
        key=read.vector("key"),
        layout=layout,
        count=np.ones(read.rows),
        period=read.positions("period", layout.periods) if layout.periods else np.zeros(read.rows, dtype=int),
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
        market=read.vector("market"),
        weight=read.vector("unit_weight"),
        earlier_windows=read.array("earlier_windows", len(layout.metrics), layout.earlier_windows),
        timeline=read.array("timeline", len(layout.timeline_metrics), len(layout.timeline) - 1),
        exposure_variance=read.vector("exposure_variance"),
        adopted_exposure=read.vector("adopted_exposure"),
        segment_strength=read.array("segment_strength", len(layout.diversion_segments)),
        segment_exposure=read.array("segment_exposure", len(layout.diversion_segments)),
        segment_realized_strength=read.array("segment_realized_strength", len(layout.diversion_segments)),
    )


def unit_batches(batches: Iterable[pa.RecordBatch], layout: Layout, rows: int) -> Iterator[Units]:
    """Batches of about this many rows. If units repeat, the rows must be sorted by key, and a unit's stay together."""
    waiting: list[Units] = []
    for batch in batches:
        waiting.append(read_units(batch, layout))
        if sum(map(len, waiting)) + batch.num_rows > rows:
            units, waiting = Units.join(waiting), []
            if layout.repeats_units:
                is_last = units.key == units.key[-1]
                units, waiting = units.take(np.flatnonzero(~is_last)), [units.take(np.flatnonzero(is_last))]
            yield from units.split(rows) if len(units) else ()
    if waiting:
        yield from Units.join(waiting).split(rows)


def read_diversion_units(batch: pa.RecordBatch) -> DiversionUnits:
    """An Arrow batch of `stages.diversion_units.select_diversion_units` as arrays."""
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
        treated_share=read.vector("treatment"),
        expected_share=read.vector("expected_treatment"),
        share_variance=read.vector("treatment_variance"),
        segments=numbered("segment").astype(int),
    )
