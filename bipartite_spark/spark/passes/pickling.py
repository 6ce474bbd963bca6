"""Pickles whose arrays NumPy 1.26 and NumPy 2 both read, since a driver and its workers may have one each."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pyspark import cloudpickle

T = TypeVar("T")


def packed(value: Any) -> bytes:
    """Pickle a value. Under protocol 5, which is Spark's, NumPy 2 would name a module that NumPy 1.26 lacks."""
    return cloudpickle.dumps(value, protocol=4)


@dataclass(frozen=True)
class Portable(Generic[T]):
    """Wraps a function that holds arrays, so that Spark sends it `packed`. A worker gets the function itself."""

    function: Callable[..., T]

    def __call__(self, *arguments: Any) -> T:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (packed(self.function),)
