"""Replicates from sums of influence. They cost nothing per unit, and each task has a seed of its own."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from bipartite_spark.stats import hashing
from bipartite_spark.stats.arrays import Array
from bipartite_spark.stats.intervals import Estimate
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.plans import Dataset

_IN_A_TASK = 500


def draw_replicates(data: Dataset, estimates: Sequence[Estimate], options: Options) -> None:
    """Set each estimate's replicates: τ̂ + Σ_b (k_b − 1) ψ_b with k ~ Poisson(1), plus its normal draw."""
    if not estimates:
        return
    wanted, seed = options.inference.replicates, options.inference.seed
    values = np.array([estimate.value for estimate in estimates])
    spreads = np.sqrt([estimate.normal_variance for estimate in estimates])
    metrics = [estimate.metric for estimate in estimates]
    # Seeding by name keeps a metric's replicates the same whichever other metrics are listed.
    streams = [zlib.crc32(name.encode()) for name in data.layout.metrics]
    buckets = np.array([estimate.buckets for estimate in estimates if estimate.buckets is not None])

    def draw(task: int) -> Array:
        count = min(_IN_A_TASK, wanted - task * _IN_A_TASK)
        normal = np.array([np.random.default_rng([seed, task, 1, stream]).normal(size=count) for stream in streams])
        drawn = values[:, None] + spreads[:, None] * normal[metrics]
        if len(buckets):
            drawn += buckets @ (np.random.default_rng([seed, task]).poisson(size=(count, hashing.BUCKETS)) - 1.0).T
        return drawn

    for estimate, drawn in zip(estimates, np.hstack(data.tasks(draw, -(-wanted // _IN_A_TASK))), strict=True):
        estimate.replicates = drawn
