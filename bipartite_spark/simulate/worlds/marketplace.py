"""A marketplace whose launch effect is known in closed form. `trial.py` runs experiments on it.

Each buyer spreads a fixed budget of attention over a hidden set of sellers. Orders are Poisson and amounts lognormal.
Treatment moves attention between sellers, so it changes the graph, and a test between sellers overstates it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from bipartite_spark.stats.numerics.arrays import Array

COUNTRIES = ("DE", "FR", "US")
_AMOUNT_SPREAD = 0.4


@dataclass(frozen=True)
class Treatment:
    """Relative changes for a treated seller."""

    attention: float = 0.0
    """Taken from the buyer's other sellers, so a launch to all of them gains none."""
    conversion: float = 0.0
    """Orders for each unit of attention."""
    basket: float = 0.0
    by_country: tuple[float, ...] = (1.0,) * len(COUNTRIES)
    """Multiplies `conversion` for the buyers of each country."""


@dataclass(frozen=True)
class Orders:
    """The orders of one window, as arrays with an entry for each. `shape` counts all buyers and sellers."""

    buyer: Array
    seller: Array
    day: Array
    """Days since the window began, with the time of day as the fraction."""
    amount: Array
    shape: tuple[int, int]

    def graph(self) -> csr_matrix:
        """The number of orders of each buyer from each seller."""
        return csr_matrix((np.ones(len(self.buyer)), (self.buyer, self.seller)), shape=self.shape)

    def by_buyer(self) -> dict[str, Array]:
        """The metrics `gmv` and `orders` of every buyer."""
        return self._metrics(self.buyer, self.shape[0])

    def by_seller(self) -> dict[str, Array]:
        """The metrics `gmv` and `orders` of every seller."""
        return self._metrics(self.seller, self.shape[1])

    def until(self, day: float) -> Orders:
        """The orders before a day, counted from the window's start."""
        early = self.day < day
        return Orders(self.buyer[early], self.seller[early], self.day[early], self.amount[early], self.shape)

    def _metrics(self, unit: Array, units: int) -> dict[str, Array]:
        return {"gmv": np.bincount(unit, self.amount, units), "orders": np.bincount(unit, minlength=units) * 1.0}


@dataclass(frozen=True)
class Marketplace:
    """The hidden state of a marketplace, from which orders are drawn. Make one with `create`.

    `daily_orders`, `season`, `is_new` and `country` have an entry for each buyer; `price`, `category` and `in_test`,
    for each seller.
    """

    buyer: Array
    seller: Array
    attention: Array
    """These three have one entry for each hidden pair."""
    daily_orders: Array
    season: Array
    """How much of that is the season of the test. It goes with the category, so buyers who share sellers share it."""
    is_new: Array
    """A new buyer has no orders before the test."""
    country: Array
    price: Array
    category: Array
    in_test: Array

    @classmethod
    def create(
        cls,
        buyers: int = 3000,
        sellers: int = 600,
        *,
        seed: int = 0,
        sellers_per_buyer: float = 4.0,
        weekly_orders: float = 2.0,
        skew: float = 0.5,
        category_size: int = 4,
        loyalty: float = 0.5,
        outside: float = 0.0,
        seasonality: float = 0.1,
    ) -> Marketplace:
        """Draw a marketplace.

        Args:
            buyers: How many buyers it has.
            sellers: How many sellers it has.
            seed: The same seed gives the same marketplace.
            sellers_per_buyer: The mean size of a buyer's hidden set of sellers.
            weekly_orders: An active buyer's mean number of orders in a week.
            skew: A seller's popularity falls as rank ** -skew.
            category_size: How many sellers each category has.
            loyalty: The share of a buyer's sellers that are in one category.
            outside: The share of sellers that are not in the test.
            seasonality: The standard deviation of the log of a category's change in demand during the test.
        """
        random = np.random.default_rng([seed, 0])
        popularity = random.permutation(np.arange(1, sellers + 1) ** -float(skew))
        cumulative = np.append(0.0, np.cumsum(popularity))
        category = np.arange(sellers) // category_size

        def popular(first: Array | int, stop: Array | int, count: int) -> Array:
            return np.searchsorted(cumulative, random.uniform(cumulative[first], cumulative[stop], count), "right") - 1

        buyer = np.repeat(np.arange(buyers), 1 + random.poisson(sellers_per_buyer - 1, buyers))
        favourite = category[popular(0, sellers, buyers)]
        season = random.lognormal(0.0, seasonality, category[-1] + 1)[favourite]
        first = favourite[buyer] * category_size
        near = popular(first, np.minimum(first + category_size, sellers), len(buyer))
        is_active = random.random(buyers) > 0.05
        return cls(
            buyer=buyer,
            seller=np.where(random.random(len(buyer)) < loyalty, near, popular(0, sellers, len(buyer))),
            attention=random.gamma(2.0, size=len(buyer)),
            daily_orders=weekly_orders / 7 * is_active * season * random.lognormal(-0.125, 0.5, buyers),
            season=season,
            is_new=random.random(buyers) < 0.1,
            country=random.choice(len(COUNTRIES), buyers, p=[0.3, 0.3, 0.4]),
            price=random.lognormal(3.4, 0.15, sellers),
            category=category,
            in_test=random.random(sellers) >= outside,
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of buyers and of sellers."""
        return len(self.daily_orders), len(self.price)

    def orders_before(self, days: int, random: np.random.Generator) -> Orders:
        """Draw the orders of the days before the test, with nothing treated and no new buyers."""
        rate, amount = self._expected(np.zeros(self.shape[1], dtype=int), ())
        return self._draw(rate * (~self.is_new / self.season)[self.buyer], amount, days, random)

    def orders_during(
        self, days: int, arm: Array, treatments: Sequence[Treatment], random: np.random.Generator
    ) -> Orders:
        """Draw the orders of the test. `arm` is 0 for an untreated seller, and k for the k-th of `treatments`."""
        return self._draw(*self._expected(arm, treatments), days, random)

    def expected_orders(self, days: int, treatment: Treatment | None = None) -> csr_matrix:
        """The hidden graph, with nothing treated or with `treatment` launched."""
        rate, _ = self._expected(self.in_test.astype(int), [treatment or Treatment()])
        return csr_matrix((days * rate, (self.buyer, self.seller)), shape=self.shape)

    def truth(self, treatment: Treatment, days: int, country: str | None = None) -> dict[tuple[str, str], float]:
        """Work out the true effects of treating every seller in the test, against none.

        Args:
            treatment: What is launched.
            days: The length of the window.
            country: Counts only the buyers of this one of `COUNTRIES`.

        Returns:
            By (metric, effect), the `launch` and `relative` effects on `gmv`, `orders` and `aov`.
        """
        counted = np.full(self.shape[0], True) if country is None else self.country == COUNTRIES.index(country)

        def means(arm: Array) -> dict[str, float]:
            rate, amount = self._expected(arm, [treatment])
            orders = days * rate * counted[self.buyer] / counted.sum()
            return {"gmv": orders @ amount, "orders": orders.sum(), "aov": orders @ amount / orders.sum()}

        nothing, everything = means(np.zeros(self.shape[1], dtype=int)), means(self.in_test.astype(int))
        launch = {(name, "launch"): float(everything[name] - nothing[name]) for name in nothing}
        return launch | {(name, "relative"): float(everything[name] / nothing[name] - 1) for name in nothing}

    def _expected(self, arm: Array, treatments: Sequence[Treatment]) -> tuple[Array, Array]:
        """Each hidden pair's orders a day, and their mean amount."""
        arms, given = [Treatment(), *treatments], arm[self.seller]
        attention = self.attention * np.array([1 + each.attention for each in arms])[given]
        share = attention / np.bincount(self.buyer, attention)[self.buyer]
        conversion = 1 + np.array([each.conversion * np.array(each.by_country) for each in arms])
        rate = self.daily_orders[self.buyer] * share * conversion[given, self.country[self.buyer]]
        return rate, self.price[self.seller] * np.array([1 + each.basket for each in arms])[given]

    def _draw(self, rate: Array, amount: Array, days: int, random: np.random.Generator) -> Orders:
        pair = np.repeat(np.arange(len(rate)), random.poisson(rate * days))
        paid = amount[pair] * random.lognormal(-(_AMOUNT_SPREAD**2) / 2, _AMOUNT_SPREAD, len(pair))
        return Orders(
            self.buyer[pair], self.seller[pair], random.uniform(0, days, len(pair)), paid.round(2), self.shape
        )
