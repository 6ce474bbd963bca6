"""The check `market_spillover`: does treatment in one market move an outcome unit's metric in its other markets?

With `edges.market`, `erl` assumes that it does not. The test is `erl`'s own, with another outcome: a row's exposure is
set against the sum of Y − marginal·E over the unit's other rows. Taking their own exposure out lets diversion units, or
clusters, span markets. Under the assumption that sum does not depend on the assignment.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bipartite_spark.stats.design.erl_columns import READS, DesignMatrix
from bipartite_spark.stats.design.erl_effects import EffectSystem
from bipartite_spark.stats.design.erl_sums import contrast_of
from bipartite_spark.stats.design.erl_weights import over_markets, reciprocal
from bipartite_spark.stats.design.fieller import Slope
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.passes import ONWARD, MultiPass, Pass, single_pass
from bipartite_spark.stats.engine.sending import Along, Gathered
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals
from bipartite_spark.stats.results import THRESHOLD, ResultRows, Row


def _columns(units: Units) -> Array:
    """The row's strength and exposures; then, over its other markets, strength, earlier values, exposures, metrics."""
    values = np.column_stack([units.strength, units.earlier, units.arm_exposure, units.metrics])
    elsewhere = [over_markets(units, column) - column for column in values.T]
    return np.column_stack([units.strength, units.arm_exposure, *elsewhere])


def _scale(units: Units, columns: DesignMatrix) -> Array:
    """The c of this test. The noise is that of the whole outcome unit, so it falls with the unit's strength."""
    whole = over_markets(units, units.strength)
    return columns.weights.estimand(units) * reciprocal(whole) * (whole > units.strength * (1 + 1e-9))


def spillover_moments(columns: DesignMatrix) -> MultiPass[Moments]:
    """Summarise the columns of the test, in the scan that summarises `erl`'s."""

    def on_units(units: Units) -> Totals:
        return {0: Moments.of(_columns(units), units.strength * _scale(units, columns))}

    return (yield from single_pass(Pass(on_units, reads=READS)))[0]


def spillover_sums(columns: DesignMatrix, moments: Moments, metrics: Sequence[int]) -> MultiPass[Totals]:
    """Add up the terms of the test for one arm.

    Args:
        columns: The design matrix of the arm.
        moments: From `spillover_moments`.
        metrics: The places in the layout of the metrics that share a regression.

    Returns:
        A `MultiPass` with the totals that `spillover` judges. Their columns are those metrics elsewhere, each arm's
        exposure elsewhere, and the row's own exposure.
    """
    layout, arms = columns.layout, len(columns.layout.arms)
    first_earlier = arms + 2
    first_exposure = first_earlier + (len(layout.metrics) if layout.has_earlier else 0)
    inputs = [0, arms + 1, *(first_earlier + metric for metric in metrics if layout.has_earlier)]
    targets = [*(first_exposure + arms + metric for metric in metrics), *range(first_exposure, first_exposure + arms)]
    fit = Regression.solve(moments, inputs, [*targets, 1 + columns.arm])

    def on_units(units: Units) -> Totals:
        weighted = fit.residuals(_columns(units)) * _scale(units, columns)[:, None]
        return {ONWARD: Gathered(units.links, [Along(weighted)])}

    def on_diversion_units(diversion: DiversionUnits, totals: Array) -> Totals:
        contrast, variance = contrast_of(diversion, columns.arm, layout)
        terms = totals * contrast[:, None]
        return {"sum": terms.sum(axis=0), "observed": terms.T @ terms, "expected": (totals.T * variance) @ totals}

    return single_pass(Pass(on_units, on_diversion_units, reads=READS | {"links"}, sent=len(fit.targets)))


def spillover(rows: ResultRows, sums: Totals, system: EffectSystem, position: int, slope: Slope, keys: Row) -> None:
    """Add the check for one metric and arm. It passes only if it could have seen the effect cancelled.

    Args:
        rows: Where the check is added.
        sums: The arm's totals from `spillover_sums`.
        system: The slopes within markets.
        position: The metric's position among the targets.
        slope: The arm's slope on it.
        keys: The row's metric, segment, arm and estimator.
    """
    outcome = np.zeros(len(sums["sum"]))
    outcome[position], outcome[system.exposures] = 1, -system.marginals(system.target(position))
    variance = max(outcome @ sums[kind] @ outcome for kind in ("observed", "expected"))
    # The error of the slope carries over as far as diversion units span markets.
    error = np.sqrt(max(variance, 0.0)) + slope.error * np.abs(sums["sum"][system.exposures]).sum()
    total, signal, metric = sums["sum"] @ outcome, sums["sum"][-1], keys["metric"]
    value = total / error if error > 0 else 0.0
    if abs(value) > THRESHOLD:
        change, bias = ("lowered", "overstated") if value < 0 else ("raised", "understated")
        verdict = "warn"
        message = (
            f"Treatment in one market {change} the same outcome units' {metric} in their other markets, so its launch "
            f"effect is {bias}. Choose a coarser `edges.market`."
        )
    elif THRESHOLD * error < (effect := abs(slope.value) * signal):
        verdict = "pass"
        message = (
            f"Treatment in one market shows no effect on {metric} in the others. One of up to "
            f"{THRESHOLD * error / effect:.0%} of its effect would usually be missed."
        )
    else:
        verdict = "info"
        message = (
            f"The data cannot tell whether treatment moved {metric} between markets by as much as its effect. Run it "
            "again with a coarser `edges.market`: the two should agree."
        )
    rows.check("market_spillover", verdict, message, value=value, threshold=THRESHOLD, **keys)
