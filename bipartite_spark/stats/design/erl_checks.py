"""Design-based tests of what `erl` assumes.

They need its regressions, so `erl` starts them and they share its two scans. The checks that stand alone are in
`stats.checks`.
"""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.design.erl_columns import PAIR, READS, DesignMatrix
from bipartite_spark.stats.design.erl_effects import EffectSystem
from bipartite_spark.stats.design.erl_sums import adjusted_totals
from bipartite_spark.stats.design.erl_weights import exposure_weights, reciprocal
from bipartite_spark.stats.design.fieller import statistic
from bipartite_spark.stats.design.randomisation import MOST_UNITS, REDRAWS, p_values
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import ONWARD, MultiPass, Pass, single_pass
from bipartite_spark.stats.engine.sending import Along, Gathered
from bipartite_spark.stats.numerics.arrays import Array, side_by_side
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals
from bipartite_spark.stats.results import THRESHOLD, ResultRows, Row

_FEWEST_EFFECTIVE_UNITS = 30
_MANY_DIVERSION_UNITS = 100
_MOST_EXCESS_EXPOSURE = 1.25


def _keys(columns: DesignMatrix, metric: str | None = None) -> Row:
    return {"metric": metric, "arm": columns.layout.arm_label(columns.arm), "estimator": "erl"}


def _without_pair(fit: Regression, targets: list[int]) -> Regression:
    return Regression.solve(fit.moments, [column for column in fit.inputs if column != PAIR], targets)


def effective_units(rows: ResultRows, effective: float, layout: Layout, keys: Row) -> None:
    """Add the check `effective_units` to `rows`, given their number and the row's metric, segment and arm."""
    message = f"The estimate rests on {effective:,.0f} effective diversion units."
    few = effective < _FEWEST_EFFECTIVE_UNITS
    if few and layout.diversion_units < _MANY_DIVERSION_UNITS:
        message += " With so few the interval is rough: randomise more of them, or leave the largest out of the test."
    elif few:
        message += (
            f" So the interval is rough. There are {layout.diversion_units:,}, but a few carry the weight "
            "(`dominant_units: set_aside`), or each moves its outcome units' exposure little (`edges.market`)."
        )
    rows.check(
        "effective_units",
        "warn" if few else "pass",
        message,
        value=effective,
        threshold=_FEWEST_EFFECTIVE_UNITS,
        **keys,
    )


def placebo(columns: DesignMatrix, moments: Moments) -> MultiPass[ResultRows]:
    """Test for an effect on each metric's earlier value, which treatment cannot have moved.

    Args:
        columns: The design matrix of the arm.
        moments: Its weighted moments over all outcome units.

    Returns:
        A `MultiPass` with a row of the check `placebo` for each metric that has an earlier value.
    """
    rows, metrics = ResultRows(), columns.layout.metrics
    if moments.weight == 0:
        return rows
    fit = Regression.solve(moments, columns.adjusters, [columns.earlier(metric) for metric in range(len(metrics))])
    sums = yield from single_pass(adjusted_totals(columns, fit, None))
    for at, metric in enumerate(metrics):
        if not moments.varies[fit.targets[at]] and moments.mean[fit.targets[at]] == 0:
            continue  # Its block has no earlier window.
        if fit.explained_entirely[at]:
            message = (
                f"The graph and the covariates fix the earlier value of {metric}, so it cannot serve as a placebo."
            )
            rows.check("placebo", "info", message, **_keys(columns, metric))
            continue
        value = statistic(sums["sum"][at], [sums[kind][at, at] for kind in ("observed", "expected")])
        verdict, message = "pass", f"Treatment shows no effect on {metric} before it began."
        if abs(value) > THRESHOLD:
            verdict = "warn"
            message = (
                f"Treatment seems to have moved {metric} before it began. Check that the assignment was random and "
                "that outcomes.before ends before the test."
            )
        rows.check("placebo", verdict, message, value=value, threshold=THRESHOLD, **_keys(columns, metric))
    return rows


def undeclared_clusters() -> MultiPass[ResultRows]:
    """Exposure varies more than independent draws allow when diversion units were treated in groups.

    It compares Σ c (E − mu)² with Σ c Σ W² (Z − p)² on `edges`, so nothing crosses the graph. What strength and mu
    explain of E is left out: it only reflects how many units were treated.
    """

    def on_units(units: Units) -> Totals:
        columns = side_by_side(units.strength, units.expected_exposure[:, 0], units.planned_exposure[:, 0])
        return {
            "moments": Moments.of(columns, exposure_weights(units)),
            "independent": exposure_weights(units) @ units.own_variation[:, 0],
        }

    rows, totals = ResultRows(), (yield from single_pass(Pass(on_units, reads=READS)))
    if totals["independent"] <= 0:
        return rows
    ratio = Regression.solve(totals["moments"], [0, 1], [2]).residual_scatter[0, 0] / totals["independent"]
    verdict, message = "pass", "Diversion units that share outcome units were treated independently, as declared."
    if ratio > _MOST_EXCESS_EXPOSURE:
        verdict = "warn"
        message = (
            "Diversion units that share outcome units were treated together, so the interval is too narrow. If they "
            "were randomised in groups, name the group's column in assignment.cluster."
        )
    rows.check("undeclared_clusters", verdict, message, value=ratio, threshold=_MOST_EXCESS_EXPOSURE, estimator="erl")
    return rows


def _deviation(diversion: DiversionUnits, columns: DesignMatrix) -> Array:
    if columns.layout.has_entry:
        return diversion.treated_share - diversion.expected_share
    return (diversion.arm == columns.arm) - diversion.probabilities[:, columns.arm]


def curvature_sums(columns: DesignMatrix, fit: Regression) -> MultiPass[Totals]:
    """Add up the terms of the test of curvature, for one arm's design matrix and the regression on it.

    Under a linear response, residuals are uncorrelated with products of two or three different assignments.

    With x_ij = W_ij (Z_j − p_j)/s_i, those products add up to H2 = (Σx)² − Σx² and its analogue of order three. Each
    diversion unit's term is Σ_i u_i r_i x_ij H(i without j), which is a polynomial in its own Z_j − p_j.

    Returns:
        A `MultiPass` with the totals that `curvature` judges, by order.
    """
    plain = _without_pair(fit, [target for target in fit.targets if target not in columns.realized_strength])
    arm, reads = columns.arm, columns.reads | {"links"}

    def on_units(units: Units) -> Totals:
        observed, links, per_strength = columns.of(units), units.links, reciprocal(units.strength)[:, None]
        first = (units.planned_exposure - units.expected_exposure)[:, arm, None] * per_strength
        weighted = plain.residuals(observed) * columns.weights.exposure(units)[:, None]
        sums = [
            Along(side_by_side(weighted * first, weighted * observed[:, [PAIR]])),
            Along(side_by_side(weighted, weighted * first) * per_strength, power=2),
            Along(weighted * per_strength**2, power=3),
        ]
        return {ONWARD: Gathered(links, sums)}

    def on_diversion_units(diversion: DiversionUnits, sums: Array) -> Totals:
        own = _deviation(diversion, columns)[:, None]
        with_first, with_pair, squared, squared_with_first, cubed = np.hsplit(sums, 5)
        scale = np.hsplit(np.abs(sums), 5)[0].sum(axis=0)
        terms = {
            2: own * with_first - own**2 * squared,
            3: own * with_pair - 2 * own**2 * squared_with_first + 2 * own**3 * cubed,
        }
        return {order: {"sum": t.sum(axis=0), "squares": t.T @ t, "scale": scale} for order, t in terms.items()}

    return single_pass(Pass(on_units, on_diversion_units, reads=reads, sent=5 * len(plain.targets)))


def curvature(rows: ResultRows, sums: Totals, system: EffectSystem, position: int, keys: Row) -> None:
    """Add the check `curvature` for one metric and arm.

    Args:
        rows: Where the check is added.
        sums: The arm's totals from `curvature_sums`.
        system: The slopes, which are taken out of the metric first.
        position: The metric's position among the targets.
        keys: The row's metric, segment, arm and estimator.
    """
    outcome = system.target(position)[: system.exposures.stop]
    outcome[system.exposures] -= system.marginals(system.target(position))
    values = [0.0]
    for order, own in sums.items():
        # Each product is counted by each of its diversion units, hence the factor of the order.
        variance = order * outcome @ own["squares"] @ outcome
        if variance > (1e-9 * np.abs(outcome) @ own["scale"]) ** 2:
            values.append(statistic(own["sum"] @ outcome, [variance]))
    value = max(values, key=abs)
    verdict, message = "pass", f"The response of {keys['metric']} to exposure shows no bend."
    if abs(value) > THRESHOLD:
        verdict = "warn"
        message = (
            f"The response of {keys['metric']} to exposure is not a straight line, so `erl`'s launch effect is an "
            "extrapolation. Read `erl_spline`, which lets it bend, and make it the headline of the next test. Where "
            "that has no answer, test with clusters, so that more outcome units are fully exposed."
        )
    rows.check("curvature", verdict, message, value=value, threshold=THRESHOLD, **keys)


def randomisation(columns: DesignMatrix, fit: Regression, metrics: dict[str, int], seed: int) -> MultiPass[ResultRows]:
    """Run an exact test of no effect at all. With many diversion units the normal p-value needs no second opinion.

    Args:
        columns: The design matrix of the arm.
        fit: The regression on it.
        metrics: Each metric to test, with its position among the targets.
        seed: The seed of the redraws.

    Returns:
        A `MultiPass` with a row of the check `randomisation` for each metric, or none above `MOST_UNITS`. There is
        none with entry over time either, since the times of treatment cannot be redrawn from their moments.
    """
    rows, layout = ResultRows(), columns.layout
    if layout.diversion_units > MOST_UNITS or layout.has_entry:
        return rows
    plain = _without_pair(fit, [fit.targets[position] for position in metrics.values()])
    blocked = layout.has_blocks
    step = adjusted_totals(columns, plain, None, lambda totals: {0: p_values(totals, blocked, seed)})
    for metric, p_value in zip(metrics, (yield from single_pass(step))[0], strict=True):
        message = (
            f"In {REDRAWS:,} redraws of the assignment, an effect on {metric} as clear as this one arose by chance "
            f"with p = {p_value:.3f}."
        )
        rows.check("randomisation", "info", message, value=p_value, **_keys(columns, metric))
    return rows
