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
from bipartite_spark.stats.engine.keyed_sums import KeyedSums
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import Keyed, Pass
from bipartite_spark.stats.engine.scanning import UnitScan, batch_rows, scan_diversion_units
from bipartite_spark.stats.numerics import hashing
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.sufficient_statistics import Totals, add_all

_MOST_HELD_BYTES = 400 << 20
"""A task sends its sums on when they grow past this, and so stays under the 1 GB that serverless compute allows."""

_DIVERSION_UNITS_AT_ONCE = 1_000_000


def _by_address(keys: Array, addresses: int) -> dict[int, Array]:
    """The positions of the keys that belong to each address, in order."""
    address = hashing.bucket(keys, addresses)
    order = np.argsort(address, kind="stable")
    used, starts = np.unique(address[order], return_index=True)
    return dict(zip(used.tolist(), np.split(order, starts[1:]), strict=False))


def over_units(
    passes: Sequence[Pass], layout: Layout, addresses: int, batches: Iterator[pa.RecordBatch]
) -> Iterator[Payload]:
    """Feed a partition's units to the passes. Yields totals, and "sums" for the diversion units' addresses."""
    scan, sender = UnitScan(passes), 0

    def send() -> Iterator[Payload]:
        places = [_by_address(sums.keys, addresses) for sums in scan.sums]
        for address in set().union(*places):
            keys = {at: scan.sums[at].keys[own[address]] for at, own in enumerate(places) if address in own}
            yield address, {"sums": {at: Keyed(own, scan.sums[at].at(own)) for at, own in keys.items()}}
        scan.forget_sums()

    for units in unit_batches(batches, layout, batch_rows(layout, passes)):
        scan.feed(units)
        sender = int(units.key[0])
        if sum(sums.bytes for sums in scan.sums) > _MOST_HELD_BYTES:
            yield from send()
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
    passes: Sequence[Pass], addresses: int, address: int, values: Iterable[Totals]
) -> Iterator[Payload]:
    """Run the passes on one address's diversion units and sums. Yields totals, and rows for the passes' groups."""
    if address < 0:
        yield from combining.combine(address, values)
        return
    sums, parts = [KeyedSums(step.sent) for step in passes], []
    for value in values:
        parts += [value["diversion_units"]] if "diversion_units" in value else []
        for position, keyed in value.get("sums", {}).items():
            sums[position].add(keyed)
    diversion_units = DiversionUnits.join(parts) if parts else None
    for position, step in enumerate(passes if diversion_units else ()):
        assert diversion_units
        more, onward = scan_diversion_units(step, diversion_units, sums[position])
        yield from combining.sent({position: more}, address)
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
