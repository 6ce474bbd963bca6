"""Estimate and commit: spark-submit jobs/estimates.py CONF [--set KEY=VALUE]... [--run-id ID]"""

import sys

from bipartite_spark.cli import main

if __name__ == "__main__":
    main(["run", "--stage", "estimates", *sys.argv[1:]])
