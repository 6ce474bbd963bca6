"""The SQL that users write in `where` and `any`, made to mean the same on text files as on typed tables.

A delimited file's columns are all text. Spark compares text with a whole number as whole numbers, so `amount > 0` on
"0.5" is false with ANSI off and an error with it on. Such a column is swapped for its reading as a number.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Literal

Usage = Literal["number", "text", "either"]

_TOKEN = re.compile(
    r"""(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?[a-zA-Z]{0,2}\b)
    |(?P<name>`(?:[^`]|``)+`|\w+)
    |(?P<sign>\|\||\S)""",
    re.VERBOSE | re.DOTALL,
)
_LINKS = {*"=<>!+-*/%(", "not", "in", "between"}
_TEXT_OPERATORS = {"like", "ilike", "rlike", "regexp", "||"}
_KEEPS_NUMBERS = {"abs", "round", "floor", "ceil", "coalesce", "nvl", "ifnull", "greatest", "least", "if"}
_KEYWORDS = {"and", "or", "not", "in", "between", "when", "then", "else"}


def replace_columns(sql: str, replacement: Callable[[str, Usage], str | None]) -> str:
    """The SQL, with each name that may be a column swapped for what `replacement` gives, unless that is None."""
    tokens = list(_TOKEN.finditer(sql))
    words = ["", *(token.group().lower() for token in tokens), ""]
    pieces, copied = [], 0
    functions = [""]
    for index, token in enumerate(tokens):
        before, word, after = words[index : index + 3]
        if word == "(":
            functions.append(before if before.isidentifier() and before not in _KEYWORDS else functions[-1])
        elif word == ")" and len(functions) > 1:
            functions.pop()
        elif token.lastgroup == "name" and before != "." and after not in ("(", "."):
            in_text_function = functions[-1] and functions[-1] not in _KEEPS_NUMBERS
            name = token.group()[1:-1].replace("``", "`") if word.startswith("`") else token.group()
            if swapped := replacement(name, "text" if in_text_function else _usage(tokens, index)):
                pieces += [sql[copied : token.start()], swapped]
                copied = token.end()
    return "".join(pieces) + sql[copied:]


def _usage(tokens: list[re.Match[str]], index: int) -> Usage:
    """What the column at `index` is compared with, judged by the nearest operand on each side."""
    usages = set()
    for side in (tokens[index + 1 :], tokens[:index][::-1]):
        operand = next((token for token in side if token.group().lower() not in _LINKS), None)
        if operand is not None:
            usages.add("text" if operand.group().lower() in _TEXT_OPERATORS else operand.lastgroup)
    return "text" if "text" in usages else "number" if "number" in usages else "either"
