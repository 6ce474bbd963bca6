"""What `check` and `plan` need to know of settings whose test may not have begun, before any engine is started."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.inputs import Outcomes
from bipartite_spark.settings.messages import nearest
from bipartite_spark.settings.model import Settings


def settings_to_check(load: Callable[[Literal["run", "plan"]], Settings]) -> Settings:
    """Load settings for a run or, if their assignment is still to be drawn, for a plan.

    Args:
        load: Loads them for a purpose.
    """
    try:
        return load("run")
    except InputError as error:
        if not any((fault.where, fault.problem) == ("assignment", "is required") for fault in error.faults):
            raise
        settings = load("plan")
        # Ready columns with no assignment are more likely a run's settings that lack one.
        if settings.has_periods or not (settings.plan or any(map(has_history, settings.outcome_blocks.values()))):
            raise
    require_primary(settings)
    return settings


def has_history(block: Outcomes) -> bool:
    """Whether a block's metrics can be measured at another time: they aggregate events, in a window with a start."""
    return bool(block.aggregates and block.window and block.window[0])


def primary(settings: Settings) -> str:
    """The metric by which designs and remedies are chosen: that of `decision`, or else the first."""
    first = settings.first_outcomes
    return settings.decision.primary if settings.decision else next(iter(first.metrics if first else ()), "")


def require_primary(settings: Settings) -> str:
    """The primary metric. Settings for a plan are not held to the rules of `decision`, so this checks its name."""
    metric, metrics = primary(settings), [name for block in settings.outcome_blocks.values() for name in block.metrics]
    if metric not in metrics:
        raise InputError(Fault("decision.primary", f"`{metric}` is not a metric", nearest(metric, metrics)))
    return metric
