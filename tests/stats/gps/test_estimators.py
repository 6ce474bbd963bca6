"""The eight estimators, against statsmodels, pygam, xgboost and known truths."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pygam import LinearGAM, l, s
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import norm
from stats_support import base, dataset, effect, findings
from xgboost import Booster, DMatrix, train

from bipartite_spark.estimators import EXACT, THE_EIGHT
from bipartite_spark.simulate.worlds import graphs, paper
from bipartite_spark.stats.analysis import fit_exposure_models
from bipartite_spark.stats.engine.from_arrays import experiment, observational
from bipartite_spark.stats.gps import exposure_models, trees
from bipartite_spark.stats.gps.scores import Scores
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.slope_notes import without_slope_notes


@pytest.fixture(scope="module")
def world():
    return paper.static(np.random.default_rng(0))


def least_squares(outcome, *columns, weights=1.0):
    return sm.WLS(outcome, np.column_stack([np.ones(len(outcome)), *columns]), weights=weights).fit()


def predictions(world):
    exposure, strength = world.exposure, world.graph.sum(axis=1).A1
    rows = DMatrix(strength[:, None], label=exposure)
    boosted = train({"max_depth": 3, "eta": 0.1, "nthread": 1}, rows, 100).predict(rows).astype(float)
    return least_squares(exposure, strength).fittedvalues, boosted


def score_and_weight(exposure, predicted, fitted_terms=2):
    score = norm.pdf(exposure, predicted, np.std(exposure - predicted, ddof=fitted_terms))
    weight = norm.pdf(exposure, exposure.mean(), exposure.std(ddof=1)) / score
    return score, weight / weight.mean()


def test_the_published_estimators_agree_with_independent_fits(world):
    outcome, exposure = world.outcome, world.exposure
    linear, boosted = predictions(world)
    score, weight = score_and_weight(exposure, linear)
    boosted_score, boosted_weight = score_and_weight(exposure, boosted, fitted_terms=0)

    def additive(score, weights):
        features = np.column_stack([exposure, score, exposure**2, score**2, exposure * score])
        return LinearGAM(l(0) + s(1) + s(2) + s(3) + s(4)).fit(features, outcome - outcome.mean(), weights).coef_[0]

    fits = {
        "naive": least_squares(outcome, exposure),
        "tsls": least_squares(outcome, exposure, linear),
        "model": least_squares(outcome, exposure, score, exposure**2, score**2, exposure * score),
        "ipw": least_squares(outcome, exposure, weights=weight),
        "ipw_boost": least_squares(outcome, exposure, weights=boosted_weight),
        "dd_tsls": least_squares(outcome, exposure, boosted, weights=boosted_weight),
    }
    ours = effect(findings(world.dataset(), form="published", interval="analytic"))
    for name, fit in fits.items():
        # xgboost works in single precision.
        tolerance = 1e-4 if name in ("ipw_boost", "dd_tsls") else 1e-9
        assert ours.estimate[name] == pytest.approx(fit.params[1], rel=tolerance), name
        assert ours.std_error[name] == pytest.approx(fit.bse[1], rel=tolerance), name
    assert ours.estimate["gam"] == pytest.approx(additive(score, None), rel=1e-4)
    assert ours.estimate["dd_gam"] == pytest.approx(additive(boosted_score, boosted_weight), rel=1e-3)


def test_the_corrected_quadratic_agrees_with_an_independent_fit(world):
    outcome, exposure = world.outcome, world.exposure
    predicted, strength = predictions(world)[0], world.graph.sum(axis=1).A1
    found = findings(world.dataset(), ["model"])

    def quadratic(e):
        return np.column_stack([np.ones(len(e)), e, predicted, e**2, predicted**2, e * predicted])

    coefficients = sm.OLS(outcome, quadratic(exposure)).fit().params

    def mean_response(e):
        return np.mean(quadratic(e + 0 * exposure) @ coefficients)

    slope = (mean_response(exposure + 1e-4) - mean_response(exposure - 1e-4)) / 2e-4
    assert effect(found).estimate["model"] == pytest.approx(slope, rel=1e-5)
    launch = mean_response(strength) - mean_response(0)
    assert effect(found, "launch").estimate["model"] == pytest.approx(launch, rel=1e-5)
    curve = found.dose_response
    np.testing.assert_allclose(curve.estimate, [mean_response(e) for e in curve.exposure], rtol=1e-5)


def test_the_corrected_weights_agree_with_a_general_optimiser(world):
    outcome, exposure = world.outcome, world.exposure
    linear, boosted = predictions(world)

    def log_capped(predicted, fitted_terms):
        logs = np.log(score_and_weight(exposure, predicted, fitted_terms)[1])
        return np.minimum(logs, np.quantile(logs, 0.99))

    e, m = ((x - x.mean()) / x.std() for x in (exposure, linear))
    terms, logs = np.column_stack([e, m, e * m]), log_capped(linear, 2)
    tilt = minimize(lambda tilt: logsumexp(logs + terms @ tilt), np.zeros(3), tol=1e-12).x
    ours = effect(findings(world.dataset(), ["ipw", "dd_tsls"])).estimate
    balanced = least_squares(outcome, exposure, weights=np.exp(logs + terms @ tilt))
    assert ours["ipw"] == pytest.approx(balanced.params[1], rel=1e-5)
    capped = least_squares(outcome, exposure, boosted, linear, weights=np.exp(log_capped(boosted, 0)))
    assert ours["dd_tsls"] == pytest.approx(capped.params[1], rel=1e-4)


def test_calibration_that_starts_from_a_sample_balances_all_units(monkeypatch):
    data = paper.static(np.random.default_rng(1), buyers=5000).dataset()
    monkeypatch.setattr(exposure_models, "SAMPLE_ROWS", 1000)
    scores = Scores(data.units, fit_exposure_models(data, Options(("ipw",)))[None]["linear"])
    weights = scores.weights("balanced")
    assert weights.mean() == pytest.approx(1)
    covariance = np.cov(data.units.dose, data.units.strength, aweights=weights)
    assert abs(covariance[0, 1]) < 1e-3 * np.sqrt(covariance[0, 0] * covariance[1, 1])


def test_the_published_curve_of_ipw_is_the_hajek_mean_at_each_level(world):
    weight = score_and_weight(world.exposure, predictions(world)[0])[1]
    curve = findings(world.dataset(), ["ipw"], "published").dose_response
    assert len(curve) > 8
    for level, estimate in zip(curve.exposure, curve.estimate, strict=True):
        here = world.exposure == level
        assert estimate == pytest.approx(np.average(world.outcome[here], weights=weight[here]))


def test_the_published_curve_of_model_takes_each_units_score_at_that_exposure(world):
    predicted = predictions(world)[0]

    def basis(e):
        score = norm.pdf(e, predicted, np.std(world.exposure - predicted, ddof=2))
        return np.column_stack(np.broadcast_arrays(1, e, score, e**2, score**2, e * score))

    coefficients = sm.OLS(world.outcome, basis(world.exposure)).fit().params
    curve = findings(world.dataset(), ["model"], "published").dose_response
    np.testing.assert_allclose(curve.estimate, [np.mean(basis(e) @ coefficients) for e in curve.exposure])


def test_curves_follow_a_bent_response_under_confounding():
    random = np.random.default_rng(0)
    confounder = random.normal(size=20_000)
    exposure = 0.5 * confounder + random.normal(size=20_000)
    outcome = np.sin(exposure) + 2 * confounder + random.normal(0, 0.5, 20_000)
    found = findings(observational(exposure, {"y": outcome}, {"x": confounder}), ["naive", "gam", "dd_gam"])
    worst = (found.dose_response.estimate - np.sin(found.dose_response.exposure)).abs()
    worst = worst.groupby(found.dose_response.estimator).max()
    assert worst["naive"] > 1 > 0.1 > worst[["gam", "dd_gam"]].max()
    assert effect(found).estimate["dd_gam"] == pytest.approx(np.cos(exposure).mean(), abs=0.02)


def test_the_weights_on_nhefs_are_those_of_hernan_and_robins(shared_data):
    rows = pd.read_stata(shared_data / "nhefs" / "nhefs.dta", convert_categoricals=False)
    rows = rows[rows.wt82_71.notna() & (rows.smokeintensity <= 25)]
    numbers = rows[["age", "smokeintensity", "smokeyrs", "wt71"]].astype(float)
    levels = pd.get_dummies(rows[["sex", "race", "education", "exercise", "active"]].astype(str), drop_first=True)
    covariates = pd.concat([numbers, (numbers**2).add_suffix("²"), levels], axis=1)
    exposure, outcome = rows.smkintensity82_71.to_numpy(float), rows.wt82_71.to_numpy(float)
    data = observational(exposure, {"gain": outcome}, dict(covariates.items()))
    model = fit_exposure_models(data, Options(("ipw",), "published"))[None]["linear"]
    weights = Scores(data.units, model).weights("stabilised")
    assert len(weights) == 1162
    # The book's weights have a mean of 1.00, to two decimals. Ours are scaled to 1 exactly.
    assert weights.min() == pytest.approx(0.19, abs=0.005)
    assert weights.max() == pytest.approx(5.10, rel=0.005)
    fit = least_squares(outcome, exposure, exposure**2, weights=weights)
    assert fit.params == pytest.approx([2.005, -0.109, 0.003], abs=0.0005)


@pytest.mark.parametrize("form", ["published", "corrected"])
def test_periods_get_intercepts_except_in_the_published_two_stage_fits(form):
    world = paper.dynamic(np.random.default_rng(0), buyers=200)
    periods = pd.get_dummies(world.period, drop_first=True).to_numpy(float)
    strength = world.graph.sum(axis=1).A1
    ours = effect(findings(world.dataset(), ["naive", "tsls"], form)).estimate
    assert ours["naive"] == pytest.approx(least_squares(world.outcome, world.exposure, periods).params[1])
    adjusters = [strength, periods] if form == "corrected" else [strength]
    assert ours["tsls"] == pytest.approx(least_squares(world.outcome, world.exposure, *adjusters).params[1])


def test_an_earlier_value_enters_only_its_own_metrics_model():
    world, random = base(), np.random.default_rng(1)
    earlier = {"spend": world.covariate, "visits": random.normal(size=2000)}
    metrics = {"spend": world.spend, "visits": world.covariate + earlier["visits"] + random.normal(size=2000)}
    ours = findings(dataset(world, metrics=metrics, earlier=earlier), ["tsls"]).estimates.query("effect == 'marginal'")
    for name, estimate in zip(ours.metric, ours.estimate, strict=True):
        fit = least_squares(metrics[name], world.exposure, world.graph.sum(axis=1).A1, earlier[name])
        assert estimate == pytest.approx(fit.params[1])


def test_without_variation_given_the_adjusters_only_naive_answers():
    random = np.random.default_rng(0)
    stratum = random.integers(1, 11, 500).astype(float)
    for exposure in (stratum, stratum**2):
        rows = effect(findings(observational(exposure, {"y": exposure + random.normal(size=500)}, {"x": stratum})))
        assert rows.status["naive"] == "ok"
        assert set(rows.status.drop("naive")) == {"not_estimable"}
        assert rows.note.drop("naive").str.contains("does not vary").all()


def test_where_balancing_collapses_ipw_says_so_and_the_unweighted_estimators_finish():
    random = np.random.default_rng(0)
    predicted = np.arange(20.0)
    exposure = predicted + np.tile([0.1, -0.1], 10)
    rows = effect(findings(observational(exposure, {"y": exposure + random.normal(size=20)}, {"m": predicted})))
    assert rows.status["ipw"] == "not_estimable"
    assert set(rows.status[["naive", "tsls", "model", "gam"]]) == {"ok"}


@pytest.mark.parametrize("form", ["published", "corrected"])
def test_a_unit_far_out_leaves_every_number_finite_or_explained(form):
    random = np.random.default_rng(0)
    confounder = random.normal(size=10_000)
    exposure = confounder + random.normal(size=10_000)
    exposure[0] += 60
    data = observational(exposure, {"y": exposure + confounder + random.normal(size=10_000)}, {"x": confounder})
    rows = effect(findings(data, form=form))
    answered = rows.status == "ok"
    assert np.isfinite(rows[answered][["estimate", "ci_low", "ci_high"]]).all(axis=None)
    assert without_slope_notes(rows).note[~answered].notna().all()
    assert answered[["tsls", "model", "gam"]].all()
    if form == "published":
        assert "effective units" in rows.note["ipw"] or not answered["ipw"]
    else:
        assert rows.estimate["dd_tsls"] == pytest.approx(1, abs=0.05)


def test_a_constant_metric_and_a_segment_of_one_are_flagged_and_change_nothing_else():
    world = base()
    plain = findings(dataset(world), ["erl", *THE_EIGHT]).estimates
    segments = {"kind": np.where(np.arange(2000) == 0, "alone", "rest")}
    data = dataset(world, metrics={"spend": world.spend, "zero": np.zeros(2000)}, segments=segments)
    rows = findings(data, ["erl", *THE_EIGHT]).estimates
    flagged = (rows.metric == "zero") | (rows.segment == "kind=alone")
    assert set(rows.status[flagged]) == {"not_estimable"}
    assert rows.note[flagged].notna().all()
    assert len(rows) == 6 * len(plain)
    np.testing.assert_allclose(rows[~flagged & rows.segment.isna()].ci_low, plain.ci_low, rtol=1e-9)


def test_a_segment_is_an_analysis_of_its_own_units():
    world = base()
    inside, names = world.covariate > 0, ["erl", "tsls", "model", "gam", "ipw"]
    rows = findings(dataset(world, segments={"high": inside}), names, interval="analytic").estimates
    alone = experiment(world.graph[inside], world.treated, 0.5, {"spend": world.spend[inside]})
    expected = findings(alone, names, interval="analytic").estimates
    columns = ["estimate", "ci_low", "units"]
    np.testing.assert_allclose(rows[rows.segment == "high=True"][columns], expected[columns], rtol=1e-8)


def test_looking_predictions_up_in_a_table_gives_what_the_trees_give(monkeypatch):
    random = np.random.default_rng(0)
    covariates = {"smooth": random.normal(size=20_000), "stepped": random.poisson(3, 20_000)}
    exposure = np.sin(covariates["smooth"]) * covariates["stepped"] + random.normal(size=20_000)
    data = observational(exposure, {"y": exposure}, covariates)
    fitted = fit_exposure_models(data, Options(("dd_tsls",)))[None]["boosted"].trees
    looked_up = fitted.predict(data.units)
    assert trees._lookup(fitted.booster) is not None
    monkeypatch.setattr(trees, "_MANY_ROWS", np.inf)
    np.testing.assert_array_equal(fitted.predict(observational(exposure, {}, covariates).units), looked_up)


@pytest.mark.parametrize("distance", [33, 38, 40, 45])
def test_published_weights_that_all_but_underflow_give_a_number_or_a_reason(distance):
    random = np.random.default_rng(0)
    confounder = random.normal(0, 100, 20_000)
    exposure = confounder + random.normal(size=20_000)
    exposure[0] += distance
    data = observational(exposure, {"y": exposure + random.normal(size=20_000)}, {"x": confounder})
    row = effect(findings(data, ["ipw"], "published")).loc["ipw"]
    assert row.status == "not_estimable" or "Do not rely" in row.note
    assert np.isfinite(row.estimate) != (row.status == "not_estimable")


@pytest.mark.parametrize("base_score", ["0E0", "[0E0]", "5E-1"])
@pytest.mark.parametrize("rows", [500, 20_000])
def test_stored_trees_predict_the_same_however_xgboost_reads_their_base_score(base_score, rows):
    """Up to 3.0 it saves the first spelling, and reads the second, which later versions save, as the third."""
    random = np.random.default_rng(0)
    confounder = random.normal(size=rows)
    data = observational(confounder + random.normal(size=rows), {}, {"x": confounder})
    fitted = fit_exposure_models(data, Options(("dd_tsls",)))[None]["boosted"].trees
    booster = Booster(model_file=bytearray(fitted.booster.encode()))
    expected = fitted.centre[-1] + fitted.scale[-1] * booster.inplace_predict(fitted._features(data.units)).astype(
        float
    )
    stored = json.loads(fitted.booster)
    stored["learner"]["learner_model_param"]["base_score"] = base_score
    np.testing.assert_array_equal(
        fitted.model_copy(update={"booster": json.dumps(stored)}).predict(data.units), expected
    )


@pytest.mark.parametrize(("rate", "midpoint"), [(0.02, 70), (0.05, 30)])
def test_in_a_nearly_saturated_graph_ipw_gives_no_wild_number_and_no_curve(rate, midpoint):
    """With 99% of rows saturated, balancing puts the weight on them, and the slope was off by up to 1,000."""
    for draw in range(3):
        world = paper.dynamic(
            np.random.default_rng(draw), capacity=300, rate=rate, midpoint=midpoint, times=range(5, 100, 10)
        )
        found = findings(world.dataset(), ["tsls", "ipw", "ipw_boost"], interval="analytic")
        rows = effect(found)
        assert np.isfinite(rows.estimate["tsls"])
        assert set(rows.status.drop("tsls")) == {"not_estimable"}
        assert set(found.dose_response.estimator) <= {"tsls"}


def test_ipw_answers_for_a_rare_treatment_with_enough_treated_units():
    random = np.random.default_rng(0)
    confounder, treated = random.normal(size=5000), (random.random(5000) < 0.01).astype(float)
    data = observational(treated, {"y": 2 * treated + confounder + random.normal(size=5000)}, {"x": confounder})
    assert effect(findings(data, ["ipw"])).estimate["ipw"] == pytest.approx(2, abs=0.5)


def test_each_marginal_row_names_the_kind_of_slope_that_it_estimates():
    """Units with one edge respond by 1 and those with four by 3, so each weighting has a truth of its own."""
    random = np.random.default_rng(0)
    degree = np.tile([1, 4], 10_000)
    graph = graphs.from_pairs(np.repeat(np.arange(20_000), degree), np.arange(50_000) % 5000, (20_000, 5000))
    treated, slope = random.random(5000) < 0.5, np.where(degree == 1, 1.0, 3.0)
    outcome = slope * (graph @ treated.astype(float)) + random.normal(0, 0.1, 20_000)
    rows = effect(
        findings(
            experiment(graph, treated, 0.5, {"y": outcome}),
            ["erl", "tsls", "model", "gam", *EXACT],
            interval="analytic",
        )
    )
    truths = {"Mean slope": slope.mean(), "Weighted slope": np.average(slope, weights=degree)}
    for name, row in rows.iterrows():
        (truth,) = (value for kind, value in truths.items() if kind in row.note)
        assert row.estimate == pytest.approx(truth, abs=0.15), name


@pytest.mark.parametrize("form", ["published", "corrected"])
def test_only_marginal_rows_get_a_slope_note_and_readers_are_spared_it(world, form):
    rows = findings(world.dataset(), ["erl", *THE_EIGHT], form).estimates
    assert (rows.note.notna() == (rows.effect == "marginal")).all()
    assert rows.note.str.startswith("Coefficient").sum() == (3 if form == "published" else 0)
    assert without_slope_notes(rows).note.isna().all()
    assert set(without_slope_notes(rows.assign(note="Beware. " + rows.note.fillna(""))).note) == {"Beware."}
