"""The sums behind `erl`: a covariate-adjusted, self-normalised exposure-reweighted linear estimator.

After Harshaw, Sävje, Eisenstat, Mirrokni and Pouget-Abadie (2023). docs/methods.md has the formulas. Each diversion
unit's adjusted total A_j is linear in the outcome, so the totals of all metrics and exposures, and their
cross-products, answer for any combination of them: a ratio, or Y − t·E for every t.

`erl` runs the passes that are defined here, and hands their totals to `erl_effects`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from bipartite_spark.stats.design.erl_columns import DesignMatrix
from bipartite_spark.stats.design.leave_out import LeaveOut
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import ONWARD, Pass
from bipartite_spark.stats.engine.sending import Along, Gathered, Keyed
from bipartite_spark.stats.numerics.arrays import Array, sum_by
from bipartite_spark.stats.numerics.buckets import bucket_sums, short_keys
from bipartite_spark.stats.numerics.orthonormal import Orthonormal
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Totals


def contrast_of(diversion: DiversionUnits, arm: int, layout: Layout) -> tuple[Array, Array]:
    """Return what multiplies each diversion unit's adjusted total, and its variance under the design.

    That is `DiversionUnits.contrast`, or with entry over time the treated share of the window less its mean, Z̄ − p̄.
    """
    if layout.has_entry:
        return diversion.treated_share - diversion.expected_share, diversion.share_variance
    return diversion.contrast(arm), diversion.contrast_variance(arm)


@dataclass(frozen=True)
class AdjustedTotals:
    """Each diversion unit's adjusted totals for one arm, beside how it was assigned. Every field has a row for each.

    Attributes:
        key: Its key, shortened so that a double holds it exactly.
        block: Its block's key, shortened likewise.
        treated: Whether it is in the arm.
        chance: Its probability of being in the arm.
        contrast: From `contrast_of`. It is 0 for the units of another treated arm.
        contrast_variance: The variance of that contrast under the design.
        totals: A_j, with a column for each target of the regression.
    """

    key: Array
    block: Array
    treated: Array
    chance: Array
    contrast: Array
    contrast_variance: Array
    totals: Array

    def packed(self) -> Array:
        """Return the fields as one matrix of doubles, the form in which rows travel between the steps of a pass."""
        return np.column_stack([getattr(self, field.name) for field in fields(self)])

    @classmethod
    def unpacked(cls, matrix: Array) -> AdjustedTotals:
        """Undo `packed`."""
        vectors = len(fields(cls)) - 1
        key, block, treated, chance, contrast, contrast_variance = matrix[:, :vectors].T
        return cls(key, block, treated > 0, chance, contrast, contrast_variance, matrix[:, vectors:])

    def take(self, rows: Array) -> AdjustedTotals:
        """Return the diversion units at these positions."""
        return AdjustedTotals(*(getattr(self, field.name)[rows] for field in fields(self)))


def adjusted_totals(
    columns: DesignMatrix,
    fit: Regression,
    segment: Segment | None,
    on_all: Callable[[AdjustedTotals], Totals] | None = None,
    replicated: bool = False,
    on_batch: Callable[[DiversionUnits, AdjustedTotals], AdjustedTotals] | None = None,
    plain: Regression | None = None,
) -> Pass:
    """Build the pass that finds each diversion unit's adjusted total A_j, and reduces them.

    Args:
        columns: The design matrix of the arm.
        fit: A regression on its weighted moments. There is an A_j for each target.
        segment: The outcome units that `fit` was made on, or None for all.
        on_all: Reduces the totals of all diversion units at once, in one task, in place of `design_sums`.
        replicated: Whether to add the terms that replicates are drawn from.
        on_batch: Changes each batch of totals before it is reduced, say into a column for each kind of diversion unit.
        plain: Another regression, whose totals follow those of `fit`. They are Σ W c r with no outcome unit left out,
            which costs one column each.

    Returns:
        A pass whose totals are those of `design_sums`, or of `on_all`.
    """
    leave_out = LeaveOut(Orthonormal.of(fit, columns.factors), len(fit.targets))
    widths = [leave_out.sent, len(plain.targets) if plain else 0]
    arm, blocked = columns.arm, columns.layout.has_blocks
    is_grouped = on_all is not None or blocked

    def on_units(units: Units) -> Totals:
        observed, scale = columns.of(units), columns.weights.exposure(units)
        parts, by_level = leave_out.terms(observed, fit.residuals(observed), scale, columns.weights.regression(units))
        if plain:
            parts.append(Along(scale[:, None] * plain.residuals(observed)))
        return {ONWARD: Gathered(units.links, parts, by_level)}

    def on_diversion_units(diversion: DiversionUnits, sums: Array) -> Totals:
        own, of_plain, folded = np.hsplit(sums, np.cumsum(widths))
        totals = np.hstack([leave_out.totals(own, folded), of_plain])
        contrast, contrast_variance = contrast_of(diversion, arm, columns.layout)
        adjusted = AdjustedTotals(
            key=short_keys(diversion.key),
            block=short_keys(diversion.block),
            treated=diversion.arm == arm,
            chance=diversion.probabilities[:, arm],
            contrast=contrast,
            contrast_variance=contrast_variance,
            totals=totals,
        )
        if on_batch:
            adjusted = on_batch(diversion, adjusted)
        if not is_grouped:
            return design_sums(adjusted, blocked, replicated)
        return {ONWARD: Keyed(np.zeros_like(diversion.key) if on_all else diversion.block, adjusted.packed())}

    def on_groups(rows: Array) -> Totals:
        adjusted = AdjustedTotals.unpacked(rows)
        return on_all(adjusted) if on_all else design_sums(adjusted, blocked, replicated)

    return Pass(
        on_units,
        on_diversion_units,
        on_groups if is_grouped else None,
        segment=segment,
        reads=columns.reads | {"links"},
        sent=sum(widths),
        folds=leave_out.folds,
    )


def design_sums(units: AdjustedTotals, blocked: bool, replicated: bool = False) -> Totals:
    """Reduce adjusted totals to the sums behind `erl`'s estimate and its two variances, with g = contrast × A_j.

    Args:
        units: Some diversion units. With blocks, whole blocks.
        blocked: Whether units were randomised within blocks.
        replicated: Whether to add `buckets`.

    Returns:
        `sum` and `squares`: Σg and Σg² for each target. `observed` and `expected`: the matrices whose quadratic forms
        are the variances V1 and V2. `buckets`: the terms of V1 by bucket of diversion units.
    """
    totals, contrast = units.totals, units.contrast[:, None]
    terms = totals * contrast
    centred, leftover, block_keys = totals, totals[:0], np.empty(0)
    if blocked:
        block_keys, block = np.unique(units.block, return_inverse=True)
        centred, means = centre_in_blocks(totals, block)
        # A block's mean cancels only as far as its arms have their exact shares. They don't in a block of three, where
        # the log lacks some of its units, or where a coin was tossed for each.
        leftover = means * sum_by(block, contrast, len(means))
    observed, unbalanced = centred * contrast, leftover.T @ leftover
    sums = {
        "sum": terms.sum(axis=0),
        "squares": (terms**2).sum(axis=0),
        "observed": observed.T @ observed + unbalanced,
        "expected": (centred * units.contrast_variance[:, None]).T @ centred + unbalanced,
    }
    if replicated:
        # A block may have the same id as a diversion unit, and must not get the same multiplier.
        sums["buckets"] = bucket_sums(units.key, observed) + bucket_sums(-1 - block_keys, leftover)
    return sums


def centre_in_blocks(totals: Array, block: Array) -> tuple[Array, Array]:
    """Take each block's mean from its rows. A block of one is left as it is.

    Args:
        totals: A matrix with a row for each diversion unit.
        block: The number of each row's block, from 0.

    Returns:
        The centred rows, times √(n/(n − 1)) in a block of n; and the mean that was taken from each block.
    """
    sizes = np.bincount(block)
    means = sum_by(block, totals, len(sizes)) * ((sizes > 1) / sizes)[:, None]
    return (totals - means[block]) * np.sqrt(sizes / np.maximum(sizes - 1, 1))[block, None], means
