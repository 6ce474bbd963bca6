"""The default P-spline of pygam: 20 cubic B-splines on even knots, straight beyond them.

A straight line is the part of the spline that costs no penalty. Models carry it as an ordinary column, where it can be
found redundant, and the 18 inner B-splines add the bends. Together they span the same functions at the same penalty.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.arrays import Array

SMOOTHING = 0.6
_SPLINES = 20
_SPANS = _SPLINES - 3
_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
"""On even knots every span has the same four pieces. A row holds one's coefficients of 1, t, t² and t³."""

_SECOND_DIFFERENCES = np.diff(np.eye(_SPLINES), n=2, axis=0)[:, 1:-1]
PENALTY = SMOOTHING * _SECOND_DIFFERENCES.T @ _SECOND_DIFFERENCES


@dataclass(frozen=True)
class Spline:
    low: float
    high: float

    @property
    def _spans_per_unit(self) -> float:
        return _SPANS / (self.high - self.low) if self.high > self.low else 0.0

    def bends(self, values: Array) -> Array:
        span, t, beyond = self._locate(values)
        square = t * t
        return _spread(
            span, np.array([np.ones_like(t), t + beyond, square + 2 * t * beyond, square * (t + 3 * beyond)])
        )

    def slopes(self, values: Array) -> Array:
        """The derivative of `bends`."""
        span, t, _ = self._locate(values)
        return _spread(span, self._spans_per_unit * np.array([np.zeros_like(t), np.ones_like(t), 2 * t, 3 * t * t]))

    def _locate(self, values: Array) -> tuple[Array, Array, Array]:
        """Each value's span, its place within it, and how far it is beyond the ends."""
        place = (values - self.low) * self._spans_per_unit
        inside = np.clip(place, 0, _SPANS)
        span = np.minimum(inside.astype(np.int64), _SPANS - 1)
        return span, inside - span, place - inside


def _spread(span: Array, powers: Array) -> Array:
    rows = len(span)
    columns, first = np.zeros(_SPLINES * rows), span * rows + np.arange(rows)
    for offset, piece in enumerate(_CUBICS @ powers):
        columns[offset * rows :][first] = piece
    return columns.reshape(_SPLINES, rows)[1:-1].T
