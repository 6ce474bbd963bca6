"""pydantic's errors, as faults that say what to write instead.

`model.Settings` calls `explain`. The suggestions for misspelt names also serve `rules` and the readers of columns.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import ValidationError

from bipartite_spark.errors import Fault
from bipartite_spark.settings.inputs import Section
from bipartite_spark.settings.secrets import mask
from bipartite_spark.settings.values import BRANCH

_PROBLEMS = {
    "model_type": "must be a map of keys to values",
    "dict_type": "must be a map of keys to values",
    "tuple_type": "must be a list",
    "string_type": "must be text",
    "too_short": "must not be empty",
    "too_long": "has too many items",
    "float_parsing": "must be a number, written like 0.5",
    "int_parsing": "must be a whole number, written like 1000",
    "bool_parsing": "must be true or false",
}


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest of the user's own names, such as columns, or nothing."""
    by_lower_case = {name.lower(): name for name in known}
    close = get_close_matches(word[:200].lower(), by_lower_case, n=1, cutoff=0.5)
    return f"Did you mean `{by_lower_case[close[0]]}`? " if close else ""


def misspelling(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the key or choice that this word misspells, or nothing."""
    meant = _misspelt(word, known)
    return f"Did you mean `{meant}`? " if meant else ""


def _misspelt(word: str, known: Iterable[str]) -> str | None:
    """The known word that differs only in case, in the order of its letters, or in a letter or two."""
    word = word[:200].lower()
    alike = {name.lower(): name for name in known if abs(len(name) - len(word)) <= 2}
    close = get_close_matches(word, alike, n=1, cutoff=0.75) or [name for name in alike if sorted(name) == sorted(word)]
    return alike[close[0]] if close else None


def explain(error: ValidationError, root: type[Section], given: Mapping[str, Any]) -> tuple[list[Fault], set[Any]]:
    """Turn a failed validation into faults.

    Args:
        error: What pydantic raised.
        root: The class that was validated.
        given: The keys and values that it was given.

    Returns:
        The faults, and the top-level keys that they leave without a sound value.
    """
    faults, unsound = [], set()
    for detail in error.errors(include_url=False):
        path = [str(part) for part in detail["loc"] if not str(part).startswith(BRANCH) and part != "[key]"]
        unsound.add(detail["loc"][0])
        if detail["type"] == "extra_forbidden" and len(path) == 1:
            meant = _misspelt(path[0], root.model_fields)
            if meant and meant not in given:
                unsound.add(meant)
        faults.append(_fault(detail, path, root))
    unsound.update(key for key in given if not isinstance(key, str))
    return faults, unsound


def _fault(detail: Mapping[str, Any], path: list[str], root: type[Section]) -> Fault:
    where, kind, value = ".".join(path), detail["type"], detail["input"]
    if kind == "extra_forbidden":
        keys = _keys_at(path[:-1], root)
        return Fault(where, "is not a setting", f"{misspelling(path[-1], keys)}The keys here are {', '.join(keys)}.")
    if kind == "missing":
        hint = "Give the chance of treatment, or `unknown` for observational data."
        return Fault(where, "is required", hint if where == "assignment.probability" else "")
    problem = _PROBLEMS.get(kind) or re.sub("^Input should", "must", detail["msg"].removeprefix("Value error, "))
    problem, _, remedy = problem.partition(". ")
    if remedy:
        remedy += "."
    if kind == "literal_error" and isinstance(value, str):
        remedy = misspelling(value, re.findall("'([^']+)'", problem))
    if isinstance(value, str | int | float) and value != "" and not {"spark", "options"} & set(path):
        problem += f" (found {mask(str(value)[:1000])[:200]!r})"
    return Fault(where, problem, remedy)


def _keys_at(path: list[str], section: type[Section]) -> list[str]:
    for key in path:
        if key in section.model_fields:
            section = _section_in(section.model_fields[key].annotation) or section
    return [field.alias or key for key, field in section.model_fields.items() if key != "frame"]


def _section_in(annotation: Any) -> type[Section] | None:
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
