"""The `edges` table: one row for each graph, pair, period and market.

`stage` calls `select_edges` for `edges` and `realized_edges` before the scan, and `edge_table` after it.
"""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Assignment, Edges
from bipartite_spark.spark.blocks import summed
from bipartite_spark.stages.columns import as_table, union
from bipartite_spark.stages.edges.selection import KEYS, SelectionBuilder, SourceSelection

GRAPHS = {"edges": "edges", "realized_edges": "realized"}
"""For each setting, its value in the column `graph`."""


def select_edges(builder: SelectionBuilder, section: Edges, assignment: Assignment | None) -> SourceSelection:
    """Select each row's two units, its period and market, and its weight, which is 1 unless a column is named.

    With `assignment.since`, a row of `realized_edges` also keeps its time.
    """
    keys = {
        "outcome_unit": builder.identifier(section.outcome_unit, "outcome_unit"),
        "diversion_unit": builder.identifier(section.diversion_unit, "diversion_unit"),
        "period": builder.period(section.period),
        "market": builder.market(section.market),
    }
    weight = F.lit(1.0)
    if section.weight is not None:
        remedy = "Give each row a weight of 0 or more, or leave such rows out with `where`."
        weight = builder.number(section.weight, "weight", if_empty=remedy)
        builder.forbid(weight < 0, section.weight, "weight", "is negative", remedy, weight)
    values = {}
    if assignment and assignment.since and section.time and builder.name == "realized_edges":
        # The block has a window, whose rules refuse a row without a time.
        values["day"] = builder.days(section.time, "time", if_empty=None)
    return builder.build(keys, values=values, amounts={"weight": weight})


def edge_table(
    rows: Mapping[str, DataFrame], blocks: Mapping[str, Edges], is_merged: bool, treated_from: DataFrame | None
) -> DataFrame:
    """Build the table `edges` from both graphs, in at most one shuffle.

    Args:
        rows: The scanned rows, by the name of their block.
        blocks: The block `edges`, `realized_edges` or both, by name.
        is_merged: Whether the rows hold each pair once already, which spares the shuffle.
        treated_from: With `assignment.since`, the day when each treated diversion unit's treatment began.
    """
    sections = {GRAPHS[name]: block for name, block in blocks.items()}
    graph, weight = F.col("graph"), F.col("weight")
    parts = {name: rows[name].withColumn("graph", F.lit(GRAPHS[name])) for name in blocks}
    sums = ["weight"]
    if treated_from is not None and "realized_edges" in parts:
        treated_weight = F.when(F.col("day") >= F.col("treated_from"), weight).otherwise(0.0)
        timed = parts["realized_edges"].join(treated_from, "diversion_unit", "left")
        parts["realized_edges"] = timed.withColumn("treated_weight", treated_weight).drop("day", "treated_from")
        if "edges" in parts:
            parts["edges"] = parts["edges"].withColumn("treated_weight", F.lit(None).cast("double"))
        sums, is_merged = ["weight", "treated_weight"], False
    pairs = union(parts.values()).where(weight > 0)
    if not is_merged:
        # Keys that are the same in every row need not travel.
        varies = {
            "period": any(section.period for section in sections.values()),
            "market": any(section.market or section.market_source for section in sections.values()),
        }
        constants = {key: F.lit(None).cast("string") for key in varies if not varies[key]}
        constants |= {} if len(sections) > 1 else {"graph": F.lit(next(iter(sections)))}
        pairs = summed(pairs, [key for key in (*KEYS, "graph") if key not in constants], sums).withColumns(constants)
    if once := [name for name, section in sections.items() if section.repeats == "once"]:
        pairs = pairs.withColumn("weight", F.when(graph.isin(once), 1.0).otherwise(weight))
    if normalized := [name for name, section in sections.items() if section.normalize]:
        strength = F.sum(weight).over(Window.partitionBy("outcome_unit", "graph", "period", "market"))
        pairs = pairs.withColumn("weight", F.when(graph.isin(normalized), weight / strength).otherwise(weight))
    return as_table(pairs, "edges", **{name: pairs[name] for name in pairs.columns})
