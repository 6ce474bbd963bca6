"""Sums and lists over the rows of each unit, with which `exposure` aggregates the edges.

Both engines build lists a row at a time, at many times the cost of a sum. So the rows travel in blocks, together with
the outcomes that they are joined to, and each task gathers them in NumPy.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import ArrayType, DoubleType, StructField, StructType

from bipartite_spark.spark.blocks import in_blocks
from bipartite_spark.stats.numerics.arrays import in_order_of


@dataclass(frozen=True)
class UnitAggregation:
    """A `groupBy` of sums and lists, for rows whose columns, apart from the `keys`, are numbers and never null."""

    keys: Sequence[str]
    terms: Callable[[Mapping[str, Any]], dict[str, Any]]
    """From rows' numbers to what is added up. It is given arrays, and once plain numbers, to learn the names."""
    lists: Mapping[str, tuple[str, str]]
    """For each list, the column of its values, and the column that is above 0 in the rows that it takes."""

    def of(self, rows: DataFrame, size: int, units: DataFrame | None = None, only_those: bool = False) -> DataFrame:
        """Aggregate the rows to one for each key, with a column for each term and each list.

        Args:
            rows: What to aggregate.
            size: About how many rows there are, with those of `units`.
            units: At most one row for each key, whose other columns are joined to the result. They are null for a key
                that it lacks. A key without `rows` has sums of zero and empty lists.
            only_those: Whether to leave out the keys that `units` lacks.
        """
        kinds = {field.name: field.dataType for field in rows.schema}
        fields = [StructField(name, kinds[name]) for name in self.keys] if units is None else list(units.schema)
        fields += [StructField(name, DoubleType()) for name in self.terms(dict.fromkeys(kinds, 0.0))]
        fields += [StructField(name, ArrayType(kinds[of])) for name, (of, _) in self.lists.items()]
        inputs = [rows] if units is None else [rows, units]
        return in_blocks(inputs, self.keys, size, partial(self._aggregated, only_those), StructType(fields))

    def _aggregated(self, only_those: bool, rows: pa.Table, units: pa.Table | None = None) -> pa.Table:
        units = rows.select(self.keys)[:0] if units is None else units
        keys = pa.concat_tables([units.select(self.keys), rows.select(self.keys)])
        listed, group = np.split(_groups(keys), [len(units)])
        if len(units) and listed[-1] != len(units) - 1:
            raise RuntimeError("A unit has several rows of outcomes.")
        count = max(len(units), group.max(initial=-1) + 1)
        order, starts = in_order_of(group, count)
        unlisted = rows.select(self.keys).take(order[starts[len(units) : -1]])
        known = pa.concat_tables([units, unlisted], promote_options="default").combine_chunks()
        columns = dict(zip(known.column_names, known.columns, strict=True))
        numbers = {name: rows[name].to_numpy() for name in rows.column_names if name not in self.keys}
        columns |= {name: np.bincount(group, term, count) for name, term in self.terms(numbers).items()}
        for name, (of, by) in self.lists.items():
            taken = numbers[by] > 0
            if taken.all():
                offsets, places = starts, order
            else:
                offsets, places = np.append(0, np.cumsum(np.bincount(group, taken, count))), order[taken[order]]
            columns[name] = pa.ListArray.from_arrays(offsets.astype(np.int32), numbers[of][places])
        return pa.table(columns)[: len(units) if only_those else count]


def _groups(keys: pa.Table) -> np.ndarray:
    """Rows with equal keys get one number, from 0 up in the order in which they first come."""

    def numbered(values: pa.Array) -> np.ndarray:
        return values.dictionary_encode(null_encoding="encode").indices.to_numpy().astype(np.int64)

    group, *others = (numbered(column.combine_chunks()) for column in keys.columns)
    for other in others:
        group = numbered(pa.array(group * (other.max() + 1) + other))
    return group
