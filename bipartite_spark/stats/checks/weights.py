"""Overlap and balance of the weighted estimators.

The table of checks starts this pass when GPS estimators are run. It also summarises the weights for the report.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from bipartite_spark.estimators import RECIPES
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.gps.exposure_models import Models
from bipartite_spark.stats.gps.linear import Scored
from bipartite_spark.stats.gps.scores import Weights
from bipartite_spark.stats.numerics.arrays import Array, side_by_side
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import THRESHOLD, ResultRows

_LEAST_OVERLAP = 0.1
_MOST_CORRELATION = 0.1
_LOG_EDGES = np.arange(-12, 9) / 4 + 0.125
"""Of the histogram of weights, in powers of ten. The outer bins take all that is beyond them."""


def weight_checks(layout: Layout, options: Options, models: Models) -> MultiPass[ResultRows]:
    """Judge the weights of each estimator that has any, in one scan.

    Args:
        layout: The description of the `units` table.
        options: The estimators, their form and the headline.
        models: The exposure models of all units.

    Returns:
        A `MultiPass` with the checks `overlap`, `balance` and `redundant_columns`, and the summaries of the weights.
    """
    rows, linear = ResultRows(), models["linear"]
    if linear.redundant:
        message = f"Constant or explained by other adjusters, and so left out: {', '.join(linear.redundant)}."
        rows.check("redundant_columns", "info", message, value=len(linear.redundant))
    weighted = {
        name: (models[RECIPES[name].exposure_model], weighting)
        for name in options.gps_estimators
        if (weighting := RECIPES[name].weighting(options.form)) and not models[RECIPES[name].exposure_model].no_answer
    }
    if not weighted:
        return rows
    adjusters = [column for column in linear.columns if column < len(layout.adjusters)]

    def summarise(units: Units) -> Totals:
        batch = Scored(units)
        columns = side_by_side(units.adjusters[:, adjusters], units.dose, units.period_indicators)
        totals: Totals = {None: Moments.of(columns, units.count)}
        for name, (model, weighting) in weighted.items():
            weights = batch.under(model).weights(weighting)
            bins = np.searchsorted(10 ** _LOG_EDGES[1:-1], weights)
            totals[name] = {
                "moments": Moments.of(columns, weights),
                "bins": np.bincount(bins, None, len(_LOG_EDGES) - 1),
            }
        return totals

    totals = yield from single_pass(Pass(summarise))
    names, before = [layout.adjusters[column] for column in adjusters], _correlations(totals[None], len(adjusters))
    rows.summarise("balance", {("unweighted", name): value for name, value in zip(names, before, strict=True)})
    for estimator, (model, weighting) in weighted.items():
        weights, after = model.weights[weighting], _correlations(totals[estimator]["moments"], len(adjusters))
        rows.summarise(
            "weights", {(estimator, key): value for key, value in weights.model_dump(exclude={"log_mean"}).items()}
        )
        rows.summarise("balance", {(estimator, name): value for name, value in zip(names, after, strict=True)})
        edges = (10**_LOG_EDGES).tolist()
        bins = zip(edges, edges[1:], totals[estimator]["bins"], strict=False)
        rows.summarise("weight_histogram", {(estimator, low, high): count for low, high, count in bins})

        # In an experiment the design identifies the effect, and the corrected intervals allow for the weights.
        is_by_design = layout.is_experiment and options.form == "corrected"
        _check_overlap(rows, estimator, weights, layout.rows, is_aside=is_by_design and estimator != options.headline)
        if names:
            is_adjusted = is_by_design and RECIPES[estimator].outcome_model != "marginal"
            # Weights that have collapsed are a fault, which must not widen the allowance for chance without end.
            effective_units = max(weights.effective_units, _LEAST_OVERLAP * layout.rows)
            _check_balance(rows, estimator, names, before, after, effective_units, is_adjusted)
    return rows


def _check_overlap(rows: ResultRows, estimator: str, weights: Weights, units: int, is_aside: bool) -> None:
    """`is_aside` says that poor overlap only widens the interval of an estimator that is shown for comparison."""
    share, verdict = weights.effective_units / units, "pass"
    message = (
        f"The weights of {estimator} leave {weights.effective_units:,.0f} effective units of {units:,}; the "
        f"largest is {weights.largest:,.1f} times the mean and {weights.share_capped:.1%} are capped."
    )
    if share < _LEAST_OVERLAP:
        verdict = "info" if is_aside else "warn"
        message += " The headline does not use them." if is_aside else " Prefer an estimator without weights."
    rows.check("overlap", verdict, message, estimator=estimator, value=share, threshold=_LEAST_OVERLAP)


def _check_balance(
    rows: ResultRows,
    estimator: str,
    names: list[str],
    before: Array,
    after: Array,
    effective_units: float,
    is_adjusted: bool,
) -> None:
    """`is_adjusted` says that the outcome model holds every adjuster, and that the design makes this enough."""
    # What the largest of these correlations exceeds by chance as rarely as one test fires (Bonferroni).
    by_chance = -ndtri(ndtr(-THRESHOLD) / len(names)) / np.sqrt(effective_units)
    worst, threshold, verdict = int(np.abs(after).argmax()), max(_MOST_CORRELATION, by_chance), "pass"
    message = (
        f"Under the weights of {estimator}, exposure's largest correlation is {after[worst]:.2f}, with "
        f"{names[worst]} ({before[worst]:.2f} unweighted)."
    )
    if abs(after[worst]) > threshold and is_adjusted:
        verdict = "info"
        message += " The outcome model adjusts for it, which is enough in a randomised experiment."
    elif abs(after[worst]) > threshold:
        verdict = "warn"
        message += " The weights do not adjust for it: compare the estimate with those of tsls and gam."
    rows.check("balance", verdict, message, estimator=estimator, value=abs(after[worst]), threshold=threshold)


def _correlations(moments: Moments, adjusters: int) -> Array:
    """Of exposure with each adjuster, within periods."""
    left = Regression.solve(moments, range(adjusters + 1, len(moments.mean)), range(adjusters + 1)).residual_scatter
    scale = np.sqrt(np.maximum(np.diag(left)[:-1] * left[-1, -1], 0))
    return np.divide(left[-1, :-1], scale, out=np.zeros(adjusters), where=scale > 0)
