"""The compiled kernels, absorbed factors and sparse periods, each against the plain form that small data gets."""

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from stats_support import NINE, NUMBERS, base, dataset, findings

from bipartite_spark.simulate.worlds import paper
from bipartite_spark.stats.design.leave_out import LeaveOut
from bipartite_spark.stats.design.spline_basis import COLUMNS, Bend, CompiledBend
from bipartite_spark.stats.engine import scanning
from bipartite_spark.stats.engine.keyed_sums import HashedIndex, KeyedSums
from bipartite_spark.stats.engine.level_sums import LevelRows, folded
from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.engine.sending import Along, Gathered, Keyed
from bipartite_spark.stats.numerics import compiled, orthonormal
from bipartite_spark.stats.numerics.arrays import product, quadratic_forms, side_by_side
from bipartite_spark.stats.numerics.indicators import WithIndicators
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments

TEN = [*NINE, "erl_spline"]


def assert_same(found, expected):
    assert (expected.estimates.status == "ok").mean() > 0.8
    tables = {
        "estimates": NUMBERS,
        "dose_response": ["estimate", "ci_low"],
        "checks": ["value"],
        "summaries": ["value"],
    }
    for table, columns in tables.items():
        ours, theirs = getattr(found, table), getattr(expected, table)
        np.testing.assert_allclose(ours[columns], theirs[columns], rtol=1e-6, atol=1e-9, err_msg=table)


def links_of(graph, keys):
    graph = csr_matrix(graph)
    return Links(graph.indptr.astype(np.int64), keys[graph.indices], graph.data)


def test_scattered_sums_are_the_products_with_the_graph():
    random = np.random.default_rng(0)
    keys = np.append([0, -1, 2**63 - 1, -(2**63)], np.arange(1, 297) << 40)
    sums, expected = KeyedSums(7, HashedIndex(), expected=20), np.zeros((300, 7))
    for batch in range(5):
        graph = random.random((80, 300)) * (random.random((80, 300)) < 0.002 * batch**2)
        links, values = links_of(graph, keys), random.normal(size=(80, 2))
        parts = [
            Along(values, 0),
            Along(np.asfortranarray(values)),
            Along(values, 3),
            Along(links.weights[:, None], None),
        ]
        sums.add(Gathered(links, parts))
        expected += np.column_stack([(graph > 0).T @ values, graph.T @ values, graph.T**3 @ values, graph.sum(axis=0)])
    sums.add(Keyed(keys[:2], np.ones((2, 7))))
    expected[:2] += 1
    np.testing.assert_allclose(sums.at(keys), expected, atol=1e-12)
    assert sums.keys.tolist() == sorted(keys[expected.any(axis=1)])
    assert not sums.at(np.array([5])).any()
    for wrong in (np.ones((80, 8)), np.ones((81, 7))):
        with pytest.raises(ValueError, match="A pass sent"):
            sums.add(Gathered(links, [Along(wrong)]))


def test_the_compiled_bend_is_the_plain_one():
    random, units = np.random.default_rng(0), dataset(base(), probability=np.linspace(0.1, 0.9, 200)).units
    plain, fast = Bend(units, 3), CompiledBend(units, 3)
    np.testing.assert_allclose(fast.instruments, plain.instruments, atol=1e-9)
    weights = random.random(len(units))
    np.testing.assert_allclose(fast.strength_at_ends(weights), plain.strength_at_ends(weights))
    parts = [(random.normal(size=(3, COLUMNS)), random.normal(size=len(units))) for _ in range(2)]
    for ours, theirs in zip(
        *(bend.edge_rows(parts, [0, 1, 2, 0], [0, 1, 2, 1]) for bend in (fast, plain)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)


def test_a_whole_analysis_is_the_same_with_the_kernels(monkeypatch):
    data = dataset(base())
    expected = findings(data, TEN)
    monkeypatch.setattr(compiled, "FEWEST_LINKS", 0)
    monkeypatch.setattr(scanning, "batch_rows", lambda *_: 700)
    monkeypatch.delattr(Gathered, "keyed")
    assert_same(findings(data, TEN), expected)


def test_indicators_act_as_the_matrix_that_they_stand_for():
    random = np.random.default_rng(0)
    level, before, after = random.integers(0, 6, 50), random.normal(size=(50, 2)), 1e6 + random.normal(size=50)
    sparse = side_by_side(before, WithIndicators.of_levels(level, 7), after)
    dense = np.column_stack([before, level[:, None] == np.arange(1, 7), after])
    origin, chosen, weights = dense.mean(axis=0), [8, 3, 0, 2, 7], random.random(50)
    for ours, theirs in (sparse, dense), ((sparse - origin)[:, chosen], (dense - origin)[:, chosen]):
        square = np.cov(random.normal(size=(theirs.shape[1], 20)))
        np.testing.assert_allclose(np.asarray(ours), theirs)
        np.testing.assert_allclose(ours[:, 3], theirs[:, 3])
        np.testing.assert_allclose(product(ours, square), theirs @ square)
        np.testing.assert_allclose(weights @ ours, weights @ theirs)
        np.testing.assert_allclose(quadratic_forms(ours, square), np.diag(theirs @ square @ theirs.T))
        moments = Moments.of(ours, weights)
        np.testing.assert_allclose(moments.mean, np.average(theirs, 0, weights))
        np.testing.assert_allclose(
            moments.scatter / moments.weight, np.cov(theirs.T, aweights=weights, bias=True), atol=1e-9
        )
    assert not Moments.of(sparse, weights * (level == 2)).varies[2:8].any()


def test_absorbed_totals_are_those_of_the_pseudo_inverse():
    """One level is a seller's alone, and so is a value of another column: both make a singular matrix."""
    random = np.random.default_rng(0)
    graph, level = random.random((400, 30)) * (random.random((400, 30)) < 0.15), random.integers(0, 19, 400)
    level[np.flatnonzero(graph[:, 0])[:3]] = 19
    alone = np.isin(np.arange(400), np.flatnonzero(graph[:, 1])[:4])
    inputs = np.column_stack([random.normal(size=400), level[:, None] == np.arange(1, 20), alone])
    columns, (scale, weights) = np.column_stack([inputs, random.normal(size=(400, 2))]), 0.5 + random.random((2, 400))
    fit = Regression.solve(Moments.of(columns, weights), range(21), [21, 22])
    residuals, links, keys = fit.residuals(columns), links_of(graph, np.arange(30)), np.arange(30)
    leave_out = LeaveOut(orthonormal.Orthonormal.of(fit, [range(1, 20)]), 2)
    parts, ((levels, by_level),) = leave_out.terms(columns, residuals, scale, weights)
    of_levels = folded([LevelRows.of(links, levels, by_level)], *leave_out.folds).at(keys)
    found = leave_out.totals(Gathered(links, parts).keyed().rows, of_levels)

    root = np.sqrt(weights)[:, None]
    basis = np.linalg.qr(np.column_stack([np.ones(400), inputs]) * root)[0] / root
    for seller, edges in enumerate(graph.T):
        own = (basis * (weights * (edges > 0))[:, None]).T
        left_out = basis @ np.linalg.pinv(np.eye(22) - own @ basis, 1e-10) @ own @ residuals
        np.testing.assert_allclose(found[seller], (edges * scale) @ (residuals + left_out), rtol=1e-8)
    assert leave_out.sent == 11


@pytest.mark.parametrize("form", ["corrected", "published"])
def test_a_whole_analysis_is_the_same_with_its_periods_absorbed(monkeypatch, form):
    world = paper.dynamic(np.random.default_rng(0), buyers=300, times=range(3, 9))
    expected = findings(world.dataset(), TEN, form=form)
    monkeypatch.setattr(orthonormal, "MANY_LEVELS", 2)
    monkeypatch.setattr(scanning, "batch_rows", lambda *_: 700)
    assert_same(findings(world.dataset(), TEN, form=form), expected)
