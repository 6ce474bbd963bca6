"""Example logs with a known truth, and the settings that analyse them."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.simulate.demos.demo import Demo
from bipartite_spark.simulate.reviews import write_reviews
from bipartite_spark.simulate.worlds import graphs, paper
from bipartite_spark.stats.numerics.arrays import Array

_BUYERS, _SELLERS = 20_000, 2_000
_SPEND_PER_TREATED_VISIT = 1.0

_EXPERIMENT = """\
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

_REVIEWS = """\
# Do reviewers of better-ranked products spend more and rate higher?
name: reviews
output: results # paths are relative to this file

# A product's treatment is 1 / its sales rank in `category`. Effects are per decile of exposure.
"""

_DYNAMIC = """\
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


def write_demo(name: str, folder: Path) -> Demo:
    """Write the demo's logs and folder/config.yaml. They are the same every time."""
    writers = {"experiment": _experiment, "events": _events, "reviews": _reviews, "dynamic": _dynamic}
    if name not in writers:
        raise InputError(Fault("demo", f"there is none called {name!r}", f"Choose one of {', '.join(writers)}."))
    folder.mkdir(parents=True, exist_ok=True)
    return writers[name](folder)


def _experiment(folder: Path) -> Demo:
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

    _write(folder / "visits.csv", buyer_id=_ids("b", buyer), seller_id=_ids("s", seller))
    _write_arms(folder, treated)
    _write(folder / "buyers.csv", buyer_id=_ids("b", np.arange(_BUYERS)), spend=spend, spend_before=before)
    story = (
        f"Half of {_SELLERS:,} sellers got a badge, and a buyer spends {_SPEND_PER_TREATED_VISIT:g} more for each "
        f"visit to one of them. Among the {_BUYERS:,} buyers, the busy ones both spend more and see more badges, so "
        "the naive estimate is far too large."
    )
    return Demo(
        _config(folder, _EXPERIMENT), _truth(_SPEND_PER_TREATED_VISIT, graphs.strength(visits), baseline), story
    )


def _events(folder: Path) -> Demo:
    from bipartite_spark.simulate.demos.events import write_events_demo

    return write_events_demo(folder)


def _reviews(folder: Path) -> Demo:
    settings = _REVIEWS + yaml.safe_dump({"amazon": write_reviews(folder)}, sort_keys=False)
    story = (
        "Synthetic reviews in the format of Amazon's 2014 files. Nothing was randomised: people who review more "
        "products have both more exposure and larger sums, and most of the naive estimate goes once the "
        "number of reviews is held fixed."
    )
    return Demo(_config(folder, settings), {}, story)


def _dynamic(folder: Path) -> Demo:
    world = paper.dynamic(np.random.default_rng(0))
    assert world.unit is not None
    assert world.period is not None
    buyers, (row, seller) = _ids("b", world.unit), world.graph.nonzero()
    _write(folder / "links.csv", buyer_id=buyers[row], seller_id=_ids("s", seller), period=world.period[row])
    _write_arms(folder, world.treated)
    _write(folder / "buyers.csv", buyer_id=buyers, period=world.period, spend=world.outcome)
    story = (
        "A marketplace grows along a logistic curve, and its graph is new in each period (Doudchenko et al., section "
        f"6.2). Each treated seller adds {paper.EFFECT:g} to a buyer's spend. Hidden demand raises both spend and the "
        "number of sellers, so the naive estimate is too large."
    )
    return Demo(_config(folder, _DYNAMIC), _truth(paper.EFFECT, graphs.strength(world.graph), world.baseline), story)


def _truth(marginal: float, strength: Array, baseline: Array) -> dict[tuple[str, str], float]:
    launch = marginal * float(strength.mean())
    effects = {"marginal": marginal, "launch": launch, "relative": launch / float(baseline.mean())}
    return {("spend", effect): value for effect, value in effects.items()}


def _ids(prefix: str, numbers: Array) -> Array:
    return np.char.add(prefix, numbers.astype(str))


def _write(file: Path, **columns: Array) -> None:
    pd.DataFrame(columns).to_csv(file, index=False, float_format="%.2f")


def _write_arms(folder: Path, treated: Array) -> None:
    _write(folder / "arms.csv", seller_id=_ids("s", np.arange(len(treated))), treated=treated.astype(int))


def _config(folder: Path, text: str) -> Path:
    file = folder / "config.yaml"
    file.write_text(text, encoding="utf-8")
    return file
