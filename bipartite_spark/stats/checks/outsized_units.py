"""The check `outsized_unit`: an id that holds too much of a metric to be one outcome unit.

A spreadsheet's row of totals and the id that all guests share look like any other unit, in whatever language they are
labelled. They give themselves away by their size. Sound metrics have heavy tails too, so size is judged against the
tail of the metric itself.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.numerics.arrays import Array, sum_by
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.results import ResultRows

_TAIL = 100
"""How many of the largest values describe the tail."""
_MOST_OUTLIERS = 30
_FEWEST_OTHERS = 8
_FALSE_ALARMS = 0.002
_LEAST_GAP = 3.0
"""Outliers are at least this many times the next value."""
_LIGHTEST_TAIL = 0.2
"""The least mean spacing. Counts and capped values tie, which would make any gap above them look rare."""
_PLAIN_GAP = 5.0
"""Above a full tail, one unit this many times the next is an outlier without a test, if it holds a failing share."""
_ROUNDING_OF_A_TOTAL = 0.002
_WARNING_SHARE, _FAILING_SHARE, _DOMINANT_SHARE = 0.01, 0.05, 0.2
_DOMINANT_MULTIPLE = 100
"""Where few units have a value, a large share is ordinary. So a dominant unit is also this many times their mean."""
_MOST_NAMED = 3

_REMEDY = (
    "A row of totals, or an id that many share (guests, a test account), is no unit and distorts every effect: leave "
    "it out with `where`, in `edges` too. Cap a real unit with the metric's `winsorize`."
)


@dataclass(frozen=True)
class Largest:
    """The values furthest from zero, largest first, with the keys of their units. Batches merge with `+`."""

    values: Array
    keys: Array

    @classmethod
    def of(cls, values: Array, keys: Array) -> Largest:
        """Pick the largest of a batch's values, given the key of each. Zeros are left out."""
        sizes = np.abs(values)
        least = np.partition(sizes, -_TAIL)[-_TAIL] if len(sizes) > _TAIL else 0.0
        in_tail = np.flatnonzero((sizes >= least) & (sizes > 0))
        order = in_tail[np.lexsort((keys[in_tail], -sizes[in_tail]))[:_TAIL]]
        return cls(values[order], keys[order])

    def __add__(self, other: Largest) -> Largest:
        return Largest.of(np.concatenate([self.values, other.values]), np.concatenate([self.keys, other.keys]))


def outsized_units(layout: Layout, ids: Callable[[Sequence[int]], list[str]]) -> MultiPass[ResultRows]:
    """Look for outsized units in each metric as it is estimated: after any cap, and added up over a unit's periods.

    Args:
        layout: The description of the `units` table.
        ids: Looks up the ids of units by their keys. It is called once, and only if some unit is outsized.

    Returns:
        A `MultiPass` with a row of `checks` for each metric that is not zero throughout.
    """
    totals = yield from single_pass(Pass(_summarise, reads=frozenset({"outcomes"})))
    tails = {metric: totals[position] for position, metric in enumerate(layout.metrics) if totals[position]["nonzero"]}
    findings = {metric: _judge(**tail) for metric, tail in tails.items()}
    named = {
        metric: tails[metric]["largest"].keys[: min(finding.units, _MOST_NAMED)].tolist()
        for metric, finding in findings.items()
        if finding.verdict != "pass"
    }
    keys = sorted({key for own in named.values() for key in own})
    id_of = dict(zip(keys, ids(keys), strict=True)) if keys else {}
    rows = ResultRows()
    for metric, finding in findings.items():
        message = finding.message(metric, [id_of[key] for key in named.get(metric, ())])
        rows.check("outsized_unit", finding.verdict, message, value=finding.share, metric=metric)
    return rows


def _summarise(units: Units) -> Totals:
    keys, metrics = units.key, units.metrics
    if units.unit_of_row is not None:
        keys = np.unique(keys)
        metrics = sum_by(units.unit_of_row, metrics, len(keys))
    return {
        position: {
            "largest": Largest.of(values, keys),
            "total": values.sum(),
            "absolute_total": np.abs(values).sum(),
            "nonzero": np.count_nonzero(values),
        }
        for position, values in enumerate(metrics.T)
    }


@dataclass(frozen=True)
class _Finding:
    verdict: str
    units: int
    """How many of the largest units it concerns."""
    share: float
    evidence: str = ""

    def message(self, metric: str, ids: Sequence[str]) -> str:
        if self.verdict == "pass":
            return f"The outcome unit with the most {metric} holds {100 * self.share:.3g}% of it."
        names = ", ".join(repr(each[:60]) for each in ids)
        if self.units > len(ids):
            names += f" and {self.units - len(ids)} more"
        subject = f"unit {names} holds" if self.units == 1 else f"units {names} hold"
        return f"The outcome {subject} {self.share:.0%} of {metric}, {self.evidence}. {_REMEDY}"


def _judge(largest: Largest, total: float, absolute_total: float, nonzero: int) -> _Finding:
    sizes, first = np.abs(largest.values), largest.values[0]
    shares = np.cumsum(sizes) / absolute_total
    if nonzero > _FEWEST_OTHERS and abs(total - 2 * first) <= _ROUNDING_OF_A_TOTAL * sizes[0] and sizes[0] > sizes[1]:
        return _Finding("fail", 1, shares[0], "and its value is the sum of all the others")
    is_plain = len(sizes) == _TAIL and sizes[0] >= _PLAIN_GAP * sizes[1] and shares[0] >= _FAILING_SHARE
    outliers = _count_outliers(sizes) or int(is_plain)
    if outliers and (share := shares[outliers - 1]) >= _WARNING_SHARE:
        each = "each at least " if outliers > 1 else ""
        gap = f"{each}{sizes[outliers - 1] / sizes[outliers]:,.0f} times the next largest"
        return _Finding("fail" if share >= _FAILING_SHARE else "warn", outliers, share, gap)
    if shares[0] >= _DOMINANT_SHARE and (multiple := shares[0] * nonzero) >= _DOMINANT_MULTIPLE:
        return _Finding("fail", 1, shares[0], f"{multiple:,.0f} times the mean of the units that have any")
    return _Finding("pass", 1, shares[0])


def _count_outliers(sizes: Array) -> int:
    """How many of the largest values lie beyond a gap that the tail below them does not explain.

    In a Pareto tail of any index, the spacings j·log(X_j / X_j+1) of the descending values are independent
    exponentials with one mean, which Hill's estimator estimates. So the j-th spacing over the mean of the m below it
    is F(2, 2m), whose tail is (1 + x/m)^−m.
    """
    gaps = sizes[:-1] / sizes[1:]
    spacings = np.arange(1, len(sizes)) * np.log(gaps)
    candidates = gaps[: max(0, min(_MOST_OUTLIERS, len(gaps) - _FEWEST_OTHERS))]
    for count in (1 + np.flatnonzero(candidates >= _LEAST_GAP)[::-1]).tolist():
        below = spacings[count:]
        statistic = spacings[count - 1] / max(below.mean(), _LIGHTEST_TAIL)
        # The weights 1/(j(j + 1)) add up to at most 1.
        if (1 + statistic / len(below)) ** -len(below) < _FALSE_ALARMS / (count * (count + 1)):
            return count
    return 0
