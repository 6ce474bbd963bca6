"""With `edges.market`, a pair has an edge in each market, and weights are normalised within it."""

import pandas as pd
from reading_support import read


def test_weights_are_added_up_and_normalised_within_the_market(spark):
    orders = [
        ("a", "p", "tea", 1),
        ("a", "p", "tea", 2),
        ("a", "q", "tea", 1),
        ("a", "p", "jam", 5),
        ("b", "q", None, 2),
    ]
    orders = pd.DataFrame(orders, columns=["buyer", "seller", "aisle", "amount"])
    edges = {"source": orders, "outcome_unit": "buyer", "diversion_unit": "seller", "weight": "amount"}
    conf = {
        "edges": edges | {"market": "aisle", "normalize": True},
        "outcomes": {"source": orders, "outcome_unit": "buyer", "metrics": {"spend": {"sum": "amount"}}},
    }
    found = read(spark, conf, "plan")[1]["edges"].set_index(["outcome_unit", "diversion_unit", "market"])
    assert found.weight.to_dict() == {
        ("a", "p", "tea"): 0.75,
        ("a", "q", "tea"): 0.25,
        ("a", "p", "jam"): 1.0,
        ("b", "q", "(missing)"): 1.0,
    }
