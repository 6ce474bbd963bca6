"""Time the clustering of a graph with planted communities, and say how well it finds them.

python benchmarks/clustering.py [--edges 10000000]
"""

from __future__ import annotations

import argparse
import resource
import time

import numpy as np
import pandas as pd

from bipartite_spark.planning.bounds import delta
from bipartite_spark.planning.clustering import cluster
from bipartite_spark.planning.designs import Design
from bipartite_spark.planning.graph import Graph
from bipartite_spark.simulate.worlds.communities import planted_communities


def measure(edges: int, loyalty: float) -> dict[str, float]:
    matrix, community = planted_communities(np.random.default_rng(0), edges // 5, edges // 100, 200, loyalty)
    pairs = matrix.tocoo()
    wall, cpu = time.perf_counter(), time.process_time()
    graph = Graph.from_edges(pairs.row, pairs.col.astype(np.int64), pairs.data)
    found = cluster(graph, max_share=0.02, seed=0)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    planted = community[graph.keys]
    together = pd.DataFrame({"found": found, "planted": planted}).value_counts()
    return {
        "loyalty": loyalty,
        "edges": pairs.nnz,
        "seconds": wall,
        "CPU seconds": cpu,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "clusters": found.max() + 1,
        "purity": together.groupby("found").max().sum() / len(found),
        "delta found": delta(graph, Design.clustered(graph.keys, found, 0.5)),
        "delta planted": delta(graph, Design.clustered(graph.keys, planted, 0.5)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, default=10_000_000)
    size = parser.parse_args().edges
    for loyalty in (0.8, 0.0):
        print(pd.DataFrame([measure(size, loyalty)]).round(3).to_string(index=False), flush=True)
