"""What a task that reads files hands to the engine: each row's cells, and what is wrong with the row.

The parsers in `formats` build their Arrow batches here. A task never raises over bad data. It marks the row, and
`row_rules` turns the marks into validation rules, so that all faults are counted together.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from bipartite_spark.sources.files.streams import LongLine, Unreadable, damage_as_unreadable

if TYPE_CHECKING:
    from pyspark.sql.types import StructType

    from bipartite_spark.sources.validation import ValidationRule

FAULT, EXAMPLE = "_bipartite_fault", "_bipartite_example"
"""The names of the last two columns of a batch: a row's `FaultKind`, and the text by which a user can find it."""

NOT_UTF8 = (
    "has bytes that are not UTF-8",
    "Save the file as UTF-8, or state its encoding: options: {encoding: windows-1252}.",
)


class FaultKind(IntEnum):
    """What can be wrong with a whole row. These are the values of the column `FAULT`."""

    DAMAGED = 0
    """The file cannot be read from here on."""
    LONG_LINE = 1
    """A line is past the limit on its length."""
    UNDECODED = 2
    """The row has bytes that are not in the file's encoding."""
    MALFORMED = 3
    """The row does not parse, or has the wrong number of fields."""
    OTHER_HEADER = 4
    """The row is a second header, with the columns in another order."""


class RowFault(NamedTuple):
    """A bad row: its position in its batch, what is wrong, and the text by which a user can find it."""

    row: int
    kind: FaultKind
    example: str


@dataclass(frozen=True)
class BatchLayout:
    """The columns of the batches: those of `cells`, then `FAULT` and `EXAMPLE`, which are null in a sound row."""

    cells: pa.Schema

    @classmethod
    def of_text(cls, names: Iterable[str]) -> BatchLayout:
        """The layout whose cells are all text, under these names."""
        return cls(pa.schema([(name, pa.string()) for name in names]))

    def spark_schema(self) -> StructType:
        """The schema to declare to `mapInArrow`."""
        from pyspark.sql.pandas.types import from_arrow_schema

        return from_arrow_schema(self._schema(), prefer_timestamp_ntz=True)

    def batch(self, columns: Sequence[pa.Array], rows: int, faults: Sequence[RowFault] = ()) -> pa.RecordBatch:
        """Make a batch of `rows` rows from one array for each cell, and mark the rows that have `faults`."""
        kinds: Any = pa.nulls(rows, pa.int32())
        examples: Any = pa.nulls(rows, pa.string())
        if faults:
            kinds, examples = [None] * rows, [None] * rows
            for row, kind, example in faults:
                kinds[row], examples[row] = kind.value, example[:200]
        return pa.RecordBatch.from_arrays([*columns, kinds, examples], schema=self._schema())

    def guarded(
        self, path: str, read: Callable[..., Iterable[pa.RecordBatch]], *arguments: Any
    ) -> Iterator[pa.RecordBatch]:
        """The batches of `read`. If the file turns out unreadable, a last row says so, where a rule can see it."""
        try:
            with damage_as_unreadable():
                yield from read(*arguments)
        except Unreadable as error:
            if isinstance(error, LongLine):
                kind, reason = FaultKind.LONG_LINE, ""
            else:
                kind, reason = FaultKind.DAMAGED, f" {error.args[0]}"
            empty = [pa.nulls(1, field.type) for field in self.cells]
            yield self.batch(empty, 1, [RowFault(0, kind, f"{path}{reason}"[-200:])])

    def _schema(self) -> pa.Schema:
        return pa.schema([*self.cells, (FAULT, pa.int32()), (EXAMPLE, pa.string())])


def row_rules(where: str, faults: Mapping[FaultKind, tuple[str, str]]) -> list[ValidationRule]:
    """Make the validation rules against rows that a task marked as bad.

    Args:
        where: The source's setting.
        faults: The problem and the remedy to show for each kind of fault that the format has.

    Returns:
        A rule for each of those, and for the faults that any file can have.
    """
    from pyspark.sql import functions as F

    from bipartite_spark.sources.validation import ValidationRule

    damaged = "has files that cannot be read to their end", "Copy them again, to where every worker can read them."
    every = {**faults, FaultKind.LONG_LINE: LongLine().args, FaultKind.DAMAGED: damaged}
    return [
        ValidationRule(where, problem, remedy, F.expr(f"{FAULT} = {kind.value}"), F.col(EXAMPLE))
        for kind, (problem, remedy) in every.items()
    ]


def constant(value: str | None, rows: int) -> pa.Array:
    """A column of text that has one value in all of its rows."""
    return pa.repeat(pa.scalar(value, pa.string()), rows)
