"""Time in the assignment: from a log with `assignment.since` to each unit's treated share of the outcome window.

The design is that a unit enters at a time which does not depend on its arm, draws one uniform number, and is treated
whenever it has entered and the number is below the chance in force. docs/entry.md has the formulas. `assignment` calls
these steps in order, and `assignment_checks` tests the log against the design. Times are in days since 1970.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from itertools import pairwise

from pyspark.sql import Column, DataFrame, Row, Window
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.assignment_rules import spelled, stage_faults
from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.sources.validation import ValidationRule
from bipartite_spark.spark.operations import any_of
from bipartite_spark.stages.blocks import SourceBlocks, place
from bipartite_spark.stages.edges.windows import clip

ALWAYS = -1e6
"""A time before any other."""

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_STAGE_LAG = 1.0
"""How long after a stage's start its units may be logged as treated. A stage is often given as a date alone."""
_CLUSTER_LAG = 1 / 24
"""How far apart the units of one cluster may be logged."""
_MOST_STAGES = 100
_APART = 3.0
"""In standard errors."""
_ROUNDING = 1e-11

GIVE_STAGES = (
    "For a ramp, give assignment.probability the start and the chance of every stage, such as {2026-03-02: 10%, "
    "2026-03-16: 50%}."
)
_OUTSIDE = "If a few units were changed by hand, set `conflicts: outside`."


def as_days(moment: datetime) -> float:
    """A time as `SelectionBuilder.days` reads it."""
    return (moment - _EPOCH) / timedelta(days=1)


def as_moment(days: float) -> datetime:
    """Undo `as_days`."""
    return _EPOCH + timedelta(days=days)


@dataclass(frozen=True)
class Timing:
    """The outcome window, and the stages of a ramp that are in force during it."""

    start: float
    end: float
    stages: tuple[tuple[float, float], ...] = ()
    """Each stage's start and chance, in order. Empty if a unit keeps one chance from its entry on."""

    @classmethod
    def of(cls, blocks: SourceBlocks) -> Timing:
        """The outcome window of settings with `since`, whose rules have made sure that it has both ends."""
        start, end = clip(blocks.outcomes.window if blocks.outcomes else None, blocks.as_of)
        assert start is not None and end is not None  # noqa: PT018
        return cls(as_days(start), as_days(end))

    def with_stages(self, stages: Mapping[datetime, float]) -> Timing:
        """The same window with those of these stages that treat any unit during it."""
        given = [(as_days(start), chance) for start, chance in stages.items() if chance and as_days(start) < self.end]
        superseded = max(sum(start <= self.start for start, _ in given) - 1, 0)
        return Timing(self.start, self.end, tuple(given[superseded:]))

    @property
    def opening(self) -> float:
        """The first time in the window at which a unit can be treated. To have entered earlier makes no difference."""
        return max(self.start, self.stages[0][0]) if self.stages else self.start

    def remaining(self, moment: Column) -> Column:
        """The share of the window that lies after a time before its end."""
        return (self.end - F.greatest(moment, F.lit(self.start))) / (self.end - self.start)

    def stage_at(self, moment: Column) -> Column:
        """The position of the stage in force at a time. It is 0 before the second stage, and null without a time."""
        return _total([F.when(moment.isNotNull(), 0), *((moment >= start).cast("int") for start, _ in self.stages[1:])])


def before_the_end(rows: DataFrame, timing: Timing) -> DataFrame:
    """The rows of the log, of which those after the window keep nothing but their unit, so that it stays listed."""
    is_known = F.col("since") < timing.end
    return rows.select(*(n if n == "diversion_unit" else F.when(is_known, F.col(n)).alias(n) for n in rows.columns))


def logged_stages(rows: DataFrame, section: Assignment, timing: Timing) -> dict[datetime, float]:
    """The stages that a column of chances shows, each from its first row. Empty if no unit's chance ever changes.

    Raises:
        InputError: If the chances change, but not for all units together, or not as a ramp does.
    """
    rows, chance = rows.dropna(subset=["probability", "since"]), F.col("probability")
    changes = rows.groupBy("diversion_unit").agg((F.min(chance) < F.max(chance)).alias("changes")).where("changes")
    count, example = changes.agg(F.count("*"), F.min("diversion_unit")).collect()[0]
    if not count:
        return {}
    spans = rows.groupBy(chance).agg(F.min("since").alias("first"), F.max("since").alias("last"))
    found = sorted(spans.limit(_MOST_STAGES + 1).collect(), key=lambda span: span["first"])
    if len(found) > _MOST_STAGES or any(one["last"] >= other["first"] for one, other in pairwise(found)):
        where = place("assignment.probability", str(section.probability))
        problem = "changes for a diversion unit, but is not the same for all units at any one time"
        raise InputError(Fault(where, problem, f"Give each unit one chance. {GIVE_STAGES}", count, example))
    stages = {as_moment(span["first"]): span["probability"] for span in found}
    if faults := stage_faults(stages, as_moment(timing.end)):
        raise InputError(faults)
    return stages


def with_times(rows: DataFrame, control: str) -> DataFrame:
    """The rows with the columns that `MERGES` reduces to each unit's history."""
    since, is_control = F.col("since"), F.col("arm") == control
    return rows.withColumns(
        {"entered": since, "treated_from": F.when(~is_control, since), "last_control": F.when(is_control, since)}
    )


MERGES = {"entered": F.min, "treated_from": F.min, "last_control": F.max}


def with_entries(units: DataFrame, timing: Timing) -> DataFrame:
    """The units with times of entry that do not give their arms away, where the way of logging them would.

    `erl` adjusts for expected exposure, which would absorb the effect if it depended on the arms, however slightly.

    - Many logs of a ramp have no row for a unit's time in control before a later stage treats it. If every control was
      there on the first day, so were these units, and `entered` is dated back.
    - A job may log one arm some hours before the other. On a day where that shows, every unit's chance counts from the
      mean time of the treated. That time, or else `entered`, is `chance_from`.
    """
    opening, entered, waited = timing.opening, F.col("entered"), F.col("waited")
    units = units.withColumn("waited", F.when(entered.isNotNull(), F.greatest(entered - opening, F.lit(0.0))))
    day, hour = F.floor(waited).cast("int"), waited - F.floor(waited)
    is_treated = F.coalesce(F.col("treated_from") < opening + day + 1, F.lit(False))
    days = (
        units.where(entered.isNotNull())
        .groupBy(day.alias("day"))
        .agg(
            F.count("*").alias("units"),
            F.count("last_control").alias("controls"),
            F.count(F.when(is_treated, 1)).alias("treated"),
            F.avg(hour).alias("mean"),
            F.var_pop(hour).alias("variance"),
            F.avg(F.when(is_treated, hour)).alias("treated_mean"),
        )
    )
    found = {row["day"]: row for row in days.collect()}
    pooled = {at for at, row in found.items() if _arms_are_apart(row)}
    if timing.stages and [at for at, row in found.items() if row["controls"]] == [0] and len(found) > 1:
        pooled, day = {0}, F.when(entered.isNotNull(), 0)
        entered = F.when(waited >= 1, opening).otherwise(entered)
    times = [
        opening + at + (found[at]["treated_mean"] or 0.0) if at in pooled else None
        for at in range(max(pooled, default=0) + 1)
    ]
    chance_from = F.coalesce(F.get(F.array(*(F.lit(time).cast("double") for time in times)), day), entered)
    return units.withColumns({"entered": entered, "chance_from": chance_from}).drop("waited")


def _arms_are_apart(day: Row) -> bool:
    """Whether, on one day, the treated entered at other hours than chance explains."""
    units, treated = day["units"], day["treated"]
    if not 0 < treated < units:
        return False
    squared_error = day["variance"] * (1 / treated - 1 / units)
    return bool((day["treated_mean"] - day["mean"]) ** 2 > _APART**2 * squared_error + _ROUNDING**2)


def history_rules(section: Assignment, timing: Timing) -> list[ValidationRule]:
    """The rules against a unit's history that the design cannot have given."""
    where, unit = place("assignment.since", section.since), F.col("diversion_unit")
    entered, treated_from = F.col("entered"), F.col("treated_from")
    went_back = F.col("last_control") >= treated_from
    remedy = f"A treated unit must stay so. End outcomes.window when the first was switched back. {_OUTSIDE}"
    problem = "a diversion unit is in control after it was treated, or in both arms at once"
    rules = [ValidationRule(where, problem, remedy, went_back, unit)]

    first = timing.stages[0][0] if timing.stages else ALWAYS
    explained = [(treated_from == entered) & (treated_from >= first)]
    explained += [(treated_from >= start) & (treated_from < start + _STAGE_LAG) for start, _ in timing.stages]
    if first <= timing.start:
        explained.append(treated_from <= timing.start)
    problem = "a diversion unit goes from control to treated during outcomes.window"
    remedy = f"{GIVE_STAGES} If rows show units in control before they joined the test, leave those out with `where`."
    if timing.stages:
        starts = ", ".join(spelled(as_moment(start)) for start, _ in timing.stages)
        problem = f"a diversion unit's treatment does not begin within a day after a stage does ({starts})"
        remedy = (
            "Give every stage in assignment.probability, with its time and zone if it began before midnight UTC. If "
            "units join the test between stages, log the controls when they join too."
        )
    unexplained = ~any_of(explained) & ~went_back.eqNullSafe(True)
    return [*rules, ValidationRule(where, problem, f"{remedy} {_OUTSIDE}", unexplained, unit)]


def with_cluster_times(units: DataFrame, section: Assignment, timing: Timing) -> tuple[DataFrame, ValidationRule]:
    """The units with the times of their cluster's first, and the rule that their own were close to those."""
    cluster, names = Window.partitionBy("cluster", "period"), ("entered", "treated_from", "chance_from")
    firsts = {name: F.min(name).over(cluster) for name in names}
    lag = F.greatest(
        *(F.col(name) - F.greatest(firsts[name], F.lit(timing.opening)) for name in ("entered", "treated_from"))
    )
    times = {name: F.when(F.col(name).isNotNull(), first) for name, first in firsts.items()}
    rule = ValidationRule(
        place("assignment.cluster", section.cluster),
        "a cluster has units that entered, or were treated, more than an hour apart",
        "A cluster is randomised as a whole. Give its units its own times, also those that joined it later.",
        F.col("lag") > _CLUSTER_LAG,
        F.col("cluster"),
    )
    return units.withColumn("lag", lag).withColumns(times), rule


def shares(timing: Timing, chance: Column) -> dict[str, Column]:
    """A unit's treated share of the window, and that share's mean and variance, by their columns in `diversion_units`.

    Args:
        timing: The window and the stages.
        chance: The unit's chance of treatment, which is read only where there are no stages.
    """
    entered, treated_from = F.col("chance_from"), F.col("treated_from")
    # The unit is first treated in each stage with the chance that the stage adds, and then for the rest of the window.
    steps = [(chance, timing.remaining(entered))]
    if timing.stages:
        steps = [
            (F.lit(own - before), timing.remaining(F.greatest(entered, F.lit(start))))
            for (_, before), (start, own) in pairwise([(ALWAYS, 0.0), *timing.stages])
        ]
    mean = _total([added * share for added, share in steps])
    square = _total([added * share * share for added, share in steps])
    return {
        "treatment": F.when(treated_from.isNotNull(), timing.remaining(treated_from)).otherwise(0.0),
        "expected_treatment": F.when(entered.isNotNull(), mean).otherwise(0.0),
        "treatment_variance": F.when(entered.isNotNull(), square - mean * mean).otherwise(0.0),
    }


def _total(terms: Sequence[Column]) -> Column:
    """A sum as a balanced tree, since Spark Connect cannot send a chain as long as a daily ramp."""
    half = len(terms) // 2
    return _total(terms[:half]) + _total(terms[half:]) if half else terms[0]
