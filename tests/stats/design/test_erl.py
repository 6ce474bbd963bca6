"""`erl` against known truths, and where it must give no number."""

import numpy as np
import pytest
from scipy.sparse import csr_matrix, vstack

from bipartite_spark.errors import InputError
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import DAYS, Trial
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine import scanning
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables

MARKET = Marketplace.create(800, 200)
GRAPH = MARKET.expected_orders(DAYS)
STRENGTH = GRAPH @ np.ones(200)
RANDOM = np.random.default_rng(0)
TREATED, NOISE = RANDOM.integers(2, size=200), RANDOM.normal(size=800)
EXPOSURE = GRAPH @ TREATED


def effects(data, metric="y", segment=None):
    rows = analyse(data, Options(("erl",))).estimates
    return {row["effect"]: row for row in rows if (row["metric"], row["segment"]) == (metric, segment)}


def test_without_noise_the_effects_are_exact():
    rows = effects(experiment(GRAPH, TREATED, 0.5, {"y": 4 + STRENGTH + 2 * EXPOSURE}))
    mean = STRENGTH.mean()
    for effect, truth in {"marginal": 2, "launch": 2 * mean, "relative": 2 * mean / (4 + mean)}.items():
        assert [rows[effect][column] for column in ("estimate", "ci_low", "ci_high")] == pytest.approx([truth] * 3)


def test_periods_get_an_intercept_each():
    period, outcome = np.repeat([0, 1], 800), np.concatenate([EXPOSURE, 50 + 2 * EXPOSURE])
    data = experiment(
        vstack([GRAPH, 2 * GRAPH]), TREATED, 0.5, {"y": outcome}, unit=np.tile(range(800), 2), period=period
    )
    assert effects(data)["marginal"]["estimate"] == pytest.approx(1)


def test_batches_change_nothing(monkeypatch):
    trial = Trial.draw(MARKET, [Treatment(0.3, 0.1), Treatment()], np.random.default_rng(1), block_size=6)
    whole = ResultTables.of(analyse(trial.dataset(), Options(("erl", "direct"))))
    monkeypatch.setattr(scanning, "_VALUES_IN_A_BATCH", 12_000)
    parts = ResultTables.of(analyse(trial.dataset(), Options(("erl", "direct"))))
    columns = ["estimate", "ci_low", "ci_high"]
    np.testing.assert_allclose(parts.estimates[columns], whole.estimates[columns], rtol=1e-8)
    np.testing.assert_allclose(parts.checks.value, whole.checks.value, rtol=1e-8, atol=1e-10)


def test_a_category_of_one_sellers_buyers_is_survived():
    only_here = GRAPH[:, 0].toarray().ravel() > 0
    data = experiment(GRAPH, TREATED, 0.5, {"y": 2 * EXPOSURE + NOISE}, covariates={"club": only_here})
    row = effects(data)["marginal"]
    assert row["estimate"] == pytest.approx(2, abs=4 * row["std_error"])
    assert row["std_error"] < 0.05


def test_three_diversion_units_give_no_bounds():
    """(Σg)² is at most 3 Σg², and 3 is less than 1.96², so no slope can be rejected."""
    graph = csr_matrix(np.random.default_rng(1).random((800, 3)) < 0.4, dtype=float)
    treated = np.array([0, 1, 0])
    row = effects(experiment(graph, treated, 0.5, {"y": graph @ treated + NOISE}))["marginal"]
    assert row["status"] == "unbounded"
    assert "ci_low" not in row


def test_a_segment_without_edges_has_a_reason_and_the_others_go_on():
    data = experiment(GRAPH, TREATED, 0.5, {"y": EXPOSURE + NOISE}, segments={"active": STRENGTH > 0})
    assert effects(data, segment="active=True")["launch"]["status"] == "ok"
    row = effects(data, segment="active=False")["launch"]
    assert row["status"] == "not_estimable"
    assert "Exposure does not vary" in row["note"]


def test_a_baseline_below_zero_has_no_relative_effect():
    rows = effects(experiment(GRAPH, TREATED, 0.5, {"y": EXPOSURE + NOISE - 1}))
    assert (rows["launch"]["status"], rows["relative"]["status"]) == ("ok", "not_estimable")


def test_a_denominator_below_zero_has_no_ratio():
    metrics = {"top": EXPOSURE + NOISE + 5, "bottom": EXPOSURE - NOISE - 1}
    rows = effects(experiment(GRAPH, TREATED, 0.5, metrics, ratios={"y": ("top", "bottom")}))
    assert all("denominator" in row["note"] for row in rows.values())


def test_a_graph_that_only_treatment_makes_has_no_launch_effect():
    realized = csr_matrix(GRAPH.multiply(TREATED))
    rows = effects(experiment(GRAPH, TREATED, 0.5, {"y": 3 + EXPOSURE + NOISE}, realized=realized))
    assert [row["status"] for row in rows.values()] == ["ok", "not_estimable", "not_estimable"]


@pytest.mark.parametrize(("key", "value", "remedy"), [("normalize", True, False), ("repeats", "once", "sum")])
def test_a_realized_graph_must_keep_its_weights(key, value, remedy):
    conf = {
        "name": "test",
        "edges": {"source": "before.csv", "outcome_unit": "buyer", "diversion_unit": "seller", key: value},
        "realized_edges": {"source": "during.csv"},
        "assignment": {"source": "arms.csv", "diversion_unit": "seller", "treatment": "arm", "probability": 0.5},
        "outcomes": {"source": "buyers.csv", "outcome_unit": "buyer", "metrics": ["spend"]},
    }
    with pytest.raises(InputError, match="overstates the launch effect"):
        load_settings(conf)
    conf["realized_edges"][key] = remedy
    assert Options.of(load_settings(conf), treated_arms=1).estimators == ("erl",)
