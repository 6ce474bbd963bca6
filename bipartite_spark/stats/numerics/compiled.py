"""When and how the inner loops of a scan are compiled by numba.

Each kernel has a plain form in NumPy, and a test holds the two equal. The plain form serves small data, for which
loading numba takes longer than it saves, and workers that lack numba.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])

FEWEST_LINKS = 1_000_000


def pays(links: int) -> bool:
    """Whether to use the kernels on a graph with this many edges in all. Import them only if so."""
    return links >= FEWEST_LINKS and _has_numba()


@cache
def _has_numba() -> bool:
    try:
        import_module("numba")
    except ImportError:  # It also raises this beside a NumPy that is too new for it.
        return False
    return True


def kernel(function: _Function) -> _Function:
    """Compile a function at its first call, to run beside other threads. The code is kept on disk where it can be."""
    from numba import njit

    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Function, njit(cache=True, **options)(function))
    except (RuntimeError, OSError):  # The package is in an archive, or no folder for the code can be written.
        return cast(_Function, njit(**options)(function))


def as_input(values: Any, kind: type = float) -> Any:
    """A read-only view in row order. numba would compile a kernel again for each other layout, type or flag."""
    view: Any = np.ascontiguousarray(values, kind).view()
    view.flags.writeable = False
    return view
