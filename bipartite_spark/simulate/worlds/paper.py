"""The simulated experiments of Doudchenko et al., section 6.

Each function draws a `World`, whose outcome rises by `EFFECT` with each unit of exposure. The studies, the `dynamic`
demo and the estimators' tests run on them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import expit

from bipartite_spark.simulate.worlds import graphs
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.numerics.arrays import Array

EFFECT = 10.0
"""The true marginal effect in every simulation."""

_INTERCEPT, _DEMAND_EFFECT = 1.0, 10.0


@dataclass(frozen=True)
class World:
    """One simulated experiment. With `period`, a row is a unit in a period."""

    graph: csr_matrix
    treated: Array
    probability: float
    baseline: Array
    """Each row's outcome with nothing treated."""
    unit: Array | None = None
    period: Array | None = None

    @property
    def exposure(self) -> Array:
        """Each row's total weight of edges to treated diversion units."""
        return self.graph @ self.treated.astype(float)

    @property
    def outcome(self) -> Array:
        """Each row's observed outcome."""
        return self.baseline + EFFECT * self.exposure

    @property
    def saturated(self) -> float:
        """The share of rows that are linked to every diversion unit. They all have the same exposure."""
        return float(np.mean(np.diff(self.graph.indptr) == self.graph.shape[1]))

    def dataset(self) -> InMemory:
        """The experiment as `stats.analysis.analyse` takes it, with one metric called "outcome"."""
        metrics = {"outcome": self.outcome}
        return experiment(self.graph, self.treated, self.probability, metrics, unit=self.unit, period=self.period)


def randomised(random: np.random.Generator, graph: csr_matrix, baseline: Array, probability: float = 0.5) -> World:
    """Make a `World` of a graph and each row's untreated outcome, by treating each diversion unit by its own coin."""
    return World(graph, random.random(graph.shape[1]) < probability, probability, baseline)


def static(
    random: np.random.Generator,
    sellers: int = 50,
    buyers: int = 1000,
    demand: float = 10,
    probability: float = 0.5,
    shock_variance: float = 0,
) -> World:
    """Draw section 6.1: a buyer's hidden demand raises both the number of their sellers and their outcome.

    Args:
        random: The source of randomness.
        sellers: How many diversion units there are.
        buyers: How many outcome units there are.
        demand: The mean of hidden demand, and so of a buyer's number of sellers.
        probability: Each seller's chance of treatment.
        shock_variance: That of a shock which each seller passes to all its buyers.
    """
    graph, baseline = _shop(random, np.full(buyers, demand), sellers)
    noise = random.normal(size=buyers) + graph @ random.normal(0, np.sqrt(shock_variance), sellers)
    return randomised(random, graph, baseline + noise, probability)


def dynamic(
    random: np.random.Generator,
    probability: float = 0.5,
    capacity: float = 10,
    rate: float = 1,
    midpoint: float = 5,
    times: range = range(1, 11),
    buyers: int = 1000,
    sellers: int = 50,
) -> World:
    """Draw section 6.2: mean demand follows a logistic curve, and the graph is drawn anew in each period.

    The defaults give the fitted curve that the paper reports. Its stated ones (200, 0.1, 5) link nearly every buyer to
    every seller, which leaves nothing to compare.

    Args:
        random: The source of randomness.
        probability: Each seller's chance of treatment, which lasts for all periods.
        capacity: The level that mean demand grows towards.
        rate: How steeply it grows.
        midpoint: The time at which it is half of `capacity`.
        times: The periods.
        buyers: How many outcome units each period has.
        sellers: How many diversion units there are.
    """
    unit, period = np.tile(np.arange(buyers), len(times)), np.repeat(times, buyers)
    graph, baseline = _shop(random, capacity * expit(rate * (period - midpoint)), sellers)
    noise = random.normal(size=buyers)[unit]
    return World(graph, random.random(sellers) < probability, probability, baseline + noise, unit, period)


def correlated(random: np.random.Generator, zipf_exponent: float = 0) -> World:
    """Section 6.3: outcome units that share a diversion unit share its shock."""
    graph = graphs.distinct_choices(random, random.integers(1, 11, 1000), graphs.zipf(100, zipf_exponent))
    graph = graphs.normalised(graph)
    shocks, noise = (random.normal(0, np.sqrt(0.5), count) for count in reversed(graph.shape))
    return randomised(random, graph, _INTERCEPT + graph @ shocks + noise)


def on_graph(random: np.random.Generator, graph: csr_matrix, shock_variance: float = 0) -> World:
    """The outcomes of section 6.1 on a given graph. Demand is drawn to suit degrees that are Poisson given demand."""
    buyers, sellers = graph.shape
    demand = random.gamma(graphs.strength(graph) + 1)
    noise = random.normal(size=buyers) + graph @ random.normal(0, np.sqrt(shock_variance), sellers)
    return randomised(random, graph, _INTERCEPT + _DEMAND_EFFECT * demand + noise)


def _shop(random: np.random.Generator, mean_demand: Array, sellers: int) -> tuple[csr_matrix, Array]:
    demand = random.poisson(mean_demand)
    graph = graphs.distinct_choices(random, random.poisson(demand), np.ones(sellers))
    return graph, _INTERCEPT + _DEMAND_EFFECT * demand
