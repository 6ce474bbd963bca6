import numpy as np

from bipartite_spark.stats.engine.links import Links


def test_a_batch_without_edges_gives_the_others_no_probabilities():
    unread = Links(np.array([0, 2]), np.array([7, 8]), np.array([1.0, 2.0]))
    empty = Links(np.array([0, 0]), np.empty(0, dtype=int), np.empty(0), np.empty(0))
    assert Links.join([empty, unread])[np.array([1])].probabilities is None
