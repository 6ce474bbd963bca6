"""The sizes past which an analysis is refused, in one table.

The rules, the readers and the stages each check a size where it first becomes known. A key of `LIMITS` is also the unit
that the message names.
"""

from __future__ import annotations

from bipartite_spark.errors import Fault, InputError

LIMITS = {
    "metrics": 200,
    "adjusters": 200,
    "segment values": 200,
    "arms": 20,
    "periods": 400,
    "earlier windows": 24,
    "points in a timeline": 400,
    "shares in a rollout": 20,
    "replicates": 100_000,
    "edges in one task": 100_000_000,
    "rows for refit": 2_000_000,
    "bytes in a settings file": 1 << 20,
    "values in the settings": 100_000,
    "levels of nesting": 20,
    "extended files": 50,
    "bytes in a line": 16 << 20,
    "bytes in a JSON array": 64 << 20,
    "columns in a source": 20_000,
}


def excess(limit: str, found: int, where: str, remedy: str) -> list[Fault]:
    """Compare a size with its limit, for a caller that collects faults.

    Args:
        limit: A key of `LIMITS`.
        found: The size.
        where: The setting or file that the fault names.
        remedy: What the user can do about it.

    Returns:
        One fault if the size is past the limit, and else none.
    """
    if found <= LIMITS[limit]:
        return []
    return [Fault(where, f"{found:,} is past the limit of {LIMITS[limit]:,} {limit}", remedy)]


def enforce(limit: str, found: int, where: str, remedy: str) -> None:
    """Raise an `InputError` if a size is past its limit. The arguments are those of `excess`."""
    if faults := excess(limit, found, where, remedy):
        raise InputError(faults)
