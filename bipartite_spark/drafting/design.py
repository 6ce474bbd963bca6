"""How the test was randomised, as far as its assignment shows: the control arm, the chances, the stages, the clusters.

These are pure functions of the assignment's profile and of the small aggregates that `profiling` makes of its rows.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from bipartite_spark.drafting import names
from bipartite_spark.drafting.profiles import ColumnProfile
from bipartite_spark.drafting.roles import Answers, Arms, ask
from bipartite_spark.errors import Fault, InputError

_DAY = timedelta(days=1)
_ROUND = (0.01, 0.02, *(step / 20 for step in range(1, 20)), 0.98, 0.99)
_BY_CHANCE = 3.0
"""In standard errors."""
_SMALLEST_STAGE, _MOST_CONFLICTS = 0.01, 0.05
"""As shares of the units."""
_LEAST_EVIDENCE = 12.0
"""How many units independent coins would have put in another arm than the first of their group."""


@dataclass(frozen=True)
class Cohort:
    """Diversion units with the same history.

    Attributes:
        units: How many they are.
        arm: Their treated arm, or None if they were only ever in control.
        entered: The day of their first row, if rows have times.
        treated_from: The hour of their first treated row.
        in_control: Whether they have a row in control.
        conflicts: Whether they are in two treated arms, or in control at or after a treated row.
    """

    units: int
    arm: str | None = None
    entered: datetime | None = None
    treated_from: datetime | None = None
    in_control: bool = False
    conflicts: bool = False


@dataclass(frozen=True)
class Grouping:
    """How the arms fall within the values of a column that describes diversion units.

    Attributes:
        column: Its name.
        table: The name of its table, or None for the assignment's own.
        units: How many units have a value.
        arms: For each arm, how many values have all their units in it. None is the control arm.
        mixed: How many values have units in several arms.
    """

    column: str
    table: str | None
    units: int
    arms: Mapping[str | None, int]
    mixed: int = 0


@dataclass(frozen=True)
class Chance:
    """A guess at a planned chance, from the `observed` share. It `fits` if luck explains the difference."""

    planned: float
    observed: float
    fits: bool = True


@dataclass(frozen=True)
class Design:
    """The design of the test.

    Attributes:
        control: The control arm's label.
        units: How many diversion units the assignment lists.
        chances: For each treated arm, its chance. For a ramp, that at the end.
        stages: For a ramp, the chance from the start of each stage.
        has_entry: Whether arms began at different times, so that `since` is needed.
        conflicts: How many units to put outside the test for being in two arms.
        cluster: The column that was randomised as a whole.
        ends: When every unit was treated, which leaves nothing to compare with.
    """

    control: str
    units: int
    chances: Mapping[str, Chance]
    stages: Mapping[datetime, Chance] = field(default_factory=dict)
    has_entry: bool = False
    conflicts: int = 0
    cluster: str | None = None
    ends: datetime | None = None


def find_control(arms: Arms, labels: Iterable[str], answers: Answers) -> str:
    """The control arm's label. Taking the wrong one would turn the effect's sign, so `A` and `B` are not guessed."""
    labels, said = sorted(labels), answers.get("control")
    if said is not None:
        found = [label for label in labels if label == said]
    else:
        found = [label for label in labels if label.casefold() in names.CONTROL]
        found = found or [label for label in labels if names.mentions(label, {"control", "holdout", "baseline"})]
    if len(found) != 1:
        problem = f"`{said}` is not an arm" if said else f"nothing says which arm of `{arms.arm.name}` is the control"
        raise ask("control", problem, found or labels)
    return found[0]


def find_experiment(arms: Arms, answers: Answers) -> tuple[ColumnProfile, str] | None:
    """In an assignment that holds several tests, the column that tells them apart, and the test that is meant."""
    said = answers.get("experiment")
    for column in arms.table.columns:
        words = [word for word in names.words(column.name) if word != "name"]
        # The table that `bipartite assign` writes calls it `name`, beside `design`.
        is_ours = not words and any(other.name == "design" for other in arms.table.columns)
        if column in (arms.unit, arms.arm) or not (is_ours or names.denotes(" ".join(words), names.EXPERIMENT)):
            continue
        if said is not None and (said in column.labels or not column.labels):
            return column, said
        if said is None and column.distinct > 1:
            raise ask("experiment", f"`{column.name}` of {arms.table.name} names several tests", sorted(column.labels))
    if said is not None:
        raise InputError(Fault("experiment", f"no column of {arms.table.name} names a test `{said}`", "Check it."))
    return None


def design_column(arms: Arms, vocabulary: frozenset[str]) -> ColumnProfile | None:
    """The assignment's column with such a name, such as `block`, if it has one that is filled."""
    columns = (column for column in arms.table.columns if column not in (arms.unit, arms.arm))
    return next((column for column in columns if names.denotes(column.name, vocabulary)), None)


def first_treated(cohorts: Sequence[Cohort]) -> datetime | None:
    """The hour in which treatment began, if the assignment has times."""
    return min((cohort.treated_from for cohort in cohorts if cohort.treated_from), default=None)


def find_design(
    control: str, cohorts: Sequence[Cohort], groupings: Sequence[Grouping], start: datetime | None
) -> Design:
    """Read the design from the units' histories.

    Args:
        control: The control arm's label.
        cohorts: The histories, up to the end of the test.
        groupings: The columns that could have been randomised as a whole.
        start: The start of the test, if the outcomes have times.

    Raises:
        InputError: If an arm is empty, or the clusters are not in the assignment.
    """
    units, conflicts = _count(cohorts), _count(cohort for cohort in cohorts if cohort.conflicts)
    sound = [cohort for cohort in cohorts if not cohort.conflicts]
    counts = Counter[str | None]()
    for cohort in sound:
        counts[cohort.arm] += cohort.units
    if conflicts > _MOST_CONFLICTS * units:
        problem = f"{conflicts:,} of {units:,} diversion units are in two arms, or went back to control"
        remedy = "If the test was switched off, give that day as --end. If the file holds several tests, keep one."
        raise InputError(Fault("assignment", problem, remedy))
    if not set(counts) - {None}:
        raise InputError(Fault("assignment", "no diversion unit is treated before the test ends", "Check --end."))
    cluster = _cluster(groupings, counts)
    drawn = cluster.arms if cluster else counts
    stages, late_units = _stages(sound, start, sum(drawn.values())) if start else ({}, 0)
    ends = next((moment for moment, chance in stages.items() if chance.observed == 1), None)
    stages = {moment: chance for moment, chance in stages.items() if not (ends and moment >= ends)}
    # Without `since`, a unit with a row in control and a later treated one would be in two arms.
    has_entry = bool(start) and any(_is_late(cohort, start) or (cohort.arm and cohort.in_control) for cohort in sound)
    cluster_name = cluster.column if cluster else None
    return Design(control, units, _chances(drawn), stages, has_entry, conflicts + late_units, cluster_name, ends)


def round_chance(treated: float, units: float, usual: float = 0.5) -> Chance:
    """The `usual` chance if the counts allow it, and else the round number that is nearest to the observed share."""
    observed = treated / units

    def fits(chance: float) -> bool:
        return abs(observed - chance) <= _BY_CHANCE * math.sqrt(chance * (1 - chance) / units)

    def nearest(chances: Iterable[float]) -> float:
        return min(chances, key=lambda chance: abs(chance - observed))

    rounder, anyhow = nearest((0.05, 0.1, 0.2, 0.25, 0.3, 0.4, 0.6, 0.7, 0.75, 0.8, 0.9)), nearest(_ROUND)
    planned = next(filter(fits, (usual, rounder, anyhow, nearest((0.3333, 0.6667)))), anyhow)
    return Chance(planned, observed, fits(planned))


def _count(cohorts: Iterable[Cohort]) -> int:
    return sum(cohort.units for cohort in cohorts)


def _is_late(cohort: Cohort, start: datetime | None) -> bool:
    latest = cohort.treated_from or cohort.entered
    return bool(start and latest and latest >= start + _DAY)


def _chances(counts: Mapping[str | None, int]) -> dict[str, Chance]:
    units, arms = sum(counts.values()), sorted(arm for arm in counts if arm is not None)
    equal = math.floor(1e6 / (len(arms) + 1)) / 1e6
    return {arm: round_chance(counts[arm], units, equal) for arm in arms}


def _cluster(groupings: Sequence[Grouping], counts: Mapping[str | None, int]) -> Grouping | None:
    """The coarsest column whose values are each in one arm, where independent coins would not have done that."""
    units = sum(counts.values())
    unlike = 1 - sum((count / units) ** 2 for count in counts.values())

    def is_cluster(grouping: Grouping) -> bool:
        groups = sum(grouping.arms.values())
        is_shown = (grouping.units - groups) * unlike >= _LEAST_EVIDENCE
        # A column with a value or two for each arm only names the arms again.
        is_other_name = groups <= 2 * len(counts)
        return not (grouping.mixed or is_other_name) and (is_shown or names.denotes(grouping.column, names.CLUSTER))

    found = sorted(filter(is_cluster, groupings), key=lambda each: (sum(each.arms.values()), each.table is not None))
    if found and found[0].table:
        problem = f"all units with the same `{found[0].column}` in {found[0].table} are in one arm"
        remedy = "So that column was randomised, and not the units. Add it to the assignment's file, as its cluster."
        raise InputError(Fault("assignment.cluster", problem, remedy))
    return next(iter(found), None)


def _stages(cohorts: Sequence[Cohort], start: datetime, draws: int) -> tuple[dict[datetime, Chance], int]:
    """A ramp's stages, and how many units left control at other times. There are none if the chance never rose."""
    treated = sorted(((cohort.treated_from, cohort) for cohort in cohorts if cohort.treated_from), key=lambda t: t[0])
    if not treated:
        return {}, 0
    units, first = _count(cohorts), treated[0][0]
    # If every control was there at the start, units that turn up treated later were waiting in control too.
    is_closed = all((each.entered or first) < first + _DAY for each in cohorts if each.in_control)
    raised = [(at, each) for at, each in treated if at >= first + _DAY and (each.in_control or is_closed)]
    starts, strays = [first], 0
    while raised:
        begin = raised[0][0]
        within = [each for at, each in raised if at < begin + _DAY]
        if _count(within) >= _SMALLEST_STAGE * units:
            starts.append(begin)
            raised = raised[len(within) :]
        else:
            at, stray = raised.pop(0)
            strays += stray.units * (stray.in_control and at > start)
    stages = {}
    for begin, following in zip(starts, [*starts[1:], None], strict=True):
        present = [each for each in cohorts if is_closed or not following or (each.entered or first) < following]
        inside = _count(each for at, each in treated if not following or at < following)
        stages[begin] = round_chance(inside * draws / units, _count(present) * draws / units)
    # Units that waited in control for a launch within the window make even one stage a ramp.
    is_ramp = starts[1:] or any(each.in_control and at < first + _DAY for at, each in treated if at >= start)
    return (stages if is_ramp else {}), strays
