"""The stored rows that a report is drawn from, and the ways it looks things up in them.

`Result` builds a `Tables`. The sections and `Plots` read nothing else, so a stored run gives the same report again.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bipartite_spark.checks import CANNOT_MEASURE, LOOKS, OVERLAP
from bipartite_spark.estimators import HEADLINE_ORDER, names_where, without_duplicates
from bipartite_spark.stats.results import table_frame
from bipartite_spark.stats.slope_notes import without_slope_notes

if TYPE_CHECKING:
    from bipartite_spark.stats.engine.layout import Layout

Row = Any
"""A row of a table, as `itertuples` gives it."""

Subject = tuple[str, str | None]
"""A metric and an arm. The arm is None if there is only one treated arm."""

AB_TEST = names_where(lambda row: row.compares_diversion_units)[0]
"""The estimator that stands for the usual A/B test between diversion units."""
LAUNCH_ESTIMATOR = names_where(lambda row: row.can_decide, HEADLINE_ORDER)[0]
"""The default headline of an experiment, which the A/B test is compared with."""
SPLINE = names_where(lambda row: row.curve_by_share)[0]
"""The estimator whose curve runs along the treated share of an outcome unit's weight, and not along exposure."""
UNMEASURED = "This test cannot measure it: see the check cannot_measure."
_NUMBERS = ["estimate", "std_error", "ci_low", "ci_high", "p_value", "p_adjusted"]


@dataclass(frozen=True, eq=False)
class Tables:
    """The small result tables of one run, as pandas frames.

    Attributes:
        estimates: A row for each metric, segment, arm, estimator and effect. The sentences on the kind of slope are
            taken out of its notes, and the numbers of a metric that the test cannot measure are withheld.
        dose_response: The points of each curve.
        checks: A row for each check that was made.
        summaries: Named numbers, such as histograms, under `summary` and `key`.
        runs: A row for each try of each stage, with its settings.
        history: The `estimates` of every date that is stored under this name.
        timeline: The effects in each day or week, if they were asked for.
        contrasts: The effects of segments of diversion units, and the differences between segments.
    """

    estimates: pd.DataFrame
    dose_response: pd.DataFrame
    checks: pd.DataFrame
    summaries: pd.DataFrame
    runs: pd.DataFrame
    history: pd.DataFrame
    timeline: pd.DataFrame = field(default_factory=lambda: table_frame("timeline", []))
    contrasts: pd.DataFrame = field(default_factory=lambda: table_frame("contrasts", []))

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimates", without_slope_notes(self.estimates))
        for table in ("estimates", "dose_response", "timeline", "contrasts"):
            object.__setattr__(self, table, without_unmeasured(getattr(self, table), self.checks))

    @cached_property
    def stages(self) -> dict[str, Row]:
        """The last try of each stage, in the order they ran."""
        return {row.stage: row for row in self.runs.sort_values("finished", kind="stable").itertuples()}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The settings as they were stored: with defaults filled in, and secrets masked."""
        return json.loads(self.stages["edges"].settings)

    @cached_property
    def outcome_blocks(self) -> list[dict[str, Any]]:
        """The blocks of `outcomes` in those settings: none, one or several."""
        given = self.settings["outcomes"]
        return given if isinstance(given, list) else [given] if given else []

    @property
    def is_typical(self) -> bool:
        """Whether the effects are those on a typical outcome unit."""
        return self.settings.get("estimand") == "typical"

    @property
    def effects_add_up(self) -> bool:
        """Whether an effect for each outcome unit, times their number, is the effect on all of them."""
        return not (self.is_typical or self.layout.has_weights)

    @property
    def is_widened(self) -> bool:
        """Whether the intervals are wider than their level alone would make them, for repeated looks."""
        return any(row.value > self.settings["inference"]["level"] + 1e-9 for row in self.checks_named(LOOKS))

    @cached_property
    def layout(self) -> Layout:
        """What the `units` stage recorded of its table: metrics, arms, segments, periods and sizes."""
        from bipartite_spark.stats.engine.layout import Layout

        return Layout.model_validate(json.loads(self.stages["units"].details)["layout"])

    @cached_property
    def overall(self) -> pd.DataFrame:
        """The estimates for everyone, as against a segment, without estimators that repeat another's numbers."""
        rows = self.estimates[self.estimates.segment.isna()]
        return rows[rows.estimator.isin(distinct_estimators(self.estimates))]

    @cached_property
    def headline(self) -> str | None:
        """The estimator to lead with. There is none if only biased ones were run."""
        return next(iter(self.overall.estimator[self.overall.headline]), None)

    @cached_property
    def metrics(self) -> list[str]:
        """The metrics' names. Those that the decision rests on come first."""
        decision = self.settings["decision"]
        deciding = [decision["primary"], *decision["guardrails"]] if decision else []
        return list(dict.fromkeys([*deciding, *self.layout.metrics, *self.layout.ratios]))

    @cached_property
    def arms(self) -> list[str | None]:
        """The treated arms as `estimates` names them: a single one is None."""
        return list(self.layout.arms) if len(self.layout.arms) > 1 else [None]

    @cached_property
    def subjects(self) -> list[Subject]:
        """Every pair of a metric and an arm."""
        return [(metric, arm) for metric in self.metrics for arm in self.arms]

    @cached_property
    def headline_subjects(self) -> list[Subject]:
        """The subjects that the headline has rows for. Not every estimator has them for ratios."""
        return [subject for subject in self.subjects if self.effects(subject, self.headline)]

    def effects(self, subject: Subject, estimator: str | None) -> dict[str, Row]:
        """One estimator's rows for everyone, by effect."""
        return self._effects.get((*subject, estimator), {})

    def leading(self, subject: Subject) -> Row:
        """The headline's `leading_row`."""
        return leading_row(self.effects(subject, self.headline))

    def by_date(self, subject: Subject, like: Row) -> pd.DataFrame:
        """The rows of `history` with the same estimator, effect and form as the row `like`, in order of date."""
        rows = rows_about(self._dated, subject)
        same = (rows.estimator == like.estimator) & (rows.effect == like.effect)
        return rows[same & (rows.form.fillna("") == (text_or_none(like.form) or ""))].sort_values("as_of")

    def largest_segments(self, most: int) -> list[str]:
        """The labels of the `most` largest segments, in the order of the settings.

        Size decides, since choosing by effect would show the flukes.
        """
        largest = sorted(self.layout.segments, key=lambda segment: -segment.rows)[:most]
        return [segment.label for segment in self.layout.segments if segment in largest]

    @cached_property
    def weighted(self) -> list[str]:
        """The estimators that have weights."""
        return [row.estimator for row in self.checks_named(OVERLAP)]

    def summary(self, summary: str) -> dict[str, float]:
        """One summary's values by key. Empty if the run did not store it."""
        return self._summaries.get(summary, {})

    def keyed_summary(self, summary: str, *leading: str) -> dict[tuple[Any, ...], float]:
        """Look up a summary whose keys are JSON arrays.

        Args:
            summary: Its name.
            *leading: The first parts of the keys that are wanted, such as a metric.

        Returns:
            The values of those keys, by the rest of each key.
        """
        start = json.dumps(leading)[:-1] + (", " if leading else "")
        return {
            tuple(json.loads(key)[len(leading) :]): value
            for key, value in self.summary(summary).items()
            if key.startswith(start)
        }

    def checks_named(self, *checks: str) -> list[Row]:
        """The rows of these checks, in their stored order."""
        return list(self.checks[self.checks.check.isin(checks)].itertuples())

    @cached_property
    def _dated(self) -> pd.DataFrame:
        rows = self.history
        return rows[rows.segment.isna() & rows.as_of.notna() & (rows.status != "not_estimable")]

    @cached_property
    def _effects(self) -> dict[tuple[str, str | None, str | None], dict[str, Row]]:
        effects: dict[tuple[str, str | None, str | None], dict[str, Row]] = {}
        for row in self.overall.itertuples():
            effects.setdefault((row.metric, text_or_none(row.arm), row.estimator), {})[row.effect] = row
        return effects

    @cached_property
    def _summaries(self) -> dict[str, dict[str, float]]:
        summaries: dict[str, dict[str, float]] = {}
        for summary, key, value in zip(self.summaries.summary, self.summaries.key, self.summaries.value, strict=True):
            summaries.setdefault(summary, {})[key] = value
        return summaries


def distinct_estimators(estimates: pd.DataFrame) -> list[str]:
    """The estimators to show, in their stored order: of those that give the same numbers, only one."""
    headline = next(iter(estimates.estimator[estimates.headline]), None)
    return without_duplicates(dict.fromkeys(estimates.estimator), headline)


def leading_row(effects: Mapping[str, Row]) -> Row:
    """Of one estimator's rows, the one to lead with: relative, launch or marginal, and one with an interval first."""
    rows = [effects[effect] for effect in ("relative", "launch", "marginal") if effect in effects]
    return min(rows, key=lambda row: ("ok", "unbounded", "not_estimable").index(row.status), default=None)


def without_unmeasured(rows: pd.DataFrame, checks: pd.DataFrame) -> pd.DataFrame:
    """A table of effects without the numbers of what the test cannot measure, which would only mislead.

    Those of the A/B test between diversion units stay. A table of curves loses the rows themselves.
    """
    fired = checks[checks.check == CANNOT_MEASURE]
    if fired.empty:
        return rows
    subjects = set(map(subject_of, fired.itertuples()))
    hidden = pd.Series([subject_of(row) in subjects for row in rows.itertuples()], rows.index, bool)
    hidden &= rows.estimator != AB_TEST
    if "status" not in rows:
        return rows[~hidden]
    numbers = {column: rows[column].mask(hidden) for column in _NUMBERS if column in rows}
    status, note = rows.status.mask(hidden, "not_estimable"), rows.note.where(~hidden, UNMEASURED)
    return rows.assign(**numbers, status=status, note=note)


def subject_of(row: Row) -> Subject:
    """The metric and the arm of a row of any result table."""
    return row.metric, text_or_none(row.arm)


def text_or_none(cell: object) -> str | None:
    """A cell's text, or None. pandas holds a null text as None or as NaN."""
    return cell if isinstance(cell, str) else None


def rows_about(rows: pd.DataFrame, subject: Subject) -> pd.DataFrame:
    """The rows of one metric and arm."""
    metric, arm = subject
    return rows[(rows.metric == metric) & (rows.arm.isna() if arm is None else rows.arm == arm)]


def has_answer(row: Row | None) -> bool:
    """Whether a row of `estimates` is there and has an estimate. Its interval may still be unbounded."""
    return row is not None and row.status != "not_estimable"
