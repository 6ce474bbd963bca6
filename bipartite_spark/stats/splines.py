"""The default P-spline of pygam: 20 cubic B-splines on even knots, straight beyond them.

A straight line is the part of the spline that costs no penalty. Models carry it as an ordinary column, where it can be
found redundant, and the 18 inner B-splines add the bends. Together they span the same functions at the same penalty.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from bipartite_spark.stats.totals import Array

SMOOTHING = 0.6
_SPLINES, _DEGREE = 20, 3
_BENDS = BSpline(np.arange(-_DEGREE, _SPLINES + 1) / (_SPLINES - _DEGREE), np.eye(_SPLINES)[:, 1:-1], _DEGREE)
_SECOND_DIFFERENCES = np.diff(np.eye(_SPLINES), n=2, axis=0)[:, 1:-1]
PENALTY = SMOOTHING * _SECOND_DIFFERENCES.T @ _SECOND_DIFFERENCES


@dataclass(frozen=True)
class Spline:
    low: float
    high: float

    def _place(self, values: Array) -> Array:
        width = self.high - self.low
        return (values - self.low) / width if width > 0 else np.zeros_like(values)

    def bends(self, values: Array) -> Array:
        place = self._place(values)
        inside = np.clip(place, 0, 1)
        columns = _BENDS(inside)
        beyond = np.flatnonzero(place != inside)
        columns[beyond] += _BENDS(inside[beyond], nu=1) * (place - inside)[beyond, None]
        return columns

    def slopes(self, values: Array) -> Array:
        """The derivative of `bends`."""
        width = self.high - self.low
        return _BENDS(np.clip(self._place(values), 0, 1), nu=1) * (1 / width if width > 0 else 0.0)
