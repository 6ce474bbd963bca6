"""A group sequential boundary for looks with no planned end, by error spending (Lan and DeMets 1983).

Each look may be the first to err with a set part of the error rate, and the parts add up to the whole. Its critical
value follows from the recursion of Armitage, McPherson and Rowe (1969) over the paths that have not erred yet.

The recursion needs the correlation of neighbouring looks, and a look knows only its date. So it takes information to
grow with the square of time, as when traffic rises steadily from nothing, and the first two looks to be independent.
Under any slower growth the looks are more alike, and fewer paths cross (Šidák 1968). `Options` is the only caller.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri, roots_legendre

from bipartite_spark.stats.numerics.arrays import Array

_MEDIAN, _SPREAD = 1.25, 1.0
"""The error is spent as a lognormal distribution of time, in units of the expected length."""
_RATES = (1e-12, 1e-7, 1e-4, 1e-3, 0.005, 0.02, 0.05, 0.15, 0.4, 0.999)
"""The overall error rates between which p-values are interpolated."""
_MOST_RECURSIONS = 730
"""A later look counts all its errors as first ones, which is safe and takes no time."""


@dataclass(frozen=True)
class Boundary:
    """For one look, the logarithms of some error rates over all looks, and of the look's own rate under each."""

    log_overall: Array
    log_nominal: Array

    def nominal(self, overall: float) -> float:
        """Return the two-sided error rate of this look's interval, given that of all looks together."""
        return overall * math.exp(np.interp(math.log(overall), self.log_overall, self.log_nominal - self.log_overall))

    def overall(self, p_value: float) -> float:
        """Return the least error rate over all looks at which this look's own p-value crosses the boundary."""
        if p_value == 0:
            return 0.0
        factor = math.exp(np.interp(math.log(p_value), self.log_nominal, self.log_overall - self.log_nominal))
        return min(p_value * factor, 1.0)


@lru_cache(maxsize=128)
def boundary_at(look: int, expected_looks: float, error_rate: float) -> Boundary:
    """Compute the boundary at one look.

    Args:
        look: Its number, from 1.
        expected_looks: About how many looks there will be.
        error_rate: The overall rate that the intervals use. The boundary is exact there.
    """
    rates = np.unique([error_rate, *(rate for rate in _RATES if not math.isclose(rate, error_rate))])
    if look > _MOST_RECURSIONS:
        nominal = rates * _spent(look, expected_looks)
    else:
        nominal = 2 * ndtr(-critical_values(look, expected_looks, rates)[-1])
    return Boundary(np.log(rates), np.log(nominal))


def critical_values(looks: int, expected_looks: float, rates: Array) -> Array:
    """Return the bound on |z|, with a row for each look up to `looks` and a column for each overall error rate."""
    bounds = np.empty((looks, len(rates)))
    # The paths that have not crossed: values of |z| for each rate, and the probability that each value stands for.
    values, masses = np.zeros((len(rates), 1)), np.ones((len(rates), 1))
    for look in range(1, looks + 1):
        correlation = (look - 1) / look if look > 2 else 0.0
        centres, spread = correlation * values, math.sqrt(1 - correlation**2)
        bound = bounds[look - 1] = _bound(centres, spread, masses, rates * _spent(look, expected_looks))
        # The next step's spread is about √(2/look), and the nodes must be no further apart than that.
        nodes, weights = _quadrature(16 * math.ceil(1 + bound.max() * math.sqrt(look) / 16))
        values = bound[:, None] * nodes
        kernel = sum(_density((values[:, :, None] - side * centres[:, None, :]) / spread) for side in (1, -1))
        masses = np.einsum("rnm,rm->rn", kernel, masses) * weights * bound[:, None] / spread
    return bounds


def _spent(look: int, expected_looks: float) -> float:
    """The share of the error rate with which this look may be the first to err."""
    start, end = (math.log(max(time, 1e-300) / (_MEDIAN * expected_looks)) / _SPREAD for time in (look - 1, look))
    return float(ndtr(end) - ndtr(start) if end < 0 else ndtr(-start) - ndtr(-end))


def _bound(centres: Array, spread: float, masses: Array, spent: Array) -> Array:
    """For each rate, the bound that the remaining paths cross with probability `spent`, by Newton's method."""
    # No more than all paths can cross, so this start is at or above the root.
    bound, sides = -ndtri(spent / 2), np.stack([centres, -centres])
    for _ in range(50):
        distances = (sides - bound[:, None]) / spread
        crossing = (masses * ndtr(distances)).sum(axis=(0, 2))
        slope = (masses * _density(distances)).sum(axis=(0, 2)) / spread
        step = np.log(crossing / spent) * crossing / slope
        bound = bound + step
        if np.abs(step).max() < 1e-10:
            break
    return bound


@lru_cache(maxsize=32)
def _quadrature(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def _density(z: Array) -> Array:
    # Without the floor, exp spends most of its time on numbers that underflow.
    return np.exp(np.maximum(-0.5 * z * z, -600.0)) / math.sqrt(2 * math.pi)
