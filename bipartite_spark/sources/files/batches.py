"""What a task that reads files hands to the engine: each row's cells, and what is wrong with the row."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from bipartite_spark.sources.files.streams import LongLine, Unreadable, damage_as_unreadable

if TYPE_CHECKING:
    from pyspark.sql.types import StructType

    from bipartite_spark.sources.validation import ValidationRule

FAULT, EXAMPLE = "_bipartite_fault", "_bipartite_example"
DAMAGED, LONG_LINE, UNDECODED, MALFORMED, OTHER_HEADER = range(5)
"""The values of `FAULT`."""

NOT_UTF8 = (
    "has bytes that are not UTF-8",
    "Save the file as UTF-8, or state its encoding: options: {encoding: windows-1252}.",
)

RowFault = tuple[int, int, str]
"""A row's position in its batch, its fault and the text by which a user can find it."""


@dataclass(frozen=True)
class BatchLayout:
    """The columns of the batches: those of `cells`, then `FAULT` and `EXAMPLE`, which are null in a sound row."""

    cells: pa.Schema

    @classmethod
    def of_text(cls, names: Iterable[str]) -> BatchLayout:
        return cls(pa.schema([(name, pa.string()) for name in names]))

    def spark_schema(self) -> StructType:
        from pyspark.sql.pandas.types import from_arrow_schema

        return from_arrow_schema(self._schema(), prefer_timestamp_ntz=True)

    def batch(self, columns: Sequence[pa.Array], rows: int, faults: Sequence[RowFault] = ()) -> pa.RecordBatch:
        kinds: Any = pa.nulls(rows, pa.int32())
        examples: Any = pa.nulls(rows, pa.string())
        if faults:
            kinds, examples = [None] * rows, [None] * rows
            for row, kind, example in faults:
                kinds[row], examples[row] = kind, example[:200]
        return pa.RecordBatch.from_arrays([*columns, kinds, examples], schema=self._schema())

    def guarded(
        self, path: str, read: Callable[..., Iterable[pa.RecordBatch]], *arguments: Any
    ) -> Iterator[pa.RecordBatch]:
        """The batches of `read`. If the file turns out unreadable, a last row says so, where a rule can see it."""
        try:
            with damage_as_unreadable():
                yield from read(*arguments)
        except Unreadable as error:
            kind, reason = (LONG_LINE, "") if isinstance(error, LongLine) else (DAMAGED, f" {error.args[0]}")
            empty = [pa.nulls(1, field.type) for field in self.cells]
            yield self.batch(empty, 1, [(0, kind, f"{path}{reason}"[-200:])])

    def _schema(self) -> pa.Schema:
        return pa.schema([*self.cells, (FAULT, pa.int32()), (EXAMPLE, pa.string())])


def row_rules(where: str, faults: Mapping[int, tuple[str, str]]) -> list[ValidationRule]:
    """A rule for each of the format's own faults, given as problem and remedy, and for those of any file."""
    from pyspark.sql import functions as F

    from bipartite_spark.sources.validation import ValidationRule

    damaged = "has files that cannot be read to their end", "Copy them again, to where every worker can read them."
    every = {**faults, LONG_LINE: LongLine().args, DAMAGED: damaged}
    return [
        ValidationRule(where, problem, remedy, F.expr(f"{FAULT} = {kind}"), F.col(EXAMPLE))
        for kind, (problem, remedy) in every.items()
    ]


def constant(value: str | None, rows: int) -> pa.Array:
    return pa.repeat(pa.scalar(value, pa.string()), rows)
