"""Bias, coverage and width of `erl_spline` beside `erl`, on simulated marketplaces whose response may bend.

    python benchmarks/curves.py [--draws 300] [--only REGEX]
    python benchmarks/curves.py --cost

A buyer's orders rise by the lift times a function of the treated share of their weight. The graph is known, unless the
case says otherwise. It runs the product's own mathematics without Spark.
"""

import argparse
import re
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from designs import show
from scipy.sparse import csr_matrix, diags, vstack
from scipy.special import expit

from bipartite_spark.settings.analysis import Inference
from bipartite_spark.simulate.worlds.marketplace import COUNTRIES, Marketplace
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.options import Options

ROLLOUT = (0.1, 0.25, 0.75)
RESPONSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "linear": lambda x: x,
    "saturating": lambda x: np.expm1(-4 * x) / np.expm1(-4),
    "threshold": lambda x: (expit(12 * (x - 0.5)) - expit(-6)) / (expit(6) - expit(-6)),
    "step at 0.45": lambda x: 1.0 * (x > 0.45),
    "square root": np.sqrt,
}
Truth = dict[tuple[str, str | None, str | float], float]
"""By metric, segment, and effect or share on the curve."""


@dataclass(frozen=True)
class Case:
    """A marketplace, a response and a design. Each flag turns on the setting of its name."""

    name: str
    response: str = "saturating"
    lift: float = 0.3
    market: dict[str, Any] = field(default_factory=dict)
    probability: tuple[float, ...] = (0.5,)
    """Each seller has one of these."""
    shocks: float = 0.0
    """The spread of the log of a category's demand, and of its lift, which the graph does not show."""
    graph: str = "known"
    """Or `equal`, with the same weight on all a buyer's edges; or `log`, seen only through earlier orders."""
    clusters: bool = False
    segments: bool = False
    ratio: bool = False
    periods: bool = False
    markets: bool = False
    windows: int = 1
    weights: bool = False
    typical: bool = False
    set_aside: bool = False

    @cached_property
    def world(self) -> Marketplace:
        return Marketplace.create(**{"buyers": 1_000, "sellers": 300, "sellers_per_buyer": 3} | self.market)

    @cached_property
    def rows(self) -> tuple[csr_matrix, np.ndarray, np.ndarray]:
        """The expected orders of each row from each diversion unit; and each row's buyer, and market or period."""
        graph, buyers = self.world.expected_orders(28), np.arange(self.world.shape[0])
        graph.eliminate_zeros()
        if self.graph == "equal":
            graph.data[:] = 2.0
        if self.markets:
            edges = graph.tocoo()
            pairs, row = np.unique(edges.row * 3 + self.world.category[edges.col] % 3, return_inverse=True)
            return csr_matrix((edges.data, (row, edges.col))), pairs // 3, pairs % 3
        if self.periods:
            return vstack([graph, graph], format="csr"), np.tile(buyers, 2), np.repeat([0, 1], len(buyers))
        return graph, buyers, 0 * buyers

    @cached_property
    def dominant(self) -> np.ndarray:
        """Each row's expected orders from a seller with 30% of the weight, which is set aside."""
        strength = self.rows[0].sum(axis=1).A1
        return self.set_aside * strength * (np.arange(len(strength)) % 2) * 2 * 0.3 / 0.7

    def assign(self, chance: float | np.ndarray, random: np.random.Generator) -> np.ndarray:
        unit = self.world.category if self.clusters else np.arange(self.world.shape[1])
        return 1 * (random.random(unit.max() + 1)[unit] < chance)

    def responding(self, exposure: np.ndarray, dominant_is_treated: bool) -> np.ndarray:
        """Each row's expected orders times its response."""
        strength = self.rows[0].sum(axis=1).A1 + self.dominant
        share = (exposure + dominant_is_treated * self.dominant) / np.maximum(strength, 1e-12)
        return strength * RESPONSES[self.response](np.clip(share, 0, 1))

    @cached_property
    def scenarios(self) -> list[dict[str | float, np.ndarray]]:
        """`responding` in each scenario, with the dominant seller in control and treated."""
        graph, random, both = self.rows[0], np.random.default_rng(0), []
        for treated in (False, True)[: 1 + self.set_aside]:
            own: dict[str | float, np.ndarray] = {}
            for share in np.arange(11) / 10:
                own[share] = self.responding(share * graph.sum(axis=1).A1, treated)
            for share in ROLLOUT:
                assignments = graph @ np.column_stack([self.assign(share, random) for _ in range(1_000)])
                own[f"rollout_{share}"] = np.mean(self.responding(assignments.T, treated), axis=0)
            both.append(own | {"launch": own[1.0]})
        return both

    def draw(self, random: np.random.Generator) -> tuple[InMemory, Truth]:
        (graph, buyer, within), world = self.rows, self.world
        chance = np.array(self.probability)[np.arange(world.shape[1]) % len(self.probability)]
        arm, dominant_is_treated = self.assign(chance, random), self.set_aside and random.random() < 0.5
        strength, country = graph.sum(axis=1).A1, world.country[buyer]
        usual = strength + self.dominant
        shock = random.lognormal(0, self.shocks, (2, world.shape[1]))[:, world.category]
        demand, keenness = (graph @ shock.T).T / np.maximum(strength, 1e-12)
        lift = self.lift * keenness
        if self.segments or self.weights:
            lift = lift * np.array([1.5, 1.0, 0.5])[country]
        if self.typical:
            lift = lift * np.where(strength > np.median(strength), 0.5, 1.5)
        demand = np.where(strength > 0, demand, 1.0)

        def expected(responding: np.ndarray) -> dict[str, np.ndarray]:
            """With a ratio, half the lift in sales comes from more orders."""
            gain = demand * lift * responding
            return {"gmv": 30 * (demand * usual + gain), "orders": demand * usual + gain / (1 + self.ratio)}

        def observed(means: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            orders = random.poisson(means["orders"])
            gmv = random.gamma(6 * orders) / 6 * means["gmv"] / np.maximum(means["orders"], 1e-12)
            return {"gmv": gmv, "orders": orders} if self.ratio else {"gmv": gmv}

        metrics = observed(expected(self.responding(graph @ arm, dominant_is_treated)))
        before = [observed({"gmv": 30 * usual, "orders": usual}) for _ in range(self.windows)]
        given: dict[str, Any] = {"earlier": before[-1]}
        if self.windows > 1:
            given = {"earlier_windows": {name: np.column_stack([each[name] for each in before]) for name in metrics}}
        counts = np.array([3.0, 1.0, 0.5])[country] if self.weights else np.ones(len(buyer))
        seen = graph
        if self.graph == "log":
            seen = graph.copy()
            seen.data = 1.0 * random.poisson(graph.data)
            seen.eliminate_zeros()
        data = experiment(
            seen,
            arm,
            chance,
            metrics,
            clusters=world.category if self.clusters else None,
            segments={"country": np.array(COUNTRIES)[country]} if self.segments else None,
            ratios={"aov": ("gmv", "orders")} if self.ratio else None,
            unit=buyer if self.markets or self.periods else None,
            period=within if self.periods else None,
            market=within if self.markets else None,
            weight=counts if self.weights else None,
            covariates={"dominant": self.dominant} if self.set_aside else None,
            **given,
        )
        if self.typical:
            counts = counts / np.sqrt(1 + strength / strength[strength > 0].mean())

        truth: Truth = {}
        segments = {f"country={name}": country == place for place, name in enumerate(COUNTRIES) if self.segments}
        for segment, inside in ({None: country >= 0} | segments).items():
            weights = counts * inside / (len(np.unique(buyer[inside])) if self.markets else counts @ inside)
            means = {
                scenario: {name: weights @ values for name, values in expected(responding).items()}
                for scenario, responding in self.scenarios[dominant_is_treated].items()
            }
            for own in means.values():
                own["aov"] = own["gmv"] / own["orders"]
            for metric in means[0.0]:
                truth |= {(metric, segment, key): own[metric] - means[0.0][metric] for key, own in means.items()}
                truth[metric, segment, "relative"] = means[1.0][metric] / means[0.0][metric] - 1
        return data, truth


def _by_support(sellers_per_buyer: float) -> Case:
    market = {"sellers_per_buyer": sellers_per_buyer}
    return Case(f"support: {sellers_per_buyer} sellers a buyer", "linear", market=market)


_LARGER = {"buyers": 2_000, "sellers": 600}
CASES = [
    *(Case(f"response: {name}", name, market=_LARGER) for name in ("linear", "saturating", "threshold")),
    *(Case(f"response: {name}", name) for name in ("step at 0.45", "square root")),
    Case("response: none (A/A), shocks", lift=0.0, shocks=0.3),
    *map(_by_support, (5, 8, 11)),
    Case("support: 11 sellers a buyer, 5,000 buyers", market={"buyers": 5_000, "sellers_per_buyer": 11}),
    Case("log: linear", "linear", graph="log"),
    Case("log: saturating", graph="log"),
    Case("with shocks to categories", shocks=0.3),
    Case("with equal weights", graph="equal"),
    Case("with 300 buyers and 100 sellers", market={"buyers": 300, "sellers": 100}),
    Case("with a probability of 0.25", probability=(0.25,)),
    Case("with a probability for each seller", probability=(0.15, 0.5, 0.8)),
    Case("with clusters", clusters=True, shocks=0.1),
    Case("with segments", segments=True),
    Case("with a ratio", ratio=True),
    Case("with periods", periods=True, shocks=0.1),
    Case(
        "with markets and three earlier windows",
        markets=True,
        windows=3,
        market={"buyers": 500, "sellers_per_buyer": 8},
    ),
    Case("with four earlier windows", windows=4),
    Case("with weights", weights=True),
    Case("with `typical`", typical=True),
    Case("with a seller of 30% set aside", set_aside=True),
]


def simulate(case: Case, draws: int) -> tuple[pd.DataFrame, float]:
    """Every draw's estimates and points of the curve, with their truth; and the mean support."""
    found, support = [], []
    for draw in range(draws):
        data, truth = case.draw(np.random.default_rng([zlib.crc32(case.name.encode()), draw]))
        inference, estimand = Inference(replicates=0, seed=draw), "typical" if case.typical else "total"
        options = Options(
            ("erl", "erl_spline"), inference=inference, rollout=ROLLOUT, estimand=estimand, checks=not draw
        )
        rows = analyse(data, options)
        support += [row["value"] for row in rows.checks if row["check"] == "support"]
        curve = [row | {"effect": row["exposure"]} for row in rows.dose_response if 0 < row["exposure"] < 1]
        for row in rows.estimates + curve:
            if (key := (row["metric"], row["segment"], row["effect"])) in truth:
                found.append(row | {"truth": truth[key], "segment": row["segment"] or ""})
    frame = pd.DataFrame(found).astype(dict.fromkeys(["estimate", "ci_low", "ci_high"], float))
    frame["covered"] = (frame.ci_low <= frame.truth) & (frame.truth <= frame.ci_high)
    return frame.assign(width=frame.ci_high - frame.ci_low), support[0]


def summarise(case: Case, draws: int) -> dict[str, str]:
    """One line of the table. An effect without an interval counts as a miss."""
    found, support = simulate(case, draws)
    lifts = found[(found.effect == "relative") & (found.metric == "gmv") & (found.segment == "")]
    erl, spline = (lifts[lifts.estimator == name] for name in ("erl", "erl_spline"))
    own = found[found.estimator == "erl_spline"]
    coverage = own.groupby(["metric", "segment", own.effect.astype(str)]).covered.mean()
    effects = coverage.index.get_level_values("effect")

    def span(chosen: np.ndarray) -> str:
        return f"{coverage[chosen].min():.0%} to {coverage[chosen].max():.0%}" if chosen.any() else ""

    bounded = spline[spline.width.notna()]
    result = f"{100 * spline.estimate.mean():.1f} ± {100 * spline.estimate.sem():.1f} ({spline.covered.mean():.1%})"
    if len(bounded) < 0.9 * draws:
        result = f"an interval in {len(bounded) / draws:.0%} of draws ({bounded.covered.mean():.1%} of those)"
    return {
        "case": case.name,
        "support": f"{support:.3f}",
        "truth": f"{100 * spline.truth.mean():.1f}",
        "`erl`": f"{100 * erl.estimate.mean():.1f} ({erl.covered.mean():.0%})",
        "`erl_spline`": result,
        "width": f"{spline.width.median() / erl.width.median():.1f}",
        "launch, relative": span(effects.isin(["launch", "relative"])),
        "rollouts": span(effects.str.startswith("rollout")),
        "curve": span(effects.str.startswith("0.")),
    }


def cost(buyers: int, degree: int, metrics: int) -> dict[str, str]:
    """The CPU time that each estimator adds to an analysis with its checks, the least of three runs."""
    random, sellers = np.random.default_rng(0), 25_000
    edges = np.repeat(np.arange(buyers), degree), (sellers * random.random(buyers * degree) ** 2).astype(int)
    graph = csr_matrix((random.lognormal(0, 1 + degree / 8, buyers * degree), edges), shape=(buyers, sellers))
    graph = diags(1 / graph.sum(axis=1).A1) @ graph
    values = [{f"metric_{place}": random.normal(10, 1, buyers) for place in range(metrics)} for _ in range(2)]
    data = experiment(graph, random.integers(2, size=sellers), 0.5, values[0], earlier=values[1])

    def seconds(*estimators: str) -> float:
        start = time.process_time()
        analyse(data, Options(estimators))
        return time.process_time() - start

    nothing, erl, spline = (min(seconds(*names) for _ in range(3)) for names in ((), ("erl",), ("erl_spline",)))
    return {
        "buyers": f"{buyers:,}",
        "edges": f"{graph.nnz:,}",
        "metrics": str(metrics),
        "`erl`": f"{erl - nothing:.2f} s",
        "`erl_spline`": f"{spline - nothing:.2f} s",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--only", default="", metavar="REGEX", help="the cases whose names match")
    parser.add_argument("--cost", action="store_true", help="measure CPU time on a million edges instead")
    given = parser.parse_args()
    if given.cost:
        show("CPU time", [cost(250_000, 4, 1), cost(250_000, 4, 4), cost(62_500, 16, 1)])
        return
    rows = [summarise(case, given.draws) for case in CASES if re.search(given.only, case.name)]
    show("The relative effect in percent (coverage), the width beside `erl`'s, and coverage of all estimates", rows)
    print(f"\n{given.draws} draws a case; {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
