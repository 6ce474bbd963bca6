"""Which engine to start, where the package starts one itself. Importing this loads no engine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib import metadata
from importlib.util import find_spec
from typing import Literal

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.settings.model import CatalogOutput, Engine, Settings
from bipartite_spark.settings.secrets import mask
from bipartite_spark.settings.values import local_path

INSTALL_EMBEDDED = 'Install the embedded engine, which needs no Java, with: pip install "bipartite-spark[embedded]"'
INSTALL_SPARK = 'Install Spark and Delta with: pip install "bipartite-spark[spark]"'

_ON_A_PLATFORM = "Run where the catalog is: under spark-submit, on Databricks, or with SPARK_REMOTE."


@dataclass(frozen=True)
class EngineRequest:
    """The engine that the settings ask for, and what in them only Spark can serve."""

    engine: Engine = "auto"
    storage: tuple[Fault, ...] = ()
    """Outputs and paths that the embedded engine cannot reach."""
    session: tuple[Fault, ...] = ()
    """Tables and `spark` settings, which a newly started embedded engine would not have."""

    @classmethod
    def of(cls, settings: Settings) -> EngineRequest:
        sources = settings.sources.items()
        storage = [*_output_faults(settings.output)]
        storage += [fault for where, source in sources for fault in _uri_faults(where, source.path)]
        problem = "names a table of a catalog, and the embedded engine has none"
        session = [Fault(where, problem, f"Give the table's path. {_ON_A_PLATFORM}") for where, s in sources if s.table]
        if settings.spark:
            session.append(Fault("spark", "holds settings for Spark, not for the embedded engine", "Remove them."))
        return cls(settings.engine, tuple(storage), tuple(session))

    @classmethod
    def for_output(cls, output: str | CatalogOutput) -> EngineRequest:
        """For work that has no settings, such as loading a result."""
        return cls(storage=tuple(_output_faults(output)))

    def choose(self) -> Literal["embedded", "spark"]:
        """The engine to start. Raises, with the remedy, if it is not installed or cannot serve."""
        obstacles, has_embedded = (*self.storage, *self.session), find_spec("pysail") is not None
        if self.engine == "embedded" and not has_embedded:
            raise BipartiteError(f"The settings ask for `engine: embedded`. {INSTALL_EMBEDDED}")
        if self.engine != "spark" and has_embedded and not obstacles:
            return "embedded"
        lacking = _lacking_for_spark()
        if self.engine == "embedded" or (self.engine == "auto" and has_embedded and lacking):
            raise refusal(obstacles, INSTALL_SPARK if lacking else "Set `engine: spark`.")
        if lacking:
            raise BipartiteError(f"A local Spark session needs the package {lacking}. {INSTALL_SPARK}")
        return "spark"


def refusal(obstacles: tuple[Fault, ...], way_to_spark: str) -> InputError:
    """The obstacles to the embedded engine, each with the way to use Spark instead."""
    return InputError(replace(fault, remedy=f"{fault.remedy} Or use Spark. {way_to_spark}") for fault in obstacles)


def require_pyspark() -> None:
    """Raise, with what to install, unless some package provides `pyspark`."""
    if find_spec("pyspark") is None:
        raise BipartiteError(f"No engine is installed.\n{INSTALL_EMBEDDED}\n{INSTALL_SPARK}")


def _lacking_for_spark() -> str | None:
    for package in ("pyspark", "delta-spark"):
        try:
            metadata.version(package)
        except metadata.PackageNotFoundError:
            return package
    return None


def _output_faults(output: str | CatalogOutput | None) -> Iterator[Fault]:
    if isinstance(output, CatalogOutput):
        problem = "names a catalog schema, and the embedded engine has no catalog"
        yield Fault("output", problem, f"Give a folder. {_ON_A_PLATFORM}")
    else:
        yield from _uri_faults("output", output)


def _uri_faults(where: str, path: str | None) -> Iterator[Fault]:
    if path is not None and local_path(path) is None:
        problem = f"is at {mask(path)}, and the embedded engine reaches only this machine's disks"
        yield Fault(where, problem, "Give a local path.")
