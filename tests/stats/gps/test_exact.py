"""The estimators with the exact score."""

from itertools import product

import numpy as np
import pytest
from scipy.sparse import block_diag
from scipy.stats import binom
from stats_support import base, dataset, effect, findings

from bipartite_spark.estimators import EXACT
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.gps.exact_scores import distribution


def test_the_distribution_is_that_of_every_assignment_counted_out():
    profile = ((0.1, 0.5), (0.2, 0.3), (0.3, 0.9), (0.3, 0.2))
    expected = {}
    for treated in product([0, 1], repeat=4):
        level = round(sum(weight * z for (weight, _), z in zip(profile, treated, strict=True)), 9)
        chance = np.prod([p if z else 1 - p for (_, p), z in zip(profile, treated, strict=True)])
        expected[level] = expected.get(level, 0) + chance
    levels, chances = distribution(profile)
    assert dict(zip(levels.tolist(), chances, strict=True)) == pytest.approx(expected)


@pytest.mark.parametrize("form", ["published", "corrected"])
def test_the_example_in_the_papers_appendix(form):
    """Half the units have one edge and do not respond; half have two and respond with their exposure."""
    graph = block_diag([[[1.0]]] * 40 + [[[0.5, 0.5]]] * 40, format="csr")
    treated = np.array([0, 1] * 20 + [0, 0, 0, 1, 1, 0, 1, 1] * 10)
    outcome = (graph @ treated) * (np.arange(80) >= 40)
    found = findings(experiment(graph, treated, 0.5, {"y": outcome}), ["naive", *EXACT], form)
    assert effect(found).estimate.to_dict() == pytest.approx({"naive": 1 / 3} | dict.fromkeys(EXACT, 1 / 2))
    for name in EXACT:
        curve = found.dose_response[found.dose_response.estimator == name]
        assert curve.exposure.tolist() == [0, 0.5, 1]
        assert curve.reachable.tolist() == [1, 0.5, 1]
        # Over all units, with those that cannot reach a level adding nothing, the curve is e/2.
        np.testing.assert_allclose(curve.estimate * curve.reachable, curve.exposure / 2, atol=1e-12)


def test_the_weighted_curves_are_horvitz_thompson_and_hajek():
    world = base()
    degree = world.graph.sum(axis=1).A1
    weight = 1 / binom.pmf(world.exposure, degree, 0.5)
    for form in ("published", "corrected"):
        curve = findings(dataset(world), ["exact_ipw"], form).dose_response
        assert len(curve) >= 5
        for level, estimate in zip(curve.exposure, curve.estimate, strict=True):
            here = world.exposure == level
            divisor = (degree >= level).sum() if form == "published" else weight[here].sum()
            assert estimate == pytest.approx(weight[here] @ world.spend[here] / divisor)


def test_confounding_by_degree_is_removed_and_the_error_is_the_spread_of_draws():
    rows = []
    for seed in range(100):
        world = base(seed, buyers=600, sellers=600)
        outcome = world.spend + 3 * world.graph.sum(axis=1).A1
        rows.append(effect(findings(dataset(world, metrics={"y": outcome}), ["naive", "exact_model", "exact_ipw"])))
    assert np.mean([row.estimate["naive"] for row in rows]) > 12
    for name in ("exact_model", "exact_ipw"):
        estimates, errors = np.array([row.loc[name, ["estimate", "std_error"]] for row in rows], dtype=float).T
        estimates, errors = estimates[np.isfinite(estimates)], errors[np.isfinite(errors)]
        assert len(estimates) > 80
        assert abs(estimates.mean() - 10) < 4 * estimates.std() / np.sqrt(len(estimates))
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(estimates.std(), rel=0.25)


def test_equal_profiles_are_convolved_once():
    distribution.cache_clear()
    findings(dataset(base()), EXACT)
    assert distribution.cache_info().misses == 5


def test_continuous_weights_are_refused_with_a_reason():
    world = base()
    world.graph.data = np.random.default_rng(0).random(world.graph.nnz)
    rows = effect(findings(dataset(world), EXACT))
    assert set(rows.status) == {"not_estimable"}
    assert rows.note.str.contains("discrete").all()
