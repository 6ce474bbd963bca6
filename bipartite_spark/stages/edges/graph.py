"""The `edges` table: one row for each graph, pair and period."""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Edges
from bipartite_spark.spark.operations import grouped
from bipartite_spark.stages.columns import as_table, union
from bipartite_spark.stages.edges.selection import KEYS, SelectionBuilder, SourceSelection

GRAPHS = {"edges": "edges", "realized_edges": "realized"}
"""For each setting, its value in the column `graph`."""


def select_edges(reader: SelectionBuilder, section: Edges) -> SourceSelection:
    keys = {
        "outcome_unit": reader.identifier(section.outcome_unit, "outcome_unit"),
        "diversion_unit": reader.identifier(section.diversion_unit, "diversion_unit"),
        "period": reader.period(section.period),
    }
    weight = F.lit(1.0)
    if section.weight is not None:
        remedy = "Give each row a weight of 0 or more, or leave such rows out with `where`."
        weight = reader.number(section.weight, "weight", if_empty=remedy)
        reader.forbid(weight < 0, section.weight, "weight", "is negative", remedy, weight)
    return reader.use(keys, amounts={"weight": weight})


def edge_table(rows: Mapping[str, DataFrame], settings: Settings, is_merged: bool) -> DataFrame:
    """Both graphs, in one shuffle or, where `is_merged` says that the rows hold each pair once, in none."""
    sections: dict[str, Edges] = {graph: getattr(settings, name) for name, graph in GRAPHS.items() if name in rows}
    graph, weight = F.col("graph"), F.col("weight")
    pairs = union(rows[name].withColumn("graph", F.lit(GRAPHS[name])) for name in GRAPHS if name in rows)
    pairs = pairs.where(weight > 0)
    if not is_merged:
        pairs = grouped(pairs, "graph", *KEYS, shuffle_first="outcome_unit").agg(F.sum(weight).alias("weight"))
    if once := [name for name, section in sections.items() if section.repeats == "once"]:
        pairs = pairs.withColumn("weight", F.when(graph.isin(once), 1.0).otherwise(weight))
    if normalized := [name for name, section in sections.items() if section.normalize]:
        strength = F.sum(weight).over(Window.partitionBy("outcome_unit", "graph", "period"))
        pairs = pairs.withColumn("weight", F.when(graph.isin(normalized), weight / strength).otherwise(weight))
    return as_table(pairs, "edges", **{name: pairs[name] for name in pairs.columns})
