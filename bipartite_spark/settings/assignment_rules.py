"""What the block `assignment` must agree with. `rules` runs these with its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, time, timezone

from bipartite_spark.errors import Fault
from bipartite_spark.settings.fields import SettingsFields
from bipartite_spark.settings.limits import excess

ONE_TREATED_ARM = (
    "Compare one arm at a time with control: keep the units of those two with assignment.where, set `unlisted: "
    "outside`, and give the arm's chance among them."
)
AFTER_THE_LAST_ENTRY = "Or remove `since`, and start outcomes.window after the last unit's arm began."


def spelled(moment: datetime) -> str:
    """A time in UTC as the settings take it, without the time of day if that is midnight."""
    return f"{moment:%Y-%m-%d}" if moment.time() == time() else f"{moment:%Y-%m-%dT%H:%MZ}"


def stage_faults(stages: Mapping[datetime, float], end: datetime) -> list[Fault]:
    """What keeps a ramp from being analysed. Stages that start when the window has ended do not matter.

    Args:
        stages: The chance of being treated from the start of each stage, in order.
        end: The end of `outcomes.window`, or `as_of` if that is earlier.
    """
    where, last = "assignment.probability", 0.0
    for start, chance in stages.items():
        if start >= end:
            break
        remedy = f"End outcomes.window and realized_edges.window at {spelled(start)}."
        if chance < last:
            problem = f"falls from {last:g} to {chance:g} at {spelled(start)}, but a treated unit must stay treated"
            return [Fault(where, problem, f"Give each stage the share of all units that is treated by then. {remedy}")]
        if chance == 1:
            return [Fault(where, f"is 100% from {spelled(start)}, which leaves nothing to compare with", remedy)]
        last = chance
    if last == 0:
        problem = f"has no stage with a chance above 0 before {spelled(end)}, when outcomes.window ends"
        return [Fault(where, problem, "Check the stages, outcomes.window and `as_of`.")]
    return []


def _probabilities(settings: SettingsFields) -> Iterator[Fault]:
    assignment, where = settings.assignment, "assignment.probability"
    if assignment and (arms := assignment.arm_chances):
        if sum(arms.values()) > 1 + 1e-9:
            yield Fault(where, f"sums to {sum(arms.values()):g}", "The chances of the arms sum to at most 1.")
        if assignment.control is None:
            yield Fault(where, "is a map of arms, which needs `assignment.control`", "Name the control arm.")
        yield from excess("arms", len({*arms, assignment.control} - {None}), where, "Analyse fewer arms at a time.")
    if assignment and assignment.stages and not assignment.since:
        remedy = "Name the column of the time at which each row's arm began."
        yield Fault(where, "is a ramp's stages, which need `assignment.since`", remedy)


def _entry_designs(settings: SettingsFields) -> Iterator[Fault]:
    """What cannot be analysed when treatment begins at different times."""
    assignment = settings.assignment
    if not (assignment and assignment.since):
        return
    unable = {
        "assignment.block": assignment.block,
        "assignment.adopted": assignment.adopted,
        "assignment.segments": assignment.segments,
        "period": assignment.period or settings.has_periods,
    }
    for key in filter(unable.__getitem__, unable):
        yield Fault("assignment.since", f"cannot be used with `{key}`", f"Remove `{key}`. {AFTER_THE_LAST_ENTRY}")
    if assignment.window and assignment.time == assignment.since:
        remedy = "Remove it. Rows after outcomes.window are ignored, and `where` leaves out those of other tests."
        yield Fault("assignment.window", "would hide when some units entered or were treated", remedy)


def _entry_windows(settings: SettingsFields) -> Iterator[Fault]:
    """Treated shares are taken over the outcome window, so it needs both ends, and a realised graph must span it."""
    assignment, outcomes = settings.assignment, settings.first_outcomes
    if not (assignment and assignment.since and outcomes):
        return
    start, end = outcomes.window or (None, None)
    if settings.as_of:
        end = min(filter(None, [end, datetime.combine(settings.as_of, time(), timezone.utc)]))
    if start is None or end is None:
        remedy = "Give it a start, and an end or `as_of`: each unit counts for the share of it that it was treated."
        yield Fault("outcomes.window", "needs both ends with `assignment.since`", remedy)
        return
    if start >= end:
        yield Fault("as_of", "is not after the start of outcomes.window", "Give a later day.")
    elif assignment.stages:
        yield from stage_faults(assignment.stages, end)
    if settings.realized_edges and settings.realized_edges.window != outcomes.window:
        remedy = "Give it the same window, and a `time`: a row counts as treated if its unit was at that time."
        yield Fault("realized_edges.window", "differs from outcomes.window, with `assignment.since`", remedy)


RULES: dict[Callable[[SettingsFields], Iterator[Fault]], str] = {
    _probabilities: "",
    _entry_designs: "",
    _entry_windows: "as_of",
}
"""Each rule, with the blocks whose absence would mislead it."""
