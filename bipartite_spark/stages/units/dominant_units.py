"""`dominant_units: set_aside`: find the units that hold too much of the graph, and take them out of the analysis.

One assignment cannot show such a unit both treated and not, so the effect is estimated on the rest. The choice rests on
`edges` alone, which is from before the test. `stage.build_units` calls `find_dominant_units`, and only with that
setting.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.spark.operations import any_of
from bipartite_spark.stages.columns import union
from bipartite_spark.stages.inputs import CheckRow, Inputs, judged
from bipartite_spark.stages.units.exposure import edges_in_test
from bipartite_spark.stages.units.spec import UnitSpec
from bipartite_spark.stats.checks.graph import DOMINANT_SHARE
from bipartite_spark.stats.engine.layout import SetAside

_MOST_SET_ASIDE = 2 / 3
_ROUNDING = 1e-9
_MOST_NAMED = 10
_ID_COLUMNS = {"diversion": "unit", "outcome": "outcome_unit"}
_SETTING = "dominant_units"


@dataclass(frozen=True)
class DominantUnits:
    """The units to set aside, the largest first, and the share of the weight on edges with one at either end."""

    units: tuple[SetAside, ...]
    share: float

    def ids(self, side: str) -> tuple[str, ...]:
        """The ids of those on one side: `outcome` or `diversion`."""
        return tuple(each.unit for each in self.units if each.side == side)

    def without_outcome_units(self, inputs: Inputs) -> Inputs:
        """The inputs without the edges and outcomes of the dominant outcome units."""
        if not (ids := self.ids("outcome")):
            return inputs
        stays = ~F.col("outcome_unit").isin(list(ids))
        return replace(inputs, edges=inputs.edges.where(stays), outcomes=inputs.outcomes.where(stays))

    def check(self, assignment: Assignment | None) -> CheckRow:
        """The row of the check `set_aside`, which names them."""
        message = f"No unit holds over {DOMINANT_SHARE:.0%} of the weight of `edges`, so none is set aside."
        if self.units:
            message = (
                f"Set aside, with {self.share:.1%} of the weight of `edges` in all: {self.listed(assignment)}. The "
                "effects are those on the rest of the market. `launch_whole` and `relative_whole` give a range for "
                "all of it."
            )
        return judged("set_aside", "info" if self.units else "pass", message, self.share, DOMINANT_SHARE)

    def listed(self, assignment: Assignment | None, most: int = _MOST_NAMED) -> str:
        """The largest of them in words, each with its share."""
        nouns = {"outcome": "outcome unit", "diversion": "diversion unit"}
        if assignment and assignment.cluster:
            nouns["diversion"] = "cluster"
        named = ", ".join(f"{nouns[each.side]} {each.unit[:60]!r} ({each.share:.1%})" for each in self.units[:most])
        return f"{named} and {len(self.units) - most} more" if len(self.units) > most else named


def find_dominant_units(inputs: Inputs, spec: UnitSpec, assignment: Assignment | None) -> DominantUnits:
    """Find the units on either side with over `DOMINANT_SHARE` of the weight of the edges in the test.

    A cluster counts as one unit, and so does an outcome unit with all its markets or periods.

    Raises:
        InputError: If too little would be left, or if the assignment changes by period.
    """
    if assignment and assignment.period:
        problem = "`set_aside` cannot be used with `assignment.period`, which draws a unit's arm anew in each period"
        raise InputError(Fault(_SETTING, problem, "Remove it. More periods lessen the sway of a large unit."))
    edges = edges_in_test(inputs, spec, assignment)
    whole = edges.agg(F.sum("weight").alias("weight")).withColumns({"side": F.lit("all"), "id": F.lit("")})
    found = union([whole, *(_largest(edges, side) for side in _ID_COLUMNS)]).collect()
    total = next(row["weight"] for row in found if row["side"] == "all")
    units = [
        SetAside(side=row["side"], unit=row["id"], share=row["weight"] / total)
        for row in found
        if row["side"] != "all" and row["weight"] > DOMINANT_SHARE * total * (1 + _ROUNDING)
    ]
    # Equal shares may differ in their last digits from one run to the next, and must not change the order.
    units.sort(key=lambda each: (-round(each.share, 9), each.side, each.unit))
    dominant = DominantUnits(tuple(units), math.fsum(each.share for each in units))
    if all(map(dominant.ids, _ID_COLUMNS)):
        at_either_end = any_of([F.col(name).isin(list(dominant.ids(side))) for side, name in _ID_COLUMNS.items()])
        dominant = replace(dominant, share=edges.where(at_either_end).agg(F.sum("weight")).collect()[0][0] / total)
    if dominant.share > _MOST_SET_ASIDE * (1 + _ROUNDING):
        problem = (
            f"`set_aside` would leave only {max(1 - dominant.share, 0):.0%} of the weight of `edges`, and needs a "
            f"third. {len(units)} units hold over {DOMINANT_SHARE:.0%} each: {dominant.listed(assignment, 3)}"
        )
        remedy = "Set `dominant_units: warn`, or randomise more and smaller units, such as products and not sellers."
        raise InputError(Fault(_SETTING, problem, remedy))
    return dominant


def _largest(edges: DataFrame, side: str) -> DataFrame:
    """The `side`, `id` and `weight` of as many of one side's heaviest units as can be dominant."""
    totals = edges.groupBy(F.col(_ID_COLUMNS[side]).alias("id")).agg(F.sum("weight").alias("weight"))
    return totals.orderBy(F.desc("weight")).limit(round(1 / DOMINANT_SHARE)).withColumn("side", F.lit(side))
