"""Which settings go together. A setting that would have no effect is refused."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import TYPE_CHECKING

from bipartite_spark.errors import Fault
from bipartite_spark.estimators import EXACT, THE_EIGHT
from bipartite_spark.metrics import listed_kinds
from bipartite_spark.settings.analysis import FROM_REPLICATES, Schedule
from bipartite_spark.settings.inputs import SourceBlock
from bipartite_spark.settings.limits import excess
from bipartite_spark.settings.messages import nearest

if TYPE_CHECKING:
    from bipartite_spark.settings.model import Settings

_FEWEST_REPLICATES = 20
_AGGREGATES = "Write `outcomes.metrics` as a map, such as {gmv: {sum: amount}}."
_Rule = Callable[["Settings"], Iterator[Fault]]


def conflicts(settings: Settings, planning: bool, unsound: Collection[str] = ()) -> list[Fault]:
    """Every broken rule, but for those that read an unsound block."""
    rules = _ALWAYS | (_TO_PLAN if planning else _TO_RUN)
    return [fault for rule, reads in rules.items() if not set(reads.split()) & set(unsound) for fault in rule(settings)]


def _inputs_to_run(settings: Settings) -> Iterator[Fault]:
    if settings.amazon:
        for key in ("edges", "realized_edges", "assignment", "outcomes", "population"):
            if getattr(settings, key):
                yield Fault(key, "cannot be used with `amazon`, which takes its place", "Remove one of the two.")
    elif settings.outcomes and settings.outcomes.exposure:
        for key in ("edges", "realized_edges", "assignment"):
            if getattr(settings, key):
                yield Fault(key, "is not used with a ready `outcomes.exposure`", "Remove one of the two.")
    else:
        remedy = "Give `edges`, `assignment` and `outcomes`; or `outcomes` with an `exposure` column; or `amazon`."
        for key in ("edges", "assignment", "outcomes"):
            if not getattr(settings, key):
                yield Fault(key, "is required", remedy)


def _inputs_to_plan(settings: Settings) -> Iterator[Fault]:
    remedy = "A plan is made from `edges` and earlier `outcomes`."
    if settings.amazon:
        yield Fault("amazon", "cannot be used to plan an experiment", remedy)
    if settings.outcomes and settings.outcomes.exposure:
        yield Fault("outcomes.exposure", "cannot be used to plan an experiment", remedy)
    for key in ("edges", "outcomes"):
        if not getattr(settings, key):
            yield Fault(key, "is required", remedy)


def _storage(settings: Settings) -> Iterator[Fault]:
    if settings.keep != "all" and settings.output is None:
        yield Fault("keep", "needs `output`, since nothing is stored without it")


def _windows(settings: Settings) -> Iterator[Fault]:
    for key, rows in settings:
        for window in ("window", "before"):
            if isinstance(rows, SourceBlock) and getattr(rows, window, None) and not rows.time:
                yield Fault(f"{key}.{window}", f"needs `{key}.time`", "Name the column that holds each row's time.")


def _graphs(settings: Settings) -> Iterator[Fault]:
    for key, edges in (("edges", settings.edges), ("realized_edges", settings.realized_edges)):
        if edges and edges.weight and edges.repeats == "once":
            yield Fault(f"{key}.weight", "is not used with `repeats: once`", "Set it to null, or use `repeats: sum`.")
        if edges and edges.outcome_unit == edges.diversion_unit:
            yield Fault(f"{key}.diversion_unit", "is the same column as `outcome_unit`", "Name one for each side.")


def _realized_weights(settings: Settings) -> Iterator[Fault]:
    if (realized := settings.realized_edges) and (realized.normalize or realized.repeats == "once"):
        problem = "is normalised or counts each pair once, which overstates the launch effect"
        remedy = "Set `normalize: false` and `repeats: sum` under realized_edges. `edges` may keep its own."
        yield Fault("realized_edges", problem, remedy)


def _outcomes(settings: Settings) -> Iterator[Fault]:
    outcomes = settings.outcomes
    if outcomes is None:
        return
    if not outcomes.metrics:
        yield Fault("outcomes.metrics", "must not be empty")
    yield from excess("metrics", len(outcomes.metrics), "outcomes.metrics", "Split them over several analyses.")
    for key in ("before", "diversion_unit"):
        if getattr(outcomes, key) and not settings.aggregates:
            yield Fault(f"outcomes.{key}", "needs metrics that aggregate events", _AGGREGATES)
    if settings.aggregates and "missing" in outcomes.model_fields_set and outcomes.missing != "zero":
        yield Fault("outcomes.missing", "does not apply to events: a unit without any has the value 0", "Remove it.")
    if outcomes.before:
        end, start = outcomes.before[1], outcomes.window[0] if outcomes.window else None
        if end is None or start is None or end > start:
            problem = "must end no later than `outcomes.window` starts"
            yield Fault("outcomes.before", problem, "Give both dates, so that no event is in both windows.")
    parts = settings.unit_metrics
    for name, ratio in settings.ratios.items():
        for part in ratio:
            if part not in parts:
                problem = f"`{part}` is not a {listed_kinds('or', only_per_unit=True)} metric"
                yield Fault(f"outcomes.metrics.{name}.ratio", problem, nearest(part, parts))


def _adjusters(settings: Settings) -> Iterator[Fault]:
    blocks = [block for block in (settings.outcomes, settings.population) if block]
    count = len(settings.confounders) + sum(len(block.covariates) for block in blocks)
    yield from excess("adjusters", count, "covariates and confounders", "Keep those that predict the metrics best.")


def _periods(settings: Settings) -> Iterator[Fault]:
    blocks = {key: getattr(settings, key) for key in ("edges", "realized_edges", "outcomes", "assignment")}
    dated = [key for key, block in blocks.items() if block and block.period]
    for key, block in blocks.items():
        if dated and block and not block.period and key != "assignment":
            yield Fault(f"{key}.period", f"is required, since `{dated[0]}.period` is set")


def _probabilities(settings: Settings) -> Iterator[Fault]:
    assignment = settings.assignment
    if assignment and isinstance(assignment.probability, dict):
        where, arms = "assignment.probability", assignment.probability
        if sum(arms.values()) > 1 + 1e-9:
            yield Fault(where, f"sums to {sum(arms.values()):g}", "The chances of the arms sum to at most 1.")
        if assignment.control is None:
            yield Fault(where, "is a map of arms, which needs `assignment.control`", "Name the control arm.")
        yield from excess("arms", len({*arms, assignment.control} - {None}), where, "Analyse fewer arms at a time.")


def _needs_experiment(settings: Settings) -> Iterator[Fault]:
    if settings.is_experiment:
        return
    used = {f"estimators: {name}": name in _estimators(settings) for name in ("erl", "direct", *EXACT)}
    used["decision"] = settings.decision is not None
    used["outcomes.diversion_unit"] = bool(settings.outcomes and settings.outcomes.diversion_unit)
    if assignment := settings.assignment:
        used |= {f"assignment.{key}": bool(getattr(assignment, key)) for key in ("control", "cluster", "block")}
        used["assignment.unlisted: outside"] = assignment.unlisted == "outside"
        used["realized_edges"] = settings.realized_edges is not None
    for where in filter(used.__getitem__, used):
        yield Fault(where, "needs an experiment", "Give `assignment.probability` if treatment was drawn at random.")


def _estimators(settings: Settings) -> tuple[str, ...]:
    """The most that can run: the number of arms, which only the data shows, may take the eight away."""
    return settings.chosen_estimators(treated_arms=1)


def _choice_of_estimators(settings: Settings) -> Iterator[Fault]:
    chosen = _estimators(settings)
    if settings.estimators == ():
        yield Fault("estimators", "must not be empty", "List some, or write `auto`.")
    if "direct" in chosen and not (settings.outcomes and settings.outcomes.diversion_unit):
        yield Fault("estimators: direct", "needs `outcomes.diversion_unit`", "Name the events' seller column.")
    if settings.headline == "direct":
        yield Fault("headline", "cannot be `direct`, which counts what treated units take from their rivals as gain")
    elif settings.headline and settings.headline not in chosen:
        yield Fault("headline", f"`{settings.headline}` is not among the estimators", f"They are {', '.join(chosen)}.")
    if settings.ratios and "erl" not in chosen:
        remedy = "Run `erl` on an experiment, or remove the ratio."
        yield Fault(f"outcomes.metrics.{next(iter(settings.ratios))}", "is a ratio, which only `erl` estimates", remedy)
    for name in chosen:
        if settings.realized_edges and name in THE_EIGHT + EXACT:
            problem = "assumes that treatment leaves the graph alone, so it cannot be used with `realized_edges`"
            yield Fault(f"estimators: {name}", problem, "Use `erl`.")


def _options_of_estimators(settings: Settings) -> Iterator[Fault]:
    chosen, interval = set(_estimators(settings)), settings.inference.interval
    if settings.form == "published" and not chosen & set(THE_EIGHT):
        yield Fault("form", "applies only to the paper's eight estimators, and none is run", "Remove it.")
    if interval != "network" and not chosen & set(THE_EIGHT + EXACT):
        yield Fault("inference.interval", "is not used by `erl` or `direct`, and nothing else is run", "Remove it.")
    if interval == "parametric" and settings.has_periods:
        problem = "`parametric` draws independent noise for each row, which a unit's periods do not have"
        yield Fault("inference.interval", problem, "Use `network` or `bootstrap`.")
    obstacles = {
        "assignment.block": settings.assignment and settings.assignment.block,
        "period": settings.has_periods,
        "quantile_strata": settings.quantile_strata,
        f"inference.interval: {interval}": interval in ("refit", "parametric"),
    }
    for name in sorted(chosen & set(EXACT)):
        for obstacle in filter(obstacles.__getitem__, obstacles):
            yield Fault(f"estimators: {name}", f"cannot be used with `{obstacle}`", "Remove one of the two.")


def _replicates(settings: Settings) -> Iterator[Fault]:
    inference = settings.inference
    yield from excess("replicates", inference.replicates, "inference.replicates", "Ask for fewer.")
    if inference.interval in FROM_REPLICATES and inference.replicates < _FEWEST_REPLICATES:
        problem = f"the `{inference.interval}` interval needs at least {_FEWEST_REPLICATES}"
        yield Fault("inference.replicates", problem, "Ask for more, or use `interval: network`.")


def _decision(settings: Settings) -> Iterator[Fault]:
    decision = settings.decision
    if decision is None:
        return
    if settings.is_experiment and settings.chosen_headline(_estimators(settings)) != "erl":
        yield Fault("decision", "needs `erl` as the headline", "Add it to `estimators`, and remove `headline`.")
    metrics = (*settings.unit_metrics, *settings.ratios)
    named = {"primary": decision.primary} | {f"guardrails.{name}": name for name in decision.guardrails}
    for key, name in named.items():
        if name not in metrics:
            remedy = f"{nearest(name, metrics)}The metrics are {', '.join(metrics)}."
            yield Fault(f"decision.{key}", f"`{name}` is not a metric", remedy)
    if settings.as_of and settings.inference.looks is None:
        remedy = "Give the dates of the looks, or {first: DATE, every_days: N}: repeated looks need wider intervals."
        yield Fault("decision", "needs `inference.looks` when `as_of` is set", remedy)


def _looks(settings: Settings) -> Iterator[Fault]:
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
    _outcomes: "",
    _adjusters: "",
    _periods: "",
    _replicates: "",
}
_TO_PLAN: dict[_Rule, str] = {_inputs_to_plan: "edges outcomes"}
_TO_RUN: dict[_Rule, str] = {
    _inputs_to_run: "edges assignment outcomes amazon",
    _probabilities: "",
    _realized_weights: "",
    _needs_experiment: "assignment",
    _choice_of_estimators: _DESIGN,
    _options_of_estimators: _DESIGN,
    _decision: f"{_DESIGN} inference",
    _looks: "as_of",
}
