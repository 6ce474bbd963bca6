"""A whole run with markets equals the path without an engine, so benchmarks/markets.py speaks for the product."""

from datetime import timedelta

import numpy as np
import pytest

import bipartite_spark as bp
from bipartite_spark.simulate.worlds.grocer import DAYS, DAYS_BEFORE, START, Purchases, earlier_windows
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables


def test_markets_windows_and_a_typical_estimand_in_tasks(spark):
    log = Purchases.simulate(200, 120, 3, weekly_lines=0.3, loyalty=0.4, drift=0.5)
    arm = np.random.default_rng(0).integers(0, 2, log.products)
    tables, during = log.logs(arm), [START, START + timedelta(DAYS)]
    events = {"source": tables["orders"], "time": "ordered_at", "outcome_unit": "buyer_id"}
    graph = events | {"diversion_unit": "product_id", "weight": "amount"}
    assignment = {"diversion_unit": "product_id", "treatment": "arm", "control": "control", "probability": 0.5}
    conf = {
        "name": "grocer",
        "edges": graph | {"market": "category", "window": [START - timedelta(DAYS_BEFORE), START]},
        "realized_edges": graph | {"window": during},
        "assignment": assignment | {"source": tables["assignment"]},
        "outcomes": events | {"window": during, "before": earlier_windows(), "metrics": {"spend": {"sum": "amount"}}},
        "estimand": "typical",
        "estimators": ["erl"],
        "collect_limit": 0,
    }
    found = bp.run(conf, spark=spark)
    expected = ResultTables.of(analyse(log.dataset(arm), Options(("erl",), estimand="typical")))

    numbers = ["estimate", "std_error", "ci_low", "ci_high", "units"]
    np.testing.assert_allclose(found.estimates[numbers], expected.estimates[numbers], rtol=1e-6)
    assert found.estimates.std_error.notna().all()
    for check in ("markets", "market_spillover", "cannot_measure", "dominant_unit"):
        mine, theirs = (each.checks.value[each.checks.check == check].tolist() for each in (found, expected))
        assert mine
        assert mine == pytest.approx(theirs)
    orders = tables["orders"]
    earlier = orders[orders.ordered_at < np.datetime64(START)]
    messages = " ".join(found.checks.message[found.checks.check == "dominant_unit"])
    for side in ("buyer_id", "product_id"):
        assert repr(earlier.groupby(side).amount.sum().idxmax()) in messages
