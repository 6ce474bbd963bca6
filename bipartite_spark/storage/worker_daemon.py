"""The process from which a local session forks its Python workers, set up so that each starts at once."""

import sys
from importlib import import_module
from importlib.machinery import PathFinder

_SHARED = ("pandas", "pyarrow", "scipy.sparse", "scipy.special", "pyspark.worker")


def main() -> None:
    # Spark puts a zip of its sources first on the path, and what is imported from a zip is compiled anew every time.
    installed = [entry for entry in sys.path if not entry.endswith(("pyspark.zip", "-src.zip"))]
    if all(PathFinder.find_spec(package, installed) for package in ("pyspark", "py4j")):
        sys.path[:] = installed
    # Elsewhere, system libraries that these load do not survive a fork.
    if sys.platform == "linux" and sys.argv[1:] in ([], ["pyspark.worker"]):
        for module in _SHARED:
            import_module(module)
    import_module("pyspark.daemon").manager()


if __name__ == "__main__":
    main()
