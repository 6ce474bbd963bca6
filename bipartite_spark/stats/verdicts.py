"""What is settled once all the estimates are in: the headline, differences, adjusted p-values and the decision.

`analysis` calls it after the last scan. It reads no data, only the rows of the results.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from scipy.special import ndtri

from bipartite_spark.estimators import ESTIMATORS, HEADLINE_ORDER, names_where
from bipartite_spark.stats.checks.screening import Screen
from bipartite_spark.stats.decision import cannot_be_measured, decide
from bipartite_spark.stats.design.segment_differences import outcome_differences
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows, Row, not_estimable, segment_label

_NUMBERS = ("estimate", "std_error", "ci_low", "ci_high", "p_value")
_FIRST_EFFECTS = ("marginal", "launch", "relative")
"""Any other effect follows these, in the order in which its estimator gave it."""


def finish_results(
    rows: ResultRows, screens: list[Screen], layout: Layout, options: Options, pooled: Sequence[Row] = ()
) -> None:
    """Complete and sort the results, in place.

    Args:
        rows: The rows of every estimator and check.
        screens: For each segment, the metrics on which no effect can be estimated. Their numbers are withdrawn.
        layout: The order of metrics, segments and arms.
        options: The headline, the correction of p-values, the looks and the decision.
        pooled: What `pooled_estimates` gave, for the differences between segments.
    """
    _withdraw(rows, screens)
    rows.contrasts += outcome_differences([*rows.estimates, *pooled], layout, options)
    failed = list(dict.fromkeys(row["check"] for row in rows.checks if row["verdict"] == "fail"))
    for row in rows.estimates:
        row["headline"] = row["estimator"] == options.headline
    for row in (*rows.estimates, *rows.timeline, *rows.contrasts):
        row["level"] = options.inference.level
        if row.get("headline", True) and failed and row["status"] != "not_estimable":
            _add_note(row, f"Not to be trusted: a check failed ({', '.join(failed)}).")
    if options.inference.looks is not None:
        _describe_look(rows, options)
    _adjust(rows.estimates, options.inference.correction)
    _adjust(rows.contrasts, options.inference.correction)
    # `direct` always counts every unit in full, so it is no yardstick for an estimate that does not.
    if options.estimand == "total" and not layout.set_aside:
        _compare_with_direct(rows, options)
    if options.decision:
        for arm in range(len(layout.arms)):
            decide(
                rows, options.decision, layout.arm_label(arm), failed, options.lower_is_better, _scope(layout, options)
            )
    _sort(rows.estimates, layout, options)


def _scope(layout: Layout, options: Options) -> str:
    """What the decision leaves out of account, if anything."""
    sentences = []
    if layout.set_aside:
        sentences.append(f"This is without the units set aside, which hold {layout.set_aside_share:.0%} of the weight.")
    if options.estimand == "typical":
        sentences.append("This is for a typical outcome unit, with large ones weighed down.")
    return " ".join(sentences)


def _describe_look(rows: ResultRows, options: Options) -> None:
    overall, level = options.inference.level, 1 - 2 * options.tail
    widening = ndtri(options.tail) / ndtri((1 - overall) / 2) - 1
    message = (
        f"Intervals are widened by about {widening:.0%}, to a level of {level:.3%}, so that {overall:.0%} holds over "
        "all looks. P-values are scaled to match."
    )
    rows.check("looks", "info", message, value=level)


def _add_note(row: Row, note: str) -> None:
    row["note"] = f"{note} {row.get('note') or ''}".strip()


def _withdraw(rows: ResultRows, screens: list[Screen]) -> None:
    """Take back every number on a metric that was screened out."""
    reasons = {
        (metric, segment_label(screen.segment)): why for screen in screens for metric, why in screen.reasons.items()
    }
    for row in rows.estimates:
        reason = reasons.get((row["metric"], row.get("segment")))
        # The screening looks at outcome units, and says nothing of the diversion units' totals.
        if reason and not ESTIMATORS[row["estimator"]].compares_diversion_units:
            row.update(dict.fromkeys(_NUMBERS), **not_estimable(reason))
    for row in (*rows.timeline, *rows.contrasts):
        # So far these all rest on every outcome unit: their segments are those of diversion units.
        if reason := reasons.get((row["metric"], None)):
            row.update(dict.fromkeys(_NUMBERS), **not_estimable(reason))
    for table in (rows.dose_response, rows.replicates):
        table[:] = [row for row in table if (row["metric"], row["segment"]) not in reasons]


def _adjust(rows: list[Row], correction: str) -> None:
    """A family is one estimator's tests of one effect, over all metrics, segments and arms.

    In `contrasts`, each side's differences are a family apart, and so are the segments' own effects.
    """
    families = defaultdict(list)
    for row in rows:
        if row.get("p_value") is not None:
            families[row["estimator"], row["effect"], row.get("side"), row.get("versus") is None].append(row)
    for family in families.values():
        adjusted = [row["p_value"] for row in family]
        if correction != "none":
            from statsmodels.stats.multitest import multipletests

            adjusted = multipletests(adjusted, method={"holm": "holm", "bh": "fdr_bh"}[correction])[1]
        for row, p_value in zip(family, adjusted, strict=True):
            row["p_adjusted"] = p_value


def _compare_with_direct(rows: ResultRows, options: Options) -> None:
    """Add the check `cannibalisation`: the share of the diversion units' own gain that a launch would not bring."""
    launches = {
        (row["estimator"], row["metric"], row.get("arm")): row
        for row in rows.estimates
        if row["effect"] == "launch" and row["status"] == "ok" and row.get("segment") is None
    }
    trusted = names_where(lambda row: row.can_decide, filter(None, [options.headline, *HEADLINE_ORDER]))
    for (estimator, metric, arm), direct in launches.items():
        overall = next((launches[name, metric, arm] for name in trusted if (name, metric, arm) in launches), None)
        if not ESTIMATORS[estimator].compares_diversion_units or not overall or cannot_be_measured(rows, metric, arm):
            continue
        is_lower = metric in options.lower_is_better
        if direct["ci_high"] < 0 if is_lower else direct["ci_low"] > 0:
            share, *ends = (1 - overall[end] / direct["estimate"] for end in ("estimate", "ci_low", "ci_high"))
            message = _cannibalisation(metric, is_lower, share, min(ends), max(ends))
            rows.check("cannibalisation", "info", message, value=share, metric=metric, arm=arm, estimator=estimator)


def _cannibalisation(metric: str, is_lower: bool, share: float, low: float, high: float) -> str:
    change, fate, verb = ("fall", "passed on to", "remove") if is_lower else ("lift", "taken from", "add")
    gain = f"the {change} in {metric} that the test between diversion units shows"
    span = f"{low:.0%} to {high:.0%} over the interval of the launch effect"
    if low > 0:
        return f"About {share:.0%} of {gain} was {fate} rivals ({span})."
    if high < 0:
        return f"A launch would {verb} more than {gain}: treatment helps untreated units too."
    return f"It is not clear that any of {gain} was {fate} rivals ({span})."


def _sort(estimates: list[Row], layout: Layout, options: Options) -> None:
    """The headline first; then in the order of the settings."""
    segments = {name: place for place, name in enumerate([None, *map(segment_label, layout.segments)])}
    metrics = {name: place for place, name in enumerate([*layout.metrics, *layout.ratios])}
    effects = {name: place for place, name in enumerate(_FIRST_EFFECTS)}
    estimates.sort(
        key=lambda row: (
            not row["headline"],
            segments[row.get("segment")],
            metrics[row["metric"]],
            row.get("arm") or "",
            options.estimators.index(row["estimator"]),
            effects.get(row["effect"], len(effects)),
        )
    )
