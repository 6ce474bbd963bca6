"""The randomisation test: hold each diversion unit's adjusted total fixed, and redraw the assignment by the design."""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.design.erl_sums import (
    BLOCK,
    CHANCE,
    CONTRAST,
    KEY,
    TOTALS,
    TREATED,
    VARIANCE,
    centre_in_blocks,
)
from bipartite_spark.stats.numerics.arrays import Array

MOST_UNITS = 20_000
REDRAWS = 999
_AT_ONCE = 111


def p_values(rows: Array, blocked: bool, seed: int) -> Array:
    """For each column of totals, the share of redraws whose (Σg)²/Σg² is at least the observed one."""
    # Units in another treated arm keep it: the redraw is between this arm and control.
    rows = rows[rows[:, CONTRAST] != 0]
    rows = rows[np.lexsort([rows[:, KEY], rows[:, CHANCE], rows[:, BLOCK]])]
    # Only units with the same chance can trade places.
    block = np.cumsum(np.diff(rows[:, [BLOCK, CHANCE]], axis=0, prepend=np.nan).any(axis=1)) - 1
    totals = centre_in_blocks(rows[:, TOTALS:], block)[0] if blocked else rows[:, TOTALS:]
    if_treated = 1 / rows[:, CHANCE]
    if_control = if_treated - rows[:, VARIANCE]
    alone = (np.bincount(block) == 1)[block] | (not blocked)

    def clarity(treated: Array) -> Array:
        contrast = np.where(treated, if_treated, if_control)
        return (contrast @ totals) ** 2 / np.maximum(contrast**2 @ totals**2, np.finfo(float).tiny)

    actual, generator = rows[:, TREATED] > 0, np.random.default_rng([seed, 2])
    observed, as_clear = clarity(actual) * (1 - 1e-9), np.ones(totals.shape[1])
    for _ in range(REDRAWS // _AT_ONCE):
        draws = generator.random((_AT_ONCE, len(rows)))
        treated = draws < -if_control / rows[:, VARIANCE]
        if blocked:
            treated = np.where(alone, treated, actual[np.argsort(block + draws, axis=1)])
        as_clear += (clarity(treated) >= observed).sum(axis=0)
    return as_clear / (REDRAWS + 1)
