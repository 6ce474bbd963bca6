"""The process from which the tests' Spark forks its Python workers, with their imports done once.

Spark discards a worker after every failed or cut-short task, and the tests have hundreds of those.
"""

import sys
from importlib import import_module

SHARED = ("pandas", "pyarrow.csv", "pyarrow.json", "pyarrow.parquet", "pyarrow.compute", "scipy.sparse", "scipy.stats")

if __name__ == "__main__":
    # Spark puts zips of its sources first on the path, and what is imported from a zip is compiled anew every time.
    sys.path[:] = [entry for entry in sys.path if not entry.endswith(("pyspark.zip", "-src.zip"))]
    # Elsewhere, system libraries that these load do not survive a fork.
    if sys.platform == "linux" and sys.argv[1:] in ([], ["pyspark.worker"]):
        for module in (*SHARED, "pyspark.worker", "bipartite_spark.sources.reading", "bipartite_spark.stats.analysis"):
            import_module(module)
    import_module("pyspark.daemon").manager()
