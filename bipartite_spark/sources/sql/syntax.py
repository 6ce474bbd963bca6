"""A user's SQL condition as a shallow tree: words, constants and symbols, nested by parentheses and `case`.

That is enough to see how each column is used (see `conditions`). The engine remains the judge of what is valid, and
whatever is not recognised here reaches it as it was typed.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

_STRING = r"""(?:[rR]'[^']*'|[rR]"[^"]*"|(?:'(?:\\.|[^'\\])*')+|(?:"(?:\\.|[^"\\])*")+)"""
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?(?:bd|[dflsy])?(?!\w)"
_NAME = r"(?:`(?:``|[^`])+`|\w+)"
_UNIT = r"(?:year|month|week|day|hour|minute|(?:milli|micro)?second)s?\b"
_KEY = r"""\[\s*(?:'[^'\\]*'|"[^"\\]*"|\d+)\s*\]"""
_TOKENS = {
    "blank": r"\s+|--[^\n]*|/\*.*?\*/",
    "interval": rf"interval\b(?:(?:\s*[-+]?\s*(?:{_NUMBER}|{_STRING})\s*{_UNIT}(?:\s+to\s+{_UNIT})?)+|\s*{_STRING})",
    "time": rf"(?:date|timestamp(?:_[ln]tz)?)\s*{_STRING}",
    "bytes": r"x'[0-9a-f]*'",
    "string": _STRING,
    "number": _NUMBER,
    "name": rf"{_NAME}(?:\.{_NAME}|{_KEY})*",
    "symbol": r"<=>|<>|[!=<>]=|\|\||->|=>|::|>>>|>>|<<|.",
}
_TOKEN = re.compile("|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _TOKENS.items()), re.I | re.S)
_KEYWORDS = {"and", "or", "not", "in", "is", "between", "like", "ilike", "rlike", "regexp", "as", "from", "div"}
_KEYWORDS |= {"case", "when", "then", "else", "select", "distinct"}
_CONSTANTS = {"true": "boolean", "false": "boolean", "null": "null"}
_DEEPEST = 40


@dataclass
class Node:
    """A token, or a `group` in parentheses, or a `case` up to its `end`."""

    kind: str
    text: str
    """As typed, but in lower case for a keyword. For a group, the name of its function or nothing."""
    children: list[Node] = field(default_factory=list)

    def is_one_of(self, *symbols: str) -> bool:
        """Whether this is one of the given symbols or keywords."""
        return self.kind == "symbol" and self.text in symbols

    @property
    def path(self) -> list[str | int]:
        """For a name, its column and then its nested keys and indices."""
        found = re.findall(r"""`((?:``|[^`])+)`|\[\s*(\d+)\s*\]|'([^']*)'|"([^"]*)"|(\w+)""", self.text)
        return [int(index) if index else quoted.replace("``", "`") or "".join(rest) for quoted, index, *rest in found]

    @property
    def content(self) -> str:
        """For a string or a time, what is between its quotes."""
        return re.sub(r"""^[^'"]*.|.$""", "", self.text, flags=re.S)


def parse(sql: str) -> list[Node]:
    """The nodes at the top of the tree.

    Raises:
        ValueError: With the reason, if parentheses or `case` and `end` do not pair up, or nest too deeply.
    """
    stack = [Node("top", "")]
    for node in tokens(sql):
        siblings = stack[-1].children
        if node.is_one_of("(", "case"):
            is_call = node.text == "(" and siblings and siblings[-1].kind == "name"
            opened = Node("group" if node.text == "(" else "case", siblings.pop().text if is_call else "")
            siblings.append(opened)
            stack.append(opened)
            if len(stack) > _DEEPEST:
                raise ValueError(f"it is nested more than {_DEEPEST} deep")
        elif node.is_one_of(")"):
            if stack.pop().kind != "group":
                raise ValueError("a `)` has no `(`, or a `case` has no `end`")
        elif stack[-1].kind == "case" and node.text.lower() == "end" and not _awaits_operand(siblings):
            stack.pop()
        else:
            siblings.append(node)
    if len(stack) > 1:
        raise ValueError("a `(` has no `)`, or a `case` has no `end`")
    return stack[0].children


def tokens(sql: str) -> Iterator[Node]:
    """The tokens, without blanks and comments. Keywords count as symbols."""
    for match in _TOKEN.finditer(sql):
        kind, word = str(match.lastgroup), match[0].lower()
        if word in _KEYWORDS or word in _CONSTANTS:
            yield Node(_CONSTANTS.get(word, "symbol"), word)
        elif kind != "blank":
            yield Node(kind, match[0])


def split(nodes: Sequence[Node], *separators: str) -> list[list[Node]]:
    """The runs of nodes between the separators. The `and` of a `between` does not separate."""
    runs: list[list[Node]] = [[]]
    in_between = False
    for node in nodes:
        if node.is_one_of(*separators) and not (in_between and node.text == "and"):
            runs.append([])
        else:
            runs[-1].append(node)
        in_between = node.is_one_of("between") or (in_between and not node.is_one_of("and"))
    return runs


def position(nodes: Sequence[Node], symbols: Collection[str]) -> int | None:
    """Where the first of the symbols or keywords is, if any."""
    return next((at for at, node in enumerate(nodes) if node.is_one_of(*symbols)), None)


def descendants(nodes: Sequence[Node]) -> Iterator[Node]:
    """The nodes and all that they hold."""
    for node in nodes:
        yield node
        yield from descendants(node.children)


def as_typed(nodes: Sequence[Node]) -> str:
    """The nodes as SQL again."""
    forms = {"group": "{}({})", "case": "{}case {} end"}
    return " ".join(forms.get(node.kind, "{}").format(node.text, as_typed(node.children)) for node in nodes)


def _awaits_operand(nodes: Sequence[Node]) -> bool:
    return not nodes or (nodes[-1].kind == "symbol" and nodes[-1].text != "]")
