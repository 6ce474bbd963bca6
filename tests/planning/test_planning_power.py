"""The detectable effect and the recommendation, against a closed form and against simulated experiments."""

import numpy as np
import pytest
from scipy.sparse import csr_matrix, identity
from scipy.stats import norm

from bipartite_spark.planning.comparison import evaluate_design, plan_rows
from bipartite_spark.planning.designs import Design, design_of
from bipartite_spark.planning.graph import Graph
from bipartite_spark.planning.power import History, sensitivities
from bipartite_spark.planning.result import PlanResult
from bipartite_spark.settings.analysis import PlanSettings
from bipartite_spark.simulate.worlds.communities import planted_communities
from bipartite_spark.stats.design.erl import erl_results
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.engine.passes import execute
from bipartite_spark.stats.options import Options

OPTIONS = Options(("erl",), curves=False, checks=False)


def compare(history, plan, draws):
    edges = history.graph.tocoo()
    graph = Graph.from_edges(edges.row, edges.col, edges.data, np.arange(history.graph.shape[1]))
    designs = {name: design_of(name, graph, plan, 0) for name in plan.designs}
    evaluations = [evaluate_design(name, design, graph, history, OPTIONS, draws) for name, design in designs.items()]
    return designs, plan_rows(evaluations, plan, next(iter(history.metrics)))


@pytest.mark.parametrize("probability", [0.5, 0.2])
def test_one_seller_for_each_buyer_is_the_textbook_test(probability):
    outcome = np.random.default_rng(0).normal(10, 2, 1000)
    history = History(csr_matrix(identity(1000)), {"y": outcome})
    plan = PlanSettings(lift=0.03, probability=probability, designs=("bernoulli",))
    row = compare(history, plan, 400)[1].iloc[0]
    error = outcome.std(ddof=1) / np.sqrt(1000 * probability * (1 - probability))
    # The 80th percentile of 400 draws has a standard error of 2.6% of the effect.
    assert row.detectable_effect == pytest.approx((norm.ppf(0.975) + norm.ppf(0.8)) * error, rel=0.08)
    assert row.detectable_lift == pytest.approx(row.detectable_effect / outcome.mean())
    assert row.power == pytest.approx(norm.cdf(0.03 * outcome.mean() / error - norm.ppf(0.975)), abs=0.075)
    assert row.variance_floor == pytest.approx(error**2, rel=0.002)
    assert row.false_positive_rate < 0.085


def test_the_detectable_effect_is_found_with_the_asked_power_and_clusters_pay():
    random = np.random.default_rng(1)
    graph = planted_communities(random, 3000, 800, 100, loyalty=0.9)[0]
    strength = graph.sum(axis=1).A1
    outcome = strength + random.normal(0, 2, 3000)
    designs, rows = compare(History(graph, {"y": outcome}), PlanSettings(max_cluster_share=0.015), 250)
    rows = rows.set_index("design")
    assert rows.detectable_effect["cluster"] < 0.7 * rows.detectable_effect["bernoulli"]
    assert rows.recommended.to_dict() == {"bernoulli": False, "block": False, "cluster": True}

    for name, design in designs.items():
        found = []
        for seed in range(1000, 1250):
            treated = design.draw(seed)[design.cluster]
            observed = outcome + rows.detectable_effect[name] / strength.mean() * (graph @ treated)
            data = experiment(graph, treated, 0.5, {"y": observed}, clusters=design.cluster, blocks=design.block)
            launch = execute(erl_results(data.layout, OPTIONS, None), data.scan).estimates[1]
            found.append(launch["ci_low"] > 0)
        assert np.mean(found) == pytest.approx(0.8, abs=0.09), name  # three standard errors


def test_no_gain_is_claimed_on_a_graph_without_structure():
    random = np.random.default_rng(2)
    graph = planted_communities(random, 8000, 400, 100, loyalty=0)[0]
    history = History(graph, {"y": random.normal(10, 2, 8000)})
    rows = compare(history, PlanSettings(designs=("cluster", "bernoulli")), 100)[1]
    assert list(rows.design[rows.recommended]) == ["bernoulli"]


def test_a_graph_that_drifts_costs_power():
    """With half of the weight moved at random, the effect that reaches the known partners is half as large."""
    random = np.random.default_rng(3)
    graph, outcome = csr_matrix(identity(2000)), {"y": random.normal(10, 2, 2000)}
    later = csr_matrix((graph + graph[random.permutation(2000)]) / 2)
    design = Design.bernoulli(np.arange(2000), 0.5)
    steady, drifting = (
        sensitivities(History(graph, outcome, realized), design, OPTIONS, 60)["y"].detectable(0.8)
        for realized in (None, later)
    )
    assert drifting / steady == pytest.approx(2, rel=0.05)


def test_what_cannot_be_detected_has_a_reason():
    graph = csr_matrix(np.eye(3)[np.arange(60) % 3])
    history = History(graph, {"y": np.arange(60.0) % 7, "zero": np.zeros(60)})
    rows = compare(history, PlanSettings(designs=("bernoulli",)), 20)[1]
    assert rows.detectable_effect.isna().all()
    assert rows.note.notna().all()
    assert not rows.recommended.any()


@pytest.mark.parametrize(("lift", "is_questioned"), [(3, True), ("300%", False), ("3%", False)])
def test_a_lift_that_may_lack_its_percent_sign_is_questioned(lift, is_questioned):
    history = History(csr_matrix(identity(100)), {"y": np.random.default_rng(0).normal(10, 2, 100)})
    plan = PlanSettings(lift=lift, designs=("bernoulli",))
    result = PlanResult("test", plan, "y", compare(history, plan, 20)[1], None, (), True)
    assert ("is read as a lift of 300%. Write 3% or 0.03" in str(result)) == is_questioned


def test_the_floor_counts_only_the_noise_that_covariates_leave_whatever_their_scale():
    random = np.random.default_rng(4)
    day, tiny, noise = random.normal(size=(3, 500))
    covariates = {"signed_up": 1.7e12 + 1e9 * day, "tiny": 1e-9 * tiny, "constant": np.full(500, 0.1)}
    history = History(csr_matrix(identity(500)), {"y": 5 * day + 5 * tiny + noise}, covariates=covariates)
    left = np.linalg.lstsq(np.column_stack([np.ones(500), day, tiny]), noise, rcond=None)[1][0] / 497
    row = compare(history, PlanSettings(designs=("bernoulli",)), 20)[1].iloc[0]
    assert row.variance_floor == pytest.approx(left / (500 * row.delta))
