"""Checks on the assignment: the sizes of the arms, and whether treatment changed the graph.

They have no pass of their own. `graph.describe_graph` calls them, since it has each diversion unit's strength.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from bipartite_spark.stats.design.contrasts import Contrast
from bipartite_spark.stats.design.fieller import statistic
from bipartite_spark.stats.engine.batches import DiversionUnits
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.results import THRESHOLD, ResultRows

_SAMPLE_RATIO_LEVEL = 0.001


def assignment_sums(diversion: DiversionUnits, strengths: Array) -> Totals:
    """Reduce a batch of diversion units to the totals that `assignment_checks` judges.

    Args:
        diversion: The batch.
        strengths: Two columns: each unit's strength in `edges`, and in `realized_edges`.

    Returns:
        The number treated in each arm, with its mean and variance under the design, and each arm's `Contrast`.
    """
    columns, chances = np.hstack([strengths, diversion.earlier]), diversion.probabilities
    totals: Totals = {
        "treated": np.bincount(diversion.arm + 1, minlength=chances.shape[1] + 1)[1:],
        "expected": chances.sum(axis=0),
        "variance": (chances * (1 - chances)).sum(axis=0),
    }
    for arm in range(chances.shape[1]):
        totals[arm] = Contrast.of(columns, diversion.contrast(arm) / diversion.contrast_variance(arm))
    return totals


def assignment_checks(rows: ResultRows, totals: Totals, layout: Layout) -> None:
    """Add `sample_ratio`, `graph_changed` and any `realized_graph_changed` for each arm.

    Args:
        rows: Where the checks are added.
        totals: `assignment_sums` over all diversion units.
        layout: The description of the `units` table.
    """
    # One failure stops the decision on every arm, so the arms share the chance of a false alarm.
    threshold = round(-ndtri(ndtr(-THRESHOLD) / len(layout.arms)), 2)
    for arm in range(len(layout.arms)):
        treated, expected = totals["treated"][arm], totals["expected"][arm]
        p_value = _sample_ratio_test(treated, expected, totals["variance"][arm], layout.diversion_units)
        message = (
            f"{treated:,} of {layout.diversion_units:,} diversion units are treated, and {expected:,.0f} were expected."
        )
        wrong = p_value < _SAMPLE_RATIO_LEVEL
        if wrong:
            message += " Check assignment.probability, and that the log holds every unit of every arm."
        columns = {"arm": layout.arm_label(arm), "value": p_value, "threshold": _SAMPLE_RATIO_LEVEL}
        rows.check("sample_ratio", "fail" if wrong else "pass", message, **columns)

        contrast = totals[arm]
        value = _strength_statistic(contrast, list(range(2, len(contrast.plain.mean))), 0)
        verdict, message = "pass", "Treated and control diversion units are alike in `edges`, as before treatment."
        if abs(value) > threshold:
            verdict = "fail"
            message = (
                "Treatment seems to have changed the graph in `edges`. Take `edges` from before the test, and give "
                "the graph during the test as `realized_edges`."
            )
        rows.check("graph_changed", verdict, message, arm=layout.arm_label(arm), value=value, threshold=threshold)
        if layout.has_realized:
            value = _strength_statistic(contrast, [0], 1)
            change = "changed" if abs(value) > THRESHOLD else "did not clearly change"
            message = f"Treatment {change} the graph during the test. `realized_edges` allows for that."
            rows.check(
                "realized_graph_changed", "info", message, arm=layout.arm_label(arm), value=value, threshold=THRESHOLD
            )


def _sample_ratio_test(treated: int, expected: float, variance: float, units: int) -> float:
    """The p-value of the z-test of a proportion, with a continuity correction."""
    from statsmodels.stats.proportion import proportions_ztest

    corrected = treated - np.clip(treated - expected, -0.5, 0.5)
    # Units may differ in their chances. This is the one chance that gives the count the same variance.
    chance = (1 - np.sqrt(max(1 - 4 * variance / units, 0))) / 2
    return float(proportions_ztest(corrected, units, expected / units, prop_var=chance)[1])


def _strength_statistic(contrast: Contrast, earlier: list[int], strength: int) -> float:
    fit = Regression.solve(contrast.plain, earlier, [strength])
    sums, variance = contrast.adjusted(fit)
    return 0.0 if fit.explained_entirely[0] else statistic(sums[0], [variance[0, 0]])
