"""The sums behind `erl`: a covariate-adjusted, self-normalised exposure-reweighted linear estimator.

After Harshaw, Sävje, Eisenstat, Mirrokni and Pouget-Abadie (2023). docs/methods.md has the formulas. Each diversion
unit's adjusted total A_j is linear in the outcome, so the totals of all metrics and exposures, and their
cross-products, answer for any combination of them: a ratio, or Y − t·E for every t.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import ONWARD, Keyed, Pass
from bipartite_spark.stats.numerics.arrays import Array, sum_by
from bipartite_spark.stats.numerics.buckets import bucket_sums, short_keys
from bipartite_spark.stats.numerics.regression import TOLERANCE, Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals

READS = frozenset({"outcomes", "design"})
PAIR = 2
"""The position of `pair` among the columns."""


@dataclass(frozen=True)
class DesignMatrix:
    """For one arm: X, then the earlier values, the metrics, each arm's exposure and any realised strength."""

    layout: Layout
    arm: int

    def of(self, units: Units) -> Array:
        deviation = units.planned_exposure[:, self.arm] - units.expected_exposure[:, self.arm]
        own = units.own_variation[:, self.arm]
        # With one edge the two terms cancel exactly, and rounding error must not become a column.
        pair = np.where(np.abs(deviation**2 - own) > 1e-12 * units.strength**2, deviation**2 - own, 0.0)
        return np.column_stack(
            [
                units.strength,
                units.expected_exposure[:, self.arm],
                pair * reciprocal(units.strength) ** 2,
                np.delete(units.planned_exposure, self.arm, axis=1),
                units.covariates,
                units.period_indicators,
                units.earlier,
                units.metrics,
                units.arm_exposure,
                *[units.realized_strength] * self.layout.has_realized,
            ]
        )

    @property
    def adjusters(self) -> list[int]:
        layout = self.layout
        covariates = len(layout.covariates) + sum(len(levels) - 1 for levels in layout.categories.values())
        return list(range(2 + len(layout.arms) + covariates + max(len(layout.periods) - 1, 0)))

    def earlier(self, metric: int) -> int:
        return len(self.adjusters) + metric

    def metric(self, metric: int) -> int:
        return self.earlier(metric) + len(self.layout.metrics) * self.layout.has_earlier

    @property
    def exposures(self) -> list[int]:
        return [self.metric(len(self.layout.metrics)) + arm for arm in range(len(self.layout.arms))]

    @property
    def realized_strength(self) -> list[int]:
        return [self.exposures[-1] + 1] * self.layout.has_realized

    def summarise(self, units: Units) -> Totals:
        columns = self.of(units)
        weighted = Moments.of(columns, units.strength * regression_weights(units))
        return {"weighted": weighted, "sums": units.count @ columns, "count": units.count.sum()}


def reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)


def regression_weights(units: Units) -> Array:
    """c = s / ΣW², and 0 without edges. The regression's weights are u = s·c."""
    return units.strength * reciprocal(units.squared_strength)


def adjusted_totals(
    columns: DesignMatrix,
    fit: Regression,
    segment: Segment | None,
    on_rows: Callable[[Array], Totals] | None = None,
    replicated: bool = False,
) -> Pass:
    """The pass that finds each diversion unit's A_j for the fit's targets.

    It adds up their `design_sums`. Given `on_rows`, it hands that function the rows of all diversion units at once.
    `replicated` asks for the terms that replicates are drawn from.
    """
    size, targets = len(fit.inputs) + 1, len(fit.targets)
    upper, arm, blocked = np.triu_indices(size), columns.arm, columns.layout.has_blocks
    widths = [size, targets, len(upper[0]), size * targets]

    def on_units(units: Units) -> Totals:
        observed, links = columns.of(units), units.links
        basis, residuals, scale = fit.orthonormal(observed), fit.residuals(observed), regression_weights(units)[:, None]
        weighted = basis * (scale * units.strength[:, None])
        products = np.empty((len(units), widths[2] + widths[3]))
        np.multiply(weighted[:, upper[0]], basis[:, upper[1]], out=products[:, : widths[2]])
        products[:, widths[2] :] = (weighted[:, :, None] * residuals[:, None, :]).reshape(len(units), -1)
        sums = [links.gather(scale * np.hstack([basis, residuals])), links.gather(products, power=0)]
        return {ONWARD: Keyed(links.distinct, np.hstack(sums))}

    def on_diversion_units(diversion: DiversionUnits, sums: Array) -> Totals:
        basis, residuals, triangle, crossed = np.hsplit(sums, np.cumsum(widths[:-1]))
        own = np.empty((len(sums), size, size))
        own[:, upper[0], upper[1]] = own[:, upper[1], upper[0]] = triangle
        # The second term takes the diversion unit's own outcome units out of the regression.
        totals = residuals + np.einsum("jk,jkt->jt", _solve_without(own, basis), crossed.reshape(-1, size, targets))
        keys = [short_keys(diversion.key), short_keys(diversion.block)]
        drawn = [diversion.arm == arm, diversion.probabilities[:, arm]]
        rows = np.column_stack([*keys, *drawn, diversion.contrast(arm), diversion.contrast_variance(arm), totals])
        if on_rows or blocked:
            return {ONWARD: Keyed(np.zeros_like(diversion.key) if on_rows else diversion.block, rows)}
        return design_sums(rows, blocked, replicated)

    on_groups = on_rows or ((lambda rows: design_sums(rows, blocked, replicated)) if blocked else None)
    return Pass(on_units, on_diversion_units, on_groups, segment, READS | {"links"}, sum(widths))


KEY, BLOCK, TREATED, CHANCE, CONTRAST, VARIANCE, TOTALS = range(7)
"""The columns of a diversion unit's row. Its A_j start at TOTALS."""


def design_sums(rows: Array, blocked: bool, replicated: bool = False) -> Totals:
    """Σg, the matrices whose quadratic forms are Σg², V1 and V2, and if `replicated` the terms of V1 by bucket."""
    totals, contrast = rows[:, TOTALS:], rows[:, CONTRAST, None]
    terms = totals * contrast
    centred, leftover, block_keys = totals, totals[:0], np.empty(0)
    if blocked:
        block_keys, block = np.unique(rows[:, BLOCK], return_inverse=True)
        centred, means = centre_in_blocks(totals, block)
        # A block's mean cancels only as far as its arms have their exact shares. They don't in a block of three, where
        # the log lacks some of its units, or where a coin was tossed for each.
        leftover = means * sum_by(block, contrast, len(means))
    observed, unbalanced = centred * contrast, leftover.T @ leftover
    sums = {
        "sum": terms.sum(axis=0),
        "squares": (terms**2).sum(axis=0),
        "observed": observed.T @ observed + unbalanced,
        "expected": (centred * rows[:, VARIANCE, None]).T @ centred + unbalanced,
    }
    if replicated:
        # A block may have the same id as a diversion unit, and must not get the same multiplier.
        sums["buckets"] = bucket_sums(rows[:, KEY], observed) + bucket_sums(-1 - block_keys, leftover)
    return sums


def centre_in_blocks(totals: Array, block: Array) -> tuple[Array, Array]:
    """Less the block's mean, times √(n/(n − 1)); and the means. A block of one is left as it is."""
    sizes = np.bincount(block)
    means = sum_by(block, totals, len(sizes)) * ((sizes > 1) / sizes)[:, None]
    return (totals - means[block]) * np.sqrt(sizes / np.maximum(sizes - 1, 1))[block, None], means


def _solve_without(own: Array, right: Array) -> Array:
    """(I − own)⁺ · right for each diversion unit. It is singular where a category is one unit's alone."""
    left = np.eye(own.shape[1]) - own
    heavy = np.einsum("jkk->j", own) > 0.5
    solved = np.empty_like(right)
    solved[~heavy] = np.linalg.solve(left[~heavy], right[~heavy, :, None])[..., 0]
    values, vectors = np.linalg.eigh(left[heavy])
    inverse = np.divide(1.0, values, out=np.zeros_like(values), where=values > TOLERANCE)
    solved[heavy] = np.einsum("jkl,jl,jml,jm->jk", vectors, inverse, vectors, right[heavy])
    return solved
