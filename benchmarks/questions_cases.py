"""Four-week experiments on a simulated marketplace, with the truth of every further question, for questions.py."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from bipartite_spark.simulate.worlds.marketplace import COUNTRIES, Marketplace, Orders, Treatment
from bipartite_spark.stats.engine.from_arrays import Entry, experiment
from bipartite_spark.stats.engine.scanning import InMemory

BUYERS, SELLERS, WEEKS, MARKETS = 2000, 600, 4, 3
MARKET = Marketplace.create(BUYERS, SELLERS, weekly_orders=3.0, category_size=2, skew=0.3)
TIERS = ("a", "b", "c")
TIER = np.searchsorted([0.5, 0.8], np.random.default_rng(1).random(SELLERS // 2))[MARKET.category]
_SIZE = np.asarray(MARKET.expected_orders(1).sum(axis=0)).ravel()
ADOPTS = np.random.default_rng(2).random(SELLERS) < np.where(np.median(_SIZE) < _SIZE, 0.8, 0.3)
"""Large sellers take the offer up more often."""


@dataclass(frozen=True)
class Case:
    """One experiment. `design` is a key of `DESIGNS`.

    With `segments`, tier c and the buyers in the US respond twice as much as the rest, and everyone adopts. Without,
    the effect fades from 40% to nothing, and only `ADOPTS` take it up.
    """

    design: str
    realized: bool
    segments: bool

    @property
    def name(self) -> str:
        return f"{self.design}, {'realised' if self.realized else 'fixed'}, {'segments' if self.segments else 'time'}"

    @property
    def arms(self) -> tuple[str, ...]:
        return ("first", "second") if self.design == "two arms" else ("treated",)

    @property
    def has_seller_questions(self) -> bool:
        return self.design not in ("two arms", "since", "drift")

    @cached_property
    def adopts(self) -> np.ndarray:
        return ADOPTS if self.has_seller_questions and not self.segments else np.full(SELLERS, True)

    @cached_property
    def tier(self) -> np.ndarray:
        """With small segments, tier c has the fewest sellers that stand alone."""
        return TIER - ((TIER == 2) & (np.cumsum(TIER == 2) > 30) & (self.design == "small segments"))

    @cached_property
    def country(self) -> np.ndarray:
        """And DE the fewest buyers. The others go to FR, which responds alike."""
        is_first = MARKET.country == 0
        return MARKET.country + (is_first & (np.cumsum(is_first) > 50) & (self.design == "small segments"))

    @cached_property
    def weekly_markets(self) -> list[Marketplace]:
        """Under drift, each week a twentieth of the buyers' hidden links move to other sellers."""
        markets, random = [MARKET], np.random.default_rng(3)
        for _ in range(WEEKS - 1):
            sellers = markets[-1].seller
            moves = random.random(len(sellers)) < 0.05 * (self.design == "drift")
            markets.append(replace(MARKET, seller=np.where(moves, random.permutation(sellers), sellers)))
        return markets

    def treatments(self, week: int) -> list[Treatment]:
        """One for each arm and tier. The second arm has half the effect. Markets assume that no attention moves."""
        attention = 0.3 if self.realized and self.design != "markets" else 0.0
        fading = 0.3 if self.design == "drift" else (0.4, 0.3, 0.1, 0.0)[week]
        lifts, countries = ((0.1, 0.1, 0.2), (1, 1, 2)) if self.segments else ((fading,) * 3, (1, 1, 1))
        return [Treatment(attention, lift / arm, 0.03, countries) for arm in (1, 2) for lift in lifts]

    def draw(self, random: np.random.Generator) -> InMemory:
        """Assign the sellers and draw the orders. With periods, the test is run twice."""
        periods = 2 if self.design == "periods" else 1
        markets = MARKETS if self.design == "markets" else 1
        shape = (BUYERS * periods * markets, SELLERS * periods)

        def placed(parts: list[tuple[int, Orders]]) -> Orders:
            """The orders of some periods, with the rows and columns of the analysis as buyers and sellers."""
            columns = [
                (
                    own.buyer + BUYERS * (period + own.seller % markets),
                    own.seller + SELLERS * period,
                    own.day,
                    own.amount,
                )
                for period, own in parts
            ]
            return Orders(*map(np.concatenate, zip(*columns, strict=True)), shape)

        chance = 0.1 if self.design == "10% treated" else 1 / (1 + len(self.arms))
        arms = [self._assign(chance, random) for _ in range(periods)]
        start = random.integers(WEEKS, size=SELLERS) * (self.design == "since")
        weeks = [
            placed(
                [
                    (
                        period,
                        market.orders_during(7, self._kind(arm, self.adopts & (start <= week)), treatments, random),
                    )
                    for period, arm in enumerate(arms)
                ]
            )
            for week, market in enumerate(self.weekly_markets)
            for treatments in [self.treatments(week)]
        ]
        earlier = MARKET.orders_before(7 * WEEKS, random)
        before = placed([(period, earlier) for period in range(periods)])
        steps = {name: np.column_stack([week.by_buyer()[name] for week in weeks]) for name in ("gmv", "orders")}
        hidden = MARKET.expected_orders(7 * WEEKS).tocoo()
        pairs = placed(
            [(period, Orders(hidden.row, hidden.col, hidden.data, hidden.data, shape)) for period in range(periods)]
        )
        buyer, given = np.arange(shape[0]) % BUYERS, {}
        # As shared covariates the earlier values take one regression, and not one for each metric.
        given["earlier" if self.design == "independent" else "covariates"] = before.by_buyer()
        if self.realized:
            given["realized"] = sum(week.graph() for week in weeks)
        if periods * markets > 1:
            given |= {"unit": buyer, "period" if periods > 1 else "market": np.arange(shape[0]) // BUYERS}
        if self.design == "since":
            share = 1 - start / WEEKS
            treated = sum(orders.graph() @ (arms[0] * (start <= week)) for week, orders in enumerate(weeks))
            given["entry"] = Entry(arms[0] * share, share / 2, share**2 / 4, treated if self.realized else None)
        if self.segments:
            given["segments"] = {"country": np.array(COUNTRIES)[self.country][buyer]}
            if self.has_seller_questions:
                given["diversion_segments"] = {"tier": np.tile(np.array(TIERS)[self.tier], periods)}
        else:
            given["timeline"] = steps if periods == 1 else None
            given["adopted"] = np.tile(self.adopts, periods) * 1.0 if self.has_seller_questions else None
        return experiment(
            before.graph() if self.realized else csr_matrix((pairs.amount, (pairs.buyer, pairs.seller)), shape=shape),
            np.concatenate(arms),
            chance,
            {name: values.sum(axis=1) for name, values in steps.items()},
            arms=self.arms,
            ratios={"aov": ("gmv", "orders")},
            clusters=MARKET.category if self.design == "clusters" else None,
            blocks=np.argsort(np.argsort(_SIZE)) // 4 if self.design == "blocks" else None,
            **given,
        )

    def _kind(self, arm: np.ndarray | int, is_active: np.ndarray) -> np.ndarray:
        """Each seller's place among `treatments`, from 1, or 0 if it is untreated."""
        return np.where((arm > 0) & is_active, 1 + (arm - 1) * len(TIERS) + self.tier, 0)

    def _assign(self, chance: float, random: np.random.Generator) -> np.ndarray:
        luck = random.random(SELLERS)
        if self.design == "clusters":
            luck = luck[MARKET.category]
        if self.design == "blocks":
            luck[np.argsort(_SIZE)] = (luck.reshape(-1, 4).argsort(axis=1).ravel() + 0.5) / 4
        return np.where(luck < chance * len(self.arms), 1 + luck // chance, 0).astype(int)

    def _effects(self, arm: int, treated: np.ndarray, weeks=range(WEEKS), country: str | None = None) -> dict:
        """The true effects of treating these sellers, by metric and effect. `marginal` is for orders only."""
        counted = np.full(BUYERS, True) if country is None else self.country == COUNTRIES.index(country)
        totals = np.zeros((2, 3))
        for week in weeks:
            market = self.weekly_markets[week]
            for launched in (0, 1):
                rate, amount = market._expected(self._kind(arm * launched, treated), self.treatments(week))
                orders = 7 * rate * counted[market.buyer] / counted.sum()
                totals[launched] += orders @ amount, orders.sum(), orders @ treated[market.seller]
        (gmv, orders, strength), truth = totals.T, {}
        for metric, (nothing, launched) in {"gmv": gmv, "orders": orders, "aov": gmv / orders}.items():
            truth |= {(metric, "launch"): launched - nothing, (metric, "relative"): launched / nothing - 1}
        return truth | {("orders", "marginal"): truth["orders", "launch"] / strength[int(self.realized)]}

    @cached_property
    def truth(self) -> dict[tuple, dict]:
        """By question, arm and subject, the result of `_effects`, or the difference of two."""
        everyone, truth = np.full(SELLERS, True), {}
        for number, label in enumerate(self.arms if len(self.arms) > 1 else [None], 1):
            truth["take-up", label] = self._effects(number, everyone)
            for last in range(WEEKS):
                truth["timeline", label, "step", last] = self._effects(number, self.adopts, [last])
                truth["timeline", label, "cumulative", last] = self._effects(number, self.adopts, range(last + 1))
            tiers = {f"tier={name}": self._effects(number, place == self.tier) for place, name in enumerate(TIERS)}
            countries = {f"country={name}": self._effects(number, everyone, country=name) for name in COUNTRIES}
            truth |= {("seller segments", label, name): own for name, own in tiers.items()}
            for question, segments in (("seller differences", tiers), ("buyer differences", countries)):
                for name, own in segments.items():
                    for versus, other in segments.items():
                        truth[question, label, name, versus] = {key: own[key] - other[key] for key in own}
        return truth


DESIGNS = (
    "independent",
    "10% treated",
    "blocks",
    "clusters",
    "two arms",
    "periods",
    "markets",
    "since",
    "drift",
    "small segments",
)
_LEFT_OUT = (("since", False), ("drift", True), ("small segments", False))
CASES = [
    Case(design, realized, segments)
    for design in DESIGNS
    for segments in (False, True)
    for realized in (False, True)
    if (realized or design in ("independent", "small segments")) and (design, segments) not in _LEFT_OUT
]
