"""From a file, a dict or an object, and any `--set` overrides, to checked settings.

The commands and the public functions all begin here. `files` reads the text, and `model.Settings` checks it.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.files import SOURCES, extended, read_file
from bipartite_spark.settings.inputs import Section, is_frame
from bipartite_spark.settings.model import Settings
from bipartite_spark.settings.values import absolute
from bipartite_spark.settings.yaml_text import parse_yaml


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
    given = extended(_read(conf))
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
    return read_file(absolute(os.fspath(conf)))


def _overridden(given: Mapping[str, Any], override: str) -> Mapping[str, Any]:
    key, equals, text = override.partition("=")
    keys = key.strip().split(".")
    if not equals or not all(keys):
        where = f"--set {key.partition(' ')[0].partition(':')[0]}"
        raise InputError(Fault(where, "must be KEY=VALUE", "Write, for example, --set inference.seed=3."))
    # The keys of `spark` and of a source's `options` hold dots of their own.
    options = [depth + 1 for depth, key in enumerate(keys) if key == "options" and _is_source(keys[:depth])]
    whole = 1 if keys[0] == "spark" else min(options, default=len(keys))
    if keys[whole:]:
        keys = [*keys[:whole], ".".join(keys[whole:])]
    return _replaced(given, keys, 0, parse_yaml(text, f"--set {key}"))


def _is_source(keys: Sequence[str]) -> bool:
    return tuple(key for key in keys if not key.isdecimal()) in SOURCES


def _replaced(block: Any, keys: list[str], depth: int, value: Any) -> Any:
    """A copy of the block with the value put under `keys[depth:]`."""
    if depth == len(keys):
        return value
    if keys[:depth] == ["outcomes"] and isinstance(block, list | tuple):
        return _replaced_in_blocks(block, keys, value)
    if isinstance(block, Section):
        block = block.given()
    elif block is None:
        block = {}
    elif _is_source(keys[:depth]) and not isinstance(block, Mapping):
        block = {"frame" if is_frame(block) else "path": block}
    if not isinstance(block, Mapping):
        parent = ".".join(keys[:depth])
        raise InputError(Fault(f"--set {'.'.join(keys)}", f"`{parent}` has no keys", f"Set `{parent}` as a whole."))
    return {**block, keys[depth]: _replaced(block.get(keys[depth]), keys, depth + 1, value)}


def _replaced_in_blocks(blocks: Sequence[Any], keys: list[str], value: Any) -> list[Any]:
    """In a list of `outcomes`, a key is set in the block whose number comes first, such as `outcomes.1.where`."""
    places = list(map(str, range(len(blocks))))
    if keys[1] not in places:
        remedy = f"Give the block's number, from 0 to {places[-1] if places else 0}, as in outcomes.0.{keys[-1]}."
        raise InputError(Fault(f"--set {'.'.join(keys)}", "`outcomes` is a list of blocks", remedy))
    return [_replaced(block, keys, 2, value) if str(place) == keys[1] else block for place, block in enumerate(blocks)]
