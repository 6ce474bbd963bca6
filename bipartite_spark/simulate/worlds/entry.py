"""An experiment that sellers enter over time, or that is ramped up: as arrays, or as a line-item log and a change log.

Its orders are drawn from a `Marketplace` between one change of the assignment and the next, so `Marketplace.truth`
holds for it. Times are in days since `trial.START`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bipartite_spark.simulate.worlds.marketplace import Marketplace, Orders, Treatment
from bipartite_spark.simulate.worlds.trial import DAYS, START, Trial
from bipartite_spark.stats.engine.from_arrays import Entry
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.tables import CONTROL, TREATED


@dataclass(frozen=True)
class EntryTrial:
    """When each seller entered a test and was treated, with the orders before and during it. Make one with `draw`.

    Attributes:
        final: The orders, with the arms and chances at the end. Its own `dataset` ignores when treatment began.
        entered: Each seller's day of entry, which is infinite outside the test.
        treated_from: The day when its treatment began, which is infinite for a control.
        stages: The chance of being treated from each day on.

    Example:
        ```python
        market, random = Marketplace.create(), np.random.default_rng(0)
        ramp = EntryTrial.draw(market, Treatment(conversion=0.2), random, stages={0: 0.1, 14: 0.5})
        ramp.logs()["assignment"].to_csv("changes.csv", index=False)
        ```
    """

    final: Trial
    entered: Array
    treated_from: Array
    stages: Mapping[float, float]

    @classmethod
    def draw(
        cls,
        market: Marketplace,
        treatment: Treatment,
        random: np.random.Generator,
        *,
        entered: float | Array = 0.0,
        stages: Mapping[float, float] | None = None,
        clustered: bool = False,
    ) -> EntryTrial:
        """Assign the sellers, and draw the orders.

        Args:
            market: The marketplace.
            treatment: What a seller gets, at once, when it is treated.
            random: The source of randomness.
            entered: The day of entry, for all sellers or for each, from 0 until the test's end.
            stages: The chance of being treated from each day on, in order. By default it is one half throughout.
            clustered: Whether whole categories are assigned together. Their sellers must enter together.
        """
        stages, sellers = stages or {0.0: 0.5}, market.shape[1]
        unit = market.category if clustered else np.arange(sellers)
        luck = random.random(unit.max() + 1)
        entered = np.where(market.in_test, entered, np.inf)
        first_stage = np.array([*stages, np.inf])[np.searchsorted(list(stages.values()), luck[unit], "right")]
        treated_from = np.maximum(entered, first_stage)
        final = Trial(
            market=market,
            arms=(TREATED,),
            arm=(treated_from < DAYS).astype(int),
            probability=market.in_test * max(stages.values()),
            clusters=unit if clustered else None,
            blocks=None,
            before=market.orders_before(DAYS, random),
            during=_orders(market, treatment, treated_from, random),
        )
        return cls(final, entered, treated_from, stages)

    def entry(self, *, realized: bool = True) -> Entry:
        """Each seller's treated share with its mean and variance and, if `realized`, the orders from treated ones."""

        def remaining(day: Array) -> Array:
            return np.clip(1 - day / DAYS, 0, 1)

        added = np.diff([0, *self.stages.values()])
        possible = remaining(np.maximum(self.entered[:, None], list(self.stages)))
        mean, orders = possible @ added, self.final.during
        exposure = np.bincount(orders.buyer, orders.day >= self.treated_from[orders.seller], orders.shape[0])
        return Entry(remaining(self.treated_from), mean, possible**2 @ added - mean**2, exposure if realized else None)

    def dataset(self, **changes: Any) -> InMemory:
        """What the `units` stage makes of `logs`. It takes the arguments of `Trial.dataset`."""
        entry = self.entry(realized=changes.get("realized", True) is not None)
        arguments: dict[str, Any] = {"entry": entry, "diversion_metrics": None, "diversion_earlier": None}
        return self.final.dataset(**arguments | changes)

    def logs(self) -> dict[str, pd.DataFrame]:
        """The tables of `Trial.logs`, with `assignment` as a change log, and `lines`.

        `assignment` has a row, with `since`, for each seller's entry and for each change of arm. `lines` splits every
        order into one or two lines, each with `order_id`, `line` from 1, `quantity` and `price`.
        """
        tables, inside = self.final.logs(), self.final.market.in_test
        sellers, entered, treated_from = tables["assignment"], self.entered[inside], self.treated_from[inside]
        waiting = sellers.assign(arm=CONTROL, since=entered)[entered < treated_from]
        changes = pd.concat([waiting, sellers.assign(since=treated_from)[treated_from < DAYS]])
        changes["since"] = pd.Timestamp(START) + pd.to_timedelta(np.round(changes["since"] * 86_400), "s")
        changes = changes.sort_values(["since", "seller_id"], ignore_index=True)
        return tables | {"assignment": changes, "lines": _line_items(tables["orders"])}


def _orders(market: Marketplace, treatment: Treatment, treated_from: Array, random: np.random.Generator) -> Orders:
    changes = np.unique(np.clip([0, DAYS, *treated_from], 0, DAYS))
    spells = [
        (start, market.orders_during(end - start, (treated_from <= start).astype(int), [treatment], random))
        for start, end in pairwise(changes)
    ]
    columns = zip(*((own.buyer, own.seller, start + own.day, own.amount) for start, own in spells), strict=True)
    buyer, seller, day, amount = map(np.concatenate, columns)
    return Orders(buyer, seller, day, amount, market.shape)


def _line_items(orders: pd.DataFrame) -> pd.DataFrame:
    """The orders in lines whose `quantity` times `price` add up to each order's amount. Its cents decide how."""
    cents = np.round(orders["amount"] * 100).astype(int)
    extras = cents % 3
    extra_cents = cents // 5
    orders = orders.drop(columns="amount").assign(order_id=[f"o{number:07d}" for number in range(len(orders))])
    first = orders.assign(line=1, quantity=1, price=(cents - extras * extra_cents) / 100)
    second = orders.assign(line=2, quantity=extras, price=extra_cents / 100)[extras > 0]
    return pd.concat([first, second]).sort_values(["order_id", "line"], ignore_index=True)
