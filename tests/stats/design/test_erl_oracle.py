"""`erl` against a plain oracle: dense matrices, a regression refitted for each diversion unit, and root finding."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from bipartite_spark.simulate.worlds.marketplace import COUNTRIES, Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import Trial
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.options import Options

MARKET = Marketplace.create(700, 160, weekly_orders=4, category_size=2, outside=0.1, skew=0.3)
WHOLLY_TESTED = Marketplace.create(700, 160, weekly_orders=4, skew=0.3)
LIFTS = [Treatment(0.3, 0.25, 0.05), Treatment(0.1, -0.1, 0.0)]
AGE = np.random.default_rng(0).normal(40, 10, 700)


@dataclass
class Oracle:
    """One regression. The matrices have a row for each outcome unit and a column for each diversion unit."""

    planned: np.ndarray
    realized: np.ndarray
    arm: np.ndarray
    chance: np.ndarray
    block: np.ndarray | None
    covariates: list[np.ndarray]

    def __post_init__(self):
        self.arms = list(range(1, self.arm.max() + 1))
        self.control = 1 - len(self.arms) * self.chance
        self.exposure = {arm: self.realized @ (self.arm == arm) for arm in self.arms}
        self.maps = {arm: self.total_map(arm) for arm in self.arms}

    def total_map(self, arm):
        """The matrix that takes an outcome to each diversion unit's A: Σ W c (Y − a fit without its own units)."""
        strength, squares = self.planned.sum(axis=1), (self.planned**2).sum(axis=1)
        scale, pair = np.zeros(len(strength)), np.zeros(len(strength))
        for unit in np.flatnonzero(strength):
            terms = self.planned[unit] * ((self.arm == arm) - self.chance)
            scale[unit] = strength[unit] / squares[unit]
            pair[unit] = (terms.sum() ** 2 - (terms**2).sum()) / strength[unit] ** 2
        others = [self.planned @ (self.arm == other) for other in self.arms if other != arm]
        inputs = np.column_stack(
            [np.ones(len(strength)), strength, self.planned @ self.chance, pair, *others, *self.covariates]
        )
        rows = []
        for weights in self.planned.T:
            root = np.sqrt(strength * scale * (weights == 0))
            own = weights * scale
            rows.append(own - own @ inputs @ np.linalg.pinv(inputs * root[:, None], 1e-10) * root)
        return np.array(rows)

    def contrast(self, arm):
        return (self.arm == arm) / self.chance - (self.arm == 0) / self.control

    def total(self, outcome, arm):
        return self.contrast(arm) @ self.maps[arm] @ outcome

    def variances(self, outcome, arm):
        totals, contrast = self.maps[arm] @ outcome, self.contrast(arm)
        unbalanced = 0.0
        for block in [] if self.block is None else np.unique(self.block):
            own = self.block == block
            if own.sum() > 1:
                unbalanced += (totals[own].mean() * contrast[own].sum()) ** 2
                totals[own] = (totals[own] - totals[own].mean()) * np.sqrt(own.sum() / (own.sum() - 1))
        expected = totals**2 @ (1 / self.chance + 1 / self.control)
        return np.sum((totals * contrast) ** 2) + unbalanced, expected + unbalanced

    def without_others(self, outcome, slopes, arm):
        return outcome - sum(slopes[other] * self.exposure[other] for other in self.arms if other != arm)

    def marginals(self, outcome):
        slopes = dict.fromkeys(self.arms, 0.0)
        for _ in range(20):
            for arm in self.arms:
                alone = self.without_others(outcome, slopes, arm)
                slopes[arm] = self.total(alone, arm) / self.total(self.exposure[arm], arm)
        return slopes

    def untreated(self, outcome, slopes):
        return outcome - sum(slopes[arm] * self.exposure[arm] for arm in self.arms)

    def slope(self, outcome, arm):
        slopes, exposure = self.marginals(outcome), self.exposure[arm]
        alone, value = self.without_others(outcome, slopes, arm), slopes[arm]

        def statistic(slope):
            left = alone - slope * exposure
            return abs(self.total(left, arm)) / np.sqrt(max(self.variances(left, arm)))

        error = np.sqrt(max(self.variances(alone - value * exposure, arm))) / self.total(exposure, arm)
        low, high = (
            brentq(lambda slope: statistic(slope) - norm.ppf(0.975), value, value + side * 9 * error, xtol=1e-14)
            for side in (-1, 1)
        )
        return {"estimate": value, "std_error": error, "ci_low": low, "ci_high": high}, 2 * norm.sf(statistic(0))

    def launch_strength(self, arm, shift=0.0):
        if self.realized is self.planned:
            return self.planned.sum(axis=1).mean()
        strength = self.realized.sum(axis=1)
        growth = self.marginals(strength)
        growth[arm] += shift
        return self.untreated(strength, growth).mean() / (1 - growth[arm])

    def effects(self, outcome, arm):
        slopes, strength = self.marginals(outcome), self.realized.sum(axis=1)
        noise, growth_noise = self.untreated(outcome, slopes), self.untreated(strength, self.marginals(strength))
        plus, minus, own = (self.variances(v, arm)[1] for v in (noise + growth_noise, noise - growth_noise, noise))
        coupling = (plus - minus) / 4 / own

        def launch(slope):
            return slope * self.launch_strength(arm, coupling * (slope - slopes[arm]))

        def baseline(slope):
            return self.untreated(outcome, slopes | {arm: slope}).mean()

        return carried(*self.slope(outcome, arm), launch, baseline)

    def ratio_effects(self, top, bottom, arm):
        strength, exposure = self.launch_strength(arm), self.exposure[arm].mean()
        tops, bottoms = self.marginals(top), self.marginals(bottom)
        top_0, bottom_0 = self.untreated(top, tops).mean(), self.untreated(bottom, bottoms).mean()
        top_1, bottom_1 = top_0 + tops[arm] * strength, bottom_0 + bottoms[arm] * strength
        top_mean, bottom_mean = top_0 + tops[arm] * exposure, bottom_0 + bottoms[arm] * exposure
        outcome = (bottom_mean * top - top_mean * bottom) / (bottom_0 * bottom_1)

        def baseline(slope):
            top_slope = (slope * bottom_0 * bottom_1 + top_mean * bottoms[arm]) / bottom_mean
            return (top_mean - top_slope * exposure) / bottom_0

        effects = carried(*self.slope(outcome, arm), lambda slope: slope * strength, baseline)
        effects["launch"]["estimate"] = top_1 / bottom_1 - top_0 / bottom_0
        effects["relative"]["estimate"] = (top_1 / bottom_1) / (top_0 / bottom_0) - 1
        return effects


def carried(slope, p_value, launch, baseline):
    maps = {"marginal": float, "launch": launch, "relative": lambda value: launch(value) / baseline(value)}
    value, step = slope["estimate"], slope["std_error"] / 1000
    return {
        effect: {column: carry(slope[column]) for column in ("estimate", "ci_low", "ci_high")}
        | {"std_error": abs(carry(value + step) - carry(value - step)) * 500, "p_value": p_value}
        for effect, carry in maps.items()
    }


def oracle_of(trial, covariates, is_realized, counted):
    unit = np.arange(len(trial.arm)) if trial.clusters is None else trial.clusters
    members = [(unit == each) & trial.market.in_test for each in np.unique(unit[trial.market.in_test])]
    first, merge = [own.argmax() for own in members], np.array(members, dtype=float).T
    planned = (trial.before.graph() @ merge)[counted]
    realized = (trial.during.graph() @ merge)[counted] if is_realized else planned
    blocks = None if trial.blocks is None else trial.blocks[first]
    own = [column[counted] for column in covariates]
    return Oracle(planned, realized, trial.arm[first], trial.probability[first], blocks, own)


CASES = {
    "plain": {"realized": False, "earlier": False},
    "unequal chances": {"realized": False, "probability": np.linspace(0.2, 0.7, 160)},
    "realized": {},
    "clusters": {"clustered": True, "earlier": False},
    "blocks": {"block_size": 8, "realized": False},
    "pairs": {"block_size": 2},
    "unbalanced blocks": {"block_size": 3},
    "three arms": {"arms": 2, "realized": False},
    "everything": {"arms": 2, "clustered": True, "block_size": 6, "country": "US"},
}


@pytest.mark.parametrize("name", CASES)
def test_every_number_equals_the_oracle(name):
    drawn = dict(CASES[name])
    is_realized, has_earlier = drawn.pop("realized", True), drawn.pop("earlier", True)
    country, arms = drawn.pop("country", None), drawn.pop("arms", 1)
    trial = Trial.draw(MARKET, LIFTS[:arms], np.random.default_rng(1), **drawn)
    changes = ({} if is_realized else {"realized": None}) | ({} if has_earlier else {"earlier": None})
    data = trial.dataset(with_segments=bool(country), covariates={"age": AGE}, **changes)
    rows = analyse(data, Options(("erl",), checks=False)).estimates
    found = {(row["metric"], row["segment"], row["arm"], row["effect"]): row for row in rows}

    counted = MARKET.country == COUNTRIES.index(country) if country else np.full(700, True)
    during, before = trial.during.by_buyer(), trial.before.by_buyer()
    for metric, parts in {"gmv": ["gmv"], "orders": ["orders"], "aov": ["gmv", "orders"]}.items():
        oracle = oracle_of(trial, [AGE, *(before[part] for part in parts if has_earlier)], is_realized, counted)
        for arm in oracle.arms:
            effects = oracle.ratio_effects if metric == "aov" else oracle.effects
            for effect, expected in effects(*(during[part][counted] for part in parts), arm).items():
                row = found[metric, country and f"country={country}", data.layout.arm_label(arm - 1), effect]
                assert {column: row[column] for column in expected} == pytest.approx(expected, rel=1e-6)


def test_where_orders_are_the_graph_the_lift_is_the_odds_of_the_slope():
    """Each order from a treated seller is an extra one with chance t, so a launch adds t/(1 − t), at either end too."""
    data = Trial.draw(WHOLLY_TESTED, LIFTS[:1], np.random.default_rng(2)).dataset()
    rows = {row["effect"]: row for row in analyse(data, Options(("erl",))).estimates if row["metric"] == "orders"}
    for column in ("estimate", "ci_low", "ci_high"):
        slope = rows["marginal"][column]
        assert rows["relative"][column] == pytest.approx(slope / (1 - slope))
