"""`edges.market_source`: each diversion unit's market, from a table of its own, for events that do not name it.

`stage` calls `select_markets` before the scan, `with_markets` on the scanned rows, and `market_checks` at the end.
"""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.sources.validation import Validator
from bipartite_spark.stages.blocks import MARKET_SOURCE, MarketList, SourceBlocks, place
from bipartite_spark.stages.columns import Conflict, one_row_each
from bipartite_spark.stages.counts import collect_counts, totals
from bipartite_spark.stages.edges.graph import GRAPHS
from bipartite_spark.stages.edges.selection import SelectionBuilder, SourceSelection
from bipartite_spark.stages.id_matching import IdMatch
from bipartite_spark.stages.inputs import CheckRow, judged
from bipartite_spark.tables import MISSING_SEGMENT

_WARNING_SHARE = 0.1
_PARTS = 1e9
"""A share is collected with the counts, as a whole number of this many parts."""


def select_markets(builder: SelectionBuilder, section: MarketList) -> SourceSelection:
    """Select each row's diversion unit and market. A row without an id can match no event, and is passed over."""
    unit = builder.optional_identifier(section.diversion_unit, "diversion_unit")
    builder.wanted &= unit.isNotNull()
    return builder.build({"diversion_unit": unit, "market": builder.market(section.market)})


def with_markets(rows: Mapping[str, DataFrame], blocks: SourceBlocks, validator: Validator) -> dict[str, DataFrame]:
    """The scanned rows, in which those of both graphs and of every block of `outcomes` have their market.

    Args:
        rows: What `shared_scan.scan` returned.
        blocks: The blocks that were scanned. Without `edges.market_source` the rows stay as they are.
        validator: Enforces that a diversion unit has one market.
    """
    if blocks.market_list is None:
        return dict(rows)
    where = place(MARKET_SOURCE, blocks.market_list.market)
    remedy = "Keep one market for each, or name the market in the events and remove `market_source`."
    conflicts = {"market": Conflict(where, "a diversion unit is in two markets", remedy)}
    markets = one_row_each(rows[MARKET_SOURCE], "diversion_unit", conflicts, {}, validator, within=())
    joined = {
        name: own.drop("market").join(markets, "diversion_unit", "left").fillna(MISSING_SEGMENT, ["market"])
        for name, own in rows.items()
        if name in GRAPHS or name in blocks.outcome_blocks
    }
    return {**rows, **joined}


def market_checks(edges: DataFrame, listed: DataFrame) -> list[CheckRow]:
    """Check, in one action, that the source of markets knows the graph's diversion units.

    Args:
        edges: The stored table, which has rows.
        listed: The scanned rows of `select_markets`.

    Raises:
        InputError: If it knows none of them.
    """
    planned = edges.where(F.col("graph") == GRAPHS["edges"])
    match = IdMatch.of("diversion_unit", ("`edges`", planned), (f"`{MARKET_SOURCE}`", listed))
    missing = F.sum(F.when(F.col("market") == MISSING_SEGMENT, F.col("weight"))) / F.sum("weight")
    counts = collect_counts([match.counts(), totals(planned, "weight", missing=F.round(missing * _PARTS))])
    ids, share = counts[match.subject], counts["weight"]["missing"] / _PARTS
    if not ids["both"]:
        problem = "has none of the diversion units of `edges`"
        raise InputError(Fault(MARKET_SOURCE, problem, match.remedy(ids), ids["left"]))
    checks = match.checks(ids)
    if share:
        message = (
            f"{share:.1%} of the graph's weight has no market, and is analysed as the one market {MISSING_SEGMENT}: "
            f"{ids['left'] - ids['both']:,} diversion units have no row in `{MARKET_SOURCE}`, and any others have an "
            "empty cell there. If their rivals are in other markets, what they take from them counts as gain."
        )
        checks.append(
            judged("unmatched", "warn" if share >= _WARNING_SHARE else "info", message, share, _WARNING_SHARE)
        )
    return checks
