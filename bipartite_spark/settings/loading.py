"""From a file, a dict or an object, and any `--set` overrides, to checked settings.

The commands and the public functions all begin here. `yaml_text` reads the text, and `model.Settings` checks it.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.inputs import Section, is_frame
from bipartite_spark.settings.model import Settings
from bipartite_spark.settings.values import absolute
from bipartite_spark.settings.yaml_text import parse_yaml, read_yaml

_SOURCES = (
    *((block, "source") for block in ("edges", "realized_edges", "assignment", "outcomes", "population")),
    ("amazon", "reviews"),
    ("amazon", "metadata"),
)
_PATHS = (*_SOURCES, *((*source, "path") for source in _SOURCES), ("output",), ("output", "files"))


def load_settings(
    conf: str | os.PathLike[str] | Mapping[str, Any] | Settings,
    overrides: Sequence[str] = (),
    purpose: Literal["run", "plan"] = "run",
) -> Settings:
    """Read and check the settings.

    Args:
        conf: The path of a YAML file, a dict with the same keys, or `Settings`. Paths in a file are relative to that
            file, and all others to the working directory.
        overrides: Each is KEY=VALUE, with a dotted key and a YAML value, such as `inference.seed=3`.
        purpose: `plan` checks them for planning an experiment, which needs no assignment.

    Returns:
        The settings, with local paths made absolute.

    Raises:
        InputError: With all the faults together.
    """
    given = _read(conf)
    faults: list[Fault] = []
    for override in overrides:
        try:
            given = _overridden(given, override)
        except InputError as error:
            faults += error.faults
    try:
        settings = Settings.model_validate(given, context={"planning": purpose == "plan"})
    except InputError as error:
        faults += error.faults
    if faults:
        raise InputError(faults)
    return settings


def _read(conf: Any) -> Mapping[str, Any]:
    if isinstance(conf, Settings):
        return conf.given()
    if isinstance(conf, Mapping):
        return conf
    if not isinstance(conf, str | os.PathLike):
        raise InputError(Fault("settings", f"must be a path, a dict or Settings, not {type(conf).__name__}"))
    path = absolute(os.fspath(conf))
    given = read_yaml(path)
    if not isinstance(given, dict):
        problem = "is empty" if given is None else "is not a map of settings"
        raise InputError(Fault(path, problem, "Write lines such as `name: my-test`."))
    for keys in _PATHS:
        given = _anchored(given, keys, os.path.dirname(path))
    return given


def _anchored(value: Any, keys: Sequence[str], folder: str) -> Any:
    """The value with the path under these keys, if there is one, made absolute from the folder."""
    if not keys:
        return absolute(value, folder) if isinstance(value, str) and value.strip() else value
    if isinstance(value, dict) and keys[0] in value:
        return value | {keys[0]: _anchored(value[keys[0]], keys[1:], folder)}
    return value


def _overridden(given: Mapping[str, Any], override: str) -> Mapping[str, Any]:
    key, equals, text = override.partition("=")
    keys = key.strip().split(".")
    if not equals or not all(keys):
        where = f"--set {key.partition(' ')[0].partition(':')[0]}"
        raise InputError(Fault(where, "must be KEY=VALUE", "Write, for example, --set inference.seed=3."))
    # The keys of `spark` and of a source's `options` hold dots of their own.
    whole = 1 if keys[0] == "spark" else 3 if tuple(keys[:2]) in _SOURCES and keys[2:3] == ["options"] else len(keys)
    if keys[whole:]:
        keys = [*keys[:whole], ".".join(keys[whole:])]
    return _replaced(given, keys, 0, parse_yaml(text, f"--set {key}"))


def _replaced(block: Any, keys: list[str], depth: int, value: Any) -> Any:
    """A copy of the block with the value put under `keys[depth:]`."""
    if depth == len(keys):
        return value
    if isinstance(block, Section):
        block = block.given()
    elif block is None:
        block = {}
    elif tuple(keys[:depth]) in _SOURCES and not isinstance(block, Mapping):
        block = {"frame" if is_frame(block) else "path": block}
    if not isinstance(block, Mapping):
        parent = ".".join(keys[:depth])
        raise InputError(Fault(f"--set {'.'.join(keys)}", f"`{parent}` has no keys", f"Set `{parent}` as a whole."))
    return {**block, keys[depth]: _replaced(block.get(keys[depth]), keys, depth + 1, value)}
