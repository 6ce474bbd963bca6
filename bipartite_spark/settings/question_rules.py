"""What take-up and the segments of diversion units must agree with. `rules` runs these with its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from bipartite_spark.errors import Fault
from bipartite_spark.settings.fields import SettingsFields


def arm_faults(settings: SettingsFields, treated_arms: int) -> list[Fault]:
    """Refuse the settings that need a single treated arm, if there are more. `Options.of` asks again of the data."""
    if not settings.assignment or treated_arms <= 1:
        return []
    remedy = (
        "Remove it. Or compare one arm at a time with control: keep the units of those two with assignment.where, set "
        "`unlisted: outside`, and give the arm's chance among them."
    )
    return [
        Fault(f"assignment.{key}", f"cannot be used with {treated_arms} treated arms", remedy)
        for key in ("adopted", "segments")
        if getattr(settings.assignment, key)
    ]


def _one_treated_arm(settings: SettingsFields) -> Iterator[Fault]:
    if assignment := settings.assignment:
        treated = [arm for arm, chance in assignment.arm_chances.items() if chance and arm != assignment.control]
        yield from arm_faults(settings, len(treated) if assignment.control is not None else 1)


RULES: dict[Callable[[SettingsFields], Iterator[Fault]], str] = {_one_treated_arm: ""}
"""Each rule, with the blocks whose absence would mislead it."""
