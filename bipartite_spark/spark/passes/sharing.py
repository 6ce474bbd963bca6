"""A scan across the graph with no shuffle, for the embedded engine, whose tasks all run in this process.

They add to one table of sums, and the tasks of the second step read it. `dataset.SparkDataset` goes this way when the
table is sure to fit in the engine's memory.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from threading import Lock

import pyarrow as pa
from pyspark.sql import DataFrame

from bipartite_spark.spark.passes import combining, payloads, tasks
from bipartite_spark.spark.passes.batches import read_diversion_units, unit_batches
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import Pass
from bipartite_spark.stats.engine.scanning import PassSums, UnitScan, batch_rows, empty_sums
from bipartite_spark.stats.numerics.sufficient_statistics import Totals, add

_BYTES_OF_DIVERSION_UNITS = 8 << 20


@dataclass
class _Shared:
    passes: Sequence[Pass]
    layout: Layout
    sums: list[PassSums]
    rows: int = 0
    turn: Lock = field(default_factory=Lock)


_SCANS: dict[str, _Shared] = {}
"""Those under way. A task is pickled, so it finds its scan here by name."""


def fits(passes: Sequence[Pass], layout: Layout, memory: int) -> bool:
    """Whether the sums of these passes can never take more than this many bytes."""
    most_keys = min(layout.diversion_units, layout.links)
    return not any(step.folds for step in passes) and 8 * most_keys * (8 + sum(s.sent for s in passes)) <= memory


def scan(passes: Sequence[Pass], layout: Layout, units: DataFrame, diversion_units: DataFrame, groups: int) -> Totals:
    """Carry out the passes, and return the totals of each under its position.

    Args:
        passes: Passes that `fits` accepts.
        layout: That of the units.
        units: The rows for `unit_batches`.
        diversion_units: The rows for `read_diversion_units`.
        groups: Among how many addresses the rows for `on_groups` are shared out.
    """
    name = uuid.uuid4().hex
    shared = _SCANS[name] = _Shared(
        passes, layout, empty_sums(passes, layout, min(layout.diversion_units, layout.links))
    )
    try:
        totals = combining.collect(payloads.from_batches(units, partial(_over_units, name)))
        if totals.pop(len(passes), 0) != shared.rows:
            raise RuntimeError("The engine ran a task twice, so some units were added twice.")
        sent = payloads.from_batches(diversion_units, partial(_over_diversion_units, name, groups))
        if any(step.on_groups for step in passes):
            sent = payloads.large_by_address(sent, partial(tasks.over_groups, passes))
        return add(totals, combining.collect(sent))
    finally:
        del _SCANS[name]


def _over_units(name: str, batches: Iterator[pa.RecordBatch]) -> Iterator[payloads.Payload]:
    shared, rows = _SCANS[name], 0
    own = UnitScan(shared.passes, shared.sums)
    for units in unit_batches(batches, shared.layout, batch_rows(shared.layout, shared.passes)):
        onward, rows = list(own.reduce(units)), rows + len(units)
        with shared.turn:
            shared.rows += len(units)
            for sums, part in onward:
                sums.add(part)
    yield from combining.sent(dict(enumerate([*own.totals, rows])), 0)


def _over_diversion_units(name: str, groups: int, batches: Iterator[pa.RecordBatch]) -> Iterator[payloads.Payload]:
    shared = _SCANS[name]
    for table in payloads.in_tables(batches, _BYTES_OF_DIVERSION_UNITS):
        for batch in table.combine_chunks().to_batches():
            yield from tasks.second_steps(shared.passes, read_diversion_units(batch), shared.sums, groups, 0)
