"""Covariates and segments: what was true of an outcome unit before treatment."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Outcomes, Population
from bipartite_spark.stages.edges.selection import SelectionBuilder, place
from bipartite_spark.tables import MISSING_SEGMENT

_FILL = "Fill it in for every unit, or leave the covariate out."


@dataclass(frozen=True)
class Attribute:
    column: str
    """The user's name for it."""
    kind: str
    """The map of `outcomes` that holds it: "covariates", "categories" or "segments"."""
    slot: str
    where: str
    value: Column


def read_attributes(reader: SelectionBuilder, section: Outcomes | Population) -> list[Attribute]:
    """A block's covariates and segments. A covariate is a number, a time as a number of days, or else a category."""
    found = []
    kind: str
    for setting in ("covariates", "segments"):
        for index, column in enumerate(getattr(section, setting)):
            if setting == "segments":
                kind, value = setting, F.coalesce(reader.text(column, setting, if_empty=None), F.lit(MISSING_SEGMENT))
            elif reader.is_time(column, setting):
                kind, value = setting, reader.days(column, setting, if_empty=_FILL)
            elif reader.is_numeric(column, setting):
                kind, value = setting, reader.number(column, setting, if_empty=_FILL)
            else:
                kind, value = "categories", reader.text(column, setting, if_empty=_FILL)
            slot = f"{reader.name}_{setting}_{index}"
            found.append(Attribute(column, kind, slot, place(f"{reader.name}.{setting}", column), value))
    return found


def texts_and_values(attributes: list[Attribute]) -> tuple[dict[str, Column], dict[str, Column]]:
    texts = {each.slot: each.value for each in attributes if each.kind != "covariates"}
    return texts, {each.slot: each.value for each in attributes if each.kind == "covariates"}
