"""Which columns of a source the settings name. `stage` tells the readers, so that they parse no other."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

from bipartite_spark.metrics import METRIC_KINDS
from bipartite_spark.settings.inputs import Assignment, Edges, Metric, Outcomes, Population, SourceBlock
from bipartite_spark.sources.sql.conditions import names_in
from bipartite_spark.sources.sql.expressions import operands_in
from bipartite_spark.sources.table import loose_name

_HOLD_SQL = {"where", *(name for name, kind in METRIC_KINDS.items() if kind.argument == "condition")}
_MAY_HOLD_SQL = {name for name, kind in METRIC_KINDS.items() if kind.argument == "number column"}


def may_be_named(blocks: Sequence[SourceBlock], market: str | None = None) -> Callable[[str], bool]:
    """A test that is true of every column which the blocks of settings, or their SQL, may mean.

    Args:
        blocks: Those that share a source.
        market: The name of `edges.market`, which the blocks of `outcomes` take by default.
    """
    names = {loose_name(name) for block in blocks for name in _names(block)}
    if market and any(isinstance(block, Outcomes) for block in blocks):
        names.add(loose_name(market))
    return lambda column: loose_name(column) in names


def number_columns(blocks: Sequence[SourceBlock]) -> list[str]:
    """The columns that the blocks can only read as numbers."""
    names: list[object] = []
    for block in blocks:
        if isinstance(block, Edges | Population):
            names.append(block.weight)
        elif isinstance(block, Assignment):
            names += [block.probability, *block.confounders]
        elif isinstance(block, Outcomes):
            names += [block.exposure, block.weight]
            if isinstance(block.metrics, dict):
                summed = [each.argument for each in block.metrics.values() if each.kind.name in _MAY_HOLD_SQL]
                names += [name for text in summed for name in (text, *operands_in(text))]
            else:
                names += block.metrics
    return [name for name in names if isinstance(name, str)]


def _names(block: SourceBlock | Metric) -> Iterator[str]:
    """All the text in a block. Most of it names columns, and the rest can at worst cause one more to be read."""
    for key, value in block:
        if key in _HOLD_SQL | _MAY_HOLD_SQL:
            yield from names_in(value or "")
        if key in _HOLD_SQL:
            continue
        for part in value.values() if isinstance(value, Mapping) else value if isinstance(value, tuple) else [value]:
            if isinstance(part, Metric):
                yield from _names(part)
            elif isinstance(part, str):
                yield part
