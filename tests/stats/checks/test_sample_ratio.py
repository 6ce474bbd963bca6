"""The sample-ratio test where diversion units differ in their chances."""

import numpy as np
import pytest
from stats_support import base, dataset, findings


def test_the_p_value_is_that_of_the_sum_of_unequal_coins():
    world, chances = base(buyers=300), np.tile([0.1, 0.8], 100)
    exact = np.ones(1)
    for chance in chances:
        exact = np.convolve(exact, [1 - chance, chance])
    found = findings(dataset(world, arm=np.arange(200) < 100, probability=chances), ["erl"])
    # 90 were expected, and 100 are treated.
    assert found.checks.set_index("check").value["sample_ratio"] == pytest.approx(
        exact[:81].sum() + exact[100:].sum(), rel=0.02
    )
