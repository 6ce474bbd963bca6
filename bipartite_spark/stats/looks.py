"""Spending the error rate over repeated looks."""

from __future__ import annotations

from datetime import date

from bipartite_spark.settings.analysis import Schedule


def error_share(looks: tuple[date, ...] | Schedule | None, as_of: date | None) -> float:
    """The shares of all looks add up to at most 1. A look's number comes from its date, never from stored runs."""
    if looks is None or as_of is None:
        return 1.0
    if isinstance(looks, Schedule):
        look = (as_of - looks.first).days // looks.every_days + 1
        return 1 / (look * (look + 1))
    planned = len(set(looks))
    if planned == 1:
        return 1.0
    return 0.5 if as_of == max(looks) else 0.5 / (planned - 1)
