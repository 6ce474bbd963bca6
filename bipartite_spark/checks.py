"""The table of checks: one row for every name that can appear in the result table `checks`.

The report and the terminal take titles from here, and `stats.checks.running` starts the passes that the rows name. A
check with passes of its own is one file in `stats/checks/`, one row here and one line in docs/checks.md. The other
checks are added by the stage or estimator that already has their numbers. This module imports nothing heavy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Computation:
    """Where to find the `MultiPass` of a check, and when to run it.

    Attributes:
        function: "module:function" under `bipartite_spark.stats.checks`, imported when it is needed. The function
            returns a `MultiPass[ResultRows]`.
        takes: Its arguments, in order: the `Layout`, the dataset's lookups `ids` and `diversion_ids`, the
            `Options`, or the exposure `models` of all units.
        applies: Whether to run it, given the `Layout` and the `Options`.
        in_check_command: Whether `bipartite check` runs it too. That command has neither options nor models.
        crosses_graph: Whether its first pass sends sums to the diversion units. It then waits for the scan in which
            the estimators do so, and shares their shuffle.
    """

    function: str
    takes: tuple[Literal["layout", "ids", "diversion_ids", "options", "models"], ...] = ("layout",)
    applies: Callable[[Any, Any], bool] = lambda layout, options: True
    in_check_command: bool = False
    crosses_graph: bool = False


@dataclass(frozen=True)
class Check:
    """One kind of row in `checks`.

    Attributes:
        name: The value of the column `check`.
        title: What it means when the check fires. Without one, the report spells out the name.
        computation: Its own passes. None if it comes from a stage, an estimator or the passes of another row.
        of_weights: Whether it judges one estimator's weights. The report's first screen raises such a warning only
            for the headline.
        amazon: Whether the Amazon recipe alone emits it.
    """

    name: str
    title: str | None = None
    computation: Computation | None = None
    of_weights: bool = False
    amazon: bool = False


@dataclass(frozen=True)
class Summary:
    """Passes that run with the checks, but only add rows to `summaries`, for the report's figures."""

    computation: Computation


# The checks that the report or the terminal shows in a place of their own.
BALANCE = "balance"
CANNIBALISATION = "cannibalisation"
CANNOT_MEASURE = "cannot_measure"
DECISION = "decision"
GRAPH_COVERAGE = "graph_coverage"
LOOKS = "looks"
OVERLAP = "overlap"
SENSITIVITY = "sensitivity"

TABLE: tuple[Check | Summary, ...] = (
    # From the stages `edges` and `units`.
    Check("as_of"),
    Check("windows"),
    Check("unmatched", "Many ids are in one input and not in another"),
    Check("id_spelling", "Ids are written differently in two inputs"),
    Check("empty_window", "Part of a window has no rows"),
    Check("late_entry", "Units entered the test while it was being measured"),
    Check("entry"),
    Check("treated_early", "Units were treated before the earlier windows end"),
    Check("conflicts", "Many units were logged in two arms"),
    Check("set_aside", "Dominant units were set aside"),
    Check("diversion_segments", "A column of diversion units has too few large segments"),
    Check("segments_from_events", "The segments may be biased"),
    Check("dropped_units", "Units without a value were dropped"),
    # From the Amazon recipe.
    Check("edges_without_rank", "Most reviews are of unranked products", amazon=True),
    Check("edges_without_price", "Most reviews are of products without a price", amazon=True),
    Check("edges_without_metadata", "Most reviews are of products without metadata", amazon=True),
    Check("duplicate_reviews", amazon=True),
    Check("duplicate_metadata", amazon=True),
    Check("conflicting_metadata", amazon=True),
    Check("no_also_viewed", "The confounder is missing", amazon=True),
    # From the pass over the graph.
    Check(
        "dominant_unit",
        "One unit dominates",
        Computation(
            "graph:describe_graph", takes=("layout", "ids", "diversion_ids"), in_check_command=True, crosses_graph=True
        ),
    ),
    Check("sample_ratio", "The arms are not the size they should be"),
    Check("graph_changed", "Treatment changed the graph"),
    Check("realized_graph_changed"),
    Check(GRAPH_COVERAGE),
    Check("markets"),
    Check(
        "support",
        "The launch effect is an extrapolation",
        Computation(
            "support:approximate_support",
            takes=("layout", "options"),
            applies=lambda layout, options: "erl" in options.estimators and "erl_spline" not in options.estimators,
        ),
    ),
    # From passes over the outcome units.
    Summary(Computation("histogram:exposure_histogram", takes=())),
    Check(
        "outsized_unit",
        "An id holds too much of a metric",
        Computation("outsized_units:outsized_units", takes=("layout", "ids"), in_check_command=True),
    ),
    Summary(Computation("periods:period_effects", applies=lambda layout, options: bool(layout.periods))),
    # From the pass over the weights.
    Check(
        OVERLAP,
        "The weights rest on few units",
        Computation(
            "weights:weight_checks",
            takes=("layout", "options", "models"),
            applies=lambda layout, options: bool(options.gps_estimators),
        ),
        of_weights=True,
    ),
    Check(BALANCE, "The weights leave an imbalance", of_weights=True),
    Check("redundant_columns"),
    # From `erl`, whose sums they share.
    Check(CANNOT_MEASURE, "This test cannot measure a launch"),
    Check("market_spillover", "Treatment moved demand between markets"),
    Check("curvature", "The response bends"),
    Check("effective_units", "Few units carry the estimate"),
    Check("randomisation"),
    Check("placebo", "An effect shows before the test began"),
    Check("undeclared_clusters", "Units seem to have been treated in groups"),
    # From the screening of metrics, which runs even when the checks are off.
    Check("outcome_is_graph", "The graph fixes the metric"),
    Check("binary_metric", "A yes-or-no metric is understated"),
    Check(SENSITIVITY),
    # From the finished estimates.
    Check(LOOKS),
    Check(CANNIBALISATION),
    Check("guardrail_scale", "A guardrail may lack its percent sign"),
    Check(DECISION),
)
"""The results of the computations are stored in this order."""

CHECKS = {row.name: row for row in TABLE if isinstance(row, Check)}
WEIGHT_CHECKS = tuple(check.name for check in CHECKS.values() if check.of_weights)


def check_title(name: str) -> str:
    """Say what it means when a check fires. A stored run may name a check that is not in the table."""
    title = CHECKS[name].title if name in CHECKS else None
    return title or name.replace("_", " ").capitalize()
