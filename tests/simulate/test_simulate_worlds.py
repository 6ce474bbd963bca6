"""The simulations against the closed forms of their designs."""

import numpy as np
import pytest

from bipartite_spark.simulate.worlds import dependent, graphs, paper


def many(simulate, draws, **settings):
    return [simulate(np.random.default_rng(seed), **settings) for seed in range(draws)]


def test_choices_are_distinct_and_stop_at_every_column():
    graph = graphs.distinct_choices(np.random.default_rng(0), np.array([0, 1, 4, 5, 9]), graphs.zipf(5))
    assert graphs.strength(graph).tolist() == [0, 1, 4, 5, 5]
    assert set(graph.data) == {1}


def test_a_single_choice_follows_popularity():
    graph = graphs.distinct_choices(np.random.default_rng(0), np.ones(40_000), graphs.zipf(3))
    assert graphs.strength(graph.T) / 40_000 == pytest.approx(np.array([6, 3, 2]) / 11, abs=0.01)


def test_static_has_the_papers_curve_and_its_confounding():
    world = paper.static(np.random.default_rng(0), buyers=50_000)
    degrees = graphs.strength(world.graph)
    assert (degrees.mean(), degrees.var()) == pytest.approx((10, 20), rel=0.03)
    assert world.baseline.mean() == pytest.approx(101, abs=0.6)
    # Degree is Poisson(demand), so cov(baseline, degree) = 10 var(demand) = 100.
    assert np.cov(world.baseline, degrees)[0, 1] == pytest.approx(100, rel=0.03)
    assert world.outcome - world.baseline == pytest.approx(10 * world.graph.toarray() @ world.treated)


def test_dynamic_demand_is_logistic_and_a_buyer_keeps_their_noise():
    world = paper.dynamic(np.random.default_rng(0), buyers=5000)
    degrees = graphs.strength(world.graph).reshape(10, -1).mean(axis=1)
    assert degrees == pytest.approx(10 / (1 + np.exp(5 - np.arange(1, 11))), abs=0.25)
    # Demand is whole, so what it leaves of the baseline is the buyer's own noise.
    changes = np.diff(world.baseline.reshape(10, -1), axis=0) / 10
    assert changes == pytest.approx(changes.round())


def test_correlated_errors_have_the_stated_variances():
    own, shared = [], []
    for world in many(paper.correlated, 40):
        graph = world.graph.toarray()
        assert graph.sum(axis=1) == pytest.approx(1)
        shocks, (squares,), *_ = np.linalg.lstsq(graph, world.baseline - 1, rcond=None)
        own.append(squares / 900)
        shared.append(np.mean(shocks**2) - 0.5 * np.trace(np.linalg.inv(graph.T @ graph)) / 100)
    assert np.mean(own) == pytest.approx(0.5, abs=0.02)
    assert np.mean(shared) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    ("simulate", "lag", "covariance"),
    [
        (dependent.chain, 1, 0.64),
        (dependent.chain, 2, 0.64**2),
        (dependent.clusters, 50, 0.5),
        (dependent.blocks, 50, 0),
    ],
)
def test_dependent_errors_have_their_covariance(simulate, lag, covariance):
    errors = np.array([world.baseline for world in many(simulate, 100)])
    assert errors.var() == pytest.approx(1, abs=0.05)
    assert np.mean(errors[:, lag:] * errors[:, :-lag]) == pytest.approx(covariance, abs=0.05)


def test_the_influential_unit_decides_whether_everyone_is_half_exposed():
    for world in many(dependent.influential, 10):
        assert (world.exposure >= 0.5).all() == world.treated[-1]
