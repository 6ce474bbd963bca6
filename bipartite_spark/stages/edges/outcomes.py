"""The `outcomes` table: one row for each outcome unit and period or market, with its metrics and attributes.

`stage` calls `select_outcomes` for each block and `select_population` before the scan, and `outcome_table` after it. A
block's source holds either one ready row for each unit, or events that are aggregated here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Outcomes, Population
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.spark.operations import any_of
from bipartite_spark.stages.blocks import SourceBlocks, holds_events, place
from bipartite_spark.stages.columns import Conflict, Merge, as_map, as_table, distinct_values, one_row_each
from bipartite_spark.stages.edges.attributes import Attribute, texts_and_values
from bipartite_spark.stages.edges.metrics import CURRENT, BlockMetrics
from bipartite_spark.stages.edges.selection import SelectionBuilder, SourceSelection
from bipartite_spark.tables import MISSING_SEGMENT

_ONE_ROW = "Keep one row for each unit, or aggregate the rows as events: `metrics: {name: {sum: column}}`."
_TO_POPULATION = "Take it from `population`, with one row for each unit and its value from before treatment."
_DIFFER = "a unit has rows that differ"
_VARIES = "varies between a unit's events"


def select_outcomes(
    builder: SelectionBuilder,
    block: BlockMetrics,
    spans: Mapping[str, Column],
    attributes: list[Attribute],
    market: str | None,
) -> SourceSelection:
    """Select each row's unit, period and market, its metrics, and any exposure and attributes.

    Args:
        builder: That of one block of `outcomes`.
        block: That block's metrics.
        spans: What `block.select_spans` returned.
        attributes: The block's covariates, segments and weight.
        market: The column of markets, if there are any.
    """
    section = block.section
    keys = {
        "outcome_unit": builder.identifier(section.outcome_unit, "outcome_unit"),
        "period": builder.period(section.period),
        "market": builder.market(market),
    }
    if section.diversion_unit is not None:
        keys["diversion_unit"] = builder.identifier(section.diversion_unit, "diversion_unit")
    texts, values = texts_and_values(attributes)
    if section.exposure is not None:
        exposure = builder.number(section.exposure, "exposure", builder.current, if_empty="Give each unit an exposure.")
        values["exposure"] = F.when(builder.current, exposure)
    metrics = block.columns(builder, spans)
    if holds_events(section):
        return builder.build(keys, texts=texts | metrics.texts, values=values | metrics.values, amounts=metrics.amounts)
    # One digest is compared in place of every metric. The hash skips a null, so NaN, which no source holds, stands in.
    digest = F.xxhash64(*(F.coalesce(value + 0.0, F.lit(float("nan"))) for value in metrics.values.values()))
    return builder.build(keys, texts=texts, values={**values, **metrics.values, "digest": digest})


def select_population(builder: SelectionBuilder, section: Population, attributes: list[Attribute]) -> SourceSelection:
    """Select each row's unit, with its covariates, segments and weight."""
    texts, values = texts_and_values(attributes)
    keys = {"outcome_unit": builder.identifier(section.outcome_unit, "outcome_unit")}
    return builder.build(keys, texts=texts, values=values)


def is_reread(section: Outcomes, blocks: SourceBlocks) -> bool:
    """Whether the tables and counts need the rows of this block of `outcomes` more than once."""
    by_period = holds_events(section) and section.period is not None
    return by_period or blocks.joins_outcomes or blocks.has_markets or section.diversion_unit is not None


def outcome_table(
    rows: Mapping[str, DataFrame],
    blocks: Sequence[BlockMetrics],
    attributes: Mapping[str, list[Attribute]],
    has_markets: bool,
    validator: Validator,
) -> DataFrame:
    """Build the table `outcomes`. It has the units of the population or, without one, those of any block.

    Args:
        rows: The scanned rows of each block and of any "population", by their place in the settings.
        blocks: The blocks of `outcomes`.
        attributes: The covariates, segments and weights, under the same names as `rows`.
        has_markets: Whether a unit has a row for each market in which it has events. With none, it has one row.
        validator: Enforces that a unit's rows agree, and that it lacks no covariate, weight or exposure.
    """
    members = None
    if "population" in rows:
        conflicts = _conflicts(attributes["population"], "a unit's rows disagree", "Keep one row for each unit.")
        members = one_row_each(rows["population"], "outcome_unit", conflicts, {}, validator, within=())
    first = blocks[0]
    if first.section.period is not None:
        units = _by_period(rows[first.place], members, first, attributes[first.place], validator)
    else:
        keys = ["outcome_unit", "market"] if has_markets else ["outcome_unit"]
        parts = [_measured(rows[block.place], block, attributes[block.place], keys, validator) for block in blocks]
        units = reduce(lambda one, other: one.join(other, keys, "full"), parts)
        if members is not None:
            units = members.join(units, "outcome_unit", "left")
        for block in blocks:
            # What is true of a unit must hold in all its markets, and reach those in which this block has no row.
            if has_markets and attributes[block.place]:
                lasting = _lasting(block, attributes[block.place])
                own = one_row_each(rows[block.place], "outcome_unit", lasting, {}, validator, within=())
                units = units.join(own, "outcome_unit", "left")
    units = validator.check(units, _gaps(blocks, attributes, members is not None))
    columns: dict[str, Column] = {
        name: F.col(name) for name in ("outcome_unit", "period", "market", "exposure") if name in units.columns
    }
    everything = [each for own in attributes.values() for each in own]
    return as_table(units, "outcomes", **columns, **_metric_columns(blocks), **_attribute_columns(everything))


def _metric_columns(blocks: Sequence[BlockMetrics]) -> dict[str, Column]:
    metrics = [(block, name) for block in blocks for name in block.definitions]
    columns = {"metrics": as_map((name, block.value(name, CURRENT)) for block, name in metrics)}
    if any(block.earlier for block in blocks):
        columns["earlier"] = as_map((name, block.value(name, block.latest)) for block, name in metrics)
    if listed := [len(block.earlier) for block in blocks if block.section.lists_earlier_windows]:
        columns["earlier_windows"] = F.array(*(each for block in blocks for each in block.earlier_values(max(listed))))
    if steps := [each for block in blocks for each in block.step_values()]:
        columns["timeline"] = F.array(*steps)
    return columns


def _attribute_columns(attributes: Sequence[Attribute]) -> dict[str, Column]:
    columns = {"unit_weight": next((F.col(each.slot) for each in attributes if each.kind == "weight"), F.lit(None))}
    for kind in ("covariates", "categories"):
        columns[kind] = as_map((each.column, F.col(each.slot)) for each in attributes if each.kind == kind)
    columns["segments"] = as_map(
        (each.column, F.coalesce(each.slot, F.lit(MISSING_SEGMENT))) for each in attributes if each.kind == "segments"
    )
    return columns


def _conflicts(attributes: Sequence[Attribute], problem: str, remedy: str) -> dict[str, Conflict]:
    return {each.slot: Conflict(each.where, problem, remedy) for each in attributes}


def _lasting(block: BlockMetrics, attributes: Sequence[Attribute]) -> dict[str, Conflict]:
    """The columns on which all the rows of a unit must agree."""
    if holds_events(block.section):
        return _conflicts(attributes, _VARIES, _TO_POPULATION)
    return _conflicts(attributes, _DIFFER, _ONE_ROW)


def _one_row(
    rows: DataFrame,
    block: BlockMetrics,
    constants: Mapping[str, Conflict],
    merges: Mapping[str, Merge],
    within: Sequence[str],
    validator: Validator,
) -> DataFrame:
    """Merge a block's rows. They must agree on any exposure and, if they are ready rows, on the metrics."""
    is_ready, constants = not holds_events(block.section), dict(constants)
    if block.section.exposure is not None:
        told = (_DIFFER, _ONE_ROW) if is_ready else (_VARIES, "Give each unit one exposure.")
        constants["exposure"] = Conflict(place("outcomes.exposure", block.section.exposure), *told)
    if is_ready:
        constants["digest"] = Conflict(f"{block.place}.metrics", _DIFFER, _ONE_ROW)
    merged = one_row_each(rows, "outcome_unit", constants, merges, validator, is_ready, within=within)
    return merged.drop("digest")


def _measured(
    rows: DataFrame, block: BlockMetrics, attributes: Sequence[Attribute], keys: Sequence[str], validator: Validator
) -> DataFrame:
    """One block, with a row for each value of the keys. It has the attributes only where that is one for each unit."""
    lasting = {} if "market" in keys else _lasting(block, attributes)
    merges = block.merges([CURRENT, *block.earlier]) | block.step_merges()
    return _one_row(rows, block, lasting, merges, keys[1:], validator)


def _by_period(
    rows: DataFrame,
    members: DataFrame | None,
    block: BlockMetrics,
    attributes: Sequence[Attribute],
    validator: Validator,
) -> DataFrame:
    """The only block, with a row for each unit and period."""
    lasting, units = _lasting(block, attributes), members
    if holds_events(block.section):
        own = one_row_each(rows, "outcome_unit", lasting, block.merges(block.earlier), validator, within=())
        units, lasting = own if members is None else members.join(own, "outcome_unit", "left"), {}
    by_period = _one_row(rows, block, lasting, block.merges([CURRENT]), ["period"], validator)
    if units is None:
        return by_period
    # A period without events is a zero. Leaving it out would select the rows by their outcome.
    where = place("outcomes.period", block.section.period)
    periods = distinct_values(rows, "period", "periods", where, "Use longer periods, such as days or weeks.")
    units = units.withColumn("period", F.explode(F.array(*map(F.lit, periods)).cast("array<string>")))
    return units.join(by_period, ["outcome_unit", "period"], "left")


def _gaps(
    blocks: Sequence[BlockMetrics], attributes: Mapping[str, list[Attribute]], has_population: bool
) -> list[ValidationRule]:
    """Rules against the values that a unit lacks because it has no row to take them from."""
    unit, rules = F.col("outcome_unit"), []
    dropping = [block for block in blocks if block.section.missing == "drop"]
    is_kept = ~any_of([F.lit(False), *(F.col(slot).isNull() for block in dropping for slot in block.merges([CURRENT]))])
    for block in blocks:
        problem = f"is unknown for a unit that has no row in `{block.place}`"
        if has_population or len(blocks) > 1:
            rules += [
                ValidationRule(each.where, problem, _TO_POPULATION, F.col(each.slot).isNull() & is_kept, unit)
                for each in attributes[block.place]
                if each.kind != "segments"
            ]
        if block.section.exposure is not None:
            where, remedy = place("outcomes.exposure", block.section.exposure), "Give each unit a row in each period."
            rules.append(ValidationRule(where, problem, remedy, F.col("exposure").isNull(), unit))
    return rules
