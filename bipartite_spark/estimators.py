"""The table of estimators: one row for each, with all that the rest of the package needs to know of it.

The settings take from it the accepted names, what `auto` runs and what goes together; `stats/analysis.py` takes the
code to run; the report takes descriptions and ranks. To add an estimator, write its module and add a row to `_ROWS`.

This module imports nothing else of the package, and no NumPy, so that every layer can read it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum
from functools import partial
from importlib import import_module
from typing import Any, Literal, get_args

Form = Literal["corrected", "published"]
Weighting = Literal["stabilised", "capped", "balanced"]
Restriction = Literal[
    "edges.market", "outcomes.weight", "assignment.since", "estimand: typical", "dominant_units: set_aside"
]
"""A setting that changes the question, so that an estimator can run with it only if it was built for it."""
Obstacle = Literal["assignment.block", "period", "quantile_strata"]
"""A setting that most estimators can run with."""


class SlopeKind(Enum):
    """What the `marginal` effect averages over. The value is the last sentence of that row's `note`.

    All kinds are one number if the response is a straight line with one slope for every unit.
    """

    MEAN = "Mean slope: every unit counts equally."
    BETWEEN_LEVELS = "Mean slope between two exposures: every unit with edges counts equally."
    BY_STRENGTH = "Weighted slope: a unit counts by its strength."
    BY_VARIATION = "Weighted slope: a unit counts by how much its exposure varies."
    BY_WEIGHTS = "Weighted slope: a unit counts by its weight and by how much its exposure varies."
    COEFFICIENT = "Coefficient of exposure: the other terms in exposure are left out, so it is not a mean slope."


@dataclass(frozen=True)
class Recipe:
    """The exposure model, outcome model and weights from which `stats/gps/` builds an estimator."""

    exposure_model: Literal["linear", "boosted"]
    outcome_model: Literal["unadjusted", "marginal", "control", "quadratic", "additive"]
    corrected_weights: Weighting | None = None

    def weighting(self, form: Form) -> Weighting | None:
        """The weights in this form, or None for an unweighted estimator."""
        return "stabilised" if self.corrected_weights and form == "published" else self.corrected_weights


@dataclass(frozen=True)
class Estimator:
    """One row of the table. The defaults claim nothing: a new row turns on only what its code can do."""

    name: str
    description: str
    """How it works, in one line of the report's glossary."""
    family: Literal["gps", "exact", "design"]
    """`gps` rests on an estimated propensity score, `exact` on the exact one, `design` on the randomisation alone."""

    # Where its code is.
    recipe: Recipe | None = None
    """For the family `gps`, whose members share one implementation."""
    entry: str | None = None
    """For a `MultiPass` of its own, "module:function" within this package. See `load`."""
    by_segment: bool = False
    """Whether `entry` also runs in each segment."""
    waits_a_scan: bool = False
    """Whether `entry` starts at the second scan, to share that scan's shuffle to the diversion units."""

    # What it estimates.
    slope: SlopeKind | None = None
    """None if it has no `marginal` effect."""
    published_slope: SlopeKind | None = None
    """The kind of slope under `form: published`, where that differs."""
    raw_exposure: bool = False
    """Whether it keeps exposure on its own scale when the others cut it into strata."""
    compares_diversion_units: bool = False
    """Whether it compares diversion units' own totals, not outcome units. It needs `outcomes.diversion_unit`."""
    gives_rollouts: bool = False
    """Whether it gives the effects that `rollout` asks for."""
    curve_by_share: bool = False
    """Whether its curve is the change in the mean against the treated share, and not the mean against exposure."""
    is_baseline: bool = False
    """Whether it adjusts for nothing, and is shown only to reveal the bias."""
    same_as: str | None = None
    """The estimator that always gives the same numbers, so that this one is no second opinion."""

    # When it runs, and how prominently it is shown.
    in_auto: bool = False
    """Whether `estimators: auto` runs it wherever it can run."""
    headline_rank: int | None = None
    """Of those that run, the lowest is the default headline. None is never the default."""
    curve_rank: int | None = None
    """The lowest is drawn when the headline has no curve. A more flexible model ranks lower."""
    can_decide: bool = False
    """Whether `decision` may rest on it. It must give `launch` and `relative` effects."""

    # What it needs, and which settings it honours.
    needs_experiment: bool = False
    needs_link_probabilities: bool = False
    """Whether it reads each edge's chance of treatment, which the stage `units` then stores."""
    refuses: tuple[Obstacle, ...] = ()
    """`auto` leaves it out, and naming it is refused, with any of these."""
    handles_arms: bool = False
    """Whether it can compare several treated arms."""
    handles_ratios: bool = False
    handles_realized_edges: bool = False
    honours: tuple[Restriction, ...] = ()
    """`auto` leaves it out, and naming it is refused, under any other `Restriction`."""
    uses_confounders: bool = False
    has_published_form: bool = False
    intervals: tuple[str, ...] = ()
    """The values of `inference.interval` that it takes. Empty if it has its own interval."""

    def slope_in(self, form: Form) -> SlopeKind | None:
        """The kind of its marginal effect in this form."""
        return self.published_slope if self.published_slope and form == "published" else self.slope

    def load(self) -> Callable[..., Any]:
        """Import the function that `entry` names.

        Returns:
            A function of `(layout, options)`, or of `(layout, options, segment)` if `by_segment`, that gives a
            `MultiPass[ResultRows]`.
        """
        assert self.entry is not None
        module, function = self.entry.split(":")
        return getattr(import_module(f"{__package__}.{module}"), function)


_gps = partial(
    Estimator,
    family="gps",
    in_auto=True,
    uses_confounders=True,
    has_published_form=True,
    intervals=("network", "analytic", "bootstrap", "parametric", "refit"),
)
_exact = partial(
    Estimator,
    family="exact",
    slope=SlopeKind.BETWEEN_LEVELS,
    raw_exposure=True,
    needs_experiment=True,
    needs_link_probabilities=True,
    refuses=get_args(Obstacle),
    intervals=("network", "analytic", "bootstrap"),
)

_ROWS = (
    _gps(
        "naive",
        "the slope on exposure with nothing held fixed: the biased baseline",
        recipe=Recipe("linear", "unadjusted"),
        slope=SlopeKind.BY_VARIATION,
        is_baseline=True,
    ),
    _gps(
        "tsls",
        "a straight line, with predicted exposure held fixed",
        recipe=Recipe("linear", "control"),
        slope=SlopeKind.BY_VARIATION,
        headline_rank=7,
        curve_rank=4,
    ),
    _gps(
        "model",
        "a quadratic outcome model",
        recipe=Recipe("linear", "quadratic"),
        slope=SlopeKind.MEAN,
        published_slope=SlopeKind.COEFFICIENT,
        headline_rank=6,
        curve_rank=3,
    ),
    _gps(
        "gam",
        "a spline outcome model",
        recipe=Recipe("linear", "additive"),
        slope=SlopeKind.MEAN,
        published_slope=SlopeKind.COEFFICIENT,
        headline_rank=5,
        curve_rank=1,
    ),
    _gps(
        "ipw",
        "weights from a linear model of exposure",
        recipe=Recipe("linear", "marginal", "balanced"),
        slope=SlopeKind.BY_WEIGHTS,
        headline_rank=9,
        curve_rank=7,
    ),
    _gps(
        "ipw_boost",
        "weights from a boosted model of exposure",
        recipe=Recipe("boosted", "marginal", "balanced"),
        slope=SlopeKind.BY_WEIGHTS,
        headline_rank=8,
        curve_rank=6,
    ),
    _gps(
        "dd_tsls",
        "weights and a straight-line outcome model",
        recipe=Recipe("boosted", "control", "capped"),
        slope=SlopeKind.BY_WEIGHTS,
        headline_rank=4,
        curve_rank=5,
    ),
    _gps(
        "dd_gam",
        "weights and a spline outcome model",
        recipe=Recipe("boosted", "additive", "capped"),
        slope=SlopeKind.MEAN,
        published_slope=SlopeKind.COEFFICIENT,
        headline_rank=3,
        curve_rank=2,
    ),
    Estimator(
        "erl",
        "reweights by the known chances of treatment, and needs no model of exposure",
        family="design",
        entry="stats.design.erl:erl_results",
        by_segment=True,
        slope=SlopeKind.BY_STRENGTH,
        raw_exposure=True,
        in_auto=True,
        headline_rank=1,
        can_decide=True,
        needs_experiment=True,
        handles_arms=True,
        handles_ratios=True,
        handles_realized_edges=True,
        honours=get_args(Restriction),
    ),
    Estimator(
        "erl_spline",
        "as erl, but the response to the treated share may bend",
        family="design",
        entry="stats.design.spline:spline_results",
        slope=SlopeKind.BY_STRENGTH,
        raw_exposure=True,
        gives_rollouts=True,
        curve_by_share=True,
        in_auto=True,
        headline_rank=2,
        can_decide=True,
        needs_experiment=True,
        needs_link_probabilities=True,
        refuses=("assignment.block",),
        handles_ratios=True,
        honours=("edges.market", "outcomes.weight", "estimand: typical", "dominant_units: set_aside"),
    ),
    Estimator(
        "direct",
        "the usual A/B test between diversion units, which counts what they take from each other as gain",
        family="design",
        entry="stats.design.direct:direct_results",
        waits_a_scan=True,
        compares_diversion_units=True,
        in_auto=True,
        needs_experiment=True,
        handles_arms=True,
        handles_realized_edges=True,
        honours=("edges.market", "estimand: typical", "dominant_units: set_aside"),
    ),
    _exact("exact_model", "an outcome model on the exact chance of each exposure", headline_rank=12),
    _exact("exact_ipw", "weights from the exact chance of each exposure", has_published_form=True, headline_rank=11),
    _exact(
        "exact_dd", "exact weights and an outcome model", same_as="exact_ipw", has_published_form=True, headline_rank=10
    ),
)

ESTIMATORS: dict[str, Estimator] = {row.name: row for row in _ROWS}
"""Every estimator, by name. `auto` runs them in this order."""


def names_where(condition: Callable[[Estimator], object], among: Iterable[str] = ESTIMATORS) -> tuple[str, ...]:
    """The names whose rows meet a condition, such as `lambda row: row.handles_arms`, in the order of `among`."""
    return tuple(name for name in among if condition(ESTIMATORS[name]))


def without_duplicates(names: Iterable[str], headline: str | None = None) -> list[str]:
    """Leave one name of each set of estimators that give the same numbers.

    Args:
        names: Estimators that were run. Their order is kept.
        headline: The one to prefer in its set. Otherwise the one that the others are the `same_as` stays.
    """
    names = list(names)
    chosen: dict[str, str] = {}
    for name in sorted(names, key=lambda name: (name != headline, ESTIMATORS[name].same_as is not None)):
        chosen.setdefault(ESTIMATORS[name].same_as or name, name)
    return [name for name in names if name in chosen.values()]


def _ranked(rank: Callable[[Estimator], int | None]) -> tuple[str, ...]:
    places = {row.name: place for row in _ROWS if (place := rank(row)) is not None}
    return tuple(sorted(places, key=places.__getitem__))


HEADLINE_ORDER = _ranked(lambda row: row.headline_rank)
"""The candidates for the default headline, the most trusted first."""
CURVE_ORDER = _ranked(lambda row: row.curve_rank)
"""The curves to draw when the headline has none, the best first."""
THE_EIGHT = names_where(lambda row: row.family == "gps" and row.has_published_form)
"""The estimators that the paper compares."""
EXACT = names_where(lambda row: row.family == "exact")
RECIPES: dict[str, Recipe] = {row.name: row.recipe for row in _ROWS if row.recipe}
