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

from bipartite_spark.errors import Fault, InputError

_TRIPWIRE = "BIPARTITE_BAD_ROW"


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
    _refused: list[Fault] = field(default_factory=list)

    def check(self, rows: DataFrame, rules: Sequence[Rule]) -> DataFrame:
        """The same rows. An action on them fails if one breaks a rule, unless the gate is counting."""
        if not rules:
            return rows
        if self.counting:
            self._seen.append((rows, rules))
            # As with a tripwire, later filters see only these rows, and not a header that an earlier filter drops.
            return rows.where(F.monotonically_increasing_id() >= 0)
        broken = reduce(or_, (rule.broken for rule in rules))
        # Naming a non-deterministic function stops the optimiser from moving the filter past a join or a filter.
        message = F.concat(F.lit(_TRIPWIRE), F.substring(F.monotonically_increasing_id().cast("string"), 1, 0))
        return rows.where(F.when(broken, F.raise_error(message).cast("boolean")).otherwise(True))

    def refuse(self, faults: Sequence[Fault]) -> None:
        """Raise faults that were found on the driver or, when counting, list them with the others."""
        if faults and not self.counting:
            raise InputError(faults)
        self._refused += faults

    def faults(self) -> list[Fault]:
        """Count the rows that break each rule seen so far."""
        found = []
        for rows, rules in self._seen:
            counts = [F.count(F.when(rule.broken, 1)) for rule in rules]
            examples = [F.min(F.when(rule.broken, rule.example.cast("string"))) for rule in rules]
            values = rows.agg(*counts, *examples).collect()[0]
            for rule, count, example in zip(rules, values[: len(rules)], values[len(rules) :], strict=True):
                if count:
                    found.append(Fault(rule.where, rule.problem, rule.remedy, count, example))
        return list(dict.fromkeys(found + self._refused))


def tripped(error: BaseException) -> bool:
    """Whether a Spark action failed because a row broke a rule."""
    return _TRIPWIRE in str(error)
