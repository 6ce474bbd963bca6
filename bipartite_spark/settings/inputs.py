"""The settings that say where the data is and what its columns mean."""

from __future__ import annotations

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    """A block of settings: unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True, allow_inf_nan=False)


class Source(Section):
    """Where rows come from. Exactly one of `path`, `table` and `frame` is set."""

    path: str | None = None
    format: Literal["csv", "tsv", "json", "parquet", "delta"] | None = None
    options: dict[str, str] = Field(default_factory=dict)
    table: str | None = None
    frame: Any = None


Window = tuple[datetime | None, datetime | None]
"""[from, until), with time zones. None is an open end."""


class Rows(Section):
    """A source, and which of its rows count."""

    source: Source
    where: str | None = None
    time: str | None = None
    window: Window | None = None


class Edges(Rows):
    outcome_unit: str
    diversion_unit: str
    weight: str | None = None
    repeats: Literal["sum", "once"] = "sum"
    normalize: bool = False
    period: str | None = None


class Assignment(Rows):
    diversion_unit: str
    treatment: str
    probability: float | str | dict[str, float]
    control: str | None = None
    cluster: str | None = None
    block: str | None = None
    confounders: tuple[str, ...] = ()
    unlisted: Literal["refuse", "outside"] = "refuse"
    period: str | None = None


class Metric(Section):
    """An aggregate of events. Exactly one of `sum`, `count`, `any` and `ratio` is set."""

    sum: str | None = None
    count: bool = False
    any: str | None = None
    ratio: tuple[str, str] | None = None
    where: str | None = None
    winsorize: float | None = Field(None, gt=0.5, lt=1)


class Outcomes(Rows):
    outcome_unit: str
    metrics: tuple[str, ...] | dict[str, Metric]
    before: Window | None = None
    covariates: tuple[str, ...] = ()
    segments: tuple[str, ...] = ()
    missing: Literal["refuse", "zero", "drop"] = "refuse"
    diversion_unit: str | None = None
    exposure: str | None = None
    period: str | None = None


class Population(Rows):
    outcome_unit: str
    covariates: tuple[str, ...] = ()
    segments: tuple[str, ...] = ()


class Amazon(Section):
    reviews: Source
    metadata: Source
    category: str
    unranked: Literal["zero", "drop"] = "zero"
