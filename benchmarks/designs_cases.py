"""Sound experiments, for designs.py."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_matrix, diags, vstack

from bipartite_spark.simulate.worlds.grocer import LIFT, Purchases
from bipartite_spark.simulate.worlds.marketplace import COUNTRIES, Marketplace, Orders, Treatment
from bipartite_spark.simulate.worlds.trial import DAYS, Trial
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.engine.scanning import InMemory

Truth = dict[tuple[str, str | None, str | None, str], float]
"""By metric, segment, arm and effect."""


@dataclass(frozen=True)
class Case:
    name: str
    draw: Callable[[np.random.Generator], InMemory]
    truth: Truth
    with_checks: bool = False
    caught_by: tuple[str, ...] = ()


MARKET = Marketplace.create(2_000, 600, sellers_per_buyer=3)
PARTLY_TESTED = Marketplace.create(2_000, 600, sellers_per_buyer=3, outside=0.25)
SPARSE = Marketplace.create(4_000, 600, sellers_per_buyer=3, weekly_orders=0.5)
LARGER = Marketplace.create(4_000, 1_200, sellers_per_buyer=3, outside=0.1)

NO_LIFT = Treatment(attention=0.3)
SMALL_LIFT = Treatment(attention=0.3, conversion=0.1, basket=-0.02)
LARGE_LIFT = Treatment(attention=0.3, conversion=0.24, basket=0.05)
BY_COUNTRY = Treatment(attention=0.3, conversion=0.1, basket=-0.02, by_country=(2.0, 1.0, 0.0))


def truths(market: Marketplace, treatments: Sequence[Treatment], countries: Sequence[str] = ()) -> Truth:
    return {
        (metric, country and f"country={country}", f"treated_{number}" if len(treatments) > 1 else None, effect): value
        for number, treatment in enumerate(treatments, 1)
        for country in (None, *countries)
        for (metric, effect), value in market.truth(treatment, DAYS, country).items()
    }


def design(
    name: str,
    *treatments: Treatment,
    market: Marketplace = MARKET,
    fixed_graph: bool = False,
    segments: bool = False,
    checks: bool = False,
    changes: Callable[[Trial], dict[str, Any]] = lambda _: {},
    **drawn: Any,
) -> Case:
    """From order logs alone; or, with `fixed_graph`, from the hidden graph under a treatment that leaves it alone."""
    graphs = {}
    if fixed_graph:
        treatments = tuple(Treatment(0.0, each.conversion, each.basket, each.by_country) for each in treatments)
        graphs = {"graph": market.expected_orders(DAYS), "realized": None}

    def draw(random: np.random.Generator) -> InMemory:
        trial = Trial.draw(market, treatments, random, **drawn)
        return trial.dataset(with_segments=segments, **graphs | changes(trial))

    return Case(name, draw, truths(market, treatments, COUNTRIES if segments else ()), checks)


def two_periods(name: str, redrawn: bool) -> Case:
    """A redrawn assignment may take each period's `edges` from the period before it."""
    buyers, sellers = MARKET.shape

    def stacked(*periods: Orders) -> dict[str, np.ndarray]:
        return {name: np.concatenate([each.by_buyer()[name] for each in periods]) for name in ("gmv", "orders")}

    def draw(random: np.random.Generator) -> InMemory:
        trial = Trial.draw(MARKET, [SMALL_LIFT], random)
        arm = random.integers(2, size=sellers) if redrawn else trial.arm
        during = [trial.during, MARKET.orders_during(DAYS, arm, [SMALL_LIFT], random)]
        before = [trial.before, trial.during if redrawn else trial.before]
        join = block_diag if redrawn else vstack
        return experiment(
            join([each.graph() for each in before], format="csr"),
            np.concatenate([trial.arm, arm]) if redrawn else arm,
            0.5,
            stacked(*during),
            realized=join([each.graph() for each in during], format="csr"),
            earlier=stacked(trial.before, trial.before),
            ratios={"aov": ("gmv", "orders")},
            unit=np.tile(np.arange(buyers), 2),
            period=np.repeat([0, 1], buyers),
        )

    return Case(name, draw, truths(MARKET, [SMALL_LIFT]))


def grocer(name: str) -> Case:
    """A dense log with few repeated pairs, measured by markets and with several earlier windows."""
    purchases = cache(Purchases.simulate)

    def draw(random: np.random.Generator) -> InMemory:
        arm = random.integers(0, 2, purchases().products)
        return purchases().planted(arm).dataset(arm)

    return Case(name, draw, {("spend", None, None, "relative"): LIFT})


def by_amount(trial: Trial) -> dict[str, Any]:
    graphs = {"graph": trial.before, "realized": trial.during}
    return {key: csr_matrix((each.amount, (each.buyer, each.seller)), each.shape) for key, each in graphs.items()}


def normalised(graph: csr_matrix) -> csr_matrix:
    return diags(1 / np.maximum(graph @ np.ones(graph.shape[1]), 1)) @ graph


def alone_and_realized(name: str, *treatments: Treatment, checks: bool = False, **options: Any) -> list[Case]:
    return [
        design(f"{name}, fixed graph", *treatments, fixed_graph=True, **options),
        design(name, *treatments, checks=checks, **options),
    ]


_CHANCES = np.random.default_rng(0).choice([0.15, 0.5, 0.8], MARKET.shape[1])
_EVERYTHING = {"market": LARGER, "clustered": True, "block_size": 6, "segments": True}

SOUND = [
    design("pure cannibalisation", NO_LIFT, checks=True),
    design("small lift", SMALL_LIFT),
    design("large lift", LARGE_LIFT, checks=True),
    design("small lift, fixed graph", SMALL_LIFT, fixed_graph=True, checks=True),
    *alone_and_realized("three arms", SMALL_LIFT, LARGE_LIFT),
    *alone_and_realized("clusters", SMALL_LIFT, clustered=True, checks=True),
    *alone_and_realized("blocks of 10", SMALL_LIFT, block_size=10),
    *alone_and_realized("pairs", SMALL_LIFT, block_size=2),
    *alone_and_realized("segments", BY_COUNTRY, segments=True),
    design("blocks of 3", SMALL_LIFT, block_size=3),
    design("a probability for each seller", SMALL_LIFT, probability=_CHANCES, checks=True),
    design("a quarter of sellers outside", LARGE_LIFT, market=PARTLY_TESTED),
    design("edges weighted by amount", LARGE_LIFT, changes=by_amount),
    design(
        "sparse log, `edges` normalised",
        LARGE_LIFT,
        market=SPARSE,
        changes=lambda trial: {"graph": normalised(trial.before.graph())},
    ),
    two_periods("periods", redrawn=False),
    two_periods("periods, assignment redrawn", redrawn=True),
    design("three arms in blocks, no lift", NO_LIFT, Treatment(), block_size=6, checks=True),
    design("arms, clusters, blocks, segments, outside", BY_COUNTRY, LARGE_LIFT, **_EVERYTHING),
    grocer("a grocer, by markets"),
]
