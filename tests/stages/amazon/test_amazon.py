import ast
import html
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from bipartite_spark import tables
from bipartite_spark.errors import InputError
from bipartite_spark.settings import Settings
from bipartite_spark.simulate.reviews import write_reviews
from bipartite_spark.sources.validation import Validator
from bipartite_spark.stages.amazon.stage import read_amazon

METADATA = """\
{'asin': 'P1', 'price': 10.0, 'salesRank': {'Pets &amp; Co': 4}, 'related': {'also_viewed': ['P2', 'P2', 'GONE']}}
{'asin': 'P1', 'price': 10.0, 'salesRank': {'Pets &amp; Co': 4}, 'related': {'also_viewed': ['P2', 'P2', 'GONE']}}
{"asin": "P2", "price": "$1.00 - $3.00", "rank": "7 in Books ("}
"""
RATINGS = "R1,P1,5,100\nR1,P1,2,200\nR1,P1,3,200\nR2,P2,4,100\nR2,P3,1,100\n"


def materialize(table, frame):
    assert frame.dtypes == list(tables.COLUMNS[table].items())
    return frame.localCheckpoint() if table == "events" else frame


def read(spark, reviews, metadata, category, validator=None, **more):
    amazon = {"reviews": reviews, "metadata": metadata, "category": category, **more}
    return read_amazon(Settings(name="reviews", amazon=amazon), spark, materialize, validator or Validator())


def small_files(folder, ratings=RATINGS, metadata=METADATA):
    (folder / "ratings.csv").write_text(ratings)
    (folder / "meta.json").write_text(metadata)
    return folder / "ratings.csv", folder / "meta.json"


def reviewers(inputs):
    """Each reviewer's exposure, confounder, strength and metrics, added up by pandas."""
    edges = inputs.edges.select("outcome_unit", "diversion_unit", "weight").toPandas()
    also_viewed = inputs.diversion_units.confounders["also_viewed"].alias("also_viewed")
    products = inputs.diversion_units.select("diversion_unit", "treatment", also_viewed).toPandas()
    totals = (inputs.outcomes.metrics[name].alias(name) for name in ("spend", "ratings"))
    metrics = inputs.outcomes.select("outcome_unit", *totals).toPandas()
    sums = edges.merge(products, validate="m:1").drop(columns="diversion_unit").groupby("outcome_unit").sum()
    return sums.join(metrics.set_index("outcome_unit"))


def strata(values):
    rounded = values.map(lambda value: float(f"{value:.12g}"))
    return 1 + 10 * (rounded.rank(method="min").astype(int) - 1) // len(values)


def slopes(units, metric):
    """The naive slope and its error, then the published and corrected two-stage slopes."""
    exposure, confounder = strata(units.treatment), strata(units.also_viewed)
    fits = [
        sm.OLS(units[metric].to_numpy(), np.column_stack([exposure, np.ones(len(units)), *adjusters])).fit()
        for adjusters in ([], [confounder], [confounder, units.weight])
    ]
    return fits[0].params[0], fits[0].bse[0], fits[1].params[0], fits[2].params[0]


def checks(inputs):
    return {check["check"]: check.get("value") for check in inputs.metadata.checks}


def test_copies_count_once_and_the_latest_review_wins(spark, tmp_path):
    inputs = read(spark, *small_files(tmp_path), "pets & co")
    assert reviewers(inputs).to_dict("index") == {
        "R1": {"weight": 1, "treatment": 0.25, "also_viewed": 1, "spend": 10, "ratings": 3},
        "R2": {"weight": 2, "treatment": 0, "also_viewed": 0, "spend": 2, "ratings": 5},
    }
    assert checks(inputs) == pytest.approx(
        {
            "edges_without_rank": 2 / 3,
            "edges_without_price": 1 / 3,
            "edges_without_metadata": 1 / 3,
            "duplicate_reviews": 2,
            "duplicate_metadata": 1,
        }
    )


def test_the_2023_format_with_unranked_products_dropped(spark, tmp_path):
    ratings = "user_id,parent_asin,rating,timestamp\nR1,P1,5.0,1549866158332\nR1,P2,1.0,1549866158332\nR2,P2,2.0,1\n"
    products = [
        {"parent_asin": "P1", "price": None, "details": {"Best Sellers Rank": {"Toys": 2}}},
        {"parent_asin": "P2"},
    ]
    inputs = read(spark, *small_files(tmp_path, ratings, "\n".join(map(json.dumps, products))), "Toys", unranked="drop")
    assert inputs.outcomes.select("outcome_unit", "metrics").collect() == [("R1", {"spend": 0, "ratings": 5})]
    assert list(inputs.metadata.unusable_metrics) == ["spend"]
    assert "no_also_viewed" in checks(inputs)


def test_bad_lines_are_counted_and_a_wrong_category_lists_the_right_ones(spark, tmp_path):
    validator = Validator(counting=True)
    with pytest.raises(InputError, match=r"Did you mean `Pets & Co`.*Pets & Co \(2\); Books \(1\)"):
        read(
            spark,
            *small_files(tmp_path, RATINGS + "R3,P1,five,1\n", METADATA + "{'asin': 'P4', 'ti"),
            "Pets",
            validator,
        )
    assert [(fault.where, fault.count, fault.example) for fault in validator.faults()] == [
        ("amazon.reviews", 1, "five"),
        ("amazon.metadata", 1, "{'asin': 'P4', 'ti"),
    ]


def test_synthetic_reviews_agree_with_pandas_and_are_confounded(spark, tmp_path):
    block = write_reviews(tmp_path)
    inputs = read(spark, tmp_path / block["reviews"], tmp_path / block["metadata"], block["category"])
    lines = (tmp_path / block["metadata"]).read_text().splitlines()
    products = pd.DataFrame(map(ast.literal_eval, lines)).drop_duplicates("asin")
    ranks = [{html.unescape(key): rank for key, rank in by.items()} for by in products.salesRank.dropna()]
    products.loc[products.salesRank.notna(), "treatment"] = [1 / by.get(block["category"], np.inf) for by in ranks]
    reviews = pd.read_json(tmp_path / block["reviews"], lines=True).sort_values("unixReviewTime")
    edges = reviews.drop_duplicates(["reviewerID", "asin"], keep="last").merge(products, how="left")

    units = reviewers(inputs)
    expected = edges.groupby("reviewerID")[["treatment", "price", "overall"]].sum()
    np.testing.assert_allclose(units[["treatment", "spend", "ratings"]], expected)
    statistics = {"reviewers": len(expected), "products": edges.asin.nunique(), "reviews": len(edges)}
    for name, column in (("rating", edges.overall), ("price", edges.price)):
        described = column.agg(["mean", "std", "min", "median", "max"]).rename({"std": "sd"})
        statistics |= described.add_prefix(f"{name}.").to_dict()
    assert inputs.metadata.summaries["amazon_statistics"] == pytest.approx(statistics)
    degrees = units.weight.clip(upper=10).astype(int).astype(str).replace("10", "10+")
    assert inputs.metadata.summaries["reviews_per_reviewer"] == degrees.value_counts().to_dict()
    naive, _, _, corrected = slopes(units, "ratings")
    assert 0 < corrected < naive / 5
