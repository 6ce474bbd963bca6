"""SQL conditions in which users' text stays text."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date


def literal(text: str) -> str:
    """A SQL string. Anything unusual goes as bytes, since a session's settings change how escapes and ${} are read."""
    if re.fullmatch(r"[A-Za-z0-9 _.:+-]*", text):
        return f"'{text}'"
    return f"CAST(X'{text.encode().hex()}' AS STRING)"


def identifier(*parts: str) -> str:
    """A dotted SQL name."""
    return ".".join("`" + part.replace("`", "``") + "`" for part in parts)


def named(name: str) -> str:
    """The rows of one analysis, on every date."""
    return f"name = {literal(name)}"


def partition(name: str, as_of: date | None) -> str:
    """The rows of one analysis on one date, or with no date."""
    dated = "as_of IS NULL" if as_of is None else f"as_of = DATE '{as_of.isoformat()}'"
    return f"{named(name)} AND {dated}"


def of_runs(run_ids: Iterable[str]) -> str:
    """The rows of some runs: at least one."""
    return f"run_id IN ({', '.join(literal(run_id) for run_id in sorted(run_ids))})"
