"""The width and the error of daily looks with `expected_days: 28`, on random walks and on a simulated marketplace.

python benchmarks/looks.py [--walks 100000] [--draws 400]
"""

import argparse
import time
from datetime import timedelta

import numpy as np
from designs import show
from scipy.special import ndtri

from bipartite_spark.settings.analysis import Inference, Schedule
from bipartite_spark.simulate.worlds.marketplace import Marketplace
from bipartite_spark.simulate.worlds.trial import START
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.options import Options, error_share
from bipartite_spark.stats.sequential import critical_values

RATE, DAYS = 0.05, np.arange(1, 731)
TRAFFIC = {
    "steady": np.ones(len(DAYS)),
    "falling as 1/√day": DAYS**-0.5,
    "three times as much at weekends": np.where(DAYS % 7 % 6 == 0, 3.0, 1.0),
    "ten times as much on day 20": np.where(DAYS == 20, 10.0, 1.0),
    "rising steadily from nothing": 2.0 * DAYS - 1,
    "rising with the square of the day for 4 weeks": np.minimum(DAYS, 28.0) ** 2,
    "doubling each week for 12 weeks": 2 ** (np.minimum(DAYS, 84) / 7),
}
ON_THE_MARKETPLACE = ("steady", "ten times as much on day 20", "rising steadily from nothing")


def mixture(units: np.ndarray, tuning: float = 5000) -> np.ndarray:
    """The bound on |z| of GrowthBook's asymptotic confidence sequence (Waudby-Smith and others 2023)."""
    scaled = units / tuning * (np.log(1 - 2 * np.log(RATE)) - 2 * np.log(RATE))
    return np.sqrt(2 * (scaled + 1) / scaled * np.log(np.sqrt(scaled + 1) / RATE))


def widths(bounds: np.ndarray) -> list[dict[str, str]]:
    """Each rule's interval, as a multiple of a single look's."""
    shares = [error_share(Schedule(first=START, every_days=1), START + timedelta(int(day) - 1)) for day in DAYS]
    rules = {
        "`expected_days: 28`": bounds,
        "without it": -ndtri(RATE * np.array(shares) / 2),
        "GrowthBook, tuned to day 28": mixture(DAYS, 28),
        "GrowthBook's default, 1,000 units a day": mixture(1000 * DAYS),
    }
    return [
        {"day": name}
        | {str(day): f"{own[day - 1] / -ndtri(RATE / 2):.2f}" for day in (1, 7, 14, 28, 56, 90, 180, 365)}
        | {"days of the first 90 on which it is narrower": str((own < bounds)[:90].sum())}
        for name, own in rules.items()
    ]


def on_walks(traffic: np.ndarray, bounds: np.ndarray, walks: int) -> np.ndarray:
    """The share of random walks that have crossed by each day, with each day's information in step with its traffic."""
    random, position, crossed, shares = np.random.default_rng(0), np.zeros(walks), np.zeros(walks, dtype=bool), []
    for added, limit in zip(traffic, bounds * np.sqrt(traffic.cumsum()), strict=True):
        position += random.normal(0, np.sqrt(added), walks)
        crossed |= np.abs(position) > limit
        shares.append(crossed.mean())
    return np.array(shares)


def on_marketplace(traffic: np.ndarray, bounds: np.ndarray, draws: int) -> float:
    """The share of A/A tests in which some look at `erl` finds an effect on gmv.

    Each look's gmv is a metric of one analysis. The test of no effect does not read exposure, so its p-value is that of
    the look's own run.
    """
    market, days = Marketplace.create(1000, 300, sellers_per_buyer=3, weekly_orders=3.0), len(traffic)
    options, crossed = Options(("erl",), inference=Inference(replicates=0), checks=False), 0
    for draw in range(draws):
        random = np.random.default_rng([90, draw])
        before, arm = market.orders_before(28, random), random.integers(2, size=300)
        orders = market.orders_during(days, 0 * arm, (), random)
        day = random.choice(days, len(orders.day), p=traffic / traffic.sum())
        gmv = np.bincount(day * 1000 + orders.buyer, orders.amount, days * 1000).reshape(days, -1).cumsum(axis=0)
        looks = {str(look): values for look, values in enumerate(gmv)}
        rows = analyse(experiment(before.graph(), arm, 0.5, looks, covariates={"": before.by_buyer()["gmv"]}), options)
        p_values = np.array([row.get("p_value") or 1.0 for row in rows.estimates if row["effect"] == "marginal"])
        crossed += (-ndtri(p_values / 2) > bounds).any()
    return crossed / draws


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--walks", type=int, default=100_000)
    parser.add_argument("--draws", type=int, default=400)
    given = parser.parse_args()
    bounds, errors = critical_values(len(DAYS), 28, np.array([RATE]))[:, 0], []
    show("Width against a single look", widths(bounds))
    for name, traffic in TRAFFIC.items():
        shares = on_walks(traffic, bounds, given.walks)
        row = {"traffic": name, "walk, 90 days": f"{shares[89]:.1%}", "walk, 2 years": f"{shares[-1]:.1%}"}
        share = f"{on_marketplace(traffic[:90], bounds[:90], given.draws):.1%}" if name in ON_THE_MARKETPLACE else ""
        errors.append(row | {"marketplace, 90 days": share})
    show("A/A tests in which some look finds an effect", errors)
    print(f"\n{given.walks:,} walks and {given.draws} draws; {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
