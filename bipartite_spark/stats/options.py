"""What to estimate, apart from where the data came from."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from datetime import date

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.estimators import EXACT, THE_EIGHT, Form
from bipartite_spark.settings.analysis import FROM_REPLICATES, Decision, Inference
from bipartite_spark.settings.model import Settings
from bipartite_spark.stats.looks import error_share


@dataclass(frozen=True)
class Options:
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

    @classmethod
    def of(cls, settings: Settings, treated_arms: int) -> Options:
        estimators = settings.chosen_estimators(treated_arms)
        gps_estimators = [name for name in estimators if name in THE_EIGHT + EXACT]
        if gps_estimators and treated_arms > 1:
            problem = f"{', '.join(gps_estimators)} cannot compare {treated_arms} treated arms"
            raise InputError(Fault("estimators", problem, "Use erl, or leave `estimators` out."))
        if settings.headline not in (None, *estimators):
            problem = f"{settings.headline} is not run on this data"
            raise InputError(Fault("headline", problem, f"Choose one of {', '.join(estimators)}."))
        if settings.confounders and not set(estimators) & set(THE_EIGHT):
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
        return tuple(name for name in self.estimators if name in THE_EIGHT)

    @property
    def error_share(self) -> float:
        """The share of the error rate that this look may spend."""
        return error_share(self.inference.looks, self.as_of)

    @property
    def tail(self) -> float:
        """The probability beyond each end of an interval."""
        return (1 - self.inference.level) * self.error_share / 2
