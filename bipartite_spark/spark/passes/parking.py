"""Large payloads of the embedded engine, which wait in its scratch folder while a note of their place is shuffled.

Its tasks share one disk. So the engine never holds or copies the arrays, and a shuffle needs next to no memory.
"""

from __future__ import annotations

import errno
import os
import pickle
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyspark import cloudpickle

_FEWEST_BYTES = 16 << 10
_ALIGNMENT = 64


def parked(value: Any, folder: str) -> bytes:
    """Pickle a value, with its arrays in a file of the folder if they are large. It can be unpickled once."""
    buffers: list[pickle.PickleBuffer] = []
    rest = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    parts = [buffer.raw() for buffer in buffers]
    if sum(map(len, parts)) < _FEWEST_BYTES:
        return cloudpickle.dumps(value, protocol=5) if parts else rest
    path, places = os.path.join(folder, uuid.uuid4().hex), []
    try:
        with open(path, "wb") as file:
            for part in parts:
                file.write(bytes(-file.tell() % _ALIGNMENT))
                places.append((file.tell(), len(part)))
                file.write(part)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        # These are Sail's own words, for which `EmbeddedEngine.within_memory` has the remedy.
        raise OSError("Resources exhausted: no room for a payload") from error
    return pickle.dumps(_Ticket(path, places, rest))


@dataclass(frozen=True)
class _Ticket:
    path: str
    places: list[tuple[int, int]]
    rest: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return _claimed, (self.path, self.places, self.rest)


def _claimed(path: str, places: list[tuple[int, int]], rest: bytes) -> Any:
    content = np.fromfile(path, np.uint8).data
    os.remove(path)
    return pickle.loads(rest, buffers=[content[start : start + size] for start, size in places])
