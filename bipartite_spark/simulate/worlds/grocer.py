"""A grocer's order log that is as hard to measure as real ones, and experiments planted in any such log.

Shoppers buy from hundreds of products in scores of categories, their sizes are heavy-tailed, and most pairs never
repeat. `Purchases.simulate` draws such a log with nothing treated. `Purchases.planted` then adds a treatment whose
launch effect is known exactly, to a simulated log or a real one.

Example:
    ```python
    log = Purchases.simulate()
    arm = np.random.default_rng(1).integers(0, 2, log.products)
    data = log.planted(arm).dataset(arm)          # for `stats.analysis.analyse`; the truth is +10%
    tables = log.planted(arm).logs(arm)           # as a user would have them
    ```
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.tables import CONTROL, TREATED

START = date(2025, 5, 12)
DAYS_BEFORE, DAYS = 126, 56
"""The log has 18 weeks before the test, and 8 of it."""
WINDOWS = (-126, -112, -84, -56, -28, 0)
"""The bounds of the earlier windows, in days from the start of the test."""
LIFT, PULL = 0.1, 0.3
_FAVOURITES = 2


@dataclass(frozen=True)
class Purchases:
    """An order log, as arrays with an entry for each line. `category` alone has one for each product.

    Attributes:
        buyer: The buyer's number, from 0.
        product: The product's.
        day: Days since the test began, which are negative before it.
        amount: What was paid.
        category: The number of the category within which the product competes.
    """

    buyer: Array
    product: Array
    day: Array
    amount: Array
    category: Array

    @classmethod
    def simulate(
        cls,
        buyers: int = 2400,
        products: int = 40_000,
        categories: int = 300,
        *,
        weekly_lines: float = 10.0,
        loyalty: float = 0.65,
        drift: float = 0.35,
        seed: int = 0,
    ) -> Purchases:
        """Draw a log with nothing treated.

        Args:
            buyers: How many shoppers there are.
            products: How many products.
            categories: How many categories they are dealt into.
            weekly_lines: A shopper's mean number of lines in a week.
            loyalty: The mean chance that a line is for one of the shopper's two favourites in its category.
            drift: The standard deviation of the log of a shopper's activity from one window to the next. A category's
                season has half of that.
            seed: The same seed gives the same log.
        """
        random = np.random.default_rng([seed, 0])
        category = np.arange(products) * categories // products
        starts = np.searchsorted(category, np.arange(categories + 1))
        cumulative = np.append(0.0, np.cumsum(random.lognormal(0.0, 1.2, products)))

        def popular(within: Array) -> Array:
            drawn = random.uniform(cumulative[starts[within]], cumulative[starts[within + 1]])
            return np.searchsorted(cumulative, drawn, "right") - 1

        def factor(spread: float, *shape: int) -> Array:
            return random.lognormal(-(spread**2) / 2, spread, shape)

        taste = factor(1.0, buyers, 1) * factor(1.1, categories) * random.gamma(0.9, size=(buyers, categories))
        taste *= weekly_lines / 7 * buyers / taste.sum()
        favourites = popular(np.tile(np.arange(categories), (_FAVOURITES, buyers)))
        loyal, season = random.beta(4 * loyalty, 4 * (1 - loyalty), categories), factor(drift / 2, categories)
        price = random.lognormal(1.0, 0.5, categories)[category] * factor(0.3, products)
        periods = []
        for first, stop in pairwise((*WINDOWS, DAYS)):
            # Shoppers come and go, and demand for a category moves with the season.
            rate = taste * factor(drift, buyers, 1) * (season if first >= 0 else factor(drift / 5, categories))
            pair = np.repeat(np.arange(rate.size), random.poisson(rate * (stop - first)).ravel())
            within, favourite = pair % categories, favourites[random.integers(0, _FAVOURITES, len(pair)), pair]
            product = np.where(random.random(len(pair)) < loyal[within], favourite, popular(within))
            amount = np.maximum(price[product] * factor(0.5, len(pair)), 0.01).round(2)
            periods.append((pair // categories, product, random.uniform(first, stop, len(pair)), amount))
        buyer, product, day, amount = map(np.concatenate, zip(*periods, strict=True))
        return cls(buyer, product, day, amount, category)

    @property
    def products(self) -> int:
        """The number of products."""
        return len(self.category)

    def planted(self, arm: Array, lift: float | Array = LIFT, pull: float = PULL) -> Purchases:
        """Treat some products during the test.

        Their lines grow by `pull`. Then each buyer's spend in each category is scaled to what it was, plus `lift` of
        the treated part. So a launch adds exactly `lift`, and the rest of the pull is taken from rivals.

        Args:
            arm: For each product, 0 if it is untreated.
            lift: The true relative effect, for all lines or for each.
            pull: How much more a treated product sells than an untreated rival.
        """
        during = np.flatnonzero(self.day >= 0)
        product, amount = self.product[during], self.amount[during]
        row = self.buyer[during] * (self.category.max() + 1) + self.category[product]
        treated = arm[product] > 0
        pulled = amount * (1 + pull * treated)
        wanted = amount * (1 + np.broadcast_to(lift, self.day.shape)[during] * treated)
        changed = self.amount.copy()
        changed[during] = pulled * np.bincount(row, wanted)[row] / np.bincount(row, pulled)[row]
        return replace(self, amount=changed)

    def arrays(self, market: Array | None = None, windows: bool = True) -> dict[str, Any]:
        """Add the log up as the stages would, into the arguments of `from_arrays.experiment` that follow from it.

        Both graphs are weighted by amount, and the metric is `spend`.

        Args:
            market: The number of each product's market, or None for whole buyers.
            windows: Whether the earlier spend is given for each of `WINDOWS`, or as one total.
        """
        markets = 1 if market is None else market.max() + 1
        key = self.buyer * markets + (0 if market is None else market[self.product])
        is_row = np.bincount(key) > 0
        keys, row = np.flatnonzero(is_row), (np.cumsum(is_row) - 1)[key]
        period, periods = np.searchsorted(WINDOWS, self.day, "right") - 1, len(WINDOWS)
        spend = np.bincount(row * periods + period, self.amount, len(keys) * periods).reshape(-1, periods)
        before, during = (
            csr_matrix((self.amount[lines], (row[lines], self.product[lines])), shape=(len(keys), self.products))
            for lines in (self.day < 0, self.day >= 0)
        )
        earlier = spend[:, :-1] if windows else spend[:, :-1].sum(axis=1)
        return {
            "graph": before,
            "realized": during,
            "metrics": {"spend": spend[:, -1]},
            "earlier_windows" if windows else "earlier": {"spend": earlier},
            "diversion_metrics": {"spend": np.ones(len(keys)) @ during},
            "diversion_earlier": {"spend": np.ones(len(keys)) @ before},
            **({} if market is None else {"unit": keys // markets, "market": keys % markets}),
        }

    def dataset(self, arm: Array, *, markets: bool = True, windows: bool = True) -> InMemory:
        """The dataset of a test in which each product was treated with chance 0.5, with categories as any markets."""
        return experiment(arm=arm, probability=0.5, **self.arrays(self.category if markets else None, windows))

    def logs(self, arm: Array) -> dict[str, pd.DataFrame]:
        """The tables `orders` (a row for each line, with its category) and `assignment`."""
        products = np.array([f"p{number:05d}" for number in range(self.products)])
        buyers = np.array([f"b{number:05d}" for number in range(self.buyer.max() + 1)])
        categories = np.array([f"c{number:03d}" for number in self.category])
        orders = {
            "ordered_at": np.datetime64(START, "s") + np.floor(self.day * 86_400).astype("timedelta64[s]"),
            "buyer_id": buyers[self.buyer],
            "product_id": products[self.product],
            "category": categories[self.product],
            "amount": self.amount.round(2),
        }
        return {
            "orders": pd.DataFrame(orders).sort_values("ordered_at", kind="stable", ignore_index=True),
            "assignment": pd.DataFrame({"product_id": products, "arm": np.array([CONTROL, TREATED])[arm]}),
        }


def earlier_windows() -> list[tuple[date, date]]:
    """The first day of each earlier window, and the day after its last, for `outcomes.before`."""
    return list(pairwise(START + timedelta(days) for days in WINDOWS))
