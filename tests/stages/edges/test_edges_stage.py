"""The tables of the `edges` stage, against the same sums in pandas."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from reading_support import read, write

START, END = pd.Timestamp("2026-03-01", tz="UTC"), pd.Timestamp("2026-03-15", tz="UTC")
BEFORE, DURING = ["2026-02-15", "2026-03-01"], ["2026-03-01", "2026-03-15"]
METRICS = {
    "gmv": {"sum": "amount"},
    "aov": {"ratio": ["gmv", "orders"]},
    "orders": {"count": True},
    "big": {"any": "amount > 1"},
    "app": {"sum": "amount", "where": "channel = 'app'"},
}


@pytest.fixture(scope="module")
def orders():
    random = np.random.default_rng(0)
    size = 1500
    times = START + pd.to_timedelta(random.integers(-20 * 24, 20 * 24, size), "h")
    return pd.DataFrame(
        {
            "buyer": [f"b{index}" for index in random.integers(0, 300, size)],
            "seller": [f"s{index}" for index in random.integers(0, 12, size)],
            "at": times,
            "week": times.isocalendar().week.to_numpy(float),
            "amount": random.lognormal(size=size).round(2),
            "channel": random.choice(["app", "web", "test"], size),
        }
    )


def totals(events, keys):
    """The metrics of METRICS, in pandas."""
    events = events.assign(gmv=events.amount, orders=1.0, big=events.amount > 1)
    events = events.assign(app=events.amount.where(events.channel == "app", 0))
    return events.groupby(keys).agg({"gmv": "sum", "orders": "sum", "big": "max", "app": "sum"}).astype(float)


def assert_map(table, column, expected):
    found = pd.DataFrame(list(table[column]), index=table.index)
    assert set(found) == set(expected)
    np.testing.assert_allclose(found[list(expected)], expected.reindex(table.index, fill_value=0), atol=1e-9)


def assert_weights(edges, graph, expected):
    keys = ["outcome_unit", "diversion_unit", "period"][: expected.index.nlevels]
    found = edges[edges.graph == graph].set_index(keys).weight
    assert len(found) == len(expected)
    assert found.to_dict() == pytest.approx(expected.to_dict())


def test_one_log_serves_every_use_in_one_scan(spark, orders, tmp_path):
    scanned = tmp_path / "scanned.txt"
    source = spark.read.parquet(write(tmp_path, "orders.parquet", orders))

    def counted(batches):
        for batch in batches:
            with scanned.open("a") as counts:
                print(batch.num_rows, file=counts)
            yield batch

    log = {"source": source.mapInArrow(counted, source.schema), "time": "at", "where": "channel <> 'test'"}
    people = pd.DataFrame({"id": [f"b{index}" for index in range(20, 330)], "age": np.arange(310.0)})
    people["plan"], people["country"] = np.resize(["free", "paid"], 310), np.resize(["DE", None, "FR"], 310)
    arms = pd.DataFrame({"seller": [f"s{index}" for index in range(1, 14)], "arm": np.resize(["A", "B", "C"], 13)})
    sides = {"outcome_unit": "buyer", "diversion_unit": "seller"}
    metadata, tables = read(
        spark,
        {
            "as_of": "2026-03-15",
            "edges": {**log, **sides, "window": BEFORE, "weight": "amount", "normalize": True},
            "realized_edges": {"window": ["2026-03-01", "2026-04-01"], "weight": None, "normalize": False},
            "assignment": {
                "source": write(tmp_path, "arms.csv", arms),
                "diversion_unit": "seller",
                "treatment": "arm",
                "control": "B",
                "probability": 0.3,
            },
            "outcomes": {**log, **sides, "window": DURING, "before": BEFORE, "metrics": METRICS},
            "population": {
                "source": write(tmp_path, "people.csv", people),
                "outcome_unit": "id",
                "covariates": ["plan", "age"],
                "segments": ["country"],
            },
        },
    )
    assert sum(map(int, scanned.read_text().split())) == len(orders)

    real = orders[orders.channel != "test"]
    before = real[(real["at"] >= START - pd.Timedelta(days=14)) & (real["at"] < START)]
    during = real[(real["at"] >= START) & (real["at"] < END)]
    spent = before.groupby(["buyer", "seller"]).amount.sum()
    assert_weights(tables["edges"], "edges", spent / spent.groupby("buyer").transform("sum"))
    assert_weights(tables["edges"], "realized", during.groupby(["buyer", "seller"]).size())

    outcomes = tables["outcomes"].set_index("outcome_unit")
    assert sorted(outcomes.index) == sorted(people.id)
    outcomes, sellers = outcomes.loc[people.id], tables["diversion_units"].set_index("diversion_unit").loc[arms.seller]
    for column, events in (("metrics", during), ("earlier", before)):
        assert_map(outcomes, column, totals(events, "buyer"))
        pairs = totals(events[events.buyer.isin(people.id)], ["seller", "buyer"])
        assert_map(sellers, column, pairs.groupby("seller").sum())
    assert list(outcomes.covariates) == [{"age": age} for age in people.age]
    assert list(outcomes.categories) == [{"plan": plan} for plan in people.plan]
    assert list(outcomes.segments) == [{"country": country} for country in people.country.fillna("(missing)")]

    assert list(sellers.arm) == list(arms.arm)
    assert list(sellers.treatment) == list(arms.arm != "B")
    assert list(sellers.probabilities) == [pytest.approx({"A": 0.3, "B": 0.4, "C": 0.3})] * 13
    assert (metadata.control, metadata.arms) == ("B", ("A", "C"))
    assert (metadata.covariates, metadata.categories, metadata.segments) == (("age",), ("plan",), ("country",))
    assert set(metadata.input_versions) == {"edges", "realized_edges", "assignment", "outcomes", "population"}
    strangers = len({*before.buyer, *during.buyer} - set(people.id))
    assert [(check["check"], check.get("value")) for check in metadata.checks] == [
        ("as_of", None),
        ("unmatched", strangers),
        ("unmatched", 1),
    ]


def test_periods_of_a_text_log(spark, orders, tmp_path):
    """A period without events is a zero, and `amount > 1` on text does not truncate 1.5."""
    orders = orders.assign(tier=orders.buyer.str[-1].map(lambda digit: "gold" if digit < "3" else "plain"))
    log = {"source": write(tmp_path, "orders.csv", orders), "time": "at", "window": DURING, "period": "week"}
    log |= {"outcome_unit": "buyer", "diversion_unit": "seller"}
    arms = pd.DataFrame([(f"s{j}", week, (j + week) % 2) for j in range(12) for week in (9, 10, 11)])
    metadata, tables = read(
        spark,
        {
            "edges": {**log, "repeats": "once", "normalize": True},
            "assignment": {
                "source": write(tmp_path, "arms.parquet", arms.set_axis(["seller", "week", "on"], axis=1)),
                "diversion_unit": "seller",
                "treatment": "on",
                "period": "week",
                "probability": 0.5,
            },
            "outcomes": {**log, "before": BEFORE, "metrics": METRICS, "covariates": ["tier"]},
        },
    )
    orders["week"] = orders.week.astype(int).astype(str)
    before = orders[(orders["at"] >= START - pd.Timedelta(days=14)) & (orders["at"] < START)]
    during = orders[(orders["at"] >= START) & (orders["at"] < END)]
    pairs = during.groupby(["buyer", "seller", "week"]).size()
    assert_weights(tables["edges"], "edges", 1 / pairs.groupby(["buyer", "week"]).transform("size"))

    outcomes = tables["outcomes"].set_index(["outcome_unit", "period"])
    buyers = {*before.buyer, *during.buyer}
    assert sorted(outcomes.index) == sorted((buyer, week) for buyer in buyers for week in ("9", "10", "11"))
    assert_map(outcomes, "metrics", totals(during, ["buyer", "week"]))
    assert_map(outcomes.droplevel("period"), "earlier", totals(before, "buyer"))
    tiers = dict(zip(orders.buyer, orders.tier, strict=True))
    assert list(outcomes.categories) == [{"tier": tiers[buyer]} for buyer, _ in outcomes.index]

    sellers = tables["diversion_units"].set_index(["diversion_unit", "period"])
    assert_map(sellers, "metrics", totals(during, ["seller", "week", "buyer"]).groupby(["seller", "week"]).sum())
    assert_map(sellers.droplevel("period"), "earlier", totals(before, ["seller", "buyer"]).groupby("seller").sum())
    assert metadata.checks[0]["check"] == "unmatched"


def test_three_tidy_files_with_awkward_values(spark, tmp_path):
    edges = pd.DataFrame(
        {
            "buyer id": [9007199254740992, 9007199254740993, 9007199254740993, 9007199254740993, 5],
            "seller.id": ["007", "7", "7", "007", "7"],
            "w`": [Decimal(text) for text in ("0.0000004", "50000", "50000", "0", "0")],
        }
    )
    arms = """seller,on,p,city,size
        007,true,0.25,x,1
        7,False,0.25,y,2
        7,0.0,0.25,y,2
        8,1.0,1,z,3"""
    buyers = """buyer,spend (USD),exposure,n
        9007199254740992,1.5,3,
        9007199254740992,1.5,3,
        9007199254740993,,4,2"""
    metadata, tables = read(
        spark,
        {
            "edges": {
                "source": write(tmp_path, "edges.parquet", edges),
                "outcome_unit": "buyer id",
                "diversion_unit": "seller.id",
                "weight": "w`",
            },
            "assignment": {
                "source": write(tmp_path, "arms.csv", arms),
                "diversion_unit": "seller",
                "treatment": "on",
                "probability": "p",
                "cluster": "city",
                "confounders": ["size"],
            },
            "outcomes": {
                "source": write(tmp_path, "buyers.csv", buyers),
                "outcome_unit": "buyer",
                "metrics": ["spend (USD)", "n"],
                "covariates": ["exposure"],
            },
        },
    )
    assert "events" not in tables
    assert sorted(tables["edges"].loc[:, :"weight"].values.tolist()) == [
        ["edges", "9007199254740992", "007", None, 4e-7],
        ["edges", "9007199254740993", "7", None, 100000.0],
    ]
    chances = {"treated": 0.25, "control": 0.75}
    assert sorted(tables["diversion_units"].loc[:, :"earlier"].values.tolist()) == [
        ["007", None, "treated", 1, chances, "x", None, {"size": 1}, {}, {}],
        ["7", None, "control", 0, chances, "y", None, {"size": 2}, {}, {}],
        ["8", None, "treated", 1, {"treated": 1, "control": 0}, "z", None, {"size": 3}, {}, {}],
    ]
    assert sorted(tables["outcomes"].loc[:, :"segments"].values.tolist()) == [
        ["9007199254740992", None, None, {"spend (USD)": 1.5, "n": None}, {}, {"exposure": 3}, {}, {}],
        ["9007199254740993", None, None, {"spend (USD)": None, "n": 2}, {}, {"exposure": 4}, {}, {}],
    ]
    assert (metadata.control, metadata.arms, metadata.checks) == ("control", ("treated",), ())


def test_doses_a_population_and_a_window_in_another_zone(spark, tmp_path):
    """Rows outside `where` and the window are not validated."""
    visits = """buyer,seller,at,day,kind
        a,s,2026-03-01T23:30:00Z,2026-03-01,real
        b,s,2026-03-02T00:00:00Z,2026-03-02,real
        ,s,2026-03-05T00:00:00Z,,real
        ,s,never,,bot"""
    measured = pd.DataFrame({"buyer": ["a", "x"], "day": pd.to_datetime(["2026-03-01"] * 2), "y": [2, 3]})
    conf = {
        "edges": {"source": write(tmp_path, "visits.csv", visits), "time": "at", "window": [None, "2026-03-02"]},
        "assignment": {"source": write(tmp_path, "doses.csv", "seller,dose\ns,-2.5"), "probability": "unknown"},
        "outcomes": {"source": write(tmp_path, "y.parquet", measured), "outcome_unit": "buyer", "metrics": ["y"]},
        "population": {"source": write(tmp_path, "people.csv", "buyer,n\na,1\nb,1\nb,1"), "outcome_unit": "buyer"},
    }
    conf["edges"] |= {"outcome_unit": "buyer", "diversion_unit": "seller", "period": "day", "where": "kind = 'real'"}
    conf["assignment"] |= {"diversion_unit": "seller", "treatment": "dose"}
    conf["outcomes"]["period"] = "day"
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        metadata, tables = read(spark, conf)
    finally:
        spark.conf.set("spark.sql.session.timeZone", zone)
    assert tables["edges"].loc[:, :"weight"].values.tolist() == [["edges", "a", "s", "2026-03-01", 1.0]]
    sellers = tables["diversion_units"].loc[:, :"earlier"]
    assert sellers.values.tolist() == [["s", None, None, -2.5, None, None, None, {}, {}, {}]]
    assert sorted(tables["outcomes"][["outcome_unit", "period", "metrics"]].values.tolist()) == [
        ["a", "2026-03-01", {"y": 2}],
        ["b", "2026-03-01", {"y": None}],
    ]
    assert (metadata.control, metadata.arms, metadata.checks[0]["value"]) == (None, (), 1)


def test_a_ready_exposure_on_events(spark, tmp_path):
    source = write(tmp_path, "events.csv", "unit,e,y,land\na,0.5,1,DE\na,0.5,2,DE\nb,0,4,")
    outcomes = {"source": source, "outcome_unit": "unit", "exposure": "e", "segments": ["land"]}
    metadata, tables = read(spark, {"outcomes": {**outcomes, "metrics": {"y": {"sum": "y"}}}})
    assert tables["edges"].empty
    assert tables["diversion_units"].empty
    assert sorted(tables["outcomes"][["outcome_unit", "exposure", "metrics", "segments"]].values.tolist()) == [
        ["a", 0.5, {"y": 3}, {"land": "DE"}],
        ["b", 0.0, {"y": 4}, {"land": "(missing)"}],
    ]
    assert [check["check"] for check in metadata.checks] == ["segments_from_events"]
