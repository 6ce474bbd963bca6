"""The randomisation test: hold each diversion unit's adjusted total fixed, and redraw the assignment by the design.

`erl_checks.randomisation` runs it in one task, which holds all the diversion units.
"""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.design.erl_sums import AdjustedTotals, centre_in_blocks
from bipartite_spark.stats.numerics.arrays import Array

MOST_UNITS = 20_000
REDRAWS = 999
_AT_ONCE = 111


def p_values(units: AdjustedTotals, blocked: bool, seed: int) -> Array:
    """Redraw the assignment `REDRAWS` times.

    Args:
        units: All the diversion units, in any order.
        blocked: Whether to permute the arms within blocks, rather than toss a coin for each unit.
        seed: The seed of the redraws.

    Returns:
        For each column of totals, the share of draws, with the actual one, whose (Σg)²/Σg² is at least the observed.
    """
    # Units in another treated arm keep it: the redraw is between this arm and control.
    units = units.take(np.flatnonzero(units.contrast != 0))
    units = units.take(np.lexsort([units.key, units.chance, units.block]))
    # Only units with the same chance can trade places.
    block = np.cumsum(np.diff(np.column_stack([units.block, units.chance]), axis=0, prepend=np.nan).any(axis=1)) - 1
    totals = centre_in_blocks(units.totals, block)[0] if blocked else units.totals
    if_treated = 1 / units.chance
    if_control = if_treated - units.contrast_variance
    alone = (np.bincount(block) == 1)[block] | (not blocked)

    def test_statistic(treated: Array) -> Array:
        contrast = np.where(treated, if_treated, if_control)
        return (contrast @ totals) ** 2 / np.maximum(contrast**2 @ totals**2, np.finfo(float).tiny)

    actual, generator = units.treated, np.random.default_rng([seed, 2])
    observed, as_extreme = test_statistic(actual) * (1 - 1e-9), np.ones(totals.shape[1])
    for _ in range(REDRAWS // _AT_ONCE):
        draws = generator.random((_AT_ONCE, len(totals)))
        treated = draws < -if_control / units.contrast_variance
        if blocked:
            treated = np.where(alone, treated, actual[np.argsort(block + draws, axis=1)])
        as_extreme += (test_statistic(treated) >= observed).sum(axis=0)
    return as_extreme / (REDRAWS + 1)
