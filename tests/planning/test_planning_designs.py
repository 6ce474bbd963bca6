"""Clustering, the draw of each design, Δ and the bounds, against known truths and brute force."""

from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_matrix

from bipartite_spark.planning import bounds, clustering
from bipartite_spark.planning.clustering import cluster
from bipartite_spark.planning.designs import Design
from bipartite_spark.planning.graph import Graph
from bipartite_spark.simulate.worlds.communities import planted_communities


def graph_of(matrix, order=slice(None), noise=0):
    edges = matrix.tocoo()
    return Graph.from_edges(edges.row[order], edges.col[order].astype(np.int64), (edges.data * (1 + noise))[order])


@pytest.fixture(scope="module")
def planted():
    return planted_communities(np.random.default_rng(0), 20_000, 600, 30, loyalty=0.8)


def test_clustering_recovers_planted_communities(planted):
    matrix, community = planted
    found = cluster(graph_of(matrix), 0.05, seed=0)
    assert ((found[:, None] == found) == (community[:, None] == community)).all()


def test_clusters_keep_to_the_cap(planted):
    matrix = planted[0]
    found = cluster(graph_of(matrix), 0.005, seed=0)
    shares = np.bincount(found, matrix.getnnz(axis=0)) / matrix.nnz
    assert (shares > 0.005).any(), "some single seller is over the cap"
    assert (np.bincount(found)[shares > 0.005] == 1).all()
    assert found.max() < 300


def test_the_seed_decides_the_clusters_and_row_order_does_not(monkeypatch):
    monkeypatch.setattr(clustering, "_PAIRS_ANYWAY", 0)
    monkeypatch.setattr(clustering, "_PAIRS_PER_EDGE", 4)  # so that heavy buyers are thinned too
    random = np.random.default_rng(1)
    matrix = planted_communities(random, 3000, 500, 1, loyalty=0)[0]
    first = cluster(graph_of(matrix), 0.05, seed=3)
    shuffled = graph_of(matrix, random.permutation(matrix.nnz), random.normal(0, 1e-15, matrix.nnz))
    assert (cluster(shuffled, 0.05, seed=3) == first).all()
    assert (cluster(shuffled, 0.05, seed=4) != first).any()


def test_no_single_move_improves_the_objective():
    matrix = planted_communities(np.random.default_rng(2), 200, 24, 4, loyalty=0.5, degree=3)[0]
    shares = matrix.toarray() / matrix.sum(axis=1).A

    def objective(labels):
        within, phi = shares @ np.eye(24)[labels], 1 / 199
        return (1 + phi) * (within**2).sum() - phi * (within.sum(axis=0) ** 2).sum()

    found = cluster(graph_of(matrix), 1.0, seed=0)
    assert 1 < found.max() < 12
    moves = [np.where(np.arange(24) == seller, label, found) for seller in range(24) for label in range(24)]
    assert max(map(objective, moves)) <= objective(found) + 1e-9


def designs(keys, probability):
    return {
        "bernoulli": Design.bernoulli(keys, probability),
        "block": Design.blocked(keys, np.arange(len(keys), dtype=float), probability),
        "cluster": Design.clustered(keys, np.arange(len(keys)) // 3, probability),
    }


@pytest.mark.parametrize("probability", [0.5, 0.13])
@pytest.mark.parametrize("name", ["bernoulli", "block", "cluster"])
def test_each_unit_has_the_stated_chance(name, probability):
    design = designs(np.arange(35), probability)[name]
    draws = np.array([design.draw(seed) for seed in range(4000)])
    error = np.sqrt(probability * (1 - probability) / 4000)
    assert np.abs(draws.mean(axis=0) - probability).max() < 4 * error
    if name == "block":
        treated = draws @ np.eye(design.block.max() + 1)[design.block]
        assert np.abs(treated - probability * design.block_sizes).max() < 1
    else:
        assert np.abs(np.corrcoef(draws.T) - np.eye(draws.shape[1])).max() < 5 / np.sqrt(4000)


def test_blocks_hold_units_of_like_size():
    design = Design.blocked(np.arange(10), np.array([1.0, 9, 2, 8, 3, 7, 4, 6, 5, 0]), 0.5)
    assert design.block.tolist() == [1, 0, 1, 0, 1, 0, 1, 0, 1, 1]


def test_a_bernoulli_draw_does_not_change_when_units_are_added():
    keys = np.arange(-500, 500)
    assert (Design.bernoulli(keys, 0.5).draw(7)[::3] == Design.bernoulli(keys[::3], 0.5).draw(7)).all()


def every_assignment(design):
    """Each assignment of the clusters that the design can draw, with its chance."""
    count, p = len(design.keys), design.probability
    if design.block is None:
        draws = np.array(list(product([0, 1], repeat=count)))
        return draws, np.where(draws, p, 1 - p).prod(axis=1)
    options = []
    for block in range(design.block.max() + 1):
        members = np.flatnonzero(design.block == block)
        least, extra = divmod(len(members) * p, 1)
        sets = [
            (list(combinations(members, int(least) + more)), chance) for more, chance in enumerate([1 - extra, extra])
        ]
        options.append([(chosen, chance / len(same)) for same, chance in sets for chosen in same])
    picks = list(product(*options))
    draws = np.array([np.isin(np.arange(count), sum((chosen for chosen, _ in pick), ())) for pick in picks])
    return draws.astype(int), np.array([np.prod([chance for _, chance in pick]) for pick in picks])


@pytest.mark.parametrize("name", ["bernoulli", "block", "cluster"])
def test_delta_matches_an_enumeration(name):
    random = np.random.default_rng(3)
    weights = np.zeros((40, 9))
    for row in weights:
        row[random.choice(9, random.integers(1, 3), replace=False)] = random.integers(1, 9)
    graph, design = graph_of(csr_matrix(weights)), designs(np.arange(9), 0.5)[name]
    draws, chances = every_assignment(design)
    exposure = draws[:, design.cluster] @ (weights / weights.sum(axis=1, keepdims=True)).T
    assert bounds.delta(graph, design) == pytest.approx(chances @ exposure.var(axis=1))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(st.sets(st.integers(0, 7), min_size=1, max_size=3), min_size=1, max_size=8),
    st.sampled_from(["bernoulli", "block", "cluster"]),
    st.sampled_from([0.1, 0.5, 0.7, 0.9]),
)
def test_no_outcomes_have_a_variance_above_the_ceiling(neighbours, name, probability):
    edges = np.array([(unit, seller) for unit, own in enumerate(neighbours) for seller in own])
    keys = np.arange(8)
    graph = Graph.from_edges(edges[:, 0], edges[:, 1], np.ones(len(edges)), keys)
    design = {
        "bernoulli": Design.bernoulli(keys, probability),
        "block": Design(probability, keys, keys, keys % 3),
        "cluster": Design.clustered(keys, keys % 5, probability),
    }[name]
    draws, chances = every_assignment(design)
    full = np.column_stack([draws[:, design.cluster[list(own)]].all(axis=1) for own in neighbours])
    scores, ceiling = chances @ full, bounds.variance_ceiling(np.array([3.0]), graph, design)[0]
    if scores.min() == 0:
        assert np.isnan(ceiling)
        return
    # The variance is convex in the outcomes, so it is largest where each is at an end of its range.
    outcomes = np.array(list(product([-3, 3], repeat=len(neighbours))))
    errors = (full / scores - 1) @ outcomes.T / len(neighbours)
    assert (chances @ errors**2).max() <= ceiling * (1 + 1e-9)


def test_the_ceiling_is_reached_where_each_buyer_has_one_seller():
    """1,000 buyers of 4 sellers, who all spend 3: the estimate is 3 · 2 · Binomial(4, ½) / 4."""
    graph = Graph.from_edges(np.arange(1000), np.arange(1000) % 4, np.ones(1000))
    assert bounds.variance_ceiling(np.array([3.0]), graph, Design.bernoulli(graph.keys, 0.5)) == pytest.approx([2.25])


def test_there_is_no_ceiling_where_full_exposure_is_impossible():
    graph = graph_of(csr_matrix(np.ones((2, 4))))
    assert np.isnan(bounds.variance_ceiling(np.ones(1), graph, designs(np.arange(4), 0.5)["block"])).all()


def test_every_install_has_what_the_default_designs_need():
    tomllib = pytest.importorskip("tomllib")
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert any(requirement.startswith("numba") for requirement in project["dependencies"])
    assert "cluster" in project["optional-dependencies"]
