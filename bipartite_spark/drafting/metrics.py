"""The metrics that a table suggests: sums and counts of its events, or its ready columns."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from bipartite_spark.drafting import names
from bipartite_spark.drafting.document import Entry, column_sql
from bipartite_spark.drafting.profiles import ColumnProfile
from bipartite_spark.drafting.roles import Answers, Events, Keyed, ask, named


def event_metrics(events: Events, taken: Collection[str], has_markets: bool = False) -> list[Entry]:
    """The metrics of a table of events, the likeliest primary one first.

    Args:
        events: The table.
        taken: The names of other tables' metrics.
        has_markets: Whether metrics must add up over markets. Those that do not are only suggested.
    """
    table, used, entries = events.table, set(taken), list[Entry]()
    noun = names.slug(" ".join(filter(str.isalpha, names.words(table.stem))), "events")
    better = {"better": "lower"} if names.mentions(noun, names.UNWANTED) else {}

    def add(name: str, metric: dict[str, Any], comment: str = "", is_off: bool = False) -> str:
        name = f"{noun}_{name}" if name in used else name
        while name in used:
            name += "_2"
        used.add(name)
        entries.append(Entry(name, metric | better, comment, is_off=is_off))
        return name

    total = None
    if factors := events.amount:
        summed, comment = " * ".join(column_sql(column.name) for column in factors), ""
        if empty := max(column.empty for column in factors):
            summed, comment = f"coalesce({summed}, 0)", f"{empty:,} rows have no amount, and count as 0"
        elif not factors[1:]:
            summed = factors[0].name
        total = add("gmv" if factors[1:] else names.slug(factors[0].name, "amount"), {"sum": summed}, comment)
    orders = [each for each in table.columns if each.sample and names.denotes(each.name, names.ORDER)]
    if better or not orders or orders[0].is_key:
        count, is_off = add(noun, {"count": True}, "the number of rows"), False
    else:
        comment = "this does not add up over markets" if has_markets else "an order has several rows"
        count, is_off = add("orders", {"distinct": orders[0].name}, comment, has_markets), has_markets
    if total and not better and not is_off:
        add("aov" if count == "orders" else f"mean_{total}", {"ratio": [total, count]})
    return entries


def ready_columns(units: Keyed, answers: Answers) -> tuple[list[ColumnProfile], list[ColumnProfile]]:
    """The metrics in a table with a row for each outcome unit, the primary one first, and its covariates.

    Only a name can say that a column is from before the test, and a metric is told by a name or by such a twin.

    Raises:
        InputError: If it has numbers, and nothing says which is the primary metric.
    """
    numbers = [each for each in units.table.columns if each.is_numeric and each is not units.unit]
    numbers = [each for each in numbers if not names.is_id(each.name)]
    earlier = [each for each in numbers if names.mentions(each.name, names.EARLIER)]
    later = [each for each in numbers if each not in earlier]
    twins = [set(names.words(each.name)) - names.EARLIER for each in earlier]
    amounts = [each for each in later if names.denotes(each.name, names.AMOUNT)]
    metrics = [each for each in later if each in amounts or set(names.words(each.name)) in twins]
    if not later:
        return [], []
    leading = named("amount", answers["amount"], later) if "amount" in answers else amounts or metrics or later
    if leading[1:]:
        problem = f"several columns of {units.table.name} could be the primary metric"
        raise ask("amount", problem, [each.name for each in leading])
    return [*dict.fromkeys([*leading, *metrics])], [each for each in earlier if not each.empty]


def segment_columns(units: Keyed) -> list[str]:
    """The columns of a table of outcome units that have few values, and that treatment cannot have changed."""
    few = (column for column in units.table.columns if 1 < len(column.labels) <= 12 and column is not units.unit)
    return [column.name for column in few if names.denotes(column.name, names.SEGMENT)][:2]
