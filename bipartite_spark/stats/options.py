"""What to estimate, apart from where the data came from.

`Options.of` is the one door from the settings into the mathematics. Simulations and tests build `Options` directly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from datetime import date
from typing import Literal

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.estimators import ESTIMATORS, HEADLINE_ORDER, Form, names_where
from bipartite_spark.settings.analysis import FROM_REPLICATES, Decision, Inference, Schedule
from bipartite_spark.settings.model import Settings
from bipartite_spark.settings.question_rules import arm_faults
from bipartite_spark.stats.sequential import Boundary, boundary_at


@dataclass(frozen=True)
class Options:
    """The choices that the estimators and checks read.

    Attributes:
        estimators: Names from `bipartite_spark.estimators`, in the order in which results are listed.
        form: Whether the paper's estimators run as published or corrected.
        inference: The level and kind of the intervals, and their replicates.
        headline: The estimator to lead with, if any.
        as_of: The day of this look at the results.
        decision: The rule for a launch, if one is to be judged.
    """

    estimators: tuple[str, ...]
    form: Form = "corrected"
    inference: Inference = field(default_factory=lambda: Inference.model_validate({}))
    headline: str | None = None
    as_of: date | None = None
    decision: Decision | None = None
    curves: bool = True
    checks: bool = True
    """Simulations that need estimates alone turn off curves and checks."""
    winsorized: frozenset[str] = frozenset()
    """The metrics that are capped for each outcome unit."""
    indicators: frozenset[str] = frozenset()
    """The `any` metrics, which are in effect capped at 1."""
    estimand: Literal["total", "typical"] = "total"
    """Whether large outcome units count in full, or are weighed down."""
    rollout: tuple[float, ...] = ()
    """The shares of diversion units whose treatment's effect is wanted."""
    lower_is_better: frozenset[str] = frozenset()
    """The metrics with `better: lower`."""
    untotalled: frozenset[str] = frozenset()
    """The metrics of blocks whose events name no diversion unit. Those units' totals of them are zeros."""
    distinct_counts: frozenset[str] = frozenset()
    """The `distinct` metrics, which count a value once however many diversion units have it."""
    is_auto: bool = False
    """Whether `estimators: auto` chose the estimators. One that the data cannot support then leaves no rows."""

    @classmethod
    def of(cls, settings: Settings, treated_arms: int) -> Options:
        """Take the options from the settings, and check what only the data can settle.

        Args:
            settings: The analysis.
            treated_arms: How many arms the data has besides the control.

        Raises:
            InputError: If the settings do not suit those arms, or the estimators the headline or the confounders, or if
                the replicates are too few for the interval.
        """
        if faults := arm_faults(settings, treated_arms):
            raise InputError(faults)
        estimators = settings.chosen_estimators(treated_arms)
        for_one_arm = names_where(lambda row: not row.handles_arms, estimators)
        if for_one_arm and treated_arms > 1:
            problem = f"{', '.join(for_one_arm)} cannot compare {treated_arms} treated arms"
            able = " or ".join(names_where(lambda row: row.handles_arms, HEADLINE_ORDER))
            raise InputError(Fault("estimators", problem, f"Use {able}, or leave `estimators` out."))
        if settings.headline not in (None, *estimators):
            problem = f"{settings.headline} is not run on this data"
            raise InputError(Fault("headline", problem, f"Choose one of {', '.join(estimators)}."))
        if settings.rollout and not any(ESTIMATORS[name].gives_rollouts for name in estimators):
            problem = f"cannot be estimated with {treated_arms} treated arms"
            raise InputError(Fault("rollout", problem, "Remove it, or keep one treated arm and the control."))
        if settings.confounders and not any(ESTIMATORS[name].uses_confounders for name in estimators):
            remedy = "Leave them out, or use outcomes.covariates."
            raise InputError(Fault("assignment.confounders", "no estimator that is run uses confounders", remedy))
        headline = settings.chosen_headline(estimators)
        options = cls(
            estimators,
            settings.form,
            settings.inference,
            headline,
            settings.as_of,
            settings.decision,
            winsorized=frozenset(name for name, metric in settings.aggregates.items() if metric.winsorize),
            indicators=frozenset(name for name, metric in settings.aggregates.items() if metric.kind.is_share),
            estimand=settings.estimand,
            rollout=settings.rollout,
            lower_is_better=frozenset(name for name, metric in settings.aggregates.items() if metric.better == "lower"),
            untotalled=frozenset(settings.unit_metrics) - set(settings.totalled_metrics),
            distinct_counts=frozenset(name for name, metric in settings.aggregates.items() if metric.distinct),
            is_auto=settings.estimators == "auto",
        )
        needed = math.ceil(0.5 / options.tail - 1e-6)
        if settings.inference.interval in FROM_REPLICATES and settings.inference.replicates < needed:
            problem = f"{settings.inference.replicates:,} are too few to place the ends of so wide an interval"
            raise InputError(
                Fault("inference.replicates", problem, f"Use at least {needed:,}, or the interval network.")
            )
        return options

    @property
    def gps_estimators(self) -> tuple[str, ...]:
        """The chosen estimators that rest on an estimated propensity score."""
        return names_where(lambda row: row.family == "gps", self.estimators)

    @property
    def error_share(self) -> float:
        """This look's own error rate, as a share of that of all looks together."""
        return error_share(self.inference.looks, self.as_of, self.inference.level)

    @property
    def tail(self) -> float:
        """The probability beyond each end of an interval."""
        return (1 - self.inference.level) * self.error_share / 2

    def over_looks(self, p_value: float) -> float:
        """Turn the p-value of a single look into one that holds over all looks.

        It is below 1 − `inference.level` exactly when this look's interval leaves out zero.
        """
        if boundary := _boundary(self.inference.looks, self.as_of, self.inference.level):
            return boundary.overall(p_value)
        return min(p_value / self.error_share, 1.0)


def error_share(looks: tuple[date, ...] | Schedule | None, as_of: date | None, level: float = 0.95) -> float:
    """One look's own error rate, as a share of that of all looks together.

    The shares add up to at most 1, except on a schedule with `expected_days`. That one counts an error only once
    when neighbouring looks both make it.

    Args:
        looks: The planned days, a schedule with no end, or None for a single look.
        as_of: The day of this look. Its number comes from its date, never from stored runs.
        level: The confidence level over all looks.
    """
    if boundary := _boundary(looks, as_of, level):
        return boundary.nominal(1 - level) / (1 - level)
    if looks is None or as_of is None:
        return 1.0
    if isinstance(looks, Schedule):
        look = looks.number(as_of)
        return 1 / (look * (look + 1))
    planned = len(set(looks))
    if planned == 1:
        return 1.0
    return 0.5 if as_of == max(looks) else 0.5 / (planned - 1)


def _boundary(looks: tuple[date, ...] | Schedule | None, as_of: date | None, level: float) -> Boundary | None:
    if not (isinstance(looks, Schedule) and looks.expected_days and as_of):
        return None
    return boundary_at(looks.number(as_of), looks.expected_days / looks.every_days, 1 - level)
