"""Sums and lists over the rows of each unit.

Spark builds lists a row at a time, at many times the cost of a sum. So each task first gathers its own rows in NumPy,
and Spark only merges those pieces, of which most units have one. The result does not depend on how rows are spread.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy.sparse import csc_matrix

_VALUES_AT_ONCE = 10_000_000
_PIECES_IN_A_BATCH = 20_000


@dataclass(frozen=True)
class Gathering:
    """For rows whose columns, apart from the `keys`, are numbers and never null."""

    keys: Sequence[str]
    terms: Callable[[Mapping[str, Any]], dict[str, Any]]
    """From a row's numbers to what is added up. Plain arithmetic serves Spark's columns and arrays alike."""
    lists: Mapping[str, tuple[str, str]]
    """For each list, the column of its values, and the column that is above 0 in the rows that it takes."""

    def of(self, rows: DataFrame, few: bool) -> DataFrame:
        """One row for each key. For `few` rows, starting Python would cost more than it saves."""
        terms = self.terms({name: F.col(name) for name in rows.columns})
        lists = {
            name: F.array_compact(F.array(F.when(F.col(by) > 0, F.col(of)))) for name, (of, by) in self.lists.items()
        }
        columns = {name: term.cast("double") for name, term in terms.items()} | lists
        pieces = rows.select(*self.keys, *(column.alias(name) for name, column in columns.items()))
        if not few:
            pieces = rows.mapInArrow(self._pieces, ", ".join(f"{name} {kind}" for name, kind in pieces.dtypes))
        # The lists of one aggregate see the pieces in one order. Sorted pieces can be merged as they stream by.
        merged = [F.sum(name).alias(name) for name in terms]
        merged += [F.flatten(F.collect_list(name)).alias(name) for name in lists]
        return pieces.repartition(*self.keys).sortWithinPartitions(*self.keys).groupBy(*self.keys).agg(*merged)

    def _pieces(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in _in_tables(batches):
            yield from self._gathered(table).to_batches(_PIECES_IN_A_BATCH)

    def _gathered(self, table: pa.Table) -> pa.Table:
        group = _groups(table, self.keys)
        numbers = {name: table[name].to_numpy() for name in table.column_names if name not in self.keys}
        # Turning a sparse matrix round is a counting sort.
        members = csc_matrix((np.ones(len(group), bool), group, np.arange(len(group) + 1))).tocsr()
        order, starts = members.indices, members.indptr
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


def _in_tables(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    waiting, values = [], 0
    for batch in batches:
        waiting.append(batch)
        values += batch.num_rows * batch.num_columns
        if values >= _VALUES_AT_ONCE:
            yield pa.Table.from_batches(waiting)
            waiting, values = [], 0
    if values:
        yield pa.Table.from_batches(waiting)


def _groups(table: pa.Table, keys: Sequence[str]) -> np.ndarray:
    """Rows with equal keys get one number, from 0 up and with none left out."""

    def numbered(values: pa.Array) -> np.ndarray:
        return values.dictionary_encode(null_encoding="encode").indices.to_numpy().astype(np.int64)

    group, *others = (numbered(table[key].combine_chunks()) for key in keys)
    for other in others:
        group = numbered(pa.array(group * (other.max() + 1) + other))
    return group
