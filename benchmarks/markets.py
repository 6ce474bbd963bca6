"""Coverage of `erl` with markets, earlier windows, weights, `estimand: typical` and `set_aside`, under each design.

    python benchmarks/markets.py [--draws 300] [--only REGEX]

Every case plants a known effect in a simulated grocer's log, and redraws the assignment. real_log.py does the same with
a real log.
"""

import argparse
import re
import time
import zlib
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from markets_support import aside, coverage, erl_alone, relative_effects, show, summary

from bipartite_spark.simulate.worlds.grocer import LIFT, WINDOWS, Purchases
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.results import ResultRows

BLOCK, CLUSTER = 4, 2
DOMINANT, DOMINANT_RESPONSE = 0.3, 3


@dataclass(frozen=True)
class Case:
    """`design` is `realized_edges`, or what is added to that; but `fixed graph` has no realised graph."""

    name: str
    design: str = "realized_edges"
    markets: str | None = "categories"
    windows: bool = False
    estimand: str = "total"
    weights: bool = False
    dominant: str | None = None
    set_aside: bool = False
    checks: bool = False
    world: str = "small"
    pull: float = 0.3


FEATURES = [
    Case("markets"),
    Case("windows", markets=None, windows=True, world="loyal"),
    Case("typical", windows=True, estimand="typical"),
    Case("weights", weights=True),
    Case("set_aside, a seller", dominant="seller", set_aside=True),
]
DESIGNS = ["realized_edges", "fixed graph", "blocks", "clusters", "arms", "ratio"]
CASES = [
    Case("the grocer", windows=True, world="grocer"),
    Case("the grocer, whole buyers", markets=None, world="grocer", checks=True),
    *(replace(case, name=f"{case.name}: {design}", design=design) for case in FEATURES for design in DESIGNS),
    Case("a seller with 30%, not set aside", dominant="seller"),
    Case("a buyer with 30%, not set aside", dominant="buyer"),
    Case("set_aside, a buyer: realized_edges", dominant="buyer", set_aside=True),
    Case("set_aside, a buyer: ratio", "ratio", dominant="buyer", set_aside=True),
    Case("spillover: none", checks=True),
    Case("spillover: none, clusters span markets", "wide clusters", checks=True),
    Case("spillover: categories cut in two", markets="halves", checks=True),
    Case("spillover: two categories, cut in two", markets="halves", checks=True, world="loyal"),
    Case("spillover: two categories, cut in two, strong", markets="halves", checks=True, world="loyal", pull=2.0),
]


@cache
def world(name: str, dominant: str | None) -> Purchases:
    if name == "grocer":
        return Purchases.simulate()
    log = Purchases.simulate(600, 800, 4 if name == "small" else 2, weekly_lines=12, loyalty=0.995, drift=0.1)
    # One line for each pair in each window makes the draws quick.
    day = np.array(WINDOWS)[np.searchsorted(WINDOWS, log.day, "right") - 1]
    lines, line = np.unique([log.buyer, log.product, day], axis=1, return_inverse=True)
    log = Purchases(*lines, np.bincount(line, log.amount), log.category)
    # No other unit may dominate, so that each case shows one thing.
    for _ in range(3):
        for unit in (log.buyer, log.product):
            shares = np.bincount(unit, log.amount) / log.amount.sum()
            log = replace(log, amount=log.amount * np.minimum(1, 0.008 / shares[unit]))
    if dominant:
        own = largest(log, dominant)
        share = np.average(own, weights=log.amount * (log.day < 0))
        log = replace(log, amount=log.amount * np.where(own, DOMINANT / (1 - DOMINANT) * (1 - share) / share, 1))
    return log


def largest(log: Purchases, side: str) -> np.ndarray:
    """Marks the lines of the seller or the buyer with the most of them."""
    unit = log.product if side == "seller" else log.buyer
    return unit == np.bincount(unit).argmax()


def assign(case: Case, log: Purchases, random: np.random.Generator) -> dict[str, Any]:
    """The arguments of `experiment` that describe the design."""
    products, arms = np.arange(log.products), 3 if case.design == "arms" else 2
    design = {"arm": random.integers(0, arms, log.products), "probability": 1 / arms}
    if case.design == "arms":
        design["arms"] = ("treated", "other")
    if case.design.endswith("clusters"):
        clusters = products // CLUSTER if case.design == "clusters" else products % (log.products // CLUSTER)
        design |= {"clusters": clusters, "arm": design["arm"][clusters]}
    if case.design == "blocks":
        rank = np.bincount(log.product, log.amount * (log.day < 0), log.products).argsort().argsort()
        arm = random.permuted(np.tile(np.arange(BLOCK) % 2, (log.products // BLOCK, 1)), axis=1).ravel()
        design |= {"blocks": rank // BLOCK, "arm": arm[rank]}
    return design


def buyer_weights(case: Case, log: Purchases) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each buyer: its survey weight, its weight in the estimand, and its lift.

    Where weights matter the largest buyers respond three times as much, so ignoring them shows as a bias.
    """
    size = np.bincount(log.buyer, log.amount * (log.day < 0))
    is_large = size > np.quantile(size, 0.85)
    survey = np.where(is_large, 1.0, 3.0) if case.weights else np.ones(len(size))
    counts = survey / np.sqrt(1 + size / size[size > 0].mean()) if case.estimand == "typical" else survey
    differs = case.weights or case.estimand == "typical"
    return survey, counts, np.where(is_large, 3.0, 1.0) * LIFT if differs else np.full(len(size), LIFT)


def draw(case: Case, random: np.random.Generator) -> tuple[ResultRows, float, float]:
    """One test's results, with the true relative effect on the rest of the market and on the whole."""
    log = world(case.world, case.dominant)
    design, (survey, counts, lifts) = assign(case, log, random), buyer_weights(case, log)
    arm, lift, during = design["arm"], lifts[log.buyer], log.day >= 0
    is_dominant = largest(log, case.dominant) if case.dominant else np.full(len(lift), False)
    if case.dominant == "seller" and "clusters" in design:
        is_dominant = np.isin(design["clusters"][log.product], design["clusters"][log.product[is_dominant]])
    lift = lift * np.where(is_dominant, DOMINANT_RESPONSE, 1)
    planted = lift * np.where(arm[log.product] == 2, -0.5, 1)
    market = {"categories": log.category, "halves": 2 * log.category + np.arange(log.products) % 2, None: None}
    arrays = log.planted(arm, planted, case.pull).arrays(market[case.markets], case.windows)
    is_counted, added = counts[log.buyer] * log.amount * during, lift * (arm[log.product] > 0)
    if case.design == "fixed graph":
        # The effect falls on the pairs in `edges`, and 18 weeks of them are scaled to 8.
        on_edges = log.amount * ~during * 8 / 18
        effects = replace(log, amount=np.where(during, log.amount, on_edges * added))
        untouched = effects.arrays(market[case.markets], windows=False)
        arrays |= {
            "realized": None,
            "metrics": {"spend": untouched["metrics"]["spend"] + untouched["earlier"]["spend"]},
        }
        gains = counts[log.buyer] * on_edges * lift
    else:
        gains = is_counted * lift
    if case.design == "ratio":
        # Treatment leaves the number of lines alone, so the spend per line has the lift of the spend.
        lines = replace(log, amount=np.ones(len(lift))).arrays(market[case.markets], case.windows)
        for kind in {"metrics", "earlier", "earlier_windows"} & set(arrays):
            arrays[kind] = arrays[kind] | {"lines": lines[kind]["spend"]}
        arrays["ratios"] = {"spend per line": ("spend", "lines")}
    if case.weights:
        arrays["weight"] = survey[arrays["unit"]]
    data = (aside if case.set_aside else experiment)(
        **arrays | design | {"diversion_metrics": None, "diversion_earlier": None}
    )
    # A dominant seller's largest buyers may be set aside with it. It keeps its arm, and its effect is in the baseline.
    stays = ~np.isin(log.buyer, [int(each.unit) for each in data.layout.set_aside if each.side == "outcome"])
    is_aside = stays & is_dominant & case.set_aside
    kept = (gains / lift * planted * (arm[log.product] > 0))[is_aside].sum()
    rest, whole = gains[stays & ~is_aside].sum() / (is_counted[stays].sum() + kept), gains.sum() / is_counted.sum()
    return analyse(data, erl_alone(case.estimand, case.checks)), rest, whole


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--only", default="", metavar="REGEX", help="the cases whose names match")
    given = parser.parse_args()
    for number, case in enumerate(case for case in CASES if re.search(given.only, case.name)):
        seeds = ([zlib.crc32(case.name.encode()), each] for each in range(given.draws))
        results, rest, whole = map(list, zip(*(draw(case, np.random.default_rng(seed)) for seed in seeds), strict=True))
        keys = ("spend per line" if case.design == "ratio" else "spend", "treated" if case.design == "arms" else None)
        row = {"case": case.name} | summary(relative_effects(results, *keys), np.array(rest), results)
        ranges = relative_effects(results, *keys, effect="relative_whole")
        show(row | {"whole market": f"{coverage(ranges, np.array(whole)):.1%}" if len(ranges) else ""}, number == 0)
    print(f"\n{given.draws} draws a case; {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
