"""The first scan of `erl_spline`, and the equations that the driver solves from it.

The coefficients θ are the slope on exposure and those of the bend. With ε the residual, the bend's equations Σ h ε = 0
need no sum over diversion units, so this scan gives the bend for every value of the slope. The slope's own equation is
`erl`'s, and crosses the graph. `Equations` solves a stand-in for it, which `spline_sums` corrects in the second scan.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bipartite_spark.stats.design.erl import MetricGroup
from bipartite_spark.stats.design.erl_columns import PAIR, STRENGTH, DesignMatrix
from bipartite_spark.stats.design.erl_weights import reciprocal
from bipartite_spark.stats.design.spline_basis import COLUMNS, Bend, bend_of
from bipartite_spark.stats.design.support import approximate_ends, support_of
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Segment
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.numerics.arrays import Array, Tall, side_by_side
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Extremes, Moments, Totals, add_all
from bipartite_spark.stats.options import Options

_EDGES_AT_ONCE = 400_000
_ROUNDING = 1e-11
"""A singular value below this share of the total weight is rounding error."""
_MOST_UNSEEN = 0.02
"""An effect may rest on parts of the bend that no unit shows, for at most this share of the strength."""


def spline_reads(matrix: DesignMatrix) -> frozenset[str]:
    """What both passes of `erl_spline` read."""
    return matrix.reads | ({"links", "probabilities"} if matrix.layout.has_link_probabilities else {"links"})


def with_bend(matrix: DesignMatrix, units: Units, bend: Bend) -> Tall:
    """The columns of `erl`'s design matrix for a batch, followed by the terms of the bend."""
    return side_by_side(matrix.of(units), bend.terms)


def are_unequal(chances: Extremes) -> bool:
    """Whether chances of treatment differ by more than rounding error."""
    return chances.high - chances.low > 1e-9


@dataclass(frozen=True)
class FirstScan:
    """What `erl_spline` knows of a segment after one scan. Its *columns* are those of `with_bend`.

    Attributes:
        matrix: `erl`'s design matrix.
        moments: The columns' moments under the regression's weights.
        means: Their means per outcome unit, weighted as the estimand is.
        total_strength: The sum of the strength, under the same weights.
        instrumented: Σ h·(column − its mean in `moments`), for the slope's stand-in instrument and then the bend's.
        gram_inverse: The pseudo-inverse of Σ h h' for the bend's instruments.
        at_knots: The mean terms of the bend if every unit's share were at a knot, with a row for each.
        in_rollouts: Their mean in each rollout.
        support: See `design.support`.
        can_redraw: False if the diversion units' chances differ, and the edges do not hold them.
    """

    matrix: DesignMatrix
    moments: Moments
    means: Array
    total_strength: float
    instrumented: Array
    gram_inverse: Array
    at_knots: Array
    in_rollouts: Array
    support: float
    can_redraw: bool

    @property
    def terms(self) -> list[int]:
        """The positions among the columns of what θ multiplies: the exposure, then the bend."""
        return [*self.matrix.exposures, *range(len(self.means) - COLUMNS, len(self.means))]

    @property
    def strength(self) -> float:
        """The mean strength."""
        return float(self.means[STRENGTH])


def first_scan(matrix: DesignMatrix, options: Options, segment: Segment | None) -> MultiPass[FirstScan]:
    """Summarise one segment, or all outcome units given None, without crossing the graph."""
    layout = matrix.layout

    def summarise(units: Units) -> Totals:
        bend, weights, links = bend_of(units, options.inference.seed), matrix.weights.estimand(units), units.links
        columns = with_bend(matrix, units, bend)
        # With equal chances this is c·Σ W ζ, so the stand-in lacks only the second term of erl's adjusted totals.
        variance = np.bincount(bend.rows, links.weights**2 * bend.probabilities * (1 - bend.probabilities), len(units))
        stand_in = units.strength * (units.planned_exposure - units.expected_exposure)[:, 0] * reciprocal(variance)
        totals = {
            "weighted": Moments.of(columns, matrix.weights.regression(units)),
            "plain": Moments.of(side_by_side(columns, stand_in, bend.instruments), weights),
            "outcome_units": matrix.weights.outcome_units(units),
            "at_ends": bend.strength_at_ends(weights),
            "at_knots": bend.total_at_knots(weights),
            "in_rollouts": bend.total_in_rollouts(options.rollout, weights),
        }
        if not layout.has_link_probabilities:
            totals["chances"] = Extremes.of(bend.probabilities)
            totals["approximate"] = approximate_ends(units, matrix.weights)
        return totals

    def on_units(units: Units) -> Totals:
        pieces = 1 + len(units.links.keys) // _EDGES_AT_ONCE
        return add_all(summarise(piece) for piece in units.split(-(-len(units) // pieces)))

    totals = yield from single_pass(Pass(on_units, segment=segment, reads=spline_reads(matrix)))
    moments, plain, outcome_units = totals["weighted"], totals["plain"], totals["outcome_units"] or 1.0
    width, strength = len(moments.mean), plain.weight * plain.mean[STRENGTH]
    products = plain.squares_about(np.append(moments.mean, np.zeros(1 + COLUMNS)))
    can_redraw = layout.has_link_probabilities or not are_unequal(totals["chances"])
    return FirstScan(
        matrix=matrix,
        moments=moments,
        means=plain.mean[:width] * plain.weight / outcome_units,
        total_strength=strength,
        instrumented=products[width:, :width],
        gram_inverse=_pseudo_inverse(products[-COLUMNS:, -COLUMNS:], plain.weight),
        at_knots=totals["at_knots"] / outcome_units,
        in_rollouts=totals["in_rollouts"] / outcome_units,
        support=support_of(totals["at_ends"] if can_redraw else totals["approximate"][0], strength),
        can_redraw=can_redraw,
    )


def _pseudo_inverse(matrix: Array, scale: float) -> Array:
    """Singular values are judged against `scale`, not the largest: with one edge for each unit, all are rounding."""
    left, values, right = np.linalg.svd(matrix)
    return right.T * reciprocal(values * (values > _ROUNDING * scale)) @ left.T


@dataclass(frozen=True)
class Equations:
    """The equations J θ = m of metrics that share a regression, with the stand-in as the first. See `solve`.

    Where the units' shares take few values, several bends fit alike. The smallest is taken, and `identifies` says
    which effects do not depend on that choice.

    Attributes:
        fit: The regression of the metrics, the exposure and the bend's terms on the adjusters.
        jacobian: J, with a row for each instrument and a column for each coefficient.
        bend_inverse: The pseudo-inverse of J without its first row and column.
        along_slope: How θ moves with its slope, while the bend's equations go on holding.
        signal: How fast the first equation changes along that line.
        coefficients: θ, with a column for each metric. Zero if there is no signal.
    """

    fit: Regression
    jacobian: Array
    bend_inverse: Array
    along_slope: Array
    signal: float
    coefficients: Array

    @classmethod
    def solve(cls, first: FirstScan, group: MetricGroup) -> Equations:
        """Set up and solve the equations of one group of metrics."""
        matrix = first.matrix
        # `PAIR` is itself a bend, and would take over part of the spline's.
        inputs = [column for column in matrix.inputs(group.columns) if column != PAIR]
        fit = Regression.solve(first.moments, inputs, [*map(matrix.metric, group.columns), *first.terms])
        right, jacobian = np.hsplit(first.instrumented @ fit.residual_map, [len(group.columns)])
        inverse = _pseudo_inverse(jacobian[1:, 1:], first.total_strength)
        along_slope = np.append(1.0, -inverse @ jacobian[1:, 0])
        without_slope = np.vstack([np.zeros(right.shape[1]), inverse @ right[1:]])
        solved = cls(fit, jacobian, inverse, along_slope, float(jacobian[0] @ along_slope), without_slope)
        if solved.signal <= 0:
            return solved
        return solved.with_slopes_moved((right[0] - jacobian[0] @ without_slope) / solved.signal)

    def with_slopes_moved(self, changes: Array) -> Equations:
        """Return the solution with these changes added to the metrics' slopes, and the bends refitted."""
        return replace(self, coefficients=self.coefficients + np.outer(self.along_slope, changes))

    @property
    def residual_map(self) -> Array:
        """Takes a centred row of the columns to each metric's residual ε, and then to how ε falls `along_slope`."""
        metrics = self.coefficients.shape[1]
        of_terms = np.column_stack([-self.coefficients, self.along_slope])
        return self.fit.residual_map @ np.vstack([np.eye(metrics, metrics + 1), of_terms])

    @property
    def slope_on_bend(self) -> Array:
        """How much of each of the bend's equations passes into the slope's."""
        return self.bend_inverse.T @ self.jacobian[0, 1:]

    def multipliers(self, gradients: Array) -> Array:
        """Return J⁻ᵀa for each column a: the weights of the equations' errors in the error of a·θ."""
        first = self.along_slope @ gradients / self.signal
        return np.vstack([first, self.bend_inverse.T @ gradients[1:] - np.outer(self.slope_on_bend, first)])

    def identifies(self, gradients: Array, strength: float) -> Array:
        """For each column a, whether the equations fix a·θ. `strength` is the mean strength."""
        unseen = gradients - self.jacobian.T @ self.multipliers(gradients)
        return np.abs(unseen).max(axis=0) <= _MOST_UNSEEN * strength
