"""The decision's rules, repeated looks and corrections for many tests."""

from datetime import date, timedelta

import numpy as np
import pytest
from scipy.stats import false_discovery_control

from bipartite_spark.settings.analysis import Decision, Inference, Schedule
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import Trial
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.decision import decide
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.options import Options, error_share
from bipartite_spark.stats.results import ResultRows, ResultTables
from bipartite_spark.stats.verdicts import finish_results

MARKET = Marketplace.create(2000, 400)
TRIAL = Trial.draw(MARKET, [Treatment(0.3, 0.1)], np.random.default_rng(0))
DAYS = tuple(date(2025, 3, 4) + timedelta(day) for day in range(21))
FLOOR, CEILING = {"at_least": -0.03}, {"at_most": 0.03}


def run(data, **options):
    return ResultTables.of(analyse(data, Options(("erl",), headline="erl", **options)))


def estimate(metric, effect, ends, **others):
    interval = {"status": "ok", "ci_low": ends[0], "ci_high": ends[1]} if ends else {"status": "unbounded"}
    return {"metric": metric, "effect": effect, "estimator": "erl", "headline": True} | interval | others


@pytest.mark.parametrize(
    ("primary", "bound", "guardrail", "failed", "value", "reason"),
    [
        ((1, 2), FLOOR, (-0.02, 0.1), [], 1, "Ship: the interval of gmv is above zero; aov is safely above"),
        ((1, 2), CEILING, (-0.1, 0.02), [], 1, "aov is safely below its ceiling of +3.0%"),
        ((1, 2), FLOOR, (-0.04, 0.1), [], 0, "Inconclusive: the interval of aov reaches past its floor of -3.0%."),
        ((1, 2), CEILING, (0.0, 0.04), [], 0, "reaches past its ceiling"),
        ((1, 2), FLOOR, (-0.09, -0.04), [], -1, "Don't ship: aov is below its floor"),
        ((-1, 2), CEILING, (0.04, 0.09), [], -1, "Don't ship: aov is above its ceiling"),
        ((-1, 2), FLOOR, (0.0, 0.1), [], 0, "Inconclusive: the interval of gmv includes zero."),
        ((-2, -1), FLOOR, (-0.04, 0.1), [], -1, "Don't ship: the interval of gmv is below zero."),
        (None, FLOOR, (0.0, 0.1), [], 0, "gmv has no interval"),
        ((1, 2), FLOOR, None, [], 0, "the guardrail aov has no interval"),
        ((1, 2), FLOOR, (0.0, 0.1), ["sample_ratio"], 0, "a check failed (sample_ratio)"),
        ((-2, -1), FLOOR, (0.0, 0.1), ["graph_changed"], 0, "a check failed (graph_changed)"),
    ],
)
def test_the_rules(primary, bound, guardrail, failed, value, reason):
    ignored = [estimate("gmv", "launch", (-9, -8), **own) for own in ({"segment": "a=b"}, {"headline": False})]
    rows = ResultRows([estimate("gmv", "launch", primary), estimate("aov", "relative", guardrail), *ignored])
    decide(rows, Decision(primary="gmv", guardrails={"aov": bound}), None, failed)
    (row,) = rows.checks
    assert row["value"] == value
    assert reason in row["message"]


@pytest.mark.parametrize(
    ("ceiling", "ends", "warns"), [(5, (0.1, 0.2), True), ("500%", (0.1, 0.2), False), (5, (0.01, 0.02), False)]
)
def test_a_ceiling_that_may_lack_its_percent_sign_warns_where_that_matters(ceiling, ends, warns):
    rows = ResultRows([estimate("gmv", "launch", (1, 2)), estimate("returns", "relative", ends)])
    decide(rows, Decision(primary="gmv", guardrails={"returns": {"at_most": ceiling}}), None, [])
    *warnings, decision = rows.checks
    assert "below its ceiling of +500.0%" in decision["message"]
    assert ["Write 5% or 0.05" in row["message"] for row in warnings] == ([True] if warns else [])


@pytest.mark.parametrize(
    ("primary", "guardrail", "value", "reason"),
    [
        ((-2, -1), (-0.1, 0.02), 1, "Ship: the interval of tickets is below zero, and lower is better; returns is"),
        ((1, 2), (-0.1, 0.02), -1, "Don't ship: the interval of tickets is above zero, and lower is better."),
        ((-1, 2), (-0.1, 0.02), 0, "Inconclusive: the interval of tickets includes zero."),
        ((-2, -1), (0.04, 0.09), -1, "Don't ship: returns is above its ceiling"),
    ],
)
def test_lower_is_better_turns_the_primary_metric_round_and_no_guardrail(primary, guardrail, value, reason):
    rows = ResultRows([estimate("tickets", "launch", primary), estimate("returns", "relative", guardrail)])
    decide(rows, Decision(primary="tickets", guardrails={"returns": CEILING}), None, [], {"tickets", "returns"})
    assert rows.checks[0]["value"] == value
    assert reason in rows.checks[0]["message"]


@pytest.mark.parametrize(("metric", "verdict", "value"), [("gmv", "warn", 0), ("aov", "warn", 1), ("gmv", "pass", 1)])
def test_a_primary_metric_that_cannot_be_measured_is_inconclusive(metric, verdict, value):
    rows = ResultRows([estimate("gmv", "launch", (1, 2))])
    rows.check("cannot_measure", verdict, "", metric=metric)
    decide(rows, Decision(primary="gmv"), None, [])
    assert rows.checks[-1]["value"] == value
    assert ("cannot measure gmv" in rows.checks[-1]["message"]) == (value == 0)


def finished(sign=1, layout=None, checks=(), **options):
    """The checks, given that diversion units gained 10 and a launch would bring 3 to 5."""
    launches = {"erl": (4, 3, 5), "direct": (10, 9, 11)}
    rows = ResultRows(
        [
            estimate("gmv", "launch", sorted([sign * low, sign * high]), estimator=name, estimate=sign * value)
            for name, (value, low, high) in launches.items()
        ]
    )
    rows.checks += checks
    layout = Layout(rows=9, metrics=("gmv",), arms=("treated",), **layout or {})
    finish_results(rows, [], layout, Options(tuple(launches), headline="erl", **options))
    return [row["message"] for row in rows.checks]


def test_cannibalisation_is_judged_on_a_change_for_the_better():
    lower = {"lower_is_better": frozenset({"gmv"})}
    shown = "in gmv that the test between diversion units shows was"
    span = "rivals (50% to 70% over the interval of the launch effect)."
    assert finished() == [f"About 60% of the lift {shown} taken from {span}"]
    assert finished(-1, **lower) == [f"About 60% of the fall {shown} passed on to {span}"]
    assert finished(-1) == finished(**lower) == []


def test_cannibalisation_is_not_judged_between_different_estimands():
    assert finished(estimand="typical") == []
    assert finished(layout={"set_aside": [{"side": "diversion", "unit": "s1", "share": 0.3}]}) == []
    assert finished(checks=[{"check": "cannot_measure", "metric": "gmv", "verdict": "warn", "message": "?"}]) == ["?"]


def test_a_decision_says_what_it_leaves_out():
    aside = {"set_aside": [{"side": "diversion", "unit": "s1", "share": 0.3}], "set_aside_share": 0.3}
    (message,) = finished(layout=aside, estimand="typical", decision=Decision(primary="gmv"))
    assert message.startswith("Ship: the interval of gmv is above zero. This is without the units set aside")
    assert "30% of the weight. This is for a typical outcome unit" in message


def test_each_arm_gets_its_own_decision():
    lifts = [Treatment(conversion=0.5), Treatment(conversion=-0.4)]
    data = Trial.draw(MARKET, lifts, np.random.default_rng(0)).dataset()
    decisions = run(data, decision=Decision(primary="orders")).checks.query("check == 'decision'")
    assert dict(zip(decisions.arm, decisions.value, strict=True)) == {"treated_1": 1, "treated_2": -1}


def test_the_looks_share_the_error_rate():
    assert [error_share(DAYS, day) for day in DAYS] == pytest.approx([1 / 40] * 20 + [1 / 2])
    assert error_share(DAYS[:1], DAYS[0]) == error_share(None, DAYS[0]) == 1
    weekly = Schedule(first=DAYS[0], every_days=7)
    assert [error_share(weekly, day) for day in DAYS[::7]] == pytest.approx([1 / 2, 1 / 6, 1 / 12])


def test_a_look_is_the_plain_analysis_at_a_stricter_level():
    look = run(TRIAL.dataset(), inference=Inference(looks=DAYS), as_of=DAYS[3])
    strict = run(TRIAL.dataset(), inference=Inference(level=1 - 0.05 / 40)).estimates
    np.testing.assert_allclose(look.estimates[["ci_low", "ci_high"]], strict[["ci_low", "ci_high"]])
    np.testing.assert_allclose(look.estimates.p_value, np.minimum(40 * strict.p_value, 1))
    assert look.checks.query("check == 'looks'").value.item() == pytest.approx(0.99875)


def test_an_interval_reaches_zero_at_the_level_of_its_p_value():
    p_value = run(TRIAL.dataset()).estimates.p_value[0]
    gmv = run(TRIAL.dataset(), inference=Inference(level=1 - p_value)).estimates.query("metric == 'gmv'")
    np.testing.assert_allclose(gmv.ci_low * gmv.ci_high, 0, atol=1e-6)


def holm(p_values):
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


@pytest.mark.parametrize(("name", "correct"), [("none", np.array), ("holm", holm), ("bh", false_discovery_control)])
def test_a_correction_spans_metrics_and_segments_and_changes_p_adjusted_alone(name, correct):
    data = TRIAL.dataset(with_segments=True)
    plain, corrected = (run(data, inference=Inference(correction=each)).estimates for each in ("none", name))
    assert corrected.drop(columns="p_adjusted").equals(plain.drop(columns="p_adjusted"))
    launch = corrected.query("effect == 'launch'")
    assert len(launch) == 12
    np.testing.assert_allclose(launch.p_adjusted, correct(launch.p_value.to_numpy()))
