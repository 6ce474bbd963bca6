"""The embedded engine: Sail, a Spark Connect server in Rust, running inside this process with no Java."""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
import warnings
from pathlib import Path

from pysail.spark import SparkConnectServer
from pyspark.sql import SparkSession

from bipartite_spark.storage import machine

_A_YEAR = 365 * 24 * 3600


class EmbeddedEngine:
    """A session on a Sail server that listens on loopback and keeps its scratch files in a temporary folder.

    Sail takes its settings from `SAIL_*` environment variables. Any that the user has set win over these.
    """

    def __init__(self) -> None:
        self._scratch = Path(tempfile.mkdtemp(prefix="bipartite-"))
        atexit.register(self.stop)
        defaults = {
            "RUST_LOG": "off",
            "SAIL_EXECUTION__CHECKPOINT__PATH": (self._scratch / "checkpoints").as_uri(),
            "SAIL_EXECUTION__DEFAULT_PARALLELISM": str(machine.cores()),
            "SAIL_SPARK__SESSION_TIMEOUT_SECS": str(_A_YEAR),
        }
        for name, value in defaults.items():
            os.environ.setdefault(name, value)
        self._server = SparkConnectServer("127.0.0.1", 0)
        self._server.start()
        assert self._server.listening_address is not None
        host, port = self._server.listening_address
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.session = SparkSession.builder.remote(f"sc://{host}:{port}").getOrCreate()
        self.session.conf.set("spark.sql.session.timeZone", "UTC")

    def stop(self) -> None:
        """Delete the scratch files. The server ends with the process."""
        shutil.rmtree(self._scratch, ignore_errors=True)
