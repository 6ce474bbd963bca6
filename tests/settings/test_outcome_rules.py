"""What the settings refuse of markets, earlier windows, several blocks, metrics' windows and timelines."""

from datetime import date, timedelta

import pytest

from bipartite_spark.errors import InputError
from bipartite_spark.settings import Settings

EDGES = {"source": "log.csv", "outcome_unit": "buyer", "diversion_unit": "seller"}
ASSIGNMENT = {"source": "arms.csv", "diversion_unit": "seller", "treatment": "on", "probability": 0.5}
MARCH = ["2026-03-01", "2026-03-29"]
EVENTS = {
    "source": "log.csv",
    "outcome_unit": "buyer",
    "time": "at",
    "window": MARCH,
    "metrics": {"n": {"count": True}},
}
OTHER = EVENTS | {"metrics": {"m": {"count": True}}}
READY = {"source": "buyers.csv", "outcome_unit": "buyer", "metrics": ["score"]}
MARKETS = {"edges": EDGES | {"market": "aisle"}}
LISTED = {"edges": MARKETS["edges"] | {"market_source": "products.csv"}}
SOLD = EVENTS | {"diversion_unit": "seller"}
PERIODS = {"edges": EDGES | {"period": "week"}}
SINCE = {"assignment": ASSIGNMENT | {"since": "entered"}}
DAYS = [[date(2026, 1, 1) + timedelta(day), date(2026, 1, 2) + timedelta(day)] for day in range(25)]
DAILY = EVENTS | {"timeline": "day"}


def metric(**definition):
    return EVENTS | {"metrics": {"n": definition}}


def settings(outcomes, others):
    return Settings(**{"name": "test", "edges": EDGES, "assignment": ASSIGNMENT, "outcomes": outcomes} | others)


@pytest.mark.parametrize(
    ("outcomes", "others", "where", "words"),
    [
        (metric(any="true"), MARKETS, "outcomes.metrics.n", "does not add up over markets"),
        (metric(distinct="basket"), MARKETS, "outcomes.metrics.n", "does not add up over markets"),
        (metric(sum="x", winsorize=0.99), MARKETS, "outcomes.metrics.n.winsorize", "cannot be split"),
        ([EVENTS, READY], MARKETS, "outcomes.1.metrics", "without a market"),
        (READY | {"market": "aisle", "missing": "drop"}, MARKETS, "outcomes.missing", "only some"),
        (EVENTS | {"period": "week"}, {"edges": PERIODS["edges"] | MARKETS["edges"]}, "edges.market", "`period`"),
        (EVENTS, LISTED, "outcomes.diversion_unit", "is required"),
        (SOLD | {"market": "aisle"}, LISTED, "outcomes.market", "is not used"),
        (SOLD, {"edges": EDGES | {"market_source": "products.csv"}}, "edges.market_source", "needs `edges.market`"),
        (SOLD, LISTED | {"realized_edges": {"market_source": "x.csv"}}, "realized_edges.market_source", "differs"),
        (SOLD, LISTED | {"realized_edges": {"market": "shelf"}}, "realized_edges.market", "is not used"),
        (EVENTS | {"market": "aisle"}, {}, "outcomes.market", "needs `edges.market`"),
        (EVENTS, {"realized_edges": {"market": "aisle"}}, "realized_edges.market", "needs `edges.market`"),
        (EVENTS, MARKETS | {"realized_edges": {"market": None}}, "realized_edges.market", "is required"),
        (EVENTS | {"before": [DAYS[3], [DAYS[0][0], DAYS[5][0]]]}, {}, "outcomes.before", "overlap"),
        (EVENTS | {"before": [DAYS[0], [None, "2026-03-01"]]}, {}, "outcomes.before", "overlap"),
        (EVENTS | {"before": [DAYS[0], ["2026-02-01", None]]}, {}, "outcomes.before", "must end no later"),
        (EVENTS | {"before": DAYS}, {}, "outcomes.before", "25 is past the limit"),
        ([EVENTS, EVENTS], {}, "outcomes.1.metrics", "also a metric of `outcomes.0`"),
        ([EVENTS, EVENTS | {"metrics": {"r": {"ratio": ["n", "n"]}}}], {}, "outcomes.1.metrics", "only ratios"),
        ([EVENTS | {"weight": "w"}, READY | {"weight": "w"}], {}, "outcomes.1.weight", "one weight"),
        ([EVENTS, READY | {"exposure": "e"}], {"edges": None, "assignment": None}, "outcomes.1.exposure", "one block"),
        (metric(count=True, window=["2026-02-28", None]), {}, "outcomes.metrics.n.window", "inside"),
        (metric(count=True, window=["2026-03-29", None]), {}, "outcomes.metrics.n.window", "inside"),
        (metric(count=True, window=[None, "2026-03-30"]), {}, "outcomes.metrics.n.window", "inside"),
        (metric(count=True, window=MARCH) | {"time": None, "window": None}, {}, "outcomes.metrics.n.window", "time"),
        (metric(count=True, window=MARCH) | {"period": "week"}, PERIODS, "outcomes.metrics.n.window", "period"),
        (metric(count=True, window=MARCH), SINCE, "outcomes.metrics.n.window", "assignment.since"),
        ([EVENTS, OTHER | {"window": ["2026-03-02", "2026-03-09"]}], SINCE, "outcomes.1.window", "assignment.since"),
        (DAILY, SINCE, "outcomes.timeline", "assignment.since"),
        (DAILY | {"period": "week"}, PERIODS, "outcomes.timeline", "`period`"),
        (DAILY | metric(any="true"), {}, "outcomes.timeline", "no metric that adds up"),
        (DAILY | metric(sum="x", winsorize=0.9), {}, "outcomes.timeline", "no metric that adds up"),
        (READY | {"timeline": "day"}, {}, "outcomes.timeline", "aggregate events"),
        (DAILY | {"window": ["2026-03-01", None]}, {}, "outcomes.timeline", "both ends"),
        (DAILY | {"window": ["2026-03-01", "2027-06-01"]}, {"as_of": "2026-03-05"}, "outcomes.timeline", "457 steps"),
        ([DAILY, OTHER | {"timeline": "week"}], {}, "outcomes.1.timeline", "other steps"),
    ],
)
def test_refused(outcomes, others, where, words):
    with pytest.raises(InputError) as error:
        settings(outcomes, others)
    assert [fault.where for fault in error.value.faults if words in str(fault)] == [where], error.value


def test_a_ratio_across_blocks_in_markets_with_touching_windows_is_accepted():
    first = DAILY | {"before": DAYS[:24], "window": ["2026-03-01", None]}
    first["metrics"] = {"n": {"count": True}, "rate": {"ratio": ["score", "n"]}}
    found = settings([first, READY | {"market": "aisle"}], MARKETS | {"as_of": "2026-03-05"})
    assert (found.unit_metrics, found.ratios) == (("n", "score"), {"rate": ("score", "n")})
