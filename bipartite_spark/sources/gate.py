"""Validation that rides along with the work.

Sound data is scanned once: each rule is a tripwire in the plan that reads it. Only when one trips are the faults
counted, all of them, on a plan without tripwires.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault

_TRIPWIRE = "BIPARTITE_BAD_ROW"
_FENCE = "_bipartite_fence"


@dataclass(frozen=True)
class Rule:
    """A condition that no row may meet, and what to tell the user if some do."""

    where: str
    problem: str
    remedy: str
    broken: Column
    example: Column


@dataclass
class Gate:
    """Arms rules as tripwires or, when `counting`, remembers them for `faults`."""

    counting: bool = False
    _seen: list[tuple[DataFrame, Sequence[Rule]]] = field(default_factory=list)

    def check(self, rows: DataFrame, rules: Sequence[Rule]) -> DataFrame:
        """The same rows. An action on them fails if one breaks a rule, unless the gate is counting."""
        if not rules:
            return rows
        if self.counting:
            self._seen.append((rows, rules))
            # As with a tripwire, later filters see only these rows, and not a header that an earlier filter drops.
            return rows.where(F.monotonically_increasing_id() >= 0)
        broken = reduce(or_, (rule.broken for rule in rules))
        # Naming a non-deterministic function stops the optimiser from moving a later filter or join before this one.
        # Doing so in a column too stops it from copying the expressions of the other columns into every rule.
        parts = F.col(_FENCE).cast("string"), F.monotonically_increasing_id().cast("string")
        message = F.concat(F.lit(_TRIPWIRE), F.substring(F.concat(*parts), 1, 0))
        fenced = rows.withColumn(_FENCE, F.monotonically_increasing_id())
        return fenced.where(F.when(broken, F.raise_error(message).cast("boolean")).otherwise(True)).drop(_FENCE)

    def faults(self) -> list[Fault]:
        """Count the rows that break each rule seen so far."""
        found = []
        for rows, rules in self._seen:
            counts = [F.count(F.when(rule.broken, 1)) for rule in rules]
            examples = [F.min(F.when(rule.broken, rule.example.cast("string"))) for rule in rules]
            # Spark 3.5 cannot make up a name for some of these.
            values = rows.agg(*(each.alias(f"_{at}") for at, each in enumerate(counts + examples))).collect()[0]
            for rule, count, example in zip(rules, values[: len(rules)], values[len(rules) :], strict=True):
                if count:
                    found.append(Fault(rule.where, rule.problem, rule.remedy, count, example))
        return list(dict.fromkeys(found))


def tripped(error: BaseException) -> bool:
    """Whether a Spark action failed because a row broke a rule."""
    return _TRIPWIRE in str(error)
