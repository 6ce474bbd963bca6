"""Fit the models of exposure: spark-submit jobs/gps.py CONF [--set KEY=VALUE]... [--run-id ID]"""

import sys

from bipartite_spark.cli import main

if __name__ == "__main__":
    main(["run", "--stage", "gps", *sys.argv[1:]])
