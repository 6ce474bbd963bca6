"""The spread of a difference of two estimates: by their replicates, and over repeated experiments.

python benchmarks/replicates.py
"""

import numpy as np
from scipy.sparse import csr_matrix

from bipartite_spark.settings.analysis import Inference
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.options import Options

BUYERS, SELLERS, EXPERIMENTS, REPLICATED = 2000, 200, 400, 40
RANDOM = np.random.default_rng(0)
DEGREE = RANDOM.integers(1, 6, (BUYERS, 1))
LINKED = RANDOM.random((BUYERS, SELLERS)).argsort(axis=1) < DEGREE
GRAPH = csr_matrix(LINKED * RANDOM.lognormal(0, 0.6, LINKED.shape))
LIGHT, HEAVY = "heavy=False", "heavy=True"
PAIRS = {
    "two segments, `erl`": (("erl", "a", HEAVY), ("erl", "a", LIGHT)),
    "two segments, `tsls`": (("tsls", "a", HEAVY), ("tsls", "a", LIGHT)),
    "a segment and everyone, `tsls`": (("tsls", "a", HEAVY), ("tsls", "a", None)),
    "`erl` and `tsls`": (("erl", "a", None), ("tsls", "a", None)),
    "`erl` and `ipw`": (("erl", "a", None), ("ipw", "a", None)),
    "`naive` and `tsls`": (("naive", "a", None), ("tsls", "a", None)),
    "two metrics, `erl`": (("erl", "a", None), ("erl", "b", None)),
    "two metrics, `tsls`": (("tsls", "a", None), ("tsls", "b", None)),
}


def marginal_effects(seed: int, replicates: int) -> dict:
    """One experiment's estimates or, given a number of them, their replicates."""
    random = np.random.default_rng([1, seed])
    treated = random.integers(0, 2, SELLERS)
    shocks = random.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], SELLERS)
    noise = random.multivariate_normal([0, 0], [[4, 3], [3, 4]], BUYERS)
    metrics = dict(zip("ab", 20 + 2 * GRAPH @ treated + (GRAPH @ shocks + noise).T, strict=True))
    data = experiment(GRAPH, treated, 0.5, metrics, segments={"heavy": DEGREE[:, 0] > 3})
    inference = Inference(replicates=replicates, seed=seed)
    found = analyse(data, Options(("erl", "naive", "tsls", "ipw"), inference=inference, curves=False, checks=False))
    rows = (row for row in (found.replicates if replicates else found.estimates) if row["effect"] == "marginal")
    return {(row["estimator"], row["metric"], row["segment"]): row.get("estimate", np.nan) for row in rows}


def main() -> None:
    repeated = [marginal_effects(seed, 0) for seed in range(EXPERIMENTS)]
    replicated = [marginal_effects(seed, 1000) for seed in range(REPLICATED)]
    print("| difference between | over experiments | by replicates | if taken as independent |\n|---|---|---|---|")
    for name, (left, right) in PAIRS.items():
        both = np.array([(own[left], own[right]) for own in replicated if left in own and right in own])
        truth = np.nanstd([own[left] - own[right] for own in repeated])
        joint, apart = np.sqrt([(both[:, 0] - both[:, 1]).var(axis=1).mean(), both.var(axis=2).sum(axis=1).mean()])
        print(f"| {name} | {truth:.3f} | {joint:.3f} | {apart:.3f} |")


if __name__ == "__main__":
    main()
