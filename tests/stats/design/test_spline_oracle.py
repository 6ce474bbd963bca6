"""`erl_spline` against a dense implementation with another basis, loops and refitted regressions."""

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from stats_support import effect

from bipartite_spark.settings.analysis import Inference
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.design.spline_basis import random_levels
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables

KNOTS = np.arange(1, 10) / 10
SEED = 5


def basis(share, log_size):
    hinges = np.maximum(share[..., None] - KNOTS, 0) - (1 - KNOTS) * share[..., None]
    return np.concatenate([hinges, hinges * np.asarray(log_size)[..., None]], axis=-1)


class Oracle:
    def __init__(self, graph, treated, chance, outcome, earlier, redraws):
        self.treated, self.chance, self.strength = treated, chance, graph.sum(axis=1)
        strength, u = self.strength, self.strength**2 / (graph**2).sum(axis=1)
        self.shares, self.log_size = graph / strength[:, None], np.log(u)
        self.share = self.shares @ treated
        self.slopes, self.instruments = np.zeros((2, len(graph), 18))
        for unit, shares in enumerate(self.shares @ np.column_stack([treated, redraws])):
            line, values = np.column_stack([np.ones(32), shares]), basis(shares, np.full(32, self.log_size[unit]))
            fitted = np.linalg.lstsq(line, values, rcond=None)[0]
            self.slopes[unit], self.instruments[unit] = fitted[1], values[0] - line[0] @ fitted

        terms = np.column_stack([graph @ treated, strength[:, None] * basis(self.share, self.log_size)])
        targets = np.column_stack([outcome, terms])
        adjusters = np.column_stack([np.ones(len(graph)), strength, graph @ chance, earlier])

        def residuals(rows):
            root = np.sqrt(u[rows])[:, None]
            return targets - adjusters @ np.linalg.lstsq(adjusters[rows] * root, targets[rows] * root, rcond=1e-10)[0]

        self.residuals = residuals(strength > 0)
        self.totals = np.array([(own * u / strength) @ residuals(own == 0) for own in graph.T])
        self.contrast, self.means = (treated - chance) / (chance * (1 - chance)), targets.mean(axis=0)
        stand_in = strength * (graph @ (treated - chance)) / (graph**2 @ (chance * (1 - chance)))
        self.final, self.preliminary = (
            np.vstack([first, self.instruments.T @ self.residuals])
            for first in (self.contrast @ self.totals, stand_in @ self.residuals)
        )
        self.theta = np.linalg.solve(self.final[:, 1:], self.final[:, 0])

    def at_share(self, share):
        shares = np.full(len(self.share), share)
        return np.append(share * self.strength.mean(), self.strength @ basis(shares, self.log_size) / len(shares))

    def errors(self, gradient, equations):
        """The plain and the linked standard error of gradient·θ, with ε and the multipliers from these equations."""
        theta = np.linalg.solve(equations[:, 1:], equations[:, 0])
        multipliers, residual = np.linalg.solve(equations[:, 1:].T, gradient), self.residuals @ np.append(1, -theta)
        totals, by_unit = multipliers[0] * self.totals @ np.append(1, -self.theta), self.instruments @ multipliers[1:]
        by_edge = np.zeros_like(self.shares)
        for unit, seller in zip(*np.nonzero(self.shares), strict=True):
            weight = self.shares[unit, seller]
            without = self.share[unit] - weight * self.treated[seller]
            low, high = basis(np.array([without, without + weight]), np.full(2, self.log_size[unit]))
            change = multipliers[1:] @ (high - low - self.slopes[unit] * weight)
            by_edge[unit, seller] = residual[unit] * (self.treated[seller] - self.chance[seller]) * change
        leverage = np.diag(self.instruments @ np.linalg.pinv(self.instruments))
        noise = leverage @ residual**2 / (leverage @ (1 - leverage))
        own = (residual**2 + leverage * noise) @ by_unit**2
        plain = totals**2 @ (1 / (self.chance * (1 - self.chance))) + own
        linked = ((self.contrast * totals + by_edge.sum(axis=0)) ** 2).sum() + own - (by_edge**2).sum()
        # The share of the slope in the first equation is the determinant, up to a factor common to both systems.
        scale = np.linalg.det(np.linalg.solve(self.final[:, 1:], equations[:, 1:]))
        return scale * np.sqrt([plain, linked])


@pytest.fixture(scope="module", params=[(0.5,), (0.3, 0.5, 0.6)], ids=["equal chances", "unequal chances"])
def case(request):
    """Buyers shop within one of 30 groups of sellers, and share their group's shock."""
    random, buyers, sellers = np.random.default_rng(1), 900, 120
    group = random.integers(30, size=buyers)
    graph = (np.arange(sellers) // 4 == group[:, None]) * (random.random((buyers, sellers)) < 0.7) * 1.0
    graph[np.arange(buyers), random.integers(sellers, size=buyers)] = 0.5
    graph *= random.uniform(0.5, 2, graph.shape)
    chance = np.resize(request.param, sellers)
    treated, earlier, strength = 1 * (random.random(sellers) < chance), random.normal(size=buyers), graph.sum(axis=1)
    spend = strength * (10 + 3 * np.sqrt(graph @ treated / strength) + random.normal(0, 0.5, 30)[group]) + earlier
    data = experiment(csr_matrix(graph), treated, chance, {"spend": spend}, earlier={"spend": earlier})
    redraws = random_levels(data.diversion_units.key, SEED)[:, 1:] < np.rint(chance * 2**16)[:, None]
    found = ResultTables.of(analyse(data, Options(("erl_spline",), inference=Inference(replicates=0, seed=SEED))))
    return found, Oracle(graph, treated, chance, spend, earlier, redraws)


def test_the_effects_and_the_curve_solve_the_nineteen_equations(case):
    found, oracle = case
    launch, baseline = oracle.at_share(1.0) @ oracle.theta, oracle.means[0] - oracle.means[1:] @ oracle.theta
    assert found.estimates.estimate.tolist() == pytest.approx([oracle.theta[0], launch, launch / baseline], rel=1e-8)
    curve = found.dose_response
    assert curve.exposure.tolist() == pytest.approx(np.arange(11) / 10)
    assert curve.estimate.tolist() == pytest.approx([oracle.at_share(at) @ oracle.theta for at in curve.exposure])


def test_the_standard_error_is_the_larger_of_the_two(case):
    found, oracle = case
    errors = oracle.errors(oracle.at_share(1.0), oracle.preliminary)
    assert effect(found, "launch").std_error.item() == pytest.approx(errors.max(), rel=1e-7)


def test_the_first_scan_s_stand_in_hardly_changes_the_standard_errors(case):
    found, oracle = case
    launch, baseline = oracle.at_share(1.0) @ oracle.theta, oracle.means[0] - oracle.means[1:] @ oracle.theta
    gradients = {"launch": oracle.at_share(1.0)}
    gradients["relative"] = (gradients["launch"] + launch / baseline * oracle.means[1:]) / baseline
    for name, gradient in gradients.items():
        exact = oracle.errors(gradient, oracle.final).max()
        assert effect(found, name).std_error.item() == pytest.approx(exact, rel=0.1)


def test_the_band_in_the_middle_of_the_curve_counts_what_buyers_of_one_seller_share(case):
    found, oracle = case
    plain, linked = oracle.errors(oracle.at_share(0.5), oracle.preliminary)
    assert linked > 1.1 * plain
    launch, curve = effect(found, "launch").iloc[0], found.dose_response.set_index("exposure")
    critical = (launch.ci_high - launch.estimate) / launch.std_error
    assert curve.ci_high[0.5] - curve.estimate[0.5] == pytest.approx(critical * linked, rel=1e-6)
