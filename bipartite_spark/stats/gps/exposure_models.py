"""The `gps` stage: fit the exposure models and their weights, for everyone and for each segment.

The pooled models are a distributed regression, from sums over scans. Each segment's are fitted in a grouped task that
holds its units, by the same `MultiPass`. A segment that is too large for one task shares the pooled scans instead.
`analysis` calls `fit_gps`, and the models are stored in the `gps` table.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from bipartite_spark.estimators import EXACT, RECIPES
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import EXPECTED_EXPOSURE, Layout, Segment
from bipartite_spark.stats.engine.passes import Dataset, MultiPass, Pass, execute, sharing_scans, single_pass
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.gps.bases import spline_inputs
from bipartite_spark.stats.gps.calibration import fit_weights
from bipartite_spark.stats.gps.scores import ExposureModel, Scores, inputs
from bipartite_spark.stats.gps.trees import Trees
from bipartite_spark.stats.numerics import hashing
from bipartite_spark.stats.numerics.arrays import Array, rounded, side_by_side
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals
from bipartite_spark.stats.options import Options

Models = dict[str, ExposureModel]
"""By kind."""

SAMPLE_ROWS = 100_000
"""The trees, the weight cap, the splines' ends, the curve's grid and the start of calibration see this many units."""

SEGMENT_SAMPLE_ROWS = 10_000
VALUES_IN_A_TASK = 10_000_000
"""A grouped task holds a few copies of its segment, and must stay under the 1 GB that serverless compute allows."""

_COLUMNS_BESIDE_ADJUSTERS = 8
_GRID_POINTS, _GRID_LEVELS = 11, 21
_BOOSTING_LEAVES = 1e-3
"""Trees that could fit exposure exactly still leave about this share of its spread after their 100 small steps."""

_FEWEST_DIFFERENT = 30

CONSTANT = "Exposure is the same for every unit, or nearly every one, so no effect is identified."
NO_VARIATION = (
    "Exposure does not vary once strength and the other adjusters are held fixed, so no effect is identified."
)


@dataclass(frozen=True)
class _Start:
    """What the first scan shows of one segment."""

    segment: Segment | None
    moments: Moments
    """Of the model's inputs, then exposure."""
    by_period: Array
    """The number of units, then total exposure."""
    sample: Units


def fit_gps(data: Dataset, options: Options) -> dict[Segment | None, Models]:
    """Fit the exposure models that the chosen estimators need.

    Returns:
        The models by segment, with those of all units under None. Empty if no estimator needs any.
    """
    if not options.gps_estimators and not set(options.estimators) & set(EXACT):
        return {}
    layout = data.layout
    width = _COLUMNS_BESIDE_ADJUSTERS + len(layout.adjusters) + len(layout.segment_columns)
    grouped = [segment for segment in layout.segments if segment.rows * width <= VALUES_IN_A_TASK]
    scanned = [None, *(segment for segment in layout.segments if segment not in grouped)]
    fitted, trees = execute(_fit_from_scans(layout, options, scanned), data.scan)
    if grouped:
        work = partial(_fit_segment, options, trees, SEGMENT_SAMPLE_ROWS)
        fitted.update(zip(grouped, data.tasks_by_segment(grouped, work), strict=True))
    return {segment: fitted[segment] for segment in (None, *layout.segments)}


def _fit_from_scans(
    layout: Layout, options: Options, segments: list[Segment | None]
) -> MultiPass[tuple[dict[Segment | None, Models], Trees | None]]:
    """The models of everyone, who come first, and of the further segments; and the trees that all segments share."""
    shares = [SEGMENT_SAMPLE_ROWS / segment.rows if segment else SAMPLE_ROWS / layout.rows for segment in segments]
    starts = yield from sharing_scans([_start(layout, options, *own) for own in zip(segments, shares, strict=True)])
    everyone, trees = _linear_model(starts[0], options), None
    if _needs_trees(options) and not everyone.no_answer:
        columns = [column for column in everyone.columns if column < len(layout.adjusters)]
        trees = Trees.fit(starts[0].sample, starts[0].moments, columns, everyone.by_period)
    fitted = yield from sharing_scans([_finish(start, options, trees) for start in starts])
    return dict(zip(segments, fitted, strict=True)), trees


def _fit_segment(options: Options, trees: Trees | None, sample_rows: int, segment: Segment, units: Units) -> Models:
    """What a grouped task does with the units of its segment."""
    return execute(refit_gps(units.layout, options, trees, sample_rows / segment.rows), InMemory(units).scan)


def refit_gps(layout: Layout, options: Options, trees: Trees | None, sampled: float = 1.0) -> MultiPass[Models]:
    """Fit all but the trees on whichever units are scanned, such as a segment or a bootstrap sample.

    Args:
        layout: What the units hold.
        options: The estimators and their form.
        trees: The trees that were fitted on all units, if any estimator needs them.
        sampled: The share of the units that makes the sample.

    Returns:
        A `MultiPass` that ends in the models.
    """
    start = yield from _start(layout, options, None, sampled)
    return (yield from _finish(start, options, trees))


def _needs_trees(options: Options) -> bool:
    return any(RECIPES[name].exposure_model == "boosted" for name in options.gps_estimators)


def _uses_periods(layout: Layout, options: Options) -> bool:
    return bool(layout.periods) and options.form == "corrected"


def _start(layout: Layout, options: Options, segment: Segment | None, share: float) -> MultiPass[_Start]:
    by_period = _uses_periods(layout, options)
    periods = len(layout.periods) if by_period else 1

    def summarise(units: Units) -> Totals:
        period = units.period if by_period else np.zeros(len(units), dtype=int)
        return {
            "moments": Moments.of(side_by_side(inputs(units, by_period), units.dose), units.count),
            "by_period": np.array([np.bincount(period, units.count * x, periods) for x in (1, units.dose)]),
            "sample": [units if share >= 1 else units.take(np.flatnonzero(hashing.uniform(units.key) < share))],
        }

    totals = yield from single_pass(Pass(summarise, segment=segment))
    return _Start(segment, totals["moments"], totals["by_period"], Units.join(totals["sample"]))


def _linear_model(start: _Start, options: Options) -> ExposureModel:
    layout, moments = start.sample.layout, start.moments
    dose = len(moments.mean) - 1
    fit = Regression.solve(moments, range(dose), [dose])
    counts, sums = start.by_period
    means = sums / np.maximum(counts, 1)
    between = counts @ (means - moments.mean[dose]) ** 2 / moments.weight
    within = max(moments.spread[dose] ** 2 - between, 0.0)
    residual = max(fit.residual_scatter[0, 0] / moments.weight, 0.0)
    explained = within - residual
    unused = [name for column, name in enumerate(layout.adjusters) if column not in fit.inputs]
    grid, sample = _grid(start.sample.dose), start.sample
    # A saturated graph leaves a stray few units with another exposure, on which no estimate should rest.
    different = sample.count[rounded(sample.dose) != grid[0]].sum() * moments.weight / sample.count.sum()
    is_constant = not moments.varies[dose] or (len(grid) == 1 and different < _FEWEST_DIFFERENT)
    return ExposureModel(
        kind="linear",
        by_period=_uses_periods(layout, options),
        columns=fit.inputs,
        redundant=[name for name in unused if name != EXPECTED_EXPOSURE],
        centre=moments.mean[fit.inputs].tolist(),
        slopes=fit.slopes[:, 0].tolist(),
        dose_mean=moments.mean[dose],
        dose_spread=moments.spread[dose],
        period_means=means.tolist(),
        within_spread=np.sqrt(within * moments.weight / max(moments.weight - np.count_nonzero(counts), 1)),
        predicted_spread=np.sqrt(explained) if explained > 1e-10 * within else 0.0,
        # The largest weights are sensitive to this allowance for the fitted terms.
        residual_spread=np.sqrt(residual * moments.weight / max(moments.weight - fit.parameters, 1)),
        no_answer=CONSTANT if is_constant else NO_VARIATION if fit.explained_entirely[0] else None,
        grid=grid,
    )


def _grid(dose: Array) -> list[float]:
    """Exposure's own levels if they are few, else even steps; from its 1st to its 99th percentile."""
    ordered = np.sort(rounded(dose))
    trimmed = len(ordered) // 100
    levels = np.unique(ordered[trimmed : len(ordered) - trimmed])
    if len(levels) > _GRID_LEVELS:
        return np.linspace(levels[0], levels[-1], _GRID_POINTS).tolist()
    return levels.tolist()


def _finish(start: _Start, options: Options, trees: Trees | None) -> MultiPass[Models]:
    linear = _linear_model(start, options)
    models = {"linear": linear}
    if _needs_trees(options):
        boosted = linear.model_copy(update={"kind": "boosted", "trees": trees, "centre": [], "slopes": []})
        models["boosted"] = boosted
        if trees is None:
            boosted.no_answer = linear.no_answer or NO_VARIATION
        elif not linear.no_answer:
            totals = yield from single_pass(Pass(partial(_boosted_moments, boosted), segment=start.segment))
            (boosted.residual_spread, spread), boosted.predicted_offset = totals[0].spread, totals[0].mean[1]
            boosted.predicted_spread = spread if spread > 1e-5 * linear.within_spread else 0.0
            if boosted.residual_spread < _BOOSTING_LEAVES * linear.within_spread:
                linear.no_answer = boosted.no_answer = NO_VARIATION

    weighing = []
    for kind, model in models.items():
        if model.no_answer:
            continue
        recipes = [RECIPES[name] for name in options.gps_estimators if RECIPES[name].exposure_model == kind]
        for name, values in spline_inputs(Scores(start.sample, model), start.sample.dose, options.form).items():
            model.ranges = {**model.ranges, name: (float(values.min()), float(values.max()))}
        if weightings := {weighting for recipe in recipes if (weighting := recipe.weighting(options.form))}:
            weighing.append(fit_weights(model, weightings, start.sample, start.segment))
    yield from sharing_scans(weighing)
    return models


def _boosted_moments(model: ExposureModel, units: Units) -> Totals:
    scores = Scores(units, model)
    columns = side_by_side(units.dose - scores.predicted, scores.predicted - scores.period_mean)
    return {0: Moments.of(columns, units.count)}
