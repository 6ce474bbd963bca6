"""The intervals of the GPS estimators, against statsmodels and dense linear algebra."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.sparse import identity
from stats_support import base, dataset, effect, findings

from bipartite_spark.errors import InputError
from bipartite_spark.settings.limits import LIMITS
from bipartite_spark.simulate.worlds import paper
from bipartite_spark.stats.engine.from_arrays import experiment, observational
from bipartite_spark.stats.intervals.refit import Cells


def design(world):
    return np.column_stack([np.ones(len(world.exposure)), world.exposure, world.graph.sum(axis=1).A1])


@pytest.mark.parametrize("form", ["published", "corrected"])
def test_four_rows_in_two_cells_have_slope_11_and_error_root_10(form):
    data = observational(np.array([0, 0, 1, 1]), {"y": np.array([1, 3, 10, 16])})
    row = effect(findings(data, ["naive"], form, interval="analytic")).loc["naive"]
    assert (row.estimate, row.std_error) == pytest.approx((11, np.sqrt(10)))
    cells = Cells.of(data.units)
    assert cells.units.metrics.ravel().tolist() == [2, 13]
    assert np.sqrt((cells.scatter.ravel() / (cells.units.count - 1) / cells.units.count).sum()) == np.sqrt(10)


def test_analytic_is_hc1_and_network_without_edges_is_hc3():
    world = base()
    outcome = world.spend + world.exposure * np.random.default_rng(1).normal(size=2000)
    data = observational(world.exposure, {"y": outcome}, {"strength": design(world)[:, 2]})
    for interval, kind in {"analytic": "HC1", "network": "HC3"}.items():
        ours = effect(findings(data, ["tsls"], interval=interval)).std_error["tsls"]
        assert ours == pytest.approx(sm.OLS(outcome, design(world)).fit(cov_type=kind).bse[1])


@pytest.mark.parametrize("interval", ["bootstrap", "refit"])
@pytest.mark.parametrize("binary", [True, False])
def test_the_bootstraps_match_hc1_when_each_buyer_has_a_seller_of_its_own(interval, binary):
    random = np.random.default_rng(0)
    treated = random.integers(0, 2, 2000)
    outcome = 1.0 * (random.random(2000) < 0.2 + 0.3 * treated) if binary else random.lognormal(treated)
    data = experiment(identity(2000, format="csr"), treated, 0.5, {"y": outcome})
    found = findings(data, ["naive"], interval=interval, replicates=1000)
    row, expected = effect(found).loc["naive"], sm.OLS(outcome, sm.add_constant(treated)).fit(cov_type="HC1").bse[1]
    assert row.std_error == pytest.approx(expected, rel=0.1)
    assert [row.ci_low, row.ci_high] == pytest.approx(np.quantile(found.replicates[0]["estimate"], [0.025, 0.975]))


def test_the_error_of_an_average_slope_includes_the_spread_of_the_slopes():
    exposure = np.random.default_rng(0).normal(size=2000)
    found = findings(observational(exposure, {"y": exposure**2}), ["model"], interval="analytic")
    assert effect(found).std_error["model"] == pytest.approx(np.std(2 * exposure) / np.sqrt(2000), rel=1e-3)


@pytest.mark.parametrize("interval", ["analytic", "bootstrap", "refit"])
def test_a_units_periods_stay_together(interval):
    random = np.random.default_rng(0)
    world = base(buyers=400)
    unit, period = np.tile(np.arange(400), 5), np.repeat(np.arange(5), 400)
    outcome = world.spend[unit] + random.normal(0, 0.3, 2000)
    data = experiment(world.graph[unit], world.treated, 0.5, {"y": outcome}, unit=unit, period=period)
    columns = np.column_stack([design(world)[unit], pd.get_dummies(period, drop_first=True).to_numpy(float)])
    clustered = sm.OLS(outcome, columns).fit(cov_type="cluster", cov_kwds={"groups": unit}).bse[1]
    ours = effect(findings(data, ["tsls"], interval=interval, replicates=500)).std_error["tsls"]
    assert ours == pytest.approx(clustered, rel=0.002 if interval == "analytic" else 0.1)


def test_the_shock_variance_and_the_true_variance_are_recovered():
    shocks, ratios = [], {"network": [], "parametric": []}
    for seed in range(40):
        world = paper.correlated(np.random.default_rng(seed))
        weights = np.linalg.pinv(design(world)[:, :2])[1]
        truth = 0.5 * np.sum((world.graph.T @ weights) ** 2) + 0.5 * weights @ weights
        for interval, own in ratios.items():
            found = findings(world.dataset(), ["tsls"], interval=interval, replicates=500)
            own.append(effect(found).std_error["tsls"] ** 2 / truth)
            shocks += found.summaries.query("summary == 'shock_variance'").value.tolist()
    # One draw has 100 shocks, so the mean of 40 draws is within 4 standard errors at 12%.
    assert np.mean(shocks) == pytest.approx(0.5, rel=0.12)
    assert [np.mean(own) for own in ratios.values()] == pytest.approx([1, 1], rel=0.12)


def test_the_published_parametric_interval_is_algorithm_one():
    random = np.random.default_rng(0)
    world = paper.correlated(random)
    graph, basis = world.graph.toarray(), design(world)[:, :2]
    fit = sm.OLS(world.outcome, basis).fit()
    left = sm.OLS(fit.resid, graph).fit().ssr
    shocks = random.normal(0, np.sqrt((fit.ssr - left) / (graph**2).sum()), (100, 4000))
    outcomes = fit.fittedvalues[:, None] + graph @ shocks + random.normal(0, np.sqrt(left / 1000), (1000, 4000))
    slopes = np.linalg.lstsq(basis, outcomes, rcond=None)[0][1]
    ours = effect(findings(world.dataset(), ["tsls"], "published", interval="parametric", replicates=4000))
    assert ours.std_error["tsls"] == pytest.approx(slopes.std(), rel=0.05)


def test_network_replicates_spread_as_the_interval_does():
    found = findings(paper.correlated(np.random.default_rng(0)).dataset(), ["tsls"], replicates=4000)
    assert found.replicates[0]["estimate"].std() == pytest.approx(effect(found).std_error["tsls"], rel=0.05)


@pytest.mark.parametrize("form", ["published", "corrected"])
@pytest.mark.parametrize("interval", ["analytic", "bootstrap", "network", "parametric", "refit"])
def test_every_estimator_has_every_interval_and_a_curve_with_bands(form, interval):
    found = findings(dataset(base(buyers=600)), form=form, interval=interval, replicates=40)
    assert set(found.estimates.status) == {"ok"}
    assert set(found.estimates.interval) == {interval}
    assert found.dose_response.estimator.nunique() == 8
    for rows in (found.estimates, found.dose_response):
        assert (rows.ci_low < rows.ci_high).all()
    assert effect(found).std_error["tsls"] == pytest.approx(
        effect(findings(dataset(base(buyers=600)))).std_error["tsls"], rel=0.5
    )


@pytest.mark.parametrize(("limit", "interval"), [("rows for refit", "refit"), ("edges in one task", "parametric")])
def test_what_runs_in_one_task_is_refused_past_its_limit(monkeypatch, limit, interval):
    monkeypatch.setitem(LIMITS, limit, 100)
    world = base()
    with pytest.raises(InputError, match=f"limit of 100 {limit}"):
        findings(
            dataset(world, covariates={"x": world.covariate}), ["tsls"], "published", interval=interval, replicates=20
        )


def test_refit_counts_cells_against_its_limit_and_not_units(monkeypatch):
    monkeypatch.setitem(LIMITS, "rows for refit", 100)
    assert effect(findings(dataset(base()), ["tsls"], interval="refit", replicates=20)).status["tsls"] == "ok"


def test_the_papers_stated_growth_saturates_the_graph_and_nothing_is_identified():
    world = paper.dynamic(np.random.default_rng(0), capacity=200, rate=0.1, midpoint=5)
    assert 0.99 < world.saturated < 1
    rows = effect(findings(world.dataset()))
    assert set(rows.status) == {"not_estimable"}
    assert rows.note.str.contains("no effect is identified").all()


def test_no_interval_rests_on_a_unit_that_is_fitted_exactly():
    exposure = np.array([0.0] * 19 + [1.0])
    data = observational(exposure, {"y": np.random.default_rng(0).normal(size=20)})
    row = effect(findings(data, ["naive"])).loc["naive"]
    assert row.status == "unbounded"
    assert np.isfinite(row.estimate)
    assert np.isnan(row.ci_low)
