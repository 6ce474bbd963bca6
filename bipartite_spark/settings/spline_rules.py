"""What `rollout` must agree with. `rules` runs these with its own.

What `erl_spline` itself cannot be used with is in its row of `bipartite_spark.estimators`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from bipartite_spark.errors import Fault
from bipartite_spark.estimators import names_where
from bipartite_spark.settings.fields import SettingsFields

_MOST_ROLLOUTS = 20


def _rollout(settings: SettingsFields) -> Iterator[Fault]:
    if not settings.rollout:
        return
    if len(settings.rollout) > _MOST_ROLLOUTS:
        problem = f"lists {len(settings.rollout):,} shares, and at most {_MOST_ROLLOUTS} are estimated in one run"
        yield Fault("rollout", problem, "List fewer.")
    able = names_where(lambda row: row.gives_rollouts)
    if set(able) & set(settings.chosen_estimators(treated_arms=1)):
        return
    remedy = "Add it to `estimators`, or remove `rollout`."
    if settings.estimators == "auto":
        remedy = (
            "It needs an experiment without `assignment.block`, `assignment.since` or `realized_edges`. "
            "Remove `rollout`."
        )
    yield Fault("rollout", f"is estimated only by `{able[0]}`, which is not run", remedy)


RULES: dict[Callable[[SettingsFields], Iterator[Fault]], str] = {
    _rollout: "assignment outcomes realized_edges amazon estimators"
}
"""Each rule, with the blocks whose absence would mislead it."""
