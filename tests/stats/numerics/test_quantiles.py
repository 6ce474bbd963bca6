"""Exact quantiles and strata."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import rankdata

from bipartite_spark.stats.numerics.quantiles import order_statistics, quantiles, stratum_bounds
from bipartite_spark.stats.numerics.sufficient_statistics import add_all


def scan_of(values):
    return lambda summarise: add_all(map(summarise, np.array_split(np.array(values, dtype=float)[:, None], 3)))


def strata(values, number=10):
    bounds = stratum_bounds(scan_of(values), 1, len(values), number)[0]
    return 1 + (np.array(values)[:, None] > bounds).sum(axis=1)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=30))
def test_order_statistics_are_the_sorted_values(values):
    assert order_statistics(scan_of(values), [range(len(values))]) == [sorted(values)]


def test_quantiles_and_strata_agree_with_numpy_and_scipy():
    values = np.random.default_rng(0).lognormal(0, 2, 20_001).round(2) - 1
    assert quantiles(scan_of(values), len(values), [0.9912]) == [np.quantile(values, 0.9912)]
    below = rankdata(values, method="min") - 1
    np.testing.assert_array_equal(strata(values, 7), 1 + 7 * below // len(values))


def test_ties_share_a_stratum():
    assert np.unique(strata([0] * 70 + [1] * 20 + [2] * 10)).tolist() == [1, 8, 10]
    sums = [0.1 + 0.2 + 0.3, 0.3 + 0.2 + 0.1]
    assert sums[0] != sums[1]
    assert set(strata(sums * 50 + [0.7] * 100)[:100]) == {1}
