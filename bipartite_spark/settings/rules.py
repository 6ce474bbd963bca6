"""Which settings go together. A setting that would have no effect is refused.

`model.Settings` calls `conflicts`. A rule is a function that yields faults, listed in a table at the end of this file.
What each estimator needs and honours comes from `bipartite_spark.estimators`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from bipartite_spark.errors import Fault
from bipartite_spark.estimators import ESTIMATORS, HEADLINE_ORDER, THE_EIGHT, names_where
from bipartite_spark.settings.analysis import FROM_REPLICATES, Schedule
from bipartite_spark.settings.assignment_rules import RULES as ASSIGNMENT_RULES
from bipartite_spark.settings.fields import SettingsFields
from bipartite_spark.settings.limits import excess
from bipartite_spark.settings.messages import nearest
from bipartite_spark.settings.outcome_rules import RULES as OUTCOME_RULES
from bipartite_spark.settings.question_rules import RULES as QUESTION_RULES
from bipartite_spark.settings.spline_rules import RULES as SPLINE_RULES

_FEWEST_REPLICATES = 20
_Rule = Callable[[SettingsFields], Iterator[Fault]]


def conflicts(settings: SettingsFields, planning: bool, unsound: Collection[str] = ()) -> list[Fault]:
    """Check the settings against each other.

    Args:
        settings: Keys that each have the right type.
        planning: Whether they are for planning an experiment, and not for analysing one.
        unsound: Top-level keys that were left out for faults of their own. Rules that read them are skipped.

    Returns:
        A fault for each broken rule.
    """
    rules = _ALWAYS | (_TO_PLAN if planning else _TO_RUN)
    return [fault for rule, reads in rules.items() if not set(reads.split()) & set(unsound) for fault in rule(settings)]


def _has_ready_exposure(settings: SettingsFields) -> bool:
    return any(block.exposure for block in settings.outcome_blocks.values())


def _inputs_to_run(settings: SettingsFields) -> Iterator[Fault]:
    if settings.amazon:
        for key in ("edges", "realized_edges", "assignment", "outcomes", "population"):
            if getattr(settings, key):
                yield Fault(key, "cannot be used with `amazon`, which takes its place", "Remove one of the two.")
    elif _has_ready_exposure(settings):
        for key in ("edges", "realized_edges", "assignment"):
            if getattr(settings, key):
                yield Fault(key, "is not used with a ready `outcomes.exposure`", "Remove one of the two.")
    else:
        remedy = "Give `edges`, `assignment` and `outcomes`; or `outcomes` with an `exposure` column; or `amazon`."
        for key in ("edges", "assignment", "outcomes"):
            if not getattr(settings, key):
                yield Fault(key, "is required", remedy)


def _inputs_to_plan(settings: SettingsFields) -> Iterator[Fault]:
    remedy = "A plan is made from `edges` and earlier `outcomes`."
    if settings.amazon:
        yield Fault("amazon", "cannot be used to plan an experiment", remedy)
    if _has_ready_exposure(settings):
        yield Fault("outcomes.exposure", "cannot be used to plan an experiment", remedy)
    for key in ("edges", "outcomes"):
        if not getattr(settings, key):
            yield Fault(key, "is required", remedy)


def _storage(settings: SettingsFields) -> Iterator[Fault]:
    if settings.keep != "all" and settings.output is None:
        yield Fault("keep", "needs `output`, since nothing is stored without it")


def _windows(settings: SettingsFields) -> Iterator[Fault]:
    for key, block in settings.source_blocks.items():
        for window in ("window", "before"):
            if getattr(block, window, None) and not block.time:
                yield Fault(f"{key}.{window}", f"needs `{key}.time`", "Name the column that holds each row's time.")


def _graphs(settings: SettingsFields) -> Iterator[Fault]:
    for key, edges in (("edges", settings.edges), ("realized_edges", settings.realized_edges)):
        if edges and edges.weight and edges.repeats == "once":
            yield Fault(f"{key}.weight", "is not used with `repeats: once`", "Set it to null, or use `repeats: sum`.")
        if edges and edges.outcome_unit == edges.diversion_unit:
            yield Fault(f"{key}.diversion_unit", "is the same column as `outcome_unit`", "Name one for each side.")


def _realized_weights(settings: SettingsFields) -> Iterator[Fault]:
    if (realized := settings.realized_edges) and (realized.normalize or realized.repeats == "once"):
        problem = "is normalised or counts each pair once, which overstates the launch effect"
        remedy = "Set `normalize: false` and `repeats: sum` under realized_edges. `edges` may keep its own."
        yield Fault("realized_edges", problem, remedy)


def _adjusters(settings: SettingsFields) -> Iterator[Fault]:
    blocks = [block for block in (*settings.outcome_blocks.values(), settings.population) if block]
    count = len(settings.confounders) + sum(len(block.covariates) for block in blocks)
    yield from excess("adjusters", count, "covariates and confounders", "Keep those that predict the metrics best.")


def _periods(settings: SettingsFields) -> Iterator[Fault]:
    blocks: dict[str, Any] = {"edges": settings.edges, "realized_edges": settings.realized_edges}
    blocks |= settings.outcome_blocks | {"assignment": settings.assignment}
    dated = [key for key, block in blocks.items() if block and block.period]
    for key, block in blocks.items():
        if dated and block and not block.period and key != "assignment":
            yield Fault(f"{key}.period", f"is required, since `{dated[0]}.period` is set")


def _needs_experiment(settings: SettingsFields) -> Iterator[Fault]:
    if settings.is_experiment:
        return
    chosen = _estimators(settings)
    used = {f"estimators: {name}": name in chosen for name in names_where(lambda row: row.needs_experiment)}
    used["decision"] = settings.decision is not None
    used["outcomes.diversion_unit"] = settings.has_diversion_totals
    used |= dict.fromkeys((*settings.restrictions, *_for_erl(settings)), True)
    if assignment := settings.assignment:
        used |= {f"assignment.{key}": bool(getattr(assignment, key)) for key in ("control", "cluster", "block")}
        used["assignment.unlisted: outside"] = assignment.unlisted == "outside"
        used["assignment.conflicts: outside"] = assignment.conflicts == "outside"
        used["realized_edges"] = settings.realized_edges is not None
    for where in filter(used.__getitem__, used):
        yield Fault(where, "needs an experiment", "Give `assignment.probability` if treatment was drawn at random.")


def _estimators(settings: SettingsFields) -> tuple[str, ...]:
    """The most that can run: the number of arms, which only the data shows, may take the eight away."""
    return settings.chosen_estimators(treated_arms=1)


def _listed(names: Sequence[str], conjunction: str = "or") -> str:
    *others, last = (f"`{name}`" for name in names)
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def _choice_of_estimators(settings: SettingsFields) -> Iterator[Fault]:
    chosen, headline = _estimators(settings), settings.headline
    if settings.estimators == ():
        yield Fault("estimators", "must not be empty", "List some, or write `auto`.")
    if not settings.has_diversion_totals:
        for name in names_where(lambda row: row.compares_diversion_units, chosen):
            yield Fault(f"estimators: {name}", "needs `outcomes.diversion_unit`", "Name the events' seller column.")
    if headline and ESTIMATORS[headline].compares_diversion_units:
        problem = f"cannot be `{headline}`, which counts what treated units take from their rivals as gain"
        yield Fault("headline", problem)
    elif headline and headline not in chosen:
        yield Fault("headline", f"`{headline}` is not among the estimators", f"They are {', '.join(chosen)}.")
    if settings.ratios and not any(ESTIMATORS[name].handles_ratios for name in chosen):
        able = _listed(names_where(lambda row: row.handles_ratios))
        where = f"outcomes.metrics.{next(iter(settings.ratios))}"
        remedy = f"Run {able} on an experiment, or remove the ratio."
        yield Fault(where, f"is a ratio, which only {able} estimates", remedy)
    if settings.realized_edges:
        able = _listed(names_where(lambda row: row.handles_realized_edges, HEADLINE_ORDER))
        for name in names_where(lambda row: not row.handles_realized_edges, chosen):
            problem = "assumes that treatment leaves the graph alone, so it cannot be used with `realized_edges`"
            yield Fault(f"estimators: {name}", problem, f"Use {able}.")


def _for_erl(settings: SettingsFields) -> list[str]:
    """The settings in use that only `erl` reads."""
    used = {"outcomes.timeline": settings.timeline, "outcomes.before as a list": settings.earlier_windows}
    if assignment := settings.assignment:
        used |= {f"assignment.{key}": getattr(assignment, key) for key in ("adopted", "segments")}
    return [where for where, is_used in used.items() if is_used]


def _restrictions(settings: SettingsFields) -> Iterator[Fault]:
    if not settings.is_experiment:
        return
    chosen = _estimators(settings)
    for restriction in settings.restrictions:
        able = [row.name for row in ESTIMATORS.values() if restriction in row.honours]
        for name in (name for name in chosen if name not in able):
            yield Fault(f"estimators: {name}", f"cannot be used with `{restriction}`", f"Use {_listed(able)}.")
    if settings.estimand == "typical" and settings.edges and settings.edges.normalize:
        problem = "weighs outcome units by their strength, which `edges.normalize` makes 1 for all"
        yield Fault("estimand: typical", problem, "Remove one of the two.")
    if "erl" not in chosen:
        for where in _for_erl(settings):
            yield Fault(where, "needs `erl`, which is not run", "Add it to `estimators`.")


def _options_of_estimators(settings: SettingsFields) -> Iterator[Fault]:
    chosen, interval = [ESTIMATORS[name] for name in sorted(_estimators(settings))], settings.inference.interval
    if settings.form == "published" and not any(row.has_published_form for row in chosen):
        others = _listed(names_where(lambda row: row.has_published_form and row.name not in THE_EIGHT), "and")
        yield Fault("form", f"applies only to the paper's eight estimators, {others}, and none is run", "Remove it.")
    if interval != "network" and not any(row.intervals for row in chosen):
        with_their_own = _listed(names_where(lambda row: not row.intervals))
        yield Fault("inference.interval", f"is not used by {with_their_own}, and nothing else is run", "Remove it.")
    if interval == "parametric" and settings.has_periods:
        problem = "`parametric` draws independent noise for each row, which a unit's periods do not have"
        yield Fault("inference.interval", problem, "Use `network` or `bootstrap`.")
    for row in chosen:
        obstacles: list[str] = [key for key in settings.obstacles if key in row.refuses]
        if row.intervals and interval not in row.intervals:
            obstacles.append(f"inference.interval: {interval}")
        for obstacle in obstacles:
            yield Fault(f"estimators: {row.name}", f"cannot be used with `{obstacle}`", "Remove one of the two.")


def _replicates(settings: SettingsFields) -> Iterator[Fault]:
    inference = settings.inference
    yield from excess("replicates", inference.replicates, "inference.replicates", "Ask for fewer.")
    if inference.interval in FROM_REPLICATES and inference.replicates < _FEWEST_REPLICATES:
        problem = f"the `{inference.interval}` interval needs at least {_FEWEST_REPLICATES}"
        yield Fault("inference.replicates", problem, "Ask for more, or use `interval: network`.")


def _decision(settings: SettingsFields) -> Iterator[Fault]:
    decision = settings.decision
    if decision is None:
        return
    deciding = names_where(lambda row: row.can_decide)
    if settings.is_experiment and settings.chosen_headline(_estimators(settings)) not in deciding:
        remedy = "Add it to `estimators`, and remove `headline`."
        yield Fault("decision", f"needs {_listed(deciding)} as the headline", remedy)
    metrics = (*settings.unit_metrics, *settings.ratios)
    named = {"primary": decision.primary} | {f"guardrails.{name}": name for name in decision.guardrails}
    for key, name in named.items():
        if name not in metrics:
            remedy = f"{nearest(name, metrics)}The metrics are {', '.join(metrics)}."
            yield Fault(f"decision.{key}", f"`{name}` is not a metric", remedy)
    if settings.as_of and settings.inference.looks is None:
        remedy = "Give the dates of the looks, or {first: DATE, every_days: N}: repeated looks need wider intervals."
        yield Fault("decision", "needs `inference.looks` when `as_of` is set", remedy)


def _looks(settings: SettingsFields) -> Iterator[Fault]:
    looks, as_of = settings.inference.looks, settings.as_of
    if looks is None:
        return
    if as_of is None:
        yield Fault("inference.looks", "needs `as_of`, which says which look this is", "Add --set as_of=DATE.")
    elif isinstance(looks, Schedule):
        if as_of < looks.first or (as_of - looks.first).days % looks.every_days:
            remedy = f"The looks are every {looks.every_days} days from {looks.first}."
            yield Fault("as_of", f"{as_of} is not on the schedule of `inference.looks`", remedy)
    elif as_of not in looks:
        remedy = f"The looks are on {', '.join(map(str, looks)) or 'no date'}."
        yield Fault("as_of", f"{as_of} is not on the schedule of `inference.looks`", remedy)


# Each rule, with the blocks whose absence would mislead it.
_DESIGN = "assignment outcomes realized_edges amazon estimators"
_ALWAYS: dict[_Rule, str] = {
    _storage: "output",
    _windows: "",
    _graphs: "",
    **OUTCOME_RULES,
    _adjusters: "",
    _periods: "",
    _replicates: "",
}
_TO_PLAN: dict[_Rule, str] = {_inputs_to_plan: "edges outcomes"}
_TO_RUN: dict[_Rule, str] = {
    _inputs_to_run: "edges assignment outcomes amazon",
    **ASSIGNMENT_RULES,
    **QUESTION_RULES,
    _realized_weights: "",
    _needs_experiment: "assignment",
    _choice_of_estimators: _DESIGN,
    _restrictions: _DESIGN,
    _options_of_estimators: _DESIGN,
    **SPLINE_RULES,
    _decision: f"{_DESIGN} inference",
    _looks: "as_of",
}
