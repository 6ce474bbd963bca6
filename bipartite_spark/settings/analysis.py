"""The settings that say what is estimated, and how."""

from __future__ import annotations

from datetime import date
from typing import Literal, get_args

from pydantic import Field

from bipartite_spark.settings.inputs import Section
from bipartite_spark.settings.limits import LIMITS

GpsEstimator = Literal["naive", "tsls", "model", "gam", "ipw", "ipw_boost", "dd_tsls", "dd_gam"]
ExactEstimator = Literal["exact_model", "exact_ipw", "exact_dd"]
Estimator = Literal[GpsEstimator, "erl", "direct", ExactEstimator]
Form = Literal["corrected", "published"]
Interval = Literal["network", "analytic", "bootstrap", "parametric", "refit"]

THE_EIGHT: tuple[str, ...] = get_args(GpsEstimator)
EXACT: tuple[str, ...] = get_args(ExactEstimator)


class Schedule(Section):
    """Looks with no planned end."""

    first: date
    every_days: int = Field(ge=1)


class Inference(Section):
    level: float = Field(0.95, gt=0, lt=1)
    interval: Interval = "network"
    replicates: int = Field(1000, ge=0, le=LIMITS["replicates"])
    seed: int = Field(0, ge=0)
    correction: Literal["none", "holm", "bh"] = "none"
    looks: tuple[date, ...] | Schedule | None = None


class Guardrail(Section):
    """A bound on a metric's relative effect. Exactly one is set."""

    at_least: float | None = None
    at_most: float | None = None


class Decision(Section):
    primary: str
    guardrails: dict[str, Guardrail] = Field(default_factory=dict)


class Plan(Section):
    lift: float | None = Field(None, gt=0)
    power: float = Field(0.8, gt=0, lt=1)
    probability: float = Field(0.5, gt=0, lt=1)
    designs: tuple[Literal["bernoulli", "block", "cluster"], ...] = ("bernoulli", "block", "cluster")
    max_cluster_share: float = Field(0.02, gt=0, le=1)
