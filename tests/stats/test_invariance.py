"""Changes to the data that must change the result only as they must."""

import numpy as np
import pytest
from stats_support import NINE, NUMBERS, base, dataset, effect, findings

from bipartite_spark.simulate.worlds import paper
from bipartite_spark.stats.engine import scanning
from bipartite_spark.stats.engine.from_arrays import experiment


@pytest.fixture(scope="module", params=range(3))
def world(request):
    world = base(request.param)
    world.found = run(world)
    return world


def run(world, **changed):
    return findings(dataset(world, **{"covariates": {"x": world.covariate}} | changed), NINE, replicates=20)


def assert_same(found, expected, effects=("marginal", "launch", "relative"), factor=1):
    for name in effects:
        np.testing.assert_allclose(effect(found, name)[NUMBERS], factor * effect(expected, name)[NUMBERS], rtol=1e-6)


def test_shuffled_rows_in_small_batches(world, monkeypatch):
    monkeypatch.setattr(scanning, "batch_rows", lambda *_: 300)
    order = np.random.default_rng(0).permutation(2000)
    shuffled = {"metrics": {"spend": world.spend[order]}, "covariates": {"x": world.covariate[order]}}
    found = run(world, graph=world.graph[order], unit=order, **shuffled)
    assert_same(found, world.found)
    for ours, theirs in zip(found.replicates, world.found.replicates, strict=True):
        np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-6)


def test_periods_in_small_batches(monkeypatch):
    world = paper.dynamic(np.random.default_rng(0), buyers=300)
    whole = findings(world.dataset(), NINE)
    monkeypatch.setattr(scanning, "batch_rows", lambda *_: 404)
    assert_same(findings(world.dataset(), NINE), whole)


def test_a_shifted_metric(world):
    assert_same(run(world, metrics={"spend": world.spend + 1e9}), world.found, ("marginal", "launch"))


def test_a_scaled_metric(world):
    found = run(world, metrics={"spend": world.spend * 1e-6})
    assert_same(found, world.found, ("marginal", "launch"), 1e-6)
    assert_same(found, world.found, ("relative",))


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 1.7e12), (1e-9, 0)])
def test_a_covariate_in_epoch_milliseconds_or_tiny(world, scale, shift):
    assert_same(run(world, covariates={"x": world.covariate * scale + shift}), world.found)


def test_scaled_edge_weights(world):
    found = run(world, graph=world.graph * 1000)
    assert_same(found, world.found, ("marginal",), 1e-3)
    assert_same(found, world.found, ("launch", "relative"))


def test_redundant_columns_are_left_out_and_named(world):
    extra = {"constant": np.full(2000, 7.0), "copy": 100 * world.covariate, "degree": world.graph.sum(axis=1).A1}
    found = run(world, covariates={"x": world.covariate, **extra})
    assert_same(found, world.found)
    assert "constant, copy, degree" in found.checks.set_index("check").message["redundant_columns"]


def test_when_every_degree_is_three_there_is_nothing_to_adjust_for():
    random = np.random.default_rng(0)
    graph = type(base().graph)(1.0 * (random.random((2000, 200)).argsort(axis=1) < 3))
    treated = random.integers(0, 2, 200)
    found = findings(experiment(graph, treated, 0.5, {"y": 10 * (graph @ treated) + random.normal(size=2000)}), NINE)
    rows = effect(found)
    assert set(rows.status) == {"ok"}
    np.testing.assert_allclose(
        rows.estimate[["tsls", "ipw", "ipw_boost", "dd_tsls"]], rows.estimate["naive"], rtol=1e-6
    )
    assert "strength" in found.checks.set_index("check").message["redundant_columns"]


def test_swapped_arms_turn_the_sign_where_the_model_is_symmetric(world):
    symmetric = ["erl", "tsls"]
    swapped, original = effect(run(world, arm=1 - world.treated)), effect(world.found)
    np.testing.assert_allclose(swapped.estimate[symmetric], -original.estimate[symmetric], rtol=1e-6)
    np.testing.assert_allclose(swapped.ci_low["erl"], -original.ci_high["erl"], rtol=1e-6)
    # The others are flexible in different directions, so they agree within their errors.
    others = swapped.index.drop("naive")
    assert ((swapped.estimate + original.estimate).abs() < 3 * np.hypot(swapped.std_error, original.std_error))[
        others
    ].all()
