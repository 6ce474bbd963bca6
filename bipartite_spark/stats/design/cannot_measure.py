"""The check `cannot_measure`: the launch effect has no interval, or one too wide to mean anything.

`erl` starts it once its effects are known. It costs a scan, and only when some effect is that poor. The scan finds the
cause in the graph, and how large a test it would take.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import ndtri

from bipartite_spark.stats.design.erl_columns import READS, DesignMatrix
from bipartite_spark.stats.design.erl_effects import NO_SIGNAL
from bipartite_spark.stats.design.erl_weights import exposure_weights, over_markets, reciprocal
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import ONWARD, MultiPass, Pass, single_pass
from bipartite_spark.stats.engine.sending import Along, Gathered
from bipartite_spark.stats.numerics.arrays import Array, rounded
from bipartite_spark.stats.numerics.sufficient_statistics import Extremes, Totals
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows, Row

_LIFT, _POWER = 0.1, 0.8
"""The test that it would take detects this relative effect, this often."""
_TOO_WIDE = ((1, 0.1), (3, 0.5))
"""An interval means nothing if it is over this many times the metric, and its near end is under this share of its far
end. The second pair catches the wild interval that misses zero by chance, and spares a huge effect that is clear."""
_DOMINANT_SHARE = 0.1
_FEW_DIVERSION_UNITS = 50
_MANY_EDGES = 8
_FEW_REPEATS = 0.5


@dataclass(frozen=True)
class Measurement:
    """How well `erl` measured one arm's effect on one metric or ratio.

    Attributes:
        effects: Its rows of `estimates`, by effect.
        column: The place of the metric, or of the ratio's numerator, in the layout.
        level: The mean of the metric, or the ratio.
        strength: The mean strength, on the realised graph if there is one.
        variances: Those of Σgy, with y the metric or the linearised ratio, and of Σge. None if exposure never varies.
    """

    effects: dict[str, Row]
    column: int
    level: float
    strength: float
    variances: tuple[float, float] | None

    def is_useless(self, size: float) -> bool:
        """Whether the launch effect has no interval, or one that is too wide for a metric of this size."""
        launch = self.effects["launch"]
        if launch["status"] != "ok":
            return True
        low, high = launch["ci_low"], launch["ci_high"]
        return any(
            high - low > times * size and low < share * high and high > share * low for times, share in _TOO_WIDE
        )


def cannot_measure(
    measurements: Sequence[Measurement], columns: DesignMatrix, options: Options
) -> MultiPass[ResultRows]:
    """Say which effects the data cannot measure, and why. Their rows without an interval get the cause as a note.

    Args:
        measurements: Every metric, ratio and arm that might have had an estimate, on all segments together.
        columns: The design matrix of any arm.
        options: The level of the intervals.

    Returns:
        A `MultiPass` with a row of `checks` for each such effect, whose value is the outcome units that it would take.
    """
    rows, layout = ResultRows(), columns.layout
    suspects = [each for each in measurements if each.is_useless(abs(each.level))]
    if not suspects:
        return rows
    graph = yield from single_pass(_graph_pass(columns))
    causes = _causes(graph, layout)
    for each in suspects:
        launch, size = each.effects["launch"], graph["absolute"][each.column] / (graph["units"] or 1)
        # A metric of either sign may have a mean near zero, and still be well measured.
        if launch["metric"] not in layout.ratios and not each.is_useless(size):
            continue
        needed = _units_needed(each, size, graph["signal"], layout, options)
        finding = "has no interval" if launch["status"] != "ok" else "has an interval wider than the metric itself"
        message = " ".join(
            [
                f"This test cannot measure what a launch would do to {launch['metric']}: the effect {finding}.",
                *(cause for cause, _ in causes),
                _what_it_takes(needed, layout),
                *dict.fromkeys(remedy for _, remedy in causes),
            ]
        )
        keys = {key: launch[key] for key in ("metric", "arm", "estimator")}
        rows.check("cannot_measure", "warn", message, value=needed, **keys)
        for row in each.effects.values():
            if row["status"] == "unbounded" or row.get("note") == NO_SIGNAL:
                row["note"] = f"The data cannot bound this effect. {causes[0][0]}"
    return rows


def _graph_pass(columns: DesignMatrix) -> Pass:
    def on_units(units: Units) -> Totals:
        weights, links = columns.weights.estimand(units), units.links
        per_edge, overlap = exposure_weights(units), _overlap(units)
        if units.layout.has_entry:
            overlap = overlap * units.exposure_variance * reciprocal(units.squared_strength)
        return {
            "units": columns.weights.outcome_units(units),
            "absolute": weights @ np.abs(units.metrics),
            "signal": weights @ (per_edge * overlap),
            "strength": units.strength.sum(),
            "edges": units.strength**2 @ per_edge,
            "realized": units.realized_strength.sum(),
            "covered": units.covered_strength.sum(),
            "outcome": Extremes.of(over_markets(units, units.strength)),
            ONWARD: Gathered(links, [Along(np.ones((len(units), 1)))]),
        }

    def on_diversion_units(_: DiversionUnits, strengths: Array) -> Totals:
        return {"diversion": Extremes.of(strengths), "linked": np.count_nonzero(strengths)}

    return Pass(on_units, on_diversion_units, reads=READS | {"links"}, sent=1)


def _overlap(units: Units) -> Array:
    """Σ W W' for each row, with W' the realised graph. Times c, it is what the row adds to the mean of Σge."""
    if not units.layout.has_realized:
        return units.squared_strength
    keys = np.union1d(units.links.keys, units.realized_links.keys)
    planned, realized = (
        csr_matrix((own.weights, np.searchsorted(keys, own.keys), own.starts), shape=(len(units), len(keys)))
        for own in (units.links, units.realized_links)
    )
    return planned.multiply(realized) @ np.ones(len(keys))


def _causes(graph: Totals, layout: Layout) -> list[tuple[str, str]]:
    """Each cause that the graph shows, with its remedy. There is at least one."""
    strength, causes = graph["strength"] or 1.0, []
    if graph["linked"] < _FEW_DIVERSION_UNITS:
        causes.append(
            (f"Only {graph['linked']:,} diversion units have edges.", "Randomise more, or smaller, diversion units.")
        )
    for side in ("diversion", "outcome"):
        if (share := graph[side].high / strength) > _DOMINANT_SHARE and graph["linked"] >= _FEW_DIVERSION_UNITS:
            causes.append(
                (f"One {side} unit holds {share:.0%} of the graph's weight.", "Set `dominant_units: set_aside`.")
            )
    # The effective number of a row's edges is s²/ΣW². This is its mean, weighted by strength.
    if (edges := graph["edges"] / strength) >= _MANY_EDGES:
        cause = (
            f"Exposure hardly varies: an outcome unit spreads its weight over about {edges:,.0f} diversion units"
            f"{' in a market' if layout.markets else ''}, so its treated share is much the same under any assignment."
        )
        remedy = "Name the category within which diversion units compete in `edges.market`, or randomise clusters."
        causes.append((cause, "Randomise clusters of close rivals." if layout.markets else remedy))
    if layout.has_realized and (repeats := graph["covered"] / (graph["realized"] or 1.0)) < _FEW_REPEATS:
        cause = f"Few pairs repeat: {repeats:.0%} of the weight during the test is on pairs that are in `edges`."
        causes.append((cause, "Take `edges` from a longer window, and weigh both graphs by amount."))
    noise = (
        "The metric varies too much between outcome units for a test of this size.",
        "Run it for longer, list several windows in `outcomes.before`, or set `estimand: typical`.",
    )
    return causes or [noise]


def _units_needed(found: Measurement, size: float, signal: float, layout: Layout, options: Options) -> float | None:
    """The signal and both variances grow in step with the market. It must bound the interval, and detect `_LIFT`."""
    if found.variances is None or signal <= 0:
        return None
    of_outcome, of_exposure = found.variances
    noise = max(of_outcome * (found.strength / (_LIFT * size)) ** 2, of_exposure)
    factor = noise * ((ndtri(_POWER) - ndtri(options.tail)) / signal) ** 2
    return float(np.ceil(rounded(np.array(factor * (layout.outcome_units or layout.rows)), 2)))


def _what_it_takes(needed: float | None, layout: Layout) -> str:
    units = layout.outcome_units or layout.rows
    if needed is None:
        return "No number of outcome units like these would do."
    if needed <= units:
        return f"A test of {units:,} outcome units like these would usually do better."
    return (
        f"To detect a lift of {_LIFT:.0%} would take about {needed:,.0f} outcome units like these, and diversion units "
        f"in proportion; there are {units:,}."
    )
