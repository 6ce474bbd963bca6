"""The headline effect on one metric, in a number and a plain sentence.

The first screen shows one such card for each of the first few metrics and arms.
"""

from __future__ import annotations

from bipartite_spark.report import formatting
from bipartite_spark.report.page import Card, Tone
from bipartite_spark.report.tables import (
    AB_TEST,
    UNMEASURED,
    Row,
    Subject,
    Tables,
    has_answer,
    leading_row,
    text_or_none,
)
from bipartite_spark.report.wording import DIRECT_CAVEAT, Words, in_one, is_relative, name_of, shown

Detail = tuple[str, str, str]
"""A line under the large number: a name, a value and a remark."""


def card(tables: Tables, words: Words, subject: Subject) -> Card:
    """Make the card of one metric and arm. If any check failed, it gives the numbers but claims no effect in words.

    Args:
        tables: The stored rows of the run.
        words: The run's terms for its units and scales.
        subject: One of `tables.headline_subjects`.
    """
    effects = tables.effects(subject, tables.headline)
    row, title = tables.leading(subject), name_of(subject) + _role(tables, subject[0])
    own_rows = [effects[effect] for effect in ("marginal", "launch", "relative") if effect in effects]
    notes = " ".join(dict.fromkeys(filter(None, (text_or_none(own.note) for own in own_rows))))
    if row.note == UNMEASURED:
        return Card(title, "Cannot be measured", text=_instead(tables, words, subject))
    if not has_answer(row):
        return Card(title, "No estimate", text=notes)
    estimate, interval = shown(row)
    if row.status != "ok":
        return Card(title, "No interval", text=notes)
    is_trusted = not (tables.checks.verdict == "fail").any()
    text = f"{_sentence(tables, words, subject, row)} {notes}" if is_trusted else notes
    tone = _tone(tables, words, row) if is_trusted and tables.layout.is_experiment else "plain"
    if tone != "plain":
        lower = ", since lower is better" if words.definition(row.metric).get("better") == "lower" else ""
        within = ", but within its guardrail" if tone == "bad" and _is_within_guardrail(tables, row) else ""
        text = f"{tone.capitalize()}{within or lower}. {text}"
    if share := words.definition(row.metric).get("winsorize"):
        text += f" Values are capped at their {share} quantile, and so are the totals."
    details = _details(tables, words, effects, row)
    if tables.settings["inference"]["correction"] != "none":
        details.append(("p, adjusted for many tests", formatting.p_value(row.p_adjusted), ""))
    unit = f"per {words.step(row.estimator)} · " if row.effect == "marginal" else ""
    figure = estimate if row.effect == "relative" else words.in_unit(row.metric, estimate)
    widened = ", widened for the looks" if tables.is_widened else ""
    return Card(title, figure, f"{unit}{words.interval}{widened}: {interval}", text, details, tone)


def _tone(tables: Tables, words: Words, row: Row) -> Tone:
    """Whether a clear change is good or bad, by `better`. A ceiling on a metric that should rise leaves it open."""
    is_lower = words.definition(row.metric).get("better") == "lower"
    if row.ci_low <= 0 <= row.ci_high or (_guardrail(tables, row).get("at_most") is not None and not is_lower):
        return "plain"
    return "good" if (row.estimate < 0) == is_lower else "bad"


def _guardrail(tables: Tables, row: Row) -> dict[str, float | None]:
    return (tables.settings["decision"] or {}).get("guardrails", {}).get(row.metric, {})


def _is_within_guardrail(tables: Tables, row: Row) -> bool:
    floor, ceiling = (_guardrail(tables, row).get(side) for side in ("at_least", "at_most"))
    is_safe = (floor is not None and row.ci_low >= floor) or (ceiling is not None and row.ci_high <= ceiling)
    return row.effect == "relative" and is_safe


def _instead(tables: Tables, words: Words, subject: Subject) -> str:
    """What the A/B test between diversion units shows, for a metric whose launch effect the test cannot measure."""
    direct = leading_row(tables.effects(subject, AB_TEST))
    if not has_answer(direct) or direct.status != "ok":
        return ""
    return f"An A/B test between {words.diversion_units} shows {in_one(direct)}. {DIRECT_CAVEAT}"


def _role(tables: Tables, metric: str) -> str:
    decision = tables.settings["decision"]
    if not decision:
        return ""
    roles = ["primary"] if metric == decision["primary"] else []
    for side, bound in decision["guardrails"].get(metric, {}).items():
        if bound is not None:
            roles.append(f"guardrail: {side.replace('_', ' ')} {formatting.percent(bound, signed=True)}")
    return "".join(f" · {role}" for role in roles)


def _sentence(tables: Tables, words: Words, subject: Subject, row: Row) -> str:
    metric, arm = subject
    if row.effect == "marginal":
        cause = f"One more {words.step(row.estimator)}"
    else:
        every = f"every {words.diversion_unit} in the test" + (
            ", but for those set aside," if tables.layout.set_aside else ""
        )
        cause = f"Treating {every}" if arm is None else f"Giving {arm} to {every}"
    per = "" if row.effect == "relative" or metric in tables.layout.ratios else f" per {words.row}"
    sizes = formatting.estimate_and_ends(row.estimate, row.ci_low, row.ci_high, relative=row.effect == "relative")
    size, low, high = (text.lstrip("+−") for text in sizes)
    if row.effect != "relative":
        size, low, high = (words.in_unit(metric, text) for text in (size, low, high))
    if tables.is_typical:
        metric = f"a typical {words.outcome_unit}'s {metric}"
    if row.ci_low <= 0 <= row.ci_high:
        return f"No clear effect. {cause} could lower {metric} by up to {low} or raise it by up to {high}{per}."
    if not tables.layout.is_experiment:
        return f"{cause} goes with {size} {'more' if row.estimate > 0 else 'less'} in {metric}{per}."
    return f"{cause} would {'raise' if row.estimate > 0 else 'lower'} {metric} by {size}{per}."


def _details(tables: Tables, words: Words, effects: dict[str, Row], leading: Row) -> list[Detail]:
    def detail(name: str, row: Row, times: float = 1.0) -> Detail:
        estimate, interval = shown(row, times)
        is_amount = not is_relative(row.effect) and not words.is_share(row.metric)
        return name, words.in_unit(row.metric, estimate) if is_amount else estimate, f"({interval})"

    row = effects["launch"] if leading.effect == "relative" else leading
    is_ratio, details = row.metric in tables.layout.ratios, []
    is_share = words.is_share(row.metric)
    if leading.effect == "relative":
        per = f"Per {'typical ' if tables.is_typical else ''}{words.row}"
        name = "Change in the ratio" if is_ratio else "In percentage points" if is_share else per
        details.append(detail(name, row, 100 if is_share else 1))
    if not is_ratio and tables.effects_add_up:
        details.append(detail(f"All {row.units:,} {words.rows}", row, row.units))
    mean = tables.summary("metric_mean").get(row.metric, 0)
    if leading.effect == "relative" and leading.estimate:
        baseline = row.estimate / leading.estimate
        value = formatting.percent(baseline) if is_share else words.in_unit(row.metric, formatting.number(baseline))
        details.append(("With nothing treated" if is_ratio or is_share else "Mean with nothing treated", value, ""))
    elif mean > 0:
        lift = formatting.percent(row.estimate / mean, signed=True)
        details.append((f"Against the observed mean of {formatting.number(mean)}", lift, ""))
    for effect, name in (("relative_adopted", "If all used it"), ("relative_whole", "With those set aside")):
        if (further := effects.get(effect)) is not None and further.status == "ok":
            details.append(detail(name, further) if effect == "relative_adopted" else (name, shown(further)[1], ""))
    return details
