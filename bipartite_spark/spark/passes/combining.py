"""Adding up the tasks' totals on their way to the driver, which so receives as much from 2,000 tasks as from two.

Totals travel as payloads with negative addresses, in numbered parts. A part has `FAN_IN` addresses, among which the
tasks share out, and each of those passes its sum on to the part's first address. So no step holds more than one part
from a fraction of the tasks.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from bipartite_spark.spark.passes import payloads
from bipartite_spark.spark.passes.payloads import Payload
from bipartite_spark.stats.numerics.sufficient_statistics import Totals, add_all

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

FAN_IN = 45


def sent(parts: Mapping[int, Any], sender: int) -> Iterator[Payload]:
    """The payloads of one task's totals.

    Args:
        parts: The totals, under numbers from 0.
        sender: A number that differs between tasks, and is the same when a task is tried again.
    """
    return ((-1 - part * FAN_IN - sender % FAN_IN, {part: totals}) for part, totals in parts.items() if totals)


def combine(address: int, values: Iterable[Totals]) -> Iterator[Payload]:
    """Add up what arrived at a negative address, and pass it on."""
    return sent(add_all(values), 0)


def collect(totals: DataFrame, steps: int = 2) -> Totals:
    """The sum of each part that any task sent.

    Args:
        totals: Payloads from `sent`.
        steps: How often to `combine` them first. One is enough for at most `FAN_IN` senders.
    """
    from bipartite_spark.spark.session import embedded_engine

    # The embedded engine has a task for each core, in the driver's own process.
    for _ in range(0 if embedded_engine(totals.sparkSession) else steps):
        totals = payloads.by_address(totals, combine)
    return add_all(payloads.collect(totals))
