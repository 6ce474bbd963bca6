"""All four stages: spark-submit jobs/run.py CONF [--set KEY=VALUE]... [--run-id ID]"""

import sys

from bipartite_spark.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
