"""A settings file, or the value of a `--set`, as maps, lists, text and None, for `loading`.

Scalars stay text, and each setting's type converts its own. So `no`, `007` and `2026-01-01` keep their spelling where
text is meant, and nothing in a file can build an object.
"""

from __future__ import annotations

import re
from typing import Any, ClassVar, NoReturn

import yaml

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.limits import LIMITS, enforce

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_TEXT, _NULL, _MERGE = (f"tag:yaml.org,2002:{name}" for name in ("str", "null", "merge"))
_QUOTED_OR_BLANK = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\t\xa0]""")


def read_yaml(path: str) -> Any:
    """The contents of a settings file.

    Raises:
        InputError: If it cannot be read, is too large or is not one YAML document.
    """
    from charset_normalizer import from_bytes

    try:
        with open(path, "rb") as file:
            raw = file.read(LIMITS["bytes in a settings file"] + 1)
    except OSError as error:
        raise InputError(Fault(path, f"cannot be read: {error.strerror}", "Give the path of a YAML file.")) from None
    enforce("bytes in a settings file", len(raw), path, "Check that this is the settings file, and not data.")
    # An `encoding:` in the file speaks of a source, not of the file. A comment in another code page does no harm.
    match = from_bytes(raw, cp_isolation=_ENCODINGS, preemptive_behaviour=False).best()
    return parse_yaml(raw.decode(match.encoding if match else "cp1252", "replace"), path)


def parse_yaml(text: str, where: str) -> Any:
    """Parse the one YAML document in a text.

    Args:
        text: The YAML.
        where: What faults call the text, such as its file's path.

    Returns:
        Maps, lists and text, or None for an empty document.

    Raises:
        InputError: With the line of each fault, but never its content, which may hold a secret.
    """
    text = re.sub("\r\n?", "\n", text).rstrip("\x1a")
    if re.search(r"^ *\t[ \t]*[^\s#]", text, re.MULTILINE) and re.search(r"^ +[^\s#]", text, re.MULTILINE):
        raise InputError(Fault(where, "is indented with both tabs and spaces", "Use one of the two throughout."))
    # Tabs, and the no-break spaces of text that was copied from a web page, are blanks outside quotes.
    text = _QUOTED_OR_BLANK.sub(lambda hit: hit[1] or " " * (4 if hit[0] == "\t" else 1), text)
    try:
        return _Loader(text, where).only_document()
    except yaml.MarkedYAMLError as error:
        # The error's own text quotes the line, which may hold a secret.
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = "Check the indentation, and put single quotes around text that holds : # [ ] { } or a backslash."
        raise InputError(Fault(where + line, f"is not valid YAML: {error.problem}", remedy)) from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise InputError(Fault(where, "holds characters that are not text", "Save it as plain text.")) from None


class _Loader(yaml.SafeLoader):
    """PyYAML's safe loader with no types but null, which also refuses tags, repeated keys and text past the limits."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def __init__(self, text: str, where: str) -> None:
        super().__init__(text)
        self._where, self._depth, self._values = where, 0, 0
        self._faults: list[Fault] = []

    def only_document(self) -> Any:
        documents = [self.get_data() for _ in iter(self.check_data, False)]
        documents = [document for document in documents if document is not None]
        if len(documents) > 1:
            self._faults.append(Fault(self._where, "holds several YAML documents", "Keep one analysis in a file."))
        if self._faults:
            raise InputError(self._faults)
        return documents[0] if documents else None

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        self._depth += 1
        if isinstance(event, yaml.AliasEvent):
            # A node that has not ended would hold itself.
            if event.anchor not in self.anchors or self.anchors[event.anchor].end_mark is None:
                self._refuse(event, "has an alias to nothing above it", "Put quotes around text that starts with *.")
            self._count(self._depth, self.anchors[event.anchor])
        else:
            if event.tag not in (None, _TEXT):
                self._refuse(event, "has a YAML tag", "Put quotes around text that starts with !.")
            self._count(self._depth)
            self.anchors.pop(event.anchor, None)  # YAML lets an anchor be used again; PyYAML does not.
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node, seen = super().compose_mapping_node(anchor), set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                self._refuse(key, "has a key that is not text", "Put quotes around text that holds braces.")
            if key.value in seen and key.value != "<<":
                self._faults.append(self._fault(key, f"`{key.value}` is set twice", "Keep one of the two."))
            key.tag = _MERGE if key.value == "<<" else _TEXT
            seen.add(key.value)
        # Of several merges the first wins, as in a list of them.
        merges = [pair for pair in node.value if pair[0].tag == _MERGE]
        node.value = merges[::-1] + [pair for pair in node.value if pair[0].tag != _MERGE]
        return node

    def _count(self, depth: int, aliased: yaml.Node | None = None) -> None:
        """Count a value and, as if it were written out, all that an alias holds."""
        self._values += 1
        enforce("levels of nesting", depth, self._where, "Check the indentation and the brackets.")
        enforce("values in the settings", self._values, self._where, "Each use of an alias counts all that it holds.")
        if isinstance(aliased, yaml.CollectionNode):
            for member in aliased.value:
                self._count(depth + 1, member[1] if isinstance(aliased, yaml.MappingNode) else member)

    def _fault(self, at: Any, problem: str, remedy: str) -> Fault:
        return Fault(f"{self._where}, line {at.start_mark.line + 1}", problem, remedy)

    def _refuse(self, at: Any, problem: str, remedy: str) -> NoReturn:
        raise InputError([*self._faults, self._fault(at, problem, remedy)])


_Loader.add_implicit_resolver(_NULL, re.compile("^(~|null|Null|NULL|)$"), ["~", "n", "N", ""])
