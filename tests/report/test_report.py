"""What the page says, against the tables that it is drawn from."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
import report_support as support
import statsmodels.api as sm
from report_support import AWKWARD, BUYERS, Page

from bipartite_spark.report import notebook_summary, write_report
from bipartite_spark.stats.engine.from_arrays import experiment, observational


@pytest.fixture(scope="module")
def plain():
    return support.plain_tables()


@pytest.fixture(scope="module")
def events():
    return support.event_tables()


def stored(tables, metric, effect, estimator="erl"):
    rows = tables.estimates[tables.estimates.segment.isna()]
    return rows.set_index(["metric", "effect", "estimator"]).loc[metric, effect, estimator]


def first_screen(tables):
    return Page(notebook_summary(tables)).first_screen


def test_the_report_of_an_experiment(plain):
    html = write_report(plain)
    page, lift, launch = Page(html), stored(plain, "spend", "relative"), stored(plain, "spend", "launch")
    assert f"would raise spend by {lift.estimate:.1%}." in page.first_screen
    assert f"95% interval: {lift.ci_low:+.1%} to {lift.ci_high:+.1%}" in page.first_screen
    assert f"Per buyer {launch.estimate:+.2f} ({launch.ci_low:+.2f} to {launch.ci_high:+.2f})" in page.first_screen
    assert f"All 3,000 buyers {round(launch.estimate * BUYERS, -1):+,.0f}" in page.first_screen
    titles = ["Estimates", "On the way to a launch", "Dose and response", "Overlap, weights and balance", "The graph"]
    assert list(page.sections) == ["", *titles, "Checks", "Settings and inputs"]
    assert {"naive (biased)", "erl (headline)", "dd_gam"} <= set(page.figures[0])
    assert page.tags.count("figure") == page.tags.count("figcaption")
    for text in ("run-1", "1.2.3", "edges Delta version 7", "assignment.probability 0.5"):
        assert text in page.sections["Settings and inputs"]
    assert page.first_screen == first_screen(plain)
    assert len(html) < 400_000


def test_the_report_of_an_event_log(events):
    page = Page(write_report(events))
    assert "Decision: Ship." in page.first_screen
    titles = ("gmv · primary", "aov · guardrail: at least −3.0%", "orders", "converted")
    places = [page.first_screen.index(f"{title} +") for title in titles]
    assert places == sorted(places)
    assert page.first_screen.count("All 3,000 buyers") == 3, "a ratio has no total"
    assert "No clear effect. Treating every seller in the test could lower aov" in page.first_screen
    assert f"In percentage points {100 * stored(events, 'converted', 'launch').estimate:+.2f}" in page.first_screen
    share = 1 - stored(events, "gmv", "launch").estimate / stored(events, "gmv", "launch", "direct").estimate
    assert f"about {share:.0%} of that gain was taken from rival sellers" in page.first_screen
    assert f"{share:.0%} (" in page.sections["Against an A/B test between sellers"]
    german = events.estimates.query("metric == 'gmv' and segment == 'country=DE' and effect == 'relative'")
    assert f"gmv country=DE relative {german.estimate.item():+.1%}" in page.sections["Segments"]
    assert "Dose and response" not in page.sections


def test_a_broken_guardrail_says_do_not_ship():
    tables = support.event_tables(decision={"primary": "gmv", "guardrails": {"orders": {"at_most": 0.01}}})
    assert "Decision: Don't ship. orders is above its ceiling" in first_screen(tables)


def test_a_failed_check_comes_before_the_numbers_and_withdraws_the_claim():
    text = first_screen(support.plain_tables(probability=0.2, estimators=["erl"]))
    assert text.index("Failed check") < text.index("Check assignment.probability") < text.index("95% interval")
    assert "Not to be trusted" in text
    assert "would raise" not in text


def test_weights_alarm_only_where_the_headline_uses_them():
    aside = support.plain_tables(estimators=["erl", "dd_gam"], form="published")
    assert aside.checks.query("check == 'balance'").verdict.tolist() == ["warn"]
    assert "Warning:" not in first_screen(aside)
    assert "dd_gam do not touch the headline" in first_screen(aside)
    text = first_screen(support.plain_tables(estimators=["dd_gam"], form="published"))
    assert "the weights leave an imbalance (dd_gam)" in text


def test_what_has_no_interval_or_no_estimate_says_why():
    _, graph, treated, orders = support.market(sellers=2)
    data = experiment(graph, treated, 0.5, {"spend": orders, "refunds": np.zeros(BUYERS)})
    tables = support.tables_of(data, support.experiment_settings(["spend", "refunds"], estimators=["erl", "naive"]))
    text = Page(write_report(tables)).first_screen
    assert "refunds No estimate The metric is 0 for every unit." in text
    assert "Only 2 sellers have edges." in text
    assert "spend Cannot be measured" in text
    assert "would raise" not in text


def test_the_naive_estimate_is_never_passed_off_as_the_answer():
    assert "There is no headline." in Page(write_report(support.plain_tables(estimators=["naive"]))).first_screen
    chosen = support.plain_tables(estimators=["naive"], headline="naive")
    assert "The headline is the biased baseline." in first_screen(chosen)


def test_observational_data_names_what_the_answer_rests_on():
    random = np.random.default_rng(0)
    age, noise, other = random.normal(size=(3, 500))
    data = observational(age + other, {"spend": 10 + 3 * age + other + noise}, {"age": age})
    outcomes = {"source": "/u.csv", "outcome_unit": "id", "metrics": ["spend"], "exposure": "e", "covariates": ["age"]}
    tables = support.tables_of(data, {"name": "seen", "outcomes": outcomes, "estimators": ["tsls"]})
    page, needed = Page(write_report(tables)), tables.checks.query("check == 'sensitivity'").value.item()
    assert "only if nothing besides age drives both" in page.first_screen
    assert f"{needed:.1%} for spend" in page.first_screen
    assert "One more unit of exposure goes with" in page.first_screen
    assert "The graph" not in page.sections


@pytest.mark.parametrize("form", ["published", "corrected"])
def test_amazon_shows_what_the_number_of_reviews_explains(form):
    tables, units = support.review_tables(form)
    held = [[], [units.confounders], [units.confounders, units.strength]]
    fits = [sm.OLS(units.metrics[:, 0], sm.add_constant(np.column_stack([units.dose, *own]))).fit() for own in held]
    slopes = [fit.params[1] for fit in fits]
    assert list(tables.keyed_summary("linear_slope", "spend").values()) == pytest.approx(slopes)
    page = Page(write_report(tables))
    assert f"spend {slopes[0]:+.1f} {slopes[1]:+.1f}" in page.sections["What is held fixed"]
    assert (f"slope of spend from {slopes[1]:+.1f} to" in page.first_screen) == (form == "published")
    assert "per stratum of exposure" in page.first_screen
    naive = stored(tables, "spend", "marginal", "naive")
    for text in (
        "12,345 reviews",
        "Mean 4.25 –",
        "2 2,400 80.0% 10+ 600 20.0%",
        f"naive (biased) {naive.estimate:.2f} (",
    ):
        assert text in page.sections["The Amazon tables"]


def test_several_dates_are_drawn_with_a_word_on_peeking():
    tables = support.plain_tables(estimators=["erl"], as_of="2026-03-02")
    history = pd.concat([tables.estimates.assign(as_of=day) for day in (None, date(2026, 3, 1), date(2026, 3, 2))])
    page = Page(write_report(replace(tables, history=history)))
    assert "declare inference.looks" in page.sections["By date"]
    assert {"2026-03-01", "2026-03-02"} <= set(page.figures[0])


def test_users_names_stay_text():
    page = Page(write_report(support.plain_tables(AWKWARD, name=AWKWARD, estimators=["erl", "naive"])))
    assert page.first_screen.count('<img src="x.png"> $x^$ & {{ 1 }} 売上') >= 3
    assert any(text.startswith('<img src="x.png"> $x^$ & {{ 1 }} 売') for text in page.figures[0])


def test_the_size_is_bounded_at_the_limits_and_the_page_says_what_is_left_out():
    html = write_report(support.tables_at_the_limits())
    page = Page(html)
    assert len(html.encode()) < 1_000_000
    assert len(page.figures) < 20
    assert page.first_screen.count("Warning: the response bends") == 1
    assert "Shown: 400 of 4,000 effects" in page.first_screen
    assert "Shown: 20 of 200 segments" in page.sections["Segments"]
    assert "Shown: 4 of 200 figures" in page.sections["Periods"]
