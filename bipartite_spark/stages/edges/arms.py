"""The arms of an experiment: what each is called, and its chance. `assignment` builds its table from these."""

from __future__ import annotations

import re

from pyspark.sql import Column
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.tables import CONTROL, TREATED

ROUNDING = 1e-9
"""How far chances may miss a sum of 1."""

_WHOLE = r"^(-?\d+)\.0+$"
_BINARY = {"0": CONTROL, "false": CONTROL, "1": TREATED, "true": TREATED}


def spelled_alike(label: str) -> str:
    """One spelling for a label that files store as a number or a boolean: 1.0 is 1, and True is true."""
    return label.lower() if label.lower() in ("true", "false") else re.sub(_WHOLE, r"\1", label)


def arm_column(label: Column, section: Assignment) -> Column:
    """The arm of each row. Without `control`, it is null for a label that is neither 0 nor 1."""
    lower = F.lower(label)
    label = F.when(lower.isin("true", "false"), lower).otherwise(F.regexp_replace(label, _WHOLE, "$1"))
    if section.control is not None:
        return label
    arm = F.lit(None).cast("string")
    for spelling, name in _BINARY.items():
        arm = F.when(label == spelling, name).otherwise(arm)
    return arm


def control_arm(section: Assignment) -> str:
    """The control arm's label, as the stored tables spell it."""
    return CONTROL if section.control is None else spelled_alike(section.control)


def stated_chances(section: Assignment) -> dict[str, float] | None:
    """Every arm's chance where `probability` is a map of arms, and otherwise None.

    Raises:
        InputError: If the map names an arm twice, or its chances do not add up to 1.
    """
    if not section.arm_chances:
        return None
    where, control = "assignment.probability", control_arm(section)
    chances = {spelled_alike(label): chance for label, chance in section.arm_chances.items()}
    if len(chances) < len(section.arm_chances):
        raise InputError(Fault(where, "names one arm twice", "Give each arm one chance."))
    rest = 1 - sum(chances.values())
    chances.setdefault(control, rest if rest > ROUNDING else 0.0)
    total = sum(chances.values())
    if abs(total - 1) > ROUNDING:
        remedy = "Give chances from 0 to 1 that add up to 1, or leave out the control arm, which then takes the rest."
        raise InputError(Fault(where, f"is not a distribution: its chances add up to {total:.10g}", remedy))
    return {arm: chance for arm, chance in chances.items() if chance > 0 or arm == control}


def equal_chances(chance: Column, control: str, treated: list[str]) -> dict[str, Column]:
    """Every arm's chance, where each treated arm has the same one."""
    rest = 1 - chance * len(treated)
    if len(treated) > 1:
        rest = F.when(F.abs(rest) > ROUNDING, rest).otherwise(0.0)
    return {control: rest, **dict.fromkeys(treated, chance)}
