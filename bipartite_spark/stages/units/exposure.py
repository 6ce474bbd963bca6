"""Each outcome unit's sums over its edges: exposure, strength, confounders and the terms of the design.

`stage.unit_rows` joins them to the outcomes. Columns that repeat for each treated arm or confounder end in its index.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.spark.operations import entry, grouped
from bipartite_spark.stages.diversion_units import diversion_key, hash_in_period, takes_part
from bipartite_spark.stages.inputs import Inputs
from bipartite_spark.stages.units.aggregation import UnitAggregation
from bipartite_spark.stages.units.spec import UnitSpec


def edge_sums(inputs: Inputs, spec: UnitSpec, assignment: Assignment | None, validator: Validator) -> DataFrame:
    """Aggregate the edges to one row for each outcome unit that has any.

    Args:
        inputs: Its `edges` and `diversion_units` are read.
        spec: Which sums and lists are needed.
        assignment: Says what was randomised as one, and whether edges may lead to units that it does not list.
        validator: Enforces the latter.

    Returns:
        The unit's keys, its sums, and its lists of links, which spare the estimates a join of edges to units.
    """
    lists = {"link_keys": ("key", "weight"), "link_weights": ("weight", "weight")}
    if spec.lists_probabilities:
        lists["link_probabilities"] = ("chance_0", "weight")
    if spec.has_realized:
        lists |= {"realized_keys": ("key", "realized"), "realized_weights": ("realized", "realized")}
    aggregation = UnitAggregation(spec.keys, partial(_terms, max(len(inputs.metadata.arms), 1)), lists)
    return aggregation.of(_pairs(inputs, spec, assignment, validator))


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


def _pairs(inputs: Inputs, spec: UnitSpec, assignment: Assignment | None, validator: Validator) -> DataFrame:
    """A row for each outcome unit and diversion unit, or cluster. Outside the test, `key` and the weights are 0."""
    joined = _with_design(inputs, spec.confounders, assignment, validator)
    design = [name for name in joined.columns if name.startswith(("treatment_", "chance_"))]
    is_planned = F.col("graph") == "edges" if spec.has_realized else F.lit(True)
    is_inside = F.col("key").isNotNull()
    added = {
        "weight": F.when(is_planned & is_inside, F.col("weight")),
        "degree": F.when(is_planned & is_inside, 1),
        **({"realized": F.when(~is_planned & is_inside, F.col("weight"))} if spec.has_realized else {}),
        **{name: F.when(is_planned, F.col(name)) for name in joined.columns if name.startswith("confounder_")},
    }
    numbers = {name: F.col(name) for name in ("key", *design)} | added
    keys = spec.keys
    pairs = joined.select(*keys, *(F.coalesce(value, F.lit(0)).alias(name) for name, value in numbers.items()))
    if spec.has_realized or (assignment and assignment.cluster):
        merged = [*(F.max(name).alias(name) for name in design), *(F.sum(name).alias(name) for name in added)]
        pairs = grouped(pairs, *keys, "key", shuffle_first="outcome_unit").agg(*merged)
    if spec.has_realized:
        pairs = pairs.withColumn("covered_strength", F.when(F.col("weight") > 0, F.col("realized")).otherwise(0.0))
    return pairs


def _with_design(
    inputs: Inputs, confounders: Sequence[str], assignment: Assignment | None, validator: Validator
) -> DataFrame:
    """The edges, each with what its diversion unit was given."""
    metadata = inputs.metadata
    if metadata.arms:
        design = [(F.col("arm") == arm).cast("double").alias(f"treatment_{i}") for i, arm in enumerate(metadata.arms)]
        design += [entry("probabilities", arm).alias(f"chance_{i}") for i, arm in enumerate(metadata.arms)]
    else:
        design = [F.col("treatment").alias("treatment_0")]
    # Spark joins on one number much faster than on text.
    identity = hash_in_period("diversion_unit", assignment)
    diversion = inputs.diversion_units.select(
        identity.alias("listed"),
        F.when(takes_part(metadata), diversion_key(assignment)).alias("key"),
        *design,
        *(entry("confounders", name).alias(f"confounder_{i}") for i, name in enumerate(confounders)),
    )
    joined = inputs.edges.join(diversion, identity == F.col("listed"), "left")
    if not assignment or assignment.unlisted != "refuse":
        return joined
    remedy = "Add them to the assignment or, if they were not in the test, set assignment.unlisted: outside."
    problem = "edges lead to diversion units that are not in the assignment"
    rule = ValidationRule(
        "assignment.diversion_unit", problem, remedy, F.col("listed").isNull(), F.col("diversion_unit")
    )
    return validator.check(joined, [rule])
