"""How wide a test's interval will be, from the data before it, and which settings would narrow it.

`check` and `plan` print the `Forecast` that `forecast` returns. Anything that writes settings can call it to choose
their options:

    found = forecast(load_settings(conf, purpose="plan"), spark, always_compare=True)
    for remedy in found.remedies[found.remedies.chosen].itertuples():
        print(remedy.changes, remedy.assumption, remedy.width)

The settings need `edges` and `outcomes` with the test's own windows. The test needs no rows yet, and no assignment.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession
from scipy.special import ndtri

from bipartite_spark.errors import InputError
from bipartite_spark.pipeline.rehearsals import Rehearsal, Rehearsals, rehearsal_options, rehearsed_estimator
from bipartite_spark.planning import remedies
from bipartite_spark.planning.forecast import REMEDY_COLUMNS, WIDTH_COLUMNS, Forecast
from bipartite_spark.planning.log_profile import find_listed_market_columns, find_market_columns
from bipartite_spark.planning.mock_assignment import Assigned
from bipartite_spark.planning.power import Sensitivity
from bipartite_spark.planning.remedies import Remedy
from bipartite_spark.planning.tasks import MOST_LINKS_REDRAWN
from bipartite_spark.planning.windows import (
    CannotRehearse,
    day_text,
    end_of_untreated,
    start_of_test,
)
from bipartite_spark.report.formatting import level
from bipartite_spark.settings import Settings
from bipartite_spark.settings.analysis import PlanSettings
from bipartite_spark.settings.before_the_test import has_history, primary
from bipartite_spark.settings.inputs import Source
from bipartite_spark.settings.redaction import redact
from bipartite_spark.spark.session import explaining_engine_errors
from bipartite_spark.stats.design.erl import OUTCOME_IS_GRAPH
from bipartite_spark.stats.options import Options

KINDS = ("markets", "weights", "earlier_windows", "set_aside", "clusters", "typical")
"""The kinds of remedy, in the order in which they are tried."""
_USUAL_LIFT = 0.1

MarketSources = Sequence[tuple[Source | str, str | None]]


@dataclass(frozen=True)
class _Outcome:
    """What one variant of the settings would give."""

    settings: Settings
    rehearsal: Rehearsal
    options: Options
    noise: float
    found: dict[str, Sensitivity]

    @property
    def primary(self) -> Sensitivity | None:
        return self.found.get(primary(self.settings))


def forecast(
    settings: Settings,
    spark: SparkSession,
    *,
    assigned: Assigned | None = None,
    design: str | None = None,
    earlier: bool = False,
    kinds: Collection[str] = KINDS,
    always_compare: bool = False,
    market_sources: MarketSources = (),
    offered: Sequence[Remedy] | None = None,
) -> Forecast:
    """Rehearse a test on the data before it and, if its interval is too wide, compare the remedies.

    Remedies are tried in turn, each on top of those that were chosen before it. Each takes about as long as a run of
    `erl` alone. One is chosen if it saves a tenth of the width, and none is unless they bound the interval together.

    Args:
        settings: The test, checked for a run or for a plan. Its assignment is not read.
        spark: The session.
        assigned: The assignment, if it has been read. By default every diversion unit is in the test.
        design: One of `plan.designs` to rehearse, where there is no assignment. By default a coin for each unit.
        earlier: Whether the windows are themselves from before the test. Otherwise they are moved back.
        kinds: Which of `KINDS` of remedy to try. With none, only the widths are worked out.
        always_compare: Whether to try them even if the interval is narrow enough.
        market_sources: Tables with a row for each diversion unit, such as one of products, each with the column that
            may be a market, or with None to look at all. The sources of `edges` and `assignment` are always searched.
        offered: Remedies of the caller's own, of any kinds, to try in this order in place of `kinds`. They are
            tried only until the interval is narrow enough.

    Returns:
        The widths, the remedies, and the settings with those that were chosen. Where the earlier data is missing or
        bad it has no widths, and its `basis` says why.
    """
    metric = primary(settings)
    if obstacle := _obstacle(settings):
        return Forecast(metric, basis=obstacle)
    rehearsals = Rehearsals(spark, assigned, earlier)
    with explaining_engine_errors(spark):
        try:
            given = _rehearse(rehearsals, rehearsals.build(rehearsals.stage(settings), design), rough=False)
        except CannotRehearse as error:
            return Forecast(metric, basis=str(error))
        except InputError as error:
            return Forecast(metric, basis=redact(f"The earlier data cannot be used. {error.faults[0]}", settings))
        plan, critical = settings.plan or PlanSettings(), -ndtri(given.options.tail)
        lift = plan.lift or _USUAL_LIFT
        target = float(2 * critical * lift / max(critical + ndtri(plan.power), critical / 2))
        result = Forecast(metric, _widths(given), _basis(given), tuple(_caveats(given, rehearsals)), lift, target)
        if not result.width > (0 if always_compare else target):
            return result

        def candidates(kind: str, start: _Outcome) -> list[Remedy]:
            if offered is not None:
                return [each for each in offered if each.kind == kind]
            if kind == "markets":
                return _markets(rehearsals, start, market_sources)
            return _candidates(kind, rehearsals, start)

        order = [kind for kind in KINDS if kind in kinds] if offered is None else [each.kind for each in offered]
        enough = target if offered is not None and not always_compare else 0.0
        return _with_remedies(result, rehearsals, given, list(dict.fromkeys(order)), candidates, enough)


def _obstacle(settings: Settings) -> str | None:
    if settings.edges is None or (settings.assignment and not settings.is_experiment):
        return "Only an experiment can be rehearsed."
    if settings.has_periods:
        return "A test with periods cannot be rehearsed. Run `bipartite plan` on one period to get an idea."
    return None


def _rehearse(rehearsals: Rehearsals, rehearsal: Rehearsal, rough: bool) -> _Outcome:
    settings, placement = rehearsal.staging.settings, rehearsal.staging.placement
    options = rehearsal_options(settings, placement.real[1] if placement else None, rehearsed_estimator(settings))
    noise = rehearsals.noise(rehearsal, options)
    return _Outcome(settings, rehearsal, options, noise, rehearsal.drawn(options, noise, rough=rough))


def _widths(outcome: _Outcome) -> pd.DataFrame:
    def row(metric: str) -> list[Any]:
        found = outcome.found.get(metric)
        if found is None:
            return [metric, np.nan, np.nan, 0, outcome.rehearsal.staging.left_out[metric]]
        if reason := _unmeasured(outcome, metric):
            return [metric, np.nan, np.nan, len(found.widths), reason]
        is_withheld = np.isinf(found.errors).all()
        bounded = float(np.isfinite(found.widths).mean())
        return [metric, found.width, bounded, len(found.widths), found.note if is_withheld else None]

    metrics = [name for block in outcome.settings.outcome_blocks.values() for name in block.metrics]
    return pd.DataFrame(map(row, metrics), columns=WIDTH_COLUMNS)


def _unmeasured(outcome: _Outcome, metric: str) -> str | None:
    """Why the earlier values of a metric say nothing about its width, if they do not."""
    found = outcome.found[metric]
    if not found.level > 0:
        return "Its earlier mean is not above zero, so a relative effect has no meaning."
    is_unusable = metric in outcome.rehearsal.units.layout.unusable_metrics or found.note == OUTCOME_IS_GRAPH
    return found.note if is_unusable else None


def _basis(outcome: _Outcome) -> str:
    options, staging = outcome.options, outcome.rehearsal.staging
    look = f" at the look of {options.as_of}" if options.error_share < 1 else ""
    design = f" of the design `{outcome.rehearsal.design}`" if outcome.rehearsal.design else ""
    basis = (
        f"The median width of the {level(options.inference.level)} interval that `{options.estimators[0]}` gives the "
        f"relative effect{look}, in A/A draws{design}"
    )
    if (placement := staging.placement) is None:
        return f"{basis} on these outcomes, which are taken to be from before the test."
    basis += f". The rows from {day_text(placement.start)} until {day_text(placement.until)} played the test."
    if staging.is_whole:
        return basis
    return (
        f"{basis} The log is too short for more, so every window was cut to {placement.scale:.0%} of its length, and "
        "the width is extrapolated from that."
    )


def _caveats(outcome: _Outcome, rehearsals: Rehearsals) -> Iterator[str]:
    settings, is_moved = outcome.settings, outcome.rehearsal.staging.placement is not None
    assignment, edges = settings.assignment, settings.edges
    headline = settings.chosen_headline(settings.chosen_estimators(1)) if assignment else settings.headline
    if headline and headline != outcome.options.estimators[0]:
        yield f"The headline is `{headline}`, whose interval may be narrower or wider."
    if assignment and not rehearsals.assigned and not outcome.rehearsal.design:
        unknown = [f"`assignment.{key}`" for key in ("cluster", "block", "since") if getattr(assignment, key)]
        unknown += ["`assignment.unlisted`"] if assignment.unlisted == "outside" else []
        if unknown:
            yield f"Every diversion unit got its own coin from the first day: {', '.join(unknown)} is not allowed for."
    blocks = [*settings.outcome_blocks.values(), settings.population]
    hindsight = {
        "the graph, which has no times": edges is not None and not edges.time,
        "the covariates": any(block and block.covariates for block in blocks),
        "the clusters": rehearsals.assigned is not None and bool(rehearsals.assigned.block.cluster),
    }
    if is_moved and any(hindsight.values()):
        known = " or ".join(filter(hindsight.__getitem__, hindsight))
        yield f"If the rows that played the test went into {known}, the real interval will be wider."
    if outcome.rehearsal.units.layout.links > MOST_LINKS_REDRAWN:
        yield "The graph is large, so the width is that of a single draw."


def _with_remedies(
    result: Forecast,
    rehearsals: Rehearsals,
    given: _Outcome,
    order: list[str],
    candidates: Callable[[str, _Outcome], list[Remedy]],
    enough: float,
) -> Forecast:
    """Try each kind's candidates in turn. At most one of a kind is chosen: the first that gains enough."""
    best, rows = given, []
    changes: dict[str, Any] = {}
    for kind in order:
        if best.primary and best.primary.width <= enough:
            break
        start = best
        for remedy in candidates(kind, start):
            outcome, note = _try(remedy, rehearsals, start)
            if outcome is None and note is None:
                continue
            is_open = best is start and not remedy.only_shown
            is_chosen = is_open and outcome is not None and _gains(outcome, start, remedy.least_gain)
            if outcome and is_chosen:
                best, changes = outcome, changes | remedy.changes
            width = outcome.primary.width if outcome and outcome.primary else np.nan
            words = [remedy.changes_question, remedy.assumption, note or remedy.only_shown]
            rows.append([kind, remedy.name, width, is_chosen, *words, remedy.changes])
    # The chosen one ends its kind, since the rows below it build on it.
    table = pd.DataFrame(sorted(rows, key=lambda row: (order.index(str(row[0])), row[3])), columns=REMEDY_COLUMNS)
    if not changes or best.primary is None or np.isinf(best.primary.width):
        return replace(result, remedies=table.assign(chosen=False))
    # The width that is promised rests on as many draws as that of the settings as they are.
    promised = best.rehearsal.drawn(best.options, best.noise)[result.primary].width
    table.loc[table.index[table.chosen][-1], "width"] = promised
    text = redact(remedies.changed_blocks(best.settings, changes), best.settings)
    return replace(result, remedies=table, changes=changes, best=best.settings, yaml=text)


def _markets(rehearsals: Rehearsals, start: _Outcome, market_sources: MarketSources) -> list[Remedy]:
    settings, spark, edges = start.settings, rehearsals.spark, start.rehearsal.staging.moved.edges
    if edges is None or settings.has_markets:
        return []
    # An assignment's segments may well be markets. Its other columns are not.
    taken = [name for _, name in settings.assignment or () if isinstance(name, str)]
    columns = find_market_columns(spark, edges, start.rehearsal.units.layout.links, taken)
    for source, column in [*market_sources, *([(settings.assignment.source, None)] if settings.assignment else [])]:
        columns += find_listed_market_columns(spark, Source.model_validate(source), edges.diversion_unit, column, taken)
    return remedies.markets(settings, columns)


def _candidates(kind: str, rehearsals: Rehearsals, start: _Outcome) -> list[Remedy]:
    """The remedies of any other kind that these settings lack, and that this data allows."""
    settings, assigned = start.settings, rehearsals.assigned
    if kind == "earlier_windows":
        places = [place for place, block in settings.outcome_blocks.items() if has_history(block)]
        if not places:
            return []
        until = end_of_untreated(settings, start_of_test(settings))
        graph_start = settings.edges.window[0] if settings.edges and settings.edges.window else None
        first = rehearsals.extent(settings, places[0], until).first
        return remedies.earlier_windows(settings, max(first, graph_start or first), until) if first else []
    if kind == "clusters":
        own = assigned and assigned.block
        is_plain = len(start.rehearsal.units.layout.arms) == 1 and not (own and (own.cluster or own.block or own.since))
        is_open = start.rehearsal.design != "cluster" and settings.dominant_units != "set_aside"
        is_asked = "cluster" in (settings.plan or PlanSettings()).designs
        fits = start.rehearsal.units.layout.links <= MOST_LINKS_REDRAWN
        return remedies.clusters(settings) if is_plain and is_open and is_asked and fits else []
    if kind == "set_aside":
        return [] if start.rehearsal.design == "cluster" else remedies.set_aside(settings)
    return remedies.weights(settings) if kind == "weights" else remedies.typical(settings)


def _try(remedy: Remedy, rehearsals: Rehearsals, start: _Outcome) -> tuple[_Outcome | None, str | None]:
    """What a remedy gives on top of `start`, or else why it cannot be used. Neither, if it has nothing to act on."""
    try:
        settings = remedies.with_changes(start.settings, remedy.changes)
        if remedy.kind == "typical":
            options = replace(start.options, estimand="typical")
            found = start.rehearsal.drawn(options, start.noise, rough=True)
            return replace(start, settings=settings, options=options, found=found), None
        design = "cluster" if remedy.kind == "clusters" else start.rehearsal.design
        rehearsal = rehearsals.build(rehearsals.stage(settings), design)
        if remedy.kind == "set_aside" and not rehearsal.units.layout.set_aside:
            return None, None
        return _rehearse(rehearsals, rehearsal, rough=True), None
    except (InputError, CannotRehearse) as error:
        reason = error.faults[0] if isinstance(error, InputError) else error
        return None, redact(f"It cannot be used: {reason}", start.settings)


def _gains(outcome: _Outcome, start: _Outcome, least: float) -> bool:
    """Whether the primary metric's width falls by this share or, while it has no bound, its standard error."""
    new, old = outcome.primary, start.primary
    if new is None or old is None:
        return False
    if np.isinf(new.width) and np.isinf(old.width):
        return new.error < old.error * (1 - least)
    return new.width < old.width * (1 - least)
