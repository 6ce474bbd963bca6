"""The `dynamic` demo: a growing marketplace with a new graph in each period. `write_demo` calls it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bipartite_spark.simulate.demos.demo import Demo
from bipartite_spark.simulate.demos.files import ids, linear_truth, write_arms, write_config, write_csv
from bipartite_spark.simulate.worlds import graphs, paper

_CONFIG = """\
# A marketplace that grows: each period has a graph and outcomes of its own.
name: growing-marketplace
output: results # paths are relative to this file

edges: # one row for each buyer, seller and period
  source: links.csv
  outcome_unit: buyer_id
  diversion_unit: seller_id
  period: period

assignment: # without `period`, a seller stays in one arm throughout
  source: arms.csv
  diversion_unit: seller_id
  treatment: treated
  probability: 0.5

outcomes: # one row for each buyer and period
  source: buyers.csv
  outcome_unit: buyer_id
  period: period
  metrics: [spend]
"""


def write_dynamic_demo(folder: Path) -> Demo:
    """Write links, arms, buyers and settings into a folder that exists."""
    world = paper.dynamic(np.random.default_rng(0))
    assert world.unit is not None
    assert world.period is not None
    buyers, (row, seller) = ids("b", world.unit), world.graph.nonzero()
    write_csv(folder / "links.csv", buyer_id=buyers[row], seller_id=ids("s", seller), period=world.period[row])
    write_arms(folder, world.treated)
    write_csv(folder / "buyers.csv", buyer_id=buyers, period=world.period, spend=world.outcome)
    story = (
        "A marketplace grows along a logistic curve, and its graph is new in each period (Doudchenko et al., section "
        f"6.2). Each treated seller adds {paper.EFFECT:g} to a buyer's spend. Hidden demand raises both spend and the "
        "number of sellers, so the naive estimate is too large."
    )
    return Demo(
        write_config(folder, _CONFIG), linear_truth(paper.EFFECT, graphs.strength(world.graph), world.baseline), story
    )
