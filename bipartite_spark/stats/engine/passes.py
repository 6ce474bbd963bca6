"""How the mathematics asks for data.

A plan is a generator. It yields the passes it needs next, is sent their totals, and in the end returns its result.
Plans that run `together` share each scan, so the number of scans does not grow with estimators, metrics or segments.
A `Dataset` carries the passes out, in memory or on Spark.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.sufficient_statistics import Totals

T = TypeVar("T")

ONWARD = "onward"
"""The entry of a step's totals that holds `Keyed` rows for the next step."""


@dataclass(frozen=True)
class Keyed:
    keys: Array
    rows: Array


@dataclass(frozen=True)
class Pass:
    """Up to three steps, whose totals are all added into one result."""

    on_units: Callable[[Units], Totals]
    """Runs on each batch. It may send rows onward, under distinct keys of diversion units."""
    on_diversion_units: Callable[[DiversionUnits, Array], Totals] | None = None
    """Runs on batches of diversion units, with the sum of the rows sent to each. It may send rows onward."""
    on_groups: Callable[[Array], Totals] | None = None
    """Runs on batches of those rows. Rows sent under one key arrive together."""
    segment: Segment | None = None
    reads: frozenset[str] = frozenset()
    """The parts of `Units` needed beyond the exposure model's: `outcomes`, `design`, `links`, `probabilities`."""
    sent: int = 0
    """The number of columns that `on_units` sends onward."""


MultiPass = Generator[list[Pass], list[Totals], T]


class Dataset(Protocol):
    layout: Layout

    def scan(self, passes: Sequence[Pass]) -> list[Totals]:
        """Carry out the passes in one scan of the units."""

    def ids(self, keys: Sequence[int]) -> list[str]:
        """The ids of the outcome units with these keys, for a message."""

    def tasks(self, work: Callable[[int], T], count: int) -> list[T]:
        """Run `work(0)` to `work(count − 1)` as separate tasks."""

    def tasks_on_totals(self, gather: Pass, work: Callable[[Totals, int], T], count: int) -> list[T]:
        """Run tasks that each receive the totals of `gather.on_units`, which may be too large for the driver."""

    def tasks_by_segment(self, segments: Sequence[Segment], work: Callable[[Segment, Units], T]) -> list[T]:
        """Run a task for each segment on all its units, of which it gets what the exposure model reads."""


def single_pass(step: Pass) -> MultiPass[Totals]:
    """The plan of a single pass."""
    return (yield [step])[0]


def delayed(plan: MultiPass[T]) -> MultiPass[T]:
    """Sit out one scan, so as to share the next one's shuffle."""
    yield []
    return (yield from plan)


def sharing_scans(plans: Sequence[MultiPass[Any]]) -> MultiPass[list[Any]]:
    """Run plans in step with one another."""
    results: list[Any] = [None] * len(plans)
    replies: dict[int, Any] = dict.fromkeys(range(len(plans)))
    while True:
        asked = {}
        for position, reply in replies.items():
            try:
                asked[position] = plans[position].send(reply)
            except StopIteration as finished:
                results[position] = finished.value
        if not asked:
            return results
        totals = iter((yield [step for steps in asked.values() for step in steps]))
        replies = {position: [next(totals) for _ in steps] for position, steps in asked.items()}


def execute(plan: MultiPass[T], scan: Callable[[Sequence[Pass]], list[Totals]]) -> T:
    reply: Any = None
    while True:
        try:
            passes = plan.send(reply)
        except StopIteration as finished:
            return finished.value
        reply = scan(passes) if passes else []
