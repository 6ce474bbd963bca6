"""Each check of an experiment fires on its fault and not without it. benchmarks/designs.py measures the rates."""

from itertools import combinations, product

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.sparse import csr_matrix, diags, identity, kron
from scipy.stats import binomtest

from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import DAYS, Trial
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment, observational
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables

MARKET = Marketplace.create(3000, 600, category_size=10, loyalty=0.8, skew=0.4)
LIFT = Treatment(attention=0.5, conversion=0.1)
TRIAL = Trial.draw(MARKET, [LIFT], np.random.default_rng(0))
GRAPH = MARKET.expected_orders(DAYS)
STRENGTH, EXPOSURE = GRAPH @ np.ones(600), GRAPH @ TRIAL.arm
NOISE = np.random.default_rng(1).normal(size=3000)


def run(data, estimators=("erl",)):
    return ResultTables.of(analyse(data, Options(estimators, headline=estimators[0])))


def flagged(data):
    checks = run(data).checks
    return dict(checks[checks.verdict.isin(["warn", "fail"])][["check", "verdict"]].to_numpy())


def value(findings, check):
    return findings.checks[findings.checks.check == check].value.iloc[0]


def test_a_sound_experiment_passes_every_check():
    checks = run(TRIAL.dataset()).checks
    assert set(checks.verdict) == {"pass", "info"}
    assert set(checks[checks.verdict == "pass"].check) == {
        *("sample_ratio", "placebo", "outcome_is_graph", "graph_changed"),
        *("effective_units", "dominant_unit", "undeclared_clusters", "curvature", "outsized_unit", "support"),
    }


def test_sample_ratio_is_the_binomial_test_and_its_failure_marks_the_headline():
    exact = binomtest(int(TRIAL.arm.sum()), 600, 0.5).pvalue
    assert value(run(TRIAL.dataset()), "sample_ratio") == pytest.approx(exact, abs=1e-3)
    assert flagged(TRIAL.dataset(probability=0.4))["sample_ratio"] == "fail"
    estimates = run(TRIAL.dataset(probability=0.4), ("erl", "direct")).estimates
    assert (estimates.note.fillna("").str.startswith("Not to be trusted") == estimates.headline).all()


def test_placebo_sees_an_effect_before_the_test():
    data = experiment(GRAPH, TRIAL.arm, 0.5, {"y": STRENGTH + NOISE[::-1]}, earlier={"y": 0.2 * EXPOSURE + NOISE})
    assert flagged(data) == {"placebo": "warn"}


def test_edges_from_during_the_test_fail():
    data = TRIAL.dataset(graph=TRIAL.during.graph(), realized=None)
    assert {"graph_changed": "fail", "outcome_is_graph": "fail"}.items() <= flagged(data).items()
    orders = run(data).estimates.query("metric == 'orders'")
    assert set(orders.status) == {"not_estimable"}
    assert orders.estimate.isna().all()


def test_graph_coverage_is_the_share_of_orders_on_earlier_pairs():
    earlier = set(zip(TRIAL.before.buyer, TRIAL.before.seller, strict=True))
    share = np.mean([pair in earlier for pair in zip(TRIAL.during.buyer, TRIAL.during.seller, strict=True)])
    assert value(run(TRIAL.dataset()), "graph_coverage") == pytest.approx(share)


@pytest.mark.parametrize(("sellers", "verdicts"), [(24, {"effective_units": "warn"}), (40, {})])
def test_equal_sellers_are_each_an_effective_unit(sellers, verdicts):
    graph, treated = kron(identity(sellers), np.ones((10, 1)), format="csr"), np.arange(sellers) % 2
    data = experiment(graph, treated, 0.5, {"y": NOISE[: 10 * sellers]})
    assert value(run(data), "effective_units") == pytest.approx(sellers)
    assert flagged(data) == verdicts


@pytest.mark.parametrize("side", ["outcome", "diversion"])
def test_a_dominant_unit_is_named_by_its_side(side):
    weights = STRENGTH if side == "outcome" else np.ones(3000) @ GRAPH
    largest = diags(np.where(weights == weights.max(), (weights.sum() / weights.max() - 1) / 4, 1))
    graph = largest @ GRAPH if side == "outcome" else GRAPH @ largest
    checks = run(experiment(graph, TRIAL.arm, 0.5, {"y": NOISE})).checks
    (row,) = checks[checks.message.str.contains(f"largest {side} unit")].itertuples()
    assert (row.check, row.verdict, row.value) == ("dominant_unit", "warn", pytest.approx(0.2))


@pytest.mark.parametrize("changes", [{}, {"realized": None}])
def test_clusters_must_be_declared(changes):
    trial = Trial.draw(MARKET, [LIFT], np.random.default_rng(2), clustered=True)
    assert "undeclared_clusters" in flagged(trial.dataset(clusters=None, **changes))
    assert "undeclared_clusters" not in flagged(trial.dataset(**changes))


@pytest.mark.parametrize(
    ("curve", "verdicts"),
    [(np.sqrt, {"curvature": "warn"}), (lambda share: share > 0.5, {"curvature": "warn"}), (np.abs, {})],
    ids=["saturating", "threshold", "straight"],
)
def test_curvature(curve, verdicts):
    outcome = STRENGTH * (1 + curve(EXPOSURE / np.maximum(STRENGTH, 1e-9))) + NOISE
    assert flagged(experiment(GRAPH, TRIAL.arm, 0.5, {"y": outcome})) == verdicts


def test_a_binary_metric_warns_only_on_a_realized_graph():
    binary = {"metrics": {"y": TRIAL.during.by_buyer()["orders"] > 0}, "earlier": None, "ratios": None}
    assert flagged(TRIAL.dataset(**binary))["binary_metric"] == "warn"
    assert "binary_metric" not in flagged(TRIAL.dataset(**binary, realized=None))


@pytest.mark.parametrize("blocks", [None, np.repeat([0, 1], 6)], ids=["coins", "blocks"])
def test_randomisation_matches_a_count_of_all_assignments(blocks):
    """With one buyer for each seller, an adjusted total is a multiple of the centred outcome."""
    treated = np.arange(12) % 2
    outcome = NOISE[:12] + 0.8 * treated + 5 * (np.arange(12) < 6) * (blocks is not None)
    if blocks is None:
        centred, draws = outcome - outcome.mean(), np.array(list(product([0, 1], repeat=12)))
    else:
        centred = outcome - np.repeat(outcome.reshape(2, 6).mean(axis=1), 6)
        halves = [np.isin(range(6), chosen) for chosen in combinations(range(6), 3)]
        draws = np.array([np.concatenate(pair) for pair in product(halves, halves)])
    exact = np.mean(np.abs((draws - 0.5) @ centred) >= abs((treated - 0.5) @ centred) - 1e-9)
    found = run(experiment(csr_matrix(identity(12)), treated, 0.5, {"y": outcome}, blocks=blocks))
    assert value(found, "randomisation") == pytest.approx(exact, abs=0.001 + 3 * np.sqrt(exact * (1 - exact) / 999))


def test_direct_is_the_regression_between_sellers():
    findings = run(TRIAL.dataset(), ("erl", "direct"))
    sales, earlier = TRIAL.during.by_seller()["gmv"], TRIAL.before.by_seller()["gmv"]
    fit = sm.OLS(sales, np.column_stack([TRIAL.arm, earlier, np.ones(600)])).fit(cov_type="HC0")
    rows = findings.estimates.query("metric == 'gmv'").set_index(["estimator", "effect"])
    direct = rows.loc["direct", "launch"]
    assert direct.estimate == pytest.approx(fit.params[0] * 600 / 3000)
    assert direct.std_error == pytest.approx(fit.bse[0] * 600 / 3000, rel=0.1)
    untreated = fit.params[1] * earlier.mean() + fit.params[2]
    assert rows.estimate["direct", "relative"] == pytest.approx(fit.params[0] / untreated)
    assert value(findings, "cannibalisation") == pytest.approx(1 - rows.estimate["erl", "launch"] / direct.estimate)


def test_sensitivity_is_the_robustness_value():
    """Cinelli and Hazlett (2020): RV = (√(f⁴ + 4f²) − f²) / 2, with f = t / √df."""
    outcome = 0.1 * EXPOSURE + STRENGTH + NOISE
    fit = sm.OLS(outcome, np.column_stack([EXPOSURE, STRENGTH, np.ones(3000)])).fit()
    squared = fit.tvalues[0] ** 2 / fit.df_resid
    findings = run(observational(EXPOSURE, {"y": outcome}, {"strength": STRENGTH}), ("tsls",))
    assert value(findings, "sensitivity") == pytest.approx((np.sqrt(squared**2 + 4 * squared) - squared) / 2)
