"""The embedded engine: Sail, a Spark Connect server in Rust, running inside this process with no Java."""

from __future__ import annotations

import atexit
import hashlib
import json
import os
import re
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib import import_module
from pathlib import Path

from pysail.spark import SparkConnectServer
from pyspark.sql import SparkSession
from pyspark.sql.connect.client import DefaultChannelBuilder
from pyspark.sql.connect.session import SparkSession as ConnectSession
from threadpoolctl import threadpool_limits

from bipartite_spark.errors import BipartiteError
from bipartite_spark.spark import machine
from bipartite_spark.spark.watchdog import interrupting_stalls

_SHARE_OF_MEMORY = 0.5
"""For joins, sorts and aggregates. The rest is for batches in flight and for Python."""

_MEMORY = "SAIL_RUNTIME__MEMORY_POOL__FAIR__MAX_SIZE"
_IDLE_SECONDS = 10 * 365 * 24 * 3600
_PAST_MEMORY = re.compile(
    r"Failed to allocate additional|Resources exhausted|Not enough memory|disk space during the spilling"
)
_PLAIN_PATH = re.compile(r"[A-Za-z0-9/._-]*")


class EmbeddedEngine:
    """A session on a Sail server that listens on loopback and keeps its scratch files in a temporary folder.

    Sail takes its settings from `SAIL_*` environment variables. Any that the user has set win over the defaults here.
    """

    def __init__(self) -> None:
        self._scratch = Path(tempfile.mkdtemp(prefix="bipartite-"))
        atexit.register(self.stop)
        machine.keep_freed_memory()
        (self._scratch / "spill").mkdir()
        self.parking = tempfile.mkdtemp(dir=self._scratch)
        """The folder for `passes.parking`."""
        self._at_work: list[int] = []
        defaults = {
            "SAIL_EXECUTION__CHECKPOINT__PATH": (self._scratch / "checkpoints").as_uri(),
            "SAIL_EXECUTION__DEFAULT_PARALLELISM": str(machine.cores()),
            "SAIL_RUNTIME__MEMORY_POOL__TYPE": "fair",
            _MEMORY: str(int(machine.memory() * _SHARE_OF_MEMORY)),
            "SAIL_RUNTIME__TEMPORARY_FILES__PATHS": json.dumps([str(self._scratch / "spill")]),
            "SAIL_RUNTIME__TEMPORARY_FILES__MAX_SIZE": str(shutil.disk_usage(self._scratch).total),
            "SAIL_SPARK__SESSION_TIMEOUT_SECS": str(_IDLE_SECONDS),
        }
        self.memory = int(os.environ.get(_MEMORY, defaults[_MEMORY]))
        """The bound on its memory, in bytes."""
        with _environment({**defaults, **os.environ, "RUST_LOG": "off"}):
            import_module("deltalake")  # It too reads RUST_LOG, once.
            self._server = SparkConnectServer("127.0.0.1", 0)
            self._server.start()
        assert self._server.listening_address is not None
        host, port = self._server.listening_address
        # gRPC would send even a loopback connection through the user's `https_proxy`.
        channel = DefaultChannelBuilder(f"sc://{host}:{port}", [("grpc.enable_http_proxy", 0)])
        # This is how pyspark's functions know to build columns for Connect.
        os.environ["SPARK_CONNECT_MODE_ENABLED"] = "1"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.session: SparkSession = ConnectSession.builder.channelBuilder(channel).getOrCreate()  # type: ignore[assignment]
        self.session.conf.set("spark.sql.session.timeZone", "UTC")

    def plain_path(self, folder: str) -> str:
        """A path to a local folder by which Sail finds a Delta table there.

        Sail 0.7 percent-encodes a table's path twice, and so misses one that holds a space, say. A link avoids that.
        """
        if _PLAIN_PATH.fullmatch(folder):
            return folder
        link = self._scratch / hashlib.sha256(os.fsencode(folder)).hexdigest()[:32]
        with suppress(FileExistsError):
            link.symlink_to(folder, target_is_directory=True)
        return str(link)

    def one_thread_for_a_task(self) -> AbstractContextManager[object]:
        """Keep NumPy from starting threads. The tasks run in this process, and there is one for each core already."""
        return threadpool_limits(1)

    @contextmanager
    def within_memory(self) -> Iterator[None]:
        """Raise a `BipartiteError` with the remedy if the block's queries fail, or stall, for want of memory."""
        with self._clearing_up(), interrupting_stalls(self._scratch / "spill", self.session.interruptAll) as stalled:
            try:
                yield
            except Exception as error:
                if not stalled.is_set() and not _PAST_MEMORY.search(str(error)):
                    raise
                raise BipartiteError(
                    "The data does not fit in the memory and temporary disk space that the embedded engine may use. "
                    "Use a larger machine, a shorter window, or `engine: spark`. Any earlier result is unchanged."
                ) from error

    @contextmanager
    def _clearing_up(self) -> Iterator[None]:
        """After a failure, delete the payloads that nobody will claim, unless another thread is at work."""
        self._at_work.append(thread := threading.get_ident())
        try:
            yield
        except BaseException:
            if set(self._at_work) == {thread}:
                for file in list(Path(self.parking).iterdir()):
                    file.unlink(missing_ok=True)
            raise
        finally:
            self._at_work.remove(thread)

    def stop(self) -> None:
        """Delete the scratch files. The server ends with the process."""
        shutil.rmtree(self._scratch, ignore_errors=True)


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set variables for a while. A child process that inherited them would share this one's scratch folder."""
    before = {name: os.environ.get(name) for name, value in variables.items() if os.environ.get(name) != value}
    os.environ.update({name: variables[name] for name in before})
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
