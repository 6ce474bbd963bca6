"""Settings: the typed object, and how a file or a dict becomes one."""

from bipartite_spark.settings.model import Settings

__all__ = ["Settings"]
