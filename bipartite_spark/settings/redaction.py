"""Settings as they may be stored and shown: plain values, without secrets.

Storage writes `stored_settings` with each run, and finds a run to continue with `same_analysis`. Error messages pass
through `redact`. `secrets` says what counts as a secret.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from datetime import date
from typing import Any
from urllib.parse import unquote

from bipartite_spark.settings.inputs import Section, is_frame
from bipartite_spark.settings.model import Settings
from bipartite_spark.settings.secrets import MASK, embedded, is_secret, mask
from bipartite_spark.settings.values import is_uri

_OPTION_MAPS = ("spark", "options")
_NOT_THE_ANALYSIS = ("output", "engine", "spark", "collect_limit", "keep", "plan")


def stored_settings(settings: Settings) -> dict[str, Any]:
    """Every setting, defaults included, as values that JSON can hold."""
    return _plain(settings)


def same_analysis(stored: str, settings: Settings) -> bool:
    """Whether stored settings describe this analysis, however it is run and whichever credentials it uses.

    Args:
        stored: The JSON of an earlier run's `stored_settings`.
        settings: The settings of this run.
    """

    def analysis(values: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
        blocks = values["outcomes"] if isinstance(values["outcomes"], list) else filter(None, [values["outcomes"]])
        # A later stage finds each metric by its position.
        order = [name for block in blocks for name in block["metrics"]]
        return {key: value for key, value in values.items() if key not in _NOT_THE_ANALYSIS}, order

    earlier = _with_newer_keys(json.loads(stored), settings)
    return analysis(earlier) == analysis(json.loads(json.dumps(stored_settings(settings))))


def _with_newer_keys(stored: Any, current: Any) -> Any:
    """Stored settings, with the default of each key that the version which stored them did not have."""
    if isinstance(stored, list) and isinstance(current, tuple) and len(stored) == len(current):
        return list(map(_with_newer_keys, stored, current))
    if not isinstance(stored, dict):
        return stored
    if isinstance(current, Section):
        fields = type(current).model_fields
        defaults = {field.alias or key: _plain(field.default) for key, field in fields.items()}
        stored, current = defaults | stored, {fields[key].alias or key: part for key, part in current}
    parts = current if isinstance(current, dict) else {}
    return {key: _with_newer_keys(value, parts.get(key)) for key, value in stored.items()}


def redact(text: str, settings: Settings) -> str:
    """A message without the secrets of these settings."""
    secrets = {form for secret in _secrets(settings) for form in (secret, unquote(secret))}
    for secret in sorted(secrets, key=len, reverse=True):
        # A very short secret would otherwise be found inside ordinary words.
        text = re.sub(re.escape(secret) if len(secret) > 5 else rf"(?<!\w){re.escape(secret)}(?!\w)", MASK, text)
    return text


def _plain(value: Any) -> Any:
    if isinstance(value, Section):
        fields = type(value).model_fields
        return {fields[key].alias or key: _masked(part) if key in _OPTION_MAPS else _plain(part) for key, part in value}
    if isinstance(value, dict):
        return {_plain(key) if isinstance(key, date) else key: _plain(part) for key, part in value.items()}
    if isinstance(value, tuple):
        return [_plain(part) for part in value]
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, str) and is_uri(value):
        return mask(value)
    return "<DataFrame>" if is_frame(value) else value


def _masked(options: dict[str, str]) -> dict[str, str]:
    return {key: MASK if is_secret(key, value) else mask(value) for key, value in options.items()}


def _secrets(section: Section) -> Iterator[str]:
    for key, part in section:
        if key in _OPTION_MAPS:
            for option, value in part.items():
                yield from [value] if is_secret(option, value) else embedded(value)
        elif isinstance(part, Section):
            yield from _secrets(part)
        elif isinstance(part, tuple):
            yield from (secret for block in part if isinstance(block, Section) for secret in _secrets(block))
        elif isinstance(part, str) and is_uri(part):
            yield from embedded(part)
