"""The checks on an assignment's log: the units in two arms and, with `since`, whether it fits the stated design.

`assignment.Assigned.checks` calls them once the tables are stored. Each collects a few counts and judges them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.assignment_rules import spelled
from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.spark.operations import grouped
from bipartite_spark.stages.blocks import place
from bipartite_spark.stages.edges.entry import GIVE_STAGES, Timing, as_days, as_moment
from bipartite_spark.stages.inputs import CheckRow, judged

_LEVEL = 0.001
_WARNING_CONFLICTS, _FAILING_CONFLICTS = 0.02, 0.1
_FAILING_EARLY = 0.05

_BOTH_ARMS = f"Give the controls, too, the time at which they would have been treated. {GIVE_STAGES}"


def conflicts_check(units: DataFrame, edges: DataFrame, section: Assignment) -> CheckRow:
    """Count the units that `conflicts: outside` left out, against the smallest arm, from which they may all have come.

    Args:
        units: A row for each diversion unit, with `arm`, `takes_part` and `is_conflict`.
        edges: The table `edges`.
        section: The block `assignment`.
    """
    keys = ["diversion_unit", "period"] if section.period else ["diversion_unit"]
    weights = edges.where(F.col("graph") == "edges").groupBy(*keys).agg(F.sum("weight").alias("weight"))
    counted = units.where(F.col("is_conflict") | F.col("takes_part")).join(weights, keys, "left")
    sizes = F.count("*").alias("units"), F.coalesce(F.sum("weight"), F.lit(0.0)).alias("weight")
    arms = {
        row["arm"]: row for row in counted.groupBy("arm").agg(*sizes, F.min("diversion_unit").alias("id")).collect()
    }
    if (left_out := arms.pop(None, None)) is None:
        return judged("conflicts", "pass", "No diversion unit has conflicting rows.", 0.0, _FAILING_CONFLICTS)
    share = max(
        left_out[size] / (left_out[size] + min((arm[size] for arm in arms.values()), default=0))
        for size in ("units", "weight")
        if left_out[size]
    )
    what = "have a history that the design cannot have given" if section.since else "are logged in two arms"
    message = (
        f"{left_out['units']:,} diversion units, such as {left_out['id']!r}, {what}"
        f"{', or share a cluster with such a unit' if section.cluster else ''}, and are left out of the test. They "
        f"could be {share:.1%} of the smallest arm, by number or by weight."
    )
    if share >= _WARNING_CONFLICTS:
        message += " If treatment or its results decided which units those are, every effect is biased."
        message += " Set `conflicts: refuse` to see why." if section.since else " For a ramp, set assignment.since."
    verdict = "fail" if share >= _FAILING_CONFLICTS else "warn" if share >= _WARNING_CONFLICTS else "info"
    return judged("conflicts", verdict, message, share, _FAILING_CONFLICTS)


class Cohort(NamedTuple):
    """The units, with a cluster as one, that entered on one day and in one stage, and were first treated in one."""

    day: int
    """Whole days since `Timing.opening`. It is 0 for those that entered before."""
    entered_in: int
    treated_in: int | None
    units: int
    chances: float
    """The sum of their chances at the end of the window."""
    example: str


def entry_checks(
    units: DataFrame, section: Assignment, timing: Timing, baseline_end: datetime | None
) -> list[CheckRow]:
    """The checks `entry`, `sample_ratio` and `treated_early`.

    Args:
        units: A row for each diversion unit, with its history, its final `chance` and `takes_part`.
        section: The block `assignment`.
        timing: The window and the stages.
        baseline_end: Until when no unit should have been treated.

    Raises:
        InputError: If only the treated enter during the window.
    """
    entered, treated_from = F.col("entered"), F.col("treated_from")
    unit = F.col("cluster" if section.cluster else "diversion_unit").alias("unit")
    inside = units.where("takes_part").select(unit, entered, treated_from, "chance").distinct()
    keys = {
        "day": F.floor(F.greatest(entered - timing.opening, F.lit(0.0))),
        "entered_in": timing.stage_at(entered),
        "treated_in": timing.stage_at(treated_from),
    }
    end = as_days(baseline_end) if baseline_end else float("-inf")
    found = grouped(inside.withColumns(keys), *keys).agg(
        F.count("*").alias("units"),
        F.sum("chance").alias("chances"),
        F.min("unit").alias("example"),
        F.sum(F.when(treated_from.isNotNull(), timing.remaining(treated_from)).otherwise(0.0)).alias("shares"),
        F.count(F.when(treated_from < end, 1)).alias("early"),
        F.count(F.when(treated_from <= end - 1, 1)).alias("a_day_early"),
    )
    rows = found.collect()
    cohorts = [Cohort(*(row[name] for name in Cohort._fields)) for row in rows]
    shares, early, a_day_early = (sum(row[name] for row in rows) for name in ("shares", "early", "a_day_early"))
    treated = sum(cohort.units for cohort in cohorts if cohort.treated_in is not None)
    if not treated:  # Only while the faults of other rules are being counted.
        return []
    noun = "clusters" if section.cluster else "diversion units"
    message = (
        f"The {treated:,} treated {noun} were treated for {shares / treated:.0%} of outcomes.window, on average. "
        "Effects are those of treating, for all of it, every unit that had entered by its end. Treatment is assumed to "
        "have its full effect at once: one that builds up is understated."
    )
    if any(cohort.day for cohort in cohorts):
        message += " Late entrants count for less than early ones, and are assumed to respond alike."
    checks: list[CheckRow] = [{"check": "entry", "verdict": "info", "value": shares / treated, "message": message}]
    checks += stage_ratios(cohorts, timing, noun) + entry_ratios(cohorts, timing, noun, section.since)
    if early and baseline_end:
        message = (
            f"{early:,} of the {treated:,} treated {noun} were treated before {spelled(baseline_end)}, when "
            "edges.window or outcomes.before ends. Treatment is then in the graph and the earlier values, which biases "
            "every effect. End both before the first unit was treated."
        )
        verdict = "fail" if a_day_early / treated >= _FAILING_EARLY else "warn"
        checks.append(judged("treated_early", verdict, message, early / treated, _FAILING_EARLY))
    return checks


class _Count(NamedTuple):
    units: int
    treated: int
    expected: float

    @classmethod
    def of(cls, cohorts: Iterable[Cohort], timing: Timing, stage: int | None = None) -> _Count:
        """Those that were treated by the end of a stage: the given one, or else the one in which each entered."""
        units, treated, expected = 0, 0, 0.0
        for cohort in cohorts:
            at = cohort.entered_in if stage is None else stage
            units += cohort.units
            treated += cohort.units if cohort.treated_in is not None and cohort.treated_in <= at else 0
            expected += cohort.units * timing.stages[at][1] if timing.stages else cohort.chances
        return cls(units, treated, expected)

    @property
    def p_value(self) -> float:
        """Of the exact binomial test. Where chances differ, the count varies less than that test assumes."""
        from scipy.special import bdtr, bdtrc

        if not self.units:
            return 1.0
        chance = self.expected / self.units
        return 2 * float(min(bdtr(self.treated, self.units, chance), bdtrc(self.treated - 1, self.units, chance), 0.5))

    def described(self, noun: str) -> str:
        return f"{self.treated:,} of {self.units:,} {noun} were treated, and {self.expected:,.0f} were expected"


def stage_ratios(cohorts: Sequence[Cohort], timing: Timing, noun: str) -> list[CheckRow]:
    """`sample_ratio` over a ramp's stages, if it has several: whether each treated its share of the units by then."""
    if len(timing.stages) < 2:
        return []
    counts = {
        start: _Count.of((cohort for cohort in cohorts if cohort.entered_in <= stage), timing, stage)
        for stage, (start, _) in enumerate(timing.stages)
    }
    start, worst = min(counts.items(), key=lambda each: each[1].p_value)
    p_value = min(worst.p_value * len(counts), 1.0)
    verdict, message = "pass", f"Each of the {len(counts)} stages treated as many {noun} as its chance implies."
    if p_value < _LEVEL:
        verdict = "fail"
        message = (
            f"In the stage from {spelled(as_moment(start))}, {worst.described(noun)}. Check assignment.probability: a "
            "stage's chance is the share of all units that is treated by then. If each wave of units was drawn once, "
            "with a chance of its own, give that as a column."
        )
    return [judged("sample_ratio", verdict, message, p_value, _LEVEL)]


def entry_ratios(cohorts: Sequence[Cohort], timing: Timing, noun: str, column: str | None) -> list[CheckRow]:
    """`sample_ratio` over the times of entry, if there are several: whether both arms entered alike.

    The units are split at each day on which some entered, and both parts are tested.

    Raises:
        InputError: If they did not, and no control at all entered after the window's first day.
    """
    counts = {}
    for day in sorted({cohort.day for cohort in cohorts})[1:]:
        when = spelled(as_moment(timing.opening + day))
        counts[f"from {when} on"] = _Count.of((cohort for cohort in cohorts if cohort.day >= day), timing)
        counts[f"before {when}"] = _Count.of((cohort for cohort in cohorts if cohort.day < day), timing)
    if not counts:
        return []
    when, worst = min(counts.items(), key=lambda each: each[1].p_value)
    p_value = min(worst.p_value * len(counts), 1.0)
    if p_value >= _LEVEL:
        return [judged("sample_ratio", "pass", f"Treated and control {noun} entered at like times.", p_value, _LEVEL)]
    late = [cohort for cohort in cohorts if cohort.day]
    if all(cohort.treated_in is not None for cohort in late):
        count, example = sum(cohort.units for cohort in late), min(cohort.example for cohort in late)
        problem = f"treated {noun} enter during outcomes.window, and no control does"
        raise InputError(Fault(place("assignment.since", column), problem, _BOTH_ARMS, count, example))
    message = f"Among those that entered {when}, {worst.described(noun)}. A unit enters with its first row. "
    remedy = "Give a unit that a later stage treats a row in control from its entry." if timing.stages else _BOTH_ARMS
    return [judged("sample_ratio", "fail", f"{message}Check assignment.probability. {remedy}", p_value, _LEVEL)]
