"""The `units` stage's sums and lists, against pandas."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bipartite_spark as bp
from bipartite_spark.stages.units import aggregation
from bipartite_spark.stages.units.aggregation import UnitAggregation

WEIGHTS = UnitAggregation(
    ["buyer", "week"], lambda row: {"squares": row["weight"] * row["weight"]}, {"sellers": ("seller", "weight")}
)


@pytest.fixture(scope="module")
def visits():
    """One buyer has a third of the rows, a fifth of the weights are 0, and a week may be null."""
    random = np.random.default_rng(0)
    buyer = np.where(random.random(900) < 1 / 3, 0, random.integers(0, 150, 900))
    weight = random.random(900) * (random.random(900) < 0.8)
    week = random.choice(np.array(["1", "2", None]), 900)
    return pd.DataFrame({"buyer": buyer.astype(str), "week": week, "seller": np.arange(900), "weight": weight})


def assert_gathered(found, visits):
    found = found.fillna({"week": "none"}).set_index(["buyer", "week"])
    groups = dict(list(visits.fillna({"week": "none"}).groupby(["buyer", "week"])))
    assert sorted(found.index) == sorted(groups)
    for key, rows in groups.items():
        assert found.squares[key] == pytest.approx((rows.weight**2).sum())
        assert sorted(found.sellers[key]) == list(rows.seller[rows.weight > 0])


@pytest.mark.parametrize("partitions", [1, 5])
def test_rows_may_be_spread_in_any_way(spark, visits, partitions):
    assert_gathered(WEIGHTS.of(spark.createDataFrame(visits).repartition(partitions)).toPandas(), visits)


def test_a_task_holds_few_rows_at_once_and_keeps_apart_keys_with_one_hash(visits, monkeypatch):
    monkeypatch.setattr(aggregation, "_VALUES_AT_ONCE", 500)
    hashed = visits.assign(hash_of_keys=visits.buyer.astype(int) // 2).sort_values("hash_of_keys", kind="stable")
    batches = pa.Table.from_pandas(hashed, preserve_index=False).to_batches(50)
    pieces = [batch.to_pandas() for batch in WEIGHTS._task(iter(batches))]
    assert len(pieces) >= 5
    assert_gathered(pd.concat(pieces), visits)


def test_rows_that_the_engine_left_unsorted_stop_the_task(visits):
    batches = pa.Table.from_pandas(visits.assign(hash_of_keys=visits.buyer.astype(int))).to_batches(50)
    with pytest.raises(RuntimeError, match="did not sort"):
        list(WEIGHTS._task(iter(batches)))


def test_a_unit_has_one_row_when_its_task_takes_the_rows_in_several_parts(spark):
    rows = spark.range(1_000_000).selectExpr("string(id % 1000) buyer", "'1' week", "id seller", "1d weight")
    found = WEIGHTS.of(rows).selectExpr("squares", "size(sellers) links").toPandas()
    assert found.values.tolist() == [[1000, 1000]] * 1000


def test_two_graphs_with_clusters_and_sellers_outside_the_test(spark):
    random = np.random.default_rng(1)
    before, during = (
        pd.DataFrame({"buyer": random.integers(0, 60, 300), "seller": random.integers(0, 44, 300), "weight": weights})
        for weights in random.random((2, 300))
    )
    arms = pd.DataFrame({"seller": range(40), "group": np.arange(40) // 2, "treated": np.arange(40) // 2 % 2})
    assignment = {"diversion_unit": "seller", "treatment": "treated", "cluster": "group", "unlisted": "outside"}
    settings = {
        "name": "two graphs",
        "edges": {"source": before, "outcome_unit": "buyer", "diversion_unit": "seller", "weight": "weight"},
        "realized_edges": {"source": during},
        "assignment": {"source": arms, "probability": 0.5, **assignment},
        "outcomes": {
            "source": pd.DataFrame({"buyer": range(60), "spend": 1.0}),
            "outcome_unit": "buyer",
            "metrics": ["spend"],
        },
    }
    units = bp.build_units(bp.build_edges(settings, spark)).units.toPandas()
    units = units.set_index(units.outcome_unit.astype(int)).sort_index()

    planned, realized = (
        rows.merge(arms).pivot_table("weight", "buyer", "group", "sum", 0.0).reindex(range(60), fill_value=0.0)
        for rows in (before, during)
    )
    expected = {
        "strength": planned.sum(axis=1),
        "squared_strength": (planned**2).sum(axis=1),
        "degree": before.drop_duplicates(["buyer", "seller"])
        .merge(arms)
        .buyer.value_counts()
        .reindex(range(60), fill_value=0),
        "exposure": realized @ (realized.columns % 2),
        "realized_strength": realized.sum(axis=1),
        "covered_strength": realized[planned > 0].sum(axis=1),
    }
    np.testing.assert_allclose(units[list(expected)].astype(float), pd.DataFrame(expected).astype(float))
    for kind, weights in {"link": planned, "realized": realized}.items():
        listed = units.explode([f"{kind}_keys", f"{kind}_weights"]).dropna(subset=f"{kind}_keys")
        by_cluster = listed.groupby(f"{kind}_keys")[f"{kind}_weights"].sum()
        np.testing.assert_allclose(sorted(by_cluster), sorted(weights.sum()))
        assert len(listed) == (weights > 0).sum().sum()
