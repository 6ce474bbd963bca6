"""One experiment on a simulated marketplace: as arrays for the estimators, or as the logs that a user would have.

The `events` demo writes the logs. Tests and benchmarks compare results from either with `Marketplace.truth`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bipartite_spark.simulate.worlds.marketplace import COUNTRIES, Marketplace, Orders, Treatment
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.tables import CONTROL, TREATED

START = date(2025, 3, 3)
DAYS = 28
"""The length of the test, and of the window before it."""


@dataclass(frozen=True)
class Trial:
    """An assignment of a marketplace's sellers, with the orders before and during the test. Make one with `draw`.

    `arms` names the treated arms. `arm` is 0 for an untreated seller, and k for one in the k-th of them.
    """

    market: Marketplace
    arms: tuple[str, ...]
    arm: Array
    probability: Array
    """Each seller's chance of each treated arm: 0 outside the test."""
    clusters: Array | None
    blocks: Array | None
    before: Orders
    during: Orders

    @classmethod
    def draw(
        cls,
        market: Marketplace,
        treatments: Sequence[Treatment],
        random: np.random.Generator,
        *,
        probability: float | Array | None = None,
        clustered: bool = False,
        block_size: int | None = None,
    ) -> Trial:
        """Assign the sellers, and draw the orders.

        Args:
            market: The marketplace.
            treatments: One for each treated arm.
            random: The source of randomness.
            probability: The chance of each treated arm, for all sellers or for each. By default arms are equally
                likely.
            clustered: Whether whole categories are assigned together.
            block_size: If given, arms are balanced within blocks of this many units of like earlier sales.
        """
        before, count = market.orders_before(DAYS, random), len(treatments)
        chance = market.in_test * (1 / (count + 1) if probability is None else probability)
        unit = market.category if clustered else np.arange(market.shape[1])
        luck, blocks = random.random(unit.max() + 1), None
        if block_size:
            inside = np.unique(unit[market.in_test])
            sales = np.bincount(unit, before.by_seller()["orders"] * market.in_test)
            block = np.zeros(len(luck), dtype=int)
            block[inside[np.argsort(-sales[inside], kind="stable")]] = np.arange(len(inside)) // block_size
            for members in (inside[block[inside] == each] for each in range(block.max() + 1)):
                luck[members] = (random.permutation(len(members)) + random.random()) / len(members)
            blocks = block[unit]
        arm = np.sum([luck[unit] < chance * (number + 1) for number in range(count)], axis=0)
        during = market.orders_during(DAYS, arm, treatments, random)
        arms = (TREATED,) if count == 1 else tuple(f"{TREATED}_{number + 1}" for number in range(count))
        return cls(market, arms, arm, chance, market.category if clustered else None, blocks, before, during)

    def dataset(self, *, with_segments: bool = False, **changes: Any) -> InMemory:
        """What the `units` stage makes of `logs`. `changes` replace arguments of `from_arrays.experiment`."""
        arguments: dict[str, Any] = {
            "graph": self.before.graph(),
            "realized": self.during.graph(),
            "arm": self.arm,
            "arms": self.arms,
            "probability": self.probability,
            "clusters": self.clusters,
            "blocks": self.blocks,
            "metrics": self.during.by_buyer(),
            "earlier": self.before.by_buyer(),
            "ratios": {"aov": ("gmv", "orders")},
            "segments": {"country": np.array(COUNTRIES)[self.market.country]} if with_segments else None,
            "diversion_metrics": self.during.by_seller(),
            "diversion_earlier": self.before.by_seller(),
        }
        return experiment(**arguments | changes)

    def logs(self) -> dict[str, pd.DataFrame]:
        """The tables `orders`, `assignment` (of the sellers in the test) and `buyers`."""
        buyers, sellers = (
            np.array([f"{side}{number:05d}" for number in range(count)])
            for side, count in zip("bs", self.market.shape, strict=True)
        )

        def table(orders: Orders, first_day: int) -> pd.DataFrame:
            seconds = np.floor((orders.day + first_day) * 86_400).astype("timedelta64[s]")
            ids = {"buyer_id": buyers[orders.buyer], "seller_id": sellers[orders.seller]}
            return pd.DataFrame({"ordered_at": np.datetime64(START, "s") + seconds, **ids, "amount": orders.amount})

        orders = pd.concat([table(self.before, -DAYS), table(self.during, 0)])
        assignment = {"seller_id": sellers, "arm": np.array([CONTROL, *self.arms])[self.arm]}
        groups = {"category": self.clusters, "block": self.blocks}
        assignment |= {name: values for name, values in groups.items() if values is not None}
        return {
            "orders": orders.sort_values("ordered_at", kind="stable", ignore_index=True),
            "assignment": pd.DataFrame(assignment)[self.market.in_test],
            "buyers": pd.DataFrame({"buyer_id": buyers, "country": np.array(COUNTRIES)[self.market.country]}),
        }
