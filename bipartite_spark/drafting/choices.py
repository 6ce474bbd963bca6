"""The options that are worth a rehearsal, and what the forecast then says of each. Nothing here touches the engine.

`offers` gives `pipeline.forecasting.forecast` its remedies, and `settled` turns its result into choices and reasons.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bipartite_spark.drafting.draft import WEIGHTS, Draft
from bipartite_spark.drafting.findings import Market
from bipartite_spark.drafting.profiles import ColumnProfile
from bipartite_spark.drafting.roles import NONE, Keyed, ask
from bipartite_spark.planning import remedies
from bipartite_spark.planning.forecast import Forecast, width_text
from bipartite_spark.planning.log_profile import MarketColumn
from bipartite_spark.planning.remedies import Remedy
from bipartite_spark.planning.windows import DAY
from bipartite_spark.settings import Settings
from bipartite_spark.sources.table import loose_name

_FEWEST_MARKETS, _FEWEST_RIVALS = 3, 4
_FINEST = 4.0
"""The most markets, as a multiple of the square root of the number of diversion units."""
_GAIN_OF_MARKETS = 0.25
"""They rest on an assumption, so they must save more of the width than other options."""
TOO_DOMINANT = 0.1
"""With a unit that holds this share of the weight, dominant units are set aside even if that widens the interval."""
_COST_OF_A_CURVE = 1.25


@dataclass(frozen=True)
class Offer:
    """A remedy to rehearse, and the fields of `Choices` that it stands for."""

    remedy: Remedy
    choices: dict[str, Any]


def could_group(column: ColumnProfile, units: ColumnProfile) -> bool:
    """Whether a column has as many values as markets of these diversion units would."""
    return _FEWEST_MARKETS <= column.distinct <= units.distinct / _FEWEST_RIVALS


def find_market(draft: Draft, settings: Settings, in_log: Sequence[MarketColumn]) -> tuple[Market | None, str]:
    """The column that is likeliest to be a market, and why it cannot be used, if so.

    It is told by its name and its number of values, and never by its width: one that is too fine looks narrower and
    is biased.

    Args:
        draft: The settings so far.
        settings: The same, loaded.
        in_log: The log's columns that sort diversion units into groups.
    """
    roles, said = draft.found.roles, draft.answers.get("market")
    if said == NONE:
        return None, ""
    tables = [*roles.diversion_units, *([roles.assignment] if roles.assignment and not draft.found.experiment else [])]
    homes: dict[MarketColumn, Keyed | None] = dict.fromkeys(in_log)
    for table in tables:
        for each in table.table.columns:
            if could_group(each, table.unit):
                homes.setdefault(MarketColumn(each.name, each.distinct, table.unit.distinct), table)
    if said:
        name = said
    else:
        coarse = [column for column in homes if column.markets <= _FINEST * math.sqrt(column.diversion_units)]
        ranked = remedies.markets(settings, coarse) or remedies.markets(settings, list(homes))
        if not ranked or ranked[0].only_shown:
            return None, ""
        name = ranked[0].changes["edges.market"]
    column = next((column for column in homes if loose_name(column.name) == loose_name(name)), None)
    if column is None:
        raise ask("market", f"`{name}` does not sort diversion units into groups", [*(c.name for c in homes), NONE])
    market, own = Market(column.name, column.markets, homes[column]), roles.diversion_unit.name
    if market.table and loose_name(market.table.unit.name) != loose_name(own):
        return market, f"To use it, rename `{market.table.unit.name}` in {market.table.table.name} to `{own}`."
    if not said and column.markets > _FINEST * math.sqrt(column.diversion_units):
        return (
            market,
            f"Its {column.markets:,} values are too fine to hold a unit's rivals, which would bias the result.",
        )
    return market, ""


def can_weigh(draft: Draft) -> bool:
    """Whether the log's amount is a column that edges can be weighted by."""
    amount = draft.found.roles.log.amount
    return len(amount) == 1 and not amount[0].empty and (amount[0].lowest or 0) >= 0


def offers(draft: Draft, market: Market | None) -> Iterator[Offer]:
    """The options to rehearse, each on top of those before it that were chosen. Each costs a reading of the log.

    None changes the question, which a narrower interval alone is no reason to do.

    Args:
        draft: The settings so far.
        market: The market to try, if any.
    """
    found = draft.found
    if market and not draft.chosen.market:
        marketed = draft.choosing(market=market).settings().plain()
        changes = {f"edges.{key}": value for key, value in marketed["edges"].items() if key.startswith("market")}
        changes |= {key: marketed[key] for key in ("outcomes", "decision")}
        yield Offer(Remedy("markets", "markets", changes, least_gain=_GAIN_OF_MARKETS), {"market": market})
    # Within a market an outcome unit has few rows, and their amounts are most of what tells its edges apart.
    if draft.chosen.is_weighted and not market:
        graphs = ["edges", *(["realized_edges"] if found.has_realized_edges else [])]
        changes = {f"{graph}.weight": None for graph in graphs}
        yield Offer(Remedy("weights", "no weights", changes), {"is_weighted": False})
    for window in found.dates.graph_windows()[1:] if found.dates and found.roles.log.time else ():
        changes = {"edges.window": draft.choosing(graph_window=window).settings().plain()["edges"]["window"]}
        yield Offer(Remedy("graph_window", "another window", changes), {"graph_window": window})


def settled(draft: Draft, offered: Sequence[Offer], forecast: Forecast) -> Draft:
    """The draft with the options that the forecast chose, a reason for each option, and the expected width."""
    reasons, width = dict(draft.chosen.reasons), forecast.width
    rows = {row.kind: row for row in forecast.remedies.itertuples()}
    for offer in offered:
        kind, row = offer.remedy.kind, rows.get(offer.remedy.kind)
        meaning, subject = _meaning(draft, offer)
        if row is None and width <= forecast.target:
            measured = f"{subject} was not tried, as the interval is narrow enough."
        elif row is None or math.isnan(row.width):
            measured = f"{subject} could not be rehearsed. {row.note if row is not None and row.note else ''}"
        elif math.isinf(row.width) and math.isinf(width):
            measured = f"{subject} is chosen, with those that follow." if row.chosen else f"{subject} gives no bound."
        else:
            verdict = "so it is chosen" if row.chosen else "and is not chosen"
            measured = f"{subject} gives {width_text(row.width)}, against {width_text(width)}, {verdict}."
        reasons[kind] = f"{meaning} {measured}".strip()
        if row is not None and row.chosen:
            draft, width = draft.choosing(**offer.choices), row.width
        elif kind == "markets":
            draft = draft.choosing(declined=offer.choices["market"])
    if width > forecast.target:
        reasons["typical"] = (
            "Large outcome units would count for less. That changes the question, so it is left to you. "
            "`bipartite check` says whether it would narrow the interval."
        )
    return draft.choosing(reasons=reasons, width=width_sentence(forecast, width))


def width_sentence(forecast: Forecast, width: float) -> str:
    """What to expect of the primary metric's interval."""
    if math.isnan(width):
        notes = forecast.widths.note[forecast.widths.metric == forecast.primary].dropna()
        return f"The interval's width cannot be worked out in advance. {next(iter(notes), forecast.basis)}"
    if math.isinf(width):
        return (
            f"The interval for {forecast.primary} will probably have no bound: this test cannot measure a launch. "
            "`bipartite check` compares more remedies."
        )
    return (
        f"The 95% interval for the lift in {forecast.primary} should be about {width_text(width)} wide. To detect a "
        f"lift of {forecast.lift:.0%}, it must be at most {width_text(forecast.target)}."
    )


def setting_aside(draft: Draft, share: float, forecast: Forecast) -> Draft:
    """The draft with dominant units set aside, whatever its `forecast`, since they hold so great a `share`."""
    reason = (
        f"A few units hold {share:.0%} of the graph's weight, and an interval that rests on them is too narrow. This "
        "changes the question: the effect is that on the rest, with a range for the whole market."
    )
    width = width_sentence(forecast, forecast.width)
    return draft.choosing(sets_aside=True, reasons={**draft.chosen.reasons, "set_aside": reason}, width=width)


def noting_dominant_unit(draft: Draft, share: float) -> Draft:
    """The draft with `set_aside` as a suggestion, if nothing is said of it yet. The largest unit holds `share`."""
    reason = (
        f"The largest unit holds {share:.0%} of the graph's weight. If it may respond unlike the rest, set it aside. "
        "That changes the question to the effect on the rest."
    )
    return draft.choosing(reasons={"set_aside": reason, **draft.chosen.reasons})


def with_headline(draft: Draft, straight: float, curved: Forecast | None) -> Draft:
    """Lead with `erl_spline`, which allows for a response that bends, where that costs little width.

    Args:
        draft: The settings so far.
        straight: The expected width with `erl`.
        curved: The forecast with `erl_spline`, if that can be used.
    """
    reason, width = "its interval rests on the randomisation", curved.width if curved else math.nan
    compared = f"{width_text(width)}, against {width_text(straight)} for `erl`"
    if curved and math.isfinite(width) and width <= _COST_OF_A_CURVE * straight:
        reason = f"It allows for a response that bends, and costs little: {compared}."
        draft = draft.choosing(headline="erl_spline", width=width_sentence(curved, width))
    elif draft.found.has_realized_edges:
        reason = "of the estimators of a launch, it alone allows for a graph that changes"
    elif not math.isnan(width):
        reason = f"`erl_spline` would allow for a response that bends, but gives {compared}."
    return draft.choosing(reasons={**draft.chosen.reasons, "headline": reason})


def market_meaning(draft: Draft, market: Market) -> str:
    """What markets assume, and what they cost."""
    lost = [each.table.name for each in draft.found.roles.events]
    return (
        f"Each outcome unit is measured within each of about {market.values:,} markets. That assumes that treatment "
        f"moves no demand from one `{market.column}` to another."
        + (f" The metrics of {', '.join(lost)} then need an analysis of their own." if lost else "")
    )


def _meaning(draft: Draft, offer: Offer) -> tuple[str, str]:
    """What a setting means, and what to call the option that was offered for it."""
    kind, dates = offer.remedy.kind, draft.found.dates
    if kind == "markets":
        return market_meaning(draft, offer.choices["market"]), "It"
    if kind == "graph_window" and dates:
        usual, other = (f"{(end - start) / DAY:,.0f} days" for start, end in dates.graph_windows())
        return f"The usual graph here has {usual}.", f"One of {other}"
    return WEIGHTS, "Counting rows instead"
