"""Where a rehearsal lies, how it is drawn, and which remedies are offered. No engine is used."""

from dataclasses import replace
from datetime import date, timedelta
from itertools import islice

import numpy as np
import pytest
import yaml
from scipy.sparse import csr_matrix, identity
from scipy.stats import norm

from bipartite_spark.pipeline.rehearsals import rehearsal_options
from bipartite_spark.planning import remedies
from bipartite_spark.planning.designs import Design
from bipartite_spark.planning.log_profile import MarketColumn
from bipartite_spark.planning.power import History, analyse_draws, sensitivities
from bipartite_spark.planning.redraws import redraws
from bipartite_spark.planning.windows import CannotRehearse, Extent, day_text, stage
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.settings.values import parse_moment
from bipartite_spark.stats.engine.from_arrays import Entry, experiment
from bipartite_spark.stats.options import Options

OPTIONS = Options(("erl",))
LOG = {"source": "/orders.csv", "time": "at", "outcome_unit": "buyer"}
BEFORE, TEST = ["2026-03-01", "2026-03-29"], ["2026-03-29", "2026-04-12"]
CONF = {
    "name": "test",
    "edges": {**LOG, "diversion_unit": "seller", "window": BEFORE},
    "realized_edges": {"window": TEST},
    "outcomes": {**LOG, "window": TEST, "before": BEFORE, "metrics": {"gmv": {"sum": "amount"}}},
}


def settings(*overrides, **blocks):
    return load_settings(CONF | blocks, overrides, "plan")


def staged(given, first, last=None, **firsts):
    def extent(place, before):
        start = firsts.get(place.replace(".", "_"), first)
        end = parse_moment(last) if last else before
        return Extent(parse_moment(start), end, end, 1000) if start else Extent(None, None, None)

    return stage(given, extent, earlier=False)


def days(window):
    return [day_text(moment) for moment in window]


def test_a_long_log_moves_every_window_back_by_the_length_of_the_test():
    second_week = "outcomes.metrics.kept={any: true, window: [2026-04-05, 2026-04-12]}"
    staging = staged(settings(second_week), "2025-01-01")
    moved = staging.moved
    assert staging.is_whole
    assert days(moved.edges.window) == days(moved.outcomes.before) == ["2026-02-15", "2026-03-15"]
    assert days(moved.outcomes.window) == days(moved.realized_edges.window) == ["2026-03-15", "2026-03-29"]
    assert days(moved.outcomes.metrics["kept"].window) == ["2026-03-22", "2026-03-29"]


def test_a_short_log_shrinks_every_window_alike():
    staging = staged(settings(), "2026-03-08")
    assert (staging.is_whole, staging.placement.scale) == (False, pytest.approx(21 / 35))
    assert days(staging.moved.edges.window) == ["2026-03-08", "2026-03-21"]
    assert days(staging.moved.outcomes.window) == ["2026-03-21", "2026-03-29"]


@pytest.mark.parametrize(
    ("overrides", "last", "played"),
    [
        ([], "2026-03-20", ["2026-03-06", "2026-03-20"]),  # the log ends before the test starts
        (["as_of=2026-04-05"], None, ["2026-03-22", "2026-03-29"]),  # a look after one week
        # A ramp may lie between the earlier windows and the test.
        (
            [f"{key}=[2026-03-01, 2026-03-22]" for key in ("edges.window", "outcomes.before")],
            None,
            ["2026-03-08", "2026-03-22"],
        ),
    ],
)
def test_the_rehearsal_ends_with_the_untreated_rows(overrides, last, played):
    assert days(staged(settings(*overrides), "2025-01-01", last).moved.outcomes.window) == played


def test_a_table_without_earlier_rows_leaves_only_its_own_metrics_out():
    tickets = {**LOG, "source": "/tickets.csv", "window": TEST, "metrics": {"tickets": {"count": True}}}
    orders = CONF["outcomes"] | {"metrics": {"gmv": {"sum": "amount"}, "rate": {"ratio": ["tickets", "gmv"]}}}
    staging = staged(settings(outcomes=[orders, tickets]), "2025-01-01", outcomes_1=None)
    assert set(staging.left_out) == {"tickets", "rate"}
    assert list(staging.moved.aggregates) == ["gmv"]


@pytest.mark.parametrize(
    ("blocks", "first", "needed"),
    [
        (
            {"outcomes": {"source": "/buyers.csv", "outcome_unit": "buyer", "metrics": ["gmv"]}},
            "2025-01-01",
            "as events",
        ),
        ({"realized_edges": {"source": "/now.csv", "time": None, "window": None}}, "2025-01-01", "has no `time`"),
        ({}, None, "too few rows from before 2026-03-29"),
        ({}, "2026-03-27", "too little time"),
    ],
)
def test_what_cannot_be_rehearsed_says_what_is_needed(blocks, first, needed):
    with pytest.raises(CannotRehearse, match=needed):
        staged(settings(**blocks), first)


def test_a_redraw_is_the_experiment_with_that_assignment():
    random = np.random.default_rng(0)
    graph, later = (csr_matrix(random.poisson(0.5, (300, 24)) * 1.0) for _ in range(2))
    given = {"metrics": {"y": random.normal(size=300)}, "realized": later, "arms": ("a", "b")}
    data = experiment(graph, np.zeros(24), 1 / 3, blocks=np.arange(24) // 6, **given)
    seen = set()
    for drawn in islice(redraws(data.units, data.diversion_units, 0), 5):
        arm = drawn.diversion_units.arm[np.searchsorted(drawn.diversion_units.key, data.diversion_units.key)] + 1
        assert (np.sort(arm.reshape(4, 6)) == [0, 0, 1, 1, 2, 2]).all()
        direct = experiment(graph, arm, 1 / 3, **given).units
        for column in ("exposure", "arm_exposure", "planned_exposure", "own_variation"):
            np.testing.assert_allclose(getattr(drawn.units, column), getattr(direct, column))
        np.testing.assert_array_equal(drawn.units.links.gather(direct.strength), direct.links.gather(direct.strength))
        seen.add(tuple(arm))
    assert len(seen) == 5


def test_a_redraw_of_staggered_entry_treats_a_unit_from_its_entry_or_never():
    present = np.tile([1.0, 0.25], 2000)
    entry = Entry(np.zeros(4000), 0.3 * present, 0.21 * present**2)
    data = experiment(csr_matrix(identity(4000)), np.zeros(4000), 0.3, {"y": present}, entry=entry)
    share = next(redraws(data.units, data.diversion_units, 0)).units.exposure / present
    assert set(share.round(9)) == {0, 1}
    assert share.mean() == pytest.approx(0.3, abs=3 * np.sqrt(0.21 / 4000))


@pytest.mark.parametrize(
    ("looks", "tail", "noise"), [(None, 0.025, 1), (None, 0.025, 0.5), ("[2026-04-05, 2026-04-12]", 0.0125, 1)]
)
def test_with_one_seller_for_each_buyer_the_width_is_the_textbook_one(looks, tail, noise):
    outcome = np.random.default_rng(0).normal(10, 2, 2000)
    data = experiment(csr_matrix(identity(2000)), np.zeros(2000), 0.5, {"y": outcome})
    options = rehearsal_options(settings(*([f"inference.looks={looks}"] if looks else [])))
    draws = islice(redraws(data.units, data.diversion_units, 0), 40)
    found = analyse_draws(draws, options, {}, noise=noise, until_settled=True)["y"]
    error = noise * outcome.std() / np.sqrt(2000 / 4) / outcome.mean()
    assert found.width == pytest.approx(2 * norm.isf(tail) * error, rel=0.02)
    assert len(found.widths) < 40


def test_a_daily_look_is_that_of_the_last_day():
    given = settings("inference.looks={first: 2026-03-30, every_days: 1}")
    options = rehearsal_options(given, parse_moment("2026-04-12"))
    assert (options.as_of, options.error_share) == (date(2026, 4, 12), pytest.approx(1 / (14 * 15)))


def test_a_plan_is_per_outcome_unit_and_weighted_as_the_analysis():
    random = np.random.default_rng(1)
    outcome, buyer = random.gamma(2, size=600), np.arange(600) // 3
    weight = random.uniform(1, 5, 200)[buyer]
    history = History(csr_matrix(identity(600)), {"y": outcome}, unit=buyer, market=np.arange(600) % 3, weight=weight)
    found = sensitivities(history, Design.bernoulli(np.arange(600), 0.5), OPTIONS, 20)["y"]
    assert found.level == pytest.approx(3 * np.average(outcome, weights=weight))
    assert found.detectable(0.5) / found.level == pytest.approx(found.width / 2, rel=0.15)


def test_where_lower_is_better_the_detectable_effect_is_a_fall():
    outcome, design = np.random.default_rng(2).lognormal(size=300), Design.bernoulli(np.arange(300), 0.2)
    falling, rising = (
        sensitivities(History(csr_matrix(identity(300)), {"y": sign * outcome}), design, options, 20)["y"]
        for sign, options in ((1, replace(OPTIONS, lower_is_better=frozenset("y"))), (-1, OPTIONS))
    )
    np.testing.assert_allclose(falling.thresholds, rising.thresholds)


def test_a_market_is_chosen_by_its_name_and_size_and_a_maker_never():
    def offered(**sizes):
        columns = [MarketColumn(name, markets, 25_000) for name, markets in sizes.items()]
        return [(each.changes["edges.market"], not each.only_shown) for each in remedies.markets(settings(), columns)]

    grocer = {"department": 24, "product_category": 290, "sub_category": 160, "product_type": 1750, "brand": 150}
    assert offered(**grocer) == [("product_category", True), ("department", False)]
    assert offered(warehouse=150, manufacturer_id=150) == [("warehouse", False)]


def test_the_changed_blocks_replace_the_old_ones_and_keep_a_columns_name_as_text():
    column = "it's: #1, no"
    given = settings(f'outcomes.metrics.gmv.sum="{column}"', "outcomes.metrics.gmv.winsorize=99%")
    start = parse_moment(BEFORE[0])
    chosen = [*remedies.weights(given), *remedies.earlier_windows(given, start, start + timedelta(28))]
    changes = {key: value for remedy in chosen for key, value in remedy.changes.items()}
    best = remedies.with_changes(given, changes)
    pasted = settings(**yaml.safe_load(remedies.changed_blocks(best, changes)))
    assert pasted == best
    assert pasted.realized_edges.weight == column
    assert days(pasted.outcomes.before[0]) == ["2026-03-01", "2026-03-08"]
