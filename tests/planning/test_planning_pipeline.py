"""Plan, assign and run, on Spark."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from deltalake import DeltaTable

import bipartite_spark as bp
from bipartite_spark.cli import main
from bipartite_spark.settings import limits
from bipartite_spark.simulate.worlds.communities import planted_communities

SELLERS, COMMUNITIES = 360, 60


@pytest.fixture
def world(tmp_path):
    random = np.random.default_rng(0)
    graph = planted_communities(random, 3000, SELLERS, COMMUNITIES, loyalty=0.95)[0].tocoo()
    visits = pd.DataFrame({"buyer": graph.row, "seller": graph.col, "visits": graph.data})
    buyers = pd.DataFrame({"buyer": range(3100), "spend": random.normal(10, 2, 3100)})
    visits.to_parquet(tmp_path / "visits.parquet")
    buyers.to_parquet(tmp_path / "buyers.parquet")
    sides = {"outcome_unit": "buyer", "diversion_unit": "seller"}
    conf = {
        "name": "it's <b>",
        "output": str(tmp_path / "out"),
        "edges": {"source": str(tmp_path / "visits.parquet"), **sides, "weight": "visits"},
        "outcomes": {"source": str(tmp_path / "buyers.parquet"), "outcome_unit": "buyer", "metrics": ["spend"]},
        "plan": {"lift": 0.02, "draws": 40, "max_cluster_share": 0.025},
    }
    return conf, visits, buyers


def test_plan_then_assign_then_run(spark, world, tmp_path, capsys):
    conf, visits, buyers = world
    path = tmp_path / "plan.yaml"
    path.write_text(yaml.safe_dump(conf))
    main(["plan", str(path), "--json"])
    plans = pd.DataFrame(json.loads(capsys.readouterr().out)).set_index("design")
    assert plans.recommended.to_dict() == {"bernoulli": False, "block": False, "cluster": True}
    assert plans.clusters["cluster"] == COMMUNITIES
    np.testing.assert_allclose(plans.detectable_effect / plans.detectable_lift, buyers.spend.mean())
    stored = DeltaTable(tmp_path / "out" / "plans").to_pandas(engine="datafusion").set_index("design")
    assert stored.detectable_effect.to_dict() == plans.detectable_effect.to_dict()
    (page,) = (tmp_path / "out" / "reports").iterdir()
    assert "image/svg+xml" in page.read_text()
    assert "it's <b>" not in page.read_text()

    main(["assign", str(path)])
    printed = capsys.readouterr().out
    assignment = yaml.safe_load(printed[printed.index("assignment:") :])["assignment"]
    drawn = DeltaTable(assignment["source"]).to_pandas(engine="datafusion")
    drawn["seller"] = drawn.diversion_unit.astype(int)
    assert sorted(drawn.seller) == sorted(set(visits.seller))
    assert (drawn.cluster.astype(int) % COMMUNITIES == drawn.seller % COMMUNITIES).all()

    version = DeltaTable(assignment["source"]).version()
    shuffled = spark.createDataFrame(visits.sample(frac=1, random_state=1)).repartition(3)
    bp.assign({**conf, "edges": {**conf["edges"], "source": shuffled}}, spark)
    with pytest.raises(bp.InputError, match="already has an assignment"):
        bp.assign({**conf, "as_of": "2026-03-01", "plan": {"design": "block"}}, spark)
    assert DeltaTable(assignment["source"]).version() == version

    treated = visits.merge(drawn[drawn.treatment == 1]).groupby("buyer").visits.sum()
    measured = buyers.assign(spend=buyers.spend + 0.5 * buyers.buyer.map(treated).fillna(0))
    test = {"name": "test", "edges": conf["edges"], "assignment": assignment, "estimators": ["erl"]}
    result = bp.run({**test, "outcomes": {**conf["outcomes"], "source": measured}}, spark)
    launch = result.estimates.set_index("effect").loc["launch"]
    assert abs(launch.estimate - 0.5 * visits.visits.sum() / len(buyers)) < 3 * launch.std_error
    assert 2.8 * launch.std_error == pytest.approx(plans.detectable_effect["cluster"], rel=0.25)


@pytest.mark.long_on_spark
def test_a_plan_from_an_order_log_with_two_windows(spark):
    random = np.random.default_rng(1)
    buyer = random.integers(1500, size=12_000)
    seller = np.where(random.random(12_000) < 0.7, buyer % 300, random.integers(320, size=12_000))
    at = pd.Timestamp("2026-01-01") + pd.to_timedelta(random.integers(28, size=12_000), "D")
    orders = pd.DataFrame({"buyer": buyer, "seller": seller, "at": at, "amount": random.lognormal(size=12_000)})
    first, second = ["2026-01-01", "2026-01-15"], ["2026-01-15", "2026-01-29"]
    log = {"source": spark.createDataFrame(orders.astype({"at": str})), "time": "at", "outcome_unit": "buyer"}
    metrics = {"gmv": {"sum": "amount"}, "orders": {"count": True}, "aov": {"ratio": ["gmv", "orders"]}}
    conf = {
        "name": "log",
        "edges": {**log, "diversion_unit": "seller", "window": first},
        "realized_edges": {"window": second},
        "outcomes": {**log, "window": second, "before": first, "metrics": metrics},
        "plan": {"designs": ["block"], "draws": 20, "lift": "100%"},  # so large that no remedy is tried
    }
    result = bp.plan(conf, spark)
    rows, later = result.plans.set_index("metric"), orders[orders["at"] >= second[0]]
    levels = (rows.detectable_effect / rows.detectable_lift).to_dict()
    buyers = orders.buyer.nunique()
    expected = {"gmv": later.amount.sum() / buyers, "orders": len(later) / buyers, "aov": later.amount.mean()}
    assert levels == pytest.approx(expected)
    assert "Recommended: `block`" in str(result)


def test_refusals(spark, world, monkeypatch):
    conf, visits, _ = world
    with pytest.raises(bp.InputError, match=r"plan\.design: is needed"):
        bp.assign(conf, spark)
    with pytest.raises(bp.InputError, match="is negative"):
        bp.plan({**conf, "edges": {**conf["edges"], "source": visits.head(5).assign(visits=-1.0)}}, spark)
    monkeypatch.setitem(limits.LIMITS, "edges in one task", 100)
    with pytest.raises(bp.InputError, match="limit of 100 edges in one task"):
        bp.plan(conf, spark)
