"""Read the sources: spark-submit jobs/edges.py CONF [--set KEY=VALUE]... [--run-id ID]"""

import sys

from bipartite_spark.cli import main

if __name__ == "__main__":
    main(["run", "--stage", "edges", *sys.argv[1:]])
