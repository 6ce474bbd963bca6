"""Covariates, segments and weights: what was true of an outcome unit before treatment.

Both `outcomes` and `population` may name them. They end up in the table `outcomes`.
"""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Outcomes, Population
from bipartite_spark.stages.blocks import column_prefix, place
from bipartite_spark.stages.edges.selection import SelectionBuilder
from bipartite_spark.tables import MISSING_SEGMENT

_FILL = "Fill it in for every unit, or leave the covariate out."


@dataclass(frozen=True)
class Attribute:
    """One covariate, segment or weight, with its `value` on each row of the source."""

    column: str
    """The user's name for it."""
    kind: str
    """Either "weight", or the map of `outcomes` that holds it: "covariates", "categories" or "segments"."""
    slot: str
    """The column that holds it in the scanned rows."""
    where: str
    """How a fault names it."""
    value: Column


def read_attributes(builder: SelectionBuilder, section: Outcomes | Population) -> list[Attribute]:
    """A block's attributes. A covariate is a number, a time as a number of days, or else a category."""
    found, prefix = [], column_prefix(builder.name)
    kind: str
    for setting in ("covariates", "segments"):
        for index, column in enumerate(getattr(section, setting)):
            if setting == "segments":
                kind, value = setting, F.coalesce(builder.text(column, setting, if_empty=None), F.lit(MISSING_SEGMENT))
            elif builder.is_time(column, setting):
                kind, value = setting, builder.days(column, setting, if_empty=_FILL)
            elif builder.is_numeric(column, setting):
                kind, value = setting, builder.number(column, setting, if_empty=_FILL)
            else:
                kind, value = "categories", builder.text(column, setting, if_empty=_FILL)
            slot = f"{prefix}_{setting}_{index}"
            found.append(Attribute(column, kind, slot, place(f"{builder.name}.{setting}", column), value))
    if column := section.weight:
        remedy = "Give each unit a weight of 0 or more."
        value = builder.number(column, "weight", if_empty=remedy)
        builder.forbid(value < 0, column, "weight", "is negative", remedy, value)
        found.append(Attribute(column, "weight", f"{prefix}_weight", place(f"{builder.name}.weight", column), value))
    return found


def texts_and_values(attributes: list[Attribute]) -> tuple[dict[str, Column], dict[str, Column]]:
    """The attributes as a selection takes them: those that are text, and those that are numbers, each by its slot."""
    texts = {each.slot: each.value for each in attributes if each.kind in ("categories", "segments")}
    return texts, {each.slot: each.value for each in attributes if each.slot not in texts}
