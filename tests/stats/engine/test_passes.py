"""The model of passes, as its module describes it."""

import doctest

from bipartite_spark.stats.engine import passes


def test_the_example_of_an_estimator_runs():
    failed, attempted = doctest.testmod(passes)
    assert attempted > 0
    assert failed == 0
