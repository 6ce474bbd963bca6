"""A whole run on a line-item log and a change log equals the path that benchmarks/entry.py measures."""

from datetime import timedelta

import numpy as np
import pandas as pd

import bipartite_spark as bp
from bipartite_spark.simulate.worlds.entry import EntryTrial
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import DAYS, START
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables


def day(number):
    return START + timedelta(days=number)


def test_clusters_that_enter_during_a_ramp_on_a_realized_graph(spark):
    market, stages = Marketplace.create(900, 400, category_size=2, outside=0.1), {0: 0.2, 14: 0.5}
    design = {"entered": market.category % 20 * 1.25, "stages": stages, "clustered": True}
    trial = EntryTrial.draw(market, Treatment(0.3, 0.3, 0.05), np.random.default_rng(0), **design)
    logs, during, before = trial.logs(), [day(0), day(DAYS)], [day(-DAYS), day(0)]
    lines = {"source": logs["lines"], "outcome_unit": "buyer_id", "time": "ordered_at"}
    metrics = {"gmv": {"sum": "quantity * price"}, "orders": {"distinct": "order_id"}}
    conf = {
        "name": "ramp",
        "edges": lines | {"diversion_unit": "seller_id", "where": "line = 1", "window": before},
        "realized_edges": {"window": during},
        "assignment": {
            "source": logs["assignment"],
            "diversion_unit": "seller_id",
            "treatment": "arm",
            "control": "control",
            "since": "since",
            "probability": {day(start): chance for start, chance in stages.items()},
            "cluster": "category",
            "unlisted": "outside",
        },
        "outcomes": lines
        | {"window": during, "before": before, "metrics": metrics | {"aov": {"ratio": list(metrics)}}},
        "population": {"source": logs["buyers"], "outcome_unit": "buyer_id"},
    }
    result = bp.run(conf, spark=spark)
    expected = ResultTables.of(analyse(trial.dataset(), Options(("erl",), headline="erl")))

    def numbers(tables):
        return tables.estimates.set_index(["metric", "effect"]).sort_index()[["estimate", "ci_low", "ci_high"]]

    assert numbers(result).notna().all(axis=None)
    pd.testing.assert_frame_equal(numbers(result), numbers(expected), rtol=1e-6)
    verdicts = result.checks.groupby("check").verdict.agg(list)
    assert (verdicts["sample_ratio"], verdicts["entry"]) == (["pass"] * 3, ["info"])
