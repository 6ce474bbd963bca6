"""When the graph of an earlier run may stand in for reading `edges` again.

`stage` asks for the graph under its fingerprint. That covers all that the stored rows depend on, so a source or a
setting that changed gives another fingerprint, and whatever cannot be told gives none.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import DataFrame

from bipartite_spark.sources.files.options import for_storage
from bipartite_spark.sources.table import SourceTable
from bipartite_spark.stages.blocks import SourceBlocks, same_source
from bipartite_spark.stages.edges.calendars import calendars
from bipartite_spark.stages.edges.windows import clip
from bipartite_spark.version import __version__

_MAY_VARY = re.compile(
    r"(?:\b(?!(?:in|and|or|not)\b)\w+|`)\s*\(|--|/\*|\$\{"
    r"|\b(?:select|from|table|current_\w+|\w*user|local\w*|now|today|yesterday|tomorrow)\b",
    re.IGNORECASE,
)
"""SQL that may mean something else tomorrow: a call of any function, a subquery, a variable or a word for the time."""
_SESSION_SETTINGS = ("spark.sql.session.timeZone", "spark.sql.ansi.enabled")


@dataclass(frozen=True)
class EarlierGraph:
    """The rows of the block `edges` that an earlier run stored, now stored as this run's table `edges`."""

    rows: DataFrame
    days: dict[str, dict[str, int]]
    """That run's `InputMetadata.graph_days`."""


FindGraph = Callable[[str], EarlierGraph | None]
"""Takes a fingerprint to the graph, if one is stored under it."""


def graph_fingerprint(blocks: SourceBlocks, table: SourceTable) -> str | None:
    """A digest of the block `edges` and of the state of its source, `table`. None if the rows may vary without it."""
    section = blocks.edges
    if section is None or table.stamp is None or section.market_source or _MAY_VARY.search(section.where or ""):
        return None
    source = section.source
    # The blocks that share a source have a say in how its numbers are read.
    sharing = [block for block in blocks.to_scan.values() if same_source(block.source, source)]
    facts = [
        __version__,
        table.stamp,
        table.names,
        source.format,
        sorted(source.options.items() - for_storage(source.options).items()),
        [block.model_dump(exclude={"source"}) for block in (section, *sharing)],
        section.time and clip(section.window, blocks.as_of),
        [calendar for name, calendar in calendars(blocks).items() if is_of_graph(name)],
        [table.frame.sparkSession.conf.get(key) for key in _SESSION_SETTINGS],
    ]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()


def is_of_graph(calendar: str) -> bool:
    """Whether the calendar with this name counts the rows of the block `edges`."""
    return calendar.startswith("edges.")
