"""Sums and lists over the rows of each unit, with which `exposure` aggregates the edges.

Both engines build lists a row at a time, at many times the cost of a sum. So they only bring each unit's rows
together, which they can do within a bound on memory, and each task gathers them in NumPy as they stream by.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.spark.operations import sorted_by_hash

_VALUES_AT_ONCE = 2_000_000
_UNITS_IN_A_BATCH = 20_000
_HASH = "hash_of_keys"


@dataclass(frozen=True)
class UnitAggregation:
    """A `groupBy` of sums and lists, for rows whose columns, apart from the `keys`, are numbers and never null."""

    keys: Sequence[str]
    terms: Callable[[Mapping[str, Any]], dict[str, Any]]
    """From rows' numbers to what is added up. It is given arrays, and once plain numbers, to learn the names."""
    lists: Mapping[str, tuple[str, str]]
    """For each list, the column of its values, and the column that is above 0 in the rows that it takes."""

    def of(self, rows: DataFrame) -> DataFrame:
        """Aggregate the rows to one for each key, with a column for each term and each list."""
        kinds = dict(rows.dtypes)
        columns = {name: kinds[name] for name in self.keys}
        columns |= dict.fromkeys(self.terms(dict.fromkeys(kinds, 0.0)), "double")
        columns |= {name: f"array<{kinds[of]}>" for name, (of, _) in self.lists.items()}
        # A number sorts much faster than text.
        hashed = rows.withColumn(_HASH, F.xxhash64(*self.keys))
        together = sorted_by_hash(hashed, _HASH)
        return together.mapInArrow(self._task, ", ".join(f"{name} {kind}" for name, kind in columns.items()))

    def _task(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in _whole_units(batches):
            yield from self._aggregated(table).to_batches(_UNITS_IN_A_BATCH)

    def _aggregated(self, table: pa.Table) -> pa.Table:
        group = _groups(table, self.keys)
        numbers = {name: table[name].to_numpy() for name in table.column_names if name not in self.keys}
        # The rows are in this order already, unless two keys have one hash.
        order, starts = np.argsort(group, kind="stable"), np.append(0, np.cumsum(np.bincount(group)))
        columns = {name: table[name].take(order[starts[:-1]]) for name in self.keys}
        columns |= {name: np.bincount(group, term) for name, term in self.terms(numbers).items()}
        for name, (of, by) in self.lists.items():
            taken = numbers[by] > 0
            if taken.all():
                offsets, rows = starts, order
            else:
                offsets, rows = np.append(0, np.cumsum(np.bincount(group, taken))), order[taken[order]]
            columns[name] = pa.ListArray.from_arrays(offsets.astype(np.int32), numbers[of][rows])
        return pa.table(columns)


def _whole_units(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Rows that are sorted by their hash, in tables that end only where the hash changes."""
    waiting: list[pa.RecordBatch] = []
    values, last_hash = 0, np.iinfo(np.int64).min
    for batch in (batch for batch in batches if batch.num_rows):
        values += batch.num_rows * batch.num_columns
        hashes = batch.column(_HASH).to_numpy()
        if hashes[0] < last_hash or (hashes[1:] < hashes[:-1]).any():
            raise RuntimeError("The engine did not sort the rows, so a unit's sums would be split.")
        last_hash = hashes[-1]
        if values >= _VALUES_AT_ONCE and (end := int(np.searchsorted(hashes, hashes[-1]))):
            yield pa.Table.from_batches([*waiting, batch.slice(0, end)])
            waiting, values, batch = [], 0, batch.slice(end)
        waiting.append(batch)
    if waiting:
        yield pa.Table.from_batches(waiting)


def _groups(table: pa.Table, keys: Sequence[str]) -> np.ndarray:
    """Rows with equal keys get one number, from 0 up and with none left out."""

    def numbered(values: pa.Array) -> np.ndarray:
        return values.dictionary_encode(null_encoding="encode").indices.to_numpy().astype(np.int64)

    group, *others = (numbered(table[key].combine_chunks()) for key in keys)
    for other in others:
        group = numbered(pa.array(group * (other.max() + 1) + other))
    return group
