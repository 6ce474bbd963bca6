"""What if they all used it? The effects for each unit of adopted exposure, with `assignment.adopted`.

Adoption is chosen and not drawn, so the offer serves as its instrument (Bloom 1984): `erl` keeps the assignment in its
contrasts and adjusters, and divides by what the offer does to adopted exposure. `questions` runs it.
"""

from __future__ import annotations

from dataclasses import replace

from bipartite_spark.stats.design.erl_columns import READS
from bipartite_spark.stats.design.reanalysis import erl_on_view
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import MultiPass, Pass, sharing_scans, single_pass
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows, not_estimable

_UNUSED_OFFER = "Assumes that an offer that is not taken up does nothing"
_ASSUMPTIONS = {
    "marginal": f"{_UNUSED_OFFER}.",
    **dict.fromkeys(("launch", "relative"), f"{_UNUSED_OFFER}, and that all would respond as those who took it up."),
}
_NOBODY = "No treated diversion unit with edges took the treatment up."


def take_up_results(layout: Layout, options: Options) -> MultiPass[ResultRows]:
    """Estimate `marginal_adopted`, `launch_adopted` and `relative_adopted` on all outcome units, for one treated arm.

    Returns:
        A `MultiPass` with their rows of `estimates`, and the summary `take_up`: the adopted share of all exposure.
    """

    def exposures(units: Units) -> Totals:
        return {"adopted": units.count @ units.adopted_exposure, "offered": units.count @ units.arm_exposure[:, 0]}

    def adopted_only(units: Units) -> Units:
        return replace(units, arm_exposure=units.adopted_exposure[:, None])

    estimates, totals = yield from sharing_scans(
        [erl_on_view(layout, options, adopted_only), single_pass(Pass(exposures, reads=READS))]
    )
    rows = ResultRows()
    for row in estimates:
        if not totals["adopted"]:
            row |= not_estimable(_NOBODY)
        elif row["status"] != "not_estimable":
            row["note"] = f"{row.get('note') or ''} {_ASSUMPTIONS[row['effect']]}".strip()
        rows.estimates.append(row | {"effect": f"{row['effect']}_adopted"})
    if totals["offered"]:
        rows.summarise("take_up", {"share": totals["adopted"] / totals["offered"]})
    return rows
