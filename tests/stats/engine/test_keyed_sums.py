import numpy as np

from bipartite_spark.stats.engine.keyed_sums import KeyedSums, KeyIndex
from bipartite_spark.stats.engine.sending import Keyed


def test_sums_that_share_an_index_are_those_of_a_dense_table():
    random, index, keys = np.random.default_rng(0), KeyIndex(), np.arange(-500, 500)
    often, seldom = KeyedSums(40, index), KeyedSums(2, index)
    expected = {often: np.zeros((1000, 40)), seldom: np.zeros((1000, 2))}
    for batch in range(6):
        sent = keys[random.random(1000) < 0.1 * batch]
        for sums in (often, seldom) if batch < 3 else (often,):
            rows = random.random((len(sent), expected[sums].shape[1]))
            sums.add(Keyed(sent, rows))
            expected[sums][sent + 500] += rows
    for sums, table in expected.items():
        np.testing.assert_allclose(sums.at(keys), table)
        np.testing.assert_allclose(sums.at(sums.keys).sum(), table.sum())
    assert not len(KeyedSums(3, index).keys)
