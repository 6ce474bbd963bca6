"""The point estimates of the GPS estimators in one segment, from one pass.

Each estimator's `Recipe` in the table of estimators becomes a weighted regression of `outcome_models`.
`intervals/gps_results.py` calls this, and adds the intervals.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bipartite_spark.estimators import ESTIMATORS, RECIPES
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.gps.bases import Basis, Term, level_basis, outcome_basis
from bipartite_spark.stats.gps.exposure_models import CONSTANT, Models
from bipartite_spark.stats.gps.linear import CURVE, LinearEstimates, NoAnswer, Scored, Target
from bipartite_spark.stats.gps.outcome_models import OutcomeFit, OutcomeModel
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.options import Options

FEWEST_EFFECTIVE_UNITS = 10
_FEWEST_CARRYING, _LEAST_CARRYING_SHARE, _LEAST_VARIATION_KEPT = 100, 0.2, 0.01


@dataclass
class PointEstimates:
    """The fits that gave numbers, and the reasons of those that did not."""

    fits: list[LinearEstimates] = field(default_factory=list)
    refusals: list[NoAnswer] = field(default_factory=list)


def effects(layout: Layout) -> list[str]:
    """The names of the effects that the GPS estimators give on this data.

    A launch is defined where treatment is on or off and exposure keeps its own scale.
    """
    return ["marginal", "launch"] if layout.is_experiment and not layout.strata else ["marginal"]


def gps_points(layout: Layout, options: Options, models: Models, segment: Segment | None) -> MultiPass[PointEstimates]:
    """Fit the outcome model of every chosen GPS estimator, for all metrics.

    Args:
        layout: What the units hold.
        options: The estimators and their form, and whether curves are wanted.
        models: The segment's exposure models.
        segment: The segment to scan, or None for all units.

    Returns:
        A `MultiPass` of at most one scan, which ends in the point estimates.
    """
    metrics, points = list(range(len(layout.metrics))), PointEstimates()
    fitted: list[tuple[OutcomeModel, str | None]] = []
    for name in options.gps_estimators:
        reason, note = _obstacle(name, options, models)
        if reason:
            points.refusals.append(NoAnswer(name, segment, metrics, reason))
        else:
            fitted += [(model, note) for model in _outcome_models(name, layout, options, models)]
    if not fitted:
        return points

    def summarise(units: Units) -> Totals:
        batch = Scored(units)
        return {position: model.summarise(batch) for position, (model, _) in enumerate(fitted)}

    totals = yield from single_pass(Pass(summarise, segment=segment, reads=frozenset({"outcomes"})))
    for position, (model, note) in enumerate(fitted):
        for smoothed, group in model.by_metric(totals[position]):
            fit = smoothed.solve(totals[position], group, segment, note)
            if model.is_by_level:
                # The curve stands or falls with the slope, which comes just before it.
                has_slope = {
                    metric for own in points.fits if own.estimator == model.estimator for metric in own.metrics
                }
                points.fits += [fit] if fit and _has_freedom(fit) and has_slope >= set(group) else []
            elif reason := _fault(fit, totals[position]):
                points.refusals.append(NoAnswer(model.estimator, segment, group, reason))
            elif fit:
                points.fits.append(fit)
    return points


def _has_freedom(fit: OutcomeFit) -> bool:
    return fit.rows - fit.parameters > 0.999


def _fault(fit: OutcomeFit | None, totals: Totals) -> str | None:
    """Why a fit gives no number."""
    if fit is None:
        return "Exposure does not vary once this model's other terms are held fixed, so no effect is identified."
    if not _has_freedom(fit):
        return "There are too few units for this model."
    if fit.model.weighting == "balanced" and _balances_by_avoiding_variation(fit, totals["pull"]):
        return (
            "The weights reach balance by resting on units whose exposure hardly varies, as in a nearly saturated "
            "graph, and too few others are left to show a slope. Use tsls or gam."
        )
    return None


def _balances_by_avoiding_variation(fit: OutcomeFit, pull: Array) -> bool:
    """Units whose exposure is fixed by their adjusters are in balance, and count as effective, but show no slope.

    `pull` is Σ w|E − m| and Σ (w|E − m|)², which give Kish's effective number of the units that carry the slope.
    """
    exposure_model, at = fit.model.exposure_model, fit.fit.inputs.index(fit.model.basis.exposure_column)
    variance_left = 1 / (fit.fit.inverse[at, at] * fit.rows)
    if variance_left < _LEAST_VARIATION_KEPT * exposure_model.residual_spread**2:
        return True
    enough = min(_FEWEST_CARRYING, _LEAST_CARRYING_SHARE * exposure_model.weights["balanced"].effective_units)
    return pull[0] ** 2 < enough * pull[1]


def _obstacle(name: str, options: Options, models: Models) -> tuple[str | None, str | None]:
    """Why the estimator has no answer; or else what to bear in mind about it."""
    recipe = RECIPES[name]
    model, weighting = models[recipe.exposure_model], recipe.weighting(options.form)
    if ESTIMATORS[name].is_baseline:
        return (CONSTANT if model.no_answer == CONSTANT else None), None
    if model.no_answer or not weighting:
        return model.no_answer, None
    if weighting == "balanced" and not model.balanced:
        return "No weights can balance exposure against its prediction: they overlap too little. Use tsls or gam.", None
    effective = model.weights[weighting].effective_units
    if effective >= FEWEST_EFFECTIVE_UNITS:
        return None, None
    collapse = f"The weights rest on {effective:.1f} effective units, fewer than {FEWEST_EFFECTIVE_UNITS}."
    return (None, f"{collapse} Do not rely on this estimate.") if options.form == "published" else (collapse, None)


def _outcome_models(name: str, layout: Layout, options: Options, models: Models) -> Iterator[OutcomeModel]:
    recipe = RECIPES[name]
    exposure_model = models[recipe.exposure_model]
    basis = outcome_basis(recipe.outcome_model, options.form, exposure_model, layout)
    adjusts_earlier = layout.has_earlier and not ESTIMATORS[name].is_baseline
    if adjusts_earlier:
        basis = Basis((Term(len(layout.metrics), lambda scores, _: scores.units.earlier), *basis.terms))
    targets = [Target(effect) for effect in effects(layout)]
    grid = exposure_model.grid if options.curves and len(exposure_model.grid) > 1 else []
    curve = [Target(CURVE, exposure) for exposure in grid]
    model = OutcomeModel(name, exposure_model, recipe.weighting(options.form), basis, targets + curve, adjusts_earlier)
    if recipe.outcome_model == "marginal" and curve:
        yield replace(model, targets=targets)
        yield replace(model, basis=level_basis(basis, grid), targets=curve, is_by_level=True)
    else:
        yield model


def flat_values(points: PointEstimates) -> dict[tuple[str, int, Target], float]:
    """Every value, by estimator, metric and target."""
    return {
        (fit.estimator, fit.metrics[metric], fit.targets[target]): value
        for fit in points.fits
        for (target, metric), value in np.ndenumerate(fit.values)
    }
