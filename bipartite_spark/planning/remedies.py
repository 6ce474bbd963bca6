"""The changes of settings that may narrow an interval, each with what it assumes.

Nothing here touches the engine. `pipeline.forecasting` rehearses the test under each, and keeps those that help.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any

import yaml

from bipartite_spark.errors import InputError
from bipartite_spark.estimators import ESTIMATORS, Restriction
from bipartite_spark.planning.log_profile import MarketColumn
from bipartite_spark.planning.windows import DAY, day_text
from bipartite_spark.settings import Settings
from bipartite_spark.settings.before_the_test import has_history, primary
from bipartite_spark.settings.inputs import Section, Source
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.sources.table import loose_name
from bipartite_spark.stages.blocks import same_source

MARKET_SOURCE = "edges.market_source"
_MOST_MARKET_COLUMNS = 2
_NAMED_AS_MARKET = re.compile(
    r"market|categor|\bcat\b|department|\bdept\b|aisle|genre|cuisine|vertical|city|metro|region|destination"
)
_NAMED_AS_A_PART = re.compile(r"\bsub|marketing")
_NAMED_AS_MAKER = re.compile(r"brand|manufactur|supplier|vendor|seller id|size|colou?r")
"""Rivals have different values of these, so they are never markets."""
_MONTH, _MOST_WINDOWS, _SHORTEST_WINDOW = 28 * DAY, 4, 2 * DAY


@dataclass(frozen=True)
class Remedy:
    """A change of settings.

    Attributes:
        kind: `markets`, `weights`, `earlier_windows`, `set_aside`, `clusters` or `typical`.
        name: What a table calls it.
        changes: The new values by dotted key, as `--set` takes them.
        assumption: What must hold, or what it costs.
        changes_question: Whether the effect that is then estimated is another one.
        only_shown: Why it is never chosen however narrow it is, if that is so.
        least_gain: The share of the width that it must save to be chosen.
    """

    kind: str
    name: str
    changes: dict[str, Any] = field(default_factory=dict)
    assumption: str = ""
    changes_question: bool = False
    only_shown: str | None = None
    least_gain: float = 0.1


def markets(settings: Settings, columns: Sequence[MarketColumn]) -> list[Remedy]:
    """A remedy for each of the likeliest market columns. Only the first may be chosen, if it is named like one."""

    def is_named(column: MarketColumn) -> bool:
        name = loose_name(column.name)
        return bool(_NAMED_AS_MARKET.search(name)) and not _NAMED_AS_A_PART.search(name)

    def distance(column: MarketColumn) -> float:
        """From as many markets as there are diversion units in each. To be finer than that counts double."""
        finer = math.log(column.markets / math.sqrt(column.diversion_units))
        return max(2 * finer, -finer)

    # Of two columns with one name, the first counts.
    distinct = {loose_name(column.name): column for column in reversed(columns)}.values()
    possible = [column for column in distinct if not _NAMED_AS_MAKER.search(loose_name(column.name))]
    ranked = sorted(possible, key=lambda column: (not is_named(column), distance(column), column.name))[
        :_MOST_MARKET_COLUMNS
    ]
    unknown = "Nothing says that this column is a market."
    return [
        Remedy(
            "markets",
            f"markets by `{column.name}`",
            {
                "edges.market": column.name,
                **({} if column.source is None else {MARKET_SOURCE: _written(column.source)}),
                **_estimators_for(settings, "edges.market"),
            },
            f"Treatment moves no demand from one `{column.name}` to another. There are about {column.markets:,}.",
            only_shown=unknown if not is_named(column) else "Another column fits better." if place else None,
        )
        for place, column in enumerate(ranked)
    ]


def weights(settings: Settings) -> list[Remedy]:
    """Weighting unweighted edges by a column that a metric sums, where both come from one log."""
    edges = settings.edges
    if edges is None or edges.weight or not edges.window:
        return []
    sharing = [block for block in settings.outcome_blocks.values() if same_source(block.source, edges.source)]
    summed = {name: metric.sum for block in sharing for name, metric in block.aggregates.items() if metric.sum}
    column = summed.get(primary(settings)) or next(iter(summed.values()), None)
    if column is None:
        return []
    graphs = ["edges", *(["realized_edges"] if settings.realized_edges else [])]
    changes = {f"{graph}.weight": column for graph in graphs}
    if edges.repeats == "once":
        changes["edges.repeats"] = "sum"
    assumption = f"A diversion unit's effect on an outcome unit grows with the `{column}` between them."
    return [Remedy("weights", f"edges weighted by `{column}`", changes, assumption)]


def earlier_windows(settings: Settings, first: datetime, until: datetime) -> list[Remedy]:
    """Cutting the time from `first` to `until` into windows of `before`, of four weeks each if it is long enough."""
    length = min(_MONTH, (until - first) // _MOST_WINDOWS // DAY * DAY)
    if settings.earlier_windows or length < _SHORTEST_WINDOW:
        return []
    bounds = [day_text(until - length * back) for back in range(_MOST_WINDOWS, -1, -1)]
    windows = [bounds[place : place + 2] for place in range(_MOST_WINDOWS)]
    changes = {f"{place}.before": windows for place, block in settings.outcome_blocks.items() if has_history(block)}
    assumption = "Nothing more. The earlier windows only take noise out."
    return [Remedy("earlier_windows", f"{_MOST_WINDOWS} earlier windows", changes, assumption)] if changes else []


def set_aside(settings: Settings) -> list[Remedy]:
    """Setting dominant units aside, unless that is done. It cannot be planned with clusters."""
    changes = {"dominant_units": "set_aside", **_estimators_for(settings, "dominant_units: set_aside")}
    if (plan := settings.plan) and "designs" in plan.model_fields_set and "cluster" in plan.designs:
        changes["plan.designs"] = [name for name in plan.designs if name != "cluster"] or ["bernoulli"]
    assumption = (
        "The effect is that on the rest of the market, with a range for all of it. Even if it is wider, it is more "
        "likely to cover than an interval that rests on a dominant unit."
    )
    remedy = Remedy("set_aside", "dominant units set aside", changes, assumption, changes_question=True)
    return [] if settings.dominant_units == "set_aside" else [remedy]


def clusters(settings: Settings) -> list[Remedy]:
    """Randomising clusters. Their gain varies more from one period to the next, so it must be larger."""
    assumption = "Diversion units are treated in the clusters that `bipartite assign` draws."
    too_late = "It needs a new assignment." if settings.assignment else None
    return [Remedy("clusters", "clusters", {"plan.design": "cluster"}, assumption, only_shown=too_late, least_gain=0.2)]


def typical(settings: Settings) -> list[Remedy]:
    """Asking for a typical outcome unit's lift, unless that is done. It is left to the user to ask another question."""
    changes = {"estimand": "typical", **_estimators_for(settings, "estimand: typical")}
    assumption = "Large outcome units count for less, so this is not the lift in the total."
    remedy = Remedy("typical", "estimand: typical", changes, assumption, True, "Choose it only for its own sake.")
    return [] if settings.estimand == "typical" or (settings.edges and settings.edges.normalize) else [remedy]


def _estimators_for(settings: Settings, restriction: Restriction) -> dict[str, Any]:
    """The changes that drop the named estimators which cannot honour a setting."""
    listed = () if settings.estimators == "auto" else settings.estimators
    able = [name for name in listed if restriction in ESTIMATORS[name].honours]
    changes: dict[str, Any] = {}
    if settings.headline and restriction not in ESTIMATORS[settings.headline].honours:
        changes["headline"] = "erl"
    if len(able) < len(listed):
        changes["estimators"] = list(dict.fromkeys(["erl", *able]))
    return changes


def with_changes(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Apply changes, and check the result for a run or, if the settings were only fit for that, for a plan.

    Raises:
        InputError: If the changes do not go with the other settings.
    """
    given, changes = settings.given(), dict(changes)
    if MARKET_SOURCE in changes:  # It may be a DataFrame, which `--set` cannot spell.
        given["edges"] = given["edges"].given() | {"market_source": changes.pop(MARKET_SOURCE)}
    overrides = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in changes.items()]
    try:
        load_settings(settings)
    except InputError:
        return load_settings(given, overrides, "plan")
    return load_settings(given, overrides)


def changed_blocks(settings: Settings, changes: Mapping[str, Any]) -> str:
    """As YAML, each top-level key of the settings that these changes touched, whole, to replace the old one.

    A source that is a DataFrame has no YAML, and is left out.
    """
    touched = {key.partition(".")[0] for key in changes}
    blocks = {key: _written(getattr(settings, key)) for key in type(settings).model_fields if key in touched}
    if "realized_edges" in blocks:
        inherited = _written(settings.edges)
        own = {key: value for key, value in blocks["realized_edges"].items() if inherited.get(key) != value}
        blocks["realized_edges"] = own
    text = yaml.dump(blocks, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=False, width=1000)
    return str(text)


class _Dumper(yaml.SafeDumper):
    """Writes lists on one line, as windows are read best."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> yaml.SequenceNode:
        return super().represent_sequence(tag, sequence, not any(isinstance(part, dict) for part in sequence))


def _written(value: Any) -> Any:
    """A setting as plain values, with only the keys that were given."""
    if isinstance(value, Source) and value.model_fields_set == {"path"}:
        return value.path
    if isinstance(value, Source) and value.frame is not None:
        return value
    if isinstance(value, Section):
        value = {key: part for key, part in value.given().items() if getattr(part, "frame", None) is None}
    if isinstance(value, Mapping):
        return {key: _written(part) for key, part in value.items()}
    if isinstance(value, tuple):
        return [_written(part) for part in value]
    if isinstance(value, datetime):
        return day_text(value) if "T" in day_text(value) else date(value.year, value.month, value.day)
    return float(value) if isinstance(value, float) else value
