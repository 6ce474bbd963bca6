"""A/A draws of an assignment that is already laid out: the same units, clusters, blocks and chances, drawn afresh.

A task of `tasks` holds the `units` table of a rehearsal, and hands these draws to `power.analyse_draws`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np
from scipy.sparse import csr_matrix

from bipartite_spark.planning.graph import seeded
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.hashing import uniform

_REDRAW, _BLOCK_OFFSET = 104, 105


def link_matrix(links: Links, keys: Array) -> csr_matrix:
    """The weights with a column for each of these sorted keys, which must include those of all the links."""
    # SciPy sorts a row's entries in place, which would part the links' own weights from their keys.
    entries = links.weights.copy(), np.searchsorted(keys, links.keys), links.starts.copy()
    return csr_matrix(entries, (len(links), len(keys)))


def redraws(units: Units, diversion: DiversionUnits, seed: int) -> Iterator[InMemory]:
    """Yield the data under one new assignment after another, without end. No outcome changes.

    Args:
        units: All the rows of `units`, with their design and links.
        diversion: All the diversion units that take part.
        seed: With the units' keys, it decides the draws.
    """
    layout, diversion = units.layout, diversion.take(np.argsort(diversion.key))
    graph = link_matrix(units.links, diversion.key)
    observed = link_matrix(units.realized_links, diversion.key) if layout.has_realized else graph
    squared = graph.power(2)
    for draw in count(seed + 1):
        lots = _lots(diversion, layout.has_blocks, draw)
        if layout.has_entry:
            drawn = _entering(diversion, lots)
            treated, expected = drawn.treated_share[:, None], drawn.expected_share[:, None]
        else:
            arm = (lots[:, None] >= np.cumsum(diversion.probabilities, axis=1)).sum(axis=1)
            drawn = replace(diversion, arm=np.where(arm < len(layout.arms), arm, -1))
            treated, expected = (arm[:, None] == np.arange(len(layout.arms))).astype(float), diversion.probabilities
        exposure = observed @ treated
        total = exposure.sum(axis=1)
        own = {"planned_exposure": graph @ treated, "own_variation": squared @ (treated - expected) ** 2}
        yield InMemory(replace(units, dose=total, exposure=total, arm_exposure=exposure, **own), drawn)


def _lots(diversion: DiversionUnits, blocked: bool, seed: int) -> Array:
    """A uniform number for each unit. Those of a block are evenly spaced, so each arm gets its share of the block."""
    lots = uniform(seeded(diversion.key, seed, _REDRAW))
    if not blocked:
        return lots
    _, block, sizes = np.unique(diversion.block, return_inverse=True, return_counts=True)
    rank = np.argsort(np.lexsort((lots, block))) - (np.cumsum(sizes) - sizes)[block]
    return (rank + uniform(seeded(diversion.block, seed, _BLOCK_OFFSET))) / sizes[block]


def _entering(diversion: DiversionUnits, lots: Array) -> DiversionUnits:
    """Treat each unit for one share of the window or for none, with the mean and variance that its design has.

    That is the design itself where units enter at different times, and stands in for a ramp of several stages.
    """
    mean = diversion.expected_share
    share = mean + np.divide(diversion.share_variance, mean, out=np.zeros(len(mean)), where=mean > 0)
    is_treated = lots * share < mean
    return replace(diversion, arm=np.where(is_treated, 0, -1), treated_share=share * is_treated)
