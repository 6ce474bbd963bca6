"""The group sequential boundary for looks with no planned end."""

from datetime import date, timedelta

import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import multivariate_normal, norm
from stats_support import base, dataset

from bipartite_spark.settings.analysis import Inference, Schedule
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.sequential import boundary_at, critical_values

FIRST = date(2025, 3, 4)
DAILY = Schedule(first=FIRST, every_days=1, expected_days=28)
DAYS = np.arange(1, 91)
BOUNDS = critical_values(90, 28, np.array([0.05]))[:, 0]


def on_day(day, level=0.95):
    return Options(("erl", "tsls"), inference=Inference(looks=DAILY, level=level), as_of=FIRST + timedelta(day - 1))


def test_the_first_looks_spend_what_scipy_integrates():
    bounds = critical_values(4, 2, np.array([0.05]))[:, 0]
    times = np.arange(1.0, 5)
    correlation = np.minimum.outer(times, times) / np.maximum.outer(times, times)
    correlation[0, 1:] = correlation[1:, 0] = 0
    inside = multivariate_normal.cdf(bounds, cov=correlation, lower_limit=-bounds, abseps=1e-6)
    assert 1 - inside == pytest.approx(0.05 * norm.cdf(np.log(4 / 2.5)), rel=1e-3)


@pytest.mark.parametrize(("power", "is_exact"), [(2, True), (1, False), (0.5, False)])
def test_a_random_walk_crosses_no_more_often_than_is_spent(power, is_exact):
    information, draws = DAYS**power, 60_000
    steps = np.random.default_rng(0).normal(size=(draws, 90)) * np.sqrt(np.diff(information, prepend=0))
    crossed = (np.abs(steps.cumsum(axis=1)) > BOUNDS * np.sqrt(information)).any(axis=1).mean()
    spent = 0.05 * norm.cdf(np.log(90 / 35))
    assert crossed == pytest.approx(spent, abs=3 * np.sqrt(spent / draws)) if is_exact else crossed < spent


def test_it_is_no_wider_than_the_normal_mixture_tuned_to_the_same_day():
    """The asymptotic confidence sequence of Waudby-Smith and others (2023), which GrowthBook uses."""
    scaled = (-2 * np.log(0.05) + np.log(1 - 2 * np.log(0.05))) * DAYS / 28
    mixture = np.sqrt(2 * (scaled + 1) / scaled * np.log(np.sqrt(scaled + 1) / 0.05))
    assert (mixture >= BOUNDS).all()
    assert -ndtri(on_day(28).tail) == pytest.approx(BOUNDS[27])


@pytest.mark.parametrize("rate", [3e-6, 0.0025, 0.0125, 0.1])
def test_a_p_value_is_the_error_rate_at_which_the_boundary_is_met(rate):
    assert on_day(10).over_looks(2 * on_day(10, 1 - rate).tail) == pytest.approx(rate, rel=0.02)
    assert on_day(10, 1 - rate).over_looks(2 * on_day(10, 1 - rate).tail) == pytest.approx(rate)


def test_the_ends_of_the_scale_and_very_late_looks():
    assert [on_day(10).over_looks(p_value) for p_value in (0.0, 1.0)] == [0, 1]
    assert 0 < boundary_at(5000, 28, 0.05).nominal(0.05) < boundary_at(90, 28, 0.05).nominal(0.05)


def test_every_estimator_is_widened_and_the_check_says_by_how_much():
    data, options = dataset(base(), metrics={"noise": np.random.default_rng(1).normal(size=2000)}), on_day(28)
    look = analyse(data, options)
    strict = analyse(data, Options(options.estimators, inference=Inference(level=1 - 2 * options.tail)))
    for mine, theirs in zip(look.estimates, strict.estimates, strict=True):
        if mine["status"] == "ok":
            assert (mine["ci_low"], mine["ci_high"]) == pytest.approx((theirs["ci_low"], theirs["ci_high"]))
            assert mine["p_value"] == pytest.approx(options.over_looks(theirs["p_value"]))
    (message,) = (row["message"] for row in look.checks if row["check"] == "looks")
    assert f"widened by about {BOUNDS[27] / 1.96 - 1:.0%}" in message


def test_a_plan_is_made_for_the_expected_look():
    assert DAILY.main_look == FIRST + timedelta(27)
    assert Schedule(first=FIRST, every_days=7, expected_days=30).main_look == FIRST + timedelta(21)
    assert Schedule(first=FIRST, every_days=7).main_look == FIRST
