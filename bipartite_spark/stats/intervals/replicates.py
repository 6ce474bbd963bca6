"""Replicates of all estimates, drawn jointly by a multiplier bootstrap.

An estimate's error is a sum of nearly independent terms, one for each diversion unit or outcome unit. The scans add
those terms up in hash buckets of the units' ids. A replicate gives each bucket one random multiplier, the same for
every segment, estimator, arm and metric. So replicates covary as the estimates do, and cost nothing per unit.
`gps_results` and `analysis` call this after their last scan.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bipartite_spark.stats.engine.passes import Dataset
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import TERMS, Row

ErrorTerms = dict[str, Array]
"""One estimate's terms by bucket, for each source of its error. The sum of all their squares is its variance."""

NOISE, SHOCKS, ASSIGNMENT = SOURCES = ("noise", "shocks", "assignment")
"""What is random: each outcome unit's own noise, each diversion unit's shock, and each diversion unit's arm."""

_IN_A_TASK = 500


def scaled_to(terms: ErrorTerms, variance: float) -> ErrorTerms:
    """The terms in the same proportions, with this sum of squares."""
    squares = sum(part @ part for part in terms.values())
    return {source: part * np.sqrt(variance / squares) for source, part in terms.items()} if squares > 0 else terms


def draw_replicates(data: Dataset, values: Sequence[float], terms: Sequence[ErrorTerms], options: Options) -> Array:
    """Draw replicates: each is a value plus its terms, each times its bucket's multiplier.

    The multipliers depend on the seed alone, so the replicates of separate calls are joint too.

    Args:
        data: What runs the draws as tasks. No unit is read.
        values: The estimates.
        terms: The error terms of each.
        options: The number of replicates, the seed and the kind of interval.

    Returns:
        A row for each value, and a column for each replicate.
    """
    inference = options.inference
    if not values:
        return np.empty((0, inference.replicates))
    stacked = {}
    for source in SOURCES:
        if having := [position for position, own in enumerate(terms) if source in own]:
            stacked[source] = having, np.array([terms[position][source] for position in having])
    centres = np.array(values)[:, None]

    def draw(task: int) -> Array:
        count = min(_IN_A_TASK, inference.replicates - task * _IN_A_TASK)
        drawn = np.tile(centres, count)
        for source, (having, matrix) in stacked.items():
            generator = np.random.default_rng([inference.seed, task, SOURCES.index(source)])
            drawn[having] += matrix @ _multipliers(generator, (count, matrix.shape[1]), source, inference.interval).T
        return drawn

    return np.hstack(data.tasks(draw, -(-inference.replicates // _IN_A_TASK)))


def _multipliers(generator: np.random.Generator, shape: tuple[int, int], source: str, interval: str) -> Array:
    """With mean 0 and variance 1: signs, unless the interval is defined by another distribution."""
    if source != ASSIGNMENT and interval == "bootstrap":
        return generator.poisson(size=shape) - 1.0
    if source != ASSIGNMENT and interval == "parametric":
        return generator.normal(size=shape)
    return np.where(generator.integers(2, size=shape, dtype=bool), 1.0, -1.0)


def design_replicates(data: Dataset, estimates: Sequence[Row], options: Options) -> list[Row]:
    """Draw the replicates of the design-based estimates.

    Args:
        data: What runs the draws as tasks.
        estimates: All rows of `estimates`. The entry `TERMS` is taken out of those that hold it.
        options: The number of replicates and the seed.

    Returns:
        A row of `replicates` for each estimate that held terms and has an interval.
    """
    taken = [(row, row.pop(TERMS)) for row in estimates if TERMS in row]
    answered = [(row, terms) for row, terms in taken if row["status"] == "ok" and options.inference.replicates]
    terms = [scaled_to({ASSIGNMENT: own}, row["std_error"] ** 2) for row, own in answered]
    drawn = draw_replicates(data, [row["estimate"] for row, _ in answered], terms, options)
    keys = ("metric", "segment", "arm", "estimator", "effect")
    return [
        {key: row.get(key) for key in keys} | {"estimate": own} for (row, _), own in zip(answered, drawn, strict=True)
    ]
