"""A user's SQL expression for a number, such as `quantity * price` under a metric's `sum`.

Its columns are read as in a condition (see `conditions`). Arithmetic is done in doubles, so that whole numbers do not
overflow, and a division by 0 gives null on every engine.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.messages import nearest
from bipartite_spark.sources.sql import words
from bipartite_spark.sources.sql.conditions import CompiledCondition, compile_sql, names_in
from bipartite_spark.sources.sql.syntax import Node, parse, position, split, tokens
from bipartite_spark.sources.table import SourceTable
from bipartite_spark.sources.values.cells import is_number

_REMEDY = "Name a column, or write a Spark SQL expression such as quantity * price, with backticks around odd names."
_KEEP_NUMBERS = words.ON_NUMBERS | (words.CHOICES - {"if"}) | {""}


def means_sql(table: SourceTable, text: str) -> bool:
    """Whether the text is an expression: no column has that name, and it has a name and more than plain words."""
    names = list(names_in(text))
    is_plain = all(node.kind == "name" and node.text.isidentifier() for node in tokens(text))
    if is_plain or not names or table.matching(text):
        return False
    # A JSON key such as `net-value` may first appear below the heads.
    return any(map(table.matching, names)) or not (table.search and table.search(text))


def compile_number(table: SourceTable, sql: str, where: str) -> CompiledCondition:
    """Rewrite a user's expression for a table, and have the engine check it. No row is read.

    Args:
        table: The source whose columns the expression names.
        sql: An expression in Spark SQL that gives a number, or true and false, which count as 1 and 0.
        where: The setting that holds it, for messages.

    Returns:
        The expression as a double.

    Raises:
        InputError: If the expression is not valid, or gives something else.
    """
    try:
        compiled = compile_sql(table, sql, where, "number", _REMEDY)
    except InputError as error:
        # A mistyped name such as `spend (EUR)` arrives here too.
        if meant := nearest(sql, (name for name in table.columns if not name.isidentifier())):
            raise InputError([replace(fault, remedy=meant + _REMEDY) for fault in error.faults]) from None
        raise
    kind = table.frame.select(compiled.value.alias("value")).dtypes[0][1]
    if not (is_number(kind) or kind == "boolean"):
        raise InputError(Fault(where, f"gives {kind} values, not numbers", _REMEDY, example=sql))
    return replace(compiled, value=compiled.value.cast("double"))


def operands_in(sql: str) -> list[str]:
    """The names that an expression can only mean as numbers. There are none in text that is not SQL."""
    try:
        return list(_operands(parse(sql)))
    except ValueError:
        return []


def _operands(nodes: Sequence[Node]) -> Iterator[str]:
    if position(nodes, words.COMPARISONS | {"and", "or", "not", "||", "::"}) is not None:
        return
    for node in nodes:
        if node.kind == "name":
            yield ".".join(map(str, node.path))
        elif node.kind == "group" and node.text.lower() in _KEEP_NUMBERS:
            for argument in split(node.children, ","):
                yield from _operands(argument)
