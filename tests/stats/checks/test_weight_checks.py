"""The checks on the weights, against NumPy, on data with good and with poor overlap."""

import numpy as np
import pytest
from stats_support import effect, findings

from bipartite_spark.estimators import THE_EIGHT
from bipartite_spark.simulate.worlds import graphs, paper
from bipartite_spark.stats.analysis import fit_exposure_models
from bipartite_spark.stats.checks.weights import weight_checks
from bipartite_spark.stats.engine.from_arrays import observational
from bipartite_spark.stats.engine.passes import execute
from bipartite_spark.stats.gps.scores import Scores
from bipartite_spark.stats.options import Options


@pytest.mark.parametrize(("confounding", "verdict"), [(0.2, "pass"), (3, "warn")])
def test_overlap_and_balance_warn_when_exposure_follows_the_confounder(confounding, verdict):
    random = np.random.default_rng(0)
    confounder = random.normal(size=5000)
    exposure = confounding * confounder + random.normal(size=5000)
    data = observational(exposure, {"y": exposure + random.normal(size=5000)}, {"x": confounder})
    checks = findings(data, ["ipw"], "published").checks.set_index("check")
    model = fit_exposure_models(data, Options(("ipw",), "published"))[None]["linear"]
    weights = Scores(data.units, model).weights("stabilised")
    covariance = np.cov(exposure, confounder, aweights=weights)

    assert checks.verdict[["overlap", "balance"]].tolist() == [verdict, verdict]
    assert checks.value["overlap"] == pytest.approx(weights.sum() ** 2 / (weights @ weights) / 5000)
    assert checks.value["balance"] == pytest.approx(abs(covariance[0, 1]) / np.sqrt(np.diag(covariance).prod()))


def warnings(data, estimators, form="corrected", headline=None):
    options = Options(estimators, form, headline=headline)
    checks = execute(weight_checks(data.layout, options, fit_exposure_models(data, options)[None]), data.scan).checks
    return {(row["check"], row["estimator"]) for row in checks if row["verdict"] == "warn"}


def test_the_weights_of_a_sound_experiment_seldom_warn():
    draws = (paper.static(np.random.default_rng(draw)).dataset() for draw in range(10))
    assert sum(bool(warnings(data, ("erl", *THE_EIGHT), headline="erl")) for data in draws) <= 1


def test_balance_warns_in_an_experiment_whose_weights_leave_the_estimate_biased():
    """The published ipw has nothing but its weights to adjust with, and they cannot balance strength."""
    found = [findings(paper.static(np.random.default_rng(draw)).dataset(), ["ipw"], "published") for draw in range(10)]
    is_far = np.array([effect(own).estimate["ipw"] > 1.3 * paper.EFFECT for own in found])
    warned = np.array([own.checks.set_index("check").verdict["balance"] == "warn" for own in found])
    assert is_far.any()
    assert warned[is_far].all()


def test_balance_warns_on_the_headline_of_confounded_observational_data():
    random = np.random.default_rng(0)
    confounder = random.normal(size=2000)
    exposure = confounder + random.normal(size=2000)
    data = observational(exposure, {"y": exposure + random.normal(size=2000)}, {"x": confounder})
    assert ("balance", "dd_gam") in warnings(data, ("dd_gam",), headline="dd_gam")


def test_balance_allows_for_the_chance_correlations_of_many_adjusters_in_a_small_sample():
    random = np.random.default_rng(0)
    confounders = {f"x{number}": random.normal(size=200) for number in range(10)}
    data = observational(random.normal(size=200), {"y": random.normal(size=200)}, confounders)
    balance = findings(data, ["dd_tsls"]).checks.set_index("check").loc["balance"]
    assert balance.verdict == "pass"
    assert balance.threshold > 0.2


def test_poor_overlap_in_an_experiment_warns_only_about_the_headline():
    random = np.random.default_rng(0)
    graph = graphs.distinct_choices(random, random.integers(1, 100, 2000), np.ones(200))
    data = paper.on_graph(random, graph).dataset()
    assert warnings(data, ("erl", "ipw"), headline="ipw") == {("overlap", "ipw")}
    assert warnings(data, ("erl", "ipw"), headline="erl") == set()
