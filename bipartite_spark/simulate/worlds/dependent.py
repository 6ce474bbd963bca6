"""The dependent designs in the appendix of Doudchenko et al. The paper gives their shape; the sizes are ours.

Each function draws a `World` of 1,000 outcome units, for a case of the coverage study.
"""

from __future__ import annotations

import numpy as np
from scipy.signal import lfilter

from bipartite_spark.simulate.worlds import graphs
from bipartite_spark.simulate.worlds.paper import World, randomised

_UNITS, _GROUPS = 1000, 50
_IN_A_BLOCK, _BETWEEN_BLOCKS = 4, 0.05
_NEIGHBOUR_CORRELATION = 0.64
_ROWS = np.arange(_UNITS)


def blocks(random: np.random.Generator) -> World:
    """Each outcome unit has three links within its block, and a weak one to anywhere. Errors are independent."""
    shape, rows = (_UNITS, _GROUPS * _IN_A_BLOCK), np.repeat(_ROWS, 3)
    within = graphs.from_pairs(rows, rows % _GROUPS * _IN_A_BLOCK + random.integers(_IN_A_BLOCK, size=len(rows)), shape)
    between = graphs.from_pairs(_ROWS, random.integers(shape[1], size=_UNITS), shape)
    return randomised(random, graphs.normalised(within + _BETWEEN_BLOCKS * between), random.normal(size=_UNITS))


def influential(random: np.random.Generator) -> World:
    """Half of every exposure comes from one diversion unit. Errors are independent."""
    return _two_links(random, np.full(_UNITS, _UNITS), random.normal(size=_UNITS))


def chain(random: np.random.Generator) -> World:
    """Neighbours share a diversion unit, and errors are an AR(1) process along the chain."""
    innovations = random.normal(size=_UNITS)
    innovations[1:] *= np.sqrt(1 - _NEIGHBOUR_CORRELATION**2)
    return _two_links(random, _ROWS + 1, lfilter([1], [1, -_NEIGHBOUR_CORRELATION], innovations))


def clusters(random: np.random.Generator) -> World:
    """A cluster shares a diversion unit, and half the variance of its errors."""
    cluster = _ROWS % _GROUPS
    errors = np.sqrt(0.5) * (random.normal(size=_GROUPS)[cluster] + random.normal(size=_UNITS))
    return _two_links(random, _UNITS + cluster, errors)


def _two_links(random: np.random.Generator, second: np.ndarray, errors: np.ndarray) -> World:
    """Outcome unit i is linked to diversion unit i and to a second one, with equal weights."""
    graph = graphs.from_pairs(np.tile(_ROWS, 2), np.concatenate([_ROWS, second]), (_UNITS, second.max() + 1))
    return randomised(random, graph / 2, errors)
