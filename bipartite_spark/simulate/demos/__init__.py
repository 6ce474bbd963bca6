"""Example logs with a known truth, and the settings that analyse them.

`bipartite demo` and the notebooks call `write_demo`. Each demo is one module here.
"""

from bipartite_spark.simulate.demos.demo import Demo
from bipartite_spark.simulate.demos.writing import write_demo

__all__ = ["Demo", "write_demo"]
