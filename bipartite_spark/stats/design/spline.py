"""`erl_spline`: `erl` with a bend that all outcome units share, from its first scan to its rows.

The model is Y_i = a_i + b_i·E_i + s_i·f(x_i)·θ, for one treated arm whose diversion units were drawn independently.
This module orders the work. The spline is in `spline_basis`, the first scan and the equations in `spline_fit`, the
effects in `spline_effects`, and the second scan and the variances in `spline_sums`. docs/curves.md has the formulas.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.design.erl import NO_EXPOSURE, OUTCOME_IS_GRAPH, metric_groups
from bipartite_spark.stats.design.erl_columns import design_matrices
from bipartite_spark.stats.design.erl_effects import EFFECTS, NO_SIGNAL
from bipartite_spark.stats.design.fieller import NO_BASELINE, Slope
from bipartite_spark.stats.design.spline_effects import (
    BASELINE,
    CURVE_SHARES,
    FIRST_ROLLOUT,
    LAUNCH,
    Quantities,
    rollout_effect,
)
from bipartite_spark.stats.design.spline_fit import Equations, FirstScan, are_unequal, first_scan
from bipartite_spark.stats.design.spline_sums import Errors, Influence, second_scan
from bipartite_spark.stats.design.support import LEAST_SUPPORT, add_support, describe_support
from bipartite_spark.stats.design.whole_market import whole_market_rows
from bipartite_spark.stats.engine.layout import Layout, Segment
from bipartite_spark.stats.engine.passes import MultiPass, sharing_scans, single_pass
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows, Row, not_estimable, segment_label

NAME = "erl_spline"
_NO_CHANCES = (
    "The diversion units' chances of treatment differ, and the stored table `units` does not hold them for each edge. "
    "Run the analysis again from the stage `units`."
)
_NOT_IDENTIFIED = "The outcome units' treated shares take too few values to tell this effect from the bend."
_NO_DENOMINATOR = "The ratio's denominator may be zero or less."


def spline_results(layout: Layout, options: Options) -> MultiPass[ResultRows]:
    """Estimate the effects and the curve of every metric in every segment, in the same scans as `erl`.

    Args:
        layout: The description of the `units` table: an experiment with one treated arm, no blocks, no entry over
            time and no realised graph.
        options: The level, the replicates, the seed of the redraws, the rollouts, and the curves and checks.

    Returns:
        A `MultiPass` whose rows hold the marginal, launch, relative and rollout effects, the curves and the check
        `support`. Without support the effects are `not_estimable`, or left out if nothing but `auto` asked for them.
    """
    assert not any([layout.has_blocks, layout.has_entry, layout.has_realized]), "the settings refuse these"
    (matrix,), segments, rows = (yield from design_matrices(layout, options)), (None, *layout.segments), ResultRows()
    firsts = yield from sharing_scans([first_scan(matrix, options, segment) for segment in segments])
    if options.checks:
        add_support(rows, firsts[0].support)
    is_asked_for = not options.is_auto or options.headline == NAME or bool(options.rollout)
    if _obstacle(firsts[0]) and not is_asked_for:
        return rows
    parts = yield from sharing_scans([_estimate(*each, options) for each in zip(firsts, segments, strict=True)])
    return rows.extend(*parts)


def _obstacle(first: FirstScan) -> str | None:
    """Why nothing can be estimated in a segment, if that is so."""
    if first.support < LEAST_SUPPORT:
        return f"{describe_support(first.support)} A bend cannot be measured below {LEAST_SUPPORT:.0%}."
    return None if first.can_redraw else _NO_CHANCES


def _estimate(first: FirstScan, segment: Segment | None, options: Options) -> MultiPass[ResultRows]:
    """Solve one segment's equations from its first scan, ask for the second, and write its rows."""
    layout, groups = first.matrix.layout, metric_groups(first.matrix)
    writer = _Writer(ResultRows(), layout, segment, options)
    if reason := _obstacle(first):
        return writer.refuse(reason, *layout.metrics, *layout.ratios)

    quantities = Quantities.of(first, options.rollout)
    solved: list[Equations] = []
    influences: dict[str, Influence] = {}

    def evaluate(equations: Equations, parts: list[int]) -> tuple[Array, Array] | None:
        return quantities.evaluate(first.means[equations.fit.targets][parts], equations.coefficients[:, parts])

    for group in groups:
        equations = Equations.solve(first, group)
        explained = equations.fit.explained_entirely
        if explained[len(group.columns)] or equations.signal <= 1e-9 * first.total_strength:
            writer.refuse(NO_EXPOSURE, *group.parts)
            continue
        for name, parts in group.parts.items():
            if explained[parts].all():
                writer.refuse(OUTCOME_IS_GRAPH, name)
            elif (found := evaluate(equations, parts)) is None:
                writer.refuse(_NO_DENOMINATOR, name)
            else:
                influences[name] = Influence(len(solved), parts, np.array([*map(equations.multipliers, found[1])]))
        solved.append(equations)
    if not influences:
        return writer.rows

    totals = yield from single_pass(second_scan(first, solved, influences, quantities.leading, options, segment))
    if not layout.has_link_probabilities and are_unequal(totals["chances"]):
        return writer.refuse(_NO_CHANCES, *influences)
    for name, influence in influences.items():
        equations, sums = solved[influence.group], totals[influence.group]["sum"]
        if sums[-1] <= 1e-9 * first.total_strength:
            writer.refuse(NO_SIGNAL, name)
        elif (found := evaluate(equations.with_slopes_moved(sums[:-1] / sums[-1]), influence.parts)) is None:
            writer.refuse(_NO_DENOMINATOR, name)
        else:
            is_known = equations.identifies(quantities.scenarios, first.strength) & np.isfinite(found[0])
            errors = Errors.of(totals, name, influence, equations, quantities.leading)
            writer.write(name, found[0], is_known & is_known[BASELINE], errors, first.strength)
    return writer.rows


@dataclass(frozen=True)
class _Writer:
    """Adds one segment's estimates and curves to `rows`."""

    rows: ResultRows
    layout: Layout
    segment: Segment | None
    options: Options

    def refuse(self, reason: str, *metrics: str) -> ResultRows:
        """Give every effect on these metrics as not estimable."""
        for metric in metrics:
            self._add(
                metric, dict.fromkeys([*EFFECTS, *map(rollout_effect, self.options.rollout)], not_estimable(reason))
            )
        return self.rows

    def write(self, metric: str, values: Array, is_known: Array, errors: Errors, strength: float) -> None:
        """Give a metric's effects and curve, from the values of its `Quantities` and whether the data fix each."""
        if not is_known[LAUNCH]:
            self.refuse(_NOT_IDENTIFIED, metric)
            return
        launch, relative = self._interval(values, errors, LAUNCH), self._interval(values, errors, LAUNCH, BASELINE)
        has_baseline = values[BASELINE] > 0 and (relative.ends is not None or launch.ends is None)
        effects = {
            "marginal": launch.row(lambda value: value / strength),
            "launch": launch.row(),
            "relative": relative.row() if has_baseline else not_estimable(NO_BASELINE),
        }
        for place, share in enumerate(self.options.rollout, FIRST_ROLLOUT):
            row = self._interval(values, errors, place).row() if is_known[place] else not_estimable(_NOT_IDENTIFIED)
            effects[rollout_effect(share)] = row
        self._add(metric, effects)
        if self.options.curves and launch.ends:
            places = {1.0: LAUNCH} | {
                share: at for at, share in enumerate(CURVE_SHARES, len(values) - len(CURVE_SHARES))
            }
            points = {0.0: (0.0, 0.0, 0.0)}
            for share, place in places.items():
                if is_known[place] and (ends := self._interval(values, errors, place).ends):
                    points[share] = (values[place], *ends)
            self.rows.dose_response += [
                self._keys(metric) | {"exposure": share, "estimate": estimate, "ci_low": low, "ci_high": high}
                for share, (estimate, low, high) in sorted(points.items())
            ]

    def _interval(self, values: Array, errors: Errors, place: int, divisor: int | None = None) -> Slope:
        """The interval of the quantity at `place`, or of its ratio to the one at `divisor`."""
        select = np.zeros((2, len(values)))
        select[0, place] = 1.0
        if divisor is not None:
            select[1, divisor] = 1.0
        pair = np.array([values[place], 1.0 if divisor is None else values[divisor] or np.nan])
        # An error in the signal scales every error, so it acts on both terms of the ratio alike.
        variances = [select @ own @ select.T + errors.weakness * np.outer(pair, pair) for own in errors.variances]
        buckets = None if errors.buckets is None else errors.buckets @ select.T[: errors.buckets.shape[1]]
        return Slope.of(pair, variances, self.options, buckets)

    def _keys(self, metric: str) -> Row:
        return {"metric": metric, "segment": segment_label(self.segment), "arm": None, "estimator": NAME}

    def _add(self, metric: str, effects: dict[str, Row]) -> None:
        if self.segment is None:
            effects = effects | whole_market_rows(effects, self.layout, self.options, metric in self.layout.ratios)
        counted = self.segment or self.layout
        common = self._keys(metric) | {"interval": "design", "units": counted.outcome_units or counted.rows}
        self.rows.estimates += [common | {"effect": effect} | row for effect, row in effects.items()]
