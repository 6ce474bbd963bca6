"""Intervals for a ratio of two sums, by inverting the test (Fieller 1954).

The intervals of `erl` and `direct` are made here: `Slope.of` finds the slope's, and `Slope.row` maps it to an effect.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import TERMS, Row, not_estimable

_UNBOUNDED = "The data cannot bound this effect: the assignment moves exposure too little, beside the noise."
NO_BASELINE = "The mean with nothing treated may be zero or less, so a relative effect has no meaning."


@dataclass(frozen=True)
class Slope:
    """The estimate Σgy / Σge of the slope of an outcome y on exposure e, with its uncertainty.

    `error` is its standard error. `ends` is the hull of the values that the test does not reject, or None if that is
    unbounded. `p_value` is for a slope of zero, scaled for this look.
    """

    value: float
    error: float
    ends: tuple[float, float] | None
    p_value: float
    terms: Array | None = None
    """What each bucket of diversion units adds to the slope's error, for replicates."""

    @classmethod
    def of(cls, sums: Array, variances: Sequence[Array], options: Options, buckets: Array | None = None) -> Slope:
        """Solve for the slope, and invert its test.

        Args:
            sums: (Σgy, Σge).
            variances: Estimates of their 2 × 2 covariance matrix. The largest one counts.
            options: The probability in each tail, and this look's share of the error rate.
            buckets: (gy, ge) by bucket of diversion units, if replicates are wanted.

        Returns:
            The slope with its interval.
        """
        value, critical = sums[0] / sums[1], ndtri(options.tail) ** 2
        # In terms of d = t − value, the test is d²(Σge)² ≤ q²(at − 2d·cross + d²·slope).
        forms = [
            (max(v[0, 0] - 2 * value * v[0, 1] + value**2 * v[1, 1], 0.0), v[0, 1] - value * v[1, 1], v[1, 1])
            for v in variances
        ]
        roots = []
        for at, cross, slope in forms:
            if (leading := sums[1] ** 2 - critical * slope) > 0:
                root_of_discriminant = np.sqrt((critical * cross) ** 2 + leading * critical * at)
                roots += [
                    (-critical * cross - root_of_discriminant) / leading,
                    (-critical * cross + root_of_discriminant) / leading,
                ]
        ends = (value + min(roots), value + max(roots)) if len(roots) == 2 * len(forms) else None
        p_value = 2 * ndtr(-abs(statistic(sums[0], [v[0, 0] for v in variances])))
        error = np.sqrt(max(at for at, _, _ in forms)) / abs(sums[1])
        terms = None if buckets is None else buckets @ [1, -value] / sums[1]
        return cls(value, error, ends, options.over_looks(p_value), terms)

    def row(self, effect: Callable[[float], float] = lambda slope: slope) -> Row:
        """The columns of an estimate, for an effect that is a monotone function of the slope."""
        from statsmodels.tools.numdiff import approx_fprime

        # The delta method, with z the slope's distance from its estimate in standard errors.
        change = approx_fprime(np.zeros(1), lambda z: effect(self.value + z[0] * self.error), 2e-4, centered=True)
        error = abs(change.item())
        row: Row = {"estimate": effect(self.value), "std_error": error, "p_value": self.p_value}
        low, high = (effect(end) for end in self.ends or (np.nan, np.nan))
        if not np.isfinite([low, high, error]).all():
            return row | {"std_error": error if np.isfinite(error) else None, "status": "unbounded", "note": _UNBOUNDED}
        if self.terms is not None:
            row[TERMS] = np.sign(change.item()) * self.terms
        return row | {"ci_low": min(low, high), "ci_high": max(low, high), "status": "ok"}

    def relative_row(self, launch: Callable[[float], float], baseline: Callable[[float], float]) -> Row:
        """Return the columns of the relative effect, or the reason that it has none.

        Args:
            launch: The launch effect, as a function of the slope.
            baseline: The mean with nothing treated, likewise. It must be positive over the whole interval.
        """
        if min(baseline(slope) for slope in (self.value, *(self.ends or ()))) <= 0:
            return not_estimable(NO_BASELINE)
        return self.row(lambda slope: launch(slope) / baseline(slope))


def statistic(total: float, variances: Sequence[float]) -> float:
    """Return the z-statistic of a total under the largest of its estimated variances, or 0 if none is positive."""
    largest = max(variances)
    return total / np.sqrt(largest) if largest > 0 else 0.0
