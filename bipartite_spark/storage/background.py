"""Writes that go on in threads while the next stage works. `StoredRun` sends its small tables this way."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from threading import Lock

_AT_ONCE = 3
"""A small write mostly waits on Spark's planning and on its commit."""


class Writes:
    """A thread-safe queue of writes. Those to one table keep their order, and none follows one that failed."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_AT_ONCE, "bipartite-writer")
        self._last: dict[str, Future[None]] = {}
        self._turn = Lock()

    def start(self, table: str, write: Callable[[], None], after_all: bool = False) -> None:
        """Queue a write, and return at once.

        Args:
            table: The table that it writes.
            write: Does the writing.
            after_all: Whether it must also follow every earlier write to the other tables.
        """
        with self._turn:
            earlier = [last for name, last in self._last.items() if after_all or name == table]
            self._last[table] = self._threads.submit(_after, earlier, write)

    def finish(self) -> None:
        """Wait until none is under way. Then raise the error of any that failed."""
        with self._turn:
            earlier = list(self._last.values())
        _after(earlier, lambda: None)


def _after(earlier: Sequence[Future[None]], write: Callable[[], None]) -> None:
    wait(earlier)
    for done in earlier:
        done.result()
    write()
