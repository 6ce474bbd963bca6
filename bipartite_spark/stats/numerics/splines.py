"""The GAMs' splines: pygam's default basis and penalty, on 20 cubic B-splines that are straight beyond the ends.

`gps.bases` builds its spline terms from these columns and penalties.

A straight line is the part of the spline that costs no penalty. Models carry it as an ordinary column, where it can be
found redundant, and the 18 inner B-splines add the curvature. Together they span the same functions at the same
penalty.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from bipartite_spark.stats.numerics.arrays import Array


@dataclass(frozen=True)
class Spline:
    """The inner B-splines of pygam's `s()` between two end knots.

    pygam gives the cubic pieces and the penalty, and this class evaluates the pieces. pygam's own `build_columns` works
    out all 20 splines at every row where only four are not zero, which is about 30 times slower
    (`benchmarks/kernels.py`), and it has no derivative. A test holds the two equal.
    """

    low: float
    high: float
    cubics: Array
    """On even knots every span has the same four pieces. A row holds one's coefficients of 1, t, t² and t³."""
    penalty: Array
    """At pygam's default smoothing."""

    @classmethod
    def between(cls, low: float, high: float) -> Spline:
        """The spline with even knots from `low` to `high`, usually the range of its input."""
        return cls(low, high, *_default_term())

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.penalty)

    def columns(self, values: Array) -> Array:
        """Evaluate the basis: a row for each of the values, and a column for each inner B-spline."""
        span, t, beyond = self._locate(values)
        square = t * t
        powers = [np.ones_like(t), t + beyond, square + 2 * t * beyond, square * (t + 3 * beyond)]
        return self._evaluate(span, np.array(powers))

    def slopes(self, values: Array) -> Array:
        """The derivative of `columns` at each of the values, in the same shape."""
        span, t, _ = self._locate(values)
        powers = [np.zeros_like(t), np.ones_like(t), 2 * t, 3 * t * t]
        return self._evaluate(span, self._spans_per_unit * np.array(powers))

    @property
    def _spans(self) -> int:
        return self.width - 1

    @property
    def _spans_per_unit(self) -> float:
        return self._spans / (self.high - self.low) if self.high > self.low else 0.0

    def _locate(self, values: Array) -> tuple[Array, Array, Array]:
        """Each value's span, its place within it, and how far it is beyond the ends."""
        place = (values - self.low) * self._spans_per_unit
        inside = np.clip(place, 0, self._spans)
        span = np.minimum(inside.astype(np.int64), self._spans - 1)
        return span, inside - span, place - inside

    def _evaluate(self, span: Array, powers: Array) -> Array:
        rows, splines = len(span), self.width + 2
        columns, first = np.zeros(splines * rows), span * rows + np.arange(rows)
        for offset, piece in enumerate(self.cubics @ powers):
            columns[offset * rows :][first] = piece
        return columns.reshape(splines, rows)[1:-1].T


def linear_penalty() -> Array:
    """The 1 × 1 penalty that pygam's default linear term `l()` puts on its coefficient."""
    from pygam import l as linear_term

    return linear_term(0).build_penalties().toarray()


@cache
def _default_term() -> tuple[Array, Array]:
    """The cubic pieces and the inner penalty of `s()`. A `Spline` carries them, so a task does not import pygam."""
    from pygam import s as spline_term

    term = spline_term(0)
    pieces = term.spline_order + 1
    term.compile(np.array([[0.0], [term.n_splines - term.spline_order]]))
    # With one unit to a span, the values at four points of the first span fix its four cubics.
    points = np.linspace(0, 1, pieces)
    values = term.build_columns(points[:, None]).toarray()[:, :pieces]
    cubics = np.linalg.solve(np.vander(points, increasing=True), values).T
    return cubics, term.build_penalties().toarray()[1:-1, 1:-1]
