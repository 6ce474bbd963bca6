"""What a cap does to the estimates that cannot use it."""

import numpy as np
import pandas as pd
import pytest

import bipartite_spark as bp

BUYERS, SELLERS = 2000, 200
METRICS = {
    "spend": {"sum": "amount"},
    "capped": {"sum": "amount", "winsorize": 0.95},
    "refunds": {"sum": "refund", "winsorize": 0.95},
    "net_refunds": {"sum": "net_refund", "winsorize": 0.95},
    "fines": {"sum": "fine", "winsorize": 0.95},
    "bought_dear": {"any": "amount > 10"},
    "refund_rate": {"ratio": ["refunds", "spend"]},
}


@pytest.fixture(scope="module")
def conf():
    """A treated seller takes 10 more from each of its buyers, and nothing from rivals. 75 buyers have a refund."""
    random = np.random.default_rng(0)
    orders = pd.DataFrame({"buyer": np.repeat(np.arange(BUYERS), random.integers(1, 6, BUYERS))})
    orders["seller"] = random.integers(SELLERS, size=len(orders))
    arms = pd.DataFrame({"seller": np.arange(SELLERS), "treated": np.arange(SELLERS) % 2})
    is_trade = orders.buyer >= BUYERS - 40
    orders["amount"] = 5 + 10 * (orders.seller % 2) + random.random(len(orders)) + 100 * is_trade
    orders["refund"], orders["fine"] = 3.0 * (orders.buyer < 75), 0.0
    orders["net_refund"] = orders.refund - (orders.buyer == 100)
    buyers = pd.DataFrame(
        {"buyer": np.arange(BUYERS), "kind": np.where(np.arange(BUYERS) >= BUYERS - 40, "trade", "home")}
    )
    sides = {"source": orders, "outcome_unit": "buyer", "diversion_unit": "seller"}
    return {
        "name": "caps",
        "edges": sides,
        "assignment": {"source": arms, "diversion_unit": "seller", "treatment": "treated", "probability": 0.5},
        "outcomes": sides | {"metrics": METRICS},
        "population": {"source": buyers, "outcome_unit": "buyer", "segments": ["kind"]},
        "estimators": ["erl", "direct"],
        "inference": {"replicates": 20},
    }


@pytest.fixture(scope="module")
def result(spark, conf):
    return bp.run(conf, spark)


def launch(result, metric, estimator="erl", segment="everyone"):
    rows = result.estimates[result.estimates.effect == "launch"].fillna({"segment": "everyone"})
    return rows.set_index(["metric", "estimator", "segment"]).loc[metric, estimator, segment]


def test_a_capped_metric_is_not_compared_with_uncapped_totals(result):
    assert launch(result, "capped").status == "ok"
    assert launch(result, "capped", "direct").status == "not_estimable"
    assert "without `winsorize`" in launch(result, "capped", "direct").note
    assert "`any` counts an outcome unit once" in launch(result, "bought_dear", "direct").note
    rivals = result.checks[result.checks.check == "cannibalisation"]
    assert list(rivals.metric) == ["spend"]
    assert "not clear that any" in rivals.message.item()


@pytest.mark.long_on_spark
@pytest.mark.parametrize("metric", ["refunds", "net_refunds", "refund_rate"])
def test_a_cap_that_erases_a_rare_metric_is_blamed(result, metric):
    row = launch(result, metric)
    assert row.status == "not_estimable"
    assert all(part in row.note for part in ("`winsorize: 0.95`", "75 of 2,000", "0.9625"))
    assert metric not in set(result.replicates.metric)


@pytest.mark.long_on_spark
def test_a_cap_that_flattens_one_segment_is_blamed_there(result):
    assert "`winsorize` caps capped" in launch(result, "capped", segment="kind=trade").note
    assert launch(result, "capped", segment="kind=home").status == "ok"


@pytest.mark.long_on_spark
def test_a_cap_that_changed_nothing_is_not_blamed(result):
    assert launch(result, "fines").note == "The metric is 0 for every unit."


@pytest.mark.long_on_spark
def test_a_plan_blames_the_cap_too(spark, conf):
    plans = bp.plan(conf | {"plan": {"designs": ["bernoulli"], "draws": 20}}, spark).plans.set_index("metric")
    assert plans.detectable_effect[["refunds", "refund_rate"]].isna().all()
    assert plans.note[["refunds", "refund_rate"]].str.contains("75 of 2,000").all()
    assert plans.detectable_effect["capped"] > 0
