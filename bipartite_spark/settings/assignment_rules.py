"""What the block `assignment` must agree with. `rules` runs these with its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from bipartite_spark.errors import Fault
from bipartite_spark.settings.fields import SettingsFields
from bipartite_spark.settings.limits import excess


def _probabilities(settings: SettingsFields) -> Iterator[Fault]:
    assignment = settings.assignment
    if assignment and (arms := assignment.arm_chances):
        where = "assignment.probability"
        if sum(arms.values()) > 1 + 1e-9:
            yield Fault(where, f"sums to {sum(arms.values()):g}", "The chances of the arms sum to at most 1.")
        if assignment.control is None:
            yield Fault(where, "is a map of arms, which needs `assignment.control`", "Name the control arm.")
        yield from excess("arms", len({*arms, assignment.control} - {None}), where, "Analyse fewer arms at a time.")


RULES: dict[Callable[[SettingsFields], Iterator[Fault]], str] = {_probabilities: ""}
"""Each rule, with the blocks whose absence would mislead it."""
