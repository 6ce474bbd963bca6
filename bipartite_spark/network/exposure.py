"""Each outcome unit's sums over its edges: exposure, strength, confounders and the terms of the design."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.network.frames import as_map
from bipartite_spark.network.gate import Gate, Rule
from bipartite_spark.network.inputs import Facts, Inputs
from bipartite_spark.settings import Settings
from bipartite_spark.settings.analysis import EXACT


def named(names: Sequence[str], values: Iterable[Column], kind: str = "double") -> Column:
    """A map with these keys, in this order."""
    entries = [(name, value.cast(kind)) for name, value in zip(names, values, strict=True)]
    return as_map(entries) if entries else F.expr(f"cast(map() as map<string,{kind}>)")


def entry(column: str, name: str) -> Column:
    return F.try_element_at(column, F.lit(name))


def _changes_by_period(settings: Settings) -> bool:
    return bool(settings.assignment and settings.assignment.period)


def diversion_key(settings: Settings, column: str = "cluster") -> Column:
    """The hash of what was randomised as a whole; or, for the column `block`, of what it was randomised within."""
    identity = F.coalesce("cluster", "diversion_unit") if column == "cluster" else F.col(column)
    return F.xxhash64(identity, "period") if _changes_by_period(settings) else F.xxhash64(identity)


def takes_part(facts: Facts) -> Column:
    """In an experiment, only the diversion units that could have fallen either way."""
    if not facts.arms:
        return F.lit(True)
    treated = sum((entry("probabilities", arm) for arm in facts.arms), F.lit(0.0))
    return (treated > 0) & (entry("probabilities", facts.control or "") > 0)


def _pairs(inputs: Inputs, settings: Settings, gate: Gate) -> DataFrame:
    """A row for each outcome unit and diversion unit, or cluster. Outside the test, `key` and weights are null."""
    facts = inputs.facts
    join_on = ["diversion_unit", "period"] if _changes_by_period(settings) else ["diversion_unit"]
    if facts.arms:
        design = [(F.col("arm") == arm).cast("double").alias(f"treatment_{i}") for i, arm in enumerate(facts.arms)]
        design += [entry("probabilities", arm).alias(f"chance_{i}") for i, arm in enumerate(facts.arms)]
    else:
        design = [F.col("treatment").alias("treatment_0")]
    confounders = [f"confounder_{i}" for i in range(len(settings.confounders))]
    diversion = inputs.diversion_units.select(
        *join_on,
        F.lit(True).alias("listed"),
        F.when(takes_part(facts), diversion_key(settings)).alias("key"),
        *design,
        *(
            entry("confounders", name).alias(alias)
            for name, alias in zip(settings.confounders, confounders, strict=True)
        ),
    )
    joined = inputs.edges.join(diversion, join_on, "left")
    if settings.assignment and settings.assignment.unlisted == "refuse":
        remedy = "Add them to the assignment or, if they were not in the test, set assignment.unlisted: outside."
        problem = "edges lead to diversion units that are not in the assignment"
        rule = Rule("assignment.diversion_unit", problem, remedy, F.col("listed").isNull(), F.col("diversion_unit"))
        joined = gate.check(joined, [rule])

    attributes = [column for column in diversion.columns if column.startswith(("treatment_", "chance_"))]
    is_planned = F.col("graph") == "edges" if settings.realized_edges else F.lit(True)
    weight = F.when(F.col("key").isNotNull(), F.col("weight"))
    added = {
        "weight": F.when(is_planned, weight),
        "degree": F.when(is_planned & F.col("key").isNotNull(), F.lit(1).cast("bigint")),
        **({"realized": F.when(~is_planned, weight)} if settings.realized_edges else {}),
        **{alias: F.when(is_planned, F.col(alias)) for alias in confounders},
    }
    keys = [*unit_columns(settings), "key"]
    pairs = joined.select(*keys, *attributes, *(value.alias(name) for name, value in added.items()))
    if not settings.realized_edges and not (settings.assignment and settings.assignment.cluster):
        return pairs
    merged = [*(F.max(name).alias(name) for name in attributes), *(F.sum(name).alias(name) for name in added)]
    return pairs.repartition(*unit_columns(settings)).groupBy(*keys).agg(*merged)


def unit_columns(settings: Settings) -> list[str]:
    return ["outcome_unit", "period"] if settings.has_periods else ["outcome_unit"]


def edge_sums(inputs: Inputs, settings: Settings, gate: Gate) -> DataFrame:
    """One row for each outcome unit with edges. A sum over no edges is null."""
    weight, key = F.col("weight"), F.col("key")
    sums = {"strength": F.sum(weight), "degree": F.sum("degree"), "squared_strength": F.sum(weight * weight)}
    sums |= {f"confounder_{i}": F.sum(f"confounder_{i}") for i in range(len(settings.confounders))}
    for arm in range(max(len(inputs.facts.arms), 1)):
        treatment, chance = F.col(f"treatment_{arm}"), F.col(f"chance_{arm}")
        sums[f"planned_{arm}"] = F.sum(weight * treatment)
        if inputs.facts.arms:
            deviation = weight * (treatment - chance)
            sums |= {f"expected_{arm}": F.sum(weight * chance), f"variation_{arm}": F.sum(deviation * deviation)}
        if settings.realized_edges:
            sums[f"realized_{arm}"] = F.sum(F.col("realized") * treatment)
    # The lists of one aggregate see the rows in one order. They spare the estimates a join of edges to units.
    sums |= {"link_keys": F.collect_list(F.when(weight.isNotNull(), key)), "link_weights": F.collect_list(weight)}
    if set(settings.estimators) & set(EXACT):
        sums["link_probabilities"] = F.collect_list(F.when(weight.isNotNull(), F.col("chance_0")))
    if settings.realized_edges:
        realized = F.col("realized")
        sums |= {
            "realized_strength": F.sum(realized),
            "covered_strength": F.sum(F.when(weight.isNotNull(), realized)),
            "realized_keys": F.collect_list(F.when(realized.isNotNull(), key)),
            "realized_weights": F.collect_list(realized),
        }
    grouped = _pairs(inputs, settings, gate).groupBy(*unit_columns(settings))
    return grouped.agg(*(value.alias(name) for name, value in sums.items()))
