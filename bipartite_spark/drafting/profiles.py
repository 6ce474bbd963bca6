"""What `init` knows of a file: a bounded summary of each column. `profiling` makes these, and the guesses read them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from bipartite_spark.settings.secrets import mask


@dataclass(frozen=True, eq=False)
class ColumnProfile:
    """One column.

    Attributes:
        name: As the file spells it.
        kind: `whole` numbers and `text` can be ids or labels. A `number` has fractions.
        empty: How many cells are empty.
        lowest: For numbers, the least.
        highest: And the greatest.
        first: For times, the earliest.
        last: And the latest.
        sample: For ids and labels, the number of rows of each value whose hash is a multiple of `stride`, by that hash.
            Every column keeps the same values, so two samples show how far their columns overlap.
        stride: A power of two. At 1 the sample has every value.
        labels: The number of rows of each value, where there are few values.
    """

    name: str
    kind: Literal["text", "whole", "number", "time"]
    empty: int = 0
    lowest: float | None = None
    highest: float | None = None
    first: datetime | None = None
    last: datetime | None = None
    sample: Mapping[int, int] = field(default_factory=dict)
    stride: int = 1
    labels: Mapping[str, int] = field(default_factory=dict)

    @property
    def distinct(self) -> int:
        """About how many values an id or a label has."""
        return len(self.sample) * self.stride

    @property
    def is_numeric(self) -> bool:
        """Whether it can be added up."""
        return self.kind in ("whole", "number")

    @property
    def is_key(self) -> bool:
        """Whether no value repeats."""
        return max(self.sample.values(), default=0) == 1

    def share_in(self, other: ColumnProfile) -> float:
        """The share of this column's values that the other has too."""
        stride = max(self.stride, other.stride)
        own = [value for value in self.sample if value % stride == 0]
        return sum(value in other.sample for value in own) / len(own) if own else 0.0


@dataclass(frozen=True, eq=False)
class TableProfile:
    """One file, folder or glob.

    Attributes:
        path: As the user gave it.
        rows: How many rows it has.
        columns: Those that hold single values and are not all empty.
        options: The options that its source needs, such as `dayFirst`.
    """

    path: str
    rows: int
    columns: tuple[ColumnProfile, ...]
    options: Mapping[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The last part of its path, for messages."""
        return os.path.basename(mask(self.path).rstrip("/"))

    @property
    def stem(self) -> str:
        """Its name without suffixes. For a glob, that of its folder."""
        parts = reversed(mask(self.path).split("/"))
        return next(filter(None, (part.partition(".")[0].strip("*?") for part in parts)), "events")
