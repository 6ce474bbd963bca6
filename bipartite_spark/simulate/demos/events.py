"""The `events` demo: from an orders table to a decision. `write_demo` calls it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bipartite_spark.simulate.demos.demo import Demo
from bipartite_spark.simulate.demos.files import write_config
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import DAYS, Trial

_BADGE = Treatment(attention=0.3, conversion=0.12, basket=-0.01)

_STORY = (
    "Half of the sellers in a test got a free-shipping badge. It makes buyers order more, and it also draws them away "
    "from other sellers. `direct`, the usual test between sellers, counts both as gain; `erl` estimates what a launch "
    "would add."
)

CONFIG = """\
# Half of the sellers got a free-shipping badge for four weeks from 3 March 2025. Should all of them get it?
name: shipping-badge
output: results # paths are relative to this file

edges: # who bought from whom before the test, which the badge cannot have changed
  source: orders.csv
  outcome_unit: buyer_id
  diversion_unit: seller_id
  time: ordered_at
  window: [2025-02-03, 2025-03-03] # [from, until), in UTC

realized_edges: # the same during the test; the other keys come from `edges`
  window: [2025-03-03, 2025-03-31]

assignment:
  source: assignment.csv
  diversion_unit: seller_id
  treatment: arm
  control: control
  probability: 0.5
  unlisted: outside # sellers with orders and no row here were not in the test

outcomes:
  source: orders.csv
  outcome_unit: buyer_id
  diversion_unit: seller_id # adds `direct`, the usual test between sellers
  time: ordered_at
  window: [2025-03-03, 2025-03-31]
  before: [2025-02-03, 2025-03-03] # each metric's earlier value is its covariate and its placebo
  metrics:
    gmv: {sum: amount}
    orders: {count: true}
    aov: {ratio: [gmv, orders]}

population: # who counts, with orders or without
  source: buyers.csv
  outcome_unit: buyer_id
  segments: [country]

decision:
  primary: gmv
  guardrails:
    aov: {at_least: -0.05} # the average order may fall by 5% at most
"""


def write_events_demo(folder: Path) -> Demo:
    """Write orders, the assignment, buyers and settings into a folder."""
    market = Marketplace.create(12_000, 1_500, sellers_per_buyer=3, outside=0.05)
    trial = Trial.draw(market, [_BADGE], np.random.default_rng(0))
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in trial.logs().items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return Demo(write_config(folder, CONFIG), market.truth(_BADGE, DAYS), _STORY)
