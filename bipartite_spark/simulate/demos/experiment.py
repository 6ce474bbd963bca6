"""The `experiment` demo: a randomised badge, with one ready row of spend for each buyer. `write_demo` calls it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bipartite_spark.simulate.demos.demo import Demo
from bipartite_spark.simulate.demos.files import ids, linear_truth, write_arms, write_config, write_csv
from bipartite_spark.simulate.worlds import graphs

_BUYERS, _SELLERS = 20_000, 2_000
_SPEND_PER_TREATED_VISIT = 1.0

_CONFIG = """\
# Half of the sellers got a badge. What does it do to the spend of buyers?
name: checkout-badge
output: results # paths are relative to this file

edges: # who visited whom before the test; each row is a visit
  source: visits.csv
  outcome_unit: buyer_id
  diversion_unit: seller_id

assignment: # one row for each seller
  source: arms.csv
  diversion_unit: seller_id
  treatment: treated
  probability: 0.5

outcomes: # one row for each buyer
  source: buyers.csv
  outcome_unit: buyer_id
  metrics: [spend]
  covariates: [spend_before] # from before the test; it narrows the intervals
"""


def write_experiment_demo(folder: Path) -> Demo:
    """Write visits, arms, buyers and settings into a folder that exists."""
    random = np.random.default_rng(0)
    activity = random.lognormal(1.4, 0.6, _BUYERS)
    buyer = np.repeat(np.arange(_BUYERS), random.poisson(activity))
    seller = random.choice(_SELLERS, len(buyer), p=graphs.zipf(_SELLERS, 0.5))
    visits = graphs.from_pairs(buyer, seller, (_BUYERS, _SELLERS))
    treated = random.random(_SELLERS) < 0.5
    # Busy buyers spend more and meet more treated sellers, which is what misleads the naive estimate.
    usual = 4 * activity + visits @ random.gamma(25, 0.16, _SELLERS)
    before, baseline = usual * random.lognormal(0, 0.15, (2, _BUYERS))
    spend = baseline + _SPEND_PER_TREATED_VISIT * (visits @ treated.astype(float))

    write_csv(folder / "visits.csv", buyer_id=ids("b", buyer), seller_id=ids("s", seller))
    write_arms(folder, treated)
    write_csv(folder / "buyers.csv", buyer_id=ids("b", np.arange(_BUYERS)), spend=spend, spend_before=before)
    story = (
        f"Half of {_SELLERS:,} sellers got a badge, and a buyer spends {_SPEND_PER_TREATED_VISIT:g} more for each "
        f"visit to one of them. Among the {_BUYERS:,} buyers, the busy ones both spend more and see more badges, so "
        "the naive estimate is far too large."
    )
    return Demo(
        write_config(folder, _CONFIG), linear_truth(_SPEND_PER_TREATED_VISIT, graphs.strength(visits), baseline), story
    )
