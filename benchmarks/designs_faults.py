"""Faulty experiments, the method's limits and repeated looks, for designs.py."""

from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
from designs_cases import LARGE_LIFT, MARKET, SMALL_LIFT, SPARSE, Case, by_amount, design, normalised, truths
from scipy.sparse import csr_matrix, diags

from bipartite_spark.settings.analysis import Schedule
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import DAYS, START, Trial
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.options import Options, error_share

_GRAPH = MARKET.expected_orders(DAYS)
_LOYAL = Marketplace.create(2_000, 600, sellers_per_buyer=4, category_size=10, loyalty=0.8, seasonality=0.2)
_STRENGTH = _GRAPH @ np.ones(MARKET.shape[1])


def gmv_only(trial: Trial) -> dict[str, Any]:
    metrics = {"metrics": {"gmv": trial.during.by_buyer()["gmv"]}, "ratios": None, "diversion_metrics": None}
    return metrics | {"diversion_earlier": {"gmv": trial.before.by_seller()["gmv"]}}


def fault(
    name: str, caught_by: str, changes: Callable[[Trial], dict[str, Any]], lift: Treatment = SMALL_LIFT, **options: Any
) -> Case:
    case = design(name, lift, changes=lambda trial: gmv_only(trial) | changes(trial), checks=bool(caught_by), **options)
    return replace(case, caught_by=tuple(caught_by.split()))


def both_graphs(change: Callable[[csr_matrix], csr_matrix]) -> Callable[[Trial], dict[str, Any]]:
    return lambda trial: {"graph": change(trial.before.graph()), "realized": change(trial.during.graph())}


def response(name: str, caught_by: str, graph: csr_matrix, mean: Callable[[np.ndarray], Any], noise: float) -> Case:
    """A known graph, with the mean outcome as a function of the sellers' treatments."""
    buyers, sellers = graph.shape

    def draw(random: np.random.Generator) -> InMemory:
        treated = random.integers(2, size=sellers)
        return experiment(graph, treated, 0.5, {"gmv": mean(treated) + random.normal(0, noise, buyers)})

    truth = mean(np.ones(sellers)).sum() / mean(np.zeros(sellers)).sum() - 1
    return Case(name, draw, {("gmv", None, None, "relative"): truth}, bool(caught_by), tuple(caught_by.split()))


def dominated(name: str, side: int, share: float) -> Case:
    """One buyer (side 0) or seller (side 1) has this share of the weight, and three times the effect."""
    weights = np.asarray(_GRAPH.sum(axis=1 - side)).ravel()
    largest = np.arange(len(weights)) == weights.argmax()
    growth = np.where(largest, share / (1 - share) * weights[~largest].sum() / weights.max(), 1.0)

    def scaled(graph: csr_matrix, by: np.ndarray) -> csr_matrix:
        return csr_matrix(graph @ diags(by) if side else diags(by) @ graph)

    graph = scaled(_GRAPH, growth)
    effects, untreated = scaled(graph, np.where(largest, 0.3, 0.1)), graph @ np.ones(graph.shape[1])
    return response(name, "dominant_unit effective_units", graph, lambda treated: untreated + effects @ treated, 1.0)


def bent(name: str, curve: Callable[[np.ndarray], np.ndarray]) -> Case:
    def mean(treated: np.ndarray) -> np.ndarray:
        return _STRENGTH * (1 + 0.3 * curve(_GRAPH @ treated / np.maximum(_STRENGTH, 1e-9)))

    return response(name, "curvature", _GRAPH, mean, 1.0)


def converted() -> Case:
    def changes(trial: Trial) -> dict[str, Any]:
        windows = {"metrics": trial.during, "earlier": trial.before}
        return {key: {"converted": orders.by_buyer()["orders"] > 0} for key, orders in windows.items()}

    nothing, everything = (
        -np.expm1(-SPARSE.expected_orders(DAYS, treatment).sum(axis=1)).sum() for treatment in (None, LARGE_LIFT)
    )
    case = fault("an `any` metric with `realized_edges`", "binary_metric", changes, LARGE_LIFT, market=SPARSE)
    return replace(case, truth={("converted", None, None, "relative"): everything / nothing - 1})


def handpicked() -> Case:
    def draw(random: np.random.Generator) -> InMemory:
        trial = Trial.draw(MARKET, [SMALL_LIFT], random, probability=np.where(is_dear, 0.7, 0.3))
        return trial.dataset(**gmv_only(trial), probability=0.5)

    is_dear = MARKET.price > np.median(MARKET.price)
    return Case(
        "dear sellers treated 70% of the time, others 30%", draw, truths(MARKET, [SMALL_LIFT]), True, ("placebo",)
    )


def edges_from_the_test(trial: Trial) -> dict[str, Any]:
    return {"graph": trial.during.graph(), "realized": None}


def edges_from_the_metric(trial: Trial) -> dict[str, Any]:
    return {"graph": by_amount(trial)["realized"], "realized": None}


_OPPOSED = _GRAPH @ diags(np.where(np.arange(MARKET.shape[1]) % 2, 0.5, -0.4))
_FEW_SELLERS = Marketplace.create(2_000, 20, sellers_per_buyer=3)

FAULTS = [
    fault("`edges` from during the test", "graph_changed", edges_from_the_test),
    fault("`edges` weighted by the metric, during the test", "outcome_is_graph", edges_from_the_metric),
    fault("earlier `edges` without `realized_edges`", "", lambda _: {"realized": None}, market=SPARSE),
    fault("40% treated, 50% declared", "sample_ratio", lambda _: {"probability": 0.5}, probability=0.4),
    handpicked(),
    fault("undeclared clusters", "undeclared_clusters", lambda _: {"clusters": None}, clustered=True, market=_LOYAL),
    fault("20 sellers", "effective_units", lambda _: {}, market=_FEW_SELLERS),
    dominated("one seller: 30% of the weight, 3 times the effect", 1, 0.3),
    dominated("one buyer: half of the weight, 3 times the effect", 0, 0.5),
    bent("saturating response", lambda share: -np.expm1(-6 * share)),
    bent("threshold response", lambda share: share > 0.5),
    response("opposite effects, little noise", "", _GRAPH, lambda treated: _STRENGTH + _OPPOSED @ treated, 0.01),
    converted(),
    fault("refused: `realized_edges` normalised", "", both_graphs(normalised), LARGE_LIFT, market=SPARSE),
    fault(
        "refused: `realized_edges` with `repeats: once`",
        "",
        both_graphs(lambda graph: graph.sign()),
        LARGE_LIFT,
        market=SPARSE,
    ),
]


def false_positives_over_looks(draws: int) -> dict[str, float]:
    """The share of A/A tests in which any of 21 daily looks finds an effect on gmv."""
    days = [START + timedelta(day) for day in range(1, 22)]
    plans = {"not declared": None, "21 dates": tuple(days), "no planned end": Schedule(first=days[0], every_days=1)}
    market = Marketplace.create(1_000, 300, sellers_per_buyer=3, weekly_orders=3.0)
    p_values = np.ones((draws, len(days)))
    for draw in range(draws):
        whole = Trial.draw(market, [Treatment()], np.random.default_rng([21, draw]))
        for look in range(len(days)):
            trial = replace(whole, during=whole.during.until(look + 1))
            rows = analyse(trial.dataset(**gmv_only(trial)), Options(("erl",), checks=False))
            p_values[draw, look] = rows.estimates[0].get("p_value") or 1.0
    # A look's interval leaves out zero exactly when its plain p-value is below its share of the error rate.
    limits = {name: 0.05 * np.array([error_share(plan, day) for day in days]) for name, plan in plans.items()}
    return {name: (p_values < limit).any(axis=1).mean() for name, limit in limits.items()}
