"""Whole runs on two categories of the 2018 Amazon reviews (Ni, Li and McAuley, 2019), where those files are at hand.

For each metric, from pandas and statsmodels: naive, its classical error, tsls as published, and tsls corrected.
"""

import pytest
import yaml
from pipeline_support import RUN_TABLES, read_table

import bipartite_spark as bp
from bipartite_spark.cli import main
from bipartite_spark.estimators import THE_EIGHT


@pytest.mark.parametrize(
    ("folder", "reviews", "category", "size", "expected"),
    [
        (
            "amazon_2018_gift_cards",
            "Gift_Cards_5.json.gz",
            "Gift Cards",
            (458, 2965),
            {"spend": (20.091560, 4.407602, 16.363776, 0.151669), "ratings": (1.363509, 0.204991, 1.617824, 0.078322)},
        ),
        (
            "amazon_2018_magazines",
            "Magazine_Subscriptions.csv",
            "Magazine Subscriptions",
            (72098, 88318),
            {"ratings": (0.181228, 0.004055, 0.095778, 0.028242)},
        ),
    ],
    ids=["gift cards", "magazines"],
)
def test_the_published_2018_files(spark, shared_data, tmp_path, folder, reviews, category, size, expected):
    files = {"reviews": str(shared_data / folder / reviews), "metadata": str(shared_data / folder / "meta_*")}
    conf, output = {"name": "reviews", "amazon": {**files, "category": category}}, tmp_path / "out"
    as_published = {"output": str(output), "form": "published", "inference": {"interval": "analytic"}}
    (tmp_path / "conf.yaml").write_text(yaml.safe_dump(conf | as_published))
    main(["run", str(tmp_path / "conf.yaml")])
    stored = {table: read_table(output, table) for table in (*RUN_TABLES, "runs")}
    assert all(map(len, stored.values()))
    assert (len(stored["units"]), len(stored["edges"])) == size

    both = (stored["estimates"], bp.run(conf, spark).estimates)
    published, corrected = (rows.set_index(["metric", "estimator"]) for rows in both)
    for rows in (published, corrected):
        answered = set(rows.index[rows.status == "ok"])
        assert answered == {(metric, name) for metric in expected for name in THE_EIGHT}
    for metric, values in expected.items():
        naive, tsls = published.loc[metric, "naive"], [rows.estimate[metric, "tsls"] for rows in (published, corrected)]
        assert (naive.estimate, naive.std_error, *tsls) == pytest.approx(values, abs=1e-6)
