"""The `shop` demo: from a line-item log, a tickets table and a change log to a decision. `write_demo` calls it."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from bipartite_spark.simulate.demos.demo import Demo
from bipartite_spark.simulate.demos.files import write_config
from bipartite_spark.simulate.worlds.entry import EntryTrial
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import DAYS
from bipartite_spark.tables import TREATED

_TRACKING = Treatment(attention=0.3, conversion=0.12, basket=-0.01)
_STAGES = {0.0: 0.1, 7.0: 0.5}
_TICKETS_AN_ORDER, _TICKETS_SAVED = 0.25, 0.4

_STORY = (
    "A tenth of the sellers got parcel tracking, and a week later half of them had it. It makes buyers order more, and "
    "ask support less often. The settings read the tables as they are: order lines, tickets and a log of changes."
)

CONFIG = """\
# Sellers got parcel tracking in two stages, from 3 March 2025. Should all of them get it?
name: parcel-tracking
output: results # paths are relative to this file

edges: # who bought from whom before the test, which tracking cannot have changed
  source: lines.csv
  outcome_unit: buyer_id
  diversion_unit: seller_id
  where: line = 1 # each order once
  time: ordered_at
  window: [2025-02-03, 2025-03-03] # [from, until), in UTC

realized_edges: # the same during the test; the other keys come from `edges`
  window: [2025-03-03, 2025-03-31]

assignment: # a row each time that a seller's arm was set
  source: changes.csv
  diversion_unit: seller_id
  treatment: arm
  control: control
  since: changed_at
  probability: {2025-03-03: 10%, 2025-03-10: 50%}
  unlisted: outside # sellers with orders and no row here were not in the test

outcomes:
  - source: lines.csv
    outcome_unit: buyer_id
    time: ordered_at
    window: [2025-03-03, 2025-03-31]
    before: [2025-02-03, 2025-03-03] # each metric's earlier value is its covariate and its placebo
    metrics:
      gmv: {sum: quantity * price, unit: €}
      orders: {distinct: order_id}
      aov: {ratio: [gmv, orders], unit: €}
  - source: tickets.csv
    outcome_unit: customer_id
    time: opened_at
    window: [2025-03-03, 2025-03-31]
    before: [2025-02-03, 2025-03-03]
    metrics:
      tickets: {count: true, better: lower}

population: # who counts, with orders or without
  source: buyers.csv
  outcome_unit: buyer_id
  segments: [country]

decision:
  primary: gmv
  guardrails:
    aov: {at_least: -5%}
    tickets: {at_most: 5%}
"""


def write_shop_demo(folder: Path) -> Demo:
    """Write order lines, tickets, the change log of the assignment, buyers and settings into a folder."""
    market, random = (
        Marketplace.create(20_000, 2_500, sellers_per_buyer=3, skew=0.4, outside=0.05),
        np.random.default_rng(0),
    )
    logs = EntryTrial.draw(market, _TRACKING, random, stages=_STAGES).logs()
    changes = logs["assignment"].rename(columns={"since": "changed_at"})
    tables = {
        "lines": logs["lines"],
        "tickets": _tickets(logs["orders"], changes, random),
        "changes": changes,
        "buyers": logs["buyers"],
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    truth = market.truth(_TRACKING, DAYS)
    tickets = _TICKETS_AN_ORDER * np.array(
        [
            market.expected_orders(DAYS).sum(),
            (market.expected_orders(DAYS, _TRACKING) @ (1 - _TICKETS_SAVED * market.in_test)).sum(),
        ]
    )
    truth["tickets", "launch"] = float(tickets[1] - tickets[0]) / market.shape[0]
    truth["tickets", "relative"] = float(tickets[1] / tickets[0] - 1)
    return Demo(write_config(folder, CONFIG), truth, _STORY)


def _tickets(orders: pd.DataFrame, changes: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Some orders lead to a ticket, and fewer of those from a seller that had tracking at the time."""
    treated_from = orders.seller_id.map(changes[changes.arm == TREATED].set_index("seller_id").changed_at)
    chance = _TICKETS_AN_ORDER * (1 - _TICKETS_SAVED * (pd.to_datetime(orders.ordered_at) >= treated_from))
    asked = orders[random.random(len(orders)) < chance]
    return pd.DataFrame(
        {"ticket_id": np.arange(len(asked)), "customer_id": asked.buyer_id, "opened_at": asked.ordered_at}
    )
