"""What each Spark task of a scan does. `dataset.SparkDataset.scan` chains them, in the order of this file.

Every value that travels is a dict, in which a pass is known by its position in `passes`. Totals go their own way,
through `combining`. `addresses` is the number of tasks among which the diversion units are shared out by key.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from bipartite_spark.spark.passes import combining
from bipartite_spark.spark.passes.batches import read_diversion_units, unit_batches
from bipartite_spark.spark.passes.payloads import Payload
from bipartite_spark.stats.engine.batches import DiversionUnits
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.level_sums import LevelRows
from bipartite_spark.stats.engine.passes import Pass
from bipartite_spark.stats.engine.scanning import (
    MOST_HELD_BYTES,
    PassSums,
    UnitScan,
    batch_rows,
    empty_sums,
    scan_diversion_units,
)
from bipartite_spark.stats.engine.sending import Keyed
from bipartite_spark.stats.numerics import hashing
from bipartite_spark.stats.numerics.arrays import Array, in_order_of
from bipartite_spark.stats.numerics.sufficient_statistics import Totals, add_all

_DIVERSION_UNITS_AT_ONCE = 1_000_000
_BATCHES_AT_ONCE = 16


def _by_address(keys: Array, addresses: int) -> dict[int, Array]:
    """The positions of the keys that belong to each address, in order."""
    address = hashing.bucket(keys, addresses)
    order, starts = in_order_of(address, addresses)
    return {own: order[starts[own] : starts[own + 1]] for own in np.flatnonzero(np.diff(starts)).tolist()}


def over_units(
    passes: Sequence[Pass], layout: Layout, addresses: int, batches: Iterator[pa.RecordBatch]
) -> Iterator[Payload]:
    """Feed a partition's units to the passes. Yields totals, and "sums" for the diversion units' addresses."""
    scan, sender = UnitScan(passes, empty_sums(passes, layout)), 0

    def send() -> Iterator[Payload]:
        tables = [sums.by_key for sums in scan.sums]
        # The passes over one segment have the same keys.
        keys = {id(table.keys): table.keys for table in tables if len(table.keys)}
        shares = {at: {to: own[rows] for to, rows in _by_address(own, addresses).items()} for at, own in keys.items()}
        places = [shares[id(table.keys)] if len(table.keys) else {} for table in tables]
        for address in set().union(*places):
            own = {at: share[address] for at, share in enumerate(places) if address in share}
            yield address, {"sums": {at: Keyed(share, tables[at].at(share)) for at, share in own.items()}}
        for at, sums in enumerate(scan.sums):
            for fold, waiting in enumerate(sums.by_level):
                while waiting:
                    joined = LevelRows.join(waiting[-_BATCHES_AT_ONCE:])
                    del waiting[-_BATCHES_AT_ONCE:]
                    for address, rows in _by_address(joined.keys, addresses).items():
                        yield address, {"by_level": (at, fold, joined.take(rows))}

    for units in unit_batches(batches, layout, batch_rows(layout, passes)):
        scan.feed(units)
        sender = int(units.key[0])
        if sum(sums.bytes for sums in scan.sums) > MOST_HELD_BYTES:
            yield from send()
            scan.sums.clear()
            # Freed pages otherwise pile up from one table to the next.
            for pool in (pa.default_memory_pool(), pa.system_memory_pool()):
                pool.release_unused()
            scan.sums = empty_sums(passes, layout)
    yield from send()
    yield from combining.sent(dict(enumerate(scan.totals)), sender)


def deal_diversion_units(addresses: int, batches: Iterator[pa.RecordBatch]) -> Iterator[Payload]:
    """Send each of a partition's "diversion_units" to its address, where it meets its sums."""
    waiting: list[DiversionUnits] = []

    def send() -> Iterator[Payload]:
        joined = DiversionUnits.join(waiting)
        waiting.clear()
        for address, rows in _by_address(joined.key, addresses).items():
            yield address, {"diversion_units": joined.take(rows)}

    for batch in batches:
        waiting.append(read_diversion_units(batch))
        if sum(map(len, waiting)) > _DIVERSION_UNITS_AT_ONCE:
            yield from send()
    if waiting:
        yield from send()


def over_diversion_units(
    passes: Sequence[Pass], layout: Layout, addresses: int, address: int, values: Iterable[Totals]
) -> Iterator[Payload]:
    """Run the passes on one address's diversion units and sums. Yields totals, and rows for the passes' groups."""
    if address < 0:
        yield from combining.combine(address, values)
        return
    sums, parts = empty_sums(passes, layout, min(layout.diversion_units, layout.links) // addresses), []
    for value in values:
        parts += [value["diversion_units"]] if "diversion_units" in value else []
        for position, keyed in value.get("sums", {}).items():
            sums[position].add(keyed)
        if "by_level" in value:
            position, fold, rows = value["by_level"]
            sums[position].by_level[fold].append(rows)
    if parts:
        yield from second_steps(passes, DiversionUnits.join(parts), sums, addresses, address)


def second_steps(
    passes: Sequence[Pass], diversion_units: DiversionUnits, sums: Sequence[PassSums], addresses: int, sender: int
) -> Iterator[Payload]:
    """Run the passes on some diversion units whose sums are complete. `sender` is that of `combining.sent`."""
    for position, step in enumerate(passes):
        more, onward = scan_diversion_units(step, diversion_units, sums[position])
        yield from combining.sent({position: more}, sender)
        for keyed in onward:
            for target, rows in _by_address(keyed.keys, addresses).items():
                yield target, {position: [keyed.rows[rows]]}


def over_groups(passes: Sequence[Pass], address: int, values: Iterable[Totals]) -> Iterator[Payload]:
    """Run the passes on the rows that arrived at one address. Yields totals."""
    if address < 0:
        yield from combining.combine(address, values)
        return
    for position, rows in add_all(values).items():
        on_groups = passes[position].on_groups
        assert on_groups
        yield from combining.sent({position: on_groups(np.concatenate(rows))}, address)
