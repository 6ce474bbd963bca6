"""The range for the whole market after `dominant_units: set_aside`.

The data says nothing of how the units that were set aside respond. So the range is an assumption laid over the interval
for the rest: for each unit of weight, they respond between not at all and `MOST_RESPONSE` times as much.
"""

from __future__ import annotations

from itertools import product

from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import Row, not_estimable

MOST_RESPONSE = 3
_ASSUMED = (
    f"A range, not a confidence interval: it assumes that the units set aside respond from 0 to {MOST_RESPONSE} times "
    "as much as the rest. The estimate has them respond alike."
)
_WEIGHTED = "The share that was set aside is not weighted as this effect is. Read the effect on the rest."
_NO_INTERVAL = "The effect on the rest of the market has no interval."
_NO_BASELINE = "The units set aside may account for all of the metric, so a relative effect has no meaning."


def whole_market_rows(effects: dict[str, Row], layout: Layout, options: Options, is_ratio: bool) -> dict[str, Row]:
    """Extend one metric's effects on all segments together from the rest of the market to the whole of it.

    Args:
        effects: The numbers and the status of the rows `launch` and `relative`, among any others.
        layout: What was set aside.
        options: The estimand.
        is_ratio: Whether the metric is a ratio, whose launch effect does not add up over outcome units.

    Returns:
        The same for `launch_whole` and `relative_whole`, or nothing if no unit was set aside.
    """
    if not layout.set_aside:
        return {}
    if layout.has_weights or options.estimand == "typical":
        return dict.fromkeys(("launch_whole", "relative_whole"), not_estimable(_WEIGHTED))
    removed = [each.share for each in layout.set_aside if each.side == "outcome"]
    kept, rest = layout.outcome_units or layout.rows, 1 - layout.set_aside_share
    # The outcome units that were removed are taken to hold the same share of the metric as of the graph.
    metric_kept, of_diversion_units = 1 - sum(removed), layout.set_aside_share - sum(removed)

    def total(effect: float, response: float) -> float:
        return effect * (1 + response * layout.set_aside_share / rest)

    def launch(effect: float, response: float, _: float) -> float | None:
        return total(effect, response) * (metric_kept if is_ratio else kept / (kept + len(removed)))

    def relative(effect: float, response: float, treated: float) -> float | None:
        # What a treated diversion unit that was set aside added is still in the baseline.
        baseline = 1 - treated * effect * response * of_diversion_units / rest
        return total(effect, response) * metric_kept / baseline if baseline > 0 else None

    rows = {}
    for name, whole in {"launch": launch, "relative": relative}.items():
        row, result = effects[name], not_estimable(_NO_INTERVAL)
        if row["status"] == "ok":
            corners = list(product((row["ci_low"], row["ci_high"]), (0, MOST_RESPONSE), (0, 1)))
            ends = [end for corner in corners if (end := whole(*corner)) is not None]
            numbers = {"estimate": whole(row["estimate"], 1, 0.5), "ci_low": min(ends), "ci_high": max(ends)}
            is_bounded = len(ends) == len(corners)
            result = numbers | {"status": "ok", "note": _ASSUMED} if is_bounded else not_estimable(_NO_BASELINE)
        rows[f"{name}_whole"] = result
    return rows
