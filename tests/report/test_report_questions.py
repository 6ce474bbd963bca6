"""The first screen for a product manager, and the sections on the questions that follow a result."""

import numpy as np
import pytest
from report_support import BUYERS, SELLERS, Page, experiment_settings, market, tables_of
from scipy.sparse import csr_matrix

from bipartite_spark.report import formatting, write_report
from bipartite_spark.report.wording import Words, in_one
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.terminal import as_text, result_view

MARCH = {"time": "at", "window": ["2026-03-02", "2026-03-30"]}


@pytest.fixture(scope="module")
def tables():
    random, graph, treated, orders = market()
    weeks = 7.5 * orders[:, None] + random.normal(size=(BUYERS, 4))
    tickets = 3 - 0.2 * graph @ treated + random.normal(0, 0.3, BUYERS)
    data = experiment(
        graph,
        treated,
        0.5,
        {"gmv": weeks.sum(axis=1), "tickets": tickets, "visits": tickets + random.normal(0, 0.1, BUYERS)},
        timeline={"gmv": weeks},
        segments={"country": random.choice(["DE", "FR"], BUYERS)},
        diversion_segments={"tier": np.where(np.arange(SELLERS) % 4 < 2, "<b>pro</b>", "free")},
        adopted=(random.random(SELLERS) < 0.7) * 1.0,
    )
    metrics = {
        "gmv": {"sum": "amount", "unit": "€"},
        "tickets": {"count": True, "better": "lower"},
        "visits": {"count": True},
    }
    given = experiment_settings(
        metrics,
        {"adopted": "used", "segments": ["tier"]},
        MARCH | {"timeline": "week"},
        estimators=["erl"],
        decision={"primary": "tickets", "guardrails": {"visits": {"at_least": "-50%"}}},
    )
    return tables_of(data, given)


@pytest.fixture(scope="module")
def html(tables):
    return write_report(tables)


def test_the_first_screen_has_the_dates_the_units_and_what_is_good(tables, html):
    screen = Page(html).first_screen
    launch = formatting.number(tables.effects(("gmv", None), "erl")["launch"].estimate, signed=True)
    assert "2 Mar to 29 Mar 2026 (28 days)" in screen
    assert f"Per buyer {launch} €" in screen
    assert "Decision: Ship." in screen
    assert "Good, since lower is better. Treating every seller in the test would lower tickets" in screen
    assert "Bad, but within its guardrail. Treating every seller in the test would lower visits" in screen
    assert [html.count(f'class="card {tone}"') for tone in ("good", "bad")] == [2, 1]


@pytest.mark.parametrize(
    ("window", "as_of", "dates"),
    [
        (["2025-12-29", "2026-01-26"], "2026-01-05", "29 Dec 2025 to 4 Jan 2026 (7 days)"),
        (["2026-03-02", None], None, "from 2 Mar 2026"),
        (["2026-03-02T00:00+01:00", "2026-03-03T00:00+01:00"], None, "1 Mar to 2 Mar 2026 in UTC (1 day)"),
    ],
)
def test_the_dates_are_those_that_were_measured(window, as_of, dates):
    _, graph, treated, orders = market()
    given = experiment_settings(["n"], outcomes=MARCH | {"window": window}, estimators=["erl"], as_of=as_of)
    assert Words(tables_of(experiment(graph, treated, 0.5, {"n": orders}), given)).dates == dates


def test_each_question_has_a_section_with_its_stored_numbers(tables, html):
    page = Page(html)
    gmv = {name: getattr(tables, name).query("metric == 'gmv'") for name in ("estimates", "contrasts", "timeline")}
    expected = {
        "If all used it": gmv["estimates"].query("effect == 'relative_adopted'"),
        "Which sellers": gmv["contrasts"].query("side == 'diversion'"),
        "Segments": gmv["contrasts"].query("side == 'outcome' and effect == 'relative'"),
        "Over time": gmv["timeline"],
    }
    for title, rows in expected.items():
        assert len(rows)
        assert [in_one(row) for row in rows.itertuples() if in_one(row) not in page.sections[title]] == []
    assert any("in the week" in texts for texts in page.figures)
    assert "tier=<b>pro</b>" in page.sections["Which sellers"]
    assert "<b>pro" not in html
    assert "tier=free" in as_text(result_view(tables.estimates, tables.checks, contrasts=tables.contrasts))


def test_a_launch_that_cannot_be_measured_shows_the_cause_and_the_ab_test_and_no_estimate():
    random, treated = np.random.default_rng(0), np.arange(SELLERS) % 2
    graph = csr_matrix(random.random((300, SELLERS)) < 0.5).astype(float)
    sold = {"gmv": 80 + 30 * treated + random.normal(0, 5, SELLERS)}
    data = experiment(graph, treated, 0.5, {"gmv": random.lognormal(3, 1, 300)}, diversion_metrics=sold)
    given = experiment_settings(
        {"gmv": {"sum": "amount"}}, outcomes={"diversion_unit": "seller_id"}, estimators=["erl", "direct"]
    )
    tables = tables_of(data, given)
    stored = tables.history.set_index(["estimator", "effect"]).estimate
    html, printed = write_report(tables), " ".join(as_text(result_view(tables.history, tables.checks)).split())
    for text in (Page(html).first_screen, printed):
        assert "This test cannot measure what a launch would do to gmv" in text
        assert text.count("Exposure hardly varies") == 1
        assert formatting.percent(stored["direct", "relative"], signed=True) in text
        assert "not the effect of a launch" in text
    for text in (" ".join(Page(html).sections.values()), printed):
        assert formatting.number(stored["erl", "launch"], signed=True) not in text
