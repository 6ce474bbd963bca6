"""The `grocer` demo: a dense order log, measured by markets. `write_demo` calls it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bipartite_spark.simulate.demos.demo import Demo
from bipartite_spark.simulate.demos.files import write_config
from bipartite_spark.simulate.worlds.grocer import LIFT, Purchases

_STORY = (
    "Half of a grocer's products got a better page. Every shopper buys hundreds of products, so all are about half "
    "treated, and whole shoppers say nothing. Within a category they differ. To see the difference, run these settings "
    "with --set edges.market=null."
)

CONFIG = """\
# Half of the products got a better page for eight weeks from 12 May 2025. Should all of them get it?
name: product-pages
output: results

edges:
  source: orders.parquet
  outcome_unit: buyer_id
  diversion_unit: product_id
  market: category # products compete within a category, and we assume that no demand moves between categories
  weight: amount
  time: ordered_at
  window: [2025-01-06, 2025-05-12]

realized_edges:
  window: [2025-05-12, 2025-07-07]

assignment:
  source: assignment.csv
  diversion_unit: product_id
  treatment: arm
  control: control
  probability: 0.5

outcomes:
  source: orders.parquet
  outcome_unit: buyer_id
  diversion_unit: product_id
  time: ordered_at
  window: [2025-05-12, 2025-07-07]
  before: # several earlier windows predict a shopper's spend better than one
    - [2025-01-06, 2025-01-20]
    - [2025-01-20, 2025-02-17]
    - [2025-02-17, 2025-03-17]
    - [2025-03-17, 2025-04-14]
    - [2025-04-14, 2025-05-12]
  metrics:
    spend: {sum: amount, unit: $}

decision:
  primary: spend
"""


def write_grocer_demo(folder: Path) -> Demo:
    """Write order lines, the assignment and settings into a folder."""
    log = Purchases.simulate()
    arm = np.random.default_rng(0).integers(0, 2, log.products)
    tables = log.planted(arm).logs(arm)
    tables["orders"].to_parquet(folder / "orders.parquet", index=False)
    tables["assignment"].to_csv(folder / "assignment.csv", index=False)
    launch = LIFT * log.amount[log.day >= 0].sum() / len(np.unique(log.buyer))
    return Demo(write_config(folder, CONFIG), {("spend", "relative"): LIFT, ("spend", "launch"): launch}, _STORY)
