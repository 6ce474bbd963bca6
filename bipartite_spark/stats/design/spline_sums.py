"""The second scan of `erl_spline`: the slope's own equation, and the variances. docs/curves.md has the formulas.

A quantity's error is Σ_j g_j + Σ_i ε_i H_i, from the slope's equation and the bend's. Two variances are added up, and
the larger counts. The *plain* one takes all those terms as independent. The *linked* one splits each H_i among its
edges, and sends the parts to the diversion units, to find what outcome units that share one have in common. Only the
`Quantities.leading` ones are sent, so what crosses the graph does not grow with the size of the spline.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bipartite_spark.stats.design.leave_out import LeaveOut
from bipartite_spark.stats.design.spline_basis import bend_of
from bipartite_spark.stats.design.spline_effects import BASELINE, LAUNCH
from bipartite_spark.stats.design.spline_fit import Equations, FirstScan, spline_reads, with_bend
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Segment
from bipartite_spark.stats.engine.passes import ONWARD, Pass
from bipartite_spark.stats.engine.sending import Along, Gathered
from bipartite_spark.stats.numerics.arrays import Array, product, quadratic_forms
from bipartite_spark.stats.numerics.buckets import bucket_sums, short_keys
from bipartite_spark.stats.numerics.orthonormal import Orthonormal
from bipartite_spark.stats.numerics.sufficient_statistics import Extremes, Totals
from bipartite_spark.stats.options import Options


@dataclass(frozen=True)
class Influence:
    """How the errors in the equations pass into the quantities of one metric or ratio.

    Attributes:
        group: The place of its `Equations` among those of the pass.
        parts: Its place among their metrics, or those of a ratio's numerator and denominator.
        multipliers: `Equations.multipliers` of its gradients, by part, equation and quantity.
    """

    group: int
    parts: list[int]
    multipliers: Array


def _pairs(leading: int) -> tuple[list[int], list[int]]:
    """The rows and columns of the covariances that are needed: each variance, and the one in the relative effect."""
    return [*range(leading), BASELINE], [*range(leading), LAUNCH]


def second_scan(
    first: FirstScan,
    groups: Sequence[Equations],
    influences: dict[str, Influence],
    leading: int,
    options: Options,
    segment: Segment | None,
) -> Pass:
    """Build the one pass that serves all metrics of a segment.

    Args:
        first: What the first scan found.
        groups: The equations of each group of metrics.
        influences: By the name of a metric or ratio.
        leading: How many quantities get the linked variance.
        options: The seed, and whether replicates are wanted.
        segment: The outcome units of `first`, or None for all.

    Returns:
        A pass whose totals `Errors.of` reads: under each group's place, under each metric's name, and shared ones.
    """
    matrix, (left, right) = first.matrix, _pairs(leading)
    maps = [group.residual_map for group in groups]
    bases = [Orthonormal.of(group.fit, matrix.factors) for group in groups]
    leave_outs = [LeaveOut(basis, own.shape[1]) for basis, own in zip(bases, maps, strict=True)]
    widths = [own.sent for own in leave_outs] + [2 * leading + len(left)] * len(influences)
    folded_widths = [sum(fold.width for fold in own.folds) for own in leave_outs]

    def on_units(units: Units) -> Totals:
        bend, links, weights = bend_of(units, options.inference.seed), units.links, matrix.weights.estimand(units)
        columns, instruments = with_bend(matrix, units, bend), bend.instruments
        centred, scales = (
            columns - first.moments.mean,
            (matrix.weights.exposure(units), matrix.weights.regression(units)),
        )
        leverage = np.minimum(weights * quadratic_forms(instruments, first.gram_inverse), 1)
        totals: Totals = {
            "leveraged": instruments.T @ (instruments * (leverage * weights**2)[:, None]),
            "freedom": leverage @ (1 - leverage),
        }
        sent, by_level, weighted = [], [], []
        for place, group in enumerate(groups):
            residuals = product(centred, maps[place])
            own_parts, own_levels = leave_outs[place].terms(columns, residuals, *scales)
            sent += own_parts
            by_level += own_levels
            weighted.append(residuals * weights[:, None])
            through_bend = weighted[-1][:, -1] * (instruments @ group.slope_on_bend)
            totals[place] = {
                "noise": residuals.T @ (residuals * leverage[:, None]),
                "signal_squares": through_bend @ through_bend,
            }
        for name, influence in influences.items():
            parts = list(zip(influence.multipliers[:, 1:], weighted[influence.group].T[influence.parts], strict=True))
            by_unit = reduce(np.add, (product(instruments, own) * residual[:, None] for own, residual in parts))
            by_edge, if_control = bend.edge_rows(
                [(own[:, :leading].T, residual) for own, residual in parts], left, right
            )
            sent.append(Along(by_edge, power=None))
            totals["metric", name] = {"by_unit": by_unit.T @ by_unit, "by_edge": if_control}
        return totals | {ONWARD: Gathered(links, sent, by_level)}

    def on_diversion_units(diversion: DiversionUnits, sums: Array) -> Totals:
        parts, treated = np.hsplit(sums, np.cumsum([*widths, *folded_widths])), diversion.arm == 0
        arrived, folded = parts[: len(widths)], parts[len(widths) :]
        totals: Totals = {"chances": Extremes.of(diversion.probabilities[:, 0])}
        terms = []
        for place, leave_out in enumerate(leave_outs):
            adjusted = leave_out.totals(arrived[place], folded[place])
            terms.append(adjusted * diversion.contrast(0)[:, None])
            expected = adjusted.T @ (adjusted * diversion.contrast_variance(0)[:, None])
            totals[place] = {"sum": terms[-1].sum(axis=0), "expected": expected}
        for (name, influence), own in zip(influences.items(), arrived[len(groups) :], strict=True):
            if_control, if_treated, more_if_treated = np.hsplit(own, [leading, 2 * leading])
            slope = terms[influence.group][:, [*influence.parts, -1]]
            both = np.hstack([slope, np.where(treated[:, None], if_treated, if_control)])
            totals["metric", name] = {"observed": both.T @ both, "by_edge": treated @ more_if_treated}
            if options.inference.replicates:
                totals["metric", name]["buckets"] = bucket_sums(short_keys(diversion.key), both)
        return totals

    folds = tuple(fold for own in leave_outs for fold in own.folds)
    return Pass(on_units, on_diversion_units, None, segment, spline_reads(matrix), sum(widths), folds)


@dataclass(frozen=True)
class Errors:
    """The uncertainty in the quantities of one metric or ratio.

    Attributes:
        variances: The plain and the linked estimate of their covariance matrix. The linked one is filled on the
            diagonal, and between the baseline and the launch effect.
        weakness: The variance of the slope's signal, over its square. Intervals widen with it, and at last have no end.
        buckets: The leading quantities' terms by bucket of diversion units, if replicates are wanted.
    """

    variances: tuple[Array, Array]
    weakness: float
    buckets: Array | None

    @classmethod
    def of(cls, totals: Totals, name: str, influence: Influence, equations: Equations, leading: int) -> Errors:
        """Put the variances together.

        Args:
            totals: Those of `second_scan`.
            name: The metric or ratio.
            influence: Its entry in that pass.
            equations: Those of its group, as that pass had them.
            leading: How many quantities were sent.
        """
        group, own, parts = totals[influence.group], totals["metric", name], influence.parts
        signal, slope_multipliers, bend = group["sum"][-1], influence.multipliers[:, 0], influence.multipliers[:, 1:]
        # The last row moves each diversion unit's residual from the stand-in's solution to the final one.
        on_totals = np.vstack([slope_multipliers, -group["sum"][parts] / signal @ slope_multipliers])
        # The fit shrinks the residuals of units that carry a part of the bend almost alone. This gives that back.
        noise = group["noise"][np.ix_(parts, parts)] / max(totals["freedom"], 1e-3)
        by_unit = own["by_unit"] + np.einsum("pq,pka,qkb->ab", noise, bend, totals["leveraged"] @ bend)
        plain = on_totals.T @ group["expected"][np.ix_([*parts, -1], [*parts, -1])] @ on_totals + by_unit

        joined, (left, right) = np.vstack([on_totals[:, :leading], np.eye(leading)]), _pairs(leading)
        linked = np.zeros_like(plain)
        by_diversion_unit = joined.T @ own["observed"] @ joined
        linked[left, right] = linked[right, left] = (by_diversion_unit + by_unit[:leading, :leading])[
            left, right
        ] - own["by_edge"]
        inflation = max(linked[at, at] / plain[at, at] if plain[at, at] > 0 else 1.0 for at in (LAUNCH, leading - 1))
        rest = np.arange(leading, len(plain))
        linked[rest, rest] = inflation * plain[rest, rest]

        buckets = None
        if "buckets" in own:
            # An outcome unit's term reaches several diversion units, and would weigh too much beside the slope's.
            spread = own["by_edge"][:leading]
            shrink = np.sqrt(np.divide(np.diag(by_unit)[:leading], spread, out=np.zeros(leading), where=spread > 0))
            buckets = own["buckets"] @ np.vstack([on_totals[:, :leading], np.diag(np.minimum(shrink, 1))])
        scale = (equations.signal / signal) ** 2
        weakness = (own["observed"][len(parts), len(parts)] + group["signal_squares"]) / signal**2
        return cls((scale * plain, scale * linked), weakness, buckets)
