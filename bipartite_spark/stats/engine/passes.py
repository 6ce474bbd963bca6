"""How an estimator or a check asks for data, without knowing whether it is in memory or on Spark.

The `units` table may be too large for one machine, so no estimator sees all of it. There are three ideas.

- A `Pass` reduces the table once. Its function gets a batch of rows as arrays (`Units`) and returns `Totals`: a dict of
  values that add up with `+`, such as counts, sums or `Moments`. The batches' totals are added key by key.
- A `MultiPass` is the whole computation, written as a generator. It yields a list of passes, is sent the list of their
  totals, may work on those and yield again, and returns its result. `yield from single_pass(...)` does one round.
- A `Dataset` carries passes out, any number of them in one scan. `InMemory` and `SparkDataset` are the two kinds, and
  `execute` drives a `MultiPass` on either.

`stats.analysis` joins every estimator and check with `sharing_scans`, so a run takes as many scans as its longest
computation, however many estimators, metrics and segments it has.

A pass's functions are pickled, and run in any order on batches cut anywhere but within one unit's rows. So they must
not change what they close over or the batch, must draw randomness only from `numerics.hashing`, and must return totals
that stay small as the table grows. Code between two yields runs once, on the driver.

A sum for each diversion unit needs the second step of a `Pass`. `on_units` returns `{ONWARD:
Gathered(units.links, [Along(values)])}`, from `sending`, and declares `sent`, the number of columns of `values`.
`on_diversion_units` then gets Σ_i W_ij · values_i for each diversion unit j. On Spark this costs a shuffle.
`design.erl_checks.curvature_sums` is an example.

To join a run, an estimator returns its rows as `ResultRows`, as `design.direct.direct_results` does, and gets a row in
`bipartite_spark.estimators`. A check gets one in `bipartite_spark.checks`.

Example:
    The slope of the first metric on exposure, in two scans: the means, then the centred products.

    >>> import numpy as np
    >>> from bipartite_spark.stats.engine.from_arrays import observational
    >>> def slope():
    ...     outcomes = frozenset({"outcomes"})
    ...
    ...     def sums(units):
    ...         return {"n": len(units), "x": units.exposure.sum(), "y": units.metrics[:, 0].sum()}
    ...
    ...     first = yield from single_pass(Pass(sums, reads=outcomes))
    ...
    ...     def products(units):
    ...         x = units.exposure - first["x"] / first["n"]
    ...         y = units.metrics[:, 0] - first["y"] / first["n"]
    ...         return {"xy": x @ y, "xx": x @ x}
    ...
    ...     second = yield from single_pass(Pass(products, reads=outcomes))
    ...     return float(second["xy"] / second["xx"])
    >>> data = observational(np.array([0.0, 1.0, 2.0]), {"spend": np.array([1.0, 4.0, 7.0])})
    >>> execute(slope(), data.scan)
    3.0
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.sending import Fold
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.sufficient_statistics import Totals

T = TypeVar("T")

ONWARD = "onward"
"""The entry of a step's totals that holds what goes to the next step."""


@dataclass(frozen=True)
class Pass:
    """One reduction of the data in up to three steps, whose totals are all added into one result.

    Attributes:
        on_units: Runs on each batch of outcome units. It may send `ONWARD` a `Gathered`, or `Keyed` rows under
            distinct, sorted keys of diversion units.
        on_diversion_units: Runs on batches of diversion units, with the sum of the rows sent to each (zeros if none
            were). It may send `Keyed` rows `ONWARD` under any keys, such as those of blocks.
        on_groups: Runs on batches of those rows, which are not added up. Rows sent under one key arrive together.
        segment: The only outcome units that `on_units` sees, or None for all.
        reads: The groups of columns needed beyond the exposure model's: any of `outcomes`, `design`, `links`,
            `probabilities` and `timeline`. `Units` lists them. Spark reads only these, but data in memory has them all,
            so a test in memory does not notice a missing group.
        sent: The number of columns that `on_units` sends onward.
        folds: What becomes of the sums in `Gathered.by_level`. `on_diversion_units` gets the terms of each, as further
            columns after the `sent` ones.
    """

    on_units: Callable[[Units], Totals]
    on_diversion_units: Callable[[DiversionUnits, Array], Totals] | None = None
    on_groups: Callable[[Array], Totals] | None = None
    segment: Segment | None = None
    reads: frozenset[str] = frozenset()
    sent: int = 0
    folds: tuple[Fold, ...] = ()


MultiPass = Generator[list[Pass], list[Totals], T]
"""A computation over several scans. It yields the passes of each, is sent their totals, and returns a T."""


class Dataset(Protocol):
    """The `units` table and the diversion units, wherever they are held. Most code needs only `layout` and `scan`."""

    layout: Layout

    def scan(self, passes: Sequence[Pass]) -> list[Totals]:
        """Carry out the passes in one scan of the units, and return the totals of each, in the same order."""

    def ids(self, keys: Sequence[int]) -> list[str]:
        """Look up the ids of the outcome units with these keys, for a message."""

    def diversion_ids(self, keys: Sequence[int]) -> list[str]:
        """Look up the ids of the diversion units, or clusters, with these keys, for a message."""

    def tasks(self, work: Callable[[int], T], count: int) -> list[T]:
        """Run `work(0)` to `work(count − 1)` as separate tasks."""

    def tasks_on_totals(self, gather: Pass, work: Callable[[Totals, int], T], count: int) -> list[T]:
        """Run tasks that each receive the totals of `gather.on_units`, which may be too large for the driver."""

    def tasks_by_segment(self, segments: Sequence[Segment], work: Callable[[Segment, Units], T]) -> list[T]:
        """Run a task for each segment on all its units, of which it gets what the exposure model reads."""


def single_pass(step: Pass) -> MultiPass[Totals]:
    """Ask for one pass inside a `MultiPass`: `totals = yield from single_pass(step)`."""
    return (yield [step])[0]


def delayed(multi_pass: MultiPass[T]) -> MultiPass[T]:
    """Start a computation one scan late, so that its first pass shares the shuffle of the others' second."""
    yield []
    return (yield from multi_pass)


def sharing_scans(multi_passes: Sequence[MultiPass[Any]]) -> MultiPass[list[Any]]:
    """Join computations into one, whose every scan serves all those that have not finished.

    Args:
        multi_passes: Generators that have not been started. They may come from `sharing_scans` themselves.

    Returns:
        A `MultiPass` whose result is the list of their results, in the same order.
    """
    results: list[Any] = [None] * len(multi_passes)
    replies: dict[int, Any] = dict.fromkeys(range(len(multi_passes)))
    while True:
        requested = {}
        for position, reply in replies.items():
            try:
                requested[position] = multi_passes[position].send(reply)
            except StopIteration as finished:
                results[position] = finished.value
        if not requested:
            return results
        totals = iter((yield [step for steps in requested.values() for step in steps]))
        replies = {position: [next(totals) for _ in steps] for position, steps in requested.items()}


def execute(multi_pass: MultiPass[T], scan: Callable[[Sequence[Pass]], list[Totals]]) -> T:
    """Run a computation to its end. This is where data is read.

    Args:
        multi_pass: A generator that has not been started.
        scan: The `scan` of a `Dataset`. It is called once for each yield of one or more passes.

    Returns:
        What the generator returns.
    """
    reply: Any = None
    while True:
        try:
            passes = multi_pass.send(reply)
        except StopIteration as finished:
            return finished.value
        reply = scan(passes) if passes else []
