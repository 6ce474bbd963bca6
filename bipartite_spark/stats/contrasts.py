"""Comparing treated with control diversion units: the `direct` estimator, and the checks on the assignment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from bipartite_spark.stats.fieller import Slope, statistic
from bipartite_spark.stats.findings import THRESHOLD, Row, Rows, unanswered
from bipartite_spark.stats.layout import Layout
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.plans import Pass, Plan, one
from bipartite_spark.stats.regression import Regression
from bipartite_spark.stats.totals import Array, Moments, Totals
from bipartite_spark.stats.units import DiversionUnits

_SAMPLE_RATIO_LEVEL = 0.001


@dataclass(frozen=True)
class Contrast:
    """Sums over the diversion units of one arm and of control, from which any adjusted difference follows."""

    plain: Moments
    treated: Moments
    control: Moments
    """These two are weighted by the size of the contrast, and the next by its square."""
    squared: Moments

    @classmethod
    def of(cls, columns: Array, contrast: Array) -> Contrast:
        weights = [(contrast != 0) * 1.0, np.maximum(contrast, 0), np.maximum(-contrast, 0), contrast**2]
        return cls(*(Moments.of(columns, own) for own in weights))

    def __add__(self, other: Contrast) -> Contrast:
        return Contrast(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def adjusted(self, fit: Regression) -> tuple[Array, Array]:
        """For g = contrast × residual: Σg by target, and Σgg'."""
        treated, control = (part.weight * (part.mean - self.plain.mean) for part in (self.treated, self.control))
        mapping = fit.residual_map
        return (treated - control) @ mapping, mapping.T @ self.squared.squares_about(self.plain.mean) @ mapping


def direct_results(layout: Layout, options: Options) -> Plan[Rows]:
    """The usual A/B test between diversion units. It counts what treated units took from their rivals as a gain."""
    arms, metrics, rows = range(len(layout.arms)), len(layout.metrics), Rows()

    def summarise(diversion: DiversionUnits, _: Array) -> Totals:
        values = np.hstack([diversion.metrics, diversion.earlier])
        return {
            arm: Contrast.of(np.column_stack([values, diversion.arm == arm]), diversion.contrast(arm)) for arm in arms
        }

    totals = yield from one(Pass(lambda _: {}, summarise))
    for arm in arms:
        contrast = totals[arm]
        treated = len(contrast.plain.mean) - 1
        for column, metric in enumerate(layout.metrics):
            fit = Regression.solve(contrast.plain, [metrics + column] * layout.has_earlier, [column, treated])
            sums, variance = contrast.adjusted(fit)
            if fit.explained_entirely.any() or sums[1] <= 0:
                effects = dict.fromkeys(
                    ("launch", "relative"), unanswered("The diversion units leave nothing to compare.")
                )
            else:
                slope, means = Slope.of(sums, [variance], options), contrast.plain.mean
                effects = _direct_effects(slope, means[column], means[treated], layout)
            keys = {"metric": metric, "arm": layout.arm_label(arm), "estimator": "direct", "interval": "design"}
            rows.estimates += [
                keys | {"effect": name, "units": layout.diversion_units} | row for name, row in effects.items()
            ]
    return rows


def _direct_effects(slope: Slope, mean: float, treated_share: float, layout: Layout) -> dict[str, Row]:
    """The launch effect is spread over the outcome units, so that it can be read beside the headline."""
    return {
        "launch": slope.row(lambda value: value * layout.diversion_units / layout.rows),
        "relative": slope.relative_row(float, lambda value: mean - value * treated_share),
    }


def assignment_sums(diversion: DiversionUnits, strengths: Array) -> Totals:
    """`strengths` has each diversion unit's strength in `edges`, then in `realized_edges`."""
    columns, chances = np.hstack([strengths, diversion.earlier]), diversion.probabilities
    totals: Totals = {
        "treated": np.bincount(diversion.arm + 1, minlength=chances.shape[1] + 1)[1:],
        "expected": chances.sum(axis=0),
        "variance": (chances * (1 - chances)).sum(axis=0),
    }
    for arm in range(chances.shape[1]):
        totals[arm] = Contrast.of(columns, diversion.contrast(arm) / diversion.contrast_variance(arm))
    return totals


def assignment_checks(rows: Rows, totals: Totals, layout: Layout) -> None:
    # One failure stops the decision on every arm, so the arms share the chance of a false alarm.
    threshold = round(-ndtri(ndtr(-THRESHOLD) / len(layout.arms)), 2)
    for arm in range(len(layout.arms)):
        treated, expected = totals["treated"][arm], totals["expected"][arm]
        p_value = 2 * ndtr(-max(abs(treated - expected) - 0.5, 0) / np.sqrt(totals["variance"][arm]))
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


def _strength_statistic(contrast: Contrast, earlier: list[int], strength: int) -> float:
    fit = Regression.solve(contrast.plain, earlier, [strength])
    sums, variance = contrast.adjusted(fit)
    return 0.0 if fit.explained_entirely[0] else statistic(sums[0], [variance[0, 0]])
