"""Settings files as plain maps: their paths made absolute, and the files that they `extend` merged in.

`loading` reads a file with `read_file`, and `model.Settings` calls `extended` on whatever it is given.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.metrics import METRIC_KINDS
from bipartite_spark.settings.inputs import Section
from bipartite_spark.settings.limits import enforce
from bipartite_spark.settings.values import absolute
from bipartite_spark.settings.yaml_text import read_yaml

SOURCES = (
    *((block, "source") for block in ("edges", "realized_edges", "assignment", "outcomes", "population")),
    ("edges", "market_source"),
    ("realized_edges", "market_source"),
    ("amazon", "reviews"),
    ("amazon", "metadata"),
)
_PATHS = (*SOURCES, *((*source, "path") for source in SOURCES), ("output",), ("output", "files"), ("extends",))


def read_file(path: str) -> dict[str, Any]:
    """The keys of one settings file, with its paths made absolute from its own folder."""
    given = read_yaml(path)
    if not isinstance(given, dict):
        problem = "is empty" if given is None else "is not a map of settings"
        raise InputError(Fault(path, problem, "Write lines such as `name: my-test`."))
    for keys in _PATHS:
        given = _anchored(given, keys, os.path.dirname(path))
    return given


def _anchored(value: Any, keys: Sequence[str], folder: str) -> Any:
    """The value with the path under these keys, if there is one, made absolute from the folder."""
    if isinstance(value, list):
        return [_anchored(item, keys, folder) for item in value]
    if not keys:
        return absolute(value, folder) if isinstance(value, str) and value.strip() else value
    if isinstance(value, dict) and keys[0] in value:
        return value | {keys[0]: _anchored(value[keys[0]], keys[1:], folder)}
    return value


def extended(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The settings laid over those of the files that `extends` names, which is then left out.

    Raises:
        InputError: If such a file cannot be read, or extends itself.
    """
    return _extended(given, (), [])


def _extended(given: Mapping[str, Any], within: tuple[str, ...], read: list[str]) -> Mapping[str, Any]:
    if "extends" not in given:
        return given
    named, bases = given["extends"], []
    for name in named if isinstance(named, list | tuple) else [] if named is None else [named]:
        if not isinstance(name, str | os.PathLike) or not os.fspath(name).strip() or "\0" in os.fspath(name):
            raise InputError(Fault("extends", "must be the path of a settings file, or a list of them"))
        path = absolute(os.fspath(name))
        if os.path.realpath(path) in within:
            raise InputError(Fault("extends", f"leads from {path} back to itself", "Remove one of those lines."))
        read.append(path)
        enforce("extended files", len(read), "extends", "Merge some of them.")
        bases.append(_extended(read_file(path), (*within, os.path.realpath(path)), read))
    own = {key: value for key, value in given.items() if key != "extends"}
    return reduce(lambda base, top: _merged(base, top, ()), [*bases, own])


def _merged(base: Any, top: Any, keys: tuple[str, ...]) -> Any:
    top = top.given() if isinstance(top, Section) else top
    if keys == ("outcomes",) and base and top and list in (type(base), type(top)):
        return _merged_blocks(base, top)
    if keys in SOURCES and isinstance(base, str):
        base = {"path": base}
    if not (isinstance(base, Mapping) and isinstance(top, Mapping)) or _replaces_whole(top, keys):
        return top
    merged = {**base, **{key: _merged(base.get(key), value, (*keys, key)) for key, value in top.items()}}
    if keys in (("outcomes", "metrics"), ("decision", "guardrails")):
        return {name: value for name, value in merged.items() if value is not None}
    return merged


def _replaces_whole(top: Mapping[str, Any], keys: tuple[str, ...]) -> bool:
    """Whether a map defines something anew, so that keys left over from the earlier definition would be wrong."""
    if keys in SOURCES:
        return bool({"path", "table", "frame"} & top.keys())
    if keys[:-1] == ("outcomes", "metrics"):
        return bool(METRIC_KINDS.keys() & top.keys())
    return keys == ("assignment", "probability") or keys[:-1] == ("decision", "guardrails")


def _merged_blocks(base: Any, top: Any) -> list[Any]:
    """A block of `outcomes` changes those with its source, or all if it names none. With a new source it is added."""
    blocks = list(base) if isinstance(base, list) else [base]
    inherited = len(blocks)
    for block in top if isinstance(top, list) else [top]:
        matches = [
            place
            for place, earlier in enumerate(blocks[:inherited])
            if isinstance(block, Mapping)
            and isinstance(earlier, Mapping)
            and _origin(block) in (None, _origin(earlier))
        ]
        for place in matches:
            blocks[place] = _merged(blocks[place], _changes(block, blocks[place], len(matches)), ("outcomes",))
        if not matches:
            blocks.append(block)
    return blocks


def _changes(block: Mapping[str, Any], earlier: Mapping[str, Any], matches: int) -> Mapping[str, Any]:
    """What a block changes in one that it matches. It keeps the options of a source that it names only to match."""
    if matches > 1 and "metrics" in block:
        problem = "has `metrics` that would go into several blocks of the extended settings"
        raise InputError(Fault("outcomes", problem, "Name the `source` of the one block that they belong to."))
    keeps_source = isinstance(block.get("source"), str) and "source" in earlier
    return {key: value for key, value in block.items() if not (key == "source" and keeps_source)}


def _origin(block: Mapping[str, Any]) -> object:
    source = block.get("source")
    if isinstance(source, Mapping):
        source = next((source[key] for key in ("path", "table", "frame") if key in source), None)
    if isinstance(source, str | os.PathLike):
        return absolute(os.fspath(source))
    return None if source is None else id(source)
