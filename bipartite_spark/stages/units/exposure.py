"""Each outcome unit's sums over its edges: exposure, strength, confounders and the terms of the design."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.estimators import EXACT
from bipartite_spark.settings import Settings
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.spark.operations import grouped
from bipartite_spark.stages.columns import entry
from bipartite_spark.stages.inputs import InputMetadata, Inputs
from bipartite_spark.stages.units.aggregation import UnitAggregation


def _changes_by_period(settings: Settings) -> bool:
    return bool(settings.assignment and settings.assignment.period)


def diversion_key(settings: Settings, column: str = "cluster") -> Column:
    """The hash of what was randomised as a whole; or, for the column `block`, of what it was randomised within."""
    identity = F.coalesce("cluster", "diversion_unit") if column == "cluster" else F.col(column)
    return F.xxhash64(identity, "period") if _changes_by_period(settings) else F.xxhash64(identity)


def takes_part(facts: InputMetadata) -> Column:
    """In an experiment, only the diversion units that could have fallen either way."""
    if not facts.arms:
        return F.lit(True)
    treated = sum((entry("probabilities", arm) for arm in facts.arms), F.lit(0.0))
    return (treated > 0) & (entry("probabilities", facts.control or "") > 0)


def unit_keys(settings: Settings) -> list[str]:
    return ["outcome_unit", "period"] if settings.has_periods else ["outcome_unit"]


def edge_sums(inputs: Inputs, settings: Settings, gate: Validator) -> DataFrame:
    """One row for each outcome unit with edges. Its lists of links spare the estimates a join of edges to units."""
    lists = {"link_keys": ("key", "weight"), "link_weights": ("weight", "weight")}
    if set(settings.estimators) & set(EXACT):
        lists["link_probabilities"] = ("chance_0", "weight")
    if settings.realized_edges:
        lists |= {"realized_keys": ("key", "realized"), "realized_weights": ("realized", "realized")}
    gathering = UnitAggregation(unit_keys(settings), partial(_terms, max(len(inputs.facts.arms), 1)), lists)
    return gathering.of(_pairs(inputs, settings, gate))


def _terms(arms: int, pair: Mapping[str, Any]) -> dict[str, Any]:
    """What a pair adds to its outcome unit's sums."""
    weight = pair["weight"]
    terms = {"strength": weight, "squared_strength": weight * weight}
    terms |= {name: pair[name] for name in pair if name.startswith(("degree", "confounder_", "covered_"))}
    if "realized" in pair:
        terms["realized_strength"] = pair["realized"]
    for arm in range(arms):
        treatment = pair[f"treatment_{arm}"]
        terms[f"planned_{arm}"] = weight * treatment
        if (chance := pair.get(f"chance_{arm}")) is not None:
            deviation = weight * (treatment - chance)
            terms |= {f"expected_{arm}": weight * chance, f"variation_{arm}": deviation * deviation}
        if "realized" in pair:
            terms[f"realized_{arm}"] = pair["realized"] * treatment
    return terms


def _pairs(inputs: Inputs, settings: Settings, gate: Validator) -> DataFrame:
    """A row for each outcome unit and diversion unit, or cluster. Outside the test, `key` and the weights are 0."""
    joined = _with_design(inputs, settings, gate)
    design = [name for name in joined.columns if name.startswith(("treatment_", "chance_"))]
    is_planned = F.col("graph") == "edges" if settings.realized_edges else F.lit(True)
    is_inside = F.col("key").isNotNull()
    added = {
        "weight": F.when(is_planned & is_inside, F.col("weight")),
        "degree": F.when(is_planned & is_inside, 1),
        **({"realized": F.when(~is_planned & is_inside, F.col("weight"))} if settings.realized_edges else {}),
        **{name: F.when(is_planned, F.col(name)) for name in joined.columns if name.startswith("confounder_")},
    }
    numbers = {name: F.col(name) for name in ("key", *design)} | added
    keys = unit_keys(settings)
    pairs = joined.select(*keys, *(F.coalesce(value, F.lit(0)).alias(name) for name, value in numbers.items()))
    if settings.realized_edges or (settings.assignment and settings.assignment.cluster):
        merged = [*(F.max(name).alias(name) for name in design), *(F.sum(name).alias(name) for name in added)]
        pairs = grouped(pairs, *keys, "key", shuffle_first="outcome_unit").agg(*merged)
    if settings.realized_edges:
        pairs = pairs.withColumn("covered_strength", F.when(F.col("weight") > 0, F.col("realized")).otherwise(0.0))
    return pairs


def _with_design(inputs: Inputs, settings: Settings, gate: Validator) -> DataFrame:
    """The edges, each with what its diversion unit was given."""
    facts = inputs.facts
    if facts.arms:
        design = [(F.col("arm") == arm).cast("double").alias(f"treatment_{i}") for i, arm in enumerate(facts.arms)]
        design += [entry("probabilities", arm).alias(f"chance_{i}") for i, arm in enumerate(facts.arms)]
    else:
        design = [F.col("treatment").alias("treatment_0")]
    # Spark joins on one number much faster than on text.
    identity = F.xxhash64("diversion_unit", *["period"] * _changes_by_period(settings))
    diversion = inputs.diversion_units.select(
        identity.alias("listed"),
        F.when(takes_part(facts), diversion_key(settings)).alias("key"),
        *design,
        *(entry("confounders", name).alias(f"confounder_{i}") for i, name in enumerate(settings.confounders)),
    )
    joined = inputs.edges.join(diversion, identity == F.col("listed"), "left")
    if not settings.assignment or settings.assignment.unlisted != "refuse":
        return joined
    remedy = "Add them to the assignment or, if they were not in the test, set assignment.unlisted: outside."
    problem = "edges lead to diversion units that are not in the assignment"
    rule = ValidationRule(
        "assignment.diversion_unit", problem, remedy, F.col("listed").isNull(), F.col("diversion_unit")
    )
    return gate.check(joined, [rule])
