"""Markets, earlier windows, weights, several blocks and the further metrics, against the same sums in pandas."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from reading_support import faults, only, read, write

DURING = ["2026-03-01", "2026-03-18"]
EARLIER = [["2026-02-22", "2026-03-01"], [None, "2026-02-12"], ["2026-02-14", "2026-02-22"]]
SIDES = {"outcome_unit": "buyer", "diversion_unit": "seller"}
ARMS = pd.DataFrame({"seller": [f"s{index}" for index in range(8)], "on": [0, 1] * 4})
ASSIGNMENT = {"source": ARMS, "diversion_unit": "seller", "treatment": "on", "probability": 0.5}


@pytest.fixture(scope="module")
def lines():
    random, size = np.random.default_rng(1), 1200
    buyers = random.integers(0, 150, size)
    return pd.DataFrame(
        {
            "buyer": [f"b{index}" for index in buyers],
            "seller": random.choice(ARMS.seller, size),
            "at": pd.Timestamp("2026-03-01") + pd.to_timedelta(random.integers(-24 * 24, 20 * 24, size), "h"),
            "aisle": random.choice([1.0, 2.0, 30.0, np.nan], size),
            "quantity": random.integers(1, 60_000, size).astype("int32"),
            "price": random.integers(1, 60_000, size).astype("int32"),
            "basket": random.choice(["x", "y", "z", None], size),
            "tier": np.where(buyers % 2, "gold", "plain"),
            "survey": buyers % 3 / 2,
        }
    )


def within(rows, window):
    return rows[(rows["at"] >= (window[0] or "2000")) & (rows["at"] < window[1])]


def value(rows):
    return rows.quantity.astype(float) * rows.price


def assert_close(found, expected, index):
    assert expected.sum() > 0
    np.testing.assert_allclose(found, expected.reindex(index, fill_value=0), rtol=1e-12)


def test_markets_with_earlier_windows_weights_and_a_timeline(spark, lines, tmp_path):
    log = {"source": write(tmp_path, "lines.parquet", lines), "time": "at", **SIDES}
    people = pd.DataFrame({"buyer": [f"b{index}" for index in range(10, 160)], "age": np.arange(150.0)})
    metrics = {"gmv": {"sum": "quantity * price"}, "mean": {"ratio": ["gmv", "n"]}, "n": {"count": True}}
    metadata, tables = read(
        spark,
        {
            "as_of": "2026-03-17",
            "edges": {**log, "window": [None, "2026-03-01"], "market": "aisle"},
            "assignment": ASSIGNMENT,
            "outcomes": {**log, "window": DURING, "before": EARLIER, "metrics": metrics, "timeline": "week"},
            "population": {"source": people.assign(w=people.age / 7), "outcome_unit": "buyer"}
            | {"covariates": ["age"], "weight": "w"},
        },
    )
    lines = lines.assign(market=lines.aisle.map({1: "1", 2: "2", 30: "30"}).fillna("(missing)"))
    lines = lines.assign(gmv=value(lines), n=1.0)[lines.buyer.isin(people.buyer)]
    bounds = ("2026-03-01", "2026-03-08", "2026-03-15", "2026-03-17")
    assert (metadata.timeline, metadata.timeline_metrics) == (bounds, ("gmv", "n"))
    spans = {
        "metrics": [(bounds[0], bounds[-1])],
        "earlier": EARLIER[:1],
        "earlier_windows": [EARLIER[1], EARLIER[2], EARLIER[0]],
        "timeline": list(pairwise(bounds)),
    }
    found = tables["outcomes"].fillna({"market": "none"}).set_index(["outcome_unit", "market"])
    counted = pd.concat([within(lines, window) for window in spans["metrics"] + EARLIER])
    idle = {(buyer, "none") for buyer in set(people.buyer) - set(counted.buyer)}
    assert sorted(found.index) == sorted(set(zip(counted.buyer, counted.market, strict=True)) | idle)
    for column, windows in spans.items():
        table = pd.DataFrame(list(found[column])).rename(columns={"gmv": 0, "n": 1})
        for at, (name, window) in enumerate((name, window) for name in ("gmv", "n") for window in windows):
            assert_close(table[at], within(lines, window).groupby(["buyer", "market"])[name].sum(), found.index)
    ages = people.set_index("buyer").age[found.index.get_level_values(0)]
    assert list(found.covariates) == [{"age": age} for age in ages]
    np.testing.assert_allclose(found.unit_weight, ages / 7)
    sellers = tables["diversion_units"].set_index("diversion_unit")
    for column in ("metrics", "earlier"):
        expected = within(lines, spans[column][0]).groupby("seller").gmv.sum()
        assert_close([totals["gmv"] for totals in sellers[column]], expected, sellers.index)


@pytest.mark.long_on_spark
def test_attributes_of_one_block_reach_the_markets_of_another(spark, lines):
    log = {"source": lines, **SIDES}
    ready = pd.DataFrame({"buyer": ["b1", "b1", "b2"], "shelf": ["1", "7", "2"], "stock": [1.0, 2.0, 3.0]})
    events = {**log, "metrics": {"n": {"count": True}}, "segments": ["tier"], "weight": "survey"}
    blocks = [{"source": ready, "outcome_unit": "buyer", "market": "shelf", "metrics": ["stock"]}, events]
    metadata, tables = read(spark, {"edges": {**log, "market": "aisle"}, "assignment": ASSIGNMENT, "outcomes": blocks})
    found = tables["outcomes"].set_index(["outcome_unit", "market"])
    assert len(found) == len(lines[["buyer", "aisle"]].drop_duplicates()) + 1
    row = found.loc["b1", "7"]
    assert (row.metrics, row.segments, row.unit_weight) == ({"stock": 2, "n": 0}, {"tier": "gold"}, 0.5)
    assert "1 markets in `outcomes.0` are not in `edges`, and count with no exposure." in str(metadata.checks)


def test_several_blocks_scan_each_source_once(spark, lines, tmp_path):
    def counting(name, rows):
        def counted(batches):
            for batch in batches:
                with (tmp_path / name).open("a") as counts:
                    print(batch.num_rows, file=counts)
                yield batch

        source = spark.read.parquet(write(tmp_path, f"{name}.parquet", rows))
        return source.mapInArrow(counted, source.schema)

    tickets = pd.DataFrame({"who": ["b1", "b1", "b3", "new"], "at": pd.to_datetime(["2026-03-02"] * 4)})
    scores = pd.DataFrame({"id": [f"b{index}" for index in range(100)], "score": [np.nan, *range(1, 100)]})
    log = {"source": counting("lines", lines), "time": "at", "outcome_unit": "buyer"}
    week_two = ["2026-03-08", "2026-03-15"]
    first = {
        "baskets": {"distinct": "basket"},
        "kept": {"any": "price > 9000", "window": week_two},
        "late": {"count": True, "window": ["2026-03-10", None]},
        "unbegun": {"count": True, "window": ["2026-03-16", None]},
        "rate": {"ratio": ["tickets", "unbegun"]},
    }
    metadata, tables = read(
        spark,
        {
            "as_of": "2026-03-16",
            "edges": {**log, **SIDES, "window": EARLIER[0]},
            "assignment": ASSIGNMENT,
            "outcomes": [
                {**log, **SIDES, "window": DURING, "before": EARLIER[0], "metrics": first},
                {"source": counting("scores", scores), "outcome_unit": "id", "metrics": ["score"], "missing": "drop"},
                {"source": counting("tickets", tickets), "outcome_unit": "who", "time": "at"}
                | {"metrics": {"tickets": {"count": True}}},
                {**log, "where": "tier = 'gold'", "window": week_two, "before": EARLIER[::2]}
                | {"metrics": {"gold": {"sum": "price"}}},
            ],
        },
    )
    for name, rows in {"lines": lines, "tickets": tickets, "scores": scores}.items():
        assert sum(map(int, (tmp_path / name).read_text().split())) == len(rows)

    during, before = within(lines, (DURING[0], "2026-03-16")), within(lines, EARLIER[0])
    gold, found = lines[lines.tier == "gold"], tables["outcomes"].set_index("outcome_unit")
    everyone = {*during.buyer, *before.buyer, *within(gold, EARLIER[2]).buyer, *scores.id, "new"}
    assert sorted(found.index) == sorted(everyone)
    current, earlier = (pd.DataFrame(list(found[column]), found.index) for column in ("metrics", "earlier"))
    windows = pd.DataFrame(list(found.earlier_windows), found.index)
    kept = within(lines, week_two).query("price > 9000")
    for column, expected in [
        (current.baskets, during.groupby("buyer").basket.nunique()),
        (earlier.baskets, before.groupby("buyer").basket.nunique()),
        (current.kept, kept.groupby("buyer").size().clip(upper=1)),
        (current.late, within(during, ("2026-03-10", "2027")).groupby("buyer").size()),
        (earlier.late, before.groupby("buyer").size()),
        (current.tickets, tickets.groupby("who").size()),
        (current.gold, within(gold, week_two).groupby("buyer").price.sum()),
        (windows[1], before.groupby("buyer").basket.nunique()),
        (windows[12], within(gold, EARLIER[2]).groupby("buyer").price.sum()),
        (windows[13], within(gold, EARLIER[0]).groupby("buyer").price.sum()),
    ]:
        assert_close(column, expected, found.index)
    assert not windows[[0, 8, 9, 10, 11]].to_numpy().any()
    assert not earlier[["score", "tickets"]].to_numpy().any()
    np.testing.assert_array_equal(current.score, scores.set_index("id").score.reindex(found.index))

    sellers = tables["diversion_units"].set_index("diversion_unit")
    pairs = kept[kept.buyer.isin(scores.dropna().id)].groupby("seller").buyer.nunique()
    assert_close([totals["kept"] for totals in sellers.metrics], pairs, sellers.index)
    assert {totals["gold"] for totals in sellers.metrics} == {0}

    assert set(metadata.unusable_metrics) == {"unbegun", "rate"}
    assert [check["metric"] for check in metadata.checks if "metric" in check] == ["late"]
    assert f"{len({*tickets.who} - {*before.buyer})} outcome units in `outcomes.2` are not in `edges`" in str(
        metadata.checks
    )


@pytest.mark.long_on_spark
def test_each_window_of_each_block_is_checked_for_rows_once_it_has_begun(spark, lines):
    log = {"source": lines, "time": "at", **SIDES}
    metrics = {"n": {"count": True}, "kept": {"any": "true", "window": ["2026-03-15", "2026-03-29"]}}
    earlier = [["2026-02-22", "2026-03-01"], ["2026-01-01", "2026-01-08"]]
    blocks = [
        {**log, "window": ["2026-03-01", "2026-03-29"], "before": earlier, "metrics": metrics},
        {**log, "window": ["2026-03-01", "2026-04-10"], "metrics": {"m": {"count": True}}},
        {**log, "window": ["2026-04-10", None], "metrics": {"later": {"count": True}}},
    ]
    conf = {"as_of": "2026-04-10", "edges": {**log, "window": earlier[0]}, "assignment": ASSIGNMENT, "outcomes": blocks}
    metadata, _ = read(spark, conf)
    assert list(metadata.unusable_metrics) == ["later"]
    found = {each["message"].split()[0]: each["verdict"] for each in metadata.checks if each["check"] == "empty_window"}
    assert found == {
        "outcomes.0.window": "fail",
        "outcomes.1.window": "fail",
        "outcomes.0.before.1": "warn",
        "outcomes.0.metrics.kept.window": "fail",
    }


@pytest.mark.long_on_spark
def test_ids_and_markets_that_match_no_edge_are_refused_for_their_block(spark, lines):
    log = {"source": lines, **SIDES}
    tickets = pd.DataFrame({"buyer": ["B1", "B2"], "aisle": ["01", "02"]})
    blocks = [{**log, "metrics": {"n": {"count": True}}}]
    blocks += [{"source": tickets, "outcome_unit": "buyer", "metrics": {"tickets": {"count": True}}}]
    found = faults(spark, {"edges": {**log, "market": "aisle"}, "assignment": ASSIGNMENT, "outcomes": blocks})
    assert only(found, "outcomes.1.outcome_unit", "'B1' where `edges` has 'b1'").count == 2
    assert only(found, "outcomes.1.market", "'01' where `edges` has '1'").count == 2


def with_metrics(source, metrics, **more):
    edges = {"source": pd.DataFrame({"buyer": ["a"], "seller": ["s0"]}), **SIDES}
    outcomes = {"source": source, "outcome_unit": "buyer", "metrics": {name: {"sum": name} for name in metrics}, **more}
    return {"edges": edges, "assignment": ASSIGNMENT, "outcomes": outcomes}


def test_expressions_read_text_as_conditions_do(spark, tmp_path):
    """`price` alone could have a separator of thousands. The comma in `rebate` settles it."""
    text = """buyer;n;price;rebate;kind;a-b;spend (USD)
        a;2;1,500;0,25;sale;7;1
        a;3;2,500;;return;8;2"""
    expected = {
        "n * price - coalesce(rebate, 0)": 10.25,
        "case when kind = 'return' then -n else n end": -1,
        "price / -n": -0.75 - 2.5 / 3,
        "a-b": 15,
        "`spend (USD)` * 2000000000 * 2000000000 * 4": 4.8e19,
        "kind = 'sale'": 1,
        "N % 2": 1,
    }
    _, tables = read(spark, with_metrics(write(tmp_path, "lines.csv", text), expected))
    assert tables["outcomes"].metrics[0] == pytest.approx(expected)


def test_faults_in_the_cells_of_expressions_and_weights(spark, tmp_path):
    text = """buyer,n,price,w
        a,0,1,1
        a,2,,2
        b,oops,1e200,-1
        c,1,1e200,"""
    metrics = ["n * price", "1 / n", "coalesce(price, 0) * coalesce(price, 0)"]
    found = faults(spark, with_metrics(write(tmp_path, "lines.csv", text), metrics, weight="w"))
    assert only(found, "n * price.sum", "not finite numbers").example == "oops"
    assert only(found, "`n * price` is null").count == 1
    assert only(found, "`1 / n` is null").example == "a, 0, 1, 1"
    assert only(found, "coalesce(price, 0)` is null or too large").count == 2
    for problem in ("is negative", "is empty", "varies"):
        assert only(found, "outcomes.weight", problem).count == 1


def test_expressions_that_cannot_give_a_number(spark):
    source = pd.DataFrame({"buyer": ["a"], "price": [1], "spend (USD)": [1]})
    expected = {
        "2 * prise": "Did you mean `price`",
        "2025": "there is no column `2025`",
        "prise": "there is no column `prise`",
        "spend (EUR)": "Did you mean `spend (USD)`",
        "buyer || 'x'": "gives string values",
        "sum(price)": "over many rows",
        "(price": "has no `)`",
        "price *": "is not valid SQL",
    }
    found = faults(spark, with_metrics(source, expected))
    for name, words in expected.items():
        only(found, f"outcomes.metrics.{name}.sum", words)


@pytest.mark.long_on_spark
def test_a_weight_must_be_known_for_the_units_of_every_block(spark):
    conf = with_metrics(pd.DataFrame({"buyer": ["a"], "y": [1], "w": [2]}), ["y"], weight="w")
    other = {"source": pd.DataFrame({"buyer": ["a", "b"], "z": [1, 2]}), "outcome_unit": "buyer", "metrics": ["z"]}
    found = faults(spark, conf | {"outcomes": [conf["outcomes"], other]})
    assert only(found, "outcomes.0.weight", "has no row in `outcomes.0`").example == "b"
