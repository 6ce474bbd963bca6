"""The `diversion_units` table: what each diversion unit was given, and by what chance.

`stage` calls `select_assignment` before the scan, and `diversion_table` on the rows that it gives.
"""

from __future__ import annotations

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.stages.blocks import is_experiment, place
from bipartite_spark.stages.columns import Conflict, as_map, as_table, distinct_values, one_row_each
from bipartite_spark.stages.edges import arms
from bipartite_spark.stages.edges.selection import SelectionBuilder, SourceSelection
from bipartite_spark.stages.edges.window_checks import RAMP_REMEDY
from bipartite_spark.tables import TREATED

_FILL = "Give each diversion unit a value, or leave such rows out with `where`."
_TOO_MANY = "Check that this is the column of arms, or analyse a few arms at a time."
_RAMP = f"Set `period` if the assignment changes by design. Was the test ramped up? {RAMP_REMEDY}"


def _chance_column(section: Assignment) -> str | None:
    return section.probability if isinstance(section.probability, str) and is_experiment(section) else None


def arms_come_from_rows(section: Assignment) -> bool:
    """Whether the rows must be read once to learn the arms, before their chances can be filled in."""
    return is_experiment(section) and section.control is not None and not isinstance(section.probability, dict)


def select_assignment(builder: SelectionBuilder, section: Assignment) -> SourceSelection:
    """Select each row's diversion unit, its arm or dose, and any chance, cluster, block and confounders."""
    keys = {
        "diversion_unit": builder.identifier(section.diversion_unit, "diversion_unit"),
        "period": builder.period(section.period),
    }
    texts, values = {}, {}
    if is_experiment(section):
        texts["arm"] = _arm(builder, section)
    else:
        values["treatment"] = builder.number(section.treatment, "treatment", if_empty=_FILL)
    if column := _chance_column(section):
        chance = values["probability"] = builder.number(column, "probability", if_empty=_FILL)
        remedy = "Give each unit's chance of treatment as a share, not a percentage."
        builder.forbid((chance < 0) | (chance > 1), column, "probability", "is not from 0 to 1", remedy, chance)
    for setting in ("cluster", "block"):
        if column := getattr(section, setting):
            texts[setting] = builder.identifier(column, setting)
    for index, column in enumerate(section.confounders):
        values[f"confounder_{index}"] = builder.number(column, "confounders", if_empty=_FILL)
    return builder.build(keys, texts=texts, values=values)


def _arm(builder: SelectionBuilder, section: Assignment) -> Column:
    label = builder.text(section.treatment, "treatment", if_empty=_FILL)
    arm = arms.arm_column(label, section)
    if section.control is None:
        remedy = "Set assignment.control to the control arm's label, or `probability: unknown` for observational doses."
        unknown = label.isNotNull() & arm.isNull()
        builder.forbid(unknown, section.treatment, "treatment", "is not 0, 1, true or false", remedy, label)
    try:
        stated = arms.stated_chances(section)
    except InputError as error:
        builder.faults += error.faults
        return arm
    if stated is not None:
        problem = "is an arm to which assignment.probability gives no chance"
        remedy = "Add the arm to the map, or correct its label."
        builder.forbid(~arm.isin(list(stated)), section.treatment, "treatment", problem, remedy, label)
    return arm


def diversion_table(rows: DataFrame, section: Assignment, validator: Validator) -> tuple[DataFrame, list[str]]:
    """Build the table `diversion_units`, without its metrics.

    Args:
        rows: The scanned rows of `select_assignment`.
        section: The block `assignment`.
        validator: Enforces that a unit's rows, and a cluster's units, agree.

    Returns:
        The table, and the treated arms that have a chance, sorted. Observational data has no arms.
    """
    units = one_row_each(rows, "diversion_unit", _conflicts(section), {}, validator)
    if section.cluster is not None:
        units = _whole_clusters(units, section, validator)
    columns = {name: F.col(name) for name in units.columns}
    columns["confounders"] = as_map((name, F.col(f"confounder_{i}")) for i, name in enumerate(section.confounders))
    if not is_experiment(section):
        return as_table(units, "diversion_units", probabilities=F.lit(None), **columns), []

    control = arms.control_arm(section)
    chances = _chances(rows, section)
    arm, unit = F.col("arm"), F.col("diversion_unit")
    columns["probabilities"] = as_map(chances.items())
    columns["treatment"] = (arm != control).cast("double")
    treated = sorted(set(chances) - {control})
    where = "assignment.probability"
    excess = ValidationRule(
        where,
        f"adds up to more than 1 over the {len(treated)} treated arms",
        "A number or a column is the chance of each treated arm. Give a map from arm to chance if they differ.",
        (chances[control] < 0) & F.lit(len(treated) > 1),
        unit,
    )
    impossible = ValidationRule(
        where,
        "gives a diversion unit no chance of the arm that it is in",
        "Correct its arm or its chance. A chance of 0 or 1 marks a unit that is outside the test.",
        F.try_element_at(columns["probabilities"], arm) == 0,
        unit,
    )
    return as_table(validator.check(units, [excess, impossible]), "diversion_units", **columns), treated


def _chances(rows: DataFrame, section: Assignment) -> dict[str, Column]:
    if (stated := arms.stated_chances(section)) is not None:
        return {arm: F.lit(chance) for arm, chance in stated.items()}
    control, treated = arms.control_arm(section), [TREATED]
    if arms_come_from_rows(section):
        labels = distinct_values(rows, "arm", "arms", place("assignment.treatment", section.treatment), _TOO_MANY)
        treated = [label for label in labels if label != control]
        if labels and control not in labels:
            problem = f"no unit is in the arm {control!r}; the arms are {', '.join(map(repr, labels))}"
            raise InputError(Fault("assignment.control", problem, "Give the label as the data spells it."))
    chance = F.col("probability") if _chance_column(section) else F.lit(section.probability)
    return arms.equal_chances(chance, control, treated)


def _conflicts(section: Assignment) -> dict[str, Conflict]:
    where = place("assignment.treatment", section.treatment)
    if is_experiment(section):
        conflicts = {"arm": Conflict(where, "a diversion unit is in two arms", _RAMP)}
    else:
        conflicts = {"treatment": Conflict(where, "a diversion unit has two treatments", _RAMP)}
    others = [
        ("probability", "probability", _chance_column(section)),
        ("cluster", "cluster", section.cluster),
        ("block", "block", section.block),
        *((f"confounder_{index}", "confounders", name) for index, name in enumerate(section.confounders)),
    ]
    for name, setting, column in others:
        if column is not None:
            remedy = _RAMP if name == "probability" else "Keep one value for each diversion unit."
            conflicts[name] = Conflict(place(f"assignment.{setting}", column), "a unit's rows disagree", remedy)
    return conflicts


def _whole_clusters(units: DataFrame, section: Assignment, validator: Validator) -> DataFrame:
    """The same units, of which those in one cluster must have been randomised as one."""
    shared = {"arm": "arms", "probability": "probabilities", "block": "blocks"}
    shared = {name: plural for name, plural in shared.items() if name in units.columns}
    cluster = Window.partitionBy("cluster", "period")
    marked = units.withColumns({f"first_{name}": F.min(name).over(cluster) for name in shared})
    where = place("assignment.cluster", section.cluster)
    remedy = "A cluster is randomised as a whole: name the column that was, or leave `cluster` out."
    rules = [
        ValidationRule(where, f"a cluster has units in different {plural}", remedy, mixed, F.col("cluster"))
        for name, plural in shared.items()
        for mixed in [F.col(name) != F.col(f"first_{name}")]
    ]
    return validator.check(marked, rules).select(*units.columns)
