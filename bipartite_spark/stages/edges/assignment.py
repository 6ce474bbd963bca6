"""The `diversion_units` table: what each diversion unit was given, and by what chance.

`stage` calls `select_assignment` before the scan, and `read_assignment` on the rows that it gives. What `since` adds is
in `entry`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.assignment_rules import AFTER_THE_LAST_ENTRY, ONE_TREATED_ARM
from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.spark.operations import any_of
from bipartite_spark.stages.blocks import SourceBlocks, is_experiment, place
from bipartite_spark.stages.columns import Conflict, as_map, as_table, distinct_values, named_map, one_row_each
from bipartite_spark.stages.edges import arms, entry
from bipartite_spark.stages.edges.assignment_checks import conflicts_check, entry_checks
from bipartite_spark.stages.edges.entry import Timing
from bipartite_spark.stages.edges.selection import SelectionBuilder, SourceSelection
from bipartite_spark.stages.inputs import CheckRow
from bipartite_spark.tables import MISSING_SEGMENT, TREATED

_FILL = "Give each diversion unit a value, or leave such rows out with `where`."
_TOO_MANY = "Check that this is the column of arms, or analyse a few arms at a time."
_RAMP = "Set `period` if the assignment changes by design, or `since` if the test was ramped up."


@dataclass(frozen=True)
class Assigned:
    """What the block `assignment` gives the rest of the stage."""

    table: DataFrame
    """The table `diversion_units`, without its metrics."""
    control: str | None = None
    arms: tuple[str, ...] = ()
    """The treated arms that have a chance, sorted. Observational data has no arms."""
    treated_from: DataFrame | None = None
    """With `since`, each treated `diversion_unit` in the test, and under this name the day when its treatment began."""
    checks: Callable[[DataFrame], list[CheckRow]] = lambda edges: []
    """Computes rows for `checks` from the stored `edges`. Call it once every arm is known to have units."""


def _chance_column(section: Assignment) -> str | None:
    return section.probability if isinstance(section.probability, str) and is_experiment(section) else None


def _arms_come_from_rows(section: Assignment) -> bool:
    return is_experiment(section) and section.control is not None and not section.arm_chances


def assignment_is_reread(section: Assignment) -> bool:
    """Whether the rows are needed more than once: to learn the arms or the stages, or for the checks."""
    return _arms_come_from_rows(section) or section.since is not None or section.conflicts == "outside"


def select_assignment(builder: SelectionBuilder, section: Assignment) -> SourceSelection:
    """Select each row's diversion unit, its arm or dose, and the other columns that the block names."""
    keys = {
        "diversion_unit": builder.identifier(section.diversion_unit, "diversion_unit"),
        "period": builder.period(section.period),
    }
    texts, values = {}, {}
    if is_experiment(section):
        texts["arm"] = _arm(builder, section)
        is_treated = texts["arm"] != arms.control_arm(section)
        if section.since:
            values["since"] = _since(builder, section, section.since, is_treated)
        if section.adopted:
            values["adopted"] = _adopted(builder, section.adopted, is_treated, keys["diversion_unit"])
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
    for index, column in enumerate(section.segments):
        texts[f"segment_{index}"] = F.coalesce(builder.text(column, "segments", if_empty=None), F.lit(MISSING_SEGMENT))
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


def _since(builder: SelectionBuilder, section: Assignment, column: str, is_treated: Column) -> Column:
    """When each row's arm began. In a ramp, a control without a time was there from the start."""
    if not section.stages:
        remedy = f"Give both arms a time: for a control, when it would have been treated. {entry.GIVE_STAGES}"
        return builder.days(column, "since", if_empty=remedy)
    since = builder.days(column, "since", if_empty=None)
    remedy = "Give the time at which its treatment began. Only a control may be without one."
    builder.forbid(is_treated & since.isNull(), column, "since", "has no time for a treated unit", remedy, F.lit(None))
    return F.coalesce(since, F.lit(entry.ALWAYS))


def _adopted(builder: SelectionBuilder, column: str, is_treated: Column, unit: Column) -> Column:
    """Whether each row's unit took the treatment up. A control had no offer, so its cell may be empty."""
    adopted = builder.number(column, "adopted", if_empty=None)
    remedy = "Give 1 for a unit that took the treatment up, and 0 for one that did not."
    builder.forbid((adopted != 0) & (adopted != 1), column, "adopted", "is not 0, 1, true or false", remedy, adopted)
    builder.forbid(is_treated & adopted.isNull(), column, "adopted", "is empty for a treated unit", remedy, unit)
    remedy = (
        "The effect of adopting is estimated only where controls cannot adopt. Remove `adopted`, which leaves the "
        "effect of the offer. Do not leave these units out: that would bias it."
    )
    builder.forbid(~is_treated & (adopted == 1), column, "adopted", "is 1 for a unit in control", remedy, unit)
    return F.coalesce(adopted, F.lit(0.0))


def read_assignment(rows: DataFrame, section: Assignment, blocks: SourceBlocks, validator: Validator) -> Assigned:
    """Reduce the assignment's rows to one for each diversion unit, and period.

    Args:
        rows: The scanned rows of `select_assignment`.
        section: The block `assignment`.
        blocks: All the blocks, for the windows that `since` is set against.
        validator: Enforces that a unit's rows, and a cluster's units, agree.

    Raises:
        InputError: If the arms, or the stages in a column of chances, do not fit the settings.
    """
    if not is_experiment(section):
        conflict = Conflict(
            place("assignment.treatment", section.treatment), "a diversion unit has two treatments", _RAMP
        )
        units = one_row_each(rows, "diversion_unit", {"treatment": conflict, **_constants(section)}, {}, validator)
        return Assigned(_as_table(units, section, probabilities=F.lit(None)))

    timing = None
    if section.since:
        timing = Timing.of(blocks)
        rows = entry.before_the_end(rows, timing)
        stages = entry.logged_stages(rows, section, timing) if _chance_column(section) else section.stages
        timing = timing.with_stages(stages)
    control, chances = arms.control_arm(section), _chances(rows, section, timing)
    treated = tuple(sorted(set(chances) - {control}))
    if timing and len(treated) > 1:
        problem = f"cannot be used with several treated arms, and there are {', '.join(map(repr, treated))}"
        raise InputError(Fault("assignment.since", problem, f"{ONE_TREATED_ARM} {AFTER_THE_LAST_ENTRY}"))
    units = _randomised_units(rows, section, timing, validator)

    # A unit without an arm is outside the test: it has conflicting rows, or it entered after the window.
    arm = F.col("arm")
    chances = {name: F.when(arm.isNull(), float(name == control)).otherwise(own) for name, own in chances.items()}
    is_drawn = (chances[control] > 0) & (chances[control] < 1)
    units = units.withColumns({"chance": 1 - chances[control], "takes_part": is_drawn})
    columns = {"treatment": F.coalesce((arm != control).cast("double"), F.lit(0.0))}
    if timing:
        columns = entry.shares(timing, F.col("chance"))
    checked = validator.check(units, _chance_rules(chances, control))

    def checks(edges: DataFrame) -> list[CheckRow]:
        found = entry_checks(units, section, timing, blocks.baseline_end) if timing else []
        return [*found, conflicts_check(units, edges, section)] if section.conflicts == "outside" else found

    table = _as_table(checked, section, probabilities=as_map(chances.items()), **columns)
    times = units.where("takes_part").select("diversion_unit", "treated_from").dropna() if timing else None
    return Assigned(table, control, treated, times, checks)


def _as_table(units: DataFrame, section: Assignment, **columns: Column) -> DataFrame:
    columns["confounders"] = as_map((name, F.col(f"confounder_{i}")) for i, name in enumerate(section.confounders))
    segments = (F.col(f"segment_{index}") for index in range(len(section.segments)))
    columns["segments"] = named_map(section.segments, segments, "string")
    return as_table(units, "diversion_units", **{name: F.col(name) for name in units.columns} | columns)


def _randomised_units(rows: DataFrame, section: Assignment, timing: Timing | None, validator: Validator) -> DataFrame:
    """Each unit's last `arm`, whether it `is_conflict` and, with `since`, its history. A conflict keeps neither."""
    constants, control = _constants(section), arms.control_arm(section)
    if timing:
        if timing.stages:
            constants.pop("probability", None)
        rows = entry.with_times(rows, control).withColumn("arm", F.when(F.col("arm") != control, F.col("arm")))
        units = one_row_each(rows, "diversion_unit", constants, {"arm": F.min, **entry.MERGES}, validator)
        units = units.withColumn("arm", F.coalesce("arm", F.when(F.col("entered").isNotNull(), control)))
        units, rules = entry.with_entries(units, timing), entry.history_rules(section, timing)
    else:
        rows = rows.withColumn("other_arm", F.col("arm"))
        units = one_row_each(rows, "diversion_unit", constants, {"arm": F.min, "other_arm": F.max}, validator)
        where, problem = place("assignment.treatment", section.treatment), "a diversion unit is in two arms"
        remedy = f"{_RAMP} If a few were logged so by mistake, set `conflicts: outside`."
        rules = [ValidationRule(where, problem, remedy, F.col("arm") != F.col("other_arm"), F.col("diversion_unit"))]
    if section.conflicts == "refuse":
        units = validator.check(units, rules)
    is_conflict = F.coalesce(any_of([rule.broken for rule in rules]), F.lit(False))
    if section.cluster is not None:
        # Left out alone, a unit would still share its cluster's treatment, and pass its effect to the others.
        is_conflict = F.max(is_conflict.cast("int")).over(Window.partitionBy("cluster", "period")) == 1
    cleared = [name for name in ("arm", "entered", "treated_from", "chance_from", "adopted") if name in units.columns]
    units = units.withColumn("is_conflict", is_conflict)
    units = units.withColumns({name: F.when(~F.col("is_conflict"), F.col(name)) for name in cleared})
    return units if section.cluster is None else _whole_clusters(units, section, timing, validator)


def _chances(rows: DataFrame, section: Assignment, timing: Timing | None) -> dict[str, Column]:
    """Every arm's chance. In a ramp, that of the last stage."""
    if (stated := arms.stated_chances(section)) is not None:
        return {arm: F.lit(chance) for arm, chance in stated.items()}
    control, treated = arms.control_arm(section), [TREATED]
    if _arms_come_from_rows(section):
        labels = distinct_values(rows, "arm", "arms", place("assignment.treatment", section.treatment), _TOO_MANY)
        treated = [label for label in labels if label != control]
        if labels and control not in labels:
            problem = f"no unit is in the arm {control!r}; the arms are {', '.join(map(repr, labels))}"
            raise InputError(Fault("assignment.control", problem, "Give the label as the data spells it."))
    if timing and timing.stages:
        return arms.equal_chances(F.lit(timing.stages[-1][1]), control, treated)
    chance = F.col("probability") if _chance_column(section) else F.lit(section.probability)
    return arms.equal_chances(chance, control, treated)


def _chance_rules(chances: dict[str, Column], control: str) -> list[ValidationRule]:
    where, unit, treated = "assignment.probability", F.col("diversion_unit"), len(chances) - 1
    excess = ValidationRule(
        where,
        f"adds up to more than 1 over the {treated} treated arms",
        "A number or a column is the chance of each treated arm. Give a map from arm to chance if they differ.",
        (chances[control] < 0) & F.lit(treated > 1),
        unit,
    )
    impossible = ValidationRule(
        where,
        "gives a diversion unit no chance of the arm that it is in",
        "Correct its arm or its chance. A chance of 0 or 1 marks a unit that is outside the test.",
        any_of([(F.col("arm") == arm) & (chance == 0) for arm, chance in chances.items()]),
        unit,
    )
    return [excess, impossible]


def _constants(section: Assignment) -> dict[str, Conflict]:
    """The columns, other than the treatment, on which a unit's rows must agree."""
    one_value = "Keep one value for each diversion unit."
    columns = [
        ("probability", "probability", _chance_column(section), _RAMP),
        ("cluster", "cluster", section.cluster, one_value),
        ("block", "block", section.block, one_value),
        ("adopted", "adopted", section.adopted, one_value),
        *((f"confounder_{i}", "confounders", name, one_value) for i, name in enumerate(section.confounders)),
        *((f"segment_{i}", "segments", name, one_value) for i, name in enumerate(section.segments)),
    ]
    return {
        name: Conflict(place(f"assignment.{setting}", column), "a unit's rows disagree", remedy)
        for name, setting, column, remedy in columns
        if column is not None
    }


def _whole_clusters(units: DataFrame, section: Assignment, timing: Timing | None, validator: Validator) -> DataFrame:
    """The same units, of which those in one cluster must have been randomised as one."""
    where = place("assignment.cluster", section.cluster)
    remedy = "A cluster is randomised as a whole: name the column that was, or leave `cluster` out."
    shared = {
        name: Conflict(where, f"a cluster has units in different {plural}", remedy)
        for name, plural in {"arm": "arms", "probability": "probabilities", "block": "blocks"}.items()
        if name in units.columns
    }
    remedy = "A cluster is treated as a whole, so its units' effects cannot be told apart. Segment whole clusters."
    for index, column in enumerate(section.segments):
        problem = "a cluster has units in different segments"
        shared[f"segment_{index}"] = Conflict(place("assignment.segments", column), problem, remedy)
    cluster = Window.partitionBy("cluster", "period")
    marked = units.withColumns({f"first_{name}": F.min(name).over(cluster) for name in shared})
    rules = [
        ValidationRule(told.where, told.problem, told.remedy, F.col(name) != F.col(f"first_{name}"), F.col("cluster"))
        for name, told in shared.items()
    ]
    if timing:
        marked, together = entry.with_cluster_times(marked, section, timing)
        rules.append(together)
    return validator.check(marked, rules).select(*units.columns)
