"""Replicates are joint: a difference of two spreads as the difference does over repeated experiments."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix
from stats_support import NINE, base, dataset

import bipartite_spark as bp
from bipartite_spark.settings.analysis import Inference
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import Trial
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine import scanning
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.options import Options

BUYERS, SELLERS = 1200, 150
RANDOM = np.random.default_rng(0)
DEGREE = RANDOM.integers(1, 6, (BUYERS, 1))
GRAPH = csr_matrix((RANDOM.random((BUYERS, SELLERS)).argsort(axis=1) < DEGREE) * RANDOM.lognormal(0, 0.4, (BUYERS, 1)))
HEAVY = DEGREE[:, 0] > 3

# The truth comes from 150 experiments (standard error 6%), and the replicates from 10, whose standard errors are
# themselves estimates (3%). Three standard errors of the ratio:
TOLERANCE = 0.2


def analysed(data, estimators, **inference):
    return analyse(data, Options(tuple(estimators), inference=Inference(**inference), curves=False, checks=False))


def by_name(rows):
    keys = ("estimator", "effect", "metric", "segment", "arm")
    return {" ".join(filter(None, map(row.get, keys))): row for row in rows}


def spreads(draw, estimators):
    """A function that gives the spread of a difference: by the replicates, and over repeated experiments."""

    def results(experiments, replicates):
        found = [analysed(draw(np.random.default_rng([1, n])), estimators, replicates=replicates) for n in experiments]
        return [by_name(own.replicates if replicates else own.estimates) for own in found]

    repeated, replicated = results(range(150), 0), results(range(10), 500)

    def of(left, right):
        gaps = [[own[left]["estimate"] - own[right]["estimate"] for own in kind] for kind in (replicated, repeated)]
        return np.sqrt(np.var(gaps[0], axis=1).mean()), np.std(gaps[1])

    return of


def disturbances(random):
    """Two metrics, whose sellers' shocks go against each other and whose buyers' noise goes together."""
    shocks = random.multivariate_normal([0, 0], [[1, -0.7], [-0.7, 1]], SELLERS)
    return (GRAPH @ shocks + random.multivariate_normal([0, 0], [[4, 3], [3, 4]], BUYERS)).T


def one_arm(random):
    treated, (first, second) = random.integers(0, 2, SELLERS), disturbances(random)
    metrics = {"a": 20 + 2 * GRAPH @ treated + first, "b": 30 + GRAPH @ treated + second}
    return experiment(GRAPH, treated, 0.5, metrics, segments={"heavy": HEAVY})


def two_arms_in_blocks(random):
    arm = random.permuted(np.tile([0, 0, 1, 1, 2, 2], (SELLERS // 6, 1)), axis=1).ravel()
    # Each seller's takings, from each of its buyers: so `direct` and `erl` measure the same thing.
    takings = 10 + np.array([0, 2, 1])[arm] + random.normal(size=SELLERS)
    metrics = {"a": GRAPH @ takings + random.normal(size=BUYERS), "b": GRAPH @ (30 - takings)}
    totals = {"a": GRAPH.sum(axis=0).A1 * takings, "b": GRAPH.sum(axis=0).A1 * (30 - takings)}
    design = {"arms": ("x", "y"), "blocks": np.arange(SELLERS) // 6, "diversion_metrics": totals}
    return experiment(GRAPH, arm, 1 / 3, metrics, ratios={"a/b": ("a", "b")}, **design)


@pytest.fixture(scope="module")
def with_one_arm():
    return spreads(one_arm, ["erl", "naive", "tsls"])


@pytest.fixture(scope="module")
def with_two_arms():
    return spreads(two_arms_in_blocks, ["erl", "direct"])


@pytest.mark.parametrize(
    "pair",
    [
        ("erl marginal a heavy=True", "erl marginal a heavy=False"),
        ("erl relative a heavy=True", "erl relative a"),
        ("tsls marginal a heavy=True", "tsls marginal a heavy=False"),
        ("tsls launch a heavy=False", "tsls launch a"),
        ("erl marginal a heavy=False", "tsls marginal a"),
        ("naive marginal a", "tsls marginal a"),
        ("naive marginal a", "erl marginal a"),
        ("erl launch a", "erl launch b"),
        ("tsls marginal a", "tsls marginal b"),
    ],
    ids=" - ".join,
)
def test_differences_between_segments_estimators_and_metrics(with_one_arm, pair):
    replicated, truth = with_one_arm(*pair)
    assert replicated == pytest.approx(truth, rel=TOLERANCE)


@pytest.mark.parametrize(
    "pair",
    [
        ("erl launch a x", "erl launch a y"),
        ("erl relative a x", "erl relative b x"),
        ("erl relative a/b x", "erl relative a/b y"),
        ("erl relative a/b x", "erl relative a x"),
        ("direct launch a x", "direct launch a y"),
        ("direct launch a x", "erl launch a x"),
    ],
    ids=" - ".join,
)
def test_differences_between_arms_ratios_and_direct(with_two_arms, pair):
    replicated, truth = with_two_arms(*pair)
    assert replicated == pytest.approx(truth, rel=TOLERANCE)


@pytest.mark.parametrize(("interval", "is_experiment"), [("network", False), ("parametric", True)])
def test_shocks_and_noise_give_the_covariance_of_least_squares(interval, is_experiment):
    """With the assignment held fixed `naive` is h'Y, whose covariance has a closed form."""
    treated = np.random.default_rng(2).integers(0, 2, SELLERS)
    exposure, weights = GRAPH @ treated, np.zeros((2, BUYERS))
    for own, rows in zip(weights, (HEAVY, ~HEAVY), strict=True):
        own[rows] = np.linalg.pinv(np.column_stack([np.ones(rows.sum()), exposure[rows]]))[1]
    spillover = weights @ GRAPH
    truth = np.kron([[1, -0.7], [-0.7, 1]], spillover @ spillover.T) + np.kron([[4, 3], [3, 4]], weights @ weights.T)
    names, found = [f"naive marginal {metric} heavy={heavy}" for metric in "ab" for heavy in (True, False)], []
    for seed in range(10):
        metrics = dict(zip("ab", exposure + disturbances(np.random.default_rng(seed)), strict=True))
        data = experiment(GRAPH, treated, 0.5, metrics, segments={"heavy": HEAVY})
        if not is_experiment:
            data.layout = data.units.layout = data.layout.model_copy(update={"arms": ()})
            data.units.expected_exposure = np.empty((BUYERS, 0))
        rows = by_name(analysed(data, ["naive"], interval=interval, replicates=500, seed=seed).replicates)
        found.append(np.corrcoef([rows[name]["estimate"] for name in names]))
    scale = np.sqrt(np.diag(truth))
    np.testing.assert_allclose(np.mean(found, axis=0), truth / np.outer(scale, scale), atol=0.1)


@pytest.fixture(scope="module")
def trial():
    market = Marketplace.create(800, 200)
    return Trial.draw(market, [Treatment(0.3, 0.1), Treatment()], np.random.default_rng(1), block_size=6)


@pytest.mark.parametrize("case", ["network", "analytic", "arms"])
def test_every_interval_has_replicates_with_its_own_standard_error(trial, case):
    data, estimators = (trial.dataset(), ["erl", "direct"]) if case == "arms" else (dataset(base(buyers=600)), NINE)
    interval = "analytic" if case == "analytic" else "network"
    found = analysed(data, estimators, interval=interval, replicates=4000)
    answered = by_name(row for row in found.estimates if row["status"] == "ok")
    replicates = by_name(found.replicates)
    assert replicates.keys() == answered.keys()
    assert {row["estimator"] for row in found.replicates} == set(estimators)
    for name, row in answered.items():
        # Four standard errors of 4,000 draws.
        assert replicates[name]["estimate"].std() == pytest.approx(row["std_error"], rel=0.045), name
        assert replicates[name]["estimate"].mean() == pytest.approx(row["estimate"], abs=0.065 * row["std_error"]), name
    without = analysed(data, estimators, interval=interval, replicates=0)
    assert not without.replicates
    for column in ("estimate", "ci_low", "ci_high"):
        expected = [row.get(column) for row in without.estimates]
        assert [row.get(column) for row in found.estimates] == pytest.approx(expected, rel=1e-9)


def test_the_seed_changes_the_replicates_and_batches_do_not(trial, monkeypatch):
    def drawn(seed):
        rows = analysed(trial.dataset(), ["erl", "direct"], replicates=20, seed=seed).replicates
        return np.array([row["estimate"] for row in rows])

    whole = drawn(0)
    assert not np.isclose(drawn(1), whole, rtol=1e-9, atol=0).any()
    monkeypatch.setattr(scanning, "_VALUES_IN_A_BATCH", 500)
    np.testing.assert_allclose(drawn(0), whole, rtol=1e-6)


def test_refit_draws_two_segments_apart():
    world = base()
    data = dataset(world, segments={"odd": np.arange(2000) % 2})
    rows = by_name(analysed(data, ["naive"], interval="refit", replicates=100).replicates)
    even, odd = (rows[f"naive marginal spend odd={value}"]["estimate"] for value in (0, 1))
    assert abs(np.corrcoef(even, odd)[0, 1]) < 3 / np.sqrt(100)


def test_copied_constant_and_noiseless_metrics_leave_the_replicates_reproducible(monkeypatch):
    world = base(buyers=600)
    spend = world.spend + world.graph @ np.random.default_rng(1).normal(size=200)
    metrics = {"spend": spend, "cents": 100 * spend, "one": np.ones(600), "degree": 0.1 * world.graph.sum(axis=1).A1}

    def drawn():
        rows = by_name(analysed(dataset(world, metrics=metrics), ["tsls"], replicates=20).replicates)
        return rows["tsls marginal spend"]["estimate"], rows["tsls marginal cents"]["estimate"]

    whole, cents = drawn()
    np.testing.assert_allclose(cents, 100 * whole, rtol=1e-6)
    monkeypatch.setattr(scanning, "batch_rows", lambda *_: 70)
    np.testing.assert_allclose(drawn()[0], whole, rtol=1e-6)


@pytest.mark.long_on_spark
def test_tasks_on_the_engine_draw_the_replicates_that_memory_does(spark):
    random, edges = np.random.default_rng(3), GRAPH.tocoo()
    sellers = pd.DataFrame({"seller": np.arange(SELLERS), "block": np.arange(SELLERS) // 5})
    sellers["treated"] = random.permuted(np.tile([0, 0, 1, 1, 1], (SELLERS // 5, 1)), axis=1).ravel()
    orders = pd.DataFrame({"buyer": edges.row, "seller": edges.col})
    orders["amount"] = random.normal(10, 1, SELLERS)[edges.col] + random.normal(size=len(orders))
    sides = {"source": orders, "outcome_unit": "buyer", "diversion_unit": "seller"}
    design = {"diversion_unit": "seller", "treatment": "treated", "probability": 0.6, "block": "block"}
    conf = {
        "name": "blocks",
        "edges": sides,
        "assignment": {"source": sellers, **design},
        "outcomes": sides | {"metrics": {"gmv": {"sum": "amount"}, "large": {"count": True, "where": "amount > 10"}}},
        "estimators": ["erl", "direct", "tsls"],
        "inference": {"replicates": 20},
    }
    in_memory, in_tasks = (
        bp.run(conf | more, spark).replicates.set_index(["estimator", "metric", "effect", "replicate"]).sort_index()
        for more in ({}, {"collect_limit": 0})
    )
    assert set(in_memory.index.get_level_values("estimator")) == {"erl", "direct", "tsls"}
    pd.testing.assert_series_equal(in_tasks.estimate, in_memory.estimate, rtol=1e-6)


@pytest.mark.parametrize("form", ["corrected", "published"])
@pytest.mark.parametrize("case", ["periods", "earlier values and small segments", "parametric"])
def test_awkward_data_gives_finite_replicates_with_the_right_spread(case, form):
    world = base(buyers=400)
    metrics = {"spend": world.spend, "x": world.covariate, "none": np.zeros(400)}
    if case == "periods":
        unit, period = np.tile(np.arange(400), 2), np.repeat([0, 1], 400)
        twice = {name: values[unit] + period for name, values in metrics.items()}
        data = dataset(world, graph=world.graph[unit], metrics=twice, unit=unit, period=period)
    else:
        kind = np.digitize(np.arange(400), [1, 8, 40])
        graph = csr_matrix(world.graph.multiply((kind != 2)[:, None]))
        graph.eliminate_zeros()
        earlier = {name: values + np.random.default_rng(1).normal(size=400) for name, values in metrics.items()}
        data = dataset(world, graph=graph, metrics=metrics, earlier=earlier, segments={"kind": kind})
    inference = Inference(interval="parametric" if case == "parametric" else "network")
    found = analyse(data, Options(("erl", "naive", "tsls", "ipw"), form, inference))
    answered, replicates = by_name(row for row in found.estimates if row["status"] == "ok"), by_name(found.replicates)
    assert replicates.keys() == answered.keys()
    for name, row in answered.items():
        assert replicates[name]["estimate"].std() == pytest.approx(row["std_error"], rel=0.1), name
