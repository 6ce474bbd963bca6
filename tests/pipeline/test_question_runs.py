"""A whole run answers the further questions as the Spark-free path does, so benchmarks/questions.py speaks for it."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import bipartite_spark as bp
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import DAYS, START, Trial
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables


@pytest.mark.long_on_spark
def test_take_up_segments_and_the_timeline_in_tasks(spark, tmp_path):
    trial = Trial.draw(Marketplace.create(500, 160, skew=0.2), [Treatment(0.3, 0.3)], np.random.default_rng(0))
    tier, adopted = np.where(np.arange(160) < 90, "a", "b"), trial.arm * (np.arange(160) % 3 > 0)
    city, logs = np.repeat(list("abcd"), [250, 170, 45, 35]), trial.logs()
    logs["assignment"], logs["buyers"]["city"] = logs["assignment"].assign(tier=tier, adopted=adopted), city
    for name, table in logs.items():
        table.to_parquet(tmp_path / f"{name}.parquet")
    orders = {"source": str(tmp_path / "orders.parquet"), "outcome_unit": "buyer_id", "time": "ordered_at"}
    before, during = [START - timedelta(DAYS), START], [START, START + timedelta(DAYS)]
    conf = {
        "name": "questions",
        "collect_limit": 0,
        "estimators": ["erl"],
        "edges": orders | {"diversion_unit": "seller_id", "window": before},
        "realized_edges": {"window": during},
        "assignment": {"source": str(tmp_path / "assignment.parquet"), "diversion_unit": "seller_id"}
        | {"treatment": "arm", "control": "control", "probability": 0.5, "adopted": "adopted", "segments": ["tier"]},
        "outcomes": orders | {"window": during, "timeline": "week", "metrics": {"gmv": {"sum": "amount"}}},
        "population": {"source": str(tmp_path / "buyers.parquet"), "outcome_unit": "buyer_id", "segments": ["city"]},
    }
    found = bp.run(conf, spark=spark)

    totals = np.column_stack([trial.during.until(7 * week).by_buyer()["gmv"] for week in range(5)])
    asked = {"adopted": adopted, "diversion_segments": {"tier": tier}, "segments": {"city": city}}
    unused = dict.fromkeys(["earlier", "ratios", "diversion_metrics", "diversion_earlier"])
    data = trial.dataset(metrics={"gmv": totals[:, -1]}, timeline={"gmv": np.diff(totals)}, **asked, **unused)
    expected = ResultTables.of(analyse(data, Options.of(load_settings(conf), 1)))

    def numbers(rows, keys):
        rows = rows.sort_values(keys).reset_index(drop=True)
        # A difference's error follows the hashes of the ids a little.
        errors = rows.std_error.where(rows.versus.isna()) if "versus" in rows else rows.std_error
        return rows[["effect", "status", "estimate"]].assign(errors=errors)

    assert {"city=(other)", "tier=b"} < set(found.contrasts.segment)
    assert found.timeline.start.min().startswith(str(START))
    for table, keys in {"estimates": [], "contrasts": ["versus"], "timeline": ["span", "until"]}.items():
        mine, theirs = (numbers(getattr(each, table), ["segment", "effect", *keys]) for each in (found, expected))
        pd.testing.assert_frame_equal(mine, theirs, rtol=1e-6)
