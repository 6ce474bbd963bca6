"""`check` and `plan` on order logs: the expected width against the one that the test then has."""

import numpy as np
import pandas as pd
import pytest
import yaml

import bipartite_spark as bp
from bipartite_spark.pipeline import forecasting
from bipartite_spark.planning import tasks
from bipartite_spark.planning.log_profile import find_listed_market_columns
from bipartite_spark.settings.inputs import Source

START = pd.Timestamp("2026-03-01")
BEFORE, TEST = ["2026-02-15", "2026-03-01"], ["2026-03-01", "2026-03-15"]


def orders(buyers, aisles, lines, days=(-28, 14)):
    """In each aisle a buyer keeps to one of its 30 products, so a whole buyer's treated share hardly varies."""
    random = np.random.default_rng(0)
    buyer, aisle = random.integers(buyers, size=lines), random.integers(aisles, size=lines)
    product = aisle * 30 + random.integers(30, size=(buyers, aisles))[buyer, aisle]
    at = START + pd.to_timedelta(random.integers(*days, size=lines), "D")
    columns = {"buyer": buyer, "product": product, "aisle": aisle, "till": random.integers(9, size=lines)}
    return pd.DataFrame({**columns, "at": at, "amount": random.lognormal(0, 0.3, lines)})


def conf_for(log, folder):
    log.to_parquet(folder / "orders.parquet", coerce_timestamps="us")
    source = {"source": str(folder / "orders.parquet"), "time": "at", "outcome_unit": "buyer"}
    arms = {"source": str(folder / "arms.csv"), "diversion_unit": "product", "treatment": "treated", "probability": 0.5}
    return {
        "name": "aisles",
        "edges": {**source, "diversion_unit": "product", "window": BEFORE},
        "realized_edges": {"window": TEST},
        "assignment": arms,
        "outcomes": {**source, "window": TEST, "metrics": {"gmv": {"sum": "amount"}}},
        "estimators": ["erl"],
        "plan": {"designs": ["bernoulli", "block"]},
    }


def draw_arms(folder, products):
    treated = np.random.default_rng(1).integers(2, size=products)
    pd.DataFrame({"product": range(products), "treated": treated}).to_csv(folder / "arms.csv", index=False)


@pytest.mark.long_on_spark
def test_before_the_test_check_finds_the_market_and_its_settings_give_the_promised_width(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(forecasting, "KINDS", ("markets", "typical"))  # Each of the others reads the log again.
    log = orders(60, 30, 16_000)
    conf = conf_for(log[log["at"] < START], tmp_path)
    found = bp.check(conf, spark)
    printed = " ".join(str(found).split())
    assert "The test has no rows yet" in printed
    assert "There is no assignment yet" in printed
    assert found.forecast.width > 3 * found.forecast.best_width
    assert list(found.remedies.remedy[found.remedies.kind == "markets"]) == ["markets by `aisle`"]
    assert found.forecast.changes["edges.market"] == "aisle"
    assert list(found.remedies.chosen) == [True, False]

    draw_arms(tmp_path, 900)
    pasted = yaml.safe_load(str(found)[str(found).index("\nedges:") :])
    row = bp.run(conf_for(log, tmp_path) | pasted, spark).estimates.set_index("effect").loc["relative"]
    assert found.forecast.best_width == pytest.approx(row.ci_high - row.ci_low, rel=1 / 3)


@pytest.mark.long_on_spark
def test_the_width_owes_nothing_to_the_tests_rows_or_to_the_size_of_a_task(spark, tmp_path, monkeypatch):
    log = orders(2000, 20, 6000).assign(product=lambda log: log.buyer % 600)
    draw_arms(tmp_path, 600)
    loose = {"plan": {"lift": "200%"}}
    plain = bp.check(conf_for(log, tmp_path) | loose, spark)
    assert plain.remedies.empty
    assert "The settings and the data are valid." in str(plain)

    monkeypatch.setattr(tasks, "MOST_LINKS_REDRAWN", 0)
    wild = log.assign(amount=np.where(log["at"] < START, log.amount, log.amount**20))
    (tmp_path / "wild").mkdir()
    draw_arms(tmp_path / "wild", 600)
    scanned = bp.check(conf_for(wild, tmp_path / "wild") | loose, spark)
    assert list(scanned.widths.draws) == [1]
    assert scanned.forecast.width == pytest.approx(plain.forecast.width, rel=1 / 3)


@pytest.mark.long_on_spark
def test_plan_measures_the_lengths_that_the_log_holds_and_extrapolates_the_rest(spark, tmp_path):
    log = orders(1500, 20, 30_000, (-28, 0)).assign(product=lambda log: log.buyer % 600)
    plan = {"designs": ["bernoulli"], "draws": 20, "weeks": [8, 1, 2], "lift": "10%"}
    conf = conf_for(log, tmp_path) | {"plan": plan, "output": str(tmp_path / "out")}
    result = bp.plan(conf, spark)
    lengths = result.lengths.set_index("weeks")
    assert lengths.extrapolated.to_dict() == {1: False, 2: False, 8: True}
    # Each line is Poisson with a lognormal amount, and a buyer has one product, so this is the textbook test.
    error = 2 * np.sqrt(np.exp(0.3**2) / (30_000 / 4 * lengths.index.to_numpy()))
    np.testing.assert_allclose(lengths.expected_width, 2 * 1.96 * error, rtol=1 / 3)
    assert result.weeks == lengths.index[lengths.detectable_lift <= 0.1][0]
    assert f"Run for {result.weeks} week" in str(result)
    assert len(spark.read.format("delta").load(str(tmp_path / "out" / "plan_lengths")).collect()) == 3


def test_settings_that_a_plan_cannot_honour_are_refused(spark, tmp_path):
    conf = conf_for(orders(10, 2, 100), tmp_path)
    ready = {"source": str(tmp_path / "buyers.csv"), "outcome_unit": "buyer", "metrics": ["gmv"]}
    with pytest.raises(bp.InputError, match=r"plan\.weeks: needs outcomes"):
        bp.plan(conf | {"outcomes": ready, "plan": {"weeks": [2]}}, spark)
    with pytest.raises(bp.InputError, match="cannot be planned with the design `cluster`"):
        bp.assign(conf | {"dominant_units": "set_aside", "plan": {"design": "cluster"}}, spark)
    with pytest.raises(bp.InputError, match=r"assignment\.source"):
        bp.check(conf, spark)  # the test has rows, so its assignment must be there


def test_a_table_of_products_offers_its_columns_that_group_them(spark):
    products = pd.DataFrame({"product": range(90), "aisle": np.arange(90) // 30, "barcode": range(100, 190)})
    found = find_listed_market_columns(spark, Source(frame=products), "product", None, ())
    assert [(column.name, column.markets, column.diversion_units) for column in found] == [("aisle", 3, 90)]


@pytest.mark.long_on_spark
def test_markets_from_a_table_of_products_are_rehearsed_like_those_in_the_log(spark, tmp_path):
    log = orders(60, 10, 4000)
    conf = conf_for(log, tmp_path)
    conf["outcomes"]["diversion_unit"] = "product"
    products = log[["product", "aisle"]].drop_duplicates().rename(columns={"aisle": "shelf"})
    widths = [
        forecasting.forecast(bp.Settings(**conf | {"edges": conf["edges"] | market}), spark, kinds=()).width
        for market in ({"market": "aisle"}, {"market": "shelf", "market_source": products})
    ]
    assert 0 < widths[0] < np.inf
    assert widths[1] == pytest.approx(widths[0], rel=1e-6)
