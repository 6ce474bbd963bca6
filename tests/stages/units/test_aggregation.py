"""The `units` stage's sums and lists, against pandas."""

import numpy as np
import pandas as pd
import pytest

import bipartite_spark as bp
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
    assert_gathered(WEIGHTS.of(spark.createDataFrame(visits).repartition(partitions), 900_000).toPandas(), visits)


@pytest.mark.parametrize("only_those", [False, True])
def test_units_are_joined_in_the_same_shuffle(spark, visits, only_those):
    visits = visits.dropna()
    listed = pd.DataFrame({"buyer": np.arange(100, 200).astype(str), "week": "1", "spend": np.arange(100.0)})
    found = WEIGHTS.of(spark.createDataFrame(visits), 900_000, spark.createDataFrame(listed), only_those).toPandas()
    sums = (visits.weight**2).groupby([visits.buyer, visits.week]).sum().rename("squares").reset_index()
    expected = listed.merge(sums, "left" if only_those else "outer").fillna({"squares": 0})
    found, expected = (rows.sort_values(["buyer", "week"], ignore_index=True) for rows in (found, expected))
    pd.testing.assert_frame_equal(found.drop(columns="sellers"), expected)
    assert (found.sellers.map(len) > 0).tolist() == (expected.squares > 0).tolist()


def test_a_unit_has_one_row_when_the_rows_fill_several_blocks(spark):
    rows = spark.range(1_000_000).selectExpr("string(id % 1000) buyer", "'1' week", "id seller", "1d weight")
    found = WEIGHTS.of(rows, 1_000_000).selectExpr("squares", "size(sellers) links").toPandas()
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
