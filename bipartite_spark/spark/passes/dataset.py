"""The stored units as a `Dataset`: scans are Spark jobs, or run in memory where the data is small.

`stages.estimation` makes one and hands it to `stats`, which so never sees an engine.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import cached_property, partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.spark.operations import sorted_by_hash
from bipartite_spark.spark.passes import combining, payloads, sharing
from bipartite_spark.spark.passes import tasks as steps
from bipartite_spark.spark.passes.batches import (
    EVERYTHING,
    read_diversion_units,
    read_units,
    unit_batches,
    unit_columns,
)
from bipartite_spark.spark.session import embedded_engine
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import Pass, T
from bipartite_spark.stats.engine.scanning import InMemory, batch_rows, rounds
from bipartite_spark.stats.numerics.sufficient_statistics import Totals, add_all

_LINKS_FOR_A_ROW = 25
"""Against `collect_limit`, this many links weigh as much as a row."""

_BYTES_AT_AN_ADDRESS = 128 << 20
_LINKS_IN_A_TASK = 1_000_000
_TASKS_FOR_THE_DRIVER = 4
"""These take less time than starting a Python worker does."""


class SparkDataset:
    """The `Dataset` of `stats.engine.passes` over DataFrames.

    Args:
        units: The table `units`.
        diversion_units: Those that take part, in the columns that `read_diversion_units` reads and `unit`, the id.
        layout: That of `units`.
        collect_limit: Up to this many rows, the data is collected once and scanned on the driver.
    """

    def __init__(self, units: DataFrame, diversion_units: DataFrame, layout: Layout, collect_limit: int) -> None:
        self._units, self.layout = units, layout
        self._named_diversion_units, self._diversion_units = diversion_units, diversion_units.drop("unit")
        self._is_small = max(layout.rows, layout.diversion_units, layout.links / _LINKS_FOR_A_ROW) <= collect_limit

    def scan(self, passes: Sequence[Pass]) -> list[Totals]:
        """Run the passes, in one scan unless their sums are too wide for that, and return the totals of each."""
        if self._is_small:
            return self._in_memory.scan(passes)
        engine, layout = embedded_engine(self._units.sparkSession), self.layout
        addresses = self._addresses(passes)
        with engine.one_thread_for_a_task() if engine else nullcontext():
            if engine and addresses and sharing.fits(passes, layout, engine.memory):
                totals = sharing.scan(passes, layout, self._select(passes), self._diversion_units, addresses)
            else:
                totals = {
                    group[place]: own
                    for group in rounds(passes, layout)
                    for place, own in self._shuffling_scan([passes[position] for position in group]).items()
                }
        return [totals.get(position, {}) for position in range(len(passes))]

    def _shuffling_scan(self, passes: Sequence[Pass]) -> Totals:
        addresses = self._addresses(passes)
        sent = payloads.from_batches(self._select(passes), partial(steps.over_units, passes, self.layout, addresses))
        if addresses:
            dealt = payloads.from_batches(self._diversion_units, partial(steps.deal_diversion_units, addresses))
            second_step = partial(steps.over_diversion_units, passes, self.layout, addresses)
            sent = payloads.large_by_address(sent.union(dealt), second_step)
        if any(step.on_groups for step in passes):
            sent = payloads.large_by_address(sent, partial(steps.over_groups, passes))
        return combining.collect(sent, steps=1 if 0 < addresses <= combining.FAN_IN else 2)

    def ids(self, keys: Sequence[int]) -> list[str]:
        """The ids of the outcome units with these hashed keys."""
        return _looked_up(self._units.select(F.xxhash64("outcome_unit").alias("key"), "outcome_unit"), keys)

    def diversion_ids(self, keys: Sequence[int]) -> list[str]:
        """The ids of the diversion units, or clusters, with these hashed keys."""
        return _looked_up(self._named_diversion_units.select("key", "unit"), keys)

    def tasks(self, work: Callable[[int], T], count: int) -> list[T]:
        """Call `work` with each number below `count`, in parallel, and return the results in order."""
        if self._is_small and count <= _TASKS_FOR_THE_DRIVER:
            return self._in_memory.tasks(work, count)
        numbers = self._units.sparkSession.range(0, count, 1, count)
        empty = numbers.select(F.col("id").alias("address"), F.lit(None).cast("binary").alias("payload"))
        return payloads.collect(payloads.by_address(empty, lambda task, _: [(task, work(task))]))

    def tasks_on_totals(self, gather: Pass, work: Callable[[Totals, int], T], count: int) -> list[T]:
        """The same, but each task is also given the totals of the pass `gather`, which never reach the driver."""
        layout = self.layout

        def send(batches: Iterator[pa.RecordBatch]) -> Iterator[payloads.Payload]:
            for units in unit_batches(batches, layout, batch_rows(layout, [gather])):
                if len(own := units.within(gather.segment)):
                    totals = gather.on_units(own)
                    yield from ((task, totals) for task in range(count))

        # A stated number of partitions keeps Spark from merging these small groups into one task.
        sent = payloads.from_batches(self._select([gather]), send).repartition(4 * count, "address")
        return payloads.collect(payloads.by_address(sent, lambda task, parts: [(task, work(add_all(parts), task))]))

    def tasks_by_segment(self, segments: Sequence[Segment], work: Callable[[Segment, Units], T]) -> list[T]:
        """Call `work` on each segment with all its units, in parallel, and return the results in order."""
        if self._is_small and len(segments) <= _TASKS_FOR_THE_DRIVER:
            return self._in_memory.tasks_by_segment(segments, work)
        layout = self.layout

        def send(batches: Iterator[pa.RecordBatch]) -> Iterator[payloads.Payload]:
            for batch in batches:
                parts = map(read_units(batch, layout).within, segments)
                yield from ((task, own) for task, own in enumerate(parts) if len(own))

        def run(task: int, parts: Iterator[Units]) -> list[payloads.Payload]:
            return [(task, work(segments[task], Units.join(list(parts))))]

        sent = payloads.from_batches(self._select([]), send).repartition(4 * len(segments), "address")
        return payloads.collect(payloads.by_address(sent, run))

    def _select(self, passes: Sequence[Pass]) -> DataFrame:
        reads = frozenset().union(*(step.reads for step in passes))
        rows = self._units.select(*unit_columns(self.layout, reads))
        # With periods, only the passes that read outcomes add anything up within a unit.
        if (self.layout.markets and passes) or (self.layout.periods and reads & {"outcomes", "timeline"}):
            return sorted_by_hash(rows, "key")
        return rows

    def _addresses(self, passes: Sequence[Pass]) -> int:
        """Enough that what arrives at one fits in a task, even if every task sends sums for every diversion unit.

        There are none if nothing crosses the graph.
        """
        if not any(step.on_diversion_units for step in passes):
            return 0
        layout = self.layout
        most_keys = layout.diversion_units * (1 + layout.links / _LINKS_IN_A_TASK)
        shares = [step.segment.rows / layout.rows if step.segment else 1 for step in passes]
        values = sum(
            step.sent * min(layout.links * share, most_keys)
            + sum(
                3 * (2 + fold.sent) * layout.links * share + fold.width * layout.diversion_units for fold in step.folds
            )
            for step, share in zip(passes, shares, strict=True)
        )
        return 2 + int(8 * (values + 20 * layout.diversion_units) / _BYTES_AT_AN_ADDRESS)

    @cached_property
    def _in_memory(self) -> InMemory:
        batches = payloads.collect_batches(self._units.select(*unit_columns(self.layout, EVERYTHING)))
        units = Units.join([read_units(batch, self.layout) for batch in batches])
        if not self.layout.has_graph:
            return InMemory(units)
        diversion_units = [read_diversion_units(batch) for batch in payloads.collect_batches(self._diversion_units)]
        return InMemory(units, DiversionUnits.join(diversion_units))


def _looked_up(keys_and_ids: DataFrame, keys: Sequence[int]) -> list[str]:
    found = {row[0]: row[1] for row in keys_and_ids.where(F.col("key").isin(list(keys))).collect()}
    return [found[key] for key in keys]
