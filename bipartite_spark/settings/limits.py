"""The sizes past which an analysis is refused."""

from __future__ import annotations

from bipartite_spark.errors import Fault, InputError

LIMITS = {
    "metrics": 200,
    "adjusters": 200,
    "segment values": 200,
    "arms": 20,
    "periods": 400,
    "replicates": 100_000,
    "edges in one task": 100_000_000,
    "rows for refit": 2_000_000,
    "bytes in a settings file": 1 << 20,
    "values in the settings": 100_000,
    "levels of nesting": 20,
    "bytes in a line": 16 << 20,
    "bytes in a JSON array": 64 << 20,
    "columns in a source": 20_000,
}


def excess(limit: str, found: int, where: str, remedy: str) -> list[Fault]:
    """The fault of a size that is past the named limit, if it is."""
    if found <= LIMITS[limit]:
        return []
    return [Fault(where, f"{found:,} is past the limit of {LIMITS[limit]:,} {limit}", remedy)]


def enforce(limit: str, found: int, where: str, remedy: str) -> None:
    """Refuse a size that is past the named limit."""
    if faults := excess(limit, found, where, remedy):
        raise InputError(faults)
