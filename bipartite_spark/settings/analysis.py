"""The blocks of the settings that say what is estimated and how: `inference`, `decision` and `plan`.

`fields` puts them into the settings, and `stats.options` hands the first two to the mathematics. docs/settings.md
explains each key.
"""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date, timedelta
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import AfterValidator, Discriminator, Field, model_validator

from bipartite_spark.estimators import ESTIMATORS
from bipartite_spark.settings.inputs import Section
from bipartite_spark.settings.values import (
    BRANCH,
    Day,
    Fraction,
    Several,
    Share,
    Text,
    Whole,
    between,
    both_spellings,
    branch,
    may_be_percentage,
)

if TYPE_CHECKING:
    EstimatorName = str
else:
    EstimatorName = Literal[tuple(ESTIMATORS)]

DesignName = Literal["bernoulli", "block", "cluster"]
Interval = Literal["network", "analytic", "bootstrap", "parametric", "refit"]

FROM_REPLICATES = ("bootstrap", "refit", "parametric")
"""The intervals whose ends are quantiles of the replicates."""


class Schedule(Section):
    """Looks at the results with no planned end: on the day `first`, and then every `every_days` days.

    `expected_days` is about how long they will go on. It turns on a group sequential boundary that is narrowest around
    then, and that holds however long they do go on.
    """

    first: Day
    every_days: Whole = Field(ge=1)
    expected_days: Whole | None = Field(default=None, ge=1, le=365)

    def number(self, day: date) -> int:
        """Which look falls on this day, from 1."""
        return (day - self.first).days // self.every_days + 1

    @property
    def main_look(self) -> date:
        """The look to plan for: the one that ends `expected_days`, or else the first, which may spend most."""
        later_looks = max((self.expected_days or 0) // self.every_days - 1, 0)
        return self.first + timedelta(later_looks * self.every_days)


Looks = Annotated[
    Annotated[Several[Day], AfterValidator(lambda days: tuple(sorted(days))), branch("dates")]
    | Annotated[Schedule, branch("schedule")],
    Discriminator(lambda value: BRANCH + ("schedule" if isinstance(value, Mapping | Schedule) else "dates")),
]


class Inference(Section):
    """The block `inference`: how intervals and p-values are made.

    Attributes:
        level: The confidence level, over all looks together.
        interval: The kind of interval, for the estimators that offer a choice.
        replicates: How many joint replicates of the estimates are drawn.
        seed: The seed of those draws.
        correction: How p-values are adjusted for testing many metrics, segments and arms.
        looks: When the results will be read, if more than once.
    """

    level: Share = 0.95
    interval: Interval = "network"
    replicates: Whole = Field(default=1000, ge=0)
    seed: Whole = Field(default=0, ge=0, lt=1 << 63)
    correction: Literal["none", "holm", "bh"] = "none"
    looks: Looks | None = None


def _possible_change(bound: float) -> float:
    if bound < 0 and may_be_percentage(bound):
        raise ValueError(f"is a fall of {-bound:.0%}, to zero or below. {both_spellings(bound)[:-1]}")
    return bound


def _above_zero(lift: float) -> float:
    if lift <= 0:
        raise ValueError("must be above 0")
    return lift


Bound = Annotated[Fraction, AfterValidator(_possible_change)]


class Guardrail(Section):
    """A bound on a metric's relative effect. Exactly one is set."""

    at_least: Bound | None = None
    at_most: Bound | None = None

    @model_validator(mode="after")
    def _one_bound(self) -> Guardrail:
        if (self.at_least is None) == (self.at_most is None):
            raise ValueError("needs exactly one of `at_least` and `at_most`")
        return self

    @property
    def bound(self) -> float:
        """The one that is set."""
        return next(bound for bound in (self.at_least, self.at_most) if bound is not None)


class Decision(Section):
    """The block `decision`: the metric that must improve for a launch, and bounds on the others by their names."""

    primary: Text
    guardrails: dict[Text, Guardrail] = Field(default_factory=dict)


class PlanSettings(Section):
    """The block `plan`: what `bipartite plan` compares and `bipartite assign` draws.

    Attributes:
        lift: The relative effect that the experiment should detect.
        power: The wanted chance of detecting it.
        probability: Each diversion unit's chance of treatment.
        designs: The designs to compare.
        design: The design to assign by.
        draws: How many assignments are simulated for each design.
        max_cluster_share: The largest share of the edges in a cluster of several units.
        weeks: Lengths of test to compare.
    """

    lift: Annotated[Fraction, AfterValidator(_above_zero)] | None = None
    power: Share = 0.8
    probability: Share = 0.5
    designs: Several[DesignName] = Field(default=("bernoulli", "block", "cluster"), min_length=1)
    design: DesignName | None = None
    draws: Whole | None = Field(default=None, ge=20, le=100_000)
    max_cluster_share: Annotated[Fraction, between(0, 1, with_high=True)] = 0.02
    weeks: Several[Annotated[Whole, Field(ge=1, le=520)]] = ()
