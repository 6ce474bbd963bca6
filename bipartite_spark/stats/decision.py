"""The launch decision: ship, don't ship, or inconclusive.

`verdicts` calls it once for each treated arm. It reads the headline's intervals, and adds a row to the checks.
"""

from __future__ import annotations

from collections.abc import Collection

from bipartite_spark.settings.analysis import Decision
from bipartite_spark.settings.values import both_spellings, may_be_percentage
from bipartite_spark.stats.results import ResultRows, Row

_VERDICTS = {1: "Ship", -1: "Don't ship", 0: "Inconclusive"}
_NO_ROW: Row = {"status": "not_estimable", "estimator": None}


def decide(
    rows: ResultRows,
    decision: Decision,
    arm: str | None,
    failed: list[str],
    lower_is_better: Collection[str] = (),
    scope: str = "",
) -> None:
    """Add the check `decision`: its value is 1 to ship, −1 not to, and 0 when inconclusive.

    Args:
        rows: The results, with the headline marked. They are changed in place.
        decision: The primary metric and the guardrails.
        arm: The treated arm's label, or None if there is only one.
        failed: The names of the checks that failed. Any makes the decision inconclusive.
        lower_is_better: The metrics that should fall. It turns the primary metric round, and no guardrail: a floor
            or a ceiling already says which way is bad.
        scope: A last sentence for the message, where the estimates do not speak for the whole market.
    """
    headline = {
        (row["metric"], row["effect"]): row
        for row in rows.estimates
        if row["headline"] and row.get("segment") is None and row.get("arm") == arm
    }
    primary = headline.get((decision.primary, "launch"), _NO_ROW)
    if cannot_be_measured(rows, decision.primary, arm):
        findings = [(0, f"this test cannot measure {decision.primary} (see the check cannot_measure)")]
    else:
        findings = [_primary(decision.primary, primary, decision.primary in lower_is_better)]
    for name, guardrail in decision.guardrails.items():
        row = headline.get((name, "relative"), _NO_ROW)
        is_floor, bound = guardrail.at_least is not None, guardrail.bound
        findings.append(_guardrail(name, bound, is_floor, row))
        if may_be_percentage(bound) and _guardrail(name, bound / 100, is_floor, row)[0] != findings[-1][0]:
            message = (
                f"The guardrail of {name} is read as {bound:+.0%}, and {bound / 100:+.1%} would be judged otherwise. "
                f"{both_spellings(bound)}"
            )
            rows.check("guardrail_scale", "warn", message, value=bound, metric=name, arm=arm)
    value = min(side for side, _ in findings)
    reasons = [reason for side, reason in findings if side == value]
    if failed:
        value, reasons = 0, [f"a check failed ({', '.join(failed)}), so the estimates are not to be trusted"]
    message = f"{_VERDICTS[value]}: {'; '.join(reasons)}. {scope}".strip()
    rows.check(
        "decision", "info", message, value=value, metric=decision.primary, arm=arm, estimator=primary["estimator"]
    )


def cannot_be_measured(rows: ResultRows, metric: str, arm: str | None) -> bool:
    """Whether the check `cannot_measure` fired for this metric and arm, on all outcome units."""
    return any(
        (row["check"], row.get("metric"), row.get("segment")) == ("cannot_measure", metric, None)
        and row.get("arm") in (None, arm)
        and row["verdict"] != "pass"
        for row in rows.checks
    )


def _primary(metric: str, row: Row, is_lower: bool) -> tuple[int, str]:
    if row["status"] != "ok":
        return 0, f"{metric} has no interval"
    if row["ci_low"] <= 0 <= row["ci_high"]:
        return 0, f"the interval of {metric} includes zero"
    has_risen = row["ci_low"] > 0
    reason = f"the interval of {metric} is {'above' if has_risen else 'below'} zero"
    return (-1 if has_risen == is_lower else 1), f"{reason}, and lower is better" if is_lower else reason


def _guardrail(metric: str, bound: float, is_floor: bool, row: Row) -> tuple[int, str]:
    if row["status"] != "ok":
        return 0, f"the guardrail {metric} has no interval"
    limit = f"its {'floor' if is_floor else 'ceiling'} of {bound:+.1%}"
    above, below = row["ci_low"] >= bound, row["ci_high"] <= bound
    if above if is_floor else below:
        return 1, f"{metric} is safely {'above' if is_floor else 'below'} {limit}"
    if below if is_floor else above:
        return -1, f"{metric} is {'below' if is_floor else 'above'} {limit}"
    return 0, f"the interval of {metric} reaches past {limit}"
