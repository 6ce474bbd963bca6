"""Summaries of batches that add up to the summary of the whole.

These are what the functions of a `Pass` return. Each class is made from a batch with `of` and merged with `+`, in any
order.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bipartite_spark.stats.numerics.arrays import Array, Tall, sum_by
from bipartite_spark.stats.numerics.indicators import WithIndicators

Totals = dict[Any, Any]
"""Numbers, arrays, further Totals, or any object with `+`."""

_ROUNDING = 1e-11
"""A spread below this share of the mean is rounding error."""
_UNDERFLOW = 1e-60
"""When all the weight is on one row, spreads get so small that their inverse squares would overflow."""


def add(left: Totals, right: Totals) -> Totals:
    """Add by key. A key on one side only keeps its value."""
    merged = dict(left)
    for key, value in right.items():
        if key not in merged:
            merged[key] = value
        else:
            merged[key] = add(merged[key], value) if isinstance(value, dict) else merged[key] + value
    return merged


def add_all(parts: Iterable[Totals]) -> Totals:
    """Add any number of totals by key."""
    merged: Totals = {}
    for part in parts:
        merged = add(merged, part)
    return merged


@dataclass(frozen=True)
class Moments:
    """Weighted means and centred cross-products, merged as in Chan, Golub and LeVeque (1979).

    Nothing is squared before it is centred, so a column in epoch milliseconds loses no digits.

    Attributes:
        weight: The sum of the weights.
        mean: Each column's weighted mean.
        scatter: Σ w (x − mean)(x − mean)', which is the covariance matrix times `weight`.
    """

    weight: float
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, columns: Tall, weights: Array) -> Moments:
        """Summarise a matrix, given a weight of zero or more for each row."""
        total = float(weights.sum())
        if total <= 0:
            return cls(0.0, np.zeros(columns.shape[1]), np.zeros((columns.shape[1],) * 2))
        if isinstance(columns, WithIndicators):
            return cls._with_indicators(columns, weights)
        origin = columns[weights.argmax()]
        centred = columns - origin
        offset = weights @ centred / total
        centred -= offset
        centred *= np.sqrt(weights)[:, None]
        return cls(total, origin + offset, centred.T @ centred)

    @classmethod
    def _with_indicators(cls, columns: WithIndicators, weights: Array) -> Moments:
        dense, places, width = cls.of(columns.dense, weights), columns.places, columns.shape[1]
        counts = np.bincount(columns.one_at, weights, width + 1)
        counts, shares = counts[:-1], counts[:-1] / counts.sum()
        sums = sum_by(columns.one_at, (columns.dense - dense.mean) * weights[:, None], width + 1)
        crossed = sums[:-1] - np.outer(shares, sums.sum(axis=0))
        mean, scatter = shares - columns.origin, np.outer(-counts, shares)
        scatter[np.diag_indices(width)] += counts
        mean[places], crossed[places] = dense.mean, dense.scatter
        scatter[:, places], scatter[places] = crossed, crossed.T
        return cls(dense.weight, mean, scatter)

    def __add__(self, other: Moments) -> Moments:
        heavy, light = (self, other) if self.weight >= other.weight else (other, self)
        if light.weight == 0:
            return heavy
        total = heavy.weight + light.weight
        gap, share = light.mean - heavy.mean, light.weight / total
        between = np.outer(gap, gap) * heavy.weight * share
        return Moments(total, heavy.mean + gap * share, heavy.scatter + light.scatter + between)

    @property
    def spread(self) -> Array:
        """Each column's standard deviation."""
        return np.sqrt(np.diag(self.scatter) / max(self.weight, np.finfo(float).tiny))

    @property
    def varies(self) -> Array:
        """For each column, whether its spread is more than rounding error."""
        return self.spread > np.maximum(_ROUNDING * np.abs(self.mean), _UNDERFLOW)

    def squares_about(self, origin: Array) -> Array:
        """The cross-products about another point than the mean."""
        gap = self.mean - origin
        return self.scatter + self.weight * np.outer(gap, gap)


@dataclass(frozen=True)
class Extremes:
    """The least and the greatest value. Those of no values are +∞ and −∞."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Array) -> Extremes:
        """Summarise a vector."""
        return cls(float(values.min(initial=np.inf)), float(values.max(initial=-np.inf)))

    def __add__(self, other: Extremes) -> Extremes:
        return Extremes(min(self.low, other.low), max(self.high, other.high))


@dataclass(frozen=True)
class Distinct:
    """Distinct values, sorted. It stops growing one past `limit`, which tells that the limit was passed."""

    values: Array
    limit: int

    @classmethod
    def of(cls, values: Array, limit: int) -> Distinct:
        """Summarise a vector."""
        return cls(np.unique(values)[: limit + 1], limit)

    def __add__(self, other: Distinct) -> Distinct:
        return Distinct.of(np.concatenate([self.values, other.values]), self.limit)
