"""The GAMs' splines and their smoothing, against pygam, a mixed model's likelihood and known truths."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from pygam import l, s
from scipy.linalg import block_diag
from stats_support import effect, findings

from bipartite_spark.settings.analysis import Inference
from bipartite_spark.simulate.worlds import paper
from bipartite_spark.stats.analysis import analyse, fit_exposure_models
from bipartite_spark.stats.engine.from_arrays import observational
from bipartite_spark.stats.engine.passes import execute
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.gps.estimates import gps_points
from bipartite_spark.stats.gps.linear import LinearEstimates
from bipartite_spark.stats.gps.outcome_models import OutcomeFit
from bipartite_spark.stats.intervals.refit import Cells
from bipartite_spark.stats.numerics.splines import Spline
from bipartite_spark.stats.options import Options

GRID = 0.6 * 10.0 ** np.arange(9)


def fits(data, *estimators):
    options = Options(estimators, curves=False, checks=False)
    return execute(gps_points(data.layout, options, fit_exposure_models(data, options)[None], None), data.scan).fits


def penalties(fit):
    """The chosen penalties of s(m) and s(E), in pygam's terms."""
    default = Spline.between(0, 1).penalty
    return [0.6 * term.penalty[0, 0] / default[0, 0] for term in fit.model.basis.terms if term.penalty is not None]


def test_the_spline_kernel_gives_pygams_columns_their_slopes_and_its_penalty():
    values = np.concatenate([np.linspace(-3, 7, 18), np.random.default_rng(0).uniform(-9, 15, 500)])
    ours, theirs = Spline.between(-3, 7), s(0).compile(np.array([[-3.0], [7.0]]))

    def columns(at):
        return theirs.build_columns(at[:, None]).toarray()[:, 1:-1]

    np.testing.assert_allclose(ours.columns(values), columns(values), atol=1e-12)
    np.testing.assert_allclose(ours.slopes(values), (columns(values + 1e-7) - columns(values - 1e-7)) / 2e-7, atol=1e-6)
    np.testing.assert_array_equal(ours.penalty, theirs.build_penalties().toarray()[1:-1, 1:-1])


def mixed_model_choice(exposure, predicted, outcome):
    """REML as a mixed model has it: spline terms are random effects, and the likelihood takes the N × N covariance."""
    fixed = np.column_stack([np.ones(len(outcome)), exposure, predicted, exposure * predicted])

    def covariance(values):
        term = s(0, lam=1).compile(values[:, None])
        columns = term.build_columns(values[:, None]).toarray()
        return columns @ np.linalg.pinv(term.build_penalties().toarray(), 1e-10) @ columns.T

    of_predicted, of_exposure, scores = covariance(predicted), covariance(exposure), {}
    for pair in product(GRID, GRID):
        root = np.linalg.cholesky(np.eye(len(outcome)) + of_predicted / pair[0] + of_exposure / pair[1])
        whitened = np.linalg.solve(root, np.column_stack([fixed, outcome]))
        x, y = whitened[:, :-1], whitened[:, -1]
        squares = np.linalg.lstsq(x, y, rcond=None)[1][0]
        scores[pair] = (len(y) - 4) * np.log(squares) + 2 * np.log(np.diag(root)).sum() + np.linalg.slogdet(x.T @ x)[1]
    best, straight = min(scores, key=scores.get), min((pair for pair in scores if pair[1] == GRID[-1]), key=scores.get)
    return best if scores[best] < scores[straight] - 6 else straight


@pytest.mark.parametrize(("bend", "interaction", "is_straight"), [(0, 0, True), (0.15, 0.2, True), (2, 1, False)])
def test_gam_is_the_fit_of_pygams_terms_at_the_penalties_that_a_mixed_model_chooses(bend, interaction, is_straight):
    random = np.random.default_rng(0)
    confounder = random.normal(size=150)
    exposure = confounder + random.normal(size=150)
    outcome = bend * np.sin(exposure) + np.cos(2 * confounder) + interaction * exposure * confounder
    outcome += random.normal(0, 0.5, 150)
    outcome -= outcome.mean()
    data = observational(exposure, {"y": outcome}, {"x": confounder})
    predicted = np.polyval(np.polyfit(confounder, exposure, 1), confounder)
    of_predicted, of_exposure = mixed_model_choice(exposure, predicted, outcome)
    assert penalties(fits(data, "gam")[0]) == pytest.approx([of_predicted, of_exposure])
    assert (of_exposure == GRID[-1]) == is_straight

    def features(e):
        return np.column_stack([np.broadcast_to(e, 150), predicted, e * predicted])

    def penalised_fit(terms):
        """`LinearGAM.fit` loses digits at the largest penalties, so solve its least squares by the SVD."""
        columns = terms.compile(features(exposure)).build_columns(features(exposure)).toarray()
        blocks = [np.sqrt(term.lam[0]) * np.diff(np.eye(term.n_coefs), 2, axis=0) for term in terms]
        root = block_diag(*blocks)
        np.testing.assert_allclose(root.T @ root, terms.build_penalties().toarray())
        solver = np.linalg.pinv(np.vstack([columns, root]), 1e-12)[:, :150]
        coefficients = solver @ outcome
        squares = np.sum((outcome - columns @ coefficients) ** 2)
        return SimpleNamespace(
            predict=lambda e: terms.build_columns(features(e)) @ coefficients,
            noise=squares / (150 - np.trace(solver @ columns)),
            loss=squares + np.sum((root @ coefficients) ** 2),
        )

    smooths = s(0, lam=of_exposure) + s(1, lam=of_predicted)
    full, additive = penalised_fit(smooths + l(2, lam=0)), penalised_fit(smooths)
    kept = max(0, 1 - full.noise / (additive.loss - full.loss))

    def response(e):
        return kept * full.predict(e) + (1 - kept) * additive.predict(e)

    found = findings(data, ["gam"])
    slope = np.mean(response(exposure + 1e-4) - response(exposure - 1e-4)) / 2e-4
    assert effect(found).estimate["gam"] == pytest.approx(slope, abs=1e-6)
    expected = [response(e).mean() for e in found.dose_response.exposure]
    np.testing.assert_allclose(found.dose_response.estimate, expected, atol=1e-6)


EXPOSURES = {
    "counts": lambda random: random.poisson(2, 2000).astype(float),
    "counts with jitter": lambda random: random.poisson(2, 2000) + random.normal(0, 0.01, 2000),
    "0 or 1 with jitter": lambda random: random.integers(2, size=2000) + random.normal(0, 0.01, 2000),
    "heavy-tailed": lambda random: random.lognormal(0, 1, 2000),
}


def errors(exposures, response, slope, draws=40):
    """The root mean squared error of a straight line and of `gam`, for the mean slope."""
    found = []
    for draw in range(draws):
        random = np.random.default_rng(draw)
        exposure = exposures(random)
        outcome = response(exposure) + random.normal(0, 5, 2000)
        estimates = [fit.values[0, 0] for fit in fits(observational(exposure, {"y": outcome}, {}), "naive", "gam")]
        found.append(estimates - np.mean(slope(exposure)))
    return np.sqrt(np.mean(np.square(found), axis=0))


@pytest.mark.parametrize("kind", EXPOSURES)
def test_under_a_straight_response_gam_is_nearly_as_precise_as_a_straight_line(kind):
    line, gam = errors(EXPOSURES[kind], lambda e: 10 * e, lambda _: 10)
    assert gam < 1.25 * line


def test_under_a_logarithmic_response_gam_finds_the_mean_slope_that_a_line_misses():
    line, gam = errors(EXPOSURES["heavy-tailed"], lambda e: 20 * np.log1p(e), lambda e: 20 / (1 + e))
    assert line > 5
    assert gam < 0.7


def intervals(exposures, response, estimators, draws):
    """For each draw, its exposures and each estimator's row for the mean slope."""
    options = Options(estimators, inference=Inference(replicates=0), curves=False, checks=False)
    for draw in range(draws):
        random = np.random.default_rng(draw)
        exposure, covariate = exposures(random), random.normal(size=2000)
        outcome = response(exposure) + covariate + random.normal(0, 5, 2000)
        yield exposure, analyse(observational(exposure, {"y": outcome}, {"x": covariate}), options).estimates


@pytest.mark.parametrize(("estimator", "line", "bend"), [("gam", 10, 2), ("dd_gam", 10, 2), ("gam", 0, 20)])
def test_the_interval_holds_the_mean_slope_of_a_response_that_bends(estimator, line, bend):
    """Without the allowance for smoothing, fewer than half do."""
    draws = intervals(EXPOSURES["heavy-tailed"], lambda e: line * e + bend * np.log1p(e), (estimator,), 40)
    covers = [row["ci_low"] <= np.mean(line + bend / (1 + exposure)) <= row["ci_high"] for exposure, (row,) in draws]
    assert np.mean(covers) >= 0.9


def test_jitter_in_two_clumps_of_exposure_leaves_the_interval_near_a_straight_lines():
    """The interval of a fit at pygam's default penalty is 50 times as wide."""
    for _, rows in intervals(EXPOSURES["0 or 1 with jitter"], lambda e: 10 * e, ("tsls", "gam"), 10):
        width = {row["estimator"]: row["ci_high"] - row["ci_low"] for row in rows}
        assert width["gam"] < 2 * width["tsls"]


@pytest.mark.parametrize("interval", ["network", "analytic", "bootstrap", "parametric", "refit"])
def test_the_allowance_for_smoothing_widens_every_kind_of_interval_and_moves_no_estimate(interval, monkeypatch):
    random = np.random.default_rng(0)
    exposure = random.lognormal(0, 1, 500)
    data = observational(exposure, {"y": 10 * exposure + 2 * np.log1p(exposure) + random.normal(0, 5, 500)}, {})
    widened = findings(data, ["gam"], interval=interval, replicates=40)
    monkeypatch.setattr(OutcomeFit, "smoothing_allowance", LinearEstimates.smoothing_allowance)
    plain = findings(data, ["gam"], interval=interval, replicates=40)
    for after, before in [(widened.estimates, plain.estimates), (widened.dose_response, plain.dose_response)]:
        assert len(after) > 0
        np.testing.assert_array_equal(after.estimate, before.estimate)
        assert (after.ci_low < before.ci_low).all()
        assert (after.ci_high > before.ci_high).all()
    assert effect(widened).std_error["gam"] > 1.5 * effect(plain).std_error["gam"]


def test_each_metric_has_its_own_smoothing_whatever_its_scale_and_its_neighbours():
    random = np.random.default_rng(0)
    confounder = random.normal(size=1000)
    exposure = confounder + random.normal(size=1000)
    metrics = {"straight": exposure + random.normal(size=1000), "bent": np.sin(exposure) + random.normal(size=1000)}
    metrics |= {"exact": 3 * exposure, "rescaled": 1e9 + 1e3 * metrics["bent"]}

    def marginals(metrics):
        rows = findings(observational(exposure, metrics, {"x": confounder}), ["dd_gam"]).estimates
        return rows.set_index("metric")[["estimate", "std_error"]]

    together = marginals(metrics)
    for name in ("straight", "bent"):
        np.testing.assert_allclose(together.loc[name], marginals({name: metrics[name]}).loc[name], rtol=1e-8)
    np.testing.assert_allclose(together.loc["rescaled"], 1e3 * together.loc["bent"], rtol=1e-6)
    assert together.estimate["exact"] == pytest.approx(3)


def test_a_refit_replicate_counts_the_noise_within_its_cells():
    """Rows of equal units carry only their mean, which a spline would fit all but exactly."""
    random = np.random.default_rng(0)
    exposure = random.poisson(3, 5000).astype(float)
    cells = Cells.of(observational(exposure, {"y": exposure + random.normal(size=5000)}, {}).units)
    chosen = [penalties(fits(InMemory(cells.resample(random)), "gam")[0])[1] for _ in range(20)]
    assert np.median(chosen) == pytest.approx(GRID[-1])


def test_in_a_mostly_saturated_graph_the_gams_stay_near_the_truth():
    """At pygam's default penalty their root mean squared errors here are over 10."""
    found = []
    for draw in range(8):
        world = paper.dynamic(
            np.random.default_rng(draw), capacity=200, rate=0.05, midpoint=50, times=range(5, 100, 10)
        )
        found.append([fit.values[0, 0] - paper.EFFECT for fit in fits(world.dataset(), "gam", "dd_gam")])
    assert (np.mean(np.square(found), axis=0) < 2).all()
