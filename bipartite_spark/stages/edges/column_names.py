"""Which columns of a source the settings name. `stage` tells the readers, so that they parse no other."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

from bipartite_spark.metrics import METRIC_KINDS
from bipartite_spark.settings.inputs import Assignment, Edges, Metric, Outcomes, SourceBlock
from bipartite_spark.sources.sql.conditions import names_in
from bipartite_spark.sources.table import loose_name

_HOLD_SQL = {"where", *(name for name, kind in METRIC_KINDS.items() if kind.argument == "condition")}


def may_be_named(blocks: Sequence[SourceBlock]) -> Callable[[str], bool]:
    """A test that is true of every column which the blocks of settings, or their SQL, may mean."""
    names = {loose_name(name) for block in blocks for name in _names(block)}
    return lambda column: loose_name(column) in names


def number_columns(blocks: Sequence[SourceBlock]) -> list[str]:
    """The columns that the blocks can only read as numbers."""
    names: list[object] = []
    for block in blocks:
        if isinstance(block, Edges):
            names.append(block.weight)
        elif isinstance(block, Assignment):
            names += [block.probability, *block.confounders]
        elif isinstance(block, Outcomes):
            names.append(block.exposure)
            if isinstance(block.metrics, dict):
                names += [each.argument for each in block.metrics.values() if each.kind.argument == "number column"]
            else:
                names += block.metrics
    return [name for name in names if isinstance(name, str)]


def _names(block: SourceBlock | Metric) -> Iterator[str]:
    """All the text in a block. Most of it names columns, and the rest can at worst cause one more to be read."""
    for key, value in block:
        if key in _HOLD_SQL:
            yield from names_in(value or "")
            continue
        for part in value.values() if isinstance(value, Mapping) else value if isinstance(value, tuple) else [value]:
            if isinstance(part, Metric):
                yield from _names(part)
            elif isinstance(part, str):
                yield part
