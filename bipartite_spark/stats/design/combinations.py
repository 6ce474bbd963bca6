"""Linear combinations of the columns of `erl_sums.design_sums`.

Adjusted totals are linear in the outcome, so the sums of a combination follow from those of its columns. `timeline`
adds up steps this way, and `diversion_segments` mixes the segments' instruments.
"""

from __future__ import annotations

from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.sufficient_statistics import Totals


def combined(sums: Totals, mapping: Array) -> Totals:
    """Return what `EffectSystem` reads of the sums, for new columns: one for each row of coefficients in `mapping`."""
    mapped = {kind: mapping @ sums[kind] @ mapping.T for kind in ("observed", "expected")}
    return mapped | {kind: sums[kind] @ mapping.T for kind in ("sum", "buckets") if kind in sums}
