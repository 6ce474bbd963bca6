"""How the ids of two inputs match: the checks `id_spelling` and `unmatched`.

Ids are text, so `0001` and `1` are two units. That is right for some data, and in the rest it splits a unit in two: one
half with the edges and one with the outcomes. Many ids are in one input alone in any log, so their number proves
little. What does is an id whose other spelling is in the other input.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.stages.counts import totals
from bipartite_spark.stages.inputs import CheckRow, judged

SAME_IDS = "Check that both name the same kind of id, written the same way"

_NO_PART_OF_AN_ID = r"""[\s\x{a0}\x{200b}\x{feff}"'{}]|[.,]0+$"""
_LEADING_ZEROS = r"(^|[^0-9])0+([0-9])"
_FAILING_SHARE = 0.01
_TIMES_CHANCE = 4
_LEAST_IN_BOTH = 0.1


def _plain_spelling(identifier: Column) -> Column:
    """Without case, blanks, quotes, braces, a last `.0`, or zeros in front of a number."""
    return F.regexp_replace(F.regexp_replace(F.lower(identifier), _NO_PART_OF_AN_ID, ""), _LEADING_ZEROS, "$1$2")


@dataclass(frozen=True)
class IdMatch:
    """The ids of one kind of unit in two inputs."""

    units: str
    """What they identify, in the plural."""
    left: str
    right: str
    """The names of the inputs, as messages show them."""
    ids: DataFrame
    """One row for each `id`, with the booleans `in_left` and `in_right`."""

    @classmethod
    def of(cls, key: str, left: tuple[str, DataFrame], right: tuple[str, DataFrame]) -> IdMatch:
        """Match the column `key` of two named tables, in which ids may repeat."""
        sides = [
            rows.select(F.col(key).alias("id"), F.lit(side).alias("side"))
            for side, (_, rows) in enumerate([left, right])
        ]
        marks = [(F.min("side") == 0).alias("in_left"), (F.max("side") == 1).alias("in_right")]
        return cls(f"{key.replace('_', ' ')}s", left[0], right[0], sides[0].union(sides[1]).groupBy("id").agg(*marks))

    @property
    def subject(self) -> str:
        """The subject of its counts."""
        return f"{self.units} in {self.left} and {self.right}"

    def counts(self) -> DataFrame:
        """A part for `collect_counts`, with the labels `left`, `right`, `both` and those that `checks` needs."""
        # Grouping by a number is much faster than by text.
        alike = self._by_spelling(F.xxhash64(_plain_spelling(F.col("id"))))
        return totals(
            alike,
            self.subject,
            **{name: F.sum(name) for name in ("left", "right", "both")},
            split=F.count(F.when(_is_split(), 1)),
            alike_in_left=F.count(F.when(F.col("left") > 1, 1)),
            alike_in_right=F.count(F.when(F.col("right") > 1, 1)),
        )

    def checks(self, counts: Mapping[str, int], same_column: bool = False) -> list[CheckRow]:
        """The rows for `checks` on what is wrong, if anything. Only then does it run an action, to find an example.

        Args:
            counts: The labels of `counts()`, collected.
            same_column: Whether both inputs take their ids from one column of one source.
        """
        smaller = min(counts["left"], counts["right"])
        # Where case tells ids apart, as in base 62, some are alike by chance: within each input as well as between
        # the two. Chance gives about twice the geometric mean of the numbers within.
        if counts["split"] > _TIMES_CHANCE * math.sqrt(counts["alike_in_left"] * counts["alike_in_right"]):
            share = counts["split"] / smaller
            message = (
                f"{counts['split']:,} {self.units} seem to be split in two by the spelling of their ids: "
                f"{self.near_match()}. Ids are compared as text, so write them the same way in every file."
            )
            verdict = "fail" if share >= _FAILING_SHARE else "warn"
            return [judged("id_spelling", verdict, message, share, _FAILING_SHARE)]
        if not same_column and counts["both"] < _LEAST_IN_BOTH * smaller:
            message = (
                f"Only {counts['both']:,} {self.units} are in both {self.left}, which has {counts['left']:,}, and "
                f"{self.right}, which has {counts['right']:,}. Check that both hold the same kind of id, written the "
                "same way, and cover the same market."
            )
            return [judged("unmatched", "warn", message, counts["both"] / smaller, _LEAST_IN_BOTH)]
        return []

    def remedy(self, counts: Mapping[str, int]) -> str:
        """What to do when no id matches."""
        example = f": {self.near_match()}" if counts["split"] else ""
        return f"{SAME_IDS}{example}."

    def near_match(self) -> str:
        """The first pair of ids that differ only in spelling, in words. There must be one."""
        identifier, in_left, in_right = F.col("id"), F.col("in_left"), F.col("in_right")
        sides = {"left": in_left, "right": in_right, "only_left": ~in_right, "only_right": ~in_left}
        firsts = [F.min(F.when(side, identifier)).alias(f"{name}_id") for name, side in sides.items()]
        pair = self._by_spelling(_plain_spelling(identifier), *firsts).where(_is_split()).orderBy("spelling").take(1)[0]
        left, right = pair["only_left_id"] or pair["left_id"], pair["only_right_id"] or pair["right_id"]
        return f"{self.left} has {left[:60]!r} where {self.right} has {right[:60]!r}"

    def _by_spelling(self, spelling: Column, *more: Column) -> DataFrame:
        in_left, in_right = F.col("in_left"), F.col("in_right")
        sides = {"left": in_left, "right": in_right, "both": in_left & in_right}
        sums = [F.sum(side.cast("int")).alias(name) for name, side in sides.items()]
        return self.ids.withColumn("spelling", spelling).groupBy("spelling").agg(*sums, *more)


def _is_split() -> Column:
    """Of the ids with one plain spelling: each input has some, and not the same ones."""
    left, right = F.col("left"), F.col("right")
    return (left > 0) & (right > 0) & (left + right > 2 * F.col("both"))
