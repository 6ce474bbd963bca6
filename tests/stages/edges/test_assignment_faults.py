"""Every fault of the data gets the same message under every kind of assignment, in the guide's shape.

There one order log is both `edges` and `outcomes`, so its rows share the table `events` with the assignment's.
"""

import pandas as pd
import pytest

import bipartite_spark as bp

KINDS = {
    "0 and 1": ({"t": 1, "c": 0}, {"probability": 0.5}),
    "labels": ({}, {"probability": 0.5, "control": "c"}),
    "a map of chances": ({}, {"probability": {"t": 0.5}, "control": "c"}),
    "labels, a column of chances, clusters and blocks": (
        {},
        {"probability": "chance", "control": "c", "cluster": "seller", "block": "block", "confounders": ["chance"]},
    ),
    "observational": ({"t": 2.5, "c": 0.0}, {"probability": "unknown"}),
}
ORDERS = [("a", "p", "1"), ("b", "q", "2"), ("c", "r", "3")]
ARMS = [("p", "t"), ("q", "c"), ("r", "t")]
FAULTS = {
    "two arms": ([], [("p", "c")], ["a diversion unit (is in two arms|has two treatments) .1 found, for example 'p'"]),
    "an unlisted seller": ([("a", "s", "1")], [], ["not in the assignment .1 found, for example 's'"]),
    "bad cells, all at once": (
        [(None, "p", "1"), ("a", "q", "N/A")],
        [(None, "t"), ("s", None)],
        [
            "edges.outcome_unit: column `buyer` has an empty id .1 found",
            "column `amount` has values that are not finite numbers .1 found, for example 'N/A'",
            "assignment.diversion_unit: column `seller` has an empty id .1 found",
            "assignment.treatment, column `arm`: is empty .1 found",
        ],
    ),
}


@pytest.mark.long_on_spark
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_fault_is_counted_and_named(spark, kind, fault):
    (labels, assignment), (more_orders, more_arms, expected) = KINDS[kind], FAULTS[fault]
    orders = pd.DataFrame(ORDERS + more_orders, columns=["buyer", "seller", "amount"])
    arms = pd.DataFrame([(seller, labels.get(arm, arm)) for seller, arm in ARMS + more_arms], columns=["seller", "arm"])
    arms = arms.assign(chance=0.5, block="one")
    conf = {
        "name": "faults",
        "edges": {"source": orders, "outcome_unit": "buyer", "diversion_unit": "seller"},
        "assignment": {"source": arms, "diversion_unit": "seller", "treatment": "arm", **assignment},
        "outcomes": {"source": orders, "outcome_unit": "buyer", "metrics": {"spend": {"sum": "amount"}}},
    }
    with pytest.raises(bp.InputError) as refused:
        bp.run(conf, spark)
    for message in expected:
        refused.match(message)
