"""Each outcome unit's sums over its edges: exposure, strength, confounders and the terms of the design.

`stage.unit_rows` has them joined to the outcomes. Columns that repeat for each treated arm, confounder, segment or
unit set aside end in its index.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.spark.operations import entry, grouped, position_in
from bipartite_spark.stages.diversion_units import (
    diversion_key,
    hash_in_period,
    randomised_unit,
    segment_positions,
    takes_part,
)
from bipartite_spark.stages.inputs import InputMetadata, Inputs
from bipartite_spark.stages.units.aggregation import UnitAggregation
from bipartite_spark.stages.units.spec import UnitSpec

_SUMMED_AS_THEY_ARE = ("degree", "confounder_", "covered_", "adopted_", "aside_")


def edge_sums(
    inputs: Inputs, spec: UnitSpec, assignment: Assignment | None, validator: Validator, outcomes: DataFrame | None
) -> DataFrame:
    """Aggregate the edges to one row for each outcome unit that has any, in each period or market.

    Args:
        inputs: Its `edges` and `diversion_units` are read.
        spec: Which sums and lists are needed.
        assignment: Says what was randomised as one, and whether edges may lead to units that it does not list.
        validator: Enforces the latter.
        outcomes: Rows to join in the same shuffle. With a population, only their units are kept.

    Returns:
        The unit's keys, its sums, and its lists of links, which spare the estimates a join of edges to units.
    """
    lists = {"link_keys": ("key", "weight"), "link_weights": ("weight", "weight")}
    if spec.lists_probabilities:
        lists["link_probabilities"] = ("chance_0", "weight")
    if spec.has_realized:
        lists |= {"realized_keys": ("key", "realized"), "realized_weights": ("realized", "realized")}
    columns = list(dict.fromkeys(segment.column for segment in spec.diversion_segments))
    places = [columns.index(segment.column) for segment in spec.diversion_segments]
    aggregation = UnitAggregation(spec.keys, partial(_terms, max(len(inputs.metadata.arms), 1), places), lists)
    size = inputs.edges.count() + (0 if outcomes is None else inputs.outcomes.count())
    only_listed = outcomes is not None and spec.has_population
    return aggregation.of(_pairs(inputs, spec, assignment, validator), size, outcomes, only_listed)


def _terms(arms: int, segment_columns: Sequence[int], pair: Mapping[str, Any]) -> dict[str, Any]:
    """What a pair adds to its outcome unit's sums. `segment_columns` has the index of each segment's column."""
    weight, realized = pair["weight"], pair.get("realized")
    terms = {"strength": weight, "squared_strength": weight * weight}
    terms |= {name: pair[name] for name in pair if name.startswith(_SUMMED_AS_THEY_ARE)}
    if realized is not None:
        terms["realized_strength"] = realized
    for arm in range(arms):
        treatment = pair[f"treatment_{arm}"]
        terms[f"planned_{arm}"] = weight * treatment
        if (chance := pair.get(f"chance_{arm}")) is not None:
            deviation = weight * (treatment - chance)
            terms |= {f"expected_{arm}": weight * chance, f"variation_{arm}": deviation * deviation}
        if realized is not None:
            terms[f"realized_{arm}"] = pair["treated_weight"] if "treated_weight" in pair else realized * treatment
    if "variance" in pair:
        terms["exposure_variance"] = weight * weight * pair["variance"]
    by_segment = {"strength": weight, "exposure": terms["planned_0" if realized is None else "realized_0"]}
    if realized is not None:
        by_segment["realized_strength"] = realized
    for position, place in enumerate(segment_columns):
        is_member = pair[f"segment_{place}"] == position
        terms |= {f"segment_{name}_{position}": value * is_member for name, value in by_segment.items()}
    return terms


def _pairs(inputs: Inputs, spec: UnitSpec, assignment: Assignment | None, validator: Validator) -> DataFrame:
    """A row for each outcome unit and diversion unit, or cluster. Outside the test, `key` and the weights are 0."""
    design = _design(inputs.metadata, spec)
    joined = _with_design(inputs, spec, design, assignment, validator)
    added = _added(spec)
    numbers = {name: F.col(name) for name in ("key", *design)} | added
    keys = spec.keys
    pairs = joined.select(*keys, *(F.coalesce(value, F.lit(0)).alias(name) for name, value in numbers.items()))
    if spec.has_realized or (assignment and assignment.cluster):
        merged = [*(F.max(name).alias(name) for name in design), *(F.sum(name).alias(name) for name in added)]
        pairs = grouped(pairs, *keys, "key", shuffle_first="outcome_unit").agg(*merged)
    if spec.has_realized:
        pairs = pairs.withColumn("covered_strength", F.when(F.col("weight") > 0, F.col("realized")).otherwise(0.0))
    return pairs


def _design(metadata: InputMetadata, spec: UnitSpec) -> dict[str, Column]:
    """The columns of `diversion_units` that all members of a cluster share, as numbers."""
    if spec.has_entry:
        shares = {"treatment_0": "treatment", "chance_0": "expected_treatment", "variance": "treatment_variance"}
        design = {name: F.col(column) for name, column in shares.items()}
    elif metadata.arms:
        design = {f"treatment_{i}": (F.col("arm") == arm).cast("double") for i, arm in enumerate(metadata.arms)}
        design |= {f"chance_{i}": entry("probabilities", arm) for i, arm in enumerate(metadata.arms)}
    else:
        design = {"treatment_0": F.col("treatment")}
    return design | segment_positions(spec.diversion_segments)


def _added(spec: UnitSpec) -> dict[str, Column]:
    """What an edge adds to its pair, or null for nothing. The members of a cluster may differ in these."""
    is_planned = F.col("graph") == "edges" if spec.has_realized else F.lit(True)
    is_inside, weight = F.col("key").isNotNull(), F.col("weight")
    added = {"weight": F.when(is_planned & is_inside, weight), "degree": F.when(is_planned & is_inside, 1)}
    observed = added["weight"]
    if spec.has_realized:
        added["realized"] = observed = F.when(~is_planned & is_inside, weight)
    treated = observed * F.col("treatment_0")
    if spec.has_realized and spec.has_entry:
        added["treated_weight"] = treated = F.when(~is_planned & is_inside, F.col("treated_weight"))
    if spec.has_adoption:
        added["adopted_exposure"] = treated * F.col("adopted")
    for i in range(len(spec.confounders)):
        added[f"confounder_{i}"] = F.when(is_planned, F.col(f"confounder_{i}"))
    for i in range(len(spec.set_aside)):
        added[f"aside_{i}"] = F.when(is_planned & (F.col("aside") == i), weight)
    return added


def _with_design(
    inputs: Inputs, spec: UnitSpec, design: Mapping[str, Column], assignment: Assignment | None, validator: Validator
) -> DataFrame:
    """The edges, each with what its diversion unit was given."""
    metadata = inputs.metadata
    # Spark joins on one number much faster than on text.
    identity = hash_in_period("diversion_unit", assignment)
    columns = {
        "listed": identity,
        "key": F.when(takes_part(metadata, spec.set_aside), diversion_key(assignment)),
        **design,
        **{f"confounder_{i}": entry("confounders", name) for i, name in enumerate(spec.confounders)},
    }
    if spec.has_adoption:
        columns["adopted"] = F.col("adopted")
    if spec.set_aside:
        columns["aside"] = F.when(takes_part(metadata), position_in(randomised_unit(), spec.set_aside))
    diversion = inputs.diversion_units.select(*(value.alias(name) for name, value in columns.items()))
    # No engine leaves out the columns that are not needed once a validator stands in its way.
    unused = {"period": not spec.has_periods, "market": not spec.has_markets, "graph": not spec.has_realized}
    unused["treated_weight"] = not (spec.has_realized and spec.has_entry)
    joined = inputs.edges.drop(*filter(unused.__getitem__, unused)).join(diversion, identity == F.col("listed"), "left")
    if not assignment or assignment.unlisted != "refuse":
        return joined
    remedy = "Add them to the assignment or, if they were not in the test, set assignment.unlisted: outside."
    problem = "edges lead to diversion units that are not in the assignment"
    rule = ValidationRule(
        "assignment.diversion_unit", problem, remedy, F.col("listed").isNull(), F.col("diversion_unit")
    )
    return validator.check(joined, [rule])


def edges_in_test(inputs: Inputs, spec: UnitSpec, assignment: Assignment | None) -> DataFrame:
    """The entries of W, one for each edge: `outcome_unit`, `weight`, and the `key` and id (`unit`) of what it leads to.

    They are the rows of `edges` that link an outcome unit that counts to a diversion unit that takes part.
    """
    identity = hash_in_period("diversion_unit", assignment)
    diversion = inputs.diversion_units.where(takes_part(inputs.metadata, spec.set_aside)).select(
        identity.alias("listed"), diversion_key(assignment).alias("key"), randomised_unit().alias("unit")
    )
    edges = inputs.edges.where(F.col("graph") == "edges")
    if spec.has_population:
        edges = edges.join(inputs.outcomes.select("outcome_unit"), "outcome_unit", "left_semi")
    return edges.join(diversion, identity == F.col("listed")).select("outcome_unit", "weight", "key", "unit")
