"""Validation that rides along with the work.

The readers and the stages give their rules to a `Validator`. Sound data is scanned once: each rule is a tripwire in
the query that reads it. Only when one trips does `pipeline.checking` count the faults, all of them, in a query without
tripwires.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault
from bipartite_spark.spark.operations import any_of, fenced, raising_where

_TRIPWIRE = "BIPARTITE_BAD_ROW"


@dataclass(frozen=True)
class ValidationRule:
    """A condition that no row may meet, and what to tell the user if some do.

    Attributes:
        where: The setting that the message points to.
        problem: What is wrong.
        remedy: What the user should do.
        broken: True of a bad row.
        example: The value to show for a bad row.
    """

    where: str
    problem: str
    remedy: str
    broken: Column
    example: Column


@dataclass
class Validator:
    """Holds rows to rules: it fails a query at the first bad row or, when `counting`, counts them in `faults`."""

    counting: bool = False
    _seen: list[tuple[DataFrame, Sequence[ValidationRule]]] = field(default_factory=list)

    def check(self, rows: DataFrame, rules: Sequence[ValidationRule]) -> DataFrame:
        """Attach rules to some rows.

        Args:
            rows: The rows to validate.
            rules: What none of them may be.

        Returns:
            The same rows. An action on them fails if one breaks a rule, unless the validator is counting.
        """
        if not rules:
            return rows
        if self.counting:
            self._seen.append((rows, rules))
            return fenced(rows)
        return raising_where(rows, any_of([rule.broken for rule in rules]), _TRIPWIRE)

    def faults(self) -> list[Fault]:
        """Count the rows that break each rule given to `check` while counting. Each broken rule is one fault."""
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


def broke_a_rule(error: BaseException) -> bool:
    """Whether a Spark action failed because a row broke a rule."""
    return _TRIPWIRE in str(error)
